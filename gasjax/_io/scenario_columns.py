"""What the columns of a scenario table mean, and their cells as a network's numbers."""

import re
from collections import defaultdict
from functools import cache, cached_property
from math import nan
from typing import Any, NamedTuple

import numpy as np

from gasjax._io import cells, units
from gasjax._network.network import Network
from gasjax._network.schema import ATTRIBUTES, BY_NAME, TABLES, Attribute, singular
from gasjax._network.values import encode, shown, suggestion

_NAME_COLUMNS = (
    "scenario",
    "scenario_name",
    "scenario_id",
    "name",
    "id",
    "case",
    "label",
    "date",
    "day",
    "hour",
    "time",
    "datetime",
    "timestamp",
    "index",
    "index_level_0",
    "unnamed_0",
)
_QUALIFIED = re.compile(r"([^:]+):(.+)|([^.]+)\.(.+)|([^[]+)\[(.+)\]", re.S)
_HINTS = 10


class Column(NamedTuple):
    position: int
    title: str
    attribute: Attribute
    row: int | None  # None for a number of the whole network
    factor: float
    offset: float


@cache
def _spellings() -> dict[str, list[tuple[Attribute, units.Unit | None]]]:
    """An attribute goes by its name, or by its key in the network file."""
    found = defaultdict(list)
    for attribute in ATTRIBUTES:
        names = {attribute.name, attribute.key, "setpoint_" * attribute.setpoint + attribute.key}
        names |= {f"{attribute.table.removesuffix('s')}_{attribute.key}"}
        for spelling, (_, unit) in units.spellings(names).items() if not attribute.width else ():
            found[spelling].append((attribute, unit))
    return dict(found)


def _loose(name: str) -> str:
    return cells.looks(name.casefold().replace("_", " "))


class Header:
    """Resolves titles against one network."""

    def __init__(self, net: Network) -> None:
        self.net, self.topology = net, net._topology
        self.loose: dict[str, dict[str, list[int]]] = {}

    def is_known(self, title: str) -> bool:
        return bool(self._meanings(title)) or self.is_name(title)

    def is_name(self, title: str) -> bool:
        return cells.key_form(title) in _NAME_COLUMNS and title not in self.topology.row_of["nodes"]

    def _rows(self, table: str, name: str) -> list[int]:
        if name in self.topology.row_of[table]:
            return [self.topology.row_of[table][name]]
        if table not in self.loose:
            self.loose[table] = defaultdict(list)
            for row, known in enumerate(self.topology.ids[table]):
                self.loose[table][_loose(known)].append(row)
        return self.loose[table].get(_loose(name), [])

    def _meanings(self, title: str) -> list[tuple[Attribute, units.Unit | None, int | None]]:
        if rows := self._rows("nodes", title):
            return [(BY_NAME["injection_kg_s"], None, row) for row in rows]
        whole = _spellings().get(cells.key_form(title), [])
        if single := [(attribute, unit, None) for attribute, unit in whole if attribute.table not in TABLES]:
            return list(single)
        key, name = _parts(title)
        found = [
            (attribute, unit, row)
            for attribute, unit in _spellings().get(key, [])
            if attribute.table in TABLES
            for row in self._rows(attribute.table, name)
        ]
        own = units.split_key
        exact = [
            item
            for item in found
            if key == item[0].name or (item[1] and key.startswith(own(item[0].name)[0]))
        ]
        return list(exact or found)

    def columns(self, titles: list[str]) -> tuple[list[Column], int | None, list[tuple[int, str]]]:
        """The columns with numbers, the position of the names, and each fault with its position."""
        columns: dict[tuple[str, int | None], Column] = {}
        names: list[int] = []
        faults: list[tuple[int, str]] = []
        for position, title in enumerate(titles):
            if not title:
                continue
            meanings = self._meanings(title)
            if self.is_name(title) and not meanings:
                names.append(position)
            elif cells.is_remark(title) and not meanings:
                continue
            elif len(meanings) != 1:
                cause = self._cause(title, len(meanings), hint=len(faults) < _HINTS)
                faults.append((position, f"column {shown(title)} {cause}"))
            else:
                attribute, unit, row = meanings[0]
                line = units.conversion(unit, self._normal_density if unit and unit.volume_at_k else nan)
                column = Column(position, title, attribute, row, *line)
                if (first := columns.setdefault((attribute.name, row), column)) is not column:
                    faults.append((position, f"column {shown(title)} repeats column {shown(first.title)}"))
        if not columns and not faults:
            faults.append((0, "no column names a node or an attribute"))
        names.sort(key=lambda position: _NAME_COLUMNS.index(cells.key_form(titles[position])))
        # A first column with no title is the index that pandas writes.
        return list(columns.values()), names[0] if names else None if titles[0] else 0, faults

    @cached_property
    def _normal_density(self) -> float:
        return units.normal_density(float(self.net.normal_density_kg_m3), float(self.net.molar_mass_kg_kmol))

    def _cause(self, title: str, meanings: int, hint: bool) -> str:
        if meanings:
            return "fits several elements; give the attribute's full name, and the id in its own letter case"
        key, name = _parts(title)
        tables = list(dict.fromkeys(a.table for a, _ in _spellings().get(key, []) if a.table in TABLES))
        if tables:
            ids = [known for table in tables for known in self.topology.ids[table]] if hint else []
            return f"names no {' or '.join(map(singular, tables))} of the network{suggestion(name, ids)}"
        if ":" in title:
            return f"names no attribute{units.missing_unit_hint(key, BY_NAME) or suggestion(key, BY_NAME)}"
        return "is neither a node's id nor ATTRIBUTE:ID" + suggestion(
            title, self.topology.ids["nodes"] * hint
        )

    def value(self, column: Column, cell: Any, mark: str | None) -> float:
        """One cell, before its unit is converted. NaN stands for an empty cell."""
        attribute = column.attribute
        if cell is None or cell != cell:
            return nan
        if attribute.kind == "number":
            return cells.number(cell, mark)
        word = cells.text(cell)
        given = {"mode": word.lower(), "modes": re.findall(r"\w+", word.lower())}.get(attribute.kind, word)
        return float(np.asarray(encode(attribute, self.topology, column.row or 0, given)))


def _parts(title: str) -> tuple[str, str]:
    match = _QUALIFIED.fullmatch(title)
    key, name = [part for part in match.groups() if part] if match else ("", "")
    return cells.key_form(key), name.strip()
