"""The part of the search that stays inside one compiled program, for transforms and batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._model.data import Data, machine_column
from gasjax._model.solution import INFEASIBLE, OPTIMAL, Cause, Solution
from gasjax._optimize.local import explore
from gasjax._optimize.local.derivative import differentiable
from gasjax._optimize.local.interior_point import MOST_STEPS_ALONE, Settings
from gasjax._optimize.local.solve import Attempt, Job, solve_locally
from gasjax._optimize.local.starts import WARM_BARRIER, Guess, choice_as_set, no_guess
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.modes import open_options, options_for
from gasjax._optimize.model.problem import Choice, Problem, problem_of
from gasjax._optimize.request import MOST_MODE_VECTORS
from gasjax._optimize.search.incumbent import ABSOLUTE_GAP_KW
from gasjax._physics.types import Codes, Mask, Scalar
from gasjax._programs.packing import Packed

RESTARTS = 8


class _Search(NamedTuple):
    best: Attempt
    rank: Scalar
    guesses: Guess
    number: Codes
    last: Codes  # the number at which it ends


def plan_one(
    data: Data, packed: Packed, laws: CustomLaws, guesses: Guess | None, optimizer: Any
) -> tuple[Solution, Scalar]:
    """One scenario's plan, and a lower bound on its fuel or NaN. Without `guesses` it is one local solve."""
    known_data, known_laws = jax.lax.stop_gradient((data, laws))
    attempt, bound = find_plan(known_data, packed, known_laws, guesses, optimizer)
    return differentiable(data, packed.unpack(), laws, attempt), bound


def find_plan(
    data: Data, packed: Packed, laws: CustomLaws, guesses: Guess | None, optimizer: Any
) -> tuple[Attempt, Scalar]:
    """`plan_one` without derivatives."""
    problem = problem_of(data, packed.unpack(), laws)
    links = len(problem.links.mode)
    first = Job(choice_as_set(links, links), no_guess(links, len(problem.base_arc_flow), len(problem.offset)))
    if guesses is None:
        first = first._replace(settings=Settings(most_steps=MOST_STEPS_ALONE))
    first = jax.tree.map(jnp.asarray, first)
    attempt = (
        solve_locally(problem, first) if guesses is None else _search(problem, first, guesses, optimizer)
    )

    curves = 0.0 if problem.machines is None else machine_column(problem.data, "fuel_coefficients", 0.0)
    has_floor = (data["network.minimises_fuel"] != 0) & jnp.all(curves >= 0) & (not laws.fuels)
    burns_nothing = attempt.is_plan & (attempt.objective <= ABSOLUTE_GAP_KW) & has_floor
    is_ruled_out = (attempt.solution.cause == Cause.LIMITS) & _limits_exclude_each_other(problem)
    status = jnp.where(is_ruled_out, INFEASIBLE, jnp.where(burns_nothing, OPTIMAL, attempt.solution.status))
    attempt = attempt._replace(solution=attempt.solution._replace(status=status))
    return attempt, jnp.where(burns_nothing, 0.0, jnp.nan)


def _limits_exclude_each_other(problem: Problem) -> Mask:
    """Whether the pressure limits of nodes with a fixed offset leave no interval, whatever the links do."""
    lower, upper = problem.interval
    return (problem.base.cause == Cause.NONE) & jnp.any(lower - upper > 1e-6 * problem.scales.pressure**2)


def _rank(attempt: Attempt) -> Scalar:
    """Plans by their objective, then the rest by how far they miss."""
    miss = jnp.where(jnp.isnan(attempt.result.violation), jnp.inf, attempt.result.violation)
    return jnp.where(attempt.is_plan, attempt.objective, 1e30 * (1 + miss))


