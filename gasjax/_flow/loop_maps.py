"""A small network's equations with all that is linear solved beforehand, for scenarios that differ in load.

In the paper's model only the pipe law is not linear. So flows are w = T·s + Z·x, potentials are linear in the
pipes' drops φ(w), and what is left is one equation for each loop flow x. Setpoints and modes decide the
numbers in these maps but not their shapes.
"""

from typing import Any, NamedTuple

import numpy as np

from gasjax._flow.circuit import Circuit, Hold, graph_of
from gasjax._flow.controls import Controls
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.types import HostIndex, HostValues
from gasjax._reduction.forest import spanning_forest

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
    level: Any  # (nodes, arcs + 1): from the drops and a 1
    gap: Any  # (loops, arcs + 1): likewise, and scaled so that the linear law's Jacobian is 1
    jacobian: Any  # (loops², looped): from the slopes


class Loops(NamedTuple):
    size: int
    looped: HostIndex  # the arcs that lie on a loop


@once_per_topology
def loops_of(topology: Topology) -> Loops | None:
    """None if no numbers could make the network fit."""
    graph, nodes = graph_of(topology), topology.count("nodes")
    if nodes > _MOST_NODES or not topology.arcs.size or len(topology.links.rows["resistors"]):
        return None
    cycles = spanning_forest(nodes, graph.tail, graph.head).cycles()
    looped = np.unique(cycles.indices)
    size = cycles.shape[0]
    return Loops(size, looped[looped < topology.arcs.size]) if size <= _MOST_LOOPS else None


def blank_maps(topology: Topology, loops: Loops) -> LoopMaps:
    nodes, arcs, edges = topology.count("nodes"), topology.arcs.size, len(graph_of(topology).tail)
    shapes = (edges, nodes + 1), (edges, loops.size), (nodes, arcs + 1), (loops.size, arcs + 1)
    return LoopMaps(*map(np.zeros, (*shapes, (loops.size**2, len(loops.looped)))))


def loop_maps(topology: Topology, loops: Loops, controls: Controls, circuit: Circuit) -> LoopMaps | None:
    """From NumPy arrays. None unless one pressure is held, all links are linear, and the state is unique."""
    is_held = ~np.isnan(controls.pressure_bar)
    if controls.cause or controls.is_chosen.any() or is_held.sum() != 1 or not _is_linear(controls, circuit):
        return None
    nodes, arcs = len(is_held), topology.arcs.size
    balance, loads = _flow_equations(topology, controls, circuit, is_held)
    ties, drops = _level_equations(topology, controls, circuit, is_held)
    flows, levels = _inverse_and_kernel(balance), _inverse_and_kernel(ties.T)
    free = balance.shape[1] - len(balance)
    if flows is None or levels is None or free > loops.size:
        return None
    circulation, gap = flows[1], levels[1].T @ drops
    slope = circuit.scales.linear_slope
    linear = (gap[:, :arcs] * slope) @ circulation[:arcs]
    sizes = np.linalg.svd(linear, compute_uv=False) if free else np.ones(1)
    is_regular = sizes[-1] * _WIDEST_SLOPES > max(sizes[0], slope.max() * bool(free))
    if not is_regular or np.abs(np.delete(circulation[:arcs], loops.looped, axis=0)).max(initial=0) > 1e-13:
        return None
    gap = np.linalg.solve(linear, gap).astype(float)
    flow = flows[0] @ loads
    flow -= circulation @ (
        (gap[:, :arcs] * slope) @ flow[:arcs] + np.outer(gap[:, -1], np.arange(nodes + 1) == nodes)
    )
    # A loop that a closed link or a held flow takes away keeps its place, with zeros.
    spare = loops.size - free
    circulation, gap = np.pad(circulation, ((0, 0), (0, spare))), np.pad(gap, ((0, spare), (0, 0)))
    jacobian = gap[:, None, loops.looped] * circulation[loops.looped].T
    return LoopMaps(
        flow, circulation, levels[0].T @ drops, gap, jacobian.reshape(loops.size**2, len(loops.looped))
    )


def _is_linear(controls: Controls, circuit: Circuit) -> bool:
    """A ratio of pressures is one of potentials only at constant z, and without losses."""
    law, lifts = circuit.links, controls.hold == Hold.RATIO
    losses = [values[lifts].any() for values in law.losses if values is not None]
    return not lifts.any() or (law.gas.law == "constant" and not any(losses))


def _incidence(topology: Topology) -> tuple[HostValues, HostValues]:
    """(edges, nodes): where each edge starts, and where it ends."""
    arcs, links, unit = topology.arcs, topology.links, np.eye(topology.count("nodes"))
    return unit[np.r_[arcs.tail, links.tail]], unit[np.r_[arcs.head, links.head]]


def _flow_equations(
    topology: Topology, controls: Controls, circuit: Circuit, is_held: np.ndarray
) -> tuple[HostValues, HostValues]:
    """left·flows = right·(loads, 1)"""
    (tail, head), fixed = _incidence(topology), np.flatnonzero(controls.hold == Hold.FLOW)
    left = np.vstack([(tail - head).T[~is_held], np.eye(len(tail))[topology.arcs.size + fixed]])
    unit = np.eye(len(is_held) + 1)
    return left, np.vstack([unit[:-1][~is_held], np.outer(circuit.links.flow[fixed], unit[-1])])


def _level_equations(
    topology: Topology, controls: Controls, circuit: Circuit, is_held: np.ndarray
) -> tuple[HostValues, HostValues]:
    """left·potentials = right·(drops, 1)"""
    (tail, head), law, arcs = _incidence(topology), circuit.links, topology.arcs.size
    gain = np.where(controls.hold == Hold.DISCHARGE, 0.0, law.ratio**2 * law.scale_to / law.scale_from)
    ties = controls.hold != Hold.FLOW
    of_links = head[arcs:] - gain[:, None] * tail[arcs:]
    left = np.vstack([(tail - head)[:arcs], of_links[ties], 1.0 * is_held])
    unit = np.eye(arcs + 1)
    return left, np.vstack([unit[:-1], np.outer(np.r_[law.discharge[ties], circuit.held.max()], unit[-1])])


def _inverse_and_kernel(matrix: HostValues) -> tuple[HostValues, HostValues] | None:
    """A right inverse, and the null space as columns. None unless the rows are clearly independent."""
    left, sizes, right = np.linalg.svd(matrix)
    if len(sizes) < len(matrix) or not sizes[-1] * _WORST_CONDITION > sizes[0]:
        return None
    return (right[: len(sizes)].T / sizes) @ left.T, right[len(sizes) :].T
