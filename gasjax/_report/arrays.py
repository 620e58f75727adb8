"""A result's arrays, status and limits, from which its tables, text and pictures are made."""

import copy
import datetime
from collections.abc import Iterable, Iterator
from dataclasses import fields
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from gasjax._errors import InputError
from gasjax._launch.batch import evaluate, run_batch
from gasjax._launch.call import Kernel, call
from gasjax._launch.padding import padding_of
from gasjax._launch.violations import violations
from gasjax._model.check import TOLERANCE, is_within_limits
from gasjax._model.excess import limit_excess
from gasjax._model.mixing import Gases, gases_in
from gasjax._model.outputs import MIXTURE_SOURCES
from gasjax._model.question import Question
from gasjax._model.solution import INFEASIBLE, KEPT_IN_OVERLOAD, Solution
from gasjax._network.changes import batched_names
from gasjax._network.labels import ScenarioNames
from gasjax._network.network import Network
from gasjax._network.values import is_traced, to_device
from gasjax._physics import pipe_gas
from gasjax._physics.gas import Gas, signed_square
from gasjax._physics.mixture import Blend, Mixture
from gasjax._physics.types import array_module
from gasjax._programs import is_tracer, is_transforming, members_in_float64, picking
from gasjax._report import overloads, wording
from gasjax._report.measures import AS_TYPED, RELEASED, Choice, Measures, checked_choice
from gasjax._report.scenario_index import positions
from gasjax._report.status import failures, status_of


