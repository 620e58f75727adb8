"""The constraints of links in each of their states. Pressures enter squared, so that ratios are linear."""

from math import inf
from typing import NamedTuple

import numpy as np

from gasjax._optimize.relax.intervals import MARGIN, Interval
from gasjax._optimize.relax.planes import MachinePlanes
from gasjax._optimize.relax.problem import LinkState, Problem
from gasjax._optimize.relax.program import Law, Linear, Program
from gasjax._physics.station import BYPASS, CLOSED
from gasjax._physics.types import HostIndex, HostValues

_FREE, _ZERO = (-inf, inf), (0.0, 0.0)
_RATIO_UNIT, _HEAD_UNIT = 0.3, 20.0


class Units(NamedTuple):
    """Usual sizes, by which errors are compared and programs scaled."""

    flow: float
    potential: float
    work: float


class End(NamedTuple):
    """A node at which a link ends."""

    potential: Linear  # not scaled for height
    margin: float  # how far the true potential may lie from that
    highest_bar: float


class Compression(NamedTuple):
    """A station working in one direction. While it does not, its ratio is 1 and its work 0."""

    link: int
    sense: int
    resting: HostIndex  # the binaries of the link's other states
    flow: Linear  # the link's flow in that direction, or 0
    suction: Linear  # squared
    ratio: Linear  # squared
    head: Linear
    work: Linear  # flow times head
    fuel: Linear


def _exactly(values: HostValues) -> Interval:
    return Interval(values, values).widened(1e-12 * np.abs(values))


def _positive_part(x: HostValues, weight: HostValues, constant: HostValues) -> Interval:
    return _exactly(np.maximum(weight * x + constant, 0.0))


def _change_of_square(square: HostValues, shift: HostValues) -> Interval:
    """The size of a squared pressure's change when the pressure moves by `shift`, but not below 0."""
    root = np.sqrt(np.maximum(square, 0.0))
    moved = np.maximum(shift, -root)
    return _exactly(np.abs(moved) * (2 * root + moved))


_POSITIVE_PART = Law(_positive_part, is_increasing=False, is_nearly_straight=True)
_CHANGE_OF_SQUARE = Law(_change_of_square, is_nearly_straight=True)
_DRAG = Law(lambda flow, resistance: _exactly(resistance * flow**2))


