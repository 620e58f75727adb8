"""A network from a workbook's sheets or a folder's CSV files, with the keys of the network file."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

from gasjax._errors import InputError, name_some, notify
from gasjax._io import cells, json_text, limits, native, units
from gasjax._io.draft import Draft, Place, Row
from gasjax._io.sources import Source
from gasjax._io.tables import delimited, nesting
from gasjax._io.tables.table import IsKnown, Table, name_in
from gasjax._io.tables.workbook import Workbook
from gasjax._network.schema import ARC_TABLES, BY_NAME, BY_TABLE, STRUCTURAL_KEYS, TABLES, Attribute, singular
from gasjax._network.values import shown, suggestion

# The gas comes first, because volumes in the other tables need its density.
SHEETS = ("gas", "network", *TABLES, *nesting.COLUMNS)
_SINGLE = {"gas": (), "network": ("format", "version", "name", "friction")}

Opener = Callable[[IsKnown], Table | None]


class _Column(NamedTuple):
    key: str
    attribute: Attribute | None  # None for text
    unit: units.Unit | None


def sheet_named(title: str) -> str | None:
    form = cells.key_form(title)
    return next((sheet for sheet in SHEETS if form in (sheet, sheet.removesuffix("s"))), None)


def read_files(sources: list[Source], name: str) -> Draft:
    return _read([(source.stem, partial(_csv, source)) for source in sources], name)


def _csv(source: Source, is_known: IsKnown) -> Table | None:
    limits.require_within(source.size, limits.FILE_BYTES, "bytes in one file", source.name)
    return delimited.read(source, is_known)


def read_workbook(source: Source) -> Draft:
    book = Workbook(source)
    return _read([(title, partial(book.table, title)) for title in book.titles], source.name)


def _read(titled: list[tuple[str, Opener]], name: str) -> Draft:
    draft = Draft(name)
    openers = _sorted_out(titled, draft)
    flat: dict[str, list[tuple[Row, Place]]] = {}
    for sheet in (sheet for sheet in SHEETS if sheet in openers):
        table = openers[sheet](partial(_is_known, sheet))
        rows = list(_Reader(sheet, table, draft).rows()) if table else []
        if table is None:
            notify(f"{name}: the table {sheet} is empty")
        if sheet in nesting.COLUMNS:
            flat[sheet] = rows
        elif sheet == "network":
            draft.document |= rows[0][0] if rows else {}
        elif sheet == "gas":
            draft.document["gas"], draft.places["gas"] = (rows[0][0], [rows[0][1]]) if rows else ({}, [])
        else:
            for row, place in rows:
                draft.add(sheet, row, place)
    nesting.nest(flat, draft)
    _match_ends(draft.document)
    _refuse_totals(draft)
    draft.document = {"format": native.FORMAT, "version": native.VERSION} | draft.document
    native.check_version(draft.document, name)
    return draft


def _match_ends(document: Row) -> None:
    """Tables that were typed on different machines may store one node's id in different ways."""
    ids = {row["id"] for row in document.get("nodes", ()) if "id" in row}
    by_looks = {cells.looks(name): name for name in ids}
    for row in (row for table in ARC_TABLES for row in document.get(table, ())):
        for end in ("from", "to") if len(by_looks) == len(ids) else ():
            if end in row and row[end] not in ids:
                row[end] = by_looks.get(cells.looks(row[end]), row[end])


def _refuse_totals(draft: Draft) -> None:
    """Such a row would pass for a node. In the other tables it lacks its ends, and is refused for that."""
    document = draft.document
    joined = {
        row.get(end) for table in ARC_TABLES for row in document.get(table, ()) for end in ("from", "to")
    }
    for row, place in zip(document.get("nodes", ()), draft.places["nodes"], strict=True):
        if "id" in row and row["id"] not in joined and cells.is_total(row["id"]):
            draft.problems.add(
                place, f"{shown(row['id'])} is joined to nothing and looks like a sum; remove it"
            )


