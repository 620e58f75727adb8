"""Spatial branch and bound: best first, on a linear relaxation, tightening each box before it is split."""

import heapq
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from gasjax._optimize.relax.formulation import COVERS, Formulation
from gasjax._optimize.relax.intervals import Interval, width
from gasjax._optimize.relax.lp import Answer, LinearSolver
from gasjax._optimize.relax.program import OBJECTIVE
from gasjax._optimize.relax.relaxation import Relaxation, Rows
from gasjax._optimize.relax.tightening import (
    linear_program,
    optimise_ends,
    probe,
    propagate,
    propagate_rows,
    within_reduced_costs,
)
from gasjax._optimize.search.branching import VIOLATED, Branching, Scores
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.search.modes import Attempts
from gasjax._physics.types import HostIndex, HostValues

# A box is relaxed again instead of split if tightening took this share of the widths that matter most.
_GOOD_SHRINK = 0.25
# The same for the root, where all widths count alike.
_GOOD_SHRINK_AT_ROOT = 0.03
# Below the root, only the variables that carry this share of the estimated gain are tightened.
_GAIN_COVERED = 0.75
# A violation that can be repaired for this share of the gap is not worth a branch.
_CHEAP_REPAIR = 0.02
# The local solver gets at most these shares of the effort: in all, and for one set of choices.
_SHARE_FOR_PLANS, _SHARE_FOR_REPEATS = 0.2, 0.03
# Strong branching tries this many choices. A side that gains less than this share of the gap counts as that.
_STRONG_CANDIDATES, _LEAST_GAIN = 6, 0.01
# The most work for tightening the root, as columns tightened times entries of the linear program.
_DEAREST_ROOT = 2e6
# The outskirts are added again once the core's estimated gain falls below a threshold, as a share of the gap.
# The threshold doubles whenever adding them closes half of the gap, and otherwise it halves.
_LEAST_THRESHOLD, _MOST_THRESHOLD = 0.01, 1.0
_MOST_BYTES = 2**28


class _Node(NamedTuple):
    bound: float
    order: int  # among equal bounds the newest goes first, which dives across a plateau
    box: Interval
    near: HostValues  # the solution of the parent's relaxation
    relaxation: Relaxation
    basis: Any = None
    origin: tuple[int, int] | None = None  # the key and side of the split that made it
    is_root: bool = False
    rows: Rows | None = None  # the parent's, which also hold in this box
    adds_outskirts: bool = False  # the parent's relaxation left them out


