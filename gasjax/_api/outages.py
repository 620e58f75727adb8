"""`gasjax.outages`: each pipe, station and valve out of service in turn."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gasjax._api.optimize import changed, optimize
from gasjax._api.outage_jobs import Cases, Solved, optimized, simulated
from gasjax._api.simulate import simulate
from gasjax._api.simulate_batch import say_defaults
from gasjax._errors import InputError, name_some, notify
from gasjax._launch.call import screen
from gasjax._launch.padding import padding_of
from gasjax._linalg.forest import components
from gasjax._model.solution import BAD_INPUT, INFEASIBLE, STATUS_NAMES, Cause, Solution
from gasjax._model.structure import edge_ends
from gasjax._network.arrays import loads_kg_s
from gasjax._network.network import Network
from gasjax._network.topology import Topology, once_per_topology
from gasjax._network.values import require_x64, shown
from gasjax._optimize.preparation import with_modes_fixed
from gasjax._optimize.request import OPTIONS
from gasjax._physics.station import BYPASS, CLOSED
from gasjax._physics.types import HostIndex, HostMask, HostValues
from gasjax._programs import is_transforming
from gasjax._report.arrays import gases_of
from gasjax._report.measures import AS_TYPED, Measures
from gasjax._report.wording import in_typed_units, sentence

if TYPE_CHECKING:
    from pandas import DataFrame

_TABLES = ("pipes", "stations", "valves", "control_valves")
# The states of this many nodes are held at a time, so that a large network's outages fit the memory.
_NODES_AT_A_TIME = 4_000_000
# An interior point ends a little inside a range. A smaller shortfall than these two together is that.
_LEAST_SHED_KG_S = 1e-5
_LEAST_SHED_SHARE = 1e-5
_NO_NODES = np.zeros(0, dtype=int)


class _Row(NamedTuple):
    status: str
    within_limits: bool
    fuel_kw: float
    unserved_kg_s: float
    message: str
    cause: int
    cut_off: HostIndex  # the nodes that lose their load


@in_typed_units
def outages(
    net: Network, job: str = "simulate", *, tables: str | Iterable[str] | None = None, **options: Any
) -> "DataFrame":
    """A row by (table, id) for each pipe, station, valve and control valve, with that one out of service.

    A station that is out keeps its bypass, if it has one. Parts that are cut off are dropped, and the
    entries that are left make up the balance.

    Args:
        net: One scenario of a network.
        job: "simulate" keeps the setpoints. "optimize" finds a new plan for each outage.
        tables: Which of "pipes", "stations", "valves" and "control_valves" to go through; by default all.
        **options: As for `net.replace` and, with that job, for `optimize`.

    Returns:
        The columns `status`, `within_limits`, `fuel_kw`, `unserved_kg_s` and `message`.
    """
    import pandas as pd

    require_x64()
    asked = {name: options.pop(name) for name in list(options) if name in OPTIONS}
    _check(net, job, asked, options.pop("islands", "drop"))
    net = net.replace(**options) if job == "simulate" else changed(net, options, asked.get("hold"))
    screened = screen(net, padding_of(net._topology))
    if screened.faults:
        raise InputError(screened.faults)
    if screened.left or is_transforming():
        raise InputError("outages takes one scenario with known numbers: no batch, and no JAX transform")
    index, edges = _elements(net._topology, _chosen(tables))
    edges = np.append(-1, edges)
    cases = Cases(edges, np.isin(edges, _bypassed_edges(net, job)))
    net = with_modes_fixed(net, asked.pop("modes", None))
    solve = simulated if job == "simulate" else partial(optimized, options=asked)

    study = _Study(solve, _demand(net, solve, cases.at([0]), job))
    rows = _rows(study, net, cases)
    if rows[0].cause in BAD_INPUT:
        # The single solve raises the error that names the elements.
        (simulate if job == "simulate" else optimize)(net, islands="drop", **asked)
    if job == "simulate":
        say_defaults(net, np.zeros(1, dtype=int))
    if rows[0].message:
        notify(f"even with nothing out of service, {rows[0].message}")
    # A search has tried the closed bypass by itself.
    if job == "simulate" or asked.get("effort") == "local":
        _shut_bypasses(study, net, cases, rows)
    _replace_lost_supplies(study, net, cases, rows)
    columns = list(zip(*rows, strict=True))
    found = {name: np.array(column[1:]) for name, column in zip(_Row._fields[:5], columns, strict=False)}
    return pd.DataFrame(found, index=index.copy())


def _check(net: Any, job: Any, asked: dict[str, Any], islands: Any) -> None:
    if not isinstance(net, Network):
        raise InputError(f"outages takes a Network, not {shown(net)}: read a file with gasjax.load")
    if job not in ("simulate", "optimize"):
        raise InputError(f'job is {shown(job)}, but must be "simulate" or "optimize"')
    if islands != "drop":
        raise InputError(f"islands is {shown(islands)}, but outages always drops what is cut off")
    if unused := [name for name in asked if job == "simulate" or name in ("throw", "outputs")]:
        raise InputError(f"{', '.join(unused)} would have no effect on outages with the job {job}")


def _chosen(tables: Any) -> tuple[str, ...]:
    if tables is None:
        return _TABLES
    names = list(tables) if isinstance(tables, Iterable) and not isinstance(tables, str) else [tables]
    if not names or any(name not in _TABLES for name in names):
        raise InputError(f"tables is {shown(tables)}, but must be some of {', '.join(_TABLES)}")
    return tuple(table for table in _TABLES if table in names)


@once_per_topology
def _known_elements(_: Topology) -> dict[tuple[str, ...], tuple[Any, HostIndex]]:
    return {}


def _elements(topology: Topology, tables: tuple[str, ...]) -> tuple[Any, HostIndex]:
    """The table's index, and the edge of each row."""
    import pandas as pd

    if tables not in (known := _known_elements(topology)):
        pairs = [(table, id_) for table in tables for id_ in topology.ids[table]]
        edges = np.concatenate([_edges_of(topology, table) for table in tables])
        known[tables] = pd.MultiIndex.from_tuples(pairs, names=["table", "id"]), edges
    return known[tables]


