"""The reduced problem of one scenario: its numbers, its variables, and the state that they stand for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.passive import solve_passive
from gasjax._flow.stations import design_volume_flow, staging_of
from gasjax._network import arrays
from gasjax._network.network import Network
from gasjax._optimize.custom import CustomLaws
from gasjax._optimize.skeleton import skeleton_of, times
from gasjax._optimize.supply import planned_injection
from gasjax._physics.gas import Gas, potential, pressure
from gasjax._physics.machine import Machine
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import Codes, Mask, Scalar, Values
from gasjax._reduction.layout import layout_of


class Choice(NamedTuple):
    """What a descent holds fixed. The flow window narrows each link's own limits."""

    link_mode: Codes
    configuration: Codes
    flow_from: Values
    flow_to: Values


class Scales(NamedTuple):
    """Typical sizes, which bring every variable and row to order one. They carry no derivative."""

    flow: Scalar
    pressure: Scalar
    fuel: Scalar


class Problem(NamedTuple):
    """Levels are potentials scaled for height. Base values hold when all free flows are zero."""

    net: Network
    laws: CustomLaws
    gas: Gas
    links: arrays.Links
    machines: Machine | None
    scales: Scales
    injection: Values
    balanced: Mask
    settled: Mask  # whether the base flows converged
    node_scale: Values
    node_offset: Values  # from the node's anchor
    anchor_offset: Values  # from the reference node, without the drops along live arcs
    level_min: Values  # anchors
    level_max: Values
    base_arc_flow: Values
    base_link_flow: Values
    live_law: ArcLaw


class Variables(NamedTuple):
    """The vector of variables in physical units."""

    reference: Values
    free_flow: Values
    speed_rpm: Values
    flow_weight: Values
    lift_weight: Values


class Flows(NamedTuple):
    live_arc: Values
    link: Values
    drop: Values  # along live arcs
    anchor_level: Values


def problem_of(net: Network, laws: CustomLaws) -> Problem:
    topology = net._topology
    layout, skeleton, links = layout_of(topology), skeleton_of(topology), topology.links
    gas, node_scale = arrays.gas_of(net), arrays.node_scale(net)
    injection, _, within_rounding = planned_injection(net)
    link_flow = layout.base_link_flows(injection)
    into_pipes = injection.at[np.concatenate([links.tail, links.head])].add(
        jnp.concatenate([-link_flow, link_flow])
    )
    arc_flow, offset, settled = solve_passive(net, into_pipes)
    live_law = arrays.arc_law(net).take(skeleton.live_arcs)
    node_offset = offset - offset[skeleton.anchors[skeleton.anchor_of]]
    limits = jnp.stack(arrays.pressure_limits(net))
    bounded = jnp.isfinite(limits)
    levels = jnp.where(
        bounded, node_scale * potential(gas, jnp.where(bounded, limits, 0.0)) - node_offset, jnp.inf
    )
    return Problem(
        net=net,
        laws=laws,
        gas=gas,
        links=arrays.links_of(net),
        machines=arrays.machines_of(net) if topology.count("machines") else None,
        scales=jax.lax.stop_gradient(_scales(net, gas, injection, limits)),
        injection=injection,
        balanced=jnp.all(within_rounding),
        settled=settled,
        node_scale=node_scale,
        node_offset=node_offset,
        anchor_offset=offset[skeleton.anchors]
        + times(skeleton.paths, live_law.drop(arc_flow[skeleton.live_arcs])),
        level_min=jax.ops.segment_max(levels[0], skeleton.anchor_of, len(skeleton.anchors)),
        level_max=jax.ops.segment_min(levels[1], skeleton.anchor_of, len(skeleton.anchors)),
        base_arc_flow=arc_flow,
        base_link_flow=link_flow,
        live_law=live_law,
    )


def _scales(net: Network, gas: Gas, injection: Values, limits: Values) -> Scales:
    supply = jnp.sum(jnp.maximum(injection, 0.0))
    flow = jnp.where(supply > 1e-9, supply, 1.0)
    # The geometric mean is not misled by the odd huge number that stands for "no limit".
    bounded = jnp.isfinite(limits[1])
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(bounded, limits[1], 1.0))) / jnp.maximum(jnp.sum(bounded), 1))
    level = jnp.maximum(jnp.where(bounded.any(), typical, net.reference_pressure_bar), jnp.max(limits[0]))
    return Scales(flow, level, 0.3 * flow * gas.rt / 1000)


def variable_counts(net: Network) -> list[int]:
    """How many of each field of `Variables` are free."""
    topology, staging = net._topology, staging_of(net._topology)
    return [
        layout_of(topology).subnetwork_count,
        skeleton_of(topology).link_basis.shape[1],
        topology.count("machines"),
        int(staging.ever_parallel.sum()),
        int(staging.ever_serial.sum()),
    ]


def unpack(problem: Problem, x: Values) -> Variables:
    level, flow, speed, sharing, staged = jnp.split(x, np.cumsum(variable_counts(problem.net))[:-1])
    level, flow = level * problem.scales.pressure**2, flow * problem.scales.flow
    if problem.machines is None:
        return Variables(level, flow, speed, sharing, staged)
    staging = staging_of(problem.net._topology)
    machines = jax.lax.stop_gradient(problem.machines)

    def weights(logarithms: Values, free: np.ndarray) -> Values:
        return jnp.exp(jnp.zeros(len(free)).at[np.flatnonzero(free)].set(logarithms))

    flow_weight = design_volume_flow(machines) * weights(sharing, staging.ever_parallel)
    return Variables(
        level, flow, speed * machines.speed_max_rpm, flow_weight, weights(staged, staging.ever_serial)
    )


def flows_at(problem: Problem, reference: Values, free_flow: Values) -> Flows:
    topology = problem.net._topology
    skeleton = skeleton_of(topology)
    level = reference[layout_of(topology).subnetwork[skeleton.anchors]] + problem.anchor_offset
    if not len(free_flow):
        return Flows(free_flow, problem.base_link_flow, free_flow, level)
    live = problem.base_arc_flow[skeleton.live_arcs] + times(skeleton.arc_basis, free_flow)
    drop = problem.live_law.drop(live)
    return Flows(
        live,
        problem.base_link_flow + skeleton.link_basis @ free_flow,
        drop,
        level - times(skeleton.paths, drop),
    )


def node_potentials(problem: Problem, flows: Flows, nodes: np.ndarray | slice) -> Values:
    anchor = skeleton_of(problem.net._topology).anchor_of[nodes]
    return (flows.anchor_level[anchor] + problem.node_offset[nodes]) / problem.node_scale[nodes]


def full_state(problem: Problem, variables: Variables) -> tuple[Values, Values, Values]:
    """Every node's pressure, every arc's flow and every link's flow."""
    flows = flows_at(problem, variables.reference, variables.free_flow)
    arc_flow = problem.base_arc_flow.at[skeleton_of(problem.net._topology).live_arcs].set(flows.live_arc)
    return pressure(problem.gas, node_potentials(problem, flows, slice(None))), arc_flow, flows.link
