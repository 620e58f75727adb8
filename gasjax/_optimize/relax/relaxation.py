"""The linear rows that hold a program's solutions inside a box, and how far a point is from the program."""

from typing import NamedTuple

import numpy as np

from gasjax._optimize.relax.envelopes import Curves, mccormick
from gasjax._optimize.relax.intervals import LARGEST, Interval, cut, is_empty
from gasjax._optimize.relax.lp import Answer
from gasjax._optimize.relax.program import ONE, Program
from gasjax._physics.types import HostIndex, HostValues


class Rows(NamedTuple):
    """low ≤ A·x ≤ high, with the entries of A in the order of `Relaxation.row` and `.column`."""

    value: HostValues
    low: HostValues
    high: HostValues
    wanted: HostValues  # in each switched row, the lower limit of each member of its choice

    def copy(self) -> "Rows":
        return self._replace(value=self.value.copy(), low=self.low.copy())


class Propagation(NamedTuple):
    """The rows through which ranges are propagated, and their entries."""

    rows: HostIndex
    entries: HostIndex
    row: HostIndex  # of each entry, counted among `rows`
    column: HostIndex
    first: HostIndex  # entry of each row


class Relaxation:
    """The pattern of the rows is the same for every box, so that one basis can start the next solve.

    In order: the plain rows, the switched rows and disjunctions, the products, the curves, the tangents.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.curves = program, Curves(program)
        self.unit = np.array(program.unit)
        self.box = Interval(-np.inf * self.unit, np.inf * self.unit)
        cut(self.box, np.arange(len(self.unit)), Interval(np.array(program.low), np.array(program.high)))
        self.origin = np.array([program.origins.get(column, column) for column in range(len(self.unit))])
        self.z, self.x, self.y = np.array(program.products, dtype=np.int64).reshape(-1, 3).T
        # The columns whose ranges decide how tight the relaxation is. The others follow by propagation.
        self.nonlinear = np.unique(self.origin[np.concatenate([self.curves.x, self.x, self.y])])
        members = [choice.columns.tolist() for choice in program.choices]
        self.binaries = np.array([column for each in members for column in each if column != ONE], dtype=int)

        columns = [list(terms) for terms, _, _ in program.rows]
        values = [value for terms, _, _ in program.rows for value in terms.values()]
        # A switched row ends with one entry for each member of its choice.
        choices = []
        for terms, choice, _ in program.switched:
            columns.append([*terms, *members[choice]])
            values += [*terms.values(), *[0.0] * len(members[choice])]
            choices.append(choice)
        limits = np.array([row[1:] for row in program.rows]).T
        wanted = np.concatenate([[], *(limits for _, _, limits in program.switched)])
        self._fixed = Rows(np.array(values), *limits, wanted)  # type: ignore[call-arg]
        for each in program.disjunctions:
            columns += [[*each.columns, *members[each.choice]]] * each.row_count
            choices += [each.choice] * each.row_count
        self._switched = slice(len(program.rows), len(columns))
        columns += [list(product) for product in program.products] * 4
        _, self._curve_of_line = np.nonzero(self.curves.has_line)
        self._lines = slice(len(columns), len(columns) + len(self._curve_of_line))
        columns += np.array([self.curves.y, self.curves.x]).T[self._curve_of_line].tolist()
        for tangents in program.tangents:
            columns += tangents.columns.tolist() * tangents.planes_each

        assert all(len(set(entries)) == len(entries) for entries in columns), "HiGHS refuses repeated entries"
        self.row_count, self.start = len(columns), np.cumsum([0, *map(len, columns)])
        self.column = np.array([column for entries in columns for column in entries], dtype=np.int64)
        self.row = np.repeat(np.arange(len(columns)), np.diff(self.start))
        self._choice_of_row = np.array(choices, dtype=np.int64)
        counts = np.array([len(members[choice]) for choice in choices], dtype=np.int64)
        self._first_member = np.cumsum(counts) - counts
        self._member_row = np.repeat(np.arange(len(counts)), counts)
        shift = self.start[1:][self._switched] - counts - self._first_member
        self._member_entry = np.arange(counts.sum()) + shift[self._member_row]
        self._member = self.column[self._member_entry]
        # The other rows cost time, and add little to what curves and products give directly.
        is_useful = np.arange(self.row_count) < self._switched.stop
        is_useful[self._lines][: len(self.curves.x)] = True
        is_useful[self._lines.stop :] = np.diff(self.start)[self._lines.stop :] == 2
        entries, sizes = np.flatnonzero(is_useful[self.row]), np.diff(self.start)[is_useful]
        places = np.repeat(np.arange(len(sizes)), sizes), self.column[entries], np.cumsum(sizes) - sizes
        self.propagation = Propagation(np.flatnonzero(is_useful), entries, *places)
        self.effort = 0.0

    def rows(self, box: Interval, near: HostValues) -> Rows | None:
        """Also narrows the box in place. None if it is empty. Tangents touch close to the point `near`."""
        self.effort += 6e4 + 12 * len(self.column)
        for narrow in self.program.narrowings:
            narrow(box)
        if is_empty(box):
            return None
        found = self.curves.enclose(box.take(self.curves.x), box.take(self.curves.y))
        cut(box, self.curves.x, found.x)
        cut(box, self.curves.y, found.y)
        if is_empty(box):
            return None
        near = np.clip(near, *box)
        values, wanted = [self._fixed.value], [self._fixed.wanted]
        for each in self.program.disjunctions:
            members = self.program.choices[each.choice].columns
            slopes, least = each.rows(box.take(each.columns), box.high[members] > 0, near[each.columns])
            box.high[members[(least == np.inf).any(axis=0)]] = 0.0
            values.append(np.concatenate([slopes, np.zeros_like(least)], axis=1).ravel())
            wanted.append(least.ravel())
        low, high = np.full(self.row_count, -np.inf), np.full(self.row_count, np.inf)
        low[: self._switched.start], high[: self._switched.start] = self._fixed[1:3]
        slopes, least = mccormick(box.take(self.x), box.take(self.y))
        values.append(slopes.ravel())
        low[self._switched.stop : self._lines.start] = least.ravel()
        slopes = found.slopes[self.curves.has_line]
        values.append(np.stack([np.ones_like(slopes), -slopes], axis=-1).ravel())
        low[self._lines], high[self._lines] = found.intercepts.take(self.curves.has_line)
        stop = self._lines.stop
        for tangents in self.program.tangents:
            slopes, least = tangents.planes(box, near)
            values.append(slopes.ravel())
            low[stop : stop + least.size], stop = least.ravel(), stop + least.size
        rows = Rows(np.concatenate(values), low, high, np.concatenate(wanted))
        return rows if self.switch(rows, box) else None

    def switch(self, rows: Rows, box: Interval) -> bool:
        """Write each switched row as terms ≥ Σ limit·binary, where no limit is below what the box implies.

        That is the big-M form with the least M that the box allows. False if a choice has no member left.
        """
        if not len(self._member):
            return True
        rows.value[self._member_entry] = 0.0
        entries = slice(*self.start[[self._switched.start, self._switched.stop]])
        terms = least_terms(rows.value[entries], box.take(self.column[entries]))
        implied = np.add.reduceat(terms, self.start[self._switched] - entries.start)
        is_possible = box.high[self._member] > 0
        limit = np.where(is_possible, np.maximum(rows.wanted, implied[self._member_row]), np.inf)
        lowest = np.minimum.reduceat(limit, self._first_member)
        if (lowest == np.inf).any():
            return False
        is_useful = lowest > -LARGEST
        above = limit - np.where(is_useful, lowest, 0.0)[self._member_row]
        rows.value[self._member_entry] = -np.clip(above, 0, LARGEST) * (
            is_possible & is_useful[self._member_row]
        )
        rows.low[self._switched] = np.where(is_useful, lowest - 1e-12 * np.abs(lowest), -np.inf)
        return True

    def _switched_misses(self, rows: Rows, point: HostValues) -> HostValues:
        """For each member of each switched row, by how many units the point falls short of its limit."""
        value = rows.value.copy()
        value[self._member_entry] = 0.0
        reached = np.add.reduceat(value * point[self.column], self.start[:-1])[self._switched]
        size = np.maximum.reduceat(np.abs(value) * self.unit[self.column], self.start[:-1])[self._switched]
        return (rows.wanted - reached[self._member_row]) / np.where(size > 0, size, 1.0)[self._member_row]

    def misses(self, rows: Rows, box: Interval, point: HostValues) -> HostValues:
        """For each binary, how far the point is from meeting its rows; inf if the box rules it out."""
        miss = np.where(box.high > 0, 0.0, np.inf)
        np.maximum.at(miss, self._member, self._switched_misses(rows, point))
        return miss

    def best_split(self, choice: int, rows: Rows, box: Interval, point: HostValues) -> HostIndex:
        """The members to part from the rest, so that the point misses the hulls of both sides most."""
        columns, kinds = self.program.choices[choice]
        is_possible = box.high[columns] > 0
        misses = self._switched_misses(rows, point)[self._choice_of_row[self._member_row] == choice]
        misses = misses.reshape(-1, len(columns))[:, is_possible]
        columns, kinds = columns[is_possible], kinds[is_possible]
        kinds = kinds if kinds.min() < kinds.max() else np.arange(len(kinds))

        def merit(side: np.ndarray) -> tuple[float, float]:
            least = min(misses[:, each].min(axis=1).max(initial=0.0) for each in (side, ~side))
            return round(least, 6), point[columns[side]].sum()

        return columns[max((kinds == kind for kind in np.unique(kinds)), key=merit)]

    def errors(self, box: Interval, answer: Answer) -> tuple[HostValues, HostValues]:
        """For each column, how far the nonlinear constraints that depend on it are from holding at a point.

        First weighted by the duals of their rows, which estimates what branching would gain; then in units.
        """
        point, duals, at_bound = answer.point, np.abs(answer.duals), np.abs(answer.reduced_costs)
        gain, error, price = np.zeros((3, len(point)))
        # At a degenerate optimum, the dual of a station's work can sit on a row that is not its product's.
        price[list(self.program.prices)] = list(self.program.prices.values())

        def charge(columns: HostIndex, miss: HostValues, dual: HostValues, outputs: HostIndex) -> None:
            np.add.at(gain, self.origin[columns], miss * np.maximum(dual + at_bound[outputs], price[outputs]))
            np.maximum.at(error, self.origin[columns], miss / self.unit[outputs])

        miss = np.abs(point[self.z] - point[self.x] * point[self.y])
        for factor in (self.x, self.y):
            charge(factor, miss, duals[self._switched.stop : self._lines.start].reshape(4, -1).sum(0), self.z)
        dual = np.bincount(self._curve_of_line, duals[self._lines], len(self.curves.x)).astype(float)
        charge(self.curves.x, self.curves.error(point), dual, self.curves.y)
        for each in self.program.disjunctions:
            members = self.program.choices[each.choice].columns
            weights = point[members]
            if weights.max() > 0.5:
                miss = each.shortfall(box.take(each.columns), point[each.columns], int(weights.argmax()))
                charge(each.columns, miss, np.ones(len(miss)), each.columns[:1])
                gain[members] += miss.max() * (weights > 0.5)
        return gain, error


def least_terms(value: HostValues, ends: Interval) -> HostValues:
    return value * np.where(value > 0, ends.low, np.where(value < 0, ends.high, 0.0))
