"""XLA's options for the CPU. They come and go, and an unknown one is an error."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import jax

from gasjax._errors import notify


def accepted_on_cpu(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that this XLA knows. The default device must be a CPU."""
    return dict(_accepted(tuple(options.items())))


@cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    if _compiles_with(dict(options)):
        return options
    lost = [name for name, value in options if not _compiles_with({name: value})]
    notify(f"JAX {jax.__version__} does not know {', '.join(lost)}, so gasjax may be slower than usual")
    return tuple((name, value) for name, value in options if name not in lost)


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True
