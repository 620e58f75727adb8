"""How gas is shared round a loop without resistance, where the even share breaks a limit.

Any flow round such a loop leaves every pressure as it is. The solver takes the most even share. Here it is
replaced by the nearest one that is within the limits, if there is any.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import null_space

from gasjax._flow.proof import read
from gasjax._flow.search import with_rows
from gasjax._linalg.forest import blocks
from gasjax._linalg.least_distance import shortest_within
from gasjax._model.check import TOLERANCE
from gasjax._model.solution import Cause, Solution
from gasjax._model.structure import edge_ends
from gasjax._network.network import Network
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import HostIndex, HostMask, HostValues

# A plan meets its limits only to their tolerance, and its replay may need as much.
_WIDENINGS_KG_S = (0.0, 0.9 * TOLERANCE["kg/s"])
_MOST_REMEMBERED = 64


class _Looped(NamedTuple):
    """The edges of one table that lie on a loop of short pipes and links."""

    table: str
    rows: HostIndex
    edges: HostIndex


class _Shares(NamedTuple):
    """By scenario and looped edge."""

    flow: HostValues
    low: HostValues
    high: HostValues
    is_free: HostMask  # its equation holds whatever flows

    def of_scenarios(self, rows: HostIndex) -> "_Shares":
        return _Shares._make(np.broadcast_to(values, self.flow.shape)[rows] for values in self)

    @property
    def is_broken(self) -> HostMask:
        return self.is_free & (np.maximum(self.low - self.flow, self.flow - self.high) > TOLERANCE["kg/s"])


@once_per_topology
def _looped(topology: Topology) -> list[_Looped]:
    first_link = topology.arcs.size
    short_pipes = topology.arcs.span["short_pipes"]
    edges = np.r_[short_pipes.start : short_pipes.stop, first_link : first_link + topology.links.size]
    tail, head = edge_ends(topology)
    looped = edges[blocks(topology.count("nodes"), tail[edges], head[edges]) >= 0]
    found = []
    for arcs, first in ((topology.arcs, 0), (topology.links, first_link)):
        for table, span in arcs.span.items():
            own = looped[(looped >= first + span.start) & (looped < first + span.stop)]
            if len(own):
                found.append(_Looped(table, arcs.rows[table][own - first - span.start], own))
    return found


def may_split(topology: Topology) -> bool:
    """Where gases differ, another share would mix them anew, so the even one stays."""
    return bool(_looped(topology)) and not topology.mixes_gases


def with_split_kept(net: Network, outputs: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """All of the solution, if another share could change one of these outputs."""
    tables = [group.table for group in _looped(net._topology)]
    moving = {f"{table.removesuffix('s')}_flow_kg_s" for table in tables}
    if "stations" in tables:
        moving |= {"station_power_kw", "station_fuel_kw", "fuel_kw"}
    return None if moving.intersection(outputs or ()) else outputs


def split_within_limits(net: Network, solution: Solution) -> Solution:
    """`solution` is in NumPy, and may be a batch."""
    topology = net._topology
    if not may_split(topology) or any(field is None for field in solution):
        return solution
    groups = _looped(topology)
    is_single = solution.cause.ndim == 0
    batch = jax.tree.map(lambda values: values[None], solution) if is_single else solution
    by_table = [_shares(net, batch, group) for group in groups]
    is_broken = np.any([shares.is_broken.any(axis=1) for shares in by_table], axis=0)
    rows = np.flatnonzero(is_broken & (batch.cause == Cause.NONE))
    if not len(rows):
        return solution
    edges = np.concatenate([group.edges for group in groups])
    shares = _Shares._make(map(np.hstack, zip(*(own.of_scenarios(rows) for own in by_table), strict=True)))
    batch = _with_flows(net, batch, rows, edges, _nearest(topology, edges, shares))
    return jax.tree.map(lambda values: values[0, ...], batch) if is_single else batch


def _shares(net: Network, batch: Solution, group: _Looped) -> _Shares:
    topology = net._topology

    def column(name: str) -> Any:
        return read(net, name)[..., group.rows]

    kind = group.table.removesuffix("s")
    low = column(f"{kind}_flow_min_kg_s")
    high = column(f"{kind}_flow_max_kg_s")
    if group.table == "short_pipes":
        flow = np.asarray(batch.arc_flow_kg_s)[:, group.edges]
        return _Shares(flow, low, high, column("short_pipe_in_service") != 0)
    links = group.edges - topology.arcs.size
    flow = np.asarray(batch.link_flow_kg_s)[:, links]
    mode = np.asarray(batch.link_mode)[:, links]
    if group.table == "valves":
        return _Shares(flow, low, high, mode != CLOSED)
    if group.table == "resistors":
        low = np.where(mode == ACTIVE, np.maximum(low, 0.0), low)
        high = np.where(mode == REVERSE, np.minimum(high, 0.0), high)
        return _Shares(flow, low, high, mode != CLOSED)

    prefix = "" if group.table == "stations" else f"{kind}_"
    least = np.maximum(low, 0.0)
    backward = column(f"{prefix}bypass_flow_min_kg_s")
    low = np.where(mode == ACTIVE, least, np.where(np.isnan(backward), -high, backward))
    high = np.where(mode == REVERSE, np.minimum(high, -least), high)
    # A working link keeps its flow if that is its setpoint, or if its drag or its fuel would move a pressure.
    may_vary = np.isnan(column(f"{prefix}setpoint_flow_kg_s")) & (mode != CLOSED)
    may_vary &= (column(f"{prefix}inlet_drag_factor") == 0) & (column(f"{prefix}outlet_drag_factor") == 0)
    if group.table == "stations":
        is_plain = [not topology.configurations[row] and topology.fuel_node[row] < 0 for row in group.rows]
        may_vary &= np.array(is_plain) & (flow != 0)
        # At given pressures the power is in proportion to the flow.
        power = batch.station_power_kw[:, links]
        with np.errstate(divide="ignore", invalid="ignore"):
            most = np.where(power > 0, np.abs(flow) * column("power_max_kw") / power, np.inf)
        low = np.maximum(low, -most)
        high = np.minimum(high, most)
    return _Shares(flow, low, high, may_vary | (mode == BYPASS))


@once_per_topology
def _known_loops(_: Topology) -> dict[bytes, list[tuple[HostIndex, HostValues]]]:
    return {}


def _loops_among(
    topology: Topology, edges: HostIndex, is_free: HostMask
) -> list[tuple[HostIndex, HostValues]]:
    """For each set of loops that share edges: its places in `edges`, and a basis of its circulations."""
    known = _known_loops(topology)
    key = is_free.tobytes()
    if key not in known:
        if len(known) >= _MOST_REMEMBERED:
            known.clear()
        free = np.flatnonzero(is_free)
        nodes, ends = np.unique([side[edges[free]] for side in edge_ends(topology)], return_inverse=True)
        tail, head = ends.reshape(2, -1)
        block = blocks(len(nodes), tail, head)
        known[key] = []
        for label in np.unique(block[block >= 0]):
            own = block == label
            incidence = np.union1d(tail[own], head[own])[:, None]
            known[key].append(
                (free[own], null_space(1.0 * (incidence == tail[own]) - (incidence == head[own])))
            )
    return known[key]


def _nearest(topology: Topology, edges: HostIndex, shares: _Shares) -> HostValues:
    """The flows, changed in each set of loops in which all limits can then be met."""
    flow = shares.flow.copy()
    is_broken = shares.is_broken
    waiting = np.arange(len(flow))
    while len(waiting):
        is_free = shares.is_free[waiting[0]]
        is_alike = (shares.is_free[waiting] == is_free).all(axis=1)
        alike = waiting[is_alike]
        is_ever_broken = is_broken[alike].any(axis=0)
        for places, basis in _loops_among(topology, edges, is_free):
            if is_ever_broken[places].any():
                own = np.ix_(alike[is_broken[np.ix_(alike, places)].any(axis=1)], places)
                flow[own] += _least_circulation(
                    basis, shares.low[own] - flow[own], shares.high[own] - flow[own]
                )
        waiting = waiting[~is_alike]
    return flow


def _least_circulation(basis: HostValues, low: HostValues, high: HostValues) -> HostValues:
    """By scenario, the least change of flow round the loops that lies in this range, or else none."""
    change = np.zeros(low.shape)
    waiting = np.arange(len(low))
    for widening in _WIDENINGS_KG_S:
        change[waiting], is_found = shortest_within(basis, low[waiting] - widening, high[waiting] + widening)
        waiting = waiting[~is_found]
    return change


def _with_flows(
    net: Network, batch: Solution, rows: HostIndex, edges: HostIndex, new: HostValues
) -> Solution:
    """The batch with new flows in these edges of these scenarios, and the power that goes with them."""
    flow = np.hstack([batch.arc_flow_kg_s[rows], batch.link_flow_kg_s[rows]])
    stations = net._topology.count("stations")
    before = batch.link_flow_kg_s[rows, :stations]
    flow[:, edges] = new
    arc_flow, link_flow = np.split(flow, [net._topology.arcs.size], axis=1)
    power = batch.station_power_kw[rows]
    gain = power * (link_flow[:, :stations] - before) / np.where(before == 0, 1.0, before)
    efficiency = np.broadcast_to(read(net, "drive_efficiency"), batch.station_power_kw.shape)[rows]
    fields = {
        "arc_flow_kg_s": arc_flow,
        "link_flow_kg_s": link_flow,
        "station_power_kw": power + gain,
        "station_fuel_kw": batch.station_fuel_kw[rows] + gain / efficiency,
    }
    changed = {name: with_rows(getattr(batch, name), rows, values) for name, values in fields.items()}
    return batch._replace(**changed)
