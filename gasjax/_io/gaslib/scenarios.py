"""Nominations as scenarios: each gives the numbers that loading the network with it would give."""

from math import nan
from typing import Any

import numpy as np

from gasjax._errors import InputError, name_some, notify
from gasjax._io.draft import Problems
from gasjax._io.gaslib import loads, nomination, validity
from gasjax._io.gaslib.network import FLOW_LIMITS, Origin
from gasjax._io.gaslib.nomination import Boundary, Nomination
from gasjax._io.slack import parts
from gasjax._io.sources import Source
from gasjax._network import units
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME
from gasjax._physics.types import HostValues

_DENSITY = "normal_density_kg_m3"
_ALWAYS_SET = ("injection_kg_s", "pressure_min_bar", "pressure_max_bar")


def _same(first: Any, second: Any) -> Any:
    return (first == second) | (np.isnan(first) & np.isnan(second))


class Nominator:
    """Whatever the user has changed since loading the network stays as they set it, but for the loads."""

    def __init__(self, net: Network) -> None:
        self.own = own = {name: np.asarray(values) for name, values in net._numbers.items()}
        topology, origin = net._topology, net._topology.origin
        is_current = isinstance(origin, Origin) and all(
            tuple(rows) == topology.ids[table] for table, rows in origin.boundary.row_of.items()
        )
        self.origin = origin = origin if is_current else self._stand_in(net)
        boundary, loaded, gas = origin.boundary, origin.nomination, origin.loads.gas
        pressures = {
            name: np.where(_same(own[name], loaded.pressures[name]), values, own[name])
            for name, values in boundary.pressures.items()
            if name in own
        }
        self.boundary = boundary._replace(pressures=boundary.pressures | pressures)
        self.mixed = [key for key in gas if own[key] == gas[key]]
        self.density = units.normal_density(float(net.normal_density_kg_m3), float(net.molar_mass_kg_kmol))
        as_loaded = loads.node_numbers(loaded, origin.loads, gas.get(_DENSITY, 1.0), origin.mixing)
        self.kept = {name: ~_same(own[name], values) for name, values in as_loaded.items()}
        self.kept["injection_kg_s"][:] = self.kept["injection_mw"][:] = False
        # GasLib's flow limits are volumes, so in kg/s they follow the mixture.
        self.scaled = [name for name in own if BY_NAME[name].key in FLOW_LIMITS]
        ambient, self.warmer = loads.ambient(loaded)
        is_as_loaded = own["ambient_temperature_k"] == ambient
        self.ambient = loads.AMBIENT_K if is_as_loaded else float(own["ambient_temperature_k"])
        self.drive_station = np.zeros(len(net.drive_ids), dtype=np.int64)
        self.drive_station[list(topology.machine_drive)] = topology.machine_station
        varying = [key for key in self.mixed if key in loads.differing(boundary.gases)]
        self.names = [*_ALWAYS_SET, *varying, *(self.scaled if _DENSITY in varying else ())]
        self.names += ["ambient_temperature_k"] if net.drive_ids else []
        self.remarked: set[str] = set()

    def _stand_in(self, net: Network) -> Origin:
        notify("the network is not from GasLib files, so nominations keep its gas and only narrow its limits")
        topology, count = net._topology, len(net.node_ids)
        heat = float(net.calorific_value_mj_kg * net.normal_density_kg_m3)
        boundary = Boundary(
            topology.row_of,
            np.zeros(count),
            parts(count, np.concatenate(list(topology.ends.values()))),
            np.full((count, 2), nan),
            {name: self.own.get(name, np.zeros(0)) for name in nomination.PRESSURES},
            {} if np.isnan(heat) else {"calorific_value_mj_m3": np.full(count, heat)},
        )
        nothing = nomination.empty(boundary)
        return Origin(boundary, nothing, loads.idle(boundary, nothing), mixing=False, windows={})

    def read(
        self, sources: list[Source]
    ) -> tuple[dict[str, HostValues], dict[int, str], dict[int, list[str]]]:
        """The changes, errors and caveats. An attribute that none of them touches is no change."""

        def unchanged(name: str) -> HostValues:
            return np.repeat(self.own[name][None], len(sources), axis=0)

        changes = {name: unchanged(name) for name in self.names}
        errors, caveats = {}, {}
        for index, source in enumerate(sources):
            try:
                numbers, caveats[index] = self._numbers(source)
            except InputError as error:
                errors[index] = f"{source.base_name}: {'; '.join(error.problems[:5])}"
                continue
            for name, values in numbers.items():
                if name not in changes and name in self.own and not _same(values, self.own[name]).all():
                    changes[name] = unchanged(name)
                if name in changes:
                    changes[name][index] = values
        return changes, errors, caveats

    def _numbers(self, source: Source) -> tuple[dict[str, Any], list[str]]:
        problems = Problems()
        found = nomination.read(source, self.boundary, problems)
        flows = loads.resolve(source.name, self.boundary, found, problems)
        problems.raise_any()
        self._require_same_decisions(found)
        remarks = (*found.remarks, *flows.remarks)
        for remark in remarks:
            if remark.kind not in self.remarked:
                self.remarked.add(remark.kind)
                notify(f"{remark.text}. Further nominations like it are not named")
        gas = {key: flows.gas[key] for key in self.mixed if key in flows.gas}
        density = gas.get(_DENSITY, self.density)
        at_nodes = loads.node_numbers(found, flows, density, self.origin.mixing)
        numbers = {name: np.where(self.kept[name], self.own[name], at_nodes[name]) for name in at_nodes}
        if density != self.density:
            numbers |= {name: self.own[name] * (density / self.density) for name in self.scaled}
        caveats = [remark.text for remark in remarks if remark.is_caveat]
        return numbers | found.pressures | gas | self._weather(found), caveats

    def _weather(self, found: Nomination) -> dict[str, Any]:
        if not len(self.drive_station):
            return {}
        ambient, warmer = loads.ambient(found, self.ambient)
        power = loads.warmed(self.own["drive_power_coefficients"], (warmer - self.warmer)[self.drive_station])
        return {"ambient_temperature_k": ambient, "drive_power_coefficients": power}

    def _require_same_decisions(self, found: Nomination) -> None:
        """Decisions belong to the topology, which all scenarios of a batch share."""
        both = found.conditions, self.origin.nomination.conditions
        turned = [
            name
            for name, windows in self.origin.windows.items()
            if len({validity.holds(windows, conditions) is False for conditions in both}) > 1
        ]
        if turned:
            raise InputError(
                f"the validity of the decisions {name_some(turned)} is not the same at its temperature and "
                "date as at those of the network's own nomination; load the network with this one"
            )
