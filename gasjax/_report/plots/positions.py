"""Where the nodes lie in a picture, and the curves that join them."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import orthogonal_procrustes
from scipy.sparse import csgraph, linalg

from gasjax._network.network import Network
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.types import HostIndex, HostValues

_PIVOTS = 150
_SWEEPS = 150
CURVE_POINTS = 9
MIDDLE = CURVE_POINTS // 2


def all_ends(topology: Topology) -> HostIndex:
    """(from, to) of every arc, table after table."""
    return np.concatenate(list(topology.ends.values()))


class Geometry:
    """The nodes' points, and a curve for each arc. Arrays over arcs follow `all_ends`."""

    def __init__(self, net: Network, coordinates: bool) -> None:
        self.net, self.topology = net, net._topology
        self.points, self.ends = node_positions(net, coordinates), all_ends(net._topology)
        # The points stay in degrees, so that other geographic data can be drawn on the same axes.
        # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
        self.aspect = 1.0
        if coordinates and _is_geographic(net):
            middle = (self.points[:, 1].min() + self.points[:, 1].max()) / 2
            self.aspect = 1 / max(np.cos(np.radians(middle)), 0.05)
        self.stretch = np.array([1.0, self.aspect])
        self.curves = curves(self.points * self.stretch, self.ends) / self.stretch
        stops = np.cumsum([len(ends) for ends in self.topology.ends.values()]).tolist()
        self.span = {
            table: slice(stop - len(ends), stop)
            for (table, ends), stop in zip(self.topology.ends.items(), stops, strict=True)
        }

    def where(self, table: str, row: int) -> HostValues:
        if table == "machines":
            return self.where("stations", self.topology.machine_station[row])
        return self.points[row] if table == "nodes" else self.curves[self.span[table].start + row, MIDDLE]


def _pairs(first: Any, second: Any) -> HostValues:
    return np.stack([np.asarray(first), np.asarray(second)], axis=1)


def _place_count(points: HostValues) -> int:
    return len(np.unique(points[np.isfinite(points).all(axis=1)], axis=0))


def _is_geographic(net: Network) -> bool:
    """Where a file has both kinds of coordinate, those that keep more nodes apart are used."""
    count = _place_count(_pairs(net.longitude, net.latitude))
    return count >= max(_place_count(_pairs(net.x, net.y)), 2, len(net.node_ids) / 2)


def node_positions(net: Network, coordinates: bool) -> HostValues:
    """The file's coordinates, with the few that are missing set among their neighbours; else a layout."""
    is_geographic = _is_geographic(net)
    given = _pairs(net.longitude, net.latitude) if is_geographic else _pairs(net.x, net.y)
    if is_geographic:
        # A network that crosses the 180th meridian stays in one piece.
        first = given[np.isfinite(given[:, 0]), 0][0]
        given[:, 0] -= 360 * np.round((given[:, 0] - first) / 360)
    known = np.isfinite(given).all(axis=1)
    placed = known & given.any(axis=1)
    # Files write (0, 0) for a place that they do not know. That shows where all else lies far away.
    if placed.sum() > 2 and np.abs(given[placed]).max(axis=1).min() > 3 * np.ptp(given[placed], axis=0).max():
        known = placed
    if not coordinates or (not is_geographic and _place_count(given[known]) < max(2, len(given) / 2)):
        return _layout(net._topology)
    if not known.all():
        laplacian = sparse.csr_array(csgraph.laplacian(_graph(len(given), all_ends(net._topology))))[~known]
        given[~known] = linalg.splu(laplacian[:, ~known].tocsc()).solve(-laplacian[:, known] @ given[known])
        # A dead end would lie exactly on its neighbour.
        jitter = np.random.default_rng(0).normal(size=given[~known].shape)
        given[~known] += 0.01 * np.ptp(given[known], axis=0).max() * jitter
    return given


@once_per_topology
def _layout(topology: Topology) -> HostValues:
    return graph_layout(topology.count("nodes"), all_ends(topology))


def _graph(count: int, ends: HostIndex) -> sparse.csr_array:
    """Symmetric and connected: separate parts are chained, so that they lie side by side."""
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    firsts = np.unique(csgraph.connected_components(graph, directed=False)[1], return_index=True)[1]
    graph += sparse.csr_array((np.ones(len(firsts) - 1), (firsts[:-1], firsts[1:])), shape=graph.shape)
    return sparse.csr_array((graph + graph.T) > 0, dtype=float)


