"""The stages that rest on relaxations, and how much effort each gets.

Effort is counted, not timed, so that the same input gives the same answer. A unit is about 10 ns.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from math import ceil, inf
from typing import Protocol

from gasjax._optimize.model import Outcome, Proposal
from gasjax._optimize.relax.formulation import COVERS, Formulation
from gasjax._optimize.relax.problem import Problem
from gasjax._optimize.search import tree_dp
from gasjax._optimize.search.branch_and_bound import BranchAndBound
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.search.milp import MixedIntegerSearch
from gasjax._optimize.search.modes import effort_of_a_solve
from gasjax._optimize.search.neighbours import Neighbourhood
from gasjax._physics.types import HostMask

_FOR_A_TREE, _FOR_CYCLES, _FOR_SWITCHING = 1e8, 2.5e8, 6e8
# The switching search on a network of more nodes than this gets more effort in proportion.
_USUAL_NODES = 1000
_LEAST_TURN, _FAR_OPEN = 5e7, 0.5
_TIMES_MORE_WITHOUT_PLAN = 4
# A gap this small tends to close soon, and a closed gap spares the costlier search for better plans.
_NEARLY_CLOSED, _TIMES_MORE_WHEN_NEAR = 0.02, 1.5
# A turn of branch and bound that closes less than this share of the gap has stalled.
_LEAST_PROGRESS = 0.1
# The half-widths of the regions round a point, as shares of each flow's range. None is everywhere.
_RADII = (0.08, None, 0.2, 0.03)
# Single changes in a row that may fail before the local search ends.
_PATIENCE, _PATIENCE_AT_STATIONS, _PATIENCE_IN_REPAIRS = 50, 20, 6
# Where a solve takes more effort than this, a new proposal gains more, so patience falls in proportion.
_DEAR_SOLVE = 3e6
# While there is no plan, a miss by less than this, in scaled limits, is worth a repair whatever that costs.
_CLOSE_MISS = 0.01
# Without a plan: rounds between searches of a region, and in all where no proof can end the search.
_REGION_EVERY, _MOST_BLIND_ROUNDS = 3, 12
_LIGHTER_LOADS = (0.85, 0.7, 0.4)


class _Search(Protocol):
    @property
    def effort(self) -> float: ...

    @property
    def exhausted(self) -> bool: ...

    def step(self, may_go_on: Callable[[], bool]) -> None: ...


class Stages:
    """Each call goes on where the last one stopped."""

    def __init__(self, incumbent: Incumbent) -> None:
        self._incumbent, self._round = incumbent, 0
        self._climbed: Outcome | None = None

    @cached_property
    def problem(self) -> Problem:
        return Problem(self._incumbent.model)

    @cached_property
    def _formulation(self) -> Formulation:
        return Formulation(self.problem)

    @cached_property
    def tree(self) -> tree_dp.TreeSearch:
        return tree_dp.TreeSearch(self._incumbent, self.problem)

    @cached_property
    def boxes(self) -> BranchAndBound:
        return BranchAndBound(self._incumbent, self._formulation)

    @cached_property
    def milp(self) -> MixedIntegerSearch:
        return MixedIntegerSearch(self._incumbent, self._formulation, self.boxes.whole)

    @cached_property
    def _neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self._incumbent, self.problem)

    @property
    def effort(self) -> float:
        """Of the searches that have begun."""
        return sum(vars(self)[name].effort for name in ("tree", "boxes", "milp") if name in vars(self))

    @property
    def is_tree(self) -> bool:
        """The paper's case 1, in which the loads fix every flow."""
        return self._incumbent.model.layout.cycle_count == 0 and self._incumbent.accepts(tree_dp.COVERS)

    @property
    def gives_bounds(self) -> bool:
        return self._incumbent.accepts(COVERS)

    def _is_open(self) -> bool:
        return not self._incumbent.done and self.problem.is_sound

    def search_tree(self) -> None:
        """Find the best modes, configurations and pressures of a tree. The bound comes with them."""
        if self.is_tree and self._is_open():
            self._advance(self.tree, _FOR_A_TREE)

    def tighten(self) -> None:
        """Raise the bound: as far as is cheap or, to prove, until the gap is closed or the time is up."""
        incumbent = self._incumbent
        # Decisions tie distant links together, which the tree programme cannot see.
        is_last = not incumbent.model.topology.decisions
        if self.is_tree and self._is_open():
            self._advance(self.tree, inf if incumbent.prove and is_last else _FOR_A_TREE)
        if self.gives_bounds and self._is_open() and (incumbent.prove or not (self.is_tree and is_last)):
            self._advance(self.boxes, inf if incumbent.prove else _FOR_CYCLES)

    def _advance(self, search: _Search, budget: float, stretches: bool = True) -> None:
        incumbent = self._incumbent

        def may_go_on(next_effort: float = 0.0) -> bool:
            times = 1.0
            if stretches and incumbent.best is None:
                times = _TIMES_MORE_WITHOUT_PLAN
            elif stretches and self._gap() <= _NEARLY_CLOSED:
                times = _TIMES_MORE_WHEN_NEAR
            return not incumbent.done and search.effort + next_effort <= times * budget

        while not search.exhausted and may_go_on(getattr(search, "next_effort", 0.0)):
            search.step(may_go_on)

    def switch(self) -> None:
        """The search for a network with too many states to try."""
        incumbent, nearest = self._incumbent, self._incumbent.nearest
        if self._is_open():
            self._decide()
            self._improve()
            if incumbent.best is None and incumbent.nearest is nearest:
                self._come_near()

    @property
    def _is_over(self) -> bool:
        return self._incumbent.done or self.boxes.exhausted

    def _branch_for(self, effort: float) -> None:
        self._advance(self.boxes, self.boxes.effort + effort, stretches=False)

    def _propose(self, centre: Outcome | None = None, radius: float | None = None) -> None:
        """Solve the mixed-integer program, near a point if a radius is given, and mend a near miss."""
        if self._is_over:
            return
        if centre is None or radius is None:
            self.milp.anywhere(self.boxes.hull())
        else:
            self.milp.near(self.boxes.hull(), centre.point, radius)
        if (missed := self.milp.near_miss) is not None:
            self._climb(missed, self._scaled_patience(_PATIENCE_IN_REPAIRS))

    def _scaled_patience(self, patience: int) -> int:
        return ceil(patience * min(_DEAR_SOLVE / effort_of_a_solve(self._incumbent.model), 1))

    def _decide(self) -> None:
        """Until there is a plan, or none can exist. The two searches take turns, with equal effort."""
        incumbent = self._incumbent
        while not self._is_over and incumbent.best is None:
            if self._round >= _MOST_BLIND_ROUNDS and not (self.gives_bounds or incumbent.prove):
                return
            self._round, before = self._round + 1, self.milp.effort
            self._propose()
            self._mend_close_miss()
            if self._round % _REGION_EVERY == 0 and incumbent.best is None:
                self._propose(incumbent.nearest, _RADII[self._round // _REGION_EVERY % len(_RADII)])
            until = self.boxes.effort + max(self.milp.effort - before, _LEAST_TURN)
            while not self._is_over and incumbent.best is None and self.boxes.effort < until:
                # The root gains more from one long turn, since each visit begins its tightening anew.
                left = until - self.boxes.effort
                self._branch_for(left if self.boxes.is_at_root else min(left, _LEAST_TURN))
                self._mend_close_miss()

    def _mend_close_miss(self) -> None:
        nearest = self._incumbent.nearest
        if self._incumbent.best is None and nearest is not None and nearest.violation < _CLOSE_MISS:
            self._climb(nearest, _PATIENCE_IN_REPAIRS)

    def _gap(self) -> float:
        incumbent = self._incumbent
        return (incumbent.objective - incumbent.lower_bound) / max(incumbent.stake, incumbent.tolerance)

    def _improve(self) -> None:
        """Branch and bound in growing turns. Between them, search round each new best plan."""
        incumbent, centre, turn, radii = self._incumbent, inf, 2 * _LEAST_TURN, list(_RADII)
        is_stalled, budget = False, _FOR_SWITCHING * max(len(incumbent.model.injection) / _USUAL_NODES, 1)
        while not self._is_over and incumbent.best is not None:
            if incumbent.objective < centre - incumbent.tolerance:
                patience = self._scaled_patience(_PATIENCE_AT_STATIONS)
                self._neighbourhood.ease_stations(incumbent.best, self._possible_modes(), patience)
                centre, radii = incumbent.objective, list(_RADII)
            gap = self._gap()
            left = inf if incumbent.prove else budget - self.boxes.effort
            is_enough = is_stalled and gap <= _NEARLY_CLOSED and not incumbent.prove
            # Where the bound says little, the boxes lead to few plans, and proposals deserve more effort.
            allowance = (1.5 if gap > _FAR_OPEN else 0.5 if is_stalled else 0.2) * self.boxes.effort
            is_due = self.milp.effort <= allowance + _LEAST_TURN or not self.gives_bounds
            if is_stalled and gap <= _FAR_OPEN and incumbent.best is not self._climbed:
                # A bound that no longer rises may be right, and the plan at fault.
                self._climb(incumbent.best, self._scaled_patience(_PATIENCE))
            elif radii and is_due and (gap > _NEARLY_CLOSED or is_stalled):
                self._propose(incumbent.best, radii.pop(0))
            elif self.gives_bounds and left > 0 and not is_enough:
                self._branch_for(min(turn, left))
                turn *= 1.5
                is_stalled = not self.boxes.is_at_root and self._gap() > (1 - _LEAST_PROGRESS) * gap
            else:
                self._climb(incumbent.best, self._scaled_patience(_PATIENCE))
                return

    def _possible_modes(self) -> HostMask:
        return self._formulation.possible_modes(self.boxes.hull())

    def _climb(self, start: Outcome, patience: int) -> None:
        if start is not self._climbed and not self._is_over:
            self._climbed = start
            self._neighbourhood.climb(start, self._possible_modes(), patience)

    def _come_near(self) -> None:
        """An early proof leaves no state that shows what is wrong. Those that suit a lighter load do."""
        incumbent, model = self._incumbent, self._incumbent.model
        found: list[Proposal] = []

        def note(proposals: Sequence[Proposal]) -> list[Outcome]:
            found.extend(proposals)
            return []

        for share in _LIGHTER_LOADS:
            loads = {
                key: share * getattr(model, key) for key in ("injection", "injection_min", "injection_max")
            }
            lighter = replace(
                incumbent, model=replace(model, **loads), solve=note, on_progress=None, lower_bound=-inf
            )
            if not (found or lighter.done):
                stages = Stages(lighter)
                stages.milp.anywhere(stages.boxes.hull())
        incumbent.attempt([Proposal(*proposal[:3]) for proposal in found[-1:]])
