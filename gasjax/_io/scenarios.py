"""Many scenarios for one network, from a table or from GasLib nominations, in chunks of bounded size."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from gasjax._errors import InputError, name_some, notify
from gasjax._io.gaslib import naming
from gasjax._io.gaslib.scenarios import Nominator
from gasjax._io.recognition import kind_of
from gasjax._io.scenario_columns import LOADS, NET_DEMAND, Column, Header
from gasjax._io.scenario_tables import Block, CsvRows, ParquetRows, Rows, parquet_file, workbook_rows
from gasjax._io.sources import PathLike, Source, expand
from gasjax._io.tables import asides
from gasjax._network import basis, units
from gasjax._network.changes import batched_names
from gasjax._network.converting import conditions_of, conversion_order
from gasjax._network.labels import Labels, labelled
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME, NODE_GAS
from gasjax._network.units import Conditions
from gasjax._network.values import shown
from gasjax._physics.calorific import NET
from gasjax._physics.types import HostValues

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".parquet", ".xlsx")


@dataclass
class Chunk:
    start: int
    names: list[str] | None
    changes: dict[str, HostValues]
    errors: dict[int, str]  # by position in the chunk
    caveats: dict[int, list[str]] = field(default_factory=dict)  # likewise; see `Draft.caveat`

    def __post_init__(self) -> None:
        # A scenario that could not be read gets numbers that no solver accepts.
        for name, values in self.changes.items() if self.errors else ():
            attribute = BY_NAME[name]
            invalid = attribute.invalid
            values[list(self.errors)] = invalid

    def __len__(self) -> int:
        return len(next(iter(self.changes.values())))


def load_scenarios(net: Network, source: PathLike | Sequence[PathLike]) -> dict[str, HostValues]:
    """Arrays with a leading scenario axis, for `simulate(net, **those)` or `optimize(net, **those)`.

    `source` is a CSV, Parquet or xlsx table, or GasLib .scn files (a folder, a zip or a list).
    A row or file that cannot be read is named in a warning, and only that scenario fails.
    The arrays carry the scenarios' names or dates, which then index the results.
    """
    chunks = list(iter_scenarios(net, source))
    errors = [(chunk.start + index, text) for chunk in chunks for index, text in sorted(chunk.errors.items())]
    count = sum(map(len, chunks))
    if len(errors) == count:
        raise InputError([text for _, text in errors] or "it holds no scenarios", _name_of(source))
    if errors:
        listed = "".join(f"\n  - scenario {index}: {text}" for index, text in errors[:20])
        notify(
            f"{_name_of(source)}: {len(errors)} of {count} scenarios cannot be read and will fail:{listed}"
        )
    names = _labels([name for chunk in chunks for name in chunk.names or ()])

    def column(chunk: Chunk, key: str) -> HostValues:
        # Nominations set some attributes in only a few of their chunks.
        own = np.asarray(net._numbers[key])
        return chunk.changes.get(key, np.broadcast_to(own, (len(chunk), *own.shape)))

    return {
        key: labelled(np.concatenate([column(chunk, key) for chunk in chunks]), names)
        for key in dict.fromkeys(key for chunk in chunks for key in chunk.changes)
    }


def _labels(names: list[str]) -> Labels | None:
    """A scenario with no name is called by its number."""
    return (
        np.array([name or str(row) for row, name in enumerate(names)], dtype=object) if any(names) else None
    )


def iter_scenarios(
    net: Network, source: PathLike | Sequence[PathLike], *, size: int = 65536, skip: int = 0
) -> Iterator[Chunk]:
    """Chunks of `size` scenarios, after the first `skip`. A fault of the whole source is raised at once."""
    if batched := batched_names(net._topology, net._numbers):
        raise InputError(f"the network already has a scenario axis, on {', '.join(batched)}")
    kind, files = _files(source)
    if kind == "scn":
        nominator = Nominator(net)
        names = naming.names_of(files)
        return (
            Chunk(start, names[start : start + size], *nominator.read(files[start : start + size]))
            for start in range(skip, len(files), size)
        )
    rows = {"parquet": ParquetRows, "workbook": workbook_rows}.get(kind, CsvRows)(files[0], Header(net))
    return (
        Chunk(skip + number * size, block.names, _changes(net, rows, block), block.errors)
        for number, block in enumerate(rows.blocks(size, skip))
    )


def count_scenarios(source: PathLike | Sequence[PathLike]) -> int | None:
    """For a progress bar: exact for Parquet and .scn, and estimated from its size for CSV."""
    kind, files = _files(source)
    if kind == "scn":
        return len(files)
    if kind == "parquet":
        with parquet_file(files[0]) as file:
            return file.metadata.num_rows
    head = files[0].head()
    header, _, rows = head.partition(b"\n")
    whole_rows = rows.rfind(b"\n") + 1
    if kind == "workbook" or not whole_rows:
        return None
    return round(rows.count(b"\n") * (files[0].size - len(header) - 1) / whole_rows)


def _paths(source: PathLike | Sequence[PathLike]) -> list[PathLike]:
    paths = list(source) if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"scenarios are read from a path, or a list of .scn files, not {shown(source)}")
    return paths  # type: ignore[return-value]


def _name_of(source: PathLike | Sequence[PathLike]) -> str:
    paths = _paths(source)
    return os.fspath(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def _files(source: PathLike | Sequence[PathLike]) -> tuple[str, list[Source]]:
    files = defaultdict(list)
    for file in (file for path in _paths(source) for file in expand(path)):
        # A damaged nomination must fail as a scenario, not vanish from the list.
        kind = "scn" if file.name.lower().endswith((".scn", ".scn.xml")) else kind_of(file)
        if kind == "scn" or not file.depth or file.name.lower().endswith(_TABLE_ENDINGS):
            files[kind].append(file)
    if "scn" in files:
        return "scn", files["scn"]
    found = [(kind, file) for kind in files for file in files[kind]]
    if len(found) != 1 or found[0][0] not in ("parquet", "workbook", "other"):
        names = f", not {name_some(file.base_name for _, file in found)}" if found else ""
        raise InputError(
            f"scenarios are one CSV, Parquet or xlsx table, or .scn files{names}", _name_of(source)
        )
    return found[0][0], [found[0][1]]


def _changes(net: Network, rows: Rows, block: Block) -> dict[str, HostValues]:
    """Columns that are not given, and empty cells other than loads, keep the network's numbers."""
    if isinstance(rows, ParquetRows) and block.names and asides.statistic_named(block.names[-1]) == "sum":
        place = ", ".join(rows.place(block.lines[-1]))
        notify(f"{place}: {shown(block.names[-1])} looks like the sum of the rows, but is read as a scenario")
    # Built with the scenario axis last, where a column is contiguous, and turned once at the end.
    turned: dict[str, HostValues] = {
        name: np.repeat(np.asarray(net._numbers[name])[..., None], len(block.lines), -1)
        for name in dict.fromkeys(column.attribute.name for column in rows.columns)
    }
    numbers = {**net._numbers, **{name: values.T for name, values in turned.items()}}
    _set_basis(net, rows.columns, block, turned, numbers)
    conditions = cache(lambda attribute, unit: conditions_of(attribute, unit, net._topology, numbers))
    loaded: set[int | None] = set()
    pairs = zip(rows.columns, block.values, strict=True)
    for column, typed in sorted(pairs, key=lambda pair: conversion_order(pair[0].attribute, pair[0].unit)):
        attribute, where = column.attribute, () if column.row is None else column.row
        values = typed * column.scale + 0.0 if column.scale != 1 and column.holds_numbers else typed
        if column.unit not in (None, units.OURS.get(column.quantity or "")):
            own = (part[..., where] if np.ndim(part) else part for part in conditions(attribute, column.unit))
            values = units.to_ours(values, column.unit, Conditions(*own))
        if column.role == "gas" and attribute.key == f"gas_{basis.HEAT}":
            values = _gas_heat(column, rows.columns, block, numbers[basis.KEY])
        _name_faults(rows, block, column, typed, values)
        if column.holds_both_ways:
            _limit_backward_flow(net, column, rows.columns, values, turned)
        if attribute.name in LOADS:
            values = values + turned[attribute.name][where] if column.row in loaded else values
            loaded.add(column.row)
            # A node's load is in mass or in energy, never in both.
            for other in (name for name in LOADS if name != attribute.name and name in turned):
                turned[other][where] = BY_NAME[other].default
        np.copyto(turned[attribute.name][where], values, where=~np.isnan(typed))
    return {name: np.ascontiguousarray(values.T) for name, values in turned.items()}


