"""A result's tables as NumPy columns, from which the DataFrames, the JSON document and the text are made."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gasjax._errors import InputError
from gasjax._launch.batch import evaluate
from gasjax._model.outputs import MIXTURE_NAMES
from gasjax._model.stations import Conditions, conditions
from gasjax._network.schema import ARC_TABLES, MODE_CODES
from gasjax._network.values import is_traced
from gasjax._physics.machine import LIMIT_NAMES
from gasjax._physics.station import ACTIVE, MODE_COUNT, REVERSE
from gasjax._report.arrays import ResultArrays
from gasjax._report.measures import Measures
from gasjax._report.own_gas import fuel_mj_kg

Columns = dict[str, np.ndarray]
ELEMENT_TABLES = ("nodes", *ARC_TABLES, "machines")
# Line pack takes several temporary arrays over all pipes, so a large batch is summed in parts.
_SCENARIOS_AT_ONCE = 20_000


class Rows(NamedTuple):
    """The values are converted, but the keys are still ours: `Measures.key` gives their new names."""

    ids: np.ndarray
    columns: Columns


def columns_of(result: ResultArrays, table: str) -> Columns:
    """What the solver found for each row of a table, with shape (..., rows). Text is None where it failed."""
    if is_traced(result._solution):
        raise InputError("tables need a finished result: return it from the transform first")
    if np.ndim(result._solution.status) > 1:
        raise InputError("tables take one scenario axis: index the result first")
    return {name: values for part in _COLUMNS[table] for name, values in part(result, table).items()}


def totals(result: ResultArrays) -> Columns:
    """One number for each scenario, by name."""
    return {name: values for part in _TOTALS for name, values in part(result).items()}


def context_of(result: ResultArrays, table: str) -> tuple[Columns, Columns]:
    """The columns that people want before and after those of one scenario: ends, limits, pressures."""
    net = result._source
    if table == "nodes":
        limits = {name: np.asarray(getattr(net, name)) for name in ("pressure_min_bar", "pressure_max_bar")}
        return {}, limits
    if table == "machines":
        return {}, {}
    ends = net._topology.ends[table]
    names = np.array(net.node_ids, dtype=object)[ends]
    before = {"from": names[:, 0], "to": names[:, 1]}
    if result._solution.pressure_bar is None:
        return before, {}
    pressure = result.pressure_bar[ends]
    return before, {"from_bar": pressure[:, 0], "to_bar": pressure[:, 1]}


def rows_of(result: ResultArrays, table: str, measures: Measures, *, context: bool) -> Rows:
    """One scenario's rows, in the chosen units. Machines that stand still are left out."""
    found = columns_of(result, table)
    ids = np.array(result._source._topology.ids[table], dtype=object)
    kept = slice(None) if table != "machines" else is_running(found) if found else slice(0)
    before, after = context_of(result, table) if context and found else ({}, {})
    columns = {
        key: measures.convert(key, values, table)[kept] for key, values in (before | found | after).items()
    }
    return Rows(ids[kept], columns)


def tightest(result: ResultArrays, measures: Measures) -> Columns:
    """For each scenario, the node that is nearest its least pressure, or furthest below it."""
    pressure = result.pressure_bar
    margins = pressure - np.asarray(result._source.pressure_min_bar)
    node = np.where(np.isnan(margins), np.inf, margins).argmin(axis=-1)[..., None]
    margin, there = (
        np.take_along_axis(values, node, axis=-1)[..., 0]
        for values in (margins, measures.convert("pressure_bar", pressure, "nodes"))
    )
    names = np.array(result._source.node_ids, dtype=object)[node[..., 0]]
    return {
        "tightest_node": np.where(np.isnan(margin), np.array(None), names),
        "tightest_pressure_bar": there,
        "pressure_margin_bar": measures.convert("pressure_margin_bar", margin),
    }


def is_running(machines: Columns) -> np.ndarray:
    return machines["ratio"] > 0


def _fuel_kg_s(result: ResultArrays, fuel_kw: np.ndarray, stations: Any = slice(None)) -> Columns:
    """The same fuel as a mass flow, if the calorific value is known."""
    topology = result._source._topology
    if topology.mixes_gases and not result._has_streams:
        return {}
    calorific = fuel_mj_kg(result)[..., stations]
    if not calorific.shape[-1] and not topology.mixes_gases:
        calorific = np.asarray(result._source.calorific_value_mj_kg)[..., None]
    if np.isnan(calorific).all():
        return {}
    return {"fuel_kg_s": fuel_kw / (1000 * np.where((fuel_kw == 0) & topology.mixes_gases, 1.0, calorific))}


