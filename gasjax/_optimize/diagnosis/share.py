"""The largest share of all loads that has a checked plan, and the least that is proved to have none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from math import inf

from gasjax._optimize.diagnosis.variants import (
    MOST_MODE_VECTORS,
    Variant,
    choices_of,
    lighter_model,
    other_choices,
)
from gasjax._optimize.model import Model, Outcome, Proposal
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.search.modes import ModeSpace
from gasjax._optimize.search.stages import Stages

# Shares are whole numbers of these parts, so that they print exactly.
WHOLE = 5000
# Where a solve is costly, shares go in steps of this many parts. A search finds a plan again more easily
# if that plan does not lie on the very edge.
_COARSE_STEP = 25
# From the top down, because too little flow can break limits as well as too much.
_LADDER = (0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.03, 0.01, 0.002)
_LADDER_FOR_SWITCHING = (0.5, 0.75, 0.25, 0.9, 0.1, 0.03)
# The switching search looks for modes that carry this much more, and proofs need come no nearer.
_NEAR_ENOUGH = 0.02
# On a small network a proof is sought this far above the served share.
_PROOF_MARGINS = (0.01, 0.05)
# Efforts are in the units of `stages.py`.
_FOR_A_SEARCH, _FOR_BETTER_MODES = 2e8, 5e8
_FOR_A_CHEAP_PROOF, _FOR_COSTLY_PROOFS = 2e7, 2.5e8
# Stating the relaxation cannot be interrupted, and takes up to about this long for each node.
_SETUP_S_PER_NODE = 5e-4


@dataclass(eq=False)
class _Question(Incumbent):
    """Asks only whether there is a plan, so the first one ends the search."""

    seconds_left: Callable[[], float] = lambda: inf
    effort_left: Callable[[], float] = lambda: inf

    @property
    def time_left_s(self) -> float:
        return self.seconds_left()

    @property
    def done(self) -> bool:
        return self.best is not None or super().done or self.effort_left() <= 0


class ShareSearch:
    """`served` parts of the load have the checked `plan`, and `ruled_out` parts have none."""

    def __init__(self, model: Model, whole: Variant, nearest: Proposal, searches: bool, seed: int) -> None:
        self._model, self._whole, self._nearest, self._seed = model, whole, nearest, seed
        self._clock, self._searches, self._effort = whole.clock, searches, 0.0
        space = ModeSpace(model)
        self._switches = searches and (space.size > MOST_MODE_VECTORS or bool(model.topology.decisions))
        self._is_costly = space.is_costly
        self.step = _COARSE_STEP if space.is_costly else 1
        self.plan: Proposal | None = None
        self.served, self.ruled_out = 0, WHOLE

    def begin(self) -> None:
        """Find some share with a plan, and the most that its modes can carry."""
        for share in _LADDER:
            if self._try(self._parts(share), other_modes=self._searches and not self._switches):
                return
        for share in _LADDER_FOR_SWITCHING if self._switches else ():
            if self._switch(self._parts(share)):
                return

    def improve(self) -> None:
        """Look for modes that carry more."""
        end = self._effort + _FOR_BETTER_MODES
        while self.plan is not None and self._searches and self.served < WHOLE and not self._clock.is_up:
            # A search that fails costs most, so each asks for little more and the first failure is the last.
            if self._switches:
                parts = self._parts(self.served / WHOLE + _NEAR_ENOUGH)
                is_better = parts < self.ruled_out and self._effort < end and self._switch(parts)
            else:
                is_better = self._try(self.served + self.step, other_modes=True)
            if not is_better:
                return

    def bound(self) -> None:
        """Seek proofs: from the served share up where they are cheap, and from the top down where not."""
        served, steps = self.served / WHOLE, (Stages.search_tree, Stages.tighten)
        if self.plan is None:
            return
        if not self._is_costly:
            for parts in (self._parts(served + margin, _COARSE_STEP) for margin in _PROOF_MARGINS):
                if parts < self.ruled_out:
                    self._ask(parts, _FOR_A_CHEAP_PROOF, steps)
            return
        end = self._effort + _FOR_COSTLY_PROOFS
        while self.ruled_out - self.served > _NEAR_ENOUGH * WHOLE and self._effort < end:
            parts = self._parts((served + 2 * self.ruled_out / WHOLE) / 3)
            if not self._ask(parts, end - self._effort, steps) and self.ruled_out != parts:
                return

    def _parts(self, share: float, step: int = 0) -> int:
        step = step or self.step
        return max(round(share * WHOLE / step), 1) * step

    def _try(self, parts: int, other_modes: bool) -> bool:
        lighter, near = self._whole.with_load(parts / WHOLE), self.plan or self._nearest
        space = ModeSpace(lighter_model(self._model, lighter, parts / WHOLE)) if other_modes else None
        for proposal in chain([choices_of(near)], other_choices(space, near) if space else ()):
            if not self._clock.is_up and (plan := lighter.plan_from(proposal)):
                self._stretch(parts, plan)
                return True
        return False

    def _switch(self, parts: int) -> bool:
        return self._ask(parts, _FOR_A_SEARCH, (Stages.search_tree, Stages.switch))

    def _ask(self, parts: int, effort: float, steps: Sequence[Callable[[Stages], None]]) -> bool:
        if self._clock.left_s <= _SETUP_S_PER_NODE * len(self._model.injection):
            return False
        lighter = self._whole.with_load(parts / WHOLE)

        def solve(proposals: Sequence[Proposal]) -> list[Outcome]:
            # An early proof is followed by solves that only serve a diagnosis of its own.
            return lighter.solver(proposals) if question.lower_bound < inf else []

        model = lighter_model(self._model, lighter, parts / WHOLE)
        question = _Question(
            model, solve, inf, 0.0, self._seed, False, seconds_left=lambda: self._clock.left_s
        )
        stages = Stages(question)
        question.effort_left = lambda: effort - stages.effort
        for step in steps:
            step(stages)
        self._effort += stages.effort
        if question.best is not None:
            self._stretch(parts, question.best.point)
        elif question.lower_bound == inf:
            self.ruled_out = min(self.ruled_out, parts)
        return question.best is not None

    def _stretch(self, parts: int, plan: Proposal) -> None:
        """Bisection with the plan's choices held. Each solve starts from the last plan."""
        beyond = WHOLE + self.step
        while beyond - parts > self.step and not self._clock.is_up:
            middle = parts + (beyond - parts) // self.step // 2 * self.step
            found = self._whole.with_load(middle / WHOLE).plan_from(plan)
            parts, beyond, plan = (middle, beyond, found) if found else (parts, middle, plan)
        self.served, self.plan = parts, plan
        if self.ruled_out <= parts:
            # That load was too light, so it bounds nothing.
            self.ruled_out = WHOLE
