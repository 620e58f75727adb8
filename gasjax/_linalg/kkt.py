"""The KKT system of a nonlinear program, sparse or dense, behind one interface.

With the Lagrangian's Hessian H, the rows' Jacobian J and a positive weight Σ for each row, the matrix is

    [ H + shift·I     Jᵀ  ]
    [      J        -1/Σ  ]

The rows are eliminated first, which leaves H + shift·I + JᵀΣJ to be factorised as LDLᵀ in a fixed order. That
succeeds with a positive D exactly if the whole matrix has the inertia of a local minimum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._linalg.lanes import in_lanes, lane_count, spread, take
from gasjax._linalg.ordering import pairs_within, plan_elimination
from gasjax._linalg.sizes import padded, rounded_up
from gasjax._linalg.terms import HostTerms, Read, Table, Terms, accumulate, add_rows, rows_needed, table_of
from gasjax._physics.types import Codes, HostIndex, HostMask, Mask, Scalar, Values


class Kkt(Protocol):
    """At one point. Variables that are not free have no entries, and stay where they are."""

    def times(self, step: Values) -> Values:
        """J·step."""

    def transposed_times(self, weights: Values) -> Values:
        """Jᵀ·weights."""

    def hessian_times(self, step: Values) -> Values: ...

    def condensed(self, weights: Values) -> Values:
        """H + JᵀΣJ, in the form that `factorise` takes."""

    def factorise(self, condensed: Values, shift: Scalar | float) -> tuple[Values, Mask]:
        """The factors, and whether the shifted matrix is positive definite."""

    def solve(self, factors: Values, right: Values) -> Values: ...


class Expansion(NamedTuple):
    objective: Scalar
    rows: Values
    gradient: Values  # of the Lagrangian
    kkt: Kkt


class Group(NamedTuple):
    """Like elements, along the last axis. Each reads a few variables, and adds to a few shared rows."""

    variables: Any  # (slots, elements)
    shared_rows: Any  # (contributions, elements): beyond the last row for none


class Outputs(NamedTuple):
    """Of each element of a group, as a function of its own variables alone."""

    objective: Values
    rows: Values  # (rows, elements)
    contributions: Values  # (contributions, elements)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pattern:
    """The rows are those of each group in turn, then the shared ones."""

    groups: tuple[Group, ...]
    is_free: Mask
    is_shared_row: Mask  # the others are spare
    spans: Any  # of the terms that assemble blocks, assemble shared rows, update, and substitute both ways
    table: Table
    pairs: int = field(metadata={"static": True})


class HostGroup(NamedTuple):
    """Without padding. A shared row of -1 is none."""

    variables: HostIndex
    shared_rows: HostIndex
    reads: HostMask  # (contributions, slots): which variables each contribution depends on
    length: int  # of the padded elements


def plan_pattern(
    groups: Sequence[HostGroup],
    is_free: HostMask,
    shared_length: int,
    is_exact: bool,
    is_unrolled: bool = False,
) -> Pattern:
    """The condensed matrix is one list: an entry for each joined pair of variables, then the diagonal."""
    free, number = np.flatnonzero(is_free), np.cumsum(is_free) - 1
    blocks, shared, first_block, first_entry = [], [], 0, 0
    for variables, rows, reads, length in groups:
        slots, moves = len(variables), is_free[variables]
        one, other, element = np.nonzero(moves[:, None] & moves)
        place = first_block + (one * slots + other) * length + element
        blocks.append([variables[one, element], variables[other, element], place])
        slot, part, element = np.nonzero(moves[:, None] & (rows >= 0) & reads.T[:, :, None])
        place = first_entry + (slot * len(rows) + part) * length + element
        shared.append([rows[part, element], variables[slot, element], place])
        first_block, first_entry = (
            first_block + slots * slots * length,
            first_entry + slots * len(rows) * length,
        )
    block_row, block_column, block_place = np.concatenate(blocks, axis=1)
    entries = np.concatenate(shared, axis=1)
    row, variable, place = entries[:, np.argsort(entries[0], kind="stable")]
    one, other = pairs_within(row)
    # Of two mirrored cells one is stored.
    in_block, in_row = block_row <= block_column, variable[one] <= variable[other]
    one, other = one[in_row], other[in_row]
    left = number[np.concatenate([block_row[in_block], variable[one]])]
    right = number[np.concatenate([block_column[in_block], variable[other]])]
    plan = plan_elimination(len(free), left, right, may_leave_core=False)
    pairs = len(plan.earlier) if is_exact else rounded_up(len(plan.earlier), 6 * len(is_free))

    def entry(left: HostIndex, right: HostIndex) -> HostIndex:
        return np.where(left == right, pairs + free[left], plan.pair_of(left, right))

    of_blocks, of_rows = np.split(entry(left, right), [np.count_nonzero(in_block)])
    first, second = plan.products()
    first, second = first[first <= second], second[first <= second]
    earlier, later, pair = free[plan.earlier], free[plan.later], np.arange(len(plan.earlier))
    targets = entry(plan.later[first], plan.later[second])
    table_rows = [
        HostTerms([of_blocks, block_place[in_block]]),
        HostTerms([of_rows, place[one], place[other], row[one]]),
        HostTerms([targets, first, second, pairs + earlier[first]], plan.round[first]),
        HostTerms([later, earlier, pair], plan.round),
        HostTerms([earlier[::-1], later[::-1], pair[::-1]], plan.round[::-1]),
    ]
    table, spans = table_of(table_rows, rounded_up(rows_needed(table_rows), 64 * len(is_free)), is_unrolled)
    padded_groups = tuple(
        Group(
            padded(variables.T, length, 0).T,
            padded(np.where(rows < 0, shared_length, rows).T, length, shared_length).T,
        )
        for variables, rows, _, length in groups
    )
    is_shared_row = np.bincount(row, minlength=shared_length) > 0
    return Pattern(padded_groups, is_free, is_shared_row, tuple(spans), table, pairs)  # type: ignore[arg-type]


def _summed(length: int, indices: Sequence[Codes], values: Sequence[Values]) -> Values:
    index, value = (jnp.concatenate([part.ravel() for part in parts]) for parts in (indices, values))
    return jnp.zeros(length + 1).at[index].add(value, mode="promise_in_bounds")[:length]


def _joined(pattern: Pattern, own: Sequence[Values], contributions: Sequence[Values]) -> Values:
    shared = _summed(
        len(pattern.is_shared_row), [group.shared_rows for group in pattern.groups], contributions
    )
    return jnp.concatenate([*(rows.ravel() for rows in own), shared])


def _by_group(
    pattern: Pattern, shapes: Sequence[tuple[int, ...]], rows: Values
) -> tuple[list[Values], list[Values]]:
    """The transpose of `_joined`."""
    *own, shared = jnp.split(rows, np.cumsum([np.prod(shape, dtype=int) for shape in shapes]))
    shared = jnp.append(shared, 0.0)
    return list(map(jnp.reshape, own, shapes)), [take(shared, group.shared_rows) for group in pattern.groups]


def _to_variables(pattern: Pattern, local: Sequence[Values]) -> Values:
    summed = _summed(len(pattern.is_free), [group.variables for group in pattern.groups], local)
    return jnp.where(pattern.is_free, summed, 0.0)


class SparseKkt(NamedTuple):
    pattern: Pattern
    # For each group. The first axis runs over an element's variables, and the last over the elements.
    jacobians: list[Values]
    shared_jacobians: list[Values]
    hessians: list[Values]

    def _local(self, step: Values) -> list[Values]:
        step = jnp.where(self.pattern.is_free, step, 0.0)
        return [take(step, group.variables)[:, None] for group in self.pattern.groups]

    def _terms(self, index: int) -> Terms:
        return Terms(self.pattern.table, self.pattern.spans[index])

    def times(self, step: Values) -> Values:
        local = self._local(step)
        return _joined(
            self.pattern, _along(0, self.jacobians, local), _along(0, self.shared_jacobians, local)
        )

    def transposed_times(self, weights: Values) -> Values:
        own, shared = _by_group(self.pattern, [part.shape[1:] for part in self.jacobians], weights)
        parts = _along(1, self.jacobians, own), _along(1, self.shared_jacobians, shared)
        return _to_variables(self.pattern, list(map(jnp.add, *parts)))

    def hessian_times(self, step: Values) -> Values:
        return _to_variables(self.pattern, _along(0, self.hessians, self._local(step)))

    def condensed(self, weights: Values) -> Values:
        own, _ = _by_group(self.pattern, [part.shape[1:] for part in self.jacobians], weights)
        blocks = [
            (hessian + jnp.sum(jacobian[:, None] * (jacobian * weight), axis=2)).ravel()
            for hessian, jacobian, weight in zip(self.hessians, self.jacobians, own, strict=True)
        ]
        start = jnp.concatenate([jnp.zeros(self.pattern.pairs), 1.0 * ~self.pattern.is_free])
        shared = jnp.concatenate([part.ravel() for part in self.shared_jacobians])
        numbers = start, jnp.concatenate(blocks), shared, weights[-len(self.pattern.is_shared_row) :]
        return in_lanes(_assemble, (self._terms(0), self._terms(1)), *numbers)

    def factorise(self, condensed: Values, shift: Scalar | float) -> tuple[Values, Mask]:
        is_diagonal = jnp.arange(len(condensed)) >= self.pattern.pairs
        factors = in_lanes(_eliminate, self._terms(2), condensed + shift * is_diagonal)
        return factors, jnp.all(factors[self.pattern.pairs :] > 0)

    def solve(self, factors: Values, right: Values) -> Values:
        inverse = jnp.where(self.pattern.is_free, 1 / factors[self.pattern.pairs :], 0.0)
        return in_lanes(_substitute, (self._terms(3), self._terms(4)), factors, inverse, right)


def _along(axis: int, matrices: Sequence[Values], vectors: Sequence[Values]) -> list[Values]:
    return [jnp.sum(matrix * vector, axis=axis) for matrix, vector in zip(matrices, vectors, strict=True)]


def _assemble(
    terms: tuple[Terms, Terms], start: Values, blocks: Values, shared: Values, weights: Values
) -> Values:
    entries = add_rows(terms[0], spread(start, lane_count((start, shared, weights))), blocks)
    return accumulate(entries, terms[1], lambda _, read: read(shared, 1) * read(shared, 2) * read(weights, 3))


def _eliminate(terms: Terms, entries: Values) -> Values:
    return accumulate(entries, terms, lambda now, read: -read(now, 1) * read(now, 2) / read(now, 3))


def _substitute(terms: tuple[Terms, Terms], factors: Values, inverse: Values, right: Values) -> Values:
    def forward(now: Values, read: Read) -> Values:
        return -read(factors, 2) * read(inverse, 1) * read(now, 1)

    right = accumulate(spread(right, lane_count((factors, right))), terms[0], forward)
    return inverse * accumulate(right, terms[1], forward)


class DenseKkt(NamedTuple):
    is_free: Mask
    jacobian: Values
    hessian: Values

    def times(self, step: Values) -> Values:
        return self.jacobian @ step

    def transposed_times(self, weights: Values) -> Values:
        return weights @ self.jacobian

    def hessian_times(self, step: Values) -> Values:
        return self.hessian @ step

    def condensed(self, weights: Values) -> Values:
        return self.hessian + (self.jacobian.T * weights) @ self.jacobian + jnp.diag(1.0 * ~self.is_free)

    def factorise(self, condensed: Values, shift: Scalar | float) -> tuple[Values, Mask]:
        factor = jax.lax.linalg.cholesky(condensed + shift * jnp.eye(len(condensed)), symmetrize_input=False)
        return factor, ~jnp.isnan(factor[-1, -1])

    def solve(self, factors: Values, right: Values) -> Values:
        return jax.scipy.linalg.cho_solve((factors, True), jnp.where(self.is_free, right, 0.0))


class Program(NamedTuple):
    """An objective and rows that are sums over elements, and any that are not.

    `coupled` may read all variables and gives further rows. It makes the steps dense. Without
    `functions` it is the whole program.
    """

    pattern: Pattern
    functions: Sequence[Callable[[Values], Outputs]]  # one for each group
    coupled: Callable[[Values], tuple[Scalar, Values]] | None = None

    def _local(self, x: Values) -> list[Values]:
        return [take(x, group.variables) for group in self.pattern.groups]

    def _totals(self, outputs: Sequence[Outputs]) -> tuple[Scalar, Values]:
        objectives, rows, contributions = zip(*outputs, strict=True)
        return jnp.sum(jnp.concatenate(objectives)), _joined(self.pattern, rows, contributions)

    def values(self, x: Values) -> tuple[Scalar, Values]:
        if self.coupled is not None and not self.functions:
            return self.coupled(x)
        objective, rows = self._totals(
            [f(local) for f, local in zip(self.functions, self._local(x), strict=True)]
        )
        if self.coupled is None:
            return objective, rows
        more, further = self.coupled(x)
        return objective + more, jnp.concatenate([rows, further])

    def expand(self, x: Values, multiplier: Values) -> Expansion:
        is_free = self.pattern.is_free
        if self.coupled is not None:
            (objective, rows), gradient, (_, jacobian), hessian = _second_order(
                self.values, x, (jnp.ones(()), multiplier)
            )
            kkt = DenseKkt(
                is_free,
                jnp.where(is_free, jacobian.T, 0.0),
                jnp.where(is_free[:, None] & is_free, hessian, 0.0),
            )
            return Expansion(objective, rows, jnp.where(is_free, gradient, 0.0), kkt)
        local = self._local(x)
        shapes = [jax.eval_shape(f, own).rows.shape for f, own in zip(self.functions, local, strict=True)]
        weights = map(
            Outputs, (jnp.ones(own.shape[1:]) for own in local), *_by_group(self.pattern, shapes, multiplier)
        )
        outputs, gradients, slopes, hessians = zip(
            *map(_second_order, self.functions, local, weights), strict=True
        )
        _, jacobians, shared = map(list, zip(*slopes, strict=True))
        sparse = SparseKkt(self.pattern, jacobians, shared, list(hessians))
        return Expansion(*self._totals(outputs), _to_variables(self.pattern, gradients), sparse)


def _second_order(
    function: Callable[[Values], Any], x: Values, weights: Any
) -> tuple[Any, Values, Any, Values]:
    """The outputs, the gradient of their weighted sum, and the derivatives of both along each row of `x`.

    The columns of `x` belong to separate elements, so one tangent for each row serves them all.
    """

    def first_order(x: Values) -> tuple[Any, Values]:
        outputs, pull_back = jax.vjp(function, x)
        return outputs, pull_back(weights)[0]

    seeds = jnp.broadcast_to(np.eye(len(x)).reshape(len(x), len(x), *(1,) * (x.ndim - 1)), (len(x), *x.shape))
    along = partial(jax.jvp, first_order, (x,))
    (outputs, gradient), (slopes, hessian) = jax.vmap(lambda seed: along((seed,)), out_axes=(None, 0))(seeds)
    return outputs, gradient, slopes, hessian
