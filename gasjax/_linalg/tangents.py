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
            moving = moving_only_if(only_if, moving)
        return function(structure.unflatten([moving.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({k: leaves[k] for k in rates},), (rates,), has_aux=has_aux)


@jax.custom_jvp
def moving_only_if(condition: Mask, tree: Any) -> Any:
    """`tree`, without derivatives unless the condition holds. Shared values stay shared under `vmap`."""
    return tree


def _moving_only_if_jvp(primals: tuple[Mask, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    condition, tree = primals

    def gated(rate: Any) -> Any:
        return rate if isinstance(rate, SymbolicZero) else jnp.where(condition, rate, 0.0)

    # Calling it again makes this rule hold at every order.
    return moving_only_if(condition, tree), jax.tree.map(gated, tangents[1])


moving_only_if.defjvp(_moving_only_if_jvp, symbolic_zeros=True)
