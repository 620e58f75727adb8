"""Linear programmes by HiGHS. Its multipliers are only hints: each bound is computed from them afresh."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gasjax._optimize.bounds.relaxation import Relaxation, Rows
from gasjax._optimize.bounds.spans import Span
from gasjax._physics.types import HostValues

_ROUNDING = 1e-12
# A reduced cost of rounding size is charged as if its variable, having no limit, could go this far.
_FARTHEST = 1e6
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
# Devex pricing and no perturbation suit many small solves from a warm basis.
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_primal_edge_weight_strategy": 1,
    "simplex_dual_edge_weight_strategy": 1,
    "primal_simplex_bound_perturbation_multiplier": 0.0,
}


class Answer(NamedTuple):
    """Without an optimum, the arrays are None."""

    bound: float  # inf is a proof that there is no solution, -inf means that nothing was learnt
    point: Any = None
    prices: Any = None  # of the rows
    reduced_costs: Any = None


class LinearSolver:
    def __init__(self, relaxation: Relaxation) -> None:
        self._pattern = relaxation
        self._start, self._index = relaxation.start.astype(np.int32), relaxation.column.astype(np.int32)
        self._basis: Any = None
        self._aim: int | None = None
        self.work = 0.0

    @cached_property
    def _highs(self) -> Any:
        # Propagation often ends the search before any programme is solved, and then spares the import.
        import highspy

        highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            highs.setOptionValue(option, value)
        highs.setOptionValue("simplex_iteration_limit", 20 * self._pattern.row_count + 1000)
        return highs

    def load(self, box: Span, rows: Rows, seconds: float) -> None:
        self._box, self._rows, self._aim = box, rows, None
        count, highs = len(box.low), self._highs
        shape = count, len(rows.low), len(rows.value)
        by_rows, minimise = 2, 1
        highs.passModel(
            *shape, by_rows, minimise, 0.0, np.zeros(count), *box, rows.low, rows.high,
            self._start[:-1], self._index, rows.value, np.zeros(count, dtype=np.int32),
        )  # fmt: skip
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0.0))
        if self._basis is not None:
            highs.setBasis(self._basis)
        self.work += 5e4 + 50 * len(rows.value)

    def minimise(self, variable: int, sign: float = 1.0) -> Answer:
        """The least of sign·variable."""
        highs, is_first = self._highs, self._aim is None
        if self._aim is not None:
            highs.changeColCost(self._aim, 0.0)
        highs.changeColCost(variable, sign)
        self._aim = variable
        highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX if is_first else _PRIMAL_SIMPLEX)
        highs.run()
        status, info = highs.getModelStatus().name, highs.getInfo()
        iterations = info.simplex_iteration_count if info.valid else 0
        self.work += 3e4 + (60 + 4 * iterations) * len(self._rows.low)
        cost = np.zeros(len(self._box.low))
        if status == "kInfeasible":
            _, has_ray, ray = highs.getDualRay()
            proved = has_ray and self._certify(cost, np.array(ray))[0] > 0
            return Answer(np.inf if proved else -np.inf)
        if status != "kOptimal":
            return Answer(-np.inf)
        if is_first:
            self._basis = highs.getBasis()
        cost[variable], solution = sign, highs.getSolution()
        prices = np.array(solution.row_dual)
        bound, reduced_costs = self._certify(cost, prices)
        return Answer(bound, np.clip(solution.col_value, *self._box), prices, reduced_costs)

    def _certify(self, cost: HostValues, prices: HostValues) -> tuple[float, HostValues]:
        """Weak duality, which holds for any prices (Neumaier and Shcherbina's safe bound)."""
        rows, box, pattern = self._rows, self._box, self._pattern
        limit = np.where(prices > 0, rows.low, rows.high)
        binds = np.isfinite(limit)
        prices, limit = np.where(binds, prices, 0.0), np.where(binds, limit, 0.0)
        entries = rows.value * prices[pattern.row]
        reduced = cost - np.bincount(pattern.column, entries, len(cost))
        noise = _ROUNDING * (np.abs(cost) + np.bincount(pattern.column, np.abs(entries), len(cost)))
        end = np.where(reduced > 0, box.low, box.high)
        endless = np.isinf(end)
        # A variable without limit must have no reduced cost, as far as rounding lets that be told.
        if (np.abs(reduced[endless]) > _ROUNDING * np.abs(entries).max() + noise[endless]).any():
            return -np.inf, reduced
        margin = _FARTHEST * np.abs(reduced[endless]).sum()
        reduced[endless], end[endless] = 0.0, 0.0
        margin += noise @ np.abs(end) + _ROUNDING * np.abs(prices * limit).sum()
        bound = float(prices @ limit + reduced @ end - margin)
        return bound if np.isfinite(bound) else -np.inf, reduced
