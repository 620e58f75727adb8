"""Probing and strong branching rule states out, so they must keep those of a plan drawn beforehand."""

import numpy as np
import pytest

from gasjax._optimize.relax.lp import LinearSolver
from gasjax._optimize.relax.program import OBJECTIVE
from gasjax._optimize.relax.tightening import linear_program, probe, propagate
from gasjax._optimize.search.stages import Stages
from tests.bounds.driving import bound_after, incumbent_of
from tests.bounds.networks import built_round_a_plan
from tests.switching.test_yard import yard

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def first_box(document):
    relaxation = Stages(incumbent_of(document)).boxes.whole
    box = relaxation.box.copy()
    return relaxation, propagate(relaxation, box, 0 * relaxation.unit, 30, lambda: True), box


def test_probing_finds_the_only_option_that_can_work():
    """The town needs the stations in series, which is the last option of the first decision."""
    relaxation, rows, box = first_box(yard(66))
    choices = relaxation.program.choices
    assert probe(relaxation, rows, box, np.arange(len(choices)), lambda: True)
    assert box.high[choices[-2].columns].tolist() == [0, 0, 1]


def test_a_trial_of_a_split_agrees_with_a_fresh_solve_and_leaves_no_trace():
    relaxation, rows, box = first_box(yard(52))
    solver, fresh = LinearSolver(lambda: np.inf), LinearSolver(lambda: np.inf)
    solver.load(linear_program(relaxation, rows, box))
    before, bounds = solver.minimise(OBJECTIVE).bound, []
    for binary in relaxation.binaries[box.low[relaxation.binaries] == 0]:
        without = box.copy()
        without.high[binary] = 0.0
        fresh.load(linear_program(relaxation, rows, without))
        bounds.append(solver.bound_without(OBJECTIVE, np.array([binary])))
        assert bounds[-1] == pytest.approx(fresh.minimise(OBJECTIVE).bound, rel=1e-6, abs=1e-3)
    assert max(bounds) > before + 1
    assert solver.minimise(OBJECTIVE).bound == pytest.approx(before, rel=1e-6, abs=1e-3)


@pytest.mark.parametrize("kind", [{}, {"decisions": True}, {"machines": True}])
def test_strong_branching_never_passes_a_plan(kind, monkeypatch):
    trials, bound_without = [], LinearSolver.bound_without
    monkeypatch.setattr(LinearSolver, "bound_without", lambda *args: trials.append(1) or bound_without(*args))
    for seed in range(20, 24):
        document, plan = built_round_a_plan(seed, cycles=True, **kind)
        incumbent = incumbent_of(document, 1.001 * plan["fuel_kw"] + 1, gap=0.0)
        assert bound_after(20, incumbent) <= plan["fuel_kw"] + 1e-6
    assert trials
