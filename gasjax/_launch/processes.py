"""Share a batch among the processes of `jax.distributed`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from gasjax._launch.chunks import Codec, run_chunks
from gasjax._launch.digest import digest_of
from gasjax._launch.job import Job, Shared, Varying, scenario_count

_is_alone: ContextVar[bool] = ContextVar("is_alone", default=False)


@contextmanager
def alone() -> Iterator[None]:
    """Batches stay in this process, because the caller has already divided the work."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def shares_batches() -> bool:
    return not _is_alone.get() and jax.process_count() > 1


def gather(tree: Any) -> Any:
    """Every process's arrays along a new first axis. It returns when all processes have called it."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(tree)


def all_agree(digest: bytes) -> bool:
    own = np.frombuffer(digest, dtype=np.uint8)
    return bool((gather(own) == own).all())


def run_across_processes(job: Job, shared: Shared, varying: Varying, codec: Codec) -> Any:
    """Each process solves a part and receives the whole. Batches that differ are solved where they are."""
    count = scenario_count(varying)
    if not all_agree(_digest(job, (shared, varying))) or not count:
        return run_chunks(job, shared, varying, codec)
    share = -(-count // jax.process_count())
    # Gathered parts must be equal in length, so the last scenario fills up.
    rows = np.minimum(np.arange(share) + share * jax.process_index(), count - 1)
    own = run_chunks(job, shared, jax.tree.map(lambda values: np.asarray(values)[rows], varying), codec)

    def joined(leaf: Any) -> np.ndarray:
        shape = (share * jax.process_count(), *leaf.shape[1:])
        parts = gather(np.asarray(leaf)) if leaf.size else np.empty(shape, leaf.dtype)
        whole = np.array(parts).reshape(shape)[:count]
        whole.flags.writeable = False
        return whole

    return jax.tree.map(joined, own)


def _digest(job: Job, numbers: Any) -> bytes:
    # Whatever prints an address, as a user's function does, differs among processes and so is not shared.
    return digest_of((job.kernel.__qualname__, job.options), numbers)
