"""The optimisation problem as a `Program` on the contracted graph, and its solutions as proposals."""

import numpy as np

from gasjax._model.features import MODELLED, RESTRICTIONS, Feature
from gasjax._optimize.model import Proposal
from gasjax._optimize.relax.energy import add_energy_balances
from gasjax._optimize.relax.graph import Graph
from gasjax._optimize.relax.intervals import Interval, cut, is_empty
from gasjax._optimize.relax.links import End, LinkWriter, Units
from gasjax._optimize.relax.parallel import tie_parallel_stations
from gasjax._optimize.relax.problem import Demand, Problem
from gasjax._optimize.relax.program import OBJECTIVE, ONE, Law, Linear, Program, total
from gasjax._physics.station import MODE_COUNT
from gasjax._physics.types import HostIndex, HostMask, HostValues

COVERS = MODELLED | RESTRICTIONS | {Feature.FREE_INJECTIONS, Feature.PRICES, Feature.REVERSE_COMPRESSION}


class Formulation:
    """The program's choices are those of the links' states, in the links' order, and then the decisions."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.graph, self.program = problem, Graph(problem), Program()
        graph, self.units = self.graph, _units(problem)
        writer = LinkWriter(self.program, problem, self.units)
        self.compressions, self._constant, self._scale = writer.compressions, 0.0, 1.0
        is_fixed = graph.block[graph.arcs] < 0
        if not all(graph.states) or is_empty(graph.limits) or problem.breaks_flow_limits(is_fixed):
            self.program.require(Linear(), low=1.0)
            return
        self._add_flows()
        self._add_pipes()
        for link, states in enumerate(graph.states):
            edge = graph.links.start + link
            choice = self.program.choice([state.mode for state in states])
            self.program.require_by(choice, self.flow(edge), [state.flow for state in states])
            if not graph.is_settled[link]:
                writer.add(
                    link, states, self.flow(edge), self._end(graph.tail[edge]), self._end(graph.head[edge])
                )
        for options in problem.decisions:
            self._add_decision(options)
        self._add_objective()
        self._limit_circulation()
        add_energy_balances(self)
        tie_parallel_stations(self)

    def flow(self, edge: int) -> Linear:
        series = self.graph.series
        return (
            series.sign[edge] * Linear({self.change[series.of_edge[edge]]: 1.0}) + self.graph.base_flow[edge]
        )

    def potential(self, node: int) -> Linear:
        """Scaled for height."""
        return Linear({self._potential[self.graph.group[node]]: 1.0}, self.graph.offset[node])

    def _end(self, node: int) -> End:
        problem, graph, scale = self.problem, self.graph, self.problem.model.node_scale[node]
        margin = problem.potential_margin[node] / scale
        highest = (graph.limits.high[graph.group[node]] + graph.offset[node]) / scale + margin
        return End(self.potential(node) * (1 / scale), margin, float(problem.gas.pressure(highest, 1)))

    def _add_flows(self) -> None:
        program, problem, graph, balance = self.program, self.problem, self.graph, self.graph.series.balance
        self.change = np.array(
            [ONE, *(program.variable(self.units.flow).column for _ in graph.series.block[1:])]
        )
        for edge in np.flatnonzero(graph.block[graph.arcs] >= 0).tolist():
            program.require(self.flow(edge), *problem.arc_flow.take(edge))
        for edge, node in enumerate(graph.free, graph.supplies.start):
            program.require(self.flow(edge), *problem.injection.take(node))
        for entries in map(slice, balance.indptr[:-1], balance.indptr[1:]):
            terms = zip(self.change[balance.indices[entries]].tolist(), balance.data[entries], strict=True)
            program.require(Linear(dict(terms)), 0.0, 0.0)

    def _add_pipes(self) -> None:
        """Each chain's law, and the limits of its inner nodes as limits on the potential at its start."""
        program, problem, graph, chains = self.program, self.problem, self.graph, self.graph.chains
        self._potential = np.full(len(graph.limits.low), -1)
        for group in np.setdiff1d(graph.group, graph.group[chains.node[chains.is_inner]]):
            self._potential[group] = program.variable(self.units.potential, *graph.limits.take(group)).column
        is_smooth = problem.model.arc_law.user_law is None
        law, inner_laws = Law(chains.fall, is_smooth), []
        shift = graph.offset[chains.node] - graph.offset[chains.start[chains.of_arc]]
        for limit, side in zip(graph.limits.take(graph.group[chains.node]), (1, -1), strict=True):
            # Gas seldom enters inside a chain, so an upper limit there seldom binds, and its chord will do.
            inner = Law(chains.needed_at_start(limit + shift, side), is_smooth, True, side < 0, side)
            inner_laws.append((inner, np.isfinite(limit) & chains.is_inner))
        for index, (start, end, arcs) in enumerate(zip(chains.start, chains.end, chains.spans, strict=True)):
            change = Linear({self.change[graph.series.of_edge[chains.arc[arcs.start]]]: 1.0})
            fall = program.curve(law, change, program.variable(self.units.potential, like=change), index)
            margin = 2 * problem.potential_margin[start]
            program.require(self.potential(start) - self.potential(end) - fall, -margin, margin)
            for inner, is_limited in inner_laws:
                if is_limited[arcs].any():
                    program.curve(inner, change, self.potential(start), index)

    def _add_decision(self, options: list[dict[int, Demand]]) -> None:
        program, margin = self.program, self.problem.flow_margin
        choice = program.choice(range(len(options)))
        for link in sorted({link for option in options for link in option}):
            wishes = [option.get(link, Demand()) for option in options]
            for modes in sorted({wish.modes for wish in wishes}):
                fitting = [modes >> state.mode & 1 for state in self.graph.states[link]]
                if not all(fitting):
                    limits = [(float(wish.modes & ~modes == 0), np.inf) for wish in wishes]
                    program.require_by(choice, program.chosen(link, fitting), limits)
            ways = [(-margin if 1 in way else -np.inf, margin if -1 in way else np.inf) for _, way in wishes]
            program.require_by(choice, self.flow(self.graph.links.start + link), ways)

    def _add_objective(self) -> None:
        """The column `OBJECTIVE` leaves out the cost of the base injections, and is about as large as kW."""
        model, graph = self.problem.model, self.graph
        prices = model.injection_cost[graph.free]
        self._constant = float(model.injection_cost @ self.problem.base.injection)
        self._scale = (
            float(max(model.fuel_cost.max(initial=0.0), np.abs(prices).max(initial=0.0) / 100)) or 1.0
        )
        costs = [model.fuel_cost[each.link] * each.fuel for each in self.compressions]
        for each, cost in zip(self.compressions, costs, strict=True):
            if each.work.column in cost.terms:
                self.program.prices[each.work.column] = cost.terms[each.work.column] / self._scale
        for edge, price in enumerate(prices, graph.supplies.start):
            costs.append(price * (self.flow(edge) - graph.base_flow[edge]))
        self.program.unit[OBJECTIVE] = self.units.work
        self.program.require(Linear({OBJECTIVE: 1.0}) - total(costs) * (1 / self._scale), 0.0, 0.0)

    def to_objective(self, value: float) -> float:
        return self._constant + self._scale * value

    def from_objective(self, objective: float) -> float:
        return (objective - self._constant) / self._scale

    def _limit_circulation(self) -> None:
        """Bound each flow by what enters its block, plus what the block's stations can drive round.

        Flow round any other cycle meets no resistance. It can be taken away, as far as no limit forces it,
        without changing a pressure or the objective.
        """
        problem, graph, block_of = self.problem, self.graph, self.graph.block[: self.graph.links.stop]
        of_links = [max(max(state.flow.low, -state.flow.high) for state in each) for each in graph.states]
        forced = np.append(np.maximum(problem.arc_flow.low, -problem.arc_flow.high), of_links).clip(0)
        entering = np.full(graph.block.max(initial=0) + 1, np.inf)
        for block in graph.level_blocks:
            inside, free = np.flatnonzero(block_of == block), graph.free[graph.block[graph.supplies] == block]
            ends, flow = np.append(graph.tail[inside], graph.head[inside]), graph.base_flow[inside]
            supply = np.tile(np.bincount(ends, np.append(flow, -flow), graph.ground), (2, 1))
            supply[:, free] += np.array(problem.injection.take(free)) - problem.base.injection[free]
            through = min(supply[1].clip(0).sum(), (-supply[0]).clip(0).sum())
            entering[block] = through + forced[inside].sum() + problem.flow_margin
        stations = [(block_of[graph.links.start + each.link], each.flow.column) for each in self.compressions]
        owner, driven = np.array([pair for pair in stations if pair[0] >= 0], dtype=np.int64).reshape(-1, 2).T
        edges = np.flatnonzero(block_of >= 0)
        columns, along = (
            self.change[graph.series.of_edge[edges]],
            (graph.series.sign * graph.base_flow)[edges],
        )

        def narrow(box: Interval) -> None:
            most = (entering + np.bincount(owner, box.high[driven], len(entering)))[block_of[edges]]
            cut(box, columns, Interval(-most - along, most - along))

        self.program.narrowings.append(narrow)

    def outlying_columns(self) -> HostMask:
        """Those of the graph's outskirts."""
        graph, program, (nodes, edges) = self.graph, self.program, self.graph.outskirts
        columns, potentials = np.zeros(len(program.low), dtype=bool), self._potential[graph.group[nodes]]
        columns[self.change[graph.series.of_edge[edges]]] = columns[potentials[potentials >= 0]] = True
        for choice, is_outside in zip(program.choices, edges[graph.links], strict=False):
            columns[choice.columns] = is_outside
        columns[ONE] = False
        columns[list(program.origins)] = columns[list(program.origins.values())]
        return columns

    def with_outskirts_of(self, known: Proposal, proposal: Proposal) -> Proposal:
        nodes, edges = self.graph.outskirts
        masks = dict.fromkeys(("link_mode", "direction", "link_flow"), edges[self.graph.links])
        masks |= {"pressure_bar": nodes, "arc_flow": edges[self.graph.arcs]}
        taken: dict = {
            key: np.where(mask, values, getattr(proposal, key))
            for key, mask in masks.items()
            if (values := getattr(known, key)) is not None
        }
        return proposal._replace(**taken)

    def possible_modes(self, box: Interval) -> HostMask:
        """(links, modes)"""
        possible = np.zeros((len(self.graph.states), MODE_COUNT), dtype=bool)
        for row, (columns, modes) in zip(possible, self.program.choices, strict=False):
            row[modes[box.high[columns] > 0]] = True
        return possible

    def proposal(self, point: HostValues, miss: HostValues) -> Proposal:
        """The states that a point comes closest to, given how far it misses the rows of each binary."""
        problem, graph, chains, choices = self.problem, self.graph, self.graph.chains, self.program.choices
        penalty = [np.minimum(miss[each.columns], 1e6) - 1e-4 * point[each.columns] for each in choices]
        direction = np.zeros(len(graph.states), dtype=np.int64)
        for options, scores in zip(problem.decisions, penalty[len(graph.states) :], strict=True):
            for link, (modes, directions) in options[scores.argmin()].items():
                penalty[link] += 1e9 * (modes >> choices[link].kinds & 1 == 0)
                direction[link] = sum(directions) or direction[link]
        picked = [states[scores.argmin()] for states, scores in zip(graph.states, penalty, strict=False)]
        change = point[self.change[graph.series.of_edge]]
        flow = graph.base_flow + graph.series.sign * change
        potential = np.where(self._potential >= 0, point[self._potential], 0.0)
        at_start = potential[graph.group[chains.start]] + graph.offset[chains.start]
        along = at_start[chains.of_arc] - chains.falls(change[chains.arc]) - graph.offset[chains.node]
        potential[graph.group[chains.node[chains.is_inner]]] = along[chains.is_inner]
        potential = np.clip(potential, *graph.limits)[graph.group] + graph.offset
        injection = problem.base.injection.copy()
        injection[graph.free] = flow[graph.supplies]
        proposal = problem.proposal(picked, potential, flow[graph.links], flow[graph.arcs])
        return proposal._replace(direction=direction, injection=injection if len(graph.free) else None)

    def changes_at(self, proposal: Proposal) -> tuple[HostIndex, HostValues]:
        """The flow columns of the chains, and their values in a proposal."""
        assert proposal.arc_flow is not None
        series, arcs = self.graph.series, self.graph.chains.arc
        change = series.sign[arcs] * (proposal.arc_flow[arcs] - self.graph.base_flow[arcs])
        return self.change[series.of_edge[arcs]], change


def _units(problem: Problem) -> Units:
    ranges = np.abs(problem.injection)
    flow = max(np.abs(problem.base.injection).sum(), ranges[ranges < 1e3].max(initial=0.0), 0.02) / 20
    highest = problem.pressure.high[problem.pressure.high < 200]
    pressure = np.median(highest) if len(highest) else np.clip(problem.pressure.low.max(), 1.0, 100.0)
    return Units(flow, max(float(pressure), 0.1) ** 2 / 10, 20 * flow)
