"""The loop that proposes states from the relaxation, and refines it where it was wrong."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from gasjax._optimize.features import RESTRICTIONS
from gasjax._optimize.model import Outcome, Proposal
from gasjax._optimize.search.incumbent import ABSOLUTE_GAP_KW, Incumbent
from gasjax._optimize.switching.merging import merge
from gasjax._optimize.switching.neighbours import Neighbourhood
from gasjax._optimize.switching.program import Answer, Linear
from gasjax._optimize.switching.relaxation import Knowledge, Relaxation, first_knowledge
from gasjax._optimize.switching.tightening import tighten
from gasjax._physics.types import HostValues

# Stages without a gain after which a search that need not prove anything ends.
_PATIENCE = 5
# Without a plan: cycles between repairs, and in all where no proof can end the search.
_REPAIR_EVERY, _MOST_BLIND_CYCLES = 4, 12
_TRIES, _TRIES_WITHOUT_PLAN = 80, 15
_NODES, _ANY_NODES = 150, 2**30
# The half-widths of the regions round a point, as shares of each flow's range.
_RADII = (0.08, 0.2, 0.03)
_LIGHTER = (0.85, 0.7, 0.4)
# Sub-problems and restarts cost more here than they find, because the relaxation changes so often.
_OPTIONS = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 2,
}


def search(incumbent: Incumbent) -> None:
    """Improve the plan and the bound until the gap is closed, the time is up, or effort stops paying."""
    merged, nearest = merge(incumbent.model), incumbent.nearest
    is_covered = merged.laws.gas.is_sound and incumbent.accepts(RESTRICTIONS)
    knowledge = first_knowledge(merged)
    if knowledge is not None:
        _Search(incumbent, knowledge, is_covered and knowledge.first.holds_all_plans).run()
    elif is_covered and incumbent.best is None:
        incumbent.raise_bound(inf, RESTRICTIONS)
    if incumbent.best is None and incumbent.nearest is nearest:
        _come_near(incumbent)


def _come_near(incumbent: Incumbent) -> None:
    """An early proof leaves no state that shows what is wrong. Those that suit a lighter load do."""
    model = incumbent.model
    for share in _LIGHTER:
        if incumbent.time_left_s <= 0:
            return
        if knowledge := first_knowledge(merge(replace(model, injection=share * model.injection))):
            tighten(Relaxation(knowledge), lambda: incumbent.time_left_s <= 0)
            relaxation = Relaxation(knowledge)
            answer = relaxation.program.minimize(
                relaxation.estimate, incumbent.time_left_s, lambda _: True, mip_max_nodes=_NODES, **_OPTIONS
            )
            if answer.point is not None:
                incumbent.attempt([Proposal(*relaxation.proposal(answer.point)[:3])])
                return


class _Search:
    def __init__(self, incumbent: Incumbent, knowledge: Knowledge, gives_bounds: bool) -> None:
        self.incumbent, self.knowledge, self.gives_bounds = incumbent, knowledge, gives_bounds
        self.generator = np.random.default_rng(incumbent.seed)
        self.neighbourhood = Neighbourhood(incumbent, self.generator)
        self.nodes = _NODES
        self.possible = incumbent.model.links.allowed
        self.exhausted = False
        self.climbed: Outcome | None = None

    def run(self) -> None:
        self.decide()
        self.improve()

    @property
    def is_over(self) -> bool:
        return self.incumbent.done or self.exhausted

    def decide(self) -> None:
        """Until there is a plan, or none can exist. Refining settles most cases, so repairs come late."""
        incumbent, cycle = self.incumbent, 0
        while not self.is_over and incumbent.best is None:
            if cycle == _MOST_BLIND_CYCLES and not (self.gives_bounds or incumbent.prove):
                return
            self.whole_network(rounds=1)
            cycle += 1
            if cycle % _REPAIR_EVERY or self.is_over or incumbent.best or incumbent.nearest is None:
                continue
            self.region(incumbent.nearest, _RADII[cycle // _REPAIR_EVERY % len(_RADII)])
            if incumbent.best is None:
                self.climb(incumbent.nearest, _TRIES_WITHOUT_PLAN)

    def improve(self) -> None:
        """The stages take turns. A region gains most often, and single changes least."""
        incumbent, idle = self.incumbent, 0
        stages: list[Callable[[Outcome], None]] = [
            lambda best: self.region(best, _RADII[0]),
            lambda _: self.whole_network(rounds=4, seeks_bound=self.gives_bounds),
            lambda best: self.region(best, _RADII[1]),
            lambda _: self.whole_network(rounds=4),
            lambda best: self.climb(best, _TRIES),
            lambda best: self.region(best, _RADII[2]),
        ]
        for stage in itertools.cycle(stages):
            if self.is_over or incumbent.best is None or (idle >= _PATIENCE and not incumbent.prove):
                return
            before = incumbent.objective
            stage(incumbent.best)
            idle = 0 if incumbent.objective < before - incumbent.gap * abs(before) else idle + 1

    def whole_network(self, rounds: int, seeks_bound: bool = False) -> None:
        incumbent, knowledge = self.incumbent, self.knowledge
        relaxation = self.tightened(knowledge, rounds)
        self.possible = relaxation.possible
        if self.gives_bounds:
            incumbent.raise_bound(
                min(relaxation.program.span(relaxation.fuel)[0], knowledge.cutoff_kw), RESTRICTIONS
            )
        objective = relaxation.fuel if seeks_bound else relaxation.estimate
        answer = self.solve(relaxation, objective, self.nodes)
        bound = answer.bound
        if bound == inf or (seeks_bound and bound > incumbent.lower_bound):
            # HiGHS's presolve can cut off solutions, so each claim needs a second solve without it.
            nodes = _ANY_NODES if bound == inf else min(4 * self.nodes, _ANY_NODES)
            second = self.solve(
                relaxation, objective, nodes, bound == inf, presolve="off", objective_bound=bound
            )
            answer, bound = second if bound == inf else answer, min(bound, second.bound)
        self.exhausted = bound == inf
        if self.gives_bounds and (seeks_bound or self.exhausted):
            incumbent.raise_bound(min(bound, knowledge.cutoff_kw), RESTRICTIONS)
        if not answer.finished and (answer.point is None or seeks_bound):
            self.nodes = min(2 * self.nodes, _ANY_NODES)

    def region(self, centre: Outcome, radius: float) -> None:
        """Near given pipe flows the relaxation is almost exact, and can change many links at once."""
        knowledge = self.knowledge.copy()
        merged, flows = knowledge.merged, centre.point.arc_flow
        assert flows is not None
        for series, _, (arc, *_) in merged.chains:
            lowest, highest = self.knowledge.ranges.get(("series", series), knowledge.first.flow[:, series])
            middle = np.clip((flows[arc] - merged.base_flow[arc]) * merged.sign[arc], lowest, highest)
            reach = radius * (highest - lowest)
            knowledge.ranges["series", series] = max(middle - reach, lowest), min(middle + reach, highest)
        before = self.incumbent.objective
        for _ in range(2):
            if self.incumbent.done or self.incumbent.objective < before:
                return
            relaxation = self.tightened(knowledge, rounds=1)
            if self.solve(relaxation, relaxation.estimate, _NODES).point is None:
                return

    def climb(self, start: Outcome, most_tries: int) -> None:
        if start is not self.climbed and not self.incumbent.done:
            self.neighbourhood.climb(start, self.possible, most_tries)
            self.climbed = self.incumbent.best if start.feasible else self.incumbent.nearest

    def tightened(self, knowledge: Knowledge, rounds: int) -> Relaxation:
        incumbent = self.incumbent
        if incumbent.best is not None and incumbent.accepts(RESTRICTIONS):
            knowledge.cutoff_kw = incumbent.objective - 0.9 * max(
                incumbent.gap * abs(incumbent.objective), ABSOLUTE_GAP_KW
            )
        for _ in range(rounds):
            if incumbent.done or (tighten(Relaxation(knowledge), lambda: incumbent.done) or 0.0) < 0.04:
                break
        return Relaxation(knowledge)

    def solve(
        self,
        relaxation: Relaxation,
        objective: Linear,
        nodes: int,
        refines: bool = True,
        **options: str | float,
    ) -> Answer:
        """Try each solution that HiGHS finds, and refine at the last."""
        incumbent = self.incumbent
        if incumbent.done:
            return Answer(None, -inf, False)

        def attempt(point: HostValues) -> bool:
            incumbent.attempt([relaxation.proposal(point)])
            return incumbent.done

        answer = relaxation.program.minimize(
            objective,
            incumbent.time_left_s,
            attempt,
            mip_max_nodes=nodes,
            mip_rel_gap=0.02,
            random_seed=int(self.generator.integers(2**31 - 1)),
            **_OPTIONS,
            **options,
        )
        if answer.point is not None and refines:
            relaxation.refine(answer.point)
        return answer
