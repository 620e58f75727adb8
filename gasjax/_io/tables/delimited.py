"""CSV in any encoding and with any usual separator, read line by line."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

from gasjax._errors import InputError
from gasjax._io import cells, limits
from gasjax._io.sources import Source, decode, marked_encoding
from gasjax._io.tables.table import SAMPLE_CELLS, SAMPLE_ROWS, IsKnown, Record, Table, find_header

Line = tuple[int, str]

_SEPARATORS = ",;\t|"
_EMPTY = re.compile(r"""[\s,;|"\ufeff\x1a]*+|```\w*\s*""")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *+"(?:[^"]|"")*+$')
# A quoted cell may hold line breaks. A quote that stays open longer is a fault of its own line.
_LINES_IN_A_CELL = 8


@dataclass
class Delimited(Table):
    """`lines` are the rows still unsplit, for a faster parser. Use either them or `records`."""

    separator: str = ","
    lines: Iterator[Line] = field(default_factory=lambda: iter(()))


def read(source: Source, is_known: IsKnown) -> Delimited | None:
    """None for an empty file."""
    lines = _joined(_lines(source))
    first: list[Line] = []
    size = 0
    for line in islice(lines, SAMPLE_ROWS):
        first.append(line)
        size += len(line[1])
        if size > 10 * SAMPLE_CELLS and len(first) > 2:
            break
    if not first:
        return None

    def merit(separator: str) -> tuple[int, int, int]:
        known, position = find_header((split(line, separator) for line in first), is_known)
        return known, first[position][1].count(separator), position

    separator = max(_SEPARATORS, key=lambda candidate: merit(candidate)[:2])
    position = merit(separator)[2]
    above = [split(line, separator) for line in first[:position]]
    header, *sample = (split(line, separator) for line in first[position:])
    if header.fault:
        raise InputError(f"line {header.line}: {header.fault}", source.name)
    rest = (split(line, separator) for line in lines)
    # Semicolons separate the cells where commas mark the decimals. Tabs and bars are used with either mark.
    mark = {";": ",", ",": "."}.get(separator) if len(header.cells) > 1 else None
    return Delimited(
        source.name, None, above, header, sample, rest, mark, separator, chain(first[position + 1 :], lines)
    )


def split(line: Line, separator: str) -> Record:
    number, text = line
    if '"' not in text:
        parts = text.split(separator, limits.COLUMNS)
    else:
        # The csv module is strict about a closing quote only if it also refuses spaces after it.
        tight = re.sub(f'" +(?={re.escape(separator)}|$)', '"', text) if '" ' in text else text
        for attempt in (text, tight):
            try:
                parts = next(csv.reader([attempt], delimiter=separator, skipinitialspace=True, strict=True))
                break
            except csv.Error:
                continue
        else:
            return Record(number, [], "a quotation mark is not closed, or stands in the middle of a cell")
    return Record(number, [cell and cells.unguarded(cell) for cell in map(cells.trimmed, parts)])


def is_plainly_quoted(data: bytes, separator: str) -> bool:
    """Whether all quotes enclose whole cells, and those hold no quote and no line break."""
    edge = re.escape(separator.encode()) + rb"\n"
    return b'"' not in re.sub(rb'"(?<![^%s]")[^"\n]*+"(?![^%s])' % (edge, edge), b"", data)


def _lines(source: Source) -> Iterator[Line]:
    marked = marked_encoding(source.head())
    with source.open() as stream:
        errors = "strict" if marked else "surrogateescape"
        text = io.TextIOWrapper(stream, marked or "utf-8", errors)
        for number, line in enumerate(iter(lambda: text.readline(limits.LINE_LENGTH + 1), ""), 1):
            if len(line) > limits.LINE_LENGTH:
                limits.require_within(len(line), limits.LINE_LENGTH, "characters in a line", source.name)
            if not marked and not line.isascii():
                line = decode(line.encode(errors=errors), source.name, number)
            if "\0" in line:
                raise InputError(f"line {number}: this is not a text file", source.name)
            if not _EMPTY.fullmatch(line):
                yield number, line.rstrip("\n\x1a")


def _joined(lines: Iterator[Line]) -> Iterator[Line]:
    ahead: deque[Line] = deque()
    while line := ahead.popleft() if ahead else next(lines, None):
        number, text = line
        if '"' in text and text.count('"') % 2 and _OPEN_QUOTE.search(text):
            ahead.extend(islice(lines, _LINES_IN_A_CELL - len(ahead)))
            end = next((i for i, (_, later) in enumerate(ahead) if later.count('"') % 2), None)
            if end is not None and not _OPEN_QUOTE.search(ahead[end][1]):
                text = "\n".join([text, *(ahead.popleft()[1] for _ in range(end + 1))])
        yield number, text
