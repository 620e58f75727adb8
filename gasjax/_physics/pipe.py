"""The fall in potential along a pipe, short pipe or drag resistor."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from gasjax._physics.derived import given_or_derived
from gasjax._physics.gas import AIR_MOLAR_MASS, ATMOSPHERE_BAR, MOLAR_GAS_CONSTANT, PASCAL_PER_BAR, Gas
from gasjax._physics.types import EitherValues, Mask, Scalar, Values, array_module


class FlowEquation(NamedTuple):
    """Q = constant·(T_b/p_b)^base_power·((p₁² − p₂²)/(L·G^gravity_power·T·z))^drop_power·D^diameter_power.

    All in SI units. Q is the volume flow at the base conditions T_b and p_b, and G the specific gravity.
    The equations for smooth pipes divide that by the viscosity to the power of `viscosity_power`.
    """

    constant: float
    base_power: float
    gravity_power: float
    drop_power: float
    diameter_power: float
    viscosity_power: float = 0.0


FLOW_EQUATIONS = {
    "weymouth": FlowEquation(137.329581, 1.0, 1.0, 0.5, 2.667),
    "panhandle_a": FlowEquation(158.020533, 1.0788, 0.8539, 0.5394, 2.6182),
    "panhandle_b": FlowEquation(152.881163, 1.02, 0.961, 0.51, 2.53),
    "igt": FlowEquation(24.62412451, 1.0, 4 / 5, 5 / 9, 8 / 3, 1 / 9),
    "mueller": FlowEquation(15.77439909, 1.0, 0.425 / 0.575, 0.575, 2.725, 0.15),
}
VISCOUS_LAWS = ("nikuradse_laminar", "colebrook", "swamee_jain")
FRICTION_LAWS = ("nikuradse", *VISCOUS_LAWS, *FLOW_EQUATIONS)
LAWS_WITH_VISCOSITY = (*VISCOUS_LAWS, *(name for name, law in FLOW_EQUATIONS.items() if law.viscosity_power))
# The friction laws whose drop goes with another power of the flow than the square.
POWER_LAWS = tuple(name for name, equation in FLOW_EQUATIONS.items() if equation.drop_power != 0.5)

ReadKey = Callable[[str], Values]
"""From a key of the network file to its value for each arc, with NaN where it is not given."""

PipeLaw = Callable[[Values, Values], Values]
"""(flow in kg/s, resistance) to the fall in potential in bar²: elementwise, increasing, zero at zero."""

_LAMINAR_UP_TO = 2000.0
_TURBULENT_FROM = 4000.0
# A smooth pipe has no fully rough limit, so this relative roughness stands in for zero.
_SMOOTHEST = 1e-9
# T_b/p_b in K/Pa, for 60 °F and one atmosphere.
_BASE_CONDITIONS = 288.7 / (ATMOSPHERE_BAR * PASCAL_PER_BAR)


def rough_friction(relative_roughness: Values) -> Values:
    """Nikuradse's λ for fully rough flow."""
    xp = array_module(relative_roughness)
    return (1.138 - 2 * xp.log10(xp.maximum(relative_roughness, _SMOOTHEST))) ** -2


def reynolds_not_rough(
    friction: str, relative_roughness: Values, missed_share: float
) -> tuple[float, Values]:
    """The Reynolds numbers between which a fully rough law's λ is more than this share below Colebrook's."""
    xp, rough = array_module(relative_roughness), rough_friction(relative_roughness)

    def colebrook_reaches(friction_factor: Values) -> Values:
        root = (friction_factor / (1 - missed_share)) ** -0.5
        return 2.51 * root / (10 ** (-root / 2) - relative_roughness / 3.71)

    reynolds = colebrook_reaches(rough)
    if friction == "nikuradse":
        return 0.0, reynolds
    # The laminar term makes up some of the shortfall, so the end of the range is a fixed point below this.
    for _ in range(8):
        reynolds = colebrook_reaches(rough + 64 / xp.maximum(reynolds, _TURBULENT_FROM))
    return _TURBULENT_FROM, reynolds


def _swamee_jain(reynolds: Values, relative_roughness: Values) -> Values:
    return 0.25 / jnp.log10(relative_roughness / 3.7 + 5.74 * reynolds**-0.9) ** 2


