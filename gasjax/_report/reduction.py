"""`gasjax.reduce`: the paper's reduction of a network, to look at."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gasjax._errors import InputError, name_some
from gasjax._launch.call import call
from gasjax._linalg.forest import components
from gasjax._network.arrays import loads_kg_s
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.schema import singular
from gasjax._network.topology import ArcSet
from gasjax._network.values import is_traced
from gasjax._optimize.model.host import arcs_in_model, without_arcs
from gasjax._optimize.model.problem import planned_loads
from gasjax._physics.types import HostIndex, HostValues
from gasjax._programs import members_in_float64
from gasjax._reduction.layout import layout_of
from gasjax._reduction.offsets import PipeLoads, offsets_and_intervals
from gasjax._report import text

if TYPE_CHECKING:
    import networkx


def reduce(net: Network) -> "Reduction":
    """Split a network into subnetworks of pipes, and shrink each to a node of the reduced graph."""
    if not isinstance(net, Network):
        raise InputError(f"reduce needs a Network, not {type(net).__name__}: see gasjax.load")
    return Reduction(net)


def _in_service(net: Network) -> Network:
    """A batch keeps all its elements, since its scenarios may differ in their outages."""
    if batched_names(net._topology, net._numbers) or is_traced(net):
        return net
    net = without_arcs(net, ~arcs_in_model(net))
    flags = {
        table: np.asarray(getattr(net, f"{table[:-1]}_in_service")) for table in net._topology.links.rows
    }
    out = {
        table: [net._topology.ids[table][row] for row in np.flatnonzero(own == 0)]
        for table, own in flags.items()
    }
    return net.remove(**out) if any(out.values()) else net


@members_in_float64
class Reduction:
    """Subnetworks, the reduced graph and the paper's matrices, which are dense and built on first use.

    Arcs are the pipes, short pipes and drag resistors, in the order of `arc_ids`. Links are the stations,
    control valves, valves and fixed-loss resistors, in the order of `link_ids`. Subnetworks are numbered by
    their first node.
    """

    def __init__(self, network: Network) -> None:
        self.network = network = _in_service(network)
        self._topology = network._topology
        self._layout = layout_of(network._topology)

    @cached_property
    def arc_ids(self) -> tuple[str, ...]:
        return self._ids(self._topology.arcs)

    @cached_property
    def link_ids(self) -> tuple[str, ...]:
        return self._ids(self._topology.links)

    @cached_property
    def subnetworks(self) -> tuple[tuple[str, ...], ...]:
        """The node ids of each subnetwork."""
        members: list[list[str]] = [[] for _ in self._layout.forest.roots]
        for node, subnetwork in zip(self.network.node_ids, self._layout.subnetwork.tolist(), strict=True):
            members[subnetwork].append(node)
        return tuple(map(tuple, members))

    @property
    def reference_ids(self) -> tuple[str, ...]:
        """Each subnetwork's reference: its first node at a link, or else its first node."""
        return tuple(self.network.node_ids[node] for node in self._layout.forest.roots)

    @property
    def case(self) -> int:
        """1 if the loads fix every link's flow, 2 if the reduced graph has cycles."""
        return 2 if self.reduced_cycles else 1

    @property
    def reduced_cycles(self) -> int:
        return self._layout.cycle_count

    @property
    def pipe_loops(self) -> int:
        return len(self._layout.forest.chords)

    @property
    def size_before(self) -> int:
        """l + m + n: a flow for each arc and link, and a pressure for each node."""
        return self._topology.arcs.size + self._topology.links.size + self._topology.count("nodes")

    @property
    def size_after(self) -> int:
        """|z|: the pressures at the ends of the links. The offsets tie them to one for each subnetwork."""
        return len(np.union1d(self._topology.links.tail, self._topology.links.head))

    @property
    def free_variables(self) -> int:
        """What `optimize` is left with: a pressure for each subnetwork and a flow for each reduced cycle."""
        return self._layout.subnetwork_count + self.reduced_cycles

    @cached_property
    def reduced_graph(self) -> "networkx.MultiDiGraph":
        """A node for each subnetwork, with its `nodes` and `reference`, and an edge for each link."""
        import networkx

        graph, reduced = networkx.MultiDiGraph(), self._layout.reduced
        for index, (nodes, reference) in enumerate(zip(self.subnetworks, self.reference_ids, strict=True)):
            graph.add_node(index, nodes=nodes, reference=reference)
        for link, name in enumerate(self.link_ids):
            ends, kind = (
                (int(reduced.tail[link]), int(reduced.head[link])),
                self._topology.links.element(link)[0],
            )
            # Two tables may use the same id.
            key = (kind, name) if graph.has_edge(*ends, name) else name
            graph.add_edge(*ends, key, id=name, kind=singular(kind))
        return graph

    @cached_property
    def A_l(self) -> HostValues:
        """(nodes, arcs): +1 where an arc starts, -1 where it ends."""
        return _incidence(self._topology.count("nodes"), self._topology.arcs.tail, self._topology.arcs.head)

    @cached_property
    def A_m(self) -> HostValues:
        """(nodes, links): +1 at the suction node, so that A_l·u + A_m·v = s."""
        return _incidence(self._topology.count("nodes"), self._topology.links.tail, self._topology.links.head)

    @cached_property
    def A_f(self) -> HostValues:
        """`A_l` without the rows of the reference nodes."""
        return np.delete(self.A_l, self._layout.forest.roots, axis=0)

    @cached_property
    def B_f(self) -> HostValues:
        """(pipe loops, arcs): the fundamental cycles of a spanning forest, so that B_f·A_lᵀ = 0."""
        return self._layout.loops.toarray()

    @cached_property
    def reduced_incidence(self) -> HostValues:
        """(subnetworks, links): the incidence matrix of the reduced graph."""
        reduced = self._layout.reduced
        return _incidence(self._layout.subnetwork_count, reduced.tail, reduced.head)

    @cached_property
    def kernel(self) -> HostValues:
        """Z, (links, reduced cycles): the link flows that meet the loads are v₀ + Z·y."""
        return self._layout.kernel.toarray()

    def link_flows_kg_s(self, cycle_flows_kg_s: Any = None) -> HostValues:
        """v₀ + Z·y. Each cycle flow y is the flow of one link of its cycle, and zero if not given."""
        return self._solved(cycle_flows_kg_s)[0]

    def offsets_bar2(self, cycle_flows_kg_s: Any = None) -> HostValues:
        """c_ij for each node: p² less that of its reference, or the potential in a real gas or on a slope."""
        return self._solved(cycle_flows_kg_s)[1]

    def intervals_bar(self, cycle_flows_kg_s: Any = None) -> HostValues:
        """(subnetworks, 2): [z^L, z^U], where a reference keeps all its nodes within their limits.

        No pressure does so if z^L is above z^U.
        """
        return self._solved(cycle_flows_kg_s)[2]

    def _solved(self, cycle_flows_kg_s: Any) -> list[HostValues]:
        if batched_names(self._topology, self.network._numbers):
            raise InputError("flows, offsets and intervals need one scenario, but this network is a batch")
        count = self.reduced_cycles
        flows = np.zeros(count) if cycle_flows_kg_s is None else np.asarray(cycle_flows_kg_s, dtype=float)
        if flows.shape != (count,) or not np.isfinite(flows).all():
            raise InputError(f"cycle_flows_kg_s must be {count} finite numbers, one for each reduced cycle")
        layout, links, (injection, is_balanced) = (
            self._layout,
            self._topology.links,
            call(planned_loads, self.network),
        )
        if not is_balanced.all():
            loaded = ~is_balanced & (loads_kg_s(self.network) != 0)
            nodes = name_some(np.array(self.network.node_ids)[loaded])
            raise InputError(f"supply and demand are out of balance at {nodes}")
        link_flow = (
            layout.reduced.tree_flows(np.bincount(layout.subnetwork, injection)) + layout.kernel @ flows
        )
        leaving = np.bincount(np.r_[links.tail, links.head], np.r_[link_flow, -link_flow], len(injection))
        loads: Any = injection - leaving, layout.forest.roots[layout.subnetwork]
        offset, interval = call(offsets_and_intervals, self.network, PipeLoads(*loads), one_routine=True)
        return [link_flow, np.array(offset), interval[layout.forest.roots]]

    def to_dict(self) -> dict[str, Any]:
        """The counts, as `gasjax info --json` prints them."""
        counts = {
            "parts": self._layout.part_count,
            **self._counts(np.zeros(self._topology.links.size, dtype=bool)),
            "case": self.case,
            "size_before": self.size_before,
            "size_after": self.size_after,
            "free_variables": self.free_variables,
        }
        regulating = self._topology.links.span["control_valves"].stop
        if regulating < self._topology.links.size:
            counts["with_valves_open"] = self._counts(np.arange(self._topology.links.size) >= regulating)  # type: ignore[assignment]
        return counts

    def _counts(self, is_open: Any) -> dict[str, int]:
        """With the links in `is_open` counted as pipes."""
        layout, reduced = self._layout, self._layout.reduced
        merged = components(layout.subnetwork_count, reduced.tail[is_open], reduced.head[is_open])
        subnetworks = int(merged.max()) + 1
        cycles = int(np.sum(~is_open)) - subnetworks + layout.part_count
        return {
            "subnetworks": subnetworks,
            "pipe_loops": self.pipe_loops + self.reduced_cycles - cycles,
            "reduced_cycles": cycles,
            "links_within_a_subnetwork": int(
                np.sum((merged[reduced.tail] == merged[reduced.head]) & ~is_open)
            ),
        }

    def _table(self) -> tuple[str, list[str], list[tuple[Any, ...]]]:
        counts = self.to_dict()
        opened = counts.pop("with_valves_open", None)
        shape = (
            "has cycles"
            if counts.pop("case") == 2
            else "is a tree"
            if counts["parts"] == 1
            else "is a forest"
        )
        title = f"Reduction: case {self.case}, the reduced graph {shape}"
        rows: list[tuple[Any, ...]] = [
            (_LABELS.get(key, key.replace("_", " ")), n) for key, n in counts.items()
        ]
        if opened is None:
            return title, ["", "count"], rows
        rows = [(*row, opened.get(key, "")) for row, key in zip(rows, counts, strict=True)]
        return title, ["", "count", "with valves open"], rows

    def __repr__(self) -> str:
        return text.table(*self._table())

    def _repr_html_(self) -> str:
        return text.html_table(*self._table())

    def _ids(self, arcs: ArcSet) -> tuple[str, ...]:
        return tuple(self._topology.ids[table][row] for table, rows in arcs.rows.items() for row in rows)


_LABELS = {"size_before": "size before (l + m + n)", "size_after": "size after (|z|)"}


def _incidence(node_count: int, tail: HostIndex, head: HostIndex) -> HostValues:
    matrix, arcs = np.zeros((node_count, len(tail))), np.arange(len(tail))
    matrix[tail, arcs] += 1
    matrix[head, arcs] -= 1
    return matrix
