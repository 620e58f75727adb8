"""Flows and potential offsets in the subnetworks, for given injections: Newton on loop flows."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from gasjax._flow.linear import PINNED, Graph, Linear, solve_exactly
from gasjax._network.arrays import Described, arc_law
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import HostValues, Mask, Values
from gasjax._reduction.forest import components
from gasjax._reduction.layout import Layout, layout_of

_MOST_STEPS = 100
_TOLERANCE = 1e-9
_MOST_DENSE_ENTRIES = 100_000


def solve_passive(net: Described, injection: Values) -> tuple[Values, Values, Mask]:
    """Arc flows, each node's scaled potential less that of its reference, and whether Newton converged."""
    layout, law = layout_of(net._topology), arc_law(net)
    forest = layout.forest
    flow, converged = forest.tree_flows(injection), jnp.array(True)
    if len(forest.chords):
        looped = np.unique(layout.loops.indices)
        in_loops, done = _loop_flows(layout, law.take(looped), flow[looped])
        flow, converged = flow.at[looped].set(in_loops), done > 0
    (offset,) = jax.linear_transpose(forest.tree_flows, injection)(law.drop(flow))
    return flow, offset, converged


def _newton_change(layout: Layout, law: ArcLaw, slope: Values, drop: Values, size: Values) -> Values:
    """The circulation after which the linearised drops add up to zero round every loop."""
    unit = jax.lax.stop_gradient(jnp.sqrt(law.drop(jnp.full_like(slope, size)) * jnp.max(slope) / size))
    slope = jnp.maximum(slope, 1e-11 * unit)
    if layout.loops.shape[0] * len(slope) > _MOST_DENSE_ENTRIES:
        return _change_by_nodes(layout, slope, drop)
    loops = layout.loops[:, np.unique(layout.loops.indices)].toarray()
    matrix = (loops * slope) @ loops.T
    diagonal = jax.lax.stop_gradient(jnp.diag(matrix))
    matrix += jnp.diag(jnp.where(diagonal > 0, 1e-14 * diagonal, 1.0))
    return -cho_solve((jnp.linalg.cholesky(matrix), True), loops @ drop) @ loops


@lru_cache(maxsize=16)
def _looped_graph(layout: Layout) -> tuple[Graph, HostValues]:
    """The arcs on loops, and a leak that grounds each of their connected parts."""
    looped = np.unique(layout.loops.indices)
    nodes, ends = np.unique([layout.forest.tail[looped], layout.forest.head[looped]], return_inverse=True)
    graph, leak = Graph.of(len(nodes), *ends.reshape(2, -1)), np.zeros(len(nodes))
    leak[np.unique(components(len(nodes), graph.tail, graph.head), return_index=True)[1]] = PINNED
    return graph, leak


def _change_by_nodes(layout: Layout, slope: Values, drop: Values) -> Values:
    """The same step from a sparse matrix, for many loops."""
    graph, leak = _looped_graph(layout)
    steepest = jax.lax.stop_gradient(jnp.max(slope))
    least = graph.least_slope * jnp.where(steepest > 0, steepest, 1.0)
    system = Linear(jnp.ones_like(slope), jnp.ones_like(slope), jnp.maximum(slope, least), jnp.asarray(leak))
    return solve_exactly(graph, system, jnp.zeros_like(slope), (drop, jnp.zeros(len(leak))))[0]


def _size(flow: Values) -> Values:
    return jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(flow)), 1e-9))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop_flows(layout: Layout, law: ArcLaw, base: Values) -> tuple[Values, Values]:
    size = _size(base)
    linear = jnp.sqrt(law.drop(jnp.full_like(base, size)))

    def step(state: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
        flow, count, _ = state
        drop, slope = law.drop_and_slope(flow)
        drop, slope = jnp.where(count == 0, linear * flow, drop), jnp.where(count == 0, linear, slope)
        change = _newton_change(layout, law, slope, drop, size)
        moved = jnp.where(count == 0, jnp.inf, jnp.max(jnp.abs(change)) / size)

        def overshoots(length: Values) -> Mask:
            uphill = law.drop(flow + length * change) @ change > -0.5 * drop @ change
            return uphill & (length > 1e-12) & (count > 0) & (moved > 1e-5)

        length = jax.lax.while_loop(overshoots, lambda length: length / 2, jnp.ones(()))
        return flow + length * change, count + 1, moved

    start = base, jnp.zeros((), dtype=int), jnp.full((), jnp.inf, dtype=float)
    flow, _, moved = jax.lax.while_loop(
        lambda state: (state[2] > _TOLERANCE) & (state[1] < _MOST_STEPS), step, start
    )
    return flow, (moved <= 1e-6).astype(float)


@_loop_flows.defjvp
def _loop_flows_jvp(
    layout: Layout, primals: tuple[ArcLaw, Values], tangents: tuple[ArcLaw, Values]
) -> tuple[tuple[Values, Values], tuple[Values, Values]]:
    flow, done = _loop_flows(layout, *primals)
    law = primals[0]
    _, drop_tangent = jax.jvp(ArcLaw.drop, (law, flow), tangents)
    size = _size(flow)
    slope = law.drop_and_slope(flow)[1]
    change = _newton_change(layout, law, slope, drop_tangent, size)
    return (flow, done), (tangents[1] + change, jnp.zeros_like(done))
