"""Tables as aligned text and as HTML. Whatever comes from a file is shown as text, never as markup."""

import unicodedata
from collections.abc import Iterable, Sequence
from html import escape
from math import isfinite, isnan
from numbers import Integral, Real
from typing import Any, NamedTuple

Rows = Iterable[Sequence[Any]]

# Notebooks would typeset whatever lies between two dollar signs.
NO_MATH = "tex2jax_ignore mathjax_ignore"


class Heading(NamedTuple):
    """A column's key, the same for readers who do not know the keys, and the format of its numbers."""

    key: str
    words: str
    spec: str = "z.5g"


Header = Sequence[str | Heading]


def printable(text: object) -> str:
    """One line, with control characters spelt out."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def printable_lines(text: object) -> str:
    return "\n".join(printable(line) for line in str(text).split("\n"))


def table(title: str, header: Header, rows: Rows, limit: int | None = None) -> str:
    """Numbers to the right, text to the left. Past `limit` rows, the rest are counted."""
    cells, is_number, rest = _cells(header, rows, limit)
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = [printable(title)] if title else []
    for row in cells:
        padded = [
            " " * (width - _width(cell)) + cell if number else cell + " " * (width - _width(cell))
            for cell, width, number in zip(row, widths, is_number, strict=True)
        ]
        lines.append(("  " + "  ".join(padded)).rstrip())
    return "\n".join([*lines, f"  {rest}"] if rest else lines)


def html_table(
    title: str, header: Header, rows: Rows, limit: int | None = None, in_words: bool = False
) -> str:
    """`in_words` heads the columns "flow, kg/s" in place of flow_kg_s."""
    cells, is_number, rest = _cells(header, rows, limit)
    cells[0] = [printable(item.words) for item in headings(header)] if in_words else cells[0]
    styles = [f' style="text-align:{"right" if number else "left"}"' for number in is_number]

    def line(tag: str, row: list[str]) -> str:
        pairs = zip(styles, row, strict=True)
        return "<tr>" + "".join(f"<{tag}{style}>{escape(cell)}</{tag}>" for style, cell in pairs) + "</tr>"

    caption = f'<caption style="text-align:left"><b>{html_text(title)}</b></caption>' if title else ""
    body = "\n".join(line("td", row) for row in cells[1:])
    foot = f'<tfoot><tr><td colspan="{len(header)}" style="text-align:left">{rest}</td></tr></tfoot>'
    return (
        f'<table class="{NO_MATH}">{caption}<thead>{line("th", cells[0])}</thead>'
        f"<tbody>{body}</tbody>{foot if rest else ''}</table>"
    )


def html_text(text: object) -> str:
    return escape(printable_lines(text))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _cells(header: Header, rows: Rows, limit: int | None) -> tuple[list[list[str]], list[bool], str]:
    """The header and the rows shown, which columns hold numbers, and a line for the rows left out."""
    every = list(rows)
    shown = every if limit is None or len(every) <= limit + 1 else every[:limit]
    is_number = [any(_is_number(row[at]) for row in shown) for at in range(len(header))]
    formats = [item.spec for item in headings(header)]
    cells = [[cell(value, spec) for value, spec in zip(row, formats, strict=True)] for row in shown]
    rest = f"and {len(every) - len(shown):,} more" if len(shown) < len(every) else ""
    return [[printable(item.key) for item in headings(header)], *cells], is_number, rest


def headings(header: Header) -> list[Heading]:
    return [Heading(item, item.replace("_", " ")) if isinstance(item, str) else item for item in header]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def cell(value: Any, spec: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return "-" if value is None else printable(value)
    number = float(value)
    if isfinite(number):
        return format(number, spec if abs(number) < 1e12 else ".5g")
    return "-" if isnan(number) else str(number)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        1 + (unicodedata.east_asian_width(char) in "WF") - bool(unicodedata.combining(char)) for char in text
    )
