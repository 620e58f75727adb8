"""A network with its passive parts merged, which leaves few flows and few potentials.

Elements (the passive arcs, then the links) that lie on exactly the same cycles form a *series*: their
flows differ by constants, so one number describes them all. Nodes whose potentials differ by constants form a
*group*. A path of pipes of one series, with nothing else attached, is a *chain*: it needs no potentials
inside.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gasjax._optimize.model import Model
from gasjax._optimize.switching.laws import Laws
from gasjax._physics.types import HostIndex, HostValues
from gasjax._reduction.forest import Forest, spanning_forest


class Chain(NamedTuple):
    """It runs in the direction in which the flow grows with that of its series."""

    series: int
    groups: HostIndex  # from end to end
    arcs: HostIndex


@dataclass(frozen=True, eq=False)
class Merged:
    model: Model
    laws: Laws
    # An element's flow is `base_flow + sign * flow of its series`. Series 0 is on no cycle, and has sign 0.
    series: HostIndex
    sign: HostValues
    base_flow: HostValues
    balance: sparse.csr_array  # times the flows of the series, this is zero
    # A node's scaled potential is `offset` plus that of its group.
    group: HostIndex
    offset: HostValues
    chains: list[Chain]

    @property
    def series_count(self) -> int:
        return self.balance.shape[1]

    def flows(self, series_flow: HostValues) -> HostValues:
        return self.base_flow + self.sign * series_flow[self.series]

    def falls(self, chain: Chain, series_flow: HostValues) -> HostValues:
        """Along a new last axis: how far each later group of a chain lies below the first."""
        arcs, ends = chain.arcs, self.model.topology.arcs
        drop = self.laws.drop(arcs, self.base_flow[arcs] + self.sign[arcs] * series_flow[..., None])
        shift = self.offset[ends.head[arcs]] - self.offset[ends.tail[arcs]]
        return np.cumsum(self.sign[arcs] * (drop + shift), axis=-1)


def merge(model: Model) -> Merged:
    arcs, links, laws = model.topology.arcs, model.topology.links, Laws(model)
    nodes, every_arc = len(model.injection), np.arange(arcs.size)
    tail, head = np.concatenate([arcs.tail, links.tail]), np.concatenate([arcs.head, links.head])
    whole = spanning_forest(nodes, tail, head)
    series, sign = _series(whole)
    base_flow = _tree_flows(whole, model.injection)
    entries = (np.concatenate([sign, -sign]), (np.concatenate([tail, head]), np.tile(series, 2)))
    balance = sparse.csr_array(entries, shape=(nodes, series.max(initial=0) + 1))
    balance.eliminate_zeros()

    is_constant = (series[: arcs.size] == 0) | laws.is_lossless
    constant = np.flatnonzero(is_constant)
    forest = spanning_forest(nodes, arcs.tail[constant], arcs.head[constant])
    drop = laws.drop(every_arc, base_flow[: arcs.size])[constant]
    offset = np.zeros(nodes)
    for node in forest.order[forest.parent[forest.order] >= 0]:
        offset[node] = offset[forest.parent[node]] - forest.sign[node] * drop[forest.parent_arc[node]]

    group = forest.tree
    first, last = group[np.where(sign > 0, tail, head)], group[np.where(sign > 0, head, tail)]
    at_links = {*group[links.tail].tolist(), *group[links.head].tolist()}
    chains = _chains(np.flatnonzero(~is_constant).tolist(), series, first, last, at_links)
    used = np.flatnonzero(np.diff(balance.indptr))
    return Merged(model, laws, series, sign, base_flow, balance[used], group, offset, chains)


def _series(forest: Forest) -> tuple[HostIndex, HostValues]:
    cycles = sparse.csc_array(forest.cycles())
    cycles.sort_indices()
    numbers = {(b"", b""): 0}
    series, sign = np.zeros(len(forest.tail), dtype=np.int64), np.zeros(len(forest.tail))
    for element in np.flatnonzero(np.diff(cycles.indptr)):
        entries = slice(*cycles.indptr[element : element + 2])
        sign[element] = cycles.data[entries][0]
        key = cycles.indices[entries].tobytes(), (sign[element] * cycles.data[entries]).tobytes()
        series[element] = numbers.setdefault(key, len(numbers))
    return series, sign


def _tree_flows(forest: Forest, injection: HostValues) -> HostValues:
    """Summed leaf by leaf, unlike `Forest.tree_flows`, so that a branch without load carries exactly none."""
    below, flow = injection.astype(float), np.zeros(len(forest.tail))
    for node in forest.order[forest.parent[forest.order] >= 0][::-1]:
        below[forest.parent[node]] += below[node]
        flow[forest.parent_arc[node]] = -forest.sign[node] * below[node]
    return flow


def _chains(
    arcs: list[int], series: HostIndex, first: HostIndex, last: HostIndex, at_links: set[int]
) -> list[Chain]:
    leaving: dict[int, list[int]] = {}
    entering: dict[int, list[int]] = {}
    for arc in arcs:
        leaving.setdefault(int(first[arc]), []).append(arc)
        entering.setdefault(int(last[arc]), []).append(arc)
    following = {
        before[0]: leaving[group][0]
        for group, before in entering.items()
        if group not in at_links
        and len(before) == len(leaving.get(group, ())) == 1
        and series[before[0]] == series[leaving[group][0]]
    }
    inner, left, chains = set(following.values()), set(arcs), []
    # Inner arcs come last: any that are left by then form a closed ring.
    for start in sorted(arcs, key=inner.__contains__):
        path, arc = [], start
        while arc in left:
            left.remove(arc)
            path.append(arc)
            arc = following.get(arc, -1)
        if path:
            chains.append(Chain(int(series[start]), np.append(first[start], last[path]), np.array(path)))
    return chains
