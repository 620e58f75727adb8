"""Which search serves a network, and how much work it gets."""

from typing import Protocol
from weakref import WeakKeyDictionary

from gasjax._optimize.bounds.problem import Problem
from gasjax._optimize.bounds.tree import TreeSearch
from gasjax._optimize.incumbent import Incumbent

# Work is counted, not timed, so that the same input gives the same answer. A unit is about 5 ns.
_CHEAP_WORK = 6e7
_TIMES_MORE_WITHOUT_PLAN = 8


class Search(Protocol):
    work: float
    next_work: float  # a guess at what the next step takes
    exhausted: bool

    def step(self, incumbent: Incumbent) -> None: ...


_searches: WeakKeyDictionary[Incumbent, Search | None] = WeakKeyDictionary()


def propose_for_tree(incumbent: Incumbent) -> None:
    """Case 1: find the best modes, configurations and pressures. The bound comes with them."""
    if incumbent.model.layout.cycle_count == 0:
        _run(incumbent, limited=True)


def tighten(incumbent: Incumbent) -> None:
    """Raise the bound: as far as is cheap or, to prove, until the gap is closed or the time is up."""
    _run(incumbent, limited=not incumbent.prove)


def _run(incumbent: Incumbent, limited: bool) -> None:
    if incumbent.has_custom_laws:
        return
    if incumbent not in _searches:
        _searches[incumbent] = _start(incumbent)
    search = _searches[incumbent]
    while search is not None and not search.exhausted and not incumbent.done:
        allowed = _CHEAP_WORK * (_TIMES_MORE_WITHOUT_PLAN if incumbent.best is None else 1)
        if limited and search.work + search.next_work > allowed:
            return
        search.step(incumbent)


def _start(incumbent: Incumbent) -> Search | None:
    problem = Problem(incumbent.model)
    if not problem.gas.is_sound:
        return None
    incumbent.raise_bound(min(problem.least_fuel(), incumbent.fuel_kw))
    if incumbent.model.layout.cycle_count == 0:
        return TreeSearch(problem)
    return None
