"""Where each node's gas comes from: one sparse linear solve on a result's flows."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gasjax._model.structure import edge_ends
from gasjax._optimize.model.host import arcs_in_model
from gasjax._physics.station import CLOSED
from gasjax._physics.types import HostIndex, HostMask, HostValues
from gasjax._report.arrays import ResultArrays
from gasjax._report.scenario_index import scenario_index

if TYPE_CHECKING:
    from pandas import DataFrame

# A smaller share of the whole supply is a solver's rounding, and no flow.
_TRICKLE = 1e-10


def supply_share(result: ResultArrays) -> "DataFrame":
    import pandas as pd

    result._require_whole("supply_share")
    ids = np.array(result._source.node_ids, dtype=object)
    entries = np.flatnonzero(np.atleast_2d(_supplies(result.injection_kg_s) > 0).any(axis=0))
    if result._is_batch:
        index = pd.MultiIndex.from_product(
            [scenario_index(result._source, len(result)), ids], names=["scenario", "id"]
        )
        shares = np.array([_shares(scenario, entries) for scenario in result]).reshape(
            len(index), len(entries)
        )
    else:
        result._require_solved("supply_share")
        index, shares = pd.Index(list(ids), name="id"), _shares(result, entries)
    return pd.DataFrame(shares, index=index, columns=pd.Index(list(ids[entries]), name="entry"))


def largest_shares(result: ResultArrays, most: int) -> dict[str, HostValues]:
    """For a map or a report: those of the largest entries, and none if there is only one."""
    supply = _supplies(result.injection_kg_s)
    entries = np.argsort(-supply, kind="stable")[: min(np.count_nonzero(supply), most)]
    if len(entries) < 2:
        return {}
    names = [result._source.node_ids[entry] for entry in entries]
    return dict(zip(names, _shares(result, entries).T, strict=True))


def _supplies(injection: HostValues) -> HostValues:
    supply = np.where(injection > 0, injection, 0.0)
    return np.where(supply > _TRICKLE * supply.sum(axis=-1, keepdims=True), supply, 0.0)


def _shares(result: ResultArrays, entries: HostIndex) -> HostValues:
    """A node that gas flows into has the mean of its inflows, and any other the mean of its neighbours."""
    from scipy.sparse.linalg import splu

    topology, solution, supply = result._source._topology, result._solution, _supplies(result.injection_kg_s)
    count, (tail, head) = len(supply), edge_ends(topology)
    shares = np.full((count, len(entries)), np.nan)
    if not (result.ok and supply.any()):
        return shares
    flow = np.concatenate([solution.arc_flow_kg_s, solution.link_flow_kg_s])
    is_open = np.concatenate([arcs_in_model(result._source), np.asarray(solution.link_mode) != CLOSED])
    moves = np.abs(flow) > _TRICKLE * supply.sum()
    source, sink = np.where(flow > 0, tail, head), np.where(flow > 0, head, tail)
    # Gas that only circles through a station has come from no entry along the flows.
    is_fed = _reached(supply > 0, source[moves], sink[moves])
    near, far = np.r_[tail[is_open], head[is_open]], np.r_[head[is_open], tail[is_open]]
    is_still = _reached(is_fed, near, far) & ~is_fed
    moves &= is_fed[source]
    weights = np.r_[np.abs(flow[moves]), np.ones(np.count_nonzero(is_still[near]))]
    cells = np.r_[sink[moves], near[is_still[near]]], np.r_[source[moves], far[is_still[near]]]
    inflow, known = sparse.csr_array((weights, cells), shape=(count, count)), is_fed | is_still
    matrix = sparse.diags_array(inflow.sum(axis=1) + supply + ~known) - inflow
    own = np.zeros_like(shares)
    own[entries, np.arange(len(entries))] = supply[entries]
    shares[known] = np.clip(splu(matrix.tocsc()).solve(own)[known], 0.0, 1.0) + 0.0
    return shares


def _reached(is_start: HostMask, source: HostIndex, sink: HostIndex) -> HostMask:
    count, starts = len(is_start), np.flatnonzero(is_start)
    ends = np.r_[source, np.full(len(starts), count)], np.r_[sink, starts]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count + 1, count + 1))
    return np.isin(np.arange(count), csgraph.breadth_first_order(graph, count, return_predecessors=False))
