"""A loop of many short passes as one machine routine, inside a program that is compiled the ordinary way.

Such a loop holds nothing that needs the options of `routine.py`, so this works under the user's `jit` too.
XLA aborts on a routine with an argument that nothing reads, and two measures keep that from happening.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gasjax._programs import routine

ROUTINE_NAME = "serial_routine"


def serial_loop(start: Any, stop: Any, body: Callable[[Any, Any], Any], values: jax.Array) -> jax.Array:
    """`lax.fori_loop` over one array. The body must be elementwise, but for reading and writing slices."""
    if routine.is_in_one_routine() or not routine.is_available():
        return lax.fori_loop(start, stop, body, values)
    return loop_as_routine(start, stop, body, values)


def loop_as_routine(start: Any, stop: Any, body: Callable[[Any, Any], Any], values: jax.Array) -> jax.Array:
    traced = jax.make_jaxpr(body)(start, values)
    # XLA would move a constant into the routine, and leave its argument unread.
    operands = lax.optimization_barrier([start, stop, values, *traced.consts])

    def loop(start: Any, stop: Any, values: jax.Array, *closed_over: Any) -> jax.Array:
        def one_pass(position: Any, values: jax.Array) -> jax.Array:
            return jax.core.eval_jaxpr(traced.jaxpr, closed_over, position, values)[0]

        return lax.fori_loop(after_reading(start, values, *closed_over), stop, one_pass, values)

    if not all(operand.size for operand in operands):
        return lax.fori_loop(start, stop, body, values)
    return routine.hinted(as_routine(loop)(*operands))


@jax.jit
def after_reading(position: Any, *arrays: jax.Array) -> Any:
    """`position`, in a way that no compiler can tell from a function of every array."""
    witness = sum(array.ravel()[0].astype(float) for array in arrays)
    return position + jnp.asarray(0.0 * witness > 1.0, position.dtype)


def as_routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as a call of its own, which the hint on its result refers to."""

    def serial_routine(*operands: Any) -> Any:
        return function(*operands)

    return jax.jit(serial_routine)
