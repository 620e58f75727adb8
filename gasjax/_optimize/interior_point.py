"""A primal-dual interior-point method for small dense programs, wholly inside `jit`.

It minimises f(x) subject to lower ≤ g(x) ≤ upper. Each side of each row is elastic: it may be
broken at a price. So there always is an interior, any start will do, multipliers stay bounded
when rows repeat one another, and a program with no solution ends where it is broken least.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._physics.types import Codes, Mask, Scalar, Values

Program = Callable[[Values], tuple[Scalar, Values]]

_LAST_BARRIER = 1e-11
_PRIMAL_TOLERANCE = 1e-10
_DUAL_TOLERANCE = 1e-7
# Caps the stiffness of a row, so that the condensed matrix keeps some digits for the curvature.
_DUAL_DAMPING = 1e-10
_FILTER_LENGTH = 6
_MOST_HALVINGS = 6
# A step this short counts as a jam, but only so many steps after the start or the last restart.
_JAM = 0.1
_FIRST_CALM = 3
_CALM_STEPS = 12
_RESTART = 0.1
# No plan's rows are worth this much of scaled fuel.
_HOPELESS = 1.0
_SIDE = np.array([[-1.0], [1.0]])


class Rows(NamedTuple):
    """Arrays of shape (2, rows): the lower sides, then the upper. An infinite bound is none."""

    bound: Values
    price: Values


class Settings(NamedTuple):
    barrier: Scalar | float = 0.1  # the first; a smaller one stays nearer to the start
    most_steps: Codes | int = 120
    cutoff: Scalar | float = np.inf  # stop once the objective will evidently end above this
    # Below this barrier, stop once some row seems to stay broken. The higher it is, the more often that errs.
    give_up_below: Scalar | float = 1e-4


class Ending(NamedTuple):
    x: Values
    multiplier: Values  # of each row: positive at its upper bound, negative at its lower
    binding: Mask
    violation: Scalar
    penalty: Scalar  # the violation at its prices
    stationary: Mask
    steps: Codes


class _Point(NamedTuple):
    """For each side, excess + slack = stretch. `pull` and `room` are the duals of slack and stretch."""

    x: Values
    slack: Values
    stretch: Values
    pull: Values
    room: Values


class _Standing(NamedTuple):
    """How far a point is from optimal."""

    infeasibility: Scalar  # of excess + slack = stretch, summed
    objective: Scalar  # with the price of the stretches
    spread: Scalar  # what the barrier multiplies
    violation: Scalar
    penalty: Scalar
    worst_penalty: Scalar
    primal_error: Scalar
    dual_error: Scalar
    gap: Scalar


class _State(NamedTuple):
    point: _Point
    excess: Values
    standing: _Standing
    step: _Point
    lengths: Values  # primal, dual
    barrier: Scalar
    shift: Scalar
    seen: Values  # the filter: (infeasibility, barrier objective) of the last points
    done: Mask
    halvings: Codes
    calm: Codes  # steps left before a jam may lead to a restart
    steps: Codes


class _Sides(NamedTuple):
    """An equality uses its upper side alone, with a multiplier of either sign."""

    used: Mask
    equal: Mask
    bound: Values
    price: Values

    def excess(self, values: Values) -> Values:
        return jnp.where(self.used, _SIDE * (values - self.bound), 0.0)

    def multiplier(self, point: _Point) -> Values:
        dual = jnp.where(self.equal, (point.pull - point.room) / 2, point.pull)
        return _across_sides(jnp.where(self.used, _SIDE * dual, 0.0))


def expansion(program: Program, x: Values, multiplier: Values) -> tuple[Values, ...]:
    """f, g, the gradient of the Lagrangian, the Jacobian of g and the Hessian of the Lagrangian."""

    def first_order(x: Values) -> tuple[tuple[Values, Values], tuple[Values, ...]]:
        (objective, rows), pull_back = jax.vjp(program, x)
        (gradient,) = pull_back((jnp.ones(()), multiplier))
        return (gradient, rows), (objective, rows, gradient)

    (hessian, jacobian), values = jax.jacfwd(first_order, has_aux=True)(x)
    return (*values, jacobian, hessian)


def _solve_convexified(matrix: Values, right: Values, last_shift: Scalar) -> tuple[Values, Scalar]:
    """Add the least multiple of the identity, within a factor, that lets Cholesky succeed."""
    identity = jnp.eye(len(right))
    first = jnp.where(last_shift > 0, jnp.maximum(last_shift / 4, 1e-9), 1e-5)

    def attempt(state: tuple[Values, Scalar]) -> tuple[Values, Scalar]:
        shift = jnp.where(state[1] < 0, 0.0, jnp.where(state[1] == 0, first, 6 * state[1]))
        return jax.lax.linalg.cholesky(matrix + shift * identity, symmetrize_input=False), shift

    factor, shift = jax.lax.while_loop(
        lambda state: jnp.isnan(state[0][-1, -1]) & (state[1] < 1e12),
        attempt,
        (jnp.full_like(matrix, jnp.nan), jnp.array(-1.0)),
    )
    return jax.scipy.linalg.cho_solve((factor, True), right), jnp.where(shift > 0, shift, last_shift)


def _hopeful(sides: _Sides, x: Values, excess: Values, barrier: Scalar) -> _Point:
    """Slacks as if every row could be met, which is the fast way when that is so."""
    slack = jnp.where(sides.equal, barrier / sides.price, jnp.maximum(jnp.abs(excess), barrier))
    pull = jnp.where(sides.equal, sides.price, jnp.minimum(barrier / slack, sides.price / 2))
    room = jnp.where(sides.equal, sides.price, sides.price - pull)
    return _Point(x, slack, barrier / room, pull, room)


def _centred(sides: _Sides, x: Values, excess: Values, barrier: Scalar) -> _Point:
    """The slacks and stretches that minimise the barrier objective at x, which leave no infeasibility."""
    width, half = barrier / (sides.price * (1 + sides.equal)), jnp.abs(excess) / 2
    least = width + width**2 / (jnp.sqrt(width**2 + half**2) + half)
    slack, stretch = least + jnp.maximum(-excess, 0.0), least + jnp.maximum(excess, 0.0)
    return _Point(x, slack, stretch, barrier / slack, barrier / stretch)


def _absorbed(sides: _Sides, point: _Point, excess: Values) -> _Point:
    """Let a loose slack or stretch take up the curvature of its row."""
    loose = 0.1 * sides.price
    slack, stretch = point.stretch - excess, point.slack + excess
    by_slack = (point.pull < loose) & (slack > point.slack / 2)
    by_stretch = (point.room < loose) & (stretch > point.stretch / 2)
    return point._replace(
        slack=jnp.where(sides.used & by_slack, slack, point.slack),
        stretch=jnp.where(sides.used & by_stretch, stretch, point.stretch),
    )


def _standing(
    sides: _Sides, point: _Point, excess: Values, objective: Scalar, gradient: Values, drift: Values
) -> _Standing:
    _, slack, stretch, pull, room = point
    residual = jnp.abs(excess + slack - stretch)
    broken = jnp.where(sides.equal, jnp.abs(excess), jnp.maximum(excess, 0.0))
    paid, penalty = sides.price * (stretch + sides.equal * slack), sides.price * broken
    summed = jnp.stack([residual, paid, jnp.log(slack * stretch), broken, penalty])
    infeasibility, paid, logs, violation, total = jnp.sum(jnp.where(sides.used, summed, 0.0), axis=(1, 2))
    largest = jnp.stack([penalty, residual, jnp.maximum(slack * pull, stretch * room), pull * ~sides.equal])
    worst, primal_error, gap, force = jnp.max(jnp.where(sides.used, largest, 0.0), axis=(1, 2))
    dual_error = jnp.max(jnp.abs(gradient)) / jnp.maximum(1.0, force / 100)
    spread = drift @ drift / 2 - logs
    return _Standing(
        infeasibility, objective + paid, spread, violation, total, worst, primal_error, dual_error, gap
    )


def _is_acceptable(state: _State, now: _Standing) -> Mask:
    """A filter: the point must be better than each of the last ones in infeasibility or in objective."""
    value = now.objective + state.barrier * now.spread
    nearer = now.infeasibility <= jnp.maximum(0.9999 * state.seen[:, 0], _PRIMAL_TOLERANCE)
    lower = value <= state.seen[:, 1] + 1e-12 * jnp.abs(value)
    tame = now.infeasibility <= 10 * jnp.maximum(state.seen[0, 0], 1.0)
    return (jnp.all(nearer | lower) & tame) | (state.halvings >= _MOST_HALVINGS)


def _is_centred(now: _Standing, barrier: Scalar) -> Mask:
    # Near the end, rounding keeps the dual error above the barrier.
    dual_met = now.dual_error <= jnp.maximum(10 * barrier, _DUAL_TOLERANCE)
    return dual_met & (now.gap <= 10 * barrier) & (now.primal_error <= jnp.minimum(10 * barrier, 0.2))


def _newton_step(
    sides: _Sides,
    point: _Point,
    excess: Values,
    derivatives: tuple[Values, ...],
    barrier: Scalar,
    shift: Scalar,
) -> tuple[_Point, Values, Scalar]:
    """The step, its primal and dual lengths up to the boundary, and the shift that it took."""
    _, slack, stretch, pull, room = point
    gradient, jacobian, hessian = derivatives
    stiffness = jnp.where(sides.used, 1 / (slack / pull + stretch / room + _DUAL_DAMPING), 0.0)
    target = excess + barrier / pull - barrier / room
    matrix = hessian + (jacobian.T * _across_sides(stiffness)) @ jacobian + barrier * jnp.eye(len(gradient))
    right = gradient + _across_sides(_SIDE * stiffness * target) @ jacobian
    dx, shift = _solve_convexified(matrix, -right, shift)
    dual = stiffness * (_SIDE * (jacobian @ dx) + target)
    d_slack = jnp.where(sides.used, (barrier - slack * dual) / pull - slack, 0.0)
    d_stretch = jnp.where(sides.used, (barrier + stretch * dual) / room - stretch, 0.0)
    shrinkage = [jnp.minimum(d_slack / slack, d_stretch / stretch), jnp.minimum(dual / pull, -dual / room)]
    reach = jnp.maximum(0.99, 1 - barrier)
    lengths = reach / jnp.maximum(-jnp.min(jnp.stack(shrinkage), axis=(1, 2)), reach)
    return _Point(dx, d_slack, d_stretch, dual, -dual), lengths, shift


def _restarted_if_jammed(sides: _Sides, state: _State) -> _State:
    """Short steps mean that rows are in conflict. A barrier as large as their penalty lets them settle it."""
    jammed = (
        (state.lengths[0] < _JAM) & (state.calm <= 0) & (state.standing.infeasibility > _PRIMAL_TOLERANCE)
    )
    barrier = jnp.maximum(state.barrier, _RESTART * state.standing.worst_penalty)
    fresh = state._replace(
        point=_centred(sides, state.point.x, state.excess, barrier),
        lengths=jnp.zeros(2),
        barrier=barrier,
        seen=jnp.full_like(state.seen, jnp.inf),
        calm=jnp.full_like(state.calm, _CALM_STEPS),
    )
    return _either(jammed, fresh, state)


def minimize(program: Program, start: Values, at_start: Values, rows: Rows, settings: Settings) -> Ending:
    """`at_start` is g(start)."""
    equal = rows.bound[0] == rows.bound[1]
    used = jnp.isfinite(rows.bound) & ~(equal & (_SIDE < 0))
    sides = _Sides(used, equal, jnp.where(used, rows.bound, 0.0), rows.price)
    count = jnp.sum(used)

    def iterate(state: _State) -> _State:
        state = _restarted_if_jammed(sides, state)
        lengths = (state.lengths[0],) * 3 + (state.lengths[1],) * 2
        point = _Point(
            *(old + length * by for old, length, by in zip(state.point, lengths, state.step, strict=True))
        )
        objective, values, gradient, jacobian, hessian = expansion(program, point.x, sides.multiplier(point))
        excess = sides.excess(values)
        point = _absorbed(sides, point, excess)
        # A weak pull toward the start, fading with the barrier, settles directions that nothing else does.
        drift = point.x - start
        now = _standing(sides, point, excess, objective, gradient + state.barrier * drift, drift)
        sound = jnp.isfinite(now.objective + now.infeasibility + now.dual_error)

        centred = _is_centred(now, state.barrier)
        lowered = jnp.maximum(jnp.minimum(0.2 * state.barrier, state.barrier**1.5), _LAST_BARRIER)
        barrier = jnp.where(centred, lowered, state.barrier)
        at_least = now.objective - 3 * count * state.barrier
        stays_broken = (state.barrier < settings.give_up_below) & (at_least - objective > _HOPELESS)
        hopeless = (at_least > settings.cutoff) | stays_broken

        derivatives = gradient + barrier * drift, jacobian, hessian
        step, next_lengths, shift = _newton_step(sides, point, excess, derivatives, barrier, state.shift)
        entry = jnp.stack([now.infeasibility, now.objective + barrier * now.spread])
        seen = jnp.concatenate([entry[None], jnp.where(barrier < state.barrier, jnp.inf, state.seen[:-1])])
        done = centred & (hopeless | (state.barrier <= _LAST_BARRIER))
        counters = 0 * state.halvings, state.calm - 1, state.steps + 1
        moved = _State(point, excess, now, step, next_lengths, barrier, shift, seen, done, *counters)
        halved = state._replace(
            lengths=state.lengths / 2,
            done=state.halvings > 2 * _MOST_HALVINGS,
            halvings=state.halvings + 1,
            steps=state.steps + 1,
        )
        return _either(sound & _is_acceptable(state, now), moved, halved)

    barrier, zero = jnp.asarray(settings.barrier, dtype=float), jnp.zeros((), dtype=int)
    point = _hopeful(sides, start, sides.excess(at_start), barrier)
    first = _State(
        point=point,
        excess=sides.excess(at_start),
        standing=_Standing(*jnp.full(len(_Standing._fields), jnp.inf, dtype=float)),
        step=jax.tree.map(jnp.zeros_like, point),
        lengths=jnp.zeros(2),
        barrier=barrier,
        shift=jnp.zeros(()),
        seen=jnp.full((_FILTER_LENGTH, 2), jnp.inf, dtype=float),
        done=jnp.array(False),
        halvings=zero,
        calm=zero + _FIRST_CALM,
        steps=zero,
    )
    last = jax.lax.while_loop(lambda state: ~state.done & (state.steps < settings.most_steps), iterate, first)
    point, now = last.point, last.standing
    binding = jnp.any(used & (equal | (point.pull > point.slack)), axis=0)
    stationary = (now.gap <= 1e-8) & (now.dual_error <= 100 * _DUAL_TOLERANCE)
    return Ending(
        point.x, sides.multiplier(point), binding, now.violation, now.penalty, stationary, last.steps
    )


def _either(condition: Mask, this: _State, otherwise: _State) -> _State:
    return jax.tree.map(
        lambda one, other: one if one is other else jnp.where(condition, one, other), this, otherwise
    )


def _across_sides(values: Values) -> Values:
    return values[0] + values[1]
