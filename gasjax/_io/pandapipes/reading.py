"""A pandapipes net as a network. A node's id is its junction's index."""

from collections import defaultdict
from collections.abc import Iterator
from math import isclose, isfinite
from statistics import fmean

from gasjax._errors import name_some, notify
from gasjax._io import slack
from gasjax._io.draft import Draft, Place, Row
from gasjax._io.pandapipes.contents import Contents
from gasjax._network import units
from gasjax._network.values import shown
from gasjax._physics.gas import ATMOSPHERE_BAR

_LOADS = {"source": 1, "sink": -1, "mass_storage": -1}
_MODELLED = ("junction", "pipe", "valve", "compressor", "press_control", "flow_control", "ext_grid", *_LOADS)
_FRICTION = {"nikuradse": "nikuradse_laminar", "colebrook": "colebrook", "swamee-jain": "swamee_jain"}
_WATER_ONLY = ("pump", "circ_pump_mass", "circ_pump_pressure", "heat_exchanger", "heat_consumer")


def ambient_bar(height_m: float) -> float:
    """The barometric formula, against which pandapipes' pressures are gauge."""
    return ATMOSPHERE_BAR * min(max(1 - 0.0065 * height_m / 288.15, 0.0), 10.0) ** 5.255


class _Element:
    """One row. A fault is recorded, and a stand-in lets reading go on."""

    def __init__(self, table: str, index: str, row: Row, draft: Draft) -> None:
        self.index, self.row, self.draft = index, row, draft
        self.label = f"{table} {index}" + (f" ({shown(row['name'])})" if row.get("name") else "")
        self.place = Place(draft.source, self.label)

    def complain(self, text: str) -> None:
        self.draft.problems.add(self.place, text)

    def number(self, key: str, default: float | None = None) -> float:
        value = self.row.get(key)
        if (value is None or value != value) and default is not None:
            return default
        if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300:
            return float(value)
        self.complain(f"{key} is {'missing' if value is None else shown(value)}, but must be a number")
        return 1.0

    def flag(self, key: str) -> bool:
        value = self.row.get(key, True)
        if value not in (True, False):
            self.complain(f"{key} is {shown(value)}, but must be true or false")
        return bool(value)

    def diameter_mm(self) -> float:
        is_old = self.row.get("inner_diameter_mm") is None and "diameter_m" in self.row
        return 1000 * self.number("diameter_m") if is_old else self.number("inner_diameter_mm")

    def reference(self, key: str) -> str:
        value = self.number(key)
        return str(int(value) if value.is_integer() else value)


def read(contents: Contents, name: str) -> Draft:
    reader = _Reader(contents, Draft(name, {"name": contents.name}))
    reader.refuse_the_rest()
    reader.junctions()
    reader.pipes()
    reader.valves()
    reader.regulated()
    reader.loads()
    reader.gas()
    if reader.switched_off:
        notify(f"{name}: left out, because they are out of service: {name_some(reader.switched_off)}")
    return reader.draft


