"""The .net file, and the network that it makes with a nomination, machines and decisions."""

from collections.abc import Mapping
from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np

from gasjax._errors import name_some, notify
from gasjax._io.draft import Draft, Place, Row
from gasjax._io.gaslib import decisions, loads, machines, nomination, remarks
from gasjax._io.gaslib.elements import (
    DIFFERENCE,
    KILOMETRES,
    METRES,
    MILLIMETRES,
    NORMAL_FLOW,
    PRESSURE,
    Element,
    Reader,
    only,
)
from gasjax._io.gaslib.nomination import Boundary, Nomination
from gasjax._io.gaslib.validity import Conditions
from gasjax._io.slack import parts_of
from gasjax._io.sources import Source
from gasjax._network.schema import ARC_TABLES, BY_NAME, singular
from gasjax._network.values import shown
from gasjax._physics.types import HostValues

# The root element of each kind of file.
ROOTS = {"network": "net", "boundaryValue": "scn", "compressorStations": "cs", "combinedDecisions": "cdf"}
FLOW_LIMITS = ("flow_min_kg_s", "flow_max_kg_s", "bypass_flow_min_kg_s")

_ISENTROPIC_EXPONENT = 1.296
_SIMPLE_STATION = {"ratio_max": 2.0, "efficiency": 0.8}
_NODE_SIGNS = {"source": 1.0, "sink": -1.0, "innode": 0.0}
_NODE = {
    "height": ("height_m", METRES),
    "pressureMin": ("pressure_min_bar", PRESSURE),
    "pressureMax": ("pressure_max_bar", PRESSURE),
}
# These stay in m³/s until the nomination has fixed the density.
_FLOW = {"flowMin": ("flow_min_kg_s", NORMAL_FLOW), "flowMax": ("flow_max_kg_s", NORMAL_FLOW)}
_DIAMETER = {"diameter": ("diameter_mm", MILLIMETRES)}
_REGULATING = {
    "pressureInMin": ("inlet_pressure_min_bar", PRESSURE),
    "pressureOutMax": ("outlet_pressure_max_bar", PRESSURE),
    "pressureLossIn": ("inlet_loss_bar", DIFFERENCE),
    "pressureLossOut": ("outlet_loss_bar", DIFFERENCE),
    "dragFactorIn": ("inlet_drag_factor", only()),
    "dragFactorOut": ("outlet_drag_factor", only()),
    "diameterIn": ("inlet_diameter_mm", MILLIMETRES),
    "diameterOut": ("outlet_diameter_mm", MILLIMETRES),
    **_FLOW,
}
_PIPE = {
    "length": ("length_km", KILOMETRES),
    "roughness": ("roughness_mm", MILLIMETRES),
    "pressureMax": ("pressure_max_bar", PRESSURE),
    "speedLimit": ("velocity_max_m_s", only("m_per_s")),
}
_RESISTOR = {"dragFactor": ("drag_factor", only()), "pressureLoss": ("pressure_loss_bar", DIFFERENCE)}
_CONTROL = {
    "pressureDifferentialMin": ("pressure_drop_min_bar", DIFFERENCE),
    "pressureDifferentialMax": ("pressure_drop_max_bar", DIFFERENCE),
    "pressureSet": ("discharge_bar", PRESSURE),
}
_ARCS = {
    "pipe": ("pipes", _PIPE | _DIAMETER | _FLOW),
    "splitPipe": ("pipes", _PIPE | _DIAMETER | _FLOW),
    "anyPressureArc": ("control_valves", _FLOW),
    "shortPipe": ("short_pipes", _FLOW),
    "resistor": ("resistors", _RESISTOR | _DIAMETER | _FLOW),
    "valve": ("valves", {"pressureDifferentialMax": ("pressure_difference_max_bar", DIFFERENCE)} | _FLOW),
    "controlValve": ("control_valves", _CONTROL | _REGULATING),
    "compressorStation": ("stations", _REGULATING),
}


class Origin(NamedTuple):
    """What a loaded network remembers, so that another nomination can take the place of its own."""

    boundary: Boundary
    nomination: Nomination
    loads: loads.Loads
    mixing: bool
    windows: dict[str, tuple[Conditions, ...]]  # where each group of decisions holds


def read(files: Mapping[str, Source], mixing: bool = False) -> Draft:
    """`files` has a "net", and may have a "scn", a "cs" and a "cdf"."""
    draft = Draft(files["net"].name)
    boundary, unread = _network(files["net"], draft)
    found = remarks.left_out(draft.source, unread)
    if "scn" in files:
        nominated = nomination.read(files["scn"], boundary, draft.problems)
        flows = loads.resolve(files["scn"].name, boundary, nominated, draft.problems)
    else:
        notify("no nomination (.scn) was given, so all loads are zero")
        nominated = nomination.empty(boundary)
        flows = loads.idle(boundary, nominated)
    _nominate(draft, boundary, nominated, flows, mixing)
    assumed = [f"GasLib gives no isentropic exponent; using {_ISENTROPIC_EXPONENT}"]
    if "cs" in files:
        found += machines.read(files["cs"], draft)
        assumed += _set_ambient(draft, boundary, nominated)
    _simple_stations(draft)
    windows: dict[str, tuple[Conditions, ...]] = {}
    if "cdf" in files:
        windows, more = decisions.read(files["cdf"], draft, nominated.conditions)
        found += more
    notify("; ".join(assumed + remarks.of_the_model((*unread, *nominated.unread))))
    for remark in (*found, *nominated.remarks, *flows.remarks):
        (draft.caveat if remark.is_caveat else notify)(remark.text)
    draft.origin = Origin(boundary, nominated, flows, mixing, windows)
    return draft