class LinkWriter:
    def __init__(self, program: Program, problem: Problem, units: Units) -> None:
        self._program, self._problem, self._units, gas = program, problem, units, problem.gas
        self.compressions: list[Compression] = []
        self._squares: dict[tuple, Linear] = {}

        def square(x: HostValues, weight: HostValues, constant: HostValues, margin: HostValues) -> Interval:
            potential = Interval(weight * x + constant, weight * x + constant).widened(margin)
            return Interval(*np.square(gas.pressures(potential)))

        def head(ratio: HostValues) -> Interval:
            z = gas.compressibility(ratio) if gas.is_ideal else 1.0
            return _exactly(z * gas.head_over_z(np.sqrt(ratio))).widened(1e-9)

        def compressibility(square: HostValues) -> Interval:
            return Interval(*(gas.compressibility(np.sqrt(square), side) for side in (-1, 1)))

        self._square_law, self._head_law = (
            Law(square, is_nearly_straight=True),
            Law(head, is_nearly_straight=True),
        )
        self._compressibility_law = Law(compressibility, is_increasing=False, is_nearly_straight=True)

    def add(self, link: int, states: list[LinkState], flow: Linear, tail: End, head: End) -> None:
        """The program's choice with the link's number must be that of its states."""
        program = self._program
        self._link, self._states = link, states
        self._margin = margin = tail.margin + head.margin

        def difference(state: LinkState) -> tuple[float, float]:
            if state.mode == BYPASS:
                return -margin, margin
            if state.works and state.drop.low >= -MARGIN["bar"]:
                return (-margin, inf) if state.sense > 0 else (-inf, margin)
            return _FREE

        program.require_by(link, tail.potential - head.potential, list(map(difference, states)))
        for state in {state.mode: state for state in states}.values():
            self._is_on = [other.mode == state.mode for other in states]
            if state.works:
                self._work(state, state.sense * flow, *(tail, head)[:: state.sense])
            elif state.mode == CLOSED:
                for high, low in ((tail, head), (head, tail)):
                    if state.drop.high < high.highest_bar:
                        lowest = self._shifted(self._square(high), -state.drop.high)
                        self._while_on(self._square(low) - lowest, -margin)

    def _while_on(
        self, value: Linear, low: float = -inf, high: float = inf, otherwise: tuple = _FREE
    ) -> None:
        self._program.require_by(self._link, value, [(low, high) if on else otherwise for on in self._is_on])

    def _gated(self, value: Linear) -> Linear:
        """A potential that is not negative: `value` while the link is in the mode at hand, and else 0."""
        if all(self._is_on):
            return value
        gated = self._program.variable(self._units.potential, 0.0, like=value)
        self._while_on(gated - value, *_ZERO, otherwise=(-inf, 0.0))
        self._while_on(gated, otherwise=(-inf, 0.0))
        return gated

    def _square(self, end: End) -> Linear:
        """A variable for the squared pressure."""
        program, unit, potential = self._program, self._units.potential, end.potential
        key = *potential.terms.items(), potential.constant
        if key not in self._squares:
            if self._problem.gas.is_ideal:
                self._squares[key] = program.named(potential, unit, 0.0, end.margin)
            else:
                x = potential if len(potential.terms) == 1 else program.named(potential, unit)
                numbers = x.terms[x.column], x.constant, end.margin
                self._squares[key] = program.curve(
                    self._square_law, x, program.variable(unit, 0.0, like=x), *numbers
                )
        return self._squares[key]

    def _shifted(self, square: Linear, shift_bar: float, is_gated: bool = False) -> Linear:
        """The square of a pressure after a shift. One within the margin of the limits counts as none."""
        if abs(shift_bar) <= MARGIN["bar"]:
            return square
        program, unit = self._program, self._units.potential
        square = program.named(square, unit, 0.0)
        change = program.curve(_CHANGE_OF_SQUARE, square, program.variable(unit, 0.0, like=square), shift_bar)
        return square + np.sign(shift_bar) * (self._gated(change) if is_gated else change)

    def _forward(self, flow: Linear) -> Linear:
        """The flow, or zero where that is negative."""
        program, unit, margin = self._program, self._units.flow, self._problem.flow_margin
        if not flow.terms:
            return program.variable(unit, max(flow.constant, 0.0), max(flow.constant, 0.0))
        forward = program.variable(unit, 0.0, like=flow)
        program.curve(_POSITIVE_PART, flow, forward, flow.terms[flow.column], flow.constant)
        self._while_on(forward - flow, 0.0, margin, otherwise=(0.0, inf))
        return forward

    def _work(self, state: LinkState, flow: Linear, inlet: End, outlet: End) -> None:
        """The limits of a link that compresses or throttles, which hold inside its losses."""
        program, problem, link, margin = self._program, self._problem, self._link, self._margin
        is_station, (before, after) = link < problem.station_count, problem.drag(link)
        flow = self._forward(flow) if is_station or before + after else flow
        if before + after:
            fall = program.variable(self._units.potential, 0.0, like=flow)
            fall = self._gated(program.curve(_DRAG, flow, fall, before + after)) * (1 / (before + after))
            inlet = inlet._replace(potential=inlet.potential - before * fall)
            outlet = outlet._replace(potential=outlet.potential + after * fall)
        # A station's ratio also ties its two pressures in bypass, where there are no losses.
        is_gated = is_station and any(other.mode == BYPASS for other in self._states)
        suction = self._shifted(self._square(inlet), -problem.links.losses.inlet_bar[link], is_gated)
        discharge = self._shifted(self._square(outlet), problem.links.losses.outlet_bar[link], is_gated)
        if state.suction.low > 0:
            self._while_on(suction, low=state.suction.low**2)
        if state.discharge.high < outlet.highest_bar + problem.links.losses.outlet_bar[link] or after:
            self._while_on(discharge, high=np.copysign(state.discharge.high**2, state.discharge.high))
        if is_station:
            self._compress(state, flow, program.named(suction, self._units.potential, 0.0), discharge, outlet)
            return
        if state.drop.low > -inf:
            self._while_on(self._shifted(suction, -state.drop.low) - discharge, -margin)
        if state.drop.high < inlet.highest_bar:
            self._while_on(discharge - self._shifted(suction, -state.drop.high), -margin)
        if state.ratio.low > 0:
            self._while_on(discharge - state.ratio.low**2 * suction, low=0.0)
        if state.ratio.high < inf:
            self._while_on(discharge - state.ratio.high**2 * suction, high=0.0)

    def _compress(
        self, state: LinkState, flow: Linear, suction: Linear, discharge: Linear, outlet: End
    ) -> None:
        program, problem, units, link = self._program, self._problem, self._units, self._link
        gas, links = problem.gas, problem.links
        highest = state.discharge.high
        if not problem.drag(link)[1]:
            highest = min(highest, outlet.highest_bar + links.losses.outlet_bar[link])
        most = min(state.ratio.high, highest / state.suction.low if state.suction.low > 0 else inf)
        ratio = program.variable(_RATIO_UNIT, 1.0)
        program.ratios.append(ratio.column)
        limits = [
            (min(other.ratio.low, 1e4) ** 2, most**2 + MARGIN[""]) if on else (1.0, 1.0)
            for on, other in zip(self._is_on, self._states, strict=True)
        ]
        program.require_by(self._link, ratio, limits)
        tied = [
            (-self._margin, self._margin) if on or other.mode == BYPASS else _FREE
            for on, other in zip(self._is_on, self._states, strict=True)
        ]
        program.require_by(self._link, program.product(ratio, suction, units.potential) - discharge, tied)
        head = program.curve(self._head_law, ratio, program.variable(_HEAD_UNIT, 0.0, like=ratio))
        if not gas.is_ideal:
            z = program.variable(1.0, *gas.compressibilities(Interval(0.0, inf)), like=suction)
            head = program.product(head, program.curve(self._compressibility_law, suction, z), _HEAD_UNIT)
        work = program.product(head, flow, units.work)
        if problem.configurations(link):
            fuel = program.variable(units.work)
            columns = np.array([each.column for each in (fuel, work, flow, suction, ratio)])
            program.disjunctions.append(MachinePlanes(problem, link, self._states, self._is_on, columns))
        else:
            program.require(work, high=state.power.high * links.efficiency[link])
            fuel = work * (1 / (links.efficiency[link] * links.drive_efficiency[link]))
            fuel += links.idle_fuel_kw[link] * program.chosen(self._link, self._is_on)
        resting = program.choices[self._link].columns[~np.array(self._is_on)]
        self.compressions.append(
            Compression(link, state.sense, resting, flow, suction, ratio, head, work, fuel)
        )
