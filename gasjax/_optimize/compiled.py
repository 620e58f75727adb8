"""The part of the search that stays inside one compiled program, for transforms and batches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.solution import INFEASIBLE, NOT_SOLVED, OPTIMAL, Cause, Solution
from gasjax._network.network import Network
from gasjax._network.validation import is_valid
from gasjax._optimize import explore
from gasjax._optimize.custom import CustomLaws, fuel_is_never_negative
from gasjax._optimize.derivative import differentiable
from gasjax._optimize.descent import Attempt, descend
from gasjax._optimize.interior_point import Settings
from gasjax._optimize.options import open_options, options_of
from gasjax._optimize.preparation import MOST_MODE_VECTORS
from gasjax._optimize.problem import Choice, Problem, problem_of
from gasjax._optimize.program import Prices
from gasjax._optimize.search.incumbent import ABSOLUTE_GAP_KW
from gasjax._optimize.start import choice_as_set, no_guess, random_guesses, starting_point
from gasjax._physics.types import Codes, Mask, Scalar, Values
from gasjax._reduction.layout import layout_of


def plan_one(net: Network, laws: CustomLaws, search: bool, seed: int) -> tuple[Solution, Scalar]:
    """The plan of one scenario, and a lower bound on its fuel or NaN."""
    problem = problem_of(*jax.lax.stop_gradient((net, laws)))
    if search and net._topology.links.size:
        attempt = _search(problem, seed)
    else:
        choice = choice_as_set(problem)
        start = starting_point(problem, choice, no_guess(net._topology))
        attempt = descend(problem, choice, start, Settings(), Prices())
    solution, bound = (
        attempt.solution,
        jnp.where(fuel_is_never_negative(problem.net, laws, jnp), 0.0, jnp.nan),
    )
    cause = jnp.where(is_valid(net._topology, problem.net._numbers), solution.cause, Cause.INVALID_NUMBERS)
    status = jnp.select(
        [
            (cause == Cause.LIMITS) & _limits_exclude_each_other(problem),
            cause != Cause.NONE,
            attempt.fuel_kw - bound <= ABSOLUTE_GAP_KW,
        ],
        [INFEASIBLE, NOT_SOLVED, OPTIMAL],
        solution.status,
    )
    attempt = attempt._replace(solution=solution._replace(status=status, cause=cause))
    return differentiable(net, laws, attempt), jnp.where(status == OPTIMAL, bound, jnp.nan)


def _limits_exclude_each_other(problem: Problem) -> Mask:
    """Whether the pressure limits of nodes with a fixed offset leave no interval, whatever the links do."""
    return problem.settled & jnp.any(
        problem.level_min - problem.level_max > 1e-6 * problem.scales.pressure**2
    )


def _rank(attempt: Attempt) -> Scalar:
    """Plans by their fuel, then the rest by how far they miss."""
    miss = jnp.where(jnp.isnan(attempt.ending.violation), jnp.inf, attempt.ending.violation)
    return jnp.minimum(attempt.fuel_kw, 1e30 * (1 + miss))


def _search(problem: Problem, seed: int) -> Attempt:
    """Every mode vector where they are few, then many starts with the best of them."""
    topology = problem.net._topology
    options, as_set = options_of(topology), choice_as_set(problem)
    viable = open_options(topology, problem.links, problem.base_link_flow)
    radix = viable.sum(axis=1)
    totals = jnp.cumprod(radix.astype(float))
    few = totals[-1] <= MOST_MODE_VECTORS
    vectors, place = jnp.where(few, totals[-1], 1).astype(int), jnp.where(few, totals / radix, 1).astype(int)
    links = np.arange(len(radix))

    def mode_vector(number: Codes) -> Choice:
        option = jnp.argmax(jnp.cumsum(viable, axis=1) > (number // place % radix)[:, None], axis=1)
        mode, configuration = (jnp.asarray(table)[links, option] for table in options[:2])
        listed = as_set._replace(link_mode=mode, configuration=configuration[: topology.count("stations")])
        return _pick(few, listed, as_set)

    # With no cycle and the built-in simple stations, further starts seldom end anywhere else.
    varied = layout_of(topology).cycle_count or problem.laws or problem.machines is not None
    guesses = random_guesses(topology, seed, explore.STARTS)

    def step(number: Codes, state: tuple[Attempt, Scalar, Values]) -> tuple[Attempt, Scalar, Values]:
        best, rank, starts = state
        listing = number < vectors
        choice = _pick(listing, mode_vector(number), best.choice)
        if varied:
            starts = jax.lax.cond(
                number == vectors, lambda: explore.explore(problem, choice, guesses), lambda: starts
            )
        start = jnp.where(
            listing, starting_point(problem, choice, no_guess(topology)), starts[number - vectors]
        )
        barrier = jnp.where(listing, Settings().barrier, explore.BARRIER)
        give_up_below = jnp.where(listing & (vectors > 1), jnp.inf, Settings().give_up_below)
        settings = Settings(barrier, cutoff=rank, give_up_below=give_up_below)
        attempt = descend(problem, choice, start, settings, Prices())
        # A margin keeps the first of equal plans, so that rounding does not pick among them.
        better = (number == 0) | (_rank(attempt) < rank - 1e-9 * jnp.abs(rank))
        best, rank = _pick(better, (attempt, _rank(attempt)), (best, rank))
        return best, rank, starts

    def first() -> Attempt:
        return descend(
            problem, as_set, starting_point(problem, as_set, no_guess(topology)), Settings(), Prices()
        )

    empty = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(first))
    state = (empty, jnp.array(jnp.inf, dtype=float), jnp.zeros((explore.FINISHED, len(empty.ending.x))))
    return jax.lax.fori_loop(0, vectors + (explore.FINISHED if varied else 0), step, state)[0]


def _pick(condition: Mask, this: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), this, otherwise)
