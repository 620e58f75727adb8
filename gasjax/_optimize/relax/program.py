"""A mixed-integer nonlinear program, written in the few kinds of constraint that can be relaxed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import NamedTuple, Protocol

import numpy as np

from gasjax._optimize.relax.intervals import Interval
from gasjax._physics.types import HostIndex, HostMask, HostValues

# The first two columns: the one to minimise, and the constant 1.
OBJECTIVE, ONE = 0, 1


class Linear:
    """A constant plus a weighted sum of columns."""

    __slots__ = ("constant", "terms")
    __array_ufunc__ = None  # so that a NumPy number on the left defers to this class

    def __init__(self, terms: dict[int, float] | None = None, constant: float = 0.0) -> None:
        self.terms, self.constant = terms or {}, constant

    def __add__(self, other: "Linear | float") -> "Linear":
        return total((self, other))

    def __sub__(self, other: "Linear | float") -> "Linear":
        return total((self, other * -1.0))

    def __mul__(self, factor: float) -> "Linear":
        factor = float(factor)
        terms = {column: factor * weight for column, weight in self.terms.items()} if factor else None
        return Linear(terms, factor * self.constant)

    __radd__, __rmul__ = __add__, __mul__

    @property
    def column(self) -> int:
        """Of an expression in one variable."""
        (column,) = self.terms
        return column


def total(parts: Iterable[Linear | float]) -> Linear:
    terms: dict[int, float] = {}
    constant = 0.0
    for part in parts:
        if isinstance(part, Linear):
            constant += part.constant
            for column, weight in part.terms.items():
                terms[column] = terms.get(column, 0.0) + weight
        else:
            constant += float(part)
    return Linear(terms, constant)


class Choice(NamedTuple):
    """Binaries of which exactly one is 1. Those of one kind, such as a mode, stay together in branching."""

    columns: HostIndex
    kinds: HostIndex


class Law(NamedTuple):
    """A function of one variable, which many curves can share."""

    # From x (samples, curves) and one array for each parameter, to the values rounded down and up.
    values: Callable[..., Interval]
    # A smooth law strays from a chord by no more than its second differences. Any other must be increasing.
    is_smooth: bool = True
    is_increasing: bool = True
    is_nearly_straight: bool = False  # then its chord is relaxation enough
    side: int = 0  # 1 asks only for y ≥ f(x), and -1 only for y ≤ f(x)


class Disjunction(Protocol):
    """Rows a·x ≥ b over `columns` that depend on the box, with one b for each member of a choice."""

    columns: HostIndex
    choice: int
    row_count: int
    effort: float

    def rows(self, box: Interval, possible: HostMask, near: HostValues) -> tuple[HostValues, HostValues]:
        """a (rows, columns) and b (rows, members). A b of inf rules its member out."""

    def shortfall(self, box: Interval, point: HostValues, member: int) -> HostValues:
        """How much fuel the range of each column hides at a point."""


class Tangents(NamedTuple):
    """Planes under convex functions. They touch where the box and an earlier solution suggest."""

    columns: HostIndex  # (functions, entries)
    planes_each: int
    # From the whole box and a point in it, to a (planes, functions, entries) and b, for a·x ≥ b.
    planes: Callable[[Interval, HostValues], tuple[HostValues, HostValues]]


@dataclass
class Program:
    low: list[float] = field(default_factory=lambda: [-inf, 1.0])
    high: list[float] = field(default_factory=lambda: [inf, 1.0])
    unit: list[float] = field(default_factory=lambda: [1.0, 1.0])  # each column's usual size
    rows: list[tuple[dict[int, float], float, float]] = field(
        default_factory=lambda: [({ONE: 1.0}, 1.0, 1.0)]
    )
    choices: list[Choice] = field(default_factory=list)
    # (terms, choice, lower limits): the terms sum to at least the limit of the member that is chosen.
    switched: list[tuple[dict[int, float], int, HostValues]] = field(default_factory=list)
    products: list[tuple[int, int, int]] = field(default_factory=list)  # z = x·y, none of them negative
    curves: dict[Law, list[tuple[float, ...]]] = field(default_factory=dict)  # (x, y, *parameters)
    disjunctions: list[Disjunction] = field(default_factory=list)
    tangents: list[Tangents] = field(default_factory=list)
    # Each narrows a box in place, and may lose solutions as long as an equally good one is left.
    narrowings: list[Callable[[Interval], None]] = field(default_factory=list)
    # For a column that only passes on the value of another, that one: it is the better one to branch on.
    origins: dict[int, int] = field(default_factory=dict)
    ratios: list[int] = field(default_factory=list)  # columns from 1 up, best split on a logarithmic scale
    # What one unit of a column adds to the objective, where that is known without any duals.
    prices: dict[int, float] = field(default_factory=dict)

    def variable(
        self, unit: float, low: float = -inf, high: float = inf, like: Linear | None = None
    ) -> Linear:
        self.low.append(float(low))
        self.high.append(float(high))
        self.unit.append(unit)
        if like is not None and like.terms:
            first = next(iter(like.terms))
            self.origins[len(self.low) - 1] = self.origins.get(first, first)
        return Linear({len(self.low) - 1: 1.0})

    def named(self, value: Linear, unit: float, low: float = -inf, margin: float = 0.0) -> Linear:
        """A variable that equals an expression, to within a margin."""
        if not margin and list(value.terms.values()) == [1.0] and not value.constant:
            self.require(value, low)
            return value
        variable = self.variable(unit, low, like=value)
        self.require(variable - value, -margin, margin)
        return variable

    def require(self, value: Linear, low: float = -inf, high: float = inf) -> None:
        terms = {column: weight for column, weight in value.terms.items() if weight}
        low, high = low - value.constant, high - value.constant
        if len(terms) == 1:
            ((column, weight),) = terms.items()
            low, high = (low / weight, high / weight)[:: 1 if weight > 0 else -1]
            self.low[column], self.high[column] = max(self.low[column], low), min(self.high[column], high)
        elif terms and (low > -inf or high < inf):
            self.rows.append((terms, low, high))
        elif low > 0 or high < 0:
            self.high[ONE] = 0.0  # which empties the box

    def choice(self, kinds: Sequence[int]) -> int:
        columns = [ONE] if len(kinds) == 1 else [self.variable(1.0, 0, 1).column for _ in kinds]
        self.choices.append(Choice(np.array(columns), np.array(kinds)))
        if len(kinds) > 1:
            self.require(Linear(dict.fromkeys(columns, 1.0)), 1.0, 1.0)
        return len(self.choices) - 1

    def chosen(self, choice: int, weights: Iterable[float]) -> Linear:
        """The weight of the member that is chosen."""
        pairs = zip(self.choices[choice].columns.tolist(), weights, strict=True)
        return Linear({column: float(weight) for column, weight in pairs if weight})

    def require_by(self, choice: int, value: Linear, limits: Sequence[tuple[float, float]]) -> None:
        """`value` lies within the limits of the member that is chosen."""
        low, high = np.array(limits, dtype=float).T
        self.require(
            value, low[0] if (low == low[0]).all() else -inf, high[0] if (high == high[0]).all() else inf
        )
        for side, ends in ((value, low), (value * -1.0, -high)):
            if ends.max() > ends.min():
                self.switched.append((side.terms, choice, ends - side.constant))

    def product(self, x: Linear, y: Linear, unit: float) -> Linear:
        z = self.variable(unit, 0.0, like=x)
        self.products.append((z.column, x.column, y.column))
        return z

    def curve(self, law: Law, x: Linear, y: Linear, *parameters: float) -> Linear:
        """y = law(x), between two variables. Returns y."""
        self.curves.setdefault(law, []).append((x.column, y.column, *parameters))
        return y

    def without(self, is_left_out: HostMask, box: Interval) -> "Program":
        """A relaxation: the constraints on other columns only, less the rows that a box makes needless."""

        def is_kept(columns: Iterable[int]) -> bool:
            return not is_left_out[list(columns)].any()

        def span(terms: dict[int, float]) -> HostValues:
            weights, ends = np.array(list(terms.values())), np.array(box.take(list(terms)))
            return np.sort(weights * np.where(weights, ends, 0.0), axis=0).sum(axis=1)

        def can_bind(terms: dict[int, float], choice: int, limits: HostValues) -> bool:
            members = self.choices[choice].columns
            return is_kept([*terms, *members]) and (limits[box.high[members] > 0] > span(terms)[0]).any()

        rows = [
            (terms, low, high)
            for terms, low, high in self.rows
            if is_kept(terms) and not low <= (ends := span(terms))[0] <= ends[1] <= high
        ]
        curves = {
            law: kept
            for law, listed in self.curves.items()
            if (kept := [curve for curve in listed if is_kept(map(int, curve[:2]))])
        }
        switched = [row for row in self.switched if can_bind(*row)]
        return replace(self, rows=[self.rows[0], *rows], switched=switched, curves=curves)
