"""The limits in conflict as an engineer would put them: what lacks capacity, and between which nodes."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from gasjax._errors import name_some
from gasjax._model.check import Violation
from gasjax._network.schema import ARC_TABLES, singular
from gasjax._network.topology import Topology
from gasjax._optimize.diagnosis.limits import Miss
from gasjax._optimize.model import Model, Proposal
from gasjax._physics.station import CLOSED
from gasjax._physics.types import HostIndex, HostMask

_NAMED = 3
# A station goes unnamed if it matters less than this share of the one that matters most.
_MINOR = 0.25
_AT_CAPACITY = re.compile("ratio_max|flow_max|velocity|power|maximum|choke")
# A pipe is worth naming if it loses this share of the pressure at its inlet.
_NOTABLE_DROP = 1e-3


def bottleneck(model: Model, conflict: Sequence[Violation], miss: Miss) -> str:
    topology, point = model.topology, miss.point
    highest = [node for limit in conflict for node in _capped_nodes(topology, limit, point)]
    lowest = [limit.id for limit in conflict if (limit.table, limit.limit) == ("nodes", "pressure_min_bar")]
    elements: dict[str, list[str]] = {}
    for limit in conflict:
        if limit.table == "machines":
            station = topology.machine_station[topology.row_of["machines"][limit.id]]
            elements.setdefault("stations", []).append(topology.ids["stations"][station])
        elif limit.table != "nodes" and limit.limit != "pressure_max_bar":
            elements.setdefault(limit.table, []).append(limit.id)
    stations = list(dict.fromkeys(elements.get("stations", ())))
    if len(stations) > 1:
        elements["stations"] = _weightiest(miss, stations)
    has_minor = len(elements.get("stations", ())) < len(stations)
    ends = [
        f"the {word} pressure of {named('nodes', nodes)}"
        for word, nodes in (("greatest", highest), ("least", lowest))
        if nodes
    ]
    where = f"between {ends[0]} and {ends[1]}" if len(ends) == 2 else "".join(f"at {end}" for end in ends)
    steepest = _steepest_pipe(model, point, highest, lowest)
    if elements:
        what = " and ".join(named(table, ids) for table, ids in elements.items())
        is_full = any(limit.table != "nodes" and _AT_CAPACITY.search(limit.limit) for limit in conflict)
        verb = f"is {'mostly ' * has_minor}the capacity of" if is_full else f"lies {'mostly ' * has_minor}in"
        text = f"The bottleneck {verb} {what}{', ' * bool(where)}{where}."
    elif len(ends) == 2:
        text = f"The bottleneck is the pressure drop {where}." if steepest else f"The conflict lies {where}."
    else:
        text = f"The conflict lies {where}." if where else ""
    return " ".join(filter(None, (text, steepest, outages(model) if text else "")))


def _weightiest(miss: Miss, stations: list[str]) -> list[str]:
    weights = {station: miss.weight_of(station) for station in stations}
    major = [station for station in stations if weights[station] > _MINOR * max(0.0, *weights.values())]
    return sorted(major, key=lambda station: -weights[station]) or stations


def named(table: str, ids: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(ids))
    return f"{singular(table)}{'s' * (len(distinct) > 1)} {name_some(distinct, _NAMED)}"


def _capped_nodes(topology: Topology, limit: Violation, point: Proposal) -> list[str]:
    """A pipe's greatest pressure is met at its higher end."""
    if limit.limit != "pressure_max_bar" or point.pressure_bar is None:
        return []
    if limit.table == "nodes":
        return [limit.id]
    ends = topology.table_ends[ARC_TABLES.index(limit.table)][topology.row_of[limit.table][limit.id]]
    return [topology.ids["nodes"][max(ends, key=point.pressure_bar.__getitem__)]]


def reached(inlet: HostIndex, outlet: HostIndex, is_start: HostMask) -> HostMask:
    """The nodes to which these one-way edges lead from any start."""
    root, starts = len(is_start), np.flatnonzero(is_start)
    ends = np.append(inlet, np.full(len(starts), root)), np.append(outlet, starts)
    graph = csr_array((np.ones(len(ends[0])), ends), shape=(root + 1, root + 1))
    return np.isin(np.arange(root), breadth_first_order(graph, root, return_predecessors=False))


def _steepest_pipe(model: Model, point: Proposal, highest: list[str], lowest: list[str]) -> str:
    """Of the pipes that carry gas from a node at its greatest pressure to one at its least."""
    assert point.arc_flow is not None and point.link_flow is not None and point.pressure_bar is not None
    topology, pressure = model.topology, point.pressure_bar
    arcs, links, row_of = topology.arcs, topology.links, topology.row_of["nodes"]
    flow = np.append(point.arc_flow, np.where(point.link_mode == CLOSED, 0.0, point.link_flow))
    ends = np.array([np.append(arcs.tail, links.tail), np.append(arcs.head, links.head)])
    inlet, outlet = np.where(flow > 0, ends, ends[::-1])
    flows = np.abs(flow) > 1e-6 * np.abs(flow).max(initial=0.0)
    is_high, is_low = (
        np.isin(np.arange(len(pressure)), [row_of[node] for node in nodes]) | (not nodes)
        for nodes in (highest, lowest)
    )
    along = inlet[flows], outlet[flows]
    on_the_way = flows & reached(*along, is_high)[inlet] & reached(*along[::-1], is_low)[outlet]
    loss = np.where(on_the_way, pressure[inlet] - pressure[outlet], 0.0)[: arcs.size]
    if not (lowest and (loss > _NOTABLE_DROP * pressure[inlet[: arcs.size]]).any()):
        return ""
    table, row = arcs.element(int(loss.argmax()))
    pipe = named(table, [topology.ids[table][row]])
    return f"On the way, {pipe} loses most: a drop of {loss.max():.3g} bar."


def outages(model: Model) -> str:
    net, kept = model.network, model.topology.row_of
    out = {
        table: [
            id_
            for id_, is_in in zip(ids, np.asarray(getattr(net, f"{table[:-1]}_in_service")), strict=True)
            if not is_in or id_ not in kept[table]
        ]
        for table, ids in net._topology.ids.items()
        if table in ARC_TABLES
    }
    found = [named(table, ids) for table, ids in out.items() if ids]
    return f"Out of service: {' and '.join(found)}." if found else ""
