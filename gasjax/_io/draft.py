"""A network on its way from a file: its rows, where each came from, and the faults found so far."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from gasjax._errors import InputError, notify
from gasjax._io import limits
from gasjax._network import tables
from gasjax._network.changes import gas_law_named
from gasjax._network.network import Network, with_caveats
from gasjax._network.schema import TABLES, singular

Row = dict[str, Any]

_MOST_PROBLEMS = 10_000
_LABEL = re.compile(r"""[a-z ]+? (?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|number \d+)|gas\b""")


class Place(NamedTuple):
    file: str
    spot: str = ""  # a line, or a sheet and a cell


class Problems:
    """Collects faults, so that one error can list them all."""

    def __init__(self, merges_alike: bool = False) -> None:
        """In a table, a fault that many rows share is one of a column, so `merges_alike` lists it once."""
        self.merges_alike = merges_alike
        self.found: list[tuple[Place, str]] = []

    def add(self, place: Place, text: str) -> None:
        self.found.append((place, text))
        if len(self.found) >= _MOST_PROBLEMS:
            self.raise_any()

    def raise_any(self) -> None:
        if not self.found:
            return
        files = {place.file for place, _ in self.found}
        only = files.pop() if len(files) == 1 else None
        lines = []
        for place, text in _merged(self.found) if self.merges_alike else dict.fromkeys(self.found):
            where = place.spot if only else ", ".join(filter(None, place))
            lines.append(f"{where}: {text}" if where else text)
        raise InputError(lines, only)


@dataclass
class Draft:
    """What every reader returns. `document` has the keys of the network file."""

    source: str
    document: Row = field(default_factory=dict)
    problems: Problems = field(default_factory=Problems)
    places: dict[str, list[Place]] = field(default_factory=lambda: defaultdict(list))
    # For formats in which finding the lines costs a second pass, which only a faulty file should pay.
    find_places: Callable[[], dict[str, list[Place]]] | None = None
    origin: Any = None
    files: str = ""  # where the network came from more than `source`
    default_law: str | None = None  # for a format that names no compressibility
    unknown_friction: str | None = None  # the fault, unless the user names a law in place of the file's
    islands_notice: str | None = None  # for a format that drops cut-off parts, where it has any
    caveats: list[str] = field(default_factory=list)
    incomplete: set[str] = field(default_factory=set)  # the tables of which a column was refused

    def caveat(self, text: str) -> None:
        """A notice of something left out or guessed that could allow a plan, which the network keeps."""
        notify(text)
        self.caveats.append(text)

    def state_basis(self, basis: str, title: str, place: Place) -> None:
        """Record that a header such as GCV has said "gross" or "net", which then holds for the network."""
        gas = self.document.get("gas") or {}
        gas = {"composition": gas} if isinstance(gas, str) else gas
        if isinstance(gas, dict):
            self.document["gas"] = gas
            if (stated := gas.setdefault("calorific_basis", basis)) != basis:
                cause = f"is {basis}, but other values are {stated}: a network has one calorific basis"
                self.problems.add(place, f"the column {title!r} {cause}")

    def keep_only_real_places(self) -> None:
        """Invented networks use latitude and longitude for any drawing, or leave them all at zero."""
        nodes = self.document.get("nodes", ())
        places = {(row.get("latitude"), row.get("longitude")) for row in nodes} - {(None, None)}
        if places == {(0, 0)} or any(abs(north or 0) > 90 or abs(east or 0) > 180 for north, east in places):
            for row in nodes:
                row["latitude"] = row["longitude"] = None

    def add(self, table: str, row: Row, place: Place) -> Row:
        self.document.setdefault(table, []).append(row)
        self.places[table].append(place)
        return row

    def build(self, compressibility: float | str | None = None, friction: str | None = None) -> Network:
        """The two laws, where they are given, replace the file's."""
        if self.unknown_friction and friction is None:
            self.problems.add(Place(self.source), self.unknown_friction)
        gas = self.document.get("gas") or {}
        if compressibility is None and self.default_law:
            notify(f"the file names no compressibility; using {self.default_law}")
            compressibility = self.default_law
        if compressibility is not None and isinstance(gas, dict):
            # Set before the check, so that the file's lack of one is not reported as a default.
            self.document["gas"] = gas | {"compressibility": 1.0, "compressibility_slope_per_bar": None}
            if isinstance(compressibility, str):
                self.document["gas"]["compressibility"] = gas_law_named(compressibility)
        laws = {"compressibility": compressibility, "friction": friction}
        return self._checked().replace(**{name: law for name, law in laws.items() if law is not None})

    def _checked(self) -> Network:
        names = (*TABLES, "decisions")
        rows = {table: found for table in names if isinstance(found := self.document.get(table), list)}
        limits.require_within(sum(map(len, rows.values())), limits.ELEMENTS, "elements", self.source)
        try:
            # The defaults that stand in for a refused value are not worth a notice.
            with warnings.catch_warnings(action="ignore") if self.problems.found else nullcontext():
                topology, numbers = tables.parse(self.document)
        except InputError as error:
            self._locate(error.problems, rows)
        self.problems.raise_any()
        topology = replace(topology, origin=self.origin, source=self.files or self.source)
        return with_caveats(Network(topology, numbers), self.caveats)

    def _locate(self, faults: Iterable[str], rows: dict[str, list[Any]]) -> None:
        places = self.find_places() if self.find_places else self.places
        place_of = dict(zip(["gas"], places.get("gas", ()), strict=False))
        for table in rows:
            for number, (row, place) in enumerate(zip(rows[table], places.get(table, ()), strict=False), 1):
                place_of[f"{singular(table)} number {number}"] = place
                if isinstance(row, dict) and isinstance(row.get("id"), str | int):
                    place_of[f"{singular(table)} {str(row['id'])!r}"] = place
        # A value that the reader refused is absent from its row, which need not be said again.
        refused = {_label_in(text) for _, text in self.problems.found}
        faults = list(faults)
        lacks_gas = "gas" in {*self.incomplete, *refused, *map(_label_in, faults)}
        for text in faults:
            label = _label_in(text)
            is_explained = bool(label) and label in refused or _table_in(text) in self.incomplete
            is_explained |= lacks_gas and label != "gas" and "calorific_value_mj_kg" in text
            if not (is_explained and re.search(" needs | is missing", text)):
                self.problems.add(place_of.get(label, Place(self.source)), text)


def _merged(found: list[tuple[Place, str]]) -> list[tuple[Place, str]]:
    alike = defaultdict(list)
    for place, text in dict.fromkeys(found):
        label = _label_in(text)
        table = _table_in(text)
        alike[place.file, table, text.removeprefix(label) if table else text].append((place, text))
    merged = []
    for (place, text), *others in alike.values():
        is_many = len(others) >= 3
        merged += (
            [(place, f"{text} (likewise {len(others)} more rows)")] if is_many else [(place, text), *others]
        )
    return merged


def _table_in(text: str) -> str:
    """The table of the element that a message begins with, if it begins with one."""
    label = _label_in(text)
    return next((table for table in TABLES if label.startswith(f"{singular(table)} ")), "")


def _label_in(text: str) -> str:
    """The element that a message begins with."""
    match = _LABEL.match(text)
    return match[0] if match else ""
