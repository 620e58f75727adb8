"""The objective: what the fuel and the gas cost, or the user's own function of the state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from gasjax._model.solution import Solution
from gasjax._optimize.model.elements import Injections, LinkElements, Supernodes
from gasjax._optimize.model.problem import Problem
from gasjax._optimize.model.state import typical_state_change
from gasjax._physics.types import Scalar, Values


def fuel_cost(stations: LinkElements) -> Values:
    return stations.problem.served.fuel_cost[stations.rows] * stations.fuel_kw


def supply_cost(injections: Injections) -> Values:
    """Of the change from the base injections, whose own cost is `base_cost`."""
    per_kg_s = injections.at_node(injections.problem.served.injection_cost)
    return per_kg_s * injections.scales.flow * injections.scaled_change


def extra_income(nodes: Supernodes) -> Values:
    """Negative, for the further mass that an exit in energy buys of a leaner gas."""
    if not nodes.problem.data.laws.has_varying_loads:
        return jnp.zeros_like(nodes.potential)
    return -nodes.at_node(nodes.problem.served.injection_cost) * nodes.extra_demand


def base_cost(problem: Problem) -> Scalar:
    return jnp.sum(problem.served.injection_cost * problem.data["nodes.injection_kg_s"])


def objective_at(problem: Problem, solution: Solution) -> Scalar:
    served, own = problem.served, problem.laws.objective
    if own is not None:
        return own(problem.data.numbers, solution)
    of_gas = jnp.sum(served.injection_cost * solution.injection_kg_s)
    return of_gas + jnp.sum(served.fuel_cost * solution.station_fuel_kw)


def typical_change(problem: Problem, function: Callable[..., Values]) -> Values:
    """How much a user's function of (flow, suction, discharge) changes over the range of its arguments."""
    count, scales = len(problem.links.mode), problem.scales
    point = tuple(jnp.full(count, size) for size in (scales.flow / 2, 0.7 * scales.pressure, scales.pressure))
    slopes = [
        jax.jvp(function, point, tuple(value * (i == j) for j, value in enumerate(point)))[1]
        for i in range(3)
    ]
    size = jax.lax.stop_gradient(sum(jnp.abs(slope) for slope in slopes) / 3)
    return jnp.where(jnp.isfinite(size), size, 0.0)


def objective_scale(problem: Problem) -> Scalar:
    """The unit of the objective that the local solver sees."""
    if problem.laws.objective is not None:
        return typical_state_change(problem, problem.laws.objective)
    served = problem.served
    size = _typical_fuel(problem) * jnp.max(served.fuel_cost)
    if (market := served.market) is not None:
        # A plan gains by the differences among the prices. Their level counts only for the fuel it draws.
        moves, cost = (market.lower < market.upper) | (market.share > 0), served.injection_cost
        highest, lowest = (end(jnp.where(moves, cost, cost[jnp.argmax(moves)])) for end in (jnp.max, jnp.min))
        size += problem.scales.flow * (highest - lowest + 0.02 * jnp.maximum(highest, -lowest))
    return jax.lax.stop_gradient(jnp.where(size > 0, size, 1.0))


def _typical_fuel(problem: Problem) -> Scalar:
    if not problem.laws.fuels:
        return problem.scales.fuel

    def any_fuel(flow: Values, suction: Values, discharge: Values) -> Values:
        built_in = problem.links.is_station * flow * problem.scales.fuel / problem.scales.flow
        return problem.laws.fuel(built_in, flow, suction, discharge)

    size = jnp.max(typical_change(problem, any_fuel))
    return jnp.where(size > 0, size, problem.scales.fuel)
