"""Scenarios along the last axis, where the processor's vector lanes can take several at once.

`jax.vmap` puts its axis first, so that every gather over nodes or arcs moves one number at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gasjax._physics.types import Codes, HostIndex, Values

Read = Callable[[Values, int], Values]

_MOST_SERIAL_TERMS = 200_000


def in_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` with one more axis at the end of every array, which takes up any `vmap`.

    That axis has length 1 in the arguments that all scenarios share. The result is not differentiable.
    """

    @jax.custom_batching.custom_vmap
    def widened(*arguments: Any) -> Any:
        lanes = lane_count(arguments)
        return jax.tree.map(lambda leaf: spread(leaf, lanes), function(*arguments))

    @widened.def_vmap
    def merge_axis(size: int, batched: list[Any], *arguments: Any) -> Any:
        lanes = lane_count(arguments)

        def merge(leaf: Values, has_axis: bool) -> Values:
            if not has_axis and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf, 0, -2) if has_axis else leaf[..., None, :]
            rows = leaf.shape[:-2]
            return jnp.broadcast_to(leaf, (*rows, size, lanes)).reshape(*rows, size * lanes)

        def split(leaf: Values) -> Values:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, lanes), -2, 0)

        results = jax.tree.map(split, widened(*jax.tree.map(merge, list(arguments), batched)))
        return results, jax.tree.map(lambda _: True, results)

    results = widened(*jax.tree.map(lambda leaf: lax.expand_dims(leaf, (-1,)), arguments))
    return jax.tree.map(lambda leaf: lax.squeeze(leaf, (-1,)), results)


def lane_count(tree: Any) -> int:
    return np.broadcast_shapes(*(leaf.shape[-1:] for leaf in jax.tree.leaves(tree)))[0]


def spread(values: Values, lanes: int) -> Values:
    return jnp.broadcast_to(values, (*values.shape[:-1], lanes))


def stack(*parts: Values) -> Values:
    """Concatenate rows, whether or not their lanes are shared."""
    lanes = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *lanes)) for part in parts])


def take(values: Values, rows: HostIndex) -> Values:
    """`values[rows]`, without the bounds checks that are slow to trace and to run."""
    if not len(rows):
        return values[:0]
    numbers = lax.GatherDimensionNumbers(tuple(range(1, values.ndim)), (0,), (0,))
    return lax.gather(values, _column(rows), numbers, (1, *values.shape[1:]), mode="promise_in_bounds")


def add_at(values: Values, rows: HostIndex, gains: Values) -> Values:
    """`values.at[rows].add(gains)`, likewise."""
    if values.ndim == 1:
        return _scatter(values, rows, gains)
    terms = np.column_stack([rows, np.arange(len(rows))])
    return accumulate(spread(values, lane_count((values, gains))), [terms], lambda _, read: read(gains, 1))


def accumulate(values: Values, rounds: Sequence[HostIndex], gain: Callable[[Values, Read], Values]) -> Values:
    """Each term, a row of indices, adds `gain(values, read)` to the row of `values` that its first one names.

    `read(array, k)` is the row of `array` that the term's index k names. No term reads what its round writes.
    """
    count = sum(map(len, rounds))
    if not count:
        return values
    if not _is_serial(values.shape[-1], count):
        for terms in rounds:
            gains = gain(values, lambda array, k, terms=terms: take(array, terms[:, k]))  # type: ignore[misc]
            values = _scatter(values, terms[:, 0], gains)
        return values

    # XLA turns so small a loop body into one native loop, however many rounds there are.
    table = np.concatenate(rounds).astype(np.uint32)

    def add_term(position: Codes, values: Values) -> Values:
        def read(array: Values, k: int) -> Values:
            return lax.dynamic_slice_in_dim(array, row(k), 1, allow_negative_indices=False)

        def row(k: int) -> Codes:
            return lax.dynamic_index_in_dim(
                table[:, k], position, keepdims=False, allow_negative_indices=False
            )

        return lax.dynamic_update_slice_in_dim(values, read(values, 0) + gain(values, read), row(0), 0)

    return lax.fori_loop(0, count, add_term, values)


def total(values: Values) -> Values:
    """The sum of the rows. XLA's own reduction would walk down each lane in turn."""
    return jnp.sum(values, axis=0) if values.shape[-1] == 1 else jnp.ones(len(values)) @ values


def _is_serial(lanes: int, terms: int) -> bool:
    return lanes == 1 and terms <= _MOST_SERIAL_TERMS and jax.default_backend() == "cpu"


def _scatter(values: Values, rows: HostIndex, gains: Values) -> Values:
    if not len(rows):
        return values
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, values.ndim)), (0,), (0,))
    gains = jnp.broadcast_to(gains, (len(rows), *values.shape[1:]))
    return lax.scatter_add(values, _column(rows), gains, numbers, mode="promise_in_bounds")


def _column(rows: HostIndex) -> Any:
    return rows.astype(np.int32)[:, None]
