"""`Network.replace`: new numbers for some attributes, checked wherever they are known."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from math import nan, prod
from typing import Any

import jax.numpy as jnp
import numpy as np

from gasjax._errors import InputError, name_some
from gasjax._network import basis, computed, converting, gas_changes, references, validation
from gasjax._network.gases import (
    with_molar_mass,
)
from gasjax._network.room import require_room
from gasjax._network.schema import (
    BASE_CONDITIONS,
    BY_NAME,
    BY_TABLE,
    FEATURE_FLAGS,
    ISLAND_RULES,
    Attribute,
    singular,
)
from gasjax._network.topology import Topology
from gasjax._network.values import (
    encode_change,
    is_changeable,
    is_traced,
    may_differ,
    shape_of,
    shown,
    suggestion,
    to_device,
)
from gasjax._physics.gas import NAMED_LAWS
from gasjax._physics.pipe import FRICTION_LAWS
from gasjax._physics.types import Values
from gasjax._programs import picking

_STATIC_OPTIONS = ("name", "friction", "pipe_law", "islands")
# The keywords that neither set the calorific basis nor depend on it.
_BESIDE_THE_GAS = BY_NAME.keys() - {basis.KEY, basis.HEAT}


def batched_names(topology: Topology, numbers: Mapping[str, Any]) -> tuple[str, ...]:
    """The attributes that carry a leading scenario axis."""
    return tuple(name for name, values in numbers.items() if values.ndim > RANK[name])


RANK = {
    name: 0 if attribute.table in ("gas", "network") else 1 + bool(attribute.width)
    for name, attribute in BY_NAME.items()
}


def apply(
    topology: Topology, numbers: Mapping[str, Values], changes: Mapping[str, Any]
) -> tuple[Topology, dict[str, Values]]:
    changes = with_molar_mass(changes)
    if not changes.keys() <= _BESIDE_THE_GAS:
        numbers, changes = _with_gas(topology, numbers, changes)
    static = _static_changes(topology, changes)
    fresh: dict[str, Any] = {}
    for name, value in changes.items():
        if name in BY_NAME:
            values = _resolve(BY_NAME[name], topology, numbers.get(name), value)
            if name in numbers:
                fresh[name] = values
    if not changes.keys() <= BY_NAME.keys():
        topology = _add_converted(topology, numbers, fresh, changes)
    _require_one_count(topology, fresh)
    fresh = computed.with_nan_refused(topology, numbers, fresh, changes)
    for name in list(fresh):
        _clear_rivals(BY_NAME[name], numbers, fresh, changes)
    if topology.has_energy_loads or "injection_mw" in fresh:
        _clear_other_load(topology, numbers, fresh, changes)
    merged = {**numbers, **fresh}
    if "setpoint_node" not in static and fresh.keys() & validation.REMOTE_PRESSURES.values():
        static["setpoint_node"] = references.still_held(topology, merged)
    static |= _flags(topology, merged, fresh, static.get("gas_law", topology.gas_law))
    static = {key: value for key, value in static.items() if value != getattr(topology, key)}
    if static:
        topology = dataclasses.replace(topology, **static)
        check_laws(topology)
    _check(topology, numbers, merged, fresh, static)
    if "friction" in static or "resistance" in changes or "friction_factor" in changes:
        validation.state_exempt_pipes(topology, merged)
    known = {name: values for name, values in fresh.items() if isinstance(values, np.ndarray | np.generic)}
    known = to_device(known)
    return topology, merged | known


def _add_converted(
    topology: Topology, numbers: Mapping[str, Values], fresh: dict[str, Any], changes: dict[str, Any]
) -> Topology:
    """Resolve the keywords that end in another unit into `fresh`, and give them our names in `changes`."""
    spelled = {name: [name] for name in changes}
    given, typed = dict(changes), dict[str, str]()
    for name, attribute, unit in converting.keywords([name for name in changes if name not in BY_NAME]):
        value = changes[attribute.name] = changes.pop(name)
        for earlier in spelled.setdefault(attribute.name, []):
            if not _name_other_ids(given[earlier], value):
                raise InputError(f"{earlier} and {name} are the same attribute; give only one")
        spelled[attribute.name].append(name)
        values = _resolve(attribute, topology, fresh.get(attribute.name, numbers.get(attribute.name)), value)
        if attribute.name in numbers:
            fresh[attribute.name] = converting.array(
                attribute, unit, value, values, topology, {**numbers, **fresh}
            )
            typed |= {} if attribute.name in BASE_CONDITIONS else converting.typed([(attribute.key, unit)])
    return topology.typed_in(typed)


def _name_other_ids(first: Any, second: Any) -> bool:
    return isinstance(first, Mapping) and isinstance(second, Mapping) and not first.keys() & second.keys()


def check_laws(topology: Topology) -> None:
    if topology.friction not in FRICTION_LAWS:
        raise InputError(
            f"friction is {shown(topology.friction)}, but must be one of {', '.join(FRICTION_LAWS)}"
        )
    if topology.islands not in ISLAND_RULES:
        raise InputError(
            f"islands is {shown(topology.islands)}, but must be one of {', '.join(ISLAND_RULES)}"
        )
    chosen = [not topology.is_quadratic, topology.friction != "nikuradse", topology.pipe_law is not None]
    if sum(chosen) > 1:
        raise InputError("a flow_exponent other than 1, a friction law and a pipe_law exclude one another")


def gas_law_named(name: str) -> str:
    if name.lower() not in NAMED_LAWS:
        raise InputError(f"compressibility is {shown(name)}, but must be a number, {', '.join(NAMED_LAWS)}")
    return name.lower()


def _static_changes(topology: Topology, changes: dict[str, Any]) -> dict[str, Any]:
    """Take out of `changes` what belongs to the topology."""
    static = {key: changes.pop(key) for key in _STATIC_OPTIONS if key in changes}
    if static.get("islands", "") is None:
        static["islands"] = "fail"
    if changes.keys() & references.KEYWORDS:
        static |= references.take_changes(topology, changes)
    if static.get("pipe_law") is not None:
        _check_pipe_law(static["pipe_law"])
    if isinstance(changes.get("compressibility"), str):
        static["gas_law"] = gas_law_named(changes["compressibility"])
        changes |= {"compressibility": None, "compressibility_slope_per_bar": None}
    elif "compressibility" in changes:
        static["gas_law"] = "constant"
        if topology.gas_law == "linear":
            changes.setdefault("compressibility_slope_per_bar", None)
    return static


def _with_gas(
    topology: Topology, numbers: Mapping[str, Any], changes: dict[str, Any]
) -> tuple[Mapping[str, Any], dict[str, Any]]:
    named = gas_changes.basis_named(topology, changes)
    if named:
        code = _resolve(BY_NAME[basis.KEY], topology, None, named[basis.KEY])
        _require_one_count(topology, {**numbers, basis.KEY: code})
    else:
        code = gas_changes.basis_implied(numbers, changes)
    return gas_changes.on_basis(code, topology, numbers, changes)


def _check_pipe_law(law: Any) -> None:
    if not callable(law):
        raise InputError("pipe_law must be a function of (flow, resistance)")
    sizes = np.geomspace(1e-3, 1e4, 29)
    flows = np.concatenate([-sizes[::-1], [0.0], sizes])
    falls = law(*to_device((flows, np.ones_like(flows))))
    if not is_traced(falls) and not (np.all(np.diff(falls) > 0) and falls[len(sizes)] == 0):
        raise InputError("pipe_law must be zero at zero flow and rise strictly with the flow")


def _flags(
    topology: Topology, merged: Mapping[str, Any], fresh: Mapping[str, Any], gas_law: str
) -> dict[str, Any]:
    """Switch on the general form of a law while its numbers may need it."""

    def differs(name: str, among: Mapping[str, Any]) -> bool:
        return name in among and may_differ(BY_NAME[name], among[name])

    flags: dict[str, Any] = {}
    if "flow_exponent" in fresh:
        flags["is_quadratic"] = not differs("flow_exponent", fresh)
    for flag, names in FEATURE_FLAGS.items():
        if not fresh.keys().isdisjoint(names):
            flags[flag] = any(differs(name, merged if getattr(topology, flag) else fresh) for name in names)
    if differs("compressibility_slope_per_bar", fresh):
        if gas_law in NAMED_LAWS:
            raise InputError(
                f"compressibility_slope_per_bar needs a number as compressibility, not {gas_law}"
            )
        flags["gas_law"] = "linear"
    return flags


def _resolve(attribute: Attribute, topology: Topology, current: Any, value: Any) -> Any:
    """A whole array, with or without a scenario axis, as NumPy unless it is traced."""
    shape = shape_of(attribute, topology)
    if shape and hasattr(value, "keys"):
        if hasattr(value, "iloc") and value.ndim == 1 and value.index.dtype.kind == "i":
            value = value.to_numpy()
        else:
            return _by_id(attribute, topology, current, {key: value[key] for key in value.keys()})  # noqa: SIM118
    if value is None:
        value = attribute.default
    if is_traced(value):
        values: Any = jnp.asarray(value, dtype=float)
    else:
        values = _host_array(attribute, topology, value)
    if values.ndim == 0:
        return picking.picked(lambda _, value: value + np.zeros(shape), values)
    if values.shape not in (shape, (values.shape[0], *shape)):
        expected = f"{shape}, or that behind one scenario axis"
        raise InputError(f"{attribute.name} has shape {values.shape}, but must have {expected}")
    return values


def _host_array(attribute: Attribute, topology: Topology, value: Any) -> Any:
    try:
        if attribute.kind == "modes" and isinstance(value, list | tuple) and not np.isreal(value[0]):
            # A flat list of names is one list of modes for every row.
            value = [value] * topology.count(attribute.table) if isinstance(value[0], str) else value
        if attribute.kind == "modes" and isinstance(value, list) and isinstance(value[0], list | tuple):
            return np.array([encode_change(attribute, topology, 0, item) for item in value], dtype=float)
        array = np.asarray(value)
        if array.ndim:
            require_room(f"the {attribute.name}", len(array), 8 * array.size)
        if array.dtype.kind in "iuf" or (array.dtype.kind == "b" and attribute.kind == "flag"):
            # A copy, because the network may keep the caller's memory and the caller may write to it.
            return array.astype(float, copy=is_changeable(array) or is_changeable(array.base))
        if attribute.kind == "number" and array.dtype.kind != "O":
            raise ValueError(f"is {shown(value)}, but must be numbers")
        array = np.broadcast_to(array, shape_of(attribute, topology)) if array.ndim == 0 else array
        codes = [
            encode_change(attribute, topology, position[-1] if position else 0, item)
            for position, item in np.ndenumerate(array)
        ]
        return np.array(codes, dtype=float).reshape(array.shape)
    except (ValueError, IndexError) as error:
        raise InputError(f"{attribute.name} {error}") from None


def _by_id(attribute: Attribute, topology: Topology, current: Any, by_id: Mapping[Any, Any]) -> Any:
    row_of = topology.row_of[attribute.table]
    entries, found = {}, []
    for name, value in by_id.items():
        row = row_of.get(str(name))
        if row is None:
            what = singular(attribute.table)
            found.append(f"{attribute.name}: there is no {what} {str(name)!r}{suggestion(name, row_of)}")
            continue
        try:
            entries[row] = encode_change(attribute, topology, row, value)
        except ValueError as error:
            found.append(f"{topology.label(attribute.table, row)}: {attribute.key} {error}")
    if found:
        raise InputError(found)
    if not entries:
        return current
    shape = shape_of(attribute, topology)
    if not is_traced((current, list(entries.values()))):
        count = max(np.size(value) // (attribute.width or 1) for value in entries.values())
        require_room(f"the {attribute.name}", count, 8 * count * prod(shape))
    # A list may hold tracers.
    given = [jnp.asarray(v) if isinstance(v, list | tuple) and is_traced(v) else v for v in entries.values()]
    return picking.picked(partial(_with_rows, attribute, shape, list(entries)), current, *given)


def _with_rows(
    attribute: Attribute, shape: tuple[int, ...], rows: list[int], xp: Any, current: Any, *given: Any
) -> Any:
    """`current`, with the values `given` in these rows."""
    columns = [xp.asarray(value, dtype=float) for value in given]
    try:
        lead = np.broadcast_shapes(
            current.shape[: current.ndim - len(shape)],
            *(column.shape[: column.ndim - len(shape) + 1] for column in columns),
        )
        stacked = xp.stack([xp.broadcast_to(column, lead + shape[1:]) for column in columns], axis=len(lead))
    except ValueError:
        raise InputError(f"{attribute.name}: the values differ in shape") from None
    if len(lead) > 1:
        raise InputError(f"{attribute.name}: values may have one scenario axis, not {len(lead)}")
    where = (slice(None),) * len(lead) + (np.array(rows),)
    values = xp.array(xp.broadcast_to(current, lead + shape))
    if xp is jnp:
        return values.at[where].set(stacked)
    values[where] = stacked
    return values


def _clear_rivals(
    attribute: Attribute, numbers: Mapping[str, Any], fresh: dict[str, Any], changes: Mapping[str, Any]
) -> None:
    """A new ratio replaces a discharge setpoint, a new resistance a roughness, and so on."""
    for rival in BY_TABLE[attribute.table]:
        if attribute.group and rival.group == attribute.group and rival.name not in changes:
            old = fresh.get(rival.name, numbers[rival.name])
            if not is_traced(old) and np.isnan(np.asarray(old)).all():
                continue
            fresh[rival.name] = picking.where(picking.is_nan(fresh[attribute.name]), old, nan)


def _clear_other_load(
    topology: Topology, numbers: Mapping[str, Any], fresh: dict[str, Any], changes: Mapping[str, Any]
) -> None:
    """A new load in energy replaces the node's load in mass, and the other way round."""
    mass, energy = (fresh.get(name, numbers[name]) for name in ("injection_kg_s", "injection_mw"))
    xp: Any = jnp if is_traced((mass, energy)) else np
    if (
        "injection_mw" in fresh
        and "injection_kg_s" not in fresh
        and may_differ(BY_NAME["injection_mw"], energy)
    ):
        fresh["injection_kg_s"] = xp.where(xp.isnan(energy), mass, 0.0)
    elif "injection_kg_s" in fresh and "injection_mw" not in fresh:
        # A whole array holds zero for each load in energy, so a zero counts only where its node is named.
        given = changes["injection_kg_s"]
        named = [str(node) for node in given] if isinstance(given, Mapping) else []
        fresh["injection_mw"] = xp.where((mass != 0) | np.isin(topology.ids["nodes"], named), nan, energy)


