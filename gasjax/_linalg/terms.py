"""Sparse updates as lists of terms, each of which adds to one row of an array.

On a CPU the terms are rows of an index table, run by one loop whose length is data. So one compiled program
serves every sparsity pattern that fits the table, and spare rows cost no time. An accelerator would wait for
the host at each pass of that loop. There the terms are unrolled into rounds, in which each target gathers and
sums its own terms, in a fixed order.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from gasjax._linalg.lanes import lane_count, spread, take
from gasjax._physics.types import Codes, HostIndex, Values
from gasjax._programs.serial import serial_loop

Table = UInt32[Array, "terms 4"]
"""Each row has a target and up to three sources."""
Read = Callable[[Values, int], Values]
Gain = Callable[[Values, Read], Values]

# The places of a round, filled or not, are at most this many times its terms, or so few that they cost less
# than a further round would.
_MOST_PLACES_PER_TERM = 3
_FEW_PLACES = 256


class UnrolledRound(NamedTuple):
    """Terms that read nothing that they write, in a column for each target."""

    targets: Any
    sources: Any  # (sources, terms, targets)
    is_term: Any  # (terms, targets): false where a column has ended


class Terms(NamedTuple):
    table: Table
    span: Codes | list[UnrolledRound]  # the first row and the one after the last, or else the unrolled terms


class HostTerms(NamedTuple):
    indices: Sequence[HostIndex]  # the targets, then each source
    rounds: HostIndex | None = None  # equal for neighbours that read nothing that the other writes


def rows_needed(lists: Sequence[HostTerms]) -> int:
    return sum(len(terms.indices[0]) for terms in lists)


def table_of(lists: Sequence[HostTerms], rows: int, is_unrolled: bool) -> tuple[Any, list[Any]]:
    """One table for all the lists, and the span of each."""
    if is_unrolled:
        return np.zeros((1, 4), dtype=np.uint32), [_unrolled(terms) for terms in lists]
    table = np.zeros((rows, 4), dtype=np.uint32)
    spans = []
    start = 0
    for terms in lists:
        stop = start + len(terms.indices[0])
        for column, values in enumerate(terms.indices):
            table[start:stop, column] = values
        spans.append(np.array([start, stop], dtype=np.int32))
        start = stop
    return table, spans


def _unrolled(terms: HostTerms) -> list[UnrolledRound]:
    indices = np.array(terms.indices, dtype=np.int32)
    ends: Any = [] if terms.rounds is None else np.flatnonzero(np.diff(terms.rounds)) + 1
    return [part for own in np.split(indices, ends, axis=1) for part in _by_target(own)]


def _by_target(indices: Any) -> list[UnrolledRound]:
    """One round, split where a few targets have far more terms than the others."""
    indices = indices[:, np.argsort(indices[0], kind="stable")]
    targets, firsts, counts = np.unique(indices[0], return_index=True, return_counts=True)
    waiting = np.argsort(-counts, kind="stable")
    rounds = []
    while len(waiting):
        longest = counts[waiting[0]]
        places = longest * np.arange(1, len(waiting) + 1)
        fits = places <= _MOST_PLACES_PER_TERM * np.cumsum(counts[waiting]) + _FEW_PLACES
        own, waiting = np.split(waiting, [np.count_nonzero(fits)])
        own = np.sort(own)
        depth = np.arange(longest)[:, None]
        terms = firsts[own] + np.minimum(depth, counts[own] - 1)
        rounds.append(UnrolledRound(targets[own], indices[1:, terms], depth < counts[own]))
    return rounds


def accumulate(values: Values, terms: Terms, gain: Gain, *, least: bool = False) -> Values:
    """Add `gain(values, read)` to each term's target row of `values`; with `least`, keep the lesser instead.

    Arrays have lanes. `read(array, k)` is the row of `array` that the term's source k names, counted from 1.
    """
    if isinstance(terms.span, list):
        for own in terms.span:
            values = _after_round(values, own, gain, least)
        return values

    def one_term(position: Codes, values: Values) -> Values:
        def row(k: int) -> Codes:
            corner = position, np.uint32(k)
            return lax.dynamic_slice(terms.table, corner, (1, 1), allow_negative_indices=False)[0, 0]

        def read(array: Values, k: int) -> Values:
            return lax.dynamic_slice_in_dim(array, row(k), 1, allow_negative_indices=False)

        new = (jnp.minimum if least else jnp.add)(read(values, 0), gain(values, read))
        return lax.dynamic_update_slice_in_dim(values, new, row(0), 0, allow_negative_indices=False)

    start, stop = terms.span.astype(jnp.uint32)
    return serial_loop(start, stop, one_term, values)


def _after_round(values: Values, own: UnrolledRound, gain: Gain, least: bool) -> Values:
    gains = spread(gain(values, lambda array, k: take(array, own.sources[k - 1])), values.shape[-1])
    old = take(values, own.targets)
    if least:
        # A column that has ended repeats its last term.
        new = jnp.minimum(old, jnp.min(gains, axis=0))
    else:
        new = old + jnp.sum(jnp.where(own.is_term[..., None], gains, 0.0), axis=0)
    return values.at[own.targets].set(
        new, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
    )


def add_rows(terms: Terms, values: Values, gains: Values) -> Values:
    """Add the row of `gains` that each term's source names."""
    return accumulate(spread(values, lane_count((values, gains))), terms, lambda _, read: read(gains, 1))
