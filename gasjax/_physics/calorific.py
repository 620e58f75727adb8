"""Gross and net calorific values, which differ by the heat of the water that burning makes.

For a blend of alkanes, inert gases and hydrogen, that water follows from the gross value, the molar mass and
the share of hydrogen. Only the kind of inert gas is unknown, and two parts of nitrogen to one of carbon
dioxide are assumed. All take NumPy's arrays or JAX's.
"""

from typing import Any

import numpy as np

from gasjax._physics.types import EitherValues, array_module

# The codes of `calorific_basis`. NaN is net too, where nobody has said which the values are.
NET = 0
GROSS = 1
NET_BY_DEFAULT = 2  # nobody has said so, but the values are known to be net, as those of an analysis are

# (kg/kmol, gross MJ/kmol, net MJ/kmol). The gross values are those of ISO 6976:2016 for burning at 15 °C.
METHANE = (16.0428, 891.51, 802.7)
ETHANE = (30.069, 1562.14, 1428.85)
HYDROGEN = (2.01588, 286.15, 241.8)
_INERT = (33.35, 0.0, 0.0)

# The latent heat of a kilomole is linear in its mass, its gross value, its moles and its moles of hydrogen.
_PER_KG, _PER_GROSS, _PER_KMOL, _PER_HYDROGEN = np.linalg.solve(
    [[gas[0], gas[1], 1.0, float(gas is HYDROGEN)] for gas in (METHANE, ETHANE, HYDROGEN, _INERT)],
    [gross - net for _, gross, net in (METHANE, ETHANE, HYDROGEN, _INERT)],
).tolist()


def _offset_mj_kg(molar_mass: Any, hydrogen: Any) -> Any:
    # A gas that is lighter than methane holds hydrogen, whether or not its user has said so.
    least = (METHANE[0] - molar_mass) / (METHANE[0] - HYDROGEN[0])
    hydrogen = array_module(hydrogen, least).maximum(hydrogen, least)
    return _PER_KG + (_PER_KMOL + _PER_HYDROGEN * hydrogen) / molar_mass


def net_of_gross(molar_mass: Any, gross_mj_kg: EitherValues, hydrogen: Any) -> EitherValues:
    net = (1 - _PER_GROSS) * gross_mj_kg - _offset_mj_kg(molar_mass, hydrogen)
    return array_module(net).where(gross_mj_kg == 0, 0.0, net)


def gross_of_net(molar_mass: Any, net_mj_kg: EitherValues, hydrogen: Any) -> EitherValues:
    gross = (net_mj_kg + _offset_mj_kg(molar_mass, hydrogen)) / (1 - _PER_GROSS)
    return array_module(gross).where(net_mj_kg == 0, 0.0, gross)


def net_value(molar_mass: Any, heat_mj_kg: EitherValues, hydrogen: Any, basis: Any) -> EitherValues:
    """What fuel is turned into gas by, from a calorific value on the network's basis."""
    net = net_of_gross(molar_mass, heat_mj_kg, hydrogen)
    return array_module(net, basis).where(basis == GROSS, net, heat_mj_kg)
