"""The .scn file: loads and pressure limits, and the mixture that the loads make of the entries' gases."""

import re
from math import inf, isclose
from typing import NamedTuple

import numpy as np

from gasjax._io.draft import Place, Problems
from gasjax._io.gaslib.elements import NORMAL_FLOW, PRESSURE, TEMPERATURE, Element, Reader, parse
from gasjax._io.sources import Source
from gasjax._network.values import shown
from gasjax._physics.types import HostValues

AMBIENT_K = 288.15

_UNUSED = re.compile(
    r"node|innode|pipe|scenario\w+|contractDate|soilTemperature|meta|\w+Date|usesInterruptibleCap"
)
_SIDES = {"lower": (0,), "upper": (1,), "both": (0, 1)}
_CONTRACT = {"contractPressureMin": ("pressure", "lower"), "contractPressureMax": ("pressure", "upper")}
_SIGNS = {"entry": 1.0, "exit": -1.0}


class Boundary(NamedTuple):
    """What a nomination is applied to: the nodes as the .net file has them."""

    row_of: dict[str, int]
    sign: HostValues  # 1 at a source, -1 at a sink, 0 where the file does not say
    pressure_min_bar: HostValues
    pressure_max_bar: HostValues
    # For each property, its value at each node that states one, and NaN elsewhere.
    gases: dict[str, HostValues]


class Nomination(NamedTuple):
    normal_flow: HostValues  # in m³/s, positive into the network
    pressure_min_bar: HostValues
    pressure_max_bar: HostValues
    ambient_temperature_k: float | None


def read(source: Source, boundary: Boundary, problems: Problems) -> Nomination:
    reader = Reader(source, problems)
    scenarios = parse(source, "boundaryValue").all("scenario")
    flow = np.zeros(len(boundary.sign))
    lowest, highest = boundary.pressure_min_bar.copy(), boundary.pressure_max_bar.copy()
    if len(scenarios) != 1:
        problems.add(Place(source.name), f"it holds {len(scenarios)} scenarios, but must hold one")
        return Nomination(flow, lowest, highest, None)
    seen = set()
    for node in scenarios[0].all("node") + scenarios[0].all("innode"):
        label = f"node {shown(node.get('id'))}"
        row = boundary.row_of.get(node.get("id") or "")
        if row is None or row in seen:
            reader.complain(
                node, label, "the network has no such node" if row is None else "it is given twice"
            )
            continue
        seen.add(row)
        flow[row], (low, high) = _node(reader, node, label, boundary.sign[row])
        if low > min(high, highest[row]) or high < lowest[row]:
            limits = f"{lowest[row]:g} to {highest[row]:g} bar"
            cause = f"no pressure lies within both {max(low, 0):g} to {high:g} bar and the network's {limits}"
            reader.complain(node, label, cause)
        else:
            lowest[row], highest[row] = max(low, lowest[row]), min(high, highest[row])
    weather = reader.values(
        scenarios[0], "scenario", {"ambientTemperature": ("ambient", TEMPERATURE)}, _UNUSED
    )
    reader.state_unknown()
    return Nomination(flow, lowest, highest, weather.get("ambient"))


def _node(reader: Reader, node: Element, label: str, sign: float) -> tuple[float, list[float]]:
    ranges = {"flow": [-inf, inf], "pressure": [-inf, inf]}
    for child in node.children:
        tag, bound = _CONTRACT.get(child.tag, (child.tag, child.get("bound")))
        sides = _SIDES.get(bound or "")
        if tag == "power":
            reader.complain(child, label, "a load given as power is not supported; give its flow")
        elif tag not in ranges:
            reader.unknown[child.tag] = None
        elif sides is None:
            reader.complain(child, label, f"bound is {shown(bound)}; known: {', '.join(_SIDES)}")
        elif (value := reader.number(child, label, NORMAL_FLOW if tag == "flow" else PRESSURE)) is not None:
            for side in sides:
                ranges[tag][side] = (max, min)[side](ranges[tag][side], value)
    low, high = ranges["flow"]
    kind = node.get("type")
    sign = sign if kind is None else _SIGNS.get(kind, 0.0)
    if (low, high) == (-inf, inf):
        return 0.0, ranges["pressure"]
    if not isclose(low, high, rel_tol=1e-12):
        reader.complain(
            node, label, 'its flow is not fixed: give bound="both", or equal lower and upper bounds'
        )
        return 0.0, ranges["pressure"]
    if not sign and low:
        reader.complain(node, label, f"type is {shown(kind)}, but must be entry or exit")
    return sign * low + 0.0, ranges["pressure"]


def mixture(gases: dict[str, HostValues], normal_flow: HostValues) -> dict[str, float]:
    """The entries' gases mixed in proportion to the volumes that they feed in, or evenly if none does."""
    mixed = {}
    for key, values in gases.items():
        known = ~np.isnan(values)
        weights = np.maximum(normal_flow[known], 0.0)
        first = values[known][0]
        # Averaging the differences leaves a gas that all entries share exactly as it is.
        mixed[key] = float(
            first + np.average(values[known] - first, weights=weights if weights.any() else None)
        )
    heat = mixed.pop("calorific_value_mj_m3", None)
    if heat and mixed.get("normal_density_kg_m3"):
        mixed["calorific_value_mj_kg"] = heat / mixed["normal_density_kg_m3"]
    return mixed
