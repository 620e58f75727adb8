"""Each constraint of the problem, as a function of one group of elements.

The links' limits come from `_model/limits.py`. A mode changes only bounds and selections, so one compiled
program serves every mode vector. Pressure limits are stated in squares, where most of them are linear.
"""

from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gasjax._linalg.lanes import take
from gasjax._model.data import gas_in
from gasjax._model.limits import Range
from gasjax._model.stations import fuel_kj_kg, is_working
from gasjax._optimize.model.elements import Arcs, Injections, LinkElements, MappedStations, Supernodes
from gasjax._optimize.model.problem import node_potentials
from gasjax._physics.gas import density, pressure
from gasjax._physics.machine import LIMIT_NAMES
from gasjax._physics.pipe import given_or
from gasjax._physics.pipe_gas import cross_section_m2
from gasjax._physics.station import BYPASS
from gasjax._physics.types import Mask, Values

# A machine's rows are equations or limits of its make, so a diagnosis never proposes to change them.
_FIXED = False, False
_TYPICAL_WOBBE = 20.0
# The limits on the gas hold at a node without flow too, which counts as this share of the supply.
_STILL_WEIGHT = 0.02
_SMALL_SUPPLY = 1e-3


class Row(NamedTuple):
    """lower ≤ value ≤ upper, for each element; or several such rows along a first axis."""

    value: Values
    bounds: Range
    scale: Any  # a typical change of the value
    is_adjustable: tuple[Any, Any] = True, True  # whether each bound is a limit that a user could change


def _only_where(applies: Mask, lower: Any, upper: Any) -> Range:
    return Range(jnp.where(applies, lower, -inf), jnp.where(applies, upper, inf))


def _squared(limit: Values) -> Values:
    """Infinity stays out of the product, where it would make a derivative NaN."""
    return jnp.where(limit < inf, jnp.where(limit < inf, limit, 0.0) ** 2, inf)


def pressure_interval(supernodes: Supernodes) -> Row:
    return Row(supernodes.potential, supernodes.problem.interval, supernodes.scales.pressure**2)


def gas_quality(nodes: Supernodes) -> Row | None:
    """Hydrogen, and both ends of the Wobbe index. With one gas no plan changes them, and the check judges.

    Each excess is weighted by the moles that arrive, as in the pooling problem. That is nearly linear in the
    flows, whereas a fraction levels off where one gas prevails, and then shows the solver no way back.
    """
    data = nodes.problem.data
    if data.mixed is None or not data.laws.has_quality_limits:
        return None
    gas = data.mixed.nodes
    index = gas._replace(calorific_value_mj_kg=given_or(gas.calorific_value_mj_kg, 0.0)).wobbe_mj_m3
    value = jnp.stack([gas.hydrogen_mole_fraction, -index / _TYPICAL_WOBBE, index / _TYPICAL_WOBBE])
    hydrogen, least, most = (
        data[f"nodes.{key}"] for key in ("hydrogen_mole_fraction_max", "wobbe_min_mj_m3", "wobbe_max_mj_m3")
    )
    bound = jnp.stack([hydrogen, jnp.where(least > 0, -least, inf) / _TYPICAL_WOBBE, most / _TYPICAL_WOBBE])
    moles = data.mixed.inflow / nodes.scales.flow * data["gas.molar_mass_kg_kmol"] / gas.molar_mass_kg_kmol
    excess = (value - jnp.where(bound < inf, bound, 0.0)) * (moles + _STILL_WEIGHT)
    applies = jax.vmap(nodes.at_node)(1.0 * (bound < inf)) > 0
    return Row(jax.vmap(nodes.at_node)(excess), _only_where(applies, -inf, 0.0), 1.0)


def energy_balance(nodes: Supernodes) -> Values:
    """What an exit in energy takes beyond the nominal mass that the base flows bring it."""
    if not nodes.problem.data.laws.has_varying_loads:
        return jnp.zeros((0, len(nodes.potential)))
    return nodes.extra_demand[None] / nodes.scales.flow


