"""How many scenarios are solved in step with one another, and how many go into one call of a program."""

from typing import Literal

import jax

from gasjax._launch.padding import Padding
from gasjax._programs.target import target_platform

Style = Literal["vmap", "loop", "chunk"]

# The work of a local solve, relative to a flow solve.
COST = 30.0

# On a CPU, sizes count nodes and arcs, times scenarios, times the caller's cost. A block's few working arrays
# should fit a core's own cache. A chunk is long enough to hide the cost of a call from Python.
_BLOCK_ELEMENTS = 2**14
_CHUNK_ELEMENTS = 2**17
_LONGEST_CHUNK_IN_BLOCKS = 16
# XLA's CPU compiler makes no vector code of a row that is shorter than the first of these.
_NARROWEST_BLOCK = 64
_WIDEST_BLOCK = 128
_CPU_BLOCK_BYTES = 2**29

# What a flow solve and its gradient keep at once for each node and arc of a scenario, with room to spare.
_BYTES_PER_ELEMENT = 640
# A local solve keeps more, but far less than its work would suggest.
_MOST_MEMORY_COST = 8.0
# Two blocks are on their way at once, and the user has arrays of their own.
_SHARE_OF_DEVICE = 1 / 8
# For a program that is compiled where its device is not present.
_ASSUMED_DEVICE_BYTES = 2**34
_WIDEST_ON_ACCELERATOR = 2**16


def sizes(padding: Padding, style: Style, cost: float, count: int | None = None) -> tuple[int, int]:
    """The scenarios in a block and in a chunk. `count` keeps an accelerator's block near the batch's size."""
    size = padding.size
    elements = size.nodes + size.arcs + size.links
    core_bytes = 32 * len(padding.structure.graph.core) ** 2
    scenario_bytes = min(max(cost, 1.0), _MOST_MEMORY_COST) * _BYTES_PER_ELEMENT * elements + core_bytes
    if target_platform() != "cpu":
        block = min(_power_of_two(_SHARE_OF_DEVICE * device_bytes() / scenario_bytes), _WIDEST_ON_ACCELERATOR)
        # Few widths mean few programs, so they rise in steps of sixteen.
        while count is not None and block >= 16 * max(count, 16):
            block //= 16
        return block, block
    block = min(max(_power_of_two(_BLOCK_ELEMENTS / (cost * elements)), _NARROWEST_BLOCK), _WIDEST_BLOCK)
    if style == "loop" or block * scenario_bytes > _CPU_BLOCK_BYTES:
        block = 1
    blocks = min(_power_of_two(_CHUNK_ELEMENTS / (cost * elements * block)), _LONGEST_CHUNK_IN_BLOCKS)
    return block, block * blocks


def device_bytes() -> int:
    """The memory that JAX may use on the smallest local accelerator."""
    found = [device.memory_stats() or {} for device in jax.local_devices() if device.platform != "cpu"]
    return min(
        (stats["bytes_limit"] for stats in found if "bytes_limit" in stats), default=_ASSUMED_DEVICE_BYTES
    )


def _power_of_two(at_most: float) -> int:
    return 1 << (max(int(at_most), 1).bit_length() - 1)
