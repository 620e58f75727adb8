"""To and from networkx."""

from typing import Any

from gasjax._errors import InputError
from gasjax._io.saving import document_of
from gasjax._network.network import Network
from gasjax._network.schema import ARC_TABLES
from gasjax._network.tables import TOP_KEYS
from gasjax._network.values import shown, suggestion

_TABLE_OF = {table.removesuffix("s"): table for table in ARC_TABLES}


def to_networkx(net: Network) -> Any:
    """A MultiDiGraph whose nodes and edges carry the keys of the network file.

    Each edge also has its `id`, its `kind` ("pipe", "station", ...) and its `row` in that table.
    Everything else, such as the gas, is in `graph.graph`.
    """
    import networkx as nx

    if not isinstance(net, Network):
        raise InputError(f"to_networkx takes a network, not {shown(net)}")
    document = document_of(net)
    graph = nx.MultiDiGraph()
    graph.add_nodes_from((row.pop("id"), row) for row in document.pop("nodes"))
    for kind, table in _TABLE_OF.items():
        for index, row in enumerate(document.pop(table, ())):
            ends = row.pop("from"), row.pop("to")
            # Ids are unique only within a table.
            key = (kind, row["id"]) if graph.has_edge(*ends, row["id"]) else row["id"]
            graph.add_edge(*ends, key, **row, kind=kind, row=index)
    graph.graph.update(document)
    return graph


def from_networkx(graph: Any, **rest: Any) -> Network:
    """A network from any networkx graph whose attributes are keys of the network file.

    An edge with no `kind` is a pipe, and one with no `id` is named after its ends.
    `rest` gives the file's other entries, such as `gas`, in place of those in `graph.graph`.
    """
    if not hasattr(graph, "is_multigraph"):
        raise InputError(f"from_networkx takes a networkx graph, not {shown(graph)}")
    document = {key: value for key, value in graph.graph.items() if key in TOP_KEYS}
    document["nodes"] = [{**data, "id": str(node)} for node, data in graph.nodes(data=True)]
    edges = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    found = []
    # networkx lists edges node by node, so `row` restores the order of the arrays.
    for tail, head, *key, data in sorted(edges, key=lambda edge: edge[-1].get("row", float("inf"))):
        row = {name: value for name, value in data.items() if name not in ("kind", "row")}
        kind, label = str(data.get("kind", "pipe")), key[0] if key else 0
        name = row.get(
            "id", label if isinstance(label, str) else f"{tail}-{head}" + f"-{label}" * bool(label)
        )
        if kind not in _TABLE_OF:
            found.append(f"edge {shown(name)}: unknown kind {shown(kind)}{suggestion(kind, _TABLE_OF)}")
        elif (
            kind in ("station", "control_valve")
            and not graph.is_directed()
            and not row.keys() >= {"from", "to"}
        ):
            found.append(
                f"edge {shown(name)}: a {kind} needs a directed graph, or the attributes from and to"
            )
        else:
            ends = {"from": str(row.pop("from", tail)), "to": str(row.pop("to", head))}
            if set(ends.values()) != {str(tail), str(head)}:
                found.append(f"edge {shown(name)}: from and to must be its own two nodes")
            document.setdefault(_TABLE_OF[kind], []).append({**row, "id": name, **ends})
    if found:
        raise InputError(found)
    return Network.from_tables(**(document | rest))
