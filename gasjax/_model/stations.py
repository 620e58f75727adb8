"""What the stations of a network do at given pressures and flows: power, fuel and each machine's duty."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._linalg.lanes import take
from gasjax._model.data import Data, gas_in, gas_of, links_of, machine_column, machines_of, node_mixture
from gasjax._model.mixing import in_state
from gasjax._model.solution import ByLink, Solution
from gasjax._model.structure import Staging
from gasjax._physics.derived import given_or_derived
from gasjax._physics.gas import Gas
from gasjax._physics.machine import (
    LIMIT_NAMES,
    Machine,
    OperatingPoint,
    matching_speed,
    operating_point,
    quadratic,
)
from gasjax._physics.pipe import given_or
from gasjax._physics.station import ACTIVE, REVERSE, head, inner_pressures, shaft_power, simple_fuel
from gasjax._physics.types import Codes, Mask, Values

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


class Conditions(NamedTuple):
    """Inside a solution's links and machines. A machine's point means something only while it runs."""

    suction_bar: ByLink
    discharge_bar: ByLink
    machines: Annotated[OperatingPoint | None, "machines"]


def is_working(mode: Codes) -> Mask:
    """Whether a link compresses, regulates or loses pressure, in either direction."""
    return (mode == ACTIVE) | (mode == REVERSE)


def configuration_as_set(data: Data) -> Codes:
    return given_or(data["links.setpoint_configuration"], 0.0).astype(int)


def link_pressures(data: Data, pressure_bar: Values, link_flow: Values, mode: Codes) -> tuple[Values, Values]:
    """Suction and discharge of each link, as `limits.LinkRanges` defines them."""
    at_from, at_to = (take(pressure_bar, ends) for ends in data.structure.link_ends)
    turned = mode == REVERSE
    ends = jnp.where(turned, at_to, at_from), jnp.where(turned, at_from, at_to)
    inner = inner_pressures(
        gas_of(data), links_of(data).losses, *ends, jnp.where(turned, -link_flow, link_flow)
    )
    return jnp.where(is_working(mode), inner[0], ends[0]), jnp.where(is_working(mode), inner[1], ends[1])


def stages_in_use(staging: Staging, runs: Mask, configuration: Codes) -> Codes:
    """Each machine's stage, or -1 if it is off. `runs` and `configuration` are by link."""
    columns = jnp.arange(len(staging.link))
    stage = staging.stage[columns, take(configuration, staging.link)].T
    return jnp.where(take(runs, staging.link), stage, -1)


def machine_duty(
    stage: Codes, station_state: tuple[Values, Values, Values], flow_weight: Values, ratio_weight: Values
) -> Duty:
    """Split the (flow, suction, ratio) of each station with machines among them.

    The machines of a stage share its flow by `flow_weight`. The stages share the logarithm of the ratio by
    the mean `ratio_weight` of their machines.
    """
    running, (flow, suction, ratio) = stage >= 0, station_state

    def summed(counts: Mask, values: Values) -> Values:
        return jnp.sum(jnp.where(counts & running, values, 0.0), axis=1)

    def positive(values: Values) -> Values:
        return jnp.where(values > 0, values, 1.0)

    if len(stage) > 1:
        is_beside, is_before = stage[:, None] == stage, stage[:, None] > stage
        flow = flow * flow_weight / positive(summed(is_beside, flow_weight))
        weight = jnp.where(running, ratio_weight, 0.0) / positive(summed(is_beside, jnp.ones(stage.shape)))
        log_ratio = jnp.log(ratio) / positive(jnp.sum(weight, axis=0))
        suction = suction * jnp.exp(log_ratio * summed(is_before, weight))
        ratio = jnp.exp(log_ratio * summed(is_beside, weight))
    return Duty(running, *(jnp.where(running, values, 1.0) for values in (flow, suction, ratio)))


def machine_points(gas: Gas, machine: Machine, drive: Codes, duty: Duty, speed: Values) -> OperatingPoint:
    """Machines of one station that share a drive share its power limit."""
    point = operating_point(gas, machine, duty.flow_kg_s, duty.suction_bar, duty.ratio, speed)
    if len(drive) == 1:
        return point
    shares_drive = (drive[:, None] == drive) & duty.running & ~np.eye(len(drive), dtype=bool)[:, :, None]
    others = jnp.sum(jnp.where(shares_drive, point.power_kw, 0.0), axis=1)
    return point._replace(excess=point.excess + others[..., None] * (np.array(LIMIT_NAMES) == "drive power"))


def design_volume_flow(machine: Machine) -> Values:
    """Where a machine at its middle speed works best, in m³/s: the default weight for sharing a flow."""
    speed = (machine.speed_min_rpm + machine.speed_max_rpm) / 2
    linear, square = (quadratic(machine.efficiency_coefficients[..., i : i + 3], speed) for i in (3, 6))
    peaked = (square < 0) & (linear > 0)
    turbo = jnp.where(peaked, -linear / (2 * jnp.where(peaked, square, -1.0)), 1.0)
    return jnp.where(machine.is_piston, machine.volume_m3 * speed / 60, turbo)


