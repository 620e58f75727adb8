"""The .net file, and the network that it makes with a nomination, machines and decisions."""

import re
from collections.abc import Mapping
from math import inf, nan
from typing import NamedTuple

import numpy as np

from gasjax._errors import name_some, notify
from gasjax._io.draft import Draft, Place, Row
from gasjax._io.gaslib import decisions, machines, nomination
from gasjax._io.gaslib.elements import (
    DIFFERENCE,
    KILOMETRES,
    METRES,
    MILLIMETRES,
    NORMAL_FLOW,
    PRESSURE,
    TEMPERATURE,
    Element,
    Reader,
    only,
    parse,
)
from gasjax._io.gaslib.nomination import Boundary, Nomination
from gasjax._io.sources import Source
from gasjax._network.schema import ARC_TABLES, singular
from gasjax._network.values import shown

# The root element of each kind of file.
ROOTS = {"network": "net", "boundaryValue": "scn", "compressorStations": "cs", "combinedDecisions": "cdf"}
FLOW_LIMITS = ("flow_min_kg_s", "flow_max_kg_s", "bypass_flow_min_kg_s")

_ISENTROPIC_EXPONENT = 1.296
_SIMPLE_STATION = {"ratio_max": 2.0, "efficiency": 0.8}
_NODE_SIGNS = {"source": 1.0, "sink": -1.0, "innode": 0.0}
_GAS = {
    "molarMass": ("molar_mass_kg_kmol", only("kg_per_kmol")),
    "gasTemperature": ("temperature_k", TEMPERATURE),
    "pseudocriticalPressure": ("critical_pressure_bar", PRESSURE),
    "pseudocriticalTemperature": ("critical_temperature_k", TEMPERATURE),
    "normDensity": ("normal_density_kg_m3", only("kg_per_m_cube")),
    "calorificValue": ("calorific_value_mj_m3", only("MJ_per_m_cube")),
}
_NODE = {
    "height": ("height_m", METRES),
    "pressureMin": ("pressure_min_bar", PRESSURE),
    "pressureMax": ("pressure_max_bar", PRESSURE),
    **_GAS,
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
}
_RESISTOR = {"dragFactor": ("drag_factor", only()), "pressureLoss": ("pressure_loss_bar", DIFFERENCE)}
_CONTROL = {
    "pressureDifferentialMin": ("pressure_drop_min_bar", DIFFERENCE),
    "pressureDifferentialMax": ("pressure_drop_max_bar", DIFFERENCE),
    "pressureSet": ("discharge_bar", PRESSURE),
}
_ARCS = {
    "pipe": ("pipes", _PIPE | _DIAMETER | _FLOW),
    "shortPipe": ("short_pipes", _FLOW),
    "resistor": ("resistors", _RESISTOR | _DIAMETER | _FLOW),
    "valve": ("valves", {"pressureDifferentialMax": ("pressure_difference_max_bar", DIFFERENCE)} | _FLOW),
    "controlValve": ("control_valves", _CONTROL | _REGULATING),
    "compressorStation": ("stations", _REGULATING),
}
_UNUSED = re.compile(r"flowM(in|ax)|coefficient-.-heatCapacity|heatTransferCoefficient|path")


class Origin(NamedTuple):
    """What a loaded network remembers, so that another nomination can take the place of its own."""

    boundary: Boundary
    nomination: Nomination


def read(files: Mapping[str, Source]) -> Draft:
    """`files` has a "net", and may have a "scn", a "cs" and a "cdf"."""
    draft = Draft(files["net"].name)
    reader = Reader(files["net"], draft.problems)
    root = parse(files["net"], "network")
    titles = [title.get("value") for title in root.all("information", "title")]
    draft.document["name"] = titles[0] if titles and titles[0] else files["net"].stem
    boundary = _nodes(root, reader, draft)
    for element in root.all("connections", "*"):
        _arc(element, reader, draft)
    reader.state_unknown()
    if "scn" in files:
        loads = nomination.read(files["scn"], boundary, draft.problems)
    else:
        notify("no nomination (.scn) was given, so all loads are zero")
        loads = Nomination(0 * boundary.sign, boundary.pressure_min_bar, boundary.pressure_max_bar, None)
    _nominate(draft, boundary, loads)
    if "cs" in files:
        machines.read(files["cs"], draft)
        if loads.ambient_temperature_k is None:
            notify("the nomination gives no ambient temperature; using 15 °C")
    _simple_stations(draft)
    if "cdf" in files:
        decisions.read(files["cdf"], draft)
    return draft


