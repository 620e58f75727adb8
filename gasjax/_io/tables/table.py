"""A table as people save it: somewhere a header, and below it rows of cells."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, combinations, islice, zip_longest
from typing import Any, NamedTuple

from gasjax._io import cells, limits
from gasjax._io.draft import Place
from gasjax._network.unit_names import form, plain_name

IsKnown = Callable[[str], bool]

SAMPLE_ROWS = 1000
SAMPLE_CELLS = 200_000
_HEADER_WITHIN = 50


class Record(NamedTuple):
    """A row that is not empty. Cells are trimmed, and None where empty."""

    line: int
    cells: list[Any]
    fault: str = ""  # why it could not be split into cells


@dataclass
class Table:
    file: str
    sheet: str | None
    above: list[Record]
    header: Record
    sample: list[Record]  # the first rows, from which the style of the numbers is told
    rest: Iterator[Record]
    usual_mark: str | None = None  # the decimal mark that goes with the file's separator

    def __post_init__(self) -> None:
        limits.require_within(len(self.header.cells), limits.COLUMNS, "columns", self.file)

    def records(self) -> Iterator[Record]:
        return chain(self.sample, self.rest)

    def sampled(self) -> "Table":
        """A copy with the sample's rows only, which can be read without using this table up."""
        return replace(self, sample=list(self.sample), rest=iter(()))

    @property
    def titles(self) -> list[str]:
        return [name_in(cell) for cell in self.header.cells]

    @property
    def has_numbers(self) -> bool:
        records = (self.header, *self.sample)
        return any(cells.is_number(cells.with_unit(cell)[0]) for record in records for cell in record.cells)

    def column(self, position: int) -> list[Any]:
        """The sample's filled cells in one column."""
        found = (record.cells[position] for record in self.sample if position < len(record.cells))
        return [cell for cell in found if cell is not None]

    def join_header(self, is_measure: IsKnown, is_unit: IsKnown) -> Record | None:
        """Take a row of units, or a header's second row, into the titles. A row below the header is returned.

        `is_measure` tells whether a title names a number.
        """
        titles = self.titles
        for record in self.above[-1:] + self.sample[:1]:
            parts = [name_in(cell) for cell in record.cells]
            if any(map(cells.is_number, parts)) or any(isinstance(c, cells.Unreadable) for c in record.cells):
                continue
            is_below = record.line > self.header.line
            joined = _joined_titles(titles, parts, is_measure, is_unit)
            if is_below:
                pairs = zip(titles, parts, strict=False)
                has_units = any(is_measure(title) and is_unit(part) for title, part in pairs)
                # Dashes stand for the units of columns that have none.
                is_header = joined != titles or has_units or any(parts[1:]) and not any(map(form, parts))
            else:
                is_header = joined != titles and any(map(is_unit, parts[1:]))
            if is_header:
                self.header = Record(self.header.line, [title or None for title in joined])
                return self.sample.pop(0) if is_below else None
        return None

    def place(self, line: int, column: int | None = None) -> Place:
        if self.sheet is None:
            return Place(self.file, f"line {line}" + ("" if column is None else f", column {column + 1}"))
        spot = f"row {line}" if column is None else f"cell {_letters(column)}{line}"
        return Place(self.file, f"sheet {self.sheet!r}, {spot}")

    def shape_fault(self, record: Record) -> str:
        """Why a row's cells may not stand under the right names, if that is so."""
        names = self.header.cells
        width = max((column + 1 for column, name in enumerate(names) if name is not None), default=0)
        if record.fault:
            return record.fault
        if self.sheet is None and len(record.cells) < width:
            return f"it has {len(record.cells)} cells, but the header has {width}"
        for column, cell in enumerate(record.cells[1:], 1):
            if cell is not None and (column >= width or names[column] is None):
                return f"column {column + 1} holds a value, but has no name in the header"
        return ""


def _joined_titles(titles: list[str], parts: list[str], is_measure: IsKnown, is_unit: IsKnown) -> list[str]:
    joined, group = [], ""
    for title, part in zip_longest(titles, parts, fillvalue=""):
        # A title that is merged over several columns stands in the first of them.
        group = title or group
        both = with_unit(group, part)
        if not form(part) or part == title or not group:
            joined.append(title)
        else:
            joined.append(both if is_measure(both) or is_unit(part) and is_measure(group) else title)
    return joined


def with_unit(title: str, unit: str) -> str:
    """A title with the unit from another cell, unless it gives that unit already."""
    words = form(title).split("_")[:20]
    spans = ("_".join(words[start:stop]) for start, stop in combinations(range(1, len(words) + 1), 2))
    return title if plain_name(unit) in map(plain_name, spans) else f"{title} ({unit.strip('()[] ')})"


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def find_header(records: Iterable[Record], is_known: IsKnown) -> tuple[int, int]:
    """How many names are known in the best header, and its position. What stands above it is a title."""
    best, widest = (0, 0), 0
    for position, record in enumerate(islice(records, _HEADER_WITHIN)):
        filled = [cell for cell in record.cells if cell is not None]
        # Ids may be numbers, so a row of data can look like a header. But it is no wider than the header.
        if len(filled) > widest or not any(map(cells.is_number, filled)):
            known = sum(is_known(name_in(cell)) for cell in filled)
            best = (known, position) if known > best[0] else best
        widest = max(widest, len(filled))
    return best


def name_in(cell: Any) -> str:
    """A header cell, or a scenario's name, as text."""
    try:
        return "" if cell is None else cells.text(cell)
    except ValueError:
        return str(cell).removesuffix(" 00:00:00")