def flow_balance(edges: Arcs | LinkElements) -> Values:
    """What an edge adds to the balance at its tail and at its head. The base flows balance already."""
    return jnp.stack([edges.local[2], -edges.local[2]])


def link_balance(links: LinkElements) -> Values:
    return jnp.concatenate([flow_balance(links), fuel_balance(links)])


def fuel_balance(stations: LinkElements) -> Values:
    """What a station takes from the line at its fuel node."""
    data = stations.problem.data
    if not data.laws.has_line_fuel:
        return jnp.zeros((0, len(stations.mode)))
    return stations.fuel_kw[None] / (fuel_kj_kg(data)[stations.rows] * stations.scales.flow)


def supply_balance(injections: Injections) -> Values:
    return -injections.scaled_change[None]


def injection_range(injections: Injections) -> Row:
    """An entry that follows the load whose capacity is sought does not turn into an exit."""
    market, is_chosen, unit = injections.market, injections.supplies.is_chosen, injections.scales.flow
    base, lower, upper, share = map(injections.at_node, market[:4])
    stays_entry = (
        injections.supplies.follows & (share > 0) & jnp.any(injections.problem.data["nodes.is_target"])
    )
    bounds = Range(
        jnp.where(is_chosen, lower, jnp.where(stays_entry, 0.0, -inf)), jnp.where(is_chosen, upper, inf)
    )
    is_limit = (
        is_chosen & (lower < upper) & (injections.at_node(injections.problem.data["nodes.is_target"]) == 0)
    )
    size, data = unit, injections.problem.data
    if data.laws.mixes_gases:
        # A small supply of another gas must stay positive from the first step: below zero it has no effect.
        has_own = ~jnp.isnan(injections.at_node(data["nodes.gas_molar_mass_kg_kmol"]))
        size = jnp.where(has_own, jnp.clip(base, _SMALL_SUPPLY * unit, unit), unit)
    return Row(base + unit * injections.scaled_change, bounds, size, (is_limit, is_limit))


def pipe_law(arcs: Arcs) -> Row:
    problem, area = arcs.problem, arcs.scales.pressure**2
    at_tail, at_head = (take(problem.offset, nodes) for nodes in arcs.ends)
    fall = (arcs.local[0] - arcs.local[1]) * area + (at_tail - at_head)
    # Within a supernode the law holds already.
    is_apart = jnp.not_equal(*(take(problem.sparsity.supernode, nodes) for nodes in arcs.ends))
    residual = fall - problem.arc_law.take(problem.sparsity.kept_arcs).drop(arcs.flow)
    if problem.data.mixed is not None:
        residual -= take(problem.data.mixed.extra_weight, problem.sparsity.kept_arcs)
    return Row(residual, _only_where(arcs.in_service & is_apart, 0.0, 0.0), area, _FIXED)


def arc_flow(arcs: Arcs) -> Row:
    """An arc that is out of service carries nothing."""
    bounds = (jnp.where(arcs.in_service, arcs.column(f"flow_{side}_kg_s"), 0.0) for side in ("min", "max"))
    within = _only_where(arcs.problem.sparsity.is_kept, *bounds)
    return Row(arcs.flow, within, arcs.scales.flow, (arcs.in_service, arcs.in_service))


def velocity(arcs: Arcs) -> Row | None:
    """|u| ≤ v·A·ρ(p), for both signs of the flow u and at both ends."""
    problem = arcs.problem
    if not problem.data.laws.has_velocity_limits:
        return None
    applies = arcs.in_service & (arcs.column("velocity_max_m_s") < inf)
    volume_flow = jnp.where(applies, arcs.column("velocity_max_m_s"), 0.0)
    volume_flow *= cross_section_m2(given_or(arcs.column("diameter_mm"), 1.0))
    potentials = jnp.stack(
        [node_potentials(problem, *end) for end in zip(arcs.local, arcs.ends, strict=False)]
    )
    gas = gas_in(problem.data, "arcs", problem.sparsity.kept_arcs)
    most = volume_flow * density(gas, pressure(problem.gas, potentials))
    excess = jnp.concatenate([arcs.flow - most, -arcs.flow - most])
    return Row(excess, _only_where(applies, -inf, 0.0), arcs.scales.flow)


