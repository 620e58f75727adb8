"""The numbers of one scenario's problem, and the state that its variables stand for."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gasjax._linalg.lanes import take
from gasjax._model.data import (
    Data,
    Links,
    arc_law,
    arcs_in_service,
    gas_of,
    links_of,
    machines_of,
    node_scale,
    pressure_range,
)
from gasjax._model.held import with_setpoints_as_limits
from gasjax._model.limits import Range
from gasjax._model.mixing import extra_demand, loads_of_mean_gas
from gasjax._model.regions import balanced_injection, live_nodes, regions, sum_in
from gasjax._model.solution import ByLink, ByNode, ByStation, Cause
from gasjax._model.stations import design_volume_flow
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.market import Market, costs_of, loads_that_trade, market_of, supplies_itself
from gasjax._optimize.model.variables import Sparsity, Variables
from gasjax._physics.gas import Gas, pressure
from gasjax._physics.machine import Machine
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import Codes, Mask, Scalar, Values
from gasjax._reduction.base_flows import BaseState, passive_state
from gasjax._reduction.offsets import potential_range, reference_interval

# An upper limit above this says nothing about the pressures at which a network runs.
_HIGHEST_TYPICAL_BAR = 400.0
_GREATEST_TYPICAL_KG_S = 5e3


class Choice(NamedTuple):
    """What a local solve holds fixed. The flow window narrows each link's own limits."""

    link_mode: ByLink
    configuration: ByStation
    flow_from: ByLink
    flow_to: ByLink


class Scales(NamedTuple):
    """Typical sizes, which bring every variable and row to order one. They carry no derivative."""

    flow: Scalar
    pressure: Scalar
    fuel: Scalar


class Served(NamedTuple):
    """A network without its dropped islands, and with the injections that a plan has to carry."""

    data: Data
    is_live: Mask
    part: Codes  # each node's first node within its connected part
    subnetwork: Codes  # likewise, without the links
    is_balanced: Mask  # by node
    market: Market | None  # None where no injection can move
    # The objective is injection_cost·injection + fuel_cost·fuel, and any function of the user's.
    injection_cost: Values
    fuel_cost: Values


class Problem(NamedTuple):
    """Potentials are scaled for height."""

    served: Served
    sparsity: Sparsity
    laws: CustomLaws
    gas: Gas
    links: Links
    machines: Machine | None
    arc_law: ArcLaw
    scales: Scales
    base: BaseState
    node_scale: Values
    offset: Values  # of each node's potential from its supernode's
    interval: Range  # of each supernode's potential: the limits of all its nodes in one

    @property
    def data(self) -> Data:
        return self.served.data

    @property
    def base_arc_flow(self) -> Values:
        return self.base.flow[: len(self.arc_law.resistance)]

    @property
    def base_link_flow(self) -> Values:
        return self.base.flow[len(self.arc_law.resistance) :]

    def split(self, x: Values) -> Variables:
        return self.sparsity.split(x, self.data.structure.staging)


def served_by(data: Data) -> Served:
    """A lone node that holds a pressure makes up for an imbalance that is more than rounding."""
    structure, injection = data.structure, data["nodes.injection_kg_s"]
    of_arcs, of_links = jax.lax.stop_gradient((arcs_in_service(data), data["links.in_service"] != 0))
    joins = jnp.stack([jnp.concatenate([of_arcs, of_links & counts]) for counts in (True, False)])
    part, subnetwork = jax.vmap(partial(regions, structure))(joins)
    is_held = ~jnp.isnan(data["nodes.setpoint_pressure_bar"])
    held_count = sum_in(part, is_held)
    trading = {"nodes.injection_kg_s": loads_that_trade(data)} if data.laws.has_market else {}
    is_live = live_nodes(data.with_numbers(trading), part, held_count > 0)
    if data.laws.has_market:
        is_live |= structure.is_node & supplies_itself(data, part)
    rule = balanced_injection(data, injection, part, is_live, may_cover_islands=held_count == 0)
    if data.laws.has_varying_loads:
        as_mixed = balanced_injection(data, loads_of_mean_gas(data, part), part, is_live, held_count == 0)
        rule = rule._replace(within_rounding=as_mixed.within_rounding)
    has_slack = (held_count == 1) & ~rule.within_rounding
    planned = jnp.where(has_slack, injection - jnp.where(is_held, rule.surplus, 0.0), rule.injection)
    is_balanced, is_entry, market, ranges = rule.within_rounding | has_slack, planned > 0, None, {}
    if data.laws.has_market:
        market = market_of(data, part, is_live, planned, is_balanced)
        planned, is_balanced, is_entry = market.injection, market.is_balanced, market.upper > 0
        ranges = {"nodes.injection_min_kg_s": market.lower, "nodes.injection_max_kg_s": market.upper}
        if data.laws.has_varying_loads:
            # A load that the plan chooses is a mass, however it was given.
            is_given = is_live & (market.lower == market.upper) & (market.share == 0)
            ranges["nodes.injection_mw"] = jnp.where(is_given, data["nodes.injection_mw"], jnp.nan)
    numbers = {
        **ranges,
        "nodes.injection_kg_s": planned,
        "arcs.in_service": 1.0 * (of_arcs & take(is_live, structure.arc_ends[0])),
        "links.in_service": 1.0 * (of_links & take(is_live, structure.link_ends[0])),
    }
    data = with_setpoints_as_limits(data, is_entry).with_numbers(numbers)
    return Served(
        data, is_live, part, subnetwork, is_balanced & jnp.any(is_live), market, *costs_of(data, market)
    )


