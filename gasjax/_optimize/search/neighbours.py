"""Local search: change one link or decision at a time, and solve from where the last solve ended."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gasjax._model.limits import link_ranges
from gasjax._optimize.model import Model, Outcome, Proposal
from gasjax._optimize.relax.problem import Problem
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._optimize.search.modes import choices_key, rank
from gasjax._physics.station import ACTIVE, MODE_COUNT, REVERSE
from gasjax._physics.types import HostIndex, HostMask

# A change must gain this share of the fuel, or of the violation, to count as a step.
_GAIN = {True: 1e-5, False: 0.02}
# Starting a station mends most limits, but dearly, so it counts as this much further away.
_EDGES_FOR_A_STATION = 40

Move = tuple[str, int, int, int]  # ("link", link, mode, configuration) or ("decision", decision, option, 0)


class Neighbourhood:
    def __init__(self, incumbent: Incumbent, problem: Problem) -> None:
        self._incumbent, self._generator = incumbent, np.random.default_rng(incumbent.seed)
        self._topology, self._options = incumbent.model.topology, problem.decisions
        self._tried: set[bytes] = set()

    def climb(self, start: Outcome, possible: HostMask, patience: int) -> None:
        """Until `patience` moves in a row gain nothing, or the first plan. `possible` is (links, modes)."""
        self._walk(start, possible, patience, self._moves)

    def ease_stations(self, plan: Outcome, possible: HostMask, patience: int) -> None:
        """Stop each running station, or give it another configuration. These few moves gain the most."""

        def moves(start: Outcome, possible: HostMask) -> list[Move]:
            runs = np.isin(start.point.link_mode[: len(start.point.configuration)], (ACTIVE, REVERSE))
            running = {("link", link) for link in np.flatnonzero(runs).tolist()}
            return [move for move in self._moves(start, possible) if move[:2] in running]

        self._walk(plan, possible, patience, moves)

    def _walk(
        self,
        start: Outcome,
        possible: HostMask,
        patience: int,
        moves_from: Callable[[Outcome, HostMask], list[Move]],
    ) -> None:
        current, moves, failures = start, deque(moves_from(start, possible)), 0
        self._tried.add(choices_key(start.point))
        while moves and failures < patience and not self._incumbent.done:
            proposal = self._moved(current.point, moves.popleft(), possible)
            if proposal is None or choices_key(proposal) in self._tried:
                continue
            self._tried.add(choices_key(proposal))
            (outcome,) = self._incumbent.attempt([proposal])
            if outcome.feasible and not current.feasible:
                return
            (failed, before), after = rank(current), rank(outcome)
            failures += 1
            if after < (failed, before - _GAIN[current.feasible] * abs(before)):
                moves, failures = deque(moves_from(outcome, possible)), 0
            # A step that gains nothing, such as closing an idle valve, often makes the next one possible.
            if after <= (failed, before + 1e-7 * abs(before)):
                current = outcome

    def _moves(self, start: Outcome, possible: HostMask) -> list[Move]:
        """In random order, except that those nearest to a broken limit come first."""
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
        moves = [moves[index] for index in self._generator.permutation(len(moves))]
        if start.feasible:
            return moves
        mode, distance = start.point.link_mode, _distance_to_broken_limits(self._incumbent.model, start.point)

        def nearness(move: Move) -> float:
            if move[0] == "link":
                starts_station = move[1] < len(configurations) and move[2] in (ACTIVE, REVERSE)
                return distance[move[1]] + _EDGES_FOR_A_STATION * starts_station
            option = self._options[move[1]][move[2]]
            return min(
                (distance[k] for k, (modes, _) in option.items() if not modes >> mode[k] & 1), default=np.inf
            )

        return sorted(moves, key=nearness)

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


def _distance_to_broken_limits(model: Model, point: Proposal) -> np.ndarray:
    """For each link, in edges. It only orders the moves, so it can leave out drag and machines."""
    links, arcs, losses = model.topology.links, model.topology.arcs, model.links.losses
    pressure, flow, ranges = (
        np.asarray(point.pressure_bar),
        point.link_flow,
        link_ranges(model.links, point.link_mode),
    )
    works, ends = np.isin(point.link_mode, (ACTIVE, REVERSE)), pressure[[links.tail, links.head]]
    suction, discharge = np.where(point.link_mode == REVERSE, ends[::-1], ends)
    suction, discharge = suction - works * losses.inlet_bar, discharge + works * losses.outlet_bar
    values = flow, suction - discharge, discharge / np.maximum(suction, 1e-3), suction, discharge

    def is_outside(value: Any, lower: Any, upper: Any) -> HostMask:
        return (value < lower - 1e-5) | (value > upper + 1e-5)

    at_links = np.any(
        [is_outside(value, *limits) for value, limits in zip(values, ranges, strict=False)], axis=0
    )
    at_links |= np.multiply(point.direction, flow) < -1e-5  # type: ignore[arg-type]
    at_arcs = is_outside(point.arc_flow, model.arc_flow_min, model.arc_flow_max)
    nodes = np.flatnonzero(is_outside(pressure, model.pressure_min, model.pressure_max))
    nodes = np.concatenate([nodes, arcs.tail[at_arcs], links.tail[at_links], links.head[at_links]])
    if not len(nodes):
        return 1.0 * ~(works & model.links.is_station)
    edges = np.append(arcs.tail, links.tail), np.append(arcs.head, links.head)
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(len(pressure),) * 2)
    hops = csgraph.dijkstra(graph, directed=False, indices=nodes, unweighted=True, min_only=True)
    return hops[links.tail] + hops[links.head]
