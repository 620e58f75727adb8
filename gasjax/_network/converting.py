"""Keys and keywords that end in another unit, such as length_mi, turned into ours."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from math import isnan, nan
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from gasjax._errors import InputError
from gasjax._network import references, units
from gasjax._network.gases import NO_CONVENTIONS, Conventions, entering_gas
from gasjax._network.schema import (
    BASE_CONDITIONS,
    BY_NAME,
    BY_TABLE,
    NODE_GAS,
    STRUCTURAL_KEYS,
    TABLES,
    Attribute,
    singular,
)
from gasjax._network.topology import Topology
from gasjax._network.units import Conditions, Unit
from gasjax._network.values import is_traced, suggestion
from gasjax._physics.gas import AIR_MOLAR_MASS
from gasjax._physics.types import array_module

Row = dict[str, Any]

OTHER_KEYWORDS = ("name", "friction", "pipe_law", "islands", "gas", "specific_gravity", *references.KEYWORDS)
NEEDS_CALORIFIC_VALUE = "is in units of energy, so the gas needs a calorific_value_mj_kg"


def typed(uses: Iterable[tuple[str, Unit]]) -> dict[str, str]:
    """For each quantity of these keys, the unit that is used most. Ours loses a tie."""
    counts = Counter((units.split_key(key)[1], unit) for key, unit in uses)
    ranked = sorted(counts, key=lambda use: (counts[use], use[1] != units.OURS.get(use[0] or "")))
    return {quantity: unit.name for quantity, unit in ranked if quantity and quantity != "fraction"}


def gauge_ends(key: str) -> tuple[str, ...]:
    """The ends of an arc at which a pressure is measured. Of two the higher counts, as the stricter limit."""
    if "inlet" in key or "suction" in key:
        return ("from",)
    return ("to",) if "outlet" in key or "discharge" in key else ("from", "to")


@cache
def file_keys(table: str) -> tuple[str, ...]:
    """The keys of a table's numbers, with `setpoint_` in front of those that are setpoints."""
    return tuple("setpoint_" * item.setpoint + item.key for item in BY_TABLE[table] if not item.width)


@lru_cache(maxsize=4096)
def _meaning(table: str, name: object) -> tuple[str, Unit] | None:
    is_ours = not isinstance(name, str) or name in file_keys(table) or name in STRUCTURAL_KEYS.get(table, ())
    return None if is_ours else units.meaning_of(str(name), file_keys(table))


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and abs(value) < 1e308


def _positive(row: Row, key: str, default: float = nan) -> float:
    value: Any = row.get(key)
    value = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    return float(value) if _is_number(value) and value > 0 else default


def gas_to_ours(
    gas: Any, found: list[str], conventions: Conventions = NO_CONVENTIONS
) -> tuple[Any, dict[str, str]]:
    """The gas with the keys converted that do not depend on its density, and the units typed."""
    if not isinstance(gas, Mapping):
        return gas, {}
    gas = dict(gas)
    meanings = {name: meaning for name in gas if (meaning := _meaning("gas", name))}
    uses = {name: (key, unit) for name, (key, unit) in meanings.items() if not unit.density_power}
    for name in sorted(uses, key=lambda name: uses[name][0] not in BASE_CONDITIONS):
        base = {key: gas.get(key) for key in BASE_CONDITIONS}
        _convert(gas, name, *uses[name], conventions.updated(base).conditions(), "gas", found)
    # Results are shown in the units typed, and those of the base conditions say nothing about that.
    return gas, typed(use for use in uses.values() if use[0] not in BASE_CONDITIONS)


def node_gas(gas: Any, conventions: Conventions) -> dict[str, Any]:
    """The attributes NODE_GAS for a node's key `gas`, whose own keys may be in any units."""
    found: list[str] = []
    gas = gas_to_ours(gas, found, conventions)[0]
    for name in list(gas) if isinstance(gas, dict) else ():
        if meaning := _meaning("gas", name):
            by_gravity = AIR_MOLAR_MASS * _positive(gas, "specific_gravity")
            ideal = units.ideal_normal_density(_positive(gas, "molar_mass_kg_kmol", by_gravity))
            if isnan(density := _positive(gas, "normal_density_kg_m3", ideal)):
                found.append(f"gas: {name} needs molar_mass_kg_kmol or specific_gravity beside it")
            _convert(gas, name, *meaning, conventions.updated(gas).conditions(density), "gas", found)
    if found:
        raise InputError(found)
    return entering_gas(gas, conventions)


def keys_in(rows: Iterable[Any]) -> set[Any]:
    """The keys of some rows, with those of their setpoints and gases."""
    rows = [row for row in rows if isinstance(row, Mapping)]
    names = set().union(*rows)
    for key in names & {"setpoint", "gas"}:
        names = names.union(*(row[key] for row in rows if isinstance(row.get(key), Mapping)))
    return names


