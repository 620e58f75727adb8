"""An active station inside the relaxation: one of its cells is chosen, and bounds its fuel from below."""

from math import inf
from typing import NamedTuple

import numpy as np

from gasjax._optimize.switching.cells import Cell, Envelope, Stations
from gasjax._optimize.switching.curves import sampling_margin
from gasjax._optimize.switching.maps import Range
from gasjax._optimize.switching.program import Linear, Program, total
from gasjax._optimize.switching.ranges import MARGIN
from gasjax._physics.types import HostValues

_SAMPLES = 17
# Equal limits leave a cell no extent, and rounding must not empty it.
_WIDER = 1e-5
_FUEL_UNIT_KW = 100.0
# The head grows without end as the suction goes to nothing. Below this, a cell bounds it by its least value.
_LOWEST_BAR = 1e-3


class Sides(NamedTuple):
    """Potentials inside the losses, and the flow."""

    suction: Linear
    discharge: Linear
    flow: Linear


class Compression(NamedTuple):
    station: int
    sides: Sides
    cells: list[Cell]
    switches: list[Linear]
    fuel: Linear  # never more than it burns
    estimate: Linear  # about what it burns, which guides the search better

    def chosen(self, point: HostValues) -> Cell | None:
        pairs = zip(self.cells, self.switches, strict=True)
        return next((cell for cell, switch in pairs if switch.at(point) > 0.5), None)

    def position(self, stations: Stations, point: HostValues) -> Cell | None:
        """Where the station runs in a solution, as a cell with no extent."""
        if (cell := self.chosen(point)) is None:
            return None
        suction, discharge = (float(stations.laws.gas.pressure(side.at(point))) for side in self.sides[:2])
        values = suction, max(discharge / max(suction, _LOWEST_BAR), 1.0), max(self.sides.flow.at(point), 0.0)
        return Cell(cell.configuration, *((value, value) for value in values))

    def refine(self, stations: Stations, known: list[Cell], point: HostValues, tolerance_kw: float) -> None:
        """Split the chosen cell if the station cannot run at `point`, or burns more there than it shows."""
        cell, position = self.chosen(point), self.position(stations, point)
        if cell is None or position is None or cell not in known:
            return
        envelope = stations.envelope(self.station, position.widened(_WIDER))
        if envelope is not None and envelope.least_fuel <= self.fuel.at(point) + tolerance_kw:
            return
        where = known.index(cell)
        known[where : where + 1] = cell.split(position)


def compress(
    program: Program,
    stations: Stations,
    known_cells: dict[int, list[Cell]],
    index: int,
    active: Linear,
    sides: Sides,
    flows: Range,
    units: tuple[float, float],
    cutoff_kw: float,
) -> Compression:
    """`known_cells` gets the station's cells, shrunk to the ranges of `sides`."""
    links, gas = stations.model.links, stations.laws.gas
    suction, discharge = (gas.pressure(np.array(program.span(side))) for side in sides[:2])
    lowest = max(suction[0], links.inlet_min[index] - MARGIN, _LOWEST_BAR)
    highest = min(discharge[1], links.outlet_max[index] + MARGIN)
    ratios = max(links.ratio_min[index], discharge[0] / max(suction[1], lowest)), links.ratio_max[index]
    whole = Cell(0, (lowest, min(suction[1], highest / ratios[0])), ratios, (min(flows), max(flows)))
    whole = whole.widened(_WIDER)
    count = len(stations.model.topology.configurations[index])
    cells = known_cells.get(index, [whole._replace(configuration=number) for number in range(count or 1)])
    if cutoff_kw < inf and not count:
        # Once fuel matters, one cell would let a simple station lift half its greatest flow for nothing.
        cells = [part for cell in cells for part in cell.slices()]
    envelopes = []
    for cell in cells:
        below_outlet = whole._replace(ratio=(1.0, highest / max(cell.suction[0], lowest) * (1 + _WIDER)))
        inside = cell.within(whole)
        if (inside := inside and inside.within(below_outlet)) and (
            envelope := stations.envelope_within(index, inside, cutoff_kw)
        ):
            envelopes.append(envelope)
    cells = known_cells[index] = [envelope.cell for envelope in envelopes]
    switches = program.choice(len(cells), active)
    parts = [_cell(program, stations, *pair, units) for pair in zip(envelopes, switches, strict=True)]
    for position, side in enumerate(sides):
        low, high = program.span(side)
        rest = side - total(copies[position] for copies, _, _ in parts)
        program.between(low * (1 - active), rest, high * (1 - active))
    return Compression(
        index,
        sides,
        list(cells),
        switches,
        total(part[1] for part in parts),
        total(part[2] for part in parts),
    )


