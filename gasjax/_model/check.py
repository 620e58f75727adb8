"""A state held against the original, unreduced equations and limits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._linalg.lanes import take
from gasjax._model.data import (
    Data,
    arc_law,
    arcs_in_service,
    gas_in,
    gas_of,
    links_of,
    machines_of,
    node_mixture,
    node_scale,
)
from gasjax._model.held import with_setpoints_as_limits
from gasjax._model.mixing import in_state
from gasjax._model.solution import Solution
from gasjax._model.stations import Conditions, conditions, fuel_drawn, is_working
from gasjax._model.structure import Decisions
from gasjax._network.balance import ROUNDING_SHARE
from gasjax._network.schema import singular
from gasjax._physics.gas import potential
from gasjax._physics.machine import LIMIT_NAMES, LIMIT_UNITS, OperatingPoint
from gasjax._physics.pipe import given_or
from gasjax._physics.pipe_gas import greatest_velocity
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import Codes, Mask, Values

# How far a limit may be exceeded, by its unit. A ratio has none.
TOLERANCE = {
    "bar": 1e-6,
    "kg/s": 1e-6,
    "": 1e-8,
    "kW": 1e-3,
    "rpm": 1e-3,
    "kJ/kg": 1e-6,
    "kNm": 1e-6,
    "m/s": 1e-6,
    "MJ/m³": 1e-6,
}
_EQUATION_TOLERANCE = 1e-8
# A limit is binding within this many tolerances.
BINDING = 100


class Violation(NamedTuple):
    """One limit of one element. `limit` is its key in the network file, or the name of a machine's line."""

    table: str
    id: str
    limit: str
    value: float
    bound: float
    unit: str
    excess: float

    @property
    def element(self) -> str:
        return f"{singular(self.table)} {self.id!r}"

    def __str__(self) -> str:
        if self.table == "decisions":
            return f"{self.element}: the modes and flow directions match none of its options"
        if self.limit == "injection_kg_s":
            return f"{self.element}: it is cut off, and its load of {abs(self.bound):.6g} kg/s is lost"
        unit = f" {self.unit}".rstrip()
        if self.limit.startswith("setpoint."):
            held = f"{self.limit} of {self.bound:.6g}{unit}"
            return f"{self.element}: it cannot hold its {held}, and has {self.value:.6g}{unit}"
        if self.excess <= TOLERANCE[self.unit]:
            return f"{self.element}: at its {self.limit} of {self.bound:.6g}{unit}"
        if self.limit == "flow_min_kg_s" and self.bound == 0:
            return f"{self.element}: {-self.value:.6g} kg/s flow backward through it"
        side = "above" if self.value > self.bound else "below"
        return f"{self.element}: {self.value:.6g}{unit} is {side} its {self.limit} of {self.bound:.6g}{unit}"

    def to_dict(self) -> dict[str, Any]:
        return {**self._asdict(), "message": str(self)}


class Limit(NamedTuple):
    """One kind of limit, for all the elements of a set."""

    over: str  # "nodes", "arcs", "links", "machines" or "decisions"
    name: str
    unit: str
    value: Values
    bound: Values
    excess: Values  # -inf where the limit does not apply


def has_valid_numbers(data: Data) -> Mask:
    return (data["network.is_valid"] != 0) & jnp.all(jnp.isfinite(data["nodes.injection_kg_s"]))


