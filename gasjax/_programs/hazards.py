"""What JAX cannot live with in its caller's process: a fork, checks for NaN, and a lack of memory."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from gasjax._errors import BatchTooLargeError, GasjaxError

P = ParamSpec("P")
T = TypeVar("T")

_config: Any = jax.config
_has_lost_threads = False


def _after_fork() -> None:
    global _has_lost_threads
    try:
        from jax._src.xla_bridge import _backends
    except ImportError:
        # Without a way to tell, the child is let through, since one that was forked in time does work.
        return
    # JAX's own function for this takes a lock, which a thread of the parent may have held.
    _has_lost_threads = bool(_backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def require_own_threads() -> None:
    """A fork copies none of the threads that JAX has started, so a computation would wait for good."""
    if _has_lost_threads:
        raise GasjaxError(
            "this process was forked after JAX had started, and would hang. Give the scenarios to one call, "
            'which uses every core, or start the pool from multiprocessing.get_context("spawn")'
        )


def checks_for_nan() -> bool:
    """Whether `jax_debug_nans` or `jax_debug_infs` is on."""
    return _config.jax_debug_nans or _config.jax_debug_infs


@contextmanager
def without_nan_checks() -> Iterator[None]:
    """Our arrays hold NaN for a missing setpoint and infinity for a missing limit. This is for one thread."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def guarded(solve: Callable[P, T]) -> Callable[P, T]:
    """A public function that solves, with a clear error after a fork and when memory runs out."""

    @wraps(solve)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        require_own_threads()
        try:
            return solve(*args, **kwargs)
        except BatchTooLargeError:
            raise
        except MemoryError as error:
            raise BatchTooLargeError(str(error) or "an array could not be made") from error

    return wrapper
