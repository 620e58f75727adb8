"""The problem with a lighter load or other limits, and the clock that all local solves on it obey."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from gasjax._network.network import Network
from gasjax._optimize.local.solve import Attempt
from gasjax._optimize.local.solver import LocalSolver
from gasjax._optimize.model import Model, Proposal
from gasjax._optimize.model.nlp import Penalties
from gasjax._optimize.search.modes import ModeSpace

MOST_MODE_VECTORS = 64
_LOAD_ATTRIBUTES = ("injection_kg_s", "injection_mw", "injection_min_kg_s", "injection_max_kg_s")
_LOAD_FIELDS = ("injection", "injection_min", "injection_max")

Changes = dict[str, dict[str, float]]
"""New limits by attribute and id, as `net.replace` takes them."""


@dataclass
class Clock:
    """A local solve cannot be interrupted, so none starts unless the longest so far would end in time."""

    end: float  # on `time.monotonic`'s clock
    longest_solve_s: float = 0.0

    @property
    def left_s(self) -> float:
        return self.end - time.monotonic() - self.longest_solve_s

    @property
    def is_up(self) -> bool:
        return self.left_s <= 0


@dataclass(frozen=True, eq=False)
class Variant:
    """A local solver on the clock. Its solves heed the limits alone, and not the objective."""

    solver: LocalSolver
    clock: Clock

    def on(self, net: Network) -> "Variant":
        """The same problem, but for the numbers of `net`."""
        return Variant(LocalSolver(net, self.solver.question, self.solver.laws), self.clock)

    def with_limits(self, changes: Changes) -> "Variant":
        return self.on(self.solver.net.replace(**changes))

    def with_load(self, share: float) -> "Variant":
        net = self.solver.net
        loads: Any = {name: share * np.asarray(net._numbers[name]) for name in _LOAD_ATTRIBUTES}
        return self.on(Network(net._topology, net._numbers | loads))

    def plan_from(self, proposal: Proposal) -> Proposal | None:
        attempt = self._solve(proposal, Penalties(objective=0.0), give_up_below=inf)
        return self.point_of(attempt) if attempt.is_plan else None

    def least_broken(self, proposal: Proposal, prices: Penalties) -> Attempt:
        return self._solve(proposal, prices, give_up_below=0.0)

    def point_of(self, attempt: Attempt) -> Proposal:
        return self.solver.outcome(attempt).point

    def _solve(self, proposal: Proposal, prices: Penalties, **settings: Any) -> Attempt:
        began = time.monotonic()
        (attempt,) = self.solver.run([self.solver.job(proposal, **settings)._replace(penalties=prices)])
        self.clock.longest_solve_s = max(self.clock.longest_solve_s, time.monotonic() - began)
        return attempt


def lighter_model(model: Model, lighter: Variant, share: float) -> Model:
    """The twin of `Variant.with_load`, for the searches."""
    loads = {name: share * getattr(model, name) for name in _LOAD_FIELDS}
    return replace(model, network=lighter.solver.net, **loads)


def choices_of(point: Proposal) -> Proposal:
    """Its modes, configurations and directions, for a fresh start."""
    return Proposal(*point[:3])


def other_choices(space: ModeSpace, near: Proposal) -> Iterator[Proposal]:
    """All other mode vectors where they are few, those one change away where more, and none where costly."""
    if not space.is_costly:
        own = space.nearest_vector(*near[:2])
        vectors = space.everything() if space.size <= MOST_MODE_VECTORS else space.neighbours(own)
        count = range(min(MOST_MODE_VECTORS, space.affordable // 4))
        yield from (
            space.proposal(vector) for _, vector in zip(count, vectors, strict=False) if vector != own
        )
