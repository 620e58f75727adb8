"""A network's nested entries as flat tables: one row for each machine of a stage, and each state."""

from collections.abc import Mapping

from gasjax._io.draft import Draft, Place, Row
from gasjax._network.schema import BY_TABLE, STRUCTURAL_KEYS, TABLES
from gasjax._network.units import meaning_of
from gasjax._network.values import shown

COLUMNS = {
    "configurations": ("station", "configuration", "stage", "machine"),
    "decisions": ("decision", "option", "table", "id", "modes", "direction"),
}


def nest(flat: Mapping[str, list[tuple[Row, Place]]], draft: Draft) -> None:
    stations = {row.get("id"): row for row in draft.document.get("stations", ())}
    stages: dict[str, dict[str, dict[int, list[str]]]] = {}
    for row, place in flat.get("configurations", ()):
        if len(row) < len(COLUMNS["configurations"]) or not (
            row["stage"].isdecimal() and len(row["stage"]) < 9
        ):
            draft.problems.add(place, "give a station, a configuration, the number of a stage, and a machine")
        elif row["station"] not in stations:
            draft.problems.add(place, f"there is no station {shown(row['station'])}")
        else:
            configuration = stages.setdefault(row["station"], {}).setdefault(row["configuration"], {})
            configuration.setdefault(int(row["stage"]), []).append(row["machine"])
    for station, configurations in stages.items():
        stations[station].setdefault("configurations", []).extend(
            {"id": name, "stages": [found[number] for number in sorted(found)]}
            for name, found in configurations.items()
        )
    decisions: dict[str, tuple[Place, dict[str, list[Row]]]] = {}
    for row, place in flat.get("decisions", ()):
        if "decision" not in row or "option" not in row:
            draft.problems.add(place, "give a decision and an option")
            continue
        states = decisions.setdefault(row.pop("decision"), (place, {}))[1].setdefault(row.pop("option"), [])
        states += [row] if row else []
    for name, (place, options) in decisions.items():
        nested = [{"id": option, "states": states} for option, states in options.items()]
        draft.add("decisions", {"id": name, "options": nested}, place)


def flatten(document: Row) -> dict[str, list[Row]]:
    """Every table of a network, each row with the same keys in the same order."""
    settings = {key: value for key, value in document.items() if not isinstance(value, dict | list)}
    flat = {"network": [settings], "gas": [document["gas"]]}
    for table in (table for table in TABLES if table in document):
        order = [key for key in STRUCTURAL_KEYS[table] if key != "configurations"]
        order += ["setpoint_" * item.setpoint + item.key for item in BY_TABLE[table]]
        rows = [
            row | {f"setpoint_{k}": v for k, v in row.get("setpoint", {}).items()} for row in document[table]
        ]
        used = set().union(*rows)
        # A key that ends in another unit stands where ours would.
        others = {name: found[0] for name in used - set(order) if (found := meaning_of(name, order))}
        order = [name for key in order for name in (key, *(name for name in others if others[name] == key))]
        flat[table] = [{key: row.get(key) for key in order if key in used} for row in rows]
    flat["configurations"] = [
        dict(zip(COLUMNS["configurations"], (station["id"], entry["id"], number, machine), strict=True))
        for station in document.get("stations", ())
        for entry in station.get("configurations", ())
        for number, stage in enumerate(entry["stages"], 1)
        for machine in stage
    ]
    flat["decisions"] = [
        dict.fromkeys(COLUMNS["decisions"]) | {"decision": decision["id"], "option": option["id"]} | state
        for decision in document.get("decisions", ())
        for option in decision["options"]
        for state in option["states"] or [{}]
    ]
    return {table: rows for table, rows in flat.items() if rows}
