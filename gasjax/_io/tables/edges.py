"""One table of edges, sorted into pipes, valves, stations and so on by its column of kinds."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from gasjax._io import cells, limits
from gasjax._io.draft import Problems
from gasjax._io.tables import asides, headers, values, words
from gasjax._io.tables.sheets import EDGES, Sheet, is_known, sheet_named
from gasjax._io.tables.table import Record, Table, name_in
from gasjax._network.schema import ARC_TABLES, singular
from gasjax._network.unit_names import form
from gasjax._network.values import shown


def by_kind(sheet: Sheet, table: Table, problems: Problems) -> dict[str, Table]:
    """A table for each kind of arc, with the columns that its rows fill. Without kinds, all are pipes."""
    table.join_header(lambda title: is_known(EDGES, sheet.reading(title)), headers.is_unit)
    titles = [sheet.reading(title) for title in table.titles]
    position = next((at for at, title in enumerate(titles) if form(title) in words.KIND_COLUMNS), None)
    if position is None:
        return {"pipes": table}
    by_cell: dict[str, list[Record]] = defaultdict(list)
    for number, record in enumerate(table.records(), 1):
        limits.require_within(number, limits.ELEMENTS, "elements", table.file)
        # The reader of the pipes names what is no arc, or cannot be split into cells.
        is_aside = asides.statistic_named(asides.first_text(record)) or asides.is_sentence(record)
        is_aside = is_aside and _cell(record, position) is None or asides.is_marked_footnote(record)
        is_odd = is_aside or table.shape_fault(record)
        by_cell["pipes" if is_odd else name_in(_cell(record, position))].append(record)
    groups: dict[str, list[Record]] = defaultdict(list)
    for cell, records in by_cell.items():
        if (kind := sheet_named(cell)) in ARC_TABLES:
            groups[kind] += records
        else:
            kinds = ", ".join(map(singular, ARC_TABLES))
            cause = f"the kind of arc is {shown(cell)}, but must be one of {kinds}"
            problems.add(table.place(records[0].line, position), cause)
    tables = {}
    for kind, records in groups.items():
        records.sort(key=lambda record: record.line)
        idle = {at for at, title in enumerate(titles) if at == position or _is_idle(kind, title, records, at)}
        rows = [_without(record, idle) for record in records]
        tables[kind] = replace(table, header=_without(table.header, idle), sample=rows, rest=iter(()))
    return tables


def _cell(record: Record, position: int) -> Any:
    return record.cells[position] if position < len(record.cells) else None


def _is_idle(kind: str, title: str, records: Iterable[Record], position: int) -> bool:
    """Whether a column is for other kinds. Some programs fill it with zeros."""
    filled = {cell for record in records if not values.is_missing(cell := _cell(record, position))}
    if headers.meaning(kind, title):
        return not filled
    return all(cells.is_number(cell) and not name_in(cell).strip("0.,") for cell in filled)


def _without(record: Record, positions: set[int]) -> Record:
    return record._replace(cells=[None if at in positions else cell for at, cell in enumerate(record.cells)])
