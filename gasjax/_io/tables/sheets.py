"""Which sheet or file holds which table of a network."""

import difflib
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

from gasjax._errors import InputError, name_some
from gasjax._io import native
from gasjax._io.draft import Draft, Place
from gasjax._io.tables import headers, nesting, words
from gasjax._io.tables.glossary import SKIPPED, Glossary
from gasjax._io.tables.table import IsKnown, Table, name_in
from gasjax._network.schema import ARC_TABLES, TABLES
from gasjax._network.unit_names import form
from gasjax._network.values import shown

SHEETS = ("gas", "network", *TABLES, *nesting.COLUMNS)
# These hold keys of the gas or of the whole network, and each may hold those of the other.
SINGLE = ("gas", "analysis", "network")
# These list the loads of some nodes, and are read into the nodes.
LOAD_SHEETS = ("supplies", "demands", "balance")
# This lists arcs of all kinds.
EDGES = "edges"

_MOST_WORDS = 12

Opener = Callable[[IsKnown], Table | None]


class Sheet(NamedTuple):
    """A sheet of a workbook, or a CSV file. Its headers are seen as `columns=` explains them."""

    title: str
    name: str  # the title without the words that the titles beside it share
    opener: Opener
    glossary: Glossary

    def reading(self, header: str) -> str:
        return self.glossary.reading(self.title, header)

    def open(self, is_known: IsKnown) -> Table | None:
        return self.opener(lambda header: is_known(self.reading(header)))

    def peek(self, is_known: IsKnown) -> Table | None:
        """For a sheet that may hold anything, and so is None where it is no table."""
        try:
            return self.open(is_known)
        except InputError:
            return None

    def headers(self, is_known: IsKnown) -> list[str]:
        table = self.peek(is_known)
        return list(map(self.reading, table.titles)) if table else []


@cache
def _names() -> dict[headers.Phrase, str]:
    return {
        phrase: sheet for sheet, listing in words.TABLE_NAMES.items() for phrase in headers.phrases(listing)
    }


def own_name(title: str) -> str | None:
    """The table whose name in the network file a title is."""
    return next((sheet for sheet in SHEETS if form(title) in (sheet, sheet.removesuffix("s"))), None)


def sheet_named(title: str) -> str | None:
    """The same, in any of the field's words: "2. Compressor Data" is stations."""
    parts = [part for part in headers.tokens(title) if part not in words.TABLE_FILLERS.split()]
    parts = parts[1:] if parts and parts[0].isdecimal() else parts
    phrase = headers.phrase_of(parts)
    # "Nodes and loads" are the nodes, but "Load nodes" are only some of them.
    if headers.phrase_of(parts[:1]) == {"node"} and phrase <= {"node", "supply", "demand"}:
        return "nodes"
    return (
        own_name(title) or own_name("_".join(parts)) or _names().get(phrase) or _names().get(phrase - {"gas"})
    )


def names_of(titles: Sequence[str], glossary: Glossary) -> list[str]:
    """What each sheet goes by. Beside Upland_bus, Upland_pipe goes by "pipe"."""
    names = [glossary.table_in(title) or title for title in titles]
    if any(sheet_named(name) == "nodes" for name in names):
        return names
    parts = [form(name).split("_")[:_MOST_WORDS] for name in names]
    for own in parts:
        for start, stop in combinations(range(len(own) + 1), 2):
            if sheet_named("_".join(own[start:stop])) != "nodes":
                continue
            short = [_between(own[:start], other, own[stop:]) for other in parts]
            tables = {sheet_named(name) for name in short if name}
            # Of several networks in one folder, none is picked.
            rivals = [other for other, name in zip(parts, short, strict=True) if not name]
            has_rival = any(set(own[start:stop]) <= set(other) for other in rivals)
            if len(tables - {None}) > 1 and not has_rival:
                return [new or old for new, old in zip(short, names, strict=True)]
    return names


def _between(prefix: list[str], parts: list[str], suffix: list[str]) -> str:
    """The words between a prefix and a suffix, or nothing if they are not there."""
    stop = len(parts) - len(suffix)
    fits = parts[: len(prefix)] == prefix and parts[stop:] == suffix
    return "_".join(parts[len(prefix) : stop]) if fits else ""


