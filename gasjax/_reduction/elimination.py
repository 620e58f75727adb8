"""The order in which a graph's nodes are eliminated, in rounds of nodes that share no edge.

A pipeline network loses a fixed share of its nodes in each round, so the work is linear in its size,
and the number of rounds logarithmic.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gasjax._physics.types import HostIndex, HostMask

# Fewer nodes than this are eliminated like the rest, which is as quick and more accurate.
_SMALLEST_CORE = 64


@dataclass(frozen=True, eq=False)
class Elimination:
    """Nodes are numbered by `rank`. A pair is two nodes that an edge or the elimination joins.

    The matrix is one list of entries: for each pair that in the earlier node's column, for each pair
    that in its row, each node's leak to the ground, and each node's pivot. A pivot is the sum of the
    node's leak and the entries below it.
    """

    rank: HostIndex
    earlier: HostIndex  # of each pair, ascending
    later: HostIndex
    rounds: tuple[HostIndex, ...]  # the pairs whose earlier node each round takes
    # The last nodes, if they are so closely knit that a dense factorisation is faster.
    core_size: int

    @property
    def first_leak(self) -> int:
        return 2 * len(self.earlier)

    @property
    def first_pivot(self) -> int:
        return self.first_leak + len(self.rank)

    def entries(self, row: HostIndex, column: HostIndex) -> tuple[HostIndex, HostIndex]:
        """(which, entry): what adds to a cell adds to these entries. A node's own row stands for its leak."""
        count = len(self.rank)
        key = np.minimum(row, column) * count + np.maximum(row, column)
        pair = np.searchsorted(self.earlier * count + self.later, key)
        entry = np.where(row == column, self.first_leak + column, pair + len(self.earlier) * (row < column))
        below = np.flatnonzero(row >= column)
        return np.r_[np.arange(len(row)), below], np.r_[entry, self.first_pivot + column[below]]

    @cached_property
    def updates(self) -> list[HostIndex]:
        """For each round, rows (a, b, c, d): entry a gains entry b times entry c over entry d."""
        return [self._updates(pairs) for pairs in self.rounds]

    def _updates(self, pairs: HostIndex) -> HostIndex:
        member = sparse.csr_array((np.ones(len(pairs)), (self.earlier[pairs], np.arange(len(pairs)))))
        one, other = pairs[np.array((member.T @ member).nonzero())]
        # A pair with itself would add to the diagonal, which is never stored: it passes the leak on instead.
        left = np.where(one == other, self.first_leak + self.earlier[one], one)
        which, target = self.entries(self.later[one], self.later[other])
        sources = np.stack([left, len(self.earlier) + other, self.first_pivot + self.earlier[one]], axis=1)
        return np.column_stack([target, sources[which]])


def plan_elimination(node_count: int, tail: HostIndex, head: HostIndex) -> Elimination:
    graph = _simple(sparse.coo_array((np.ones(len(tail)), (tail, head)), shape=(node_count, node_count)))
    remaining = np.arange(node_count)
    groups, pairs = [], []
    while len(remaining):
        degree = np.diff(graph.indptr)
        chosen = _sparse_and_apart(graph, degree)
        if len(remaining) > _SMALLEST_CORE and degree[chosen].mean() > np.clip(len(remaining) / 25, 7, 40):
            break
        star = graph[chosen][:, ~chosen]
        centre, tip = star.nonzero()
        groups.append(remaining[chosen])
        pairs.append([remaining[chosen][centre], remaining[~chosen][tip]])
        graph, remaining = _simple(graph[~chosen][:, ~chosen] + star.T @ star), remaining[~chosen]
    pairs.append([remaining[ends] for ends in sparse.triu(graph).nonzero()])

    rank = np.argsort(np.concatenate([*groups, remaining]))
    earlier, later = rank[np.concatenate(pairs, axis=1)]
    order = np.lexsort((later, earlier))
    stops = np.cumsum([0, *(len(centres) for centres, _ in pairs[:-1])])
    rounds = tuple(span for span in map(np.arange, stops, stops[1:]) if len(span))
    return Elimination(rank, earlier[order], later[order], rounds, len(remaining))


def _simple(graph: sparse.sparray) -> sparse.csr_array:
    """Symmetric, with no self-loops and all weights 1."""
    above = sparse.triu(graph + graph.T, 1) != 0
    return sparse.csr_array(above + above.T, dtype=float)


def _sparse_and_apart(graph: sparse.csr_array, degree: HostIndex) -> HostMask:
    """As many nodes of low degree as can be had with no two of them neighbours."""
    free = degree <= max(np.median(degree), degree.min() + 1, 3)
    chosen = np.zeros(len(degree), dtype=bool)
    candidates = np.flatnonzero(free)
    starts, neighbours = graph.indptr.tolist(), graph.indices
    for node in candidates[np.argsort(degree[candidates], kind="stable")].tolist():
        if free[node]:
            chosen[node] = True
            free[neighbours[starts[node] : starts[node + 1]]] = False
    return chosen
