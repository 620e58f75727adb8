"""What people write around a table's rows: titles, footnotes and totals."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from gasjax._io import cells
from gasjax._io.tables import headers, words
from gasjax._io.tables.table import Record
from gasjax._io.tables.values import Marks
from gasjax._network import units
from gasjax._network.unit_names import choice_behind, form
from gasjax._network.units import Unit

_STATISTICS = {word: name for name, others in words.SUMMARIES.items() for word in others.split()}
_FOOTNOTE = re.compile(words.FOOTNOTE, re.I)
_SENTENCE = re.compile(r"\S+ +\S+ +\S")
_INITIALS = "".join(sorted({word[0] for word in _STATISTICS}))
# A quick test on a line of CSV, which every footnote and summary passes.
MAY_BE_ASIDE = re.compile(
    r"(?![^\s,;|]++(?<=\d)[,;|\t])"  # Most lines begin with a date or a number, and end the test here.
    rf"""[\s,;|"']*+(?:{words.FOOTNOTE}|(?:[^,;|\t ]++ ++)?(?=[{_INITIALS}])(?:{"|".join(_STATISTICS)})"""
    r"|[^,;|\t ]++ +[^,;|\t ]++ +[^,;|\t ])",
    re.I,
)


def first_text(record: Record) -> str:
    first = next((cell for cell in record.cells if cell is not None), None)
    return first if isinstance(first, str) else ""


def statistic_named(name: str) -> str | None:
    """For a name such as "Total:", "Average day" or "System total", what such a row holds."""
    parts = form(name).split("_")
    return (_STATISTICS.get(parts[0]) or _STATISTICS.get(parts[-1])) if len(parts) <= 4 else None


def is_plain_summary(name: str) -> bool:
    """Whether a name has only such words as "Total demand" has."""
    return headers.phrase_of(headers.tokens(name)) <= {*_STATISTICS, *words.SUMMARY_WORDS.split()}


def is_marked_footnote(record: Record) -> bool:
    """Whether a row has no numbers and begins as footnotes do. Commas may have split it into cells."""
    text = first_text(record)
    return bool(_FOOTNOTE.match(text)) and " " in text and not any(map(cells.is_number, record.cells))


def is_sentence(record: Record) -> bool:
    """Whether a row has no numbers, and begins with three words or more."""
    return bool(_SENTENCE.match(first_text(record))) and not any(map(cells.is_number, record.cells))


def sums_up(record: Record, above: list[Record], statistic: str, marks: Marks) -> bool:
    """Whether each number of a row is that statistic of the rows above it, apart from rounding."""
    matches = []
    for position, cell in enumerate(record.cells):
        column = numbers_among((row.cells[position] for row in above if position < len(row.cells)), marks)
        for value in numbers_among([cell], marks) if len(column) > 1 else ():
            with np.errstate(all="ignore"):
                miss = abs(getattr(np, statistic)(column) - value)
            matches.append(miss <= max(0.005 * abs(value), 0.5 if value.is_integer() else 0.05))
    return bool(matches) and all(matches)


def numbers_among(found: Iterable[Any], marks: Marks) -> list[float]:
    numbers = []
    for cell in found:
        with suppress(ValueError):
            numbers.append(cells.number(cells.with_unit(cell)[0], *marks))
    return numbers


def texts(records: Iterable[Record]) -> list[str]:
    return [cell[:500] for record in records for cell in record.cells if isinstance(cell, str)]


def clauses(titles: Iterable[str]) -> Iterator[str]:
    """The parts of titles that each may give a unit: "Pipes (lengths in km; diameters in mm)" has three."""
    for title in titles:
        for clause in re.split(r"[,;:()\[\]]|\.\s| and | [-–—] ", title):
            yield re.sub(r"(?i)\b(all|are|is|given)\b", "", clause).strip()


def _unit_texts(titles: Iterable[str]) -> Iterator[str]:
    for title in titles:
        yield from (clause for clause in clauses([title]) if len(clause) > 1)
        yield from (found[1] for found in re.finditer(r"(?i)\bin +(?=([^,;:()\[\]]+))", title))
        # Alone in a sentence, a short word is more likely an abbreviation than a unit.
        parts = re.split(r"[\s,;:()\[\]_]+", title)
        for before, part in zip(["", *parts], parts, strict=False):
            if "/" in part or len(part) > 3 or before == "in":
                yield (
                    f"{before} {part}"
                    if re.fullmatch(r"(?i)[\d^³]{3,}|thousand|million|mio\.?", before)
                    else part
                )


def unit_in(titles: Iterable[str], quantity: str) -> Unit | None:
    """The one unit of flow or pressure that titles name. A ValueError says why there is no such one."""
    found = set()
    for text in _unit_texts(titles):
        if unit := units.unit_named(quantity, text):
            found.add(unit)
        elif quantity == "flow" and "/" in text and choice_behind(text):
            raise ValueError(units.refusal(quantity, text))
    if len(found) > 1:
        raise ValueError(f"it names the units {' and '.join(sorted(unit.label for unit in found))}")
    return found.pop() if found else None