class PlannedLoads(NamedTuple):
    injection: ByNode
    is_balanced: ByNode


def planned_loads(data: Data) -> PlannedLoads:
    served = served_by(data)
    return PlannedLoads(served.data["nodes.injection_kg_s"], served.is_balanced)


def problem_of(data: Data, sparsity: Sparsity, laws: CustomLaws, base: BaseState | None = None) -> Problem:
    """It is differentiable if `base` is given, from an earlier call."""
    served = served_by(data)
    data, is_live, node = served.data, served.is_live, jnp.arange(len(served.part))
    gas, scale, limits = gas_of(data), node_scale(data), jnp.stack(pressure_range(data))
    injection = data["nodes.injection_kg_s"]
    scales = jax.lax.stop_gradient(_scales(gas, served, jnp.where(is_live, limits, jnp.nan)))
    joins, is_root = data["links.in_service"] != 0, (served.part == node) | ~is_live
    base = passive_state(data, joins, is_root, injection, scales.pressure**2, base)
    offset = base.potential - take(base.potential, take(sparsity.representative, sparsity.supernode))

    supernodes = len(sparsity.representative)
    of_live = Range._make(jnp.where(is_live, limit, jnp.inf) for limit in potential_range(data))
    interval = reference_interval(of_live, offset, sparsity.supernode, supernodes)
    # A traced outage may have cut a supernode in two, and then one potential cannot describe it.
    last_part = jax.ops.segment_max(jnp.where(is_live, served.part, -1), sparsity.supernode, supernodes)
    is_cut = is_live & (served.part != take(last_part, sparsity.supernode))
    base = base._replace(cause=jnp.where(jnp.any(is_cut), Cause.NO_CONVERGENCE, base.cause))
    machines = None if data.structure.staging is None else machines_of(data)
    return Problem(
        served,
        sparsity,
        laws,
        gas,
        links_of(data),
        machines,
        arc_law(data),
        scales,
        base,
        scale,
        offset,
        interval,
    )


def _scales(gas: Gas, served: Served, limits: Values) -> Scales:
    supply = jnp.sum(jnp.maximum(served.data["nodes.injection_kg_s"], 0.0))
    if (market := served.market) is not None:
        # Where the loads are next to nothing, the ranges tell how much may be traded.
        most = jnp.minimum(jnp.sum(jnp.maximum(market.upper, 0.0)), jnp.sum(jnp.maximum(-market.lower, 0.0)))
        supply = jnp.where((supply < 1e-3 * most) & (most < _GREATEST_TYPICAL_KG_S), most / 2, supply)
    flow = jnp.where(supply > 1e-9, supply, 1.0)
    telling = limits[1] < _HIGHEST_TYPICAL_BAR
    mean = jnp.exp(jnp.sum(jnp.log(jnp.where(telling, limits[1], 1.0))) / jnp.maximum(jnp.sum(telling), 1))
    typical = jnp.where(telling.any(), mean, jnp.minimum(gas.reference_pressure_bar, _HIGHEST_TYPICAL_BAR))
    return Scales(
        flow,
        jnp.maximum(typical, jnp.max(jnp.where(limits[0] > 0, limits[0], 0.0))),
        0.3 * flow * gas.rt / 1000,
    )


def node_potentials(problem: Problem, scaled: Values, nodes: Codes) -> Values:
    """Π(p) at these nodes, from the variables of their supernodes."""
    return (scaled * problem.scales.pressure**2 + take(problem.offset, nodes)) / take(
        problem.node_scale, nodes
    )


def machine_settings(
    problem: Problem, speed: Values, flow_weight: Values, ratio_weight: Values
) -> tuple[Values, ...]:
    """From the scaled variables: the speeds in 1/min, and the weights of `machine_duty`."""
    assert problem.machines is not None
    machines = jax.lax.stop_gradient(problem.machines)
    return (
        speed * machines.speed_max_rpm,
        design_volume_flow(machines) * jnp.exp(flow_weight),
        jnp.exp(ratio_weight),
    )


def supply_weights(problem: Problem) -> Values:
    """What each edge from the ground injects for one unit of its variable, in units of the flow's scale."""
    supplies, market = problem.sparsity.supplies, problem.served.market
    assert supplies is not None and market is not None
    return supplies.is_chosen + supplies.follows * take(market.share, supplies.node)


def injections(problem: Problem, x: Values) -> Values:
    base, supplies = problem.data["nodes.injection_kg_s"], problem.sparsity.supplies
    if problem.data.mixed is not None and problem.data.laws.has_varying_loads:
        base = base - extra_demand(problem.data)
    if supplies is None:
        return base
    change = supply_weights(problem) * take(x, problem.sparsity.pattern.groups[-1].variables[0])
    return base.at[supplies.node].add(problem.scales.flow * change)


def full_state(problem: Problem, variables: Variables) -> tuple[Values, Values, Values]:
    """Every node's pressure, every arc's flow and every link's flow."""
    sparsity, unit = problem.sparsity, problem.scales.flow
    potentials = node_potentials(
        problem, take(variables.potential, sparsity.supernode), jnp.arange(len(problem.offset))
    )
    arc_flow = problem.base_arc_flow.at[sparsity.kept_arcs].add(sparsity.is_kept * unit * variables.arc_flow)
    return pressure(problem.gas, potentials), arc_flow, problem.base_link_flow + unit * variables.link_flow
