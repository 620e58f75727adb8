"""The order in which a diagnosis is made: the most valuable answers come first, in case time runs out."""

import time
from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from math import inf
from typing import Any

from gasjax._optimize.diagnosis.bottleneck import bottleneck
from gasjax._optimize.diagnosis.findings import Diagnosis
from gasjax._optimize.diagnosis.islands import island
from gasjax._optimize.diagnosis.limits import PRICES, Miss
from gasjax._optimize.diagnosis.share import WHOLE, ShareSearch
from gasjax._optimize.diagnosis.variants import Changes, Clock, Variant, choices_of, other_choices
from gasjax._optimize.local.solver import LocalSolver
from gasjax._optimize.model import Proposal
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.search.modes import ModeSpace
from gasjax._programs import in_float64, outside_transforms

# The conflict is looked for this many parts above the served share, where it shows clearly.
_OVERLOAD = 25
# Of the time that is left, the searches for a share leave this much to the explanation.
_FOR_EXPLAINING = 0.3
# On a network of fewer nodes than this, one solve and its check take so little that they are always made.
_FEW_NODES = 200


class Inquiry:
    """Makes one solve at once, which may come upon a plan. The rest waits until `diagnosis` is read."""

    def __init__(self, incumbent: Incumbent, solver: LocalSolver, nearest: Proposal, searches: bool) -> None:
        self._model, self._seed, self._nearest = incumbent.model, incumbent.seed, nearest
        self._is_proved, self._searches = incumbent.lower_bound == inf, searches
        self._clock = Clock(incumbent.deadline)
        self._whole = Variant(solver, self._clock).on(solver.net)
        self._first: list[Miss] = []
        if not self._clock.is_up or len(self._model.injection) < _FEW_NODES:
            self._first.append(Miss(self._model, self._whole, choices_of(nearest), PRICES[0]))
        self._time_left_s = self._clock.end - time.monotonic()

    @property
    def plan(self) -> Proposal | None:
        """One for the whole load, should the solves so far have come upon it."""
        best = self._whole.solver.best
        return None if best is None else self._whole.point_of(best)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        self._clock.end = time.monotonic() + self._time_left_s
        # A failed plan may first be read inside the user's `jit`.
        with outside_transforms():
            return in_float64(self._diagnose)()

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the findings travel."""
        return object.__new__, (Inquiry,), {"diagnosis": self.diagnosis}

    def _diagnose(self) -> Diagnosis:
        caveats = self._model.question.caveats
        if cut_off := island(self._model, None if self._searches else self._nearest.link_mode):
            broken = tuple(limit for miss in self._first if miss.makes_sense for limit in miss.broken)
            return Diagnosis(self._is_proved, broken, (), {}, None, bottleneck=cut_off, caveats=caveats)
        shares = ShareSearch(self._model, self._whole, self._nearest, self._searches, self._seed)
        miss, relaxation = self._least_miss(self._first, ())
        if self.plan is None and self._model.injection.any():
            self._find_share(shares)
        if self.plan is None:
            known = [miss] if miss else self._first
            miss, relaxation = self._least_miss(known, self._proposals(shares.plan), relaxation)
        edge = None if self.plan else self._edge(shares) or miss or self._lawful_miss()
        conflict = edge.conflict() if edge else []
        opposing = miss.opposing if miss and miss.broken else []
        if self._is_proved:
            shares.bound()
        return Diagnosis(
            proved=self._is_proved,
            broken=tuple(miss.broken if miss else ()),
            opposing=tuple(opposing),
            relaxation=relaxation,
            served_share=1.0 if self.plan else shares.served / WHOLE or None,
            ruled_out_share=shares.ruled_out / WHOLE if shares.plan and shares.ruled_out < WHOLE else None,
            conflict=tuple(conflict),
            bottleneck=bottleneck(self._model, conflict, edge) if edge else "",
            caveats=caveats,
        )

    def _find_share(self, shares: ShareSearch) -> None:
        reserve_s = _FOR_EXPLAINING * max(self._clock.left_s, 0.0)
        self._clock.end -= reserve_s
        shares.begin()
        shares.improve()
        self._clock.end += reserve_s
        if shares.plan is not None and shares.served == WHOLE:
            self._whole.plan_from(shares.plan)

    def _proposals(self, lighter_plan: Proposal | None) -> list[Proposal]:
        """The modes that carry the most, the nearest miss, and others as far as they are cheap."""
        near = lighter_plan or self._nearest
        others = other_choices(ModeSpace(self._model), near) if self._searches else ()
        own = [lighter_plan, choices_of(lighter_plan)] if lighter_plan else []
        return [*own, choices_of(self._nearest), *others]

    def _least_miss(
        self, known: list[Miss], proposals: Iterable[Proposal], relaxation: Changes | None = None
    ) -> tuple[Miss | None, Changes]:
        """The sensible miss with the least penalty, at the first prices that lead to a relaxation.

        `relaxation` is that of the first known miss, if it has been checked.
        """
        fallback = None
        for prices in PRICES:
            fresh = (Miss(self._model, self._whole, at, prices) for at in proposals if not self._clock.is_up)
            misses = sorted(chain(known if prices is PRICES[0] else (), fresh), key=lambda miss: miss.penalty)
            if (least := next((miss for miss in misses if miss.makes_sense), None)) is None:
                continue
            changes = relaxation if relaxation and least is known[0] else least.checked_relaxation()
            if changes or not least.broken:
                return least, changes
            fallback = fallback or least
        return (known[0], relaxation) if relaxation else (fallback, {})

    def _edge(self, shares: ShareSearch) -> Miss | None:
        """Just above the served share, where only the limits that stop it are in play."""
        if shares.plan is None:
            return None
        beyond = self._whole.with_load(min(shares.served + _OVERLOAD, WHOLE) / WHOLE)
        return self._lawful_miss(beyond, shares.plan)

    def _lawful_miss(self, variant: Variant | None = None, start: Proposal | None = None) -> Miss | None:
        """It may be too far from any plan to be shown, but it still tells which limits conflict."""
        variant, start = variant or self._whole, start or choices_of(self._nearest)
        misses = (Miss(self._model, variant, start, prices) for prices in PRICES if not self._clock.is_up)
        return next((miss for miss in misses if miss.obeys_physics and miss.broken), None)
