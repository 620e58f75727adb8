"""Ranges of numbers, and the margins by which limits are widened so that a bound stays true."""

from typing import Any, NamedTuple

import numpy as np

from gasjax._model import check
from gasjax._physics.machine import quadratic
from gasjax._physics.types import HostIndex, HostValues

# Twice what a checked plan may exceed a limit by, for each unit. The second half covers rounding.
MARGIN = {unit: 2 * tolerance for unit, tolerance in check.TOLERANCE.items()}
# In bar². It covers the straight line that stands in for the root below 0.01 bar.
POTENTIAL_MARGIN = 2e-4
# A limit beyond this is of no use to a linear program, and counts as none.
LARGEST = 1e9


class Interval(NamedTuple):
    """Closed intervals, elementwise. One is empty where `low` is above `high`."""

    low: Any
    high: Any

    def take(self, index: Any) -> "Interval":
        return Interval(self.low[index], self.high[index])

    def copy(self) -> "Interval":
        return Interval(self.low.copy(), self.high.copy())

    def meets(self, other: "Interval") -> Any:
        return np.maximum(self.low, other.low) <= np.minimum(self.high, other.high)

    def within(self, low: Any = -np.inf, high: Any = np.inf) -> "Interval":
        return Interval(np.maximum(self.low, low), np.minimum(self.high, high))

    def widened(self, margin: Any) -> "Interval":
        return Interval(self.low - margin, self.high + margin)


def pieces(edges: HostValues) -> Interval:
    return Interval(edges[:-1], edges[1:])


def quadratic_range(coefficients: HostValues, x: Interval) -> Interval:
    """The exact range of a quadratic over finite intervals."""
    square = coefficients[..., 2]
    vertex = -coefficients[..., 1] / (2 * np.where(square == 0, 1.0, square))
    inside = np.minimum(np.maximum(vertex, x.low), x.high)
    first, middle, last = (quadratic(coefficients, at) for at in (x.low, inside, x.high))  # type: ignore[arg-type]
    return Interval(np.minimum(np.minimum(first, last), middle), np.maximum(np.maximum(first, last), middle))


def usable(span: Interval) -> Interval:
    """Intervals that hold these, with no end further out than `LARGEST`."""
    return Interval(
        np.where(span.low < -LARGEST, -np.inf, np.minimum(span.low, LARGEST)),
        np.where(span.high > LARGEST, np.inf, np.maximum(span.high, -LARGEST)),
    )


def cut(box: Interval, columns: HostIndex, to: Interval) -> None:
    """Narrow some columns of a box in place. A NaN narrows nothing."""
    low, high = usable(to)
    np.fmax.at(box.low, columns, low)
    np.fmin.at(box.high, columns, high)


def is_empty(box: Interval) -> bool:
    return bool((box.low > box.high).any())


def width(box: Interval) -> HostValues:
    return np.minimum(box.high - box.low, LARGEST)
