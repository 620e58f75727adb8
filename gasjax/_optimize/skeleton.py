"""The part of a network that the cycle flows can move, as index arrays.

Flows that no cycle flow reaches are solved once. Nodes that only such pipes separate keep a fixed
offset from one another, so their limits collapse to one interval on an anchor node. In case 1
nothing moves, and the anchors are the paper's reference nodes.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.types import HostIndex, HostMask, HostValues, Values
from gasjax._reduction.forest import Forest, spanning_forest
from gasjax._reduction.layout import Layout, layout_of

_MOST_DENSE_ENTRIES = 200_000


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The free flows are the reduced cycle flows, then those of the pipe loops that can change."""

    live_arcs: HostIndex
    loop_chords: HostIndex  # the arc that closes each of those loops
    arc_basis: sparse.csr_array  # (live arcs, free flows)
    link_basis: HostValues  # (links, free flows)
    loops: sparse.csr_array  # (disturbed loops, live arcs)
    anchors: HostIndex  # nodes
    anchor_of: HostIndex  # for each node, a position in `anchors`
    paths: sparse.csr_array  # (anchors, live arcs): the drops between the reference node and the anchor


def times(matrix: sparse.csr_array, values: Values) -> Values:
    """A constant matrix times a vector: dense while that is the faster."""
    if matrix.shape[0] * matrix.shape[1] <= _MOST_DENSE_ENTRIES:
        return jnp.asarray(matrix.toarray()) @ values
    entries = matrix.tocoo()
    return jax.ops.segment_sum(
        entries.data * values[entries.col], entries.row, matrix.shape[0], indices_are_sorted=True
    )


def _paths(forest: Forest, nodes: HostIndex) -> sparse.csr_array:
    """(nodes, arcs): ±1 on the way from the root down to each node."""
    rows, columns, signs = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)], [np.zeros(0)]
    shape, row = (len(nodes), len(forest.tail)), np.arange(len(nodes))
    while (below := forest.parent[nodes] >= 0).any():
        row, nodes = row[below], nodes[below]
        rows.append(row)
        columns.append(forest.parent_arc[nodes])
        signs.append(forest.sign[nodes].astype(float))
        nodes = forest.parent[nodes]
    entries = (np.concatenate(signs), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.csr_array(entries, shape=shape)


def _disturbed_loops(layout: Layout, carrying: HostIndex) -> HostIndex:
    """The loops that share an arc with a cycle flow, or with a loop that does."""
    touches = abs(layout.loops)
    if not touches.shape[0]:
        return np.zeros(0, dtype=np.int64)
    block = csgraph.connected_components(touches @ touches.T, directed=False)[1]
    return np.flatnonzero(np.isin(block, block[touches[:, carrying].sum(axis=1) > 0]))


def _open_loops(topology: Topology, is_disturbed: HostMask) -> tuple[sparse.csr_array, HostIndex]:
    """Further loops of short pipes alone, and their chords. No law sets their flow, so the limits may."""
    arcs = topology.arcs
    short = np.arange(arcs.size)[arcs.span["short_pipes"]]
    short = short[~is_disturbed[short]]
    forest = spanning_forest(topology.count("nodes"), arcs.tail[short], arcs.head[short])
    return forest.cycles() @ sparse.eye_array(arcs.size, format="csr")[short], short[forest.chords]


@once_per_topology
def skeleton_of(topology: Topology) -> Skeleton:
    layout, links = layout_of(topology), topology.links
    forest = layout.forest
    through_pipes = sparse.csr_array(
        (_paths(forest, links.tail) - _paths(forest, links.head)).T @ layout.kernel
    )
    disturbed = _disturbed_loops(layout, np.flatnonzero(abs(through_pipes).sum(axis=1)))
    loops = layout.loops[disturbed]
    open_loops, open_chords = _open_loops(topology, abs(loops).sum(axis=0) > 0)
    arc_basis = sparse.csr_array(sparse.hstack([through_pipes, loops.T, open_loops.T]))
    chords = np.concatenate([forest.chords[disturbed], open_chords])
    is_live = abs(arc_basis).sum(axis=1) > 0
    live = np.flatnonzero(is_live)

    # The extra entry makes a root, whose parent arc is -1, an anchor too.
    is_anchor = np.append(is_live, True)[forest.parent_arc]
    anchors = np.flatnonzero(is_anchor)
    top = np.where(is_anchor, np.arange(len(is_anchor)), forest.parent)
    while not is_anchor[top].all():
        top = top[top]
    link_basis = np.hstack([layout.kernel.toarray(), np.zeros((links.size, len(chords)))])
    return Skeleton(
        live_arcs=live,
        loop_chords=chords,
        arc_basis=arc_basis[live],
        link_basis=link_basis,
        loops=loops[:, live],
        anchors=anchors,
        anchor_of=np.searchsorted(anchors, top),
        paths=_paths(forest, anchors)[:, live],
    )
