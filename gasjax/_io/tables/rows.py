"""One table of a network as rows with the network file's keys, each in the unit that was typed."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

from gasjax._io import cells, limits
from gasjax._io.draft import Place, Problems, Row
from gasjax._io.tables import asides, derived, headers, sheets, values, words
from gasjax._io.tables.columns import Column, Readings, Resolver, Title
from gasjax._io.tables.derived import Measure
from gasjax._io.tables.glossary import Glossary
from gasjax._io.tables.sheets import SINGLE
from gasjax._io.tables.table import Record, Table, name_in, with_unit
from gasjax._network import components, units
from gasjax._network.schema import ARC_TABLES, MODE_CODES, singular
from gasjax._network.unit_names import form
from gasjax._network.values import shown

_WORD_KEYS = ("kind", "table", "direction", "friction", "islands", "setpoint_mode", "calorific_basis")
_ID_KEYS = ("id", "from", "to", "name", "station", "drive", "machine", "configuration", "decision", "option")


@dataclass
class Context:
    """What the tables of one network share."""

    problems: Problems
    readings: Readings
    marks: set[str]  # the decimal marks that they use
    on_guess: Callable[[str], None]
    glossary: Glossary
    is_ours: bool = False  # whether gasjax wrote them


class Reader:
    """The header is checked at once, and the rows as they are asked for."""

    def __init__(self, sheet: str, title: str, table: Table, context: Context) -> None:
        self.title, self.table, self.context = title, table, context
        self.tables = sheets.tables_of(sheet)
        self.sheet = self.tables[0]
        # Where keys run down a column: for each line, the position of its value and the value.
        self.pairs: dict[int, tuple[int, Any]] | None = None
        if sheet in SINGLE and (left := self._key_column()) is not None:
            titles = self._titles_down(left)
        else:
            titles = self._titles_across(sheet)
        notes = [
            record
            for record in table.sample
            if asides.is_marked_footnote(record) or asides.is_sentence(record)
        ]
        around = [*asides.texts(table.above), *(asides.first_text(record) for record in notes[-5:])]
        flow_word = {"supplies": "supply", "demands": "demand"}.get(sheet, "")
        resolver = Resolver(title, self.tables, around, context.problems, context.readings, flow_word)
        self.titles = titles
        self.columns = resolver.columns(titles)
        self.lacks_columns = resolver.has_refused
        numeric = [titles[spot].sample for spot, column in self.columns.items() if _is_numeric(column)]
        self.marks = values.marks_of(table, numeric, context.marks, context.on_guess)
        self.position = {column.meaning.key: spot for spot, column in self.columns.items()}

    def _titles_across(self, sheet: str) -> dict[int, Title]:
        table = self.table

        def is_measure(typed: str) -> bool:
            title = self._reading(typed)
            found = (Column(name, m) for name in self.tables if (m := headers.meaning(name, title)))
            return any(map(_is_numeric, found)) or bool(headers.choice_in(self.sheet, title))

        table.join_header(is_measure, headers.is_unit)
        rows = [record for record in table.sample if not asides.is_marked_footnote(record)]
        return {
            position: Title(
                self._reading(text),
                table.place(table.header.line, position),
                [
                    row.cells[position]
                    for row in rows
                    if position < len(row.cells) and row.cells[position] is not None
                ],
                text,
            )
            for position, text in enumerate(table.titles)
            if text
        }

    def _reading(self, title: str) -> str:
        return self.context.glossary.reading(self.title, title)

    def _is_key(self, cell: Any) -> bool:
        return sheets.is_known(self.sheet, self._reading(name_in(cell)))

    def _key_column(self) -> int | None:
        """Where keys run down a column with each value beside its key, that column."""
        table = self.table
        records = [*(row for row in table.above if not _is_alone(row)), table.header, *table.sample]
        down = Counter(i for record in records for i, cell in enumerate(record.cells) if self._is_key(cell))
        if not down:
            return None
        column, count = down.most_common(1)[0]
        across = sum(map(self._is_key, table.header.cells))
        beside = (table.header.cells[column + 1 :] or [None])[0]
        is_pair = beside is not None and (cells.is_number(beside) or not table.sample)
        # In "Gas, Methane" the second word is a value, although it could be a key.
        keys = [found.key for title in table.titles[column:] if (found := headers.meaning("gas", title))]
        is_pair |= len(keys) == 2 and keys[0] == "composition" and keys[1].endswith("_share")
        # One row of keys has one row of values, and perhaps one of units, below it.
        return column if count > across or is_pair or count > 1 and len(table.sample) > 2 else None

    def _titles_down(self, left: int) -> dict[int, Title]:
        """On one side of a key stand its value and perhaps its unit, in either order, and any comment."""
        table = self.table
        self.pairs = {}
        titles: dict[int, Title] = {}
        remarks: set[int] = set()
        records = [*table.above, table.header, *table.records()]
        step = (
            1
            if not left or any(cell is not None for row in records for cell in row.cells[left + 1 :])
            else -1
        )
        for record in records:
            key, *rest = (record.cells + [None] * (left + 3))[left::step]
            is_heading = (
                not self._is_key(key) or _is_alone(record) or form(rest[0]) in ("value", "unit", "units")
            )
            if not titles and is_heading and not record.fault and not any(map(cells.is_number, rest)):
                remarks = {i for i, cell in enumerate(rest) if headers.is_remark(name_in(cell))}
                continue
            filled = [
                (i, cell) for i, cell in enumerate(rest) if i not in remarks and not values.is_missing(cell)
            ]
            is_prose = not filled and not self._is_key(key) and asides.is_sentence(record)
            if is_prose and values.known_gas(asides.first_text(record)):
                continue
            if is_prose or asides.is_marked_footnote(record):
                self._leave_out(record, "a note")
                continue
            text = name_in(key)
            if asides.statistic_named(text) == "sum" and asides.is_plain_summary(text):
                continue
            if component := components.named(text):
                # Its formula may stand beside its name.
                filled = [(i, cell) for i, cell in filled if components.named(cell) != component]
            stated = [(i, cell) for i, cell in filled if isinstance(cell, str) and headers.is_unit(cell)]
            if stated and (len(filled) > 1 or stated[0][0] > 0):
                filled.remove(stated[0])
                text = with_unit(text, stated[0][1])
            if record.fault or len(filled) > 1:
                cause = record.fault or "give only a key, its value and its unit"
                self.context.problems.add(table.place(record.line), cause)
                continue
            offset, value = filled[0] if filled else (0, None)
            self.pairs[record.line] = left + step * (1 + offset), value
            place = table.place(record.line, left)
            titles[record.line] = Title(self._reading(text), place, [value] if filled else [], text)
        return titles

    def gases_named(self) -> list[Any]:
        """The gases and blends that a table of the gas names in a cell that is no key's value."""
        records = [*self.table.above, self.table.header, *self.table.sample]
        # A component with an empty cell is not in the gas, unless the table has nothing else.
        has_values = any(title.sample for title in self.titles.values())
        keys = {title.typed for title in self.titles.values() if has_values}
        named = [values.known_gas(text) for text in asides.texts(records) if text not in keys]
        # "Natural gas" is as likely the title of the table.
        return [gas for gas in named if gas and not (has_values and gas == "natural_gas")]

    def is_by_mass(self) -> bool:
        """Whether the headings say that the shares of an analysis are by mass."""
        has_shares = any(key.endswith("_share") for key in self.position)
        texts = asides.texts([*self.table.above, self.table.header])
        return has_shares and any(re.search(words.BY_MASS, form(text)) for text in texts)

    def rows(self, joined: Collection[str] = ()) -> Iterator[tuple[Row, Place]]:
        """`joined` are the nodes that arcs name, in the form of `cells.loosely`."""
        table, problems = self.table, self.context.problems
        if self.pairs is not None:
            entries = [
                (line, self.pairs[line][0], c, self.pairs[line][1]) for line, c in self.columns.items()
            ]
            yield self._row(entries), table.place(table.header.line)
            return
        count, previous = 0, table.header.line
        has_index = not table.titles[0]
        for number, record in enumerate(table.records()):
            limits.require_within(number + 1, limits.ELEMENTS, "elements", table.file)
            is_apart, previous = count > 0 and record.line > previous + 1, record.line
            if what := self._aside(record, number, is_apart, joined):
                self._leave_out(record, what)
                continue
            count += 1
            place = table.place(record.line)
            first = record.cells[0] if record.cells else None
            # pandas numbers the rows in a first column with no title.
            if has_index and first is not None and not cells.is_number(first):
                problems.add(place, "column 1 holds a value, but has no name in the header")
            if fault := table.shape_fault(record):
                problems.add(place, fault)
            elif self.sheet in SINGLE and count > 1:
                problems.add(place, f"the table {self.sheet} has one row of values, not more")
            else:
                filled = [(i, column) for i, column in self.columns.items() if i < len(record.cells)]
                yield self._row([(record.line, i, column, record.cells[i]) for i, column in filled]), place

    def _cell(self, record: Record, key: str) -> Any:
        position = self.position.get(key)
        return None if position is None or position >= len(record.cells) else record.cells[position]

    def _aside(self, record: Record, number: int, is_apart: bool, joined: Collection[str]) -> str:
        """What a row is, if it is no element. A node that an arc names always is one."""
        name, text = self._cell(record, "id"), asides.first_text(record)
        if record.cells == self.table.header.cells:
            return "the header again"
        if self.sheet in SINGLE and values.known_gas(text):
            return ""
        if self.sheet == "nodes":
            names = (name, self._cell(record, "~name"))
            if not joined or any(
                cells.loosely(name_in(known)) in joined for known in names if known is not None
            ):
                return ""
        elif self.sheet in ARC_TABLES and not any(
            values.is_blank(self._cell(record, e)) for e in ("from", "to")
        ):
            # A footnote in CSV may have commas, but it has too few of them.
            is_short = bool(self.table.shape_fault(record))
            return "a note" if is_short and asides.is_marked_footnote(record) else ""
        is_alone = _is_alone(record) and bool(text)
        is_prose = asides.is_sentence(record) and not self.context.is_ours
        if asides.is_marked_footnote(record) or is_alone and (is_apart or is_prose):
            return "a note"
        if is_prose and self.table.shape_fault(record):
            return "a note"
        if self.sheet not in ("nodes", *ARC_TABLES):
            return ""
        above = self.table.sample[:number] if number < len(self.table.sample) else []
        if (statistic := asides.statistic_named(text)) is None:
            return "a sum" if name is None and asides.sums_up(record, above, "sum", self.marks) else ""
        # "Max Street" may be a customer whose pipe is missing.
        is_plain = (
            self.sheet != "nodes" or asides.is_plain_summary(text) and not (self.context.is_ours and is_alone)
        )
        return "a summary" if is_plain or asides.sums_up(record, above, statistic, self.marks) else ""

    def _leave_out(self, record: Record, what: str) -> None:
        text = asides.first_text(record)
        line = f"{'line' if self.table.sheet is None else 'row'} {record.line} of {self.title}"
        self.context.readings.left_out.append(f"{line}, {what}" + (f": {shown(text)}" if text else ""))

    def _row(self, entries: list[tuple[int, int, Column, Any]]) -> Row:
        row: Row = {}
        # Numbers keep their unit apart until those that depend on each other have been combined.
        measures: dict[str, Measure] = {}
        faults = []
        for line, position, column, cell in entries:
            key = column.meaning.key
            is_name = key in (*_ID_KEYS, "~name") or key.endswith("_node")
            if cell is None or key == "~name" and values.is_blank(cell):
                continue
            if not is_name and values.is_missing(cell):
                if not values.is_blank(cell):
                    self.context.readings.note(self.title, shown(cell), "an empty cell")
                continue
            try:
                if _is_numeric(column) and not (
                    key == "compressibility" and isinstance(cell, str) and cell.isalpha()
                ):
                    measures[key] = self._measure(column, cell)
                    if headers.holds_both_ways(column.table, column.meaning):
                        measures["~capacity"] = measures[key]
                else:
                    row |= self._entry(column, cell)
            except ValueError as error:
                faults.append((self.table.place(line, position), f"{column.meaning.spelled} {error}"))
        try:
            derived.combine(self.sheet, row, measures)
        except ValueError as error:
            faults.append((self.table.place(entries[0][0]), str(error)))
        label = f"{singular(self.sheet)} {row['id']!r}" if "id" in row else self.sheet
        for place, text in faults:
            self.context.problems.add(place, f"{label}: {text}")
        return row | {
            units.key_in(key, unit) if unit else key: value for key, (value, unit) in measures.items()
        }

    def _measure(self, column: Column, cell: Any) -> Measure:
        meaning = column.meaning
        value, unit = values.measured(cell, meaning.quantity, meaning.unit, self.marks)
        if unit is None and meaning.lacks_unit:
            raise ValueError(f"is {shown(cell)}, which has no unit")
        if meaning.scale < 0 and value < 0:
            raise ValueError(f"is {shown(cell)}, but under a header that says demand it must not be negative")
        return value * meaning.scale + 0.0, unit

    def _entry(self, column: Column, cell: Any) -> Row:
        key, attribute = column.meaning.key, headers.attributes(column.table).get(column.meaning.key)
        if key == "~status":
            return _status(self.sheet, cell)
        if key == "~reversible":
            return {key: values.flag(cell)}
        if attribute and attribute.kind == "flag":
            return {key: values.flag(cell) == (column.meaning.scale > 0)}
        if attribute and attribute.width:
            return {key: values.coefficients(cell)}
        if key in ("setpoint", "configurations"):
            return {key: values.structure(cell, dict if key == "setpoint" else list)}
        if key == "version":
            return {key: int(version) if (version := cells.number(cell, ".")).is_integer() else version}
        if key == "modes":
            return {key: re.findall(r"\w+", cells.text(cell).lower())}
        if key in ("gas", "composition"):
            return {key: values.gas(cell)}
        return {key: values.word(cell) if key in _WORD_KEYS else cells.text(cell)}


def _is_alone(record: Record) -> bool:
    return sum(cell is not None for cell in record.cells) == 1


def _is_numeric(column: Column) -> bool:
    meaning = column.meaning
    if attribute := headers.attributes(column.table).get(meaning.key):
        return attribute.kind == "number" and not attribute.width
    return meaning.quantity is not None or meaning.key == "specific_gravity"


def _status(table: str, cell: Any) -> Row:
    """Such a column holds either modes, or words for being in service."""
    text = values.word(cell) if not isinstance(cell, bool) else ""
    if text in MODE_CODES.get(table, ()):
        return {"setpoint_mode": text}
    if table == "stations" and text == "off":
        raise ValueError("is 'off', which may be bypass, closed or out of service: write one of these")
    return {"in_service": values.flag(cell)}
