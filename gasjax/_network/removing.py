"""`Network.remove`: a network without some elements, and without what cannot exist apart from them."""

import dataclasses
from collections.abc import Iterable, Mapping
from itertools import compress
from math import nan
from typing import Any

import jax.numpy as jnp
import numpy as np

from gasjax._errors import InputError, notify
from gasjax._network import tables
from gasjax._network.adding import require_tables, with_arrays
from gasjax._network.schema import ARC_TABLES, BY_NAME, TABLES, singular
from gasjax._network.topology import Configuration, Decision, Topology
from gasjax._network.values import is_traced, shown, suggestion
from gasjax._physics.types import HostMask, Values

Kept = dict[str, HostMask]  # for each table, which rows stay
NewRows = dict[str, list[int]]  # for each table, the new index of each row that stays


def remove(
    base: Topology, numbers: Mapping[str, Values], given: Mapping[str, Any]
) -> tuple[Topology, dict[str, Values]]:
    require_tables(given)
    kept = _rows_not_named(base, given)
    _drop_dependents(base, kept)
    if found := _loose_ends(base, kept):
        raise InputError(found)
    topology = _renumbered(base, kept)
    shortened = {table for table in TABLES if topology.count(table) < base.count(table)}
    new: dict[str, Any] = {}
    for name, values in numbers.items():
        if name == "station_configuration" and "machines" in shortened:
            values = new[name] = _configuration_set(base, kept, values)
        if (item := BY_NAME[name]).table in shortened:
            whole = values if is_traced(values) else np.asarray(values)
            new[name] = whole.take(np.flatnonzero(kept[item.table]), axis=-2 if item.width else -1)
    return tables.with_flags(topology, {**numbers, **new}), with_arrays(topology, numbers, new)


def _rows_not_named(base: Topology, given: Mapping[str, Any]) -> Kept:
    ids = {**base.ids, "decisions": tuple(decision.id for decision in base.decisions)}
    row_of = {**base.row_of, "decisions": {name: row for row, name in enumerate(ids["decisions"])}}
    kept, found = {table: np.ones(len(names), dtype=bool) for table, names in ids.items()}, []
    for table, names in given.items():
        if isinstance(names, str) or not isinstance(names, Iterable):
            names = [] if names is None else [names]
        for name in names:
            if (row := row_of[table].get(str(name))) is None:
                homes = [other for other in ids if str(name) in row_of[other]]
                hint = f"; it is among the {homes[0]}" if homes else suggestion(name, ids[table])
                found.append(f"there is no {singular(table)} {shown(name)} to remove{hint}")
            else:
                kept[table][row] = False
    if found:
        raise InputError(found)
    return kept


def _drop_dependents(base: Topology, kept: Kept) -> None:
    """A node takes its arcs along, a station its machines, and the last machine on a drive that drive."""
    for table in ARC_TABLES:
        kept[table] &= kept["nodes"][base.ends[table]].all(axis=1)
    if base.count("machines"):
        drives = np.array(base.machine_drive)
        kept["machines"] &= kept["stations"][list(base.machine_station)]
        kept["drives"][np.setdiff1d(drives, drives[kept["machines"]])] = False


def _loose_ends(base: Topology, kept: Kept) -> list[str]:
    """What stays, but needs something that goes."""
    found = [] if kept["nodes"].any() else ["a network needs at least one node"]
    for table, key, target, rows in (
        ("stations", "fuel_node", "nodes", base.fuel_node),
        ("stations", "setpoint node", "nodes", base.setpoint_nodes("stations")),
        ("control_valves", "setpoint node", "nodes", base.setpoint_nodes("control_valves")),
        ("machines", "drive", "drives", base.machine_drive),
    ):
        found += [
            f"{base.label(target, other)} cannot be removed: it is the {key} of {base.label(table, row)}"
            for row, other in enumerate(rows)
            if other >= 0 and kept[table][row] and not kept[target][other]
        ]
    for row, configurations in enumerate(base.configurations):
        if (
            kept["stations"][row]
            and configurations
            and not any(_can_run(each, kept) for each in configurations)
        ):
            found.append(
                f"{base.label('stations', row)}: each of its configurations needs a machine that is removed; "
                "remove the station, or allow it only bypass or closed"
            )
    return found


