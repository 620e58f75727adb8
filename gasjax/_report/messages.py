"""Why a simulation failed, and which defaults it used, in words that name the elements."""

from collections.abc import Iterable, Iterator

import numpy as np

from gasjax._errors import name_some
from gasjax._flow.controls import NOTICEABLE_SHARE, Controls
from gasjax._flow.equations import Control, holds_pressure, holds_tail, ties_pressures
from gasjax._flow.simulate import Attempt
from gasjax._linalg.forest import blocks, components, spanning_forest
from gasjax._model.regions import cut_off_notice
from gasjax._model.solution import Cause
from gasjax._model.structure import edge_ends
from gasjax._network.arrays import loads_kg_s
from gasjax._network.balance import ROUNDING_SHARE
from gasjax._network.network import Network
from gasjax._network.schema import singular
from gasjax._network.topology import Topology, once_per_topology
from gasjax._network.validation import problems
from gasjax._physics.station import CLOSED
from gasjax._physics.types import HostIndex, HostMask

_SHOWN = 3
_REMEMBERED = 64
NOT_RULED_OUT = "A state with the stations and control valves in other positions is not ruled out"


def explain(net: Network, cause: Cause, attempt: Attempt) -> list[str]:
    """One sentence for each fault of a failed scenario."""
    if cause == Cause.INVALID_NUMBERS:
        return problems(net._topology, net._numbers)
    words = {
        Cause.IMBALANCE: _imbalances,
        Cause.OPEN_PRESSURE: _open_pressures,
        Cause.CONTRADICTION: _contradictions,
        Cause.NEGATIVE_PRESSURE: _exhaustion,
        Cause.NO_CONVERGENCE: _missed_remotes,
    }
    found = list(words[cause](net, attempt)) if cause in words else []
    return found or [_no_convergence(net, attempt)]


def notices(net: Network, controls: Controls) -> Iterator[str]:
    """Each default that one scenario's `controls` use."""
    topology = net._topology
    if (unset := np.asarray(controls.is_unset)).any():
        links = _edges(topology, topology.arcs.size + np.flatnonzero(unset))
        yield (
            f"no setpoint is given for {links}: gas passes at equal pressures, "
            "in bypass if that is allowed or saves fuel"
        )
    if (chosen := np.asarray(controls.nodes.is_chosen)).any():
        bar, nodes = np.asarray(controls.nodes.pressure_bar), np.flatnonzero(chosen)
        held = [f"{topology.label('nodes', node)} at {bar[node]:.6g} bar" for node in nodes[:_SHOWN]]
        rest = f" and {len(nodes) - _SHOWN} more" if len(nodes) > _SHOWN else ""
        yield (
            f"no setpoint fixes the pressure, so simulate holds {', '.join(held)}{rest} "
            "(the largest entry at its upper limit; a part without load at the network's pressure)"
        )
    if (share := float(np.asarray(controls.nodes.spread_share))) > NOTICEABLE_SHARE:
        yield f"supply and demand are out of balance by {100 * share:.2g}%, which is spread over the entries"
    if (dropped := ~np.asarray(controls.nodes.is_live)).any():
        yield cut_off_notice(topology, dropped)
    if split := open_split(topology, np.asarray(controls.is_rigid)):
        yield split


def layered(topology: Topology, arcs: HostMask) -> str:
    return (
        f"a heavy and a light gas meet on the slope of {_edges(topology, np.flatnonzero(arcs))}, where the "
        "flow keeps turning; the gas there is given the mean of the two weights, so that flow is uncertain"
    )


@once_per_topology
def _known_splits(_: Topology) -> dict[bytes, str]:
    return {}


def open_split(topology: Topology, rigid: HostMask) -> str:
    known, key = _known_splits(topology), rigid.tobytes()
    if key not in known:
        if len(known) >= _REMEMBERED:
            known.clear()
        edges = np.flatnonzero(rigid)
        block = blocks(topology.count("nodes"), *(ends[edges] for ends in edge_ends(topology)))
        names = _edges(topology, edges[block >= 0])
        known[key] = (
            names and f"nothing resists the flow round {names}, so it is shared as evenly as possible"
        )
    return known.get(key, "")


def _element(topology: Topology, edge: int) -> tuple[str, int]:
    count = topology.arcs.size
    return topology.arcs.element(edge) if edge < count else topology.links.element(edge - count)


def _named(topology: Topology, table: str, rows: Iterable[int]) -> str:
    ids = [topology.ids[table][row] for row in rows]
    return f"{singular(table)}{'s' * (len(ids) > 1)} {name_some(ids)}"


def _nodes(topology: Topology, mask: HostMask) -> str:
    return _named(topology, "nodes", np.flatnonzero(mask))


