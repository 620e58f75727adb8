"""Cells in the light of their table: which mark is the decimal one, and words for flags and gases."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from gasjax._errors import InputError, notify
from gasjax._io import cells, json_text
from gasjax._io.tables import words
from gasjax._io.tables.table import Table
from gasjax._network import components, units
from gasjax._network.unit_names import form
from gasjax._network.units import Unit
from gasjax._network.values import shown

_FLAGS = dict.fromkeys(words.YES.split(), True) | dict.fromkeys(words.NO.split(), False)
_SHARE = re.compile(r"(\d+(?:[.,]\d+)?(?:[eE]-\d+)?|\.\d+)\s*(%?)")
_COMPONENT = re.compile(r"[^\W\d]\w*(?:[ -][^\W\d]\w*)*")


class Marks(NamedTuple):
    """None where the table's numbers do not tell."""

    decimal: str | None
    thousands: str | None = None


def marks_of(
    table: Table,
    columns: Iterable[list[Any]],
    beside: set[str] | None = None,
    on_guess: Callable[[str], None] = notify,
) -> Marks:
    """From the cells of the columns of numbers, or else from the marks that the tables `beside` it use."""
    columns = [[cells.with_unit(cell)[0] for cell in dict.fromkeys(column)] for column in columns]
    used = [cells.decimal_marks(column) for column in columns]
    doubtful = [[cell for cell in column if cells.doubtful_mark(cell)] for column in columns]
    own: set[str] = set().union(*used)
    if len(own) > 1:
        return Marks(None)
    if own == {","}:
        # Programs write decimal points in any country, so 1.250 among decimal commas may have been pasted in.
        is_sure = any(marks and not found for marks, found in zip(used, doubtful, strict=True))
        is_sure |= any(
            "." in cell and "," in cell for column in columns for cell in column if isinstance(cell, str)
        )
        return Marks(",", "." if is_sure else None)
    if own:
        return Marks(".", ",")
    told = next(iter(beside)) if beside and len(beside) == 1 else None
    if told and table.usual_mark in (None, told):
        marks = Marks(told, cells.OTHER_MARK[told])
    else:
        marks = Marks(table.usual_mark or ".")
    guessed = (cell for found in doubtful for cell in found if cells.doubtful_mark(cell) in marks)
    if (cell := next(guessed, None)) and table.usual_mark != cells.doubtful_mark(cell):
        where = table.file if table.sheet is None else f"{table.file}, sheet {table.sheet!r}"
        on_guess(
            f"{where}: {shown(cell)} is ambiguous, since its mark may separate decimals or thousands; "
            f"reading it as {cells.number(cell, *marks):g}, and its like in the same way. "
            "Remove any thousands separators"
        )
    return marks


def marks_in(table: Table) -> set[str]:
    """The decimal marks of a table whose columns are not known yet. The first holds ids, such as 1.1."""
    found = {cell for record in table.sample for cell in record.cells[1:]}
    has_fractions = any(isinstance(cell, float) and not cell.is_integer() for cell in found)
    return cells.decimal_marks(found) or ({"."} if has_fractions else set())


def is_blank(cell: Any) -> bool:
    return cell is None or isinstance(cell, str) and cell.lower() in words.BLANKS


def is_missing(cell: Any) -> bool:
    """In the tables of a network, what programs write for a missing value is an empty cell too."""
    return is_blank(cell) or isinstance(cell, str) and cell.lower() in words.MISSING


def measured(cell: Any, quantity: str | None, unit: Unit | None, marks: Marks) -> tuple[float, Unit | None]:
    """A number and its unit: the cell's own if it has one, and else the column's."""
    if isinstance(cell, cells.Percentage) and quantity == "fraction":
        return float(cell), None
    with suppress(ValueError):
        return cells.number(cell, *marks), unit
    number, text = cells.with_unit(cell)
    own = units.unit_named(quantity, text) if quantity and text else None
    is_price = quantity in ("price", "fuel_price") and not form(text)
    return cells.number(number if own or is_price else cell, *marks), own or unit


def word(cell: Any) -> str:
    """A cell that names one of a few choices, as the network file spells it."""
    text = form(cells.text(cell))
    return words.SETTINGS.get(text, text)


def flag(cell: Any) -> bool:
    if isinstance(cell, bool):
        return cell
    text = cells.text(cell)
    if (found := _FLAGS.get(form(text.removesuffix(".0"))) if text[:1] != "-" else None) is None:
        raise ValueError(f"is {shown(cell)}, but must be yes or no, true or false, 1 or 0")
    return found


def gas(cell: Any) -> Any:
    """A name, JSON, or mole fractions in words: `natural_gas 0.9, hydrogen 0.1` or `90% methane + 10% H2`."""
    text = cells.text(cell)
    if text.startswith("{"):
        return structure(cell, dict)
    names = [word(name) for name in _COMPONENT.findall(text) if name not in ("and", "e")]
    names = [words.SETTINGS.get(short := name.removesuffix("_and"), short) for name in names]
    shares = [
        float(n.replace(",", ".")) / (100 if percent else 1)
        for n, percent in _SHARE.findall(_COMPONENT.sub(" ", text))
    ]
    if len(names) == 1 and not shares:
        return names[0]
    if (
        not names
        or len(shares) != len(set(names))
        or len(shares) != len(names)
        or re.search(r"-\s*[\d.]", text)
    ):
        raise ValueError(
            f"is {shown(text)}, but must be a name or fractions, as in natural_gas 0.9, hydrogen 0.1"
        )
    return dict(zip(names, shares, strict=True))


def known_gas(text: str) -> Any:
    """The name or the fractions, if the text is nothing but those of gases that have a name; else None."""
    try:
        found = gas(text)
    except ValueError:
        return None
    if isinstance(found, str):
        return components.named(found)
    return found if all(map(components.named, found)) else None


def structure(cell: Any, kind: type) -> Any:
    """A nested entry as JSON, or as pandas prints it."""
    text = cells.text(cell)
    try:
        value = json_text.parse(text if '"' in text else text.replace("'", '"'), "")
    except InputError:
        value = None
    if not isinstance(value, kind):
        raise ValueError(f"is {shown(text)}, but must be a JSON {'object' if kind is dict else 'list'}")
    return value


def coefficients(cell: Any) -> list[float]:
    items = re.split(r",?\s+|;\s*", cells.text(cell).strip("[] "))
    items = items[0].split(",") if len(items) == 1 else items
    marks = cells.decimal_marks(items) or {"."}
    return [cells.number(item, min(marks) if len(marks) == 1 else None) for item in items]
