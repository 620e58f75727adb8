"""A state held against the original, unreduced equations and limits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.solution import Solution
from gasjax._flow.stations import link_pressures, machine_points
from gasjax._network import arrays
from gasjax._network.network import Network
from gasjax._network.schema import singular
from gasjax._network.topology import Topology
from gasjax._physics.gas import potential
from gasjax._physics.machine import LIMIT_NAMES, LIMIT_UNITS
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import Mask, Values
from gasjax._programs import stored_jit

# How far a limit may be exceeded, by its unit. A ratio has none.
TOLERANCE = {"bar": 1e-6, "kg/s": 1e-6, "": 1e-8, "kW": 1e-3, "rpm": 1e-3, "kJ/kg": 1e-6, "kNm": 1e-6}
_EQUATION_TOLERANCE = 1e-8
# A limit is binding within this many tolerances.
_BINDING = 100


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
        unit = f" {self.unit}".rstrip()
        if self.excess <= TOLERANCE[self.unit]:
            return f"{self.element}: at its {self.limit} of {self.bound:.6g}{unit}"
        if self.limit == "flow_min_kg_s" and self.bound == 0:
            return f"{self.element}: {-self.value:.6g} kg/s flow backward through it"
        side = "above" if self.value > self.bound else "below"
        return f"{self.element}: {self.value:.6g}{unit} is {side} its {self.limit} of {self.bound:.6g}{unit}"

    def to_dict(self) -> dict[str, Any]:
        return {**self._asdict(), "message": str(self)}


class _Limit(NamedTuple):
    over: str  # "nodes", "pipes", "machines", "decisions", or the sets "arcs" and "links"
    name: str
    unit: str
    value: Values
    bound: Values
    excess: Values  # -inf where the limit does not apply


def equations_hold(net: Network, solution: Solution) -> Mask:
    """Mass balance, each pipe's law and each link's mode, from the pressures and flows alone."""
    arcs, links = net._topology.arcs, net._topology.links
    pressure, flow, mode = solution.pressure_bar, solution.link_flow_kg_s, solution.link_mode
    flows = jnp.concatenate([solution.arc_flow_kg_s, flow])
    ends = np.concatenate([arcs.tail, links.tail, arcs.head, links.head])
    imbalance = solution.injection_kg_s.at[ends].add(jnp.concatenate([-flows, flows]))
    flow_tolerance = _EQUATION_TOLERANCE * (1 + jnp.sum(jnp.abs(solution.injection_kg_s)))
    level = arrays.node_scale(net) * potential(arrays.gas_of(net), pressure)
    mismatch = level[arcs.tail] - level[arcs.head] - arrays.arc_law(net).drop(solution.arc_flow_kg_s)
    difference = pressure[links.tail] - pressure[links.head]
    holds = [
        (pressure >= 0) & (jnp.abs(imbalance) <= flow_tolerance),
        jnp.abs(mismatch) <= _EQUATION_TOLERANCE * jnp.max(level),
        (mode != BYPASS) | (jnp.abs(difference) <= TOLERANCE["bar"]),
        (mode != CLOSED) | (jnp.abs(flow) <= flow_tolerance),
    ]
    if len(links.rows["resistors"]):
        fixed = links.span["resistors"]
        loss = arrays.links_of(net).drop_max[fixed]
        sense = 1.0 * (mode[fixed] == ACTIVE) - 1.0 * (mode[fixed] == REVERSE)
        off = jnp.where(
            sense == 0, jnp.abs(difference[fixed]) - loss, jnp.abs(difference[fixed] - sense * loss)
        )
        holds.append((off <= TOLERANCE["bar"]) & (sense * flow[fixed] >= -TOLERANCE["kg/s"]))
    return jnp.all(jnp.concatenate(holds))


def _limit(over: str, name: str, unit: str, value: Values, bound: Values, applies: Any = True) -> _Limit:
    excess = bound - value if "_min" in name else value - bound
    return _Limit(over, name, unit, value, bound, jnp.where(applies, excess, -jnp.inf))


def _limits(net: Network, solution: Solution) -> Iterator[_Limit]:
    topology, pressure = net._topology, solution.pressure_bar
    yield _limit("nodes", "pressure_min_bar", "bar", pressure, net.pressure_min_bar)
    yield _limit("nodes", "pressure_max_bar", "bar", pressure, net.pressure_max_bar)
    if topology.count("pipes"):
        higher_end = jnp.maximum(*(pressure[end] for end in topology.ends["pipes"].T))
        yield _limit("pipes", "pressure_max_bar", "bar", higher_end, net.pipe_pressure_max_bar)
    if topology.arcs.size:
        lowest, highest = arrays.arc_flow_limits(net)
        yield _limit("arcs", "flow_min_kg_s", "kg/s", solution.arc_flow_kg_s, lowest)
        yield _limit("arcs", "flow_max_kg_s", "kg/s", solution.arc_flow_kg_s, highest)
    if topology.links.size:
        yield from _link_limits(net, solution)
    if topology.count("machines"):
        yield from _machine_limits(net, solution)
    if topology.decisions:
        broken = 1.0 - _decisions_met(topology, solution)
        yield _Limit("decisions", "options", "", broken, 0 * broken, jnp.where(broken > 0, 1.0, -jnp.inf))


def _link_limits(net: Network, solution: Solution) -> Iterator[_Limit]:
    links, span = arrays.links_of(net), net._topology.links.span
    flow, mode = solution.link_flow_kg_s, solution.link_mode
    suction, discharge = link_pressures(net, solution.pressure_bar, flow, mode)
    regulates = np.arange(len(flow)) < span["control_valves"].stop
    active = (mode == ACTIVE) & regulates
    ratio = discharge / jnp.maximum(suction, 1e-9)
    power = jnp.zeros_like(flow).at[span["stations"]].set(solution.station_power_kw)
    inlet_loss, outlet_loss = links.losses.inlet_bar, links.losses.outlet_bar
    lowest_flow = jnp.where(regulates, links.flow_min, links.bypass_flow_min)
    for arguments in (
        ("flow_min_kg_s", "kg/s", flow, lowest_flow, jnp.where(regulates, active, mode != CLOSED)),
        ("flow_max_kg_s", "kg/s", flow, links.flow_max, mode != CLOSED),
        ("bypass_flow_min_kg_s", "kg/s", flow, links.bypass_flow_min, (mode == BYPASS) & regulates),
        ("ratio_min", "", ratio, links.ratio_min, active),
        ("ratio_max", "", ratio, links.ratio_max, active),
        ("inlet_pressure_min_bar", "bar", suction + inlet_loss, links.inlet_min + inlet_loss, active),
        ("outlet_pressure_max_bar", "bar", discharge - outlet_loss, links.outlet_max - outlet_loss, active),
        ("power_max_kw", "kW", power, links.power_max_kw, active),
    ):
        yield _limit("links", *arguments)
    drop = suction - discharge
    if net._topology.count("control_valves"):
        yield _limit("links", "pressure_drop_min_bar", "bar", drop, links.drop_min, active)
        yield _limit("links", "pressure_drop_max_bar", "bar", drop, links.drop_max, active)
    if net._topology.count("valves"):
        shut = (mode == CLOSED) & (np.arange(len(flow)) < span["valves"].stop)
        yield _limit(
            "links", "pressure_difference_max_bar", "bar", jnp.abs(drop), links.closed_difference_max, shut
        )


def _machine_limits(net: Network, solution: Solution) -> Iterator[_Limit]:
    point, machine = machine_points(net, solution), arrays.machines_of(net)
    excess = jnp.where(solution.machine_ratio[:, None] > 0, point.excess, -jnp.inf)
    torque = machine.torque_max_knm + point.excess[:, LIMIT_NAMES.index("maximum torque")]
    speed, lift = point.speed_rpm, point.head_kj_kg
    values = (speed, speed, lift, lift, point.power_kw, point.ratio, torque, point.ratio)
    for index, (name, unit, value) in enumerate(zip(LIMIT_NAMES, LIMIT_UNITS, values, strict=True)):
        is_lower = name.startswith(("minimum", "choke"))
        bound = value + excess[:, index] if is_lower else value - excess[:, index]
        yield _Limit("machines", name, unit, value, bound, excess[:, index])
    # No speed at all gives the head when the point lies far off the map.
    miss = jnp.abs(point.mismatch)
    missed = (solution.machine_ratio > 0) & (miss > TOLERANCE["kJ/kg"])
    yield _Limit(
        "machines", "head map", "kJ/kg", lift, lift + point.mismatch, jnp.where(missed, miss, -jnp.inf)
    )


def _decisions_met(topology: Topology, solution: Solution) -> Mask:
    options = [(d, option) for d, decision in enumerate(topology.decisions) for option in decision.options]
    rows = [
        (number, topology.links.span[table].start + row, modes, direction)
        for number, (_, option) in enumerate(options)
        for table, row, modes, direction in option.requirements
    ]
    option, link, modes, direction = np.array(rows, dtype=np.int64).reshape(-1, 4).T
    mode_fits = (modes >> solution.link_mode[link]) & 1 == 1
    met = mode_fits & (direction * solution.link_flow_kg_s[link] >= -TOLERANCE["kg/s"])
    unmet = jax.ops.segment_sum(1 - met.astype(int), option, len(options))
    return jax.ops.segment_min(unmet, np.array([d for d, _ in options]), len(topology.decisions)) == 0


def limits_hold(net: Network, solution: Solution) -> Mask:
    return jnp.all(
        jnp.concatenate([limit.excess <= TOLERANCE[limit.unit] for limit in _limits(net, solution)])
    )


@stored_jit
def _limit_table(net: Network, solution: Solution) -> dict[tuple[int, str, str, str], tuple[Values, ...]]:
    """Text travels in the keys, because a compiled function returns only arrays."""
    return {
        (order, limit.over, limit.name, limit.unit): (limit.value, limit.bound, limit.excess)
        for order, limit in enumerate(_limits(net, solution))
    }


def violations(net: Network, solution: Solution, *, binding: bool = False) -> list[Violation]:
    """The limits that one scenario breaks or, with `binding`, those that it only just meets."""
    topology, found = net._topology, []
    for (_, over, name, unit), columns in _limit_table(net, solution).items():
        value, bound, excess = map(np.asarray, columns)
        broken = excess > TOLERANCE[unit]
        for position in np.flatnonzero(
            ~broken & (excess > -_BINDING * TOLERANCE[unit]) if binding else broken
        ):
            table, row = (
                getattr(topology, over).element(position) if over in ("arcs", "links") else (over, position)
            )
            element = topology.decisions[row].id if table == "decisions" else topology.ids[table][row]
            numbers = float(value[position]), float(bound[position])
            found.append(Violation(table, element, name, *numbers, unit, float(excess[position])))
    return found
