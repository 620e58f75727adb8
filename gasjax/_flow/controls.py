"""What a simulation holds: the setpoints that are given, and defaults for those that are not."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.circuit import Circuit, Hold, LinkLaw, graph_of, scales_of
from gasjax._flow.lanes import take
from gasjax._flow.solution import Cause
from gasjax._network import arrays
from gasjax._network.balance import balance
from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._physics.gas import potential
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED
from gasjax._physics.types import Codes, Mask, Scalar, Values
from gasjax._reduction.layout import layout_of


class Controls(NamedTuple):
    mode: Codes  # links
    hold: Codes
    is_unset: Mask  # active with no setpoint, so that it holds equal pressures
    is_rigid: Mask  # arcs, then links: ties its two pressures whatever flows
    pressure_bar: Values  # nodes: NaN where none is held
    is_chosen: Mask  # held for lack of a setpoint, and so not allowed to take up any gas
    injection: Values  # after balancing
    spread_share: Scalar  # the largest share of a part's supply that balancing added or took
    cause: Codes


class Regions(NamedTuple):
    """For each node, numbered below the count of subnetworks."""

    part: Codes  # joined by links that are not closed
    zone: Codes  # joined by links that tie their two pressures


def controls_of(net: Network, may_branch: bool = True) -> Controls:
    """JAX cannot transpose a branch that depends on the scenario, so derivatives go without."""
    topology = net._topology
    mode, hold, is_unset = _link_controls(net)
    regions = regions_of(topology, mode, hold)
    given = net.setpoint_pressure_bar
    fixes = (~jnp.isnan(given)).at[topology.links.head].max(hold == Hold.DISCHARGE)
    is_fixed = _any_in(topology, regions.zone, fixes)
    is_supplied = _any_in(topology, regions.part, ~jnp.isnan(given))

    def as_given() -> tuple[Values, Mask, Values, Scalar, Codes]:
        none = jnp.zeros(len(given), dtype=bool)
        return given, none, net.injection_kg_s, jnp.zeros(()), jnp.array(Cause.NONE, dtype=int)

    defaults = partial(_node_defaults, net, regions, is_fixed, is_supplied)
    # Scenarios that share their setpoints take one branch together, so most batches skip the defaults.
    nodes = jax.lax.cond(jnp.all(is_fixed & is_supplied), as_given, defaults) if may_branch else defaults()
    is_rigid = jnp.concatenate([arrays.arc_law(net).resistance == 0, hold <= Hold.RATIO])
    if len(topology.links.rows["resistors"]):
        is_rigid = is_rigid.at[topology.arcs.size + topology.links.span["resistors"].start :].set(False)
    return Controls(mode, hold, is_unset, is_rigid, *nodes)


def _link_controls(net: Network) -> tuple[Codes, Codes, Mask]:
    links, span = arrays.links_of(net), net._topology.links.span
    regulates = np.arange(len(links.mode)) < span["control_valves"].stop
    active = regulates & (links.mode == ACTIVE)
    hold = jnp.where(links.mode == CLOSED, Hold.FLOW, Hold.EQUAL)
    for setpoint, held in (
        (links.setpoint_ratio, Hold.RATIO),
        (links.setpoint_discharge_bar, Hold.DISCHARGE),
        (links.setpoint_flow, Hold.FLOW),
    ):
        hold = jnp.where(active & ~jnp.isnan(setpoint), held, hold)
    is_unset = active & (hold == Hold.EQUAL)
    may_bypass = jnp.isnan(arrays.column(net, net._topology.links, "mode", np.nan)) & links.allowed[:, BYPASS]
    return jnp.where(is_unset & may_bypass, BYPASS, links.mode), hold, is_unset


def regions_of(topology: Topology, mode: Codes, hold: Codes) -> Regions:
    layout = layout_of(topology)
    tail, head = layout.reduced.tail, layout.reduced.head
    joins = jnp.stack([mode != CLOSED, (hold != Hold.FLOW) & (hold != Hold.DISCHARGE)])
    start = jnp.broadcast_to(jnp.arange(layout.subnetwork_count), (2, layout.subnetwork_count))

    def merge(label: Codes, joins: Mask) -> Codes:
        """Hang each label under the least one next to it, then halve the chains that this leaves."""
        low, high = jnp.minimum(label[tail], label[head]), jnp.maximum(label[tail], label[head])
        label = label.at[high].min(jnp.where(joins, low, high))
        return label[label]

    def advance(labels: tuple[Codes, Codes]) -> tuple[Codes, Codes]:
        return jax.vmap(merge)(labels[0], joins), labels[0]

    if len(tail):
        start, _ = jax.lax.while_loop(
            lambda labels: jnp.any(labels[0] != labels[1]), advance, (start, start - 1)
        )
    return Regions(take(start[0], layout.subnetwork), take(start[1], layout.subnetwork))


def _any_in(topology: Topology, region: Codes, flags: Mask) -> Mask:
    """For each node, whether any node of its region is flagged."""
    return jnp.zeros(layout_of(topology).subnetwork_count, dtype=bool).at[region].max(flags)[region]


def _node_defaults(
    net: Network, regions: Regions, is_fixed: Mask, is_supplied: Mask
) -> tuple[Values, Mask, Values, Scalar, Codes]:
    """Balance each part that holds no node's pressure, and choose a pressure in each of its open zones."""
    topology, given, injection = net._topology, net.setpoint_pressure_bar, net.injection_kg_s
    count, zone, node = layout_of(topology).subnetwork_count, regions.zone, jnp.arange(len(given))
    balanced = balance(injection, regions.part, count)

    # The largest entry that has an upper limit, or else the node with the tightest one.
    lowest, highest = arrays.pressure_limits(net)
    merit = jax.lax.stop_gradient(jnp.where((injection > 0) & (highest < jnp.inf), injection, -highest))
    is_best = merit == jax.ops.segment_max(merit, zone, count)[zone]
    is_first = node == jax.ops.segment_min(jnp.where(is_best, node, len(node)), zone, count)[zone]
    is_chosen = is_first & ~is_fixed & ~is_supplied

    # A part that is cut off and unloaded keeps the gas it had: the network's pressure, within its limits.
    is_loaded = _any_in(topology, regions.part, injection != 0)
    elsewhere = jnp.where(is_chosen & is_loaded & (highest < jnp.inf), highest, arrays.given_or(given, 0.0))
    trapped = jnp.max(elsewhere)
    least = jax.ops.segment_max(lowest, zone, count)[zone]
    trapped = jnp.where(trapped < least, least, trapped)
    choice = jnp.where(~is_loaded & (jnp.max(elsewhere) > 0) & (trapped < highest), trapped, highest)

    is_open = ~is_fixed & (is_supplied | (is_chosen & (choice == jnp.inf)))
    is_unbalanced = ~is_supplied & ~balanced.within_rounding[regions.part]
    cause = jnp.where(jnp.any(is_open), Cause.OPEN_PRESSURE, Cause.NONE)
    spread = jnp.where(is_supplied | is_unbalanced, injection, balanced.injection)
    return (
        jnp.where(is_chosen & ~is_open, choice, given),
        is_chosen & ~is_open,
        spread,
        jax.lax.stop_gradient(
            jnp.max(jnp.abs(spread - injection) / jnp.where(injection > 0, injection, 1.0))
        ),
        jnp.where(jnp.any(is_unbalanced), Cause.IMBALANCE, cause).astype(int),
    )


