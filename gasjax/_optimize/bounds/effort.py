"""Which search serves a network, and how much work it gets."""

from collections.abc import Callable
from typing import Protocol
from weakref import WeakKeyDictionary

from gasjax._optimize.bounds.branching import BranchAndBound
from gasjax._optimize.bounds.problem import Problem, report
from gasjax._optimize.bounds.tree import TreeSearch
from gasjax._optimize.incumbent import Incumbent

# Work is counted, not timed, so that the same input gives the same answer. A unit is about 10 ns.
# A tree gets more, because there the same passes also find the plan.
_CHEAP_FOR_TREES, _CHEAP_FOR_CYCLES = 1e8, 2.5e7
_TIMES_MORE_WITHOUT_PLAN = 8


class Search(Protocol):
    next_work: float  # a guess at the least that the next step takes
    exhausted: bool

    @property
    def work(self) -> float: ...

    def step(self, incumbent: Incumbent, may_go_on: Callable[[], bool]) -> None: ...


# Each call goes on where the last one for the same incumbent stopped.
_searches: WeakKeyDictionary[Incumbent, Search | None] = WeakKeyDictionary()


def propose_for_tree(incumbent: Incumbent) -> None:
    """Case 1: find the best modes, configurations and pressures. The bound comes with them."""
    if incumbent.model.layout.cycle_count == 0:
        _run(incumbent, limited=True)


def tighten(incumbent: Incumbent) -> None:
    """Raise the bound: as far as is cheap or, to prove, until the gap is closed or the time is up."""
    _run(incumbent, limited=not incumbent.prove)


def search_for(incumbent: Incumbent) -> Search | None:
    """Report the bound that needs no search, and set up the one that improves on it."""
    problem = Problem(incumbent.model)
    if not problem.gas.is_sound:
        return None
    report(incumbent, problem.least_fuel())
    return BranchAndBound(problem) if incumbent.model.layout.cycle_count else TreeSearch(problem)


def _run(incumbent: Incumbent, limited: bool) -> None:
    if incumbent.has_custom_laws or incumbent.done:
        return
    if incumbent not in _searches:
        _searches[incumbent] = search_for(incumbent)
    if (search := _searches[incumbent]) is None:
        return
    cheap = _CHEAP_FOR_CYCLES if incumbent.model.layout.cycle_count else _CHEAP_FOR_TREES

    def may_go_on(next_work: float = 0.0) -> bool:
        allowed = cheap * (_TIMES_MORE_WITHOUT_PLAN if incumbent.best is None else 1)
        return not incumbent.done and (not limited or search.work + next_work <= allowed)

    while not search.exhausted and may_go_on(search.next_work):
        search.step(incumbent, may_go_on)
