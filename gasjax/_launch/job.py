"""A kernel with its static options, and how many scenarios it takes at a time."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import jax

from gasjax._launch.call import Kernel, Options
from gasjax._launch.padding import Inputs
from gasjax._model.structure import Size

Style = Literal["vmap", "loop", "chunk"]
# What all scenarios share: the network, and any arguments of the kernel that follow it.
Shared = tuple[Inputs, tuple[Any, ...]]
# What has a scenario axis: some of the network's numbers, and the kernel's further arguments.
Varying = tuple[dict[str, Any], tuple[Any, ...]]

# Sizes count nodes and arcs, times scenarios, times the caller's cost. A block's few working arrays
# fit a core's own cache. A chunk is long enough to hide the cost of a call from Python.
_BLOCK_ELEMENTS = {"cpu": 2**16, "accelerator": 2**20}
_CHUNK_ELEMENTS = {"cpu": 2**17, "accelerator": 2**22}
_WIDEST_BLOCK = {"cpu": 128, "accelerator": 2**13}
_LONGEST_CHUNK_IN_BLOCKS = 16


@dataclass(frozen=True)
class Job:
    """With the size class, everything that decides the program. The number of scenarios is no part of it."""

    kernel: Kernel
    options: Options
    style: Style
    one_routine: bool
    block: int  # scenarios that are solved in step with one another
    chunk: int  # scenarios in one call on one device: a whole number of blocks

    def solve_block(self, shared: Shared, varying: Varying) -> Any:
        def solve(own: Varying) -> Any:
            data = replace(shared[0], own=shared[0].own | own[0]).data()
            return self.kernel(data, *shared[1], *own[1], **dict(self.options))

        if self.style == "chunk":
            return solve(varying)
        if self.block > 1:
            return jax.vmap(solve)(varying)
        # Without vmap a branch stays a branch, and a loop ends when this scenario is done.
        alone = solve(jax.tree.map(lambda values: values[0], varying))
        return jax.tree.map(lambda leaf: leaf[None], alone)


def scenario_count(varying: Varying) -> int:
    return len(jax.tree.leaves(varying)[0])


def sizes(size: Size, style: Style, cost: float) -> tuple[int, int]:
    """The scenarios in a block and in a chunk."""
    kind = "cpu" if jax.default_backend() == "cpu" else "accelerator"
    elements = cost * (size.nodes + size.arcs + size.links)
    block = min(_power_of_two(_BLOCK_ELEMENTS[kind] / elements), _WIDEST_BLOCK[kind])
    if style == "loop" and kind == "cpu":
        block = 1
    blocks = min(_power_of_two(_CHUNK_ELEMENTS[kind] / elements / block), _LONGEST_CHUNK_IN_BLOCKS)
    return block, block * blocks


def _power_of_two(at_most: float) -> int:
    return 1 << (max(int(at_most), 1).bit_length() - 1)
