"""Local search: change one link or decision at a time, and solve from where the last solve ended."""

from collections.abc import Iterator

import numpy as np

from gasjax._optimize.model import Outcome, Proposal
from gasjax._optimize.relax.problem import Problem
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.search.modes import choices_key, rank
from gasjax._physics.station import ACTIVE, MODE_COUNT, REVERSE
from gasjax._physics.types import HostIndex, HostMask

# A change must gain this share of the fuel, or of the violation, to count as a step.
_GAIN = {True: 1e-5, False: 0.02}

Move = tuple[str, int, int, int]  # ("link", link, mode, configuration) or ("decision", decision, option, 0)


class Neighbourhood:
    def __init__(self, incumbent: Incumbent, problem: Problem) -> None:
        self._incumbent, self._generator = incumbent, np.random.default_rng(incumbent.seed)
        self._topology, self._options = incumbent.model.topology, problem.decisions
        self._tried: set[bytes] = set()

    def climb(self, start: Outcome, possible: HostMask, most_tries: int) -> None:
        """Until no move gains. `possible` is (links, modes). With no plan yet, it stops at the first."""
        current, moves = start, self._moves(possible)
        self._tried.add(choices_key(start.point))
        since_gain = tries = position = 0
        while since_gain < len(moves) and tries < most_tries and not self._incumbent.done:
            proposal = self._moved(current.point, moves[position % len(moves)], possible)
            position, since_gain = position + 1, since_gain + 1
            if proposal is None or choices_key(proposal) in self._tried:
                continue
            self._tried.add(choices_key(proposal))
            (outcome,) = self._incumbent.attempt([proposal])
            tries += 1
            (failed, before), after = rank(current), rank(outcome)
            if after < (failed, before - _GAIN[current.feasible] * abs(before)):
                since_gain = 0
                if outcome.feasible and not current.feasible:
                    return
            # A step that gains nothing, such as closing an idle valve, often makes the next one possible.
            if after <= (failed, before + 1e-7 * abs(before)):
                current = outcome

    def _moves(self, possible: HostMask) -> list[Move]:
        configurations = self._topology.configurations
        moves: list[Move] = [
            ("link", link, mode, configuration)
            for link, mode in np.argwhere(possible).tolist()
            for configuration in range(
                max(len(configurations[link]), 1)
                if mode in (ACTIVE, REVERSE) and link < len(configurations)
                else 1
            )
        ]
        moves += [
            ("decision", index, k, 0) for index, group in enumerate(self._options) for k in range(len(group))
        ]
        return [moves[index] for index in self._generator.permutation(len(moves))]

    def _moved(self, point: Proposal, move: Move, possible: HostMask) -> Proposal | None:
        kind, index, choice, setting = move
        mode, configuration = point.link_mode.copy(), point.configuration.copy()
        preferred = {}
        if kind == "link":
            mode[index] = choice
            configuration[index : index + 1] = setting
        else:
            preferred[index] = choice
            for link, (modes, _) in self._options[index][choice].items():
                if not modes >> mode[link] & 1:
                    mode[link] = np.argmax(modes >> np.arange(MODE_COUNT) & possible[link])
        direction = next(self._directions(mode, point, preferred), None)
        if direction is None or not possible[np.arange(len(mode)), mode].all():
            return None
        return point._replace(link_mode=mode, configuration=configuration, direction=direction)

    def _directions(self, mode: HostIndex, point: Proposal, preferred: dict[int, int]) -> Iterator[HostIndex]:
        """Those of options that these modes meet, as like the present ones as can be. Nothing if none do."""
        assert point.direction is not None
        direction, present = np.zeros(len(mode), dtype=np.int64), point.direction
        for index, group in enumerate(self._options):
            options = [group[preferred[index]]] if index in preferred else group
            met = [
                option
                for option in options
                if all(modes >> mode[link] & 1 for link, (modes, _) in option.items())
            ]
            if not met:
                return
            likest = min(
                met,
                key=lambda option: sum(bool(asked - {present[link]}) for link, (_, asked) in option.items()),
            )
            for link, (_, asked) in likest.items():
                direction[link] = sum(asked) or direction[link]
        yield direction
