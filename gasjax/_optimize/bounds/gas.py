"""The gas laws in NumPy, rounded outward. A real gas is read from a table of the laws in `_physics`."""

import numpy as np

from gasjax._optimize.bounds.spans import Span
from gasjax._physics import gas as laws
from gasjax._physics.types import HostValues, Values
from gasjax._programs import stored_jit

# The laws hold z from 200 bar on, so that Π/p² is constant at the far end of the table.
_GRID = np.concatenate([np.linspace(1e-6, 200, 4096), np.geomspace(200, 2e4, 1025)[1:]])
_ROUNDING = 1e-12


@stored_jit
def _tabulate(gas: laws.Gas, pressure: Values) -> tuple[Values, Values]:
    return laws.potential(gas, pressure), laws.compressibility(gas, pressure)


class _Table:
    """Linear interpolation, and its greatest error: no more than the table's bend nearby."""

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
        if not self.is_ideal:
            potential, z = (np.asarray(values) for values in _tabulate(gas, _GRID))
            self.is_sound = bool(z.min() > 0.01 and (np.diff(potential) > 0).all())
            root = np.sqrt(potential) if self.is_sound else _GRID
            self._stretch = _Table(_GRID, (root / _GRID) ** 2)
            self._shrink = _Table(root, _GRID / root)
            self._z_table = _Table(_GRID, z)
            self._turning_points = _GRID[[z.argmin(), z.argmax()]]

    def potential(self, pressure: HostValues, side: int = 0) -> HostValues:
        square = np.maximum(pressure, 0.0) ** 2
        return square if self.is_ideal else square * self._stretch(pressure, side)

    def pressure(self, potential: HostValues, side: int = 0) -> HostValues:
        root = np.sqrt(np.maximum(potential, 0.0))
        return root if self.is_ideal else root * self._shrink(root, side)

    def compressibility(self, pressure: HostValues, side: int = 0) -> HostValues:
        return np.full(np.shape(pressure), self._z) if self.is_ideal else self._z_table(pressure, side)

    def potentials(self, pressure: Span) -> Span:
        return Span(self.potential(pressure.low, -1), self.potential(pressure.high, 1))

    def pressures(self, potential: Span) -> Span:
        return Span(self.pressure(potential.low, -1), self.pressure(potential.high, 1))

    def compressibilities(self, pressure: Span) -> Span:
        if self.is_ideal:
            return Span(self._z, self._z)
        # No law has more than one turning point.
        turning = [np.minimum(np.maximum(at, pressure.low), pressure.high) for at in self._turning_points]
        points = np.array(np.broadcast_arrays(pressure.low, pressure.high, *turning))
        return Span(self._z_table(points, -1).min(axis=0), self._z_table(points, 1).max(axis=0))

    def lift(self, ratio: HostValues) -> HostValues:
        """Adiabatic head over z, in kJ/kg."""
        return self.rt / (1000 * self.power) * (ratio**self.power - 1)

    def ratio(self, lift: HostValues) -> HostValues:
        return (1 + lift * 1000 * self.power / self.rt) ** (1 / self.power)
