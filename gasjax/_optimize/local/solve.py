"""One local solve with the choices held, and the plan that it ends in."""

from typing import NamedTuple

import jax.numpy as jnp

from gasjax._model.check import equations_hold, has_valid_numbers, limits_hold
from gasjax._model.mixing import in_state
from gasjax._model.solution import LOCALLY_OPTIMAL, NOT_SOLVED, Cause, Solution
from gasjax._model.stations import is_working, link_pressures, operate
from gasjax._optimize.local.interior_point import MOST_VIOLATION, Result, Settings, minimize
from gasjax._optimize.local.starts import Guess, starting_point
from gasjax._optimize.model.blending import with_gases
from gasjax._optimize.model.nlp import Penalties, bounds_of, program_of
from gasjax._optimize.model.objective import base_cost, objective_at, objective_scale
from gasjax._optimize.model.problem import Choice, Problem, full_state, injections, machine_settings
from gasjax._physics.station import CLOSED
from gasjax._physics.types import Mask, Scalar, Values
from gasjax._reduction.base_flows import BaseState

# A trickle of hydrogen changes a mixture greatly, so at the usual price it would pay to break its balance.
_FIRMER_FOR_MIXING = 100
# The mixture has a kink wherever a flow turns round, and steps that cross one are short.
_LONGER_FOR_MIXING = 4


class Job(NamedTuple):
    choice: Choice
    guess: Guess
    settings: Settings = Settings()  # its cutoff is in the objective's own unit
    penalties: Penalties = Penalties()


class Attempt(NamedTuple):
    """`solution` holds the point where the solve ended, whether or not that is a plan."""

    choice: Choice
    base: BaseState
    result: Result
    solution: Solution
    objective: Scalar  # at that point
    pressure_scale: Scalar  # in bar; it follows the limits, and the result's penalty is relative to it

    @property
    def is_plan(self) -> Values:
        return self.solution.cause == Cause.NONE


def solution_at(problem: Problem, choice: Choice, x: Values) -> Solution:
    problem = with_gases(problem, choice, x)
    data, mode, variables = problem.data, choice.link_mode, problem.split(x)
    pressure_bar, arc_flow, link_flow = full_state(problem, variables)
    arc_flow = jnp.where(data["arcs.in_service"] != 0, arc_flow, 0.0)
    link_flow = jnp.where(mode == CLOSED, 0.0, link_flow)
    weights = None if problem.machines is None else machine_settings(problem, *variables[3:6])[1:]
    operation = operate(data, pressure_bar, link_flow, mode, choice.configuration, weights)  # type: ignore[arg-type]
    if problem.laws.fuels:
        runs = problem.links.is_station & is_working(mode)
        state = (jnp.abs(link_flow), *link_pressures(data, pressure_bar, link_flow, mode))
        fuel = problem.laws.fuel(operation.station_fuel_kw, *(jnp.where(runs, part, 1.0) for part in state))
        operation = operation._replace(station_fuel_kw=jnp.where(runs, fuel, 0.0))
    pressure_bar = jnp.where(problem.served.is_live, pressure_bar, jnp.nan)
    known = pressure_bar, injections(problem, x), arc_flow, link_flow, mode, choice.configuration
    return Solution(*known, *operation, jnp.array(LOCALLY_OPTIMAL), jnp.array(int(Cause.NONE)))


def _is_nearly_linear(problem: Problem, penalties: Penalties) -> Mask | None:
    """Whether the objective is mostly the worth of free injections. None where it never is.

    Fuel alone has many basins, and the long steps that suit a linear objective would jump between them.
    """
    data = problem.data
    if not data.laws.has_market or data.laws.mixes_gases or problem.laws:
        return None
    return (data["network.minimises_fuel"] == 0) & (penalties.objective > 0)


def solve_locally(problem: Problem, job: Job) -> Attempt:
    data, (choice, start) = problem.data, starting_point(problem, job.choice, job.guess)
    settings = job.settings._replace(
        cutoff=(job.settings.cutoff - base_cost(problem)) / objective_scale(problem)
    )
    penalties = job.penalties
    if data.laws.mixes_gases:
        penalties = penalties._replace(law=_FIRMER_FOR_MIXING * penalties.law)
        settings = settings._replace(most_steps=_LONGER_FOR_MIXING * settings.most_steps)
    program = program_of(problem, choice, penalties.objective)
    bounds = bounds_of(problem, choice, penalties, start)
    result = minimize(program, start, *bounds, settings, _is_nearly_linear(problem, penalties))
    solution = solution_at(problem, choice, result.x)

    data = in_state(data, solution)
    is_within = limits_hold(data, solution) & (result.violation <= MOST_VIOLATION)
    is_sound = (
        (problem.base.cause == Cause.NONE)
        & result.stationary
        & equations_hold(data, solution, problem.served.is_live)
    )
    cause = jnp.where(is_within, jnp.where(is_sound, Cause.NONE, Cause.NO_CONVERGENCE), Cause.LIMITS)
    cause = jnp.where(jnp.all(problem.served.is_balanced), cause, Cause.IMBALANCE)
    is_valid = has_valid_numbers(data)
    if problem.laws.of_state:
        # The violation stays infinite if even the first point gave NaN.
        is_valid &= result.violation < jnp.inf
    cause = jnp.where(is_valid, cause, Cause.INVALID_NUMBERS).astype(int)
    solution = solution._replace(
        status=jnp.where(cause == Cause.NONE, LOCALLY_OPTIMAL, NOT_SOLVED), cause=cause
    )
    objective = objective_at(problem, solution)
    return Attempt(choice, problem.base, result, solution, objective, problem.scales.pressure)
