"""The sheets that are no table of a network. One that looks like loads or physics must not be passed over."""

from collections.abc import Collection

from gasjax._io import cells
from gasjax._io.tables import headers, words
from gasjax._io.tables.glossary import how_to_skip
from gasjax._io.tables.sheets import LOAD_SHEETS, Sheet, sheet_named
from gasjax._io.tables.table import Table, name_in
from gasjax._network.unit_names import form
from gasjax._network.values import shown


def refusal(sheet: Sheet, ids: Collection[str], has_loads: bool) -> str:
    """Why a sheet cannot be left out, if that is so. `ids` are the elements', as `cells.loosely` has them."""
    title = headers.phrase_of(headers.tokens(sheet.name))
    table = sheet.peek(headers.is_physical)
    if table is None or not table.has_numbers or title & set(words.RECORDS.split()):
        return ""
    titles = [sheet.reading(header) for header in table.titles]
    physical = [header for header in titles if headers.is_physical(header)]
    is_topical = bool(title & set(words.TOPICS.split()))
    if _is_data_sheet(titles):
        cause = "is a machine's data sheet, which cannot be read: give the coefficients in a table machines"
    elif _lists_elements(table, ids) and (physical or is_topical):
        cause = "gives numbers for elements of the network: move its columns to their table"
        cause += ", or call it Supplies or Demands and give it a column Node"
    elif _holds_scenarios(titles, ids):
        if has_loads or len(table.sample) > 1 or sheet_named(sheet.name) not in LOAD_SHEETS:
            return ""
        cause = "has the only loads, with a column for each node: give it a row for each, and a column Node"
    elif _describes_gas(table, titles):
        cause = "gives properties of the gas: move them to the table gas"
    elif physical and is_topical or sheet_named(sheet.name) not in (None, "network"):
        named = f", with its column {shown(physical[0])}" if physical else ""
        cause = f"looks like a part of the network{named}, but is not read: see its name and its header"
    else:
        return ""
    return f"the table {shown(sheet.title)} {cause}; {how_to_skip(sheet.title)}"


def _is_data_sheet(titles: list[str]) -> bool:
    used = {word for title in titles for word in headers.tokens(title)}
    return "head" in used and bool(used & {"speed", "rpm", "flow"})


def _lists_elements(table: Table, ids: Collection[str]) -> bool:
    """Whether most cells of some column are ids. Numbers count only under a header that says so."""
    for position, title in enumerate(table.titles):
        column = table.column(position)
        if all(map(cells.is_number, column)) and not headers.names_elements(title):
            continue
        if 2 * sum(cells.loosely(name_in(cell)) in ids for cell in column) > len(column):
            return True
    return False


def _holds_scenarios(titles: list[str], ids: Collection[str]) -> bool:
    """`load_scenarios` reads such a table, which may well lie beside the network."""
    first = form(titles[0])
    has_names = first in words.SCENARIO_NAMES.split() and first not in ("name", "id")
    named = (title.rpartition(":")[2].partition("(")[0] for title in titles)
    return has_names or any(cells.loosely(name) in ids for name in named)


def _describes_gas(table: Table, titles: list[str]) -> bool:
    """Its keys may run across, or down beside their numbers."""
    rows = (record.cells for record in (*table.above, table.header, *table.sample))
    keys = [name_in(cell) for row in rows if any(map(cells.is_number, row)) for cell in row[:2]]
    return any(map(headers.is_gas_property, titles + keys))