def _network(source: Source, draft: Draft) -> tuple[Boundary, list[str]]:
    """Adds the nodes and arcs. Also returns the names of what was not read."""
    reader = Reader(source, "network", draft.problems)
    root = reader.root
    titles = [title.get("value") for title in root.all("information", "title")]
    draft.document["name"] = titles[0] if titles and titles[0] else source.stem
    sign, flow_limits, gases = _nodes(root.all("nodes", "*"), reader, draft)
    for element in root.all("connections", "*"):
        _arc(element, reader, draft)
    everywhere = reader.values(root, "network", {"networkPipeSpeedLimit": _PIPE["speedLimit"]})
    for key, limit in everywhere.items():
        for row in draft.document.get("pipes", ()):
            row[key] = min(row.get(key, inf), limit)
    tables = {
        table: draft.document.get(table, ()) for table in ("nodes", "pipes", "control_valves", "stations")
    }
    pressures = {
        item.name: np.array([row.pop(item.key, item.default) for row in tables[item.table]], dtype=float)
        for item in map(BY_NAME.__getitem__, nomination.PRESSURES)
    }
    # A repeated id is refused later. Until then each row needs a key of its own.
    row_of: dict[str, dict[str, int]] = {table: {} for table in tables}
    for table, rows in tables.items():
        for index, row in enumerate(rows):
            row_of[table][f"{row['id']} {index}" if row["id"] in row_of[table] else row["id"]] = index
    boundary = Boundary(row_of, sign, parts_of(draft.document), flow_limits, pressures, gases)
    return boundary, root.unread()


def _nodes(
    elements: list[Element], reader: Reader, draft: Draft
) -> tuple[HostValues, HostValues, dict[str, HostValues]]:
    """Returns the `sign`, `flow_limits` and `gases` of a `Boundary`."""
    # Some files place every node at the origin of x and y, and give the real place as longitude.
    drawn = len({(element.get("x"), element.get("y")) for element in elements}) > 1
    axes = {"x": "x", "y": "y"} if drawn else {"x": "geoWGS84Long", "y": "geoWGS84Lat"}
    axes |= {"longitude": "geoWGS84Long", "latitude": "geoWGS84Lat"}
    rows = []
    for element in elements:
        label = f"node {shown(element.get('id'))}"
        if element.tag not in _NODE_SIGNS:
            reader.complain(element, label, f"gasjax cannot model a node of the kind {shown(element.tag)}")
        known = _NODE | _FLOW if _NODE_SIGNS.get(element.tag) else _NODE
        row: Row = {"id": element.get("id"), **reader.values(element, label, known)}
        row |= nomination.gas_of(element, label, reader)
        row |= {
            key: reader.number(element, label, only(), axis)
            for key, axis in axes.items()
            if element.get(axis)
        }
        if row.get("flow_min_kg_s", -inf) > row.get("flow_max_kg_s", inf):
            reader.complain(element, label, f"flowMin is above flowMax, {row.pop('flow_max_kg_s'):g} m³/s")
        rows.append(draft.add("nodes", row, reader.place(element)))
    draft.keep_only_real_places()

    def column(key: str) -> HostValues:
        return np.array([row.pop(key, nan) for row in rows], dtype=float)

    gases = {key: column(key) for key, _ in nomination.GAS.values()}
    return (
        np.array([_NODE_SIGNS.get(element.tag, 0.0) for element in elements]),
        np.stack([column(key) for key, _ in _FLOW.values()], axis=1),
        {key: values for key, values in gases.items() if not np.isnan(values).all()},
    )


def _arc(element: Element, reader: Reader, draft: Draft) -> None:
    name = shown(element.get("id"))
    if element.tag not in _ARCS or (element.tag == "splitPipe" and not element.all("diameter")):
        lack = " without a diameter" if element.tag in _ARCS else ""
        reader.complain(element, f"{element.tag[:60]} {name}", f"gasjax cannot model such a connection{lack}")
        return
    table, known = _ARCS[element.tag]
    label = f"{singular(table)} {name}"
    row: Row = {key: element.get(key) for key in ("id", "from", "to")}
    row |= reader.values(element, label, known)
    if table in ("stations", "control_valves"):
        _set_modes(row, bool(reader.flag(element, label, "internalBypassRequired", default=True)))
    elif table != "valves" and row["from"] and row["from"] == row["to"]:
        notify(f"{reader.name}: {label} ends where it starts, so it carries nothing and is left out")
        return
    if element.tag == "anyPressureArc":
        if row.get("flow_min_kg_s", 0) > 0:
            row["modes"].remove("closed")
        draft.caveat(
            f"{reader.name}: an anyPressureArc is read as a control valve, so gas passes it only forward "
            "to a lower pressure, or either way at the same pressure"
        )
    draft.add(table, row, reader.place(element))


