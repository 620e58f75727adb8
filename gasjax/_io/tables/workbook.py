"""The sheets of an xlsx workbook, read row by row. Formulas are never evaluated."""

import datetime
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, repeat
from typing import Any

from gasjax._errors import InputError
from gasjax._io import cells, limits
from gasjax._io.sources import Source, open_zip
from gasjax._io.tables.table import SAMPLE_CELLS, SAMPLE_ROWS, IsKnown, Record, Table, find_header

SHEET_ROWS = 1_048_576

_FORMULA = re.compile(rb"<(?:\w{1,20}:)?f[ >]")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|\\.')


@contextmanager
def _faults_named(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part makes its parsers raise
        raise InputError(f"it is not a readable xlsx workbook: {str(error)[:200]}", name) from error


class Workbook:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.archive = open_zip(source, limits.WORKBOOK_BYTES)
        with _faults_named(source.name):
            self.values = self._open(data_only=True)
            self.titles: list[str] = [sheet.title for sheet in self.values.worksheets]
            # XlsxWriter and its like store 0 for every formula, and ask for a calculation on loading.
            parts = [name for name in self.archive.namelist() if name.endswith("/workbook.xml")]
            self.zero_is_placeholder = any(
                _AWAITS_CALCULATION.search(self.archive.read(p)) for p in parts[:1]
            )

    def _open(self, data_only: bool) -> Any:
        import openpyxl

        with warnings.catch_warnings():
            # They concern styles and extensions that openpyxl would not write back.
            warnings.simplefilter("ignore")
            stream = io.BytesIO(self.source.read())
            return openpyxl.load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)

    def table(self, title: str, is_known: IsKnown) -> Table | None:
        """None for an empty sheet."""
        records = self._records(title)
        first: list[Record] = []
        size = 0
        for record in islice(records, SAMPLE_ROWS):
            first.append(record)
            size += len(record.cells)
            if size > SAMPLE_CELLS:
                break
        if not first:
            return None
        position = find_header(first, is_known)[1]
        return Table(
            self.source.name, title, first[:position], first[position], first[position + 1 :], records
        )

    def _is_uncomputed(self, stored: Any) -> bool:
        if stored.value is None:
            return stored.data_type == "n"
        # Under a date's format the zero has become midnight.
        return self.zero_is_placeholder and stored.value in (0, datetime.time())

    def _records(self, title: str) -> Iterator[Record]:
        from openpyxl.utils import column_index_from_string

        name = self.source.name
        with _faults_named(name):
            sheet = self.values[title]
            # Read-only sheets tell neither of these, and both would pass for empty cells.
            markup = self.archive.read(sheet._worksheet_path)
            formulas = _rows(self._open(data_only=False)[title]) if _FORMULA.search(markup) else repeat(())
            merged: dict[int, list[tuple[int, int]]] = {}
            for letters, top, bottom in _MERGED.findall(markup):
                column = column_index_from_string(letters.decode()) - 1
                merged.setdefault(int(top), []).append((column, int(bottom)))
            del markup
            carried: dict[int, tuple[Any, int]] = {}
            count = 0
            for line, (row, written) in enumerate(zip(_rows(sheet), formulas, strict=False), 1):
                count += len(row)
                limits.require_within(count, limits.VALUES, "values", name)
                limits.require_within(line, SHEET_ROWS, "rows in a sheet", name)
                values = list(map(_value, row))
                for column, cell in enumerate(written):
                    if cell.data_type == "f" and self._is_uncomputed(row[column]):
                        values[column] = cells.UNCOMPUTED
                carried = {column: kept for column, kept in carried.items() if line <= kept[1]}
                for column, (value, _) in carried.items() if any(v is not None for v in values) else ():
                    values += [None] * (column + 1 - len(values))
                    values[column] = value
                carried |= {c: (values[c], bottom) for c, bottom in merged.get(line, ()) if c < len(values)}
                if any(value is not None for value in values):
                    yield Record(line, values)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs state a wrong size, which would cut rows off.
    sheet.reset_dimensions()
    return sheet.iter_rows()


class _Padded(int):
    """A number that the sheet shows with leading zeros. As an id it keeps them."""

    digits: int

    def __str__(self) -> str:
        return f"{int(self):0{self.digits}d}"


def _value(cell: Any) -> Any:
    value = cell.value
    if cell.data_type == "e":
        return cells.Unreadable(f"holds the error {value}")
    style = cell.number_format if type(value) in (int, float) and cell.has_style else ""
    if type(value) is int and re.fullmatch("00+", style):
        value = _Padded(value)
        value.digits = len(style)
    elif "%" in style and "%" in _LITERAL_IN_FORMAT.sub("", style) and abs(value) < 1e300:
        value = cells.Percentage(value)
    return cells.trimmed(value)
