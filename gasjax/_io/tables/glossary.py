"""`columns=`: what the user says that a header means."""

import re
from collections.abc import Mapping
from typing import Any

from gasjax._errors import InputError
from gasjax._io.tables import headers
from gasjax._io.tables.table import with_unit
from gasjax._network.unit_names import form
from gasjax._network.values import shown, suggestion

# What a skipped column or sheet is read as.
SKIPPED = "comment"
_WHOLE_SHEET = "*"
_UNIT_IN_BRACKETS = re.compile(r"(.+?)\s*[(\[]([^(\[]+)[)\]]", re.S)


class Glossary:
    """An entry is `HEADER`, `SHEET:HEADER` or `SHEET:*`. It stands for another header, a unit, or None."""

    def __init__(self, columns: Any = None) -> None:
        columns = {} if columns is None else columns
        if not isinstance(columns, Mapping):
            raise InputError(f"columns must map headers to what they mean, not {shown(columns)}")
        for header, meaning in columns.items():
            if not isinstance(header, str) or not isinstance(meaning, str | None) or meaning == "":
                raise InputError(
                    f"columns: {shown(header)} is {shown(meaning)}, but both must be text, as in "
                    '{"length": "length_km"}; None skips a column'
                )
        self.entries: dict[str, str] = {header: meaning or SKIPPED for header, meaning in columns.items()}
        self._loose = {_loosely(header): header for header in self.entries}
        self._used: set[str] = set()
        self._seen: dict[str, None] = {}

    def reading(self, sheet: str, title: str) -> str:
        """The header to read in place of `title`, which is that itself unless an entry names it."""
        if not self.entries or not title:
            return title
        self._seen[title] = None
        parts = _UNIT_IN_BRACKETS.fullmatch(title)
        name = parts[1] if parts else title
        if meaning := self._entry_in(sheet, title):
            return f"{name} ({meaning})" if headers.is_unit(meaning) else meaning
        if parts is None:
            return title
        # Entries for "Laenge" and for "MSm3/d" serve wherever these are a header's name or its unit.
        meaning = self._entry_in(sheet, name) or name
        unit = self._entry_in(sheet, parts[2]) or parts[2]
        if meaning == SKIPPED:
            return SKIPPED
        if headers.is_unit(meaning):
            meaning = name
        return title if (meaning, unit) == parts.groups() else with_unit(meaning, unit)

    def table_in(self, sheet: str) -> str | None:
        """What an entry calls a whole sheet."""
        return self._entry(f"{sheet}:{_WHOLE_SHEET}")

    def unused(self) -> list[str]:
        """A fault for each entry that has named no header, since its column may have been misread."""
        return [
            f"columns: there is no header {shown(header)}{suggestion(header, self._seen)}"
            for header in self.entries
            if header not in self._used
        ]

    def _entry_in(self, sheet: str, name: str) -> str | None:
        return self._entry(f"{sheet}:{name}") or self._entry(name)

    def _entry(self, name: str) -> str | None:
        header = name if name in self.entries else self._loose.get(_loosely(name))
        if header is None:
            return None
        self._used.add(header)
        return self.entries[header]


def how_to_skip(sheet: str) -> str:
    return f"to leave it out, give columns={{{f'{sheet}:{_WHOLE_SHEET}'!r}: None}}"


def _loosely(name: str) -> tuple[str, ...]:
    return tuple(form(part) or part.strip() for part in name.split(":"))
