"""How many scenarios are solved in step with one another, and how many go into one call of a program."""

from typing import Literal

import jax

from gasjax._launch.padding import Padding
from gasjax._programs.target import target_platform

Style = Literal["vmap", "loop", "chunk"]

# The work of a local solve, relative to a flow solve.
COST = 30.0

# On a CPU, work counts nodes and arcs, times the caller's cost. XLA's compiler makes no vector code of a row
# that is shorter than the narrow block. The wide one is quicker while its arrays stay in a core's own cache.
_NARROW_BLOCK = 64
_WIDE_BLOCK = 128
_MOST_WORK_IN_WIDE_BLOCKS = 512
_CPU_BLOCK_BYTES = 2**29
# A chunk is long enough to hide the cost of a call from Python. That of a size class also serves short
# batches, which have to fill and copy all of it.
_CHUNK_WORK = 2**17
_EXACT_CHUNK_WORK = 2**19
_LONGEST_CHUNK = 512
_LONGEST_EXACT_CHUNK = 8192
_LONGEST_SERIAL_CHUNK = 16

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
    work = cost * elements
    block = _WIDE_BLOCK if work <= _MOST_WORK_IN_WIDE_BLOCKS else _NARROW_BLOCK
    if style == "loop" or block * scenario_bytes > _CPU_BLOCK_BYTES:
        return 1, min(_power_of_two(_CHUNK_WORK / work), _LONGEST_SERIAL_CHUNK)
    if padding.is_exact:
        chunk = min(_power_of_two(_EXACT_CHUNK_WORK / work), _LONGEST_EXACT_CHUNK)
    else:
        chunk = min(_power_of_two(_CHUNK_WORK / work), _LONGEST_CHUNK)
    return block, max(chunk, block)


def device_bytes() -> int:
    """The memory that JAX may use on the smallest local accelerator."""
    found = [device.memory_stats() or {} for device in jax.local_devices() if device.platform != "cpu"]
    return min(
        (stats["bytes_limit"] for stats in found if "bytes_limit" in stats), default=_ASSUMED_DEVICE_BYTES
    )


def _power_of_two(at_most: float) -> int:
    return 1 << (max(int(at_most), 1).bit_length() - 1)
