"""`save`: a network or a result, in the format that the path's ending names."""

import json
import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from gasjax._errors import InputError, name_some
from gasjax._io import atomic, cells, native, results
from gasjax._io.draft import Row
from gasjax._io.geojson import writing as geojson
from gasjax._io.matgas import writing as matgas
from gasjax._io.sources import PathLike
from gasjax._io.tables import nesting
from gasjax._io.tables.sheets import SHEETS
from gasjax._io.tables.writing import Grid, write_csv, write_folder, write_workbook
from gasjax._network.network import Network
from gasjax._network.schema import BY_TABLE, TABLES
from gasjax._network.units import ends_in_btu
from gasjax._network.values import shown
from gasjax._report.document import strict
from gasjax._report.measures import Measures, checked_choice
from gasjax._report.results import Result

_FOLDER = ""
_ENDINGS = {
    "network": (".json", ".xlsx", ".m", ".geojson"),
    "result": (".json", ".xlsx", ".csv", ".parquet", ".geojson", ".html"),
    "comparison": (".json", ".xlsx", ".csv", ".parquet"),
    "table of capacities": (".json", ".xlsx", ".csv", ".parquet"),
    "table of sensitivities": (".json", ".xlsx", ".csv", ".parquet", ".geojson"),
    "table of outages": (".json", ".xlsx", ".csv", ".parquet"),
}


def save(subject: Network | Any, path: PathLike, *, units: Any = None) -> None:
    """Write a network as .json, .xlsx, .geojson, .m (matgas) or, with no ending, a folder of CSV tables.

    A result, sensitivities or a comparison go to .json, .xlsx, .csv, .parquet or such a folder; one
    scenario also to .geojson, and to .html as a report. `units` is as for `with_units`.
    What a format cannot hold is named in a warning. The path never holds half a file.
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"save takes a network or a result, and then a path, not {shown(path)}")
    path = os.path.expanduser(path)
    if isinstance(subject, Network):
        _save_network(subject, path, ending_for("network", path), units)
    elif hasattr(subject, "with_units"):
        what = (
            "result"
            if isinstance(subject, Result)
            else "comparison"
            if hasattr(subject, "after")
            else "table of sensitivities"
        )
        ending = ending_for(what, path)
        _save_result(subject if units is None else subject.with_units(units), path, ending)
    elif isinstance(page := getattr(subject, "page", None), str):
        if Path(path).suffix.lower() != ".html" or units is not None:
            raise InputError(
                "a map is saved as .html, in the units that `explore` was given", os.fspath(path)
            )
        atomic.write_text(path, page)
    else:
        raise InputError(f"save takes a network or a result, not {shown(subject)}")


def save_capacities(table: Any, path: PathLike) -> None:
    _save_result(SimpleNamespace(tables={"nodes": table}), path, ending_for("table of capacities", path))


def ending_for(what: str, path: PathLike) -> str:
    """The ending that names the format of one of the subjects in `_ENDINGS`."""
    is_folder = os.fspath(path).endswith(("/", os.sep)) or os.path.isdir(path)
    ending = _FOLDER if is_folder else Path(path).suffix.lower()
    if ending not in (*_ENDINGS[what], _FOLDER):
        choices = f"{', '.join(_ENDINGS[what])}, or a folder of CSV tables (no ending, or a closing /)"
        raise InputError(f"a {what} is saved as {choices}", os.fspath(path))
    return ending


def document_of(net: Network) -> Row:
    if net._topology.pipe_law is not None:
        raise InputError(
            "only Python can hold a pipe_law: use net.replace(pipe_law=None), and set it again later"
        )
    return net.to_tables()


def _convert(document: Row, measures: Measures) -> None:
    """Give the elements' keys the endings of other units, which every reader of ours takes."""
    for table in (table for table in TABLES if table in document):
        for item in BY_TABLE[table]:
            key = measures.key(item.key)
            if key == item.key or item.width:
                continue
            values = measures.convert(item.name, np.asarray(getattr(measures.net, item.name)), table).tolist()
            for row, value in zip(document[table], values, strict=True):
                entries = row.get("setpoint", {}) if item.setpoint else row
                if entries.pop(item.key, None) is not None:
                    # Without its last digits, which are rounding, 850 psig comes back as 850.
                    entries[key] = float(f"{value:.14g}")
                    if ends_in_btu(key):
                        # Such a unit would make the file's basis gross.
                        document["gas"]["calorific_basis"] = measures.net.calorific_basis


