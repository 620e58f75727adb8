"""A feature's properties as a row of the network file. Their names are read as the headers of tables are."""

import json
import re
from contextlib import suppress
from typing import Any

from gasjax._io.draft import Row
from gasjax._io.tables import headers
from gasjax._io.tables.glossary import SKIPPED, Glossary
from gasjax._network.schema import STRUCTURAL_KEYS
from gasjax._network.units import key_in
from gasjax._network.values import shown

_LOADS = ("~supply_kg_s", "~demand_kg_s")


def key_of(table: str, title: str) -> str | None:
    """The key that a property stands for, without regard to its unit."""
    if title in (*STRUCTURAL_KEYS[table], "setpoint"):
        return title
    found = headers.meaning(table, title)
    return None if found is None else "id" if found.key == "~name" else found.key


def explained(properties: Row, glossary: Glossary) -> Row:
    """The properties that have a value, under the names that `columns=` gives them."""
    row: Row = {}
    for title, value in properties.items():
        name = glossary.reading("", title)
        # A GIS gives every feature every column, and fills the gaps with null.
        if value is None or name == SKIPPED != title:
            continue
        if name in row:
            raise ValueError(f"{name} is given twice, once as {shown(title)}")
        row[name] = value
    return row


def with_our_keys(table: str, properties: Row, left_out: dict[str, None]) -> Row:
    """A property that means nothing here joins `left_out`. One that matters but is unclear is an error."""
    row: Row = {}
    # Our own names come first, so that `id` is the id where there is also a `name`.
    for title in sorted(properties, key=lambda title: key_of(table, title) != title):
        key, value = key_of(table, title), properties[title]
        if key is None and (headers.choice_in(table, title) or headers.unit_fault(table, title)):
            raise ValueError(headers.refusal(table, title))
        if key in (None, "~type") or (key == "id" and key in row):
            left_out[title] = None
            continue
        name, value = (str(key), value) if key in (title, "id") else _translated(table, title, value)
        if name in row and key not in _LOADS:
            raise ValueError(f"{name} is given twice, once as {shown(title)}")
        row[name] = row[name] + value if name in row and _is_number(row[name]) else _nested(name, value)
        found = headers.meaning(table, title)
        is_capacity = found and headers.holds_both_ways(table, found) and _is_number(value)
        if is_capacity and not any(key_of(table, other) == "flow_min_kg_s" for other in properties):
            row[name.replace("_max_", "_min_")] = -value
    return row


def _translated(table: str, title: str, value: Any) -> tuple[str, Any]:
    found = headers.meaning(table, title)
    assert found is not None
    if found.lacks_unit:
        raise ValueError(headers.refusal(table, title))
    if found.key.startswith("~") and found.key not in _LOADS:
        raise ValueError(f"only tables can give {shown(title)}; in GeoJSON, use the keys of the network file")
    name = key_in("injection_kg_s", found.unit) if found.key in _LOADS and found.unit else found.spelled
    if found.scale == 1 and found.key not in _LOADS:
        return name, value
    if not _is_number(value) or value < 0:
        raise ValueError(f"{shown(title)} is {shown(value)}, but must be a number of at least 0")
    return name, value * found.scale


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _nested(name: str, value: Any) -> Any:
    """A GIS keeps a list or a set of keys as text."""
    if name == "modes" and isinstance(value, str):
        return re.findall(r"\w+", value)
    if name in ("configurations", "gas") and isinstance(value, str):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
    return value
