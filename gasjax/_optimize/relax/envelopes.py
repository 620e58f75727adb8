"""Linear envelopes: lines above and below functions of one variable, and McCormick's planes for products."""

from typing import NamedTuple

import numpy as np

from gasjax._optimize.relax.intervals import Interval
from gasjax._optimize.relax.program import Program
from gasjax._physics.types import HostValues

LINES = 5
_PIECES = 32
_EVEN = np.linspace(0, 1, _PIECES + 1)[:, None]
# Where a range has no end, its samples reach out this way.
_OUTWARD = np.append(0.0, np.geomspace(0.1, 1e8, _PIECES))[:, None]
_BOTH_WAYS = np.concatenate([-_OUTWARD[:0:-2], _OUTWARD[::2]])


class Enclosure(NamedTuple):
    x: Interval  # narrowed to where the curve can meet the range of y
    y: Interval
    slopes: HostValues  # (lines, curves), the chord's first
    intercepts: Interval  # the range of y - slope·x


class Curves:
    """All curves y = f(x) of a program, side by side."""

    def __init__(self, program: Program) -> None:
        tables = {law: np.array(rows).T for law, rows in program.curves.items()}
        counts = [table.shape[1] for table in tables.values()]
        self._laws = [
            (law, slice(stop - table.shape[1], stop), table[2:])
            for (law, table), stop in zip(tables.items(), np.cumsum(counts), strict=True)
        ]
        ends = [np.zeros((2, 0)), *(table[:2] for table in tables.values())]
        self.x, self.y = np.concatenate(ends, axis=1).astype(np.int64)
        flags = np.repeat(np.array([law[1:] for law in tables], dtype=int).reshape(-1, 4), counts, axis=0).T
        self._is_smooth, self._is_increasing, is_straight = flags[:3] == 1
        self._no_floor, self._no_ceiling = flags[3] < 0, flags[3] > 0
        self.has_line = (np.arange(LINES) == 0)[:, None] | ~is_straight

    def values(self, at: HostValues) -> Interval:
        low, high = np.empty_like(at), np.empty_like(at)
        for law, which, parameters in self._laws:
            low[..., which], high[..., which] = law.values(at[..., which], *parameters)
        return Interval(low, high)

    def error(self, point: HostValues) -> HostValues:
        """How far each y lies from its curve."""
        true, y = self._one_sided(self.values(point[self.x])), point[self.y]
        return np.maximum(np.maximum(true.low - y, y - true.high), 0.0)

    def _one_sided(self, ends: Interval) -> Interval:
        ends.low[..., self._no_floor], ends.high[..., self._no_ceiling] = -np.inf, np.inf
        return ends

    def enclose(self, x: Interval, y: Interval) -> Enclosure:
        bounded = np.isfinite(x.high - x.low)
        at = _samples(x, bounded)
        low, high = self.values(at)
        middle = low + high
        stray = np.abs(middle[2:] - 2 * middle[1:-1] + middle[:-2]).max(axis=0) / 2

        turns = np.where(self._is_increasing, 0.0, np.where(bounded, stray, np.inf))
        piece = Interval(np.minimum(low[:-1], low[1:]) - turns, np.maximum(high[:-1], high[1:]) + turns)
        piece.low[0, x.low == -np.inf], piece.high[-1, x.high == np.inf] = -np.inf, np.inf
        meets = self._one_sided(piece).meets(y)
        first, last, curve = (
            meets.argmax(axis=0),
            _PIECES - meets[::-1].argmax(axis=0),
            np.arange(len(bounded)),
        )
        narrowed = Interval(
            np.where(first == 0, x.low, at[first, curve]), np.where(last == _PIECES, x.high, at[last, curve])
        )
        reached = Interval(
            np.where(meets, piece.low, np.inf).min(axis=0), np.where(meets, piece.high, -np.inf).max(axis=0)
        )

        step = np.maximum(at[1] - at[0], 1e-9)
        slopes = np.where(bounded, _slopes(step, middle / 2), 0.0)
        line = slopes[:, None] * at
        # Between two samples, an increasing function leaves a line by no more than the line rises.
        margin = np.where(self._is_smooth, stray, np.abs(slopes) * step)
        margin += 1e-13 * np.abs(slopes) * (np.abs(at[0]) + np.abs(at[-1]))
        intercepts = Interval((low - line).min(axis=1), (high - line).max(axis=1))
        intercepts = intercepts.widened(np.where(bounded, margin, np.inf))
        return Enclosure(narrowed, reached, slopes, self._one_sided(intercepts))


def _samples(x: Interval, bounded: np.ndarray) -> HostValues:
    if bounded.all():
        return x.low + (x.high - x.low) * _EVEN
    has_low, has_high = np.isfinite(x.low), np.isfinite(x.high)
    low, high = np.where(has_low, x.low, 0.0), np.where(has_high, x.high, 0.0)
    ways = [low + (high - low) * _EVEN, low + _OUTWARD, high - _OUTWARD[::-1]]
    return np.select([bounded, has_low, has_high], ways, _BOTH_WAYS)


def _slopes(step: HostValues, y: HostValues) -> HostValues:
    """The chord's, and those of the convex hull at both ends. Any slope is valid; these are tight."""
    distance, slopes = _PIECES * _EVEN[1:] * step, [(y[-1] - y[0]) / (_PIECES * step)]
    for fan in ((y[1:] - y[0]) / distance, (y[-1] - y[-2::-1]) / distance):
        # Where the hull is the chord itself, a tangent at a quarter of the way is of more use.
        quarter = fan[_PIECES // 2 - 1]
        slopes += [np.where(end == fan[-1], quarter, end) for end in (fan.min(axis=0), fan.max(axis=0))]
    return np.array(slopes)


def mccormick(x: Interval, y: Interval) -> tuple[HostValues, HostValues]:
    """Planes a·(z, x, y) ≥ b round z = x·y: (x - x₀)(y - y₀) has a known sign from each corner of the box."""
    at_x, at_y = np.array([x.low, x.high, x.low, x.high]), np.array([y.low, y.high, y.high, y.low])
    sign, is_finite = np.array([[1.0], [1.0], [-1.0], [-1.0]]), np.isfinite(at_x + at_y)
    at_x, at_y = np.where(is_finite, at_x, 0.0), np.where(is_finite, at_y, 0.0)
    slopes = sign[..., None] * np.stack([np.ones_like(at_x), -at_y, -at_x], axis=-1)
    return slopes, np.where(is_finite, -sign * at_x * at_y, -np.inf)
