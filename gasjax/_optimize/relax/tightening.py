"""Bound tightening: by interval propagation, by reduced costs, and by optimising each variable in turn."""

from collections.abc import Callable

import numpy as np

from gasjax._optimize.relax.intervals import LARGEST, Interval, cut, is_empty, usable, width
from gasjax._optimize.relax.lp import Answer, LinearProgram, LinearSolver
from gasjax._optimize.relax.program import OBJECTIVE
from gasjax._optimize.relax.relaxation import Relaxation, Rows
from gasjax._physics.types import HostIndex, HostValues

_ROUNDING = 1e-12
_PASSES = 6


def linear_program(relaxation: Relaxation, rows: Rows, box: Interval) -> LinearProgram:
    pattern = relaxation.start, relaxation.row, relaxation.column
    return LinearProgram(*pattern, rows.value, rows.low, rows.high, box, relaxation.unit)


def propagate(
    relaxation: Relaxation, box: Interval, near: HostValues, rounds: int, may_go_on: Callable[[], bool]
) -> Rows | None:
    """Narrow a box in place, and return rows for it; None if it has no solution. A round makes new rows."""
    rows = None
    for _ in range(rounds):
        before = box.copy()
        if is_empty(box) or (rows := relaxation.rows(box, near)) is None:
            return None
        if not propagate_rows(relaxation, rows, box):
            return None
        if not (_has_shrunk(relaxation, before, box, 0.2) and may_go_on()):
            break
    return rows


def propagate_rows(relaxation: Relaxation, rows: Rows, box: Interval) -> bool:
    """Narrow a box, and the big-M terms of the rows, in place. False if the box has no solution."""
    for _ in range(_PASSES):
        before = box.copy()
        _narrow_by_rows(relaxation, rows, box)
        if is_empty(box) or not relaxation.switch(rows, box):
            return False
        if not _has_shrunk(relaxation, before, box, 0.1):
            break
    return True


def _narrow_by_rows(relaxation: Relaxation, rows: Rows, box: Interval) -> None:
    """Each term of a row lies within the row's limits, less the range of the other terms."""
    which, entries, row, column, first = relaxation.propagation
    relaxation.effort += 1.5e4 + 6 * len(column)
    value = rows.value[entries]
    is_large = np.abs(value) > 1e-9
    # Zero times, or over, an end that is not there gives NaN, which narrows nothing.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ends = value * box.low[column], value * box.high[column]
        # The least terms against the upper limits, and the greatest against the lower ones, both negated.
        terms, limits = (
            np.array([np.minimum(*ends), -np.maximum(*ends)]),
            [rows.high[which], -rows.low[which]],
        )
        is_endless = np.isinf(terms)
        terms[~np.isfinite(terms)] = 0.0
        slack = limits - np.add.reduceat(terms - _ROUNDING * np.abs(terms), first, axis=1) + _ROUNDING
        is_known = is_large & (np.add.reduceat(is_endless, first, axis=1, dtype=int)[:, row] == is_endless)
        reach = np.where(is_known, slack[:, row] + terms, np.inf) / value
        narrower = box.copy()
        np.fmax.at(
            narrower.low, column, np.where(value > 0, -reach[1], np.where(is_large, reach[0], -np.inf))
        )
        np.fmin.at(
            narrower.high, column, np.where(value < 0, -reach[1], np.where(is_large, reach[0], np.inf))
        )
        box.low[:], box.high[:] = usable(narrower)
        round_binaries(relaxation, box)
        z, x, y = (box.take(columns) for columns in (relaxation.z, relaxation.x, relaxation.y))
        low = np.concatenate([x.low * y.low, z.low / y.high, z.low / x.high]) * (1 - _ROUNDING)
        high = np.abs(np.concatenate([x.high * y.high, z.high / y.low, z.high / x.low])) * (1 + _ROUNDING)
    cut(box, np.concatenate([relaxation.z, relaxation.x, relaxation.y]), Interval(low, high))


def _has_shrunk(relaxation: Relaxation, before: Interval, after: Interval, share: float) -> bool:
    before, after = (box.within(-LARGEST, LARGEST) for box in (before, after))
    lost = (after.low - before.low) + (before.high - after.high)
    return bool((lost > share * (before.high - before.low) + 1e-5 * relaxation.unit).any())


def round_binaries(relaxation: Relaxation, box: Interval) -> None:
    box.low[relaxation.binaries] = np.ceil(box.low[relaxation.binaries] - 1e-6)
    box.high[relaxation.binaries] = np.floor(box.high[relaxation.binaries] + 1e-6)


def within_reduced_costs(box: Interval, answer: Answer) -> Interval:
    """A variable that leaves the end at which it rests raises the bound at a known rate, up to the cutoff."""
    room, cost, smaller = box.high[OBJECTIVE] - answer.bound, answer.reduced_costs, box.copy()
    if room < np.inf:
        rises, falls = cost > 1e-7, cost < -1e-7
        smaller.high[rises] = np.minimum(box.high[rises], box.low[rises] + room / cost[rises] + 1e-9)
        smaller.low[falls] = np.maximum(box.low[falls], box.high[falls] + room / cost[falls] - 1e-9)
    return smaller


def probe(
    relaxation: Relaxation, rows: Rows, box: Interval, choices: HostIndex, may_go_on: Callable[[], bool]
) -> bool:
    """Propagate each member of these choices by itself, and narrow a box to what any of them leaves.

    That finds what follows from every option of a decision. False if the box has no solution.
    """
    for index in choices.tolist():
        columns = relaxation.program.choices[index].columns
        members, left = columns[box.high[columns] > 0], []
        if len(members) < 2 or not may_go_on():
            continue
        for member in members:
            own = box.copy()
            own.high[columns], own.low[member], own.high[member] = 0.0, 1.0, 1.0
            if propagate_rows(relaxation, rows.copy(), own):
                left.append(own)
        if not left:
            return False
        ends = np.array(left)
        box.low[:], box.high[:] = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    return True


def optimise_ends(
    relaxation: Relaxation,
    solver: LinearSolver,
    box: Interval,
    point: HostValues,
    columns: HostIndex,
    may_go_on: Callable[[], bool],
) -> bool:
    """Narrow `columns` of a box to their ranges in the solver's program. False if that has no solution.

    `point` is one solution of the program.
    """
    near = np.minimum(0.02 * width(box), relaxation.unit) + 1e-6 * relaxation.unit
    # Any solution in which a binary is above 0, or below 1, shows that it cannot be fixed.
    near[relaxation.binaries] = 1 - 1e-6
    seen = Interval(point, point)
    for sign, ends in zip((1.0, -1.0), box, strict=True):
        for column in columns.tolist():
            # An end that some solution has already come near cannot move.
            reached = (seen.low if sign > 0 else seen.high)[column]
            if sign * (reached - ends[column]) <= near[column] or not may_go_on():
                continue
            found = solver.minimise(column, sign)
            if found.bound == np.inf:
                return False
            if found.point is not None:
                ends[column] = sign * max(found.bound, sign * ends[column])
                seen = Interval(np.minimum(seen.low, found.point), np.maximum(seen.high, found.point))
    round_binaries(relaxation, box)
    return not is_empty(box)
