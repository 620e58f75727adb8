"""Tables to CSV files and workbooks. Numbers keep every digit, and text stays text."""

import csv
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

from gasjax._errors import InputError
from gasjax._io import atomic, cells
from gasjax._io.sources import PathLike
from gasjax._io.tables.workbook import SHEET_ROWS
from gasjax._network.values import shown

_CELL_LENGTH = 32_767
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")


class Grid(NamedTuple):
    header: Sequence[str]
    rows: Iterable[Sequence[Any]]
    length: int


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return " ".join(map(str, value))
    return None if value != value else value


def write_csv(path: Path, grid: Grid) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(cells.guarded, grid.header))
        for row in grid.rows:
            writer.writerow(
                [cells.guarded(cell) if isinstance(cell, str) else cell for cell in map(_plain, row)]
            )


def write_folder(path: PathLike, grids: Mapping[str, Grid], ours: Collection[str]) -> None:
    """One CSV file for each table. Files of `ours` that an earlier save left there are removed."""
    folder = Path(path)
    if not folder.is_dir():
        with atomic.new_folder(folder) as fresh:
            for name, grid in grids.items():
                write_csv(fresh / f"{name}.csv", grid)
        return
    # All are written before any takes its name. Nodes go first and return last, so a mix cannot be loaded.
    with ExitStack() as stack:
        for name in sorted(grids, key=lambda name: name != "nodes"):
            write_csv(stack.enter_context(atomic.replacing(folder / f"{name}.csv")), grids[name])
        for name in {*ours} - grids.keys() | {"nodes"}:
            (folder / f"{name}.csv").unlink(missing_ok=True)


def write_workbook(path: PathLike, grids: Mapping[str, Grid]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    def cell_for(sheet: Any, value: Any) -> Any:
        if value is None or isinstance(value, bool | int):
            return value
        is_number = isinstance(value, float) and isfinite(value)
        text = repr(float(value)) if is_number else str(value)
        if len(text) > _CELL_LENGTH or _NOT_IN_XML.search(text):
            raise InputError(f"a workbook cannot hold the text {shown(text)}; use JSON", os.fspath(path))
        cell = WriteOnlyCell(sheet, text)
        # Left to itself, openpyxl takes "=..." for a formula and drops a number's seventeenth digit.
        cell.data_type = "n" if is_number else "s"
        return cell

    for name, grid in grids.items():
        if grid.length >= SHEET_ROWS:
            raise InputError(f"{name} has {grid.length:,} rows, more than a sheet holds; use Parquet or CSV")
    with atomic.replacing(path) as temporary, ExitStack() as sheets:
        book = Workbook(write_only=True)
        for name, grid in grids.items():
            sheet = book.create_sheet(name)
            sheets.callback(lambda sheet=sheet: sheet.closed or sheet.close())  # type: ignore[misc]
            sheet.freeze_panes = "A2"
            for column, title in enumerate(grid.header, 1):
                sheet.column_dimensions[get_column_letter(column)].width = max(len(title) + 2, 14)
            sheet.append([cell_for(sheet, title) for title in grid.header])
            for row in grid.rows:
                sheet.append([cell_for(sheet, _plain(value)) for value in row])
        book.save(temporary)
