"""Gases that differ in molar mass, calorific value and hydrogen. All take NumPy's arrays or JAX's."""

from dataclasses import fields
from typing import NamedTuple

from gasjax._physics.calorific import net_value
from gasjax._physics.derived import given_or_derived
from gasjax._physics.gas import (
    AIR_MOLAR_MASS,
    ATMOSPHERE_BAR,
    MOLAR_GAS_CONSTANT,
    PASCAL_PER_BAR,
    Gas,
    compressibility,
)
from gasjax._physics.pipe import given_or
from gasjax._physics.types import EitherValues, HostValues, Scalar, Values, array_module

# z ≈ 1 + slope·(288.15 K/T)^fading·p, fitted to CoolProp up to 100 bar. These are (slope, fading).
NATURAL_GAS_Z, HYDROGEN_Z = (-2.110e-3, 4.2), (6.12e-4, 0.68)
# The slope of z is quadratic in the mole fractions, like a second virial coefficient. This is its cross term.
HYDROGEN_CROSS_SLOPE = 4.85e-4
# Of an ideal gas at 0 °C and one atmosphere.
NORMAL_KMOL_PER_M3 = ATMOSPHERE_BAR * PASCAL_PER_BAR / (MOLAR_GAS_CONSTANT * 273.15)


class Mixture(NamedTuple):
    molar_mass_kg_kmol: Values
    calorific_value_mj_kg: Values
    hydrogen_mole_fraction: Values

    @property
    def wobbe_mj_m3(self) -> Values:
        """The calorific value of a normal cubic metre, over the root of the specific gravity."""
        mass = self.molar_mass_kg_kmol
        return self.calorific_value_mj_kg * NORMAL_KMOL_PER_M3 * (mass * AIR_MOLAR_MASS) ** 0.5

    def net_mj_kg(self, basis: Values | HostValues) -> Values:
        """The calorific value by which fuel is turned into gas, for a code of `calorific_basis`."""
        return net_value(
            self.molar_mass_kg_kmol, self.calorific_value_mj_kg, self.hydrogen_mole_fraction, basis
        )

    def per_kg(self) -> tuple[Values, Values, Values]:
        """The kmol, the MJ and the kmol of hydrogen in a kilogram, which mix in proportion to mass."""
        moles = 1 / self.molar_mass_kg_kmol
        return moles, self.calorific_value_mj_kg, self.hydrogen_mole_fraction * moles

    @classmethod
    def from_per_kg(cls, moles: Values, heat: Values, hydrogen: Values) -> "Mixture":
        return cls(1 / moles, heat, hydrogen / moles)


class Blend(Gas):
    """A mixture where it stands in for the network's gas, whose numbers the fields of `Gas` keep."""

    network_hydrogen: Scalar
    mixture: Mixture

    @classmethod
    def of(cls, gas: Gas, network_hydrogen: Scalar, mixture: Mixture) -> "Blend":
        given = {item.name: getattr(gas, item.name) for item in fields(Gas)}
        return cls(**given, network_hydrogen=network_hydrogen, mixture=mixture)

    def expansion(self, pressure_bar: Values) -> Values:
        lighter = self.molar_mass_kg_kmol / self.mixture.molar_mass_kg_kmol
        if self.law == "constant":
            return lighter
        # The network's law describes the share of the mixture that is not added hydrogen. The pairs of
        # molecules that involve such hydrogen follow the fitted lines.
        own, usual = self.mixture.hydrogen_mole_fraction, self.network_hydrogen
        kept, z = (1 - (own - usual) * (1 - usual)) ** 2, compressibility(self, pressure_bar)
        slope = _z_slope(own, self.temperature_k) - kept * _z_slope(usual, self.temperature_k)
        return lighter * (1 + kept * (z - 1) + slope * pressure_bar) / z


def _z_slope(hydrogen: Values, temperature_k: Scalar) -> Values:
    """Per bar, for natural gas with this mole fraction of hydrogen."""
    of_gas, of_hydrogen = (
        slope * (288.15 / temperature_k) ** fading for slope, fading in (NATURAL_GAS_Z, HYDROGEN_Z)
    )
    rest = 1 - hydrogen
    return rest**2 * of_gas + 2 * rest * hydrogen * HYDROGEN_CROSS_SLOPE + hydrogen**2 * of_hydrogen


def nominal_heat(own_mj_kg: EitherValues, network_mj_kg: EitherValues) -> EitherValues:
    """By node: the calorific value of its own gas, or else the network's, or else the highest of any node."""
    highest = given_or(own_mj_kg, 0.0).max(axis=-1, keepdims=True)
    return given_or_derived(own_mj_kg, given_or(network_mj_kg, highest))


def mass_of_energy(energy_mw: EitherValues, heat_mj_kg: EitherValues) -> EitherValues:
    """In kg/s. It is zero where no energy is given."""
    xp = array_module(energy_mw, heat_mj_kg)
    is_void = xp.isnan(energy_mw) & ~(heat_mj_kg > 0)
    return given_or_derived(energy_mw, 0.0) / xp.where(is_void, 1.0, heat_mj_kg)
