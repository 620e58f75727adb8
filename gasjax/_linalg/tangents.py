"""Forward derivatives that leave out what is known not to move, which keeps their programs small."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gasjax._physics.types import Mask


def jvp_of_moving(
    function: Callable[[Any], Any],
    primal: Any,
    tangent: Any,
    *,
    only_if: Mask | None = None,
    has_aux: bool = False,
) -> Any:
    """`jax.jvp` for one pytree whose tangent has symbolic zeros, as in a custom rule.

    Where `only_if` is false the tangent is cut off. That keeps the NaN of a failed scenario out of the
    gradient of a number that scenarios share.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(primal)
    rates = {
        k: rate
        for k, rate in enumerate(structure.flatten_up_to(tangent))
        if not isinstance(rate, SymbolicZero)
    }

    def of_moving(moving: dict[int, Any]) -> Any:
        if only_if is not None:
            moving = {k: jnp.where(only_if, leaf, jax.lax.stop_gradient(leaf)) for k, leaf in moving.items()}
        return function(structure.unflatten([moving.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({k: leaves[k] for k in rates},), (rates,), has_aux=has_aux)