def equations_hold(data: Data, solution: Solution, is_live: Mask) -> Mask:
    """Mass balance, each pipe's law and each link's mode, from the pressures and flows alone."""
    data = in_state(data, solution)
    structure, links = data.structure, links_of(data)
    pressure, flow, mode = (
        jnp.where(is_live, solution.pressure_bar, 0.0),
        solution.link_flow_kg_s,
        solution.link_mode,
    )
    flows = jnp.concatenate([solution.arc_flow_kg_s, flow])
    imbalance = structure.graph.outflow(-solution.injection_kg_s, flows, flows)
    if data.laws.has_line_fuel:
        imbalance += fuel_drawn(data, solution.station_fuel_kw)
    flow_tolerance = _EQUATION_TOLERANCE * (1 + jnp.sum(jnp.abs(solution.injection_kg_s)))
    scaled = node_scale(data) * potential(gas_of(data), pressure)
    fall = take(scaled, structure.arc_ends[0]) - take(scaled, structure.arc_ends[1])
    if data.mixed is not None:
        fall -= data.mixed.extra_weight
    obeys_law = jnp.abs(fall - arc_law(data).drop(solution.arc_flow_kg_s)) <= _EQUATION_TOLERANCE * jnp.max(
        scaled
    )
    difference = take(pressure, structure.link_ends[0]) - take(pressure, structure.link_ends[1])
    sense, loss = (
        1.0 * (mode == ACTIVE) - 1.0 * (mode == REVERSE),
        given_or(data["links.pressure_loss_bar"], 0.0),
    )
    off_loss = jnp.where(sense == 0, jnp.abs(difference) - loss, jnp.abs(difference - sense * loss))
    obeys_loss = (off_loss <= TOLERANCE["bar"]) & (sense * flow >= -TOLERANCE["kg/s"])
    holds = [
        (pressure >= 0) & (jnp.abs(imbalance) <= flow_tolerance),
        jnp.where(arcs_in_service(data), obeys_law, jnp.abs(solution.arc_flow_kg_s) <= flow_tolerance),
        (mode != BYPASS) | (jnp.abs(difference) <= TOLERANCE["bar"]),
        (mode != CLOSED) | (jnp.abs(flow) <= flow_tolerance),
        jnp.where(data["links.in_service"] != 0, ~links.is_resistor | obeys_loss, mode == CLOSED),
    ]
    if data.mixed is not None:
        holds.append(_gases_balance(data, solution, flows, flow_tolerance))
    if data.laws.has_varying_loads:
        energy, heat = data["nodes.injection_mw"], node_mixture(data).calorific_value_mj_kg
        is_fixed = is_live & (energy < 0) & jnp.isnan(data["nodes.setpoint_pressure_bar"])
        holds.append(~is_fixed | (jnp.abs(solution.injection_kg_s * heat - energy) <= flow_tolerance * heat))
    return jnp.all(jnp.concatenate(holds))


def _gases_balance(data: Data, solution: Solution, flows: Values, flow_tolerance: Values) -> Mask:
    """By node: as many moles leave as arrive."""
    graph, moles = data.structure.graph, 1 / node_mixture(data).molar_mass_kg_kmol
    own = 1 / given_or(data["nodes.gas_molar_mass_kg_kmol"], data["gas.molar_mass_kg_kmol"])
    carried = flows * take(moles, jnp.where(flows < 0, graph.head, graph.tail))
    supplied = solution.injection_kg_s * jnp.where(solution.injection_kg_s > 0, own, moles)
    if data.laws.has_line_fuel:
        supplied -= moles * fuel_drawn(data, solution.station_fuel_kw)
    return jnp.abs(graph.outflow(-supplied, carried, carried)) <= 2 * flow_tolerance * jnp.max(own)


def _limit(over: str, name: str, unit: str, value: Values, bound: Values, applies: Any) -> Limit:
    excess = bound - value if "_min" in name else value - bound
    return Limit(over, name, unit, value, bound, jnp.where(applies, excess, -jnp.inf))


def _limits(data: Data, solution: Solution, has_setpoints: bool) -> Iterator[Limit]:
    return limits_of(data, solution, has_setpoints, live_in(data, solution))


def live_in(data: Data, solution: Solution) -> Mask:
    """The nodes that have a pressure."""
    return data.structure.is_node & ~jnp.isnan(solution.pressure_bar)


def limits_of(data: Data, solution: Solution, has_setpoints: bool, is_live: Mask) -> Iterator[Limit]:
    """Every kind of limit. The pressure of a node that is not live may be any number."""
    yield from _posed_limits(data, solution, has_setpoints, is_live)
    yield from _supply_limits(data, solution, is_live)


def _is_free(data: Data) -> Mask:
    """The nodes whose injection a plan chooses within a range."""
    load = data["nodes.injection_kg_s"]
    low = given_or(data["nodes.injection_min_kg_s"], load)
    high = given_or(data["nodes.injection_max_kg_s"], load)
    return (data["nodes.may_be_chosen"] > data["nodes.is_target"]) & (low < high)


