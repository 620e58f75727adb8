"""A network from a workbook's sheets or a folder's CSV files."""

from collections import defaultdict
from functools import partial

from gasjax._errors import name_some, notify
from gasjax._io import cells, limits, native
from gasjax._io.draft import Draft, Place, Problems, Row
from gasjax._io.sources import Source
from gasjax._io.tables import asides, delimited, headers, nesting, sheets, values
from gasjax._io.tables.columns import Readings
from gasjax._io.tables.rows import SINGLE, Context, Reader
from gasjax._io.tables.sheets import LOAD_SHEETS, SHEETS, Opener
from gasjax._io.tables.table import IsKnown, Table
from gasjax._io.tables.workbook import Workbook
from gasjax._network.schema import ARC_TABLES, TABLES
from gasjax._network.unit_names import form
from gasjax._network.values import shown, suggestion

Rows = list[tuple[Row, Place]]

# The keys that name another element, and its table.
_REFERENCES = dict.fromkeys(("from", "to", "fuel_node", "setpoint_node"), "nodes")
_REFERENCES |= {"station": "stations", "drive": "drives"}
_LOAD_KEYS = {"injection_kg_s", "injection_mw", "~supply_kg_s", "~demand_kg_s"}


def read_files(sources: list[Source], name: str) -> Draft:
    return _read([(source.stem, partial(_csv, source)) for source in sources], name)


def _csv(source: Source, is_known: IsKnown) -> Table | None:
    limits.require_within(source.size, limits.FILE_BYTES, "bytes in one file", source.name)
    return delimited.read(source, is_known)


def read_workbook(source: Source) -> Draft:
    book = Workbook(source)
    return _read([(title, partial(book.table, title)) for title in book.titles], source.name)


def _read(titled: list[tuple[str, Opener]], name: str) -> Draft:
    draft = Draft(name, problems=Problems(merges_alike=True))
    openers, others = sheets.sorted_out(titled, draft)
    tables = {}
    for sheet, (title, opener) in openers.items():
        if table := opener(partial(sheets.is_header_cell, sheet)):
            tables[sheet] = title, table
        else:
            notify(f"{name}: the table {sheet} is empty")
    marks = set().union(*(values.marks_in(table) for _, table in tables.values()))
    context = Context(draft.problems, Readings(), marks, draft.caveat)
    readers = _readers(tables, context, others)
    if others:
        notify(f"{name}: left out, because they are not tables of a network: {name_some(others)}")
    # The rows under a faulty header would all be faulty for that one cause.
    draft.problems.raise_any()
    _fill(draft, readers, context)
    draft.document = {"format": native.FORMAT, "version": native.VERSION} | draft.document
    native.check_version(draft.document, name)
    for notice in context.readings.notices():
        notify(f"{name}: {notice}")
    return draft


def _readers(tables: dict[str, tuple[str, Table]], context: Context, others: list[str]) -> dict[str, Reader]:
    """Sheets such as Settings or Demands may hold anything. Those that do not fit are added to `others`."""
    readers: dict[str, Reader] = {}
    for sheet in (sheet for sheet in (*SHEETS, *LOAD_SHEETS) if sheet in tables):
        title, table = tables[sheet]
        if sheet in LOAD_SHEETS:
            loaded = readers["nodes"].position.keys() & _LOAD_KEYS if "nodes" in readers else _LOAD_KEYS
            fits = loaded <= {"demands": {"~supply_kg_s"}, "supplies": {"~demand_kg_s"}}.get(sheet, set())
            keys = {
                m.key
                for t in table.titles
                for text in (t, f"demand {t}")
                if (m := headers.meaning("nodes", text))
            }
            fits = fits and bool(keys & {"id", "~name"} and keys & _LOAD_KEYS)
        elif sheet == "network" and not sheets.own_name(title):
            trial = Context(Problems(), Readings(), context.marks, lambda _: None)
            Reader(sheet, title, table.sampled(), trial)
            fits = not trial.problems.found
        else:
            fits = True
        if fits:
            readers[sheet] = Reader(sheet, title, table, context)
            _require_ends(sheet, readers[sheet], context)
        else:
            others.append(title)
        if fits and not sheets.own_name(title):
            read = context.readings.headers
            read[title] = {"the table": "loads of the nodes" if sheet in LOAD_SHEETS else sheet} | read.get(
                title, {}
            )
    return readers


def _require_ends(sheet: str, reader: Reader, context: Context) -> None:
    """A missing column is one fault, where each row would report it again."""
    needed = ("from", "to") if sheet in ARC_TABLES else ("id",) if sheet == "nodes" else ()
    missing = [key for key in needed if key not in reader.position]
    if missing and reader.table.sample and not context.problems.found:
        place = reader.table.place(reader.table.header.line)
        context.problems.add(place, f"the table {sheet} has no column {' or '.join(map(repr, missing))}")


