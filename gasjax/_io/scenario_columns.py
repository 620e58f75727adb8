"""What the columns of a scenario table mean, and their cells as a network's numbers."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, cached_property, lru_cache
from math import nan
from typing import Any, NamedTuple

import numpy as np

from gasjax._errors import InputError
from gasjax._io import cells
from gasjax._io.tables import asides, headers, values, words
from gasjax._io.tables.values import Marks
from gasjax._network import converting, units
from gasjax._network.gases import entering_gas
from gasjax._network.hints import nearest, suggestion
from gasjax._network.network import Network
from gasjax._network.schema import (
    ATTRIBUTES,
    BASIS_CODES,
    BY_NAME,
    MODE_CODES,
    NODE_GAS,
    TABLES,
    Attribute,
    singular,
)
from gasjax._network.unit_names import form
from gasjax._network.units import Unit
from gasjax._network.values import encode, shown
from gasjax._physics.gas import AIR_MOLAR_MASS

LOADS = ("injection_kg_s", "injection_mw")
# The role of a demand that may be negative, as at a storage.
NET_DEMAND = "net demand"

_NAME_COLUMNS = words.SCENARIO_NAMES.split()
_QUALIFIED = re.compile(r"([^:]+):(.+)|([^.]+)\.(.+)|([^[]+)\[(.+)\]", re.S)
_MOST_WORDS = 24
_HINTS = 10


class Column(NamedTuple):
    attribute: Attribute
    unit: Unit | None = None  # None where the title gives none
    scale: float = 1  # -1 for a demand, and for the opposite of a flag
    # "bare" for a load whose title gives no sign, "supply", "demand", NET_DEMAND, or "gas" for a gas's name.
    role: str = ""
    row: int | None = None  # None for a number of the whole network
    position: int = 0
    title: str = ""
    basis: str = ""  # "gross" or "net", where the title says so
    holds_both_ways: bool = False  # for a capacity, which limits the backward flow too

    @property
    def quantity(self) -> str | None:
        return units.split_key(self.attribute.name)[1]

    @property
    def holds_numbers(self) -> bool:
        return self.attribute.kind == "number" and self.role != "gas"

    def with_unit(self, unit: Unit | None) -> "Column":
        """A load in energy goes to injection_mw, as it does in a network's tables."""
        if unit and unit.calorific_power and self.attribute.name == "injection_kg_s":
            return self._replace(
                attribute=BY_NAME["injection_mw"], unit=units.UNITS["energy_flow"][unit.name]
            )
        return self._replace(unit=unit)


@cache
def _names() -> dict[str, list[Attribute]]:
    """An attribute goes by its name, or by its key in the network file."""
    found = defaultdict(list)
    for attribute in (attribute for attribute in ATTRIBUTES if not attribute.width):
        names = {attribute.name, attribute.key, "setpoint_" * attribute.setpoint + attribute.key}
        for name in names | {f"{attribute.table.removesuffix('s')}_{attribute.key}"}:
            found[name].append(attribute)
    return dict(found)


@lru_cache(maxsize=4096)
def _by_name(text: str) -> tuple[str, list[Column]]:
    """The name without another unit, and the attributes that go by it."""
    name, unit = form(text), None
    if name not in _names():
        name, unit = units.meaning_of(name, _names()) or (name, None)
    ours = units.OURS.get(units.split_key(name)[1] or "")
    return name, [Column(attribute, unit or ours) for attribute in _names().get(name, [])]


@lru_cache(maxsize=4096)
def _in_words(table: str, text: str) -> list[Column]:
    """What the field's words mean for an element of a table, or for the gas."""
    load = Column(BY_NAME["injection_kg_s"])
    if table == "nodes":
        rest = "_".join(word for word in form(text).split("_") if word not in ("flow", "in"))
        if (unit := units.unit_named("flow", rest)) or not rest:
            return [load._replace(role="bare").with_unit(unit)]
    if (found := headers.meaning(table, text)) is None:
        return []
    if found.key in ("~supply_kg_s", "~demand_kg_s"):
        return [
            load._replace(scale=found.scale, role=found.key[1:7], basis=found.basis).with_unit(found.unit)
        ]
    if found.key == "gas":
        return [Column(BY_NAME[name], role="gas") for name in NODE_GAS]
    if found.key == "specific_gravity":
        return [Column(BY_NAME["molar_mass_kg_kmol"], scale=AIR_MOLAR_MASS)]
    key = found.key if found.key != "~status" else "setpoint_mode" if table in MODE_CODES else "in_service"
    attribute = headers.attributes(table).get(key)
    if attribute is None or attribute.width:
        return []
    both_ways = headers.holds_both_ways(table, found)
    column = Column(attribute, scale=found.scale, basis=found.basis, holds_both_ways=both_ways)
    return [column.with_unit(found.unit)]


