"""The platform that a program is traced for and the device that runs it, which need not be JAX's defaults."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import jax

# JAX's caches of traced functions tell the values of such a context apart. Each thread has its own value.
_platform: Any = jax.make_user_context(default_value=None)
_is_partitioned: Any = jax.make_user_context(default_value=False)
_config: Any = jax.config
_UNCHANGED = nullcontext()


def target_platform() -> str:
    """The platform that the program now being traced is for, named as by `jax.default_backend()`."""
    return _platform.value or jax.default_backend()


def tracing_for(platform: str) -> AbstractContextManager[None]:
    """A block in which kernels take their branches for `platform`, wherever they then run."""
    # Naming the default platform must not make JAX trace everything again.
    return _platform(None if platform == jax.default_backend() else platform)


def is_partitioned() -> bool:
    """Whether XLA will divide the program now being traced among several devices."""
    return _is_partitioned.value


def tracing_partitioned(is_divided: bool) -> AbstractContextManager[None]:
    return _is_partitioned(is_divided)


def chosen_platform() -> str | None:
    """The target, or None if that is the default platform. This does not start a backend."""
    return _platform.value


def default_device() -> Any:
    """Where a program runs whose arguments are not tied to a device."""
    chosen = _config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def on_host() -> AbstractContextManager[Any]:
    """A block that computes on the CPU, even where a GPU is the default.

    One scenario is too little work for a GPU, and a search asks for thousands of them, one after another.
    """
    device = _host_device()
    return _UNCHANGED if device is None else _on_cpu(device)


@cache
def _host_device() -> Any:
    """None if the CPU is the default anyway, or if the user has not let JAX use it."""
    if jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@contextmanager
def _on_cpu(device: Any) -> Iterator[None]:
    with jax.default_device(device), _platform(_platform.value or "cpu"):
        yield
