"""What `simulate` and `optimize` return. Building one does no work: arrays and tables are made on demand."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._errors import InputError
from gasjax._flow.check import violations
from gasjax._flow.solution import INFEASIBLE, Solution
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.values import is_traced, to_device
from gasjax._report import display
from gasjax._report.document import document
from gasjax._report.status import failures, status_of

if TYPE_CHECKING:
    from pandas import DataFrame


class Result:
    """One scenario, or a batch along a leading axis. Arrays are NumPy's, except under a transform."""

    def __init__(self, network: Network, solution: Solution, message: str = "") -> None:
        self._source = network
        self._solution = solution
        self._message = message

    def _array(self, field: str, name: str) -> Any:
        values = getattr(self._solution, field)
        if values is None:
            raise InputError(f"this result has no {name}, because `outputs` left it out")
        return _for_user(values)

    def _flows(self, table: str) -> Any:
        topology, name = self._source._topology, f"{table.removesuffix('s')}_flow_kg_s"
        sets = {"arc_flow_kg_s": topology.arcs, "link_flow_kg_s": topology.links}
        sets = {field: arcs for field, arcs in sets.items() if table in arcs.span}
        parts = [self._array(field, name)[..., arcs.span[table]] for field, arcs in sets.items()]
        if len(parts) == 1:
            return parts[0]
        # Resistors are split between the passive arcs and the links.
        order = np.argsort(np.concatenate([arcs.rows[table] for arcs in sets.values()]))
        return (jnp if is_traced(parts) else np).concatenate(parts, axis=-1)[..., order]

    @property
    def pressure_bar(self) -> Any:
        return self._array("pressure_bar", "pressure_bar")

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

    @property
    def station_power_kw(self) -> Any:
        return self._array("station_power_kw", "station_power_kw")

    @property
    def station_fuel_kw(self) -> Any:
        return self._array("station_fuel_kw", "station_fuel_kw")

    @property
    def fuel_kw(self) -> Any:
        """Of all stations together; NaN where the scenario failed."""
        total, ok = self._array("station_fuel_kw", "fuel_kw").sum(axis=-1), self.ok
        if isinstance(total, jax.core.Tracer) or isinstance(ok, jax.core.Tracer):
            return jnp.where(ok, total, jnp.nan)
        return np.where(ok, total, np.nan)[()]

    @property
    def status(self) -> Any:
        return status_of(self._solution.status)

    @property
    def ok(self) -> Any:
        """Whether there is a state or plan. A simulated state may still have `violations`."""
        solved = _for_user(self._solution.status) < INFEASIBLE
        return bool(solved) if isinstance(solved, np.bool_) else solved

    @property
    def message(self) -> str:
        """Why it failed; for a batch, how many scenarios failed for each cause."""
        return self._message or failures(self._solution)

    @cached_property
    def violations(self) -> list[Any]:
        """The broken limits. For a batch, one list for each scenario."""
        if self._is_batch:
            return [scenario.violations for scenario in self]
        return self._limits(binding=False)

    @cached_property
    def binding_limits(self) -> list[Any]:
        """The limits that are only just met, in the form of `violations`."""
        if self._is_batch:
            return [scenario.binding_limits for scenario in self]
        return self._limits(binding=True)

    def _limits(self, binding: bool) -> list[Any]:
        self._require_whole("the check of its limits")
        return violations(self._source, self._solution, binding=binding) if self.ok else []

    def _frame(self, table: str) -> "DataFrame":
        from gasjax._report.frames import frame

        return frame(self, table)

    @property
    def summary(self) -> "DataFrame":
        """A row for each scenario: status, fuel and message."""
        from gasjax._report.frames import summary

        return summary(self)

    @property
    def nodes(self) -> "DataFrame":
        return self._frame("nodes")

    @property
    def pipes(self) -> "DataFrame":
        return self._frame("pipes")

    @property
    def stations(self) -> "DataFrame":
        return self._frame("stations")

    @property
    def valves(self) -> "DataFrame":
        return self._frame("valves")

    @property
    def control_valves(self) -> "DataFrame":
        return self._frame("control_valves")

    @property
    def resistors(self) -> "DataFrame":
        return self._frame("resistors")

    @property
    def short_pipes(self) -> "DataFrame":
        return self._frame("short_pipes")

    @property
    def machines(self) -> "DataFrame":
        """The operating points of the machines that run."""
        return self._frame("machines")

    @property
    def tables(self) -> "dict[str, DataFrame]":
        """Every table that has rows, by name."""
        from gasjax._report.frames import frames

        return frames(self)

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints: plain types, with None for NaN."""
        return document(self)

    @property
    def _is_batch(self) -> bool:
        return np.ndim(self._solution.status) > 0

    @property
    def _is_whole(self) -> bool:
        return all(field is not None for field in self._solution)

    def _require_whole(self, purpose: str) -> None:
        if is_traced(self._solution):
            raise InputError(f"{purpose} needs a finished result: return it from the transform first")
        if not self._is_whole:
            raise InputError(f"{purpose} needs the whole result: solve again without `outputs`")

    def __len__(self) -> int:
        if not self._is_batch:
            raise TypeError("this result is one scenario, not a batch")
        return len(self._solution.status)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """One scenario of a batch, or several by slice, mask or list."""
        if not self._is_batch:
            raise TypeError("this result is one scenario; for an element use `result.nodes.loc[id]`")
        if isinstance(index, str | tuple):
            raise TypeError("a batch is indexed by scenario number, slice, mask or list")
        rest = jax.tree.map(lambda values: _for_user(values)[index], self._per_scenario())
        topology, numbers = self._source._topology, self._source._numbers
        chosen = {name: _for_user(numbers[name])[index] for name in batched_names(topology, numbers)}
        network = Network(topology, numbers | (chosen if is_traced(chosen) else to_device(chosen)))
        return self._rebuilt(network, *rest)

    def _per_scenario(self) -> tuple[Any, ...]:
        return (self._solution,)

    def _rebuilt(self, network: Network, *rest: Any) -> Self:
        return type(self)(network, *rest)

    def __repr__(self) -> str:
        return display.plain(self)

    def _repr_html_(self) -> str:
        return display.html(self)


@jax.tree_util.register_pytree_node_class
class State(Result):
    """The flows and pressures that follow from a network's setpoints."""

    @property
    def network(self) -> Network:
        return self._source

    def tree_flatten(self) -> tuple[tuple[Any, ...], str]:
        return (self._source, self._solution), self._message

    @classmethod
    def tree_unflatten(cls, message: str, children: tuple[Any, ...]) -> "State":
        return cls(children[0], children[1], message)


