"""The text and references in a network's rows, read into a topology and written from it."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from gasjax._network.schema import ARC_TABLES, DRIVE_KINDS, MACHINE_KINDS, MODE_CODES, TABLES, singular
from gasjax._network.topology import Configuration, Decision, Option, Requirement, Topology
from gasjax._network.values import mode_bits, mode_names, shown, suggestion

Row = dict[str, Any]

_DIRECTIONS = {"forward": 1, "backward": -1}
# Finding the nearest id costs a pass over all of them, so only the first faults get a hint.
_HINTS = 10


class _References:
    """Resolves ids to rows. A fault is recorded, and row 0 stands in so that reading can go on."""

    def __init__(self, base: Topology, rows: Mapping[str, list[Row]], found: list[str]) -> None:
        self.found = found
        self.ids, self.row_of = dict(base.ids), dict(base.row_of)
        for table in (table for table in TABLES if rows[table]):
            ids = self._ids(table, rows[table], base.row_of[table])
            self.ids[table] += ids
            self.row_of[table] = self.row_of[table] | {
                name: row for row, name in enumerate(ids, base.count(table))
            }

    def _ids(self, table: str, rows: list[Row], taken: Mapping[str, int]) -> tuple[str, ...]:
        ids = []
        for number, row in enumerate(rows, 1):
            name = _text(row.get("id"))
            if name is None:
                fault = f"id must be text, not {shown(row['id'])}" if "id" in row else "id is missing"
                self.found.append(f"{singular(table)} number {number}: {fault}")
            ids.append(f"number {number}" if name is None else name)
        for name, count in Counter(ids).items():
            if count > 1:
                self.found.append(f"{singular(table)} {name!r}: duplicate id, used {count} times")
            elif name in taken:
                self.found.append(f"{singular(table)} {name!r}: duplicate id, which the network already has")
        return tuple(ids)

    def find(self, table: str, name: Any, owner: str, key: str) -> int:
        row = self.row_of[table].get(_text(name) or "")
        if row is None and name is None:
            self.found.append(f"{owner}: {key!r} is missing")
        elif row is None:
            hint = suggestion(name, self.ids[table]) if len(self.found) < _HINTS else ""
            self.found.append(f"{owner}: {key!r} names the unknown {singular(table)} {shown(name)}{hint}")
        return row or 0

    def choice(self, value: Any, known: Any, owner: str, key: str) -> str:
        if isinstance(value, str) and value in known:
            return value
        self.found.append(f"{owner}: {key} is {shown(value)}, but must be one of {', '.join(known)}")
        return next(iter(known))

    def records(self, value: Any, keys: tuple[str, ...], owner: str, what: str) -> list[Row]:
        if not isinstance(value, list | tuple) or not all(isinstance(item, Mapping) for item in value):
            self.found.append(f"{owner}: {what} must be a list of entries with the keys {', '.join(keys)}")
            return []
        for key in {key for item in value for key in item if key not in keys}:
            self.found.append(f"{owner}: unknown key {shown(key)} in {what}{suggestion(key, keys)}")
        return list(value)


def _text(value: Any) -> str | None:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return str(value)
    if not isinstance(value, str) or not value:
        return None
    # Half a surrogate pair, which JSON allows, could be neither printed nor saved.
    return str(value) if value.isascii() or value == value.encode(errors="replace").decode() else None


def empty(document: Mapping[str, Any], gas_law: str, found: list[str]) -> Topology:
    """A topology with the document's name and laws, and no elements yet."""
    name = document.get("name") or ""
    if name and _text(name) is None:
        found.append(f"name must be text, not {shown(name)}")
    friction, exponent = document.get("friction") or "nikuradse", document.get("flow_exponent")
    islands = "fail" if document.get("islands") is None else document["islands"]
    return Topology(
        name=_text(name) or "",
        gas_law=gas_law,
        friction=friction if isinstance(friction, str) else shown(friction),
        islands=islands if isinstance(islands, str) else shown(islands),
        is_quadratic=exponent is None or bool(np.all(exponent == 1)),
    )


