"""The network without all that no plan can change.

Edges are the passive arcs, then the links, then one supply from a ground node to each node with a free
injection. The edges of a series class share one unknown, their change from the base flow. Nodes whose
potentials differ by constants form a group, and share one too. A chain of pipes needs none inside.
"""

from functools import cached_property

import numpy as np

from gasjax._linalg.forest import spanning_forest
from gasjax._optimize.relax.chains import Chains
from gasjax._optimize.relax.intervals import Interval
from gasjax._optimize.relax.laws import is_lossless
from gasjax._optimize.relax.passive import tree_offsets
from gasjax._optimize.relax.problem import Problem
from gasjax._physics.station import BYPASS, CLOSED
from gasjax._physics.types import HostIndex, HostMask
from gasjax._reduction.contraction import SeriesClasses, chains, series_classes


class Graph:
    def __init__(self, problem: Problem) -> None:
        self._problem, model, base = problem, problem.model, problem.base
        arcs, links, self.ground = model.topology.arcs, model.topology.links, len(model.injection)
        self.free = np.flatnonzero(model.injection_min < model.injection_max)
        self.tail = np.concatenate([arcs.tail, links.tail, np.full(len(self.free), self.ground)])
        self.head = np.concatenate([arcs.head, links.head, self.free])
        self.arcs, self.links = slice(0, arcs.size), slice(arcs.size, arcs.size + links.size)
        self.supplies = slice(self.links.stop, None)
        self.base_flow = np.concatenate([base.arc_flow, base.link_flow, base.injection[self.free]])
        self._is_shut = (base.link_flow == 0) & np.array(
            [own == {CLOSED} for own in problem.modes], dtype=bool
        )
        self.series = self._series(self.tail, self.head, np.arange(len(self.tail)) >= arcs.size)
        self.block = self.series.block[self.series.of_edge]  # of each edge; -1 where its flow is fixed
        self.states = [
            problem.states[link] if block >= 0 else problem.states_at_base_flow(link)
            for link, block in enumerate(self.block[self.links])
        ]
        self._is_level = model.node_scale[links.tail] == model.node_scale[links.head]
        is_open = self._is_level & np.array(
            [[state.mode for state in each] == [BYPASS] for each in self.states], dtype=bool
        )
        highest = np.maximum(problem.pressure.high[links.tail], problem.pressure.high[links.head])
        is_apart = [
            len(each) == 1 and each[0].mode == CLOSED and each[0].drop.high >= most
            for each, most in zip(self.states, highest, strict=True)
        ]
        # These links need no constraint on their pressures: they are always open, or always closed.
        self.is_settled = is_open | np.array(is_apart, dtype=bool)
        self._contract(is_open)

    def _series(self, tail: HostIndex, head: HostIndex, is_free: HostMask) -> SeriesClasses:
        """A link that is always closed gets a head of its own, which takes it off every cycle."""
        head, shut = head.copy(), self.links.start + np.flatnonzero(self._is_shut)
        head[shut] = self.ground + 1 + np.arange(len(shut))
        return series_classes(self.ground + 1 + len(shut), tail, head, is_free)

    def _contract(self, is_open: HostMask) -> None:
        problem, tail, head, sign = self._problem, self.tail, self.head, self.series.sign[self.arcs]
        varies = (self.block[self.arcs] >= 0) & ~is_lossless(problem.model.arc_law)
        constant = np.flatnonzero(np.concatenate([~varies, is_open]))
        forest = spanning_forest(self.ground, tail[constant], head[constant])
        self.group = forest.tree
        self.offset = tree_offsets(forest, np.append(problem.base.fall, 0.0 * is_open)[constant])
        self.limits = Interval(np.full(len(forest.roots), -np.inf), np.full(len(forest.roots), np.inf))
        np.maximum.at(self.limits.low, self.group, problem.potential.low - self.offset)
        np.minimum.at(self.limits.high, self.group, problem.potential.high - self.offset)

        start, end = np.where(
            sign > 0, (tail[self.arcs], head[self.arcs]), (head[self.arcs], tail[self.arcs])
        )
        ends = np.concatenate(
            [tail[self.links][~self.is_settled], head[self.links][~self.is_settled], self.free]
        )
        edges, kept = np.flatnonzero(varies).tolist(), set(self.group[ends].tolist())
        paths = chains(edges, self.series.of_edge, self.group[start], self.group[end], kept)
        self.chains = Chains(problem, paths, sign, start, end)

    @cached_property
    def level_blocks(self) -> list[int]:
        """The blocks in which no link has its ends at different heights."""
        return np.setdiff1d(self.series.block[1:], self.block[self.links][~self._is_level]).tolist()

    @cached_property
    def outskirts(self) -> tuple[HostMask, HostMask]:
        """The nodes and edges of the parts that hang on the core by one node, and cost nothing.

        Such a part has no station and no free supply. It only limits the pressure at that node.
        """
        stations = self.links.start + np.flatnonzero(~self._is_shut[: self._problem.station_count])
        ends = np.concatenate([self.tail[stations], self.head[stations]])
        tail, head = np.append(self.tail, np.full(len(ends), self.ground)), np.append(self.head, ends)
        # With their ends joined to the ground, all that lies between the costly edges is on a cycle.
        edges = self._series(tail, head, tail == self.ground).of_edge[: len(self.tail)] == 0
        at_core = np.append(self.group, -1)[[self.tail[~edges], self.head[~edges]]]
        return ~np.isin(self.group, at_core), edges