def _mode_vectors(problem: Problem, as_set: Choice) -> tuple[Codes, Any]:
    """Their count, and the function from a number to one. If they are too many, only the one as set."""
    staging, links = problem.data.structure.staging, np.arange(len(as_set.link_mode))
    if staging is None:
        options = options_for(jnp.ones(len(links), dtype=int), 1)
    else:
        counts = jnp.sum(jnp.any(staging.stage >= 0, axis=2), axis=1)
        options = options_for(
            jnp.where(staging.column >= 0, counts[staging.column], 1), staging.stage.shape[1]
        )
    flow_is_fixed = ~problem.split(problem.sparsity.pattern.is_free).link_flow
    viable = open_options(options, problem.links, problem.base_link_flow, flow_is_fixed)
    radix, position = viable.sum(axis=1), jnp.cumsum(viable, axis=1)
    totals = jnp.cumprod(radix.astype(float))
    are_few = totals[-1] <= MOST_MODE_VECTORS
    place = jnp.where(are_few, totals / radix, 1).astype(int)

    def vector(number: Codes) -> Choice:
        option = jnp.sum(position <= (number // place % radix)[:, None], axis=1)
        mode, configuration = (jnp.asarray(table[0])[option] for table in options[:2])
        return _pick(are_few, as_set._replace(link_mode=mode, configuration=configuration), as_set)

    return jnp.where(are_few, totals[-1], 1).astype(int), vector


def _search(problem: Problem, first: Job, guesses: Guess, optimizer: Any) -> Attempt:
    """Every mode vector where they are few, then further starts with the best of them."""
    vectors, vector = _mode_vectors(problem, first.choice)
    restarts = RESTARTS if optimizer is None else RESTARTS + explore.FINISHED
    has_basins = bool(problem.laws) or problem.machines is not None or optimizer is not None
    # With simple stations, basins come from the links whose flow can change. Each of them earns one restart,
    # and the rest follow only if one of those disagrees with the best plan.
    agreeing = jnp.minimum(jnp.sum(problem.split(problem.sparsity.pattern.is_free).link_flow), RESTARTS)
    solve = jax.jit(lambda job: solve_locally(problem, job))

    def with_explored(choice: Choice, own: Guess) -> Guess:
        found = explore.explore(problem, choice, guesses, optimizer)
        return jax.tree.map(lambda plain, better: jnp.concatenate([plain[:RESTARTS], better]), own, found)

    def step(now: _Search) -> _Search:
        is_listing, restart = now.number < vectors, jnp.maximum(now.number - vectors, 0)
        choice, own = _pick(is_listing, vector(now.number), now.best.choice), now.guesses
        if optimizer is not None:
            own = jax.lax.cond(now.number == vectors, with_explored, lambda _, own: own, choice, own)
        guess = _pick(is_listing, first.guess, jax.tree.map(lambda values: values[restart], own))
        settings = Settings(
            barrier=jnp.where(
                is_listing, first.settings.barrier, jnp.where(restart < RESTARTS, 1e-2, WARM_BARRIER)
            ),
            # A restart that will end no better than the best plan stops as soon as that shows.
            cutoff=now.rank - jnp.where(is_listing, 0.0, 1e-5) * jnp.abs(now.rank),
            give_up_below=jnp.where(is_listing & (vectors > 1), jnp.inf, first.settings.give_up_below),
        )
        attempt = solve(Job(choice, guess, settings))
        # A margin keeps the first of equal plans, so that rounding does not pick among them.
        is_better = (now.number == 0) | (_rank(attempt) < now.rank - 1e-9 * jnp.abs(now.rank))
        best, rank = _pick(is_better, (attempt, _rank(attempt)), (now.best, now.rank))
        disagrees = ~is_listing & (
            ~now.best.is_plan | (jnp.abs(attempt.objective - now.rank) > 1e-3 * jnp.abs(now.rank))
        )
        return _Search(best, rank, own, now.number + 1, jnp.where(disagrees, vectors + restarts, now.last))

    typed = first._replace(settings=Settings(*map(jnp.asarray, first.settings)))
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), solve.eval_shape(typed))
    last = vectors + (restarts if has_basins else agreeing)
    start = _Search(
        blank, jnp.array(jnp.inf, dtype=float), jax.tree.map(lambda x: x[:restarts], guesses), 0 * last, last
    )
    return jax.lax.while_loop(lambda now: now.number < now.last, step, start).best


def _pick(condition: Mask, this: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), this, otherwise)
