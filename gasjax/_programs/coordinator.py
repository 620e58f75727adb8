"""The key-value store of `jax.distributed`, for which JAX has no public name."""

from typing import Any


def coordinator_store() -> Any:
    from jax._src.distributed import global_state

    return global_state.client
