"""The operating range of an active station as a union of boxes, each with linear bounds on its fuel."""

from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np

from gasjax._optimize.bounds.spans import Span
from gasjax._optimize.model import Model
from gasjax._optimize.switching.laws import Laws
from gasjax._optimize.switching.maps import MachineMap, Range, Reach

_SIDES = ("suction", "ratio", "flow")
_SLICE = 2.5


class Cell(NamedTuple):
    configuration: int
    suction: Range  # in bar, inside the losses
    ratio: Range
    flow: Range

    def within(self, other: "Cell") -> "Cell | None":
        sides = [_overlap(getattr(self, side), getattr(other, side)) for side in _SIDES]
        return Cell(self.configuration, *sides) if all(low <= high for low, high in sides) else None

    def widened(self, share: float) -> "Cell":
        suction, ratio, flow = (
            (low * (1 - share), high * (1 + share)) for low, high in (self.suction, self.ratio, self.flow)
        )
        return Cell(self.configuration, suction, (max(ratio[0], 1.0), ratio[1]), flow)

    def slices(self) -> list["Cell"]:
        """By ratio, if its range is wide. Fuel goes with the lift, so the slices shrink towards no lift."""
        low, high = self.ratio
        if high - 1 <= max(_SLICE**2 * (low - 1), 0.1):
            return [self]
        cuts = 1 + (high - 1) / _SLICE ** np.arange(4, 0, -1)
        ends = [low, *cuts[cuts > max(low + (low - 1) / 2, 1.01)], high]
        return [self._replace(ratio=pair) for pair in pairwise(ends)]

    def split(self, point: "Cell") -> list["Cell"]:
        """Across the side that leaves the fuel least certain, near the lowest corner of `point`."""
        if len(slices := self.slices()) > 1:
            return slices
        doubt = {
            "suction": 1 - (self.suction[0] / self.suction[1]) ** 2,
            "ratio": 1.5 * (self.ratio[1] - self.ratio[0]) / max(self.ratio[1] - 1, 1e-3),
            "flow": (self.flow[1] - self.flow[0]) / max(self.flow[1], 1e-3),
        }
        side = max(doubt, key=doubt.__getitem__)
        low, high = getattr(self, side)
        room = (high - low) * 0.2
        cut = float(np.clip(getattr(point, side)[0], low + room, high - room))
        return [self._replace(**{side: half}) for half in ((low, cut), (cut, high))]  # type: ignore[arg-type]


class Envelope(NamedTuple):
    """What holds all over a cell. *Work* is flow times head, in kW."""

    cell: Cell  # shrunk to where the station can run
    head: Range
    volume_flow: Range
    work_max: float
    least_fuel: float
    # Fuel is at least `idle_fuel + fuel_per_work * work`.
    idle_fuel: float
    fuel_per_work: float


