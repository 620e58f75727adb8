"""The gasjax network file: JSON, version 1."""

import json
import re
from functools import partial
from typing import Any

from gasjax._errors import InputError
from gasjax._io import json_text
from gasjax._io.draft import Draft, Row
from gasjax._network.values import shown

FORMAT = "gasjax-network"
RESULT_FORMAT = "gasjax-result"
VERSION = 1
RESULTS_HINT = "it holds results, not a network; save `plan.network`, or use --save-network"
_TEXT_OR_INFINITY = re.compile(r'("(?:[^"\\]|\\.)*")|Infinity')


def check_version(document: Row, name: str) -> None:
    """Take the format and the version out of a document."""
    kind, version = document.pop("format", None), document.pop("version", None)
    if kind != FORMAT:
        found = "is missing" if kind is None else f"is {shown(kind)}"
        raise InputError(f'"format" {found}, but a network file has "format": "{FORMAT}"', name)
    if version != VERSION or isinstance(version, bool):
        found = "is missing" if version is None else f"is {shown(version)}"
        advice = "; a newer gasjax may read it" if isinstance(version, int) and version > VERSION else ""
        advice = "; write it without quotation marks" if version == str(VERSION) else advice
        raise InputError(f'"version" {found}, but this gasjax reads version {VERSION}{advice}', name)


def read(document: Any, text: str, name: str) -> Draft:
    if not isinstance(document, dict):
        raise InputError("a network file holds one JSON object", name)
    if "status" in document and "format" not in document:
        raise InputError(RESULTS_HINT, name)
    check_version(document, name)
    return Draft(name, document, find_places=partial(json_text.row_places, text, name))


def _dump(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    # JSON has no word for infinity, but its readers take a number that overflows as that.
    return _TEXT_OR_INFINITY.sub(lambda match: match[1] or "1e999", text) if "Infinity" in text else text


def to_text(document: Row) -> str:
    return object_text(document, f'"format": "{FORMAT}", "version": {VERSION}')


def object_text(document: Row, *first: str) -> str:
    """One element to a line, which reads well and compares well."""
    entries = list(first)
    for key, value in document.items():
        body = "[\n  " + ",\n  ".join(map(_dump, value)) + "]" if isinstance(value, list) else _dump(value)
        entries.append(f'"{key}": {body}')
    return "{" + ",\n ".join(entries) + "}\n"
