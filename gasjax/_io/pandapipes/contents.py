"""The tables and the fluid of a pandapipes net as plain data. Classes that a file names are only labels."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from gasjax._errors import InputError, notify
from gasjax._io import json_text, limits
from gasjax._io.draft import Row
from gasjax._io.pandapipes.fluid import Property, live_value, stored_value
from gasjax._network.values import shown

_CORE_TABLES = ("junction", "pipe", "valve", "sink", "source", "ext_grid", "compressor", "pump")


class Contents(NamedTuple):
    name: str
    tables: dict[str, list[tuple[str, Row]]]  # each row with its index
    fluid: str
    is_gas: bool
    properties: dict[str, Property]
    options: Mapping[str, Any]  # those that the user has set on the net
    last_run: Mapping[str, Any]  # the options of the last pipeflow, which only a live net keeps


def is_saved_net(document: Any) -> bool:
    if not isinstance(document, dict):
        return False
    is_wrapped = (
        document.get("_class") == "pandapipesNet" or document.get("_module") == "pandapipes.pandapipes_net"
    )
    return is_wrapped or ("junction" in document and "format" not in document)


def is_live_net(source: Any) -> bool:
    return isinstance(source, Mapping) and hasattr(source.get("junction"), "columns")


def of_live_net(net: Mapping[str, Any]) -> Contents:
    tables = {
        key: list(
            zip(
                map(str, frame.index),
                frame.astype(object).where(frame.notna(), None).to_dict("records"),
                strict=True,
            )
        )
        for key, frame in net.items()
        if hasattr(frame, "columns") and not key.startswith(("_", "res_"))
    }
    fluid = net.get("fluid")
    properties: dict[str, Property] = {
        key: partial(live_value, item) for key, item in getattr(fluid, "all_properties", {}).items()
    }
    described = getattr(fluid, "name", "missing"), getattr(fluid, "is_gas", False), properties
    options = net.get("user_pf_options") or {}, net.get("_options") or {}
    return Contents(str(net.get("name") or ""), tables, *described, *options)


def of_saved_net(document: Row, name: str) -> Contents:
    net = _mapping(document, "the net", name)
    tables = {
        key: _table(_mapping(item, f"the table {shown(key)}", name), key, name)
        for key, item in net.items()
        if isinstance(item, dict) and item.get("_class") in ("DataFrame", "GeoDataFrame")
        if not key.startswith(("_", "res_"))
        and not (key.endswith("geodata") and item["_class"] != "DataFrame")
    }
    if unread := [key for key in net if key in _CORE_TABLES and key not in tables]:
        raise InputError(f"the table {unread[0]!r} is not stored as a DataFrame", name)
    fluid = _mapping(net.get("fluid") or {}, "the fluid", name)
    stored = _mapping(fluid.get("all_properties", {}), "the fluid's properties", name)
    properties: dict[str, Property] = {
        key: partial(_evaluate, item, key, name) for key, item in stored.items()
    }
    described = str(fluid.get("name", "missing"))[:60], fluid.get("fluid_type") == "gas", properties
    options = _mapping(net.get("user_pf_options") or {}, "user_pf_options", name)
    return Contents(net["name"] if isinstance(net.get("name"), str) else "", tables, *described, options, {})


def _unwrapped(item: Any, name: str) -> Any:
    if not isinstance(item, dict) or "_object" not in item:
        return item
    inner = item["_object"]
    return json_text.parse(inner, name) if isinstance(inner, str) else inner


def _mapping(item: Any, what: str, name: str) -> Row:
    try:
        inner = _unwrapped(item, name)
    except InputError as error:
        raise InputError([f"in {what}: {text}" for text in error.problems], name) from None
    if not isinstance(inner, dict):
        raise InputError(f"{what} must be a JSON object, not {shown(inner)}", name)
    return inner


def _table(split: Row, key: str, name: str) -> list[tuple[str, Row]]:
    columns, index, data = (split.get(part) for part in ("columns", "index", "data"))
    if not (
        isinstance(columns, list)
        and isinstance(index, list)
        and isinstance(data, list)
        and len(index) == len(data)
        and all(isinstance(row, list) and len(row) == len(columns) for row in data)
    ):
        raise InputError(f"the table {shown(key)} needs columns, an index and data that fit together", name)
    limits.require_within(len(data), limits.ELEMENTS, "elements", name)
    titles = list(map(str, columns))
    return [(str(label), dict(zip(titles, row, strict=True))) for label, row in zip(index, data, strict=True)]


def _evaluate(item: Any, title: str, name: str, at: float, _: float) -> float:
    stored = _mapping(item, "a property of the fluid", name)

    def numbers(key: str) -> list[float]:
        found = _unwrapped(stored[key], name)
        return [float(_unwrapped(part, name)) for part in (found if isinstance(found, list) else [found])]

    if "prop_getter" in stored:
        notify(f"{name}: the polynomial for the fluid's {title} was saved to four digits; a live net has all")
    return stored_value(stored, numbers, at)
