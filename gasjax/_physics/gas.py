"""Compressibility, and the potential that stands in for squared pressure in a real gas."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from gasjax._physics.types import Scalar, Values, array_module

MOLAR_GAS_CONSTANT = 8314.462618  # J/(kmol K)
GRAVITY = 9.80665  # m/s²
ATMOSPHERE_BAR = 1.01325
PASCAL_PER_BAR = 1e5
AIR_MOLAR_MASS = 28.9647

NAMED_LAWS = ("papay", "aga", "cnga")

# Beyond this z is held, because the polynomial laws reach zero further out and iterates may stray there.
_HIGHEST_BAR = 200.0
# Below this squared pressure the root continues as its tangent, so that bad iterates keep a gradient.
_LOWEST_SQUARE = 1e-4
LOWEST_BAR = _LOWEST_SQUARE**0.5
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Gas(eqx.Module):
    """One mixture at one temperature. `law` is "constant", "linear" or one of `NAMED_LAWS`."""

    law: str = eqx.field(static=True)
    molar_mass_kg_kmol: Scalar
    temperature_k: Scalar
    isentropic_exponent: Scalar
    compressibility: Scalar
    compressibility_slope_per_bar: Scalar
    critical_pressure_bar: Scalar
    critical_temperature_k: Scalar
    reference_pressure_bar: Scalar
    viscosity_pa_s: Scalar
    ambient_temperature_k: Scalar

    @property
    def rt(self) -> Scalar:
        """R_s·T in J/kg."""
        return MOLAR_GAS_CONSTANT / self.molar_mass_kg_kmol * self.temperature_k

    @property
    def resistance_z(self) -> Scalar | float:
        """The z inside a resistance: a law's z is in the potential instead."""
        return self.compressibility if self.law == "constant" else 1.0

    def expansion(self, pressure_bar: Values) -> Values | float:
        """z·R_s over that of the network's gas. Only a `mixture.Blend` has another than 1."""
        return 1.0


def compressibility(gas: Gas, pressure_bar: Values) -> Values:
    xp = array_module(pressure_bar, gas.temperature_k, gas.critical_temperature_k)
    if gas.law == "constant":
        return gas.compressibility * xp.ones_like(pressure_bar)
    pressure = xp.clip(pressure_bar, 0.0, _HIGHEST_BAR)
    if gas.law == "linear":
        return gas.compressibility + gas.compressibility_slope_per_bar * pressure
    if gas.law == "cnga":
        gravity = gas.molar_mass_kg_kmol / AIR_MOLAR_MASS
        per_pascal = 344400 * 10 ** (1.785 * gravity) / (6894.757 * (1.8 * gas.temperature_k) ** 3.825)
        return 1 / (1 + per_pascal * (pressure * PASCAL_PER_BAR - 101350))
    reduced_p = pressure / gas.critical_pressure_bar
    reduced_t = gas.temperature_k / gas.critical_temperature_k
    if gas.law == "aga":
        return 1 + (0.257 - 0.533 / reduced_t) * reduced_p
    return 1 + reduced_p * (0.274 * xp.exp(-1.878 * reduced_t) * reduced_p - 3.52 * xp.exp(-2.26 * reduced_t))


def pressure_per_density(gas: Gas, pressure_bar: Values) -> Values:
    """z·R_s·T in J/kg."""
    return compressibility(gas, pressure_bar) * (gas.rt * gas.expansion(pressure_bar))


def density(gas: Gas, pressure_bar: Values) -> Values:
    """In kg/m³."""
    return pressure_bar * PASCAL_PER_BAR / pressure_per_density(gas, pressure_bar)


def _mean_inverse_z(gas: Gas, pressure_bar: Values) -> Values:
    """Π(p)/p², by Gauss-Legendre quadrature."""
    shape = (-1,) + (1,) * jnp.ndim(pressure_bar)
    fractions, weights = (_ABSCISSAE.reshape(shape) + 1) / 2, _WEIGHTS.reshape(shape)
    return jnp.sum(weights * fractions / compressibility(gas, pressure_bar * fractions), axis=0)


def potential(gas: Gas, pressure_bar: Values) -> Values:
    """Π(p) in bar²: p² for constant z, otherwise 2∫p/z dp. Infinite limits stay infinite."""
    finite = jnp.isfinite(pressure_bar)
    pressure = jnp.where(finite, pressure_bar, 0.0)
    square = pressure * jnp.abs(pressure)
    value = square if gas.law == "constant" else square * _mean_inverse_z(gas, pressure)
    return jnp.where(finite, value, jax.lax.stop_gradient(pressure_bar))


def pressure(gas: Gas, potential_bar2: Values) -> Values:
    """The inverse of `potential`, continued in a straight line below 0.01 bar."""
    floor = jnp.where(potential_bar2 < _LOWEST_SQUARE, _LOWEST_SQUARE, potential_bar2)
    root = jnp.sqrt(floor) if gas.law == "constant" else _real_pressure(gas, floor)
    return root + (potential_bar2 - floor) / (2 * _LOWEST_SQUARE**0.5)


def signed_square(pressure_bar: Values) -> Values:
    """p² in bar². Below 0.01 bar it undoes the straight line of `pressure`, and so goes on below zero."""
    tangent = 2 * LOWEST_BAR * pressure_bar - _LOWEST_SQUARE
    return array_module(pressure_bar).where(pressure_bar < LOWEST_BAR, tangent, pressure_bar**2)


@jax.custom_jvp
def _real_pressure(gas: Gas, potential_bar2: Values) -> Values:
    target = jnp.sqrt(potential_bar2)

    # Newton on √Π, which is nearly linear in p.
    def step(_: int, guess: Values) -> Values:
        stretch = jnp.sqrt(_mean_inverse_z(gas, guess))
        return guess - (guess * stretch - target) * stretch * compressibility(gas, guess)

    return jax.lax.fori_loop(0, 4, step, target * jnp.sqrt(compressibility(gas, 0.6 * target)))


def _real_pressure_jvp(primals: tuple[Gas, Values], tangents: tuple[Gas, Values]) -> tuple[Values, Values]:
    gas, root = primals[0], _real_pressure(*primals)
    rate = jnp.zeros_like(root) if isinstance(tangents[1], SymbolicZero) else tangents[1]
    # The optimiser varies the potential alone, and is spared the derivative of the quadrature.
    moving = {name: own for name, own in vars(tangents[0]).items() if not isinstance(own, SymbolicZero | str)}
    if moving:
        given = {name: getattr(gas, name) for name in moving}
        rate -= jax.jvp(lambda varied: potential(replace(gas, **varied), root), (given,), (moving,))[1]
    return root, rate * (compressibility(gas, root) / (2 * root))


_real_pressure.defjvp(_real_pressure_jvp, symbolic_zeros=True)


def height_exponent(gas: Gas, height_m: Values) -> Values:
    """σ = 2gh/(z·R_s·T). Potentials scaled by e^σ obey the law of a flat pipe."""
    if gas.law == "constant":
        z = gas.compressibility
    else:
        # The weight of the gas goes with p²/z², which equals Π/z for this z at the reference pressure.
        reference = gas.reference_pressure_bar
        z = _mean_inverse_z(gas, reference) * compressibility(gas, reference) ** 2
    return 2 * GRAVITY * height_m / (z * gas.rt)
