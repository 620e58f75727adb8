"""The setpoints that make `simulate` reproduce a plan."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.check import TOLERANCE
from gasjax._flow.solution import Solution
from gasjax._flow.stations import link_pressures, staging_of
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.values import is_traced, to_device
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED
from gasjax._physics.types import Codes, Mask, Values
from gasjax._programs import stored_jit
from gasjax._reduction.layout import layout_of


def with_setpoints(net: Network, solution: Solution) -> Network:
    """`net` with the plan's modes and setpoints. A failed scenario keeps those that it had."""
    batched = batched_names(net._topology, net._numbers)
    if solution.status.ndim == 0:
        fresh = _setpoints(net, solution)
    else:
        axes = Network(net._topology, {name: 0 if name in batched else None for name in net._numbers})  # type: ignore[misc]
        fresh = jax.vmap(_setpoints, in_axes=(axes, 0))(net, solution)
    return Network(net._topology, {**net._numbers, **(fresh if is_traced(fresh) else to_device(fresh))})


@stored_jit
def _setpoints(net: Network, solution: Solution) -> dict[str, Values]:
    """Links that join subnetworks hold a ratio, those that close a cycle a flow: that leaves one state."""
    topology, layout = net._topology, layout_of(net._topology)
    mode, flow, span = solution.link_mode, solution.link_flow_kg_s, topology.links.span
    joins, component = _spanning_links(net, mode, flow)
    suction, discharge = link_pressures(net, solution.pressure_bar, flow, mode)
    ratio = jnp.where((mode == ACTIVE) & joins, discharge / suction, jnp.nan)
    held_flow = jnp.where((mode == ACTIVE) & ~joins, flow, jnp.nan)

    # The largest entry of each component holds its pressure.
    group, nodes = component[layout.subnetwork], np.arange(topology.count("nodes"))
    largest = jax.ops.segment_max(solution.injection_kg_s, group, layout.subnetwork_count)
    candidates = jnp.where(solution.injection_kg_s == largest[group], nodes, len(nodes))
    holds = nodes == jax.ops.segment_min(candidates, group, layout.subnetwork_count)[group]

    fresh: dict[str, Any] = {
        "injection_kg_s": solution.injection_kg_s,
        "setpoint_pressure_bar": jnp.where(holds, solution.pressure_bar, jnp.nan),
        "station_mode": mode[span["stations"]],
        "control_valve_mode": mode[span["control_valves"]],
        "valve_mode": mode[span["valves"]],
        "station_configuration": jnp.where(
            staging_of(topology).has_machines, solution.configuration, jnp.nan
        ),
    }
    for table, prefix in (("stations", ""), ("control_valves", "control_valve_")):
        fresh[f"{prefix}setpoint_ratio"] = ratio[span[table]]
        fresh[f"{prefix}setpoint_flow_kg_s"] = held_flow[span[table]]
        fresh[f"{prefix}setpoint_discharge_bar"] = jnp.full(topology.count(table), jnp.nan)
    running = solution.machine_ratio > 0
    through_station = flow[staging_of(topology).station]
    share = solution.machine_flow_kg_s / jnp.where(through_station > 0, through_station, 1.0)
    fresh["machine_setpoint_share"] = jnp.where(running, share, jnp.nan)
    fresh["machine_setpoint_ratio"] = jnp.where(running, solution.machine_ratio, jnp.nan)
    solved = ~jnp.isnan(solution.pressure_bar[0])
    return {
        name: jnp.where(solved, fresh[name], net._numbers[name]) for name in fresh if name in net._numbers
    }


def _spanning_links(net: Network, mode: Codes, flow: Values) -> tuple[Mask, Codes]:
    """Kruskal's forest of the links that are not closed, and each subnetwork's tree."""
    layout, links = layout_of(net._topology), net._topology.links
    component = jnp.arange(layout.subnetwork_count)
    if not links.size:
        return jnp.zeros(0, dtype=bool), component
    tail, head = jnp.asarray(layout.subnetwork[links.tail]), jnp.asarray(layout.subnetwork[links.head])
    is_resistor = np.arange(links.size) >= links.span["resistors"].start
    # Without flow, a fixed loss leaves the pressure behind it open, as a closed link does.
    parts = (mode == CLOSED) | (is_resistor & (jnp.abs(flow) < TOLERANCE["kg/s"]))
    # Links that tie their pressures anyway come first, then the busiest.
    tied = (mode == BYPASS) | is_resistor
    order = jnp.argsort(jnp.where(tied, -jnp.inf, -jnp.abs(jax.lax.stop_gradient(flow))))

    def visit(component: Codes, link: Codes) -> tuple[Codes, Mask]:
        one, other = component[tail[link]], component[head[link]]
        joins = (one != other) & ~parts[link]
        return jnp.where(joins & (component == other), one, component), joins

    component, joins = jax.lax.scan(visit, component, order)
    return jnp.zeros(links.size, dtype=bool).at[order].set(joins), component