def _supply_limits(data: Data, solution: Solution, is_live: Mask) -> Iterator[Limit]:
    """The ranges of the nodes that supply gas or hold a pressure, where no plan chooses within them."""
    load = data["nodes.injection_kg_s"]
    injection = solution.injection_kg_s
    is_held = ~jnp.isnan(data["nodes.setpoint_pressure_bar"])
    applies = is_live & (is_held | (injection > 0)) & ~_is_free(data) & (data["nodes.is_target"] == 0)
    # The rounding that balancing spreads over the entries breaks no range.
    is_rounded = ~is_held & (jnp.abs(injection - load) <= ROUNDING_SHARE * load)
    for key in ("injection_min_kg_s", "injection_max_kg_s"):
        bound = data[f"nodes.{key}"]
        limit = _limit("nodes", key, "kg/s", jnp.where(is_rounded, load, injection), bound, applies)
        # Such a range holds nothing back, so it never counts as binding.
        yield limit._replace(excess=jnp.where(limit.excess > TOLERANCE["kg/s"], limit.excess, -jnp.inf))


def _posed_limits(data: Data, solution: Solution, has_setpoints: bool, is_live: Mask) -> Iterator[Limit]:
    """The limits that the optimiser is given."""
    data = in_state(data, solution)
    structure = data.structure
    pressure = solution.pressure_bar
    flow = solution.arc_flow_kg_s
    load = data["nodes.injection_kg_s"]
    for key in ("pressure_min_bar", "pressure_max_bar"):
        yield _limit("nodes", key, "bar", pressure, data[f"nodes.{key}"], is_live)
    is_lost = ~is_live & (load != 0)
    yield Limit(
        "nodes", "injection_kg_s", "kg/s", 0 * load, load, jnp.where(is_lost, jnp.abs(load), -jnp.inf)
    )
    if data.laws.has_quality_limits:
        gas = node_mixture(data)
        # A limit on hydrogen needs no calorific value, whose NaN would reach the derivatives.
        gas = gas._replace(calorific_value_mj_kg=given_or(gas.calorific_value_mj_kg, 0.0))
        for key, unit, value, none in (
            ("hydrogen_mole_fraction_max", "", gas.hydrogen_mole_fraction, jnp.inf),
            ("wobbe_min_mj_m3", "MJ/m³", gas.wobbe_mj_m3, 0.0),
            ("wobbe_max_mj_m3", "MJ/m³", gas.wobbe_mj_m3, jnp.inf),
        ):
            bound = data[f"nodes.{key}"]
            yield _limit("nodes", key, unit, value, bound, is_live & (bound != none))
    if data.laws.has_market:
        for key in ("injection_min_kg_s", "injection_max_kg_s"):
            bound = given_or(data[f"nodes.{key}"], load)
            yield _limit("nodes", key, "kg/s", solution.injection_kg_s, bound, is_live & _is_free(data))

    ends = [take(pressure, nodes) for nodes in structure.arc_ends]
    carries = arcs_in_service(data) & take(is_live, structure.arc_ends[0])
    yield _limit(
        "arcs", "pressure_max_bar", "bar", jnp.maximum(*ends), data["arcs.pressure_max_bar"], carries
    )
    for key in ("flow_min_kg_s", "flow_max_kg_s"):
        yield _limit("arcs", key, "kg/s", flow, data[f"arcs.{key}"], carries)
    if data.laws.has_velocity_limits:
        velocity = greatest_velocity(gas_in(data, "arcs"), ends[0], ends[1], flow, data["arcs.diameter_mm"])
        fastest = data["arcs.velocity_max_m_s"]
        yield _limit("arcs", "velocity_max_m_s", "m/s", velocity, fastest, carries & (fastest < jnp.inf))

    inside = conditions(data, solution)
    yield from _link_limits(data, solution, inside, is_live)
    if has_setpoints:
        yield from _missed_setpoints(data, solution, inside, is_live)
    if inside.machines is not None:
        yield from _machine_limits(data, solution.machine_ratio > 0, inside.machines)
    if structure.decisions is not None:
        broken = 1.0 - _decisions_met(structure.decisions, solution)
        yield Limit("decisions", "options", "", broken, 0 * broken, jnp.where(broken > 0, 1.0, -jnp.inf))


