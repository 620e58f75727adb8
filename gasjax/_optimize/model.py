"""One scenario in NumPy, for the searches and bounds that run on the host."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._network import arrays
from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._optimize.supply import planned_injection
from gasjax._physics.gas import Gas
from gasjax._physics.machine import Machine
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import HostIndex, HostValues
from gasjax._programs import stored_jit
from gasjax._reduction.layout import Layout, layout_of


@dataclass(frozen=True, eq=False)
class Model:
    """Every array, inside the tuples too, is NumPy. A node's scaled potential is `node_scale`·Π(p)."""

    network: Network
    topology: Topology
    layout: Layout
    gas: Gas
    injection: HostValues  # balanced
    node_scale: HostValues
    pressure_min: HostValues
    pressure_max: HostValues
    arc_law: ArcLaw
    arc_flow_min: HostValues
    arc_flow_max: HostValues
    links: Any  # `arrays.Links`
    machines: Machine | None

    @cached_property
    def base_link_flow(self) -> HostValues:
        """v₀: the link flows with no cycle flow. On a bridge of the reduced graph it is final."""
        return self.layout.reduced.tree_flows(np.bincount(self.layout.subnetwork, self.injection), np)


class Proposal(NamedTuple):
    """Discrete choices to try, with a point to start from if the proposer has one."""

    link_mode: HostIndex
    configuration: HostIndex  # for each station
    direction: HostIndex | None = None  # for each link: 1 or -1 allows flow that way only, 0 both
    link_flow: HostValues | None = None
    pressure_bar: HostValues | None = None
    arc_flow: HostValues | None = None


class Outcome(NamedTuple):
    """Where the local solver ended from a proposal. If no plan exists there, it broke the limits least."""

    feasible: bool
    fuel_kw: float
    violation: float  # the sum of all scaled excesses
    point: Proposal  # with every field filled


@stored_jit
def _arrays(net: Network) -> tuple[Any, ...]:
    return (
        arrays.gas_of(net),
        planned_injection(net).injection,
        arrays.node_scale(net),
        *arrays.pressure_limits(net),
        arrays.arc_law(net),
        *arrays.arc_flow_limits(net),
        arrays.links_of(net),
        arrays.machines_of(net) if net._topology.count("machines") else None,
    )


def model_of(net: Network) -> Model:
    return Model(net, net._topology, layout_of(net._topology), *jax.tree.map(np.asarray, _arrays(net)))
