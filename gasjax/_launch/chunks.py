"""Feed a batch to one compiled program, a chunk at a time, on all cores and local devices."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gasjax._launch import call
from gasjax._launch.job import Job, Shared, Varying, scenario_count
from gasjax._launch.padding import Padding
from gasjax._network.room import require_room
from gasjax._programs import on_cpu, stored_jit
from gasjax._programs.hazards import without_nan_checks
from gasjax._programs.target import default_device, on_host, target_platform, tracing_for

# XLA uses host memory in place, without a copy, if it is aligned like this.
_ALIGNMENT = 64
_AXIS = "scenarios"
# The widest vectors, and working arrays that are reused while they are in the cache.
_WIDE = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}


class Codec(NamedTuple):
    """Pads a chunk of scenarios, and trims its results. A whole padded batch would double the memory."""

    pad: Callable[[Varying], Varying]
    trim: Callable[[Any], Any]


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_device_for(padding: Padding) -> AbstractContextManager[Any]:
    """A table of terms would keep an accelerator waiting for the host, so its batches run on the CPU."""
    return nullcontext() if padding.is_unrolled else on_host()


def run_chunks(job: Job, shared: Shared, varying: Varying, codec: Codec) -> Any:
    """The results of all scenarios, as NumPy arrays: a whole batch need not fit an accelerator's memory."""
    devices = tuple(jax.local_devices(backend=default_device().platform))
    program = partial(call.program(_solve_chunk, True) if job.one_routine else _chunk_program, job)
    if len(devices) > 1:
        mesh = Mesh(np.array(devices), (_AXIS,))
        program = partial(_solve_sharded, job, mesh)
        shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
    elif devices[0].platform != "cpu":
        # The network lies on the CPU, where single calls run.
        shared = jax.device_put(shared, devices[0])
    inputs = jax.tree.map(np.asarray, varying)
    count = scenario_count(inputs)
    # An accelerator has a second feeder, so that one chunk is copied while another is solved.
    feeders = max(core_count() // len(devices), 1) if devices[0].platform == "cpu" else 2
    # A short batch is spread over the cores too: a chunk's unused blocks are skipped.
    share = min(job.chunk, job.block * max(-(-count // (job.block * feeders * len(devices))), 1))
    stride = share * len(devices)
    results = _Results(count)

    def solve(start: int) -> None:
        firsts = range(start, start + stride, share)
        spans = [slice(min(first, count), min(first + share, count)) for first in firsts]
        blocks = np.array([-(-(span.stop - span.start) // job.block) for span in spans], dtype=np.int32)
        chunk = jax.tree.map(lambda values: _gather(values, spans, job), inputs)
        solved = jax.tree.map(np.asarray, program(shared, codec.pad(chunk), blocks))
        results.store(codec.trim(solved), spans, job.chunk)

    _in_threads(solve, range(0, max(count, 1), stride), feeders)
    return results.finish()


@partial(jax.jit, static_argnums=(0, 1))
def _solve_sharded(job: Job, mesh: Mesh, shared: Shared, chunks: Varying, blocks: jax.Array) -> Any:
    split = PartitionSpec(_AXIS)
    on_each = jax.shard_map(
        partial(_solve_chunk, job),
        mesh=mesh,
        in_specs=(PartitionSpec(), split, split),
        out_specs=split,
        check_vma=False,
    )
    return on_each(shared, chunks, blocks)


def _solve_chunk(job: Job, shared: Shared, chunk: Varying, blocks: jax.Array) -> Any:
    """Solve the first `blocks[0]` blocks. The count is data, so one program serves every batch size."""
    if job.block == job.chunk:
        return job.solve_block(shared, chunk)
    # Jitted so that it is traced once, for its shapes and for the loop.
    solve = jax.jit(job.solve_block)

    def block_at(index: Any) -> Varying:
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=index * job.block, slice_size=job.block)
        return jax.tree.map(cut, chunk)

    def step(index: jax.Array, results: Any) -> Any:
        place = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * job.block, axis=0)
        return jax.tree.map(place, results, solve(shared, block_at(index)))

    shapes = solve.eval_shape(shared, block_at(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((job.chunk, *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, blocks[0], step, blank)


_chunk_program = stored_jit(_solve_chunk, static_argnums=0, compiler_options=on_cpu(_WIDE))


def _gather(values: np.ndarray, spans: Sequence[slice], job: Job) -> np.ndarray:
    """One chunk for each device, starting at its span. A view wherever that is possible."""
    if len(spans) == 1 and spans[0].start + job.chunk <= len(values):
        return values[spans[0].start : spans[0].start + job.chunk]
    gathered = _aligned((len(spans) * job.chunk, *values.shape[1:]), values.dtype)
    for part, span in zip(np.split(gathered, len(spans)), spans, strict=True):
        used = span.stop - span.start
        if used:
            part[:used] = values[span]
            # A last block is filled with a real scenario, which takes no more steps than its neighbours.
            part[used : used + -used % job.block] = values[span.stop - 1]
    return gathered


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, dtype=np.uint8)
    skip = -memory.ctypes.data % _ALIGNMENT
    return memory[skip : skip + size].view(dtype).reshape(shape)


class _Results:
    """Arrays for the whole batch, which each thread fills with its own chunks."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._lock = threading.Lock()
        self._structure: Any = None
        self._arrays: list[np.ndarray] = []

    def store(self, solved: Any, spans: Sequence[slice], chunk: int) -> None:
        leaves, structure = jax.tree.flatten(solved)
        with self._lock:
            if self._structure is None:
                row_bytes = sum(leaf[:1].nbytes for leaf in leaves)
                require_room("the results", self._count, self._count * row_bytes)
                self._arrays = [_aligned((self._count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
                self._structure = structure
        for array, leaf in zip(self._arrays, leaves, strict=True):
            if array.size:
                for device, span in enumerate(spans):
                    array[span] = leaf[device * chunk : device * chunk + span.stop - span.start]

    def finish(self) -> Any:
        for array in self._arrays:
            array.flags.writeable = False
        return jax.tree.unflatten(self._structure, self._arrays)


def _in_threads(work: Callable[[int], None], items: range, threads: int) -> None:
    """Each thread takes the next item when it is free. An error or Ctrl-C stops them all."""
    waiting = iter(items)
    stop = threading.Event()

    def drain() -> None:
        try:
            # JAX keeps these settings for each thread, and the caller may have set them for theirs alone.
            with (
                jax.enable_x64(is_x64),
                tracing_for(platform),
                jax.default_device(device),
                without_nan_checks(),
            ):
                while not stop.is_set() and (item := next(waiting, None)) is not None:
                    work(item)
        finally:
            stop.set()

    is_x64 = jax.config.values["jax_enable_x64"]
    device = jax.config.values["jax_default_device"]
    platform = target_platform()
    helpers = min(threads, len(items)) - 1
    if not helpers:
        return drain()
    with ThreadPoolExecutor(helpers, thread_name_prefix="gasjax") as pool:
        running = [pool.submit(drain) for _ in range(helpers)]
        drain()
    for helper in running:
        helper.result()
