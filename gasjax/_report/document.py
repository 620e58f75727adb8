"""A result as the JSON document of `--json`."""

from math import isfinite
from typing import Any

import numpy as np

from gasjax._report.arrays import ResultArrays
from gasjax._report.columns import ELEMENT_TABLES, rows_of, totals

_ALWAYS = ("nodes", "pipes", "stations")


def document(result: ResultArrays) -> dict[str, Any]:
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
    if result._diagnosis is not None:
        found["diagnosis"] = result._diagnosis.to_dict()
    return strict(found)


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
