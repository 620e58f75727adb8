"""Derivatives of an optimum, by implicit differentiation of its KKT conditions with the modes held."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from gasjax._linalg.kkt import Kkt
from gasjax._linalg.tangents import jvp_of_moving
from gasjax._model.data import Data
from gasjax._model.solution import Solution, blanked
from gasjax._optimize.local.interior_point import Result
from gasjax._optimize.local.solve import Attempt, solution_at
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.nlp import Penalties, bounds_of, program_of
from gasjax._optimize.model.problem import Choice, Problem, problem_of
from gasjax._optimize.model.variables import Sparsity
from gasjax._physics.types import Mask, Values

# The conditions are singular where the optimum is not unique or binding rows repeat one another.
# Proximal steps of these sizes then pick the least change, and elsewhere converge to the exact one.
_PRIMAL_PROXIMITY, _DUAL_PROXIMITY = 1e-6, 1e-8
_REFINEMENTS = 5


@jax.custom_jvp
def differentiable(data: Data, sparsity: Sparsity, laws: CustomLaws, attempt: Attempt) -> Solution:
    """The solution of `attempt`, which was found without derivatives, as a function of the network."""
    return blanked(attempt.solution)


def _differentiable_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    data, sparsity, laws, attempt = primals

    def replay(varied: tuple[Data, CustomLaws]) -> Solution:
        problem = problem_of(varied[0], sparsity, varied[1], attempt.base)
        x, _ = _optimum(problem, attempt.choice, attempt.result)
        solution = solution_at(problem, attempt.choice, x)
        return blanked(solution._replace(status=attempt.solution.status, cause=attempt.solution.cause))

    return jvp_of_moving(replay, (data, laws), (tangents[0], tangents[2]), only_if=attempt.is_plan)


differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _optimum(problem: Problem, choice: Choice, result: Result) -> tuple[Values, Values]:
    return result.x, jnp.where(result.binding, result.multiplier, 0.0)


def _optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, choice, result = primals
    # Calling it again, and not reading `result`, makes this rule hold at every order.
    x, multiplier = _optimum(problem, choice, result)

    def conditions(varied: Problem) -> Values:
        (_, values), pull_back = jax.vjp(program_of(varied, choice).values, x)
        bounds = bounds_of(varied, choice, Penalties(), x).bound
        at_upper = jnp.where(jnp.isfinite(bounds).all(axis=0), result.multiplier > 0, jnp.isfinite(bounds[1]))
        gradient = jnp.where(varied.sparsity.pattern.is_free, pull_back((jnp.ones(()), multiplier))[0], 0.0)
        return jnp.concatenate(
            [gradient, jnp.where(result.binding, values - jnp.where(at_upper, bounds[1], bounds[0]), 0.0)]
        )

    _, disturbance = jvp_of_moving(conditions, problem, tangents[0])
    kkt = program_of(problem, choice).expand(x, multiplier).kkt
    change = solve_kkt(kkt, result.binding, -disturbance)
    return (x, multiplier), (change[: len(x)], change[len(x) :])


_optimum.defjvp(_optimum_jvp, symbolic_zeros=True)


class ProximalKkt:
    """[H Jᵀ; J 0] for the binding rows, factorised with proximal terms. It carries no derivative."""

    def __init__(self, kkt: Kkt, binding: Mask, proximity: float = _PRIMAL_PROXIMITY) -> None:
        self._kkt = jax.lax.stop_gradient(kkt)
        self._binding = binding
        self._proximity = proximity
        self._weight = binding / _DUAL_PROXIMITY
        self._factors, _ = self._kkt.factorise(self._kkt.condensed(self._weight), proximity)

    def solve(self, right: Values) -> Values:
        """The variables, then the multipliers."""
        kkt = self._kkt

        def refine(_: int, unknowns: Values) -> Values:
            residual = right - _kkt_times(kkt, self._binding, unknowns)
            of_gradient, of_rows = jnp.split(residual, [len(right) - len(self._binding)])
            dx = kkt.solve(self._factors, of_gradient + kkt.transposed_times(self._weight * of_rows))
            return unknowns + jnp.concatenate([dx, self._weight * (kkt.times(dx) - of_rows)])

        return jax.lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(right))

    def shrunk(self, vector: Values) -> Values:
        """Its part along a direction of curvature λ is scaled by proximity / (proximity + λ)."""
        return self._proximity * self._kkt.solve(self._factors, vector)


def _kkt_times(kkt: Kkt, binding: Mask, unknowns: Values) -> Values:
    dx, dy = jnp.split(unknowns, [len(unknowns) - len(binding)])
    of_gradient = kkt.hessian_times(dx) + kkt.transposed_times(binding * dy)
    return jnp.concatenate([of_gradient, binding * kkt.times(dx)])


def solve_kkt(kkt: Kkt, binding: Mask, right: Values) -> Values:
    """[H Jᵀ; J 0]·(dx, dy) = right, for the binding rows. It is differentiable to any order."""
    system = ProximalKkt(kkt, binding)
    return jax.lax.custom_linear_solve(
        partial(_kkt_times, kkt, binding), right, lambda _, right: system.solve(right), symmetric=True
    )