def _sorted_out(titled: list[tuple[str, Opener]], draft: Draft) -> dict[str, Opener]:
    openers: dict[str, Opener] = {}
    others: dict[str, Opener] = {}
    for title, opener in titled:
        sheet = sheet_named(title)
        if sheet in openers:
            draft.problems.add(Place(draft.source), f"there is more than one table of {sheet}")
        elif sheet:
            openers[sheet] = opener
        else:
            others[title] = opener
    if "summary" in others and _has_columns(others["summary"], "status", "message"):
        raise InputError(native.RESULTS_HINT, draft.source)
    absent = [sheet for sheet in SHEETS if sheet not in openers]
    for title, opener in others.items():
        # A misspelt table must not be passed over, as notes beside the network are.
        form = cells.key_form(title)
        near = difflib.get_close_matches(form, absent, n=1, cutoff=0.8)
        near += [sheet for sheet in absent if sheet in TABLES and f"_{sheet}_" in f"_{form}_"]
        if near:
            draft.problems.add(
                Place(draft.source), f"unknown table {shown(title)}; did you mean {near[0]!r}?"
            )
        elif _has_columns(opener, "id", "from", "to"):
            cause = f"has the columns from and to, so call it one of {', '.join(ARC_TABLES)}"
            draft.problems.add(Place(draft.source), f"the table {shown(title)} {cause}")
    if "nodes" not in openers:
        found = name_some(title for title, _ in titled)
        draft.problems.add(Place(draft.source), f"there is no table called nodes, only {found}")
    draft.problems.raise_any()
    if others:
        notify(f"{draft.source}: left out, because they are not tables of a network: {name_some(others)}")
    return openers


def _has_columns(opener: Opener, *keys: str) -> bool:
    try:
        table = opener(lambda title: cells.key_form(title) in keys)
    except InputError:
        return False
    return table is not None and {*keys} <= {cells.key_form(c) for c in table.header.cells}


@cache
def _columns(sheet: str) -> dict[str, _Column]:
    attributes = {"setpoint_" * item.setpoint + item.key: item for item in BY_TABLE.get(sheet, ())}
    words = [*{**STRUCTURAL_KEYS, **_SINGLE, **nesting.COLUMNS}[sheet]]
    words += ["setpoint"] if any(item.setpoint for item in attributes.values()) else []
    columns = {
        name: _Column(key, attributes[key], unit) for name, (key, unit) in units.spellings(attributes).items()
    }
    return columns | {word: _Column(word, None, None) for word in words}


def _is_known(sheet: str, title: str) -> bool:
    return cells.key_form(title) in _columns(sheet)