def _set_basis(
    net: Network, columns: list[Column], block: Block, turned: dict[str, HostValues], numbers: dict[str, Any]
) -> None:
    """Put the calorific values on the basis that a column gives, or that a header or its unit implies."""
    old = np.asarray(net._numbers[basis.KEY])
    stated = {column.basis: column.title for column in columns if column.basis}
    in_btu = (c.title for c in columns if c.unit and units.ends_in_btu(f"in_{c.unit.name}"))
    own = [typed for c, typed in zip(columns, block.values, strict=True) if c.attribute.name == basis.KEY]
    if len(stated) > 1:
        raise InputError(
            f"the columns {name_some(stated.values())} differ, but a network has one {basis.KEY}"
        )
    if own:
        code = np.where(np.isnan(own[0]), old, own[0])
    elif "net" not in stated and (title := stated.get("gross") or next(in_btu, None)):
        code = basis.implied_by(shown(title), old)
    else:
        return
    if code is None:
        return
    numbers[basis.KEY] = turned[basis.KEY] = code + np.zeros(len(block.lines))
    for name, heat in basis.heats_on(code, net._topology, net._numbers).items():
        if name in turned:
            turned[name].T[...] = heat
        else:
            numbers[name] = heat


def _gas_heat(column: Column, columns: list[Column], block: Block, code: Any) -> HostValues:
    """A cell that names a gas is read with its net value."""
    pairs = zip(columns, block.values, strict=True)
    own = {other.attribute.name: typed for other, typed in pairs if other.position == column.position}
    mass, heat, hydrogen = (own[name] for name in NODE_GAS)
    return basis.rebased(mass, heat, hydrogen, NET, np.asarray(code))


