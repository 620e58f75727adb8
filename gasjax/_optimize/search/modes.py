"""Choosing modes by trying them: every vector where they are few, neighbours of the best where many."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from math import prod

import numpy as np

from gasjax._optimize.model import Model, Outcome, Proposal
from gasjax._optimize.model.modes import is_bridge, open_options, options_of
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._physics.station import ACTIVE, CLOSED, REVERSE
from gasjax._physics.types import HostIndex

Vector = tuple[int, ...]  # an option for each link

# Trying vectors may take this many units of effort, of about 10 ns each.
_EFFORT_FOR_VECTORS = 2e8
_AT_A_TIME = 32
_FEW_SOLVES = 500


def effort_of_a_solve(model: Model) -> float:
    return 3e4 + 4e3 * len(model.injection)


class ModeSpace:
    def __init__(self, model: Model) -> None:
        self.model, self.table = model, options_of(model.topology)
        self._kernel = model.layout.kernel.toarray()
        self._can_close = cache(self._loads_allow_closing)
        viable = open_options(
            self.table, model.links, model.base_link_flow, is_bridge(model.topology, model.question)
        )
        self.options = [np.flatnonzero(row).tolist() for row in viable]
        self.size = prod(map(len, self.options))
        self.affordable = max(int(_EFFORT_FOR_VECTORS / effort_of_a_solve(model)), 16)
        # Then blind tries take longer than the whole switching search, and seldom add to it.
        self.is_costly = self.affordable < min(self.size, _FEW_SOLVES)

    def proposal(self, vector: Vector) -> Proposal:
        where = np.arange(len(vector)), np.array(vector, dtype=np.int64)
        return Proposal(
            self.table.mode[where], self.table.configuration[where][: self.model.topology.count("stations")]
        )

    def nearest_vector(self, mode: HostIndex, configuration: HostIndex) -> Vector:
        """These choices where they are open to a link, and its first option elsewhere."""
        configuration = np.pad(configuration, (0, len(mode) - len(configuration)))
        same = 2 * (self.table.mode == mode[:, None]) + (self.table.configuration == configuration[:, None])
        score = np.where(same >= 2, same, 0)
        return tuple(
            max(options, key=row.__getitem__) for options, row in zip(self.options, score, strict=True)
        )

    def can_carry_loads(self, vector: Vector) -> bool:
        if self.model.question.has_market:
            return True
        closed = self.proposal(vector).link_mode == CLOSED
        return self._can_close(tuple(np.flatnonzero(closed & self._kernel.any(axis=1))))

    def _loads_allow_closing(self, links: tuple[int, ...]) -> bool:
        rows, wanted = self._kernel[list(links)], -self.model.base_link_flow[list(links)]
        return not links or bool(
            np.allclose(rows @ np.linalg.lstsq(rows, wanted)[0], wanted, rtol=0, atol=1e-6)
        )

    def everything(self) -> Iterator[Vector]:
        return filter(self.can_carry_loads, itertools.product(*self.options))

    def neighbours(self, vector: Vector, changes: int = 1) -> Iterator[Vector]:
        free = [link for link, options in enumerate(self.options) if len(options) > 1]
        for links in itertools.combinations(free, changes):
            others = ([option for option in self.options[link] if option != vector[link]] for link in links)
            for picked in itertools.product(*others):
                changed = dict(zip(links, picked, strict=True))
                candidate = tuple(changed.get(link, option) for link, option in enumerate(vector))
                if self.can_carry_loads(candidate):
                    yield candidate


class Attempts:
    """Hands proposals to the local solver, but the same choices only so often."""

    def __init__(self, incumbent: Incumbent) -> None:
        self._incumbent = incumbent
        self._tries: Counter[bytes] = Counter()
        self.outcomes: list[Outcome] = []  # of the last proposal
        self.effort_each = effort_of_a_solve(incumbent.model)

    @property
    def effort(self) -> float:
        return self.effort_each * self._tries.total()

    def make(self, proposal: Proposal, most_tries: int) -> bool:
        key = choices_key(proposal)
        if self._tries[key] >= most_tries or self._incumbent.time_left_s <= 0:
            return False
        self._tries[key] += 1
        self.outcomes = self._incumbent.attempt([proposal])
        return True


def choices_key(proposal: Proposal) -> bytes:
    works = np.isin(proposal.link_mode[: len(proposal.configuration)], (ACTIVE, REVERSE))
    parts = proposal.link_mode, proposal.configuration * works, proposal.direction
    return np.concatenate([part for part in parts if part is not None]).astype(np.int16).tobytes()


def rank(outcome: Outcome) -> tuple[bool, float]:
    """Plans by their fuel, then the rest by how far they miss."""
    return (False, outcome.objective) if outcome.feasible else (True, outcome.violation)


def try_vectors(incumbent: Incumbent, space: ModeSpace, vectors: Iterable[Vector]) -> dict[Vector, Outcome]:
    tried: dict[Vector, Outcome] = {}
    remaining = iter(vectors)
    at_a_time = 1 if space.is_costly else _AT_A_TIME
    while not incumbent.done and (batch := list(itertools.islice(remaining, at_a_time))):
        tried.update(zip(batch, incumbent.attempt([space.proposal(vector) for vector in batch]), strict=True))
    return tried


def climb(incumbent: Incumbent, space: ModeSpace, start: Outcome) -> dict[Vector, Outcome]:
    """Change one link at a time, or two where that no longer helps, within the affordable number of tries."""
    current = space.nearest_vector(start.point.link_mode, start.point.configuration)
    tried, changes = {current: start}, 1
    while changes <= 2 and not incumbent.done and len(tried) < space.affordable:
        fresh = (vector for vector in space.neighbours(current, changes) if vector not in tried)
        tried |= try_vectors(incumbent, space, itertools.islice(fresh, space.affordable - len(tried)))
        leader = min(tried, key=lambda vector: rank(tried[vector]))
        (failed, before), after = rank(tried[current]), rank(tried[leader])
        improved = after < (failed, before - 1e-7 * abs(before))
        current, changes = (leader, 1) if improved else (current, changes + 1)
    return tried
