"""The caller's JAX context: whether a transform is tracing, and whether 64-bit floats are on."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cached_property, wraps
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from gasjax._errors import GasjaxError
from gasjax._programs.hazards import checks_for_nan, without_nan_checks

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():
    _NO_TRANSFORM = get_opaque_trace_state()
_config: Any = jax.config
# True while 64-bit floats are on only because `in_float64` has turned them on.
_x64_is_ours = ContextVar("x64_is_ours", default=False)
_PUBLIC_SPECIAL_METHODS = ("__getitem__", "__repr__", "_repr_html_", "_repr_mimebundle_")


def is_transforming() -> bool:
    """Whether the caller runs inside `jit`, `vmap` or `grad`, even if all its arguments are known."""
    return get_opaque_trace_state() != _NO_TRANSFORM


def is_staging() -> bool:
    """Whether the caller is being traced into a program, as by `jit`, where even a new array is a tracer."""
    return is_transforming() and is_tracer(jax.device_put(0.0))


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def outside_transforms() -> AbstractContextManager[None]:
    """A block in which known arrays stay known, even while the caller's transform is tracing."""
    return jax.core.eval_context()


def user_has_x64() -> bool:
    """Whether JAX arrays that we hand out keep their 64 bits in the user's own arithmetic."""
    return _config.jax_enable_x64 and not _x64_is_ours.get()


def require_x64() -> None:
    """For code below `in_float64`, where 64-bit floats are off only under the user's transform."""
    if not _config.jax_enable_x64:
        raise GasjaxError(
            "under jax.jit, vmap or grad, gasjax needs 64-bit floats: "
            'call jax.config.update("jax_enable_x64", True) first'
        )


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Turn 64-bit floats on for this call and thread only.

    Under a transform it is too late for that: JAX has already rounded the arguments to 32 bits.
    JAX's checks for NaN are off meanwhile.
    """

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if checks_for_nan():
            with without_nan_checks():
                return wrapper(*args, **kwargs)
        if _config.jax_enable_x64 or is_transforming():
            return function(*args, **kwargs)
        token = _x64_is_ours.set(True)
        try:
            with jax.enable_x64(True):
                return function(*args, **kwargs)
        finally:
            _x64_is_ours.reset(token)

    return wrapper


def members_in_float64(cls: type[T]) -> type[T]:
    """`in_float64` on each public method and property that the class itself defines."""
    for name, member in list(vars(cls).items()):
        if name.startswith(("_", "tree_")) and name not in _PUBLIC_SPECIAL_METHODS:
            continue
        if isinstance(member, cached_property):
            member.func = in_float64(member.func)
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(in_float64(member.fget)))
        elif isinstance(member, FunctionType):
            setattr(cls, name, in_float64(member))
    return cls
