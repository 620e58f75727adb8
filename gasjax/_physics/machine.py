"""Turbo and piston compressors with their drives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gasjax._physics.gas import Gas, density
from gasjax._physics.station import head, shaft_power
from gasjax._physics.types import Mask, Values

# Off the map the fitted efficiency can reach zero. The floor only keeps such iterates finite.
_LOWEST_EFFICIENCY = 0.05

LIMIT_NAMES = (
    "minimum speed",
    "maximum speed",
    "surge line",
    "choke line",
    "drive power",
    "maximum ratio",
    "maximum torque",
    "minimum ratio",
)
LIMIT_UNITS = ("rpm", "rpm", "kJ/kg", "kJ/kg", "kW", "", "kNm", "")


class Machine(NamedTuple):
    """Machines and their drives. Coefficients lie along the last axis; limits that do not apply are inf."""

    is_piston: Mask
    speed_min_rpm: Values
    speed_max_rpm: Values
    head_coefficients: Values
    efficiency_coefficients: Values
    surge_coefficients: Values
    choke_coefficients: Values
    volume_m3: Values
    efficiency: Values
    ratio_max: Values
    torque_max_knm: Values
    fuel_coefficients: Values
    power_coefficients: Values
    has_power_limit: Mask


class OperatingPoint(NamedTuple):
    speed_rpm: Values
    flow_kg_s: Values
    ratio: Values
    head_kj_kg: Values
    volume_flow_m3_s: Values
    efficiency: Values
    power_kw: Values
    fuel_kw: Values
    # Zero when the speed suits the point: in kJ/kg for a turbo machine, in m³/s for a piston.
    mismatch: Values
    # How far each of `LIMIT_NAMES` is exceeded, along the last axis: negative inside, -inf for none.
    excess: Values


def quadratic(coefficients: Values, x: Values) -> Values:
    return coefficients[..., 0] + x * (coefficients[..., 1] + x * coefficients[..., 2])


def biquadratic(coefficients: Values, x: Values, speed: Values) -> Values:
    constant, linear, square = (quadratic(coefficients[..., i : i + 3], speed) for i in (0, 3, 6))
    return constant + x * (linear + x * square)


def operating_point(
    gas: Gas, machine: Machine, flow: Values, suction_bar: Values, ratio: Values, speed: Values
) -> OperatingPoint:
    piston = machine.is_piston
    rho = density(gas, suction_bar)
    volume_flow = flow / rho
    lift = head(gas, suction_bar, ratio)
    mapped = jnp.maximum(biquadratic(machine.efficiency_coefficients, volume_flow, speed), _LOWEST_EFFICIENCY)
    efficiency = jnp.where(piston, machine.efficiency, mapped)
    power = shaft_power(flow, lift, efficiency)
    mismatch = jnp.where(
        piston,
        machine.volume_m3 * speed / 60 - volume_flow,
        biquadratic(machine.head_coefficients, volume_flow, speed) - lift,
    )
    available = biquadratic(machine.power_coefficients, gas.ambient_temperature_k - 273.15, speed)
    torque = machine.volume_m3 * rho * lift / (2 * jnp.pi * efficiency)
    excess = jnp.broadcast_arrays(
        machine.speed_min_rpm - speed,
        speed - machine.speed_max_rpm,
        jnp.where(piston, -jnp.inf, lift - quadratic(machine.surge_coefficients, volume_flow)),
        jnp.where(piston, -jnp.inf, quadratic(machine.choke_coefficients, volume_flow) - lift),
        jnp.where(machine.has_power_limit, power - available, -jnp.inf),
        ratio - machine.ratio_max,
        torque - machine.torque_max_knm,
        1 - ratio,
    )
    fuel = quadratic(machine.fuel_coefficients, power)
    return OperatingPoint(
        speed, flow, ratio, lift, volume_flow, efficiency, power, fuel, mismatch, jnp.stack(excess, axis=-1)
    )


def matching_speed(gas: Gas, machine: Machine, flow: Values, suction_bar: Values, ratio: Values) -> Values:
    """The speed that gives this head at this flow, on the branch where head rises with speed.

    Where no speed does, it is the one that comes nearest, and the point's `mismatch` is not zero.
    """
    volume_flow = flow / density(gas, suction_bar)
    middle = (machine.speed_min_rpm + machine.speed_max_rpm) / 2
    constant, linear, square = (
        quadratic(machine.head_coefficients[..., i::3], volume_flow) for i in range(3)
    )
    # Expanded about the middle speed, the stable form of the root needs no case for a straight isoline.
    gap = head(gas, suction_bar, ratio) - (constant + middle * (linear + middle * square))
    slope = linear + 2 * square * middle
    discriminant = slope**2 + 4 * square * gap
    reachable = discriminant > 0
    denominator = slope + jnp.sqrt(jnp.where(reachable, discriminant, 1.0))
    nearest = -slope / (2 * jnp.where(square == 0, 1.0, square))
    offset = 2 * gap / jnp.where(denominator == 0, 1.0, denominator)
    turbo = middle + jnp.where(reachable, offset, jax.lax.stop_gradient(nearest))
    return jnp.where(machine.is_piston, 60 * volume_flow / machine.volume_m3, turbo)