class Header:
    """Resolves titles against one network."""

    def __init__(self, net: Network) -> None:
        self.net, self.topology = net, net._topology
        self.indices: dict[tuple[str, Any], dict[str, list[int]]] = {}

    def is_known(self, title: str) -> bool:
        return bool(self._meanings(title)) or self.is_name(title)

    def is_measure(self, title: str) -> bool:
        return any(column.holds_numbers for column in self._meanings(title))

    def is_name(self, title: str) -> bool:
        return form(title) in _NAME_COLUMNS and title not in self.topology.row_of["nodes"]

    def _rows(self, table: str, name: str, plain: Any = cells.loosely) -> list[int]:
        """The rows with this id, or else with one that is the same after `plain`."""
        if name in self.topology.row_of[table] and plain is cells.loosely:
            return [self.topology.row_of[table][name]]
        if (table, plain) not in self.indices:
            index = self.indices[table, plain] = defaultdict(list)
            for row, known in enumerate(self.topology.ids[table]):
                index[plain(known)].append(row)
        return self.indices[table, plain].get(plain(name), [])

    def _meanings(self, title: str) -> list[Column]:
        if rows := self._rows("nodes", title):
            return [Column(BY_NAME["injection_kg_s"], role="bare", row=row) for row in rows]
        if cells.is_number(title):
            return []
        if single := [column for column in _by_name(title)[1] if column.attribute.table not in TABLES]:
            return single
        key, name = _parts(title)
        return (
            self._of_element(key, name, cells.loosely) or self._in_any_order(title) or _in_words("gas", title)
        )

    def _of_element(self, text: str, name: str, plain: Any) -> list[Column]:
        rows = {table: own for table in TABLES if name and (own := self._rows(table, name, plain))}
        key, named = _by_name(text) if rows else ("", [])
        found = [column for column in named if column.attribute.table in rows]
        if plain is not cells.loosely:
            # In words a node's "pressure" may be held or a limit. The form ATTRIBUTE:ID means the setpoint.
            found = [column for column in found if key == column.attribute.name]
        found = [column for column in found if key == column.attribute.name] or found
        found = found or [column for table in rows for column in _in_words(table, text)]
        return [column._replace(row=row) for column in found for row in rows[column.attribute.table]]

    @cached_property
    def _id_forms(self) -> set[str]:
        return {form(name) for ids in self.topology.table_ids for name in ids}

    def _splits(self, title: str) -> Iterator[tuple[str, str]]:
        """Each way to take adjacent words of a title as an id, the longest first, with the other words."""
        parts = form(title).split("_")
        for size in range(len(parts), 0, -1) if len(parts) <= _MOST_WORDS else ():
            for start in range(len(parts) - size + 1):
                if (name := "_".join(parts[start : start + size])) in self._id_forms:
                    yield " ".join(parts[:start] + parts[start + size :]), name

    def _in_any_order(self, title: str) -> list[Column]:
        """For titles such as "City demand (MMSCFD)" or "Max ratio CS1"."""
        found = (self._of_element(text, name, form) for text, name in self._splits(title) if text)
        return next(filter(None, found), [])

    def columns(self, titles: list[str]) -> tuple[list[Column], int | None, list[tuple[int, str]]]:
        """The columns with numbers, the position of the names, and each fault with its position."""
        columns: list[Column] = []
        taken: dict[tuple[str, int | None], list[Column]] = defaultdict(list)
        names: list[int] = []
        faults: list[tuple[int, str]] = []
        for position, title in enumerate(titles):
            meanings = self._meanings(title) if title else []
            if not meanings and self.is_name(title):
                names.append(position)
            elif not meanings and (not title or headers.is_remark(title) or self.is_total(title)):
                continue
            elif len(meanings) != (len(NODE_GAS) if meanings and meanings[0].role == "gas" else 1):
                cause = self._cause(title, len(meanings), hint=len(faults) < _HINTS)
                faults.append((position, f"column {shown(title)} {cause}"))
            else:
                for column in (meaning._replace(position=position, title=title) for meaning in meanings):
                    name = column.attribute.name
                    earlier = taken[LOADS[0] if name in LOADS else name, column.row]
                    if earlier and not _offset_each_other([*earlier, column]):
                        faults.append(
                            (position, f"column {shown(title)} repeats column {shown(earlier[0].title)}")
                        )
                    earlier.append(column)
                    columns.append(column)
        if not columns and not faults:
            faults.append((0, "no column names a node or an attribute"))
        names.sort(key=lambda position: _NAME_COLUMNS.index(form(titles[position])))
        # A first column with no title is the index that pandas writes.
        return columns, names[0] if names else None if titles[0] else 0, faults

    def is_total(self, title: str) -> bool:
        """Whether a column sums up the others, as "Total (MMSCFD)" does."""
        is_sum = asides.statistic_named(form(title).partition("_")[0]) == "sum"
        return is_sum and next(self._splits(title), None) is None

    def unit_fault(self, column: Column) -> str:
        """Why a column cannot be converted, if that is so."""
        if column.unit is None:
            meaning = headers.Meaning(column.attribute.name)
            needs_unit = meaning.lacks_unit and not column.role
            return f"cannot be read; {headers.missing_unit(column.title, meaning)}" if needs_unit else ""
        is_stated = self.net._numbers["calorific_basis"] in BASIS_CODES.values()
        if is_stated and column.basis not in ("", self.net.calorific_basis):
            return f"is {column.basis}, but the network's calorific_basis is {self.net.calorific_basis}"
        if column.unit.calorific_power and np.isnan(np.asarray(self.net._numbers["calorific_value_mj_kg"])):
            return converting.NEEDS_CALORIFIC_VALUE
        return ""

    def _cause(self, title: str, meanings: int, hint: bool) -> str:
        if meanings:
            return "fits several elements; give the attribute's full name, and the id in its own letter case"
        key, name = _parts(title)
        tables = list(
            dict.fromkeys(c.attribute.table for c in _by_name(key)[1] if c.attribute.table in TABLES)
        )
        if tables:
            ids = [known for table in tables for known in self.topology.ids[table]] if hint else []
            return f"names no {' or '.join(map(singular, tables))} of the network{suggestion(name, ids)}"
        for text, known in self._splits(title) if hint else ():
            for table in (table for table in TABLES if self._rows(table, known, form)):
                if cause := self._cause_in_words(table, text):
                    return cause
        if ":" in title:
            return f"names no attribute{suggestion(key, BY_NAME)}"
        return "is neither a node's id nor ATTRIBUTE:ID" + (self._respelled(title) if hint else "")

    def _cause_in_words(self, table: str, text: str) -> str:
        if choice := headers.choice_in(table, text):
            return choice
        if table == "nodes" and headers.is_unit(text):
            return f"cannot be a load: {units.refusal('flow', text.replace(' ', '/'))}"
        return f"cannot be read: {fault}" if (fault := headers.unit_fault(table, text)) else ""

    def _respelled(self, title: str) -> str:
        """A hint that mends the id, and keeps the unit and any other words."""
        parts = title.split()[:_MOST_WORDS]
        for size in range(1, len(parts) + 1):
            name, rest = " ".join(parts[:size]), parts[size:]
            if rest and not _in_words("nodes", " ".join(rest)):
                continue
            near = nearest(name, self.topology.ids["nodes"])
            # A hint that only drops words, as from "City peak" to "City", would change the meaning.
            if near and len(form(near).split("_")) >= len(form(name).split("_")):
                return f"; did you mean {' '.join([near, *rest])!r}?"
        return ""

    def value(self, column: Column, cell: Any, marks: Marks) -> float:
        """One cell, before its unit is converted. NaN stands for an empty cell."""
        attribute = column.attribute
        if cell != cell or (values.is_blank(cell) if attribute.kind != "configuration" else cell is None):
            return nan
        if column.holds_numbers:
            number, unit = values.measured(cell, column.quantity, column.unit, marks)
            if column.quantity == "fraction":
                return number * (unit.factor if unit else 1) / (column.unit.factor if column.unit else 1)
            if unit not in (None, column.unit or units.OURS.get(column.quantity or "")):
                raise ValueError(f"is {shown(cell)}, but the column has another unit")
            return number
        if attribute.kind == "flag":
            return float(values.flag(cell) == (column.scale > 0))
        if column.role == "gas":
            try:
                return float(entering_gas(values.gas(cell))[attribute.name])
            except (InputError, TypeError) as error:
                raise ValueError(f"is {shown(cell)}: {error}") from None
        word = cells.text(cell)
        given = {
            "mode": word.lower(),
            "basis": values.word(cell),
            "modes": re.findall(r"\w+", word.lower()),
        }.get(attribute.kind, word)
        return float(np.asarray(encode(attribute, self.topology, column.row or 0, given)))


def _offset_each_other(columns: list[Column]) -> bool:
    """A node may have one column for its supply and one for its demand."""
    roles = sorted(column.role for column in columns)
    return roles == ["demand", "supply"] and columns[0].attribute == columns[1].attribute


def _parts(title: str) -> tuple[str, str]:
    match = _QUALIFIED.fullmatch(title)
    key, name = [part for part in match.groups() if part] if match else ("", "")
    return form(key), name.strip()
