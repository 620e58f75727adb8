"""JSON as plain data, within the limits, and the lines on which its rows stand."""

import json
import re
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from gasjax._errors import InputError
from gasjax._io import limits
from gasjax._io.draft import Place
from gasjax._network.values import shown

# The closing quote is optional, so that a string left open is scanned only once.
_STRING = r'"(?:[^"\\]++|\\.)*+"?'


def parse(text: str, name: str) -> Any:
    _check_size(text, name)
    # The json module would keep the last value of a repeated key and say nothing.
    repeats: list[str] = []

    def as_dict(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = dict(pairs)
        if len(entries) < len(pairs):
            owner = f" in the entry with id {shown(entries['id'])}" if "id" in entries else ""
            counts = Counter(key for key, _ in pairs)
            repeats.extend(f"the key {shown(key)} is given twice{owner}" for key in counts if counts[key] > 1)
        return entries

    try:
        data = json.loads(text, object_pairs_hook=as_dict)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: not valid JSON: {error.msg}", name) from None
    except ValueError:
        raise InputError("it holds a number with too many digits", name) from None
    if repeats:
        raise InputError(repeats, name)
    return data


def _check_size(text: str, name: str) -> None:
    limits.require_within(sum(map(text.count, ",[{")), limits.VALUES, "values", name)
    limits.require_within(text.count('"') // 4, limits.VALUES, "values", name)
    bare = re.sub(_STRING, "", text).encode("ascii", "ignore")
    others = bytes(set(range(256)) - set(b"[]{}"))
    steps = bare.translate(bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff"), others)
    depth = np.frombuffer(steps[: 2 * limits.VALUES], np.int8).cumsum(dtype=np.int32).max(initial=0)
    limits.require_within(int(depth), limits.NESTING, "levels of nesting", name)


def row_places(text: str, name: str) -> dict[str, list[Place]]:
    """For each top-level key, the lines of the objects in its list, or the line of its own object."""
    places: dict[str, list[Place]] = defaultdict(list)
    opened: list[str] = []
    key, line = "", 1
    for match in re.finditer(_STRING + r"|[][{}\n]", text):
        token = match[0]
        if token == "\n":
            line += 1
        elif token in "]}":
            opened.pop()
        elif token in "[{":
            if token == "{" and opened in (["{"], ["{", "["]):
                places[key].append(Place(name, f"line {line}"))
            opened.append(token)
        elif len(opened) == 1:
            key = token[1:-1]
    return places
