"""The paper's reduction in sparse form: which flows can move, and which nodes keep a fixed offset.

A flow can move only if its edge shares a cycle with a link. All other flows follow from the loads, so nodes
that such arcs join keep a fixed difference of potential, and contract to one supernode. In the paper's case 1
no flow moves, and the supernodes are its subnetworks.
"""

from typing import NamedTuple

import numpy as np

from gasjax._linalg.forest import blocks, components
from gasjax._model.question import LEAST_FUEL, Question
from gasjax._model.structure import edge_ends
from gasjax._network.topology import Topology
from gasjax._physics.types import HostIndex, HostMask


class Supernodes(NamedTuple):
    of_node: HostIndex
    representative: HostIndex  # each supernode's first node
    kept_arcs: HostIndex  # those that the problem still has to state
    moves: HostMask  # for the arcs, then the links, then the edges from the ground
    balance_row: HostIndex  # of each node: -1 where its balance holds by itself, or follows from the others

    @property
    def degrees_of_freedom(self) -> int:
        """The flows that the balances leave free."""
        return int(self.moves.sum() - np.count_nonzero(self.balance_row >= 0))


def grounded_nodes(topology: Topology, question: Question) -> list[int]:
    """Those with a free injection, then those that follow in proportion, then those whose load varies."""
    if not question.has_market:
        return []
    followers = (node for group in question.followers for node in group)
    fuel_nodes = (node for node in topology.fuel_node if node >= 0)
    return [*question.chosen, *followers, *fuel_nodes, *question.energy_exits]


def supernodes_of(
    topology: Topology, question: Question = LEAST_FUEL, uncontracted: tuple[int, ...] = ()
) -> Supernodes:
    """The arcs in `uncontracted` keep their two ends apart, whether or not their flow can move.

    An injection that may move is one more link, from a ground node, and so is fuel that leaves the line.
    """
    count, arcs, (tail, head) = topology.count("nodes"), topology.arcs.size, edge_ends(topology)
    grounded = np.array(grounded_nodes(topology, question), dtype=np.int64)
    tail, head = np.concatenate([tail, np.full(len(grounded), count)]), np.concatenate([head, grounded])
    block = blocks(count + 1, tail, head)
    has_link = np.zeros(len(tail) + 1, dtype=bool)
    # A pipe's resistance changes with its gas, so where gases differ the flow round any cycle can move.
    has_link[block[0 if topology.mixes_gases else arcs :]] = True
    moves = has_link[block] & (block >= 0)
    is_apart = moves[:arcs].copy()
    is_apart[list(uncontracted)] = True
    # No law sets the flow round a loop of short pipes, so their limits may.
    if len(short := np.arange(arcs)[topology.arcs.span["short_pipes"]]) > 1:
        moves[short] |= blocks(count, tail[short], head[short]) >= 0
    of_node = components(count, tail[:arcs][~is_apart], head[:arcs][~is_apart])

    # One balance of each component follows from the others: the ground's, or else the first node's.
    component = components(count + 1, tail[moves], head[moves])
    needs_row = np.ones(count, dtype=bool)
    needs_row[np.unique(component[:count], return_index=True)[1]] = False
    needs_row |= component[:count] == component[count]
    return Supernodes(
        of_node=of_node,
        representative=np.unique(of_node, return_index=True)[1],
        kept_arcs=np.flatnonzero(is_apart | moves[:arcs]),
        moves=moves,
        balance_row=np.where(needs_row, np.cumsum(needs_row) - 1, -1),
    )