def circuit_of(net: Network, controls: Controls) -> Circuit:
    topology, gas, scale = net._topology, arrays.gas_of(net), arrays.node_scale(net)
    links, hold, law = arrays.links_of(net), controls.hold, arrays.arc_law(net)
    is_held = ~jnp.isnan(controls.pressure_bar)
    held = scale * potential(gas, jnp.where(is_held, controls.pressure_bar, 0.0))
    scale_from, scale_to = take(scale, topology.links.tail), take(scale, topology.links.head)
    is_resistor = np.arange(len(hold)) >= topology.links.span["resistors"].start
    link_law = LinkLaw(
        gas=gas,
        scale_from=scale_from,
        scale_to=scale_to,
        ratio=jnp.where(hold == Hold.RATIO, links.setpoint_ratio, 1.0),
        losses=links.losses,
        fixed_loss_bar=jnp.where(is_resistor, links.drop_max, 0.0),
        discharge=scale_to
        * potential(gas, jnp.where(hold == Hold.DISCHARGE, links.setpoint_discharge_bar, 0)),
        flow=jnp.where((hold == Hold.FLOW) & (controls.mode == ACTIVE), links.setpoint_flow, 0.0),
    )
    injection = jnp.where(is_held, 0.0, controls.injection)
    level = jnp.maximum(jnp.max(held), jnp.max(link_law.discharge, initial=1e-2))
    load = jnp.sum(jnp.abs(injection)) + jnp.sum(jnp.abs(link_law.flow))
    order = np.argsort(graph_of(topology).plan.rank)
    injection, is_held, held = (take(values, order) for values in (injection, is_held, held))
    return Circuit(law, link_law, injection, is_held, held, scales_of(law, level, load))
