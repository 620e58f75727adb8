"""How gas is shared round a loop without resistance, where the even share breaks a limit.

Any flow round such a loop leaves every pressure as it is. The solver takes the most even share. Here a linear
program finds the nearest one that is within the limits, if there is any.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._flow.proof import read
from gasjax._flow.search import scenarios_of, with_rows
from gasjax._linalg.forest import blocks, spanning_forest
from gasjax._model.check import TOLERANCE
from gasjax._model.solution import Cause, Solution
from gasjax._model.structure import edge_ends
from gasjax._network.network import Network
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import HostIndex, HostMask, HostValues

# A plan meets its limits only to their tolerance, and its replay may need as much.
_WIDENINGS_KG_S = (0.0, 0.9 * TOLERANCE["kg/s"])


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

    def of_scenario(self, row: int) -> "_Shares":
        return _Shares._make(np.broadcast_to(values, self.flow.shape)[row] for values in self)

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
    for row in rows.tolist():
        parts = [shares.of_scenario(row) for shares in by_table]
        shares = jax.tree.map(lambda *values: np.concatenate(values), *parts)
        batch = _with_flows(scenarios_of(net, row), batch, row, edges, _nearest(topology, edges, shares))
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


def _nearest(topology: Topology, edges: HostIndex, shares: _Shares) -> HostValues:
    """One scenario's flows, changed in each set of loops in which all limits can then be met."""
    count = topology.count("nodes")
    tail, head = (ends[edges] for ends in edge_ends(topology))
    block = np.full(len(edges), -1)
    block[shares.is_free] = blocks(count, tail[shares.is_free], head[shares.is_free])
    flow = shares.flow.copy()
    for label in np.unique(block[shares.is_broken & (block >= 0)]):
        own = block == label
        cycles = spanning_forest(count, tail[own], head[own]).cycles().toarray().T
        flow[own] += _least_circulation(cycles, shares.low[own] - flow[own], shares.high[own] - flow[own])
    return flow


def _least_circulation(cycles: HostValues, low: HostValues, high: HostValues) -> HostValues:
    """The change of flow round `cycles` that lies in this range and is least in sum, or else none."""
    from scipy.optimize import linprog

    edges, loops = cycles.shape
    # The variables are the loops' flows, then each edge's gain, then each edge's loss.
    cost = np.concatenate([np.zeros(loops), np.ones(2 * edges)])
    equations = np.hstack([cycles, -np.eye(edges), np.eye(edges)])
    for widening in _WIDENINGS_KG_S:
        gain = np.maximum(np.column_stack([low - widening, high + widening]), 0.0)
        loss = np.maximum(np.column_stack([-high - widening, widening - low]), 0.0)
        bounds = np.vstack([np.tile([-np.inf, np.inf], (loops, 1)), gain, loss])
        if (low - widening <= high + widening).all():
            found = linprog(cost, A_eq=equations, b_eq=np.zeros(edges), bounds=bounds)
            if found.success:
                return cycles @ found.x[:loops]
    return np.zeros(edges)


def _with_flows(net: Network, batch: Solution, row: int, edges: HostIndex, new: HostValues) -> Solution:
    """`net` is the scenario of that row."""
    flow = np.concatenate([batch.arc_flow_kg_s[row], batch.link_flow_kg_s[row]])
    before = batch.link_flow_kg_s[row, : net._topology.count("stations")]
    flow[edges] = new
    arc_flow, link_flow = np.split(flow, [net._topology.arcs.size])
    power = batch.station_power_kw[row]
    gain = power * (link_flow[: len(before)] - before) / np.where(before == 0, 1.0, before)
    fields = {
        "arc_flow_kg_s": arc_flow,
        "link_flow_kg_s": link_flow,
        "station_power_kw": power + gain,
        "station_fuel_kw": batch.station_fuel_kw[row] + gain / read(net, "drive_efficiency"),
    }
    changed = {name: with_rows(getattr(batch, name), row, values) for name, values in fields.items()}
    return batch._replace(**changed)
