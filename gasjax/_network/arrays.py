"""A network's gas and loads, for the laws that the host applies in NumPy."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Protocol

import numpy as np

from gasjax._network.topology import Topology
from gasjax._physics.gas import Gas
from gasjax._physics.mixture import mass_of_energy, nominal_heat
from gasjax._physics.types import HostValues, Values


class Described(Protocol):
    """What a `Network` is made of."""

    @property
    def _topology(self) -> Topology: ...

    @property
    def _numbers(self) -> Mapping[str, Values]: ...


def gas_of(net: Described) -> Gas:
    numbers = {field.name: net._numbers[field.name] for field in fields(Gas) if field.name != "law"}
    return Gas(law=net._topology.gas_law, **numbers)


def loads_kg_s(net: Described) -> HostValues:
    """Each node's load as it is given, with those in energy as a mass of the node's own gas."""
    mass, energy, own, heat = (
        np.asarray(net._numbers[name])
        for name in ("injection_kg_s", "injection_mw", "gas_calorific_value_mj_kg", "calorific_value_mj_kg")
    )
    if not net._topology.has_energy_loads:
        return mass
    return mass + mass_of_energy(energy, nominal_heat(own, heat[..., None]))
