"""The optimisation problem as a `Program`, without all that the free flows cannot change.

Edges are the passive arcs, then the links, then one supply from a ground node to each node with a free
injection. The edges of a series class share one variable, their change from the base flow. Nodes whose
potentials differ by constants form a group, and share one too. A chain of pipes needs none inside.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gasjax._network.topology import Option, Topology
from gasjax._optimize.features import RESTRICTIONS, Feature
from gasjax._optimize.model import Proposal
from gasjax._optimize.relax.chains import Chains
from gasjax._optimize.relax.energy import add_energy_balances
from gasjax._optimize.relax.intervals import Interval, cut
from gasjax._optimize.relax.laws import is_lossless
from gasjax._optimize.relax.links import End, LinkWriter, Units
from gasjax._optimize.relax.parallel import tie_parallel_stations
from gasjax._optimize.relax.problem import Problem
from gasjax._optimize.relax.program import OBJECTIVE, ONE, Law, Linear, Program, total
from gasjax._physics.station import MODE_COUNT
from gasjax._physics.types import HostIndex, HostMask, HostValues
from gasjax._reduction.contraction import chains, series_classes
from gasjax._reduction.forest import components

COVERS = RESTRICTIONS | {Feature.FREE_INJECTIONS, Feature.PRICES, Feature.REVERSE_COMPRESSION}


class Demand(NamedTuple):
    """What an option of a decision asks of one link."""

    modes: int = 2**MODE_COUNT - 1  # a sum of 2**code
    directions: frozenset[int] = frozenset()


def demands(topology: Topology, option: Option) -> dict[int, Demand]:
    found: dict[int, Demand] = {}
    for need in option.requirements:
        link = topology.links.span[need.table].start + need.row
        modes, directions = found.get(link, Demand())
        found[link] = Demand(modes & need.modes, directions | {need.direction} - {0})
    return found


class Outskirts(NamedTuple):
    """Masks of the parts that hang on the core by one node, and have no station and no free supply.

    Such a part costs nothing. It only limits the pressure at that node.
    """

    nodes: HostMask
    edges: HostMask
    columns: HostMask


class Formulation:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.program, model = problem, Program(), problem.model
        arcs, links, nodes = model.topology.arcs, model.topology.links, len(model.injection)
        self.free = np.flatnonzero(model.injection_min < model.injection_max)
        self.tail = np.concatenate([arcs.tail, links.tail, np.full(len(self.free), nodes)])
        self.head = np.concatenate([arcs.head, links.head, self.free])
        self.links, self.supplies = (
            slice(arcs.size, arcs.size + links.size),
            slice(arcs.size + links.size, None),
        )
        base = problem.base
        self.base_flow = np.concatenate([base.arc_flow, base.link_flow, base.injection[self.free]])
        self.series = series_classes(nodes + 1, self.tail, self.head, np.arange(len(self.tail)) >= arcs.size)
        self.block = self.series.block[self.series.of_edge]
        self.units = _units(problem)

        self._add_flows()
        self._add_potentials()
        self._add_pipes()
        writer = LinkWriter(self.program, problem, self.units)
        self.states = [
            problem.states[link] if self.block[edge] >= 0 else problem.states_at_base_flow(link)
            for link, edge in enumerate(range(arcs.size, self.links.stop))
        ]
        # A program that is known to have no solution is left unfinished.
        if not all(self.states) or problem.breaks_flow_limits(self.block[: arcs.size] < 0):
            self.program.require(Linear(), low=1.0)
            self.compressions = []
            return
        # The first choices are those of the links' states, in the order of the links.
        for link, states in enumerate(self.states):
            ends = self._end(links.tail[link]), self._end(links.head[link])
            writer.add(link, states, self.flow(arcs.size + link), *ends)
        self.compressions = writer.compressions
        self._decisions = [self._add_decision(decision.options) for decision in model.topology.decisions]
        self._add_objective()
        self._limit_circulation()
        add_energy_balances(self)
        tie_parallel_stations(self)

    def flow(self, edge: int) -> Linear:
        return (
            self.series.sign[edge] * Linear({self.change[self.series.of_edge[edge]]: 1.0})
            + self.base_flow[edge]
        )

    def potential(self, node: int) -> Linear:
        """Scaled for height."""
        return Linear({self._potential[self.group[node]]: 1.0}, self.offset[node])

    def _end(self, node: int) -> End:
        scale = self.problem.model.node_scale[node]
        highest = (self.program.high[self._potential[self.group[node]]] + self.offset[node]) / scale
        margin = self.problem.potential_margin[node] / scale
        return End(
            self.potential(node) * (1 / scale), margin, float(self.problem.gas.pressure(highest + margin, 1))
        )

    def _add_flows(self) -> None:
        program, problem, series = self.program, self.problem, self.series
        self.change = np.array(
            [ONE, *(program.variable(self.units.flow).column for _ in range(1, series.size))]
        )
        for edge in np.flatnonzero(self.block[: self.links.start] >= 0):
            program.require(self.flow(edge), *problem.arc_flow.take(edge))
        for edge, node in enumerate(self.free, self.links.stop):
            program.require(self.flow(edge), *problem.injection.take(node))
        balance = series.balance
        for entries in map(slice, balance.indptr[:-1], balance.indptr[1:]):
            terms = zip(self.change[balance.indices[entries]].tolist(), balance.data[entries], strict=True)
            program.require(Linear(dict(terms)), 0.0, 0.0)

    def _add_potentials(self) -> None:
        problem, arcs, base = self.problem, self.problem.model.topology.arcs, self.problem.base
        varies = (self.block[: arcs.size] >= 0) & ~is_lossless(problem.model.arc_law)
        self.group = group = components(len(base.offset), arcs.tail[~varies], arcs.head[~varies])
        first = np.unique(group, return_index=True)[1]
        self.offset = base.offset - base.offset[first[group]]
        self._limits = limits = Interval(np.full(len(first), -np.inf), np.full(len(first), np.inf))
        np.maximum.at(limits.low, group, problem.potential.low - self.offset)
        np.minimum.at(limits.high, group, problem.potential.high - self.offset)

        sign = self.series.sign[: arcs.size]
        start, end = np.where(sign > 0, arcs.tail, arcs.head), np.where(sign > 0, arcs.head, arcs.tail)
        kept = {*group[self.tail[self.links]].tolist(), *group[self.head[arcs.size :]].tolist()}
        paths = chains(np.flatnonzero(varies).tolist(), self.series.of_edge, group[start], group[end], kept)
        self.chains = Chains(problem, paths, sign, start, end)
        self._potential = np.full(len(first), -1)
        for index in np.setdiff1d(np.arange(len(first)), group[self.chains.node[self.chains.is_inner]]):
            self._potential[index] = self.program.variable(self.units.potential, *limits.take(index)).column
        if (limits.low > limits.high).any():
            self.program.require(Linear(), low=1.0)

    def _add_pipes(self) -> None:
        """Each chain's law, and the limits of its inner nodes as limits on the potential at its start."""
        program, chains, problem = self.program, self.chains, self.problem
        is_smooth = problem.model.arc_law.user_law is None
        law = Law(chains.fall, is_smooth)
        inner = self._limits.take(self.group[chains.node])
        shift = self.offset[chains.node] - self.offset[chains.start[chains.of_arc]]
        inner_laws = [
            (Law(chains.needed_at_start(limit + shift, side), is_smooth, side=side), np.isfinite(limit))
            for limit, side in zip(inner, (1, -1), strict=True)
        ]
        for index, (start, end, arcs) in enumerate(zip(chains.start, chains.end, chains.spans, strict=True)):
            change = Linear({self.change[self.series.of_edge[chains.arc[arcs.start]]]: 1.0})
            fall = program.curve(law, change, program.variable(self.units.potential, like=change), index)
            margin = 2 * problem.potential_margin[start]
            program.require(self.potential(start) - self.potential(end) - fall, -margin, margin)
            for inner_law, is_limited in inner_laws:
                if (is_limited & chains.is_inner)[arcs].any():
                    program.curve(inner_law, change, self.potential(start), index)

    def _add_decision(self, options: tuple[Option, ...]) -> tuple[int, list[dict[int, Demand]]]:
        program, asked = self.program, [demands(self.problem.model.topology, option) for option in options]
        choice = program.choice(range(len(options)))
        for link in sorted({link for option in asked for link in option}):
            wishes = [option.get(link, Demand()) for option in asked]
            for modes in sorted({wish.modes for wish in wishes}):
                fitting = [modes >> state.mode & 1 for state in self.states[link]]
                if not all(fitting):
                    limits = [(float(wish.modes & ~modes == 0), np.inf) for wish in wishes]
                    program.require_by(choice, program.chosen(link, fitting), limits)
            margin = self.problem.flow_margin
            ways = [(-margin if 1 in way else -np.inf, margin if -1 in way else np.inf) for _, way in wishes]
            program.require_by(choice, self.flow(self.links.start + link), ways)
        return choice, asked

    def _add_objective(self) -> None:
        """The column `OBJECTIVE` leaves out the cost of the base injections, and is about as large as kW."""
        model, cost = self.problem.model, self.problem.model.injection_cost[self.free]
        self._constant = float(model.injection_cost @ self.problem.base.injection)
        self._scale = float(max(model.fuel_cost.max(initial=0.0), np.abs(cost).max(initial=0.0) / 100)) or 1.0
        parts = [model.fuel_cost[each.link] * each.fuel for each in self.compressions]
        parts += [
            price * (self.flow(edge) - self.base_flow[edge])
            for edge, price in enumerate(cost, self.links.stop)
        ]
        self.program.unit[OBJECTIVE] = self.units.work
        self.program.require(Linear({OBJECTIVE: 1.0}) - total(parts) * (1 / self._scale), 0.0, 0.0)

    def to_objective(self, value: float) -> float:
        return self._constant + self._scale * value if np.isfinite(value) else value

    def from_objective(self, objective: float) -> float:
        return (objective - self._constant) / self._scale if np.isfinite(objective) else objective

    @cached_property
    def outskirts(self) -> Outskirts:
        ground, stations = len(self.offset), self.links.start + np.arange(self.problem.station_count)
        ends = np.concatenate([self.tail[stations], self.head[stations]])
        tail, head = np.append(self.tail, np.full(len(ends), ground)), np.append(self.head, ends)
        # With their ends joined to the ground, all that lies between the costly edges is on a cycle.
        edges = series_classes(ground + 1, tail, head, tail == ground).of_edge[: len(self.tail)] == 0
        at_core = np.append(self.group, -1)[[self.tail[~edges], self.head[~edges]]]
        nodes, columns = ~np.isin(self.group, at_core), np.zeros(len(self.program.low), dtype=bool)
        potentials = self._potential[self.group[nodes]]
        columns[self.change[self.series.of_edge[edges]]] = columns[potentials[potentials >= 0]] = True
        for choice, is_outside in zip(self.program.choices, edges[self.links], strict=False):
            columns[choice.columns] = is_outside
        columns[ONE] = False
        columns[list(self.program.origins)] = columns[list(self.program.origins.values())]
        return Outskirts(nodes, edges, columns)

    def with_outskirts_of(self, known: Proposal, proposal: Proposal) -> Proposal:
        nodes, edges, _ = self.outskirts
        masks = dict.fromkeys(("link_mode", "direction", "link_flow"), edges[self.links])
        masks |= {"pressure_bar": nodes, "arc_flow": edges[: self.links.start]}
        taken = {
            key: np.where(mask, values, getattr(proposal, key))
            for key, mask in masks.items()
            if (values := getattr(known, key)) is not None
        }
        return proposal._replace(**taken)

    def possible_modes(self, box: Interval) -> HostMask:
        """(links, modes)"""
        possible = np.zeros((len(self.states), MODE_COUNT), dtype=bool)
        for row, (columns, modes) in zip(possible, self.program.choices, strict=False):
            row[modes[box.high[columns] > 0]] = True
        return possible

    def level_blocks(self) -> list[int]:
        """The blocks in which no link has its ends at different heights."""
        scale, links = self.problem.model.node_scale, self.links
        climbs = scale[self.tail[links]] != scale[self.head[links]]
        return np.setdiff1d(self.series.block[1:], self.block[links][climbs]).tolist()

    def _limit_circulation(self) -> None:
        """Bound each flow by what enters its block, plus what the block's stations can drive round.

        Flow round any other cycle meets no resistance. It can be taken away, as far as no limit forces it,
        without changing a pressure or the objective.
        """
        problem, series, nodes = self.problem, self.series, len(self.offset)
        least = [[max(state.flow.low, -state.flow.high) for state in states] for states in self.states]
        forced = np.append(np.maximum(problem.arc_flow.low, -problem.arc_flow.high), list(map(max, least)))
        entering = np.full(self.block.max(initial=0) + 1, np.inf)
        for block in self.level_blocks():
            inside = np.flatnonzero(self.block[: self.links.stop] == block)
            flow, free = self.base_flow[inside], self.free[self.block[self.supplies] == block]
            supply = np.bincount(self.tail[inside], flow, nodes) - np.bincount(self.head[inside], flow, nodes)
            low, high = supply.copy(), supply
            low[free] += problem.injection.low[free] - problem.base.injection[free]
            high[free] += problem.injection.high[free] - problem.base.injection[free]
            through = min(high.clip(0).sum(), (-low).clip(0).sum())
            entering[block] = through + forced[inside].clip(0).sum() + problem.flow_margin
        stations = [
            (self.block[self.links.start + each.link], each.flow.column) for each in self.compressions
        ]
        owner, driven = np.array([pair for pair in stations if pair[0] >= 0], dtype=np.int64).reshape(-1, 2).T
        edges = np.flatnonzero(self.block[: self.links.stop] >= 0)
        columns, along = self.change[series.of_edge[edges]], series.sign[edges] * self.base_flow[edges]

        def narrow(box: Interval) -> None:
            most = (entering + np.bincount(owner, box.high[driven], len(entering)))[self.block[edges]]
            cut(box, columns, Interval(-most - along, most - along))

        self.program.narrowings.append(narrow)

    def proposal(self, point: HostValues, miss: HostValues) -> Proposal:
        """The states that a point comes closest to, given how far it misses the rows of each binary."""
        problem, choices = self.problem, self.program.choices
        penalty = [np.minimum(miss[each.columns], 1e6) - 1e-4 * point[each.columns] for each in choices]
        direction = np.zeros(len(self.states), dtype=np.int64)
        for choice, options in self._decisions:
            for link, (modes, directions) in options[penalty[choice].argmin()].items():
                penalty[link] += 1e9 * (modes >> choices[link].kinds & 1 == 0)
                direction[link] = sum(directions) or direction[link]
        picked = [states[scores.argmin()] for states, scores in zip(self.states, penalty, strict=False)]
        change = point[self.change[self.series.of_edge]]
        flow, chains = self.base_flow + self.series.sign * change, self.chains
        potential = np.where(self._potential >= 0, point[self._potential], 0.0)
        at_start = potential[self.group[chains.start]] + self.offset[chains.start]
        along = at_start[chains.of_arc] - chains.falls(change[chains.arc]) - self.offset[chains.node]
        potential[self.group[chains.node[chains.is_inner]]] = along[chains.is_inner]
        potential = np.clip(potential, *self._limits)[self.group] + self.offset
        injection = problem.base.injection.copy()
        injection[self.free] = flow[self.supplies]
        proposal = problem.proposal(picked, potential, flow[self.links], flow[: self.links.start])
        return proposal._replace(direction=direction, injection=injection if len(self.free) else None)

    def changes_at(self, proposal: Proposal) -> tuple[HostIndex, HostValues]:
        """The flow columns of the chains, and their values in a proposal."""
        assert proposal.arc_flow is not None
        arcs = self.chains.arc
        change = self.series.sign[arcs] * (proposal.arc_flow[arcs] - self.base_flow[arcs])
        return self.change[self.series.of_edge[arcs]], change


def _units(problem: Problem) -> Units:
    flow = max(np.abs(problem.base.injection).sum() / 20, 1e-3)
    if problem.model.injection_min.min(initial=0.0) < problem.model.injection_max.max(initial=0.0):
        ranges = np.array([problem.model.injection_min, problem.model.injection_max])
        flow = max(flow, np.abs(ranges[np.abs(ranges) < 1e3]).max(initial=0.0) / 20)
    highest = problem.pressure.high[problem.pressure.high < 200]
    pressure = np.median(highest) if len(highest) else np.clip(problem.pressure.low.max(), 1.0, 100.0)
    return Units(flow, max(float(pressure), 0.1) ** 2 / 10, 20 * flow)