def _not_negative(values: Values) -> Values:
    """Backward flow and expansion earn no fuel. Rounding below zero keeps the derivative from above."""
    clipped = values + jax.lax.stop_gradient(jnp.maximum(values, 0.0) - values)
    return jnp.where(values < -1e-6, 0.0, clipped)


def operate(
    data: Data,
    pressure_bar: Values,
    link_flow: Values,
    mode: Codes,
    configuration: Codes,
    weights: tuple[Values, Values] | None = None,
) -> Operation:
    """`weights` are those of `machine_duty`. By default they come from the machines' setpoints."""
    gas, links, staging = gas_in(data, "links"), links_of(data), data.structure.staging
    runs = links.is_station & is_working(mode)
    suction, discharge = (
        jnp.where(runs, side, 1.0) for side in link_pressures(data, pressure_bar, link_flow, mode)
    )
    suction = jnp.maximum(suction, _LOWEST_SUCTION_BAR)
    flow = _not_negative(jnp.where(mode == REVERSE, -link_flow, link_flow))
    ratio = 1 + _not_negative(discharge / suction - 1)
    power = jnp.where(runs, shaft_power(flow, head(gas, suction, ratio), links.efficiency), 0.0)
    fuel = jnp.where(runs, simple_fuel(power, links.drive_efficiency, links.idle_fuel_kw), 0.0)
    if staging is None:
        return Operation(power, fuel, *[jnp.zeros(0)] * 4)

    machine, gas = machines_of(data), gas_in(data, "links", staging.link)
    state = take(flow, staging.link), take(suction, staging.link), take(ratio, staging.link)
    duty = machine_duty(
        stages_in_use(staging, runs, configuration), state, *weights or _weights_as_set(data, machine)
    )
    speed = matching_speed(gas, machine, *duty[1:])
    point = machine_points(gas, machine, staging.drive, duty, speed)

    def of_stations(values: Values, otherwise: Values) -> Values:
        return jnp.where(
            staging.column >= 0,
            jnp.sum(jnp.where(duty.running, values, 0.0), axis=0)[staging.column],
            otherwise,
        )

    idle = jnp.where(runs & (staging.column >= 0), links.idle_fuel_kw, 0.0)
    of_machines = (jnp.where(duty.running, values, 0.0).ravel() for values in (*duty[1:], speed))
    return Operation(
        of_stations(point.power_kw, power), of_stations(point.fuel_kw, fuel) + idle, *of_machines
    )


def fuel_drawn(data: Data, station_fuel_kw: Values) -> Values:
    """By node, in kg/s: the fuel of the stations that take it from the line there."""
    return _at_fuel_nodes(data, station_fuel_kw / fuel_kj_kg(data))


def fuel_kj_kg(data: Data) -> Values:
    """By link: the net calorific value of the gas at its fuel node."""
    node = data["links.fuel_node"].astype(int)
    heat = take(node_mixture(data).net_mj_kg(data["gas.calorific_basis"]), jnp.maximum(node, 0))
    return 1000 * jnp.where((node >= 0) & (data["links.in_service"] != 0), heat, 1.0)


def fuel_nodes(data: Data) -> Mask:
    return _at_fuel_nodes(data, data["links.in_service"]) > 0


def _at_fuel_nodes(data: Data, values: Values) -> Values:
    node = data["links.fuel_node"].astype(int)
    return jnp.zeros(len(data.structure.is_node)).at[node].add(jnp.where(node >= 0, values, 0.0))


def _weights_as_set(data: Data, machine: Machine) -> tuple[Values, Values]:
    log_ratio = jnp.log(machine_column(data, "setpoint_ratio", np.e))
    share = data["machines.setpoint_share"].reshape(log_ratio.shape)
    return given_or_derived(share, design_volume_flow(machine)), jnp.maximum(log_ratio, 1e-12)


def conditions(data: Data, solution: Solution) -> Conditions:
    data = in_state(data, solution)
    sides = link_pressures(data, solution.pressure_bar, solution.link_flow_kg_s, solution.link_mode)
    if (staging := data.structure.staging) is None:
        return Conditions(*sides, None)
    given = (
        solution.machine_flow_kg_s,
        solution.machine_suction_bar,
        solution.machine_ratio,
        solution.machine_speed_rpm,
    )
    *asked, speed = (values.reshape(staging.drive.shape) for values in given)
    running = asked[2] > 0
    duty = Duty(running, *(jnp.where(running, values, 1.0) for values in asked))
    point = machine_points(gas_in(data, "links", staging.link), machines_of(data), staging.drive, duty, speed)
    return Conditions(*sides, jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), point))
