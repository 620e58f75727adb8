"""Case 2: best-first branch and bound on a linear relaxation, which shrinks each box before it splits it."""

import heapq
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from itertools import count

import numpy as np

from gasjax._optimize.bounds.formulation import Formulation
from gasjax._optimize.bounds.linear import Answer, LinearSolver
from gasjax._optimize.bounds.problem import ATTEMPT_WORK, Problem, choices_key, report
from gasjax._optimize.bounds.program import OBJECTIVE
from gasjax._optimize.bounds.relaxation import Relaxation
from gasjax._optimize.bounds.spans import Span
from gasjax._optimize.bounds.strands import strands_of
from gasjax._optimize.search.incumbent import ABSOLUTE_GAP_KW, Incumbent
from gasjax._physics.types import HostIndex, HostValues

# A box that lost this share of its width is relaxed again instead of split.
_GOOD_SHRINK = 0.25
# Below the first box, only the variables that carry this share of the blame are minimised and maximised.
_BLAME_COVERED = 0.75
# A range with no end is split no further out than this.
_FARTHEST = 1e6
_MOST_BYTES = 2**28


class BranchAndBound:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._strands = problem, strands_of(problem.model.topology)
        self._order = count()
        self._open: list[tuple[float, int, Span]] = []
        self._settled = np.inf  # the least bound of the boxes that are split no further
        self._first_width = np.ones(1)
        self._tries: Counter[bytes] = Counter()
        self._steps = 0
        rows = 6 * np.count_nonzero(self._strands.of_arc) + 15 * sum(map(len, problem.choices))
        self.next_work, self.exhausted = 6e3 * int(rows), False

    @cached_property
    def _formulation(self) -> Formulation:
        return Formulation(self._problem, self._strands)

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self._formulation.program)

    @cached_property
    def _solver(self) -> LinearSolver:
        return LinearSolver(self._relaxation)

    @property
    def work(self) -> float:
        if not self._steps:
            return 0.0
        planes = sum(piece.work for piece in self._formulation.program.planes)
        return self._relaxation.work + self._solver.work + planes + ATTEMPT_WORK * self._tries.total()

    def step(self, incumbent: Incumbent, may_go_on: Callable[[], bool]) -> None:
        if not self._steps and not self._formulation.is_empty:
            self._open.append((-np.inf, next(self._order), self._relaxation.box))
        self._steps, self.next_work = self._steps + 1, 0.0
        if self._open:
            bound, _, box = heapq.heappop(self._open)
            for child_bound, child in self._visit(incumbent, may_go_on, bound, box):
                heapq.heappush(self._open, (child_bound, next(self._order), child))
        self._forget_excess()
        least = self._open[0][0] if self._open else np.inf
        report(incumbent, min(least, self._settled, _cutoff(incumbent)))
        self.exhausted = not self._open

    def _forget_excess(self) -> None:
        """When memory is short the boxes with the highest bounds go. The bound never rises above theirs."""
        most = max(_MOST_BYTES // (16 * len(self._relaxation.box.low) + 500), 2)
        if len(self._open) > most:
            self._open.sort()
            self._settled = min(self._settled, self._open[most // 2][0])
            del self._open[most // 2 :]

    def _visit(
        self, incumbent: Incumbent, may_go_on: Callable[[], bool], bound: float, box: Span
    ) -> list[tuple[float, Span]]:
        """The boxes that replace this one. They hold all its plans that burn less than the cutoff."""
        cutoff = _cutoff(incumbent)
        box.high[OBJECTIVE] = min(box.high[OBJECTIVE], cutoff)
        narrowed = self._relaxation.narrow(box, 3 if self._steps > 1 else 12)
        if narrowed is None:
            return []
        box, rows = narrowed
        self._solver.load(box, rows, incumbent.time_left_s)
        answer = self._solver.minimise(OBJECTIVE)
        bound = max(bound, answer.bound, box.low[OBJECTIVE])
        if bound >= cutoff:
            return []
        drivers = np.array(self._formulation.program.drivers)
        if answer.point is None:
            blame = np.bincount(drivers, minlength=len(box.low)).astype(float)
            return self._split(bound, box, None, blame, blame)
        gain, error = self._relaxation.blame(answer.point, answer.prices)
        self._attempt(incumbent, answer.point, error.max())
        if self._steps > 1 and gain.any():
            drivers = drivers[np.argsort(-gain[drivers], kind="stable")]
            drivers = drivers[np.cumsum(gain[drivers]) - gain[drivers] < _BLAME_COVERED * gain.sum()]
        else:
            drivers = np.concatenate([drivers, self._relaxation.binaries])
        smaller = self._shrink(box, answer, drivers, may_go_on)
        if smaller is None:
            return []
        weight, kept = gain + 1e-9 * error, (_width(smaller) + 1e-5) / (_width(box) + 1e-5)
        if weight @ kept < (1 - _GOOD_SHRINK) * weight.sum() or _cutoff(incumbent) < cutoff:
            return [(bound, smaller)]
        return self._split(bound, smaller, answer.point, gain * kept, error)

    def _attempt(self, incumbent: Incumbent, point: HostValues, error: float) -> None:
        proposal = self._formulation.proposal(point)
        tries = self._tries[key := choices_key(proposal)]
        is_whole = self._relaxation.doubts(point).max() < 1e-6
        # Choices that were tried before get another start ever more rarely.
        is_due = self._steps >= 3**tries or (is_whole and error < 1e-6 and tries < 12)
        if is_due and (is_whole or incumbent.best is None) and incumbent.time_left_s > 0:
            self._tries[key] += 1
            incumbent.attempt([proposal])

    def _shrink(
        self, box: Span, answer: Answer, variables: HostIndex, may_go_on: Callable[[], bool]
    ) -> Span | None:
        """Narrow the box by the reduced costs, then by minimising and maximising `variables` in it."""
        smaller = _within_reduced_costs(box, answer)
        near = np.minimum(0.02 * _width(box), 1.0) + 1e-5
        seen = Span(answer.point, answer.point)
        for sign, ends in zip((1.0, -1.0), smaller, strict=True):
            for variable in variables.tolist():
                # An end that some solution has already come near cannot move.
                reached = (seen.low if sign > 0 else seen.high)[variable]
                if sign * (reached - ends[variable]) <= near[variable] or not may_go_on():
                    continue
                found = self._solver.minimise(variable, sign)
                if found.bound == np.inf:
                    return None
                if found.point is not None:
                    ends[variable] = sign * max(found.bound, sign * ends[variable])
                    seen = Span(np.minimum(seen.low, found.point), np.maximum(seen.high, found.point))
        self._relaxation.round(smaller)
        return None if (smaller.low > smaller.high).any() else smaller

    def _split(
        self, bound: float, box: Span, point: HostValues | None, gain: HostValues, error: HostValues
    ) -> list[tuple[float, Span]]:
        binaries, width = self._relaxation.binaries, _width(box)
        if not self._open:
            self._first_width = np.maximum(width, 1e-9)
        free = binaries[width[binaries] > 0]
        doubt = np.ones(len(free)) if point is None else self._relaxation.doubts(point)[free]
        can_split = (width > 1e-6) & (box.low < _FARTHEST) & (box.high > -_FARTHEST)
        share, endless = np.minimum(width / self._first_width, 1.0), np.isinf(box.high - box.low)
        scores = (can_split * score for score in (error * endless, gain * share, error * share))
        score = next((score for score in scores if score.max() > 1e-9), None)
        if len(free) and (doubt.max() > 1e-6 or score is None):
            variable, ends = free[doubt.argmax()], (0.0, 1.0)
        elif score is not None:
            variable = score.argmax()
            at = _split_point(box.take(variable), None if point is None else point[variable])
            ends = at, at
        else:
            self._settled = min(self._settled, bound)
            return []
        below, above = box.copy(), box.copy()
        below.high[variable], above.low[variable] = ends
        return [(bound, below), (bound, above)]


def _cutoff(incumbent: Incumbent) -> float:
    """Plans that burn this much or more need not be looked for."""
    fuel = incumbent.objective
    return fuel if fuel == np.inf else fuel - 0.99 * max(incumbent.gap * abs(fuel), ABSOLUTE_GAP_KW)


def _width(box: Span) -> HostValues:
    return np.minimum(box.high - box.low, 1e9)


def _split_point(span: Span, wanted: float | None) -> float:
    low, high = span
    if high - low == np.inf:
        if low > -np.inf:
            return low + abs(low) + 100
        return high - abs(high) - 100 if high < np.inf else 0.0
    middle = (low + high) / 2
    return middle if wanted is None else (middle + min(max(wanted, low), high)) / 2


def _within_reduced_costs(box: Span, answer: Answer) -> Span:
    """A variable that moves off the end at which it rests raises the bound at a known rate."""
    room, cost, smaller = box.high[OBJECTIVE] - answer.bound, answer.reduced_costs, box.copy()
    if room < np.inf:
        rises, falls = cost > 1e-7, cost < -1e-7
        smaller.high[rises] = np.minimum(box.high[rises], box.low[rises] + room / cost[rises] + 1e-9)
        smaller.low[falls] = np.maximum(box.low[falls], box.high[falls] + room / cost[falls] - 1e-9)
    return smaller