def _colebrook(reynolds: Values, relative_roughness: Values) -> Values:
    # Newton on 1/√λ. Swamee-Jain starts within a few percent, so three steps reach rounding error.
    root = _swamee_jain(reynolds, relative_roughness) ** -0.5
    for _ in range(3):
        inner = relative_roughness / 3.71 + 2.51 * root / reynolds
        root = root - (root + 2 * jnp.log10(inner)) / (1 + 2 / jnp.log(10.0) * 2.51 / (reynolds * inner))
    return root**-2


def drag_resistance(gas: Gas, drag_factor: Values, diameter_mm: Values) -> Values:
    """c in bar²/(kg/s)² for a drag factor ζ. A pipe has ζ = λL/D."""
    area = jnp.pi / 4 * (diameter_mm / 1000) ** 2
    return drag_factor * gas.resistance_z * gas.rt / (area * PASCAL_PER_BAR) ** 2


def given_or(values: EitherValues, fallback: EitherValues) -> EitherValues:
    """Replace "not given" before any arithmetic, so that no NaN reaches a derivative."""
    xp = array_module(values, fallback)
    return xp.where(xp.isnan(values), fallback, values)


def equation_resistance(gas: Gas, equation: FlowEquation, length_km: Values, diameter_mm: Values) -> Values:
    """c in p₁² − p₂² = c·u^(1/drop_power), for bar and kg/s. The gas is ideal at the base conditions."""
    volume_per_kg = MOLAR_GAS_CONSTANT / gas.molar_mass_kg_kmol * _BASE_CONDITIONS
    capacity = (
        equation.constant
        * _BASE_CONDITIONS**equation.base_power
        * (diameter_mm / 1000) ** equation.diameter_power
    )
    if equation.viscosity_power:
        capacity = capacity / gas.viscosity_pa_s**equation.viscosity_power
    gravity = (gas.molar_mass_kg_kmol / AIR_MOLAR_MASS) ** equation.gravity_power
    per_metre = (
        gravity
        * gas.temperature_k
        * gas.resistance_z
        * (volume_per_kg / capacity) ** (1 / equation.drop_power)
    )
    return per_metre * 1000 * length_km / PASCAL_PER_BAR**2


def pipe_resistance(gas: Gas, friction: str, read: ReadKey) -> Values:
    """Each pipe's c before its efficiency, as given or from its geometry. It is 0 for an arc with neither."""
    length, diameter = given_or(read("length_km"), 0.0), given_or(read("diameter_mm"), 1.0)
    factor = given_or_derived(read("friction_factor"), rough_friction(_relative_roughness(read)))
    resistance = drag_resistance(gas, factor * length * 1e6 / diameter, diameter)
    if friction in FLOW_EQUATIONS:
        by_equation = equation_resistance(gas, FLOW_EQUATIONS[friction], length, diameter)
        resistance = array_module(by_equation, factor).where(
            _follows_friction_law(read), by_equation, resistance
        )
    return given_or_derived(read("resistance"), resistance)


def _relative_roughness(read: ReadKey) -> Values:
    return given_or(read("roughness_mm"), 0.0) / given_or(read("diameter_mm"), 1.0)


def _follows_friction_law(read: ReadKey) -> Mask:
    """A pipe with a resistance or a friction factor keeps it under every law."""
    resistance, factor = read("resistance"), read("friction_factor")
    xp = array_module(resistance, factor)
    return xp.isnan(resistance) & xp.isnan(factor)


def height_factor(exponent_from: Values, exponent_to: Values) -> Values:
    """What a resistance is multiplied by between potentials scaled for height."""
    rise = exponent_to - exponent_from
    gentle = jnp.abs(rise) < 1e-4
    safe = jnp.where(gentle, 1.0, rise)
    series = 1 + rise / 2 + rise**2 / 6
    return jnp.exp(exponent_from) * jnp.where(gentle, series, jnp.expm1(safe) / safe)


def _signed_power(flow: Values, exponent: Values) -> Values:
    still = flow == 0
    magnitude = jnp.where(still, 1.0, jnp.abs(flow)) ** exponent
    return flow * jnp.where(still, jnp.where(exponent == 0, 1.0, 0.0), magnitude)


