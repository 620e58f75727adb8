"""Ready-made gases and their blends."""

from collections.abc import Mapping
from math import inf
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gasjax._errors import InputError
from gasjax._network import units
from gasjax._network.schema import BY_NAME, BY_TABLE, NODE_GAS
from gasjax._network.values import is_traced, shown, suggestion
from gasjax._physics.gas import AIR_MOLAR_MASS, ATMOSPHERE_BAR, MOLAR_GAS_CONSTANT, PASCAL_PER_BAR
from gasjax._physics.mixture import HYDROGEN_CROSS_SLOPE, HYDROGEN_Z, NATURAL_GAS_Z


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
    "natural_gas": _Component(17.9435, 4.369, 46.13, 198.76, 1.180e-5, 816.5, 0.9973, *NATURAL_GAS_Z),
    "methane": _Component(16.0428, 4.232, 45.99, 190.56, 1.159e-5, 802.7, 0.9976, -1.786e-3, 4.25),
    "hydrogen": _Component(2.01588, 3.453, 12.96, 33.14, 0.864e-5, 241.8, 1.0006, *HYDROGEN_Z),
}
_FRACTIONS_MAY_MISS = 1e-6
_TABLE_KEYS = {attribute.key for attribute in BY_TABLE["gas"]} | {"specific_gravity"}


def gas(composition: str | Mapping[str, float] = "natural_gas", **overrides: Any) -> dict[str, Any]:
    """The `gas` table for "natural_gas", "methane", "hydrogen", or a blend `{name: mole fraction}`.

    Pass it as `Network.from_tables(..., gas=table)` or `net.replace(**table)`. Keywords set any key of the
    table. z follows Papay, or with hydrogen a straight line that is fitted for `temperature_k`: so set the
    temperature here.
    """
    fractions = _fractions(composition)
    if any(is_traced(fraction) or np.ndim(fraction) for fraction in fractions.values()):
        raise InputError("gas: the network's own mole fractions must be plain numbers")
    fractions = {name: float(fraction) for name, fraction in fractions.items()}
    overrides = with_molar_mass(_in_our_units(overrides))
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
        "hydrogen_mole_fraction": fractions.get("hydrogen", 0.0),
    }
    overrides = _in_our_units(overrides, (table | overrides)["normal_density_kg_m3"])
    _require_known(overrides)
    wants_line = fractions.get("hydrogen") or "compressibility_slope_per_bar" in overrides
    if wants_line and "compressibility" not in overrides:
        table |= {"compressibility": 1.0, "compressibility_slope_per_bar": _slope(fractions, temperature)}
    return table | overrides


def _in_our_units(table: Mapping[str, Any], normal_density: Any = None) -> dict[str, Any]:
    """Convert the keys that end in another unit. Those by volume wait until the density is known."""
    table = dict(table)
    for name in [name for name in table if name not in _TABLE_KEYS]:
        key, unit = units.meaning_of(name, _TABLE_KEYS) or ("", None)
        can_convert = unit is not None and (not unit.density_power or _is_between(normal_density, 0, inf))
        if unit and can_convert and _is_between(table[name], -inf, inf):
            if key in table:
                raise InputError(f"gas: {key} is given twice, once as {name}")
            table[key] = units.to_ours(table.pop(name), unit, units.Conditions(normal_density))
    return table


def gas_table(source: Any) -> dict[str, Any]:
    """The `gas` of a file as a table: a name, or keys with a `composition` or mole fractions among them."""
    if isinstance(source, str):
        return gas(source)
    if not isinstance(source, Mapping):
        raise InputError(f"gas must be a set of keys or a gas's name, not {shown(source)}")
    table = {key: value for key, value in source.items() if value is not None}
    if "composition" in table:
        return gas(table.pop("composition"), **{str(key): value for key, value in table.items()})
    if table.keys() & _COMPONENTS:
        return gas({key: table.pop(key) for key in list(table) if not _is_table_key(key)}, **table)
    return with_molar_mass(table)


def _is_table_key(name: object) -> bool:
    return name in _TABLE_KEYS or units.meaning_of(str(name), _TABLE_KEYS) is not None


def is_blend(table: Mapping[str, Any]) -> bool:
    return "composition" in table or not _COMPONENTS.keys().isdisjoint(table)


def is_gas_table(table: Mapping[str, Any]) -> bool:
    return is_blend(table) or any(map(_is_table_key, table))


