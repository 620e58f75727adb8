"""States, plans, sensitivities and comparisons as files."""

import json
import os
from collections.abc import Collection, Sequence
from typing import Any

from gasjax._errors import InputError
from gasjax._io import atomic
from gasjax._io.geojson.writing import result_text
from gasjax._io.sources import PathLike
from gasjax._io.tables.writing import Grid, write_csv
from gasjax._report.document import strict


def frames_of(result: Any) -> dict[str, Any]:
    """Each table with its ids as columns. An index that only counts the rows is left out."""
    frames = result.tables
    # A table of sensitivities has a column for each node, and a node may be called "id".
    if any(frame.index.name == "id" and "id" in frame for frame in frames.values()):
        title = _unused("id", [column for frame in frames.values() for column in frame])
        frames = {name: frame.rename_axis(title) for name, frame in frames.items()}
    return {name: frame.reset_index(drop=not any(frame.index.names)) for name, frame in frames.items()}


def _unused(title: str, taken: Collection[str]) -> str:
    while title in taken:
        title = f"source_{title}"
    return title


def records_of(sensitivities: Any) -> dict[str, Any]:
    """By id, except for the limits, of which one element may have several."""
    return {
        name: table.reset_index().to_dict("records") if name == "limits" else table.to_dict("index")
        for name, table in sensitivities.tables.items()
    }


def grid_of(frame: Any) -> Grid:
    plain = frame.astype(object).where(frame.notna(), None)
    return Grid(list(map(str, frame.columns)), plain.itertuples(index=False, name=None), len(frame))


def _stacked(result: Any) -> Any:
    """All tables as one, with a first column that says which table a row is from."""
    import pandas as pd

    frames = {name: frame for name, frame in frames_of(result).items() if len(frame)}
    # Text stays text, even in a column that is empty.
    texts = [dict.fromkeys(frame.select_dtypes(exclude="number"), "string") for frame in frames.values()]
    whole = pd.concat([f.astype(text) for f, text in zip(frames.values(), texts, strict=True)], keys=frames)
    leading = [column for column in ("scenario", "id") if column in whole]
    whole = whole[leading + [column for column in whole if column not in leading]]
    return whole.droplevel(1).rename_axis(_unused("table", whole.columns)).reset_index()


def write_one_csv(path: PathLike, result: Any) -> None:
    with atomic.replacing(path) as temporary:
        write_csv(temporary, grid_of(_stacked(result)))


def write_parquet(path: PathLike, result: Any) -> None:
    with atomic.replacing(path) as temporary:
        _stacked(result).to_parquet(temporary, index=False)


def write_geojson(path: PathLike, subject: Any) -> None:
    result = getattr(subject, "_result", subject)
    if result._is_batch:
        raise InputError(
            "GeoJSON takes one scenario: pick it from the batch, as in `result[i]`", os.fspath(path)
        )
    atomic.write_text(path, result_text(result._source, subject.tables))


def write_report(path: PathLike, result: Any, notices: Sequence[str] = ()) -> None:
    # The report needs matplotlib, which is slow to import.
    from gasjax._report.web.report import report

    atomic.write_text(path, report(result, notices))


def write_json(path: PathLike, result: Any) -> None:
    document = result.to_dict() if hasattr(result, "to_dict") else strict(records_of(result))
    atomic.write_text(path, json.dumps(document, ensure_ascii=False, allow_nan=False, indent=1) + "\n")
