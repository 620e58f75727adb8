"""A `Question` as columns of a kernel's numbers, so that another question needs no other program."""

from collections.abc import Mapping

import numpy as np

from gasjax._model.structure import Size
from gasjax._network.question import Question
from gasjax._network.topology import Topology
from gasjax._physics.types import HostValues


def blank_question(size: Size) -> dict[str, HostValues]:
    """Least fuel for fixed loads, and no station that draws its fuel from the line."""
    names = {
        (): ("network.is_posed", "network.dispatches", "network.minimises_cost"),
        (size.nodes,): ("nodes.is_kept", "nodes.is_target", "nodes.may_be_chosen", "nodes.may_follow"),
    }
    columns = {name: np.zeros(shape) for shape, own in names.items() for name in own}
    columns |= {f"links.{key}": np.zeros(size.links) for key in ("is_kept", "suction_node", "discharge_node")}
    return columns | {"network.minimises_fuel": np.ones(()), "links.fuel_node": np.full(size.links, -1.0)}


def write_question(columns: Mapping[str, HostValues], topology: Topology, question: Question) -> None:
    columns["network.is_posed"][...] = True
    columns["network.dispatches"][...] = question.dispatch
    columns["network.minimises_fuel"][...] = question.objective == "fuel"
    columns["network.minimises_cost"][...] = question.objective == "cost"
    for name, rows in (
        ("nodes.is_kept", question.kept_nodes),
        ("links.is_kept", question.kept_links),
        ("nodes.is_target", [question.target] * (question.target >= 0)),
        ("nodes.may_be_chosen", question.chosen),
        ("nodes.may_follow", [node for group in question.followers for node in group]),
    ):
        columns[name][list(rows)] = True
    for link in question.kept_links:
        remote = topology.setpoint_node[link]
        columns["links.suction_node"][link] = topology.links.tail[link]
        columns["links.discharge_node"][link] = topology.links.head[link] if remote < 0 else remote
