"""`save`: a network or a result, in the format that the path's ending names."""

import os
from pathlib import Path
from typing import Any

from gasjax._errors import InputError, name_some
from gasjax._io import atomic, cells, native, results
from gasjax._io.draft import Row
from gasjax._io.matgas import writing as matgas
from gasjax._io.sources import PathLike
from gasjax._io.tables import nesting
from gasjax._io.tables.network import SHEETS
from gasjax._io.tables.writing import Grid, write_folder, write_workbook
from gasjax._network.network import Network
from gasjax._network.schema import TABLES
from gasjax._network.values import shown

_FOLDER = ""
_ENDINGS = {"network": (".json", ".xlsx", ".m"), "result": (".json", ".xlsx", ".csv", ".parquet")}


def save(subject: Network | Any, path: PathLike) -> None:
    """Write a network as .json, .xlsx, .m (matgas) or, with no ending, a folder of CSV tables.

    A state, a plan or sensitivities go to .json, .xlsx, .csv, .parquet or such a folder.
    What a format cannot hold is named in a warning. The path never holds half a file.
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"save takes a network or a result, and then a path, not {shown(path)}")
    path = os.path.expanduser(path)
    if isinstance(subject, Network):
        _save_network(subject, path, ending_for("network", path))
    elif hasattr(subject, "tables"):
        _save_result(subject, path, ending_for("result", path))
    else:
        raise InputError(f"save takes a network or a result, not {shown(subject)}")


def ending_for(what: str, path: PathLike) -> str:
    """The ending that names the format of a "network" or a "result"."""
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


def _save_network(net: Network, path: PathLike, ending: str) -> None:
    document = document_of(net)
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
    single = {".json": results.write_json, ".csv": results.write_one_csv, ".parquet": results.write_parquet}
    if ending in single:
        single[ending](path, result)
        return
    grids = {name: results.grid_of(frame) for name, frame in results.frames_of(result).items()}
    if ending == ".xlsx":
        write_workbook(path, grids)
    else:
        _require_not_holding(path, "a network", _holds_network(Path(path)))
        write_folder(path, grids, (*TABLES, "summary", "violations", "limits"))


def _holds_network(folder: Path) -> bool:
    """Results have a summary or limits beside their nodes; a network has neither."""
    present = {name for name in ("nodes", "summary", "limits") if (folder / f"{name}.csv").exists()}
    return present == {"nodes"}


def _require_not_holding(path: PathLike, what: str, holds: bool) -> None:
    if holds:
        raise InputError(
            f"the folder holds {what}, which this would overwrite; choose another", os.fspath(path)
        )
