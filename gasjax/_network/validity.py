"""The range in which each law for z has been compared with a reference equation of state."""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from gasjax._errors import notify
from gasjax._network.arrays import Described
from gasjax._network.values import is_traced


class Range(NamedTuple):
    quantity: str
    per: str | None  # the attribute that it is divided by
    lowest: float
    highest: float


_PRESSURE = "pressure_bar"
RANGES = {
    "papay": (
        Range(_PRESSURE, "critical_pressure_bar", 0, 3.3),
        Range("temperature_k", "critical_temperature_k", 1.36, 1.85),
    ),
    "aga": (
        Range(_PRESSURE, "critical_pressure_bar", 0, 1.8),
        Range("temperature_k", "critical_temperature_k", 1.3, 1.85),
    ),
    "cnga": (
        Range(_PRESSURE, None, 0, 100),
        Range("temperature_k", None, 273, 345),
        Range("molar_mass_kg_kmol", None, 16, 19),
    ),
    # A falling z levels off near 130 bar, where a line goes on. A rising one, hydrogen's, stays straight.
    "linear": (Range(_PRESSURE, None, 0, 100),),
    "rising": (Range(_PRESSURE, None, 0, 200),),
}


def warn_outside_range(net: Described, pressure_bar: Any) -> None:
    """One notice for each range that the gas or a pressure leaves. Takes batches; skips NaN and tracers."""
    law, numbers = net._topology.gas_law, net._numbers
    if law == "constant" or pressure_bar is None or is_traced(pressure_bar):
        return
    slope = numbers["compressibility_slope_per_bar"]
    rising = law == "linear" and not is_traced(slope) and np.all(np.asarray(slope) > 5e-4)
    highest = np.fmax.reduce(np.asarray(pressure_bar), axis=-1, initial=-inf)
    for quantity, per, lowest, greatest in RANGES["rising" if rising else law]:
        pair = highest if quantity == _PRESSURE else numbers[quantity], numbers[per] if per else 1.0
        if is_traced(pair):
            continue
        values, scales = np.asarray(pair[0]), np.asarray(pair[1])
        outside = (values > greatest * scales) | ((values < lowest * scales) & (values > 0))
        if outside.any():
            value, scale = (np.broadcast_to(x, outside.shape)[outside][0] for x in (values, scales))
            # Without the pressure reached, the text repeats and Python shows it once.
            fault = "a pressure lies above that" if quantity == _PRESSURE else f"it is {value:.4g}"
            notify(
                f"the {law} law for compressibility holds for {quantity} from {lowest * scale:.4g} to "
                f"{greatest * scale:.4g}, but {fault}; z may be off by more than 3%"
            )
