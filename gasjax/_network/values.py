"""Turning what a user gives for an attribute into its numbers, and back."""

from math import isnan, nan
from numbers import Real
from typing import Any

import jax
import numpy as np

from gasjax._network.hints import suggestion as suggestion
from gasjax._network.schema import BASIS_CODES, MODE_CODES, Attribute
from gasjax._network.topology import Topology
from gasjax._physics.types import HostValues
from gasjax._programs import is_traced as is_traced
from gasjax._programs import is_tracer, user_has_x64
from gasjax._programs import require_x64 as require_x64

_FLAG_WORDS = dict.fromkeys(("true", "yes", "1", "1.0"), 1.0) | dict.fromkeys(
    ("false", "no", "0", "0.0"), 0.0
)


def to_device(tree: Any) -> Any:
    """Numbers as a network holds them: JAX's arrays, or read-only NumPy ones if the user has not enabled x64.

    Known numbers stay known, even while a transform is tracing.
    """
    if not user_has_x64():
        return jax.tree.map(_frozen, tree)
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)


def _frozen(values: Any) -> Any:
    if is_tracer(values):
        return values
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def is_changeable(values: Any) -> bool:
    """Whether an array may hold other numbers later, so that nothing may be remembered about it."""
    return isinstance(values, np.ndarray) and values.flags.writeable


def for_reading(values: Any) -> Any:
    """A network's array for its user, whose arithmetic on a JAX array would round to 32 bits without x64."""
    return values if isinstance(values, np.ndarray) or user_has_x64() else _frozen(values)


def shown(value: object) -> str:
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def shape_of(attribute: Attribute, topology: Topology) -> tuple[int, ...]:
    if attribute.table in ("gas", "network"):
        return ()
    rows = topology.count(attribute.table)
    return (rows, attribute.width) if attribute.width else (rows,)


def defaults(attribute: Attribute, topology: Topology) -> HostValues:
    return np.full(shape_of(attribute, topology), attribute.default)


def may_differ(attribute: Attribute, values: Any) -> bool:
    """Whether any value is not the default, or is traced and so may not be."""
    if is_traced(values):
        return True
    values = np.asarray(values)
    return not np.all(np.isnan(values) if isnan(attribute.default) else values == attribute.default)


def mode_bits(table: str, names: Any) -> int:
    """A mode, or a list of them, as a sum of 2**code."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple | set | np.ndarray) or not len(names):
        raise ValueError(f"must list at least one of {', '.join(MODE_CODES[table])}")
    return sum({2 ** _mode_code(table, name) for name in names})


def mode_names(table: str, bits: int) -> list[str]:
    return [name for name, code in MODE_CODES[table].items() if bits >> code & 1]


def _mode_code(table: str, name: object) -> int:
    if not isinstance(name, str) or name not in MODE_CODES[table]:
        raise ValueError(f"is {shown(name)}, but must be one of {', '.join(MODE_CODES[table])}")
    return MODE_CODES[table][name]


def _number(value: Any) -> float:
    if isinstance(value, bool | np.bool_ | str | bytes):
        raise ValueError(f"is {shown(value)}, but must be a number")
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"is {shown(value)}, but must be a number") from None


def _flag(value: Any) -> float:
    if isinstance(value, str) and value.strip().lower() in _FLAG_WORDS:
        return _FLAG_WORDS[value.strip().lower()]
    if isinstance(value, Real | np.bool_) and value in (0, 1):
        return float(value)
    raise ValueError(f"is {shown(value)}, but must be true or false")


def encode(attribute: Attribute, topology: Topology, row: int, value: Any) -> float | list[float]:
    """One row's value as numbers. A ValueError's text follows the key in a message."""
    if attribute.kind == "flag":
        return _flag(value)
    if attribute.kind == "mode":
        return _mode_code(attribute.table, value)
    if attribute.kind == "basis":
        if not isinstance(value, str) or value.lower() not in BASIS_CODES:
            raise ValueError(f"is {shown(value)}, but must be {attribute.requirement}")
        return BASIS_CODES[value.lower()]
    if attribute.kind == "modes":
        return mode_bits(attribute.table, value)
    if attribute.kind == "configuration":
        known = [configuration.id for configuration in topology.configurations[row]]
        if str(value) not in known:
            raise ValueError(f"is {shown(value)}, but the station has {', '.join(known) or 'none'}")
        return known.index(str(value))
    if attribute.width:
        if not isinstance(value, list | tuple | np.ndarray) or len(value) != attribute.width:
            raise ValueError(f"must be a list of {attribute.width} numbers")
        return [_number(item) for item in value]
    return _number(value)


def decode(attribute: Attribute, topology: Topology, row: int, value: Any) -> Any:
    """One row's numbers as a file holds them, or None where they are the default."""
    first = value[0] if attribute.width else value
    if isnan(first) or first == attribute.default:
        return None
    if attribute.kind == "flag":
        return bool(value)
    if attribute.kind == "mode":
        return mode_names(attribute.table, 2 ** int(value))[0]
    if attribute.kind == "modes":
        return mode_names(attribute.table, int(value))
    if attribute.kind == "configuration":
        return topology.configurations[row][int(value)].id
    return value


def encode_change(attribute: Attribute, topology: Topology, row: int, value: Any) -> Any:
    """Like `encode`, and also None for the default, codes for modes, and arrays over scenarios."""
    if value is None:
        return [nan] * attribute.width if attribute.width else attribute.default
    if is_traced(value):
        return value
    array = np.asarray(list(value) if isinstance(value, set) else value)
    if array.dtype.kind in "iuf" or (array.dtype.kind == "b" and attribute.kind == "flag"):
        return array
    if attribute.kind in ("flag", "mode", "configuration") and array.ndim == 1:
        return [encode_change(attribute, topology, row, item) for item in array.tolist()]
    return encode(attribute, topology, row, value)
