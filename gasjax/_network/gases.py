"""Ready-made gases and their blends."""

from collections.abc import Mapping
from math import inf
from numbers import Real
from typing import Any, NamedTuple

from gasjax._errors import InputError
from gasjax._network.schema import BY_NAME, BY_TABLE
from gasjax._network.values import shown, suggestion
from gasjax._physics.gas import ATMOSPHERE_BAR, MOLAR_GAS_CONSTANT, PASCAL_PER_BAR


class _Component(NamedTuple):
    molar_mass: float  # kg/kmol
    heat_capacity: float  # c_p/R of the ideal gas at 10 °C
    critical_bar: float
    critical_k: float
    viscosity: float  # Pa s, at 50 bar and 10 °C
    heating_value: float  # MJ/kmol, net
    normal_z: float
    # z ≈ 1 + slope·(288.15 K/T)^fading·p, fitted to CoolProp up to 100 bar.
    slope: float
    fading: float


_COMPONENTS = {
    # By mole: 89% methane, 5% ethane, 1.5% propane, 3% nitrogen, 1.5% carbon dioxide.
    "natural_gas": _Component(17.9435, 4.369, 46.13, 198.76, 1.180e-5, 816.5, 0.9973, -2.110e-3, 4.2),
    "methane": _Component(16.0428, 4.232, 45.99, 190.56, 1.159e-5, 802.7, 0.9976, -1.786e-3, 4.25),
    "hydrogen": _Component(2.01588, 3.453, 12.96, 33.14, 0.864e-5, 241.8, 1.0006, 6.12e-4, 0.68),
}
# The slope of z is quadratic in the mole fractions, like a second virial coefficient. This is its cross term.
_HYDROGEN_CROSS_SLOPE = 4.85e-4
_FRACTIONS_MAY_MISS = 1e-6


def gas(composition: str | Mapping[str, float] = "natural_gas", **overrides: Any) -> dict[str, Any]:
    """The `gas` table for "natural_gas", "methane", "hydrogen", or a blend `{name: mole fraction}`.

    Pass it as `Network.from_tables(..., gas=table)` or `net.replace(**table)`. Keywords set any key of the
    table. z follows Papay, or with hydrogen a straight line that is fitted for `temperature_k`: so set the
    temperature here.
    """
    fractions = _fractions(composition)
    keys = [attribute.key for attribute in BY_TABLE["gas"]]
    if unknown := [key for key in overrides if key not in keys]:
        raise InputError(f"gas: unknown key {key!r}{suggestion(key, keys)}" for key in unknown)
    temperature = overrides.get("temperature_k", BY_NAME["temperature_k"].default)
    if not _is_between(temperature, 1, inf):
        raise InputError(f"gas: temperature_k is {shown(temperature)}, but must be a number of kelvin")
    parts = [(fraction, _COMPONENTS[name]) for name, fraction in fractions.items()]
    mean = _Component(*(sum(x * part[k] for x, part in parts) for k in range(len(_Component._fields))))
    # Herning and Zipperer's rule.
    weighted = [(x * part.molar_mass**0.5, part.viscosity) for x, part in parts]
    normal_rt = MOLAR_GAS_CONSTANT / mean.molar_mass * 273.15
    table: dict[str, Any] = {
        "molar_mass_kg_kmol": mean.molar_mass,
        "temperature_k": temperature,
        "compressibility": "papay",
        "isentropic_exponent": mean.heat_capacity / (mean.heat_capacity - 1),
        "critical_pressure_bar": mean.critical_bar,
        "critical_temperature_k": mean.critical_k,
        "viscosity_pa_s": sum(w * viscosity for w, viscosity in weighted) / sum(w for w, _ in weighted),
        "calorific_value_mj_kg": mean.heating_value / mean.molar_mass,
        "normal_density_kg_m3": ATMOSPHERE_BAR * PASCAL_PER_BAR / (mean.normal_z * normal_rt),
    }
    wants_line = fractions.get("hydrogen") or "compressibility_slope_per_bar" in overrides
    if wants_line and "compressibility" not in overrides:
        table |= {"compressibility": 1.0, "compressibility_slope_per_bar": _slope(fractions, temperature)}
    return table | overrides


def gas_named(name: str) -> dict[str, Any]:
    return gas(name)


def _is_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) < high


def _fractions(composition: str | Mapping[str, float]) -> dict[str, float]:
    given = composition if isinstance(composition, Mapping) else {str(composition): 1.0}
    for name, fraction in given.items():
        if name not in _COMPONENTS:
            raise InputError(f"gas is {shown(name)}, but must be one of {', '.join(_COMPONENTS)}")
        if not _is_between(fraction, 0, 1 + _FRACTIONS_MAY_MISS):
            raise InputError(f"gas: the mole fraction of {name} is {shown(fraction)}, but must be 0 to 1")
    total = float(sum(given.values()))
    if abs(total - 1) > _FRACTIONS_MAY_MISS:
        raise InputError(f"gas: the mole fractions add up to {total:.7g}, but must add up to 1")
    return {name: float(fraction) / total for name, fraction in given.items()}


def _slope(fractions: Mapping[str, float], temperature_k: float) -> float:
    def pair(first: str, second: str) -> float:
        if (first == "hydrogen") != (second == "hydrogen"):
            return _HYDROGEN_CROSS_SLOPE
        parts = _COMPONENTS[first], _COMPONENTS[second]
        return sum(part.slope * (288.15 / temperature_k) ** part.fading for part in parts) / 2

    return sum(x * y * pair(a, b) for a, x in fractions.items() for b, y in fractions.items())
