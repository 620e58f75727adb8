"""A result as the JSON document of `--json`."""

from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from gasjax._report.columns import ELEMENT_TABLES, fuel_kg_s, rows_of

if TYPE_CHECKING:
    from gasjax._report.results import Result

_ALWAYS = ("nodes", "pipes", "stations")


def document(result: "Result") -> dict[str, Any]:
    if result._is_batch:
        return {"message": result.message, "scenarios": [document(scenario) for scenario in result]}
    found = {"status": result.status, "message": result.message, "fuel_kw": None, "lower_bound_kw": None}
    found |= totals(result)
    for table in ELEMENT_TABLES:
        if table in _ALWAYS or result._source._topology.count(table):
            ids, columns = rows_of(result, table, context=False)
            lists = {name: values.tolist() for name, values in columns.items()}
            found[table] = {id_: {name: lists[name][row] for name in lists} for row, id_ in enumerate(ids)}
    found["violations"] = violation_rows(result.violations) if result._is_whole else None
    diagnosis = getattr(result, "diagnosis", None)
    if diagnosis is not None:
        found["diagnosis"] = diagnosis.to_dict()
    return strict(found)


def totals(result: "Result") -> dict[str, Any]:
    found = {}
    if result._solution.station_fuel_kw is not None:
        found = {"fuel_kw": result.fuel_kw} | fuel_kg_s(result, result.fuel_kw)
    if hasattr(result, "lower_bound_kw"):
        found["lower_bound_kw"] = np.broadcast_to(result.lower_bound_kw, np.shape(result.ok))[()]
    return found


def violation_rows(violations: list[Any]) -> list[dict[str, Any]]:
    return [violation.to_dict() for violation in violations]


def strict(value: Any) -> Any:
    """Plain Python types, with None for the numbers that JSON lacks."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float):
        return value + 0.0 if isfinite(value) else None
    return value
