"""The platform that a program is traced for, which need not be JAX's default one."""

from contextlib import AbstractContextManager
from typing import Any

import jax

# JAX's caches of traced functions tell the values of such a context apart. Each thread has its own value.
_platform: Any = jax.make_user_context(default_value=None)


def target_platform() -> str:
    """The platform that the program now being traced is for, named as by `jax.default_backend()`."""
    return _platform.value or jax.default_backend()


def tracing_for(platform: str) -> AbstractContextManager[None]:
    """A block in which kernels take their branches for `platform`, wherever they then run."""
    # Naming the default platform must not make JAX trace everything again.
    return _platform(None if platform == jax.default_backend() else platform)


def chosen_platform() -> str | None:
    """The target, or None if that is the default platform. This does not start a backend."""
    return _platform.value
