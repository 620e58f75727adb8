"""A rooted spanning forest of a multigraph, with its tree sums and its fundamental cycles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gasjax._physics.types import HostIndex


@dataclass(frozen=True, eq=False)
class Forest:
    """Trees are numbered by first node. At a root, `parent` and `parent_arc` are -1 and `sign` is 0."""

    tail: HostIndex
    head: HostIndex
    tree: HostIndex  # of each node
    roots: HostIndex
    parent: HostIndex
    parent_arc: HostIndex
    sign: HostIndex  # +1 where the parent arc points away from the root
    depth: HostIndex
    order: HostIndex  # the nodes depth first, so that each subtree is one stretch
    start: HostIndex  # of each node's subtree in `order`
    stop: HostIndex
    chords: HostIndex  # the arcs outside the forest: each closes one cycle

    def tree_flows(self, injection: Any, xp: Any = np) -> Any:
        """The arc flows that carry `injection` with none on the chords. The roots take any imbalance."""
        totals = xp.concatenate([xp.zeros(1), xp.cumsum(injection[self.order])])
        child = np.zeros(len(self.tail), dtype=int)
        sign = np.zeros(len(self.tail))
        inner = np.flatnonzero(self.parent >= 0)
        child[self.parent_arc[inner]], sign[self.parent_arc[inner]] = inner, self.sign[inner]
        return sign * (totals[self.start[child]] - totals[self.stop[child]])

    def cycles(self) -> sparse.csr_array:
        """(chords, arcs): +1 on each chord, and ±1 on the tree path that leads back."""
        cycle = np.arange(len(self.chords))
        rows, columns, values = [cycle], [self.chords], [np.ones(len(cycle))]
        # A cycle runs on from the chord's head up to the common ancestor, then down to the chord's tail.
        up, down = self.head[self.chords], self.tail[self.chords]
        while (apart := up != down).any():
            cycle, up, down = cycle[apart], up[apart], down[apart]
            climbs = self.depth[up] >= self.depth[down]
            node = np.where(climbs, up, down)
            rows.append(cycle)
            columns.append(self.parent_arc[node])
            values.append(np.where(climbs, -1.0, 1.0) * self.sign[node])
            up, down = np.where(climbs, self.parent[node], up), np.where(climbs, down, self.parent[node])
        entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
        return sparse.csr_array(entries, shape=(len(self.chords), len(self.tail)))


def components(node_count: int, tail: HostIndex, head: HostIndex) -> HostIndex:
    """Each node's connected component, numbered by first node."""
    label = np.arange(node_count)
    # Hooking and shortcutting takes a few passes, and spares a small graph the cost of a sparse matrix.
    while (apart := label[tail] != label[head]).any():
        tail, head = tail[apart], head[apart]
        ends = label[tail], label[head]
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        while ((shorter := label[label]) != label).any():
            label = shorter
    return (np.cumsum(label == np.arange(node_count)) - 1)[label]


def _incident(node_count: int, tail: HostIndex, head: HostIndex) -> list[list[tuple[int, int]]]:
    """(neighbour, edge) for each node. A search over lists ends before a sparse matrix could be built."""
    incident: list[list[tuple[int, int]]] = [[] for _ in range(node_count)]
    for edge, (one, other) in enumerate(zip(tail.tolist(), head.tolist(), strict=True)):
        incident[one].append((other, edge))
        incident[other].append((one, edge))
    return incident


def blocks(node_count: int, tail: HostIndex, head: HostIndex) -> HostIndex:
    """For each edge a number that it shares with those on a common cycle, or -1 if it lies on none.

    This is Hopcroft and Tarjan's depth-first search for biconnected components.
    """
    incident = _incident(node_count, tail, head)
    depth, low, block, pending = [-1] * node_count, [0] * node_count, [-1] * len(tail), list[int]()
    for root in range(node_count):
        if depth[root] >= 0:
            continue
        depth[root], path = 0, [(root, -1, 0, iter(incident[root]))]
        while path:
            node, entry, first, neighbours = path[-1]
            for other, edge in neighbours:
                if depth[other] < 0:
                    depth[other] = low[other] = len(path)
                    path.append((other, edge, len(pending), iter(incident[other])))
                    pending.append(edge)
                    break
                if edge != entry and depth[other] < depth[node]:
                    low[node] = min(low[node], depth[other])
                    pending.append(edge)
            else:
                path.pop()
                if path and low[node] < depth[node] - 1:
                    low[path[-1][0]] = min(low[path[-1][0]], low[node])
                elif path:
                    for edge in pending[first:] if len(pending) > first + 1 else ():
                        block[edge] = entry
                    del pending[first:]
    return np.array(block, dtype=np.int64)


def spanning_forest(
    node_count: int, tail: HostIndex, head: HostIndex, preferred_roots: HostIndex | None = None
) -> Forest:
    """Breadth first, which keeps cycles short. A root is the first preferred node, or else the first."""
    tree = components(node_count, tail, head)
    candidates = np.arange(node_count)
    if preferred_roots is not None:
        candidates = np.concatenate([preferred_roots, candidates])
    roots = candidates[np.unique(tree[candidates], return_index=True)[1]]
    # One extra node above all roots lets a single search cover the forest.
    top = np.full(len(roots), node_count)
    size = (node_count + 1, node_count + 1)
    ends = (np.concatenate([tail, top]), np.concatenate([head, roots]))
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=size)
    visited, above = csgraph.breadth_first_order(graph, node_count, directed=False)
    parent = np.where(above[:node_count] == node_count, -1, above[:node_count]).astype(np.int64)

    parent_arc = np.full(node_count, -1)
    child = np.where(parent[head] == tail, head, np.where(parent[tail] == head, tail, -1))
    children, first_arc = np.unique(child, return_index=True)
    parent_arc[children[children >= 0]] = first_arc[children >= 0]
    inner = np.flatnonzero(parent >= 0)
    sign = np.zeros(node_count, dtype=np.int64)
    sign[inner] = np.where(head[parent_arc[inner]] == inner, 1, -1)

    depth, start, stop = _subtrees(visited[1:].tolist(), above.tolist())
    chords = np.setdiff1d(np.arange(len(tail)), parent_arc[inner])
    return Forest(
        tail, head, tree, roots, parent, parent_arc, sign, depth, np.argsort(start), start, stop, chords
    )


def _subtrees(top_down: list[int], parent: list[int]) -> tuple[HostIndex, HostIndex, HostIndex]:
    """Depth, and the stretch of each subtree. The last entry of `parent` is the extra node."""
    size = [1] * len(parent)
    for node in reversed(top_down):
        size[parent[node]] += size[node]
    depth, start, free = [-1] * len(parent), [0] * len(parent), [0] * len(parent)
    for node in top_down:
        depth[node] = depth[parent[node]] + 1
        start[node] = free[parent[node]]
        free[parent[node]] += size[node]
        free[node] = start[node] + 1
    first = np.array(start[:-1], dtype=np.int64)
    return np.array(depth[:-1], dtype=np.int64), first, first + np.array(size[:-1], dtype=np.int64)
