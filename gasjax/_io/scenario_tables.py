"""Scenario tables in CSV, workbooks and Parquet, as blocks of numbers."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import filterfalse, islice
from typing import Any, TypeVar

import numpy as np

from gasjax._errors import InputError, name_some, notify
from gasjax._io import cells, limits
from gasjax._io.draft import Place, Problems
from gasjax._io.scenario_columns import LOADS, Column, Header
from gasjax._io.scenario_context import Asides, with_title_units
from gasjax._io.scenario_signs import with_signs
from gasjax._io.sources import Source
from gasjax._io.tables import asides, delimited, headers
from gasjax._io.tables.table import SAMPLE_ROWS, Record, Table, name_in
from gasjax._io.tables.values import marks_in, marks_of
from gasjax._io.tables.workbook import Workbook
from gasjax._network.unit_names import form
from gasjax._network.values import shown
from gasjax._physics.types import HostValues

T = TypeVar("T")

# Lines that Arrow refuses are split up until so few are left, and those are read cell by cell.
_FEW_LINES = 32


@dataclass
class Block:
    values: HostValues  # (columns, rows), NaN where a cell is empty
    names: list[str] | None
    lines: list[int]
    errors: dict[int, str]


def batches(items: Iterator[T], size: int) -> Iterator[list[T]]:
    return iter(lambda: list(islice(items, size)), [])


def _joined(blocks: list[Block]) -> Block:
    starts = np.cumsum([0, *(len(block.lines) for block in blocks)]).tolist()
    return Block(
        np.concatenate([block.values for block in blocks], axis=1),
        None if blocks[0].names is None else [name for block in blocks for name in block.names or ()],
        [line for block in blocks for line in block.lines],
        {
            start + i: text
            for start, block in zip(starts, blocks, strict=False)
            for i, text in block.errors.items()
        },
    )


class Rows:
    """Reads a table cell by cell. The header is checked at once, the rows as they are asked for."""

    def __init__(self, table: Table, header: Header) -> None:
        self.table, self.header = table, header
        self.units_row = table.join_header(header.is_measure, headers.is_unit)
        self.titles = table.titles
        self.columns, self.name_position, faults = header.columns(self.titles)
        self._refuse(faults)
        if self.name_position == 0 and not self.titles[0] and table.sample and not table.column(0):
            self.name_position = None
        self.marks = marks_of(
            table,
            (table.column(c.position) for c in self.columns if c.holds_numbers),
            marks_in(table) if table.sheet else None,
        )
        has_loads = any(column.attribute.name in LOADS for column in self.columns)
        self.asides = Asides(table, self.name_position, has_loads, self.marks)
        around = [table.sheet or "", *asides.texts([*table.above, *self.asides.notes[-5:]])]
        try:
            self.columns = with_title_units(self.columns, around, header.net, table.file)
            self.columns = with_signs(self.columns, around, header.net, self._sample, table.file)
        except ValueError as error:
            raise InputError(str(error), table.file) from None
        self._refuse(
            [
                (c.position, f"column {shown(c.title)} {text}")
                for c in self.columns
                if (text := header.unit_fault(c))
            ]
        )
        used = {column.position for column in self.columns}
        if totals := [t for i, t in enumerate(self.titles) if i not in used and header.is_total(t)]:
            notify(f"{table.file}: left out, because it looks like a sum of the others: {name_some(totals)}")

    def _refuse(self, faults: list[tuple[int, str]]) -> None:
        problems = Problems()
        for position, text in faults:
            problems.add(self.place(self.table.header.line, position), text)
        problems.raise_any()

    def _sample(self, column: Column) -> HostValues:
        """The first numbers of a column."""
        rows = (row for row in self.asides.plain or self.table.sample if column.position < len(row.cells))
        return np.array(asides.numbers_among((row.cells[column.position] for row in rows), self.marks))

    def place(self, line: int, position: int | None = None) -> Place:
        return self.table.place(line, position)

    def fault(self, line: int, column: Column, text: str) -> str:
        return f"{self.place(line, column.position).spot}: {shown(column.title)} {text}"

    def blocks(self, size: int, skip: int) -> Iterator[Block]:
        records = filterfalse(self.asides.is_aside, self.table.records())
        return map(self._by_cell, batches(islice(records, skip, None), size))

    def _require_computed(self, records: list[Record]) -> None:
        """Such formulas are a fault of the whole workbook, which one save in a spreadsheet mends."""
        used = {column.position for column in self.columns} | {self.name_position}
        problems = Problems()
        for record in records if self.table.sheet else ():
            for position in (
                i for i, cell in enumerate(record.cells) if cell is cells.UNCOMPUTED and i in used
            ):
                cause = f"{shown(self.titles[position])} {cells.UNCOMPUTED.cause}"
                problems.add(self.place(record.line, position), cause)
        problems.raise_any()

    def _by_cell(self, records: list[Record]) -> Block:
        self._require_computed(records)
        values = np.full((len(self.columns), len(records)), np.nan)
        names, errors = [], {}
        for index, record in enumerate(records):
            row = record.cells + [None] * (len(self.titles) - len(record.cells))
            names.append(name_in(row[self.name_position or 0]))
            if fault := self.table.shape_fault(record):
                errors[index] = f"{self.place(record.line).spot}: {fault}"
                continue
            for number, column in enumerate(self.columns):
                try:
                    values[number, index] = self.header.value(column, row[column.position], self.marks)
                except ValueError as error:
                    errors.setdefault(index, self.fault(record.line, column, str(error)))
        return Block(values, None if self.name_position is None else names, [r.line for r in records], errors)

    def _by_column(self, arrays: list[Any], lines: list[int], is_text_file: bool) -> Block:
        """From Arrow arrays. What is not a number is read once for each distinct value."""
        import pyarrow as pa

        def cleaned(cell: Any) -> Any:
            cell = cells.trimmed(cell)
            return cells.unguarded(cell) if cell and is_text_file else cell

        values = np.empty((len(self.columns), len(lines)))
        errors: dict[int, str] = {}
        for number, column in enumerate(self.columns):
            array = arrays[column.position]
            is_numeric = pa.types.is_floating(array.type) or pa.types.is_integer(array.type)
            if is_numeric and column.holds_numbers:
                values[number] = array.to_numpy(zero_copy_only=False)
                continue
            coded = array.dictionary_encode()
            distinct = [*coded.dictionary.to_pylist(), None]
            codes = coded.indices.cast(pa.int64()).fill_null(len(distinct) - 1).to_numpy()
            meanings, causes = np.full(len(distinct), np.nan), {}
            for code, cell in enumerate(distinct):
                try:
                    meanings[code] = self.header.value(column, cleaned(cell), self.marks)
                except ValueError as error:
                    causes[code] = str(error)
            values[number] = meanings[codes]
            for index in np.flatnonzero(np.isin(codes, list(causes))).tolist():
                errors.setdefault(index, self.fault(lines[index], column, causes[codes[index]]))
        names = None
        if self.name_position is not None:
            names = [
                cell
                if type(cell) is str and cell[:1].isalnum() and cell[-1].isalnum()
                else name_in(cleaned(cell))
                for cell in arrays[self.name_position].to_pylist()
            ]
        return Block(values, names, lines, errors)


class CsvRows(Rows):
    """Arrow parses plain rows fast. Any other row goes to the shared reader, whose word is final."""

    def __init__(self, source: Source, header: Header) -> None:
        if (text := delimited.read(source, header.is_known)) is None:
            raise InputError("the table is empty", source.name)
        self.text = text
        super().__init__(self.text, header)

    def blocks(self, size: int, skip: int) -> Iterator[Block]:
        return map(self._block, batches(islice(self._lines(), skip, None), size))

    def _lines(self) -> Iterator[delimited.Line]:
        may_be_aside, separator = asides.MAY_BE_ASIDE.match, self.text.separator
        for line in islice(self.text.lines, self.units_row is not None, None):
            if not (may_be_aside(line[1]) and self.asides.is_aside(delimited.split(line, separator))):
                yield line

    def _block(self, lines: list[delimited.Line]) -> Block:
        if (arrays := self._plain(lines)) is not None:
            return self._by_column(arrays, [number for number, _ in lines], is_text_file=True)
        if len(lines) <= _FEW_LINES:
            return self._by_cell([delimited.split(line, self.text.separator) for line in lines])
        return _joined([self._block(part) for part in batches(iter(lines), -(-len(lines) // _FEW_LINES))])

    def _plain(self, lines: list[delimited.Line]) -> list[Any] | None:
        import pyarrow as pa
        from pyarrow import csv

        data = "\n".join([text for _, text in lines]).encode()
        # Arrow is more lenient about quotes than the shared reader.
        if self.marks.decimal is None or (
            b'"' in data and not delimited.is_plainly_quoted(data, self.text.separator)
        ):
            return None
        types = [pa.string() if title else pa.null() for title in self.titles]
        if self.name_position is not None:
            types[self.name_position] = pa.string()
        for column in self.columns:
            types[column.position] = pa.float64() if column.holds_numbers else pa.string()
        names = list(map(str, range(len(types))))
        try:
            parsed = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=min(len(data) + 1, 2**24)),
                csv.ParseOptions(delimiter=self.text.separator),
                csv.ConvertOptions(
                    column_types=dict(zip(names, types, strict=True)),
                    null_values=[""],
                    decimal_point=self.marks.decimal,
                ),
            )
        except pa.ArrowException:
            return None
        arrays = [column.combine_chunks() for column in parsed.columns]
        numeric = (array for array in arrays if pa.types.is_floating(array.type))
        # The word "nan" would pass for an empty cell.
        if any(np.isnan(array.to_numpy(zero_copy_only=False)).sum() > array.null_count for array in numeric):
            return None
        return arrays if parsed.num_rows == len(lines) else None


class ParquetRows(Rows):
    def __init__(self, source: Source, header: Header) -> None:
        self.source = source
        with parquet_file(source) as file:
            titles = [cells.trimmed(name) for name in file.schema_arrow.names]
            self.first = next(file.iter_batches(SAMPLE_ROWS, use_threads=False), None)
        super().__init__(Table(source.name, None, [], Record(0, titles or [None]), [], iter(())), header)

    def place(self, line: int, position: int | None = None) -> Place:
        return Place(self.source.name, f"row {line}" if line else "")

    def _sample(self, column: Column) -> HostValues:
        import pyarrow as pa

        array = pa.array([], pa.float64()) if self.first is None else self.first.column(column.position)
        is_numeric = pa.types.is_floating(array.type) or pa.types.is_integer(array.type)
        return array.to_numpy(zero_copy_only=False) if is_numeric else np.empty(0)

    def blocks(self, size: int, skip: int) -> Iterator[Block]:
        held: list[Block] = []
        count = 0
        for block in self._stored_blocks(size, skip):
            held.append(block)
            count += len(block.lines)
            if count >= size:
                whole = held[0] if len(held) == 1 else _joined(held)
                yield _part(whole, 0, size)
                count -= size
                held = [_part(whole, size, size + count)] if count else []
        if count:
            yield _joined(held)

    def _stored_blocks(self, size: int, skip: int) -> Iterator[Block]:
        with parquet_file(self.source) as file:
            done = 0
            for group in range(file.num_row_groups):
                rows = file.metadata.row_group(group).num_rows
                if done + rows <= skip:
                    done += rows
                    continue
                for batch in file.iter_batches(size, row_groups=[group], use_threads=False):
                    first, done = max(done, skip), done + batch.num_rows
                    if done > first:
                        arrays = batch.slice(batch.num_rows - (done - first)).columns
                        yield self._by_column(arrays, list(range(first + 1, done + 1)), is_text_file=False)


def _part(block: Block, start: int, stop: int) -> Block:
    names = None if block.names is None else block.names[start:stop]
    errors = {index - start: text for index, text in block.errors.items() if start <= index < stop}
    return Block(block.values[:, start:stop], names, block.lines[start:stop], errors)


@contextmanager
def parquet_file(source: Source) -> Iterator[Any]:
    import pyarrow as pa
    from pyarrow import parquet

    with source.open() as stream:
        try:
            yield parquet.ParquetFile(stream, buffer_size=io.DEFAULT_BUFFER_SIZE * 8, pre_buffer=False)
        except (pa.ArrowException, OverflowError) as error:
            raise InputError(
                f"it is not a readable Parquet table: {str(error)[:200]}", source.name
            ) from error


def workbook_rows(source: Source, header: Header) -> Rows:
    """From the sheet called scenarios, or else from the only sheet that names a node or an attribute."""
    book = Workbook(source)
    named = [title for title in book.titles if form(title) in ("scenarios", "scenario")]
    limits.require_within(len(book.titles), limits.FILES, "sheets", source.name)
    tables = [table for title in named or book.titles if (table := book.table(title, header.is_known))]
    fitting = [table for table in tables if header.columns(table.titles)[0]]
    if len(fitting or tables) != 1:
        sheets = name_some(book.titles)
        raise InputError(
            f"call the sheet with the scenarios 'scenarios'; the sheets are {sheets}", source.name
        )
    return Rows((fitting or tables)[0], header)
