"""What the stations of a network do at given pressures and flows: power, fuel and each machine's duty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.solution import Solution
from gasjax._network import arrays
from gasjax._network.network import Network
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.machine import Machine, OperatingPoint, matching_speed, operating_point, quadratic
from gasjax._physics.station import ACTIVE, head, inner_pressures, shaft_power, simple_fuel
from gasjax._physics.types import Codes, HostIndex, HostMask, Mask, Values
from gasjax._programs import stored_jit

# Suction can fall below this only in a state that breaks the inlet limit. It keeps the ratio finite there.
_LOWEST_SUCTION_BAR = 1e-3


class Operation(NamedTuple):
    """The fields of a `Solution` that follow from its pressures, flows and modes."""

    station_power_kw: Values
    station_fuel_kw: Values
    machine_flow_kg_s: Values
    machine_suction_bar: Values
    machine_ratio: Values
    machine_speed_rpm: Values


class Duty(NamedTuple):
    """What is asked of each machine. Those that do not run get harmless numbers."""

    running: Mask
    flow_kg_s: Values
    suction_bar: Values
    ratio: Values


class Staging(NamedTuple):
    station: HostIndex  # of each machine
    stage: HostIndex  # (machines, configurations): -1 where the machine is off
    stage_count: int
    has_machines: HostMask  # stations
    ever_parallel: HostMask  # machines
    ever_serial: HostMask  # machines


@once_per_topology
def staging_of(topology: Topology) -> Staging:
    count = topology.count("machines")
    stage = np.full((count, max(map(len, topology.configurations), default=0) or 1), -1)
    parallel, serial = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
    for configurations in topology.configurations:
        for index, configuration in enumerate(configurations):
            for position, machines in enumerate(map(list, configuration.stages)):
                stage[machines, index] = position
                parallel[machines] |= len(machines) > 1
                serial[machines] |= len(configuration.stages) > 1
    has_machines = np.array([bool(configurations) for configurations in topology.configurations], dtype=bool)
    station = np.array(topology.machine_station, dtype=np.int64)
    return Staging(station, stage, int(stage.max(initial=0)) + 1, has_machines, parallel, serial)


def configuration_as_set(net: Network) -> Codes:
    return arrays.given_or(jnp.asarray(net.station_configuration), 0.0).astype(int)


def link_pressures(
    net: Network, pressure_bar: Values, link_flow: Values, link_mode: Codes
) -> tuple[Values, Values]:
    """Suction and discharge of each link: inside the losses where it is active, else at its nodes."""
    ends = pressure_bar[net._topology.links.tail], pressure_bar[net._topology.links.head]
    inner = inner_pressures(arrays.gas_of(net), arrays.links_of(net).losses, *ends, link_flow)
    return jnp.where(link_mode == ACTIVE, inner[0], ends[0]), jnp.where(
        link_mode == ACTIVE, inner[1], ends[1]
    )


def machine_duty(
    staging: Staging,
    active: Mask,
    configuration: Codes,
    station_state: tuple[Values, Values, Values],
    flow_weight: Values,
    lift_weight: Values,
) -> Duty:
    """Split each station's (flow, suction, ratio) among its machines.

    The machines of a stage share its flow by `flow_weight`; the stages share the logarithm of the
    ratio by the mean `lift_weight` of their machines.
    """
    station, stages = staging.station, staging.stage_count
    stage = jnp.asarray(staging.stage)[np.arange(len(station)), configuration[station]]
    running = active[station] & (stage >= 0)
    flow, suction, ratio = (values[station] for values in station_state)
    slot = station * stages + jnp.maximum(stage, 0)

    def stage_sum(values: Values) -> Values:
        return jax.ops.segment_sum(jnp.where(running, values, 0.0), slot, len(active) * stages)

    def positive(values: Values) -> Values:
        return jnp.where(values > 0, values, 1.0)

    if staging.ever_parallel.any():
        flow = flow * flow_weight / positive(stage_sum(flow_weight))[slot]
    if stages > 1:
        lift = (stage_sum(lift_weight) / positive(stage_sum(jnp.ones(len(station))))).reshape(-1, stages)
        lift = lift / positive(lift.sum(axis=1, keepdims=True))
        before = lift @ np.triu(np.ones((stages, stages)), 1)
        suction, ratio = suction * ratio ** before.ravel()[slot], ratio ** lift.ravel()[slot]
    return Duty(running, *(jnp.where(running, values, 1.0) for values in (flow, suction, ratio)))


def design_volume_flow(machine: Machine) -> Values:
    """Where a machine at its middle speed works best, in m³/s: the default weight for sharing a flow."""
    speed = (machine.speed_min_rpm + machine.speed_max_rpm) / 2
    linear, square = (quadratic(machine.efficiency_coefficients[:, i : i + 3], speed) for i in (3, 6))
    peaked = (square < 0) & (linear > 0)
    turbo = jnp.where(peaked, -linear / (2 * jnp.where(peaked, square, -1.0)), 1.0)
    return jnp.where(machine.is_piston, machine.volume_m3 * speed / 60, turbo)


def _not_negative(values: Values) -> Values:
    """Backward flow and expansion earn no fuel. Rounding below zero keeps the derivative from above."""
    clipped = values + jax.lax.stop_gradient(jnp.maximum(values, 0.0) - values)
    return jnp.where(values < -1e-6, 0.0, clipped)


def operate(
    net: Network,
    pressure_bar: Values,
    link_flow: Values,
    link_mode: Codes,
    configuration: Codes,
    weights: tuple[Values, Values] | None = None,
) -> Operation:
    """`weights` are those of `machine_duty`. By default they come from the machines' setpoints."""
    topology, none = net._topology, jnp.zeros(0)
    count = topology.count("stations")
    if not count:
        return Operation(none, none, none, none, none, none)
    gas, active = arrays.gas_of(net), link_mode[:count] == ACTIVE
    suction, discharge = (
        values[:count] for values in link_pressures(net, pressure_bar, link_flow, link_mode)
    )
    suction = jnp.maximum(suction, _LOWEST_SUCTION_BAR)
    flow = _not_negative(link_flow[:count])
    ratio = 1 + _not_negative(jnp.where(active, discharge / suction - 1, 0.0))
    power = shaft_power(flow, head(gas, suction, ratio), net.efficiency)
    fuel = jnp.where(active, simple_fuel(power, net.drive_efficiency, net.idle_fuel_kw), 0.0)
    if not topology.count("machines"):
        return Operation(power, fuel, none, none, none, none)

    staging, machine = staging_of(topology), arrays.machines_of(net)
    weights = weights or _weights_as_set(net, machine)
    running, *duty = machine_duty(staging, active, configuration, (flow, suction, ratio), *weights)
    speed = matching_speed(gas, machine, *duty)
    point = operating_point(gas, machine, duty[0], duty[1], duty[2], speed)

    def of_stations(values: Values) -> Values:
        return jax.ops.segment_sum(jnp.where(running, values, 0.0), staging.station, count)

    return Operation(
        jnp.where(staging.has_machines, of_stations(point.power_kw), power),
        jnp.where(staging.has_machines, of_stations(point.fuel_kw) + active * net.idle_fuel_kw, fuel),
        *(jnp.where(running, values, 0.0) for values in (*duty, speed)),
    )


def _weights_as_set(net: Network, machine: Machine) -> tuple[Values, Values]:
    share = arrays.given_or(net.machine_setpoint_share, design_volume_flow(machine))
    lift = jnp.log(arrays.given_or(net.machine_setpoint_ratio, np.e))
    return share, jnp.maximum(lift, 1e-12)


@stored_jit
def machine_points(net: Network, solution: Solution) -> OperatingPoint:
    """Each machine's operating point. It means something only where `solution.machine_ratio` is above 0."""
    running = solution.machine_ratio > 0
    duty = (solution.machine_flow_kg_s, solution.machine_suction_bar, solution.machine_ratio)
    flow, suction, ratio = (jnp.where(running, values, 1.0) for values in duty)
    return operating_point(
        arrays.gas_of(net), arrays.machines_of(net), flow, suction, ratio, solution.machine_speed_rpm
    )
