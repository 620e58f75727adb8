"""One scenario in NumPy, for the searches and bounds that run on the host."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._network import arrays
from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._optimize.features import Feature, Features
from gasjax._optimize.supply import planned_injection
from gasjax._physics.gas import Gas
from gasjax._physics.machine import Machine
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.station import REVERSE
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
    # Both equal `injection` where it is fixed.
    injection_min: HostValues
    injection_max: HostValues
    # The objective is injection_cost·injection + fuel_cost·fuel.
    injection_cost: HostValues  # for each node, per kg/s
    fuel_cost: HostValues  # for each station, per kW
    # Those of its features that the arrays above do not show.
    declared: Features = frozenset()

    @cached_property
    def features(self) -> Features:
        shown = {
            Feature.FREE_INJECTIONS: (self.injection_min < self.injection_max).any(),
            Feature.PRICES: self.injection_cost.any() or (self.fuel_cost != 1).any(),
            Feature.REVERSE_COMPRESSION: self.links.allowed[self.links.is_station, REVERSE].any(),
            Feature.DECISIONS: bool(self.topology.decisions),
        }
        return self.declared | {feature for feature, is_used in shown.items() if is_used}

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
    injection: HostValues | None = None


class Outcome(NamedTuple):
    """Where the local solver ended from a proposal. If no plan exists there, it broke the limits least."""

    feasible: bool
    objective: float  # by default the fuel in kW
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


def model_of(net: Network, declared: Features = frozenset()) -> Model:
    """The problem of least fuel for fixed loads."""
    topology, numbers = net._topology, jax.tree.map(np.asarray, _arrays(net))
    injection, fuel_cost = numbers[1], np.ones(topology.count("stations"))
    market = injection, injection, np.zeros_like(injection), fuel_cost
    return Model(net, topology, layout_of(topology), *numbers, *market, declared)  # type: ignore[call-arg]