def _total_fuel(result: ResultArrays) -> Columns:
    if result._solution.station_fuel_kw is None:
        return {}
    by_station = _fuel_kg_s(result, result.station_fuel_kw)
    # The term with the total makes a failed scenario NaN even in a network without stations.
    in_mass = {name: values.sum(axis=-1) + 0 * result.fuel_kw for name, values in by_station.items()}
    return {"fuel_kw": result.fuel_kw} | in_mass


def _lower_bound(result: ResultArrays) -> Columns:
    if result._lower_bound_kw is None or result._objective_name != "fuel":
        return {}
    return {"lower_bound_kw": np.broadcast_to(np.asarray(result._lower_bound_kw), np.shape(result.ok))[()]}


def objective_columns(plan: Any) -> Columns:
    """A plan's objective, its bound and its cost, as far as `outputs` has kept what they are made of."""
    found = {}
    for name in ("objective", "objective_bound", "cost_per_h") if plan._lower_bound_kw is not None else ():
        with suppress(InputError):
            found[name] = np.broadcast_to(getattr(plan, name), np.shape(plan.ok))[()]
    return found


def has_prices(net: Any) -> bool:
    return bool(np.any(np.asarray(net.price_per_kg)) or np.any(np.asarray(net.fuel_price_per_kwh)))


def _objective(result: ResultArrays) -> Columns:
    """Only what the fuel and its bound do not say already."""
    name, found = result._objective_name, objective_columns(result)
    unsaid = ("objective", "objective_bound") * (name != "fuel") + ("cost_per_h",) * has_prices(
        result._source
    )
    first = {"capacity_kg_s": found["objective"]} if name == "capacity" and "objective" in found else {}
    return first | {key: found[key] for key in unsaid if key in found}


def _total_line_pack(result: ResultArrays) -> Columns:
    net = result._source
    has_sizes = net.pipe_ids and np.isfinite(np.asarray(net.length_km) + np.asarray(net.diameter_mm)).all()
    if not has_sizes or not result._is_whole:
        return {}
    if np.size(result.ok) <= _SCENARIOS_AT_ONCE:
        return {"line_pack_kg": result.line_pack_kg}
    starts = range(0, len(result), _SCENARIOS_AT_ONCE)
    return {
        "line_pack_kg": np.concatenate([result[at : at + _SCENARIOS_AT_ONCE].line_pack_kg for at in starts])
    }


def _node_state(result: ResultArrays, _: str) -> Columns:
    names = ("pressure_bar", "injection_kg_s")
    return {name: getattr(result, name) for name in names if getattr(result._solution, name) is not None}


def _gas_quality(result: ResultArrays, _: str) -> Columns:
    if not (result._source._topology.mixes_gases and result._has_streams):
        return {}
    return {name: getattr(result, name) for name in MIXTURE_NAMES}


def _flow(result: ResultArrays, table: str) -> Columns:
    try:
        return {"flow_kg_s": result._flows(table)}
    except InputError:
        return {}


def _service(result: ResultArrays, table: str) -> Columns:
    """Only a table with an arc that is out of service has this column."""
    flags = result._in_service(table)
    if flags.all():
        return {}
    return {"in_service": np.broadcast_to(flags, np.shape(result.ok) + flags.shape[-1:])}


def _pipe_gas(result: ResultArrays, _: str) -> Columns:
    if result._solution.pressure_bar is None:
        return {}
    if result._source._topology.mixes_gases and not result._has_streams:
        return {"pressure_drop_bar": result.pipe_pressure_drop_bar}
    found = {} if result._solution.arc_flow_kg_s is None else {"velocity_m_s": result.pipe_velocity_m_s}
    return found | {
        "pressure_drop_bar": result.pipe_pressure_drop_bar,
        "line_pack_kg": result.pipe_line_pack_kg,
    }


def _where_solved(result: ResultArrays, text: np.ndarray) -> np.ndarray:
    return np.where(np.asarray(result.ok)[..., None], text, np.array(None))


def _link_modes(result: ResultArrays, table: str) -> np.ndarray:
    return np.asarray(result._solution.link_mode)[..., result._source._topology.links.span[table]]


