"""A mixed-integer linear program that proposes the states of many links at once. It proves nothing.

It is the relaxation of a box with its binaries kept whole, and with the envelopes made piecewise at
breakpoints, which are added wherever a solution lay far from the laws.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from gasjax._optimize.model import Outcome, Proposal
from gasjax._optimize.relax.envelopes import mccormick
from gasjax._optimize.relax.formulation import Formulation
from gasjax._optimize.relax.intervals import Interval, cut, width
from gasjax._optimize.relax.lp import LinearProgram, search_integers
from gasjax._optimize.relax.program import OBJECTIVE, Linear, Program, total
from gasjax._optimize.relax.relaxation import Relaxation
from gasjax._optimize.relax.tightening import linear_program, propagate
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.search.modes import Attempts
from gasjax._physics.types import HostValues

_NODES = 150
# A range with no end, or a far one, stops this many units from zero or from its other end.
_REACH = 200
# Errors of this share of the largest get a breakpoint, but none nearer than this share to a piece's end.
_WORTH_A_BREAKPOINT, _NEAREST = 0.1, 0.1


class MixedIntegerSearch:
    def __init__(self, incumbent: Incumbent, formulation: Formulation, relaxation: Relaxation) -> None:
        self._incumbent, self._formulation, self._relaxation = incumbent, formulation, relaxation
        self._attempts, self._generator = Attempts(incumbent), np.random.default_rng(incumbent.seed)
        self._breakpoints: dict[int, list[float]] = defaultdict(list)
        self._nodes, self._effort = _NODES, 0.0

    @property
    def effort(self) -> float:
        return self._effort + self._attempts.effort

    @property
    def near_miss(self) -> Outcome | None:
        """Its last proposal, if that broke limits but would otherwise be the best plan."""
        missed = (each for each in self._attempts.outcomes if not each.feasible and each.violation < np.inf)
        return next((each for each in missed if each.objective < self._incumbent.cutoff), None)

    def anywhere(self, box: Interval) -> bool:
        """Whether it found a solution. If HiGHS ran out of nodes, it gets more the next time."""
        found = self._solve(box, self._breakpoints, self._nodes)
        if found is None:
            self._nodes = min(2 * self._nodes, 2**30)
        return bool(found)

    def near(self, box: Interval, centre: Proposal, radius: float) -> None:
        """Keep each pipe's flow within a share of its range of a given one. The laws are then near exact."""
        box, before = self._finite(box), self._incumbent.objective
        breakpoints: dict[int, list[float]] = defaultdict(list)
        columns, change = self._formulation.changes_at(centre)
        middle, reach = np.clip(change, *box.take(columns)), radius * width(box)[columns]
        cut(box, columns, Interval(middle - reach, middle + reach))
        if self._solve(box, breakpoints, _NODES) and self._incumbent.objective == before:
            self._solve(box, breakpoints, _NODES)

    def _finite(self, box: Interval) -> Interval:
        reach, middle, box = _REACH * self._relaxation.unit, np.clip(0.0, *box), box.copy()
        columns = self._relaxation.nonlinear
        cut(box, columns, Interval(middle - reach, middle + reach).take(columns))
        return box

    def _solve(self, box: Interval, breakpoints: dict[int, list[float]], nodes: int) -> bool | None:
        """Try each solution that HiGHS finds, and refine at the last. Returns whether there is one."""
        incumbent, relaxation, box = self._incumbent, self._relaxation, self._finite(box)
        middle = np.clip(box, -_REACH * relaxation.unit, _REACH * relaxation.unit).mean(axis=0)
        rows = propagate(relaxation, box, middle, 30, lambda: not incumbent.done)
        if rows is None or incumbent.done:
            return False
        extra = _piecewise(relaxation, box, breakpoints)
        lp, count = _extended(linear_program(relaxation, rows, box), extra), len(middle)
        cost, is_integer = np.zeros(len(lp.unit)), np.zeros(len(lp.unit), dtype=bool)
        is_integer[np.concatenate([relaxation.binaries, *(each.columns for each in extra.choices)])] = True
        # McCormick's planes show no work for a middling flow and head, so the head itself is charged.
        cost[OBJECTIVE] = 1.0
        for each in self._formulation.compressions:
            cost[each.head.column] = min(width(box)[each.flow.column] / 2, 3 * self._formulation.units.flow)

        def attempt(point: HostValues) -> bool:
            point = point[:count]
            self._attempts.make(self._formulation.proposal(point, 1 - point), most_tries=2)
            return incumbent.done

        seed = int(self._generator.integers(2**31 - 1))
        options = {"time_limit": max(incumbent.time_left_s, 0.0), "mip_max_nodes": nodes, "random_seed": seed}
        # Without a plan, refining early gains more than a better solution of a coarse program.
        options |= {"mip_max_improving_sols": 1} if incumbent.best is None else {}
        point, is_finished, effort = search_integers(lp, cost, is_integer, attempt, **options)
        self._effort += effort
        if point is None:
            return False if is_finished else None
        _refine(relaxation, box, point[:count], breakpoints)
        return True


