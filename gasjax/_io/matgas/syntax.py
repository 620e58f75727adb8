"""The assignments of a matgas file, read as data. Nothing in it is evaluated."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gasjax._errors import InputError, name_some, notify
from gasjax._io import limits
from gasjax._io.draft import Place, Problems
from gasjax._network.values import shown

_TOKEN = re.compile(r"""'(?:[^']|'')*+'|"[^"]*+"|%.*|\.\.\..*|[][{};=]|[^][{};=\s,%'"]+|['"]""")
_NAME = re.compile(r"mgc\.(\w+)", re.A)
_VARIABLE = re.compile(r"[A-Za-z][\w.]*", re.A)
_MPNG = ("mgc.node.info", "mgc.well")
_COLUMN_NAMES = "%column_names%"
_WITHDRAWAL = (
    "id junction_id withdrawal_min withdrawal_max withdrawal_nominal is_dispatchable status bid_price"
)

COLUMNS = {
    "junction": "id p_min p_max p_nominal junction_type status pipeline_name edi_id lat lon",
    "pipe": "id fr_junction to_junction diameter length friction_factor p_min p_max status is_bidirectional",
    "compressor": "id fr_junction to_junction c_ratio_min c_ratio_max power_max flow_min flow_max "
    "inlet_p_min inlet_p_max outlet_p_min outlet_p_max status operating_cost directionality",
    "short_pipe": "id fr_junction to_junction status is_bidirectional",
    "resistor": "id fr_junction to_junction drag diameter status is_bidirectional",
    "loss_resistor": "id fr_junction to_junction p_loss status is_bidirectional",
    "regulator": "id fr_junction to_junction reduction_factor_min reduction_factor_max "
    "flow_min flow_max status",
    "valve": "id fr_junction to_junction status",
    "receipt": "id junction_id injection_min injection_max injection_nominal "
    "is_dispatchable status offer_price",
    "delivery": _WITHDRAWAL,
    "transfer": f"{_WITHDRAWAL} offer_price",
}
# The key under which a row keeps its first number that has no column name.
UNNAMED = "unnamed columns"


class Entry(NamedTuple):
    """A row by column name, or a single value under the name "value". Values are still text."""

    line: int
    values: dict[str, str]


@dataclass
class Case:
    name: str = ""
    scalars: dict[str, Entry] = field(default_factory=dict)
    tables: dict[str, list[Entry]] = field(default_factory=dict)


def unquoted(token: str) -> str:
    return token[1:-1].replace("''", "'") if len(token) > 1 and token[0] in "'\"" else token


def _statements(text: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """The tokens up to each semicolon or line end. A bracket ends a statement or stands alone."""
    tokens: list[str] = []
    count, in_comment = 0, False
    for number, found in enumerate(re.finditer(r"([^\r\n]*+)(?:\r\n?|\n|$)", text), 1):
        line = found[1].strip()
        limits.require_within(len(line), limits.LINE_LENGTH, "characters in a line", name)
        in_comment = (in_comment or line == "%{") and line != "%}"
        parts = [] if in_comment else _TOKEN.findall(line)
        count += len(parts) + 1
        limits.require_within(count, limits.VALUES, "values", name)
        for token in [*parts, ";"]:
            if token.startswith("..."):
                break
            if token.startswith(_COLUMN_NAMES):
                yield number, [_COLUMN_NAMES, *token.removeprefix(_COLUMN_NAMES).replace(",", " ").split()]
            elif token in (";", "[", "{", "]", "}"):
                tokens += ["["] if token in "[{" else []
                if tokens:
                    yield number, tokens
                if token in "]}":
                    yield number, ["]"]
                tokens = []
            elif not token.startswith("%"):
                tokens.append(token)


def parse(text: str, name: str, problems: Problems) -> Case:
    case = Case()
    header: list[str] | None = None
    statements, stray = _statements(text, name), []
    for line, tokens in statements:
        target = _NAME.fullmatch(tokens[0])
        if tokens[0] == _COLUMN_NAMES:
            header = tokens[1:]
        elif tokens[0] == "function":
            case.name = tokens[-1].removesuffix("()")
        elif tokens[0] in _MPNG:
            raise InputError(
                f"line {line}: {tokens[0]} marks a case of MPNG, which is not the matgas of GasModels.jl and "
                "is not read. Put its nodes, pipes and compressors into a workbook; "
                "`gasjax convert example:regional start.xlsx` writes one to start from",
                name,
            )
        elif tokens[1:2] == ["="] and _VARIABLE.fullmatch(tokens[0]) and tokens[0].split(".")[0] != "mgc":
            stray.append(f"{tokens[0][:60]} in line {line}")
            if tokens[-1] == "[":
                _rows(statements, None, tokens[0][:60], line, name, problems)
            header = None
        elif target and len(tokens) == 3 and tokens[1] == "=":
            key = target[1]
            if key in case.scalars or key in case.tables:
                problems.add(Place(name, f"line {line}"), f"mgc.{key} is set twice")
            if tokens[2] == "[":
                case.tables[key] = _rows(statements, header, key, line, name, problems)
            else:
                case.scalars[key] = Entry(line, {key: tokens[2]})
            header = None
        elif tokens not in (["end"], ["return"]):
            cause = "is not of the form mgc.KEY = VALUE, and gasjax runs no code"
            problems.add(Place(name, f"line {line}"), f"{shown(' '.join(tokens[:20]))} {cause}")
    if stray:
        notify(f"{name}: left out, as GasModels does with what is not assigned to mgc: {name_some(stray)}")
    for key in [key for key in case.tables if key.endswith("_data") and key.removesuffix("_data") in COLUMNS]:
        rows, extra = case.tables.get(key.removesuffix("_data"), []), case.tables.pop(key)
        if len(extra) != len(rows):
            problems.add(
                Place(name), f"mgc.{key} has {len(extra)} rows, but the table it extends has {len(rows)}"
            )
        for row, more in zip(rows, extra, strict=False):
            row.values.update(more.values)
    return case


def _rows(
    statements: Iterator[tuple[int, list[str]]],
    header: list[str] | None,
    key: str,
    start: int,
    name: str,
    problems: Problems,
) -> list[Entry]:
    columns = header or COLUMNS.get(key, "").split()
    rows: list[Entry] = []
    for line, tokens in statements:
        if tokens == ["]"]:
            if rows and not header and key.removesuffix("_data") in COLUMNS.keys() - {key}:
                problems.add(Place(name, f"line {start}"), f"mgc.{key} needs a {_COLUMN_NAMES} line above it")
            return rows
        if "=" in tokens or "[" in tokens:
            break
        if "'" in tokens or '"' in tokens:
            problems.add(Place(name, f"line {line}"), "a quotation mark is not closed")
        if tokens[0] == _COLUMN_NAMES:
            columns = header = tokens[1:]
        else:
            rows.append(Entry(line, dict(zip(columns, tokens, strict=False))))
            if unnamed := [token for token in tokens[len(columns) :] if token[0] not in "'\""]:
                rows[-1].values[UNNAMED] = unnamed[0]
            limits.require_within(len(rows), limits.ELEMENTS, "elements", name)
    raise InputError(f"line {start}: the table mgc.{key} is not closed by a ]", name)
