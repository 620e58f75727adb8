"""A kernel with its static options, mapped over one block of scenarios."""

from dataclasses import dataclass, replace
from typing import Any

import jax

from gasjax._launch.blocks import Style
from gasjax._launch.call import Kernel, Options
from gasjax._launch.padding import Inputs
from gasjax._programs.vectorising import map_in_lanes

# What all scenarios share: the network, and any arguments of the kernel that follow it.
Shared = tuple[Inputs, tuple[Any, ...]]
# What has a scenario axis: some of the network's numbers, and the kernel's further arguments.
Varying = tuple[dict[str, Any], tuple[Any, ...]]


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
            return map_in_lanes(solve, varying)
        # Without vmap a branch stays a branch, and a loop ends when this scenario is done.
        alone = solve(jax.tree.map(lambda values: values[0], varying))
        return jax.tree.map(lambda leaf: leaf[None], alone)


def scenario_count(varying: Varying) -> int:
    return len(jax.tree.leaves(varying)[0])
