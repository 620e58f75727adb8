"""HiGHS, for linear and mixed-integer programs. Nothing that it says is taken as proof.

Each bound, and each claim that a box is empty, is computed afresh from its multipliers by weak duality, on
the rows as they were before scaling. So a badly scaled program can give a weak bound, but not a false one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any, NamedTuple

import numpy as np

from gasjax._optimize.relax.intervals import LARGEST, Interval, is_empty, width
from gasjax._physics.types import HostIndex, HostMask, HostValues

_ROUNDING = 1e-12
# A reduced cost of rounding size is charged as if its variable, having no limit, could go this far.
_FARTHEST = 1e6
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
# Devex pricing and no perturbation suit many small solves from a warm basis.
_SIMPLEX = {
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "simplex_primal_edge_weight_strategy": 1,
    "simplex_dual_edge_weight_strategy": 1,
    "primal_simplex_bound_perturbation_multiplier": 0.0,
}
# The simplex method can stall for good, so it gets this many iterations for each column.
_ITERATIONS_PER_COLUMN = 20
# Sub-problems and restarts cost more than they find, because the relaxation changes so often.
_MIXED_INTEGER = {
    "threads": 1,
    "mip_rel_gap": 0.02,
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 2,
}


class LinearProgram(NamedTuple):
    """low ≤ A·x ≤ high within a box. A is stored by rows, none of them empty."""

    start: HostIndex
    row: HostIndex
    column: HostIndex
    value: HostValues
    low: HostValues
    high: HostValues
    box: Interval
    unit: HostValues


class Answer(NamedTuple):
    """Without an optimum, the arrays are None."""

    bound: float  # inf is a proof that there is no solution, -inf means that nothing was learnt
    point: Any = None
    duals: Any = None  # of the rows
    reduced_costs: Any = None


class _Scaling(NamedTuple):
    """HiGHS sees (x - shift) / column, and each row divided by its entry of `row`."""

    shift: HostValues
    column: HostValues
    row: HostValues


def _new_highs(options: dict[str, Any]) -> Any:
    # Propagation often ends a search before any program is solved, and then spares the import.
    import highspy

    highs = highspy.Highs()
    for option, value in {"output_flag": False, "parallel": "off", **options}.items():
        highs.setOptionValue(option, value)
    return highs


def _load(highs: Any, lp: LinearProgram, cost: HostValues, is_integer: HostMask) -> _Scaling:
    """Columns are scaled to the box, so that HiGHS's tolerances shrink with it."""
    shift = np.where(is_integer, 0.0, np.clip(0.0, *lp.box))
    scale = np.where(is_integer, 1.0, np.clip(width(lp.box), 1e-3 * lp.unit, lp.unit))
    value = lp.value * scale[lp.column]
    size = np.maximum(np.maximum.reduceat(np.abs(value), lp.start[:-1]), 1e-9)
    moved = np.add.reduceat(lp.value * shift[lp.column], lp.start[:-1])
    # HiGHS refuses a program with a lower limit that it counts as +inf.
    low, high = np.minimum((lp.low - moved) / size, LARGEST), np.maximum((lp.high - moved) / size, -LARGEST)
    by_rows, minimise = 2, 1
    highs.passModel(
        len(scale), len(size), len(value), by_rows, minimise, float(cost @ shift), cost * scale,
        *((end - shift) / scale for end in lp.box), low, high,
        lp.start[:-1].astype(np.int32), lp.column.astype(np.int32), value / size[lp.row],
        is_integer.astype(np.int32),
    )  # fmt: skip
    return _Scaling(shift, scale, size)


