"""The .cdf file: the combinations of states that groups of valves and stations may take."""

from gasjax._errors import notify
from gasjax._io.draft import Draft, Row
from gasjax._io.gaslib.elements import Element, Reader, parse
from gasjax._io.sources import Source
from gasjax._network.schema import singular
from gasjax._network.values import shown

_TABLES = {"valve": "valves", "controlValve": "control_valves", "compressorStation": "stations"}


def read(source: Source, draft: Draft) -> None:
    reader = Reader(source, draft.problems)
    ids = {table: {row["id"] for row in draft.document.get(table, ())} for table in _TABLES.values()}
    for group in parse(source, "combinedDecisions").all("decisionGroup"):
        options = []
        for option in group.all("decision"):
            states = [_state(element, ids, reader) for element in option.children]
            options.append({"id": option.get("id"), "states": [state for state in states if state]})
        if not options or any(option["states"] for option in options):
            draft.add("decisions", {"id": group.get("id"), "options": options}, reader.place(group))
    _grant_bypasses(draft, reader)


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


def _state(element: Element, ids: dict[str, set[str]], reader: Reader) -> Row | None:
    table, name = _TABLES.get(element.tag, element.tag[:60]), element.get("id")
    label = f"{singular(table)} {shown(name)}"
    is_open, mode = reader.flag(element, label, "value"), element.get("mode")
    if table in ids and name not in ids[table] and is_open is False:
        # GasLib-4197 closes a valve that its .net lacks. Absent and closed come to the same.
        notify(f"{reader.name}: {label} is to be closed but is not in the network, so that is left out")
    elif name not in ids.get(table, ()):
        reader.complain(element, label, "the network has no such valve, control valve or station")
    elif is_open is None:
        reader.complain(element, label, "value is missing")
    elif mode not in (None, "active", "bypass"):
        reader.complain(element, label, f"mode is {shown(mode)}, but must be active or bypass")
    elif not is_open:
        return {"table": table, "id": name, "modes": ["closed"]}
    else:
        modes = ["open"] if table == "valves" else [mode] if mode else ["active", "bypass"]
        backward = reader.flag(element, label, "flowDirection")
        direction = {} if backward is None else {"direction": "backward" if backward else "forward"}
        return {"table": table, "id": name, "modes": modes, **direction}
    return None
