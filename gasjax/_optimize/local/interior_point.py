"""A primal-dual interior-point method with a filter line search (Wächter and Biegler), wholly inside `jit`.

It minimises f(x) subject to lower ≤ g(x) ≤ upper. Each side of each row is elastic: it may be broken at a
penalty. So there always is an interior, any start will do, multipliers stay bounded when rows repeat one
another, and a program with no solution ends where it is broken least.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._linalg.kkt import Program
from gasjax._optimize.local.newton_step import (
    LAST_BARRIER,
    SIDE,
    NewtonStep,
    NewtonSystem,
    Point,
    Shifts,
    Sides,
)
from gasjax._physics.types import Codes, Mask, Scalar, Values
from gasjax._programs.target import target_platform

T = TypeVar("T")

_PRIMAL_TOLERANCE = 1e-10
_DUAL_TOLERANCE = 1e-7
# Where many points are optimal, rounding would drive the last steps on among them, and off the curved rows.
_CLOSING_DAMPING = 1e-3
_MOST_PREDICTED_STEPS = 25
# Of the scaled rows, summed. It covers a user's constraints, which the unreduced check does not know.
MOST_VIOLATION = 1e-7
_FILTER_LENGTH = 6
_MOST_HALVINGS = 6
# A step shorter than this leads to a restart, but only so many steps after the start or the last restart.
_SHORT_STEP = 0.1
_STEPS_BEFORE_RESTART, _STEPS_BETWEEN_RESTARTS = 3, 12
# The barrier of a restart, as a share of the largest penalty that a row pays.
_RESTART_SHARE = 0.1
# The scaled objective is of order one, so penalties that add up to this mean that some row stays broken.
_HOPELESS_PENALTY = 1.0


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
    point: Point
    excess: Values
    residuals: _Residuals
    pending: NewtonStep
    shifts: Shifts
    filter: Values  # (infeasibility, barrier objective) of the last points
    predicts: Mask  # whether the steps are still Mehrotra's
    done: Mask
    halvings: Codes
    restart_wait: Codes
    steps: Codes
    abandoned_steps: Codes  # predicted ones that led nowhere; they do not count toward the limit


def minimize(
    program: Program,
    start: Values,
    bound: Values,
    penalty: Values,
    settings: Settings,
    predicts: Mask | None = None,
) -> Result:
    """`bound` and `penalty` have the shape (2, rows): the lower sides, then the upper.

    Where `predicts` is true, it first tries predictor-corrector steps, which suit a nearly linear program.
    At the first sign of trouble it begins again with plain steps, so it fails only where those do.
    """
    equal = bound[0] == bound[1]
    used = jnp.isfinite(bound) & ~(equal & (SIDE < 0))
    sides = Sides(used, equal, jnp.where(used, bound, 0.0), penalty)
    first = _initial_state(sides, start, sides.excess(program.values(start)[1]), settings)

    def begun_again(state: _State) -> _State:
        return first._replace(steps=state.steps, abandoned_steps=state.steps)

    def goes_on(state: _State) -> Mask:
        # Only plain steps may conclude that some row stays broken.
        is_doubtful = state.predicts & (state.residuals.violation > MOST_VIOLATION)
        return (~state.done | is_doubtful) & (state.steps - state.abandoned_steps < settings.most_steps)

    def one_pass(state: _State) -> _State:
        if predicts is not None:
            is_stuck = (state.halvings > 0) | _is_jammed(state) | (state.steps >= _MOST_PREDICTED_STEPS)
            state = _if(state.predicts & (is_stuck | state.done), begun_again, state)
        state = _if(_is_jammed(state), partial(_restarted, sides), state)
        return _iterate(program, sides, settings, start, state, may_predict=predicts is not None)

    last = jax.lax.while_loop(
        goes_on,
        one_pass,
        first if predicts is None else first._replace(predicts=predicts),
    )
    point = last.point
    now = last.residuals
    binding = jnp.any(used & (equal | (point.slack_dual > point.slack)), axis=0)
    stationary = (now.complementarity <= 1e-8) & (now.dual_error <= 100 * _DUAL_TOLERANCE)
    return Result(
        point.x, sides.multiplier(point), binding, now.violation, now.penalty, stationary, last.steps
    )


def _initial_state(sides: Sides, x: Values, excess: Values, settings: Settings) -> _State:
    """The slacks are set as if every row could be met, which is the fast way when that is so."""
    barrier = jnp.asarray(settings.barrier, dtype=float)
    zero = jnp.zeros((), dtype=int)
    slack = jnp.where(sides.equal, barrier / sides.penalty, jnp.maximum(jnp.abs(excess), barrier))
    slack_dual = jnp.where(sides.equal, sides.penalty, jnp.minimum(barrier / slack, sides.penalty / 2))
    elastic_dual = jnp.where(sides.equal, sides.penalty, sides.penalty - slack_dual)
    point = Point(x, slack, barrier / elastic_dual, slack_dual, elastic_dual)
    return _State(
        point=point,
        excess=excess,
        residuals=_Residuals(*[jnp.full((), jnp.inf, dtype=float)] * len(_Residuals._fields)),
        pending=NewtonStep.none(point, barrier),
        shifts=Shifts(jnp.zeros(()), jnp.zeros(())),
        filter=jnp.full((_FILTER_LENGTH, 2), jnp.inf, dtype=float),
        predicts=jnp.array(False),
        done=jnp.array(False),
        halvings=zero,
        restart_wait=zero + _STEPS_BEFORE_RESTART,
        steps=zero,
        abandoned_steps=zero,
    )


def _iterate(
    program: Program, sides: Sides, settings: Settings, start: Values, state: _State, may_predict: bool
) -> _State:
    """Try the pending step. If the filter accepts it, find the next one; if not, halve it."""
    old_barrier = state.pending.barrier
    point = state.pending.taken_from(state.point)
    objective, values, gradient, kkt = program.expand(point.x, sides.multiplier(point))
    excess = sides.excess(values)
    point = _with_slacks_reset(sides, point, excess)
    # A proximal term toward the start fades with the barrier, and settles directions that nothing else does.
    distance = point.x - start
    now = _residuals(sides, point, excess, objective, gradient + old_barrier * distance, distance)
    is_finite = jnp.isfinite(now.objective + now.infeasibility + now.dual_error)
    is_accepted = is_finite & _passes_filter(state, now)

    is_centred = _is_centred(now, old_barrier)
    # On the central path the optimum lies within the barrier times the number of slack and elastic variables.
    at_least = now.objective - 3 * jnp.sum(sides.used) * old_barrier
    stays_broken = (old_barrier < settings.give_up_below) & (at_least - objective > _HOPELESS_PENALTY)
    done = is_centred & ((at_least > settings.cutoff) | stays_broken | (old_barrier <= LAST_BARRIER))

    def next_step(unchanged: tuple[NewtonStep, Shifts]) -> tuple[NewtonStep, Shifts]:
        lowered = jnp.maximum(jnp.minimum(0.2 * old_barrier, old_barrier**1.5), LAST_BARRIER)
        barrier = jnp.where(is_centred, lowered, old_barrier)
        is_closing = (old_barrier <= LAST_BARRIER) & (now.dual_error <= _DUAL_TOLERANCE)
        damping = jnp.where(is_closing, _CLOSING_DAMPING, barrier)
        system = NewtonSystem(sides, point, excess, kkt, damping, state.shifts)
        if may_predict:
            return system.corrected_step(gradient, distance, barrier, state.predicts), system.shifts
        return system.step(gradient, distance, barrier), system.shifts

    halved = state.pending._replace(lengths=state.pending.lengths / 2)
    pending, shifts = _if(is_accepted & ~done, next_step, (halved, state.shifts))
    entry = jnp.stack([now.infeasibility, now.objective + pending.barrier * now.barrier_term])
    earlier = jnp.where(pending.barrier < old_barrier, jnp.inf, state.filter[:-1])
    moved = state._replace(
        point=point,
        excess=excess,
        residuals=now,
        filter=jnp.concatenate([entry[None], earlier]),
        done=done,
        halvings=0 * state.halvings,
        restart_wait=state.restart_wait - 1,
    )
    stayed = state._replace(done=state.halvings > 2 * _MOST_HALVINGS, halvings=state.halvings + 1)
    after = _pick(is_accepted, moved, stayed)._replace(pending=pending, shifts=shifts, steps=state.steps + 1)
    if target_platform() == "cpu":
        return after
    # Where the matrix was not definite, the next pass repeats this one with a larger shift.
    return _pick(shifts.trial > 0, state._replace(shifts=shifts), after)


def _is_jammed(state: _State) -> Mask:
    is_short = (state.pending.lengths[0] < _SHORT_STEP) & (state.restart_wait <= 0)
    return is_short & (state.residuals.infeasibility > _PRIMAL_TOLERANCE)


def _restarted(sides: Sides, state: _State) -> _State:
    """Short steps mean that rows are in conflict. A barrier as large as their penalty lets them settle it.

    The new slack and elastic variables minimise the barrier objective at x, and leave no infeasibility.
    """
    barrier = jnp.maximum(state.pending.barrier, _RESTART_SHARE * state.residuals.worst_penalty)
    width = barrier / (sides.penalty * (1 + sides.equal))
    half = jnp.abs(state.excess) / 2
    least = width + width**2 / (jnp.sqrt(width**2 + half**2) + half)
    slack = least + jnp.maximum(-state.excess, 0.0)
    elastic = least + jnp.maximum(state.excess, 0.0)
    return state._replace(
        point=Point(state.point.x, slack, elastic, barrier / slack, barrier / elastic),
        pending=state.pending._replace(lengths=jnp.zeros(2), barrier=barrier),
        filter=jnp.full_like(state.filter, jnp.inf),
        restart_wait=jnp.full_like(state.restart_wait, _STEPS_BETWEEN_RESTARTS),
    )


def _with_slacks_reset(sides: Sides, point: Point, excess: Values) -> Point:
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
    sides: Sides, point: Point, excess: Values, objective: Scalar, gradient: Values, distance: Values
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
    value = now.objective + state.pending.barrier * now.barrier_term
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


def _if(condition: Mask, change: Callable[[T], T], value: T) -> T:
    """A CPU skips the work that is not needed. On an accelerator a branch would wait for the host."""
    if target_platform() == "cpu":
        return jax.lax.cond(condition, change, lambda same: same, value)
    return _pick(condition, change(value), value)


def _pick(condition: Mask, this: T, otherwise: T) -> T:
    return jax.tree.map(partial(jnp.where, condition), this, otherwise)
