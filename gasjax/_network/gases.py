"""Ready-made gases and their blends."""

from collections.abc import Mapping
from math import inf, nan
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gasjax._errors import InputError
from gasjax._network import basis, components, units
from gasjax._network.schema import BASE_CONDITIONS, BY_NAME, BY_TABLE, NODE_GAS
from gasjax._network.values import is_traced, shown, suggestion
from gasjax._physics.calorific import GROSS, NET
from gasjax._physics.gas import AIR_MOLAR_MASS, ATMOSPHERE_BAR, MOLAR_GAS_CONSTANT, PASCAL_PER_BAR
from gasjax._physics.types import array_module

_TABLE_KEYS = {attribute.key for attribute in BY_TABLE["gas"]} | {"specific_gravity"}


class Conventions(NamedTuple):
    """How a network measures energies and standard volumes. Each may be traced, or have a scenario axis."""

    calorific_basis: Any = nan  # its code
    base_temperature_k: Any = nan
    base_pressure_bar: Any = nan

    @classmethod
    def of(cls, numbers: Mapping[str, Any]) -> "Conventions":
        given = (numbers[name] for name in cls._fields)
        return cls._make(values if is_traced(values) else np.asarray(values) for values in given)

    def updated(self, table: Mapping[str, Any]) -> "Conventions":
        """With what a gas table, which is not checked yet, says of them."""
        found = {key: float(table[key]) for key in BASE_CONDITIONS if _is_between(table.get(key), 1e-9, inf)}
        if isinstance(word := table.get(basis.KEY), str) and not isinstance(word, basis.DefaultNet):
            found[basis.KEY] = basis.code_of(word)
        return self._replace(**found)

    def conditions(self, normal_density: Any = nan) -> units.Conditions:
        return units.Conditions(
            normal_density,
            base_temperature_k=self.base_temperature_k,
            base_pressure_bar=self.base_pressure_bar,
        )


NO_CONVENTIONS = Conventions()


def gas(composition: str | Mapping[str, float] = "natural_gas", **overrides: Any) -> dict[str, Any]:
    """The `gas` table for "natural_gas", "methane", "biomethane", "hydrogen", or `{name: mole fraction}`.

    An analysis may also have ethane to hexane, nitrogen, carbon dioxide and oxygen, by name or formula.
    Pass it as `Network.from_tables(..., gas=table)` or `net.replace(**table)`. Keywords set any key of the
    table, such as `calorific_basis="gross"`. z follows Papay, or with hydrogen a straight line that is fitted
    for `temperature_k`: so set the temperature here.
    """
    if overrides.get(basis.KEY) is None and basis.first_in_btu(overrides):
        overrides[basis.KEY] = "gross"
    return _blend(composition, overrides, NO_CONVENTIONS)


def _blend(composition: Any, overrides: Mapping[str, Any], conventions: Conventions) -> dict[str, Any]:
    fractions = components.fractions_of(composition)
    if any(is_traced(fraction) or np.ndim(fraction) for fraction in fractions.values()):
        raise InputError("gas: the network's own mole fractions must be plain numbers")
    fractions = {name: float(fraction) for name, fraction in fractions.items()}
    overrides = with_molar_mass(_in_our_units(overrides))
    temperature = overrides.get("temperature_k", BY_NAME["temperature_k"].default)
    if not _is_between(temperature, 1, inf):
        raise InputError(f"gas: temperature_k is {shown(temperature)}, but must be a number of kelvin")
    if overrides.get(basis.KEY) is not None:
        basis.code_of(overrides[basis.KEY])
    conventions = conventions.updated(overrides)
    mean = components.mean(fractions)
    normal_rt = MOLAR_GAS_CONSTANT / mean.molar_mass * 273.15
    table: dict[str, Any] = {
        "molar_mass_kg_kmol": mean.molar_mass,
        "temperature_k": temperature,
        "compressibility": "papay",
        "isentropic_exponent": mean.heat_capacity / (mean.heat_capacity - 1),
        "critical_pressure_bar": mean.critical_bar,
        "critical_temperature_k": mean.critical_k,
        "viscosity_pa_s": components.viscosity(fractions),
        # A gas that does not burn has none.
        "calorific_value_mj_kg": _heat_of(mean, conventions) if mean.gross else None,
        "normal_density_kg_m3": ATMOSPHERE_BAR
        * PASCAL_PER_BAR
        / (components.normal_z(fractions) * normal_rt),
        "hydrogen_mole_fraction": fractions.get("hydrogen", 0.0),
    }
    overrides = _in_our_units(overrides, conventions.conditions())
    overrides = _in_our_units(overrides, conventions.conditions((table | overrides)["normal_density_kg_m3"]))
    _require_known(overrides)
    wants_line = fractions.get("hydrogen") or "compressibility_slope_per_bar" in overrides
    if wants_line and "compressibility" not in overrides:
        slope = components.z_slope(fractions, temperature)
        table |= {"compressibility": 1.0, "compressibility_slope_per_bar": slope}
    if _is_unstated(conventions.calorific_basis) and _is_analysed(table, overrides):
        return table | overrides | {basis.KEY: basis.DefaultNet("net")}
    return table | overrides


def _heat_of(mean: components.Component, conventions: Conventions) -> Any:
    """In MJ/kg, on the network's basis."""
    is_gross = conventions.calorific_basis == GROSS
    if not is_traced(is_gross) and not np.ndim(is_gross):
        return (mean.gross if is_gross else mean.net) / mean.molar_mass
    return array_module(is_gross, mean.net).where(is_gross, mean.gross, mean.net) / mean.molar_mass


