"""A result's tables as DataFrames."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gasjax._report.columns import ELEMENT_TABLES, columns_of, is_running, rows_of
from gasjax._report.document import totals, violation_rows
from gasjax._report.status import causes

if TYPE_CHECKING:
    from gasjax._report.results import Result


def frame(result: "Result", table: str) -> pd.DataFrame:
    """Indexed by id; for a batch, by scenario and id."""
    if not result._is_batch:
        ids, found = rows_of(result, table, context=True)
        return pd.DataFrame(found, index=pd.Index(list(ids), name="id"))
    found = {name: values.ravel() for name, values in columns_of(result, table).items()}
    levels = [range(len(result)), result._source._topology.ids[table]]
    whole = pd.DataFrame(found, index=pd.MultiIndex.from_product(levels, names=["scenario", "id"]))
    if table == "machines":
        return whole[is_running(found)] if found else whole.iloc[:0]
    return whole


def summary(result: "Result") -> pd.DataFrame:
    found = {name: np.atleast_1d(values) for name, values in totals(result).items()}
    message = causes(result._solution) if result._is_batch else [result.message]
    return pd.DataFrame({"status": np.atleast_1d(result.status), **found, "message": message}).rename_axis(
        "scenario"
    )


def frames(result: "Result") -> dict[str, pd.DataFrame]:
    ids = result._source._topology.ids
    tables = {"summary": summary(result)}
    tables |= {table: frame(result, table) for table in ELEMENT_TABLES if ids[table]}
    if not result._is_batch and result._is_whole and result.violations:
        tables["violations"] = pd.DataFrame(violation_rows(result.violations)).set_index("id")
    return {name: table for name, table in tables.items() if not table.empty}