@members_in_float64
class ResultArrays:
    """One scenario, or a batch along a leading axis. Arrays are NumPy's, except under a transform."""

    # Only a plan has these.
    _lower_bound_kw: Any = None
    _diagnosis: Any = None
    _question: Question | None = None
    _units: Choice | None = None
    # Only a batch has these, where `_stored` has given up the numbers of its overloaded scenarios.
    _set_aside: overloads.SetAside | None = None

    def __init_subclass__(cls) -> None:
        members_in_float64(cls)

    def __init__(self, network: Network, solution: Solution, message: str = "") -> None:
        self._source = network
        self._stored = solution
        self._message = message

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled the solution under another name."""
        self.__dict__.update(state)
        if "_solution" in state:
            self._stored = self.__dict__.pop("_solution")

    @property
    def _solution(self) -> Solution:
        """With NaN in every scenario that failed."""
        if self._set_aside is not None:
            return self._stored
        if "_known_solution" in self.__dict__:
            return self._known_solution
        solution = overloads.hidden(self._stored)
        if not is_tracer(solution.cause) and not is_transforming():
            self._known_solution: Solution = solution
        return solution

    @property
    def _found(self) -> Solution:
        """As the solver left it, with the pressures and flows of overloaded scenarios."""
        return self._stored if self._set_aside is None else self._set_aside.put_back(self._stored)

    def _owning_its_arrays(self) -> Self:
        """For a batch fresh from the solver: hide its overloads in place, which spares a copy of it."""
        self._set_aside = overloads.set_aside(self._stored)
        return self

    def with_units(self, units: str | Iterable[str]) -> Self:
        """The same result, with its tables, text and files in other units. Arrays keep those of their names.

        `units` is "si", "us", "metric", "input" (as typed), or a list such as "psig,mmscfd,hp".
        """
        if is_traced(self._source):
            raise InputError("with_units needs a finished result: return it from the transform first")
        return copy.copy(self)._in_units(checked_choice(units, self._source))

    def _in_units(self, units: Choice | None) -> Self:
        self._units = units
        return self

    @property
    def _data_measures(self) -> Measures:
        """For what programs read: the DataFrames, the JSON document and files."""
        return Measures(self._source, self._units or RELEASED, result=self)

    @property
    def _shown_measures(self) -> Measures:
        """For what people read."""
        return Measures(self._source, self._units or AS_TYPED, result=self)

    @property
    def _objective_name(self) -> str:
        return "fuel" if self._question is None else self._question.objective

    def _array(self, field: str, name: str) -> Any:
        return _kept(self._solution if field in KEPT_IN_OVERLOAD else self._stored, field, name)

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
        pressure = _kept(self._found, "pressure_bar", "squared_pressure_bar2")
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

    @property
    def status(self) -> Any:
        return status_of(self._stored.status)

    @property
    def ok(self) -> Any:
        """Whether there is a state or plan. A simulated state may still have `violations`."""
        solved = for_user(self._stored.status) < INFEASIBLE
        return bool(solved) if isinstance(solved, np.bool_) else solved

    @property
    def message(self) -> str:
        """Why it failed; for a batch, how many scenarios failed for each cause."""
        return self._message_in(self._shown_measures) if self._message else failures(self._solution)

    def _message_in(self, measures: Measures) -> str:
        return wording.message(measures, self._message, self._diagnosis) or failures(self._solution)

    @property
    def violations(self) -> list[Any]:
        """The broken limits. For a batch, one list for each scenario."""
        return self._worded(self._broken)

    @property
    def binding_limits(self) -> list[Any]:
        """The limits that are only just met, in the form of `violations`."""
        return self._worded(self._binding)

    @cached_property
    def _broken(self) -> list[Any]:
        return [scenario._broken for scenario in self] if self._is_batch else self._limits(binding=False)

    @cached_property
    def _binding(self) -> list[Any]:
        return [scenario._binding for scenario in self] if self._is_batch else self._limits(binding=True)

    def _worded(self, limits: list[Any]) -> list[Any]:
        measures = self._shown_measures
        if measures.are_ours:
            return limits
        if self._is_batch:
            return [self[at]._worded(own) if own else [] for at, own in enumerate(limits)]
        return [wording.worded_limit(measures, limit) for limit in limits]

    @property
    def _has_passed_check(self) -> bool:
        """A plan has met every limit already, but for the loads of islands and the ranges left unused."""
        if self._lower_bound_kw is None or self._source.islands == "drop":
            return False
        return not np.any(self._may_leave_ranges)

    @property
    def _may_leave_ranges(self) -> Any:
        """For each scenario of a plan, whether an injection may lie outside a range that it did not use."""
        if not self._is_whole or (self._question is not None and self._question.dispatch):
            return False
        low = self._source.injection_min_kg_s
        high = self._source.injection_max_kg_s
        if is_traced((low, high)):
            return True
        low = np.asarray(low) - TOLERANCE["kg/s"]
        high = np.asarray(high) + TOLERANCE["kg/s"]
        if not (np.isfinite(low).any() or np.isfinite(high).any()):
            return False
        injection = self.injection_kg_s
        return is_tracer(injection) or ((injection < low) | (injection > high)).any(axis=-1)

    @property
    def within_limits(self) -> Any:
        """Whether there is a solution and it meets every limit; for a batch, an array."""
        if self._has_passed_check:
            return self.ok
        if is_transforming():
            return self.ok & self._checked_by(is_within_limits, self._stored, "within_limits")
        return self._known_within_limits

    @cached_property
    def _known_within_limits(self) -> Any:
        if not self._is_batch:
            return self.ok and not self._broken
        return self.ok & self._checked_by(is_within_limits, self._stored, "within_limits")

    @property
    def limit_excess(self) -> Any:
        """The scaled sum of what every limit is broken by, and 0 where all hold.

        It keeps its value and derivatives where the load is too high. After any other failure it is NaN.
        """
        if self._has_passed_check:
            return array_module(self.ok).where(self.ok, 0.0, np.nan)[()]
        return self._checked_by(limit_excess, self._found, "limit_excess")[()]

    def _checked_by(self, kernel: Kernel, solution: Solution, name: str) -> Any:
        """What a kernel that checks the limits finds in each scenario."""
        if not self._is_whole:
            raise InputError(f"{name} needs the whole result: name it in `outputs`, or solve without them")
        net = _with_all_numbers(self._source)
        options = {"has_setpoints": self._lower_bound_kw is None}
        padding = padding_of(net._topology, question=self._question)
        if self._is_batch:
            return for_user(
                run_batch(kernel, net, solution, options=options, padding=padding, one_routine=True)
            )
        return for_user(call(kernel, net, solution, padding=padding, one_routine=True, **options))

    def _limits(self, binding: bool) -> list[Any]:
        self._require_whole("the check of its limits")
        if not self.ok:
            return []
        has_setpoints = self._lower_bound_kw is None
        return violations(
            self._source, self._solution, self._question, binding=binding, has_setpoints=has_setpoints
        )

    @property
    def _is_batch(self) -> bool:
        return np.ndim(self._stored.status) > 0

    @property
    def _is_whole(self) -> bool:
        return all(field is not None for field in self._stored)

    def _require_whole(self, purpose: str) -> None:
        if is_traced(self._solution):
            raise InputError(f"{purpose} needs a finished result: return it from the transform first")
        if not self._is_whole:
            raise InputError(f"{purpose} needs the whole result: solve again without `outputs`")

    def _require_one(self, purpose: str) -> None:
        self._require_whole(purpose)
        if self._is_batch:
            raise InputError(f"{purpose} takes one scenario: pick it from the batch, as in `result[i]`")

    def _require_solved(self, purpose: str) -> None:
        """One whole scenario that has a solution."""
        self._require_one(purpose)
        if not self.ok:
            raise InputError(f"{purpose} needs a solution, but the status is {self.status}: {self.message}")

    def __len__(self) -> int:
        if not self._is_batch:
            raise TypeError("this result is one scenario, not a batch")
        return len(self._solution.status)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """One scenario of a batch, or several by slice, mask or list. Names and dates serve as numbers do."""
        if not self._is_batch:
            raise TypeError("this result is one scenario; for an element use `result.nodes.loc[id]`")
        if isinstance(index, tuple):
            raise TypeError("a batch is indexed by scenario number, name, date, slice, mask or list")
        if _is_by_name(index):
            index = positions(self._source, len(self), index)
        rest = jax.tree.map(lambda values: for_user(values)[index], self._per_scenario())
        topology, numbers = self._source._topology, self._source._numbers
        chosen = {name: for_user(numbers[name])[index] for name in batched_names(topology, numbers)}
        names = ScenarioNames()
        if not is_traced(chosen):
            chosen = to_device(chosen)
            if (labels := self._source._scenario_names) is not None and np.ndim(labels[index]) == 1:
                names = names.after(numbers, chosen, labels[index])
        picked = self._rebuilt(Network(topology, numbers | chosen, names), *rest)
        if self._set_aside is not None:
            picked._set_aside = self._set_aside.of_scenarios(index)
        return picked._in_units(self._units)

    def _per_scenario(self) -> tuple[Any, ...]:
        return (self._stored,)

    def _rebuilt(self, network: Network, *rest: Any) -> Self:
        return type(self)(network, *rest)


def gases_of(net: Network, solution: Solution) -> Gases:
    return evaluate(gases_in, _with_all_numbers(net), solution, one_routine=True)


def _with_all_numbers(net: Network) -> Network:
    """A user's objective sees numbers that are read on demand, but a kernel takes them all."""
    return net if isinstance(net._numbers, dict) else Network(net._topology, dict(net._numbers))


def _kept(solution: Solution, field: str, name: str) -> Any:
    values = getattr(solution, field)
    if values is None:
        raise InputError(f"this result has no {name}, because `outputs` left it out")
    return for_user(values)


def _is_by_name(index: Any) -> bool:
    if isinstance(index, slice | list):
        return any(map(_is_by_name, index if isinstance(index, list) else (index.start, index.stop)))
    return isinstance(index, str | datetime.date | np.datetime64)


def for_user(values: Any) -> Any:
    """NumPy wherever the values are known, because every eager JAX operation compiles."""
    return values if is_tracer(values) else np.asarray(values)
