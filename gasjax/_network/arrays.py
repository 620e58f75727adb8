"""A network as the kernels see it: the gas, the law of the passive arcs, the links and the limits.

All take one scenario, and are meant to run inside `jit`.
"""

from collections.abc import Mapping
from dataclasses import fields
from math import inf, nan
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from gasjax._network.schema import BY_TABLE
from gasjax._network.topology import ArcSet, Topology
from gasjax._physics.gas import Gas, height_exponent
from gasjax._physics.machine import Machine
from gasjax._physics.pipe import ArcLaw, arc_law_from, drag_resistance, height_factor
from gasjax._physics.pipe import given_or as given_or
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, MODE_COUNT, REVERSE, Losses
from gasjax._physics.types import Codes, Mask, Values


class Described(Protocol):
    """What a `Network` is made of."""

    @property
    def _topology(self) -> Topology: ...

    @property
    def _numbers(self) -> Mapping[str, Values]: ...


class Links(NamedTuple):
    """One entry for each of `topology.links`. Limits on ratio, drop, inlet and outlet hold inside the losses.

    ACTIVE and REVERSE: flow and drop (suction less discharge) within their limits, both negated in REVERSE.
    BYPASS: equal pressures, flow from `bypass_flow_min` to `flow_max`.
    CLOSED: no flow, pressures at most `closed_difference_max` apart.
    """

    is_station: Mask
    regulates: Mask  # a station or a control valve
    is_resistor: Mask
    allowed: Mask  # (links, MODE_COUNT)
    mode: Codes  # as it is set
    flow_min: Values
    flow_max: Values
    bypass_flow_min: Values  # also the least flow in REVERSE
    ratio_min: Values
    ratio_max: Values
    drop_min: Values
    drop_max: Values
    inlet_min: Values
    outlet_max: Values
    closed_difference_max: Values
    losses: Losses
    efficiency: Values
    drive_efficiency: Values
    idle_fuel_kw: Values
    power_max_kw: Values
    setpoint_ratio: Values
    setpoint_discharge_bar: Values
    setpoint_flow: Values


def gas_of(net: Described) -> Gas:
    numbers = {field.name: net._numbers[field.name] for field in fields(Gas) if field.name != "law"}
    return Gas(law=net._topology.gas_law, **numbers)


def column(net: Described, arcs: ArcSet, key: str, fill: float) -> Values:
    """One key of the network file over a set of arcs, with `fill` where a table lacks it."""
    parts = []
    for table, rows in arcs.rows.items():
        name = next((item.name for item in BY_TABLE[table] if item.key == key), None)
        if len(rows) and name is not None:
            parts.append(net._numbers[name][rows] if table == "resistors" else net._numbers[name])
        elif len(rows):
            parts.append(jnp.full(len(rows), fill, dtype=float))
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def node_scale(net: Described) -> Values:
    """e^σ: a node's scaled potential is this times Π(p)."""
    return jnp.exp(height_exponent(gas_of(net), net._numbers["height_m"]))


def arc_law(net: Described) -> ArcLaw:
    """φ for each of `topology.arcs`, between scaled potentials."""
    topology, gas = net._topology, gas_of(net)
    arcs, exponent = topology.arcs, height_exponent(gas, net._numbers["height_m"])
    return arc_law_from(
        gas,
        topology.friction,
        topology.pipe_law,
        None if topology.is_quadratic else net._numbers["flow_exponent"],
        lambda key: column(net, arcs, key, nan),
        jnp.arange(arcs.size) < topology.count("pipes"),
        height_factor(exponent[arcs.tail], exponent[arcs.head]),
    )


def arc_flow_limits(net: Described) -> tuple[Values, Values]:
    arcs = net._topology.arcs
    return column(net, arcs, "flow_min_kg_s", -inf), column(net, arcs, "flow_max_kg_s", inf)


def pressure_limits(net: Described) -> tuple[Values, Values]:
    """Each node's limits, narrowed by those of the pipes that end there."""
    highest = net._numbers["pressure_max_bar"]
    if net._topology.count("pipes"):
        ends = net._topology.ends["pipes"].ravel()
        of_pipes = (
            jnp.full_like(highest, inf).at[ends].min(jnp.repeat(net._numbers["pipe_pressure_max_bar"], 2))
        )
        highest = jnp.where(of_pipes < highest, of_pipes, highest)
    return net._numbers["pressure_min_bar"], highest


