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
_SIDE = np.array([[-1.0], [1.0]])


class Rows(NamedTuple):
    """Arrays of shape (2, rows): the lower sides, then the upper. An infinite bound is none."""

    bound: Values
    price: Values


class Settings(NamedTuple):
    barrier: Scalar | float = 0.1  # the first; a smaller one stays nearer to the start
    most_steps: Codes | int = 120
    cutoff: Scalar | float = np.inf  # stop once the objective will evidently end above this
    give_up: Mask | bool = True  # stop once some row will evidently stay broken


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


class _State(NamedTuple):
    point: _Point
    step: _Point
    lengths: Values  # primal, dual
    barrier: Scalar
    shift: Scalar
    seen: Values  # the filter: (infeasibility, barrier objective) of the last points
    violation: Scalar
    penalty: Scalar  # the violation at its prices
    stationary: Mask
    done: Mask
    halvings: Codes
    steps: Codes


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


def minimize(program: Program, start: Values, at_start: Values, rows: Rows, settings: Settings) -> Ending:
    """`at_start` is g(start)."""
    # An equality uses its upper side alone, with a multiplier of either sign.
    equal = rows.bound[0] == rows.bound[1]
    used = jnp.isfinite(rows.bound) & ~(equal & (_SIDE < 0))
    bound, price = jnp.where(used, rows.bound, 0.0), rows.price
    count = jnp.sum(used)

    def excess_of(values: Values) -> Values:
        return jnp.where(used, _SIDE * (values - bound), 0.0)

    def multiplier_of(point: _Point) -> Values:
        dual = jnp.where(equal, (point.pull - point.room) / 2, point.pull)
        return _across_sides(jnp.where(used, _SIDE * dual, 0.0))

    def iterate(state: _State) -> _State:
        lengths = (state.lengths[0],) * 3 + (state.lengths[1],) * 2
        point = _Point(
            *(
                old + length * change
                for old, length, change in zip(state.point, lengths, state.step, strict=True)
            )
        )
        x, slack, stretch, pull, room = point
        objective, values, gradient, jacobian, hessian = expansion(program, x, multiplier_of(point))
        excess = excess_of(values)
        residual = jnp.abs(excess + slack - stretch)
        broken = jnp.where(equal, jnp.abs(excess), jnp.maximum(excess, 0.0))
        terms = (
            residual,
            price * (stretch + equal * slack),
            jnp.log(slack * stretch),
            broken,
            price * broken,
        )
        infeasibility, penalty, logs, violation, fine = jnp.sum(
            jnp.where(used, jnp.stack(terms), 0.0), axis=(1, 2)
        )
        products = jnp.maximum(slack * pull, stretch * room)
        primal_error, gap, largest_pull = jnp.max(
            jnp.where(used, jnp.stack([residual, products, jnp.where(equal, 0.0, pull)]), 0.0), axis=(1, 2)
        )
        # A weak pull toward the start, which fades with the barrier, settles directions that nothing else does.
        drift = x - start

        def merit(barrier: Scalar) -> Scalar:
            return objective + penalty + barrier * (drift @ drift / 2 - logs)

        value = merit(state.barrier)
        improves = (infeasibility <= jnp.maximum(0.9999 * state.seen[:, 0], _PRIMAL_TOLERANCE)) | (
            value <= state.seen[:, 1] + 1e-12 * jnp.abs(value)
        )
        sound = jnp.isfinite(value + infeasibility + jnp.sum(gradient))
        tame = infeasibility <= 10 * jnp.maximum(state.seen[0, 0], 1.0)
        accepted = sound & ((jnp.all(improves) & tame) | (state.halvings >= _MOST_HALVINGS))

        dual_error = jnp.max(jnp.abs(gradient + state.barrier * drift)) / jnp.maximum(1.0, largest_pull / 100)
        error = jnp.maximum(jnp.maximum(primal_error, dual_error), gap)
        centred = error <= 10 * state.barrier
        lower_barrier = jnp.maximum(jnp.minimum(0.2 * state.barrier, state.barrier**1.5), _LAST_BARRIER)
        # Near the end rounding keeps the dual error above the barrier.
        centred |= (jnp.maximum(primal_error, gap) <= 10 * state.barrier) & (dual_error <= _DUAL_TOLERANCE)
        barrier = jnp.where(centred, lower_barrier, state.barrier)
        finished = centred & (state.barrier <= _LAST_BARRIER)
        hopeless = centred & (objective + fine - 3 * count * state.barrier > settings.cutoff)
        hopeless |= centred & settings.give_up & (fine > 1e-2 + 100 * count * state.barrier)

        stiffness = jnp.where(used, 1 / (slack / pull + stretch / room + _DUAL_DAMPING), 0.0)
        target = excess + barrier / pull - barrier / room
        matrix = hessian + (jacobian.T * _across_sides(stiffness)) @ jacobian + barrier * jnp.eye(len(x))
        right = gradient + barrier * drift + _across_sides(_SIDE * stiffness * target) @ jacobian
        dx, shift = _solve_convexified(jnp.where(sound, matrix, jnp.eye(len(x))), -right, state.shift)
        dual = stiffness * (_SIDE * (jacobian @ dx) + target)
        d_slack = jnp.where(used, (barrier - slack * dual) / pull - slack, 0.0)
        d_stretch = jnp.where(used, (barrier + stretch * dual) / room - stretch, 0.0)
        shrinkage = jnp.stack(
            [jnp.minimum(d_slack / slack, d_stretch / stretch), jnp.minimum(dual / pull, -dual / room)]
        )
        reach = jnp.maximum(0.99, 1 - barrier)
        lengths_next = reach / jnp.maximum(-jnp.min(shrinkage, axis=(1, 2)), reach)

        entry = jnp.stack([infeasibility, merit(barrier)])
        seen = jnp.concatenate([entry[None], jnp.where(barrier < state.barrier, jnp.inf, state.seen[:-1])])
        moved = _State(
            point,
            _Point(dx, d_slack, d_stretch, dual, -dual),
            lengths_next,
            barrier,
            shift,
            seen,
            violation,
            fine,
            stationary=(gap <= 1e-8) & (dual_error <= 100 * _DUAL_TOLERANCE),
            done=finished | hopeless,
            halvings=jnp.zeros_like(state.halvings),
            steps=state.steps + 1,
        )
        halved = state._replace(
            lengths=state.lengths / 2,
            done=state.halvings > 2 * _MOST_HALVINGS,
            halvings=state.halvings + 1,
            steps=state.steps + 1,
        )
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, halved)

    barrier = jnp.asarray(settings.barrier, dtype=float)
    slack = jnp.where(equal, barrier / price, jnp.maximum(jnp.abs(excess_of(at_start)), barrier))
    pull = jnp.where(equal, price, jnp.minimum(barrier / slack, price / 2))
    room = jnp.where(equal, price, price - pull)
    first = _Point(start, slack, barrier / room, pull, room)
    initial = _State(
        first,
        jax.tree.map(jnp.zeros_like, first),
        jnp.zeros(2),
        barrier,
        jnp.zeros(()),
        jnp.full((_FILTER_LENGTH, 2), jnp.inf, dtype=float),
        jnp.array(jnp.inf, dtype=float),
        jnp.array(jnp.inf, dtype=float),
        stationary=jnp.array(False),
        done=jnp.array(False),
        halvings=jnp.zeros((), dtype=int),
        steps=jnp.zeros((), dtype=int),
    )
    last = jax.lax.while_loop(
        lambda state: ~state.done & (state.steps < settings.most_steps), iterate, initial
    )
    binding = jnp.any(used & (equal | (last.point.pull > last.point.slack)), axis=0)
    return Ending(
        last.point.x,
        multiplier_of(last.point),
        binding,
        last.violation,
        last.penalty,
        last.stationary,
        last.steps,
    )


def _across_sides(values: Values) -> Values:
    return values[0] + values[1]
