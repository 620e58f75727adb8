"""What `simulate` and `optimize` return. Building one does no work: arrays and tables are made on demand."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from gasjax._errors import InputError
from gasjax._launch.batch import evaluate
from gasjax._model.question import LEAST_FUEL, Question
from gasjax._model.solution import Solution
from gasjax._network.network import Network
from gasjax._network.topology import PICKLED_QUESTION
from gasjax._network.values import is_traced
from gasjax._optimize.diagnosis import Inquiry
from gasjax._optimize.local.degeneracy import is_degenerate
from gasjax._optimize.model.market import SECONDS_PER_HOUR
from gasjax._optimize.setpoints import setpoints_of, with_setpoints
from gasjax._report import display, frames, shares, wording
from gasjax._report.arrays import ResultArrays
from gasjax._report.document import document
from gasjax._report.measures import Choice, Measures
from gasjax._report.stored import for_user

if TYPE_CHECKING:
    from pandas import DataFrame


def _with_64_bits(values: Any) -> Any:
    return np.asarray(values, dtype=f"{values.dtype.kind}8") if isinstance(values, jax.Array) else values


class Result(ResultArrays):
    """The arrays, and the tables and text that are made from them."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not is_traced(self._stored):
            # JAX unpickles its own arrays with 32 bits in a process that has not enabled x64.
            self._stored = jax.tree.map(_with_64_bits, self._stored)

    def _frame(self, table: str) -> "DataFrame":
        return frames.frame(self, table)

    @property
    def summary(self) -> "DataFrame":
        """A row for each scenario: status, fuel and message."""
        return frames.summary(self)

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
    def supply_share(self) -> "DataFrame":
        """Nodes by entries: the share by mass of each entry's gas at each node.

        A node without flow has the gas of its neighbours. One that is connected to no entry has NaN.
        """
        return shares.supply_share(self)

    @property
    def tables(self) -> "dict[str, DataFrame]":
        """Every table that has rows, by name."""
        return frames.frames(self)

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints: plain types, with None for NaN."""
        return document(self)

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

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, Choice | None]]:
        return (self._source, self._found), (self._message, self._units)

    @classmethod
    def tree_unflatten(cls, notes: tuple[str, Choice | None], children: tuple[Any, ...]) -> "State":
        return cls(children[0], children[1], notes[0])._in_units(notes[1])


@dataclass(frozen=True)
class _PlanNotes:
    """A plan's static part, hashable whatever it holds."""

    message: str
    diagnosis: Any
    options: Any
    units: Choice | None
    question: Question

    def __hash__(self) -> int:
        return hash(self.message)


