"""The .scn file, laid over what the .net file says."""

from collections.abc import Iterator
from math import inf, isclose, nan
from typing import NamedTuple

import numpy as np

from gasjax._errors import name_some
from gasjax._io.draft import Place, Problems
from gasjax._io.gaslib import validity
from gasjax._io.gaslib.elements import NORMAL_FLOW, POWER, PRESSURE, TEMPERATURE, Element, Reader, only
from gasjax._io.gaslib.remarks import Remark, left_out
from gasjax._io.sources import Source
from gasjax._network.schema import singular
from gasjax._network.values import shown
from gasjax._physics.types import HostIndex, HostValues

GAS = {
    "molarMass": ("molar_mass_kg_kmol", only("kg_per_kmol")),
    "gasTemperature": ("temperature_k", TEMPERATURE),
    "pseudocriticalPressure": ("critical_pressure_bar", PRESSURE),
    "pseudocriticalTemperature": ("critical_temperature_k", TEMPERATURE),
    "normDensity": ("normal_density_kg_m3", only("kg_per_m_cube")),
    "calorificValue": ("calorific_value_mj_m3", only("MJ_per_m_cube")),
}
PRESSURE_SET = "control_valve_setpoint_discharge_bar"
# The attributes of a network that the .net file gives, and a nomination may change.
PRESSURES = ("pressure_min_bar", "pressure_max_bar", "pipe_pressure_max_bar", PRESSURE_SET)

_SIDES = {"lower": (0,), "upper": (1,), "both": (0, 1)}
_BOUNDED = {"flow": NORMAL_FLOW, "power": POWER, "pressure": PRESSURE}
_CONTRACT = {"contractPressureMin": ("pressure", "lower"), "contractPressureMax": ("pressure", "upper")}
_PIPE = {tag: (tag, PRESSURE) for tag in ("contractPressureMax", "physicalPressureMax")}
_AMBIENT = {"ambientTemperature": ("ambient", TEMPERATURE)}
_SIGNS = {"entry": 1.0, "exit": -1.0}


class Boundary(NamedTuple):
    """What a nomination is applied to: the network as the .net file has it."""

    row_of: dict[str, dict[str, int]]  # by table and id
    sign: HostValues  # 1 at a source, -1 at a sink, 0 where the file does not say
    part: HostIndex  # the connected part of each node
    flow_limits: HostValues  # (nodes, 2): flowMin and flowMax in m³/s, or NaN
    pressures: dict[str, HostValues]  # for each of PRESSURES
    # For each property, its value at each node that states one, and NaN elsewhere.
    gases: dict[str, HostValues]


class Nomination(NamedTuple):
    sign: HostValues  # 1 at an entry, -1 at an exit
    # (nodes, 2): the lower and upper bound, in m³/s and kW, counted along `sign`. Infinite where not given.
    flow: HostValues
    power: HostValues
    pressures: dict[str, HostValues]
    gases: dict[str, HostValues]
    station_ambient_k: HostValues  # NaN where not given
    ambient_k: float | None = None
    conditions: validity.Conditions = validity.UNKNOWN
    unlisted_are_zero: bool = False
    unread: tuple[str, ...] = ()
    remarks: tuple[Remark, ...] = ()


def empty(boundary: Boundary) -> Nomination:
    unbounded = np.tile([-inf, inf], (len(boundary.sign), 1))
    return Nomination(
        boundary.sign.copy(),
        unbounded,
        unbounded.copy(),
        {name: values.copy() for name, values in boundary.pressures.items()},
        {key: values.copy() for key, values in boundary.gases.items()},
        np.full(len(boundary.row_of["stations"]), nan),
    )


def gas_of(element: Element, label: str, reader: Reader) -> dict[str, float]:
    gas = reader.values(element, label, GAS)
    for tag, (key, _) in GAS.items() if gas else ():
        if gas.get(key, 1) <= 0 and tag != "calorificValue":
            reader.complain(element, label, f"{tag} is {gas.pop(key):g}, but must be above 0")
    return gas


