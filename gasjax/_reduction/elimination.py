"""The order in which a graph's nodes are eliminated, in rounds of nodes that share no edge.

All nodes of a round go in one array operation. A pipeline network loses a fixed share of its nodes
in each round, so the work is linear in its size and the program's length logarithmic.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gasjax._physics.types import HostIndex, HostMask


class Round(NamedTuple):
    """Entry `target` gains entry `left` times entry `right`, over the pivot of node `pivot`."""

    nodes: slice
    pairs: slice
    target: HostIndex
    left: HostIndex
    right: HostIndex
    pivot: HostIndex  # counted from the round's first node


@dataclass(frozen=True, eq=False)
class Elimination:
    """Nodes are numbered by `rank`. A pair is two nodes that an edge or the elimination joins.

    The matrix is one list of entries: for each pair the earlier node's column, then for each pair
    the earlier node's row, then each node's leak to the ground, then one entry that nothing reads.
    """

    rank: HostIndex
    earlier: HostIndex  # of each pair, ascending
    later: HostIndex
    rounds: tuple[Round, ...]
    # Nodes that are so closely knit by now that a dense factorisation is faster, and their pairs.
    core: slice
    core_pairs: slice

    @property
    def leaks(self) -> slice:
        return slice(2 * len(self.earlier), 2 * len(self.earlier) + len(self.rank))

    @property
    def core_size(self) -> int:
        return self.core.stop - self.core.start

    def entry(self, row: HostIndex, column: HostIndex) -> HostIndex:
        count = len(self.rank)
        key = np.minimum(row, column) * count + np.maximum(row, column)
        pair = np.searchsorted(self.earlier * count + self.later, key)
        return np.where(row == column, self.leaks.stop, pair + len(self.earlier) * (row < column))


def plan_elimination(node_count: int, tail: HostIndex, head: HostIndex) -> Elimination:
    graph = _simple(sparse.coo_array((np.ones(len(tail)), (tail, head)), shape=(node_count, node_count)))
    remaining = np.arange(node_count)
    groups, pairs = [], []
    while len(remaining):
        degree = np.diff(graph.indptr)
        chosen = _sparse_and_apart(graph, degree)
        if degree[chosen].mean() > np.clip(len(remaining) / 25, 7, 40):
            break
        star = graph[chosen][:, ~chosen]
        groups.append(remaining[chosen])
        pairs.append(
            [
                nodes[ends]
                for nodes, ends in zip((remaining[chosen], remaining[~chosen]), star.nonzero(), strict=True)
            ]
        )
        graph, remaining = _simple(graph[~chosen][:, ~chosen] + star.T @ star), remaining[~chosen]
    pairs.append([remaining[ends] for ends in sparse.triu(graph).nonzero()])

    rank = np.argsort(np.concatenate([*groups, remaining]))
    earlier, later = rank[np.concatenate(pairs, axis=1)]
    order = np.lexsort((later, earlier))
    node_stops = np.cumsum([0, *map(len, groups), len(remaining)]).tolist()
    pair_stops = np.searchsorted(earlier[order], node_stops).tolist()
    *nodes, core = map(slice, node_stops, node_stops[1:])
    *spans, core_pairs = map(slice, pair_stops, pair_stops[1:])
    bare = Elimination(rank, earlier[order], later[order], (), core, core_pairs)
    rounds = tuple(_round(bare, *spanned) for spanned in zip(nodes, spans, strict=True))
    return Elimination(rank, bare.earlier, bare.later, rounds, core, core_pairs)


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


def _round(plan: Elimination, nodes: slice, pairs: slice) -> Round:
    pair = np.arange(pairs.start, pairs.stop)
    pivot = plan.earlier[pair] - nodes.start
    member = sparse.csr_array((np.ones(len(pair)), (pivot, pair)), shape=(nodes.stop, pairs.stop))
    one, other = (member.T @ member).nonzero()
    # A pair with itself would add to the diagonal, which is never stored: it passes the leak on instead.
    alone = one == other
    leak = plan.leaks.start
    target = np.where(alone, leak + plan.later[other], plan.entry(plan.later[one], plan.later[other]))
    left = np.where(alone, leak + plan.earlier[one], one)
    right = len(plan.earlier) + other
    return Round(nodes, pairs, target, left, right, plan.earlier[one] - nodes.start)
