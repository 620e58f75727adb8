"""Limits by a function of one variable, relaxed to lines over the pieces of that variable's range."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gasjax._optimize.switching.program import Linear, Program, total
from gasjax._physics.types import HostValues

Function = Callable[[HostValues], HostValues]

ALWAYS = Linear(constant=1.0)
_FRACTIONS = np.linspace(0.0, 1.0, 49)
# A cut this near the end of a piece gains little and harms the program's condition.
_NEAREST_CUT = 0.05


def sampling_margin(values: HostValues, axis: int = -1) -> HostValues:
    """How far a function may stray from the lines between its even samples.

    A smooth one strays an eighth of the second difference, and one with a kink at most all of it.
    """
    return np.abs(np.diff(values, 2, axis=axis)).max(axis=axis)


class Axis:
    """A variable with its range in pieces. All functions of it share the binaries that choose the piece."""

    def __init__(self, program: Program, value: Linear, cuts: list[float]) -> None:
        self.program, self.value = program, value
        self.cuts = cuts  # kept by the caller from one relaxation to the next
        self.lowest, self.highest = program.span(value)

    @property
    def ends(self) -> HostValues:
        room = 1e-4 * (self.highest - self.lowest)
        inside = sorted(cut for cut in self.cuts if self.lowest + room < cut < self.highest - room)
        return np.array([self.lowest, *inside, self.highest])

    @cached_property
    def samples(self) -> HostValues:
        """(pieces, fractions)"""
        ends = self.ends
        return ends[:-1, None] + np.diff(ends)[:, None] * _FRACTIONS

    @cached_property
    def pieces(self) -> list[tuple[Linear, Linear]]:
        """For each: 1 if the variable lies there, and how far along, from 0 to 1."""
        program, widths = self.program, self.samples[:, -1] - self.samples[:, 0]
        if len(widths) == 1:
            return [(ALWAYS, (self.value - self.lowest) * (1 / widths[0] if widths[0] > 0 else 0.0))]
        # "At least this far" makes a better branch than "in this piece".
        reached = [ALWAYS, *(program.binary() for _ in widths[1:]), Linear()]
        pieces = [(reached[k] - reached[k + 1], program.variable(0, 1, 1)) for k in range(len(widths))]
        for inside, along in pieces:
            program.at_most(along, inside)
        covered = (width * (reached[k + 1] + pieces[k][1]) for k, width in enumerate(widths))
        program.equal(self.value, self.lowest + total(covered))
        return pieces

    def keep_above(self, value: Linear, function: Function, switch: Linear = ALWAYS) -> bool:
        """Relax `value >= function(variable)`. Returns false if the ranges alone see to it."""
        heights, least = function(self.samples), self.program.span(value)[0]
        margin = sampling_margin(heights)
        if (heights.max(axis=1) + margin <= least).all():
            return False
        # The slopes of the convex hull at both ends, and of the chord.
        first = ((heights[:, 1:] - heights[:, :1]) / _FRACTIONS[1:]).min(axis=1)
        last = ((heights[:, -1:] - heights[:, :-1]) / (1 - _FRACTIONS[:-1])).max(axis=1)
        chord = heights[:, -1] - heights[:, 0]
        is_bent = (last - first).max() > 1e-4 + 1e-4 * np.abs(chord).max()
        for slope in (chord, first, last) if is_bent else (chord,):
            start = (heights - slope[:, None] * _FRACTIONS).min(axis=1) - margin
            line = total(
                height * inside + rise * along
                for height, rise, (inside, along) in zip(start, slope, self.pieces, strict=True)
            )
            reach = max((start + np.maximum(slope, 0.0)).max() - least, 0.0)
            self.program.at_most(line, value + reach * (1 - switch))
        return True

    def cut_near(self, position: float) -> None:
        ends = self.ends
        piece = int(np.clip(np.searchsorted(ends, position), 1, len(ends) - 1))
        low, high = ends[piece - 1], ends[piece]
        room = _NEAREST_CUT * (high - low)
        if room > 1e-6 * max(abs(low), abs(high), 1.0):
            self.cuts.append(float(np.clip(position, low + room, high - room)))


class Curve(NamedTuple):
    """`value >= function(axis)` between potentials, as the relaxation should have it."""

    axis: Axis
    value: Linear
    function: Function
    switch: Linear  # it matters only where this is 1
    level: Linear  # a potential nearby, to state errors in bar

    def error_bar(self, point: HostValues) -> float:
        if self.switch.at(point) < 0.5:
            return 0.0
        shortfall = self.function(np.array([self.axis.value.at(point)]))[0] - self.value.at(point)
        return shortfall / (2 * max(self.level.at(point), 1.0) ** 0.5)