class _Reader:
    def __init__(self, contents: Contents, draft: Draft) -> None:
        self.contents, self.draft = contents, draft
        self.junction_ids = {index for index, _ in contents.tables.get("junction", ())}
        self.nodes: dict[str, Row] = {}
        self.pipe_rows: dict[str, Row] = {}
        self.temperatures: dict[str, float] = {}
        self.switched_off: list[str] = []

    def _in_service(self, table: str, *ends: str) -> Iterator[tuple[_Element, list[Row]]]:
        """The elements that take part, each with the nodes that its columns `ends` name."""
        for index, row in self.contents.tables.get(table, ()):
            element = _Element(table, index, row, self.draft)
            names = [element.reference(key) for key in ends]
            if unknown := [name for name in names if name not in self.junction_ids]:
                element.complain(f"there is no junction {unknown[0]}")
            elif element.flag("in_service") and all(name in self.nodes for name in names):
                yield element, [self.nodes[name] for name in names]
            else:
                self.switched_off.append(f"{table} {index}")

    def refuse_the_rest(self) -> None:
        if not self.contents.is_gas:
            self.draft.problems.add(
                Place(self.draft.source), f"the fluid is {self.contents.fluid}, not a gas"
            )
        others = []
        for table, rows in self.contents.tables.items():
            if rows and table not in _MODELLED and not table.endswith("geodata"):
                if table in _WATER_ONLY or any(key.endswith("junction") for key in rows[0][1]):
                    for element, _ in self._in_service(table):
                        element.complain(f"gasjax cannot model a {table[:60]}")
                else:
                    others.append(table)
        if others:
            notify(f"{self.draft.source}: left out, because they hold no elements: {name_some(others)}")

    def junctions(self) -> None:
        places = dict(self.contents.tables.get("junction_geodata", ()))
        for element, _ in self._in_service("junction"):
            row: Row = {"id": element.index, "height_m": element.number("height_m", 0), "injection_kg_s": 0.0}
            place = places.get(element.index, {})
            row |= {axis: place[axis] for axis in "xy" if isinstance(place.get(axis), int | float)}
            self.nodes[element.index] = self.draft.add("nodes", row, element.place)
            self.temperatures[element.index] = element.number("tfluid_k")

    def _inner_node(self, name: str, beside: Row, element: _Element) -> Row:
        row: Row = {key: beside[key] for key in ("height_m", "x", "y") if key in beside}
        self.nodes[name] = self.draft.add("nodes", {"id": name, **row}, element.place)
        return self.nodes[name]

    def _arc(
        self, table: str, name: str, ends: list[Row], element: _Element, drag: float = 0, **own: object
    ) -> Row:
        """A loss coefficient becomes a resistor in series, behind a node of its own."""
        tail, head = ends
        if drag:
            title = " ".join(element.label.split()[:2])
            inner = self._inner_node(f"{title} end", head, element)
            loss = {"drag_factor": drag, "diameter_mm": element.diameter_mm()}
            row = {"id": f"{title} loss", "from": inner["id"], "to": head["id"], **loss}
            last = self.draft.add("resistors", row, element.place)
            head = inner
        first = self.draft.add(
            table, {"id": name, "from": tail["id"], "to": head["id"], **own}, element.place
        )
        return {"from": first, "to": last if drag else first}

    def pipes(self) -> None:
        for element, ends in self._in_service("pipe", "from_junction", "to_junction"):
            self.pipe_rows[element.index] = self._arc(
                "pipes",
                element.index,
                ends,
                element,
                element.number("loss_coefficient", 0),
                length_km=element.number("length_km"),
                diameter_mm=element.diameter_mm(),
                roughness_mm=element.number("k_mm"),
            )

    def valves(self) -> None:
        rows = self.contents.tables.get("valve")
        is_old = bool(rows) and "from_junction" in rows[0][1]  # type: ignore[index]
        for element, ends in self._in_service(
            "valve", *(("from_junction", "to_junction") if is_old else ("junction",))
        ):
            if other := ends[-1] if is_old else self._far_end(element, ends[0]):
                mode = {"mode": "open" if element.flag("opened") else "closed"}
                drag = element.number("loss_coefficient", 0)
                self._arc("valves", element.index, [ends[0], other], element, drag, setpoint=mode)

    def _far_end(self, valve: _Element, junction: Row) -> Row | None:
        """A valve leads to a junction, or sits at one end of a pipe."""
        kind, target = valve.row.get("et"), valve.reference("element")
        table = "junction" if kind == "ju" else "pipe"
        if kind not in ("ju", "pi"):
            valve.complain(f"et is {shown(kind)}, but must be 'ju' or 'pi'")
        elif kind == "ju" and target in self.nodes:
            return self.nodes[target]
        elif kind == "pi" and target in self.pipe_rows:
            name = f"pipe {target} at {junction['id']}"
            for side, row in self.pipe_rows[target].items():
                if row[side] in (junction["id"], name):
                    row[side] = name
                    return self.nodes.get(name) or self._inner_node(name, junction, valve)
            valve.complain(f"pipe {target} does not end at junction {junction['id']}")
        elif f"{table} {target}" in self.switched_off:
            self.switched_off.append(f"valve {valve.index}")
        else:
            valve.complain(f"there is no {table} {target}")
        return None

    def regulated(self) -> None:
        both = ("from_junction", "to_junction")
        for element, ends in self._in_service("compressor", *both):
            held = {"ratio": element.number("pressure_ratio")}
            self._arc("stations", element.index, ends, element, modes=["active", "bypass"], setpoint=held)
            notify("pandapipes gives no efficiency for its compressors; using 0.8")
        for table in ("press_control", "flow_control"):
            for element, ends in self._in_service(table, *both):
                setpoint, drag = {"mode": "bypass"}, element.number("loss_coefficient", 0)
                if element.flag("control_active"):
                    setpoint, drag = self._target(element, table, ends[1]), 0
                self._arc(
                    "control_valves", f"{table} {element.index}", ends, element, drag, setpoint=setpoint
                )

    def _target(self, element: _Element, table: str, outlet: Row) -> Row:
        if table == "flow_control":
            return {"flow_kg_s": element.number("controlled_mdot_kg_per_s")}
        if element.reference("controlled_junction") != outlet["id"]:
            element.complain("gasjax can hold a pressure only at the regulator's own outlet")
        return {"discharge_bar": element.number("controlled_p_bar") + ambient_bar(outlet["height_m"])}

    def loads(self) -> None:
        for table, sign in _LOADS.items():
            for element, (node,) in self._in_service(table, "junction"):
                node["injection_kg_s"] += (
                    sign * element.number("mdot_kg_per_s", 0) * element.number("scaling", 1)
                )
        held = defaultdict(list)
        for element, (node,) in self._in_service("ext_grid", "junction"):
            if element.row.get("type") in ("p", "pt", "tp"):
                held[node["id"]].append(element.number("p_bar") + ambient_bar(node["height_m"]))
            if element.row.get("type") in ("t", "pt", "tp"):
                self.temperatures[node["id"]] = element.number("t_k", self.temperatures[node["id"]])
        for name, pressures in held.items():
            self.nodes[name]["setpoint"] = {"pressure_bar": fmean(pressures)}
        slack.balance(self.draft.document, dict.fromkeys(held, 1.0))

    def _property(self, key: str, at: float) -> float:
        try:
            value = self.contents.properties[key](at)
            if isfinite(value) and value > 0:
                return value
        except (KeyError, TypeError, ValueError, ArithmeticError):
            pass
        self.draft.problems.add(Place(self.draft.source), f"the fluid's {key} is missing or cannot be read")
        return 1.0

    def gas(self) -> None:
        document, temperatures = self.draft.document, self.temperatures.values()
        temperature = fmean(temperatures) if len(set(temperatures)) > 1 else next(iter(temperatures), 1.0)
        if len(set(temperatures)) > 1:
            spread = f"{min(temperatures):g} to {max(temperatures):g} K"
            notify(f"{self.draft.source}: the junctions have {spread}; using their mean, {temperature:.5g} K")
        level = max(
            (row["setpoint"]["pressure_bar"] for row in self.nodes.values() if "setpoint" in row), default=50
        )
        at_zero, midway, at_level = (
            self._property("compressibility", level * share) for share in (0, 0.5, 1)
        )
        if not isclose(midway, (at_zero + at_level) / 2, rel_tol=1e-9):
            notify(f"the fluid's compressibility is replaced by a straight line from 0 to {level:.4g} bar")
        density = self._property("density", units.NORMAL_K)
        document["gas"] = {
            # pandapipes takes its gas constant from the normal density, not from the molar mass.
            "molar_mass_kg_kmol": density / units.ideal_normal_density(1.0),
            "normal_density_kg_m3": density,
            "temperature_k": temperature,
            "viscosity_pa_s": self._property("viscosity", temperature),
            "compressibility": at_zero,
            "compressibility_slope_per_bar": (at_level - at_zero) / (level or 1),
        }
        model = str(self.contents.options.get("friction_model", "nikuradse"))
        document["friction"] = _FRICTION.get(model, model)
