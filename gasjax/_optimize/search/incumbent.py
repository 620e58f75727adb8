"""What all host searches share: the best plan and the best bound so far, and the clock."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from gasjax._optimize.model import Model, Outcome, Proposal

# A gap below this many kW counts as closed, so that a plan which burns nothing can be optimal.
ABSOLUTE_GAP_KW = 1e-4


def is_closed(fuel_kw: float, lower_bound_kw: float, gap: float) -> bool:
    return fuel_kw - lower_bound_kw <= max(gap * abs(fuel_kw), ABSOLUTE_GAP_KW)


class Progress(NamedTuple):
    seconds: float
    fuel_kw: float | None
    lower_bound_kw: float | None


@dataclass(eq=False)
class Incumbent:
    model: Model
    # Solves each proposal locally with its choices held, and checks it against the unreduced equations.
    solve: Callable[[Sequence[Proposal]], list[Outcome]]
    time_limit_s: float
    gap: float
    seed: int
    prove: bool  # go on until the gap is closed or the time is up
    has_custom_laws: bool = False  # the user's own fuel or domain function, which no bound covers
    on_progress: Callable[[Progress], None] | None = None
    started: float = field(default_factory=time.monotonic)
    best: Outcome | None = None
    nearest: Outcome | None = None  # the attempt that broke the limits least
    lower_bound_kw: float = -inf  # inf is a proof that no plan exists

    @property
    def fuel_kw(self) -> float:
        return inf if self.best is None else self.best.fuel_kw

    @property
    def time_left_s(self) -> float:
        return self.time_limit_s - (time.monotonic() - self.started)

    @property
    def closed(self) -> bool:
        if self.best is None:
            return self.lower_bound_kw == inf
        return is_closed(self.fuel_kw, self.lower_bound_kw, self.gap)

    @property
    def done(self) -> bool:
        return self.closed or self.time_left_s <= 0

    def attempt(self, proposals: Sequence[Proposal]) -> list[Outcome]:
        return self.record(self.solve(proposals))

    def record(self, outcomes: list[Outcome]) -> list[Outcome]:
        for outcome in outcomes:
            if outcome.feasible and outcome.fuel_kw < self.fuel_kw:
                self.best = outcome
                self._report()
            elif outcome.violation < (inf if self.nearest is None else self.nearest.violation):
                self.nearest = outcome
        return outcomes

    def raise_bound(self, bound_kw: float) -> None:
        """`bound_kw` must hold for every plan of the whole problem."""
        if bound_kw > self.lower_bound_kw:
            self.lower_bound_kw = bound_kw
            self._report()

    def _report(self) -> None:
        if self.on_progress is not None:
            fuel = None if self.best is None else self.fuel_kw
            bound = self.lower_bound_kw if abs(self.lower_bound_kw) < inf else None
            self.on_progress(Progress(time.monotonic() - self.started, fuel, bound))
