"""The batch axis last, where the processor's vector lanes can take several scenarios at once.

`jax.vmap` puts its axis first, so that every gather over nodes or arcs moves one number at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gasjax._physics.types import Codes, Values


def in_lanes(function: Callable[..., Any], pattern: Any, *arguments: Any) -> Any:
    """`function(pattern, *arguments)` with a last axis on every argument, which takes up any `vmap`.

    That axis has length 1 in the arguments that all scenarios share. `pattern` holds index arrays, which are
    the same for all scenarios and get no such axis. The result is not differentiable.
    """

    @jax.custom_batching.custom_vmap
    def widened(pattern: Any, *arguments: Any) -> Any:
        lanes = lane_count(arguments)
        return jax.tree.map(lambda leaf: spread(leaf, lanes), function(pattern, *arguments))

    @widened.def_vmap
    def merge_axis(size: int, batched: list[Any], pattern: Any, *arguments: Any) -> Any:
        lanes = lane_count(arguments)

        def merge(leaf: Values, has_axis: bool) -> Values:
            if not has_axis and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf, 0, -2) if has_axis else leaf[..., None, :]
            rows = leaf.shape[:-2]
            return jnp.broadcast_to(leaf, (*rows, size, lanes)).reshape(*rows, size * lanes)

        def split(leaf: Values) -> Values:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, lanes), -2, 0)

        # A branch that depends on the scenario gives every operand the batch axis, the pattern too.
        pattern = jax.tree.map(lambda leaf, has_axis: leaf[0] if has_axis else leaf, pattern, batched[0])
        results = jax.tree.map(split, widened(pattern, *jax.tree.map(merge, list(arguments), batched[1:])))
        return results, jax.tree.map(lambda _: True, results)

    results = widened(pattern, *jax.tree.map(lambda leaf: lax.expand_dims(leaf, (-1,)), arguments))
    return jax.tree.map(lambda leaf: lax.squeeze(leaf, (-1,)), results)


def lane_count(tree: Any) -> int:
    return np.broadcast_shapes(*(leaf.shape[-1:] for leaf in jax.tree.leaves(tree)))[0]


def spread(values: Values, lanes: int) -> Values:
    return jnp.broadcast_to(values, (*values.shape[:-1], lanes))


def stack(*parts: Values) -> Values:
    """Concatenate rows, whether or not their lanes are shared."""
    lanes = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *lanes)) for part in parts])


def take(values: Values, rows: Codes) -> Values:
    """`values[rows]`, without the bounds checks that are slow to trace and to run."""
    offsets = tuple(range(rows.ndim, rows.ndim + values.ndim - 1))
    numbers = lax.GatherDimensionNumbers(offsets, (0,), (0,))
    index = lax.expand_dims(rows, (-1,))
    return lax.gather(values, index, numbers, (1, *values.shape[1:]), mode="promise_in_bounds")


def total(values: Values) -> Values:
    """The sum of the rows. XLA's own reduction would walk down each lane in turn."""
    return jnp.sum(values, axis=0) if values.shape[-1] == 1 else jnp.ones(len(values)) @ values
