"""Derivatives of a plan or a state as labelled tables."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from gasjax._errors import InputError
from gasjax._flow.slopes import pressure_slopes
from gasjax._launch.call import call
from gasjax._launch.padding import columns_of, padding_of
from gasjax._model.check import Violation
from gasjax._network.network import Network
from gasjax._network.schema import ATTRIBUTES, BY_TABLE, singular
from gasjax._optimize.local.gradient import PlanWeights, plan_gradient
from gasjax._optimize.local.solve import Attempt
from gasjax._optimize.local.solver import LocalSolver, padding_for_laws, takes_dense_steps
from gasjax._optimize.model import Proposal
from gasjax._optimize.model.host import arcs_in_model
from gasjax._optimize.model.market import SECONDS_PER_HOUR
from gasjax._optimize.model.variables import sparsity_of
from gasjax._physics.types import HostIndex, HostValues
from gasjax._programs import members_in_float64
from gasjax._report import derivative_units, display, text
from gasjax._report.columns import has_prices
from gasjax._report.results import Plan, Result

if TYPE_CHECKING:
    from pandas import DataFrame

_ROWS_SHOWN = 12
_MOST_NODES = 10_000
_HELD = [item for item in ATTRIBUTES if item.setpoint and item.kind == "number" and item.table != "machines"]
_VARIED = ["nodes.injection_kg_s", *dict.fromkeys(column for item in _HELD for column in columns_of(item))]
_DIRECTIONS_IN_A_CALL = 128
# How the columns begin that say what each objective gains.
_GAINS = {"fuel": "saving_kw", "cost": "saving_per_h", "capacity": "gain_kg_s", "own": "saving"}
# The numbers that set a limit which is not given.
_STAND_INS = {
    "pressure_max_bar": "setpoint_pressure_bar",
    "injection_min_kg_s": "injection_kg_s",
    "injection_max_kg_s": "injection_kg_s",
}
# The number that moves each of a machine's lines. For a curve it is the constant coefficient.
_MACHINE_LIMITS = {
    "minimum speed": "machine_speed_min_rpm",
    "maximum speed": "machine_speed_max_rpm",
    "surge line": "machine_surge_coefficients",
    "choke line": "machine_choke_coefficients",
    "drive power": "drive_power_coefficients",
    "maximum ratio": "machine_ratio_max",
    "maximum torque": "machine_torque_max_knm",
}


@members_in_float64
class Sensitivities:
    """DataFrames by name, as attributes and in `tables`.

    For a plan: `nodes`, `limits` and `pipes`.
    For a state: `pressure_by_injection` and `pressure_by_setpoint`.
    """

    def __init__(self, result: Result, tables: "dict[str, DataFrame]") -> None:
        self._result, self._ours = result, tables
        self.tables = derivative_units.converted(tables, result._data_measures)

    def with_units(self, units: Any) -> "Sensitivities":
        """The same tables in other units, as for a result."""
        return Sensitivities(self._result.with_units(units), self._ours)

    @property
    def _shown_tables(self) -> "dict[str, DataFrame]":
        return derivative_units.converted(self._ours, self._result._shown_measures)

    def __getattr__(self, name: str) -> "DataFrame":
        tables = self.__dict__.get("tables", {})
        if name not in tables:
            raise AttributeError(f"there is no table {name!r}; these sensitivities have {', '.join(tables)}")
        return tables[name]

    def __getitem__(self, name: str) -> "DataFrame":
        return self.tables[name]

    def __repr__(self) -> str:
        return "\n\n".join(text.table(*table, _ROWS_SHOWN) for table in self._shown())

    def _repr_html_(self) -> str:
        return "\n".join(text.html_table(*table, _ROWS_SHOWN) for table in self._shown())

    def _shown(self) -> list[display.Table]:
        return [display.frame_table(name, frame.iloc[:, :8]) for name, frame in self._shown_tables.items()]


def sensitivities(result: Result) -> Sensitivities:
    """What a plan's objective, or a state's pressures, depend on. Modes and configurations are held.

    More delivery at a node is supplied by the balancing rule: by the held pressures of a state, and
    otherwise by the free injections of a plan, or by all entries in proportion.
    """
    if not isinstance(result, Result):
        raise InputError(f"sensitivities takes a result of simulate or optimize, not {type(result).__name__}")
    result._require_solved("sensitivities")
    return Sensitivities(
        result,
        _of_plan(result)
        if isinstance(result, Plan)
        else _of_state(result._source, np.asarray(result._solution.link_mode)),
    )


def _frame(ids: Any, columns: dict[str, Any]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(columns, index=pd.Index(list(ids), name="id", dtype=object))


def _gradient(plan: Plan, attempt: Attempt, of: str) -> dict[str, HostValues]:
    """By attribute, of the fuel, the cost, the user's objective, or minus the capacity."""
    net, laws = plan._source, plan._options.laws
    of_gas, of_fuel = np.zeros(len(net.node_ids)), np.full(len(net.station_ids), 1.0 * (of == "fuel"))
    if of == "cost":
        of_gas, of_fuel = SECONDS_PER_HOUR * np.asarray(net.price_per_kg), np.asarray(net.fuel_price_per_kwh)
    elif of == "capacity":
        target = plan._question.target
        of_gas[target] = -np.sign(plan.injection_kg_s[target])
    padding = padding_for_laws(net._topology, plan._question, laws)
    weights = PlanWeights._make([of_gas, of_fuel, np.float64(of == "own")])
    found = call(
        plan_gradient,
        net,
        sparsity_of(net, padding),
        laws,
        attempt,
        weights,
        padding=padding,
        one_routine=not takes_dense_steps(net._topology, laws),
    )
    return {name: padding.read(found, name, values.shape) for name, values in net._numbers.items()}


