"""What `optimize` or `capacity` is asked about a network, and the same as columns of a kernel's numbers."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gasjax._model.structure import Size
from gasjax._network.topology import Topology
from gasjax._physics.types import HostValues


class Question(NamedTuple):
    """Every solver, bound and check takes it beside the network, and so sees the same problem.

    Nodes and links are given by position. Kernels get columns, so another question needs no other program.
    """

    objective: str = "fuel"  # or "cost", "capacity", or "own" for the user's function
    dispatch: bool = False  # whether injections are free within their ranges
    target: int = -1  # the node whose capacity is sought
    kept_nodes: tuple[int, ...] = ()  # the plan keeps their setpoints
    kept_links: tuple[int, ...] = ()
    # These two may name more nodes than a scenario needs: its own numbers decide among them.
    chosen: tuple[int, ...] = ()  # nodes whose injection has a variable of its own
    followers: tuple[tuple[int, ...], ...] = ()  # groups of entries that share a variable
    energy_exits: tuple[int, ...] = ()  # nodes whose mass flow may depend on the mixture that reaches them
    caveats: tuple[str, ...] = ()  # what the reader or the question leaves out that could allow a plan

    @property
    def has_market(self) -> bool:
        """Whether some injection may move."""
        return bool(self.chosen or self.followers)


LEAST_FUEL = Question()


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