def _fill(draft: Draft, readers: dict[str, Reader], context: Context) -> None:
    for sheet in (sheet for sheet in SINGLE if sheet in readers):
        for row, place in readers[sheet].rows():
            _add_settings(draft, row, place)
    context.is_ours = "format" in draft.document
    # The arcs come first, because a row that no arc names may be a note and not a node.
    rows: dict[str, Rows] = {
        sheet: list(reader.rows())
        for sheet, reader in readers.items()
        if sheet not in (*SINGLE, "nodes", *LOAD_SHEETS)
    }
    ends = (row.get(end) for table in ARC_TABLES for row, _ in rows.get(table, ()) for end in ("from", "to"))
    joined = {cells.loosely(name) for name in set(ends) if name}
    rows |= {
        sheet: list(readers[sheet].rows(joined)) for sheet in ("nodes", *LOAD_SHEETS) if sheet in readers
    }
    if "nodes" in readers and "id" not in map(form, readers["nodes"].table.titles):
        _prefer_names([row for row, _ in rows["nodes"]], joined)
    for table in TABLES:
        if table in ARC_TABLES and table in readers and "id" not in readers[table].position:
            _name_by_ends(rows[table])
        for row, place in rows.get(table, ()):
            draft.add(table, row, place)
    ids = {table: _Ids(draft.document.get(table, [])) for table in set(_REFERENCES.values())}
    for row in (row for table in (*TABLES, "configurations") for row, _ in rows.get(table, ())):
        for key in row.keys() & _REFERENCES.keys():
            row[key] = ids[_REFERENCES[key]].match(row[key])
            if key.endswith("_node") and row[key] not in ids["nodes"].rows and values.is_blank(row[key]):
                del row[key]
    for sheet in LOAD_SHEETS:
        _add_loads(draft, rows.get(sheet, []), ids["nodes"])
    nesting.nest(rows, draft)
    for row, place in rows.get("nodes", ()) if not joined else ():
        if asides.statistic_named(row.get("id", "")) == "sum" and not context.is_ours:
            draft.problems.add(
                place, f"{shown(row['id'])} is joined to nothing and looks like a sum; remove it"
            )


def _add_settings(draft: Draft, row: Row, place: Place) -> None:
    """The keys of the gas and of the whole network may stand in either table."""
    for key, value in row.items():
        own = headers.meaning("network", key)
        is_gas = own is None or not own.is_own_word
        target = draft.document.setdefault("gas", {}) if is_gas else draft.document
        if target.setdefault(key, value) != value:
            draft.problems.add(place, f"{key} is given twice")
        if is_gas and not draft.places["gas"]:
            draft.places["gas"] = [place]


def _prefer_names(nodes: list[Row], joined: set[str]) -> None:
    """Of a column of numbers and one of names, the one that the arcs use holds the ids."""
    ids, names = ({cells.loosely(row[key]) for row in nodes if key in row} for key in ("id", "~name"))
    if len(names) == len(nodes) and joined & names and not joined & ids:
        for row in nodes:
            row["id"], row["~name"] = row["~name"], row.get("id")


def _name_by_ends(rows: Rows) -> None:
    counts: dict[str, int] = defaultdict(int)
    for row, _ in rows:
        name = f"{row.get('from')}-{row.get('to')}"
        counts[name] += 1
        row["id"] = name if counts[name] == 1 else f"{name} ({counts[name]})"


class _Ids:
    """A table's ids, found also by a second column of names, or in another letter case."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = {row["id"]: row for row in rows if "id" in row}
        self.by_looks: dict[str, set[str]] = defaultdict(set)
        self.loose: dict[str, set[str]] = defaultdict(set)
        for row in rows:
            for name in (row.get("id"), row.pop("~name", None)):
                if name and "id" in row:
                    self.by_looks[cells.looks(name)].add(row["id"])
                    self.loose[cells.loosely(name)].add(row["id"])

    def match(self, name: str) -> str:
        """The name itself, unless it fits exactly one id."""
        if name in self.rows:
            return name
        fitting = self.by_looks.get(cells.looks(name)) or self.loose.get(cells.loosely(name), set())
        return next(iter(fitting)) if len(fitting) == 1 else name


def _add_loads(draft: Draft, rows: Rows, ids: _Ids) -> None:
    """Several rows for one node add up."""
    for row, place in rows:
        names = [ids.match(name) for name in (row.pop("id", ""), row.pop("~name", ""))]
        node = next((ids.rows[name] for name in names if name in ids.rows), None)
        if node is None:
            draft.problems.add(place, f"there is no node {shown(names[0])}{suggestion(names[0], ids.rows)}")
            continue
        for key, value in row.items():
            found = headers.meaning("nodes", key)
            if key in node and found and found.key in _LOAD_KEYS:
                node[key] += value
            elif node.setdefault(key, value) != value:
                draft.problems.add(place, f"node {node['id']!r}: {key} is given twice")
