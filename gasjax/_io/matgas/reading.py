"""A matgas case as a network."""

import re
from collections.abc import Iterator
from math import inf

from gasjax._errors import name_some, notify
from gasjax._io import slack
from gasjax._io.draft import Draft, Place, Row
from gasjax._io.matgas import syntax
from gasjax._io.matgas.syntax import Case, Entry
from gasjax._network import units
from gasjax._network.values import shown
from gasjax._physics.gas import MOLAR_GAS_CONSTANT

# Where a file of ours keeps the ids that are not whole numbers.
ID_COLUMN = "gasjax_id"

_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)", re.A | re.I)
_AIR_KG_MOL = 0.02896
# The files write 1e100 for "no limit".
_UNLIMITED = 1e30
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
_LOADS = {"receipt": ("injection", 1), "delivery": ("withdrawal", -1), "transfer": ("withdrawal", -1)}


class _Values:
    """One row's numbers. A fault is recorded, and 1 stands in so that reading can go on."""

    def __init__(self, entry: Entry, label: str, draft: Draft) -> None:
        self.values, self.label, self.draft = entry.values, label, draft
        self.place = Place(draft.source, f"line {entry.line}")

    def complain(self, text: str) -> None:
        self.draft.problems.add(self.place, f"{self.label}: {text}")

    def __call__(self, key: str, default: float | None = None) -> float:
        text = self.values.get(key)
        if text is None and default is not None:
            return default
        text = text and {"true": "1", "false": "0"}.get(text, text)
        if text is None or len(text) > 400 or not _NUMBER.fullmatch(text):
            self.complain(
                f"{key} is missing" if text is None else f"{key} is {shown(text)}, but must be a number"
            )
            return 1.0
        value = float(text)
        return value if abs(value) < _UNLIMITED else value * inf

    def whole(self, key: str, allowed: range | None = None, default: int | None = None) -> int:
        value = self(key, default)
        if not float(value).is_integer() or (allowed and value not in allowed):
            known = "one of " + ", ".join(map(str, allowed)) if allowed else "a whole number"
            self.complain(f"{key} is {value:g}, but must be {known}")
            return 1
        return int(value) if abs(value) < 2**53 or not self.values[key].isdigit() else int(self.values[key])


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
        draft.document["name"] = self._word("name") or case.name
        self._gas_and_units()

    def _word(self, key: str) -> str | None:
        return syntax.unquoted(self.case.scalars[key].values[key]) if key in self.case.scalars else None

    def _positive(self, key: str, default: float | None = None) -> float:
        if key not in self.case.scalars:
            if default is None:
                self.draft.problems.add(Place(self.draft.source), f"mgc.{key} is missing")
            elif key in _GAS_DEFAULTS:
                notify(f"{self.draft.source}: mgc.{key} is missing; using {default:g}")
            return 1.0 if default is None else default
        values = _Values(self.case.scalars[key], "mgc", self.draft)
        if not 1 / _UNLIMITED < (value := values(key)) < inf:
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
        self.draft.document["gas"] = {
            "molar_mass_kg_kmol": 1000 * mass,
            "temperature_k": temperature,
            # The pipe law knows only the speed of sound, so z follows from it.
            "compressibility": sound_speed**2 * 1000 * mass / (MOLAR_GAS_CONSTANT * temperature),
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
        if flag and _Values(scalars[flag], "mgc", self.draft).whole(flag, range(2)):
            pressure = self._positive("base_pressure")
            flow = self._positive("base_flow", pressure / sound_speed if system == "si" else None)
            self.bar, self.km = self.bar / pressure, self.km / self._positive("base_length")
            self.kg_s, self.kw = self.kg_s / flow, self.kw / flow

    def _rows(self, table: str) -> Iterator[_Values]:
        for entry in self.case.tables.get(table, ()):
            yield _Values(entry, f"{table} {shown(entry.values.get('id', '?'))}", self.draft)

    def _id(self, get: _Values) -> str:
        return syntax.unquoted(get.values[ID_COLUMN]) if ID_COLUMN in get.values else str(get.whole("id"))

    def _in_service(self, get: _Values) -> bool:
        is_on = bool(get.whole("status", range(2), default=1))
        self.switched_off += not is_on
        return is_on

    def _junction(self, get: _Values, key: str) -> Row | None:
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
            if _NUMBER.fullmatch(get.values.get("lon", "")[:400]) and _NUMBER.fullmatch(
                get.values.get("lat", "")[:400]
            ):
                row |= {"x": get("lon"), "y": get("lat")}
            if (number := get.whole("id")) in self.nodes:
                get.complain("duplicate id")
            else:
                self.nodes[number] = (
                    self.draft.add("nodes", row, get.place) if self._in_service(get) else None
                )

    def arcs(self) -> None:
        for kind, table in _ARC_TABLES.items():
            for get in self._rows(kind):
                tail, head = self._junction(get, "fr_junction"), self._junction(get, "to_junction")
                if not self._in_service(get) or tail is None or head is None:
                    continue
                row: Row = {"id": self._id(get), "from": tail["id"], "to": head["id"]}
                low, high = self._flow_limits(get, kind)
                row |= {"flow_min_kg_s": low, "flow_max_kg_s": high}
                if table in ("stations", "control_valves"):
                    row["flow_min_kg_s"] = max(low, 0.0)
                    # Backward flow passes at equal pressures.
                    row["modes"] = ["active"] + ["bypass"] * (low < 0) + ["closed"] * (kind == "regulator")
                    row["bypass_flow_min_kg_s"] = low if -high != low < 0 and low > -inf else None
                self.draft.add(table, row | self._own_numbers(get, kind, tail, head), get.place)

    def _flow_limits(self, get: _Values, kind: str) -> tuple[float, float]:
        low, high = get("flow_min", -inf) / self.kg_s, get("flow_max", inf) / self.kg_s
        direction = get.whole("flow_direction", range(-1, 2), default=0)
        one_way = kind == "compressor" and get.whole("directionality", range(3), default=0) == 1
        if direction == 1 or one_way or not get.whole("is_bidirectional", range(2), default=1):
            low = max(low, 0.0)
        return low, min(high, 0.0) if direction == -1 else high

    def _own_numbers(self, get: _Values, kind: str, tail: Row, head: Row) -> Row:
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
            return {
                "ratio_min": max(get("c_ratio_min"), 1.0),
                "ratio_max": get("c_ratio_max"),
                "power_max_kw": get("power_max", inf) / self.kw,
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
        flexible: dict[str, float] = {}
        for table, (word, sign) in _LOADS.items():
            for get in self._rows(table):
                node = self._junction(get, "junction_id")
                if self._in_service(get) and node is not None:
                    node["injection_kg_s"] += sign * get(f"{word}_nominal") / self.kg_s
                    if table == "receipt" and get("is_dispatchable", 0):
                        flexible[node["id"]] = flexible.get(node["id"], 0.0) + min(
                            get("injection_max"), _UNLIMITED
                        )
        held = {row["id"]: 1.0 for row in self.nodes.values() if row and "setpoint" in row}
        if added := slack.balance(self.draft.document, held, flexible):
            where = f"junction {name_some(added)} by {sum(added.values()):+.6g} kg/s"
            notify(f"{self.draft.source}: the nominal loads do not balance; changing the supply at {where}")

    def state_left_out(self) -> None:
        tables, name = self.case.tables, self.draft.source
        parts = [key for key, rows in tables.items() if rows and key not in (*syntax.COLUMNS, "sources")]
        loads = [entry.values for table in _LOADS for entry in tables.get(table, ())]
        parts += ["prices"] if any(key.endswith("_price") for values in loads for key in values) else []
        parts += (
            ["the ranges of dispatchable loads"]
            if any(v.get("is_dispatchable") == "1" for v in loads)
            else []
        )
        if any(e.values.get("directionality", "0") == "0" for e in tables.get("compressor", ())):
            parts.append("compression of backward flow")
        parts += [f"{self.switched_off} elements with status 0"] if self.switched_off else []
        if parts:
            notify(f"{name}: left out: {', '.join(parts[:20])}")
        if "stations" in self.draft.document:
            notify(
                "matgas gives no efficiency; using 1, so that fuel is the adiabatic power, as in its limits"
            )
