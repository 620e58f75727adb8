"""HiGHS keeps one scheduler for each thread, which the user's own solves share with ours."""

from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest

from gasjax._optimize.relax.intervals import Interval
from gasjax._optimize.relax.lp import LinearProgram, LinearSolver, search_integers


def at_least(low):
    """x + y ≥ low, with both between 0 and 2."""
    box = Interval(np.zeros(2), np.full(2, 2.0))
    pattern = np.array([0, 2]), np.array([0, 0]), np.array([0, 1])
    return LinearProgram(*pattern, np.ones(2), np.array([low]), np.array([np.inf]), box, np.ones(2))


def solve_ours():
    solver = LinearSolver(lambda: np.inf)
    for low, bound in ((2.5, 0.5), (5.0, np.inf)):
        solver.load(at_least(low))
        assert solver.minimise(0).bound == pytest.approx(bound)
    point, _, _ = search_integers(at_least(2.5), np.ones(2), np.ones(2, dtype=bool), lambda _: False)
    assert point.sum() == 3


def user_can_solve(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVariable(0, 1)
    return highs.run() == highspy.HighsStatus.kOk


def test_the_users_scheduler_is_left_as_it_was_found():
    def in_turns():
        solve_ours()
        assert user_can_solve(threads=4)
        solve_ours()
        # Only a scheduler that still has its four threads refuses three.
        assert not user_can_solve(threads=3)
        assert user_can_solve(threads=4)
        highspy.Highs.resetGlobalScheduler(True)

    with ThreadPoolExecutor(1) as fresh_thread:
        fresh_thread.submit(in_turns).result()