def extended(base: Topology, rows: Mapping[str, list[Row]], decisions: Any, found: list[str]) -> Topology:
    """`base` with these rows after its own, which they may refer to."""
    references = _References(base, rows, found)

    def labelled(table: str) -> list[tuple[str, Row]]:
        pairs = zip(references.ids[table][base.count(table) :], rows[table], strict=True)
        return [(f"{singular(table)} {name!r}", row) for name, row in pairs]

    def column(table: str, key: str, target: str) -> tuple[int, ...]:
        return tuple(references.find(target, row.get(key), owner, key) for owner, row in labelled(table))

    def optional_nodes(table: str, key: str) -> tuple[int, ...]:
        return tuple(
            references.find("nodes", row[key], owner, key) if key in row else -1
            for owner, row in labelled(table)
        )

    def kinds(table: str, known: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(
            references.choice(row.get("kind", known[0]), known, by, "kind") for by, row in labelled(table)
        )

    ends = []
    for table, before in zip(ARC_TABLES, base.table_ends, strict=True):
        ends.append(
            (*before, *zip(column(table, "from", "nodes"), column(table, "to", "nodes"), strict=True))
        )
        for owner, row in labelled(table):
            if _text(row.get("from")) is not None and _text(row["from"]) == _text(row.get("to")):
                found.append(f"{owner}: both ends are node {shown(row['from'])}")
    machine_station = column("machines", "station", "stations")
    owned: dict[int, list[int]] = {}
    for machine, station in enumerate(machine_station, base.count("machines")):
        owned.setdefault(station, []).append(machine)
    configurations = list(base.configurations)
    for station in sorted(owned.keys() & range(len(configurations))):
        owner = base.label("stations", station)
        if configurations[station] or len(owned[station]) > 1:
            found.append(f"{owner}: more machines need new configurations, so remove it and add it with them")
        configurations[station] = _configurations(references, owner, None, owned[station][:1])
    for station, (owner, row) in enumerate(labelled("stations"), len(configurations)):
        configurations.append(
            _configurations(references, owner, row.get("configurations"), owned.get(station, []))
        )
    return dataclasses.replace(
        base,
        table_ids=tuple(references.ids.values()),
        table_ends=tuple(ends),
        resistor_is_fixed=(
            *base.resistor_is_fixed,
            *("pressure_loss_bar" in row for row in rows["resistors"]),
        ),
        machine_station=base.machine_station + machine_station,
        machine_kind=base.machine_kind + kinds("machines", MACHINE_KINDS),
        machine_drive=base.machine_drive + column("machines", "drive", "drives"),
        drive_kind=base.drive_kind + kinds("drives", DRIVE_KINDS),
        configurations=tuple(configurations),
        decisions=base.decisions + _decisions(references, decisions or [], len(base.decisions)),
        setpoint_node=tuple(
            node
            for table in ("stations", "control_valves")
            for node in base.setpoint_nodes(table) + optional_nodes(table, "setpoint_node")
        ),
        fuel_node=base.fuel_node + optional_nodes("stations", "fuel_node"),
    )


def _configurations(
    references: _References, owner: str, given: Any, own: list[int]
) -> tuple[Configuration, ...]:
    if given is None or (isinstance(given, list | tuple) and not given):
        if len(own) > 1:
            references.found.append(f"{owner}: it has {len(own)} machines, so it needs configurations")
        return (Configuration("1", ((own[0],),)),) if own else ()
    configurations: list[Configuration] = []
    for number, entry in enumerate(references.records(given, ("id", "stages"), owner, "configurations"), 1):
        name = _text(entry.get("id")) or str(number)
        where, stages = f"{owner}, configuration {name!r}", entry.get("stages")
        if not (isinstance(stages, list) and stages and all(isinstance(s, list) and s for s in stages)):
            references.found.append(f"{where}: stages must be a list of lists of machine ids")
            continue
        rows = tuple(
            tuple(references.find("machines", m, where, "stages") for m in stage) for stage in stages
        )
        used = [machine for stage in rows for machine in stage]
        if len(set(used)) < len(used) or not set(used) <= set(own):
            references.found.append(f"{where}: it may use only this station's machines, each once")
        if any(name == earlier.id for earlier in configurations):
            references.found.append(f"{where}: duplicate id")
        configurations.append(Configuration(name, rows))
    return tuple(configurations)


def _decisions(references: _References, given: Any, earlier: int) -> tuple[Decision, ...]:
    decisions = []
    for number, entry in enumerate(
        references.records(given, ("id", "options"), "network", "decisions"), earlier + 1
    ):
        name = _text(entry.get("id")) or str(number)
        owner = f"decision {name!r}"
        options = []
        for count, option in enumerate(
            references.records(entry.get("options"), ("id", "states"), owner, "options")
        ):
            states = references.records(
                option.get("states"), ("table", "id", "modes", "direction"), owner, "states"
            )
            requirements = tuple(_requirement(references, owner, state) for state in states)
            options.append(Option(_text(option.get("id")) or str(count + 1), requirements))
        if not options:
            references.found.append(f"{owner}: it needs at least one option")
        decisions.append(Decision(name, tuple(options)))
    return tuple(decisions)


def _requirement(references: _References, owner: str, state: Row) -> Requirement:
    table = references.choice(state.get("table"), MODE_CODES, owner, "table")
    try:
        modes = mode_bits(table, state.get("modes"))
    except ValueError as error:
        references.found.append(f"{owner}: modes {error}")
        modes = 0
    direction = state.get("direction")
    sign = (
        0 if direction is None else _DIRECTIONS[references.choice(direction, _DIRECTIONS, owner, "direction")]
    )
    return Requirement(table, references.find(table, state.get("id"), owner, "id"), modes, sign)


def rows_of(topology: Topology, table: str) -> list[Row]:
    """A table's rows with their structural keys only."""
    ids = topology.ids
    rows: list[Row] = [{"id": name} for name in ids[table]]
    for index, row in enumerate(rows):
        if table in ARC_TABLES:
            row["from"], row["to"] = (ids["nodes"][node] for node in topology.ends[table][index])
        if table == "stations" and topology.configurations[index]:
            row["configurations"] = [
                {"id": name, "stages": [[ids["machines"][machine] for machine in stage] for stage in stages]}
                for name, stages in topology.configurations[index]
            ]
        if table == "stations" and topology.fuel_node[index] >= 0:
            row["fuel_node"] = ids["nodes"][topology.fuel_node[index]]
        if table in ("stations", "control_valves") and (held := topology.setpoint_nodes(table)[index]) >= 0:
            row["setpoint"] = {"node": ids["nodes"][held]}
        if table == "machines":
            row["station"] = ids["stations"][topology.machine_station[index]]
            row["kind"] = topology.machine_kind[index]
            row["drive"] = ids["drives"][topology.machine_drive[index]]
        if table == "drives":
            row["kind"] = topology.drive_kind[index]
    return rows


def decisions_of(topology: Topology) -> list[Row]:
    def state(requirement: Requirement) -> Row:
        table, row, modes, sign = requirement
        direction = {"direction": "forward" if sign > 0 else "backward"} if sign else {}
        return {
            "table": table,
            "id": topology.ids[table][row],
            "modes": mode_names(table, modes),
            **direction,
        }

    return [
        {"id": name, "options": [{"id": o.id, "states": list(map(state, o.requirements))} for o in options]}
        for name, options in topology.decisions
    ]
