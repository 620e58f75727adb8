"""Ranges of numbers, and the margins by which limits are widened so that a bound stays true."""

from typing import Any, NamedTuple

import numpy as np

from gasjax._flow import check
from gasjax._physics.machine import quadratic
from gasjax._physics.types import HostValues

# Twice what a checked plan may exceed a limit by, for each unit. The second half covers rounding.
MARGIN = {unit: 2 * tolerance for unit, tolerance in check.TOLERANCE.items()}
# In bar². It covers the straight line that stands in for the root below 0.01 bar.
POTENTIAL_MARGIN = 2e-4


class Span(NamedTuple):
    """Closed intervals, elementwise. One is empty where `low` is above `high`."""

    low: Any
    high: Any

    def take(self, index: Any) -> "Span":
        return Span(self.low[index], self.high[index])

    def copy(self) -> "Span":
        return Span(self.low.copy(), self.high.copy())

    def meets(self, other: "Span") -> Any:
        return np.maximum(self.low, other.low) <= np.minimum(self.high, other.high)

    def within(self, low: Any = -np.inf, high: Any = np.inf) -> "Span":
        return Span(np.maximum(self.low, low), np.minimum(self.high, high))

    def widened(self, margin: Any) -> "Span":
        return Span(self.low - margin, self.high + margin)


def pieces(edges: HostValues) -> Span:
    return Span(edges[:-1], edges[1:])


def quadratic_range(coefficients: HostValues, x: Span) -> Span:
    """The exact range of a quadratic over finite intervals."""
    square = coefficients[..., 2]
    vertex = -coefficients[..., 1] / (2 * np.where(square == 0, 1.0, square))
    inside = np.minimum(np.maximum(vertex, x.low), x.high)
    first, middle, last = (quadratic(coefficients, at) for at in (x.low, inside, x.high))  # type: ignore[arg-type]
    return Span(np.minimum(np.minimum(first, last), middle), np.maximum(np.maximum(first, last), middle))
