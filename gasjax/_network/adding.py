"""`Network.add`: further rows in any table, read and checked as those of a file are."""

from collections.abc import Mapping
from itertools import chain
from math import isnan, nan
from typing import Any

import jax.numpy as jnp
import numpy as np

from gasjax._errors import InputError
from gasjax._network import basis, changes, converting, structure, tables, units, validation
from gasjax._network.changes import RANK, batched_names
from gasjax._network.gases import Conventions
from gasjax._network.schema import ARC_TABLES, BASE_CONDITIONS, BY_NAME, NODE_GAS, TABLES
from gasjax._network.structure import Row
from gasjax._network.topology import Topology
from gasjax._network.values import is_traced, may_differ, shown, suggestion, to_device
from gasjax._physics.pipe import given_or
from gasjax._physics.types import HostValues, Values, array_module
from gasjax._programs import is_tracer

_CONVERTING_GAS = ("molar_mass_kg_kmol", "normal_density_kg_m3", "calorific_value_mj_kg")


def require_tables(given: Mapping[str, Any]) -> None:
    known = (*TABLES, "decisions")
    if unknown := [key for key in given if key not in known]:
        raise InputError(f"there is no table {shown(key)}{suggestion(key, known)}" for key in unknown)


def add(
    base: Topology, numbers: Mapping[str, Values], given: Mapping[str, Any]
) -> tuple[Topology, dict[str, Values]]:
    require_tables(given)
    found: list[str] = []
    sources = {table: [rows] if isinstance(rows, Mapping) else rows for table, rows in given.items()}
    rows = {table: tables.rows_from(table, sources.get(table), found) for table in TABLES}
    if name := basis.first_in_btu(converting.keys_in(chain(*rows.values()))):
        code = basis.implied_by(name, Conventions.of(numbers).calorific_basis)
        numbers = numbers if code is None else changes.apply(base, numbers, {basis.KEY: code})[1]
    conventions = Conventions._make(
        nan if is_traced(value) or value.ndim else float(value) for value in Conventions.of(numbers)
    )
    typed = _to_our_units(base, numbers, rows, conventions, found)
    topology = structure.extended(base.typed_in(typed), rows, sources.get("decisions"), found)
    new: dict[str, HostValues] = {}
    for table in (table for table in TABLES if rows[table]):
        new |= tables.numbers_from(table, rows[table], topology, conventions, found)
    joined = {name: _joined(numbers.get(name), values) for name, values in new.items()}
    code = numbers[basis.KEY]
    if (is_traced(code) or code.ndim) and any("gas" in row for row in rows["nodes"]):
        # The new gases were read as net, since the basis is not one known word.
        mass, heat, hydrogen = (joined[name] for name in NODE_GAS)
        old = array_module(code).where(np.arange(heat.shape[-1]) < base.count("nodes"), code[..., None], nan)
        own = given_or(mass, 1.0), heat, given_or(hydrogen, 0.0)
        joined[f"gas_{basis.HEAT}"] = basis.rebased(*own, old, code[..., None])
    merged = {**numbers, **joined}
    topology = tables.with_flags(topology, merged)
    found += _problems(base, topology, merged, new)
    if found:
        raise InputError(found)
    if rows["pipes"]:
        validation.state_exempt_pipes(topology, new)
    return topology, with_arrays(topology, numbers, joined)


def with_arrays(
    topology: Topology, numbers: Mapping[str, Values], new: Mapping[str, Any]
) -> dict[str, Values]:
    """The numbers of an edited network: only those of tables that have rows."""
    placed = to_device({name: values for name, values in new.items() if isinstance(values, np.ndarray)})
    merged = {**numbers, **new, **placed}
    return {name: values for name, values in merged.items() if topology.ids.get(BY_NAME[name].table, True)}


def _joined(old: Any, new: HostValues) -> Any:
    """`new` with `old` in its first rows, and with its scenario axis if it has one."""
    if old is None:
        return new
    xp: Any = jnp if is_traced(old) else np
    axis = old.ndim - new.ndim
    added = new[old.shape[axis] :]
    return xp.concatenate(
        [old, np.broadcast_to(added, old.shape[:axis] + added.shape) if axis else added], axis
    )


def _to_our_units(
    base: Topology,
    numbers: Mapping[str, Values],
    rows: Mapping[str, list[Row]],
    conventions: Conventions,
    found: list[str],
) -> dict[str, str]:
    """Convert keys in other units with the network's gas and heights, and return the units typed."""
    needed = {name: numbers[name] for name in (*_CONVERTING_GAS, *BASE_CONDITIONS, "height_m")}
    varying = {name for name, values in needed.items() if is_traced(values)}
    varying.update(batched_names(base, needed))
    gas = {name: float(numbers[name]) for name in _CONVERTING_GAS if name not in varying}
    gas = {name: value for name, value in gas.items() if not isnan(value)}
    if (
        units.UNITS["flow"][base.typed_units.get("flow", "kg_s")].density_power
        and "molar_mass_kg_kmol" in gas
    ):
        # Where volumes were typed before, the notice about the ideal gas has been given.
        gas.setdefault("normal_density_kg_m3", units.ideal_normal_density(gas["molar_mass_kg_kmol"]))
    named = {
        str(row.get(key))
        for table in ARC_TABLES
        for row in rows[table]
        for key in ("from", "to", "setpoint_node")
    }
    heights, row_of = None if "height_m" in varying else np.asarray(numbers["height_m"]), base.row_of["nodes"]
    # The nodes that new arcs meet stand in with their heights, on which gauge pressures depend.
    met = [
        {"id": name, "height_m": float(heights[row_of[name]])}
        for name in named
        if heights is not None and name in row_of and heights[row_of[name]]
    ]
    typed = converting.rows_to_ours({**rows, "nodes": rows["nodes"] + met}, gas, conventions, found)
    for unit in (units.UNITS[quantity][name] for quantity, name in typed.items()):
        needs = {"height_m"} if unit.is_gauge and named else set()
        needs |= set(_CONVERTING_GAS) if unit.density_power or unit.calorific_power else set()
        needs |= set(BASE_CONDITIONS) if unit.volume_power else set()
        if clash := sorted(needs & varying, key=lambda name: (name in BASE_CONDITIONS, name)):
            found.append(
                f"{unit.label} cannot be converted, since {clash[0]} is batched or traced: add the rows first"
            )
    return typed


def _problems(
    base: Topology, topology: Topology, numbers: Mapping[str, Any], new: Mapping[str, HostValues]
) -> list[str]:
    """The faults of the new rows only, since those of a batch's other rows are left to the solver."""
    host = {name: _one_scenario(name, values) for name, values in numbers.items()}
    for name, values in new.items():
        if is_traced(numbers[name]):
            first = base.count(BY_NAME[name].table)
            host[name][first:] = values[first:]
    added = tuple(
        f"{topology.label(table, row)}:"
        for table in TABLES
        for row in range(base.count(table), topology.count(table))
    )
    given = [name for name, values in new.items() if may_differ(BY_NAME[name], values)]
    return [text for text in validation.problems(topology, host, given) if text.startswith(added)]


def _one_scenario(name: str, values: Any) -> HostValues:
    """The first of a batch. For traced numbers, all that the rules ask of them is that they are given."""
    values = np.ones(values.shape) if is_tracer(values) else np.asarray(values)
    return values[0] if values.ndim > RANK[name] else values
