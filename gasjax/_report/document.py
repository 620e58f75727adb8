"""A result as the JSON document of `--json`."""

from math import isfinite
from typing import Any

import numpy as np

from gasjax._report import wording
from gasjax._report.arrays import ResultArrays
from gasjax._report.columns import ELEMENT_TABLES, objective_columns, rows_of, totals

_ALWAYS = ("nodes", "pipes", "stations")


def document(result: ResultArrays) -> dict[str, Any]:
    if result._is_batch:
        scenarios, names = (
            [document(scenario) for scenario in result],
            result._source._scenario_names,
        )
        if names is not None:
            scenarios = [{"scenario": str(name), **one} for name, one in zip(names, scenarios, strict=True)]
        return {"message": result.message, "scenarios": scenarios}
    measures = result._data_measures
    found: dict[str, Any] = {"status": result.status, "message": result._message_in(measures)}
    found |= dict.fromkeys(map(measures.key, ("fuel_kw", "lower_bound_kw"))) | measures.columns(
        totals(result)
    )
    found |= objective_columns(result)
    for table in ELEMENT_TABLES:
        if table in _ALWAYS or result._source._topology.count(table):
            ids, columns = rows_of(result, table, measures, context=False)
            lists = {measures.key(key): values.tolist() for key, values in columns.items()}
            found[table] = {id_: {name: lists[name][row] for name in lists} for row, id_ in enumerate(ids)}
    found["violations"] = violation_rows(result) if result._is_whole else None
    if result._diagnosis is not None:
        found["diagnosis"] = wording.converted_diagnosis(measures, result._diagnosis).to_dict()
    return strict(found)


def violation_rows(result: ResultArrays) -> list[dict[str, Any]]:
    measures = result._data_measures
    return [wording.converted_limit(measures, limit).to_dict() for limit in result._broken]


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
