"""The fall in potential along a pipe, short pipe or drag resistor."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from gasjax._physics.gas import PASCAL_PER_BAR, Gas
from gasjax._physics.types import Mask, Values

FRICTION_LAWS = ("nikuradse", "nikuradse_laminar", "colebrook", "swamee_jain")

PipeLaw = Callable[[Values, Values], Values]
"""(flow in kg/s, resistance) to the fall in potential in bar²: elementwise, increasing, zero at zero."""

_LAMINAR_UP_TO = 2000.0
_TURBULENT_FROM = 4000.0
# A smooth pipe has no fully rough limit, so this relative roughness stands in for zero.
_SMOOTHEST = 1e-9


def rough_friction(relative_roughness: Values) -> Values:
    """Nikuradse's λ for fully rough flow."""
    return (1.138 - 2 * jnp.log10(jnp.maximum(relative_roughness, _SMOOTHEST))) ** -2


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
    is_pipe: Mask | None = None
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
            assert self.is_pipe is not None
            fall = jnp.where(self.is_pipe, self.user_law(flow, self.resistance), self.resistance * quadratic)
            return self.height_factor * fall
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
