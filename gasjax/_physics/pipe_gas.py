"""The gas inside a pipe: its velocity and its mass. Both take NumPy's arrays or JAX's."""

from typing import Any

import numpy as np

from gasjax._physics.gas import Gas, density
from gasjax._physics.types import Values, array_module

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def cross_section_m2(diameter_mm: Values) -> Values:
    return np.pi / 4 * (diameter_mm / 1000) ** 2


def greatest_velocity(
    gas: Gas, from_bar: Values, to_bar: Values, flow: Values, diameter_mm: Values
) -> Values:
    """In m/s, at the end with the lower pressure. NaN where a number is missing."""
    known, (from_bar, to_bar, flow, diameter_mm) = _without_nan(from_bar, to_bar, flow, diameter_mm)
    lower_bar = array_module(from_bar, to_bar).minimum(from_bar, to_bar)
    velocity = abs(flow) / (density(gas, lower_bar) * cross_section_m2(diameter_mm))
    return array_module(velocity).where(known, velocity, np.nan)


def line_pack(gas: Gas, from_bar: Values, to_bar: Values, length_km: Values, diameter_mm: Values) -> Values:
    """In kg. NaN where a number is missing.

    The potential falls evenly along a level pipe, and dΠ is proportional to ρ·dp. So the mean density is
    ∫ρ² dp / ∫ρ dp between the two ends, which for constant z gives the usual ⅔(p₁ + p₂ − p₁p₂/(p₁ + p₂)).
    """
    known, (from_bar, to_bar, length_km, diameter_mm) = _without_nan(from_bar, to_bar, length_km, diameter_mm)
    densities = [density(gas, from_bar + (to_bar - from_bar) * (at + 1) / 2) for at in _ABSCISSAE.tolist()]
    first, second = (
        sum(weight * rho**power for weight, rho in zip(_WEIGHTS.tolist(), densities, strict=True))
        for power in (1, 2)
    )
    mass = second / first * cross_section_m2(diameter_mm) * 1000 * length_km
    return array_module(mass).where(known, mass, np.nan)


def _without_nan(*arrays: Values) -> tuple[Any, list[Values]]:
    """Where all are given, and the arrays with 1 elsewhere, so that no NaN reaches a derivative."""
    xp = array_module(*arrays)
    known = ~xp.isnan(sum(arrays))
    return known, [xp.where(known, values, 1.0) for values in arrays]
