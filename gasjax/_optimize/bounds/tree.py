"""Case 1: interval dynamic programming, repeated on finer cells where a better plan could still lie."""

from collections import Counter
from collections.abc import Callable
from itertools import zip_longest

import numpy as np

from gasjax._optimize.bounds.problem import ATTEMPT_WORK, Problem, choices_key, report
from gasjax._optimize.bounds.spans import Span
from gasjax._optimize.bounds.sweep import Interrupted, Sweep
from gasjax._optimize.model import Proposal
from gasjax._optimize.search.incumbent import Incumbent

_FIRST_SIZE = 96
_LARGEST_SIZE = 2**15
# A plan is worth looking for if it could be better by this share.
_WORTHWHILE = 1e-6
_ALTERNATIVES_PER_ROUND = 4
# Cells are even in p/(p + this), which gives a range with no upper limit a finite length.
_TYPICAL_BAR = 100.0


class TreeSearch:
    def __init__(self, problem: Problem) -> None:
        self._problem, layout, base = problem, problem.model.layout, problem.base
        low, high = np.full(layout.subnetwork_count, -np.inf), np.full(layout.subnetwork_count, np.inf)
        np.maximum.at(low, layout.subnetwork, problem.potential.low - base.offset)
        np.minimum.at(high, layout.subnetwork, problem.potential.high - base.offset)
        self._live = [Span(low[k : k + 1], high[k : k + 1]) for k in range(len(low))]
        self._choices = [
            [choice for choice in choices if choice.flow.low <= flow <= choice.flow.high]
            for choices, flow in zip(problem.choices, base.link_flow, strict=True)
        ]
        self._is_empty = (
            bool((low > high).any())
            or not all(self._choices)
            or problem.breaks_flow_limits(np.ones(len(base.arc_flow), dtype=bool))
        )
        self._size, self._bound = _FIRST_SIZE, -np.inf
        self._pruned = np.inf  # the least bound of anything that was left out
        self._tries: Counter[bytes] = Counter()
        self._rounds = 0
        self.work = 0.0
        self.next_work = 0.0
        self.exhausted = False

    def step(self, incumbent: Incumbent, may_go_on: Callable[[], bool]) -> None:
        if self._is_empty:
            self._finish(incumbent)
            return
        cells = [_cut(span, self._size) for span in self._live]
        try:
            sweep = Sweep(self._problem, cells, self._choices, self._size, may_go_on)
            if sweep.bound == np.inf:
                self._finish(incumbent)
                return
            sweep.spread()
        except Interrupted:
            return
        self._rounds += 1
        self.work += sweep.work
        report(incumbent, min(sweep.bound - 1e-10 * abs(sweep.bound), self._pruned))
        self._attempt(incumbent, sweep)
        self._prune(sweep, cells, incumbent.objective)
        # Pruning alone closes a sharp minimum. Where it has stopped helping, only more cells can.
        gaps = incumbent.objective - sweep.bound, incumbent.objective - self._bound
        grows = not gaps[0] < 0.4 * gaps[1] if self._rounds > 1 else False
        self._bound, self._size = max(self._bound, sweep.bound), self._size * (2 if grows else 1)
        self.next_work = sweep.work * (4 if grows else 1)
        self.exhausted = self._size > _LARGEST_SIZE

    def _finish(self, incumbent: Incumbent) -> None:
        report(incumbent, self._pruned)
        self.exhausted = True

    def _attempt(self, incumbent: Incumbent, sweep: Sweep) -> None:
        def attempt(proposal: Proposal, most_tries: int) -> bool:
            key = choices_key(proposal)
            if self._tries[key] >= most_tries or incumbent.time_left_s <= 0:
                return False
            self._tries[key] += 1
            self.work += ATTEMPT_WORK
            incumbent.attempt([proposal])
            return True

        # The same choices again, from a better start, can end in another local minimum.
        cheapest = sweep.proposal()
        attempt(cheapest, 1 if incumbent.closed else self._rounds)
        # Rivals of the cheapest cells matter where those hold no plan, and in the end to settle near ties.
        if incumbent.best is None or incumbent.closed or self._rounds > 2:
            taken = zip_longest(cheapest.link_mode, cheapest.configuration, fillvalue=0)
            rivals = sorted(
                (bound, link, index)
                for link, own in enumerate(taken)
                for index, bound in enumerate(sweep.choice_bounds(link))
                if bound < np.inf and self._choices[link][index][:2] != own
            )
            made = 0
            for bound, link, index in rivals[: 4 * _ALTERNATIVES_PER_ROUND]:
                if bound + _WORTHWHILE * abs(bound) < incumbent.objective and made < _ALTERNATIVES_PER_ROUND:
                    made += attempt(sweep.proposal((link, index)), 1)

    def _prune(self, sweep: Sweep, cells: list[Span], fuel_kw: float) -> None:
        def kept(bounds: np.ndarray) -> np.ndarray:
            keep = (bounds <= fuel_kw) & (bounds < np.inf)
            self._pruned = min(self._pruned, bounds.min(where=~keep, initial=np.inf))
            self._is_empty |= not keep.any()
            return keep

        self._live = [span.take(kept(sweep.cell_bounds(k))) for k, span in enumerate(cells)]
        for link, choices in enumerate(self._choices):
            self._choices[link] = [
                choices[index] for index in np.flatnonzero(kept(sweep.choice_bounds(link)))
            ]


def _cut(live: Span, size: int) -> Span:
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
    return Span(edge, upper)