def _limit_backward_flow(
    net: Network, column: Column, columns: list[Column], most: HostValues, turned: dict[str, HostValues]
) -> None:
    """A capacity sets the least flow too, where gas may run backward and no column gives that."""
    name = column.attribute.name.replace("_max", "_min")
    least = np.asarray(net._numbers[name])
    if least[column.row] < 0 and not any(c.attribute.name == name and c.row == column.row for c in columns):
        turned.setdefault(name, np.repeat(least[:, None], len(most), -1))
        np.copyto(turned[name][column.row], -most, where=~np.isnan(most))


def _name_faults(rows: Rows, block: Block, column: Column, typed: HostValues, values: HostValues) -> None:
    attribute, is_empty = column.attribute, np.isnan(typed)
    with np.errstate(invalid="ignore"):
        is_valid = np.where(is_empty, attribute.name not in LOADS, attribute.accepts(values))
    is_reversed = column.scale < 0 and column.holds_numbers and column.role != NET_DEMAND and typed < 0
    for index in np.flatnonzero(~is_valid | is_reversed).tolist():
        found = "empty" if is_empty[index] else f"{values[index]:g} {attribute.unit}".strip()
        cause = f"is {found}, but must be {attribute.requirement}"
        if is_valid[index]:
            cause = f"is {typed[index]:g}, but the column holds demands, which are not negative"
        block.errors.setdefault(index, rows.fault(block.lines[index], column, cause))
