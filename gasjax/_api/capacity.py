"""`gasjax.capacity`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from gasjax._api.optimize import COST, OPTIONS, answer, changed
from gasjax._batch.run import run_batch
from gasjax._errors import InputError, notify
from gasjax._flow.data import Data
from gasjax._flow.padding import padding_of
from gasjax._flow.solution import INFEASIBLE, STATUS_NAMES, Solution
from gasjax._linalg.packing import Packed
from gasjax._network.arrays import loads_kg_s
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.values import is_traced, shown, suggestion
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.variables import sparsity_of
from gasjax._optimize.posing import posed
from gasjax._optimize.preparation import with_modes_fixed
from gasjax._optimize.search.compiled import plan_one
from gasjax._physics.types import Codes
from gasjax._report.results import Plan
from gasjax._report.status import causes
from gasjax._report.wording import in_typed_units

if TYPE_CHECKING:
    from pandas import DataFrame


@in_typed_units
def capacity(net: Network, node: str | Iterable[str] | None = None, **options: Any) -> "Plan | DataFrame":
    """Find the most that a node can take or, for an entry, give.

    Its load is freed, whatever its own range, and so is every node that has a range. Where a part has no
    range, its entries follow in proportion. The plan's `objective` is the flow in kg/s, and its
    `binding_limits` say what stops it.

    Args:
        net: The network.
        node: A node's id. For a list of ids, or None for every exit, the result is a DataFrame with each
            one's capacity while the others keep their loads. That is one batch of local solves with the
            modes as they are set, unless `effort` is given.
        **options: As for `optimize`, but for `objective` and `dispatch`.
    """
    if taken := {"objective", "dispatch"} & options.keys():
        raise InputError(
            f"capacity has an objective of its own, and frees every range: leave out {min(taken)}"
        )
    if not isinstance(net, Network):
        raise InputError(f"capacity takes a Network, not {shown(net)}: read a file with gasjax.load")
    if node is None or (isinstance(node, Iterable) and not isinstance(node, str)):
        return _table(net, node, options)
    row = _row(net, node)
    plan = answer(net, target=row, **options)
    _remark_on_range(plan, row)
    return plan


def _row(net: Network, node: Any) -> int:
    rows = net._topology.row_of["nodes"]
    if str(node) not in rows:
        raise InputError(f"capacity: there is no node {str(node)!r}{suggestion(node, rows)}")
    return rows[str(node)]


def _remark_on_range(plan: Plan, row: int) -> None:
    if is_traced(plan) or plan._solution.injection_kg_s is None:
        return
    low, high = (
        np.asarray(getattr(plan._source, f"injection_{side}_kg_s"))[..., row] for side in ("min", "max")
    )
    found = plan.injection_kg_s[..., row]
    if np.any((found < low - 1e-6) | (found > high + 1e-6)):
        notify(
            f"the capacity of node {plan._source.node_ids[row]!r} is the network's, and passes its own range"
        )


def _table(net: Network, nodes: Iterable[str] | None, options: dict[str, Any]) -> "DataFrame":
    import pandas as pd

    changes = {name: options.pop(name) for name in options.keys() - OPTIONS}
    net = changed(net, changes, options.get("hold"))
    if is_traced(net) or batched_names(net._topology, net._numbers):
        raise InputError("capacity takes one node for a batch of scenarios, or under a transform")
    load = loads_kg_s(net)
    rows = np.flatnonzero(load < 0).tolist() if nodes is None else [_row(net, node) for node in nodes]
    if not rows:
        raise InputError("capacity: there is no exit, so name a node")
    if options.keys() <= {"hold", "modes", "effort"} and options.get("effort", "local") == "local":
        asked = posed(
            with_modes_fixed(net, options.get("modes")), "capacity", True, options.get("hold"), tuple(rows)
        )
        most, codes, messages = _in_one_batch(asked, np.array(rows))
    else:
        plans = [answer(net, target=row, **{"effort": "local"} | options | {"throw": False}) for row in rows]
        most, codes = (
            np.array(part) for part in zip(*((p.objective, p._solution.status) for p in plans), strict=True)
        )
        messages = [plan.message for plan in plans]
    columns = {"capacity_kg_s": most, "load_kg_s": abs(load[rows]), "spare_kg_s": most - abs(load[rows])}
    ids = pd.Index([net.node_ids[row] for row in rows], name="id", dtype=object)
    return pd.DataFrame(columns | {"status": np.array(STATUS_NAMES)[codes], "message": messages}, index=ids)


def _in_one_batch(net: Network, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """The batch varies the node that is asked about. The loads go along only to give it a scenario axis."""
    padding, load = padding_of(net._topology), np.asarray(net._numbers["injection_kg_s"])
    batch = Network(net._topology, net._numbers | {"injection_kg_s": np.tile(load, (len(rows), 1))})
    pace: Any = {"style": "loop", "cost": COST, "one_routine": True}
    found = run_batch(_kernel, batch, rows, common=(sparsity_of(net, padding),), padding=padding, **pace)
    codes = np.asarray(found.status)
    most = abs(np.asarray(found.injection_kg_s)[np.arange(len(rows)), rows])
    return np.where(codes < INFEASIBLE, most, np.nan), codes, causes(found)


def _kernel(data: Data, sparsity: Packed, target: Codes) -> Solution:
    is_target = 1.0 * (jnp.arange(len(data.structure.is_node)) == target)
    return plan_one(data.with_numbers({"nodes.is_target": is_target}), sparsity, CustomLaws(), None, None)[0]