class Stations:
    def __init__(self, model: Model, laws: Laws) -> None:
        self.model, self.laws = model, laws
        # A fitted fuel curve could fall below zero, and one station could then burn more than all together.
        self.burn_fuel = model.machines is None or bool(
            (np.asarray(model.machines.fuel_coefficients)[:, :2] >= 0).all()
        )
        self._maps: dict[int, MachineMap] = {}

    def envelope_within(self, station: int, cell: Cell, cutoff_kw: float) -> Envelope | None:
        """That of the part of the cell where the station burns no more than `cutoff_kw`."""
        envelope = self.envelope(station, cell)
        if envelope is None or not self.burn_fuel:
            return envelope
        if envelope.least_fuel > cutoff_kw:
            return None
        cell, gas = envelope.cell, self.laws.gas
        work = (
            min(envelope.work_max, (cutoff_kw - envelope.idle_fuel) / max(envelope.fuel_per_work, 1e-12))
            + 1e-6
        )
        flow = work / max(envelope.head[0], 1e-12)
        ratio = gas.ratio(
            min(work / max(cell.flow[0], 1e-12) / gas.compressibilities(Span(*cell.suction)).low, 1e6)
        )
        if flow >= cell.flow[1] and ratio >= cell.ratio[1]:
            return envelope
        shrunk = cell.within(cell._replace(ratio=(1.0, ratio), flow=(0.0, flow)))
        return shrunk and self.envelope(station, shrunk)

    def envelope(self, station: int, cell: Cell) -> Envelope | None:
        """None if the station cannot run anywhere in the cell."""
        links, laws = self.model.links, self.laws
        head = self._heads(cell.suction, cell.ratio)
        idle, power_max = float(links.idle_fuel_kw[station]), float(links.power_max_kw[station]) * (1 + 1e-5)
        configurations = self.model.topology.configurations[station]
        if not configurations:
            efficiency, least_work = float(links.efficiency[station]), cell.flow[0] * head[0]
            per_work = 1 / (efficiency * float(links.drive_efficiency[station]))
            if least_work > efficiency * power_max:
                return None
            least = idle + per_work * least_work
            return Envelope(cell, head, (0.0, inf), efficiency * power_max, least, idle, per_work)

        stages = [
            [self._map(index) for index in stage] for stage in configurations[cell.configuration].stages
        ]
        found = (
            self._in_parallel(stages[0], cell, head) if len(stages) == 1 else self._in_series(stages, cell)
        )
        if found is None:
            return None
        reaches, volume_flow, ratio, saving = found
        density = laws.density(np.array(cell.suction))
        flow = volume_flow[0] * density[0], volume_flow[1] * density[1]
        shrunk = cell.within(cell._replace(ratio=ratio, flow=flow))
        if shrunk is None or sum(reach.power[0] for reach in reaches) > power_max:
            return None
        head = self._heads(shrunk.suction, shrunk.ratio)
        running = list(zip((machine for stage in stages for machine in stage), reaches, strict=True))
        slope = max(min(machine.fuel_slope(reach.power) for machine, reach in running), 0.0)
        power_per_work = saving / max(reach.efficiency for reach in reaches)
        return Envelope(
            shrunk,
            head,
            volume_flow,
            min(power_max, sum(reach.power[1] for reach in reaches)) / power_per_work,
            idle + sum(machine.least_fuel(reach.power) for machine, reach in running),
            idle + sum(machine.least_fuel(reach.power, slope) for machine, reach in running),
            slope * power_per_work,
        )

    def _in_parallel(
        self, machines: list[MachineMap], cell: Cell, head: Range
    ) -> tuple[list[Reach], Range, Range, float] | None:
        """Each machine's reach; the ranges of their volume flow and ratio; the share of the work they do."""
        laws = self.laws
        density = laws.density(cell.suction[0]), laws.density(cell.suction[1])
        asked = cell.flow[0] / density[1], cell.flow[1] / density[0]
        shares = [(0.0 if len(machines) > 1 else asked[0], asked[1])] * len(machines)
        for _ in range(min(len(machines), 2)):
            found = [
                machine.reach(density, head, share) for machine, share in zip(machines, shares, strict=True)
            ]
            reaches = [reach for reach in found if reach is not None]
            if len(reaches) < len(machines):
                return None
            head = max(reach.head[0] for reach in reaches), min(reach.head[1] for reach in reaches)
            flows = np.array([reach.volume_flow for reach in reaches])
            others = flows.sum(axis=0) - flows
            shares = [(asked[0] - most, asked[1] - least) for least, most in others]
        z = laws.gas.compressibilities(Span(*cell.suction))
        highest = min(float(machine.machine.ratio_max) for machine in machines)
        ratio = laws.gas.ratio(head[0] / z.high), laws.gas.ratio(head[1] / z.low)
        return reaches, (flows[:, 0].sum(), flows[:, 1].sum()), (ratio[0], min(ratio[1], highest)), 1.0

    def _in_series(
        self, stages: list[list[MachineMap]], cell: Cell
    ) -> tuple[list[Reach], Range, Range, float] | None:
        """As `_in_parallel`. Each stage may take any part of the ratio that the others can leave to it."""
        gas = self.laws.gas
        ratios = np.array([(1.0, cell.ratio[1])] * len(stages))
        for _ in range(2):
            reaches, flows = [], []
            for index, machines in enumerate(stages):
                others = np.delete(ratios, index, axis=0).prod(axis=0)
                ratio = _overlap(ratios[index], (cell.ratio[0] / others[1], cell.ratio[1] / others[0]))
                low, high = np.array(cell.suction) * ratios[:index].prod(axis=0)
                head = self._heads((low, high), ratio)
                found = self._in_parallel(machines, cell._replace(suction=(low, high)), head)
                if found is None:
                    return None
                ratios[index] = _overlap(ratio, found[2])
                if ratios[index, 0] > ratios[index, 1]:
                    return None
                reaches += found[0]
                flows.append(found[1])
        # The gas cools between stages, so they do less work than one stage, but no less than isothermal work.
        most = max(cell.ratio[1], 1 + 1e-6)
        z = gas.compressibilities(Span(cell.suction[0], cell.suction[1] * most))
        saving = z.low / z.high * gas.rt / 1000 * np.log(most) / gas.lift(most)
        return reaches, flows[0], (ratios[:, 0].prod(), ratios[:, 1].prod()), saving

    def _heads(self, suction: Range, ratio: Range) -> Range:
        gas = self.laws.gas
        z = gas.compressibilities(Span(*suction))
        return z.low * gas.lift(ratio[0]), z.high * gas.lift(ratio[1])

    def _map(self, index: int) -> MachineMap:
        if index not in self._maps:
            self._maps[index] = MachineMap(self.model, index)
        return self._maps[index]


def _overlap(first: Range, second: Range) -> Range:
    return max(first[0], second[0]), min(first[1], second[1])