def _edges_of(topology: Topology, table: str) -> HostIndex:
    arcs, first = (topology.arcs, 0) if table == "pipes" else (topology.links, topology.arcs.size)
    return first + np.arange(arcs.size)[arcs.span[table]]


def _bypassed_edges(net: Network, job: str) -> HostIndex:
    """The stations that have a bypass. One that is set to be closed stays so in a simulation."""
    has_bypass = np.asarray(net.station_modes).astype(int) >> BYPASS & 1 == 1
    if job == "simulate":
        has_bypass &= np.asarray(net.station_mode) != CLOSED
    return _edges_of(net._topology, "stations")[has_bypass]


class _Study(NamedTuple):
    """What all the rows of one table share."""

    solve: Callable[[Network, Cases], Solved]
    demand: HostValues  # by node, in kg/s


def _demand(net: Network, solve: Callable[[Network, Cases], Solved], intact: Cases, job: str) -> HostValues:
    """An exit that has a range but no load wants what it takes with nothing out of service."""
    loads = loads_kg_s(net)
    demand = np.maximum(-loads, 0.0)
    only_takes = (np.asarray(net.injection_min_kg_s) < 0) & ~(np.asarray(net.injection_max_kg_s) > 0)
    is_open = (loads == 0) & only_takes
    if job == "optimize" and is_open.any():
        taken = -np.nan_to_num(solve(net, intact).solution.injection_kg_s[0])
        demand = np.where(is_open & (taken > _LEAST_SHED_KG_S), taken, demand)
    return demand


