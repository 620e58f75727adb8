"""From rows with the network file's keys to a topology and its numbers, and back."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain
from math import isnan, nan
from typing import Any

import numpy as np

from gasjax._errors import InputError, notify
from gasjax._network import basis, converting, structure, units, validation
from gasjax._network.changes import batched_names, check_laws, gas_law_named
from gasjax._network.gases import NO_CONVENTIONS, Conventions, gas_table, is_analysis
from gasjax._network.schema import (
    BY_NAME,
    BY_TABLE,
    FEATURE_FLAGS,
    NODE_GAS,
    STRUCTURAL_KEYS,
    TABLES,
    singular,
)
from gasjax._network.structure import Row
from gasjax._network.topology import Topology
from gasjax._network.values import (
    decode,
    defaults,
    encode,
    may_differ,
    require_x64,
    shown,
    suggestion,
    to_device,
)
from gasjax._physics.calorific import NET_BY_DEFAULT
from gasjax._physics.gas import ATMOSPHERE_BAR, NAMED_LAWS
from gasjax._physics.pipe import LAWS_WITH_VISCOSITY
from gasjax._physics.types import HostValues, Values

TOP_KEYS = ("name", "gas", "flow_exponent", "friction", "islands", *TABLES, "decisions")
_MAIN_GAS_KEYS = ("molar_mass_kg_kmol", "temperature_k", "compressibility", "isentropic_exponent")


def parse(document: Mapping[str, Any]) -> tuple[Topology, dict[str, Values]]:
    """Raises one InputError that lists every problem found."""
    require_x64()
    found = [
        f"unknown key {shown(key)}{suggestion(key, TOP_KEYS)}" for key in document if key not in TOP_KEYS
    ]
    rows = {table: rows_from(table, document.get(table), found) for table in TABLES}
    if not rows["nodes"]:
        found.append("a network needs at least one node")
    source, typed = converting.gas_to_ours(document.get("gas"), found)
    conventions = _conventions(source, [document.get("gas"), *chain(*rows.values())])
    gas, gas_law = _gas(source, conventions, found)
    by_volume = _loads_by_volume(rows["nodes"])
    typed |= converting.rows_to_ours(rows, gas, conventions, found)
    topology = structure.empty(document, gas_law, found).typed_in(typed)
    topology = structure.extended(topology, rows, document.get("decisions"), found)
    rows["gas"], rows["network"] = [gas], [{"flow_exponent": document.get("flow_exponent")}]
    numbers: dict[str, HostValues] = {}
    for table in BY_TABLE:
        if rows[table]:
            numbers |= numbers_from(table, rows[table], topology, conventions, found)
    topology = with_flags(topology, numbers)
    found += validation.problems(topology, numbers)
    try:
        check_laws(topology)
    except InputError as error:
        found += error.problems
    if found:
        raise InputError(found)
    if "reference_pressure_bar" not in gas:
        numbers["reference_pressure_bar"] = _typical_pressure(numbers)
    numbers[basis.KEY] = np.asarray(_basis_code(conventions, gas, rows["nodes"], numbers), dtype=float)
    _state_gas_defaults(gas, topology, numbers)
    basis.state_default(topology, numbers)
    _state_volumes(by_volume, topology, numbers)
    validation.state_exempt_pipes(topology, numbers)
    return topology, to_device(numbers)


def unparse(topology: Topology, numbers: Mapping[str, Values]) -> dict[str, Any]:
    if batched := batched_names(topology, numbers):
        raise InputError(f"tables hold one scenario, but {', '.join(batched)} has a scenario axis")
    plain = {name: np.asarray(values).tolist() for name, values in numbers.items()}
    # The gas is written whole, so that a file does not change when a default does.
    gas = {item.key: plain[item.name] for item in BY_TABLE["gas"] if not isnan(plain[item.name])}
    if basis.KEY in gas:
        gas[basis.KEY] = basis.words_of(gas[basis.KEY])
    if topology.gas_law in NAMED_LAWS:
        gas["compressibility"] = topology.gas_law
    if topology.gas_law != "linear":
        del gas["compressibility_slope_per_bar"]
    if not gas["hydrogen_mole_fraction"]:
        del gas["hydrogen_mole_fraction"]
    document = {"name": topology.name, "gas": gas, "flow_exponent": plain["flow_exponent"]}
    if topology.friction != "nikuradse":
        document["friction"] = topology.friction
    if topology.islands != "fail":
        document["islands"] = topology.islands
    for table in TABLES:
        rows = structure.rows_of(topology, table)
        for attribute in BY_TABLE[table] if rows else ():
            for index, (row, stored) in enumerate(zip(rows, plain[attribute.name], strict=True)):
                if (value := decode(attribute, topology, index, stored)) is not None:
                    (row.setdefault("setpoint", {}) if attribute.setpoint else row)[attribute.key] = value
        if rows:
            document[table] = rows
    if topology.decisions:
        document["decisions"] = structure.decisions_of(topology)
    return document


def rows_from(table: str, source: Any, found: list[str]) -> list[Row]:
    if source is None:
        return []
    if hasattr(source, "columns") and hasattr(source, "to_dict"):
        frame = source if "id" in source.columns else source.rename_axis("id").reset_index()
        # An empty cell of a DataFrame is NaN, and means that the key is not given.
        frame = frame.astype(object).where(frame.notna(), None)
        source = frame.to_dict("records")
    if not isinstance(source, list | tuple):
        found.append(f"{table} must be a list of rows, not {shown(source)}")
        return []
    rows = []
    for number, row in enumerate(source, 1):
        if isinstance(row, Mapping):
            held = row.get("setpoint")
            if isinstance(held, Mapping) and "node" in held:
                others = {key: value for key, value in held.items() if key != "node"}
                row = {**row, "setpoint": others, "setpoint_node": held["node"]}
            rows.append({key: value for key, value in row.items() if value is not None})
        else:
            found.append(f"{singular(table)} number {number} must be a set of keys, not {shown(row)}")
    return rows


def _conventions(gas: Any, rows: list[Any]) -> Conventions:
    """Faults are named where the gas is checked."""
    conventions = NO_CONVENTIONS
    if isinstance(gas, Mapping):
        with suppress(InputError):
            conventions = conventions.updated(gas)
    if name := basis.first_in_btu(converting.keys_in(rows)):
        implied = basis.implied_by(name, conventions.calorific_basis)
        conventions = conventions if implied is None else conventions._replace(calorific_basis=float(implied))
    return conventions


def _basis_code(
    conventions: Conventions, gas: Row, nodes: list[Row], numbers: Mapping[str, HostValues]
) -> float:
    """Where no basis is named or implied, an analysis makes it known that the values are net."""
    if not isnan(conventions.calorific_basis):
        return conventions.calorific_basis
    if isinstance(gas.get(basis.KEY), basis.DefaultNet):
        return NET_BY_DEFAULT
    own = [numbers[name.removeprefix("gas_")] for name in NODE_GAS]
    is_typed = basis.HEAT in gas and not basis.is_named_net(*own)
    return NET_BY_DEFAULT if not is_typed and any(is_analysis(node.get("gas")) for node in nodes) else nan


def _gas(source: Any, conventions: Conventions, found: list[str]) -> tuple[Row, str]:
    try:
        gas = {} if source is None else gas_table(source, conventions)
        gas = {key: value for key, value in gas.items() if value is not None}
        has_slope = "compressibility_slope_per_bar" in gas
        if not isinstance(gas.get("compressibility"), str):
            return gas, "linear" if has_slope else "constant"
        if has_slope:
            raise InputError("gas: compressibility_slope_per_bar needs a number as compressibility")
        return gas, gas_law_named(gas.pop("compressibility"))
    except InputError as error:
        found += error.problems
        return {}, "constant"


def with_flags(topology: Topology, numbers: Mapping[str, Any]) -> Topology:
    """The topology with each of FEATURE_FLAGS as these numbers need it."""
    flags: dict[str, Any] = {
        flag: any(may_differ(BY_NAME[name], numbers[name]) for name in names if name in numbers)
        for flag, names in FEATURE_FLAGS.items()
    }
    is_same = all(getattr(topology, flag) == value for flag, value in flags.items())
    return topology if is_same else dataclasses.replace(topology, **flags)


def numbers_from(
    table: str, rows: list[Row], topology: Topology, conventions: Conventions, found: list[str]
) -> dict[str, HostValues]:
    """The arrays of a table whose last rows these are. Any earlier rows get the defaults."""
    attributes = BY_TABLE[table]
    by_key = {("setpoint_" if item.setpoint else "") + item.key: item for item in attributes}
    numbers = {item.name: defaults(item, topology) for item in attributes}
    single = table not in TABLES

    def complain(index: int, text: str) -> None:
        found.append(f"{table if single else topology.label(table, index)}: {text}")

    for index, row in enumerate(rows, 0 if single else topology.count(table) - len(rows)):
        entries = {key: value for key, value in row.items() if key not in STRUCTURAL_KEYS.get(table, ())}
        if table == "nodes" and "gas" in row:
            try:
                if row.keys() & NODE_GAS:
                    raise InputError(f"give either gas or {', '.join(NODE_GAS)}")
                entries |= converting.node_gas(row["gas"], conventions)
            except InputError as error:
                complain(index, "; ".join(error.problems))
        held = entries.pop("setpoint", {})
        if isinstance(held, Mapping):
            entries |= {f"setpoint_{key}": value for key, value in held.items()}
        else:
            complain(index, f"setpoint must be a set of keys, not {shown(held)}")
        for key, value in entries.items():
            attribute = by_key.get(key)
            if attribute is None:
                complain(index, _unknown_key(str(key), table, by_key))
            elif value is not None:
                try:
                    encoded = encode(attribute, topology, index, value)
                    if encoded != encoded or (isinstance(encoded, list) and np.isnan(encoded).any()):
                        raise ValueError("is NaN, but must be a number")
                    numbers[attribute.name][() if single else index] = encoded
                except ValueError as error:
                    complain(index, f"{attribute.key} {error}")
    return numbers


def _unknown_key(key: str, table: str, by_key: Mapping[str, Any]) -> str:
    held = [attribute.key for attribute in by_key.values() if attribute.setpoint]
    if key.startswith("setpoint_"):
        key = key.removeprefix("setpoint_")
        return f"unknown setpoint {shown(key)}{suggestion(key, held)}"
    if key in held:
        return f'unknown key {key!r}; did you mean "setpoint": {{"{key}": ...}}?'
    plain = [name for name, attribute in by_key.items() if not attribute.setpoint]
    known = [*plain, *STRUCTURAL_KEYS.get(table, ()), *(["setpoint"] if held else [])]
    known += ["specific_gravity", "composition"] if table == "gas" else []
    return f"unknown key {shown(key)}{suggestion(key, known)}"


def _typical_pressure(numbers: Mapping[str, HostValues]) -> HostValues:
    """The pressure level of the network, as far as its setpoints or limits tell."""
    middle = (numbers["pressure_min_bar"] + numbers["pressure_max_bar"]) / 2
    for level in (numbers["setpoint_pressure_bar"], middle):
        if np.isfinite(level).any():
            return np.asarray(np.median(level[np.isfinite(level)]))
    return numbers["reference_pressure_bar"]


def _loads_by_volume(nodes: list[Row]) -> list[int]:
    """The rows whose load is typed as a volume."""
    meanings = {name: units.meaning_of(str(name), ["injection_kg_s"]) for name in set().union(*nodes)}
    names = {name for name, meaning in meanings.items() if meaning and meaning[1].density_power}
    return [row for row, node in enumerate(nodes) if not names.isdisjoint(node)] if names else []


def _state_volumes(by_volume: list[int], topology: Topology, numbers: Mapping[str, HostValues]) -> None:
    own = numbers["gas_molar_mass_kg_kmol"]
    is_lighter_or_heavier = np.abs(own / numbers["molar_mass_kg_kmol"] - 1) > 1e-3
    if is_lighter_or_heavier.any() and (numbers["injection_kg_s"][by_volume] < 0).any():
        notify(
            "demands in volume are fixed masses of the network's gas, so an exit that gets another gas shows "
            "another volume: give them in energy"
        )
    flow = units.UNITS["flow"][topology.typed_units.get("flow", "kg_s")]
    is_normal = flow.density_power and not flow.volume_power
    base = numbers["base_temperature_k"], numbers["base_pressure_bar"]
    if is_normal and (np.abs(np.divide(base, (units.NORMAL_K, ATMOSPHERE_BAR)) - 1) > 1e-4).any():
        notify(f"{flow.label} is at 0 °C and 1.01325 bar whatever the base conditions: for those, write Sm³")


def _state_gas_defaults(gas: Row, topology: Topology, numbers: Mapping[str, HostValues]) -> None:
    law = topology.gas_law
    needed = [key for key in _MAIN_GAS_KEYS if key != "compressibility" or law not in NAMED_LAWS]
    needed += ["critical_pressure_bar", "critical_temperature_k"] if law in ("papay", "aga") else []
    needed += ["viscosity_pa_s"] if topology.friction in LAWS_WITH_VISCOSITY else []
    if missing := [f"{key} = {numbers[key]:g}" for key in needed if key not in gas]:
        notify(f"gas data are missing; using {', '.join(missing)}")
