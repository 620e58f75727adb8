"""Single cells: numbers as people write them, and text that must stay text."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from math import nan
from typing import Any, NamedTuple

from gasjax._network.values import shown

_NEEDS_GUARD = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?|[+-]?inf(?:inity)?", re.A | re.I)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.A)
# Such a number has either three decimals or a thousands separator.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.A)
_TYPOGRAPHY = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_LONGEST_NUMBER = 400


class Unreadable(NamedTuple):
    """A cell that holds no value, though it is not empty."""

    cause: str


def guarded(text: str) -> str:
    """For CSV: an apostrophe in front of what a spreadsheet would run as a formula."""
    return "'" + text if _NEEDS_GUARD.match(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _NEEDS_GUARD.match(text) else text


def trimmed(cell: Any) -> Any:
    """None for an empty cell."""
    return (cell.strip().strip("\ufeff\u200b") or None) if isinstance(cell, str) else cell


def _spelling(text: str) -> str:
    return text.removeprefix("'").translate(_TYPOGRAPHY) if len(text) <= _LONGEST_NUMBER else ""


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return bool(_PLAIN.fullmatch(_spelling(cell)) or _GROUPED.fullmatch(_spelling(cell)))


def decimal_mark(cells: Iterable[Any], usual: str | None) -> str | None:
    """The mark that the unambiguous numbers use: `usual` if there are none, None if they disagree."""
    marks = set()
    for text in (_spelling(cell) for cell in cells if isinstance(cell, str)):
        if _AMBIGUOUS.fullmatch(text):
            continue
        if grouped := _GROUPED.fullmatch(text):
            marks.add(grouped[2] or {".": ",", ",": "."}.get(grouped[1]))
        elif _PLAIN.fullmatch(text):
            marks |= set(text) & set(".,")
    marks.discard(None)
    return usual if not marks else marks.pop() if len(marks) == 1 else None


def number(cell: Any, mark: str | None) -> float:
    """A ValueError's text follows the column's name in a message."""
    if isinstance(cell, Unreadable):
        raise ValueError(cell.cause)
    if isinstance(cell, int | float | Decimal) and not isinstance(cell, bool):
        return nan if isinstance(cell, int) and abs(cell) > 10**308 else float(cell)
    text = _spelling(cell) if isinstance(cell, str) else ""
    if ambiguous := _AMBIGUOUS.fullmatch(text):
        if ambiguous[1] != mark:
            whole = text.replace(ambiguous[1], "")
            raise ValueError(f"is {shown(cell)}, which is ambiguous: write {whole} or {text}0")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if not _PLAIN.fullmatch(text):
        raise ValueError(f"is {shown(cell)}, but must be a number")
    return float(text.replace(",", "."))


def text(cell: Any) -> str:
    """An id or a word. A spreadsheet stores the id 7 as a number."""
    if isinstance(cell, Unreadable):
        raise ValueError(cell.cause)
    if isinstance(cell, bool | datetime.date | datetime.time | datetime.timedelta):
        raise ValueError(f"is stored as the date or truth value {cell}; format the cell as text")
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return str(cell)


def is_remark(title: str) -> bool:
    """Whether a column is for people only."""
    return key_form(title).removesuffix("s") in ("comment", "note", "remark", "description")


def is_total(name: str) -> bool:
    """Whether a row is named like the sum that people put below a table."""
    return key_form(name) in ("total", "totals", "grand_total", "sum", "summe", "gesamt", "totaal", "totale")


def looks(name: str) -> str:
    """The same for ids that look the same: accents may be separate characters, spaces of any kind."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def key_form(header: Any) -> str:
    """A column's name without case and punctuation: "Flow max (kg/s)" is flow_max_kg_s."""
    plain = str(header).casefold().translate(str.maketrans({"³": "3", "°": ""}))
    return re.sub(r"[\W_]+", "_", plain).strip("_")