class ArcLaw(eqx.Module):
    """φ for a set of arcs: every leaf has one entry for each arc. Fields that a law does not use are None."""

    friction: str = eqx.field(static=True)
    user_law: PipeLaw | None = eqx.field(static=True)
    resistance: Values
    height_factor: Values
    # These two go with a user's law. The other laws have the efficiency in their coefficients.
    is_pipe: Mask | None = None
    efficiency: Values | None = None
    exponent: Values | None = None
    # Zero where the friction factor does not depend on the flow.
    reynolds_per_flow: Values | None = None
    relative_roughness: Values | None = None

    @property
    def is_quadratic(self) -> bool:
        return self.user_law is None and self.exponent is None and self.reynolds_per_flow is None

    def take(self, arcs: object) -> "ArcLaw":
        return jax.tree.map(lambda leaf: leaf[arcs], self)

    def drop(self, flow: Values) -> Values:
        """Scaled potential at `from` less that at `to`."""
        quadratic = flow * jnp.abs(flow)
        if self.user_law is not None:
            assert self.is_pipe is not None and self.efficiency is not None
            fall = self.user_law(flow / self.efficiency, self.resistance)
            return self.height_factor * jnp.where(self.is_pipe, fall, self.resistance * quadratic)
        if self.exponent is not None:
            shape = _signed_power(flow, self.exponent)
        elif self.reynolds_per_flow is not None:
            shape = self._viscous_shape(flow)
        else:
            shape = quadratic
        return (self.height_factor * self.resistance) * shape

    def drop_and_slope(self, flow: Values) -> tuple[Values, Values]:
        return jax.jvp(self.drop, (flow,), (jnp.ones_like(flow),))

    def _viscous_shape(self, flow: Values) -> Values:
        """u|u|·λ(Re)/λ_rough, because the resistance holds the fully rough λ."""
        assert self.reynolds_per_flow is not None and self.relative_roughness is not None
        viscous = self.reynolds_per_flow > 0
        per_flow = jnp.where(viscous, self.reynolds_per_flow, 1.0)
        quadratic = flow * jnp.abs(flow)
        rough = rough_friction(self.relative_roughness)
        laminar = 64 * flow / per_flow
        if self.friction == "nikuradse_laminar":
            shape = laminar + rough * quadratic
        else:
            reynolds = jnp.maximum(per_flow * jnp.abs(flow), _LAMINAR_UP_TO)
            law = _colebrook if self.friction == "colebrook" else _swamee_jain
            turbulent = law(reynolds, self.relative_roughness) * quadratic
            # The turbulent loss is the larger all through the transition, so the blend keeps increasing.
            t = jnp.minimum((reynolds - _LAMINAR_UP_TO) / (_TURBULENT_FROM - _LAMINAR_UP_TO), 1.0)
            shape = laminar + t**3 * (10 - 15 * t + 6 * t**2) * (turbulent - laminar)
        return jnp.where(viscous, shape / rough, quadratic)


def arc_law_from(
    gas: Gas,
    friction: str,
    user_law: PipeLaw | None,
    flow_exponent: Scalar | None,
    read: ReadKey,
    is_pipe: Mask,
    height_factor: Values,
) -> ArcLaw:
    """φ for pipes, short pipes and drag resistors. `flow_exponent` is None where it is known to be 1.

    A pipe with the efficiency E loses at the flow u what it would lose at u/E.
    """
    xp = array_module(read("resistance"), gas.temperature_k, is_pipe)
    diameter, efficiency = given_or(read("diameter_mm"), 1.0), given_or(read("efficiency"), 1.0)
    resistance = pipe_resistance(gas, friction, read)
    resistance = resistance + drag_resistance(gas, given_or(read("drag_factor"), 0.0), diameter)
    if user_law is not None:
        return ArcLaw(friction, user_law, resistance, height_factor, is_pipe=is_pipe, efficiency=efficiency)
    if flow_exponent is not None or friction in POWER_LAWS:
        if flow_exponent is None:
            is_pipe = is_pipe & _follows_friction_law(read)
        alpha = 1 / FLOW_EQUATIONS[friction].drop_power - 1 if flow_exponent is None else flow_exponent
        exponent = xp.where(is_pipe, alpha, 1.0)
        return ArcLaw(
            friction, None, resistance / efficiency ** (1 + exponent), height_factor, exponent=exponent
        )
    viscous = {}
    if friction in VISCOUS_LAWS:
        per_flow = 4000 / (jnp.pi * diameter * gas.viscosity_pa_s * efficiency)
        viscous["reynolds_per_flow"] = xp.where(xp.isnan(read("roughness_mm")), 0.0, per_flow)
        viscous["relative_roughness"] = _relative_roughness(read)
    return ArcLaw(friction, None, resistance / efficiency**2, height_factor, **viscous)
