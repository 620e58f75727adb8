"""A kernel with its static options, and how many scenarios it takes at a time."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Literal

import jax

from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._physics.types import Values

Style = Literal["vmap", "loop", "chunk"]
Numbers = dict[str, Values]
# What all scenarios share: the other numbers, and any argument of the kernel that follows the network.
Shared = tuple[Numbers, tuple[Any, ...]]
# What has a scenario axis: some of the network's numbers, and the kernel's further arguments.
Varying = tuple[Numbers, tuple[Any, ...]]

# Sizes count nodes and arcs, times scenarios, times the caller's cost. A block's few working arrays
# fit a core's own cache. A chunk is long enough to hide the cost of a call from Python.
_BLOCK_ELEMENTS = {"cpu": 2**14, "accelerator": 2**20}
_CHUNK_ELEMENTS = {"cpu": 2**17, "accelerator": 2**22}
_WIDEST_BLOCK = {"cpu": 256, "accelerator": 2**13}
_LONGEST_CHUNK_IN_BLOCKS = 16


@dataclass(frozen=True)
class Job:
    """Everything that decides the compiled program. The number of scenarios is not part of it."""

    kernel: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...]
    topology: Topology
    style: Style
    block: int  # scenarios that are solved in step with one another
    chunk: int  # scenarios in one call on one device: a whole number of blocks

    def solve_block(self, shared: Shared, varying: Varying) -> Any:
        def solve(own: Varying) -> Any:
            net = Network(self.topology, shared[0] | own[0])
            return self.kernel(net, *shared[1], *own[1], **dict(self.options))

        if self.style == "chunk":
            return solve(varying)
        if self.block > 1:
            return jax.vmap(solve)(varying)
        # Without vmap a branch stays a branch, and a loop ends when this scenario is done.
        alone = solve(jax.tree.map(lambda values: values[0], varying))
        return jax.tree.map(lambda leaf: leaf[None], alone)


def scenario_count(varying: Varying) -> int:
    return len(jax.tree.leaves(varying)[0])


def sizes(topology: Topology, style: Style, cost: float, block: int | None) -> tuple[int, int]:
    """The scenarios in a block and in a chunk."""
    kind = "cpu" if jax.default_backend() == "cpu" else "accelerator"
    elements = cost * sum(len(ids) for ids in topology.ids.values())
    if style == "loop" and kind == "cpu":
        block = 1
    elif block is None:
        block = min(_power_of_two(_BLOCK_ELEMENTS[kind] / elements), _WIDEST_BLOCK[kind])
    blocks = min(_power_of_two(_CHUNK_ELEMENTS[kind] / elements / block), _LONGEST_CHUNK_IN_BLOCKS)
    return block, block * blocks


def _power_of_two(at_most: float) -> int:
    return 1 << (max(int(at_most), 1).bit_length() - 1)