def graph_layout(count: int, ends: HostIndex, like: HostValues | None = None) -> HostValues:
    """Distances on the page follow those in the graph, by stress majorisation; turned to resemble `like`.

    Only the distances to near nodes and to some pivots count, so unlike the layouts of networkx it takes
    linear time, and seconds for thousands of nodes.
    """
    if count < 3:
        return np.stack([np.arange(count), np.zeros(count)], axis=1)
    graph = _graph(count, ends)
    pivots, hops = _pivots(graph)
    points = _scaling(hops) + np.random.default_rng(0).normal(scale=0.05, size=(count, 2))
    node, other, distance, weight = _terms(graph, pivots, hops)
    total = np.bincount(node, weight, count)
    place = points[:, 0] + 1j * points[:, 1]
    for _ in range(_SWEEPS):
        anchor = place[other]
        apart = place[node] - anchor
        wanted = weight * (anchor + distance * apart / np.maximum(np.abs(apart), 1e-9))
        moved = (np.bincount(node, wanted.real, count) + 1j * np.bincount(node, wanted.imag, count)) / total
        place += 0.85 * (moved - place)
    points = np.stack([place.real, place.imag], axis=1)
    points -= points.mean(axis=0)
    if like is not None:
        return points @ orthogonal_procrustes(points, like - like.mean(axis=0))[0]
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T
    # The long side lies flat, with the first node on the left.
    return -points if points[0, 0] > 0 else points


def _pivots(graph: sparse.csr_array) -> tuple[HostIndex, HostValues]:
    """Nodes far from one another, and the hops from each to all nodes."""
    pivots, rows, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, graph.shape[0])):
        pivots.append(int(np.argmax(nearest)))
        rows.append(csgraph.dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, rows[-1])
    return np.array(pivots), np.array(rows)


def _scaling(hops: HostValues) -> HostValues:
    """Classical multidimensional scaling on the pivots."""
    centred = hops**2 - np.mean(hops**2, axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    points = centred.T @ np.linalg.eigh(centred @ centred.T)[1][:, :-3:-1]
    return points * hops.max() / np.ptp(points[:, 0])


def _terms(graph: sparse.csr_array, pivots: HostIndex, hops: HostValues) -> tuple[np.ndarray, ...]:
    """For each pair that counts: the node moved, the other one, their distance and its weight."""
    pivot, node = np.nonzero(hops > 2)
    # A far pivot stands for all the nodes that are nearest to it.
    stands_for = np.minimum(np.bincount(hops.argmin(axis=0), minlength=len(pivots))[pivot], hops[pivot, node])
    near = sparse.coo_array(2 * ((graph @ graph + graph) > 0) - graph)
    apart = near.row != near.col
    distance = np.concatenate([hops[pivot, node], near.data[apart]])
    weight = np.concatenate([stands_for, np.ones(apart.sum())]) / distance**2
    return (
        np.concatenate([node, near.row[apart]]),
        np.concatenate([pivots[pivot], near.col[apart]]),
        distance,
        weight,
    )


def curves(points: HostValues, ends: HostIndex) -> HostValues:
    """(arcs, CURVE_POINTS, 2): straight lines, except that parallel arcs bow apart."""
    between = defaultdict(list)
    for arc, (tail, head) in enumerate(ends.tolist()):
        between[min(tail, head), max(tail, head)].append(arc)
    bow = np.zeros(len(ends))
    for arcs in between.values():
        bow[arcs] = (np.arange(len(arcs)) - (len(arcs) - 1) / 2) * np.where(
            ends[arcs, 0] < ends[arcs, 1], 1, -1
        )
    tail, span = points[ends[:, 0]], points[ends[:, 1]] - points[ends[:, 0]]
    length = np.linalg.norm(span, axis=1)
    width = np.minimum(0.35, 0.03 * np.ptp(points, axis=0).max() / np.where(length > 0, length, 1))
    across = (bow * width)[:, None] * np.stack([-span[:, 1], span[:, 0]], axis=1)
    along = np.linspace(0, 1, CURVE_POINTS)[:, None]
    return tail[:, None] + along * span[:, None] + 4 * along * (1 - along) * across[:, None]
