"""Links, the arcs whose pressures no flow law ties: their modes, their losses, and compression."""

from typing import NamedTuple

import jax.numpy as jnp

from gasjax._physics.gas import Gas, potential, pressure, pressure_per_density
from gasjax._physics.types import Values

# An open valve is in BYPASS. A fixed-loss resistor is ACTIVE under forward flow, REVERSE under
# backward flow, and CLOSED when the pressure difference is too small to drive any.
ACTIVE, BYPASS, CLOSED, REVERSE = range(4)
MODE_COUNT = 4


class Losses(NamedTuple):
    """Pressure lost before and after an active link. Resistances are None when no link has drag."""

    inlet_bar: Values
    outlet_bar: Values
    inlet_resistance: Values | None
    outlet_resistance: Values | None


def inner_pressures(
    gas: Gas, losses: Losses, from_bar: Values, to_bar: Values, flow: Values
) -> tuple[Values, Values]:
    """Suction and discharge pressure inside an active link, from the pressures at its two nodes."""
    if losses.inlet_resistance is not None and losses.outlet_resistance is not None:
        square = flow * jnp.abs(flow)
        from_bar = pressure(gas, potential(gas, from_bar) - losses.inlet_resistance * square)
        to_bar = pressure(gas, potential(gas, to_bar) + losses.outlet_resistance * square)
    return from_bar - losses.inlet_bar, to_bar + losses.outlet_bar


def head(gas: Gas, suction_bar: Values, ratio: Values) -> Values:
    """Adiabatic head in kJ/kg."""
    power = (gas.isentropic_exponent - 1) / gas.isentropic_exponent
    return pressure_per_density(gas, suction_bar) / (1000 * power) * jnp.expm1(power * jnp.log(ratio))


def shaft_power(flow: Values, head_kj_kg: Values, efficiency: Values) -> Values:
    """In kW."""
    return flow * head_kj_kg / efficiency


def simple_fuel(power_kw: Values, drive_efficiency: Values, idle_fuel_kw: Values) -> Values:
    """What an active station without a machine map burns, in kW."""
    return idle_fuel_kw + power_kw / drive_efficiency
