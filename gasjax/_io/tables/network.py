"""A network from a workbook's sheets or a folder's CSV files."""

from collections import defaultdict
from functools import partial

from gasjax._errors import name_some, notify
from gasjax._io import cells, limits, native
from gasjax._io.draft import Draft, Place, Problems, Row
from gasjax._io.sources import Source
from gasjax._io.tables import asides, delimited, edges, headers, loads, nesting, sheets, unread, values
from gasjax._io.tables.columns import Readings
from gasjax._io.tables.glossary import Glossary
from gasjax._io.tables.rows import Context, Reader
from gasjax._io.tables.sheets import EDGES, LOAD_SHEETS, SHEETS, SINGLE, Opener, Sheet
from gasjax._io.tables.table import IsKnown, Table
from gasjax._io.tables.workbook import Workbook
from gasjax._network.schema import ARC_TABLES, TABLES
from gasjax._network.unit_names import form
from gasjax._network.values import shown, suggestion

Rows = list[tuple[Row, Place]]
Opened = dict[str, tuple[Sheet, Table]]

# The keys that name another element, and its table.
_REFERENCES = dict.fromkeys(("from", "to", "fuel_node", "setpoint_node"), "nodes")
_REFERENCES |= {"station": "stations", "drive": "drives"}
# How the keys begin that say which gas it is.
_GAS_KEYS = ("composition", "molar_mass", "specific_gravity")


def read_files(sources: list[Source], name: str, glossary: Glossary) -> Draft:
    return _read([(source.stem, partial(_csv, source)) for source in sources], name, glossary)


def _csv(source: Source, is_known: IsKnown) -> Table | None:
    limits.require_within(source.size, limits.FILE_BYTES, "bytes in one file", source.name)
    return delimited.read(source, is_known)


def read_workbook(source: Source, glossary: Glossary) -> Draft:
    book = Workbook(source)
    return _read([(title, partial(book.table, title)) for title in book.titles], source.name, glossary)


def _read(titled: list[tuple[str, Opener]], name: str, glossary: Glossary) -> Draft:
    """Reading goes on past a fault wherever it can, so that one error lists them all."""
    draft = Draft(name, problems=Problems(merges_alike=True))
    names = sheets.names_of([title for title, _ in titled], glossary)
    given = [Sheet(title, own, opener, glossary) for (title, opener), own in zip(titled, names, strict=True)]
    chosen, others = sheets.sorted_out(given, draft)
    tables = _opened(chosen, draft)
    marks = set().union(*(values.marks_in(table) for _, table in tables.values()))
    context = Context(draft.problems, Readings(), marks, draft.caveat, glossary)
    readers = _readers(tables, context, others)
    draft.incomplete = {reader.sheet for reader in readers.values() if reader.lacks_columns}
    has_ids = "nodes" not in readers or "id" in readers["nodes"].position
    if has_ids or not draft.problems.found:
        _fill(draft, readers, context)
    _leave_out(others, draft)
    for fault in glossary.unused():
        draft.problems.add(Place(name), fault)
    if not has_ids:
        # Every arc would be faulty for this one cause.
        draft.problems.raise_any()
    draft.document = {"format": native.FORMAT, "version": native.VERSION} | draft.document
    native.check_version(draft.document, name)
    for notice in () if draft.problems.found else context.readings.notices():
        notify(f"{name}: {notice}")
    return draft


def _opened(chosen: dict[str, Sheet], draft: Draft) -> Opened:
    tables: Opened = {}
    for role, sheet in chosen.items():
        table = sheet.open(partial(sheets.is_header_cell, role))
        if table is None:
            notify(f"{draft.source}: the table {role} is empty")
        elif role != EDGES:
            tables[role] = sheet, table
        else:
            for kind, part in edges.by_kind(sheet, table, draft.problems).items():
                if kind in chosen:
                    both = name_some([chosen[kind].title, sheet.title])
                    draft.problems.add(Place(draft.source), f"there is more than one table of {kind}: {both}")
                else:
                    tables[kind] = sheet, part
    return tables