def _attempt_behind(plan: Plan) -> Attempt:
    """A plan from a batch or a transform has not kept its multipliers, so solve again from it."""
    if plan._options is None:
        raise InputError("this plan's own functions held traced values: use jax.grad, or optimize it again")
    if plan._options.attempt is not None:
        return plan._options.attempt
    solution = jax.tree.map(np.asarray, plan._solution)
    solver = LocalSolver(plan._source, plan._question, plan._options.laws)
    state = (
        solution.link_flow_kg_s,
        solution.pressure_bar,
        solution.arc_flow_kg_s[arcs_in_model(plan._source)],
    )
    point = Proposal(solution.link_mode, solution.configuration, None, *state, solution.injection_kg_s)
    solver.run([solver.job(point, barrier=barrier) for barrier in (1e-6, 1e-3)])
    least = -plan.objective if plan._objective_name == "capacity" else plan.objective
    if solver.best is None or not np.isclose(solver.objective, least, rtol=1e-6, atol=1e-3):
        raise InputError("this plan could not be reached again: optimize its scenario alone")
    return solver.best


def _of_plan(plan: Plan) -> "dict[str, DataFrame]":
    net, attempt = plan._source, _attempt_behind(plan)
    kind = plan._objective_name
    gradient, gain = _gradient(plan, attempt, kind), _GAINS[kind]
    of_fuel = gradient if kind == "fuel" else _gradient(plan, attempt, "fuel") if kind != "capacity" else None
    nodes = {} if of_fuel is None else {"marginal_fuel_kw_per_kg_s": _for_more_delivery(net, of_fuel)}
    if kind == "cost" or (kind == "fuel" and has_prices(net)):
        of_cost = gradient if kind == "cost" else _gradient(plan, attempt, "cost")
        # The node's own price is income on the further kilogram, and no part of what it costs to bring.
        price = np.asarray(net.price_per_kg) + _for_more_delivery(net, of_cost) / SECONDS_PER_HOUR
        nodes = (
            {"marginal_cost_per_kg": price} | nodes
            if kind == "cost"
            else nodes | {"marginal_cost_per_kg": price}
        )
    elif kind != "fuel":
        sign = -1.0 if kind == "capacity" else 1.0
        nodes = {"marginal_objective_per_kg_s": sign * _for_more_delivery(net, gradient)} | nodes
    savings = ((limit, _saving(net, gradient, limit)) for limit in plan.binding_limits)
    priced = [(limit, price) for limit, price in savings if price is not None]
    priced.sort(key=lambda pair: -pair[1])
    limits = {
        "element": [singular(limit.table) for limit, _ in priced],
        "limit": [limit.limit for limit, _ in priced],
        "bound": np.array([limit.bound for limit, _ in priced]),
        "unit": [limit.unit for limit, _ in priced],
        f"{gain}_per_unit": np.array([price for _, price in priced]),
    }
    return {
        "nodes": _frame(net.node_ids, _without_noise(nodes)),
        "limits": _frame([limit.id for limit, _ in priced], limits),
        "pipes": _frame(net.pipe_ids, _without_noise(_widening(net, gradient, gain))),
    }