def rows_to_ours(
    rows: Mapping[str, list[Row]], gas: Row, conventions: Conventions, found: list[str]
) -> dict[str, str]:
    """Convert the rows and the rest of the gas in place, and return the units typed."""
    surroundings = _Surroundings(rows, gas, conventions)
    uses: list[tuple[str, Unit]] = []
    ours: list[str] = []
    for table, table_rows in {"gas": [gas], **rows}.items():
        names = set().union(*table_rows)
        if "setpoint" in names:
            held = (row["setpoint"] for row in table_rows if isinstance(row.get("setpoint"), Mapping))
            names |= {f"setpoint_{key}" for setpoint in held for key in setpoint}
        ours += [name for name in names if name in file_keys(table) and table != "gas"]
        meanings = {name: meaning for name in names if (meaning := _meaning(table, name))}
        # Heights and the nodes' own gases go first, because the other conversions depend on them.
        first = {"height_m": 0, "gas_molar_mass_kg_kmol": 0, "gas_calorific_value_mj_kg": 1}
        for name in sorted(meanings, key=lambda name: (first.get(meanings[name][0], 2), name)):
            key, unit = meanings[name]
            uses.append((key, unit))
            if unit.calorific_power and isnan(surroundings.calorific_value):
                found.append(f"{table}: {name} {NEEDS_CALORIFIC_VALUE}")
            for row in table_rows:
                holder, prefix = row, ""
                if (
                    name not in row
                    and name.startswith("setpoint_")
                    and isinstance(row.get("setpoint"), Mapping)
                ):
                    holder, prefix = dict(row["setpoint"]), "setpoint_"
                    row["setpoint"] = holder
                if (own := name.removeprefix(prefix)) in holder:
                    label = f"{singular(table)} {str(row.get('id'))!r}" if table in TABLES else table
                    conditions = surroundings.of(table, row, key, unit)
                    _convert(holder, own, key.removeprefix(prefix), unit, conditions, label, found)
    if not uses:
        return {}
    uses += [(key, units.OURS[quantity]) for key in ours if (quantity := units.split_key(key)[1])]
    return typed(uses)


def _convert(
    row: Row, name: str, key: str, unit: Unit, conditions: Conditions, label: str, found: list[str]
) -> None:
    value = row.pop(name)
    if value is None:
        return
    if row.get(key) is not None:
        found.append(f"{label}: {key} is given twice, once as {name}")
    elif isinstance(value, np.ndarray | jnp.ndarray) and value.ndim == 0 or _is_number(value):
        converted = units.to_ours(float(value), unit, conditions)
        # A gas without a calorific value has been named once, for the whole column.
        if not isnan(converted) or isnan(value):
            row[key] = converted
    else:
        # Infinity is the same in every unit, and what is no number is refused under our key.
        row[key] = value


class _Surroundings:
    """The gas and the heights, as far as rows that are not yet checked tell them."""

    def __init__(self, rows: Mapping[str, list[Row]], gas: Row, conventions: Conventions) -> None:
        self.rows = rows
        self.gas = gas
        self.conventions = conventions

    def of(self, table: str, row: Row, key: str, unit: Unit) -> Conditions:
        own = row if table == "nodes" else {}
        if "gas" in own:
            # A faulty gas is reported where the row is checked.
            with suppress(InputError):
                own = node_gas(row["gas"], self.conventions)
        density = units.ideal_normal_density(_positive(own, "gas_molar_mass_kg_kmol"))
        return Conditions(
            self._density if unit.density_power and isnan(density) else density,
            _positive(own, "gas_calorific_value_mj_kg", self.calorific_value),
            self._height(table, row, key) if unit.is_gauge else 0.0,
            self.conventions.base_temperature_k,
            self.conventions.base_pressure_bar,
        )

    @property
    def calorific_value(self) -> float:
        return _positive(self.gas, "calorific_value_mj_kg")

    @cached_property
    def _density(self) -> float:
        molar_mass = _positive(self.gas, "molar_mass_kg_kmol", BY_NAME["molar_mass_kg_kmol"].default)
        return units.normal_density(_positive(self.gas, "normal_density_kg_m3"), molar_mass)

    @cached_property
    def _nodes(self) -> dict[str, Row]:
        return {str(row.get("id")): row for row in self.rows["nodes"]}

    def _height(self, table: str, row: Row, key: str) -> float:
        names = [row.get(end) for end in gauge_ends(key)]
        if key == "setpoint_discharge_bar":
            held = row["setpoint"] if isinstance(row.get("setpoint"), Mapping) else {}
            names = [held.get("node", row.get("setpoint_node")) or names[0]]
        nodes = [row] if table == "nodes" else [self._nodes.get(str(name), {}) for name in names]
        heights: list[Any] = [node.get("height_m") for node in nodes]
        return max(float(height) if _is_number(height) and abs(height) < 1e9 else 0.0 for height in heights)


@lru_cache(maxsize=1024)
def keyword(name: str) -> tuple[Attribute, Unit] | None:
    """The attribute and the unit of a keyword that ends in another unit than ours."""
    meaning = units.meaning_of(name, (key for key, item in BY_NAME.items() if not item.width))
    return meaning and (BY_NAME[meaning[0]], meaning[1])


