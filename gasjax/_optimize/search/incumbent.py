"""What all host searches share: the best plan and the best bound so far, and the clock."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from gasjax._errors import notify
from gasjax._model.features import MODELLED, RESTRICTIONS, Feature, Features
from gasjax._optimize.model import Model, Outcome, Proposal

# A gap below this many kW counts as closed, so that a plan which burns nothing can be optimal.
ABSOLUTE_GAP_KW = 1e-4
# While there is no plan, the search leaves this share of the time limit to the diagnosis.
DIAGNOSIS_SHARE = 0.1
# The local solver finds the cost of the gas to about this share of the money that changes hands.
_SUPPLY_ROUNDING = 1e-7
# A point whose scaled violation is below this is solved again, from each of these barrier parameters in turn.
_ALL_BUT_FEASIBLE, _FINISHING_BARRIERS = 1e-5, (1e-3, 1e-5, 1e-3)
# That longer solve begins only while the time left is this multiple of the first solve's time.
_SOLVE_TIMES_TO_FINISH = 3
_FLOOR_COVERS = (
    MODELLED
    | RESTRICTIONS
    | {Feature.USER_CONSTRAINTS, Feature.FREE_INJECTIONS, Feature.PRICES, Feature.REVERSE_COMPRESSION}
)


class Progress(NamedTuple):
    seconds: float
    fuel_kw: float | None
    lower_bound_kw: float | None


def report_contradiction(message: str) -> None:
    """A bound above a checked plan is a fault of ours. The test suite replaces this notice by a failure."""
    notify(f"{message}. The plan stands, and the bound is discarded; please report this network")


def least_supply_cost(model: Model) -> float:
    """The least of injection_cost·injection that balances each part, whatever the pipes can carry.

    By duality it is the greatest value, over a price of gas, of what the nodes cost net of that price. That
    value is concave and piecewise linear, so the best price is that of a free node.
    """
    is_free, part = model.injection_min < model.injection_max, model.layout.part
    least = float(model.injection_cost[~is_free] @ model.injection[~is_free])
    for index in np.unique(part[is_free]):
        nodes = is_free & (part == index)
        cost, demand = model.injection_cost[nodes], -model.injection[~is_free & (part == index)].sum()
        prices = np.unique(cost)
        net = cost - prices[:, None]
        taken = np.select([net > 0, net < 0], [model.injection_min[nodes], model.injection_max[nodes]])
        least += float(((net * taken).sum(axis=1) + prices * demand).max())
    return least


@dataclass(eq=False)
class Incumbent:
    model: Model
    # Solves each proposal locally with its choices held, and checks it against the unreduced equations.
    solve: Callable[[Sequence[Proposal]], list[Outcome]]
    time_limit_s: float
    gap: float
    seed: int
    prove: bool  # go on until the gap is closed or the time is up
    on_progress: Callable[[Progress], None] | None = None
    started: float = field(default_factory=time.monotonic)
    best: Outcome | None = None
    nearest: Outcome | None = None  # the attempt that broke the limits least
    lower_bound: float = -inf  # inf is a proof that no plan exists
    trusts_bounds: bool = True  # until a checked plan contradicts one

    @property
    def objective(self) -> float:
        return inf if self.best is None else self.best.objective

    @property
    def deadline(self) -> float:
        """On `time.monotonic`'s clock, for the search and the diagnosis together."""
        return self.started + self.time_limit_s

    @property
    def time_left_s(self) -> float:
        share = 1.0 if self.best is not None else 1 - DIAGNOSIS_SHARE
        return share * self.time_limit_s - (time.monotonic() - self.started)

    @cached_property
    def supply_floor(self) -> float:
        """The part of the objective that no plan can avoid."""
        return least_supply_cost(self.model)

    @cached_property
    def _resolution(self) -> float:
        """Objectives that differ by less than this count as equal."""
        model = self.model
        per_kw = float(model.fuel_cost.max(initial=0.0)) or 1.0
        turnover = np.abs(model.injection_cost) @ np.maximum(np.abs(model.injection), 1.0)
        is_free = model.injection_min < model.injection_max
        # A plan may pass the ends of a free range by the check's tolerance, and the bounds allow for that.
        at_limits = 1e-5 * np.abs(model.injection_cost[is_free]).sum()
        return ABSOLUTE_GAP_KW * per_kw + float(_SUPPLY_ROUNDING * turnover + at_limits)

    @property
    def stake(self) -> float:
        """What the gap is a share of: the best plan's objective, without the part that no plan can avoid."""
        return min(abs(self.objective), abs(self.objective - self.supply_floor))

    @property
    def tolerance(self) -> float:
        """The best plan is optimal if no plan beats it by more than this."""
        return max(self.gap * self.stake, self._resolution)

    @property
    def cutoff(self) -> float:
        """Plans whose objective is this or more need not be looked for."""
        return inf if self.best is None else self.objective - 0.99 * self.tolerance

    @property
    def closed(self) -> bool:
        if self.best is None:
            return self.lower_bound == inf
        return self.objective - self.lower_bound <= self.tolerance

    @property
    def done(self) -> bool:
        return self.closed or self.time_left_s <= 0

    def attempt(self, proposals: Sequence[Proposal]) -> list[Outcome]:
        began, outcomes = time.monotonic(), self.record(self.solve(proposals))
        solve_s = (time.monotonic() - began) / max(len(outcomes), 1)
        return [self._finished(outcome, solve_s) for outcome in outcomes]

    def _finished(self, outcome: Outcome, solve_s: float) -> Outcome:
        """On a large network, a solve can run out of steps at a point that all but meets the limits."""
        for barrier in _FINISHING_BARRIERS:
            is_promising = outcome.violation < _ALL_BUT_FEASIBLE and outcome.objective < self.cutoff
            if outcome.feasible or not is_promising or self.time_left_s <= _SOLVE_TIMES_TO_FINISH * solve_s:
                break
            (again,) = self.record(self.solve([outcome.point._replace(finishing_barrier=barrier)]))
            outcome = again if again.violation < _ALL_BUT_FEASIBLE else outcome
        return outcome

    def record(self, outcomes: list[Outcome]) -> list[Outcome]:
        for outcome in outcomes:
            if outcome.feasible and outcome.objective < self.objective:
                self.best = outcome
                self._changed()
            elif outcome.violation < (inf if self.nearest is None else self.nearest.violation):
                self.nearest = outcome
        return outcomes

    def accepts(self, covers: Features) -> bool:
        """Whether a bound from a method that covers these features holds for this problem."""
        return self.trusts_bounds and self.model.features <= covers

    def raise_bound(self, bound: float, covers: Features) -> None:
        """`bound` must hold for every plan of any problem that uses no features but `covers`."""
        if self.accepts(covers) and bound > self.lower_bound:
            self.lower_bound = float(bound)
            self._changed()

    def raise_to_floor(self) -> None:
        """The bound that needs no search: the cheapest supply, and no fuel at all."""
        model = self.model
        covers = _FLOOR_COVERS
        if not model.injection_cost.any():
            # With these, the injections of a part no longer sum to a known mass flow within known ranges.
            covers |= {Feature.LINE_FUEL, Feature.MIXING, Feature.PROPORTIONAL_INJECTIONS}
        curves = 0.0 if model.machines is None else model.machines.fuel_coefficients
        if np.all(np.asarray(curves) >= 0) and (model.fuel_cost >= 0).all():
            self.raise_bound(self.supply_floor, covers)

    def _changed(self) -> None:
        if self.best is not None and self.lower_bound > self.objective + 1e-6 * self.stake + self._resolution:
            bound, self.lower_bound, self.trusts_bounds = self.lower_bound, -inf, False
            report_contradiction(f"a lower bound of {bound:.9g} lies above a plan of {self.objective:.9g}")
        if self.on_progress is not None:
            objective = None if self.best is None else self.objective
            known = self.lower_bound if abs(self.lower_bound) < inf else None
            self.on_progress(Progress(time.monotonic() - self.started, objective, known))