def _link_limits(data: Data, solution: Solution, inside: Conditions, is_live: Mask) -> Iterator[Limit]:
    regulates, mode, (suction, discharge, _) = data.structure.regulates, solution.link_mode, inside
    works, drop = is_working(mode) & regulates, suction - discharge
    flow, is_turned = solution.link_flow_kg_s, works & (mode == REVERSE)
    ratio = discharge / jnp.maximum(suction, 1e-9)
    is_valve = ~regulates & ~data.structure.is_resistor
    has_pressures = jnp.logical_and(*(take(is_live, ends) for ends in data.structure.link_ends))
    is_there = (data["links.in_service"] != 0) & has_pressures
    is_shut_valve = is_valve & (mode == CLOSED) & is_there
    # A resistor is not switched off when it passes nothing, so its range of flow still holds.
    passes = jnp.where(data.structure.is_resistor, is_there, mode != CLOSED)
    flow_min, flow_max = data["links.flow_min_kg_s"], data["links.flow_max_kg_s"]
    bounds = {
        "flow_min_kg_s": jnp.where(regulates & (flow_min < 0), 0.0, flow_min),
        "bypass_flow_min_kg_s": given_or(data["links.bypass_flow_min_kg_s"], -flow_max),
    }
    for key, unit, value, applies in (
        (
            "flow_min_kg_s",
            "kg/s",
            jnp.where(is_turned, -flow, flow),
            jnp.where(regulates, works, passes),
        ),
        ("flow_max_kg_s", "kg/s", flow, passes),
        ("bypass_flow_min_kg_s", "kg/s", flow, ((mode == BYPASS) & regulates) | is_turned),
        ("ratio_min", "", ratio, works),
        ("ratio_max", "", ratio, works),
        ("inlet_pressure_min_bar", "bar", suction + data["links.inlet_loss_bar"], works),
        ("outlet_pressure_max_bar", "bar", discharge - data["links.outlet_loss_bar"], works),
        ("power_max_kw", "kW", solution.station_power_kw, works),
        ("pressure_drop_min_bar", "bar", drop, works & ~data.structure.is_station),
        ("pressure_drop_max_bar", "bar", drop, works & ~data.structure.is_station),
        ("pressure_difference_max_bar", "bar", jnp.abs(drop), is_shut_valve),
    ):
        bound = bounds.get(key, data[f"links.{key}"])
        if key == "inlet_pressure_min_bar":
            # The inlet loss must leave a pressure.
            bound = jnp.maximum(bound, data["links.inlet_loss_bar"])
        yield _limit("links", key, unit, value, bound, applies)


def _missed_setpoints(data: Data, solution: Solution, inside: Conditions, is_live: Mask) -> Iterator[Limit]:
    """A link that has shut because the pressure is beyond its setpoint, as a standby is, misses nothing."""
    structure, mode, set_mode = data.structure, solution.link_mode, links_of(data).mode
    is_reversed = jnp.where(is_working(mode), mode, set_mode) == REVERSE
    tail, head = structure.link_ends
    inlet_node = jnp.where(is_reversed, head, tail)
    outlet_node = jnp.where(is_reversed, tail, head)
    inlet = take(solution.pressure_bar, inlet_node)
    outlet = take(solution.pressure_bar, outlet_node)
    has_ratio = take(is_live, tail) & take(is_live, head)
    ratio = jnp.where(is_working(mode), inside.discharge_bar / inside.suction_bar, outlet / inlet)
    is_wide_open = ~structure.is_station & (inside.suction_bar - inside.discharge_bar < TOLERANCE["bar"])
    has_left = structure.regulates & is_working(set_mode) & ((mode != set_mode) | is_wide_open)
    if (remote := structure.setpoint_node) is not None:
        outlet_node = jnp.where(remote >= 0, remote, outlet_node)
        outlet = take(solution.pressure_bar, outlet_node)
        has_left |= (remote >= 0) & is_working(set_mode)
    for key, unit, value, is_known, is_beyond in (
        ("ratio", "", ratio, has_ratio, 0),
        ("discharge_bar", "bar", outlet, take(is_live, outlet_node), 1),
        ("suction_bar", "bar", inlet, take(is_live, inlet_node), -1),
        ("flow_kg_s", "kg/s", solution.link_flow_kg_s, True, 0),
    ):
        held = data[f"links.setpoint_{key}"]
        miss, stands_by = jnp.abs(value - held), (mode == CLOSED) & (is_beyond * (value - held) > 0)
        is_missed = has_left & is_known & ~stands_by & (miss > BINDING * TOLERANCE[unit])
        yield Limit("links", f"setpoint.{key}", unit, value, held, jnp.where(is_missed, miss, -jnp.inf))