def _can_run(configuration: Configuration, kept: Kept) -> bool:
    return all(kept["machines"][machine] for stage in configuration.stages for machine in stage)


def _renumbered(base: Topology, kept: Kept) -> Topology:
    # The entry at the end of each list keeps the index -1, for none, as it is.
    new_row: NewRows = {table: [*(np.cumsum(mask) - 1).tolist(), -1] for table, mask in kept.items()}
    stays = {table: mask.tolist() for table, mask in kept.items()}
    nodes = new_row["nodes"]

    def rows(values: Iterable[Any], table: str) -> tuple[Any, ...]:
        return tuple(compress(values, stays[table]))

    def references(values: Iterable[int], table: str, target: str) -> tuple[int, ...]:
        return tuple(new_row[target][row] for row in rows(values, table))

    def configurations(options: Iterable[Configuration]) -> tuple[Configuration, ...]:
        return tuple(
            each._replace(stages=tuple(tuple(new_row["machines"][m] for m in stage) for stage in each.stages))
            for each in options
            if _can_run(each, kept)
        )

    decisions = (_narrowed(decision, kept, new_row) for decision in rows(base.decisions, "decisions"))
    return dataclasses.replace(
        base,
        table_ids=tuple(rows(ids, table) for table, ids in base.ids.items()),
        table_ends=tuple(
            tuple((nodes[tail], nodes[head]) for tail, head in rows(ends, table))
            for table, ends in zip(ARC_TABLES, base.table_ends, strict=True)
        ),
        resistor_is_fixed=rows(base.resistor_is_fixed, "resistors"),
        machine_station=references(base.machine_station, "machines", "stations"),
        machine_kind=rows(base.machine_kind, "machines"),
        machine_drive=references(base.machine_drive, "machines", "drives"),
        drive_kind=rows(base.drive_kind, "drives"),
        configurations=tuple(map(configurations, rows(base.configurations, "stations"))),
        decisions=tuple(decision for decision in decisions if decision),
        setpoint_node=references(base.setpoint_nodes("stations"), "stations", "nodes")
        + references(base.setpoint_nodes("control_valves"), "control_valves", "nodes"),
        fuel_node=references(base.fuel_node, "stations", "nodes"),
    )


def _narrowed(decision: Decision, kept: Kept, new_row: NewRows) -> Decision | None:
    """The decision about the elements that stay. It goes if that leaves one of its options asking nothing."""
    options = []
    for option in decision.options:
        left = [each for each in option.requirements if kept[each.table][each.row]]
        if option.requirements and not left:
            return None
        renumbered = tuple(each._replace(row=new_row[each.table][each.row]) for each in left)
        options.append(option._replace(requirements=renumbered))
    return decision._replace(options=tuple(options))


def _configuration_set(base: Topology, kept: Kept, values: Any) -> Any:
    """`station_configuration`, counted among the configurations that stay."""
    xp: Any = jnp if is_traced(values) else np
    new_index = np.full((base.count("stations"), max(map(len, base.configurations)) + 1), nan)
    for row, configurations in enumerate(base.configurations):
        stays = np.flatnonzero([_can_run(each, kept) for each in configurations])
        new_index[row, stays] = np.arange(len(stays))
    is_set = ~xp.isnan(values)
    found = xp.asarray(new_index)[np.arange(len(new_index)), xp.where(is_set, values, -1).astype(int)]
    if xp is np:
        lost = np.atleast_2d(is_set & np.isnan(found)).any(axis=0) & kept["stations"]
        for row in np.flatnonzero(lost).tolist():
            notify(f"{base.label('stations', row)}: its set configuration is gone, so the first is used")
    return found
