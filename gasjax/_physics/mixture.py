"""Gases that differ in molar mass, calorific value and hydrogen. All take NumPy's arrays or JAX's."""

from gasjax._physics.pipe import given_or
from gasjax._physics.types import Values, array_module


def mass_of_energy(energy_mw: Values, own_mj_kg: Values, network_mj_kg: Values) -> Values:
    """In kg/s of the node's own gas, or else of the network's. It is zero where no energy is given."""
    xp, heat = array_module(energy_mw, own_mj_kg, network_mj_kg), given_or(own_mj_kg, network_mj_kg)
    return given_or(energy_mw, 0.0) / xp.where(xp.isnan(energy_mw), 1.0, heat)
