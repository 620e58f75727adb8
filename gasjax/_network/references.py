"""The keywords of `replace` that name nodes: where a pressure is held, and where fuel is drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gasjax._errors import InputError
from gasjax._network.schema import singular
from gasjax._network.topology import Topology
from gasjax._network.validation import REMOTE_PRESSURES
from gasjax._network.values import is_traced, shown, suggestion

KEYWORDS = {
    "setpoint_node": "stations",
    "control_valve_setpoint_node": "control_valves",
    "fuel_node": "stations",
}


def node_rows(topology: Topology, keyword: str) -> tuple[int, ...]:
    """For each row of the keyword's table, the index of its node, or -1."""
    return topology.fuel_node if keyword == "fuel_node" else topology.setpoint_nodes(KEYWORDS[keyword])


def take_changes(topology: Topology, changes: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """Take these keywords out of `changes`, and return the fields of the topology that they set."""
    has_setpoints = any(keyword.endswith("setpoint_node") for keyword in changes)
    stations, control_valves, fuel = (
        _changed(topology, keyword, changes.pop(keyword, {})) for keyword in KEYWORDS
    )
    return {"fuel_node": fuel} | ({"setpoint_node": stations + control_valves} if has_setpoints else {})


def still_held(topology: Topology, numbers: Mapping[str, Any]) -> tuple[int, ...]:
    """`setpoint_node` without the nodes whose `discharge_bar` has given way to another setpoint."""
    held: list[int] = []
    for table, name in REMOTE_PRESSURES.items():
        nodes = topology.setpoint_nodes(table)
        if max(nodes, default=-1) >= 0 and not is_traced(numbers[name]):
            is_cleared = np.isnan(np.atleast_2d(numbers[name])).all(axis=0)
            nodes = np.where(is_cleared, -1, nodes).tolist()
        held += nodes
    return tuple(held)


def _changed(topology: Topology, keyword: str, given: Any) -> tuple[int, ...]:
    table = KEYWORDS[keyword]
    ids, row_of, nodes = topology.ids[table], topology.row_of[table], topology.row_of["nodes"]
    if given is None or isinstance(given, str | int):
        given = dict.fromkeys(ids, given)
    elif isinstance(given, list | tuple | np.ndarray) and len(given) == len(ids):
        given = dict(zip(ids, given, strict=True))
    elif not hasattr(given, "items"):
        raise InputError(f"{keyword} must be {{id: node}}, or one node for each row, not {shown(given)}")
    rows, found = list(node_rows(topology, keyword)), []
    for name, node in given.items():
        if str(name) not in row_of:
            found.append(f"{keyword}: there is no {singular(table)} {str(name)!r}{suggestion(name, ids)}")
        elif node is not None and str(node) not in nodes:
            found.append(f"{keyword}: there is no node {str(node)!r}{suggestion(node, nodes)}")
        else:
            rows[row_of[str(name)]] = -1 if node is None else nodes[str(node)]
    if found:
        raise InputError(found)
    return tuple(rows)
