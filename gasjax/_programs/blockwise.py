"""A function mapped over any number of scenarios, a block at a time, inside one program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gasjax._programs.target import is_partitioned, target_platform
from gasjax._programs.vectorising import map_in_lanes


def map_in_blocks(function: Callable[[Any], Any], varying: Any, count: Any, block: int) -> Any:
    """`function` along the first axis of `varying`, which has `count` entries. It is not differentiable."""
    if not isinstance(count, int) or not count:
        # A size that is a symbol, as `jax.export` allows, cannot be divided into blocks.
        return jax.lax.map(lambda own: function(own[0]), (varying, jnp.zeros(count)))
    if not jax.tree.leaves(varying):
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), function(varying))
    if is_partitioned():
        # A loop over blocks would take the devices' shares one after another.
        return map_in_lanes(function, varying)
    if block == 1 and target_platform() == "cpu":
        # Alone, a scenario takes only its own branches, and its loops end when it is done.
        return jax.lax.map(function, varying)
    if count <= block:
        return map_in_lanes(function, varying)
    blocks = -(-count // block)
    if target_platform() != "cpu":
        # Equal blocks waste the fewest lanes.
        block = -(-count // blocks)

    def in_blocks(values: jax.Array) -> jax.Array:
        # A last block is filled with a real scenario, which takes no more steps than its neighbours.
        spare = jnp.repeat(values[-1:], blocks * block - count, axis=0)
        return jnp.concatenate([values, spare]).reshape(blocks, block, *values.shape[1:])

    results = jax.lax.map(lambda own: map_in_lanes(function, own), jax.tree.map(in_blocks, varying))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * block, *leaf.shape[2:])[:count], results)
