"""The objective: the fuel of the stations that run, by the built-in law or by the user's."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from gasjax._optimize.model.elements import LinkElements
from gasjax._optimize.model.problem import Problem
from gasjax._physics.types import Scalar, Values


def fuel(stations: LinkElements) -> Values:
    """In kW, where the user's function does not replace it."""
    is_built_in = ~stations.problem.laws.replaces_fuel(len(stations.choice.link_mode))[stations.rows]
    return jnp.where(stations.runs & is_built_in, stations.links.idle_fuel_kw + stations.drive_fuel_kw, 0.0)


def users_fuel(links: LinkElements) -> Scalar:
    own = links.problem.laws.fuel(jnp.zeros(len(links.mode)), *links.station_state)
    return jnp.sum(jnp.where(links.compresses, own, 0.0))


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
    if not problem.laws.fuels:
        return problem.scales.fuel

    def any_fuel(flow: Values, suction: Values, discharge: Values) -> Values:
        built_in = problem.links.is_station * flow * problem.scales.fuel / problem.scales.flow
        return problem.laws.fuel(built_in, flow, suction, discharge)

    size = jnp.max(typical_change(problem, any_fuel))
    return jnp.where(size > 0, size, problem.scales.fuel)
