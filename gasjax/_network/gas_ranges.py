"""The range in which each law for z has been compared with a reference equation of state."""

from collections.abc import Iterator, Mapping
from math import inf
from typing import Any, NamedTuple

import numpy as np

from gasjax._physics.types import HostValues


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


# Pseudocritical temperatures in K by molar mass. The highest are those of hydrogen and the alkanes, and
# the lowest those of hydrogen, nitrogen and carbon dioxide. Mixtures lie between.
_HIGHEST_CRITICAL = ((2.016, 16.04, 30.07, 44.1, 58.12), (33.1, 190.6, 305.3, 369.9, 425.1))
_LOWEST_CRITICAL = ((2.016, 28.01, 44.01), (33.1, 126.2, 304.1))
_CRITICAL_TOLERANCE = 0.1
_NATURAL_GAS_CRITICAL_K = (185, 210)
_HEAVIEST_NATURAL_GAS = 23.0  # kg/kmol, with a critical temperature in that range

Numbers = Mapping[str, HostValues]


def _ranges(law: str, numbers: Numbers) -> tuple[Range, ...]:
    rising = law == "linear" and np.all(numbers["compressibility_slope_per_bar"] > 5e-4)
    return RANGES.get("rising" if rising else law, ())


def highest_bar(law: str, numbers: Numbers) -> float:
    """The pressure up to which the law holds in every scenario."""
    ranges = [item for item in _ranges(law, numbers) if item.quantity == _PRESSURE]
    return min((item.highest * (numbers[item.per].min() if item.per else 1) for item in ranges), default=inf)


def foreign_critical_point(law: str, numbers: Numbers) -> Iterator[str]:
    """Names a critical temperature that no gas of this molar mass has."""
    if law not in ("papay", "aga"):
        return
    mass, critical = np.broadcast_arrays(numbers["molar_mass_kg_kmol"], numbers["critical_temperature_k"])
    foreign = critical > (1 + _CRITICAL_TOLERANCE) * np.interp(mass, *_HIGHEST_CRITICAL)
    foreign |= critical < (1 - _CRITICAL_TOLERANCE) * np.interp(mass, *_LOWEST_CRITICAL)
    low, high = _NATURAL_GAS_CRITICAL_K
    foreign |= (mass > _HEAVIEST_NATURAL_GAS) & (critical > low) & (critical < high)
    if foreign.any():
        yield (
            f"the {law} law for compressibility has another gas's critical point: critical_temperature_k is "
            f"{critical[foreign][0]:.4g}, which does not suit a molar mass of {mass[foreign][0]:.4g} "
            "kg/kmol. Give its own, or a number as compressibility; gasjax.gas has hydrogen and its blends"
        )


def ranges_left(law: str, numbers: Numbers, highest: Any) -> Iterator[str]:
    """One text for each range that the gas, or the highest pressure of a scenario, leaves."""
    for quantity, per, lowest, greatest in _ranges(law, numbers):
        values = np.asarray(highest if quantity == _PRESSURE else numbers[quantity])
        scales = np.asarray(numbers[per] if per else 1.0)
        outside = (values > greatest * scales) | ((values < lowest * scales) & (values > 0))
        if outside.any():
            value, scale = (np.broadcast_to(x, outside.shape)[outside][0] for x in (values, scales))
            # Without the pressure reached, the text repeats and Python shows it once.
            fault = "a pressure lies above that" if quantity == _PRESSURE else f"it is {value:.4g}"
            yield (
                f"the {law} law for compressibility holds for {quantity} from {lowest * scale:.4g} to "
                f"{greatest * scale:.4g}, but {fault}; z may be off by more than 3%"
            )
