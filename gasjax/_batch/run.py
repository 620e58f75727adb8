"""Map a kernel over the scenario axis of a network."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from gasjax._batch.chunks import run_chunks
from gasjax._batch.job import Job, Shared, Style, Varying, scenario_count, sizes
from gasjax._batch.processes import run_across_processes, shares_batches
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._programs import is_transforming


def run_batch(
    kernel: Callable[..., Any],
    net: Network,
    *carried: Any,
    common: Any = None,
    options: Mapping[str, Hashable] | None = None,
    cost: float = 1.0,
    style: Style = "vmap",
    block: int | None = None,
) -> Any:
    """`kernel(scenario, *carried, **options)` for each scenario, with a leading axis on every leaf.

    Every leaf of `carried` has the scenario axis too. `common`, if given, has none and comes before it.
    The compiled program is found again by the identity of `kernel` and the values of `options`.
    `cost` is the work for each node and arc, relative to a flow solve; a higher one makes chunks shorter.
    "vmap" solves `block` scenarios in step. "loop" takes one after another, for kernels whose
    iteration counts differ. "chunk" hands the kernel a network with `block` scenarios on its axis.
    """
    topology, numbers = net._topology, net._numbers
    own = {name: numbers[name] for name in batched_names(topology, numbers)}
    others = {name: values for name, values in numbers.items() if name not in own}
    shared = (others, () if common is None else (common,))
    varying = (own, carried)
    static = tuple(sorted((options or {}).items()))
    job = Job(kernel, static, topology, style, *sizes(topology, style, cost, block))
    if is_transforming():
        return _run_traced(job, shared, varying)
    return (run_across_processes if shares_batches() else run_chunks)(job, shared, varying)


@partial(jax.jit, static_argnums=0)
def _run_traced(job: Job, shared: Shared, varying: Varying) -> Any:
    """The same blocks in a scan, which every transform can pass through."""
    count = scenario_count(varying)
    if 0 < count <= job.block:
        return job.solve_block(shared, varying)
    blocks = -(-count // job.block)

    def in_blocks(values: jax.Array) -> jax.Array:
        spare = blocks * job.block - count
        if spare:
            values = jnp.concatenate([values, jnp.repeat(values[-1:], spare, axis=0)])
        return values.reshape(blocks, job.block, *values.shape[1:])

    results = jax.lax.map(partial(job.solve_block, shared), jax.tree.map(in_blocks, varying))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * job.block, *leaf.shape[2:])[:count], results)
