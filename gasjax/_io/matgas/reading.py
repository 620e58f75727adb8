"""A matgas case as a network."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import inf
from typing import Any

from gasjax._errors import InputError, name_some, notify
from gasjax._io.draft import Draft, Place, Row
from gasjax._io.matgas import loads, syntax
from gasjax._io.matgas.rows import UNLIMITED, Values
from gasjax._io.matgas.syntax import Case
from gasjax._network import units
from gasjax._network.values import shown
from gasjax._physics.gas import MOLAR_GAS_CONSTANT

# Where a file of ours keeps the ids that are not whole numbers.
ID_COLUMN = "gasjax_id"
# In a file of ours this column marks arcs that stay in the network, out of service, if their status is 0.
KEEP_COLUMN = "gasjax_keep"

_AIR_KG_MOL = 0.02896
_GAS_DEFAULTS = {"gas_specific_gravity": 0.6, "temperature": 288.706, "specific_heat_capacity_ratio": 1.4}
_ARC_TABLES = {
    "pipe": "pipes",
    "compressor": "stations",
    "short_pipe": "short_pipes",
    "resistor": "resistors",
    "loss_resistor": "resistors",
    "regulator": "control_valves",
    "valve": "valves",
}
# Labels, and numbers that only serve where the file asks for them, as the bases do in a per-unit file.
_NEEDS_NO_NOTICE = re.compile(
    r"(\w+_)?name|edi_id|version|year|sources|base_\w+|compressibility_factor|gas_specific_gravity|lat|lon"
    r"|p_nominal|(injection|withdrawal)_m(in|ax)|gasjax_\w+"
)


def refuse_json(document: Any, name: str) -> None:
    """GasModels' JSON has the tables of matgas, each keyed by id."""
    junctions = document.get("junction") if isinstance(document, dict) and "format" not in document else None
    if isinstance(junctions, dict) and junctions and all(key.isdigit() for key in junctions):
        raise InputError(
            "it is the JSON of GasModels.jl, which is not read. Give the matgas .m file of the case; "
            "GasModels can write one from the data that it has parsed",
            name,
        )


def read(text: str, name: str) -> Draft:
    draft = Draft(name)
    reader = _Reader(syntax.parse(text, name, draft.problems), draft)
    reader.junctions()
    reader.arcs()
    reader.loads()
    reader.state_left_out()
    return draft


