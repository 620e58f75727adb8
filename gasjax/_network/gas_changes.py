"""The part of `Network.replace` that concerns gases: the keyword `gas`, and the calorific basis."""

from collections.abc import Mapping
from typing import Any

from gasjax._errors import InputError
from gasjax._network import basis, converting
from gasjax._network.gases import Conventions, entering_gas, gas_table, is_blend, is_gas_table, with_heat_on
from gasjax._network.topology import Topology
from gasjax._network.values import is_traced, suggestion, to_device
from gasjax._physics.calorific import NET_BY_DEFAULT


def basis_named(topology: Topology, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The `calorific_basis` among the changes or in their gas table, if there is one."""
    given = changes.get("gas")
    if isinstance(given, Mapping) and _is_network_gas(topology, given):
        changes = {**given, **changes}
    is_named = basis.KEY in changes and not isinstance(changes[basis.KEY], basis.DefaultNet)
    return {basis.KEY: changes[basis.KEY]} if is_named else {}


def basis_implied(numbers: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    """The code of the basis that the units of the changes call for. None if the network's stays."""
    given = changes.get("gas")
    node_gases = given.values() if isinstance(given, Mapping) else ()
    name = basis.first_in_btu(converting.keys_in([changes, *node_gases]))
    return basis.implied_by(name, Conventions.of(numbers).calorific_basis) if name else None


def on_basis(
    code: Any, topology: Topology, numbers: Mapping[str, Any], changes: dict[str, Any]
) -> tuple[Mapping[str, Any], dict[str, Any]]:
    """The numbers on a new basis, unless that is None, and the changes with `gas=` as attributes."""
    conventions = Conventions.of(numbers)
    if code is not None:
        heats = basis.heats_on(code, topology, numbers)
        known = {name: values for name, values in heats.items() if not is_traced(values)}
        numbers = {**numbers, **heats, **to_device(known)}
        conventions = conventions._replace(calorific_basis=code)
    changes = with_heat_on(changes, conventions.calorific_basis)
    if "gas" in changes:
        base = {name: value for name, value in changes.items() if name.startswith("base_")}
        conventions = conventions.updated(converting.gas_to_ours(base, [])[0])
        changes = _gas_changes(topology, numbers, changes.pop("gas"), conventions) | changes
    if code is None and isinstance(changes.get(basis.KEY), basis.DefaultNet):
        code = NET_BY_DEFAULT
    return numbers, changes if code is None else changes | {basis.KEY: code}


def _is_network_gas(topology: Topology, given: Any) -> bool:
    """Whether `gas=` is no `{node: its gas}`. A node may be called N2, but its gas is no number."""
    if not isinstance(given, Mapping):
        return given is not None
    names_nodes = any(str(key) in topology.row_of["nodes"] for key in given)
    return is_gas_table(given) and (
        not names_nodes or all(isinstance(v, float | int) for v in given.values())
    )


def _gas_changes(
    topology: Topology, numbers: Mapping[str, Any], given: Any, conventions: Conventions
) -> dict[str, Any]:
    """The attributes that `gas=` stands for: `{node: its gas}`, or the network's gas as a file gives it."""
    nodes = topology.row_of["nodes"]
    if given is None:
        return entering_gas(None)
    if _is_network_gas(topology, given):
        table = {"composition": given} if isinstance(given, str) else given
        temperature = numbers["temperature_k"]
        # A blend's z is fitted for one temperature, and another gas is no reason to change that.
        if (
            isinstance(table, Mapping)
            and is_blend(table)
            and not any(str(key).startswith("temperature_") for key in table)
        ):
            if is_traced(temperature) or temperature.ndim:
                raise InputError(
                    "gas: give temperature_k with it, since the network's is not one known number"
                )
            table = {**table, "temperature_k": float(temperature)}
        return gas_table(table, conventions)
    changes: dict[str, Any] = {}
    for node, source in given.items():
        if str(node) not in nodes:
            raise InputError(f"gas: there is no node {str(node)!r}{suggestion(node, nodes)}")
        try:
            for name, value in converting.node_gas(source, conventions).items():
                changes.setdefault(name, {})[node] = value
        except InputError as error:
            raise InputError(f"node {str(node)!r}: {problem}" for problem in error.problems) from None
    return changes