def _set_modes(row: Row, has_bypass: bool) -> None:
    """GasLib's one range of flows holds in every mode, and only a bypass passes gas backward."""
    runs = row.get("flow_max_kg_s", inf) >= 0
    row["modes"] = ["active"] * runs + ["bypass"] * has_bypass + ["closed"]
    if "flow_min_kg_s" in row:
        row["bypass_flow_min_kg_s"] = row["flow_min_kg_s"]
        row["flow_min_kg_s"] = max(row["flow_min_kg_s"], 0.0 if runs else -inf)
    for side in ("inlet", "outlet"):
        if row.get(f"{side}_diameter_mm") == 0 == row.get(f"{side}_drag_factor", 0):
            del row[f"{side}_diameter_mm"]


def _nominate(
    draft: Draft, boundary: Boundary, nominated: Nomination, flows: loads.Loads, mixing: bool
) -> None:
    gas: Row = dict(flows.gas)
    if "normal_density_kg_m3" not in gas:
        draft.problems.add(Place(draft.source), "no source has a normDensity, so volumes cannot become kg/s")
    density = gas.get("normal_density_kg_m3", 1.0)
    middle = (
        np.maximum(boundary.pressures["pressure_min_bar"], 0) / 2 + boundary.pressures["pressure_max_bar"] / 2
    )
    if (bounded := np.isfinite(middle) & (middle > 0)).any():
        gas["reference_pressure_bar"] = float(np.median(middle[bounded]))
    gas |= {"isentropic_exponent": _ISENTROPIC_EXPONENT, "ambient_temperature_k": loads.ambient(nominated)[0]}
    draft.document["gas"] = gas
    draft.default_law = "papay"
    for table in ARC_TABLES:
        for row in draft.document.get(table, ()):
            row |= {key: row[key] * density for key in FLOW_LIMITS if key in row}
    for name, values in (nominated.pressures | loads.node_numbers(nominated, flows, density, mixing)).items():
        item = BY_NAME[name]
        inside = "setpoint" if item.setpoint else "gas" if name.startswith("gas_") else None
        for row, value in zip(draft.document.get(item.table, ()), values.tolist(), strict=True):
            if not isnan(value):
                (row.setdefault(inside, {}) if inside else row)[item.key.removeprefix("gas_")] = value
    if not np.isnan(nominated.pressures[nomination.PRESSURE_SET]).all():
        notify(
            "a control valve's pressureSet is read as a setpoint, which optimize is free to change "
            "unless you name the valve in hold= (--hold)"
        )
    if loads.differing(nominated.gases):
        notify(
            "the entries keep their own gases, but temperature and critical point are those of their "
            "mixture, and so is the density that turns volumes at exits and in flow limits into kg/s"
            if mixing
            else "the entries' gases differ; using one mixture, weighted by the nominated flows "
            "(mixing=True or --mixing keeps them apart)"
        )


def _set_ambient(draft: Draft, boundary: Boundary, nominated: Nomination) -> list[str]:
    """A network has one ambient temperature, so a station's own goes into its drives' power limits."""
    _, warmer = loads.ambient(nominated)
    station_of = {row["drive"]: row["station"] for row in draft.document.get("machines", ())}
    lacking = set()
    for drive in draft.document.get("drives", ()):
        station = boundary.row_of["stations"].get(station_of.get(drive["id"], ""))
        if station is None:
            continue
        if warmer[station] and "power_coefficients" in drive:
            coefficients = np.array(drive["power_coefficients"])
            drive["power_coefficients"] = loads.warmed(coefficients, warmer[station]).tolist()
        if nominated.ambient_k is None and isnan(nominated.station_ambient_k[station]):
            lacking.add(station_of[drive["id"]])
    which = "" if np.isnan(nominated.station_ambient_k).all() else f" for {name_some(sorted(lacking))}"
    return [f"the nomination gives no ambient temperature{which}; using 15 °C"] if lacking else []


def _simple_stations(draft: Draft) -> None:
    mapped = {machine["station"] for machine in draft.document.get("machines", ())}
    simple = [row for row in draft.document.get("stations", ()) if row["id"] not in mapped]
    for row in simple:
        row |= _SIMPLE_STATION
    if simple:
        which = f" for {name_some(row['id'] for row in simple)}" if mapped else ""
        draft.caveat(
            f"no machine data (.cs){which}; using simple stations with ratio 1 to 2 and efficiency 0.8"
        )