def _ends(box: Interval, column: int, breakpoints: list[float]) -> list[float]:
    low, high = box.take(column)
    room = 1e-3 * (high - low)
    return [low, *sorted(at for at in breakpoints if low + room < at < high - room), high]


def _refine(
    relaxation: Relaxation, box: Interval, point: HostValues, breakpoints: dict[int, list[float]]
) -> None:
    curves, unit = relaxation.curves, relaxation.unit
    of_products = np.abs(point[relaxation.z] - point[relaxation.x] * point[relaxation.y]) / unit[relaxation.z]
    # An error in a potential counts by the share of the pressure that it amounts to.
    of_curves = curves.error(point) / np.maximum(unit[curves.y], np.abs(point[curves.y]))
    for columns, error in ((curves.x, of_curves), (relaxation.x, of_products)):
        for column in np.unique(
            columns[error > max(_WORTH_A_BREAKPOINT * error.max(initial=0.0), 1e-5)]
        ).tolist():
            ends = _ends(box, column, breakpoints[column])
            piece = int(np.clip(np.searchsorted(ends, point[column]), 1, len(ends) - 1))
            room = _NEAREST * (ends[piece] - ends[piece - 1])
            if room < np.inf:
                breakpoints[column].append(
                    float(np.clip(point[column], ends[piece - 1] + room, ends[piece] - room))
                )


def _piecewise(relaxation: Relaxation, box: Interval, breakpoints: dict[int, list[float]]) -> Program:
    """Further columns and rows: a binary for each piece, and copies of variables that are 0 in all others."""
    program, curves = Program(*(values.tolist() for values in (*box, relaxation.unit))), relaxation.curves
    pieces = {column: list(pairwise(_ends(box, column, at))) for column, at in breakpoints.items()}
    pieces = {column: each for column, each in pieces.items() if len(each) > 1}
    binaries = {
        column: program.choices[program.choice(range(len(each)))].columns for column, each in pieces.items()
    }
    inside = {
        column: [Linear({binary: 1.0}) for binary in each.tolist()] for column, each in binaries.items()
    }

    def copies(column: int, switches: list[Linear], ranges: list[tuple[float, float]]) -> list[Linear]:
        parts = [program.variable(relaxation.unit[column], min(low, 0), max(high, 0)) for low, high in ranges]
        for part, switch, (low, high) in zip(parts, switches, ranges, strict=True):
            program.require(part - low * switch, low=0.0)
            program.require(part - high * switch, high=0.0)
        program.require(Linear({column: 1.0}) - total(parts), 0.0, 0.0)
        return parts

    parts = {column: copies(column, inside[column], each) for column, each in pieces.items()}
    enclosures = []
    for index in range(max(map(len, pieces.values()), default=0)):
        piece = box.copy()
        for column, each in pieces.items():
            piece.low[column], piece.high[column] = each[min(index, len(each) - 1)]
        enclosures.append(curves.enclose(piece.take(curves.x), box.take(curves.y)))
    for line, curve in np.argwhere(curves.has_line & np.isin(curves.x, list(pieces))).tolist():
        x = curves.x[curve]
        rest = Linear({curves.y[curve]: 1.0}) - total(
            found.slopes[line, curve] * part for found, part in zip(enclosures, parts[x], strict=False)
        )
        for side, sign in enumerate((1.0, -1.0)):
            heights = [found.intercepts[side][line, curve] for found in enclosures[: len(parts[x])]]
            if np.isfinite(heights).all():
                program.require(sign * (rest - total(map(Linear.__mul__, inside[x], heights))), low=0.0)
    for z, x, y in relaxation.program.products:
        if x in pieces and box.high[y] < np.inf:
            others = copies(y, inside[x], [tuple(box.take(y))] * len(pieces[x]))
            planes = mccormick(Interval(*np.array(pieces[x]).T), box.take([y] * len(others)))
            for slopes, least in zip(*planes, strict=True):
                terms = zip(slopes, least, parts[x], others, inside[x], strict=True)
                plane = total(
                    a[1] * first + a[2] * second - b * switch for a, b, first, second, switch in terms
                )
                program.require(Linear({z: slopes[0, 0]}) + plane, low=0.0)
    return program


def _extended(lp: LinearProgram, extra: Program) -> LinearProgram:
    counts = [len(terms) for terms, _, _ in extra.rows]
    return LinearProgram(
        np.append(lp.start, lp.start[-1] + np.cumsum(counts)),
        np.append(lp.row, len(lp.low) + np.repeat(np.arange(len(counts)), counts)),
        np.append(lp.column, [column for terms, _, _ in extra.rows for column in terms]),
        np.append(lp.value, [value for terms, _, _ in extra.rows for value in terms.values()]),
        np.append(lp.low, [low for _, low, _ in extra.rows]),
        np.append(lp.high, [high for _, _, high in extra.rows]),
        Interval(np.array(extra.low), np.array(extra.high)),
        np.array(extra.unit),
    )