def _nodes(root: Element, reader: Reader, draft: Draft) -> Boundary:
    elements = root.all("nodes", "*")
    # Some files place every node at the origin of x and y, and give the real place as longitude.
    drawn = len({(element.get("x"), element.get("y")) for element in elements}) > 1
    axes = {"x": "x", "y": "y"} if drawn else {"x": "geoWGS84Long", "y": "geoWGS84Lat"}
    rows = []
    for element in elements:
        label = f"node {shown(element.get('id'))}"
        if element.tag not in _NODE_SIGNS:
            reader.complain(element, label, f"gasjax cannot model a node of the kind {shown(element.tag)}")
        row: Row = {"id": element.get("id"), **reader.values(element, label, _NODE, _UNUSED)}
        row |= {
            key: reader.number(element, label, only(), axis)
            for key, axis in axes.items()
            if element.get(axis)
        }
        for tag, (key, _) in _GAS.items():
            if row.get(key, 1) <= 0 and tag != "calorificValue":
                reader.complain(element, label, f"{tag} is {row.pop(key):g}, but must be above 0")
        rows.append(draft.add("nodes", row, reader.place(element)))
    gases = {key: np.array([row.pop(key, nan) for row in rows]) for key, _ in _GAS.values()}
    return Boundary(
        row_of={row["id"]: index for index, row in enumerate(rows)},
        sign=np.array([_NODE_SIGNS.get(element.tag, 0.0) for element in elements]),
        pressure_min_bar=np.array([row.get("pressure_min_bar", 0.0) for row in rows]),
        pressure_max_bar=np.array([row.get("pressure_max_bar", inf) for row in rows]),
        gases={key: values for key, values in gases.items() if not np.isnan(values).all()},
    )


def _arc(element: Element, reader: Reader, draft: Draft) -> None:
    if element.tag not in _ARCS:
        label = f"{element.tag[:60]} {shown(element.get('id'))}"
        reader.complain(element, label, "gasjax cannot model this kind of connection")
        return
    table, known = _ARCS[element.tag]
    label = f"{singular(table)} {shown(element.get('id'))}"
    row: Row = {key: element.get(key) for key in ("id", "from", "to")}
    row |= reader.values(element, label, known, _UNUSED)
    if table in ("stations", "control_valves"):
        bypass = reader.flag(element, label, "internalBypassRequired", default=True)
        row["modes"] = ["active", "bypass", "closed"] if bypass else ["active", "closed"]
        if "flow_min_kg_s" in row:
            row["bypass_flow_min_kg_s"] = row["flow_min_kg_s"]
            row["flow_min_kg_s"] = max(row["flow_min_kg_s"], 0.0)
    if "discharge_bar" in row:
        row["setpoint"] = {"discharge_bar": row.pop("discharge_bar")}
        notify("a control valve's pressureSet is read as a setpoint, which optimize is free to change")
    draft.add(table, row, reader.place(element))


def _nominate(draft: Draft, boundary: Boundary, loads: Nomination) -> None:
    gas: Row = nomination.mixture(boundary.gases, loads.normal_flow)
    if "normal_density_kg_m3" not in gas:
        draft.problems.add(Place(draft.source), "no source has a normDensity, so volumes cannot become kg/s")
    density = gas.get("normal_density_kg_m3", 1.0)
    middle = (boundary.pressure_min_bar + boundary.pressure_max_bar) / 2
    if (bounded := np.isfinite(middle) & (middle > 0)).any():
        gas["reference_pressure_bar"] = float(np.median(middle[bounded]))
    ambient = nomination.AMBIENT_K if loads.ambient_temperature_k is None else loads.ambient_temperature_k
    gas |= {"isentropic_exponent": _ISENTROPIC_EXPONENT, "ambient_temperature_k": ambient}
    draft.document["gas"] = gas
    draft.default_law = "papay"
    draft.origin = Origin(boundary, loads)
    notify(f"GasLib gives no isentropic exponent; using {_ISENTROPIC_EXPONENT}")
    if any(np.nanmin(values) < np.nanmax(values) for values in boundary.gases.values()):
        notify("the entries' gases differ; using one mixture, weighted by the nominated flows")
    columns = (loads.normal_flow * density, loads.pressure_min_bar, loads.pressure_max_bar)
    for row, *values in zip(draft.document.get("nodes", ()), *(c.tolist() for c in columns), strict=True):
        row["injection_kg_s"], row["pressure_min_bar"], row["pressure_max_bar"] = values
    for table in ARC_TABLES:
        for row in draft.document.get(table, ()):
            row |= {key: row[key] * density for key in FLOW_LIMITS if key in row}


def _simple_stations(draft: Draft) -> None:
    mapped = {machine["station"] for machine in draft.document.get("machines", ())}
    simple = [row for row in draft.document.get("stations", ()) if row["id"] not in mapped]
    for row in simple:
        row |= _SIMPLE_STATION
    if simple:
        which = f" for {name_some(row['id'] for row in simple)}" if mapped else ""
        notify(f"no machine data (.cs){which}; using simple stations with ratio 1 to 2 and efficiency 0.8")
