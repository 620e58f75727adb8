"""A primal-dual interior-point method with a filter line search (Wächter and Biegler), wholly inside `jit`.

It minimises f(x) subject to lower ≤ g(x) ≤ upper. Each side of each row is elastic: it may be broken at a
penalty. So there always is an interior, any start will do, multipliers stay bounded when rows repeat one
another, and a program with no solution ends where it is broken least.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._linalg.kkt import Kkt, Program
from gasjax._physics.types import Codes, Mask, Scalar, Values

_LAST_BARRIER = 1e-11
_PRIMAL_TOLERANCE = 1e-10
_DUAL_TOLERANCE = 1e-7
# This caps the weight of a row, so that the condensed matrix keeps some digits for the curvature.
_DUAL_REGULARISATION = 1e-10
_FILTER_LENGTH = 6
_MOST_HALVINGS = 6
# A step shorter than this leads to a restart, but only so many steps after the start or the last restart.
_SHORT_STEP = 0.1
_STEPS_BEFORE_RESTART, _STEPS_BETWEEN_RESTARTS = 3, 12
# The barrier of a restart, as a share of the largest penalty that a row pays.
_RESTART_SHARE = 0.1
# The scaled objective is of order one, so penalties that add up to this mean that some row stays broken.
_HOPELESS_PENALTY = 1.0
_SIDE = np.array([[-1.0], [1.0]])


# For a solve that no restart follows. About one network in a thousand needs more than the usual steps.
MOST_STEPS_ALONE = 500


class Settings(NamedTuple):
    barrier: Any = 0.1  # the first; a smaller one stays nearer to the start
    most_steps: Any = 120
    cutoff: Any = np.inf  # stop once the objective will evidently end above this
    # Below this barrier, stop once some row seems to stay broken. The higher it is, the more often that errs.
    give_up_below: Any = 1e-4


class Result(NamedTuple):
    x: Values
    multiplier: Values  # of each row: positive at its upper bound, negative at its lower
    binding: Mask
    violation: Scalar
    penalty: Scalar  # the violation, weighted
    stationary: Mask
    steps: Codes


class _Point(NamedTuple):
    """For each side of each row, excess + slack = elastic, and the two duals add up to the penalty weight."""

    x: Values
    slack: Values
    elastic: Values
    slack_dual: Values
    elastic_dual: Values


class _Residuals(NamedTuple):
    """Of the KKT conditions at a point, and what the filter judges it by."""

    infeasibility: Scalar  # of excess + slack = elastic, summed
    objective: Scalar  # with the penalty on the elastic variables
    barrier_term: Scalar  # what the barrier parameter multiplies
    violation: Scalar
    penalty: Scalar
    worst_penalty: Scalar
    primal_error: Scalar
    dual_error: Scalar
    complementarity: Scalar


class _State(NamedTuple):
    point: _Point
    excess: Values
    residuals: _Residuals
    step: _Point
    lengths: Values  # primal, dual
    barrier: Scalar
    shift: Scalar  # the last that the inertia needed
    filter: Values  # (infeasibility, barrier objective) of the last points
    done: Mask
    halvings: Codes
    restart_wait: Codes
    steps: Codes


class _Sides(NamedTuple):
    """An equality uses its upper side alone, with a multiplier of either sign."""

    used: Mask
    equal: Mask
    bound: Values
    penalty: Values

    def excess(self, values: Values) -> Values:
        return jnp.where(self.used, _SIDE * (values - self.bound), 0.0)

    def multiplier(self, point: _Point) -> Values:
        dual = jnp.where(self.equal, (point.slack_dual - point.elastic_dual) / 2, point.slack_dual)
        return _across_sides(jnp.where(self.used, _SIDE * dual, 0.0))


def minimize(program: Program, start: Values, bound: Values, penalty: Values, settings: Settings) -> Result:
    """`bound` and `penalty` have the shape (2, rows): the lower sides, then the upper."""
    equal = bound[0] == bound[1]
    used = jnp.isfinite(bound) & ~(equal & (_SIDE < 0))
    sides = _Sides(used, equal, jnp.where(used, bound, 0.0), penalty)
    last = jax.lax.while_loop(
        lambda state: ~state.done & (state.steps < settings.most_steps),
        partial(_iterate, program, sides, settings, start),
        _initial_state(sides, start, sides.excess(program.values(start)[1]), settings),
    )
    point, now = last.point, last.residuals
    binding = jnp.any(used & (equal | (point.slack_dual > point.slack)), axis=0)
    stationary = (now.complementarity <= 1e-8) & (now.dual_error <= 100 * _DUAL_TOLERANCE)
    return Result(
        point.x, sides.multiplier(point), binding, now.violation, now.penalty, stationary, last.steps
    )


def _initial_state(sides: _Sides, x: Values, excess: Values, settings: Settings) -> _State:
    """The slacks are set as if every row could be met, which is the fast way when that is so."""
    barrier, zero = jnp.asarray(settings.barrier, dtype=float), jnp.zeros((), dtype=int)
    slack = jnp.where(sides.equal, barrier / sides.penalty, jnp.maximum(jnp.abs(excess), barrier))
    slack_dual = jnp.where(sides.equal, sides.penalty, jnp.minimum(barrier / slack, sides.penalty / 2))
    elastic_dual = jnp.where(sides.equal, sides.penalty, sides.penalty - slack_dual)
    point = _Point(x, slack, barrier / elastic_dual, slack_dual, elastic_dual)
    return _State(
        point=point,
        excess=excess,
        residuals=_Residuals(*[jnp.full((), jnp.inf, dtype=float)] * len(_Residuals._fields)),
        step=jax.tree.map(jnp.zeros_like, point),
        lengths=jnp.zeros(2),
        barrier=barrier,
        shift=jnp.zeros(()),
        filter=jnp.full((_FILTER_LENGTH, 2), jnp.inf, dtype=float),
        done=jnp.array(False),
        halvings=zero,
        restart_wait=zero + _STEPS_BEFORE_RESTART,
        steps=zero,
    )


def _iterate(program: Program, sides: _Sides, settings: Settings, start: Values, state: _State) -> _State:
    """Try the pending step. If the filter accepts it, find the next one; if not, halve it."""
    is_jammed = (state.lengths[0] < _SHORT_STEP) & (state.restart_wait <= 0)
    is_jammed &= state.residuals.infeasibility > _PRIMAL_TOLERANCE
    state = jax.lax.cond(is_jammed, partial(_restarted, sides), lambda state: state, state)
    lengths = (state.lengths[0],) * 3 + (state.lengths[1],) * 2
    point = _Point(
        *(old + length * by for old, length, by in zip(state.point, lengths, state.step, strict=True))
    )
    objective, values, gradient, kkt = program.expand(point.x, sides.multiplier(point))
    excess = sides.excess(values)
    point = _with_slacks_reset(sides, point, excess)
    # A proximal term toward the start fades with the barrier, and settles directions that nothing else does.
    distance = point.x - start
    now = _residuals(sides, point, excess, objective, gradient + state.barrier * distance, distance)

    is_centred = _is_centred(now, state.barrier)
    lowered = jnp.maximum(jnp.minimum(0.2 * state.barrier, state.barrier**1.5), _LAST_BARRIER)
    barrier = jnp.where(is_centred, lowered, state.barrier)
    # On the central path the optimum lies within the barrier times the number of slack and elastic variables.
    at_least = now.objective - 3 * jnp.sum(sides.used) * state.barrier
    stays_broken = (state.barrier < settings.give_up_below) & (at_least - objective > _HOPELESS_PENALTY)
    done = is_centred & ((at_least > settings.cutoff) | stays_broken | (state.barrier <= _LAST_BARRIER))

    step, next_lengths, shift = _newton_step(
        sides, point, excess, gradient + barrier * distance, kkt, barrier, state.shift
    )
    entry = jnp.stack([now.infeasibility, now.objective + barrier * now.barrier_term])
    entries = jnp.concatenate([entry[None], jnp.where(barrier < state.barrier, jnp.inf, state.filter[:-1])])
    counters = 0 * state.halvings, state.restart_wait - 1, state.steps + 1
    moved = _State(point, excess, now, step, next_lengths, barrier, shift, entries, done, *counters)
    halved = state._replace(
        lengths=state.lengths / 2,
        done=state.halvings > 2 * _MOST_HALVINGS,
        halvings=state.halvings + 1,
        steps=state.steps + 1,
    )
    is_accepted = jnp.isfinite(now.objective + now.infeasibility + now.dual_error) & _passes_filter(
        state, now
    )
    return jax.tree.map(partial(jnp.where, is_accepted), moved, halved)


def _restarted(sides: _Sides, state: _State) -> _State:
    """Short steps mean that rows are in conflict. A barrier as large as their penalty lets them settle it.

    The new slack and elastic variables minimise the barrier objective at x, and leave no infeasibility.
    """
    barrier, excess = jnp.maximum(state.barrier, _RESTART_SHARE * state.residuals.worst_penalty), state.excess
    width, half = barrier / (sides.penalty * (1 + sides.equal)), jnp.abs(excess) / 2
    least = width + width**2 / (jnp.sqrt(width**2 + half**2) + half)
    slack, elastic = least + jnp.maximum(-excess, 0.0), least + jnp.maximum(excess, 0.0)
    return state._replace(
        point=_Point(state.point.x, slack, elastic, barrier / slack, barrier / elastic),
        lengths=jnp.zeros(2),
        barrier=barrier,
        filter=jnp.full_like(state.filter, jnp.inf),
        restart_wait=jnp.full_like(state.restart_wait, _STEPS_BETWEEN_RESTARTS),
    )


def _with_slacks_reset(sides: _Sides, point: _Point, excess: Values) -> _Point:
    """A slack or elastic variable with a small dual takes up what the curvature of its row has left."""
    small = 0.1 * sides.penalty
    slack, elastic = point.elastic - excess, point.slack + excess
    by_slack = (point.slack_dual < small) & (slack > point.slack / 2)
    by_elastic = (point.elastic_dual < small) & (elastic > point.elastic / 2)
    return point._replace(
        slack=jnp.where(sides.used & by_slack, slack, point.slack),
        elastic=jnp.where(sides.used & by_elastic, elastic, point.elastic),
    )


def _residuals(
    sides: _Sides, point: _Point, excess: Values, objective: Scalar, gradient: Values, distance: Values
) -> _Residuals:
    _, slack, elastic, slack_dual, elastic_dual = point

    def summed(values: Values) -> Scalar:
        return jnp.sum(jnp.where(sides.used, values, 0.0))

    def largest(values: Values) -> Scalar:
        return jnp.max(jnp.where(sides.used, values, 0.0))

    residual = jnp.abs(excess + slack - elastic)
    broken = jnp.where(sides.equal, jnp.abs(excess), jnp.maximum(excess, 0.0))
    return _Residuals(
        infeasibility=summed(residual),
        objective=objective + summed(sides.penalty * (elastic + sides.equal * slack)),
        barrier_term=jnp.sum(distance**2) / 2
        - jnp.sum(jnp.log(jnp.prod(jnp.where(sides.used, slack * elastic, 1.0), axis=0))),
        violation=summed(broken),
        penalty=summed(sides.penalty * broken),
        worst_penalty=largest(sides.penalty * broken),
        primal_error=largest(residual),
        dual_error=jnp.max(jnp.abs(gradient)) / jnp.maximum(1.0, largest(slack_dual * ~sides.equal) / 100),
        complementarity=largest(jnp.maximum(slack * slack_dual, elastic * elastic_dual)),
    )


def _passes_filter(state: _State, now: _Residuals) -> Mask:
    """The point must be better than each of the last ones in infeasibility or in the barrier objective."""
    value = now.objective + state.barrier * now.barrier_term
    nearer = now.infeasibility <= jnp.maximum(0.9999 * state.filter[:, 0], _PRIMAL_TOLERANCE)
    lower = value <= state.filter[:, 1] + 1e-12 * jnp.abs(value)
    bounded = now.infeasibility <= 10 * jnp.maximum(state.filter[0, 0], 1.0)
    return (jnp.all(nearer | lower) & bounded) | (state.halvings >= _MOST_HALVINGS)


def _is_centred(now: _Residuals, barrier: Scalar) -> Mask:
    # Near the end, rounding keeps the dual error above the barrier.
    dual_met = now.dual_error <= jnp.maximum(10 * barrier, _DUAL_TOLERANCE)
    return (
        dual_met
        & (now.complementarity <= 10 * barrier)
        & (now.primal_error <= jnp.minimum(10 * barrier, 0.2))
    )


def _newton_step(
    sides: _Sides, point: _Point, excess: Values, gradient: Values, kkt: Kkt, barrier: Scalar, shift: Scalar
) -> tuple[_Point, Values, Scalar]:
    """The step, its primal and dual lengths up to the boundary, and the shift that it took."""
    _, slack, elastic, slack_dual, elastic_dual = point
    per_slack_dual, per_elastic_dual = 1 / slack_dual, 1 / elastic_dual
    compliance = slack * per_slack_dual + elastic * per_elastic_dual + _DUAL_REGULARISATION
    weight = jnp.where(sides.used, 1 / compliance, 0.0)
    target = excess + barrier * (per_slack_dual - per_elastic_dual)
    factors, shift = _factorise_convexified(kkt, kkt.condensed(_across_sides(weight)), barrier, shift)
    dx = kkt.solve(factors, -gradient - kkt.transposed_times(_across_sides(_SIDE * weight * target)))
    dual = weight * (_SIDE * kkt.times(dx) + target)
    d_slack = jnp.where(sides.used, (barrier - slack * dual) * per_slack_dual - slack, 0.0)
    d_elastic = jnp.where(sides.used, (barrier + elastic * dual) * per_elastic_dual - elastic, 0.0)
    primal = jnp.min(jnp.minimum(d_slack / slack, d_elastic / elastic))
    of_duals = jnp.min(jnp.minimum(dual * per_slack_dual, -dual * per_elastic_dual))
    to_boundary = jnp.maximum(0.99, 1 - barrier)
    lengths = to_boundary / jnp.maximum(-jnp.stack([primal, of_duals]), to_boundary)
    return _Point(dx, d_slack, d_elastic, dual, -dual), lengths, shift


def _factorise_convexified(
    kkt: Kkt, matrix: Values, barrier: Scalar, last_shift: Scalar
) -> tuple[Values, Scalar]:
    """The inertia correction: add about the least multiple of the identity that makes the matrix definite."""
    first = jnp.where(last_shift > 0, jnp.maximum(last_shift / 4, 1e-9), 1e-5)

    def attempt(state: tuple[Values, Mask, Scalar]) -> tuple[Values, Mask, Scalar]:
        shift = jnp.where(state[2] < 0, 0.0, jnp.where(state[2] == 0, first, 6 * state[2]))
        return *kkt.factorise(matrix, barrier + shift), shift

    untried = matrix, jnp.array(False), jnp.array(-1.0)
    factors, _, shift = jax.lax.while_loop(lambda state: ~state[1] & (state[2] < 1e12), attempt, untried)
    return factors, jnp.where(shift > 0, shift, last_shift)


def _across_sides(values: Values) -> Values:
    return values[0] + values[1]