@dataclass(frozen=True)
class _PlanNotes:
    """A plan's static part, hashable whatever it holds."""

    message: str
    diagnosis: Any
    options: Any

    def __hash__(self) -> int:
        return hash(self.message)


@jax.tree_util.register_pytree_node_class
class Plan(Result):
    """The state that burns least fuel, with the setpoints that give it."""

    def __init__(
        self,
        network: Network,
        solution: Solution,
        lower_bound_kw: Any,
        message: str = "",
        diagnosis: Any = None,
        options: Any = None,
    ) -> None:
        super().__init__(network, solution, message)
        self._lower_bound_kw = lower_bound_kw
        self._diagnosis = diagnosis
        self._options = options

    @property
    def lower_bound_kw(self) -> Any:
        """No plan burns less. NaN where no bound is known."""
        return _for_user(self._lower_bound_kw)[()]

    @property
    def diagnosis(self) -> Any:
        """Why there is no plan and what would give one; None when there is a plan."""
        return self._diagnosis

    def _limits(self, binding: bool) -> list[Any]:
        # A plan has passed this check already, and running it again would compile.
        return super()._limits(binding) if binding else []

    @cached_property
    def network(self) -> Network:
        """The network with this plan as its setpoints."""
        from gasjax._optimize.setpoints import with_setpoints

        if not self._is_whole:
            raise InputError("the plan's network needs the whole result: solve again without `outputs`")
        if self.ok is False:
            raise InputError(f"there is no plan to take setpoints from: {self.message}")
        return with_setpoints(self._source, self._solution)

    def _per_scenario(self) -> tuple[Any, ...]:
        bound, shape = self._lower_bound_kw, np.shape(self._solution.status)
        return self._solution, bound if np.shape(bound) == shape else bound + np.zeros(shape)

    def _rebuilt(self, network: Network, *rest: Any) -> Self:
        return type(self)(network, rest[0], rest[1], options=self._options)

    def tree_flatten(self) -> tuple[tuple[Any, ...], _PlanNotes]:
        notes = _PlanNotes(self._message, self._diagnosis, self._options)
        return (self._source, self._solution, self._lower_bound_kw), notes

    @classmethod
    def tree_unflatten(cls, notes: _PlanNotes, children: tuple[Any, ...]) -> "Plan":
        return cls(children[0], children[1], children[2], notes.message, notes.diagnosis, notes.options)


def _for_user(values: Any) -> Any:
    """NumPy wherever the values are known, because every eager JAX operation compiles."""
    return values if isinstance(values, jax.core.Tracer) else np.asarray(values)