def read(source: Source, boundary: Boundary, problems: Problems) -> Nomination:
    reader, found = Reader(source, "boundaryValue", problems), empty(boundary)
    scenarios = reader.root.all("scenario")
    if len(scenarios) != 1:
        problems.add(Place(source.name), f"it holds {len(scenarios)} scenarios, but must hold one")
        return found
    (scenario,) = scenarios
    scenario.get("id")

    def listed(tag: str, table: str) -> Iterator[tuple[Element, str, int]]:
        kind, seen = singular(table), set()
        for element in scenario.all(tag):
            name = element.get("id")
            label, row = f"{kind} {shown(name)}", boundary.row_of[table].get(name or "")
            if row is None:
                reader.complain(element, label, f"the network has no such {kind}")
            elif row in seen:
                reader.complain(element, label, "it is given twice")
            else:
                seen.add(row)
                yield element, label, row

    for tag in ("innode", "node"):
        for element, label, row in listed(tag, "nodes"):
            _node(reader, element, label, row, found)
    greatest = found.pressures["pipe_pressure_max_bar"]
    for element, label, row in listed("pipe", "pipes"):
        greatest[row] = min([greatest[row], *reader.values(element, label, _PIPE).values()])
    for element, label, row in listed("controlValve", "control_valves"):
        for pressure in reader.values(element, label, {"pressureSet": ("set", PRESSURE)}).values():
            found.pressures[PRESSURE_SET][row] = pressure
    for element, label, row in listed("compressorStation", "stations"):
        found.station_ambient_k[row] = reader.values(element, label, _AMBIENT).get("ambient", nan)
    ambient = reader.values(scenario, "scenario", _AMBIENT).get("ambient")
    found = found._replace(
        ambient_k=ambient,
        conditions=validity.conditions_of(scenario, reader, ambient),
        unlisted_are_zero=bool(reader.flag(scenario, "scenario", "defaultPowerAndFlowZero")),
    )
    unread = tuple(reader.root.unread())
    return found._replace(
        unread=unread, remarks=(*left_out(reader.name, unread), *_no_unit(scenario, reader))
    )


def _no_unit(scenario: Element, reader: Reader) -> Iterator[Remark]:
    """GasLib-39 gives no unit and plainly means that of the .net file, not the schema's."""
    bare = dict.fromkeys(
        node.get("id")
        for node in scenario.children
        for child in node.children
        if child.tag == "flow" and "unit" not in child.attributes
    )
    if bare:
        yield Remark(
            "unit",
            f"{reader.name}: the flow has no unit at {name_some(bare, 3)}; using 1000 m³/h, as GasLib's own "
            'files mean it. If you mean m³/s, the default of the schema, write unit="m_cube_per_s"',
        )


def _node(reader: Reader, node: Element, label: str, row: int, found: Nomination) -> None:
    bounds = _bounds(reader, node, label)
    if "pressure" in bounds:
        _pressure(reader, node, label, row, found, *bounds.pop("pressure"))
    for key, value in gas_of(node, label, reader).items():
        found.gases.setdefault(key, np.full(len(found.sign), nan))[row] = value
    kind = node.get("type")
    sign = found.sign[row] if kind is None else _SIGNS.get(kind, 0.0)
    for tag, (low, high) in bounds.items():
        is_fixed = isclose(low, high, rel_tol=1e-12)
        if len(bounds) > 1:
            reader.complain(node, label, "it has both a flow and a power, but may have only one")
        elif (low > high and not is_fixed) or low == inf or high == -inf:
            reader.complain(node, label, f"no {tag} lies between its lower and its upper bound")
        elif not sign and (low or high):
            reader.complain(node, label, f"type is {shown(kind)}, but must be entry or exit")
        else:
            found.sign[row], getattr(found, tag)[row] = sign, (low, low if is_fixed else high)


def _pressure(
    reader: Reader, node: Element, label: str, row: int, found: Nomination, low: float, high: float
) -> None:
    lowest, highest = found.pressures["pressure_min_bar"], found.pressures["pressure_max_bar"]
    if node.tag == "innode":
        # An innode's pressures take the place of the network's, where a node's only narrow them.
        lowest[row] = lowest[row] if low == -inf else 0.0
        highest[row] = highest[row] if high == inf else inf
    if low > min(high, highest[row]) or high < lowest[row]:
        limits = f"{lowest[row]:g} to {highest[row]:g} bar"
        cause = f"no pressure lies within both {max(low, 0):g} to {high:g} bar and the network's {limits}"
        reader.complain(node, label, cause)
    else:
        lowest[row], highest[row] = max(low, lowest[row]), min(high, highest[row])


def _bounds(reader: Reader, node: Element, label: str) -> dict[str, list[float]]:
    """The lower and upper bound of each of the pressure, flow and power that the node gives."""
    bounds: dict[str, list[float]] = {}
    for child in node.children:
        if child.tag not in _BOUNDED and child.tag not in _CONTRACT:
            continue
        tag, bound = _CONTRACT.get(child.tag) or (child.tag, child.get("bound"))
        if bound is None or bound not in _SIDES:
            reader.complain(child, label, f"bound is {shown(bound)}; known: {', '.join(_SIDES)}")
        elif (value := reader.number(child, label, _BOUNDED[tag])) is not None:
            ends = bounds.setdefault(tag, [-inf, inf])
            for side in _SIDES[bound]:
                ends[side] = (max, min)[side](ends[side], value)
    return bounds