def keywords(names: Iterable[str]) -> list[tuple[str, Attribute, Unit]]:
    """Each with its attribute and unit, in the order in which they can be converted."""
    found = []
    for name in names:
        if not (meaning := keyword(name)):
            known = [*BY_NAME, *OTHER_KEYWORDS]
            raise InputError(f"unknown attribute {name!r}{suggestion(name, known)}")
        found.append((name, *meaning))
    return sorted(found, key=lambda item: conversion_order(*item[1:]))


def conversion_order(attribute: Attribute, unit: Unit | None) -> tuple[bool, ...]:
    """What others are converted with comes first: the conventions, the gases, and then the heights."""
    is_gas = attribute.table == "gas" or attribute.name in NODE_GAS
    is_convention = attribute.name in Conventions._fields
    return not is_convention, not is_gas, bool(unit and unit.is_gauge), bool(unit and unit.density_power)


def conditions_of(
    attribute: Attribute, unit: Unit, topology: Topology, numbers: Mapping[str, Any]
) -> Conditions:
    """What a unit depends on, shaped to broadcast against the attribute, with or without scenarios."""

    def read(name: str) -> Any:
        return numbers[name] if is_traced(numbers[name]) else np.asarray(numbers[name])

    def for_rows(value: Any) -> Any:
        if attribute.table not in TABLES:
            return value
        return array_module(value).broadcast_to(
            value[..., None], (*value.shape, topology.count(attribute.table))
        )

    density = calorific = nan
    height: Any = 0.0
    if unit.density_power:
        given, ideal = read("normal_density_kg_m3"), units.ideal_normal_density(read("molar_mass_kg_kmol"))
        density = for_rows(_given_or(given, ideal))
        # Where volumes were typed before, the ideal gas has been named.
        is_named = units.UNITS["flow"][topology.typed_units.get("flow", "kg_s")].density_power
        if not is_traced((given, ideal)) and given.ndim == np.ndim(ideal) == 0 and not is_named:
            units.normal_density(float(given), float(read("molar_mass_kg_kmol")))
    if unit.calorific_power:
        calorific = for_rows(read("calorific_value_mj_kg"))
        if not is_traced(calorific) and np.isnan(calorific).all():
            raise InputError(f"{units.key_in(attribute.name, unit)} {NEEDS_CALORIFIC_VALUE}")
    if attribute.table == "nodes" and (unit.density_power or unit.calorific_power):
        own_density = units.ideal_normal_density(read("gas_molar_mass_kg_kmol"))
        density, calorific = (
            _given_or(own_density, density),
            _given_or(read("gas_calorific_value_mj_kg"), calorific),
        )
    if unit.is_gauge and attribute.table in TABLES:
        height = read("height_m")
        if attribute.table != "nodes":
            height = height[..., _gauge_nodes(attribute, topology)].max(axis=-1)
    base = (for_rows(read(name)) if unit.volume_power else nan for name in BASE_CONDITIONS)
    return Conditions(density, calorific, height, *base)


def _given_or(values: Any, fallback: Any) -> Any:
    xp: Any = jnp if is_traced((values, fallback)) else np
    return xp.where(xp.isnan(values), fallback, values)


def _gauge_nodes(attribute: Attribute, topology: Topology) -> Any:
    nodes = topology.ends[attribute.table][
        :, [("from", "to").index(end) for end in gauge_ends(attribute.key)]
    ]
    if attribute.key == "discharge_bar":
        remote = np.array(topology.setpoint_nodes(attribute.table), dtype=int)[:, None]
        return np.where(remote >= 0, remote, nodes)
    return nodes


def array(
    attribute: Attribute, unit: Unit, given: Any, values: Any, topology: Topology, numbers: Mapping[str, Any]
) -> Any:
    """`values` is the whole array that `given` led to. Rows left out, or set to None, are already ours."""
    conditions = conditions_of(attribute, unit, topology, numbers)
    xp: Any = jnp if is_traced((values, conditions)) else np
    values = xp.asarray(values)
    is_typed = xp.isfinite(values) & _rows_given(attribute, topology, given)
    try:
        # The inner `where` keeps missing limits out of the product, whose derivative they would make NaN.
        return xp.where(is_typed, units.to_ours(xp.where(is_typed, values, 0.0), unit, conditions), values)
    except (ValueError, TypeError):
        cause = "has another number of scenarios than the gas or the heights that it is converted with"
        raise InputError(f"{units.key_in(attribute.name, unit)} {cause}") from None


def _rows_given(attribute: Attribute, topology: Topology, given: Any) -> Any:
    if hasattr(given, "iloc") and given.ndim == 1 and given.index.dtype.kind == "i":
        given = given.to_numpy()
    if hasattr(given, "keys"):
        rows = np.zeros(topology.count(attribute.table), dtype=bool)
        named = (name for name in given.keys() if given[name] is not None)  # noqa: SIM118
        rows[[topology.row_of[attribute.table][str(name)] for name in named]] = True
        return rows
    if is_traced(given) or (items := np.asarray(given)).dtype.kind != "O":
        return True
    return np.vectorize(lambda item: item is not None, otypes=[bool])(items)
