"""Which search serves a network, and how much work it gets."""

from collections.abc import Callable
from typing import Protocol
from weakref import WeakKeyDictionary

from gasjax._optimize.bounds.branching import BranchAndBound
from gasjax._optimize.bounds.problem import Problem, report
from gasjax._optimize.bounds.tree import TreeSearch
from gasjax._optimize.features import RESTRICTIONS
from gasjax._optimize.search.incumbent import Incumbent

# Work is counted, not timed, so that the same input gives the same answer. A unit is about 10 ns.
# The work of a proof grows steeply with the cycles, so with many of them only a first bound is cheap.
_CHEAP, _CHEAP_FOR_MANY_CYCLES = 1e8, 2.5e7
_FEW_CYCLES = 3
_TIMES_MORE_WITHOUT_PLAN = 8
# A gap this small tends to close soon, and a closed gap spares the costlier search for better plans.
_NEARLY_CLOSED, _TIMES_MORE_WHEN_NEAR = 0.02, 3


class Search(Protocol):
    next_work: float  # a guess at the least that the next step takes
    exhausted: bool

    @property
    def work(self) -> float: ...

    def step(self, incumbent: Incumbent, may_go_on: Callable[[], bool]) -> None: ...


# Each call goes on where the last one for the same incumbent stopped.
_searches: WeakKeyDictionary[Incumbent, list[Search]] = WeakKeyDictionary()


def propose_for_tree(incumbent: Incumbent) -> None:
    """Case 1: find the best modes, configurations and pressures. The bound comes with them."""
    if incumbent.model.layout.cycle_count == 0:
        _run(incumbent, limited=True)


def tighten(incumbent: Incumbent) -> None:
    """Raise the bound: as far as is cheap or, to prove, until the gap is closed or the time is up."""
    _run(incumbent, limited=not incumbent.prove)


def searches_for(incumbent: Incumbent) -> list[Search]:
    """Report the bound that needs no search, and set up those that improve on it, the weakest first."""
    model, problem = incumbent.model, Problem(incumbent.model)
    if not problem.is_sound:
        return []
    report(incumbent, problem.least_fuel())
    if model.layout.cycle_count:
        return [BranchAndBound(problem)]
    # Decisions tie distant links together, which the tree programme cannot see.
    return [TreeSearch(problem), *([BranchAndBound(problem)] if model.topology.decisions else [])]


def _run(incumbent: Incumbent, limited: bool) -> None:
    if not incumbent.accepts(RESTRICTIONS) or incumbent.done:
        return
    if incumbent not in _searches:
        _searches[incumbent] = searches_for(incumbent)
    searches = _searches[incumbent]
    for search in searches:
        _advance(search, incumbent, limited or search is not searches[-1])


def _cheap_work(incumbent: Incumbent) -> float:
    work = _CHEAP if incumbent.model.layout.cycle_count <= _FEW_CYCLES else _CHEAP_FOR_MANY_CYCLES
    if incumbent.best is None:
        return work * _TIMES_MORE_WITHOUT_PLAN
    is_near = incumbent.lower_bound >= (1 - _NEARLY_CLOSED) * incumbent.objective
    return work * (_TIMES_MORE_WHEN_NEAR if is_near else 1)


def _advance(search: Search, incumbent: Incumbent, limited: bool) -> None:
    def may_go_on(next_work: float = 0.0) -> bool:
        return not incumbent.done and (not limited or search.work + next_work <= _cheap_work(incumbent))

    while not search.exhausted and may_go_on(search.next_work):
        search.step(incumbent, may_go_on)