class BranchAndBound:
    def __init__(self, incumbent: Incumbent, formulation: Formulation) -> None:
        self._incumbent, self._formulation = incumbent, formulation
        self.whole = self._core = Relaxation(formulation.program)
        self._solver = LinearSolver(lambda: incumbent.time_left_s)
        self._branching, self._attempts, self._order = (
            Branching(self.whole),
            Attempts(incumbent),
            count(0, -1),
        )
        self._open = [_Node(-np.inf, 0, self.whole.box.copy(), 0 * self.whole.unit, self.whole, is_root=True)]
        self._settled = np.inf  # the least bound of the boxes that are split no further
        self._outskirts_threshold = _LEAST_THRESHOLD
        self._most_root_columns = (
            int(_DEAREST_ROOT / len(self.whole.column)) if len(self.whole.binaries) else None
        )

    @property
    def effort(self) -> float:
        parts = {self.whole, self._core, self._solver, self._attempts, *self.whole.program.disjunctions}
        return sum(sorted(part.effort for part in parts))  # type: ignore[attr-defined]

    @property
    def exhausted(self) -> bool:
        return not self._open

    @property
    def is_at_root(self) -> bool:
        return bool(self._open) and self._open[0].is_root

    @property
    def cutoff(self) -> float:
        """For the column `OBJECTIVE`. A plan's value says nothing here if a feature is not covered."""
        incumbent = self._incumbent
        return self._formulation.from_objective(incumbent.cutoff) if incumbent.accepts(COVERS) else np.inf

    def hull(self) -> Interval:
        """A box round all open boxes, of which there must be some."""
        ends = np.array([node.box for node in self._open])
        box = Interval(ends[:, 0].min(axis=0), ends[:, 1].max(axis=0))
        box.high[OBJECTIVE] = min(box.high[OBJECTIVE], self.cutoff)
        return box

    def step(self, may_go_on: Callable[[], bool]) -> None:
        children = self._visit(self._open[0], may_go_on)
        heapq.heappop(self._open)
        for child in children:
            heapq.heappush(self._open, child._replace(order=next(self._order)))
        self._forget_excess()
        least = min(self._open[0].bound if self._open else np.inf, self._settled)
        # All that was pruned lies at or above the cutoff.
        self._incumbent.raise_bound(self._formulation.to_objective(min(least, self.cutoff)), COVERS)

    def _forget_excess(self) -> None:
        """When memory is short the boxes with the highest bounds go. The bound never rises above theirs."""
        most = max(_MOST_BYTES // (24 * len(self.whole.unit) + 16 * len(self.whole.column)), 2)
        if len(self._open) > most:
            self._open.sort()
            self._settled = min(self._settled, self._open[most // 2].bound)
            del self._open[most // 2 :]

    def _gap(self, bound: float) -> float:
        cutoff = self.cutoff
        return cutoff - bound if cutoff < np.inf else abs(bound) + self.whole.unit[OBJECTIVE]

    def _visit(self, node: _Node, may_go_on: Callable[[], bool]) -> list[_Node]:
        """The nodes that replace this one. They hold all its plans below the cutoff."""
        relaxation, box, cutoff = node.relaxation, node.box, self.cutoff
        if node.bound >= cutoff:
            return []
        box.high[OBJECTIVE] = min(box.high[OBJECTIVE], cutoff)
        answer, rows = Answer(np.inf), None
        if node.rows is None or propagate_rows(relaxation, node.rows.copy(), box):
            rows = propagate(relaxation, box, node.near, 30 if node.is_root else 2, may_go_on)
        node = node._replace(rows=None)
        if rows is not None:
            self._solver.load(linear_program(relaxation, rows, box), node.basis)
            answer = self._solver.minimise(OBJECTIVE)
        bound = max(node.bound, answer.bound, box.low[OBJECTIVE])
        if node.origin is not None and node.bound > -np.inf:
            self._branching.learn(*node.origin, (bound - node.bound) / self._gap(node.bound))
        if node.adds_outskirts:
            factor = 2.0 if bound - node.bound > self._gap(node.bound) / 2 else 0.5
            self._outskirts_threshold = min(
                max(factor * self._outskirts_threshold, _LEAST_THRESHOLD), _MOST_THRESHOLD
            )
            node = node._replace(adds_outskirts=False)
        if rows is None or bound >= cutoff:
            return []
        if answer.point is None:
            # The relaxation is unbounded, or HiGHS failed on it. A smaller box cures both.
            blind = np.ones(len(box.low))
            scores = Scores(self._branching.is_open(box).astype(float), 0 * blind, blind)
            node = node._replace(bound=bound, near=np.clip(node.near, *box), basis=None, origin=None)
            return self._children(node, rows, scores, node.near) if may_go_on() else [node]
        node = node._replace(bound=bound, near=answer.point, basis=self._solver.basis, origin=None)
        return self._refine(node, rows, answer, may_go_on)

    def _refine(self, node: _Node, rows: Rows, answer: Answer, may_go_on: Callable[[], bool]) -> list[_Node]:
        relaxation, box, cutoff = node.relaxation, node.box, self.cutoff
        point, miss, scores = self._judge(node, rows, answer)
        is_integral = scores.violation.max(initial=0.0) <= VIOLATED
        if is_integral:
            self._attempt(node, point, miss, scores)
        smaller = within_reduced_costs(box, answer)
        columns = (
            self._worth_tightening(node, scores) if is_integral or node.is_root else np.zeros(0, dtype=int)
        )
        if not optimise_ends(relaxation, self._solver, smaller, answer.point, columns, may_go_on):
            return []
        if node.is_root:
            # The decisions go first, because they settle the most.
            outlying = self._formulation.outlying_columns().astype(float)
            inside = np.flatnonzero(self._branching.by_choice(np.maximum, outlying) == 0)
            if not probe(relaxation, rows, smaller, inside[::-1], may_go_on):
                return []
        node = node._replace(box=smaller)
        if node.is_root and len(columns) == self._most_root_columns:
            return [self._leave_root(node)]
        kept = (width(smaller) + 1e-6 * relaxation.unit) / (width(box) + 1e-6 * relaxation.unit)
        weight = scores.gain + 1e-9 * scores.error
        if weight @ kept < (1 - _GOOD_SHRINK) * weight.sum() or self.cutoff < cutoff or not may_go_on():
            return [node]
        if node.is_root:
            is_stuck = kept[columns].sum() >= (1 - _GOOD_SHRINK_AT_ROOT) * len(columns)
            return [self._leave_root(node) if is_stuck else node]
        is_unexplained = scores.gain.sum() < self._outskirts_threshold * self._gap(node.bound)
        if relaxation is not self.whole and is_integral and is_unexplained:
            # Nothing in the core explains the gap, so the cause may lie outside it.
            return [node._replace(relaxation=self.whole, basis=None, adds_outskirts=True)]
        if not is_integral and node.bound > -np.inf:
            return self._strong_children(node, rows, scores, point)
        return self._children(node, rows, scores._replace(gain=scores.gain * kept), point)

    def _judge(self, node: _Node, rows: Rows, answer: Answer) -> tuple[HostValues, HostValues, Scores]:
        """A solution that violates few choices, how far it misses each binary's rows, and the scores.

        The objective is indifferent to most valves, so the optimum violates many of them for no reason.
        Those that stay violated when each is drawn to its nearest state are the ones that cheat.
        """
        relaxation, box, branching, point = node.relaxation, node.box, self._branching, answer.point
        is_open, miss = branching.is_open(box), relaxation.misses(rows, box, point)
        if (is_open & (branching.by_choice(np.minimum, miss) > VIOLATED)).any():
            highest = point[OBJECTIVE] + _CHEAP_REPAIR * self._gap(point[OBJECTIVE])
            repaired = self._solver.favour(branching.nearest_members(box, miss, point), OBJECTIVE, highest)
            if repaired is not None:
                point, miss = repaired, relaxation.misses(rows, box, repaired)
        gain, error = relaxation.errors(box, answer._replace(point=point))
        # The planes of a station's machines tighten most when its configuration is settled.
        hidden = branching.by_choice(np.maximum, gain)
        gain[relaxation.binaries] = 0.0
        hidden *= (hidden > 0.3 * gain.max()) / relaxation.unit[OBJECTIVE]
        violation = np.maximum(branching.by_choice(np.minimum, miss), hidden)
        return point, miss, Scores(np.where(is_open, violation, 0.0), gain, error)

    def _attempt(self, node: _Node, point: HostValues, miss: HostValues, scores: Scores) -> None:
        known = self._incumbent.best or self._incumbent.nearest
        if self._attempts.effort <= _SHARE_FOR_PLANS * self.effort + 4 * self._attempts.effort_each:
            proposal = self._formulation.proposal(point, miss)
            if node.relaxation is not self.whole and known is not None:
                proposal = self._formulation.with_outskirts_of(known.point, proposal)
            # The same choices get further starts, since they may have several basins.
            is_exact = scores.gain.sum() < 0.1 * self._gap(node.bound)
            repeats = int(_SHARE_FOR_REPEATS * self.effort / self._attempts.effort_each)
            self._attempts.make(proposal, 1 + repeats + 3 * is_exact)

    def _worth_tightening(self, node: _Node, scores: Scores) -> HostIndex:
        relaxation, gain = node.relaxation, scores.gain
        columns = relaxation.nonlinear[
            np.lexsort((-scores.error[relaxation.nonlinear], -gain[relaxation.nonlinear]))
        ]
        if node.is_root:
            return np.concatenate([columns, relaxation.binaries])[: self._most_root_columns]
        before = np.cumsum(gain[columns]) - gain[columns]
        return columns[before < _GAIN_COVERED * gain.sum()] if gain.any() else columns[:1]

    def _leave_root(self, node: _Node) -> _Node:
        """From here on the boxes are relaxed without the outskirts, as long as that raises the bound."""
        self._branching.root_width = np.maximum(width(node.box), 1e-9)
        self._core = Relaxation(self.whole.program.without(self._formulation.outlying_columns(), node.box))
        return node._replace(relaxation=self._core, basis=None, is_root=False)

    def _strong_children(self, node: _Node, rows: Rows, scores: Scores, point: HostValues) -> list[_Node]:
        """Strong branching: the linear program alone, which is cheap beside a visit, tries several splits."""
        branching, box, cutoff, bound = self._branching, node.box, self.cutoff, node.bound
        trials, gap, is_narrowed = [], self._gap(node.bound), False
        for choice in branching.ranked(scores.violation > VIOLATED, scores)[:_STRONG_CANDIDATES]:
            if (box.high[node.relaxation.program.choices[choice].columns] > 0).sum() < 2:
                continue
            sides, bounds = branching.sides(choice, node.relaxation, rows, box, point), []
            for side in sides:
                self._solver.basis = node.basis
                bounds.append(max(self._solver.bound_without(OBJECTIVE, side), node.bound))
            if (bound := max(bound, min(bounds))) >= cutoff:
                return []
            gains = np.minimum((np.array(bounds) - node.bound) / gap, 1.0)
            for number, gain in enumerate(gains):
                branching.learn(len(box.low) + choice, number, gain)
            if max(bounds) >= cutoff:
                box.high[sides[int(np.argmin(bounds))]], is_narrowed = 0.0, True
            trials.append(((gains + _LEAST_GAIN).prod(), choice, sides, bounds))
        if is_narrowed or not trials:
            return [node._replace(bound=bound, rows=rows)]
        _, choice, sides, bounds = max(trials, key=lambda trial: trial[0])
        split = branching.at_choice(choice, box, sides)
        return [
            node._replace(bound=max(bound, own), box=box, rows=rows)
            for own, box in zip(bounds, split.boxes, strict=True)
        ]

    def _children(self, node: _Node, rows: Rows, scores: Scores, point: HostValues) -> list[_Node]:
        if (split := self._branching.split(node.relaxation, rows, node.box, point, scores)) is None:
            self._settled = min(self._settled, node.bound)
            return []
        return [
            node._replace(box=box, origin=(split.key, side), rows=rows, is_root=False)
            for side, box in enumerate(split.boxes)
        ]
