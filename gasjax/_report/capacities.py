"""The capacities of many nodes, each by itself, as a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from gasjax._batch.run import COST, run_batch
from gasjax._errors import InputError
from gasjax._flow.data import Data
from gasjax._flow.solution import INFEASIBLE, STATUS_NAMES, Solution
from gasjax._linalg.packing import Packed
from gasjax._network.arrays import loads_kg_s
from gasjax._network.network import Network
from gasjax._optimize.local.solver import padding_for_laws, takes_dense_steps
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.variables import sparsity_of
from gasjax._optimize.posing import posed, remark_on_moved_pressures
from gasjax._optimize.search.compiled import plan_one
from gasjax._physics.types import Codes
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
    """One batch, which varies the node that is asked about. The loads go along to give it a scenario axis."""
    net, targets = posed(net, "capacity", True, hold, tuple(rows)), np.array(rows)
    padding, load = padding_for_laws(net._topology, CustomLaws()), np.asarray(net._numbers["injection_kg_s"])
    loads: Any = np.tile(load, (len(rows), 1))
    batch = Network(net._topology, net._numbers | {"injection_kg_s": loads})
    pace: Any = {
        "style": "loop",
        "cost": COST,
        "one_routine": not takes_dense_steps(net._topology, CustomLaws()),
    }
    found = run_batch(_kernel, batch, targets, common=(sparsity_of(net, padding),), padding=padding, **pace)
    codes, most = (
        np.asarray(found.status),
        abs(np.asarray(found.injection_kg_s)[np.arange(len(rows)), targets]),
    )
    remark_on_moved_pressures(net, found.pressure_bar)
    return capacity_table(net, rows, np.where(codes < INFEASIBLE, most, np.nan), codes, causes(found))


def _kernel(data: Data, sparsity: Packed, target: Codes) -> Solution:
    is_target = 1.0 * (jnp.arange(len(data.structure.is_node)) == target)
    return plan_one(data.with_numbers({"nodes.is_target": is_target}), sparsity, CustomLaws(), None, None)[0]
