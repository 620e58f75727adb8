"""One pass of dynamic programming over the reduced tree, with each reference pressure cut into cells."""

from collections.abc import Callable

import numpy as np

from gasjax._optimize.model import Proposal
from gasjax._optimize.relax.intervals import Interval
from gasjax._optimize.relax.problem import LinkState, Problem
from gasjax._optimize.search.tree_tables import Pairing
from gasjax._physics.types import HostValues


class Interrupted(Exception):
    """The time ran out in the middle of a pass."""


class Sweep:
    """A cell holds a whole range, and each link may pick its own point in it: so `bound` is a true bound."""

    def __init__(
        self,
        problem: Problem,
        cells: list[Interval],
        states: list[list[LinkState]],
        size: int,
        may_go_on: Callable[[], bool],
    ) -> None:
        model, self._problem, self._cells, self._may_go_on = problem.model, problem, cells, may_go_on
        tree = self._tree = model.layout.reduced
        nodes = model.topology.links.tail, model.topology.links.head
        self._links_at: list[list[tuple[int, int]]] = [[] for _ in cells]
        self.pairings: list[list[Pairing]] = []
        for link, options in enumerate(states):
            tail, head = (self._pressures(int(ends[link])) for ends in nodes)
            self.pairings.append([])
            for state in options:
                self._check_effort()
                self.pairings[link].append(Pairing(problem, link, state, tail, head, size))
            self._links_at[tree.tail[link]].append((link, 0))
            self._links_at[tree.head[link]].append((link, 1))
        # What arrives over a link at its tail (0) or head (1), for each state and at best.
        self._by_state: dict[tuple[int, int], HostValues] = {}
        self._arriving: dict[tuple[int, int], HostValues] = {}
        # For each cell, the least cost of its part of the network. It is complete after `spread`.
        self._belief = [np.zeros(len(span.low)) for span in cells]
        self._inner = [int(k) for k in tree.order if tree.parent[k] >= 0]
        for child in reversed(self._inner):
            self._send(int(tree.parent_arc[child]), int(tree.sign[child] < 0))
        self._part_cost = np.array([self._belief[root].min() for root in tree.roots])
        self.bound = float(self._part_cost.sum())

    @property
    def effort(self) -> float:
        return sum(2e4 + pairing.effort for options in self.pairings for pairing in options)

    def _check_effort(self) -> None:
        if not self._may_go_on():
            raise Interrupted

    def _pressures(self, node: int) -> Interval:
        problem, model = self._problem, self._problem.model
        cells = self._cells[model.layout.subnetwork[node]].widened(problem.potential_margin[node])
        potential = Interval(*((end + problem.offset[node]) / model.node_scale[node] for end in cells))
        return problem.gas.pressures(potential)

    def _subnetwork(self, link: int, side: int) -> int:
        return int((self._tree.head if side else self._tree.tail)[link])

    def _behind(self, link: int, side: int) -> HostValues:
        """For each cell at one end of a link, the least cost of all that lies on that side."""
        belief = self._belief[self._subnetwork(link, side)]
        if (link, side) not in self._arriving:
            return belief
        return belief - np.where(belief < np.inf, self._arriving[link, side], 0.0)

    def _send(self, link: int, side: int) -> None:
        cost, target = self._behind(link, 1 - side), self._subnetwork(link, side)
        self._by_state[link, side] = np.array(
            [each.carry(cost, side == 1, self._check_effort) for each in self.pairings[link]]
        )
        self._arriving[link, side] = self._by_state[link, side].min(axis=0)
        self._belief[target] = self._belief[target] + self._arriving[link, side]

    def spread(self) -> None:
        """The pass back from the roots, which the methods below need. The bound must be finite."""
        for child in self._inner:
            self._send(int(self._tree.parent_arc[child]), int(self._tree.sign[child] > 0))

    def _elsewhere(self, subnetwork: int) -> float:
        return self.bound - self._part_cost[self._tree.tree[subnetwork]]

    def cell_bounds(self, subnetwork: int) -> HostValues:
        """A bound on all plans that use each cell."""
        return self._belief[subnetwork] + self._elsewhere(subnetwork)

    def state_bounds(self, link: int) -> HostValues:
        """A bound on all plans that make each state."""
        totals = self._by_state[link, 0] + self._behind(link, 0)
        return totals.min(axis=1) + self._elsewhere(self._subnetwork(link, 0))

    def proposal(self, held: tuple[int, int] | None = None) -> Proposal:
        """The cheapest cells and states, with one (link, state) held if it is given."""
        problem, model, tree = self._problem, self._problem.model, self._tree
        starts = {int(tree.tree[root]): (int(root), int(self._belief[root].argmin())) for root in tree.roots}
        if held is not None:
            tail = self._subnetwork(held[0], 0)
            totals = self._by_state[held[0], 0][held[1]] + self._behind(held[0], 0)
            starts[int(tree.tree[tail])] = tail, int(totals.argmin())
        pending, picked, reference = list(starts.values()), {}, np.zeros(len(self._cells))
        while pending:
            subnetwork, cell = pending.pop()
            low, high = self._cells[subnetwork].take(cell)
            reference[subnetwork] = (low + min(high, 2 * low + 2500)) / 2
            for link, side in self._links_at[subnetwork]:
                if link not in picked:
                    best = int(self._by_state[link, side][:, cell].argmin())
                    pairing = self.pairings[link][held[1] if held and held[0] == link else best]
                    picked[link] = pairing.state
                    totals = pairing.line(cell, side == 0) + self._behind(link, 1 - side)
                    pending.append((self._subnetwork(link, 1 - side), int(totals.argmin())))
        base, states = problem.base, [picked[link] for link in sorted(picked)]
        potential = reference[model.layout.subnetwork] + problem.offset
        return problem.proposal(states, potential, base.link_flow, base.arc_flow)