def _save_network(net: Network, path: PathLike, ending: str, units: Any) -> None:
    document = document_of(net)
    if units is not None:
        if ending == ".m":
            raise InputError("a matgas file has units of its own, so leave `units` out", os.fspath(path))
        _convert(document, Measures(net, checked_choice(units, net)))
    if ending == ".geojson":
        atomic.write_text(path, geojson.network_text(net, document))
        return
    if ending == ".json":
        atomic.write_text(path, native.to_text(document))
        return
    names = [name for ids in net._topology.table_ids for name in ids] + [net.name] * bool(net.name)
    if odd := [
        name for name in names if cells.trimmed(name) != name or "\n" in name or "\r" in name or "\0" in name
    ]:
        cause = f"only JSON can hold ids with a line break, or with spaces at either end: {name_some(odd)}"
        raise InputError(cause, os.fspath(path))
    if ending == ".m":
        atomic.write_text(path, matgas.to_text(net))
        return
    tables = nesting.flatten({"format": native.FORMAT, "version": native.VERSION} | document)
    grids = {
        name: Grid(list(rows[0]), [list(r.values()) for r in rows], len(rows))
        for name, rows in tables.items()
    }
    if ending == ".xlsx":
        write_workbook(path, grids)
    else:
        _require_not_holding(path, "results", (Path(path) / "summary.csv").exists())
        write_folder(path, grids, SHEETS)


def _save_result(result: Any, path: PathLike, ending: str) -> None:
    single = {
        ".json": results.write_json,
        ".csv": results.write_one_csv,
        ".parquet": results.write_parquet,
        ".geojson": results.write_geojson,
        ".html": results.write_report,
    }
    if ending in single:
        single[ending](path, result)
        return
    grids = {name: results.grid_of(frame) for name, frame in results.frames_of(result).items()}
    if ending == ".xlsx":
        write_workbook(path, grids)
    else:
        _require_not_holding(path, "a network", _holds_network(Path(path)))
        write_folder(path, grids, (*TABLES, "summary", "violations", "limits"))


def save_outages(frame: Any, path: PathLike) -> None:
    """`frame` has its index as columns."""
    ending, grids = ending_for("table of outages", path), {"outages": results.grid_of(frame)}
    if ending == ".json":
        document = strict({"outages": frame.to_dict("records")})
        atomic.write_text(path, json.dumps(document, ensure_ascii=False, allow_nan=False, indent=1) + "\n")
    elif ending == ".xlsx":
        write_workbook(path, grids)
    elif ending == _FOLDER:
        _require_not_holding(path, "a network or results", (Path(path) / "nodes.csv").exists())
        write_folder(path, grids, ())
    else:
        with atomic.replacing(path) as temporary:
            if ending == ".csv":
                write_csv(temporary, grids["outages"])
            else:
                frame.to_parquet(temporary, index=False)


def _holds_network(folder: Path) -> bool:
    """Results have a summary or limits beside their nodes; a network has neither."""
    present = {name for name in ("nodes", "summary", "limits") if (folder / f"{name}.csv").exists()}
    return present == {"nodes"}


def _require_not_holding(path: PathLike, what: str, holds: bool) -> None:
    if holds:
        raise InputError(
            f"the folder holds {what}, which this would overwrite; choose another", os.fspath(path)
        )