@jax.tree_util.register_pytree_node_class
class Plan(Result):
    """The state that burns least fuel or is otherwise best, with the setpoints that give it."""

    _question: Question

    def __init__(
        self,
        network: Network,
        solution: Solution,
        lower_bound_kw: Any,
        message: str = "",
        diagnosis: Any = None,
        options: Any = None,
        own_objective: Any = None,
        question: Question = LEAST_FUEL,
    ) -> None:
        super().__init__(network, solution, message)
        self._lower_bound_kw = lower_bound_kw
        self._findings = diagnosis
        self._options = options
        self._own_objective = own_objective
        self._question = question

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_question" in state:
            return
        # It is from a released version, whose solver's working state does not fit today's.
        topology = self._source._topology
        question = topology.derived.get(PICKLED_QUESTION) or LEAST_FUEL
        self._question = question._replace(caveats=topology.caveats)
        self._findings = state.get("_findings", state.get("_diagnosis"))
        self._own_objective = state.get("_own_objective")
        self._options = self._options and self._options.without_attempt(topology)

    @property
    def lower_bound_kw(self) -> Any:
        """No plan burns less. NaN where no bound is known, or the objective is not the fuel."""
        return (for_user(self._lower_bound_kw) * (1.0 if self._objective_name == "fuel" else np.nan))[()]

    @property
    def objective(self) -> Any:
        """The fuel in kW, the cost of an hour, a capacity in kg/s, or the value of the user's function."""
        if self._objective_name == "capacity":
            return abs(self.injection_kg_s[..., self._question.target])[()]
        if self._objective_name == "own":
            return for_user(self._own_objective)[()]
        return self.cost_per_h if self._objective_name == "cost" else self.fuel_kw

    @property
    def objective_bound(self) -> Any:
        """No plan has a better objective: a lower bound, but an upper one on a capacity. NaN if unknown."""
        return (for_user(self._lower_bound_kw) * (-1.0 if self._objective_name == "capacity" else 1.0))[()]

    @property
    def cost_per_h(self) -> Any:
        """3600·Σ price·injection + Σ fuel price·fuel, whatever the objective. An exit's price is income."""
        net, fuel = self._source, self._array("station_fuel_kw", "cost_per_h")
        of_gas = (for_user(net.price_per_kg) * self._array("injection_kg_s", "cost_per_h")).sum(axis=-1)
        return (SECONDS_PER_HOUR * of_gas + (for_user(net.fuel_price_per_kwh) * fuel).sum(axis=-1))[()]

    @property
    def is_degenerate(self) -> Any:
        """Whether the optimum is not unique, or a limit only just binds; for a batch, an array.

        The derivatives of its state are then one of several. It is false where there is no plan.
        """
        if not self._is_whole:
            raise InputError("is_degenerate needs the whole result: solve again without `outputs`")
        if self._options is None:
            raise InputError("is_degenerate needs a plan whose own functions hold no traced values")
        found = for_user(is_degenerate(self._source, self._question, self._options.laws, self._solution))
        return bool(found) if isinstance(found, np.ndarray) and found.ndim == 0 else found

    @property
    def _diagnosis(self) -> Any:  # type: ignore[override]
        return self._findings.diagnosis if isinstance(self._findings, Inquiry) else self._findings

    def _message_in(self, measures: Measures) -> str:
        if isinstance(self._findings, Inquiry):
            return wording.message(measures, f"{self._diagnosis}\n{self._message}", self._diagnosis)
        return super()._message_in(measures)

    @property
    def diagnosis(self) -> Any:
        """Why there is no plan and what would give one; None when there is a plan."""
        return self._diagnosis and wording.worded_diagnosis(self._shown_measures, self._diagnosis)

    def _limits(self, binding: bool) -> list[Any]:
        return [] if self._has_passed_check and not binding else super()._limits(binding)

    @cached_property
    def network(self) -> Network:
        """The network with this plan as its setpoints."""
        if not self._is_whole:
            raise InputError("the plan's network needs the whole result: solve again without `outputs`")
        if self.ok is False:
            raise InputError(f"there is no plan to take setpoints from: {self.message}")
        return with_setpoints(
            self._source, self._solution, evaluate(setpoints_of, self._source, self._solution)
        )

    def _per_scenario(self) -> tuple[Any, ...]:
        bound, shape = self._lower_bound_kw, np.shape(self._solution.status)
        return (
            self._solution,
            bound if np.shape(bound) == shape else bound + np.zeros(shape),
            self._own_objective,
        )

    def _rebuilt(self, network: Network, *rest: Any) -> Self:
        return type(self)(
            network, rest[0], rest[1], options=self._options, own_objective=rest[2], question=self._question
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], _PlanNotes]:
        notes = _PlanNotes(self._message, self._findings, self._options, self._units, self._question)
        return (self._source, self._solution, self._lower_bound_kw, self._own_objective), notes

    @classmethod
    def tree_unflatten(cls, notes: _PlanNotes, children: tuple[Any, ...]) -> "Plan":
        network, solution, bound, own_objective = children
        plan = cls(
            network,
            solution,
            bound,
            notes.message,
            notes.diagnosis,
            notes.options,
            own_objective,
            notes.question,
        )
        return plan._in_units(notes.units)
