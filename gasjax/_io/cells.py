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
_TYPOGRAPHY |= {ord(sign) + 0xFEE0: sign for sign in "0123456789.,-+"}  # their full-width forms
_WITH_UNIT = re.compile(r"[$€£]?\s*+([^a-zA-Z%°µμ/$€£]++)(.*)", re.S)
_LONGEST_NUMBER = 400

OTHER_MARK = {".": ",", ",": "."}


class Unreadable(NamedTuple):
    """A cell that holds no value, though it is not empty."""

    cause: str


UNCOMPUTED = Unreadable("is a formula with no stored result; open the workbook and save it again")


class Percentage(float):
    """A fraction that the sheet shows in percent: 0.82 for 82%, whatever the header says."""


def guarded(text: str) -> str:
    """For CSV: an apostrophe in front of what a spreadsheet would run as a formula."""
    return "'" + text if _NEEDS_GUARD.match(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _NEEDS_GUARD.match(text) else text


def trimmed(cell: Any) -> Any:
    """None for an empty cell."""
    return (cell.strip().strip("\ufeff\u200b") or None) if isinstance(cell, str) else cell


def _spelling(text: str) -> str:
    text = text.removeprefix("'").translate(_TYPOGRAPHY) if len(text) <= _LONGEST_NUMBER else ""
    # Accountants put a negative number in brackets, and some of their programs put the sign last.
    if text[-1:] == "-":
        return "-" + text[:-1]
    return "-" + text[1:-1].strip() if text[:1] == "(" and text[-1:] == ")" else text


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return bool(_PLAIN.fullmatch(_spelling(cell)) or _GROUPED.fullmatch(_spelling(cell)))


def with_unit(cell: Any) -> tuple[Any, str]:
    """A number and the unit that is typed behind it, as in `850 psig` or `82%`; else the cell and no unit."""
    if isinstance(cell, str) and len(cell) <= _LONGEST_NUMBER and not is_number(cell):
        match = _WITH_UNIT.fullmatch(cell.replace('"', "in"))
        if match and is_number(match[1].strip()):
            return match[1].strip(), match[2]
    return cell, ""


def doubtful_mark(cell: Any) -> str:
    """The mark in a number such as 1.250, which has either three decimals or a thousands separator."""
    ambiguous = isinstance(cell, str) and _AMBIGUOUS.fullmatch(_spelling(cell))
    return ambiguous[1] if ambiguous else ""


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that the unambiguous numbers among these cells use or imply."""
    marks = set()
    for text in (_spelling(cell) for cell in cells if isinstance(cell, str)):
        if _AMBIGUOUS.fullmatch(text):
            continue
        if grouped := _GROUPED.fullmatch(text):
            marks.add(grouped[2] or OTHER_MARK.get(grouped[1], ""))
        elif _PLAIN.fullmatch(text):
            marks |= set(text) & set(".,")
    return marks - {""}


def number(cell: Any, mark: str | None, thousands: str | None = None) -> float:
    """`mark` is the decimal mark, if it is known. A ValueError's text follows the column's name."""
    if isinstance(cell, Unreadable):
        raise ValueError(cell.cause)
    if isinstance(cell, int | float | Decimal) and not isinstance(cell, bool):
        return nan if isinstance(cell, int) and abs(cell) > 10**308 else float(cell)
    text = _spelling(cell) if isinstance(cell, str) else ""
    if ambiguous := _AMBIGUOUS.fullmatch(text):
        whole = text.replace(ambiguous[1], "")
        if ambiguous[1] == thousands:
            text = whole
        elif ambiguous[1] != mark:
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


def looks(name: str) -> str:
    """The same for ids that look the same: accents may be separate characters, spaces of any kind."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def loosely(name: str) -> str:
    """The same for ids that differ only in letter case, or in underscores for spaces."""
    return looks(name.casefold().replace("_", " "))
