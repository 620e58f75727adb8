"""One descent with the choices held, and the plan that it ends in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gasjax._flow.check import equations_hold, limits_hold
from gasjax._flow.solution import LOCALLY_OPTIMAL, NOT_SOLVED, Cause, Solution
from gasjax._flow.stations import link_pressures, operate
from gasjax._optimize.interior_point import Ending, Settings, minimize
from gasjax._optimize.problem import Choice, Problem, full_state, unpack
from gasjax._optimize.program import Prices, evaluate, fuel_scale
from gasjax._physics.station import ACTIVE, CLOSED
from gasjax._physics.types import Scalar, Values

# Of the scaled rows. It covers a user's domain, which the unreduced check does not know.
_MOST_VIOLATION = 1e-7


class Attempt(NamedTuple):
    """`solution` holds the point where the descent ended, whether or not that is a plan."""

    choice: Choice
    ending: Ending
    solution: Solution

    @property
    def fuel_kw(self) -> Scalar:
        """Infinite unless it is a plan."""
        return jnp.where(
            self.solution.status == LOCALLY_OPTIMAL, jnp.sum(self.solution.station_fuel_kw), jnp.inf
        )


def solution_at(problem: Problem, choice: Choice, x: Values) -> Solution:
    net, mode, variables = problem.net, choice.link_mode, unpack(problem, x)
    pressure_bar, arc_flow, link_flow = full_state(problem, variables)
    link_flow = jnp.where(mode == CLOSED, 0.0, link_flow)
    weights = variables.flow_weight, variables.lift_weight
    operation = operate(net, pressure_bar, link_flow, mode, choice.configuration, weights)
    if problem.laws.fuels:
        count = len(choice.configuration)
        active = mode[:count] == ACTIVE
        state = (link_flow, *link_pressures(net, pressure_bar, link_flow, mode))
        fuel = problem.laws.fuel(
            operation.station_fuel_kw, *(jnp.where(active, s[:count], 1.0) for s in state)
        )
        operation = operation._replace(station_fuel_kw=jnp.where(active, fuel, 0.0))
    status, cause = jnp.array(LOCALLY_OPTIMAL), jnp.array(int(Cause.NONE))
    return Solution(
        pressure_bar,
        problem.injection,
        arc_flow,
        link_flow,
        mode,
        choice.configuration,
        *operation,
        status,
        cause,
    )


def descend(problem: Problem, choice: Choice, start: Values, settings: Settings, prices: Prices) -> Attempt:
    """`settings.cutoff` is in kW here."""
    first = evaluate(problem, choice, prices, start)
    settings = settings._replace(cutoff=settings.cutoff / fuel_scale(problem))
    ending = minimize(
        lambda x: evaluate(problem, choice, prices, x)[:2], start, first.values, first.rows, settings
    )
    solution = solution_at(problem, choice, ending.x)
    within = limits_hold(problem.net, solution) & (ending.violation <= _MOST_VIOLATION)
    solved = within & ending.stationary & equations_hold(problem.net, solution) & problem.balanced
    cause = jnp.select(
        [solved, ~problem.balanced, within], [Cause.NONE, Cause.IMBALANCE, Cause.NO_CONVERGENCE], Cause.LIMITS
    )
    return Attempt(
        choice, ending, solution._replace(status=jnp.where(solved, LOCALLY_OPTIMAL, NOT_SOLVED), cause=cause)
    )


def blanked(solution: Solution) -> Solution:
    """NaN in place of the numbers of a failed scenario."""
    failed = solution.cause != Cause.NONE

    def blank(values: Values) -> Values:
        return jnp.where(failed, jnp.nan, values) if jnp.issubdtype(values.dtype, jnp.floating) else values

    return jax.tree.map(blank, solution)