def _readers(tables: Opened, context: Context, others: list[Sheet]) -> dict[str, Reader]:
    """Sheets such as Settings or Demands may hold anything. Those that do not fit are added to `others`."""
    readers: dict[str, Reader] = {}
    for role in (role for role in dict.fromkeys((*SINGLE, *SHEETS, *LOAD_SHEETS)) if role in tables):
        sheet, table = tables[role]
        is_own = sheets.own_name(sheet.name) is not None
        if not is_own and not _fits(role, sheet, table, context):
            others.append(sheet)
            continue
        if not is_own and sheets.sheet_named(sheet.name) != EDGES:
            context.readings.note(
                sheet.title, "the table", "loads of the nodes" if role in LOAD_SHEETS else role
            )
        readers[role] = Reader(role, sheet.title, table, context)
        _require_ends(role, readers[role], context)
    return readers


def _fits(role: str, sheet: Sheet, table: Table, context: Context) -> bool:
    if role in LOAD_SHEETS:
        titles = [sheet.reading(title) for title in table.titles]
        keys = {found.key for title in titles if (found := headers.meaning("nodes", title))}
        has_loads = any(headers.is_physical(text) for title in titles for text in (title, f"demand {title}"))
        return bool(keys & {"id", "~name"}) and has_loads
    if role in ("network", "analysis"):
        trial = Context(Problems(), Readings(), context.marks, lambda _: None, context.glossary)
        reader = Reader(role, sheet.title, table.sampled(), trial)
        return not trial.problems.found or bool(reader.position.keys() - {"name", "version", "format"})
    return True


def _require_ends(sheet: str, reader: Reader, context: Context) -> None:
    """A missing column is one fault, where each row would report it again."""
    needed = ("from", "to") if sheet in ARC_TABLES else ("id",) if sheet == "nodes" else ()
    missing = [key for key in needed if key not in reader.position]
    if missing and reader.table.sample and not reader.lacks_columns:
        place = reader.table.place(reader.table.header.line)
        context.problems.add(place, f"the table {sheet} has no column {' or '.join(map(repr, missing))}")
        reader.lacks_columns = True


def _leave_out(others: list[Sheet], draft: Draft) -> None:
    if not others:
        return
    rows = (row for table in TABLES for row in draft.document.get(table, ()))
    ids = {cells.loosely(row["id"]) for row in rows if "id" in row}
    has_loads = any(key.startswith("injection_") for row in draft.document.get("nodes", ()) for key in row)
    for fault in filter(None, (unread.refusal(sheet, ids, has_loads) for sheet in others)):
        draft.problems.add(Place(draft.source), fault)
    if not draft.problems.found:
        titles = name_some(sheet.title for sheet in others)
        notify(f"{draft.source}: left out, because they are not tables of a network: {titles}")


def _fill(draft: Draft, readers: dict[str, Reader], context: Context) -> None:
    for sheet in (sheet for sheet in SINGLE if sheet in readers):
        for row, place in readers[sheet].rows():
            _add_settings(draft, row, place)
        _check_composition(draft, readers[sheet])
    for reader in readers.values():
        for position, column in reader.columns.items():
            if column.meaning.basis and reader.titles[position].sample:
                draft.state_basis(
                    column.meaning.basis, reader.titles[position].text, reader.titles[position].place
                )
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
    if "nodes" in readers and "id" not in (form(title.text) for title in readers["nodes"].titles.values()):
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
            if key.endswith("_node") and row[key] not in ids["nodes"].rows and values.is_missing(row[key]):
                del row[key]
    _add_loads(draft, [entry for sheet in LOAD_SHEETS for entry in rows.get(sheet, ())], ids["nodes"])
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


def _check_composition(draft: Draft, reader: Reader) -> None:
    """A gas that is only named must not be taken for a title, nor shares by mass for shares by mole."""
    place = reader.table.place(reader.table.header.line)
    if reader.is_by_mass():
        draft.problems.add(place, "gas: the shares are by mass, but must be by mole or by volume")
    is_described = any(key.startswith(_GAS_KEYS) for key in draft.document.get("gas", ()))
    named = [] if is_described or reader.sheet != "gas" else reader.gases_named()
    if any(gas != named[0] for gas in named):
        draft.problems.add(place, f"gas: {name_some(named)} need their shares")
    elif named:
        draft.document.setdefault("gas", {})["composition"] = named.pop()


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
    by_node: dict[str, Rows] = defaultdict(list)
    for row, place in rows:
        names = [ids.match(name) for name in (row.pop("id", ""), row.pop("~name", ""))]
        if node := next((name for name in names if name in ids.rows), None):
            by_node[node].append((row, place))
        else:
            draft.problems.add(place, f"there is no node {shown(names[0])}{suggestion(names[0], ids.rows)}")
    for node, entries in by_node.items():
        loads.add_to_node(ids.rows[node], entries, draft.problems)
