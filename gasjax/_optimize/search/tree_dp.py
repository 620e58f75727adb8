"""Case 1: interval dynamic programming, repeated on finer cells where a better plan could still lie."""

from collections.abc import Callable
from itertools import zip_longest

import numpy as np

from gasjax._model.features import MODELLED, RESTRICTIONS, Feature
from gasjax._optimize.relax.intervals import LARGEST, Interval
from gasjax._optimize.relax.problem import Problem
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.search.modes import Attempts
from gasjax._optimize.search.tree_sweep import Interrupted, Sweep

COVERS = MODELLED | RESTRICTIONS | {Feature.PRICES, Feature.REVERSE_COMPRESSION}

_FIRST_SIZE = 96
_LARGEST_SIZE = 2**15
# A plan is worth looking for if it could be better by this share.
_WORTHWHILE = 1e-6
_ALTERNATIVES_PER_ROUND = 4
# Cells are even in p/(p + this), which gives a range with no upper limit a finite length.
_TYPICAL_BAR = 100.0


class TreeSearch:
    def __init__(self, incumbent: Incumbent, problem: Problem) -> None:
        self._incumbent, self._attempts = incumbent, Attempts(incumbent)
        # The sweeps count the fuel only, because the injections are fixed.
        self._supply_cost = float(problem.model.injection_cost @ problem.model.injection)
        self._problem, layout, base = problem, problem.model.layout, problem.base
        low, high = np.full(layout.subnetwork_count, -np.inf), np.full(layout.subnetwork_count, np.inf)
        np.maximum.at(low, layout.subnetwork, problem.potential.low - problem.offset)
        np.minimum.at(high, layout.subnetwork, problem.potential.high - problem.offset)
        self._live = [Interval(low[k : k + 1], high[k : k + 1]) for k in range(len(low))]
        self._states = [problem.states_at_base_flow(link) for link in range(len(problem.states))]
        self._is_empty = (
            bool((low > high).any())
            or not all(self._states)
            or problem.breaks_flow_limits(np.ones(len(base.arc_flow), dtype=bool))
        )
        self._size, self._bound = _FIRST_SIZE, -np.inf
        self._pruned = np.inf  # the least bound of anything that was left out
        self._rounds = 0
        self._sweeps_effort = 0.0
        self.next_effort = 0.0  # a guess at the least that the next step takes
        self.exhausted = False

    @property
    def effort(self) -> float:
        return self._sweeps_effort + self._attempts.effort

    @property
    def _fuel_cost(self) -> float:
        """Of the best plan."""
        return self._incumbent.objective - self._supply_cost

    def step(self, may_go_on: Callable[[], bool]) -> None:
        if self._is_empty:
            self._finish()
            return
        cells = [_cut(span, self._size) for span in self._live]
        try:
            sweep = Sweep(self._problem, cells, self._states, self._size, may_go_on)
            if sweep.bound == np.inf:
                self._finish()
                return
            sweep.spread()
        except Interrupted:
            return
        self._rounds += 1
        self._sweeps_effort += sweep.effort
        self._report(min(sweep.bound - 1e-10 * abs(sweep.bound), self._pruned))
        self._attempt(sweep)
        self._prune(sweep, cells)
        # Pruning alone closes a sharp minimum. Where it has stopped helping, only more cells can.
        gaps = self._fuel_cost - sweep.bound, self._fuel_cost - self._bound
        grows = not gaps[0] < 0.4 * gaps[1] if self._rounds > 1 else False
        self._bound, self._size = max(self._bound, sweep.bound), self._size * (2 if grows else 1)
        self.next_effort = sweep.effort * (4 if grows else 1)
        self.exhausted = self._size > _LARGEST_SIZE

    def _report(self, bound: float) -> None:
        # A fuel curve that falls for ever gives a bound that is finite only because the arithmetic is.
        if bound > -LARGEST:
            self._incumbent.raise_bound(self._supply_cost + bound, COVERS)

    def _finish(self) -> None:
        self._report(self._pruned)
        self.exhausted = True

    def _attempt(self, sweep: Sweep) -> None:
        incumbent, attempt = self._incumbent, self._attempts.make
        # The same states again, from a better start, can end in another local minimum.
        cheapest = sweep.proposal()
        attempt(cheapest, 1 if incumbent.closed else self._rounds)
        # Rivals of the cheapest cells matter where those hold no plan, and in the end to settle near ties.
        if incumbent.best is None or incumbent.closed or self._rounds > 2:
            taken = zip_longest(cheapest.link_mode, cheapest.configuration, fillvalue=0)
            rivals = sorted(
                (bound, link, index)
                for link, own in enumerate(taken)
                for index, bound in enumerate(sweep.state_bounds(link))
                if bound < np.inf and self._states[link][index][:2] != own
            )
            made = 0
            for bound, link, index in rivals[: 4 * _ALTERNATIVES_PER_ROUND]:
                if bound + _WORTHWHILE * abs(bound) < self._fuel_cost and made < _ALTERNATIVES_PER_ROUND:
                    made += attempt(sweep.proposal((link, index)), 1)

    def _prune(self, sweep: Sweep, cells: list[Interval]) -> None:
        def kept(bounds: np.ndarray) -> np.ndarray:
            keep = (bounds <= self._fuel_cost) & (bounds < np.inf)
            self._pruned = min(self._pruned, bounds.min(where=~keep, initial=np.inf))
            self._is_empty |= not keep.any()
            return keep

        self._live = [span.take(kept(sweep.cell_bounds(k))) for k, span in enumerate(cells)]
        for link, states in enumerate(self._states):
            self._states[link] = [states[index] for index in np.flatnonzero(kept(sweep.state_bounds(link)))]


def _cut(live: Interval, size: int) -> Interval:
    """About `size` cells that cover the ascending ranges `live`, and nothing between them."""
    apart = live.low[1:] > live.high[:-1]
    low, high = live.low[np.append(True, apart)], live.high[np.append(apart, True)]
    start, stop = (1 - 1 / (1 + np.sqrt(np.maximum(end, 0.0)) / _TYPICAL_BAR) for end in (low, high))
    # Below this length, a cell is narrower than the margins round it.
    length = max((stop - start).sum() / size, 1e-9)
    counts = np.maximum(np.round((stop - start) / length), 1).astype(int)
    run, last = np.repeat(np.arange(len(low)), counts), np.cumsum(counts) - 1
    position = np.arange(len(run)) - (last - counts + 1)[run]
    share = np.minimum(start[run] + (stop - start)[run] * position / counts[run], 1 - 1e-12)
    edge = np.clip((_TYPICAL_BAR * share / (1 - share)) ** 2, low[run], high[run])
    edge = np.where(position == 0, low[run], edge)
    upper = np.roll(edge, -1)
    upper[last] = high
    return Interval(edge, upper)
