"""A result's tables as DataFrames. pandas is imported on first use, so that the command starts quickly."""

from typing import TYPE_CHECKING

import numpy as np

from gasjax._report.arrays import ResultArrays
from gasjax._report.columns import ELEMENT_TABLES, columns_of, is_running, rows_of, tightest, totals
from gasjax._report.document import violation_rows
from gasjax._report.scenario_index import scenario_index
from gasjax._report.status import causes

if TYPE_CHECKING:
    from pandas import DataFrame, Index


def frame(result: ResultArrays, table: str) -> "DataFrame":
    """Indexed by id; for a batch, by scenario and id."""
    import pandas as pd

    measures = result._data_measures
    if not result._is_batch:
        ids, columns = rows_of(result, table, measures, context=True)
        found = {measures.key(key): values for key, values in columns.items()}
        return pd.DataFrame(found, index=pd.Index(list(ids), name="id"))
    found = {
        name: values.ravel() for name, values in measures.columns(columns_of(result, table), table).items()
    }
    levels = [scenario_index(result._source, len(result)), result._source._topology.ids[table]]
    whole = pd.DataFrame(found, index=pd.MultiIndex.from_product(levels, names=["scenario", "id"]))
    if table == "machines":
        return whole[is_running(found)] if found else whole.iloc[:0]
    return _taking_numbers(whole, levels[0])


def _taking_numbers(table: "DataFrame", scenarios: "Index") -> "DataFrame":
    from gasjax._report.named_frame import NamedFrame

    return table if scenarios.dtype.kind == "i" else NamedFrame(table)


def summary(result: ResultArrays) -> "DataFrame":
    import pandas as pd

    measures = result._data_measures
    found = {"status": result.status, **measures.columns(totals(result))}
    if result._solution.pressure_bar is not None:
        found |= {measures.key(key): values for key, values in tightest(result, measures).items()}
    if result._is_whole:
        found["within_limits"] = result.within_limits
    found["message"] = causes(result._solution) if result._is_batch else result._message_in(measures)
    table = pd.DataFrame({name: np.atleast_1d(values) for name, values in found.items()})
    scenarios = scenario_index(result._source, len(table))
    return _taking_numbers(table.set_axis(scenarios), scenarios)


def frames(result: ResultArrays) -> "dict[str, DataFrame]":
    import pandas as pd

    ids = result._source._topology.ids
    tables = {"summary": summary(result)}
    tables |= {table: frame(result, table) for table in ELEMENT_TABLES if ids[table]}
    if not result._is_batch and result._is_whole and result._broken:
        tables["violations"] = pd.DataFrame(violation_rows(result)).set_index("id")
    return {name: table for name, table in tables.items() if not table.empty}
