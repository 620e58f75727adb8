"""Scattered sums in a fixed order.

A GPU adds the updates of one target with atomic operations, in whichever order its threads arrive, so the
last digits differ from run to run. Here the updates are sorted by target, and summed pairwise.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from gasjax._programs.lane_rules import type_of


def is_unordered_sum(step: JaxprEqn) -> bool:
    """Whether the step adds floats to whole slices along one axis, and may name a slice more than once."""
    if step.primitive.name != "scatter-add" or step.params["unique_indices"]:
        return False
    values, indices, updates = (type_of(variable) for variable in step.invars)
    numbers = step.params["dimension_numbers"]
    axes = numbers.scatter_dims_to_operand_dims
    if len(axes) != 1 or numbers.operand_batching_dims or not jnp.issubdtype(values.dtype, jnp.floating):
        return False
    return indices.size > 1 and updates.size * values.shape[axes[0]] == indices.size * values.size


def ordered_sum_for(step: JaxprEqn) -> ClosedJaxpr:
    """A traced function that stands in for such a step."""
    shapes = [
        jax.ShapeDtypeStruct(type_of(variable).shape, type_of(variable).dtype) for variable in step.invars
    ]
    return jax.make_jaxpr(partial(_scatter_add, step.params["dimension_numbers"]))(*shapes)


def _scatter_add(
    numbers: lax.ScatterDimensionNumbers, values: jax.Array, indices: jax.Array, updates: jax.Array
) -> jax.Array:
    (axis,) = numbers.scatter_dims_to_operand_dims
    rows = jnp.moveaxis(values, axis, 0)
    by_update = [place for place in range(updates.ndim) if place not in numbers.update_window_dims]
    updates = jnp.moveaxis(updates, by_update, range(len(by_update))).reshape(indices.size, -1)
    return jnp.moveaxis(rows + _sums_by_row(updates, indices.ravel(), len(rows)).reshape(rows.shape), 0, axis)


def _sums_by_row(updates: jax.Array, targets: jax.Array, count: int) -> jax.Array:
    """An update whose target is not one of `count` rows is dropped."""
    targets, order = lax.sort_key_val(targets, jnp.arange(len(targets), dtype=jnp.int32))
    sums = updates[order]
    # After each pass, an update holds the sum of twice as many of those before it that have its target.
    reach = 1
    while reach < len(targets):
        is_same = jnp.pad(targets[reach:] == targets[:-reach], (reach, 0))
        sums += jnp.where(is_same[:, None], jnp.pad(sums[:-reach], ((reach, 0), (0, 0))), 0.0)
        reach *= 2
    rows = jnp.arange(count, dtype=targets.dtype)
    last = jnp.maximum(jnp.searchsorted(targets, rows, side="right", method="scan_unrolled") - 1, 0)
    return jnp.where((targets[last] == rows)[:, None], sums[last], 0.0)