class LinearSolver:
    """Solves programs of one pattern, each for the least or greatest value of some of its columns."""

    def __init__(self, seconds_left: Callable[[], float]) -> None:
        self._seconds_left = seconds_left
        self._objective: tuple[list[int], float] = [], 0.0
        self.effort = 0.0

    @cached_property
    def _highs(self) -> Any:
        return _new_highs(_SIMPLEX)

    @cached_property
    def _probe(self) -> Any:
        return _new_highs({"threads": 1})

    @contextmanager
    def _scheduler(self) -> Iterator[None]:
        """Leave HiGHS's scheduler as it was found.

        The first solve in a thread starts one, and later solves that ask for another number of threads
        fail. So an empty solve starts ours, which ends with the block, or fails because the user has one.
        """
        is_ours = self._probe.run().name == "kOk"
        try:
            yield
        finally:
            if is_ours:
                self._probe.resetGlobalScheduler(False)

    @property
    def basis(self) -> Any:
        return self._highs.getBasis()

    @basis.setter
    def basis(self, basis: Any) -> None:
        self._highs.setBasis(basis)

    def load(self, lp: LinearProgram, basis: Any = None) -> None:
        count = len(lp.unit)
        self._lp, self._costly = lp, np.zeros(0, dtype=np.int32)
        self._scaling = _load(self._highs, lp, np.zeros(count), np.zeros(count, dtype=bool))
        self._highs.setOptionValue("simplex_iteration_limit", _ITERATIONS_PER_COLUMN * (count + 50))
        if basis is not None:
            self._highs.setBasis(basis)
        self.effort += 3e4 + 25 * len(lp.value)

    def minimise(self, column: int, sign: float = 1.0) -> Answer:
        """The least of sign·column."""
        highs, lp, scaling = self._highs, self._lp, self._scaling
        status, cost = self._run([column], sign), np.zeros(len(lp.unit))
        if status == "kInfeasible":
            with self._scheduler():
                _, has_ray, ray = highs.getDualRay()
            return Answer(np.inf if has_ray and _safe_bound(lp, cost, ray / scaling.row)[0] > 0 else -np.inf)
        if status != "kOptimal":
            return Answer(-np.inf)
        cost[column], solution = sign, highs.getSolution()
        duals = np.array(solution.row_dual) * scaling.column[column] / scaling.row
        bound, reduced_costs = _safe_bound(lp, cost, duals)
        return Answer(bound, self._point(solution), duals, reduced_costs)

    def bound_without(self, column: int, binaries: HostIndex) -> float:
        """A bound on a column while some binaries are 0."""
        lp, scaling, which = self._lp, self._scaling, binaries.astype(np.int32)
        low, high = (np.array(lp.box.take(which)) - scaling.shift[which]) / scaling.column[which]
        box = lp.box.copy()
        box.high[which] = 0.0
        if is_empty(box):
            return np.inf
        self._highs.changeColsBounds(len(which), which, low, low)
        self._lp = lp._replace(box=box)
        bound = self.minimise(column).bound
        self._lp = lp
        self._highs.changeColsBounds(len(which), which, low, high)
        return bound

    def favour(self, columns: list[int], limited: int, highest: float) -> HostValues | None:
        """A solution with the greatest sum of `columns`, among those with one column no higher than given."""
        shift, scale = self._scaling.shift[limited], self._scaling.column[limited]
        low, high = (np.array(self._lp.box.take(limited)) - shift) / scale
        self._highs.changeColBounds(limited, low, min(high, (highest - shift) / scale))
        point = self._point(self._highs.getSolution()) if self._run(columns, -1.0) == "kOptimal" else None
        self._highs.changeColBounds(limited, low, high)
        return point

    def _point(self, solution: Any) -> HostValues:
        return np.clip(self._scaling.shift + self._scaling.column * solution.col_value, *self._lp.box)

    def _run(self, columns: list[int], cost: float) -> str:
        highs, last = self._highs, self._costly
        # After a change of the objective the last basis stays feasible, and after one of the box, optimal.
        is_other = len(last) and (columns, cost) != self._objective
        highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX if is_other else _DUAL_SIMPLEX)
        self._objective = columns, cost
        highs.setOptionValue("time_limit", highs.getRunTime() + max(self._seconds_left(), 0.0))
        self._costly = np.array(columns, dtype=np.int32)
        highs.changeColsCost(len(last), last, np.zeros(len(last)))
        highs.changeColsCost(len(columns), self._costly, np.full(len(columns), cost))
        with self._scheduler():
            highs.run()
        status, info = highs.getModelStatus().name, highs.getInfo()
        iterations, rows = info.simplex_iteration_count if info.valid else 0, len(self._lp.low)
        self.effort += 2e4 + 50 * rows + iterations * (1200 + 0.3 * rows)
        if status not in ("kOptimal", "kInfeasible"):
            highs.clearSolver()
        return status


def _safe_bound(lp: LinearProgram, cost: HostValues, duals: HostValues) -> tuple[float, HostValues]:
    """Weak duality, which holds for any multipliers (Neumaier and Shcherbina), and the reduced costs."""
    limit = np.where(duals > 0, lp.low, lp.high)
    binds = np.isfinite(limit)
    duals, limit = np.where(binds, duals, 0.0), np.where(binds, limit, 0.0)
    entries = lp.value * duals[lp.row]
    reduced = cost - np.bincount(lp.column, entries, len(cost))
    noise = _ROUNDING * (np.abs(cost) + np.bincount(lp.column, np.abs(entries), len(cost)))
    end = np.where(reduced > 0, lp.box.low, lp.box.high)
    margin = _ROUNDING * np.abs(duals * limit).sum()
    if (endless := np.isinf(end)).any():
        # A variable without limit must have no reduced cost, as far as rounding lets that be told.
        if (np.abs(reduced[endless]) > _ROUNDING * np.abs(entries).max() + noise[endless]).any():
            return -np.inf, reduced
        margin += _FARTHEST * np.abs(reduced[endless]).sum()
        reduced[endless], end[endless] = 0.0, 0.0
    bound = float(duals @ limit + reduced @ end - noise @ np.abs(end) - margin)
    return bound if np.isfinite(bound) else -np.inf, reduced


def search_integers(
    lp: LinearProgram,
    cost: HostValues,
    is_integer: HostMask,
    on_point: Callable[[HostValues], bool],
    **options: Any,
) -> tuple[HostValues | None, bool, float]:
    """The best solution, whether HiGHS finished, and the effort. `on_point` sees each, and may say stop.

    HiGHS swallows what its callbacks raise, Ctrl-C too. So it gets a thread of its own, and `on_point`
    stays in this one. The two take turns, which keeps the result reproducible.
    """
    highs, best = _new_highs(_MIXED_INTEGER | options), None
    scaling = _load(highs, lp, cost, is_integer)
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
            if not is_integer.any() and highs.getModelStatus().name == "kOptimal":
                points.put(np.array(highs.getSolution().col_value))
        finally:
            # The scheduler belongs to this thread, so the user's is not touched.
            highs.resetGlobalScheduler(False)
            points.put(None)

    highs.cbMipImprovingSolution.subscribe(found)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(stop.is_set()))
    thread = Thread(target=solve, daemon=True)
    try:
        thread.start()
        while (point := points.get()) is not None:
            best = np.clip(scaling.shift + scaling.column * point, *lp.box)
            if on_point(best):
                stop.set()
            replies.put(None)
    finally:
        stop.set()
        replies.put(None)
        thread.join()
    iterations = max(highs.getInfo().simplex_iteration_count, 0)
    effort = 1.5e4 * len(lp.low) + iterations * (4000 + len(lp.low))
    return best, highs.getModelStatus().name in ("kOptimal", "kInfeasible"), effort