def _edges(topology: Topology, edges: HostIndex) -> str:
    count, sets = topology.arcs.size, (topology.arcs, topology.links)
    rows = [
        (table, arcs.rows[table][inside - span.start])
        for arcs, positions in zip(sets, (edges[edges < count], edges - count), strict=True)
        for table, span in arcs.span.items()
        if len(inside := positions[(positions >= span.start) & (positions < span.stop)])
    ]
    return ", ".join(_named(topology, table, found.tolist()) for table, found in rows)


def _regions(topology: Topology, controls: Controls, joins: HostMask) -> HostIndex:
    """Each node's component, when only the links in `joins` count beside the arcs in service."""
    kept = np.concatenate([controls.arc_in_service, joins])
    return components(topology.count("nodes"), *(ends[kept] for ends in edge_ends(topology)))


def _border(topology: Topology, inside: HostMask) -> HostIndex:
    tail, head = edge_ends(topology)
    return np.flatnonzero(inside[tail] != inside[head])


def _imbalances(net: Network, attempt: Attempt) -> Iterator[str]:
    topology, injection = net._topology, loads_kg_s(net)
    part = _regions(topology, attempt.controls, np.asarray(attempt.controls.mode) != CLOSED)
    supplies, demands = (np.bincount(part, np.maximum(sign * injection, 0)) for sign in (1, -1))
    unbalanced = np.abs(supplies - demands) > np.maximum(ROUNDING_SHARE * supplies, 1e-9)
    unbalanced[part[~np.isnan(np.asarray(net.setpoint_pressure_bar))]] = False
    for label in np.flatnonzero(unbalanced):
        inside, supply, demand = part == label, supplies[label], demands[label]
        amounts = f"supply {supply:.6g} kg/s, demand {demand:.6g} kg/s"
        loaded = _nodes(topology, inside & (injection != 0))
        if inside.all():
            yield (
                f"supply and demand are out of balance ({amounts}, at {loaded}): balance them to within "
                f"{ROUNDING_SHARE:.1%}, or give a node a pressure setpoint so that it takes up the difference"
            )
        else:
            border = _border(topology, inside)
            has_shut = np.concatenate([np.zeros(topology.arcs.size, dtype=bool), attempt.has_shut])[border]
            groups = (("closed", ~has_shut), ("shut rather than pass gas backward", has_shut))
            closed = "; ".join(f"{why}: {_edges(topology, border[own])}" for why, own in groups if own.any())
            yield (
                f"the island of {loaded} is {'cut off from' if has_shut.any() else 'not connected to'} "
                f"the rest of the network{f' ({closed})' if closed else ''}, and is out of balance: "
                f'{amounts}; islands="drop" solves the rest'
            )


def _free_and_held_ends(topology: Topology, controls: Controls) -> tuple[HostIndex, HostIndex]:
    """For each link, the node where it would hold a pressure comes second."""
    links, at_tail = topology.links, holds_tail(controls.mode, controls.control)
    return np.where(at_tail, links.head, links.tail), np.where(at_tail, links.tail, links.head)


def _open_pressures(net: Network, attempt: Attempt) -> Iterator[str]:
    topology, control = net._topology, np.asarray(attempt.controls.control)
    nodes = attempt.controls.nodes
    zone = _regions(topology, attempt.controls, ties_pressures(control))
    is_held = np.isin(np.arange(zone.max() + 1), zone[~np.isnan(nodes.pressure_bar) | ~nodes.is_live])
    feeds = np.flatnonzero(holds_pressure(control))
    upstream, downstream = (zone[ends[feeds]] for ends in _free_and_held_ends(topology, attempt.controls))
    is_open = ~is_held & ~np.isin(np.arange(len(is_held)), downstream)
    if not is_open.any():
        # Links that only hold pressures for one another fix no level for their free ends.
        for _ in feeds:
            is_held[downstream[is_held[upstream]]] = True
        is_open = ~is_held
    for label in np.flatnonzero(is_open):
        inside = zone == label
        loose = feeds[upstream == label]
        around = _edges(topology, np.union1d(_border(topology, inside), topology.arcs.size + loose))
        reason = f"; no pressure is passed on to it through {around}" if around else ""
        yield (
            f"the setpoints leave the pressure open at {_nodes(topology, inside)}{reason}: "
            "give one of these nodes a pressure setpoint"
            + (", or a station or control valve next to it a ratio" if around else "")
        )


