"""Where to split a box: at a choice that the relaxation violates, or else at a nonlinear variable."""

from typing import NamedTuple

import numpy as np

from gasjax._optimize.relax.intervals import Interval, width
from gasjax._optimize.relax.relaxation import Relaxation, Rows
from gasjax._physics.types import HostIndex, HostMask, HostValues

# A choice is violated if the solution misses the rows of each of its members by this many units.
VIOLATED = 1e-4
# A range with no end is split no further out than this.
_FARTHEST = 1e6
# A branching that was never tried is thought to close this share of the gap.
_FIRST_GUESS = 0.2
# A flow that hides work is split at this share of its value.
_LOW_SPLIT = 0.15


class Scores(NamedTuple):
    """What speaks for branching on each choice and each column."""

    violation: HostValues  # of each choice
    gain: HostValues  # in the objective, as the duals estimate it
    error: HostValues  # of the constraints that depend on the column, in units


class Split(NamedTuple):
    key: int  # a column, or after the columns a choice
    boxes: tuple[Interval, Interval]


class Branching:
    """Pseudo-costs record which share of the gap each split has closed so far, on either side."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._program, self._unit = relaxation.program, relaxation.unit
        sizes = [len(choice.columns) for choice in self._program.choices]
        self._members = np.concatenate([[], *(choice.columns for choice in self._program.choices)]).astype(
            int
        )
        self._first_member = np.cumsum([0, *sizes])[:-1]
        self._closed = np.full((len(self._unit) + len(sizes), 2), _FIRST_GUESS)
        self._count = np.ones_like(self._closed)
        self.root_width = np.ones(len(self._unit))

    def learn(self, key: int, side: int, share: float) -> None:
        self._closed[key, side] += min(share, 1.0)
        self._count[key, side] += 1

    def by_choice(self, reduction: np.ufunc, values: HostValues) -> HostValues:
        return reduction.reduceat(values[self._members], self._first_member)

    def is_open(self, box: Interval) -> HostMask:
        return self.by_choice(np.add, box.high) > 1

    def nearest_members(self, box: Interval, miss: HostValues, point: HostValues) -> list[int]:
        penalty = miss - 1e-3 * point
        choices = (self._program.choices[index].columns for index in np.flatnonzero(self.is_open(box)))
        return [columns[penalty[columns].argmin()] for columns in choices]

    def ranked(self, which: HostMask, scores: Scores) -> list[int]:
        """Some of the choices, the most promising first."""
        pseudo_cost = (self._closed / self._count)[len(self._unit) :].prod(axis=1)
        order = np.argsort(-pseudo_cost * np.sqrt(np.clip(scores.violation, 1e-12, 1.0)), kind="stable")
        return order[which[order]].tolist()

    def sides(
        self, choice: int, relaxation: Relaxation, rows: Rows, box: Interval, point: HostValues
    ) -> tuple[HostIndex, HostIndex]:
        """The members that each child of a split does without."""
        parted = relaxation.best_split(choice, rows, box, point)
        return parted, np.setdiff1d(self._program.choices[choice].columns, parted)

    def at_choice(self, choice: int, box: Interval, sides: tuple[HostIndex, HostIndex]) -> Split:
        below, above = box.copy(), box.copy()
        below.high[sides[0]] = above.high[sides[1]] = 0.0
        return Split(len(self._unit) + choice, (below, above))

    def split(
        self, relaxation: Relaxation, rows: Rows, box: Interval, point: HostValues, scores: Scores
    ) -> Split | None:
        """None if the box cannot be split any further."""
        count, is_open = len(self._unit), self.is_open(box)
        pseudo_cost = (self._closed / self._count).prod(axis=1)
        column = self._column(relaxation, box, scores, pseudo_cost[:count])
        is_violated = is_open & (scores.violation > VIOLATED)
        if is_violated.any() or (column is None and is_open.any()):
            choice = self.ranked(is_violated if is_violated.any() else is_open, scores)[0]
            return self.at_choice(choice, box, self.sides(choice, relaxation, rows, box, point))
        if column is None:
            return None
        at = _split_point(box.take(column), point[column], column in self._program.ratios)
        split, at = _hidden_work(relaxation, box, point, column) or (column, at)
        below, above = box.copy(), box.copy()
        below.high[split] = above.low[split] = at
        return Split(column, (below, above))

    def _column(
        self, relaxation: Relaxation, box: Interval, scores: Scores, weight: HostValues
    ) -> int | None:
        can_split = np.zeros(len(self._unit), dtype=bool)
        can_split[relaxation.nonlinear] = True
        can_split &= (width(box) > 1e-8 * self._unit) & (box.low < _FARTHEST) & (box.high > -_FARTHEST)
        share = np.minimum(width(box) / self.root_width, 1.0)
        # A range without an end has no envelope, so it comes first. On a plateau the duals say nothing.
        for score in (
            scores.error * np.isinf(box.high - box.low),
            scores.gain * share**0.3 * weight**0.25,
            scores.error * share * weight,
        ):
            if (score * can_split).max() > 1e-10:
                return int((score * can_split).argmax())
        return None


def _hidden_work(
    relaxation: Relaxation, box: Interval, point: HostValues, column: int
) -> tuple[int, float] | None:
    """A station's flow and where to split it, if flow times head at a point is far above the box's work.

    McCormick's planes show no work while both factors can be zero, and halving would take long to end that.
    """
    for work, head, flow in relaxation.program.products:
        if work in relaxation.program.prices and column in relaxation.origin[[head, flow]]:
            at = _LOW_SPLIT * point[flow]
            if at * point[head] > box.high[work] + 1e-6 and at > 2 * box.low[flow] + 1e-6:
                return flow, at
    return None


def _split_point(span: Interval, wanted: float, is_ratio: bool) -> float:
    low, high = span
    if is_ratio and high > 3 * low:
        return min(np.clip(wanted, 2 * low, 4 * low), (low + high) / 2)
    if high - low == np.inf:
        if low > -np.inf:
            return low + abs(low) + 100
        return high - abs(high) - 100 if high < np.inf else 0.0
    return ((low + high) / 2 + min(max(wanted, low), high)) / 2
