"""Whether an overload holds for every position of the controls, and so shows that there is no state.

While a link passes gas forward or shuts, its flow never falls as its inlet pressure rises, nor rises with its
outlet pressure. Pipes do the same, so such a network has one state. Another needs a station that has a bypass
or a reverse mode: it may pass gas backward, or stay shut where its bypass would pass gas forward. On a bridge
the loads fix the flow, so that station lies on a loop, and bears only on the nodes that are fed through it.
"""

from typing import Any, NamedTuple

import numpy as np

from gasjax._linalg.forest import blocks, components
from gasjax._model.solution import NOT_SOLVED, Cause, Solution
from gasjax._model.structure import edge_ends
from gasjax._network.network import Network
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import HostMask, array_module
from gasjax._programs import is_tracer


class Ways(NamedTuple):
    """By station, after any scenario axis: the positions that it may take."""

    may_bypass: Any
    may_turn: Any
    may_shut: Any
    may_open: Any  # to its bypass, when it has nothing to lift

    @property
    def may_go_back(self) -> Any:
        return self.may_bypass | self.may_turn


class Reach(NamedTuple):
    """How far the stations that may pass gas backward bear on a network, in any of its scenarios."""

    is_looped: HostMask  # by station
    is_beyond: HostMask  # by node: its pressure is the same whichever way they pass gas


def read(net: Network, name: str) -> Any:
    """An attribute in NumPy, unless it is traced."""
    values = getattr(net, name)
    return values if is_tracer(values) else np.asarray(values)


def _is_given(net: Network, name: str) -> Any:
    values = read(net, name)
    return ~array_module(values).isnan(values)


def ways_of(net: Network) -> Ways:
    """What `positions.leeway_of` finds inside a kernel."""
    modes = read(net, "station_modes").astype(int)
    mode = read(net, "station_mode")
    allows = {code: modes >> code & 1 == 1 for code in (ACTIVE, BYPASS, CLOSED, REVERSE)}
    holds_pressure = _is_given(net, "setpoint_discharge_bar") | _is_given(net, "setpoint_suction_bar")
    has_setpoint = holds_pressure | _is_given(net, "setpoint_ratio") | _is_given(net, "setpoint_flow_kg_s")
    is_unset = ~_is_given(net, "station_mode")
    works = (mode == ACTIVE) | (mode == REVERSE)
    works = works | (is_unset & allows[ACTIVE] & (has_setpoint | ~allows[BYPASS]))
    works = works & (read(net, "station_in_service") != 0)
    has_other_way = ((mode == REVERSE) & allows[ACTIVE]) | ((mode != REVERSE) & allows[REVERSE])
    # Without losses, a ratio of 1 holds in bypass too, so such a station has no cause to move.
    is_idle = (read(net, "setpoint_ratio") == 1) & allows[BYPASS] & ~has_other_way
    for name in ("inlet_loss_bar", "outlet_loss_bar", "inlet_drag_factor", "outlet_drag_factor"):
        is_idle = is_idle & (read(net, name) == 0)
    works = works & ~is_idle
    return Ways(
        may_bypass=works & has_setpoint & allows[BYPASS],
        may_turn=works & has_other_way,
        may_shut=works & has_setpoint & allows[CLOSED],
        may_open=works & holds_pressure & allows[BYPASS],
    )


def in_any(mask: Any) -> HostMask:
    """For each element, whether it may be true in some scenario."""
    if is_tracer(mask):
        return np.ones(mask.shape[-1], dtype=bool)
    return np.asarray(np.atleast_2d(mask).any(axis=0))


def _open_edges(net: Network) -> tuple[HostMask, bool]:
    """The edges that may pass gas in some scenario, and whether they do so in all."""
    topology = net._topology
    found = []
    is_steady = True
    for edges in (topology.arcs, topology.links):
        for table, rows in edges.rows.items():
            passes = read(net, f"{table[:-1]}_in_service") != 0
            if table in ("stations", "valves", "control_valves"):
                passes = passes & (read(net, f"{table[:-1]}_mode") != CLOSED)
            found.append(in_any(passes)[rows])
            is_steady &= not (in_any(passes) & in_any(~passes)).any()
    return np.concatenate(found), is_steady


def reach_of(net: Network, may_go_back: HostMask, is_held: Any) -> Reach:
    """`is_held` is known, and marks the nodes that hold a pressure."""
    topology = net._topology
    root = topology.count("nodes")
    passes, is_steady = _open_edges(net)
    # Gas may go round from one held pressure to another, so all are joined to a further node.
    held = np.flatnonzero(in_any(is_held))
    tail, head = edge_ends(topology)
    tail = np.concatenate([tail[passes], held])
    head = np.concatenate([head[passes], np.full(len(held), root)])
    block = blocks(root + 1, tail, head)
    of_edges = np.full(len(passes), -1)
    of_edges[passes] = block[: passes.sum()]
    of_stations = of_edges[topology.arcs.size :][topology.links.span["stations"]]
    is_looped = may_go_back & (of_stations >= 0)

    in_loop = np.isin(block, of_stations[is_looped])
    part = components(root + 1, tail, head)
    is_beyond = ~np.isin(part, part[tail[in_loop]])
    # These carry a change upstream too, or move the node from which a part is fed.
    is_coupled = (
        topology.mixes_gases or topology.has_line_fuel or max(topology.setpoint_node, default=-1) >= 0
    )
    keeps_supplies = not in_any(~is_held)[held].any() and (is_steady or topology.islands == "drop")
    if keeps_supplies and not is_coupled:
        before = components(root + 1, tail[~in_loop], head[~in_loop])
        is_beyond |= before == before[root]
    return Reach(is_looped, is_beyond[:root])


def in_doubt(net: Network, solution: Solution) -> tuple[Any, HostMask]:
    """The overloaded scenarios in which stations that pass gas backward might help, and those stations."""
    # The modes are mostly known where the setpoints are traced, and mostly settle the matter.
    stations = in_any(read(net, "station_modes").astype(int) & (2**BYPASS + 2**REVERSE) != 0)
    if not stations.any():
        return np.False_, stations
    may_go_back = ways_of(net).may_go_back
    stations = stations & in_any(may_go_back)
    is_held = _is_given(net, "setpoint_pressure_bar")
    if is_tracer(is_held):
        reach = reach_of(net, stations, np.zeros(is_held.shape[-1], dtype=bool))
        is_looped = reach.is_looped | (is_held.sum(axis=-1, keepdims=True) > 1)
        is_beyond = np.zeros_like(reach.is_beyond)
    else:
        reach = reach_of(net, stations, is_held)
        if not reach.is_looped.any():
            return np.False_, reach.is_looped
        is_looped = reach.is_looped
        is_beyond = reach.is_beyond
    doubted = (solution.cause == int(Cause.NEGATIVE_PRESSURE)) & (may_go_back & is_looped).any(axis=-1)
    if solution.pressure_bar is not None and is_beyond.any():
        doubted = doubted & ~(solution.pressure_bar[..., is_beyond] <= 0).any(axis=-1)
    return doubted, reach.is_looped


def with_proved_status(net: Network, solution: Solution) -> Solution:
    """For a result under a transform, where nothing can be searched: an overload in doubt is not solved."""
    if not is_tracer(solution.cause) and not (np.asarray(solution.cause) == Cause.NEGATIVE_PRESSURE).any():
        return solution
    doubted, _ = in_doubt(net, solution)
    if not is_tracer(doubted) and not doubted.any():
        return solution
    xp = array_module(doubted, solution.status)
    return solution._replace(status=xp.where(doubted, NOT_SOLVED, solution.status))
