"""A topology as padded index arrays and masks: with the numbers, all that a kernel knows of a network.

Real elements come first in each set. Spare arcs and links join node 0 to itself, and are out of service.
"""

from typing import Any, NamedTuple

import numpy as np

from gasjax._linalg.connectivity import LabelSpans, label_terms
from gasjax._linalg.laplacian import Graph, Spans, graph_terms
from gasjax._linalg.ordering import plan_elimination
from gasjax._linalg.sizes import padded, rounded_up
from gasjax._linalg.terms import rows_needed, table_of
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.types import HostIndex


class Size(NamedTuple):
    """The padded lengths. Networks of one size share their compiled programs."""

    nodes: int
    arcs: int
    links: int
    mapped: int  # stations with machines
    slots: int  # machines in each of them


class Staging(NamedTuple):
    """Machines lie in arrays of shape (slots, mapped), with a column for each station that has any."""

    link: Any  # (mapped,)
    column: Any  # (links,): -1 for a link without machines
    stage: Any  # (mapped, configurations, slots): -1 where the machine is off
    is_piston: Any
    drive: Any  # -1 in a spare slot


class Decisions(NamedTuple):
    """The requirements of all options, end to end. Spare ones are always met."""

    link: Any
    modes: Any  # a sum of 2**code
    direction: Any
    option: Any  # of each requirement
    decision: Any  # of each option


class Structure(NamedTuple):
    """The graph's edges are the padded arcs, then the padded links."""

    graph: Graph
    label_spans: LabelSpans
    is_node: Any
    is_pipe: Any  # arcs
    is_station: Any  # links
    regulates: Any  # a station or a control valve
    is_resistor: Any  # with a fixed loss
    staging: Staging | None
    decisions: Decisions | None
    setpoint_node: Any  # by link, with -1 for none; None if no link has one

    @property
    def arc_ends(self) -> tuple[Any, Any]:
        return self.graph.tail[: len(self.is_pipe)], self.graph.head[: len(self.is_pipe)]

    @property
    def link_ends(self) -> tuple[Any, Any]:
        return self.graph.tail[len(self.is_pipe) :], self.graph.head[len(self.is_pipe) :]


def size_of(topology: Topology, is_exact: bool) -> Size:
    """Up to 64 links, a size class follows from one number, so that an edit seldom leaves it."""
    nodes, arcs, links = topology.count("nodes"), topology.arcs.size, topology.links.size
    machines = np.bincount(topology.machine_station) if topology.machine_station else np.zeros(1, dtype=int)
    mapped, most = int(np.count_nonzero(machines)), int(machines.max())
    if is_exact:
        return Size(nodes, arcs or 1, links or 1, mapped, most)
    length = rounded_up(max(nodes, arcs), 64)
    link_length = max(min(length // 4, 64), rounded_up(links, 16))
    return Size(length, length, link_length, mapped and rounded_up(mapped, 8), most and rounded_up(most, 1))


def edge_ends(topology: Topology) -> tuple[HostIndex, HostIndex]:
    """Of the arcs, then the links."""
    arcs, links = topology.arcs, topology.links
    return np.concatenate([arcs.tail, links.tail]), np.concatenate([arcs.head, links.head])


def edge_positions(topology: Topology, size: Size) -> HostIndex:
    return np.concatenate([np.arange(topology.arcs.size), size.arcs + np.arange(topology.links.size)])


@once_per_topology
def machine_slots(topology: Topology) -> tuple[HostIndex, HostIndex, HostIndex]:
    """The stations that have machines, and each machine's slot and column."""
    stations, column = np.unique(np.array(topology.machine_station, dtype=np.int64), return_inverse=True)
    order = np.argsort(column, kind="stable")
    slot = np.empty_like(order)
    slot[order] = np.arange(len(order)) - np.searchsorted(column[order], column[order])
    return stations, slot, column


def structure_of(topology: Topology, size: Size, is_exact: bool, is_unrolled: bool) -> Structure:
    """In NumPy. An unrolled one is for an accelerator."""
    count, (tail, head) = topology.count("nodes"), edge_ends(topology)
    edges, edge_length = edge_positions(topology, size), size.arcs + size.links
    plan = plan_elimination(count, tail, head, may_leave_core=True)
    pairs = len(plan.earlier) if is_exact else rounded_up(len(plan.earlier), 2 * size.nodes)
    core = len(plan.core) and (len(plan.core) if is_exact else rounded_up(len(plan.core), 128))
    lists = [*graph_terms(plan, edges, tail, head, (size.nodes, edge_length, pairs, core))]
    lists += label_terms(plan, edges, tail, head, size.nodes, edge_length)
    table, spans = table_of(lists, rounded_up(rows_needed(lists), 36 * size.nodes), is_unrolled)
    of_graph = Spans._make(spans[: len(Spans._fields)])
    ends = np.zeros((2, edge_length), dtype=np.int32)
    ends[:, edges] = tail, head
    span, link, remote = topology.links.span, np.arange(size.links), topology.setpoint_node
    return Structure(
        graph=Graph(ends[0], ends[1], padded(plan.core, core, size.nodes), of_graph, table, pairs),
        label_spans=LabelSpans._make(spans[len(Spans._fields) :]),
        is_node=np.arange(size.nodes) < count,
        is_pipe=np.arange(size.arcs) < topology.count("pipes"),
        is_station=link < span["stations"].stop,
        regulates=link < span["control_valves"].stop,
        is_resistor=(link >= span["resistors"].start) & (link < span["resistors"].stop),
        staging=_staging(topology, size) if size.mapped else None,
        decisions=_decisions(topology) if topology.decisions else None,
        setpoint_node=padded(remote, size.links, -1) if max(remote, default=-1) >= 0 else None,
    )


def _staging(topology: Topology, size: Size) -> Staging:
    stations, slot, column = machine_slots(topology)
    shape = size.mapped, rounded_up(max(map(len, topology.configurations)), 16), size.slots
    stage = np.full(shape, -1, dtype=np.int32)
    for place, station in enumerate(stations.tolist()):
        for index, configuration in enumerate(topology.configurations[station]):
            for position, machines in enumerate(configuration.stages):
                stage[place, index, slot[list(machines)]] = position
    column_of = np.full(size.links, -1, dtype=np.int32)
    column_of[stations] = np.arange(len(stations))
    is_piston = np.zeros((size.slots, size.mapped), dtype=bool)
    is_piston[slot, column] = np.array(topology.machine_kind) == "piston"
    drive = np.full(is_piston.shape, -1, dtype=np.int32)
    drive[slot, column] = topology.machine_drive
    return Staging(padded(stations, size.mapped, 0), column_of, stage, is_piston, drive)


def _decisions(topology: Topology) -> Decisions:
    options = [
        (number, option) for number, entry in enumerate(topology.decisions) for option in entry.options
    ]
    rows = [
        (topology.links.span[table].start + row, modes, direction, number)
        for number, (_, option) in enumerate(options)
        for table, row, modes, direction in option.requirements
    ]
    length = rounded_up(max(len(rows), len(options)) + 1, 512)
    columns = zip(np.array(rows, dtype=np.int64).reshape(-1, 4).T, (0, -1, 0, 0), strict=True)
    link, modes, direction, option = (padded(values, length, fill) for values, fill in columns)
    return Decisions(link, modes, direction, option, padded([n for n, _ in options], length, length - 1))
