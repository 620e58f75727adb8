"""Sparse updates as rows of an index table, run by one loop whose length is data.

So one compiled program serves every sparsity pattern that fits the table, and spare rows cost no time.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from gasjax._linalg.lanes import lane_count, spread, take
from gasjax._physics.types import Codes, HostIndex, Values
from gasjax._programs.routine import is_in_one_routine

Table = UInt32[Array, "terms 5"]
"""Each row has a target, up to three sources, and the row at which its round ends."""
Read = Callable[[Values, int], Values]

_BLOCK = 256
# XLA compiles a loop into one routine by itself while a pass through it touches no more lanes than this.
_MOST_SERIAL_LANES = 8


class Terms(NamedTuple):
    table: Table
    span: Codes  # the first row, and the one after the last


class HostTerms(NamedTuple):
    indices: Sequence[HostIndex]  # the targets, then each source
    rounds: HostIndex | None = None  # equal for neighbours that read nothing that the other writes


def rows_needed(lists: Sequence[HostTerms]) -> int:
    return sum(len(terms.indices[0]) for terms in lists) + _BLOCK


def table_of(lists: Sequence[HostTerms], rows: int) -> tuple[Any, list[Any]]:
    """One table for all the lists, and the span of each."""
    table, spans, start = np.zeros((rows, 5), dtype=np.uint32), [], 0
    for indices, rounds in lists:
        stop = start + len(indices[0])
        for column, values in enumerate(indices):
            table[start:stop, column] = values
        if rounds is None or start == stop:
            table[start:stop, 4] = stop
        else:
            ends = np.append(np.flatnonzero(rounds[1:] != rounds[:-1]) + 1, len(rounds))
            table[start:stop, 4] = start + np.repeat(ends, np.diff(ends, prepend=0))
        spans.append(np.array([start, stop], dtype=np.int32))
        start = stop
    return table, spans


def accumulate(
    values: Values, terms: Terms, gain: Callable[[Values, Read], Values], *, least: bool = False
) -> Values:
    """Add `gain(values, read)` to each term's target row of `values`; with `least`, keep the lesser instead.

    Arrays have lanes. `read(array, k)` is the row of `array` that the term's source k names, counted from 1.
    """
    start, stop = terms.span.astype(jnp.uint32)
    is_serial = is_in_one_routine() or values.shape[-1] <= _MOST_SERIAL_LANES
    if is_serial and jax.default_backend() == "cpu":

        def one_term(position: Codes, values: Values) -> Values:
            def row(k: int) -> Codes:
                corner = position, np.uint32(k)
                return lax.dynamic_slice(terms.table, corner, (1, 1), allow_negative_indices=False)[0, 0]

            def read(array: Values, k: int) -> Values:
                return lax.dynamic_slice_in_dim(array, row(k), 1, allow_negative_indices=False)

            new = (jnp.minimum if least else jnp.add)(read(values, 0), gain(values, read))
            return lax.dynamic_update_slice_in_dim(values, new, row(0), 0, allow_negative_indices=False)

        return lax.fori_loop(start, stop, one_term, values)

    size = int(np.clip(8192 // values.shape[-1], 32, _BLOCK))

    def one_block(state: tuple[Codes, Values]) -> tuple[Codes, Values]:
        position, values = state
        block = lax.dynamic_slice_in_dim(terms.table, position, size, allow_negative_indices=False)
        end = jnp.minimum(position + size, block[0, 4])
        counts = position + jnp.arange(size, dtype=jnp.uint32) < end
        block = jnp.where(counts[:, None], block, 0).astype(jnp.int32)
        gains = spread(gain(values, lambda array, k: take(array, block[:, k])), values.shape[-1])
        targets = values.at[jnp.where(counts, block[:, 0], len(values))]
        return end, (targets.min if least else targets.add)(gains, mode="drop")

    return lax.while_loop(lambda state: state[0] < stop, one_block, (start, values))[1]


def add_rows(terms: Terms, values: Values, gains: Values) -> Values:
    """Add the row of `gains` that each term's source names."""
    return accumulate(spread(values, lane_count((values, gains))), terms, lambda _, read: read(gains, 1))
