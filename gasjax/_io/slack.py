"""Balancing the nominal loads of formats in which some nodes supply whatever is needed."""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from gasjax._io.draft import Row
from gasjax._network.schema import ARC_TABLES
from gasjax._physics.types import HostIndex

_NEGLIGIBLE_SHARE = 1e-12


def parts(count: int, ends: HostIndex) -> HostIndex:
    """The connected part of each node, given the (arcs, 2) indices of the arcs' ends."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def in_service(arc: Row) -> bool:
    return arc.get("in_service", True)


def is_open(arc: Row) -> bool:
    return in_service(arc) and arc.get("setpoint", {}).get("mode") != "closed"


def parts_of(document: Row, joins: Callable[[Row], bool] = in_service) -> HostIndex:
    nodes = document.get("nodes", [])
    row_of = {row["id"]: index for index, row in enumerate(nodes)}
    ends = [
        (row_of[row["from"]], row_of[row["to"]])
        for table in ARC_TABLES
        for row in document.get(table, ())
        if row["from"] in row_of and row["to"] in row_of and joins(row)
    ]
    return parts(len(nodes), np.array(ends, dtype=np.int64).reshape(-1, 2))


def balance(document: Row, held: Collection[str], flexible: Mapping[str, float]) -> dict[str, float]:
    """Give each part's shortfall to the one node there that holds a pressure. Returns what was added where.

    Where several hold one, their split is for the solver to find, so the part stays out of balance.
    Where none does, the nodes of `flexible` share it by their weights.
    """
    nodes = document.get("nodes", [])
    if not nodes:
        return {}
    part, widest_part = parts_of(document, is_open), parts_of(document)

    def total(values: np.ndarray, over: HostIndex = part) -> np.ndarray:
        return np.bincount(over, values)[over]

    injection = np.array([row.get("injection_kg_s", 0.0) for row in nodes])
    holds = np.array([row["id"] in held for row in nodes], dtype=float)
    weight = np.where(total(holds) > 0, 0.0, [flexible.get(row["id"], 0.0) for row in nodes])
    # A plan may open a valve that is set closed, so nodes on both sides of it count as several.
    weight = np.where(total(holds, widest_part) == 1, weight + holds, weight)
    with np.errstate(all="ignore"):
        shortfall = -total(injection)
        shortfall[np.abs(shortfall) <= _NEGLIGIBLE_SHARE * total(np.abs(injection))] = 0
        added = np.where(weight > 0, shortfall * (weight / total(weight)), 0.0)
    changed = {}
    for index in np.flatnonzero(np.isfinite(added) & (added != 0)):
        nodes[index]["injection_kg_s"] = float(injection[index] + added[index])
        changed[nodes[index]["id"]] = float(added[index])
    return changed
