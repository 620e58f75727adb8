"""Map a kernel over the scenario axis of a network."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from gasjax._batch.chunks import run_chunks
from gasjax._batch.job import Job, Numbers, Style, sizes
from gasjax._batch.processes import run_across_processes, shares_batches
from gasjax._network.changes import batched_names
from gasjax._network.network import Network


def run_batch(
    kernel: Callable[..., Any],
    net: Network,
    *,
    options: Mapping[str, Hashable] | None = None,
    cost: float = 1.0,
    style: Style = "vmap",
    block: int | None = None,
) -> Any:
    """`kernel(scenario, **options)` for each scenario of `net`, with a leading axis on every leaf.

    The compiled program is found again by the identity of `kernel` and the values of `options`.
    `cost` is the work for each node and arc, relative to a flow solve; a higher one makes chunks shorter.
    "vmap" solves `block` scenarios in step. "loop" takes one after another, for kernels whose
    iteration counts differ. "chunk" hands the kernel a network with `block` scenarios on its axis.
    """
    topology, numbers = net._topology, net._numbers
    varying = {name: numbers[name] for name in batched_names(topology, numbers)}
    shared = {name: values for name, values in numbers.items() if name not in varying}
    static = tuple(sorted((options or {}).items()))
    job = Job(kernel, static, topology, style, *sizes(topology, style, cost, block))
    # A new array is a tracer inside `jit`, even where all of the network is a constant.
    if any(isinstance(values, jax.core.Tracer) for values in (*numbers.values(), jax.device_put(0.0))):
        return _run_traced(job, shared, varying)
    return (run_across_processes if shares_batches() else run_chunks)(job, shared, varying)


@partial(jax.jit, static_argnums=0)
def _run_traced(job: Job, shared: Numbers, varying: Numbers) -> Any:
    """The same blocks in a scan, which every transform can pass through."""
    count = len(next(iter(varying.values())))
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
