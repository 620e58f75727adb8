"""The setpoints that make `simulate` reproduce a plan."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._model.check import TOLERANCE
from gasjax._model.data import Data, arcs_in_service, node_mixture
from gasjax._model.mixing import in_state
from gasjax._model.regions import first_best_in, regions, sum_in
from gasjax._model.solution import INFEASIBLE, ByLink, ByNode, Solution
from gasjax._model.stations import is_working, link_pressures
from gasjax._network.network import Network
from gasjax._network.values import is_traced, to_device
from gasjax._physics.mixture import nominal_heat
from gasjax._physics.pipe import given_or
from gasjax._physics.station import BYPASS, CLOSED
from gasjax._physics.types import Codes, Mask, Values, array_module


class Setpoints(NamedTuple):
    """NaN where none is held."""

    pressure_bar: ByNode
    ratio: ByLink
    flow_kg_s: ByLink
    calorific_value_mj_kg: ByNode  # of the gas that each node gives or takes


def setpoints_of(data: Data, solution: Solution) -> Setpoints:
    """Links that join subnetworks hold a ratio, those that close a cycle a flow: that leaves one state."""
    data, mode, flow = in_state(data, solution), solution.link_mode, solution.link_flow_kg_s
    joins, component = _spanning_links(data, mode, flow)
    suction, discharge = link_pressures(data, jnp.nan_to_num(solution.pressure_bar, nan=1.0), flow, mode)
    # The largest entry of each component holds its pressure.
    holds = first_best_in(component, jax.lax.stop_gradient(solution.injection_kg_s))
    own = nominal_heat(data["nodes.gas_calorific_value_mj_kg"], data["gas.calorific_value_mj_kg"])
    return Setpoints(
        jnp.where(holds, solution.pressure_bar + _easing(data, solution, component), jnp.nan),
        jnp.where(is_working(mode) & joins, discharge / jnp.where(suction > 0, suction, 1.0), jnp.nan),
        jnp.where(is_working(mode) & ~joins, flow, jnp.nan),
        jnp.where(solution.injection_kg_s > 0, own, node_mixture(data).calorific_value_mj_kg),
    )


def _easing(data: Data, solution: Solution, component: Codes) -> Values:
    """By node, in bar: a shift of its component that keeps idle resistors just short of their full loss.

    At the full loss, the least rounding would drive gas through them.
    """
    tail, head = data.structure.link_ends
    drop = solution.pressure_bar[tail] - solution.pressure_bar[head]
    is_idle = data.structure.is_resistor & (jnp.abs(solution.link_flow_kg_s) < TOLERANCE["kg/s"])
    is_strained = is_idle & (jnp.abs(drop) > data["links.pressure_loss_bar"] - TOLERANCE["bar"])
    sense = jnp.where(is_strained & (data["links.in_service"] != 0), jnp.sign(drop), 0.0)
    pull = jnp.zeros(len(component)).at[head].add(sense).at[tail].add(-sense)
    return TOLERANCE["bar"] / 10 * jnp.sign(sum_in(component, pull))


def _spanning_links(data: Data, mode: Codes, flow: Values) -> tuple[Mask, Codes]:
    """Kruskal's forest of the links that are not closed, and each node's tree."""
    structure, (tail, head) = data.structure, data.structure.link_ends
    subnetwork = regions(
        structure, jnp.concatenate([arcs_in_service(data), jnp.zeros(len(mode), dtype=bool)])
    )
    # Without flow, a fixed loss leaves the pressure behind it open, as a closed link does.
    parts = (mode == CLOSED) | (structure.is_resistor & (jnp.abs(flow) < TOLERANCE["kg/s"]))
    # Links that tie their pressures anyway come first, then the busiest.
    tied = (mode == BYPASS) | structure.is_resistor
    order = jnp.argsort(jnp.where(tied, -jnp.inf, -jnp.abs(jax.lax.stop_gradient(flow))))

    def visit(component: Codes, link: Codes) -> tuple[Codes, Mask]:
        one, other = component[tail[link]], component[head[link]]
        joins = (one != other) & ~parts[link]
        return jnp.where(joins & (component == other), one, component), joins

    component, joins = jax.lax.scan(visit, subnetwork, order)
    return jnp.zeros(len(mode), dtype=bool).at[order].set(joins), component


def with_setpoints(net: Network, solution: Solution, held: Setpoints) -> Network:
    """`net` with the plan's modes and setpoints. A failed scenario keeps those that it had."""
    topology, span = net._topology, net._topology.links.span
    numbers = net._numbers if is_traced((net, solution)) else jax.tree.map(np.asarray, net._numbers)
    xp = array_module(*solution, *numbers.values())
    has_machines = np.array([bool(listed) for listed in topology.configurations], dtype=bool)
    is_cut_off = xp.isnan(solution.pressure_bar)
    fresh: dict[str, Any] = {
        "injection_kg_s": xp.where(is_cut_off, numbers["injection_kg_s"], solution.injection_kg_s),
        "setpoint_pressure_bar": held.pressure_bar,
        "station_configuration": xp.where(has_machines, solution.configuration, np.nan),
    }
    given = [numbers[name] for name in ("setpoint_pressure_bar", "injection_min_kg_s", "injection_max_kg_s")]
    if is_traced(given) or not all(np.isnan(values).all() for values in given):
        fresh |= _implied_limits(net, numbers, fresh)
    if topology.has_energy_loads:
        fresh |= _in_energy(numbers, fresh["injection_kg_s"], held.calorific_value_mj_kg, is_cut_off)
    for table in ("station", "control_valve", "valve"):
        if topology.count(f"{table}s"):
            chosen = solution.link_mode[..., span[f"{table}s"]]
            fresh[f"{table}_mode"] = xp.where(
                numbers[f"{table}_in_service"], chosen, numbers[f"{table}_mode"]
            )
    for table, prefix in (("stations", ""), ("control_valves", "control_valve_")):
        fresh[f"{prefix}setpoint_ratio"] = held.ratio[..., span[table]]
        fresh[f"{prefix}setpoint_flow_kg_s"] = held.flow_kg_s[..., span[table]]
        fresh[f"{prefix}setpoint_discharge_bar"] = fresh[f"{prefix}setpoint_suction_bar"] = np.nan
    running = solution.machine_ratio > 0
    through_station = abs(solution.link_flow_kg_s[..., np.array(topology.machine_station, dtype=int)])
    share = solution.machine_flow_kg_s / xp.where(through_station > 0, through_station, 1.0)
    fresh["machine_setpoint_share"] = xp.where(running, share, np.nan)
    fresh["machine_setpoint_ratio"] = xp.where(running, solution.machine_ratio, np.nan)
    is_solved = (solution.status < INFEASIBLE)[..., None]
    fresh = {name: xp.where(is_solved, fresh[name], numbers[name]) for name in fresh if name in numbers}
    if max(topology.setpoint_node, default=-1) >= 0:
        topology = replace(topology, setpoint_node=(-1,) * len(topology.setpoint_node))
    return net._edited(topology, {**net._numbers, **(fresh if is_traced(fresh) else to_device(fresh))})