def _machine_limits(data: Data, running: Mask, point: OperatingPoint) -> Iterator[Limit]:
    excess = jnp.where(running[:, None], point.excess, -jnp.inf)
    torque = machines_of(data).torque_max_knm.ravel() + point.excess[:, LIMIT_NAMES.index("maximum torque")]
    speed, head = point.speed_rpm, point.head_kj_kg
    values = (speed, speed, head, head, point.power_kw, point.ratio, torque, point.ratio)
    for index, (name, unit, value) in enumerate(zip(LIMIT_NAMES, LIMIT_UNITS, values, strict=True)):
        is_lower = name.startswith(("minimum", "choke"))
        bound = value + excess[:, index] if is_lower else value - excess[:, index]
        yield Limit("machines", name, unit, value, bound, excess[:, index])
    # No speed at all gives the head when the point lies far off the map.
    miss = jnp.abs(point.mismatch)
    excess = jnp.where(running & (miss > TOLERANCE["kJ/kg"]), miss, -jnp.inf)
    yield Limit("machines", "head map", "kJ/kg", head, head + point.mismatch, excess)


def _decisions_met(decisions: Decisions, solution: Solution) -> Mask:
    link, length = decisions.link, len(decisions.link)
    mode_fits = (decisions.modes >> take(solution.link_mode, link)) & 1 == 1
    met = mode_fits & (decisions.direction * take(solution.link_flow_kg_s, link) >= -TOLERANCE["kg/s"])
    unmet = jax.ops.segment_sum(1.0 - met, decisions.option, length)
    fewest = jax.ops.segment_min(unmet, decisions.decision, length)
    return (fewest == 0) | (fewest == jnp.inf)


def limits_hold(data: Data, solution: Solution) -> Mask:
    """Whether a point is a plan. That may leave the setpoints, and ignore the ranges that it does not use."""
    return _hold(_posed_limits(data, solution, False, live_in(data, solution)))


def is_within_limits(data: Data, solution: Solution, has_setpoints: bool) -> Mask:
    """Whether a result has no violation. `has_setpoints` is for a simulated state."""
    return _hold(_limits(data, solution, has_setpoints))


def _hold(limits: Iterator[Limit]) -> Mask:
    return jnp.all(jnp.concatenate([limit.excess <= TOLERANCE[limit.unit] for limit in limits]))


class Breach(NamedTuple):
    """The broken limits of a simulated state, other than lost loads: their count, and the first of them."""

    count: Codes  # type: ignore[assignment]
    # The one key lists the set, name, unit and length of each kind of limit. Its numbers are the
    # position in all those kinds together, the value, the bound and the excess.
    first: dict[tuple[tuple[str, str, str, int], ...], Values]


def breach_of(data: Data, solution: Solution) -> Breach:
    """Of the first kind of limit that is broken, the one that is broken most."""
    limits = [limit for limit in _limits(data, solution, True) if limit.name != "injection_kg_s"]
    kinds = tuple((limit.over, limit.name, limit.unit, len(limit.excess)) for limit in limits)
    lengths = [kind[-1] for kind in kinds]
    value, bound, excess = (jnp.concatenate(column) for column in list(zip(*limits, strict=True))[3:])
    is_broken = excess > np.repeat([TOLERANCE[limit.unit] for limit in limits], lengths)
    rank = np.repeat(np.arange(len(limits)), lengths) + 1 / (2 + excess)
    at = jnp.argmin(jnp.where(is_broken, rank, jnp.inf))
    return Breach(jnp.sum(is_broken), {kinds: jnp.stack([at, value[at], bound[at], excess[at]])})


def limit_table(data: Data, solution: Solution) -> dict[tuple[int, str, str, str], tuple[Values, ...]]:
    """Text travels in the keys, because a compiled function returns only arrays."""
    may_supply = (data["nodes.may_be_chosen"] != 0) & (data["nodes.injection_kg_s"] >= 0)
    is_entry = (solution.injection_kg_s > 0) | may_supply
    data = with_setpoints_as_limits(data, is_entry & (data["network.is_posed"] != 0))
    return {
        (order, limit.over, limit.name, limit.unit): (limit.value, limit.bound, limit.excess)
        for order, limit in enumerate(_limits(data, solution, True))
    }
