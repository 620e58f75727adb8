"""The pressures and flows of overloaded scenarios, which a result shows only in its training signals."""

from typing import Any, NamedTuple

import numpy as np

from gasjax._model.solution import KEPT_IN_OVERLOAD, Cause, Solution
from gasjax._physics.types import HostIndex, HostValues
from gasjax._programs import is_tracer, picking


def _kept_fields(solution: Solution) -> dict[str, Any]:
    fields = {name: getattr(solution, name) for name in KEPT_IN_OVERLOAD}
    return {name: values for name, values in fields.items() if values is not None}


def _is_overloaded(solution: Solution) -> Any:
    """In NumPy wherever the causes are known, because every eager JAX operation compiles."""
    cause = solution.cause if is_tracer(solution.cause) else np.asarray(solution.cause)
    return cause == int(Cause.NEGATIVE_PRESSURE)


def hidden(solution: Solution) -> Solution:
    """With NaN, and so with zero derivatives, in the overloaded scenarios."""
    is_overloaded = _is_overloaded(solution)
    if not is_tracer(is_overloaded) and not is_overloaded.any():
        return solution
    fields = {}
    for name, values in _kept_fields(solution).items():
        fields[name] = picking.where(is_overloaded[..., None], np.nan, values)
    return solution._replace(**fields)


class SetAside(NamedTuple):
    """The numbers that were taken out of a batch."""

    row: HostIndex  # by scenario: its row in each of `fields`, or -1
    fields: dict[str, HostValues]

    def of_scenarios(self, index: Any) -> "SetAside":
        return self._replace(row=self.row[index])

    def put_back(self, solution: Solution) -> Solution:
        is_aside = self.row >= 0
        fields: dict[str, Any] = {}
        for name, rows in self.fields.items():
            fields[name] = np.array(getattr(solution, name))
            fields[name][is_aside] = rows[self.row[is_aside]]
        return solution._replace(**fields)


def set_aside(batch: Solution) -> SetAside | None:
    """Write NaN over the overloaded scenarios, and return what they held.

    None if there are none, or if the arrays are JAX's memory, which cannot be written to.
    """
    scenarios = np.flatnonzero(_is_overloaded(batch))
    if not len(scenarios):
        return None
    arrays = _kept_fields(batch)
    try:
        for values in arrays.values():
            values.flags.writeable = True
    except (AttributeError, ValueError):
        return None
    row = np.full(len(batch.cause), -1)
    row[scenarios] = np.arange(len(scenarios))
    fields = {}
    for name, values in arrays.items():
        fields[name] = values[scenarios]
        values[scenarios] = np.nan
        values.flags.writeable = False
    return SetAside(row, fields)