def _require_one_count(topology: Topology, numbers: Mapping[str, Any]) -> None:
    batched = batched_names(topology, numbers)
    if len({numbers[name].shape[0] for name in batched}) > 1:
        sizes = ", ".join(f"{name} has {numbers[name].shape[0]}" for name in batched)
        raise InputError(f"the numbers of scenarios differ: {sizes}")


def _check(
    topology: Topology,
    before: Mapping[str, Any],
    merged: Mapping[str, Any],
    fresh: Mapping[str, Any],
    static: Mapping[str, Any],
) -> None:
    """Batched and traced numbers are left to the solver, which gives each scenario its own status."""
    batched = batched_names(topology, merged)
    if batched:
        _require_one_count(topology, merged)
    known = {name: values for name, values in fresh.items() if name not in batched and not is_traced(values)}
    with np.errstate(invalid="ignore"):
        found = [
            text
            for name, values in known.items()
            for text in validation.range_problems(BY_NAME[name], topology, np.asarray(values))
        ]
    for name in {"length_km", "diameter_mm"} & fresh.keys() if "resistance" not in fresh else ():
        found += _ignored_geometry(topology, name, before, fresh[name])
    if "setpoint_node" in static:
        found += validation.remote_setpoint_problems(topology, merged)
    only_loads = not static and fresh.keys() == {"injection_kg_s"}
    if not found and not batched and not only_loads and not is_traced(merged):
        host = {name: np.asarray(values) for name, values in merged.items()}
        found += validation.rule_problems(topology, host)
        if fresh.keys() & {"injection_min_kg_s", "injection_max_kg_s", "injection_mw"}:
            found += validation.load_problems(topology, host)
    if found:
        raise InputError(found)


def _ignored_geometry(topology: Topology, name: str, before: Mapping[str, Any], values: Any) -> list[str]:
    if is_traced((before["resistance"], before[name])) or before["resistance"].ndim > 1:
        return []
    ignored = ~np.isnan(np.asarray(before["resistance"]))
    if is_traced(values):
        ignored &= ignored.all()
    else:
        changed = ~np.isnan(values) & (values != np.asarray(before[name]))
        ignored &= changed.reshape(-1, len(ignored)).any(axis=0)
    pipes = name_some(np.array(topology.ids["pipes"])[ignored])
    return [f"{name} has no effect on pipes given by their resistance: {pipes}"] if ignored.any() else []