def with_molar_mass(table: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in which `specific_gravity` has become the molar mass."""
    table = dict(table)
    if "specific_gravity" not in table:
        return table
    gravity = table.pop("specific_gravity")
    if gravity is None:
        return {"molar_mass_kg_kmol": None} | table
    if table.get("molar_mass_kg_kmol") is not None:
        raise InputError("gas: give only one of molar_mass_kg_kmol, specific_gravity")
    values = _as_numbers(gravity)
    if values is None or (not is_traced(values) and values.ndim == 0 and not 0 < values < inf):
        raise InputError(f"gas: specific_gravity is {shown(gravity)}, but must be a finite number above 0")
    return table | {"molar_mass_kg_kmol": AIR_MOLAR_MASS * values}


def entering_gas(source: Any) -> dict[str, Any]:
    """The attributes NODE_GAS for a node's key `gas`. Its numbers may be traced, or arrays over scenarios."""
    if source is None:
        return dict.fromkeys(NODE_GAS)
    if not isinstance(source, str | Mapping):
        raise InputError(f"gas must be a name, mole fractions or a set of keys, not {shown(source)}")
    if isinstance(source, Mapping) and source.keys() & {
        "molar_mass_kg_kmol",
        "specific_gravity",
        "calorific_value_mj_kg",
    }:
        # A whole table from `gasjax.gas` serves too, though only these three of its numbers vary by node.
        table = {"hydrogen_mole_fraction": 0.0} | with_molar_mass(source)
        _require_known(table)
        keys = [name.removeprefix("gas_") for name in NODE_GAS]
        if missing := [key for key in keys if table.get(key) is None]:
            raise InputError(f"gas: {missing[0]} is missing")
        return {name: table[key] for name, key in zip(NODE_GAS, keys, strict=True)}
    fractions = _fractions(source)
    molar_mass = sum(x * _COMPONENTS[name].molar_mass for name, x in fractions.items())
    heat = sum(x * _COMPONENTS[name].heating_value for name, x in fractions.items())
    return dict(zip(NODE_GAS, (molar_mass, heat / molar_mass, fractions.get("hydrogen", 0.0)), strict=True))


def _require_known(table: Mapping[str, Any]) -> None:
    if unknown := [key for key in table if key not in _TABLE_KEYS]:
        raise InputError(
            f"gas: unknown key {shown(key)}{suggestion(key, sorted(_TABLE_KEYS))}" for key in unknown
        )


def _as_numbers(value: Any) -> Any:
    """An array, or None if the value is not made of numbers."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in "iuf" else None


def _is_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) < high


def _fractions(composition: str | Mapping[str, Any]) -> dict[str, Any]:
    """Mole fractions that add up to exactly 1. Traced ones that do not come close make the gas invalid."""
    given = composition if isinstance(composition, Mapping) else {str(composition): 1.0}
    fractions = {}
    for name, fraction in given.items():
        if name not in _COMPONENTS:
            raise InputError(f"gas is {shown(name)}, but must be one of {', '.join(_COMPONENTS)}")
        x = fractions[name] = _as_numbers(fraction)
        if x is None or not (is_traced(x) or np.all((x >= 0) & (x < 1 + _FRACTIONS_MAY_MISS))):
            raise InputError(f"gas: the mole fraction of {name} is {shown(fraction)}, but must be 0 to 1")
    if len({x.shape for x in fractions.values() if x.ndim}) > 1:
        raise InputError("gas: the mole fractions differ in shape")
    total: Any = sum(fractions.values())
    wrong = abs(total - 1) > _FRACTIONS_MAY_MISS
    if is_traced(total):
        # A negative molar mass gives the scenario a status, where NaN would mean "not given".
        total = jnp.where(wrong, -1.0, total)
    elif np.any(wrong):
        first = np.extract(wrong, total)[0]
        raise InputError(f"gas: the mole fractions add up to {first:.7g}, but must add up to 1")
    return {name: x / total for name, x in fractions.items()}


def _slope(fractions: Mapping[str, float], temperature_k: float) -> float:
    def pair(first: str, second: str) -> float:
        if (first == "hydrogen") != (second == "hydrogen"):
            return HYDROGEN_CROSS_SLOPE
        parts = _COMPONENTS[first], _COMPONENTS[second]
        return sum(part.slope * (288.15 / temperature_k) ** part.fading for part in parts) / 2

    return sum(x * y * pair(a, b) for a, x in fractions.items() for b, y in fractions.items())