class _Reader:
    def __init__(self, sheet: str, table: Table, draft: Draft) -> None:
        self.sheet, self.table, self.draft = sheet, table, draft

    def rows(self) -> Iterator[tuple[Row, Place]]:
        table = self.table
        if self.sheet in _SINGLE and (left := self._key_column()) is not None:
            yield self._pairs(left)
            return
        titles = [name_in(cell) for cell in table.header.cells]
        columns = self._resolve({(table.header.line, i): title for i, title in enumerate(titles) if title})
        mark = table.decimal_mark({i for (_, i), column in columns.items() if column.attribute})
        for count, record in enumerate(table.records(), 1):
            limits.require_within(count, limits.ELEMENTS, "elements", table.file)
            place = table.place(record.line)
            first = record.cells[0] if record.cells else None
            # pandas numbers the rows in a first column with no title.
            if not titles[0] and first is not None and not cells.is_number(first):
                self.draft.problems.add(place, "column 1 holds a value, but has no name in the header")
            if fault := table.shape_fault(record):
                self.draft.problems.add(place, fault)
            elif self.sheet in _SINGLE and count > 1:
                self.draft.problems.add(place, f"the table {self.sheet} has one row of values, not more")
            else:
                filled = [(i, c) for (_, i), c in columns.items() if i < len(record.cells)]
                yield self._row([(record.line, i, c, record.cells[i]) for i, c in filled], mark), place

    def _key_column(self) -> int | None:
        """Where keys run down a column with each value beside its key, that column."""
        table = self.table
        records = [*table.above, table.header, *table.sample]
        down = Counter(i for record in records for i, cell in enumerate(record.cells) if self._is_key(cell))
        if not down:
            return None
        column, count = down.most_common(1)[0]
        across = sum(map(self._is_key, table.header.cells))
        beside = (table.header.cells[column + 1 :] or [None])[0]
        is_one_pair = count == across == 1 and beside is not None
        return (
            column
            if count > across or is_one_pair and (cells.is_number(beside) or not table.sample)
            else None
        )

    def _is_key(self, cell: Any) -> bool:
        return _is_known(self.sheet, name_in(cell))

    def _pairs(self, left: int) -> tuple[Row, Place]:
        table = self.table
        pairs: dict[int, list[Any]] = {}
        for record in [*table.above, table.header, *table.records()]:
            key, value = (record.cells[left:] + [None, None])[:2]
            is_title = not (pairs or self._is_key(key) or cells.is_number(value))
            if record.fault or any(cell is not None for cell in record.cells[left + 2 :]) and not is_title:
                cause = record.fault or "give only a key and its value"
                self.draft.problems.add(table.place(record.line), cause)
            elif not is_title:
                pairs[record.line] = [key, value]
        columns = self._resolve({(line, left): name_in(key) for line, (key, _) in pairs.items()})
        mark = cells.decimal_mark((value for _, value in pairs.values()), table.usual_mark)
        entries = [(line, left + 1, column, pairs[line][1]) for (line, _), column in columns.items()]
        return self._row(entries, mark), table.place(table.header.line)

    def _resolve(self, titles: dict[tuple[int, int], str]) -> dict[tuple[int, int], _Column]:
        known = _columns(self.sheet)
        keys = list(dict.fromkeys(column.key for column in known.values()))
        columns: dict[tuple[int, int], _Column] = {}
        for spot, title in titles.items():
            form = cells.key_form(title)
            if cells.is_remark(title):
                continue
            if form not in known:
                hint = units.missing_unit_hint(form, keys) or suggestion(form, keys)
                self.draft.problems.add(self.table.place(*spot), f"unknown key {shown(title)}{hint}")
            elif any(known[form].key == column.key for column in columns.values()):
                self.draft.problems.add(self.table.place(*spot), f"{known[form].key} is given twice")
            else:
                columns[spot] = known[form]
        return columns

    def _row(self, entries: list[tuple[int, int, _Column, Any]], mark: str | None) -> Row:
        row: Row = {}
        faults = []
        for line, position, column, cell in entries:
            try:
                value = None if cell is None else self._value(column, cell, mark)
            except ValueError as error:
                faults.append((self.table.place(line, position), f"{column.key} {error}"))
                continue
            if value is not None and column.key.startswith("setpoint"):
                held = value if column.key == "setpoint" else {column.key.removeprefix("setpoint_"): value}
                row.setdefault("setpoint", {}).update(held)
            elif value is not None:
                row[column.key] = value
        label = f"{singular(self.sheet)} {row['id']!r}" if "id" in row else self.sheet
        for place, text in faults:
            self.draft.problems.add(place, f"{label}: {text}")
        return row

    def _value(self, column: _Column, cell: Any, mark: str | None) -> Any:
        attribute = column.attribute
        if column.key in ("setpoint", "configurations"):
            return _structure(cell, dict if column.key == "setpoint" else list)
        if column.key == "version":
            return int(version) if (version := cells.number(cell, mark)).is_integer() else version
        if column.key == "modes":
            return re.findall(r"\w+", cells.text(cell).lower())
        if column.key in ("kind", "table", "direction", "friction", "setpoint_mode"):
            return cells.key_form(cells.text(cell))
        if attribute is None or attribute.kind != "number":
            return cells.text(cell)
        if attribute.width:
            items = re.split(r",?\s+|;\s*", cells.text(cell).strip("[] "))
            items = items[0].split(",") if len(items) == 1 else items
            return [cells.number(item, cells.decimal_mark(items, ".")) for item in items]
        if column.key == "compressibility" and isinstance(cell, str) and cell.isalpha():
            return cell
        needs_density = column.unit is not None and column.unit.volume_at_k is not None
        factor, offset = units.conversion(column.unit, self._normal_density if needs_density else 0.0)
        return cells.number(cell, mark) * factor + offset

    @cached_property
    def _normal_density(self) -> float:
        gas = self.draft.document.get("gas", {})
        molar_mass = gas.get("molar_mass_kg_kmol", BY_NAME["molar_mass_kg_kmol"].default)
        return units.normal_density(gas.get("normal_density_kg_m3"), molar_mass)


def _structure(cell: Any, kind: type) -> Any:
    """A nested entry as JSON, or as pandas prints it."""
    text = cells.text(cell)
    try:
        value = json_text.parse(text if '"' in text else text.replace("'", '"'), "")
    except InputError:
        value = None
    if not isinstance(value, kind):
        raise ValueError(f"is {shown(text)}, but must be a JSON {'object' if kind is dict else 'list'}")
    return value
