"""The paper's reduction of a topology: subnetworks, their loops, and the reduced graph with its cycles."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gasjax._linalg.forest import Forest, spanning_forest
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.types import HostIndex


@dataclass(frozen=True, eq=False)
class Layout:
    forest: Forest  # of the passive arcs: one tree for each subnetwork, rooted at its reference node
    loops: sparse.csr_array  # B: (pipe loops, passive arcs)
    reduced: Forest  # of the reduced graph, whose nodes are subnetworks and whose arcs are links
    kernel: sparse.csr_array  # Z: (links, reduced cycles)

    @property
    def subnetwork(self) -> HostIndex:
        return self.forest.tree

    @property
    def subnetwork_count(self) -> int:
        return len(self.forest.roots)

    @property
    def cycle_count(self) -> int:
        """Zero is the paper's case 1, more its case 2."""
        return len(self.reduced.chords)

    @property
    def part(self) -> HostIndex:
        """Each node's connected part of the whole network."""
        return self.reduced.tree[self.subnetwork]

    @property
    def part_count(self) -> int:
        return len(self.reduced.roots)


@once_per_topology
def layout_of(topology: Topology) -> Layout:
    arcs, links = topology.arcs, topology.links
    # As in the paper, a subnetwork's reference is its first suction or discharge node.
    forest = spanning_forest(
        topology.count("nodes"), arcs.tail, arcs.head, np.union1d(links.tail, links.head)
    )
    reduced = spanning_forest(len(forest.roots), forest.tree[links.tail], forest.tree[links.head])
    return Layout(forest, forest.cycles(), reduced, sparse.csr_array(reduced.cycles().T))