def _contradictions(net: Network, attempt: Attempt) -> Iterator[str]:
    topology, controls, flow = net._topology, attempt.controls, np.asarray(attempt.flow)
    tail, head = edge_ends(topology)
    count, control = topology.count("nodes"), np.asarray(attempt.control)
    outflow = np.bincount(tail, flow, count) - np.bincount(head, flow, count)
    forced = np.where(controls.nodes.is_chosen, outflow - controls.nodes.injection, 0.0)
    scale = np.abs(np.asarray(controls.nodes.injection)).sum() + np.abs(flow).max(initial=0)
    region = _regions(topology, controls, control != Control.FLOW)
    unbalanced = np.flatnonzero(np.abs(forced) > 1e-9 * scale)
    for node in unbalanced:
        inside = region == region[node]
        excess = f"{abs(forced[node]):.6g} kg/s too {'little' if forced[node] > 0 else 'much'}"
        yield (
            f"the setpoints of {_edges(topology, _border(topology, inside))} contradict the loads: "
            f"they leave {excess} at {_nodes(topology, inside)}"
        )
    if len(unbalanced):
        return

    # The gap that no pressure can close drives a huge flow round a loop without resistance.
    rigid = np.flatnonzero(np.concatenate([controls.is_rigid[: topology.arcs.size], control != Control.FLOW]))
    sources = np.flatnonzero(~np.isnan(controls.nodes.pressure_bar))
    free, fixed = _free_and_held_ends(topology, controls)
    free = np.r_[topology.arcs.tail, np.where(holds_pressure(control), count, free)]
    fixed = np.r_[topology.arcs.head, fixed]
    ends = np.r_[free[rigid], np.full(len(sources), count)], np.r_[fixed[rigid], sources]
    looped = np.unique(spanning_forest(count + 1, *ends).cycles().indices)
    edges = rigid[looped[looped < len(rigid)]]
    edges = edges[np.abs(flow[edges]) >= 1e-2 * np.abs(flow[edges]).max(initial=0)]
    touched = np.isin(np.arange(count), np.concatenate([tail[edges], head[edges]]))
    bar = np.asarray(controls.nodes.pressure_bar)
    nodes = np.flatnonzero(touched & (bar > 0)).tolist()
    held = [f"{topology.label('nodes', node)} at {bar[node]:.6g} bar" for node in nodes]
    if len(edges):
        yield (
            f"the setpoints contradict each other: no pressures suit {_edges(topology, edges)}"
            f"{' together with ' + ', '.join(held[:6]) if held else ' at once'}, "
            "as no pipe lies between them to take up the difference; remove or change one of them"
        )


def _exhaustion(net: Network, attempt: Attempt) -> Iterator[str]:
    topology, flow = net._topology, np.asarray(attempt.flow)
    potential = attempt.potential
    lowest_first = np.argsort(potential)[: np.count_nonzero(potential <= 0)]
    tail, head = edge_ends(topology)
    source, sink = np.where(flow >= 0, tail, head), np.where(flow >= 0, head, tail)

    # Walk up the strongest stream into the lowest node, until a pressure is held or the stream begins.
    strongest = np.full(len(potential), -1)
    order = np.argsort(np.abs(flow))
    strongest[sink[order]] = order
    node, way = int(np.argmin(potential)), dict[int, None]()
    while (
        (edge := strongest[node]) >= 0
        and edge not in way
        and np.isnan(attempt.controls.nodes.pressure_bar[node])
    ):
        way[edge], node = None, source[edge]
    arcs = np.array([edge for edge in way if edge < topology.arcs.size], dtype=int)
    loss = potential[source[arcs]] - potential[sink[arcs]]
    worst = [
        f"{topology.label(*_element(topology, arcs[i]))} ({loss[i] / loss.sum():.0%} of the loss, "
        f"at {abs(flow[arcs[i]]):.4g} kg/s)"
        for i in np.argsort(-loss)[:_SHOWN]
        if loss[i] > 0
    ]
    yield (
        f"the load is too high: the pressure would be negative at {_named(topology, 'nodes', lowest_first)}"
        + (
            f". On the way from {topology.label('nodes', node)} most is lost in {', '.join(worst)}"
            * bool(worst)
        )
        + ". Lower the load, or raise a pressure or ratio upstream"
    )


def _missed_remotes(net: Network, attempt: Attempt) -> Iterator[str]:
    topology = net._topology
    for link in () if attempt.misses_remote is None else np.flatnonzero(attempt.misses_remote).tolist():
        yield (
            f"{topology.label(*topology.links.element(link))} cannot bring "
            f"{topology.label('nodes', topology.setpoint_node[link])} to its setpoint: "
            "that node must lie downstream of it, and no other setpoint may fix its pressure"
        )


def _no_convergence(net: Network, attempt: Attempt) -> str:
    topology, flow = net._topology, np.nan_to_num(np.abs(attempt.flow), nan=np.inf)
    potential = attempt.potential
    text = "the solver found no state that meets the equations"
    if len(flow):
        text += (
            f"; it ended with the largest flows in {_edges(topology, np.sort(np.argsort(-flow)[:_SHOWN]))}"
        )
    if (potential <= 0).any():
        text += f" and no pressure left at {_nodes(topology, np.asarray(potential) <= 0)}"
    return text + ". Check the setpoints and resistances there"