def _is_analysed(table: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    """Whether a blend's calorific value follows from its components, and is not that of a named gas."""
    if basis.HEAT in given:
        return False
    numbers = [table[name.removeprefix("gas_")] for name in NODE_GAS]
    return all(_is_between(number, 0, inf) for number in numbers) and not basis.is_named_net(*numbers)


def is_analysis(source: Any) -> bool:
    """Whether a node's `gas` lists components, so that its numbers do not tell which gas it is."""
    names = {components.named(name) for name in source} if isinstance(source, Mapping) else set()
    return None not in names and len(names - {"hydrogen"}) > 1


def _in_our_units(table: Mapping[str, Any], conditions: units.Conditions | None = None) -> dict[str, Any]:
    """Convert the keys that end in another unit. Those by volume wait for the conditions that they need."""
    table = dict(table)
    for name in [name for name in table if name not in _TABLE_KEYS]:
        key, unit = units.meaning_of(name, _TABLE_KEYS) or ("", None)
        if unit is None or not _is_between(table[name], -inf, inf):
            continue
        if conditions is None and (unit.density_power or unit.volume_power):
            continue
        if conditions and unit.density_power and not _is_between(conditions.normal_density_kg_m3, 0, inf):
            continue
        if key in table:
            raise InputError(f"gas: {key} is given twice, once as {name}")
        table[key] = units.to_ours(table.pop(name), unit, conditions or units.Conditions())
    return table


def gas_table(source: Any, conventions: Conventions = NO_CONVENTIONS) -> dict[str, Any]:
    """The `gas` of a file as a table: a name, or keys with a `composition` or mole fractions among them."""
    if isinstance(source, str):
        return _blend(source, {}, conventions)
    if not isinstance(source, Mapping):
        raise InputError(f"gas must be a set of keys or a gas's name, not {shown(source)}")
    table = {key: value for key, value in source.items() if value is not None}
    if "composition" in table:
        return _blend(
            table.pop("composition"), {str(key): value for key, value in table.items()}, conventions
        )
    if is_blend(table):
        return _blend(
            {key: table.pop(key) for key in list(table) if not _is_table_key(key)}, table, conventions
        )
    table = with_molar_mass(table)
    return with_heat_on(table, conventions.updated(table).calorific_basis)


def with_heat_on(table: dict[str, Any], code: Any) -> dict[str, Any]:
    """A table from `gasjax.gas` has a net value, which becomes the gross one in a network that is gross."""
    is_analysed = isinstance(table.get(basis.KEY), basis.DefaultNet)
    if is_analysed and not _is_unstated(code):
        table = {key: value for key, value in table.items() if key != basis.KEY}
    mass = table.get("molar_mass_kg_kmol")
    heat = table.get(basis.HEAT)
    hydrogen = table.get("hydrogen_mole_fraction", 0.0)
    if not all(_is_between(number, 0, inf) for number in (mass, heat, hydrogen)) or not mass:
        return table
    if not is_analysed and not basis.is_named_net(mass, heat, hydrogen):
        return table
    return table | {basis.HEAT: basis.rebased(mass, heat, hydrogen, NET, code)[()]}


def _is_unstated(code: Any) -> bool:
    return not is_traced(code) and bool(np.isnan(code).all())


def _is_table_key(name: object) -> bool:
    return name in _TABLE_KEYS or units.meaning_of(str(name), _TABLE_KEYS) is not None


def is_blend(table: Mapping[str, Any]) -> bool:
    return "composition" in table or any(map(components.named, table))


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
    values = components.as_numbers(gravity)
    if values is None or (not is_traced(values) and values.ndim == 0 and not 0 < values < inf):
        raise InputError(f"gas: specific_gravity is {shown(gravity)}, but must be a finite number above 0")
    return table | {"molar_mass_kg_kmol": AIR_MOLAR_MASS * values}


def entering_gas(source: Any, conventions: Conventions = NO_CONVENTIONS) -> dict[str, Any]:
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
        if table.get(basis.KEY) is None:
            table = with_heat_on(table, conventions.calorific_basis)
        else:
            mass, heat, hydrogen = (components.as_numbers(table[key]) for key in keys)
            own = basis.code_of(table[basis.KEY])
            if all(number is not None for number in (mass, heat, hydrogen)):
                table[basis.HEAT] = basis.rebased(mass, heat, hydrogen, own, conventions.calorific_basis)
        return {name: table[key] for name, key in zip(NODE_GAS, keys, strict=True)}
    fractions = components.fractions_of(source)
    mean = components.mean(fractions)
    numbers = mean.molar_mass, _heat_of(mean, conventions), fractions.get("hydrogen", 0.0)
    return dict(zip(NODE_GAS, numbers, strict=True))


def _require_known(table: Mapping[str, Any]) -> None:
    if unknown := [key for key in table if key not in _TABLE_KEYS]:
        raise InputError(
            f"gas: unknown key {shown(key)}{suggestion(key, sorted(_TABLE_KEYS))}" for key in unknown
        )


def _is_between(value: Any, low: float, high: float) -> bool:
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    try:
        return low <= float(value) < high
    except OverflowError:
        # A whole number in JSON may be too large for a float.
        return False
