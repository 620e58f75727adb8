"""Which flows can change with the cycle flows, and which of those always change together."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.types import HostIndex, HostValues
from gasjax._reduction.forest import components, spanning_forest


class Strands(NamedTuple):
    """Arcs and links that lie on the same cycles form a strand. Strand 0 holds all whose flow is fixed."""

    size: int
    of_arc: HostIndex
    arc_sign: HostValues  # -1 where it points against its strand
    of_link: HostIndex
    link_sign: HostValues
    block: HostIndex  # of each strand: those joined by cycles share a number, and strand 0 has -1
    balance: sparse.csr_array  # (nodes, strands): the changes of flow at a node sum to zero


@once_per_topology
def strands_of(topology: Topology) -> Strands:
    arcs, links, nodes = topology.arcs, topology.links, topology.count("nodes")
    tail, head = np.concatenate([arcs.tail, links.tail]), np.concatenate([arcs.head, links.head])
    cycles = sparse.csc_array(spanning_forest(nodes, tail, head).cycles())
    cycles.sort_indices()
    # Cycles that share an arc form a block. One without a link has fixed inflows, and so fixed flows.
    cycle, edge = cycles.nonzero()
    block = components(len(tail) + cycles.shape[0], edge, len(tail) + cycle)[: len(tail)]
    varies = np.isin(block, block[arcs.size :]) & (np.diff(cycles.indptr) > 0)
    strand, sign = np.zeros(len(tail), dtype=np.int64), np.ones(len(tail))
    numbers: dict[bytes, int] = {}
    for edge in np.flatnonzero(varies):
        entries = slice(*cycles.indptr[edge : edge + 2])
        sign[edge] = cycles.data[entries][0]
        key = cycles.indices[entries].tobytes() + (sign[edge] * cycles.data[entries]).tobytes()
        strand[edge] = numbers.setdefault(key, len(numbers) + 1)
    ends = np.concatenate([tail, head]), np.tile(strand, 2)
    balance = sparse.csr_array(
        (np.concatenate([sign * varies, -sign * varies]), ends), (nodes, len(numbers) + 1)
    )
    balance.eliminate_zeros()
    size = arcs.size
    blocks = np.full(len(numbers) + 1, -1)
    blocks[strand[varies]] = block[varies]
    return Strands(len(blocks), strand[:size], sign[:size], strand[size:], sign[size:], blocks, balance)
