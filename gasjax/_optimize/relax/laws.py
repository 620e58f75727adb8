"""The laws of gas and pipes on NumPy arrays of any shape, without compiling for any shape or topology.

A real gas is read from a table of the laws in `_physics`, rounded outward.
"""

import numpy as np

from gasjax._optimize.relax.intervals import Interval
from gasjax._physics import gas as laws
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import HostIndex, HostMask, HostValues, Values
from gasjax._programs import on_host, stored_jit

# The laws hold z from 200 bar on, so that Π/p² is constant at the far end of the table.
_GRID = np.concatenate([np.linspace(1e-6, 200, 4096), np.geomspace(200, 2e4, 1025)[1:]])
_ROUNDING = 1e-12
_CHUNK = 1024


@stored_jit
def _compiled_drop(law: ArcLaw, flow: Values) -> Values:
    return law.drop(flow)


def drop(law: ArcLaw, flow: HostValues, arcs: HostIndex | None = None) -> HostValues:
    """The fall in scaled potential along `arcs`, by default all, which run along the last axis."""
    arcs = np.arange(len(law.resistance)) if arcs is None else arcs
    if law.user_law is None and law.reynolds_per_flow is None:
        magnitude = np.abs(flow) if law.exponent is None else np.abs(flow) ** law.exponent[arcs]
        return np.asarray(law.height_factor[arcs] * law.resistance[arcs]) * flow * magnitude
    padding = (0, -flow.size % _CHUNK)
    chunks = (np.pad(each.ravel(), padding).reshape(-1, _CHUNK) for each in np.broadcast_arrays(arcs, flow))
    with on_host():
        drops = [_compiled_drop(law.take(which), flows) for which, flows in zip(*chunks, strict=True)]
    return np.ravel(drops)[: flow.size].reshape(flow.shape)


def is_lossless(law: ArcLaw) -> HostMask:
    return np.asarray(law.resistance == 0) & (True if law.is_pipe is None else ~np.asarray(law.is_pipe))


@stored_jit
def _tabulate(gas: laws.Gas, pressure: Values) -> tuple[Values, Values]:
    return laws.potential(gas, pressure), laws.compressibility(gas, pressure)


class _Table:
    """Linear interpolation, and its greatest error: no more than the second difference nearby."""

    def __init__(self, x: HostValues, y: HostValues) -> None:
        bend = np.abs(np.diff(np.diff(y) / np.diff(x))) * np.maximum(np.diff(x)[1:], np.diff(x)[:-1])
        error = _ROUNDING + np.pad(bend, 1, mode="edge")
        error = np.maximum(error, np.maximum(np.roll(error, 1), np.roll(error, -1)))
        self._x, self._y = x, {-1: y - error, 0: y, 1: y + error}

    def __call__(self, x: HostValues, side: int) -> HostValues:
        return np.interp(x, self._x, self._y[side])


class HostGas:
    """`side` is -1 to round down, 1 to round up, and 0 for the nearest value."""

    def __init__(self, gas: laws.Gas) -> None:
        self.is_ideal = gas.law == "constant"
        self.rt = float(gas.rt)
        self.ambient_c = float(gas.ambient_temperature_k) - 273.15
        self.power = 1 - 1 / float(gas.isentropic_exponent)
        self._z = float(gas.compressibility)
        # Far outside its range a law reaches z = 0. The potential then means nothing, and nor would a bound.
        self.is_sound = True
        # The greatest slope of ½·ln Π against ln p, for each pressure of the table and all below it.
        self._steepest = np.ones(len(_GRID))
        if not self.is_ideal:
            with on_host():
                potential, z = (np.asarray(values) for values in _tabulate(gas, _GRID))
            self.is_sound = bool(z.min() > 0.01 and (np.diff(potential) > 0).all())
            root = np.sqrt(potential) if self.is_sound else _GRID
            self._potential_over_square = _Table(_GRID, (root / _GRID) ** 2)
            self._pressure_over_root = _Table(root, _GRID / root)
            self._z_table = _Table(_GRID, z)
            self._steepest = np.maximum.accumulate(_GRID**2 / (z * potential)) * (1 + 1e-3)
            self._turning_points = _GRID[[z.argmin(), z.argmax()]]

    def potential(self, pressure: HostValues, side: int = 0) -> HostValues:
        square = np.maximum(pressure, 0.0) ** 2
        return square if self.is_ideal else square * self._potential_over_square(pressure, side)

    def pressure(self, potential: HostValues, side: int = 0) -> HostValues:
        root = np.sqrt(np.maximum(potential, 0.0))
        return root if self.is_ideal else root * self._pressure_over_root(root, side)

    def compressibility(self, pressure: HostValues, side: int = 0) -> HostValues:
        return np.full(np.shape(pressure), self._z) if self.is_ideal else self._z_table(pressure, side)

    def potentials(self, pressure: Interval) -> Interval:
        return Interval(self.potential(pressure.low, -1), self.potential(pressure.high, 1))

    def pressures(self, potential: Interval) -> Interval:
        return Interval(self.pressure(potential.low, -1), self.pressure(potential.high, 1))

    def compressibilities(self, pressure: Interval) -> Interval:
        if self.is_ideal:
            return Interval(self._z, self._z)
        # No law has more than one turning point.
        turning = [np.minimum(np.maximum(at, pressure.low), pressure.high) for at in self._turning_points]
        points = np.array(np.broadcast_arrays(pressure.low, pressure.high, *turning))
        return Interval(self._z_table(points, -1).min(axis=0), self._z_table(points, 1).max(axis=0))

    def log_slope(self, highest_bar: HostValues) -> HostValues:
        """The most that ½·ln Π rises for each unit of ln p, up to this pressure."""
        return np.interp(highest_bar, _GRID, self._steepest)

    def head_over_z(self, ratio: HostValues) -> HostValues:
        """Adiabatic head over z, in kJ/kg."""
        return self.rt / (1000 * self.power) * (ratio**self.power - 1)

    def ratio(self, head_over_z: HostValues) -> HostValues:
        return (1 + head_over_z * 1000 * self.power / self.rt) ** (1 / self.power)
