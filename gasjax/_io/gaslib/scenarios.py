"""Nominations as scenarios: each gives the numbers that loading the network with it would give."""

from typing import Any

import numpy as np

from gasjax._errors import InputError, notify
from gasjax._io.draft import Problems
from gasjax._io.gaslib import nomination
from gasjax._io.gaslib.network import FLOW_LIMITS, Origin
from gasjax._io.gaslib.nomination import Boundary, Nomination
from gasjax._io.sources import Source
from gasjax._network import units
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME
from gasjax._physics.types import HostValues


class Nominator:
    """Whatever the user has changed since loading the network stays as they set it."""

    def __init__(self, net: Network) -> None:
        self.own = {name: np.asarray(values) for name, values in net._numbers.items()}
        origin = net._topology.origin
        boundary, loaded = origin if isinstance(origin, Origin) else self._stand_in(net)
        lowest, highest = self.own["pressure_min_bar"], self.own["pressure_max_bar"]
        self.boundary = boundary._replace(
            pressure_min_bar=np.where(lowest == loaded.pressure_min_bar, boundary.pressure_min_bar, lowest),
            pressure_max_bar=np.where(highest == loaded.pressure_max_bar, boundary.pressure_max_bar, highest),
        )
        gas = nomination.mixture(boundary.gases, loaded.normal_flow)
        differing = {key for key, values in boundary.gases.items() if np.nanmin(values) < np.nanmax(values)}
        if differing & {"calorific_value_mj_m3", "normal_density_kg_m3"}:
            differing.add("calorific_value_mj_kg")
        self.mixed = [key for key in gas if key in differing and self.own[key] == gas[key]]
        self.density = units.normal_density(float(net.normal_density_kg_m3), float(net.molar_mass_kg_kmol))
        # GasLib's flow limits are volumes, so in kg/s they follow the mixture.
        limits = [name for name in self.own if BY_NAME[name].key in FLOW_LIMITS]
        self.scaled = limits if "normal_density_kg_m3" in self.mixed else []
        is_as_loaded = self.own["ambient_temperature_k"] == loaded.ambient_temperature_k
        self.ambient = nomination.AMBIENT_K if is_as_loaded else float(self.own["ambient_temperature_k"])
        self.names = ["injection_kg_s", "pressure_min_bar", "pressure_max_bar", *self.mixed, *self.scaled]
        self.names += ["ambient_temperature_k"] if net.drive_ids else []

    def _stand_in(self, net: Network) -> tuple[Boundary, Nomination]:
        notify("the network is not from GasLib files, so nominations keep its gas and only narrow its limits")
        limits = self.own["pressure_min_bar"], self.own["pressure_max_bar"]
        nothing = np.zeros(len(net.node_ids))
        return Boundary(net._topology.row_of["nodes"], nothing, *limits, {}), Nomination(
            nothing, *limits, None
        )

    def read(self, sources: list[Source]) -> tuple[dict[str, HostValues], dict[int, str]]:
        changes = {name: np.empty((len(sources), *self.own[name].shape)) for name in self.names}
        errors = {}
        for index, source in enumerate(sources):
            try:
                numbers = self._numbers(source)
            except InputError as error:
                numbers = self.own
                errors[index] = f"{source.base_name}: {'; '.join(error.problems[:5])}"
            for name, values in changes.items():
                values[index] = numbers[name]
        return changes, errors

    def _numbers(self, source: Source) -> dict[str, Any]:
        problems = Problems()
        loads = nomination.read(source, self.boundary, problems)
        problems.raise_any()
        gas = nomination.mixture(self.boundary.gases, loads.normal_flow) if self.mixed else {}
        density = gas["normal_density_kg_m3"] if "normal_density_kg_m3" in self.mixed else self.density
        ambient = loads.ambient_temperature_k
        return {
            "injection_kg_s": loads.normal_flow * density,
            "pressure_min_bar": loads.pressure_min_bar,
            "pressure_max_bar": loads.pressure_max_bar,
            "ambient_temperature_k": self.ambient if ambient is None else ambient,
            **{name: self.own[name] * (density / self.density) for name in self.scaled},
            **gas,
        }
