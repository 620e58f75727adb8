"""Narrower ranges, from minimising and maximising each variable over the relaxation without its integers."""

from collections.abc import Callable

import numpy as np

from gasjax._optimize.switching.program import Linear, Program
from gasjax._optimize.switching.relaxation import Relaxation

# Of a variable's unit: well above the tolerance of the linear solver.
_SAFETY = 1e-4
# An end that some solution comes this near to, as a share of the range, is not worth a solve.
_NEAR = 0.02
# The simplex method can stall for good. Iterations are counted, and the clock is the last resort.
_MOST_ITERATIONS_PER_COLUMN, _MOST_SECONDS = 10, 10.0


class _Duality:
    """Any multipliers give a true bound, so no range depends on how exactly the solver found them."""

    def __init__(self, program: Program) -> None:
        matrix, self._lower, self._upper = program.matrix()
        self._transposed = matrix.T.tocsr()
        self.box = np.array([program.lower, program.upper])

    def least(self, column: int, sense: float, multipliers: list[float]) -> float:
        """Of `sense` times this column."""
        dual = np.array(multipliers)
        dual[np.isinf(self._lower) & (dual > 0)] = 0.0
        reduced = -(self._transposed @ dual)
        reduced[column] += sense
        return dual @ np.where(dual > 0, self._lower, self._upper) + (reduced * self.box).min(axis=0).sum()


def tighten(relaxation: Relaxation, must_stop: Callable[[], bool]) -> float | None:
    """Records the new ranges, and returns the mean share that they lost. None if there is no solution."""
    from highspy import HighsModelStatus as Status

    program, known = relaxation.program, relaxation.knowledge.ranges
    highs = program.load(Linear(), integer=False, presolve="off")
    highs.setOptionValue("simplex_iteration_limit", _MOST_ITERATIONS_PER_COLUMN * len(program.lower))

    def solve() -> Status:
        highs.setOptionValue("time_limit", highs.getRunTime() + _MOST_SECONDS)
        highs.run()
        if (status := highs.getModelStatus()) != Status.kOptimal:
            highs.clearSolver()
        return status

    if (status := solve()) != Status.kOptimal:
        return None if status == Status.kInfeasible else 0.0
    # Only the objective changes, so the last basis stays feasible.
    highs.setOptionValue("simplex_strategy", 4)
    proof = _Duality(program)
    keys = [key for key, value in relaxation.variables.items() if value.terms]
    columns, units = (
        np.array([next(iter(relaxation.variables[key].terms.items())) for key in keys]).reshape(-1, 2).T
    )
    columns = columns.astype(np.int64)
    ends = np.array([program.lower, program.upper])[:, columns]
    width = ends[1] - ends[0]
    is_mode = np.array([kind == "mode" for kind, _ in keys], dtype=bool)
    # A binary is settled as soon as any solution has it above zero.
    goal = np.array(
        [
            np.where(is_mode, np.inf, ends[0] + _NEAR * width),
            np.where(is_mode, _SAFETY, ends[1] - _NEAR * width),
        ]
    )
    open_ = np.array([~is_mode, np.ones_like(is_mode)]) & (width > 10 * _SAFETY)
    for index in range(len(keys)):
        for side, sense in enumerate((1.0, -1.0)):
            if not open_[side, index] or must_stop():
                continue
            highs.changeColCost(columns[index], sense)
            if solve() == Status.kOptimal:
                solution = highs.getSolution()
                values, least = (
                    np.array(solution.col_value)[columns],
                    proof.least(columns[index], sense, solution.row_dual),
                )
                open_ &= [values > goal[0], values < goal[1]]
                if not is_mode[index]:
                    ends[side, index] = np.clip(sense * (least - _SAFETY), *ends[:, index])
                    known[keys[index]] = tuple(ends[:, index] * units[index])
                elif values[index] < _SAFETY and least > -0.5:
                    ends[1, index], known[keys[index]] = 0.0, (0.0, 0.0)
                highs.changeColBounds(columns[index], *ends[:, index])
                proof.box[:, columns[index]] = ends[:, index]
            highs.changeColCost(columns[index], 0.0)
    return float(np.mean(1 - (ends[1] - ends[0] + 1e-9) / (width + 1e-9))) if keys else 0.0
