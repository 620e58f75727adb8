"""One scenario in NumPy, for the searches and bounds that run on the host."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._launch.call import call
from gasjax._launch.padding import padding_of
from gasjax._model.data import (
    OUTAGE_RESISTANCE,
    Data,
    arc_flow_range,
    arc_law,
    gas_of,
    links_of,
    machines_of,
    node_scale,
    pressure_range,
)
from gasjax._model.features import Feature, Features, features_of
from gasjax._model.question import LEAST_FUEL, Question
from gasjax._model.solution import ByNode, ByStation
from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._optimize.model.problem import served_by
from gasjax._physics.gas import Gas
from gasjax._physics.machine import Machine
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.station import REVERSE
from gasjax._physics.types import HostIndex, HostMask, HostValues
from gasjax._reduction.layout import Layout, layout_of


@dataclass(frozen=True, eq=False)
class Model:
    """Every array, inside the tuples too, is NumPy. A node's scaled potential is `node_scale`·Π(p).

    `topology` is that of `network` without the arcs that are out of service. Such links stay, and are closed.
    """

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
    links: Any  # `data.Links`
    machines: Machine | None
    # Both equal `injection` where it is fixed.
    injection_min: HostValues
    injection_max: HostValues
    # The objective is injection_cost·injection + fuel_cost·fuel.
    injection_cost: HostValues  # for each node, per kg/s
    fuel_cost: HostValues  # for each station, per kW
    # Those of its features that the arrays above do not show.
    declared: Features = frozenset()
    question: Question = LEAST_FUEL

    @cached_property
    def features(self) -> Features:
        shown = {
            Feature.FREE_INJECTIONS: (self.injection_min < self.injection_max).any(),
            Feature.PRICES: self.injection_cost.any() or (self.fuel_cost != 1).any(),
            Feature.REVERSE_COMPRESSION: self.links.allowed[self.links.is_station, REVERSE].any(),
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
    # For a point that all but meets the limits: the first barrier of a longer solve.
    finishing_barrier: float | None = None


class Outcome(NamedTuple):
    """Where the local solver ended from a proposal. If no plan exists there, it broke the limits least."""

    feasible: bool
    objective: float  # by default the fuel in kW
    violation: float  # the sum of all scaled excesses
    point: Proposal  # with every field filled


class _Arrays(NamedTuple):
    gas: Gas
    injection: ByNode
    node_scale: ByNode
    pressure_min: ByNode
    pressure_max: ByNode
    arcs: Annotated[Any, "arcs"]  # their law and their flow limits
    links: Annotated[Any, "links"]
    machines: Annotated[Any, "machines"]
    injection_min: ByNode
    injection_max: ByNode
    injection_cost: ByNode
    fuel_cost: ByStation
    follows: ByNode


def _arrays(data: Data) -> _Arrays:
    served = served_by(data)
    data, is_live, market = served.data, served.is_live, served.market
    injection, follows = data["nodes.injection_kg_s"], jnp.zeros_like(is_live)
    ranges = injection, injection
    if market is not None:
        # Entries that follow a free load lie in these ranges. That they keep their proportions is declared.
        follows = (market.share > 0) & jnp.any(data["nodes.is_target"])
        ranges = jnp.where(follows, 0.0, market.lower), jnp.where(follows, jnp.inf, market.upper)
    lowest, highest = pressure_range(data)
    limits = jnp.where(is_live, lowest, 0.0), jnp.where(is_live, highest, jnp.inf)
    machines = data.structure.staging and jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), machines_of(data)
    )
    arcs = arc_law(data), *arc_flow_range(data)
    return _Arrays(
        gas_of(data),
        injection,
        node_scale(data),
        *limits,
        arcs,
        links_of(data),
        machines,
        *ranges,
        served.injection_cost,
        served.fuel_cost,
        follows,
    )


def arcs_in_model(net: Network) -> HostMask:
    """Which of `topology.arcs` are in service."""
    arcs = net._topology.arcs
    kept = np.concatenate(
        [np.asarray(getattr(net, f"{table[:-1]}_in_service"))[rows] for table, rows in arcs.rows.items()]
    )
    kept[arcs.span["pipes"]] *= ~(np.asarray(net._numbers.get("resistance", 0.0)) >= OUTAGE_RESISTANCE)
    return kept != 0


def without_arcs(net: Network, gone: HostMask) -> Network:
    arcs, ids = net._topology.arcs, net._topology.ids
    named = {
        table: [ids[table][row] for row in rows[gone[arcs.span[table]]]] for table, rows in arcs.rows.items()
    }
    return net.remove(**named) if gone.any() else net


def model_of(net: Network, question: Question = LEAST_FUEL, declared: Features = frozenset()) -> Model:
    """By default the question is that of least fuel for fixed loads."""
    found = call(_arrays, net, padding=padding_of(net._topology, question=question), one_routine=True)
    kept = arcs_in_model(net)
    topology = without_arcs(net, ~kept)._topology
    arcs = jax.tree.map(lambda values: values[kept], found.arcs)
    if found.follows.sum() > 1:
        declared |= {Feature.PROPORTIONAL_INJECTIONS}
    declared |= features_of(net)
    if Feature.USER_OBJECTIVE in declared and not (found.fuel_cost.any() or found.injection_cost.any()):
        # The searches over modes still need something to steer by.
        found = found._replace(fuel_cost=np.ones_like(found.fuel_cost))
    return Model(net, topology, layout_of(topology), *found[:5], *arcs, *found[6:-1], declared, question)  # type: ignore[call-arg]
