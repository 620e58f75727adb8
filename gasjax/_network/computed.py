"""NaN that a user's computation gives to `replace`, which must not pass for "not given".

Nothing can be raised about a traced number, so its scenario gets a value that no solver accepts.
"""

from collections.abc import Mapping
from math import isnan, nan
from typing import Any

import numpy as np

from gasjax._network.schema import BY_NAME, BY_TABLE, Attribute
from gasjax._network.topology import Topology
from gasjax._network.values import is_traced, shape_of
from gasjax._programs import picking


def with_nan_refused(
    topology: Topology, before: Mapping[str, Any], fresh: Mapping[str, Any], changes: Mapping[str, Any]
) -> dict[str, Any]:
    """`fresh` are the whole arrays that were made from the user's `changes`."""
    marked = dict(fresh)
    for name, values in fresh.items():
        attribute = BY_NAME[name]
        if not isnan(attribute.default):
            continue
        if is_traced(changes[name]):
            is_needed = _needed_when_traced(attribute, topology, before[name], changes[name], values)
        elif attribute.group == "target" and values.ndim == 2 and not is_traced(values):
            is_needed = _needed_in_batch(attribute, topology, before[name], values, changes)
        else:
            continue
        for rival in _rivals(attribute):
            if rival in fresh:
                is_needed = is_needed & ~_is_given(rival, fresh[rival])
        stand_in = picking.where(is_needed, attribute.invalid, nan)
        marked[name] = picking.where(picking.is_nan(values), stand_in, values)
    return marked


def _needed_when_traced(attribute: Attribute, topology: Topology, old: Any, given: Any, values: Any) -> Any:
    """Where a number must stand: everywhere, but for gaps that may be those of the network's own array."""
    shape = shape_of(attribute, topology)
    if not shape:
        return _always_given(attribute, topology, old)
    if (rows := _traced_rows(attribute, topology, given)) is not None:
        return rows[:, None] if attribute.width else rows
    # A network's `resistance` has no gaps, since it is derived where it is not given.
    if attribute.name == "resistance" or getattr(given, "ndim", None) == 0:
        return np.True_
    is_new = ~_is_given(attribute.name, old).any()
    if attribute.table == "nodes":
        # Few nodes have a setpoint, a range or a gas, so even a new array of those has gaps.
        is_new = is_new & ~_is_given(attribute.name, values).any(axis=-1, keepdims=True)
    return _always_given(attribute, topology, old) | is_new


def _traced_rows(attribute: Attribute, topology: Topology, given: Any) -> np.ndarray | None:
    """The rows with a traced value, if the user gave one value for each id or row; None for an array."""
    count = topology.count(attribute.table)
    if isinstance(given, Mapping):
        row_of = topology.row_of[attribute.table]
        return np.isin(np.arange(count), [row_of[str(name)] for name in given if is_traced(given[name])])
    if isinstance(given, list | tuple) and np.shape(given[0]) == shape_of(attribute, topology)[1:]:
        return np.array([is_traced(item) for item in given])
    return None


def _needed_in_batch(
    attribute: Attribute, topology: Topology, old: Any, values: Any, changes: Mapping[str, Any]
) -> Any:
    """Known NaN is on purpose, unless only some scenarios of a running link lose the setpoint that it had."""
    prefix = attribute.table.removesuffix("s")
    if changes.keys() & {f"{prefix}_mode", f"{prefix}_in_service"}:
        return np.False_
    return _always_given(attribute, topology, old) & ~np.isnan(values).all(axis=0)


def _rivals(attribute: Attribute) -> list[str]:
    """The attributes that may be given in place of this one."""
    if attribute.name == "injection_mw":
        return ["injection_kg_s"]
    others = (other for other in BY_TABLE[attribute.table] if other is not attribute)
    return [other.name for other in others if other.group and other.group == attribute.group]


def _always_given(attribute: Attribute, topology: Topology, values: Any) -> Any:
    """In every scenario, if there are several."""
    is_given = _is_given(attribute.name, values)
    return is_given.all(axis=0) if is_given.ndim > len(shape_of(attribute, topology)) else is_given


def _is_given(name: str, values: Any) -> Any:
    if name == "injection_kg_s":
        return picking.without_derivatives(values) != 0
    return ~picking.is_nan(values)
