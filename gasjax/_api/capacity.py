"""`gasjax.capacity`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from gasjax._api.optimize import answer, changed
from gasjax._errors import InputError, notify
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.values import is_traced, shown, suggestion
from gasjax._optimize.preparation import with_modes_fixed
from gasjax._optimize.request import OPTIONS, Request
from gasjax._report.capacities import capacity_table, exits_of, local_capacities
from gasjax._report.results import Plan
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
            one's capacity, found by itself. That is one batch of local solves with the
            modes as they are set, unless `effort` is given.
        **options: As for `optimize`, but for `objective` and `dispatch`.
    """
    if taken := {"objective", "dispatch"} & options.keys():
        raise InputError(
            f"capacity has an objective of its own, and frees every range: leave out {min(taken)}"
        )
    if not isinstance(net, Network):
        raise InputError(f"capacity takes a Network, not {shown(net)}: read a file with gasjax.load")
    changes = {name: options.pop(name) for name in list(options) if name not in OPTIONS}
    net = changed(net, changes, options.get("hold"))
    if node is None or (isinstance(node, Iterable) and not isinstance(node, str)):
        return _table(net, node, options)
    row = _row(net, node)
    plan = answer(net, Request(**options), row)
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
    if is_traced(net) or batched_names(net._topology, net._numbers):
        raise InputError("capacity takes one node for a batch of scenarios, or under a transform")
    rows = exits_of(net) if nodes is None else [_row(net, node) for node in nodes]
    if not rows:
        raise InputError("capacity: the list of nodes is empty")
    if options.keys() <= {"hold", "modes", "effort"} and options.get("effort", "local") == "local":
        return local_capacities(with_modes_fixed(net, options.get("modes")), rows, options.get("hold"))
    given: dict[str, Any] = {"effort": "local", **options, "throw": False}
    plans = [answer(net, Request(**given), row) for row in rows]
    most, codes = np.array([plan.objective for plan in plans]), [plan._solution.status for plan in plans]
    return capacity_table(net, rows, most, codes, [plan.message for plan in plans])