class _Reader:
    def __init__(self, case: Case, draft: Draft) -> None:
        self.case, self.draft = case, draft
        self.nodes: dict[int, Row | None] = {}  # None if it is out of service
        self.switched_off = 0
        self.left_out: list[str] = []
        self.asked: dict[str, set[str]] = defaultdict(set)  # the columns read in each table, and in "mgc"
        draft.document["name"] = self._word("name") or case.name
        self._gas_and_units()

    def _word(self, key: str) -> str | None:
        self.asked["mgc"].add(key)
        return syntax.unquoted(self.case.scalars[key].values[key]) if key in self.case.scalars else None

    def _scalar(self, key: str) -> Values:
        return Values(self.case.scalars[key], "mgc", self.draft, self.asked["mgc"])

    def _positive(self, key: str, default: float | None = None) -> float:
        if key not in self.case.scalars:
            if default is None:
                self.draft.problems.add(Place(self.draft.source), f"mgc.{key} is missing")
            elif key in _GAS_DEFAULTS:
                notify(f"{self.draft.source}: mgc.{key} is missing; using {default:g}")
            return 1.0 if default is None else default
        values = self._scalar(key)
        if not 1 / UNLIMITED < (value := values(key)) < inf:
            values.complain(f"{key} is {value:g}, but must be a finite number above 0")
            return 1.0
        return value

    def _gas_and_units(self) -> None:
        def gas_value(key: str) -> float:
            return self._positive(key, _GAS_DEFAULTS[key])

        scalars, temperature = self.case.scalars, gas_value("temperature")
        has_mass = "gas_molar_mass" in scalars
        mass = (
            self._positive("gas_molar_mass") if has_mass else _AIR_KG_MOL * gas_value("gas_specific_gravity")
        )
        sound_speed = self._positive("sound_speed", (self._positive("R", 8.314) * temperature / mass) ** 0.5)
        if "sound_speed" not in scalars and self._positive("compressibility_factor", 1.0) != 1:
            notify(
                f"{self.draft.source}: mgc.sound_speed is missing; using an ideal gas's {sound_speed:.4g} "
                "m/s as GasModels does, so compressibility_factor has no effect"
            )
        # The pipe law knows only the speed of sound, so z follows from it.
        self.z = sound_speed**2 * 1000 * mass / (MOLAR_GAS_CONSTANT * temperature)
        self.draft.document["gas"] = {
            "molar_mass_kg_kmol": 1000 * mass,
            "temperature_k": temperature,
            "compressibility": self.z,
            "isentropic_exponent": gas_value("specific_heat_capacity_ratio"),
        }
        # What a value of the file is divided by, to give bar, km, mm, kg/s and kW.
        self.bar, self.km, self.mm, self.kg_s, self.kw = 1e5, 1e3, 1e-3, 1.0, 1e3
        system = self._word("units")
        if system == "usc":
            gravity = self._positive("gas_specific_gravity", mass / _AIR_KG_MOL)
            # GasModels measures its standard volumes at the file's own temperature.
            density = units.ideal_normal_density(1000 * _AIR_KG_MOL * gravity)
            density *= units.SIXTY_FAHRENHEIT_K / temperature
            names = {"pressure": "psi", "length": "mi", "diameter": "in", "flow": "mmscfd", "power": "hp"}
            self.bar, self.km, self.mm, self.kg_s, self.kw = (
                units.from_ours(1.0, units.UNITS[quantity][unit], units.Conditions(density))
                for quantity, unit in names.items()
            )
        elif system != "si":
            found = "missing" if system is None else shown(system)
            self.draft.problems.add(
                Place(self.draft.source), f"mgc.units is {found}, but must be 'si' or 'usc'"
            )
        flag = next((key for key in ("is_per_unit", "per_unit") if key in scalars), None)
        if flag and self._scalar(flag).whole(flag, range(2)):
            pressure = self._positive("base_pressure")
            flow = self._positive("base_flow", pressure / sound_speed if system == "si" else None)
            self.bar, self.km = self.bar / pressure, self.km / self._positive("base_length")
            self.kg_s, self.kw = self.kg_s / flow, self.kw / flow

    def _rows(self, table: str) -> Iterator[Values]:
        for entry in self.case.tables.get(table, ()):
            label = f"{table} {shown(entry.values.get('id', '?'))}"
            yield Values(entry, label, self.draft, self.asked[table])

    def _id(self, get: Values) -> str:
        get.asked.add("id")
        return syntax.unquoted(get.values[ID_COLUMN]) if ID_COLUMN in get.values else str(get.whole("id"))

    def _in_service(self, get: Values) -> bool:
        is_on = bool(get.whole("status", range(2), default=1))
        self.switched_off += not is_on and KEEP_COLUMN not in get.values
        return is_on

    def _junction(self, get: Values, key: str) -> Row | None:
        # Older files spell the columns f_junction and t_junction.
        number = get.whole(
            key if key in get.values or key[0] + "_junction" not in get.values else key[0] + "_junction"
        )
        if number not in self.nodes:
            get.complain(f"{key} names the unknown junction {number}")
        return self.nodes.get(number)

    def junctions(self) -> None:
        for get in self._rows("junction"):
            row: Row = {
                "id": self._id(get),
                "injection_kg_s": 0.0,
                "height_m": get("elevation", 0) * 1e3 / self.km,
            }
            row |= {"pressure_min_bar": get("p_min") / self.bar, "pressure_max_bar": get("p_max") / self.bar}
            if get.whole("junction_type", range(2), default=0):
                row["setpoint"] = {"pressure_bar": get("p_nominal") / self.bar}
            if get.has_number("lon") and get.has_number("lat"):
                row |= {"x": get("lon"), "y": get("lat"), "longitude": get("lon"), "latitude": get("lat")}
            if (number := get.whole("id")) in self.nodes:
                get.complain("duplicate id")
            else:
                self.nodes[number] = (
                    self.draft.add("nodes", row, get.place) if self._in_service(get) else None
                )
        self.draft.keep_only_real_places()

    def arcs(self) -> None:
        for kind, table in _ARC_TABLES.items():
            for get in self._rows(kind):
                tail, head = self._junction(get, "fr_junction"), self._junction(get, "to_junction")
                is_on = self._in_service(get)
                if not (is_on or KEEP_COLUMN in get.values) or tail is None or head is None:
                    continue
                if tail is head:
                    self.left_out.append(f"{get.label}, which ends where it starts")
                    continue
                row: Row = {"id": self._id(get), "from": tail["id"], "to": head["id"], "in_service": is_on}
                row["flow_min_kg_s"], row["flow_max_kg_s"] = self._flow_limits(get, kind)
                row |= self._own_numbers(get, kind, tail, head)
                if table in ("stations", "control_valves"):
                    self._set_modes(get, table, row)
                self.draft.add(table, row, get.place)

    def _set_modes(self, get: Values, table: str, row: Row) -> None:
        """Backward flow is compressed too with a directionality of 0, and else passes at equal pressures."""
        low, high = row["flow_min_kg_s"], row["flow_max_kg_s"]
        row["flow_min_kg_s"], row["flow_max_kg_s"] = max(low, 0.0), max(high, 0.0)
        if low <= high < 0:
            self.left_out.append(f"the flow_max below 0 of {get.label}")
        row["bypass_flow_min_kg_s"] = low if -high != low < 0 and low > -inf else None
        allows_equal = row["ratio_min"] <= 1 <= row["ratio_max"]
        reverses = low < 0 and table == "stations" and get.whole("directionality", range(3), default=0) == 0
        bypasses = low < 0 and (allows_equal or not reverses)
        forward = ["active", "closed"] if table == "control_valves" else ["active"]
        row["modes"] = forward + ["bypass"] * bypasses + ["reverse"] * reverses
        if bypasses and not allows_equal:
            state = {"table": table, "id": row["id"]}
            options = [
                {"id": "forward", "states": [state | {"modes": forward}]},
                {"id": "backward", "states": [state | {"modes": ["bypass"], "direction": "backward"}]},
            ]
            name = f"direction of {get.label.split()[0]} {row['id']}"
            self.draft.add("decisions", {"id": name, "options": options}, get.place)

    def _flow_limits(self, get: Values, kind: str) -> tuple[float, float]:
        low, high = get("flow_min", -inf) / self.kg_s, get("flow_max", inf) / self.kg_s
        direction = get.whole("flow_direction", range(-1, 2), default=0)
        one_way = kind == "compressor" and get.whole("directionality", range(3), default=0) == 1
        if direction == 1 or one_way or not get.whole("is_bidirectional", range(2), default=1):
            low = max(low, 0.0)
        return low, min(high, 0.0) if direction == -1 else high

    def _own_numbers(self, get: Values, kind: str, tail: Row, head: Row) -> Row:
        def at_least(node: Row, key: str) -> None:
            node["pressure_min_bar"] = max(node["pressure_min_bar"], get(key, 0) / self.bar)

        if kind == "pipe":
            at_least(tail, "p_min")
            at_least(head, "p_min")
            return {
                "length_km": get("length") / self.km,
                "diameter_mm": get("diameter") / self.mm,
                "friction_factor": get("friction_factor"),
                "pressure_max_bar": get("p_max", inf) / self.bar,
            }
        if kind == "compressor":
            at_least(head, "outlet_p_min")
            tail["pressure_max_bar"] = min(tail["pressure_max_bar"], get("inlet_p_max", inf) / self.bar)
            if get("c_ratio_min") < 1:
                self.draft.caveat(f"{self.draft.source}: a c_ratio_min below 1 is read as 1")
            return {
                "ratio_min": max(get("c_ratio_min"), 1.0),
                "ratio_max": get("c_ratio_max"),
                # GasModels limits the power of an ideal gas, and the real gas needs z times that.
                "power_max_kw": get("power_max", inf) / self.kw * self.z,
                "inlet_pressure_min_bar": get("inlet_p_min", 0) / self.bar,
                "outlet_pressure_max_bar": get("outlet_p_max", inf) / self.bar,
                "efficiency": 1.0,
            }
        if kind == "regulator":
            return {"ratio_min": get("reduction_factor_min"), "ratio_max": get("reduction_factor_max")}
        if kind == "resistor":
            return {"drag_factor": get("drag"), "diameter_mm": get("diameter") / self.mm}
        return {"pressure_loss_bar": get("p_loss") / self.bar} if kind == "loss_resistor" else {}

    def loads(self) -> None:
        found = []
        for table in loads.TABLES:
            for get in self._rows(table):
                get.asked.add("id")
                node = self._junction(get, "junction_id")
                if self._in_service(get) and node is not None:
                    found.append((node, loads.load_of(get, table, self.kg_s)))
        loads.apply(found, self.draft)

    def state_left_out(self) -> None:
        def unread(keys: Iterable[str], table: str) -> list[str]:
            return [
                key[:60]
                for key in keys
                if key not in self.asked[table] and not _NEEDS_NO_NOTICE.fullmatch(key)
            ]

        tables = {table: rows for table, rows in self.case.tables.items() if rows}
        others = unread([table for table in tables if table not in syntax.COLUMNS], "mgc")
        parts = others + unread(self.case.scalars, "mgc")
        for table in syntax.COLUMNS:
            # Rows that are out of service are not read to their end.
            rows = [row.values for row in tables.get(table, ()) if row.values.get("status") != "0"]
            if keys := unread(dict.fromkeys(key for row in rows for key in row), table):
                parts.append(f"{' and '.join(keys[:6])} of {table}")
        parts += [f"{self.switched_off} elements with status 0"] if self.switched_off else []
        if parts := parts + self.left_out:
            more = f" and {len(parts) - 20} more" if len(parts) > 20 else ""
            notify(f"{self.draft.source}: left out: {', '.join(parts[:20])}{more}")
        if others:
            self.draft.caveats.append(f"{self.draft.source}: left out: the tables {name_some(others)}")
        if "stations" in self.draft.document:
            notify("matgas gives no efficiency; using 1, so that fuel is the adiabatic power")
