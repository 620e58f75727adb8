"""A quick path for a large batch of loads on a small network: Newton's method on the paper's loop flows.

In the paper's model only the pipe law is not linear. So flows are w = T·s + Z·x, potentials are linear in the
pipes' drops φ(w), and what is left is one equation for each loop flow x. The host solves for those maps once.
The iteration takes full steps and gives up early: whatever it does not solve is left to `simulate_one`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.controls import Controls
from gasjax._flow.equations import Control, Equations
from gasjax._flow.newton import FLOW_TOLERANCE
from gasjax._flow.positions import Leeway, flows_backward
from gasjax._flow.switching import would_switch
from gasjax._linalg.forest import spanning_forest
from gasjax._linalg.lanes import take, total
from gasjax._linalg.laplacian import Graph
from gasjax._model.data import Data, node_scale
from gasjax._model.solution import CONVERGED, NOT_SOLVED, Solution
from gasjax._model.stations import configuration_as_set, operate
from gasjax._model.structure import edge_ends
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.gas import pressure
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.station import BYPASS
from gasjax._physics.types import Codes, HostValues, Mask, Values

_MOST_STEPS = 8
# Pivots are of order 1. A small one belongs to a loop with next to no flow, where rounding would count.
_LEAST_PIVOT = 1e-4
# The maps are dense, so beyond these sizes sparse elimination is the quicker way.
_MOST_LOOPS = 12
_MOST_NODES = 150
_WORST_CONDITION = 1e4
# A loop's equation carries the rounding of the largest drop, so no loop may resist far less than that arc.
_WIDEST_SLOPES = 100.0


class LoopMaps(NamedTuple):
    """A matrix maps along its last axis. `looped` is that of `Loops`. NumPy makes them, JAX uses them."""

    flow: Any  # (edges, nodes + 1): from the loads and a 1 to the flows under a linear law
    circulation: Any  # Z: (edges, loops)
    potential: Any  # (nodes, arcs + 1): from the drops and a 1
    gap: Any  # (loops, arcs + 1): likewise, and scaled so that the linear law's Jacobian is 1
    jacobian: Any  # (loops², looped): from the slopes


class Loops(NamedTuple):
    size: int
    looped: tuple[int, ...]  # the arcs that lie on a loop


@once_per_topology
def loops_of(topology: Topology) -> Loops | None:
    """None if no numbers could make the network fit."""
    nodes = topology.count("nodes")
    if nodes > _MOST_NODES or not topology.arcs.size:
        return None
    cycles = spanning_forest(nodes, *edge_ends(topology)).cycles()
    looped = np.unique(cycles.indices)
    size = cycles.shape[0]
    return Loops(size, tuple(looped[looped < topology.arcs.size].tolist())) if size <= _MOST_LOOPS else None


def loop_maps(graph: Graph, loops: Loops, controls: Controls, equations: Equations) -> LoopMaps | None:
    """From NumPy arrays. None unless one pressure is held, all links are linear, and the state is unique."""
    is_held = ~np.isnan(controls.nodes.pressure_bar)
    is_whole = controls.nodes.is_live.all() and controls.arc_in_service.all() and not controls.nodes.cause
    if (
        not is_whole
        or controls.nodes.is_chosen.any()
        or is_held.sum() != 1
        or not _is_linear(controls, equations)
    ):
        return None
    nodes, arcs, looped = len(is_held), len(controls.arc_in_service), list(loops.looped)
    balance, loads = _flow_equations(graph, controls, equations, is_held)
    ties, drops = _potential_equations(graph, controls, equations, is_held)
    flows, potentials = _inverse_and_kernel(balance), _inverse_and_kernel(ties.T)
    free = balance.shape[1] - len(balance)
    if flows is None or potentials is None or free > loops.size:
        return None
    circulation, gap = flows[1], potentials[1].T @ drops
    slope = equations.scales.linear_slope
    linear = (gap[:, :arcs] * slope) @ circulation[:arcs]
    sizes = np.linalg.svd(linear, compute_uv=False) if free else np.ones(1)
    is_regular = sizes[-1] * _WIDEST_SLOPES > max(sizes[0], slope.max() * bool(free))
    if not is_regular or np.abs(np.delete(circulation[:arcs], looped, axis=0)).max(initial=0) > 1e-13:
        return None
    gap = np.linalg.solve(linear, gap).astype(float)
    flow = flows[0] @ loads
    flow -= circulation @ (
        (gap[:, :arcs] * slope) @ flow[:arcs] + np.outer(gap[:, -1], np.arange(nodes + 1) == nodes)
    )
    # A loop that a closed link or a held flow takes away keeps its place, with zeros.
    spare = loops.size - free
    circulation, gap = np.pad(circulation, ((0, 0), (0, spare))), np.pad(gap, ((0, spare), (0, 0)))
    jacobian = gap[:, None, looped] * circulation[looped].T
    return LoopMaps(
        flow, circulation, potentials[0].T @ drops, gap, jacobian.reshape(loops.size**2, len(loops.looped))
    )


def _is_linear(controls: Controls, equations: Equations) -> bool:
    """A ratio of pressures is one of potentials only at constant z, and without losses."""
    law, has_ratio = equations.links, controls.control == Control.RATIO
    if law.is_reversed.any() or (controls.control == Control.SUCTION).any():
        return False
    losses = [values[has_ratio].any() for values in law.losses if values is not None]
    return not has_ratio.any() or (law.gas.law == "constant" and not any(losses))


def _incidence(graph: Graph, node_count: int) -> tuple[HostValues, HostValues]:
    """(edges, nodes): where each edge starts, and where it ends."""
    return np.eye(node_count)[graph.tail], np.eye(node_count)[graph.head]


def _flow_equations(
    graph: Graph, controls: Controls, equations: Equations, is_held: np.ndarray
) -> tuple[HostValues, HostValues]:
    """left·flows = right·(loads, 1)"""
    (tail, head), fixed = _incidence(graph, len(is_held)), np.flatnonzero(controls.control == Control.FLOW)
    left = np.vstack([(tail - head).T[~is_held], np.eye(len(tail))[len(controls.arc_in_service) + fixed]])
    unit = np.eye(len(is_held) + 1)
    return left, np.vstack([unit[:-1][~is_held], np.outer(equations.links.flow[fixed], unit[-1])])


def _potential_equations(
    graph: Graph, controls: Controls, equations: Equations, is_held: np.ndarray
) -> tuple[HostValues, HostValues]:
    """left·potentials = right·(drops, 1)"""
    (tail, head), law, arcs = _incidence(graph, len(is_held)), equations.links, len(controls.arc_in_service)
    gain = np.where(controls.control == Control.DISCHARGE, 0.0, law.ratio**2 * law.scale_to / law.scale_from)
    ties = controls.control != Control.FLOW
    of_links = head[arcs:] - gain[:, None] * tail[arcs:]
    left = np.vstack([(tail - head)[:arcs], of_links[ties], 1.0 * is_held])
    unit, held = np.eye(arcs + 1), np.r_[(law.scale_to * law.held)[ties], equations.held[is_held]]
    return left, np.vstack([unit[:-1], np.outer(held, unit[-1])])


def _inverse_and_kernel(matrix: HostValues) -> tuple[HostValues, HostValues] | None:
    """A right inverse, and the null space as columns. None unless the rows are clearly independent."""
    left, sizes, right = np.linalg.svd(matrix)
    if len(sizes) < len(matrix) or not sizes[-1] * _WORST_CONDITION > sizes[0]:
        return None
    return (right[: len(sizes)].T / sizes) @ left.T, right[len(sizes) :].T


class _Iterate(NamedTuple):
    """Scenarios lie along the last axis."""

    loop_flow: Values
    flow: Values  # of the looped arcs
    is_settled: Mask
    steps: Codes


def solve_loads(
    data: Data,
    loops: Loops,
    maps: LoopMaps,
    controls: Controls,
    equations: Equations,
    is_idle: Mask,
    leeway: Leeway | None,
) -> Solution:
    """Only the nodes' injection has a scenario axis. Values count only where the status is CONVERGED.

    `leeway` is None if no link can leave its setpoint.
    """
    loads, law = data["nodes.injection_kg_s"], equations.arcs
    arcs, is_held = len(law.resistance), ~jnp.isnan(controls.nodes.pressure_bar)
    given = jnp.where(is_held, 0.0, loads)
    given_load = jnp.abs(given) @ jnp.ones(len(is_held))
    load = given_load + equations.scales.load
    flow, tolerance = _apply(maps.flow, loads), FLOW_TOLERANCE * load
    # The maps leave rounding errors in the flows, which a huge resistance would turn into pressure.
    is_solved = load * jnp.max(equations.scales.linear_slope) < 1e3 * equations.scales.potential
    if len(loops.looped):
        loop_flow, is_settled = _loop_flows(loops, maps, law, flow[:, :arcs], tolerance)
        flow, is_solved = flow + loop_flow.T @ maps.circulation.T, is_solved & is_settled
    drop = jax.vmap(law.drop)(flow[:, :arcs])
    potential = _apply(maps.potential, drop)
    # The maps meet the linear equations. These are the rest, and NaN meets neither.
    is_solved &= jnp.abs(_apply(maps.gap, drop)) @ jnp.ones(loops.size) <= 100 * tolerance
    is_solved &= jnp.where(potential > 0, 0 * potential, 1.0) @ jnp.ones(len(is_held)) == 0

    flow = jnp.where(jnp.abs(flow) < FLOW_TOLERANCE * given_load[:, None], 0.0, flow)
    link_flow = jnp.where(controls.control == Control.FLOW, equations.links.flow, flow[:, arcs:])
    if leeway is not None:
        switches = partial(would_switch, data.structure.graph, controls, equations, leeway)
        is_solved &= ~jax.vmap(switches)(link_flow, potential)
    bar = jnp.where(
        is_held, controls.nodes.pressure_bar, pressure(equations.links.gas, potential / node_scale(data))
    )
    injection = jnp.where(is_held, -(given @ jnp.ones(len(is_held)))[:, None], loads)
    configuration = configuration_as_set(data)

    def finish(
        bar: Values, injection: Values, arc_flow: Values, link_flow: Values, status: Codes
    ) -> Solution:
        mode = jnp.where(is_idle & flows_backward(controls.mode, link_flow), BYPASS, controls.mode)
        operation = operate(data, bar, link_flow, mode, configuration)
        known = bar, injection, arc_flow, link_flow, mode, configuration
        return Solution(*known, *operation, status, jnp.zeros_like(status))

    status = jnp.where(is_solved, CONVERGED, NOT_SOLVED).astype(int)
    return jax.vmap(finish)(bar, injection, flow[:, :arcs], link_flow, status)


def _apply(affine: Values, rows: Values) -> Values:
    return rows @ affine[:, :-1].T + affine[:, -1]


def _loop_flows(
    loops: Loops, maps: LoopMaps, law: ArcLaw, start: Values, tolerance: Values
) -> tuple[Values, Mask]:
    size, looped, lanes = loops.size, np.array(loops.looped), len(start)
    outside = maps.gap.at[:, looped].set(0.0)
    steady_gap = _apply(outside, jax.vmap(law.drop)(start)).T
    gap, circulation = maps.gap[:, looped], maps.circulation[looped]
    spare = jnp.diag(1.0 * jnp.all(circulation == 0, axis=0))[:, :, None]
    law = jax.tree.map(lambda leaf: leaf[looped, None], law)

    def step(now: _Iterate) -> _Iterate:
        drop, slope = law.drop_and_slope(now.flow)
        jacobian = (maps.jacobian @ slope).reshape(size, size, lanes) + spare
        turn = jnp.where(now.is_settled, 0.0, -_solve(jacobian, steady_gap + gap @ drop))
        change = circulation @ turn
        reached, new_slope = law.drop_and_slope(now.flow + change)
        # What the step leaves of each arc's law, as a flow. NaN is not settled.
        fits = jnp.abs(reached - drop - slope * change) <= tolerance * new_slope
        is_settled = now.is_settled | (total(jnp.where(fits, 0.0, 1.0)) == 0)
        return _Iterate(now.loop_flow + turn, now.flow + change, is_settled, now.steps + 1)

    def goes_on(now: _Iterate) -> Mask:
        return (now.steps < _MOST_STEPS) & jnp.any(~now.is_settled & ~jnp.isnan(now.loop_flow[0]))

    first = _Iterate(
        jnp.zeros((size, lanes)), take(start.T, jnp.asarray(looped)), jnp.zeros(lanes, bool), jnp.array(0)
    )
    end = jax.lax.while_loop(goes_on, step, first)
    return end.loop_flow, end.is_settled


def _solve(matrix: Values, right: Values) -> Values:
    """Gauss-Jordan without exchanges, in all lanes at once. NaN where a pivot is too small."""
    rest = jnp.concatenate([matrix, right[:, None]], axis=1)
    for k in range(len(right)):
        pivot = rest[k, 0]
        row = rest[k, 1:] * jnp.where(jnp.abs(pivot) > _LEAST_PIVOT, 1 / pivot, jnp.nan)
        is_own = (jnp.arange(len(right)) == k)[:, None, None]
        rest = jnp.where(is_own, row, rest[:, 1:] - rest[:, :1] * row)
    return rest[:, 0]