def tables_of(sheet: str) -> tuple[str, ...]:
    """The tables whose keys a sheet may have."""
    if sheet in SINGLE:
        return ("network", "gas") if sheet == "network" else ("gas", "network")
    if sheet == EDGES:
        return ARC_TABLES
    return ("nodes",) if sheet in LOAD_SHEETS else (sheet,)


def is_known(sheet: str, title: str) -> bool:
    return any(headers.meaning(table, title) for table in tables_of(sheet))


def is_header_cell(sheet: str, title: str) -> bool:
    """A cell that names the table, as "Nodes" or "Gas" does, may as well be the title above the header."""
    return is_known(sheet, title) and sheet_named(title) != sheet


def sorted_out(sheets: list[Sheet], draft: Draft) -> tuple[dict[str, Sheet], list[Sheet]]:
    """The sheet of each table, and the other sheets."""
    chosen: dict[str, Sheet] = {}
    others: list[Sheet] = []
    place = Place(draft.source)
    for sheet in sorted(sheets, key=lambda sheet: own_name(sheet.name) is None):
        table = sheet_named(sheet.name)
        is_own = own_name(sheet.name) is not None
        if sheet.name == SKIPPED and sheet.glossary.table_in(sheet.title):
            continue
        if table == EDGES and not _lists_arcs(sheet):
            others.append(sheet)
        elif table and table not in chosen and (is_own or _has_keys(sheet, table)):
            chosen[table] = sheet
        elif table in chosen and (is_own or not own_name(chosen[table].name)):
            both = name_some([chosen[table].title, sheet.title])
            draft.problems.add(place, f"there is more than one table of {table}: {both}")
        else:
            others.append(sheet)
    if any(map(_is_summary_of_results, others)):
        raise InputError(native.RESULTS_HINT, draft.source)
    absent = [table for table in SHEETS if table not in chosen]
    faults = {sheet.title: _misnamed(sheet, absent) for sheet in others}
    for fault in filter(None, faults.values()):
        draft.problems.add(place, fault)
    if "nodes" not in chosen:
        found = name_some(sheet.title for sheet in sheets)
        draft.problems.add(place, f"there is no table called nodes, only {found}")
        draft.problems.raise_any()
    return chosen, [sheet for sheet in others if not faults[sheet.title]]


def _misnamed(sheet: Sheet, absent: list[str]) -> str:
    """A misspelt table must not be passed over, as notes beside the network are."""
    near = difflib.get_close_matches(form(sheet.name), absent, n=1, cutoff=0.8)
    near += [table for table in absent if table in TABLES and f"_{table}_" in f"_{form(sheet.name)}_"]
    if near:
        return f"unknown table {shown(sheet.title)}; did you mean {near[0]!r}?"
    if _lists_arcs(sheet):
        names = ", ".join(ARC_TABLES)
        return f"the table {shown(sheet.title)} has the columns from and to, so call it one of {names}"
    return ""


def _is_summary_of_results(sheet: Sheet) -> bool:
    wanted = {"status", "message"}
    return sheet.name == "summary" and wanted <= set(map(form, sheet.headers(lambda h: form(h) in wanted)))


def _has_keys(sheet: Sheet, table: str) -> bool:
    # A sheet of settings may hold anything, but a damaged table of elements or loads is an error.
    found = (sheet.peek if table == "network" else sheet.open)(partial(is_header_cell, table))
    if found is None:
        return False
    titles = found.titles
    if table in SINGLE:
        # The keys may run down a column, under headings such as Property and Value.
        titles += [name_in(cell) for record in found.sample for cell in record.cells[:2]]
    return any(is_known(table, sheet.reading(title)) for title in titles)


def _lists_arcs(sheet: Sheet) -> bool:
    """From and To without a column of ids are as likely to be dates."""
    meanings = (
        headers.meaning("stations", header) for header in sheet.headers(partial(is_known, "stations"))
    )
    keys = {found.key for found in meanings if found}
    is_called_edges = sheet_named(sheet.name) == EDGES
    return {"from", "to"} <= keys and len(keys) > 2 or is_called_edges and _has_numbers(sheet)


def _has_numbers(sheet: Sheet) -> bool:
    table = sheet.open(partial(is_known, EDGES))
    return table is not None and table.has_numbers
