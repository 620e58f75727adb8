"""The linear rows that hold a program's solutions inside a box, and what they say about the box."""

from typing import NamedTuple

import numpy as np

from gasjax._optimize.bounds.curves import enclose, value_at
from gasjax._optimize.bounds.program import ALWAYS, Program
from gasjax._optimize.bounds.spans import Span
from gasjax._physics.types import HostIndex, HostMask, HostValues

_ROUNDING = 1e-12
# A limit beyond this is of no use to a linear programme, and counts as none.
_LARGEST = 1e9


class Rows(NamedTuple):
    """low ≤ A·x ≤ high, with the entries of A in the order of `Relaxation.row` and `.column`."""

    value: HostValues
    low: HostValues
    high: HostValues


class Relaxation:
    """The pattern of the rows is the same for every box, so that one basis can start the next solve."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.box = Span(np.array(program.low), np.array(program.high))
        self.binaries = np.array(program.binaries, dtype=np.int64)
        self._z, self._x, self._y = np.array(program.products, dtype=np.int64).reshape(-1, 3).T
        # A conditional row ends with an entry for its binary.
        plain = [row for row in program.rows if row.when == ALWAYS]
        written = plain + [row for row in program.rows if row.when != ALWAYS]
        columns = [[*row.terms, row.when] if row.when != ALWAYS else [*row.terms] for row in written]
        values = [[*row.terms.values()] + [0.0] * (row.when != ALWAYS) for row in written]
        self._written = Rows(
            np.concatenate(values),
            np.array([row.low for row in written]),
            np.array([row.high for row in written]),
        )
        for piece in program.planes:
            columns += [[*piece.variables, piece.when]] * piece.row_count
        self._conditional = slice(len(plain), len(columns))
        self._first_product = len(columns)
        columns += [list(product) for product in program.products] * 4
        for curves in program.curves:
            columns += [list(pair) for pair in zip(curves.y, curves.x, strict=True)] * curves.line_count
        for tangents in program.tangents:
            columns += tangents.variables.tolist() * tangents.line_count
        self.start = np.cumsum([0] + [len(entries) for entries in columns])
        self.column = np.concatenate(columns).astype(np.int64)
        self.row = np.repeat(np.arange(len(columns)), np.diff(self.start))
        self.row_count = len(columns)
        self._origin = np.array([program.origins.get(k, k) for k in range(len(program.low))])
        self.work = 0.0

    def narrow(self, box: Span, rounds: int) -> tuple[Span, Rows] | None:
        """A smaller box with the same solutions, and rows for it. None if it has no solution."""
        box = box.copy()
        for remaining in reversed(range(rounds)):
            before = box.copy()
            rows = self._rows(box)
            for _ in range(6):
                if rows is None or _is_empty(box):
                    return None
                last = box.copy()
                self._propagate(rows, box)
                if not _has_shrunk(last, box, 0.02).any():
                    break
            if _is_empty(box):
                return None
            if not remaining or not _has_shrunk(before, box, 0.1).any():
                break
        assert rows is not None
        return box, rows

    def _rows(self, box: Span) -> Rows | None:
        """It narrows the box in place by the curves, too."""
        if _is_empty(box):
            return None
        self.work += 1e5 + 60 * len(self.column)
        parts = [self._written]
        for piece in self.program.planes:
            slopes, least = np.zeros((piece.row_count, len(piece.variables))), np.zeros(piece.row_count)
            if box.high[piece.when] > 0:
                slopes, least = piece.rows(box.take(piece.variables))
            if (least == np.inf).any():
                box.high[piece.when], least = 0.0, np.zeros_like(least)
            parts.append(Rows(np.pad(slopes, ((0, 0), (0, 1))).ravel(), least, np.full_like(least, np.inf)))
        lines = []
        for curves in self.program.curves:
            found = enclose(curves, box.take(curves.x), box.take(curves.y))
            _cut(box, curves.x, found.x)
            _cut(box, curves.y, found.y)
            if _is_empty(box):
                return None
            value = np.stack([np.ones_like(found.slopes), -found.slopes], axis=-1)
            lines.append(Rows(value.ravel(), found.intercepts.low.ravel(), found.intercepts.high.ravel()))
        for tangents in self.program.tangents:
            slopes, least = tangents.planes(box)
            lines.append(Rows(slopes.ravel(), least.ravel(), np.full(least.size, np.inf)))
        parts += [*self._product_rows(box), *lines]
        rows = Rows(*(np.concatenate(field) for field in zip(*parts, strict=True)))
        self._make_room(rows, box)
        return rows

    def _product_rows(self, box: Span) -> list[Rows]:
        """McCormick's: (x - a)(y - b) has a known sign at each corner (a, b)."""
        x, y, parts = box.take(self._x), box.take(self._y), []
        for a, b, sign in ((x.low, y.low, 1), (x.high, y.high, 1), (x.low, y.high, -1), (x.high, y.low, -1)):
            finite = np.isfinite(a + b)
            a, b = np.where(finite, a, 0.0), np.where(finite, b, 0.0)
            value = sign * np.stack([np.ones_like(a), -b, -a], axis=-1)
            parts.append(
                Rows(value.ravel(), np.where(finite, -sign * a * b, -np.inf), np.full_like(a, np.inf))
            )
        return parts

    def _make_room(self, rows: Rows, box: Span) -> None:
        """Let each conditional row give way, when its binary is 0, by just as much as the box needs."""
        which = self._conditional
        if which.start == which.stop:
            return
        last = self.start[1:][which] - 1
        when = self.column[last]
        terms = _least_terms(rows.value, box.take(self.column))
        shortfall = rows.low[which].clip(-(_LARGEST**2)) - np.bincount(self.row, terms, self.row_count)[which]
        room = np.where(box.low[when] == 1, 0.0, np.maximum(shortfall, 0) * (1 + _ROUNDING))
        useless = (room > _LARGEST) | (box.high[when] == 0)
        rows.value[last] = -np.where(useless, 0.0, room)
        rows.low[which] = np.where(useless, -np.inf, rows.low[which] - room)

    def _propagate(self, rows: Rows, box: Span) -> None:
        self.work += 3e4 + 25 * len(self.column)
        ends, count = box.take(self.column), self.row_count
        for value, limit in ((rows.value, rows.high), (-rows.value, -rows.low)):
            terms = _least_terms(value, ends)
            endless = np.isinf(terms)
            terms[endless] = 0.0
            slack = limit - np.bincount(self.row, terms, count)
            slack += _ROUNDING * (1 + np.bincount(self.row, np.abs(terms), count) + np.abs(limit))
            usable = (np.bincount(self.row, endless, count)[self.row] == endless) & (np.abs(value) > 1e-9)
            reach = (slack[self.row] + terms) / np.where(usable, value, 1.0)
            caps, floors = (
                usable & (value > 0) & (reach < _LARGEST),
                usable & (value < 0) & (reach > -_LARGEST),
            )
            np.minimum.at(box.high, self.column[caps], np.maximum(reach[caps], -_LARGEST))
            np.maximum.at(box.low, self.column[floors], np.minimum(reach[floors], _LARGEST))
        self.round(box)
        if _is_empty(box):
            return
        z, x, y = box.take(self._z), box.take(self._x), box.take(self._y)
        # Zero times, or over, an end that is not there gives NaN, which `_cut` passes over.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            for variables, low, high in (
                (self._z, x.low * y.low, x.high * y.high),
                (self._x, z.low / y.high, z.high / y.low),
                (self._y, z.low / x.high, z.high / x.low),
            ):
                _cut(box, variables, Span(low * (1 - _ROUNDING), np.abs(high) * (1 + _ROUNDING)))

    def round(self, box: Span) -> None:
        box.low[self.binaries] = np.ceil(box.low[self.binaries] - 1e-6)
        box.high[self.binaries] = np.floor(box.high[self.binaries] + 1e-6)

    def doubts(self, point: HostValues) -> HostValues:
        """For each variable, how far it is from being a binary that holds at a point: 0 to 0.5."""
        doubt, (value, low, _) = np.zeros(len(point)), self._written
        doubt[self.binaries] = np.minimum(point, 1 - point)[self.binaries]
        # A row that would need endless room is left out, so even a binary at 1 may be unheeded.
        entries = slice(len(value))
        reached = np.bincount(self.row[entries], value * point[self.column[entries]], len(low))
        broken = np.flatnonzero((reached < low - 1e-4)[self._conditional.start :]) + self._conditional.start
        when = self.column[self.start[broken + 1] - 1]
        doubt[when[point[when] > 1 - 1e-6]] = 0.5
        return doubt

    def blame(self, point: HostValues, prices: HostValues) -> tuple[HostValues, HostValues]:
        """For each variable, how far the pieces that depend on it are from holding at a point.

        First weighted by the prices of their rows, which estimates what a split would gain; then relative.
        """
        gain, error = np.zeros(len(point)), np.zeros(len(point))
        prices, count = np.abs(prices[self._first_product :]), len(self._z)

        def charge(variables: HostIndex, miss: HostValues, price: HostValues, outputs: HostIndex) -> None:
            variables = self._origin[variables]
            np.add.at(gain, variables, miss * price)
            np.maximum.at(error, variables, miss / (1 + np.abs(point[outputs])))

        miss = np.abs(point[self._z] - point[self._x] * point[self._y])
        price, prices = prices[: 4 * count].reshape(4, count).sum(axis=0), prices[4 * count :]
        for factor in (self._x, self._y):
            charge(factor, miss, price, self._z)
        for curves in self.program.curves:
            size, y = curves.line_count * len(curves.x), point[curves.y]
            price, prices = prices[:size].reshape(curves.line_count, -1).sum(axis=0), prices[size:]
            true = value_at(curves, point[curves.x])
            charge(curves.x, np.maximum(np.maximum(true.low - y, y - true.high), 0.0), price, curves.y)
        for tangents in self.program.tangents:
            size = tangents.line_count * len(tangents.variables)
            price, prices = prices[:size].reshape(tangents.line_count, -1).sum(axis=0), prices[size:]
            slopes, least = tangents.planes(Span(point, point))
            miss = least[0] - (slopes[0] * point[tangents.variables]).sum(axis=1)
            np.add.at(gain, tangents.drivers, np.maximum(miss, 0.0) * price)
        for piece in self.program.planes:
            if point[piece.when] > 0.5:
                miss = piece.shortfall(point[piece.variables])
                charge(piece.variables, miss, np.ones(len(miss)), piece.variables[:1])
        return gain, error


def _least_terms(value: HostValues, ends: Span) -> HostValues:
    return value * np.where(value > 0, ends.low, np.where(value < 0, ends.high, 0.0))


def _cut(box: Span, variables: HostIndex, to: Span) -> None:
    np.fmax.at(box.low, variables, np.minimum(to.low, _LARGEST))
    np.fmin.at(box.high, variables, np.where(to.high > _LARGEST, np.inf, np.maximum(to.high, -_LARGEST)))


def _is_empty(box: Span) -> bool:
    return bool((box.low > box.high).any())


def _has_shrunk(before: Span, after: Span, share: float) -> HostMask:
    width = after.high - after.low
    gained_an_end = (np.isinf(before.low) != np.isinf(after.low)) | (
        np.isinf(before.high) != np.isinf(after.high)
    )
    return gained_an_end | (width + 1e-4 < (1 - share) * (before.high - before.low))