def link_flow(links: LinkElements) -> Row:
    # A link that is out of service needs a row only if its flow could move. A spare one's cannot.
    can_move = links.problem.split(links.problem.sparsity.pattern.is_free).link_flow
    lower, upper = _only_where(can_move | (links.problem.data["links.in_service"] != 0), *links.ranges.flow)
    return Row(links.flow, Range(lower, upper), links.scales.flow, (lower != 0, upper != 0))


def least_ratio(links: LinkElements) -> Row:
    """In bypass this row holds the two pressures equal instead."""
    (suction, discharge), least, is_open = links.sides, links.ranges.ratio.lower, links.mode == BYPASS
    rise = jnp.where(
        is_open, discharge.potential - suction.potential, discharge.square - least**2 * suction.square
    )
    bounds = Range(jnp.where(is_open | (least > 0), 0.0, -inf), jnp.where(is_open, 0.0, inf))
    return Row(rise, bounds, links.scales.pressure**2, (~is_open & (least != 1), False))


def greatest_ratio(links: LinkElements) -> Row:
    (suction, discharge), most = links.sides, links.ranges.ratio.upper
    excess = discharge.square / jnp.where(most < inf, most, 1.0) ** 2 - suction.square
    return Row(excess, _only_where(most < inf, -inf, 0.0), links.scales.pressure**2)


def least_suction(links: LinkElements) -> Row:
    """Behind an inlet loss, even a least pressure of zero is a limit."""
    least = links.ranges.suction.lower
    applies = (least > 0) | (is_working(links.mode) & (links.links.losses.inlet_bar > 0))
    return Row(links.sides[0].square, _only_where(applies, least**2, inf), links.scales.pressure**2)


def greatest_discharge(links: LinkElements) -> Row:
    return Row(
        links.sides[1].square, Range(-inf, _squared(links.ranges.discharge.upper)), links.scales.pressure**2
    )


def pressure_drop(links: LinkElements) -> Row:
    (suction, discharge), bounds = links.sides, _only_where(links.mode != BYPASS, *links.ranges.drop)
    is_limit = ~links.links.is_resistor
    return Row(
        suction.bar - discharge.bar,
        bounds,
        links.scales.pressure / 2,
        (is_limit & (bounds.lower != 0), is_limit),
    )


def shaft_power(stations: LinkElements) -> Row:
    return Row(stations.power_kw, _only_where(stations.runs, *stations.ranges.power), stations.scales.fuel)


def head_map(stations: MappedStations) -> Row:
    """Each running machine's speed gives its head at its flow; a piston's speed gives its flow."""
    machines, running = stations.machines, stations.duty.running
    swept, head = machines.volume_m3 * machines.speed_max_rpm / 60, stations.problem.gas.rt / 1000
    mismatch = jnp.where(running, stations.point.mismatch, 0.0)
    return Row(mismatch, _only_where(running, 0.0, 0.0), jnp.where(machines.is_piston, swept, head), _FIXED)


def operating_range(stations: MappedStations) -> Row:
    """The limits of `LIMIT_NAMES`, for each running machine."""
    machines, head = stations.machines, stations.problem.gas.rt / 1000
    typical: dict[str, Any] = {
        "speed": machines.speed_max_rpm,
        "line": head,
        "power": stations.scales.fuel,
        "ratio": 1.0,
        "torque": jnp.where(machines.torque_max_knm < inf, machines.torque_max_knm, 1.0),
    }
    scale = jnp.stack(jnp.broadcast_arrays(*(typical[name.split()[-1]] for name in LIMIT_NAMES)))
    excess = jnp.moveaxis(stations.point.excess, -1, 0)
    applies = stations.duty.running & (excess > -inf)
    return Row(jnp.where(applies, excess, 0.0), _only_where(applies, -inf, 0.0), scale, _FIXED)
