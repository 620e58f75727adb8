"""The interior-point method by itself, on problems 71 and 35 of Hock and Schittkowski."""

from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gasjax._linalg import kkt
from gasjax._optimize.local.derivative import solve_kkt
from gasjax._optimize.local.interior_point import Settings, minimize
from gasjax._programs.target import tracing_for

GROUP = kkt.HostGroup(np.arange(4)[:, None], np.full((1, 1), -1), np.zeros((1, 4), dtype=bool), 1)
PATTERN = kkt.plan_pattern([GROUP], np.ones(4, dtype=bool), 1, is_exact=True)
# The rows are the four variables, their product, their squared length, a sum, and a spare shared row.
PROBLEM_71 = np.array([[1, 1, 1, 1, 25, 40, -inf, -inf], [5, 5, 5, 5, inf, 40, inf, inf]])
PROBLEM_35 = np.array([[0, 0, 0, 0, -inf, -inf, -inf, -inf], [inf, inf, inf, 0, inf, inf, 3, inf]])
OPTIMUM_71 = [1.0, 4.742999637, 3.821149984, 1.379408293]


@jax.jit
def solve(is_71, start, bound, settings):
    def outputs(x):
        a, b, c, d = x
        of_35 = 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c)
        rows = jnp.stack([a, b, c, d, a * b * c * d, jnp.sum(x**2, axis=0), a + b + 2 * c])
        return kkt.Outputs(jnp.where(is_71, a * d * (a + b + c) + c, of_35), rows, jnp.zeros((1, 1)))

    program = kkt.Program(PATTERN, [outputs])
    result = minimize(program, start, bound, jnp.full(bound.shape, 1e4), settings)
    objective, _, _, system = program.expand(result.x, result.multiplier)
    # How the optimum moves with the bound of the row for the squared length.
    return result, objective, solve_kkt(system, result.binding, 1.0 * (jnp.arange(12) == 9))[:4]


def run(is_71, start, bound, **settings):
    return solve(is_71, np.array(start, dtype=float), bound, Settings(*map(float, Settings(**settings))))


@pytest.mark.parametrize("start", [[1, 5, 5, 1], [2, 4, 4, 2], [0, 9, 6, 0.5]])
def test_a_nonconvex_problem_from_inside_and_outside_its_bounds(start):
    result, objective, _ = run(True, start, PROBLEM_71)
    assert result.stationary and result.violation < 1e-9 and result.steps < 40
    np.testing.assert_allclose([objective, *result.x], [17.014017289, *OPTIMUM_71], atol=1e-7)
    assert np.flatnonzero(result.binding).tolist() == [0, 4, 5]


def test_multipliers_and_the_derivative_match_differences():
    result, _, slope = run(True, [1, 5, 5, 1], PROBLEM_71)
    above, below = (
        run(True, [1, 5, 5, 1], PROBLEM_71 + step * (np.arange(8) == 5)) for step in (1e-3, -1e-3)
    )
    assert result.multiplier[5] == pytest.approx(float(below[1] - above[1]) / 2e-3, rel=1e-5)
    np.testing.assert_allclose(slope, (above[0].x - below[0].x) / 2e-3, atol=1e-6)


def test_a_convex_problem_with_a_fixed_variable():
    result, objective, _ = run(False, [0.5, 0.5, 0.5, 1], PROBLEM_35)
    np.testing.assert_allclose([objective, *result.x], [1 / 9, 4 / 3, 7 / 9, 4 / 9, 0], atol=1e-8)


def test_a_problem_without_a_solution_ends_where_it_is_broken_least():
    bound = PROBLEM_35.copy()
    bound[1, 6] = -2
    result, _, _ = run(False, [0.5, 0.5, 0.5, 1], bound, give_up_below=0)
    # Lowering the third variable by 1 mends the sum by 2, which is the cheapest way.
    assert result.violation == pytest.approx(1, abs=1e-6) and result.x[2] == pytest.approx(-1, abs=1e-6)


def test_a_cutoff_below_the_optimum_ends_it_early():
    whole, cut = (run(True, [1, 5, 5, 1], PROBLEM_71, cutoff=cutoff)[0] for cutoff in (18, 5))
    assert whole.stationary and not cut.stationary and cut.steps < whole.steps


def dense_71(start, predicts):
    def whole(x):
        a, b, c, d = x
        rows = jnp.stack([a, b, c, d, a * b * c * d, jnp.sum(x**2), a + b + 2 * c, 0 * a])
        return a * d * (a + b + c) + c, rows

    program = kkt.Program(PATTERN, (), whole)
    return minimize(program, start, PROBLEM_71, jnp.full(PROBLEM_71.shape, 1e4), Settings(), predicts)


def test_an_accelerator_takes_the_same_steps_in_one_loop_without_a_branch():
    starts = np.array([[1, 5, 5, 1], [2, 4, 4, 2], [0, 9, 6, 0.5], [1, 1, 1, 1]] * 2)
    predicts = np.arange(len(starts)) >= 4
    on_cpu = jax.jit(jax.vmap(dense_71))(starts, predicts)
    with tracing_for("gpu"):
        text = str(jax.make_jaxpr(dense_71)(starts[0], predicts[0]))
        on_gpu = jax.jit(jax.vmap(dense_71))(starts, predicts)
    assert text.count(" while[") == 1
    assert " cond[" not in text
    assert on_cpu.stationary.all()
    np.testing.assert_array_equal(on_gpu.steps, on_cpu.steps)
    np.testing.assert_allclose(on_gpu.x, on_cpu.x, atol=1e-9)
    np.testing.assert_allclose(on_cpu.x[4:6], [OPTIMUM_71] * 2, atol=1e-7)
    assert on_cpu.steps[4] < on_cpu.steps[0]