def _cell(
    program: Program, stations: Stations, envelope: Envelope, switch: Linear, units: tuple[float, float]
) -> tuple[Sides, Linear, Linear]:
    """Copies of the sides, the fuel and its estimate: all zero unless `switch` is 1."""
    gas, cell = stations.laws.gas, envelope.cell
    pressure = np.linspace(cell.suction[0] * (1 - 1e-7), cell.suction[1] * (1 + 1e-7), _SAMPLES)
    ratio = np.linspace(cell.ratio[0], cell.ratio[1] + 1e-7, _SAMPLES)
    before, after = gas.potential(pressure), gas.potential(pressure[:, None] * ratio)
    suction, discharge = (program.variable(0, most, units[0]) for most in (before[-1], after[-1, -1]))
    flow = program.variable(0, cell.flow[1], units[1])
    program.between(before[0] * switch, suction, before[-1] * switch)
    program.between(cell.flow[0] * switch, flow, cell.flow[1] * switch)

    def line_below(values: HostValues) -> Linear:
        slope = (values[-1] - values[0]) / (before[-1] - before[0])
        rest = values - slope * before
        return slope * suction + (rest.min() - sampling_margin(rest)) * switch

    program.between(line_below(after[:, 0]), discharge, -line_below(-after[:, -1]))
    if envelope.volume_flow[1] < inf:
        density = stations.laws.density(pressure)
        least, most = envelope.volume_flow
        program.between(least * line_below(density), flow, -most * line_below(-density))

    # Two planes under the head, exact at opposite corners, and McCormick's two planes under flow times head.
    head = gas.compressibility(pressure)[:, None] * gas.lift(ratio)
    heads = []
    for side, edge in ((-1, 0), (0, -1)):
        by_discharge = (head[side, -1] - head[side, 0]) / (after[side, -1] - after[side, 0])
        rest = head - by_discharge * after
        by_suction = (rest[-1, edge] - rest[0, edge]) / (before[-1] - before[0])
        rest -= by_suction * before[:, None]
        shift = (rest - sampling_margin(rest, axis=0)).min() - _dip(rest)
        heads.append(by_discharge * discharge + by_suction * suction + shift * switch)
    most_work = min(envelope.work_max, cell.flow[1] * envelope.head[1])
    work = program.variable(0, most_work + MARGIN, _FUEL_UNIT_KW)
    program.at_most(envelope.head[0] * flow, work)
    for plane in heads:
        for at_flow, at_head in zip(cell.flow, envelope.head, strict=True):
            program.at_most(at_flow * plane + at_head * (flow - at_flow * switch), work)

    linear = envelope.idle_fuel * switch + envelope.fuel_per_work * work
    most_fuel = max(envelope.least_fuel, program.span(linear)[1], 0.0)
    fuel = program.variable(min(envelope.least_fuel, 0.0), most_fuel, _FUEL_UNIT_KW)
    program.at_most(linear, fuel)
    program.at_most(envelope.least_fuel * switch, fuel)
    # McCormick's planes show no fuel for a middling flow and lift. The estimate charges the lift.
    above = program.variable(0, 2 * envelope.head[1] + 1, 1.0)
    for plane in heads:
        program.at_most(plane - envelope.head[0] * switch, above)
    estimate = program.variable(
        *program.span(fuel + envelope.fuel_per_work * cell.flow[1] * above), _FUEL_UNIT_KW
    )
    middling = envelope.head[0] * flow + sum(cell.flow) / 2 * above
    program.at_most(fuel, estimate)
    program.at_most(envelope.idle_fuel * switch + envelope.fuel_per_work * middling, estimate)
    return Sides(suction, discharge, flow), fuel, estimate


def _dip(values: HostValues) -> float:
    """How far a smooth function may dip below its samples along the last axis. A concave one does not."""
    return max(np.diff(values, 2).max(), 0.0) / 2
