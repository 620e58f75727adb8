"""What the machines of a configuration can do at best, from an interval grid over each machine's map."""

from math import inf
from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._optimize.model import Model
from gasjax._physics.machine import _LOWEST_EFFICIENCY, Machine, biquadratic, quadratic
from gasjax._physics.types import HostValues

Range = tuple[float, float]

# Volume flows in m³/s. The coarse grid finds the map, and the fine one covers it.
_COARSE = np.concatenate([[0.0], np.geomspace(1e-4, 1e6, 160)])
_FINE_FLOWS, _SPEEDS = 96, 48
# A biquadratic strays beyond the range of its values on a 3×3 grid by at most this share of that range.
_OVERSHOOT = (1.25**2 - 1) / 2


class Reach(NamedTuple):
    """Ranges that hold every operating point of a machine, or of several together."""

    volume_flow: Range
    head: Range
    efficiency: float  # the greatest
    power: Range


class MachineMap:
    """Boxes that cover a machine's map. Each array has the lowest values in row 0, the highest in row 1."""

    def __init__(self, model: Model, index: int) -> None:
        self.machine: Machine = jax.tree.map(lambda leaf: leaf[index], model.machines)
        self._ambient = float(model.gas.ambient_temperature_k) - 273.15
        machine = self.machine
        speeds = np.linspace(float(machine.speed_min_rpm), float(machine.speed_max_rpm), _SPEEDS + 1)
        if machine.is_piston:
            speed = np.array([speeds[:-1], speeds[1:]])
            self.volume_flow = speed * float(machine.volume_m3) / 60
            self.head = np.array([[0.0], [inf]]).repeat(_SPEEDS, axis=1)
            self.efficiency = np.full((2, _SPEEDS), float(machine.efficiency))
            self.power_max = self._power_max(speeds)
            return
        self._cover(_COARSE, speeds[::4])
        # A fitted map can have a stray second region far away, so only the steps that it touches are divided.
        touched = np.unique(self.volume_flow, axis=1)
        if touched.size:
            fine = np.linspace(touched[0], touched[1], 2 + _FINE_FLOWS // touched.shape[1])
            self._cover(np.unique(fine), speeds)

    def reach(self, density: Range, head: Range, volume_flow: Range) -> Reach | None:
        """Within these ranges of suction density, head and volume flow. None if it cannot run there."""
        machine = self.machine
        flows = (
            np.maximum(self.volume_flow[0], volume_flow[0]),
            np.minimum(self.volume_flow[1], volume_flow[1]),
        )
        lowest, highest = np.maximum(self.head[0], head[0]), np.minimum(self.head[1], head[1])
        per_head = density[0] * flows[0] / self.efficiency[1]
        highest = np.minimum(highest, self.power_max / np.maximum(per_head, 1e-12))
        if machine.is_piston:
            per_torque = 2 * np.pi * float(machine.efficiency / machine.volume_m3) / density[0]
            highest = np.minimum(highest, float(machine.torque_max_knm) * per_torque)
        runs = (flows[0] <= flows[1]) & (lowest <= highest)
        if not runs.any():
            return None
        most = np.minimum(density[1] * flows[1] * highest / self.efficiency[0], self.power_max)
        return Reach(
            (flows[0][runs].min(), flows[1][runs].max()),
            (lowest[runs].min(), highest[runs].max()),
            self.efficiency[1, runs].max(),
            ((per_head * lowest)[runs].min(), most[runs].max()),
        )

    def fuel_slope(self, power: Range) -> float:
        _, linear, square = self.machine.fuel_coefficients
        return float(linear + square * (power[0] + power[1]))

    def least_fuel(self, power: Range, slope: float = 0.0) -> float:
        """The least of fuel less `slope` times power."""
        coefficients: Any = self.machine.fuel_coefficients - np.array([0.0, slope, 0.0])
        vertex = -coefficients[1] / (2 * coefficients[2]) if coefficients[2] > 0 else power[0]
        candidates: Any = np.array([*power, np.clip(vertex, *power)])
        return float(quadratic(coefficients, candidates).min())

    def _power_max(self, speeds: HostValues) -> HostValues:
        if not self.machine.has_power_limit:
            return np.full(len(speeds) - 1, inf)
        ambient: Any = self._ambient
        available = biquadratic(self.machine.power_coefficients, ambient, _thirds(speeds))
        return _enclose(np.asarray(available))[1]

    def _cover(self, flows: HostValues, speeds: HostValues) -> None:
        machine, shape = self.machine, (len(flows) - 1, len(speeds) - 1)
        flow, speed = _thirds(flows)[:, None, :, None], _thirds(speeds)[None, :, None, :]

        def boxes(values: Any) -> HostValues:
            return _enclose(np.broadcast_to(values, (3, 3, *shape)).reshape(9, -1))

        head = boxes(biquadratic(machine.head_coefficients, flow, speed))
        head[0] = np.maximum(head[0], boxes(quadratic(machine.choke_coefficients, flow))[0]).clip(min=0.0)
        head[1] = np.minimum(head[1], boxes(quadratic(machine.surge_coefficients, flow))[1])
        on_map = head[0] <= head[1]
        efficiency = boxes(biquadratic(machine.efficiency_coefficients, flow, speed))
        self.head, self.efficiency = head[:, on_map], np.maximum(efficiency[:, on_map], _LOWEST_EFFICIENCY)
        self.volume_flow = np.array([flows[:-1], flows[1:]]).repeat(shape[1], axis=1)[:, on_map]
        self.power_max = np.tile(self._power_max(speeds), shape[0])[on_map]


def _thirds(ends: HostValues) -> Any:
    """The start, middle and end of each step."""
    return np.array([ends[:-1], (ends[:-1] + ends[1:]) / 2, ends[1:]])


def _enclose(samples: HostValues) -> HostValues:
    lowest, highest = samples.min(axis=0), samples.max(axis=0)
    margin = _OVERSHOOT * (highest - lowest) + 1e-6
    return np.array([lowest - margin, highest + margin])
