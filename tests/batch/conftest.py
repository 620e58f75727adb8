import pytest

from gasjax._cli import batch_solver


@pytest.fixture
def solved_parts(monkeypatch):
    """Makes parts short, and lists the first scenario of each that this process solves."""
    starts, solve = [], batch_solver.Solver.solve

    def listed(solver, chunk):
        starts.append(chunk.start)
        return solve(solver, chunk)

    monkeypatch.setitem(batch_solver._PART_ELEMENTS, "simulate", 1)
    monkeypatch.setattr(batch_solver.Solver, "solve", listed)
    return starts
