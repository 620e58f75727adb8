"""Functions of one variable, enclosed between straight lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gasjax._optimize.bounds.spans import Span
from gasjax._physics.types import HostIndex, HostValues

_PIECES = 32
_EVEN = np.linspace(0, 1, _PIECES + 1)[:, None]
# Where a range has no end, its samples reach out this way.
_OUTWARD = np.append(0.0, np.geomspace(0.1, 1e8, _PIECES))[:, None]
_BOTH_WAYS = np.concatenate([-_OUTWARD[:0:-2], _OUTWARD[::2]])


class Curves(NamedTuple):
    """y = f(x) for several pairs of variables."""

    x: HostIndex
    y: HostIndex
    # From (samples, curves) to the values there, rounded down and up.
    values: Callable[[HostValues], Span]
    # Smooth curves stray from a chord by no more than the samples bend. Others must be increasing.
    is_smooth: bool = True
    is_increasing: bool = True
    line_count: int = 5  # or 1, for the chord's slope alone


class Enclosure(NamedTuple):
    x: Span  # narrowed to where the curve can meet the range of y
    y: Span
    slopes: HostValues  # (lines, curves)
    intercepts: Span  # the range of y - slope·x


def value_at(curves: Curves, x: HostValues) -> Span:
    # The usual number of samples, so that a compiled law is not compiled again.
    return curves.values(np.broadcast_to(x, (_PIECES + 1, len(x)))).take(0)


def enclose(curves: Curves, x: Span, y: Span) -> Enclosure:
    bounded = np.isfinite(x.high - x.low)
    at = _samples(x, bounded)
    values = curves.values(at)
    bend = np.maximum(*(np.abs(np.diff(end, 2, axis=0)).max(axis=0) for end in values))

    if curves.is_increasing:
        piece = Span(values.low[:-1].copy(), values.high[1:].copy())
    else:
        piece = Span(
            np.minimum(values.low[:-1], values.low[1:]), np.maximum(values.high[:-1], values.high[1:])
        )
        piece = piece.widened(np.where(bounded, bend, np.inf))
    piece.low[0, x.low == -np.inf], piece.high[-1, x.high == np.inf] = -np.inf, np.inf
    meets = piece.meets(y)
    first, last, curve = meets.argmax(axis=0), _PIECES - meets[::-1].argmax(axis=0), np.arange(len(bounded))
    narrowed = Span(
        np.where(first == 0, x.low, at[first, curve]), np.where(last == _PIECES, x.high, at[last, curve])
    )
    reached = Span(
        piece.low.min(axis=0, where=meets, initial=np.inf),
        piece.high.max(axis=0, where=meets, initial=-np.inf),
    )

    slopes = np.where(bounded, _slopes(at, values.low, curves.line_count), 0.0)
    line = slopes[:, None] * at
    if curves.is_smooth:
        low, high = (values.low - line).min(axis=1) - bend, (values.high - line).max(axis=1) + bend
    else:
        low = (values.low[:-1] - np.maximum(line[:, :-1], line[:, 1:])).min(axis=1)
        high = (values.high[1:] - np.minimum(line[:, :-1], line[:, 1:])).max(axis=1)
    intercepts = Span(low, high).widened(np.where(bounded, 1e-13 * np.abs(line).max(axis=1), np.inf))
    return Enclosure(narrowed, reached, slopes, intercepts)


def _samples(x: Span, bounded: np.ndarray) -> HostValues:
    if bounded.all():
        return x.low + (x.high - x.low) * _EVEN
    has_low, has_high = np.isfinite(x.low), np.isfinite(x.high)
    low, high = np.where(has_low, x.low, 0.0), np.where(has_high, x.high, 0.0)
    ways = [low + (high - low) * _EVEN, low + _OUTWARD, high - _OUTWARD[::-1]]
    return np.select([bounded, has_low, has_high], ways, _BOTH_WAYS)


def _slopes(x: HostValues, y: HostValues, count: int) -> HostValues:
    """The chord's, and those of the convex hull at both ends. Any slope is valid; these are tight."""
    step = np.maximum(x[1] - x[0], 1e-9)
    chord = (y[-1] - y[0]) / (_PIECES * step)
    if count == 1:
        return chord[None]
    distance, slopes = np.arange(1, _PIECES + 1)[:, None] * step, [chord]
    for fan in ((y[1:] - y[0]) / distance, (y[-1] - y[-2::-1]) / distance):
        # Where the hull is the chord itself, a line at a quarter of the way is of more use.
        quarter = fan[_PIECES // 2 - 1]
        slopes += [np.where(end == fan[-1], quarter, end) for end in (fan.min(axis=0), fan.max(axis=0))]
    return np.array(slopes)
