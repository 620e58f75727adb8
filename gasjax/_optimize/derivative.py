"""Derivatives of an optimum, by implicit differentiation of its optimality conditions with the modes held."""

from typing import Any

import jax
import jax.numpy as jnp

from gasjax._flow.solution import Cause, Solution
from gasjax._network.network import Network
from gasjax._optimize.custom import CustomLaws
from gasjax._optimize.descent import Attempt, blanked, solution_at
from gasjax._optimize.interior_point import Ending, expansion
from gasjax._optimize.problem import Choice, Problem, problem_of
from gasjax._optimize.program import Prices, evaluate
from gasjax._physics.types import Values

# The conditions are singular where the optimum is not unique or binding rows repeat one another.
# Proximal steps of this size then pick the least change, and elsewhere converge to the exact one.
_PROXIMITY = 1e-6
_REFINEMENTS = 3


@jax.custom_jvp
def differentiable(net: Network, laws: CustomLaws, attempt: Attempt) -> Solution:
    """The solution of `attempt`, which was found without derivatives, as a function of the network."""
    return blanked(attempt.solution)


@differentiable.defjvp
def _differentiable_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    attempt = primals[2]
    solved = attempt.solution.cause == Cause.NONE

    def replay(net: Network, laws: CustomLaws) -> Solution:
        # A failed scenario may be NaN inside. This selection stops that before it is summed with others.
        net, laws = jax.tree.map(
            lambda leaf: jnp.where(solved, leaf, jax.lax.stop_gradient(leaf)), (net, laws)
        )
        problem = problem_of(net, laws)
        x, _ = _optimum(problem, attempt.choice, attempt.ending)
        solution = solution_at(problem, attempt.choice, x)
        return blanked(solution._replace(status=attempt.solution.status, cause=attempt.solution.cause))

    return jax.jvp(replay, primals[:2], tangents[:2])


@jax.custom_jvp
def _optimum(problem: Problem, choice: Choice, ending: Ending) -> tuple[Values, Values]:
    return ending.x, jnp.where(ending.binding, ending.multiplier, 0.0)


@_optimum.defjvp
def _optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, choice, ending = primals
    # Calling it again, and not reading `ending`, makes this rule hold at every order.
    x, multiplier = _optimum(problem, choice, ending)
    binding = ending.binding

    def conditions(varied: Problem) -> tuple[Values, Values]:
        def lagrangian(x: Values) -> tuple[Values, Values]:
            fuel, values, rows = evaluate(varied, choice, Prices(), x)
            at_upper = jnp.where(
                jnp.isfinite(rows.bound).all(axis=0), ending.multiplier > 0, jnp.isfinite(rows.bound[1])
            )
            bound = jnp.where(at_upper, rows.bound[1], rows.bound[0])
            return fuel + multiplier @ values, jnp.where(binding, values - bound, 0.0)

        return jax.grad(lagrangian, has_aux=True)(x)

    _, (d_gradient, d_rows) = jax.jvp(conditions, (problem,), (tangents[0],))
    *_, jacobian, hessian = expansion(lambda x: evaluate(problem, choice, Prices(), x)[:2], x, multiplier)
    jacobian = jnp.where(binding[:, None], jacobian, 0.0)
    factors = jax.scipy.linalg.lu_factor(
        hessian + jacobian.T @ jacobian / _PROXIMITY + _PROXIMITY * jnp.eye(len(x))
    )
    dx, d_multiplier = jnp.zeros_like(x), jnp.zeros_like(multiplier)
    for _ in range(_REFINEMENTS):
        off_rows = jacobian @ dx + d_rows
        off_gradient = hessian @ dx + d_multiplier @ jacobian + d_gradient
        correction = -jax.scipy.linalg.lu_solve(factors, off_gradient + off_rows @ jacobian / _PROXIMITY)
        dx, d_multiplier = dx + correction, d_multiplier + (jacobian @ correction + off_rows) / _PROXIMITY
    return (x, multiplier), (dx, d_multiplier)
