"""Which sheet or file holds which table of a network."""

import difflib
from collections.abc import Callable
from functools import cache, partial

from gasjax._errors import InputError, name_some
from gasjax._io import native
from gasjax._io.draft import Draft, Place
from gasjax._io.tables import headers, nesting, words
from gasjax._io.tables.table import IsKnown, Table
from gasjax._network.schema import ARC_TABLES, TABLES
from gasjax._network.unit_names import form
from gasjax._network.values import shown

SHEETS = ("gas", "network", *TABLES, *nesting.COLUMNS)
# These list the loads of some nodes, and are read into the nodes.
LOAD_SHEETS = ("supplies", "demands", "balance")

Opener = Callable[[IsKnown], Table | None]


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


def is_known(sheet: str, title: str) -> bool:
    tables = {"gas": ("gas", "network"), "network": ("gas", "network")}.get(sheet, (sheet,))
    return any(headers.meaning("nodes" if table in LOAD_SHEETS else table, title) for table in tables)


def is_header_cell(sheet: str, title: str) -> bool:
    """A cell that names the table, as "Nodes" or "Gas" does, may as well be the title above the header."""
    return is_known(sheet, title) and sheet_named(title) != sheet


def sorted_out(
    titled: list[tuple[str, Opener]], draft: Draft
) -> tuple[dict[str, tuple[str, Opener]], list[str]]:
    """The title and opener of each table, and the titles of the other sheets."""
    openers: dict[str, tuple[str, Opener]] = {}
    others: dict[str, Opener] = {}
    for title, opener in sorted(titled, key=lambda pair: own_name(pair[0]) is None):
        sheet = sheet_named(title)
        if sheet and sheet not in openers and (own_name(title) or _keys_in(opener, sheet)):
            openers[sheet] = title, opener
        elif sheet in openers and (own_name(title) or not own_name(openers[sheet][0])):
            both = name_some([openers[sheet][0], title])
            draft.problems.add(Place(draft.source), f"there is more than one table of {sheet}: {both}")
        else:
            others[title] = opener
    if "summary" in others and {"status", "message"} <= _titles_in(others["summary"], ("status", "message")):
        raise InputError(native.RESULTS_HINT, draft.source)
    absent = [sheet for sheet in SHEETS if sheet not in openers]
    for title, opener in others.items():
        # A misspelt table must not be passed over, as notes beside the network are.
        near = difflib.get_close_matches(form(title), absent, n=1, cutoff=0.8)
        near += [sheet for sheet in absent if sheet in TABLES and f"_{sheet}_" in f"_{form(title)}_"]
        if near:
            draft.problems.add(
                Place(draft.source), f"unknown table {shown(title)}; did you mean {near[0]!r}?"
            )
        elif _lists_arcs(opener):
            cause = f"has the columns from and to, so call it one of {', '.join(ARC_TABLES)}"
            draft.problems.add(Place(draft.source), f"the table {shown(title)} {cause}")
    if "nodes" not in openers:
        found = name_some(title for title, _ in titled)
        draft.problems.add(Place(draft.source), f"there is no table called nodes, only {found}")
    draft.problems.raise_any()
    return openers, list(others)


def _opened(opener: Opener, is_title: IsKnown) -> Table | None:
    try:
        return opener(is_title)
    except InputError:
        return None


def _titles_in(opener: Opener, wanted: tuple[str, ...]) -> set[str]:
    table = _opened(opener, lambda title: form(title) in wanted)
    return set(map(form, table.titles)) if table else set()


def _keys_in(opener: Opener, sheet: str) -> bool:
    table = _opened(opener, partial(is_header_cell, sheet))
    return table is not None and any(is_known(sheet, title) for title in table.titles)


def _lists_arcs(opener: Opener) -> bool:
    """From and To without a column of ids are as likely to be dates."""
    table = _opened(opener, partial(is_known, "stations"))
    keys = {
        found.key
        for title in (table.titles if table else ())
        if (found := headers.meaning("stations", title))
    }
    return {"from", "to"} <= keys and len(keys) > 2
