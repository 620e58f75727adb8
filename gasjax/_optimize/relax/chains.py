"""Chains of pipes in series, whose fall in potential is a function of one change of flow."""

from collections.abc import Callable

import numpy as np

from gasjax._optimize.relax.intervals import Interval
from gasjax._optimize.relax.laws import drop
from gasjax._optimize.relax.problem import Problem
from gasjax._physics.types import HostIndex, HostValues

# A fall in potential beyond this many bar² is as impossible as any larger one.
_STEEPEST = 1e30


class Chains:
    """Their arcs are laid end to end. A chain runs the way in which its flows grow with the change."""

    def __init__(
        self, problem: Problem, paths: list[list[int]], sign: HostValues, start: HostIndex, end: HostIndex
    ) -> None:
        self._law = problem.model.arc_law
        self.arc = np.array([arc for path in paths for arc in path], dtype=np.int64)
        counts = np.array([len(path) for path in paths], dtype=np.int64)
        self._stop = np.cumsum(counts)
        self._first = self._stop - counts
        self.spans = list(map(slice, self._first, self._stop))
        self.of_arc = np.repeat(np.arange(len(paths)), counts)
        self.node = end[self.arc]  # after each arc
        self.is_inner = ~np.isin(np.arange(len(self.arc)), self._stop - 1)
        self.start, self.end = start[self.arc[self._first]], self.node[self._stop - 1]
        self._sign, self._flow = sign[self.arc], problem.base.arc_flow[self.arc]

    def _drops(self, change: HostValues) -> HostValues:
        return self._sign * drop(self._law, self._flow + self._sign * change, self.arc)

    def falls(self, change: HostValues) -> HostValues:
        """From its chain's start to the node after each arc, given the change in each arc."""
        # One cumulative sum over all chains would let a steep one swamp the digits of the next.
        falls = self._drops(change)
        place = np.arange(len(self.arc)) - self._first[self.of_arc]
        for distance in 2 ** np.arange(int(place.max(initial=0)).bit_length()):
            later = np.flatnonzero(place >= distance)
            falls[..., later] += falls[..., later - distance]
        return falls

    def _spread(self, change: HostValues, chain: HostValues) -> HostValues:
        every = np.zeros((*change.shape[:-1], len(self.start)))
        every[..., chain.astype(int)] = change
        return every[..., self.of_arc]

    def fall(self, change: HostValues, chain: HostValues) -> Interval:
        """Along the whole of some chains."""
        falls = np.add.reduceat(self._drops(self._spread(change, chain)), self._first, axis=-1)
        return _enclosed(falls[..., chain.astype(int)])

    def needed_at_start(self, limit: HostValues, side: int) -> Callable[[HostValues, HostValues], Interval]:
        """The potential at the start that just keeps the inner nodes' lower (1) or upper (-1) limits."""
        limit = np.where(self.is_inner, limit, -side * np.inf)

        def needed(change: HostValues, chain: HostValues) -> Interval:
            each = limit + self.falls(self._spread(change, chain))
            tightest = (np.maximum if side > 0 else np.minimum).reduceat(each, self._first, axis=-1)
            return _enclosed(tightest[..., chain.astype(int)])

        return needed

    def change_at_rest(self) -> HostValues:
        """The change at which each chain's ends have equal potentials, by bisection."""
        stops, chain = -self._sign * self._flow, np.arange(len(self.start), dtype=float)
        low, high = np.minimum.reduceat(stops, self._first), np.maximum.reduceat(stops, self._first)
        for _ in range(40 if self.is_inner.any() else 0):
            middle = (low + high) / 2
            is_past = self.fall(middle, chain).low > 0
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return low


def _enclosed(values: HostValues) -> Interval:
    """A user's law may overflow, or have no value far out. That must rule nothing out."""
    is_unknown = np.isnan(values)
    known = np.where(is_unknown, 0.0, values).clip(-_STEEPEST, _STEEPEST)
    return Interval(known, known).widened(np.where(is_unknown, _STEEPEST, 1e-12 * np.abs(known)))
