"""Contraction of a graph's edges in series: which flows change together, and which nodes can be left out."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gasjax._linalg.forest import blocks, spanning_forest
from gasjax._physics.types import HostIndex, HostMask, HostValues


class SeriesClasses(NamedTuple):
    """Edges that lie on exactly the same cycles form a series class: their flows differ by constants.

    Class 0 holds the edges whose flow cannot change.
    """

    of_edge: HostIndex
    sign: HostValues  # -1 where an edge points against its class, and 0 in class 0
    block: HostIndex  # of each class: classes on a common cycle share a number, and class 0 has -1
    balance: sparse.csr_array  # (nodes, classes): the changes of flow at a node sum to zero

    @property
    def size(self) -> int:
        return len(self.block)


def series_classes(node_count: int, tail: HostIndex, head: HostIndex, is_free: HostMask) -> SeriesClasses:
    """A free edge is one whose flow no law ties to its ends. A block without one has fixed flows."""
    cycles = sparse.csc_array(spanning_forest(node_count, tail, head).cycles())
    cycles.sort_indices()
    block = np.where(tail == head, np.arange(len(tail)), blocks(node_count, tail, head))
    varies = np.isin(block, block[is_free]) & (block >= 0)
    of_edge, sign = np.zeros(len(tail), dtype=np.int64), np.zeros(len(tail))
    numbers: dict[bytes, int] = {}
    for edge in np.flatnonzero(varies):
        entries = slice(*cycles.indptr[edge : edge + 2])
        sign[edge] = cycles.data[entries][0]
        key = cycles.indices[entries].tobytes() + (sign[edge] * cycles.data[entries]).tobytes()
        of_edge[edge] = numbers.setdefault(key, len(numbers) + 1)
    ends = np.concatenate([tail, head]), np.tile(of_edge, 2)
    balance = sparse.csr_array((np.concatenate([sign, -sign]), ends), (node_count, len(numbers) + 1))
    balance.eliminate_zeros()
    block_of_class = np.full(len(numbers) + 1, -1)
    block_of_class[of_edge[varies]] = block[varies]
    return SeriesClasses(of_edge, sign, block_of_class, balance)


def chains(
    edges: list[int], series: HostIndex, first: HostIndex, last: HostIndex, kept: set[int]
) -> list[list[int]]:
    """Split `edges` into paths of one series class whose inner nodes have no other edge and are not `kept`.

    `first` and `last` are each edge's ends in the direction of its class.
    """
    leaving: dict[int, list[int]] = {}
    entering: dict[int, list[int]] = {}
    for edge in edges:
        leaving.setdefault(int(first[edge]), []).append(edge)
        entering.setdefault(int(last[edge]), []).append(edge)
    following = {
        before[0]: leaving[node][0]
        for node, before in entering.items()
        if node not in kept
        and len(before) == len(leaving.get(node, ())) == 1
        and series[before[0]] == series[leaving[node][0]]
    }
    inner, left, paths = set(following.values()), set(edges), []
    # Inner edges come last: any that are left by then form a closed ring.
    for edge in sorted(edges, key=inner.__contains__):
        path = []
        while edge in left:
            left.remove(edge)
            path.append(edge)
            edge = following.get(edge, -1)
        if path:
            paths.append(path)
    return paths
