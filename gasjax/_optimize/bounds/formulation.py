"""The least-fuel problem as a `Program`, after removing all that the cycle flows cannot change."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gasjax._network.topology import Decision, Option, Requirement
from gasjax._optimize.bounds.curves import Curves
from gasjax._optimize.bounds.energy import Compression, Variables, add_energy_balances
from gasjax._optimize.bounds.passive import drop, is_power_law
from gasjax._optimize.bounds.planes import MachinePlanes
from gasjax._optimize.bounds.problem import Choice, Problem
from gasjax._optimize.bounds.program import ALWAYS, OBJECTIVE, Program
from gasjax._optimize.bounds.spans import MARGIN, POTENTIAL_MARGIN, Span
from gasjax._optimize.bounds.strands import Strands
from gasjax._optimize.model import Proposal
from gasjax._physics.station import ACTIVE, CLOSED
from gasjax._physics.types import HostValues
from gasjax._reduction.forest import components

# A fall in potential beyond this many bar² is as impossible as any larger one.
_STEEPEST = 1e30


class _Level(NamedTuple):
    """potential = scale·Π(pressure) - offset, between two variables."""

    pressure: int
    potential: int
    scale: float
    offset: float
    margin: float


class Formulation:
    """Nodes whose potentials differ by constants share a variable, and so do the flows of a strand."""

    def __init__(self, problem: Problem, strands: Strands) -> None:
        self._problem, self._strands, self.program = problem, strands, Program()
        self.is_empty = problem.breaks_flow_limits(strands.of_arc == 0)
        self._levels: list[_Level] = []
        self._lifts: list[tuple[int, int]] = []
        self._compressibilities: list[tuple[int, int]] = []
        self._drags: list[tuple[int, int, float]] = []
        self._forward: list[tuple[int, int, float, float]] = []
        self._unions: dict[tuple[int, ...], int] = {}
        self._pressure: dict[int, int] = {}
        self._picks: list[list[tuple[Choice, int]]] = []
        self._stations: dict[int, Compression] = {}
        self._add_flows()
        self._add_pipes()
        fuels = [fuel for link in range(len(problem.choices)) if (fuel := self._add_link(link)) is not None]
        self.program.require([(OBJECTIVE, 1.0), *((fuel, -1.0) for fuel in fuels)], 0.0, 0.0)
        self._options = [self._add_decision(decision) for decision in problem.model.topology.decisions]
        self._add_curves()
        variables = Variables(self._change, self._potential, self._offset, self._stations)
        add_energy_balances(self.program, problem, strands, variables)

    def _add_flows(self) -> None:
        """Each strand's variable is its change from the base flow."""
        problem, strands, program = self._problem, self._strands, self.program
        model = problem.model
        limits = Span(model.arc_flow_min, model.arc_flow_max).widened(problem.flow_margin)
        ends = strands.arc_sign * (np.array(limits) - problem.base.arc_flow)
        low, high = np.full(strands.size, -np.inf), np.full(strands.size, np.inf)
        np.maximum.at(low, strands.of_arc, ends.min(axis=0))
        np.minimum.at(high, strands.of_arc, ends.max(axis=0))
        low[0] = high[0] = 0.0
        self._change = np.array([program.variable(*span) for span in zip(low, high, strict=True)])
        program.drivers += self._change[1:].tolist()
        balance = sparse.csr_array(strands.balance)
        for start, stop in zip(balance.indptr[:-1], balance.indptr[1:], strict=True):
            if stop > start:
                terms = zip(self._change[balance.indices[start:stop]], balance.data[start:stop], strict=True)
                program.require(list(terms), 0.0, 0.0)

    def _add_pipes(self) -> None:
        problem, strands, program = self._problem, self._strands, self.program
        arcs, law, base = problem.model.topology.arcs, problem.model.arc_law, problem.base
        varies = (strands.of_arc > 0) & ((law.resistance > 0) | (law.user_law is not None))
        group = components(len(base.offset), arcs.tail[~varies], arcs.head[~varies])
        first = np.unique(group, return_index=True)[1]
        self._offset = base.offset - base.offset[first[group]]
        low, high = np.full(len(first), -np.inf), np.full(len(first), np.inf)
        np.maximum.at(low, group, problem.potential.low - self._offset)
        np.minimum.at(high, group, problem.potential.high - self._offset)
        self._potential = np.array([program.variable(*span) for span in zip(low, high, strict=True)])[group]
        which = np.flatnonzero(varies)
        falls = np.array([program.variable() for _ in which], dtype=np.int64)
        # A pipe that runs against its strand gets the negative of its fall, so that every curve rises.
        sign, flow = strands.arc_sign[which], base.arc_flow[which]
        for tail, head, fall, way in zip(arcs.tail[which], arcs.head[which], falls, sign, strict=True):
            rise, margin = self._offset[head] - self._offset[tail], 2 * problem.potential_margin[tail]
            terms = [(self._potential[tail], 1.0), (self._potential[head], -1.0), (fall, -way)]
            program.require(terms, rise - margin, rise + margin)
        if len(which):

            def values(change: HostValues) -> Span:
                fall = sign * drop(law, flow + sign * change, which)
                # A user's law may overflow, or have no value far out. That must rule nothing out.
                known = np.nan_to_num(fall, posinf=_STEEPEST, neginf=-_STEEPEST).clip(-_STEEPEST, _STEEPEST)
                return Span(known, known).widened(np.where(np.isnan(fall), _STEEPEST, 1e-12 * np.abs(known)))

            program.curves.append(
                Curves(self._change[strands.of_arc[which]], falls, values, is_power_law(law))
            )

    def _node_pressure(self, node: int) -> int:
        if node not in self._pressure:
            problem = self._problem
            self._pressure[node] = pressure = self.program.variable(*problem.pressure.take(node))
            self.program.drivers.append(pressure)
            numbers = problem.model.node_scale[node], self._offset[node], problem.potential_margin[node]
            self._levels.append(_Level(pressure, self._potential[node], *numbers))
        return self._pressure[node]

    def _add_link(self, link: int) -> int | None:
        """Returns the variable of its fuel, if it can burn any."""
        problem, program, ends = self._problem, self.program, self._problem.model.topology.links
        strand, base = self._strands.of_link[link], problem.base.link_flow[link]
        change = (self._change[strand], self._strands.link_sign[link])
        choices = [
            each for each in problem.choices[link] if strand or each.flow.low <= base <= each.flow.high
        ]
        self.is_empty |= not choices
        picks = [(choice, program.binary() if len(choices) > 1 else ALWAYS) for choice in choices]
        self._picks.append(picks)
        if len(picks) > 1:
            program.require([(pick, 1.0) for _, pick in picks], 1.0, 1.0)
        nodes = int(ends.tail[link]), int(ends.head[link])
        tail, head = map(self._node_pressure, nodes)
        for choice, pick in picks:
            program.require([change], choice.flow.low - base, choice.flow.high - base, pick)
            if choice.mode != ACTIVE:
                program.require([(tail, 1.0), (head, -1.0)], *choice.drop, pick)
        active = [(choice, pick) for choice, pick in picks if choice.mode == ACTIVE]
        if not active:
            return None
        on = self._any_of(link, lambda mode: mode == ACTIVE)
        flow = self._forward_flow(change, base, choices)
        program.require([(flow, 1.0), (change[0], -change[1])], high=base + problem.flow_margin, when=on)
        dragged = flow
        if on != ALWAYS and any(problem.drag(link)):
            dragged = program.variable(0.0, max(active[0][0].flow.high, 0.0))
            program.require([(dragged, 1.0), (flow, -1.0)], 0.0, 0.0, on)
            program.require([(dragged, 1.0)], high=0.0, when=self._any_of(link, lambda mode: mode != ACTIVE))
            program.origins[dragged] = change[0]
        suction, discharge = (self._inside(link, side, nodes[side], dragged, on) for side in (0, 1))
        program.require([(suction, 1.0)], low=problem.links.inlet_min[link] - MARGIN["bar"], when=on)
        program.require([(discharge, 1.0)], high=problem.links.outlet_max[link] + MARGIN["bar"], when=on)
        program.require([(suction, 1.0), (discharge, -1.0)], *active[0][0].drop, on)
        if link < problem.station_count:
            program.origins[flow], program.origins[suction] = change[0], tail
            return self._add_station(link, flow, suction, discharge, on)
        for limit, sign in zip(problem.ratio(link), (1, -1), strict=True):
            if 0 < limit < np.inf:
                program.require([(discharge, sign), (suction, -sign * limit)], low=0.0, when=on)
        return None

    def _any_of(self, link: int, holds: Callable[[int], bool]) -> int:
        """A binary that is 1 in the modes for which `holds`, of which the link must have some."""
        picks = tuple(pick for choice, pick in self._picks[link] if holds(choice.mode))
        if len(picks) in (1, len(self._picks[link])):
            return picks[0] if len(picks) == 1 else ALWAYS
        if picks not in self._unions:
            self._unions[picks] = self.program.binary()
            self.program.require([(self._unions[picks], -1.0), *((pick, 1.0) for pick in picks)], 0.0, 0.0)
        return self._unions[picks]

    def _forward_flow(self, change: tuple[int, float], base: float, choices: list[Choice]) -> int:
        """The link's flow, or zero where that is backward."""
        margin, flow = self._problem.flow_margin, self.program.variable(0.0)
        reverses = any(choice.flow.low < -margin for choice in choices)
        self.program.require(
            [(flow, 1.0), (change[0], -change[1])], base, np.inf if reverses else base + margin
        )
        if reverses:
            self._forward.append((change[0], flow, change[1], base))
        return flow

    def _inside(self, link: int, side: int, node: int, flow: int, on: int) -> int:
        """Suction (side 0) or discharge. It is the node's own pressure unless the link is active."""
        problem, program, sign = self._problem, self.program, 2 * side - 1
        pressure, resistance = self._node_pressure(node), problem.drag(link)[side]
        if resistance:
            pressure, potential, fall = program.variable(0.0), program.variable(), program.variable(0.0)
            scale = problem.model.node_scale[node]
            self._levels.append(
                _Level(pressure, potential, scale, self._offset[node], 2 * problem.potential_margin[node])
            )
            self._drags.append((flow, fall, resistance * scale))
            program.require([(potential, 1.0), (self._potential[node], -1.0), (fall, -sign)], 0.0, 0.0)
            program.drivers.append(pressure)
        loss = (problem.links.losses.outlet_bar if side else problem.links.losses.inlet_bar)[link]
        if not loss:
            return pressure
        inner = program.variable(0.0)
        program.require([(inner, 1.0), (pressure, -1.0), (on, -sign * loss)], 0.0, MARGIN["bar"])
        return inner

    def _add_station(self, link: int, flow: int, suction: int, discharge: int, on: int) -> int:
        """Unless it is active, its ratio is 1. So flow times head is its work before any mode is chosen."""
        problem, program, links = self._problem, self.program, self._problem.links
        limits = problem.ratio(link)
        ratio, head = program.variable(min(limits.low, 1.0), limits.high), program.variable(0.0)
        program.require([(ratio, 1.0)], low=limits.low, when=on)
        if on != ALWAYS:
            program.require([(ratio, 1.0)], high=1.0, when=self._any_of(link, lambda mode: mode != ACTIVE))
        program.drivers.append(ratio)
        self._lifts.append((ratio, head))
        program.origins[head] = ratio
        lifted = program.product(ratio, suction, discharge if on == ALWAYS else None)
        if on != ALWAYS:
            is_open = self._any_of(link, lambda mode: mode != CLOSED)
            program.require([(discharge, 1.0), (lifted, -1.0)], -MARGIN["bar"], MARGIN["bar"], is_open)
        if not problem.gas.is_ideal:
            z = program.variable(*problem.gas.compressibilities(Span(0.0, np.inf)))
            self._compressibilities.append((suction, z))
            head = program.product(z, head)
            program.origins[head], program.origins[z] = ratio, program.origins[suction]
        work = program.product(flow, head)
        self._stations[link] = Compression(work, flow, ratio)
        if problem.configurations(link):
            return self._add_machines(link, [work, flow, suction, ratio])
        program.high[work] = (links.power_max_kw[link] + MARGIN["kW"]) * links.efficiency[link]
        fuel = program.variable(0.0)
        rate = 1 / (links.efficiency[link] * links.drive_efficiency[link])
        program.require([(fuel, 1.0), (work, -rate), (on, -links.idle_fuel_kw[link])], 0.0, 0.0)
        return fuel

    def _add_machines(self, link: int, variables: list[int]) -> int:
        problem, program = self._problem, self.program
        least = [(pick, problem.least_cost(link, choice)) for choice, pick in self._picks[link]]
        fuel = program.variable(min(0.0, *(cost for _, cost in least)))
        if all(abs(cost) < 1e9 for _, cost in least):
            program.require([(fuel, 1.0), *((pick, -cost) for pick, cost in least)], low=0.0)
        for choice, pick in self._picks[link]:
            if choice.mode == ACTIVE:
                program.planes.append(MachinePlanes(problem, link, choice, [fuel, *variables], pick))
            else:
                program.require([(fuel, 1.0)], low=0.0, when=pick)
        return fuel

    def _add_decision(self, decision: Decision) -> list[tuple[Option, int]]:
        problem, program, strands = self._problem, self.program, self._strands
        options = [(option, program.binary()) for option in decision.options]
        program.require([(taken, 1.0) for _, taken in options], 1.0, 1.0)
        # For each link and set of modes, the options that ask for it. At most one of them is taken.
        asked: dict[tuple[int, int], list[int]] = {}
        for option, taken in options:
            for need in option.requirements:
                link = self._link_of(need)
                asked.setdefault((link, need.modes), []).append(taken)
                if need.direction:
                    change = self._change[strands.of_link[link]], need.direction * strands.link_sign[link]
                    least = -need.direction * problem.base.link_flow[link] - problem.flow_margin
                    program.require([change], low=least, when=taken)
        for (link, modes), takers in asked.items():
            fitting = [(pick, 1.0) for choice, pick in self._picks[link] if modes >> choice.mode & 1]
            program.require([*fitting, *((taken, -1.0) for taken in set(takers))], low=0.0)
        return options

    def _link_of(self, need: Requirement) -> int:
        return self._problem.model.topology.links.span[need.table].start + need.row

    def _add_curves(self) -> None:
        gas, curves = self._problem.gas, self.program.curves
        pressure, potential, scale, offset, margin = map(np.array, zip(*self._levels, strict=True))

        def level(at: HostValues) -> Span:
            return Span(*(scale * end - offset for end in gas.potentials(Span(at, at)))).widened(margin)

        def lift(ratio: HostValues) -> Span:
            z = gas.compressibility(ratio) if gas.is_ideal else 1.0
            return Span(z * gas.lift(ratio), z * gas.lift(ratio + MARGIN[""]))

        def compressibility(at: HostValues) -> Span:
            return Span(gas.compressibility(at, -1), gas.compressibility(at, 1))

        curves.append(Curves(pressure, potential, level))
        if self._lifts:
            ratio, head = np.array(self._lifts).T
            curves.append(Curves(ratio, head, lift, line_count=1))
        if self._compressibilities:
            suction, z = np.array(self._compressibilities).T
            curves.append(Curves(suction, z, compressibility, is_increasing=False, line_count=1))
        if self._forward:
            change, forward, sign, base = map(np.array, zip(*self._forward, strict=True))
            curves.append(
                Curves(
                    change,
                    forward,
                    lambda at: Span(*[np.maximum(base + sign * at, 0.0)] * 2),
                    is_increasing=False,
                    line_count=1,
                )
            )
        if self._drags:
            flow, fall, resistance = map(np.array, zip(*self._drags, strict=True))
            curves.append(
                Curves(flow, fall, lambda at: Span(*[resistance * at**2] * 2).widened(POTENTIAL_MARGIN))
            )

    def proposal(self, point: HostValues) -> Proposal:
        problem, strands, change = self._problem, self._strands, point[self._change]
        picked = [max(picks, key=lambda pair: point[pair[1]])[0] for picks in self._picks]
        direction = np.zeros(len(picked), dtype=np.int64)
        for options in self._options:
            for need in max(options, key=lambda pair: point[pair[1]])[0].requirements:
                direction[self._link_of(need)] = need.direction or direction[self._link_of(need)]
        return problem.proposal(
            picked,
            point[self._potential] + self._offset,
            problem.base.link_flow + strands.link_sign * change[strands.of_link],
            problem.base.arc_flow + strands.arc_sign * change[strands.of_arc],
        )._replace(direction=direction)
