"""A kernel that iterates, with its derivatives from the state in which it ended."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._linalg.tangents import jvp_of_moving
from gasjax._model.data import Passes
from gasjax._network.network import Network


@dataclass(frozen=True)
class ImplicitKernel:
    """Both functions take a kernel's arguments and options, and `replay` takes the state before them.

    `solve` returns the result and that state, and is never differentiated. `replay` returns the result again,
    without iterating. Only its derivatives count, and with a constant state they must hold at every order.
    """

    solve: Callable[..., tuple[Any, Any]]
    replay: Callable[..., Any]
    # For a kernel without arguments: the passes that a network needs, in a program for that network alone.
    passes_for: Callable[[Network], Passes] | None = None

    def __post_init__(self) -> None:
        # Processes that share a batch know a kernel by its name.
        object.__setattr__(self, "__qualname__", self.solve.__qualname__)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """As a plain kernel, which JAX can differentiate by itself."""
        result, state = self.solve(*jax.lax.stop_gradient(arguments), **options)
        return _with_derivatives(partial(self.replay, **options), arguments, result, state)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(replay: Callable[..., Any], arguments: Any, result: Any, state: Any) -> Any:
    return result


def _with_derivatives_jvp(replay: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    arguments, result, state = primals
    _, rates = jvp_of_moving(lambda varied: replay(state, *varied), arguments, tangents[0])

    def tangent_of(values: Any, rate: Any) -> Any:
        is_float = jnp.issubdtype(values.dtype, jnp.inexact)
        return rate if is_float else np.zeros(values.shape, jax.dtypes.float0)

    # Calling it again, and not returning `result`, makes this rule hold at every order.
    return _with_derivatives(replay, *primals), jax.tree.map(tangent_of, result, rates)


_with_derivatives.defjvp(_with_derivatives_jvp, symbolic_zeros=True)
