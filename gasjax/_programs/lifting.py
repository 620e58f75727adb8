"""A user's function with its numbers drawn out as arguments, so that changing them compiles nothing."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from gasjax._programs.context import is_traced


@dataclass(frozen=True)
class _Steps:
    """Functions that take the same steps are equal, whatever their names and their numbers."""

    jaxpr: core.Jaxpr = field(compare=False, repr=False)
    text: str
    inner_constants: tuple[bytes, ...]


class Lifted(eqx.Module):
    steps: _Steps = eqx.field(static=True)
    is_varied: tuple[bool, ...] = eqx.field(static=True)
    numbers: tuple[Any, ...]

    def __call__(self, *arguments: Any) -> Any:
        # A zero tangent on a constant such as an exponent could still give NaN, so it gets none.
        numbers = [
            value if is_varied else jax.lax.stop_gradient(value)
            for value, is_varied in zip(self.numbers, self.is_varied, strict=True)
        ]
        return jax.core.eval_jaxpr(self.steps.jaxpr, numbers, *jax.tree.leaves(arguments))[0]


def lifted(function: Callable[..., Any], *examples: Any) -> Lifted:
    """`function` returns one array. Python's floats and the arrays that it closes over become `numbers`."""
    traced = jax.make_jaxpr(function)(*examples)
    variables, numbers = list(traced.jaxpr.constvars), list(traced.consts)

    def drawn_out(operand: Any) -> Any:
        dtype = getattr(operand.aval, "dtype", None)
        if not isinstance(operand, core.Literal) or not isinstance(dtype, np.dtype):
            return operand
        variables.append(core.Var(operand.aval))
        numbers.append(np.asarray(operand.val, dtype))
        return variables[-1]

    equations = [step.replace(invars=list(map(drawn_out, step.invars))) for step in traced.jaxpr.eqns]
    jaxpr = traced.jaxpr.replace(constvars=variables, eqns=equations)
    steps = _Steps(jaxpr, str(jaxpr), tuple(_inner_constants(jaxpr)))
    is_varied = tuple(map(is_traced, numbers))
    # A copy, because the user may write to an array after the call, and the plan keeps these numbers.
    kept = (value if is_traced(value) else np.array(value) for value in numbers)
    return Lifted(steps, is_varied, tuple(kept))


def _inner_constants(jaxpr: core.Jaxpr) -> Iterator[bytes]:
    """Those of the user's own `jax.jit` cannot be drawn out, and a jaxpr's text does not show arrays."""
    for step in jaxpr.eqns:
        yield from (np.asarray(item.val).tobytes() for item in step.invars if isinstance(item, core.Literal))
        for value in step.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, core.ClosedJaxpr):
                    yield from (np.asarray(constant).tobytes() for constant in inner.consts)
                    inner = inner.jaxpr
                if isinstance(inner, core.Jaxpr):
                    yield from _inner_constants(inner)


def evaluate_traced(traced: core.ClosedJaxpr, constants: Sequence[Any], *arguments: Any) -> Any:
    """The one result of a traced function, with these values for the arrays that it closed over."""
    return jax.core.eval_jaxpr(traced.jaxpr, constants, *arguments)[0]
