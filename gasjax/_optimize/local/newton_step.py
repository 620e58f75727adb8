"""One step of the interior-point method: its Newton system, the inertia correction, and the corrector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._linalg.kkt import Kkt
from gasjax._physics.types import Mask, Scalar, Values
from gasjax._programs.target import target_platform

LAST_BARRIER = 1e-11
SIDE = np.array([[-1.0], [1.0]])
# This caps the weight of a row, so that the condensed matrix keeps some digits for the curvature.
_DUAL_REGULARISATION = 1e-10
_GREATEST_SHIFT = 1e12


class Point(NamedTuple):
    """For each side of each row, excess + slack = elastic, and the two duals add up to the penalty weight."""

    x: Values
    slack: Values
    elastic: Values
    slack_dual: Values
    elastic_dual: Values


class Sides(NamedTuple):
    """An equality uses its upper side alone, with a multiplier of either sign."""

    used: Mask
    equal: Mask
    bound: Values
    penalty: Values

    def excess(self, values: Values) -> Values:
        return jnp.where(self.used, SIDE * (values - self.bound), 0.0)

    def multiplier(self, point: Point) -> Values:
        dual = jnp.where(self.equal, (point.slack_dual - point.elastic_dual) / 2, point.slack_dual)
        return _across_sides(jnp.where(self.used, SIDE * dual, 0.0))


class NewtonStep(NamedTuple):
    change: Point
    lengths: Values  # primal and dual, up to the boundary
    barrier: Scalar  # that it aims at

    @classmethod
    def none(cls, point: Point, barrier: Scalar) -> "NewtonStep":
        return cls(jax.tree.map(jnp.zeros_like, point), jnp.zeros(2), barrier)

    def taken_from(self, point: Point) -> Point:
        primal, dual = self.lengths
        lengths = Point(primal, primal, primal, dual, dual)
        return jax.tree.map(lambda old, length, change: old + length * change, point, lengths, self.change)


class Shifts(NamedTuple):
    """The inertia correction adds about the least multiple of the identity that makes the matrix definite."""

    trial: Scalar  # the next to try at this point; zero unless the last try has failed
    last: Scalar  # the last that was needed at any point

    def after(self, is_definite: Mask) -> "Shifts":
        first = jnp.where(self.last > 0, jnp.maximum(self.last / 4, 1e-9), 1e-5)
        larger = jnp.where(self.trial > 0, 6 * self.trial, first)
        is_settled = is_definite | (self.trial >= _GREATEST_SHIFT)
        return Shifts(
            trial=jnp.where(is_settled, 0.0, larger),
            last=jnp.where(is_settled & (self.trial > 0), self.trial, self.last),
        )


class NewtonSystem:
    """The linearised KKT conditions at one point, with the slack and elastic variables eliminated.

    If `shifts.trial` is positive afterwards, the factors are of no use, and the caller has to try again.
    """

    def __init__(
        self, sides: Sides, point: Point, excess: Values, kkt: Kkt, damping: Scalar, shifts: Shifts
    ) -> None:
        self._sides = sides
        self._point = point
        self._excess = excess
        self._kkt = kkt
        self._per_slack_dual = 1 / point.slack_dual
        self._per_elastic_dual = 1 / point.elastic_dual
        compliance = point.slack * self._per_slack_dual + point.elastic * self._per_elastic_dual
        self._weight = jnp.where(sides.used, 1 / (compliance + _DUAL_REGULARISATION), 0.0)
        matrix = kkt.condensed(_across_sides(self._weight))
        self._factors, self.shifts = _factorised(kkt, matrix, damping, shifts)

    def step(self, gradient: Values, distance: Values, barrier: Scalar) -> NewtonStep:
        """Toward the central path at `barrier`, which also weighs the proximal term `distance`."""
        return self._toward(gradient + barrier * distance, barrier, barrier, barrier)

    def corrected_step(
        self, gradient: Values, distance: Values, barrier: Scalar, predicts: Mask
    ) -> NewtonStep:
        """Mehrotra's step, for `barrier` at most, if it `predicts`. Otherwise it is the plain one.

        The predictor aims at a barrier of zero. How far it gets sets the corrector's barrier, and the
        corrector also makes up for the products of changes that the predictor has neglected.
        """

        def next_step(number: jax.Array, predictor: NewtonStep) -> NewtonStep:
            corrects = predicts & (number == 1)
            aim = jnp.where(predicts, 0.0, barrier)
            aim = jnp.where(corrects, self._barrier_after(predictor, barrier), aim)
            # The products are those of a full step, and would overshoot after a short one.
            trust = jnp.where(corrects, jnp.sqrt(jnp.prod(predictor.lengths)), 0.0)
            change = predictor.change
            of_slack = aim - trust * change.slack * change.slack_dual
            of_elastic = aim - trust * change.elastic * change.elastic_dual
            return self._toward(gradient + aim * distance, of_slack, of_elastic, aim)

        # A loop compiles the solve once. An accelerator must know its count beforehand.
        first = jnp.where(predicts, 0, 1) if target_platform() == "cpu" else 0
        return jax.lax.fori_loop(first, 2, next_step, NewtonStep.none(self._point, barrier))

    def _barrier_after(self, predictor: NewtonStep, at_most: Scalar) -> Scalar:
        is_limit = self._sides.used & ~self._sides.equal
        count = jnp.maximum(jnp.sum(is_limit), 1)

        def mean_product(point: Point) -> Scalar:
            return jnp.sum(jnp.where(is_limit, point.slack * point.slack_dual, 0.0)) / count

        now = jnp.maximum(mean_product(self._point), LAST_BARRIER)
        share = jnp.minimum(mean_product(predictor.taken_from(self._point)) / now, 1.0)
        return jnp.clip(now * share**3, LAST_BARRIER, at_most)

    def _toward(self, gradient: Values, of_slack: Values, of_elastic: Values, barrier: Scalar) -> NewtonStep:
        """`of_slack` and `of_elastic` are what each variable times its dual is to become."""
        kkt = self._kkt
        used = self._sides.used
        slack = self._point.slack
        elastic = self._point.elastic
        target = self._excess + of_slack * self._per_slack_dual - of_elastic * self._per_elastic_dual
        pull = kkt.transposed_times(_across_sides(SIDE * self._weight * target))
        dx = kkt.solve(self._factors, -gradient - pull)
        dual = self._weight * (SIDE * kkt.times(dx) + target)
        d_slack = jnp.where(used, (of_slack - slack * dual) * self._per_slack_dual - slack, 0.0)
        d_elastic = jnp.where(used, (of_elastic + elastic * dual) * self._per_elastic_dual - elastic, 0.0)
        primal_fall = -jnp.min(jnp.minimum(d_slack / slack, d_elastic / elastic))
        dual_fall = -jnp.min(jnp.minimum(dual * self._per_slack_dual, -dual * self._per_elastic_dual))
        to_boundary = jnp.maximum(0.99, 1 - jnp.maximum(barrier, LAST_BARRIER))
        lengths = to_boundary / jnp.maximum(jnp.stack([primal_fall, dual_fall]), to_boundary)
        return NewtonStep(Point(dx, d_slack, d_elastic, dual, -dual), lengths, barrier)


def _factorised(kkt: Kkt, matrix: Values, damping: Scalar, shifts: Shifts) -> tuple[Values, Shifts]:
    """A CPU tries larger shifts at once. On an accelerator such a loop would wait for the host."""

    def attempt(shifts: Shifts) -> tuple[Values, Shifts]:
        factors, is_definite = kkt.factorise(matrix, damping + shifts.trial)
        return factors, shifts.after(is_definite)

    if target_platform() != "cpu":
        return attempt(shifts)
    _, factors, shifts = jax.lax.while_loop(
        lambda state: state[0] | (state[2].trial > 0),
        lambda state: (jnp.array(False), *attempt(state[2])),
        (jnp.array(True), matrix, shifts),
    )
    return factors, shifts


def _across_sides(values: Values) -> Values:
    return values[0] + values[1]
