"""The .cdf file: the combinations of states that groups of valves and stations may take."""

from gasjax._errors import name_some, notify
from gasjax._io.draft import Draft, Row
from gasjax._io.gaslib import validity
from gasjax._io.gaslib.elements import Element, Reader
from gasjax._io.gaslib.remarks import Remark, left_out
from gasjax._io.gaslib.validity import Conditions
from gasjax._io.sources import Source
from gasjax._network.schema import singular
from gasjax._network.values import shown

_TABLES = {"valve": "valves", "controlValve": "control_valves", "compressorStation": "stations"}
_DIRECTIONS = {
    **dict.fromkeys(("forward", "0", "false"), "forward"),
    **dict.fromkeys(("backward", "1", "true"), "backward"),
}


def read(
    source: Source, draft: Draft, conditions: Conditions
) -> tuple[dict[str, tuple[Conditions, ...]], list[Remark]]:
    """Adds the groups that hold under these conditions. Returns where each group holds, and the remarks."""
    reader = Reader(source, "combinedDecisions", draft.problems)
    rows = {table: {row["id"]: row for row in draft.document.get(table, ())} for table in _TABLES.values()}
    windows, unsettled = {}, []
    for group in reader.root.all("decisionGroup"):
        name, options = group.get("id"), []
        for option in group.all("decision"):
            states = [_state(element, rows, reader) for element in option.all("*")]
            options.append({"id": option.get("id"), "states": [state for state in states if state]})
        windows[str(name)] = validity.windows_of(group, reader)
        holds = validity.holds(windows[str(name)], conditions)
        if holds is not False and (not options or any(option["states"] for option in options)):
            draft.add("decisions", {"id": name, "options": options}, reader.place(group))
            unsettled += [name] * (holds is None)
    if unsettled:
        draft.caveat(
            f"{reader.name}: the nomination's temperature and date do not settle the validity of "
            f"{name_some(unsettled)}; using them"
        )
    _grant_bypasses(draft, reader)
    _restrict_configurations(draft, rows["stations"], reader)
    return windows, left_out(reader.name, reader.root.unread())


def _restrict_configurations(draft: Draft, stations: dict[str, Row], reader: Reader) -> None:
    """A station keeps the configurations that some option of each group lets it run in."""
    for decision in draft.document.get("decisions", ()):
        options = decision["options"]
        named = {state["id"] for option in options for state in option["states"] if "configuration" in state}
        for name in sorted(named):
            own = stations[name]["configurations"]
            # For each combination of the other states, the configurations that go with it.
            allowed: dict[str, set[str]] = {}
            for option in options:
                state: Row = next(
                    (s for s in option["states"] if (s["table"], s["id"]) == ("stations", name)), {}
                )
                fixed = state.pop("configuration", None)
                if "active" in state.get("modes", ["active"]):
                    others = repr(sorted(map(repr, option["states"])))
                    allowed.setdefault(others, set()).update(
                        [fixed] if fixed else (item["id"] for item in own)
                    )
            kept = [item for item in own if any(item["id"] in ids for ids in allowed.values())]
            if kept:
                stations[name]["configurations"] = kept
            elif allowed:
                stations[name]["modes"] = [mode for mode in stations[name]["modes"] if mode != "active"]
            if any(item["id"] not in ids for ids in allowed.values() for item in kept):
                notify(
                    f"{reader.name}: left out: which config of station {name!r} goes with which option of "
                    f"{decision['id']!r}; each may take {name_some(item['id'] for item in kept)}"
                )


def _grant_bypasses(draft: Draft, reader: Reader) -> None:
    """GasLib-4197 asks for bypasses that its .net denies, which would rule out every plan."""
    asked = {
        (state["table"], state["id"])
        for decision in draft.document.get("decisions", ())
        for option in decision["options"]
        for state in option["states"]
        if state["modes"] == ["bypass"]
    }
    rows = [
        row
        for table in ("stations", "control_valves")
        for row in draft.document.get(table, ())
        if (table, row["id"]) in asked and "bypass" not in row["modes"]
    ]
    for row in rows:
        row["modes"] = ["active", "bypass", "closed"]
    if rows:
        names = ", ".join(shown(row["id"]) for row in rows)
        notify(f"{reader.name} asks for a bypass where the network has none, so one is assumed: {names}")


def _state(element: Element, rows: dict[str, dict[str, Row]], reader: Reader) -> Row | None:
    table, name = _TABLES.get(element.tag, element.tag[:60]), element.get("id")
    label = f"{singular(table)} {shown(name)}"
    is_open, mode = reader.flag(element, label, "value"), element.get("mode")
    direction, configuration = element.get("flowDirection"), element.get("config")
    row = rows.get(table, {}).get(name or "")
    if table in rows and row is None and is_open is False:
        # GasLib-4197 closes a valve that its .net lacks. Absent and closed come to the same.
        notify(f"{reader.name}: {label} is to be closed but is not in the network, so that is left out")
    elif row is None:
        reader.complain(element, label, "the network has no such valve, control valve or station")
    elif is_open is None:
        reader.complain(element, label, "value is missing")
    elif mode not in (None, "active", "bypass"):
        reader.complain(element, label, f"mode is {shown(mode)}, but must be active or bypass")
    elif direction is not None and direction not in _DIRECTIONS:
        reader.complain(
            element, label, f"flowDirection is {shown(direction)}; known: forward, 0, backward, 1"
        )
    elif not is_open:
        return {"table": table, "id": name, "modes": ["closed"]}
    else:
        modes = ["open"] if table == "valves" else [mode] if mode else ["active", "bypass"]
        state: Row = {"table": table, "id": name, "modes": modes}
        state |= {"direction": _DIRECTIONS[direction]} if direction else {}
        if configuration and "active" in modes:
            known = [item["id"] for item in row.get("configurations", ())]
            if configuration in known:
                state["configuration"] = configuration
            elif known:
                reader.complain(
                    element, label, f"config is {shown(configuration)}; known: {name_some(known)}"
                )
            else:
                notify(f"{reader.name}: {label} has no configurations (.cs), so its config is left out")
        return state
    return None
