"""What `optimize` or `capacity` is asked about a network, beyond least fuel for its fixed loads."""

from typing import NamedTuple


class Question(NamedTuple):
    """It rides on a twin of the topology, so every solver, bound and check sees the same problem.

    Nodes and links are given by position. Kernels get all of it as columns of numbers.
    """

    objective: str = "fuel"  # or "cost", "capacity", or "own" for the user's function
    dispatch: bool = False  # whether injections are free within their ranges
    target: int = -1  # the node whose capacity is sought
    kept_nodes: tuple[int, ...] = ()  # the plan keeps their setpoints
    kept_links: tuple[int, ...] = ()
    # These two may name more nodes than a scenario needs: its own numbers decide among them.
    chosen: tuple[int, ...] = ()  # nodes whose injection has a variable of its own
    followers: tuple[tuple[int, ...], ...] = ()  # groups of entries that share a variable
    energy_exits: tuple[int, ...] = ()  # nodes whose mass flow may depend on the mixture that reaches them
