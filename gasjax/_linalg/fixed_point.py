"""Solve x = g(x) by Anderson's acceleration (Walker and Ni, 2011), which needs no derivative of g.

Each iterate is the combination of the last few values of g whose residuals cancel best. With one unknown this
is the secant method, and for a linear g it is GMRES with a short memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gasjax._physics.types import Codes, Mask, Values

_MEMORY = 6
_MOST_STEPS = 150
# Rounding inside g can keep the residual above the first tolerance, so from this step on it doubles.
_TOLERANCE, _LOOSEST, _LOOSENS_FROM = 2e-11, 1e-8, 30
# A difference of residuals is left out if newer ones explain all but this share of its square.
_DEPENDENT = 1e-10


class Image(NamedTuple):
    value: Values  # g(x)
    weight: Values  # one over the size of each unknown
    found: Any  # whatever else g has worked out. The next call gets it back.
    has_failed: Mask


class FixedPoint(NamedTuple):
    x: Values
    image: Image  # of this x
    is_settled: Mask


class _Iterate(NamedTuple):
    last: FixedPoint
    x: Values  # to try next
    residual: Values  # of `last`
    # Differences between successive steps, the newest first, and the products of the former with each other.
    residual_changes: Values
    value_changes: Values
    products: Values
    steps: Codes


def find_fixed_point(g: Callable[[Values, Any], Image], start: Values, found: Any) -> FixedPoint:
    """`found` goes to the first call of g. The start is taken for a poor guess, and is not remembered."""

    def advance(now: _Iterate) -> _Iterate:
        image = g(now.x, now.last.image.found)
        residual = image.weight * (image.value - now.x)
        tolerance = jnp.clip(_TOLERANCE * 2.0 ** (now.steps - _LOOSENS_FROM), _TOLERANCE, _LOOSEST)
        is_settled = jnp.all(jnp.abs(residual) <= tolerance)
        image = image._replace(has_failed=image.has_failed | ~jnp.isfinite(jnp.sum(residual)))

        change = jnp.where(now.steps > 1, residual - now.residual, 0.0)
        residual_changes = _pushed(change, now.residual_changes)
        value_changes = _pushed(image.value - now.last.image.value, now.value_changes)
        newest = jnp.sum(residual_changes * change, axis=1)
        products = _pushed(newest, jnp.concatenate([newest[1:, None], now.products[:-1, :-1]], axis=1), None)
        right = jnp.sum(residual_changes * residual, axis=1)
        shares = _least_squares(products, right, _DEPENDENT**2 * jnp.sum(residual**2))
        x = image.value - jnp.sum(shares[:, None] * value_changes, axis=0)
        last = FixedPoint(now.x, image, is_settled)
        return _Iterate(last, x, residual, residual_changes, value_changes, products, now.steps + 1)

    def goes_on(now: _Iterate) -> Mask:
        return ~now.last.is_settled & ~now.last.image.has_failed & (now.steps < _MOST_STEPS)

    no, zero, history = jnp.array(False), jnp.zeros_like(start), jnp.zeros((_MEMORY, len(start)))
    none = FixedPoint(start, Image(zero, zero, found, no), no)
    first = _Iterate(none, start, zero, history, history, jnp.zeros((_MEMORY, _MEMORY)), jnp.zeros((), int))
    return jax.lax.while_loop(goes_on, advance, first).last


def _pushed(row: Values, rows: Values, kept: int | None = -1) -> Values:
    return jnp.concatenate([row[None], rows[:kept]])


def _least_squares(products: Values, right: Values, negligible: Values) -> Values:
    """Gauss-Jordan on the normal equations, because a program in one routine cannot call LAPACK."""
    least, row = _DEPENDENT * jnp.diag(products) + negligible, jnp.arange(_MEMORY)[:, None]

    def eliminate(k: Codes, table: Values) -> Values:
        pivot_row = jnp.where(table[k, k] > least[k], table[k] / table[k, k], 0.0)
        return jnp.where(row == k, pivot_row, table - table[:, k, None] * pivot_row)

    table = jnp.concatenate([products, right[:, None]], axis=1)
    return jax.lax.fori_loop(0, _MEMORY, eliminate, table)[:, -1]


def solve_linearised(slope: Callable[[Values], Values], right: Values) -> Values:
    """The v with v - slope(v) = right, differentiable to any order. It is NaN if the iteration fails."""

    def solve(apply: Callable[[Values], Values], right: Values) -> Values:
        def g(v: Values, _: None) -> Image:
            value = v + (right - apply(v))
            weight = jnp.full_like(v, 1 / jnp.maximum(jnp.max(jnp.abs(right)), 1e-300))
            return Image(value, weight, None, jnp.array(False))

        end = find_fixed_point(g, right, None)
        return jnp.where(end.is_settled, end.image.value, jnp.nan)

    return jax.lax.custom_linear_solve(lambda v: v - slope(v), right, solve, solve)
