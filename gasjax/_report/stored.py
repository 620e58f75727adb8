"""A solution with its network: its status, its units and the scenarios of a batch."""

import copy
import datetime
from collections.abc import Iterable, Iterator
from typing import Any, Self

import jax
import numpy as np

from gasjax._errors import InputError
from gasjax._model.question import Question
from gasjax._model.solution import INFEASIBLE, KEPT_IN_OVERLOAD, Solution
from gasjax._network.changes import batched_names
from gasjax._network.labels import ScenarioNames
from gasjax._network.network import Network
from gasjax._network.values import is_traced, to_device
from gasjax._programs import is_tracer, is_transforming, members_in_float64
from gasjax._report import overloads, wording
from gasjax._report.measures import AS_TYPED, RELEASED, Choice, Measures, checked_choice
from gasjax._report.scenario_index import positions
from gasjax._report.status import failures, status_of


@members_in_float64
class StoredResult:
    """One scenario, or a batch along a leading axis."""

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
        return kept_field(self._solution if field in KEPT_IN_OVERLOAD else self._stored, field, name)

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


def with_all_numbers(net: Network) -> Network:
    """A user's objective sees numbers that are read on demand, but a kernel takes them all."""
    return net if isinstance(net._numbers, dict) else Network(net._topology, dict(net._numbers))


def kept_field(solution: Solution, field: str, name: str) -> Any:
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
