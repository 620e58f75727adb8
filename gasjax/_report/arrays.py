"""A result's pressures, flows and other quantities, from which its tables, text and pictures are made."""

from dataclasses import fields
from typing import Any

import numpy as np

from gasjax._errors import InputError
from gasjax._launch.batch import evaluate
from gasjax._model.mixing import Gases, gases_in
from gasjax._model.outputs import MIXTURE_SOURCES
from gasjax._model.solution import Solution
from gasjax._network.network import Network
from gasjax._network.values import is_traced
from gasjax._physics import pipe_gas
from gasjax._physics.gas import Gas, signed_square
from gasjax._physics.mixture import Blend, Mixture
from gasjax._physics.types import array_module
from gasjax._programs import picking
from gasjax._report.limits import CheckedResult
from gasjax._report.stored import for_user, kept_field, with_all_numbers


class ResultArrays(CheckedResult):
    """One scenario, or a batch along a leading axis. Arrays are NumPy's, except under a transform."""

    def _flows(self, table: str) -> Any:
        topology, name = self._source._topology, f"{table.removesuffix('s')}_flow_kg_s"
        sets = {"arc_flow_kg_s": topology.arcs, "link_flow_kg_s": topology.links}
        sets = {field: arcs for field, arcs in sets.items() if table in arcs.span}

        def of_table(xp: Any, *flows: Any) -> Any:
            parts = [flow[..., arcs.span[table]] for flow, arcs in zip(flows, sets.values(), strict=True)]
            if len(parts) == 1:
                return parts[0]
            # Resistors are split between the passive arcs and the links.
            order = np.argsort(np.concatenate([arcs.rows[table] for arcs in sets.values()]))
            return xp.concatenate(parts, axis=-1)[..., order]

        return picking.picked(of_table, *(self._array(field, name) for field in sets))

    @property
    def pressure_bar(self) -> Any:
        return self._array("pressure_bar", "pressure_bar")

    @property
    def squared_pressure_bar2(self) -> Any:
        """By node. Where the load is too high it is negative, and keeps its derivatives."""
        pressure = kept_field(self._found, "pressure_bar", "squared_pressure_bar2")
        xp = array_module(pressure)
        is_void = xp.isnan(pressure)
        return xp.where(is_void, np.nan, signed_square(xp.where(is_void, 0.0, pressure)))

    @property
    def injection_kg_s(self) -> Any:
        """After balancing, and as it results where a pressure is held."""
        return self._array("injection_kg_s", "injection_kg_s")

    @property
    def pipe_flow_kg_s(self) -> Any:
        return self._flows("pipes")

    @property
    def station_flow_kg_s(self) -> Any:
        return self._flows("stations")

    @property
    def valve_flow_kg_s(self) -> Any:
        return self._flows("valves")

    @property
    def control_valve_flow_kg_s(self) -> Any:
        return self._flows("control_valves")

    @property
    def resistor_flow_kg_s(self) -> Any:
        return self._flows("resistors")

    @property
    def short_pipe_flow_kg_s(self) -> Any:
        return self._flows("short_pipes")

    def _in_service(self, table: str) -> Any:
        flags = self._source._numbers.get(f"{table.removesuffix('s')}_in_service")
        return np.ones(self._source._topology.count(table), bool) if flags is None else for_user(flags) != 0

    def _pipe_gas(self) -> Gas:
        """The gas in the pipes, with a last axis that broadcasts over them."""
        numbers = {
            item.name: for_user(self._source._numbers[item.name])[..., None]
            for item in fields(Gas)
            if item.name != "law"
        }
        net, gas = self._source, Gas(law=self._source._topology.gas_law, **numbers)
        if not net._topology.mixes_gases:
            return gas
        in_pipes = Mixture._make(values[..., : len(net.pipe_ids)] for values in self._gases.arcs)
        return Blend.of(gas, for_user(net.hydrogen_mole_fraction)[..., None], in_pipes)

    @property
    def _has_streams(self) -> bool:
        """Whether `outputs` has kept all that the mixture follows from."""
        return all(getattr(self._solution, field) is not None for field in MIXTURE_SOURCES)

    @property
    def _gases(self) -> Gases:
        """Only for a network whose gases differ."""
        if not self._has_streams:
            raise InputError("this result cannot tell which gas is where, because `outputs` left that out")
        if "_known_gases" in self.__dict__:
            return self._known_gases
        found = gases_of(self._source, self._solution)
        if not is_traced(found):
            self._known_gases: Gases = found
        return found

    @property
    def _mixture(self) -> Mixture:
        if self._source._topology.mixes_gases:
            return self._gases.nodes
        # A node without a pressure has no gas.
        present = 0 * self.pressure_bar + 1
        return Mixture._make(
            for_user(self._source._numbers[name])[..., None] * present for name in Mixture._fields
        )

    @property
    def molar_mass_kg_kmol(self) -> Any:
        """Of the gas at each node, as the next three are."""
        return self._mixture.molar_mass_kg_kmol

    @property
    def calorific_value_mj_kg(self) -> Any:
        return self._mixture.calorific_value_mj_kg

    @property
    def wobbe_mj_m3(self) -> Any:
        return self._mixture.wobbe_mj_m3

    @property
    def hydrogen_mole_fraction(self) -> Any:
        return self._mixture.hydrogen_mole_fraction

    def _pipe_end_pressures(self, name: str) -> tuple[Any, Any]:
        pressure, ends = self._array("pressure_bar", name), self._source._topology.ends["pipes"]
        start = picking.picked(lambda _, values: values[..., ends[:, 0]], pressure)
        end = picking.picked(lambda _, values: values[..., ends[:, 1]], pressure)
        return start, end

    @property
    def pipe_pressure_drop_bar(self) -> Any:
        """The pressure at `from` less that at `to`."""
        start, end = self._pipe_end_pressures("pipe_pressure_drop_bar")
        return start - end

    @property
    def pipe_velocity_m_s(self) -> Any:
        """The speed of the gas at the end where it is greater. NaN for a pipe without a diameter."""
        ends, diameter = self._pipe_end_pressures("pipe_velocity_m_s"), for_user(self._source.diameter_mm)
        return pipe_gas.greatest_velocity(self._pipe_gas(), *ends, self.pipe_flow_kg_s, diameter)

    @property
    def pipe_line_pack_kg(self) -> Any:
        """The gas that each pipe holds. NaN without a length and a diameter, and 0 out of service."""
        ends, net = self._pipe_end_pressures("line_pack_kg"), self._source
        mass = pipe_gas.line_pack(self._pipe_gas(), *ends, for_user(net.length_km), for_user(net.diameter_mm))
        in_service = self._in_service("pipes")
        return array_module(mass, in_service).where(in_service, mass, 0.0)

    @property
    def line_pack_kg(self) -> Any:
        """Of all pipes that are not cut off. NaN if one lacks its size, or where the scenario failed."""
        mass, ok, (start, _) = self.pipe_line_pack_kg, self.ok, self._pipe_end_pressures("line_pack_kg")
        xp = array_module(mass, ok)
        return xp.where(ok, xp.where(xp.isnan(start), 0.0, mass).sum(axis=-1), np.nan)[()]

    @property
    def station_power_kw(self) -> Any:
        return self._array("station_power_kw", "station_power_kw")

    @property
    def station_fuel_kw(self) -> Any:
        return self._array("station_fuel_kw", "station_fuel_kw")

    @property
    def fuel_kw(self) -> Any:
        """Of all stations together; NaN where the scenario failed."""
        total = picking.summed(self._array("station_fuel_kw", "fuel_kw"))
        return picking.where(self.ok, total, np.nan)[()]


def gases_of(net: Network, solution: Solution) -> Gases:
    return evaluate(gases_in, with_all_numbers(net), solution, one_routine=True)