def _implied_limits(net: Network, numbers: Any, fresh: dict[str, Any]) -> dict[str, Values]:
    """Limits that a load or a setpoint stood for are written out, where the plan replaces that number."""
    xp, load = array_module(*fresh.values(), *numbers.values()), numbers["injection_kg_s"]
    if net._topology.has_energy_loads:
        load = xp.where(xp.isnan(numbers["injection_mw"]), load, numbers["injection_mw"] / _heat(numbers))
    ends = {name: numbers[name] for name in ("injection_min_kg_s", "injection_max_kg_s")}
    is_one_sided = xp.not_equal(*map(xp.isnan, ends.values())) & (fresh["injection_kg_s"] != load)
    found = {name: xp.where(is_one_sided & xp.isnan(end), load, end) for name, end in ends.items()}
    held, highest = numbers["setpoint_pressure_bar"], numbers["pressure_max_bar"]
    is_cap = ~xp.isnan(held) & (highest == np.inf) & (fresh["injection_kg_s"] > 0)
    stays = abs(fresh["setpoint_pressure_bar"] - held) <= TOLERANCE["bar"]
    return found | {"pressure_max_bar": xp.where(is_cap & ~stays, held, highest)}


def _heat(numbers: Any) -> Values:
    return given_or(numbers["gas_calorific_value_mj_kg"], numbers["calorific_value_mj_kg"][..., None])


def _in_energy(numbers: Any, injection: Values, heat: Values, is_cut_off: Mask) -> dict[str, Values]:
    """A load that was given in energy stays so, at the amount that the plan has."""
    given, xp = numbers["injection_mw"], array_module(injection)
    return {
        "injection_kg_s": xp.where(xp.isnan(given), injection, 0.0),
        "injection_mw": xp.where(xp.isnan(given) | is_cut_off, given, injection * given_or(heat, 0.0)),
    }