def _rows(study: _Study, net: Network, cases: Cases) -> list[_Row]:
    step = max(_NODES_AT_A_TIME // len(net.node_ids), 1)
    rows = list[_Row]()
    for start in range(0, len(cases.edge), step):
        rows += _rows_of(net, study.solve(net, cases.at(slice(start, start + step))), study.demand)
    return rows


def _rows_of(net: Network, solved: Solved, demand: HostValues) -> Iterator[_Row]:
    solution = solved.solution
    measures = Measures(net, AS_TYPED)
    loads = np.where(demand > 0, -demand, loads_kg_s(net))
    is_solved = np.asarray(solution.status) < INFEASIBLE
    is_cut_off = np.isnan(solution.pressure_bar) & is_solved[:, None] & (loads != 0)
    unserved = is_cut_off @ demand
    if solved.may_shed:
        shed = _shed(net, solution, demand)
        unserved += shed.sum(axis=1)
    columns = (
        solution.status,
        np.where(is_solved, solution.station_fuel_kw.sum(axis=1), np.nan),
        np.where(is_solved, unserved, np.nan),
        solution.cause,
        is_cut_off.any(axis=1),
    )
    by_case = zip(*(np.asarray(column).tolist() for column in columns), strict=True)
    for case, (status, fuel_kw, unserved_kg_s, cause, cuts) in enumerate(by_case):
        message = solved.remarks[case]
        nodes = np.flatnonzero(is_cut_off[case]) if cuts else _NO_NODES
        if solved.may_shed and shed[case].any():
            message = _joined(_shed_text(net, shed[case], measures), message)
        if cuts:
            message = _joined(_cut_off_text(net, nodes, loads, measures), message)
        is_within = status < INFEASIBLE and not message
        yield _Row(STATUS_NAMES[status], is_within, fuel_kw, unserved_kg_s, message, cause, nodes)


def _shed(net: Network, plans: Solution, demand: HostValues) -> HostValues:
    """By case and node, in kg/s: how much less than its demand a plan gives an exit that has a range."""
    if net._topology.mixes_gases and net._topology.has_energy_loads:
        energy = np.asarray(net.injection_mw)
        demand = np.where(energy < 0, -energy / gases_of(net, plans).nodes.calorific_value_mj_kg, demand)
    has_range = ~np.isnan(net.injection_min_kg_s) | ~np.isnan(net.injection_max_kg_s)
    shortfall = np.minimum(demand + plans.injection_kg_s, demand)
    is_shed = has_range & ~np.isnan(plans.pressure_bar)
    is_shed &= shortfall > _LEAST_SHED_KG_S + _LEAST_SHED_SHARE * demand
    return np.where(is_shed, shortfall, 0.0)


def _shed_text(net: Network, shed: HostValues, measures: Measures) -> str:
    nodes = np.argsort(-shed, kind="stable")[: np.count_nonzero(shed)]
    names = name_some((net.node_ids[node] for node in nodes), 3)
    place = f"nodes {names}" if len(nodes) > 1 else f"node {names}"
    return sentence(measures, f"{shed.sum():.6g} kg/s of demand is shed at {place}")


def _joined(*parts: str) -> str:
    return "; ".join(filter(None, parts))


def _cut_off_text(net: Network, nodes: HostIndex, loads: Any, measures: Measures) -> str:
    """The nodes with the largest loads come first."""
    ids, own = net.node_ids, loads[nodes]
    names = name_some((ids[node] for node in nodes[np.argsort(-np.abs(own), kind="stable")]), 3)
    amounts = {"demand": -own[own < 0].sum(), "supply": own[own > 0].sum()}
    lost = " and ".join(f"{amount:.6g} kg/s of {side}" for side, amount in amounts.items() if amount)
    island = f"nodes {names} are" if len(nodes) > 1 else f"node {names} is"
    return sentence(measures, f"{island} cut off as an island, with {lost}")


def _shut_bypasses(study: _Study, net: Network, cases: Cases, rows: list[_Row]) -> None:
    """An open bypass would short-circuit a twin station that still runs."""
    failed = [row.cause not in (Cause.NONE, Cause.NEGATIVE_PRESSURE) for row in rows]
    again = np.flatnonzero(cases.keeps_bypass & failed)
    shut = Cases(cases.edge[again], np.zeros(len(again), dtype=bool))
    for case, row in zip(again, _rows(study, net, shut) if len(again) else (), strict=True):
        if row.cause == Cause.NONE and len(row.cut_off) <= len(rows[0].cut_off):
            note = "its bypass stays shut, because nothing is solved with it open"
            rows[case] = row._replace(message=_joined(note, row.message))


def _replace_lost_supplies(study: _Study, net: Network, cases: Cases, rows: list[_Row]) -> None:
    """Where most of the demand has lost its held pressure, the held node is the part that is cut off."""
    loads, held = loads_kg_s(net), np.asarray(net.setpoint_pressure_bar)
    demand = -loads[loads < 0].sum()
    for case, row in enumerate(rows):
        if row.cause == Cause.IMBALANCE and not _has_supplied_exit(net, cases.edge[case], loads, held):
            rows[case] = row._replace(unserved_kg_s=demand, message="every exit is cut off from the entries")
        elif row.unserved_kg_s > demand / 2 and not np.isnan(held).all():
            nodes = np.setdiff1d(row.cut_off, rows[0].cut_off)
            if (loads[nodes] > 0).any() and (loads[nodes] < 0).any():
                supplied, note = _supplied_within(net, nodes)
                (found,) = _rows(study, supplied, cases.at([case]))
                if found.cause not in BAD_INPUT:
                    rows[case] = found._replace(message=_joined(note, found.message))


def _supplied_within(net: Network, nodes: HostIndex) -> tuple[Network, str]:
    """The entries among `nodes` meet their demand, and the largest takes over the held pressure."""
    loads, held = loads_kg_s(net), np.asarray(net.setpoint_pressure_bar)
    entries = nodes[loads[nodes] > 0]
    largest, supply = entries[np.argmax(loads[entries])], loads[entries].sum()
    bar = float(min(np.asarray(net.pressure_max_bar)[largest], np.nanmax(held)))
    scaled = loads[entries] * (1 - loads[nodes].sum() / supply)
    ids = net.node_ids
    supplied = net.replace(
        injection_kg_s={ids[node]: load for node, load in zip(entries, scaled.tolist(), strict=True)},
        setpoint_pressure_bar={ids[largest]: bar},
    )
    holds = f"node {ids[largest]!r} at {bar:.6g} bar"
    note = f"the held pressure is cut off, so the other entries take over, with {holds}"
    return supplied, sentence(Measures(net, AS_TYPED), note)


def _has_supplied_exit(net: Network, edge: int, loads: Any, held: Any) -> bool:
    tail, head = edge_ends(net._topology)
    stays: HostMask = np.arange(len(tail)) != edge
    part = components(len(loads), tail[stays], head[stays])
    return bool(np.isin(part[loads < 0], part[(loads > 0) | ~np.isnan(held)]).any())
