"""Balancing the nominal loads of formats in which some nodes supply whatever is needed."""

from collections.abc import Mapping

import numpy as np

from gasjax._io.draft import Row
from gasjax._network.schema import ARC_TABLES

_NEGLIGIBLE_SHARE = 1e-12


def balance(document: Row, *choices: Mapping[str, float]) -> dict[str, float]:
    """Give each connected part's shortfall to the nodes of the first choice that has any there.

    A choice maps node ids to their weights. Returns what was added at each node.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    nodes = document.get("nodes", [])
    if not nodes:
        return {}
    row_of = {row["id"]: index for index, row in enumerate(nodes)}
    pairs = [
        (row_of[row["from"]], row_of[row["to"]])
        for table in ARC_TABLES
        for row in document.get(table, ())
        if row["from"] in row_of and row["to"] in row_of and row.get("setpoint", {}).get("mode") != "closed"
    ]
    tails, heads = np.array(pairs, dtype=int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(pairs)), (tails, heads)), shape=(len(nodes), len(nodes)))
    count, part = connected_components(graph, directed=False)
    injection = np.array([row.get("injection_kg_s", 0.0) for row in nodes])
    added = np.zeros(len(nodes))
    with np.errstate(all="ignore"):
        shortfall = -np.bincount(part, injection, count)
        shortfall[np.abs(shortfall) <= _NEGLIGIBLE_SHARE * np.bincount(part, np.abs(injection), count)] = 0
        for choice in choices:
            weight = np.array([choice.get(row["id"], 0.0) for row in nodes])
            total = np.bincount(part, weight, count)
            added += np.where(weight > 0, shortfall[part] * (weight / total[part]), 0.0)
            shortfall[total > 0] = 0
    changed = {}
    for index in np.flatnonzero(np.isfinite(added) & (added != 0)):
        nodes[index]["injection_kg_s"] = float(injection[index] + added[index])
        changed[nodes[index]["id"]] = float(added[index])
    return changed
