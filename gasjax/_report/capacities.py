"""The capacities of many nodes, each by itself, as a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gasjax._errors import InputError
from gasjax._model.solution import INFEASIBLE, STATUS_NAMES
from gasjax._network.arrays import loads_kg_s
from gasjax._network.network import Network
from gasjax._optimize.capacities import solve_capacities
from gasjax._report.status import causes

if TYPE_CHECKING:
    from pandas import DataFrame


def exits_of(net: Network) -> list[int]:
    """Those that take gas, and those without a load whose range lets them only take it."""
    load, (low, high) = (
        loads_kg_s(net),
        (np.asarray(getattr(net, f"injection_{s}_kg_s")) for s in ("min", "max")),
    )
    if rows := np.flatnonzero((load < 0) | ((load == 0) & (low < 0) & ~(high > 0))).tolist():
        return rows
    raise InputError("capacity: there is no exit, so name a node")


def capacity_table(net: Network, rows: Sequence[int], most: Any, codes: Any, messages: Any) -> "DataFrame":
    import pandas as pd

    load = abs(loads_kg_s(net)[list(rows)])
    columns = {"capacity_kg_s": most, "load_kg_s": load, "spare_kg_s": most - load}
    ids = pd.Index([net.node_ids[row] for row in rows], name="id", dtype=object)
    return pd.DataFrame(columns | {"status": np.array(STATUS_NAMES)[codes], "message": messages}, index=ids)


def local_capacities(net: Network, rows: Sequence[int], hold: Any = None) -> "DataFrame":
    """The table from one batch of local solves."""
    found = solve_capacities(net, rows, hold)
    codes = np.asarray(found.status)
    most = abs(np.asarray(found.injection_kg_s)[np.arange(len(rows)), list(rows)])
    return capacity_table(net, rows, np.where(codes < INFEASIBLE, most, np.nan), codes, causes(found))