def _mode(result: ResultArrays, table: str) -> Columns:
    if not result._is_whole:
        return {}
    names = np.full(MODE_COUNT, None, dtype=object)
    names[REVERSE] = "reverse"
    names[list(MODE_CODES[table].values())] = list(MODE_CODES[table])
    codes = _link_modes(result, table)
    found = {"mode": _where_solved(result, names.take(codes, mode="clip"))}
    if table == "stations":
        chosen = np.asarray(result._solution.configuration)
        ids = np.full(codes.shape, None, dtype=object)
        for row, configurations in enumerate(result._source._topology.configurations):
            if configurations:
                known = np.array([item.id for item in configurations], dtype=object)
                ids[..., row] = known.take(chosen[..., row], mode="clip")
        runs = (codes == ACTIVE) | (codes == REVERSE)
        found["configuration"] = _where_solved(result, np.where(runs, ids, np.array(None)))
    return found


def _compression(result: ResultArrays, _: str) -> Columns:
    found = {"ratio": _ratio(result)} if result._is_whole else {}
    if result._solution.station_power_kw is not None:
        found["power_kw"] = result.station_power_kw
    if result._solution.station_fuel_kw is not None:
        found |= {"fuel_kw": result.station_fuel_kw} | _fuel_kg_s(result, result.station_fuel_kw)
    return found


def _ratio(result: ResultArrays) -> np.ndarray:
    """Inside the losses, like the setpoint of that name. Without losses it needs no kernel."""
    net = result._source
    if net._topology.has_link_drag or np.any(
        np.asarray(net.inlet_loss_bar) + np.asarray(net.outlet_loss_bar)
    ):
        span = net._topology.links.span["stations"]
        suction, discharge = (side[..., span] for side in _conditions(result)[:2])
    else:
        suction, discharge = (result.pressure_bar[..., end] for end in net._topology.ends["stations"].T)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = discharge / suction
        # A station in reverse takes its suction from its `to` node.
        return np.where(_link_modes(result, "stations") == REVERSE, np.maximum(ratio, 1 / ratio), ratio)


def _machines(result: ResultArrays, _: str) -> Columns:
    net, solution = result._source, result._solution
    if not result._is_whole or not net.machine_ids:
        return {}
    point: Any = _conditions(result).machines
    ratio = np.asarray(solution.machine_ratio)
    stations = np.array(net.station_ids, dtype=object)[list(net._topology.machine_station)]
    to_surge = -point.excess[..., LIMIT_NAMES.index("surge line")]
    return {
        "station": np.broadcast_to(stations, ratio.shape),
        "flow_kg_s": np.asarray(solution.machine_flow_kg_s),
        "suction_bar": np.asarray(solution.machine_suction_bar),
        "ratio": ratio,
        "speed_rpm": np.asarray(solution.machine_speed_rpm),
        "head_kj_kg": point.head_kj_kg,
        "volume_flow_m3_s": point.volume_flow_m3_s,
        "efficiency": point.efficiency,
        "power_kw": point.power_kw,
        "fuel_kw": point.fuel_kw,
        **_fuel_kg_s(result, point.fuel_kw, list(net._topology.machine_station)),
        "surge_distance_kj_kg": np.where(np.isfinite(to_surge), to_surge, np.nan),
        "surge_margin": _surge_margin(np.asarray(net.machine_surge_coefficients), point),
    }


def _surge_margin(surge: np.ndarray, point: Any) -> np.ndarray:
    """The share by which the volume flow may fall at this head before it meets the surge line."""
    constant, linear, square = np.moveaxis(surge, -1, 0)
    rise = point.head_kj_kg - constant
    with np.errstate(divide="ignore", invalid="ignore"):
        at_surge = 2 * rise / (linear + np.sqrt(linear**2 + 4 * square * rise))
        return 1 - at_surge / point.volume_flow_m3_s


def _conditions(result: ResultArrays) -> Conditions:
    return evaluate(conditions, result._source, result._solution, one_routine=True)


# The functions behind each table's columns, in their order. A column that is added here appears in the
# DataFrames, the JSON document, the printed tables, the report, the maps, comparisons and all files.
# The ending of its name is its unit. A function returns nothing where its columns do not apply.
_COLUMNS: dict[str, tuple[Callable[[ResultArrays, str], Columns], ...]] = {
    "nodes": (
        _node_state,
        _gas_quality,
    ),
    "pipes": (_service, _flow, _pipe_gas),
    "stations": (_service, _mode, _flow, _compression),
    "short_pipes": (_service, _flow),
    "resistors": (_service, _flow),
    "valves": (_service, _mode, _flow),
    "control_valves": (_service, _mode, _flow),
    "machines": (_machines,),
}
# The same for the totals, which stand in `summary` and at the top of the JSON document and the report.
_TOTALS: tuple[Callable[[ResultArrays], Columns], ...] = (
    _total_fuel,
    _lower_bound,
    _objective,
    _total_line_pack,
)