def _without_noise(columns: dict[str, HostValues]) -> dict[str, HostValues]:
    """What rounding leaves of a zero would fill a table with numbers such as 1e-41."""
    sizes = {key: 1e-12 * np.fmax.reduce(np.abs(values), initial=0.0) for key, values in columns.items()}
    return {key: np.where(np.abs(values) < sizes[key], 0.0, values) for key, values in columns.items()}


def _for_more_delivery(net: Network, gradient: dict[str, HostValues]) -> HostValues:
    """A further load at a free node shifts its whole range. An end that is not given follows by itself."""
    names = ("injection_kg_s", "injection_min_kg_s", "injection_max_kg_s")
    slopes = [np.where(np.isnan(np.asarray(net._numbers[name])), 0.0, gradient[name]) for name in names]
    return 0.0 - np.sum(slopes, axis=0)


def _saving(net: Network, gradient: dict[str, HostValues], limit: Violation) -> float | None:
    """What the objective gains by easing a limit by one unit; None if no number of the network sets it."""
    by_key = {item.key: item.name for item in BY_TABLE.get(limit.table, ())}
    name = (_MACHINE_LIMITS if limit.table == "machines" else by_key).get(limit.limit)
    if name is None:
        return None
    row = net._topology.row_of[limit.table][limit.id]
    if name in _STAND_INS and not np.isfinite(np.asarray(net._numbers[name])[row]):
        name = _STAND_INS[name]
    slope = np.ravel(
        gradient[name][net._topology.machine_drive[row] if name.startswith("drive_power") else row]
    )[0]
    return 0.0 + float(slope if "_min" in limit.limit or "_min" in name or "choke" in name else -slope)


def _widening(net: Network, gradient: dict[str, HostValues], gain: str) -> dict[str, HostValues]:
    zero = np.zeros(len(net.pipe_ids))
    given, diameter = np.asarray(net._numbers.get("resistance", zero)), np.asarray(net.diameter_mm)
    per_mm = 0.0 - gradient.get("diameter_mm", zero)
    # A resistance goes with the inverse fifth power of the diameter.
    per_percent = (
        np.where(np.isnan(given), per_mm * diameter, 5 * given * gradient.get("resistance", zero)) / 100
    )
    per_mm = np.where(np.isnan(given), per_mm, 100 * per_percent / diameter)
    return {f"{gain}_per_percent_wider": per_percent, f"{gain}_per_mm": per_mm}


def _slopes(net: Network, directions: list[tuple[str, int]]) -> HostValues:
    """For rows of attributes, a fixed number at a time, so that their count is no part of the program."""
    padding, found = padding_of(net._topology), []
    places = [padding.place_of(name, row) for name, row in directions]
    pairs = np.array([(_VARIED.index(column), position) for column, position in places])
    for first in range(0, len(pairs), _DIRECTIONS_IN_A_CALL):
        some = np.resize(pairs[first : first + _DIRECTIONS_IN_A_CALL], (_DIRECTIONS_IN_A_CALL, 2))
        found.append(padding.trim(call(pressure_slopes, net, *some.T, varied=tuple(_VARIED)), "nodes", 1))
    return np.concatenate(found)[: len(pairs)]


def _of_state(net: Network, link_mode: HostIndex) -> "dict[str, DataFrame]":
    nodes = net.node_ids
    if len(nodes) > _MOST_NODES:
        raise InputError(
            f"a table of {len(nodes):,} by {len(nodes):,} nodes is too large: use jax.jvp or jax.grad"
        )
    held = {
        f"bar_per_{item.key} of {net._topology.ids[item.table][row]}": (item.name, row)
        for item in _HELD
        for row in np.flatnonzero(~np.isnan(np.asarray(getattr(net, item.name)))).tolist()
    }
    directions = [*(("injection_kg_s", node) for node in range(len(nodes))), *held.values()]
    slopes = _slopes(net, directions)
    if np.isnan(slopes).all():
        # Only the search on the host found this state, so the stations are set as it left them.
        slopes = _slopes(
            net.replace(station_mode=link_mode[net._topology.links.span["stations"]]), directions
        )
    by_injection = _frame(nodes, dict(zip(nodes, slopes, strict=False))).rename_axis(
        columns="bar_per_kg_s at"
    )
    by_setpoint = _frame(nodes, dict(zip(held, slopes[len(nodes) :], strict=True)))
    return {"pressure_by_injection": by_injection, "pressure_by_setpoint": by_setpoint}
