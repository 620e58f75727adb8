"""A mixed-integer linear program that every plan satisfies, in scaled potentials."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from gasjax._optimize.model import Proposal
from gasjax._optimize.switching.cells import Cell, Stations
from gasjax._optimize.switching.compression import Compression, Sides, compress
from gasjax._optimize.switching.curves import ALWAYS, Axis, Curve, Function
from gasjax._optimize.switching.merging import Chain, Merged
from gasjax._optimize.switching.neighbours import demands
from gasjax._optimize.switching.program import Linear, Program, total
from gasjax._optimize.switching.ranges import MARGIN, Ranges, first_ranges, mode_flows
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, MODE_COUNT, REVERSE
from gasjax._physics.types import HostIndex, HostValues

Key = tuple[str, int]


@dataclass
class Knowledge:
    """What one relaxation hands to the next."""

    merged: Merged
    first: Ranges
    stations: Stations
    cutoff_kw: float = inf  # plans that burn more are left out
    ranges: dict[Key, tuple[float, float]] = field(default_factory=dict)
    cuts: dict[Key, list[float]] = field(default_factory=lambda: defaultdict(list))
    cells: dict[int, list[Cell]] = field(default_factory=dict)

    def copy(self) -> "Knowledge":
        cuts = defaultdict(list, {key: list(values) for key, values in self.cuts.items()})
        cells = {station: list(values) for station, values in self.cells.items()}
        return Knowledge(
            self.merged, self.first, self.stations, self.cutoff_kw, dict(self.ranges), cuts, cells
        )


def first_knowledge(merged: Merged) -> Knowledge | None:
    """None shows that there is no plan."""
    first = first_ranges(merged)
    return None if first is None else Knowledge(merged, first, Stations(merged.model, merged.laws))


class _Switches(NamedTuple):
    """1 where a chosen option of a decision asks for this direction."""

    forward: list[Linear]
    backward: list[Linear]


class Relaxation:
    def __init__(self, knowledge: Knowledge) -> None:
        self.knowledge, self.merged, self.program = knowledge, knowledge.merged, Program()
        self.model, self.gas = self.merged.model, self.merged.laws.gas
        self.variables: dict[Key, Linear] = {}
        self.curves: list[Curve] = []
        self.compressions: list[Compression] = []
        self._axes: dict[Key, Axis] = {}
        self.flow_unit = max(np.maximum(self.model.injection, 0.0).sum() / 20, 1e-3)
        self.potential_unit = max(np.median(knowledge.first.potential[1]) / 50, 1e-3)

        balance = self.merged.balance
        self._flows = [self._series(series) for series in range(self.merged.series_count)]
        for entries in map(slice, balance.indptr[:-1], balance.indptr[1:]):
            terms = zip(balance.data[entries], balance.indices[entries], strict=True)
            self.program.equal(total(weight * self._series(series) for weight, series in terms), 0.0)
        for chain in self.merged.chains:
            self._chain(chain)
        self._mode_flows = mode_flows(self.merged)
        self.possible = self.model.links.allowed.copy()
        self.modes = [self._link(link) for link in range(self.model.topology.links.size)]
        self._directions = self._decisions()
        self.fuel = total(station.fuel for station in self.compressions)
        self.estimate = total(station.estimate for station in self.compressions)
        if knowledge.cutoff_kw < inf:
            self.program.at_most(self.fuel, knowledge.cutoff_kw)

    def proposal(self, point: HostValues) -> Proposal:
        merged, model = self.merged, self.model
        series_flow = np.array([flow.at(point) for flow in self._flows])
        potential = self.knowledge.first.potential.mean(axis=0)
        for (kind, group), variable in self.variables.items():
            if kind == "group":
                potential[group] = variable.at(point)
        for chain in merged.chains:
            falls = merged.falls(chain, series_flow[chain.series])
            potential[chain.groups[1:-1]] = potential[chain.groups[0]] - falls[:-1]
        pressure = self.gas.pressure((potential[merged.group] + merged.offset) / model.node_scale)
        configuration = np.zeros(model.topology.count("stations"), dtype=np.int64)
        for station in self.compressions:
            if (cell := station.chosen(point)) is not None:
                configuration[station.station] = cell.configuration
        flows, arcs = merged.flows(series_flow), model.topology.arcs.size
        sense = [(forward - backward).at(point) for forward, backward in zip(*self._directions, strict=True)]
        return Proposal(
            np.array([np.argmax([mode.at(point) for mode in modes]) for modes in self.modes], dtype=np.int64),
            configuration,
            np.sign(np.rint(sense)).astype(np.int64),
            flows[arcs:],
            np.clip(pressure, model.pressure_min, model.pressure_max),
            flows[:arcs],
        )

    def refine(self, point: HostValues) -> None:
        """Cut where a solution is furthest from the laws, for the next relaxation."""
        errors = [curve.error_bar(point) for curve in self.curves]
        tolerance = max(0.2 * max(errors, default=0.0), MARGIN)
        axes = {
            id(curve.axis): curve.axis
            for curve, error in zip(self.curves, errors, strict=True)
            if error > tolerance
        }
        for axis in axes.values():
            axis.cut_near(axis.value.at(point))
        tolerance_kw = 1e-4 * abs(self.fuel.at(point))
        for station in self.compressions:
            station.refine(
                self.knowledge.stations, self.knowledge.cells[station.station], point, tolerance_kw
            )

    def _variable(self, key: Key, first: HostValues, unit: float) -> Linear:
        if key not in self.variables:
            known = self.knowledge.ranges.get(key, (-inf, inf))
            lowest, highest = max(first[0], known[0]), min(first[1], known[1])
            self.variables[key] = self.program.variable(min(lowest, highest), highest, unit)
            if lowest > highest:
                self.program.at_most(lowest, self.variables[key])
        return self.variables[key]

    def _series(self, series: int) -> Linear:
        if series == 0:
            return Linear()
        return self._variable(("series", int(series)), self.knowledge.first.flow[:, series], self.flow_unit)

    def _group(self, group: int) -> Linear:
        return self._variable(
            ("group", int(group)), self.knowledge.first.potential[:, group], self.potential_unit
        )

    def _axis(self, key: Key, value: Linear) -> Axis:
        if key not in self._axes:
            self._axes[key] = Axis(self.program, value, self.knowledge.cuts[key])
        return self._axes[key]

    def _above(
        self, axis: Axis, value: Linear, function: Function, level: Linear, switch: Linear, matters: Linear
    ) -> None:
        if axis.keep_above(value, function, switch):
            self.curves.append(Curve(axis, value, function, matters, level))

    def _tie(
        self, axis: Axis, value: Linear, function: Function, level: Linear, matters: Linear = ALWAYS
    ) -> None:
        """`value == function(axis)`"""
        self._above(axis, value, function, level, ALWAYS, matters)
        self._above(axis, -value, lambda x: -function(x), level, ALWAYS, matters)

    def _chain(self, chain: Chain) -> None:
        axis = self._axis(("series", chain.series), self._series(chain.series))
        start, end = self._group(chain.groups[0]), self._group(chain.groups[-1])

        def falls(flow: HostValues) -> HostValues:
            return self.merged.falls(chain, flow)

        self._tie(axis, start - end, lambda flow: falls(flow)[..., -1], start)
        if len(chain.arcs) == 1:
            return
        # The limits of inner nodes become limits on the first, unless either end's range implies them.
        inner = falls(axis.samples.ravel())
        to_end = inner[:, -1:] - inner[:, :-1]
        for side, limit in zip((1, -1), self.knowledge.first.limit[:, chain.groups[1:-1]], strict=True):
            at_start, at_end = (self.program.span(side * value)[0] for value in (start, end))
            implied = np.maximum(at_start - side * inner[:, :-1], at_end + side * to_end).min(axis=0)
            binding = np.flatnonzero(side * limit > implied + MARGIN)

            def needed(
                flow: HostValues, side: int = side, limit: HostValues = limit, binding: HostIndex = binding
            ) -> HostValues:
                return (side * (limit + falls(flow)[..., :-1]))[..., binding].max(axis=-1)

            if len(binding):
                self._above(axis, side * start, needed, start, ALWAYS, ALWAYS)

    def flow(self, link: int) -> Linear:
        element, merged = self.model.topology.arcs.size + link, self.merged
        return merged.base_flow[element] + merged.sign[element] * self._series(merged.series[element])

    def _node(self, node: int) -> Linear:
        """Its potential, not scaled for height."""
        return (self._group(self.merged.group[node]) + self.merged.offset[node]) * (
            1 / self.model.node_scale[node]
        )

    def _link(self, link: int) -> list[Linear]:
        """The binary of each mode."""
        program, ends, links = self.program, self.model.topology.links, self.model.links
        flow, inlet, outlet = self.flow(link), self._node(ends.tail[link]), self._node(ends.head[link])
        flows, reach = self._mode_flows[:, link], program.span(flow)
        least, most = np.maximum(flows[0], reach[0]), np.minimum(flows[1], reach[1])
        differences = np.tile(program.span(inlet - outlet), (MODE_COUNT, 1))
        possible = self.possible[link]
        possible &= least <= most + MARGIN
        possible[BYPASS] &= differences[BYPASS, 0] <= MARGIN and differences[BYPASS, 1] >= -MARGIN
        keys = [("mode", link * MODE_COUNT + mode) for mode in range(MODE_COUNT)]
        possible &= [key not in self.knowledge.ranges for key in keys]
        modes, kept = [Linear() for _ in keys], np.flatnonzero(possible)
        for mode, switch in zip(kept, program.choice(len(kept)), strict=True):
            modes[mode] = self.variables[keys[mode]] = switch

        def by_mode(values: HostValues) -> Linear:
            return total(values[mode] * modes[mode] for mode in kept)

        program.between(by_mode(np.minimum(least, most)), flow, by_mode(np.maximum(least, most)))
        differences[BYPASS] = 0.0
        differences[REVERSE, 1] = min(differences[REVERSE, 1], 0.0)
        is_station = link < ends.span["stations"].stop
        if possible[ACTIVE]:
            before, after = self._behind_drag(link, inlet, outlet, modes[ACTIVE])
            if is_station:
                lost = self._station(link, modes[ACTIVE], (least[ACTIVE], most[ACTIVE]), before, after)
                lost += (
                    program.span(inlet - before)[1] + program.span(after - outlet)[1]
                    if self._has_drag(link)
                    else 0.0
                )
                differences[ACTIVE, 1] = min(differences[ACTIVE, 1], lost)
            else:
                self._regulate(link, modes[ACTIVE], before, after)
                differences[ACTIVE, 0] = max(differences[ACTIVE, 0], 0.0)
        shut, loss = links.closed_difference_max[link], links.drop_max[link]
        if possible[CLOSED] and shut < inf:
            self._limit_drop(("inlet", link), inlet, outlet, modes[CLOSED], (-shut, shut))
        if possible[REVERSE]:
            self._limit_drop(("inlet", link), inlet, outlet, modes[REVERSE], (-loss, -loss))
        program.between(by_mode(differences[:, 0]), inlet - outlet, by_mode(differences[:, 1]))
        return modes

    def _has_drag(self, link: int) -> bool:
        losses = self.model.links.losses
        return (
            losses.inlet_resistance is not None
            and losses.inlet_resistance[link] + losses.outlet_resistance[link] > 0
        )

    def _behind_drag(self, link: int, inlet: Linear, outlet: Linear, active: Linear) -> tuple[Linear, Linear]:
        if not self._has_drag(link):
            return inlet, outlet
        merged, losses = self.merged, self.model.links.losses
        element = self.model.topology.arcs.size + link
        series = int(merged.series[element])
        axis = self._axis(("series", series), self._series(series))

        def square(series_flow: HostValues) -> HostValues:
            return np.maximum(merged.base_flow[element] + merged.sign[element] * series_flow, 0.0) ** 2

        resistance = losses.inlet_resistance[link] + losses.outlet_resistance[link]
        extremes = resistance * square(np.array([axis.lowest, axis.highest]))
        drag = self.program.variable(extremes.min(), extremes.max(), self.potential_unit)
        self._tie(axis, drag, lambda series_flow: resistance * square(series_flow), inlet, active)
        share = losses.inlet_resistance[link] / resistance
        return inlet - share * drag, outlet + (1 - share) * drag

    def _limit_drop(
        self, key: Key, before: Linear, after: Linear, switch: Linear, drop: tuple[float, float]
    ) -> None:
        self._limit_pressure(key, before, after, switch, (1.0, -drop[1]), 1)
        self._limit_pressure(key, before, after, switch, (1.0, -drop[0]), -1)

    def _limit_pressure(
        self, key: Key, before: Linear, after: Linear, switch: Linear, line: tuple[float, float], side: int
    ) -> None:
        """Where `switch` is 1, keep `after` above (`side` 1) or below (-1) a line in pressure `before`."""
        gas, (slope, shift) = self.gas, line
        if np.isfinite(line).all():

            def limit(potential: HostValues) -> HostValues:
                return side * gas.potential(slope * gas.pressure(potential) + shift)

            self._above(self._axis(key, before), side * after, limit, after, switch, switch)

    def _limit_ends(self, link: int, active: Linear, before: Linear, after: Linear) -> None:
        links, gas = self.model.links, self.gas
        lowest = links.inlet_min[link] + links.losses.inlet_bar[link] - MARGIN
        highest = links.outlet_max[link] - links.losses.outlet_bar[link] + MARGIN
        self.program.at_most_if(active, -before, -gas.potential(lowest))
        self.program.at_most_if(active, after, gas.potential(highest))

    def _regulate(self, link: int, active: Linear, before: Linear, after: Linear) -> None:
        """A control valve, or a resistor with a fixed loss."""
        links, key = self.model.links, ("before", link)
        inlet_loss, outlet_loss = links.losses.inlet_bar[link], links.losses.outlet_bar[link]
        self._limit_ends(link, active, before, after)
        lost = inlet_loss + outlet_loss
        self._limit_drop(
            key, before, after, active, (links.drop_min[link] + lost, links.drop_max[link] + lost)
        )
        for ratio, side in ((links.ratio_min[link], 1), (links.ratio_max[link], -1)):
            if 0 < ratio < inf:
                self._limit_pressure(
                    key, before, after, active, (ratio, -ratio * inlet_loss - outlet_loss), side
                )

    def _station(
        self, link: int, active: Linear, flows: tuple[float, float], before: Linear, after: Linear
    ) -> float:
        """Returns the most potential that its fixed losses can take."""
        losses, gas, lost = self.model.links.losses, self.gas, 0.0
        self._limit_ends(link, active, before, after)
        inner = []
        for name, outer, shift in (
            ("before", before, -losses.inlet_bar[link]),
            ("after", after, losses.outlet_bar[link]),
        ):

            def shifted(potential: HostValues, shift: float = shift) -> HostValues:
                return gas.potential(gas.pressure(potential) + shift)

            inner.append(outer)
            if shift:
                axis = self._axis((name, link), outer)
                ends = shifted(np.array([axis.lowest, axis.highest]))
                inner[-1] = self.program.variable(ends[0] - MARGIN, ends[1] + MARGIN, self.potential_unit)
                self._tie(axis, inner[-1], shifted, outer, active)
                lost += abs(ends[1] - axis.highest) + MARGIN
        sides = Sides(inner[0], inner[1], self.flow(link))
        units = self.potential_unit, self.flow_unit
        self.compressions.append(
            compress(
                self.program,
                self.knowledge.stations,
                self.knowledge.cells,
                link,
                active,
                sides,
                flows,
                units,
                self.knowledge.cutoff_kw,
            )
        )
        return lost

    def _decisions(self) -> _Switches:
        program, topology = self.program, self.model.topology
        asked = _Switches(*([Linear()] * topology.links.size for _ in range(2)))
        for decision in topology.decisions:
            options = program.choice(len(decision.options))
            needs = defaultdict(list)
            for switch, option in zip(options, decision.options, strict=True):
                for link, demand in demands(topology, option).items():
                    needs[link].append((switch, *demand))
            for link, entries in needs.items():
                for mode, chosen in enumerate(self.modes[link]):
                    program.at_most(
                        chosen + total(switch for switch, modes, _ in entries if not modes[mode]), 1.0
                    )
                for switches, sense in zip(asked, (1, -1), strict=True):
                    switch = total(switch for switch, _, directions in entries if sense in directions)
                    program.at_most_if(switch, -sense * self.flow(link), 0.0)
                    switches[link] += switch
        return asked