def links_of(net: Described) -> Links:
    topology, gas = net._topology, gas_of(net)
    links = topology.links

    def read(key: str, fill: float) -> Values:
        return column(net, links, key, fill)

    def side_resistance(side: str) -> Values | None:
        if not topology.has_link_drag:
            return None
        return drag_resistance(
            gas, read(f"{side}_drag_factor", 0), given_or(read(f"{side}_diameter_mm", 1), 1)
        )

    position = np.arange(links.size)
    regulates = position < links.span["control_valves"].stop
    is_station = position < links.span["stations"].stop
    is_resistor = position >= links.span["resistors"].start
    bits = read("modes", 2**ACTIVE + 2**CLOSED + 2**REVERSE).astype(int)
    allowed = (bits[:, None] >> np.arange(MODE_COUNT)) & 1 == 1
    first_allowed = jnp.where(allowed[:, ACTIVE], ACTIVE, jnp.where(allowed[:, BYPASS], BYPASS, CLOSED))
    flow_min, flow_max = read("flow_min_kg_s", -inf), read("flow_max_kg_s", inf)
    loss = read("pressure_loss_bar", 0)
    # Files give the inlet and outlet limits outside the fixed losses, as GasLib does.
    inner_min = read("inlet_pressure_min_bar", 0) - read("inlet_loss_bar", 0)
    return Links(
        is_station=jnp.asarray(is_station),
        regulates=jnp.asarray(regulates),
        is_resistor=jnp.asarray(is_resistor),
        allowed=allowed,
        mode=given_or(read("mode", nan), first_allowed).astype(int),
        flow_min=jnp.where(flow_min < 0, 0.0, flow_min),
        flow_max=flow_max,
        bypass_flow_min=jnp.where(
            regulates, given_or(read("bypass_flow_min_kg_s", nan), -flow_max), flow_min
        ),
        ratio_min=read("ratio_min", 0),
        ratio_max=read("ratio_max", inf),
        drop_min=jnp.where(is_station, -inf, jnp.where(is_resistor, loss, read("pressure_drop_min_bar", 0))),
        drop_max=jnp.where(is_resistor, loss, read("pressure_drop_max_bar", inf)),
        inlet_min=jnp.where(inner_min < 0, 0.0, inner_min),
        outlet_max=read("outlet_pressure_max_bar", inf) + read("outlet_loss_bar", 0),
        closed_difference_max=jnp.where(is_resistor, loss, read("pressure_difference_max_bar", inf)),
        losses=Losses(
            read("inlet_loss_bar", 0),
            read("outlet_loss_bar", 0),
            side_resistance("inlet"),
            side_resistance("outlet"),
        ),
        efficiency=read("efficiency", 1),
        drive_efficiency=read("drive_efficiency", 1),
        idle_fuel_kw=read("idle_fuel_kw", 0),
        power_max_kw=read("power_max_kw", inf),
        setpoint_ratio=read("ratio", nan),
        setpoint_discharge_bar=read("discharge_bar", nan),
        setpoint_flow=read("flow_kg_s", nan),
    )


def machines_of(net: Described) -> Machine:
    """One entry for each machine. The network must have some."""
    topology, numbers = net._topology, net._numbers
    drive = np.array(topology.machine_drive)
    is_piston = jnp.asarray(np.array(topology.machine_kind) == "piston")
    power = numbers["drive_power_coefficients"][drive]
    return Machine(
        is_piston=is_piston,
        speed_min_rpm=numbers["machine_speed_min_rpm"],
        speed_max_rpm=numbers["machine_speed_max_rpm"],
        head_coefficients=given_or(numbers["machine_head_coefficients"], 0.0),
        efficiency_coefficients=given_or(numbers["machine_efficiency_coefficients"], 0.0),
        surge_coefficients=given_or(numbers["machine_surge_coefficients"], 0.0),
        choke_coefficients=given_or(numbers["machine_choke_coefficients"], 0.0),
        volume_m3=given_or(numbers["machine_volume_m3"], 1.0),
        efficiency=given_or(numbers["machine_efficiency"], 1.0),
        ratio_max=numbers["machine_ratio_max"],
        torque_max_knm=jnp.where(is_piston, numbers["machine_torque_max_knm"], inf),
        fuel_coefficients=numbers["drive_fuel_coefficients"][drive],
        power_coefficients=given_or(power, 0.0),
        has_power_limit=~jnp.isnan(power[:, 0]),
    )
