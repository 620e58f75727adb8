"""Linear expressions, and a mixed-integer linear program built from them for HiGHS."""

from collections.abc import Callable, Iterable
from math import inf
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gasjax._physics.types import HostValues

# HiGHS drops smaller coefficients. They are moved into the row's limits first, so nothing is cut off.
_SMALLEST_COEFFICIENT = 1e-8
# Room in each scaled inequality. Where limits leave a plan less than HiGHS's tolerances, HiGHS can lose it.
_ROOM = 1e-5


class Linear:
    """A constant plus a weighted sum of columns."""

    __slots__ = ("constant", "terms")
    __array_ufunc__ = None  # so that a NumPy number on the left defers to this class

    def __init__(self, terms: dict[int, float] | None = None, constant: float = 0.0) -> None:
        self.terms, self.constant = terms or {}, constant

    def __add__(self, other: "Linear | float") -> "Linear":
        return total((self, other))

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Linear":
        factor = float(factor)
        terms = {column: factor * weight for column, weight in self.terms.items()} if factor else None
        return Linear(terms, factor * self.constant)

    __rmul__ = __mul__

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: "Linear | float") -> "Linear":
        return total((self, -other))

    def __rsub__(self, other: float) -> "Linear":
        return total((-self, other))

    def at(self, point: HostValues) -> float:
        return self.constant + sum(weight * point[column] for column, weight in self.terms.items())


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


class Answer(NamedTuple):
    point: HostValues | None  # the best one found
    bound: float  # on the objective; inf if the program has no solution
    finished: bool


class Program:
    """Each column has a `unit`, its usual size, which expressions include: HiGHS sees numbers near 1."""

    def __init__(self) -> None:
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.is_integer: list[bool] = []
        self._rows: list[tuple[Linear, bool]] = []

    def variable(self, lowest: float, highest: float, unit: float) -> Linear:
        return self._column(lowest / unit, highest / unit, False) * unit

    def binary(self) -> Linear:
        return self._column(0.0, 1.0, True)

    def choice(self, count: int, whole: Linear | None = None) -> list[Linear]:
        """Binaries that add up to `whole`, by default 1."""
        whole = Linear(constant=1.0) if whole is None else whole
        if count == 1:
            return [whole]
        parts = [self.binary() for _ in range(count)]
        self.equal(total(parts), whole)
        return parts

    def at_most(self, left: Linear | float, right: Linear | float) -> None:
        self._rows.append((total((left, -right)), False))

    def equal(self, left: Linear | float, right: Linear | float) -> None:
        self._rows.append((total((left, -right)), True))

    def between(self, lowest: Linear | float, value: Linear, highest: Linear | float) -> None:
        self.at_most(lowest, value)
        self.at_most(value, highest)

    def at_most_if(self, switch: Linear, value: Linear, highest: float) -> None:
        reach = self.span(value)[1] - highest
        if reach > 0:
            self.at_most(value, highest + reach * (1 - switch))

    def span(self, value: Linear) -> tuple[float, float]:
        """The range that the columns' own limits give."""
        lowest = highest = value.constant
        for column, weight in value.terms.items():
            ends = weight * self.lower[column], weight * self.upper[column]
            lowest, highest = lowest + min(ends), highest + max(ends)
        return lowest, highest

    def costs(self, objective: Linear) -> HostValues:
        costs = np.zeros(len(self.lower))
        costs[list(objective.terms)] = list(objective.terms.values())
        return costs

    def load(self, objective: Linear, *, integer: bool, **options: Any) -> Any:
        """A silent, single-threaded HiGHS that holds this program."""
        import highspy

        highs = highspy.Highs()
        for name, value in {"output_flag": False, "parallel": "off", **options}.items():
            highs.setOptionValue(name, value)
        matrix, row_lower, row_upper = self.matrix()
        highs.passModel(
            len(self.lower),
            len(self._rows),
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            objective.constant,
            self.costs(objective),
            np.array(self.lower),
            np.array(self.upper),
            row_lower,
            row_upper,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            np.array(self.is_integer, dtype=np.int32) * integer,
        )
        return highs

    def minimize(
        self,
        objective: Linear,
        seconds: float,
        on_point: Callable[[HostValues], bool] | None = None,
        **options: Any,
    ) -> Answer:
        """`on_point` sees each better solution as it is found, and returns whether to stop."""
        from highspy import HighsModelStatus as Status

        highs = self.load(objective, integer=True, threads=1, time_limit=max(seconds, 1e-3), **options)
        _run(highs, on_point or (lambda _: False))
        status, info = highs.getModelStatus(), highs.getInfo()
        if status == Status.kInfeasible:
            return Answer(None, inf, True)
        solved = status == Status.kOptimal
        point = np.array(highs.getSolution().col_value) if info.primal_solution_status == 2 else None
        if not any(self.is_integer):
            return Answer(point, info.objective_function_value if solved else -inf, solved)
        stopped = status in (Status.kTimeLimit, Status.kSolutionLimit, Status.kInterrupt)
        return Answer(point, info.mip_dual_bound if solved or stopped else -inf, solved)

    def _column(self, lowest: float, highest: float, is_integer: bool) -> Linear:
        self.lower.append(lowest)
        self.upper.append(highest)
        self.is_integer.append(is_integer)
        return Linear({len(self.lower) - 1: 1.0})

    def matrix(self) -> tuple[sparse.csr_array, HostValues, HostValues]:
        """The rows, scaled, with their lower and upper limits."""
        count = len(self._rows)
        row = np.repeat(np.arange(count), [len(value.terms) for value, _ in self._rows])
        column = np.array([column for value, _ in self._rows for column in value.terms], dtype=np.int64)
        weight = np.array([weight for value, _ in self._rows for weight in value.terms.values()])
        size = np.ones(count)
        np.maximum.at(size, row, np.abs(weight))
        weight = weight / size[row]
        kept = np.abs(weight) >= _SMALLEST_COEFFICIENT
        reach = np.maximum(np.abs(self.lower), np.abs(self.upper))
        slack = np.bincount(row[~kept], np.abs(weight * reach[column])[~kept], count)
        side = -np.array([value.constant for value, _ in self._rows]) / size
        is_equation = np.array([is_equation for _, is_equation in self._rows], dtype=bool)
        matrix = sparse.csr_array((weight[kept], (row[kept], column[kept])), shape=(count, len(self.lower)))
        return matrix, np.where(is_equation, side - slack, -inf), side + slack + _ROOM * ~is_equation


def _run(highs: Any, on_point: Callable[[HostValues], bool]) -> None:
    """HiGHS swallows what its callbacks raise, Ctrl-C too. So it gets a thread of its own.

    `on_point` stays in this one. The two take turns, which keeps the result reproducible.
    """
    points: SimpleQueue[HostValues | None] = SimpleQueue()
    replies: SimpleQueue[None] = SimpleQueue()
    stop = Event()

    def found(event: Any) -> None:
        if not stop.is_set():
            points.put(np.array(event.data_out.mip_solution))
            replies.get()

    def solve() -> None:
        try:
            highs.run()
            highs.resetGlobalScheduler(False)
        finally:
            points.put(None)

    highs.cbMipImprovingSolution.subscribe(found)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(stop.is_set()))
    thread = Thread(target=solve, daemon=True)
    try:
        thread.start()
        while (point := points.get()) is not None:
            if on_point(point):
                stop.set()
            replies.put(None)
    finally:
        stop.set()
        replies.put(None)
        thread.join()
