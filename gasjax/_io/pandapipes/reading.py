"""A pandapipes net as a network. A node's id is its junction's index."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from math import inf
from statistics import fmean
from typing import Any

from gasjax._errors import name_some, notify
from gasjax._io import slack
from gasjax._io.draft import Draft, Place, Row
from gasjax._io.pandapipes import fluid, options
from gasjax._io.pandapipes.contents import Contents
from gasjax._network import units
from gasjax._network.values import shown

_LOADS = {"source": 1, "sink": -1, "mass_storage": -1}
_ARCS = ("pipe", "valve_pipe", "valve", "compressor", "press_control", "flow_control")
_MODELLED = ("junction", "ext_grid", *_ARCS, *_LOADS)
# Before 0.18 a pressure control had no diameter of its own, and its loss was taken at this one.
_CONTROL_DIAMETER_MM = 100.0
# The barometric formula would overflow for an absurd depth.
_DEEPEST_M = -4e5
_WATER_ONLY = ("pump", "circ_pump_mass", "circ_pump_pressure", "heat_exchanger", "heat_consumer")


def _absolute(gauge_bar: float, node: Row) -> float:
    return gauge_bar + units.air_pressure_bar(max(node["height_m"], _DEEPEST_M))


class _Element:
    """One row. A fault is recorded, and a stand-in lets reading go on."""

    def __init__(self, table: str, index: str, row: Row, draft: Draft) -> None:
        self.table = table
        self.index = index
        self.row = row
        self.draft = draft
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

    def is_in_service(self) -> bool:
        """Of a pipe that may be shut, pandapipes asks only whether it is open."""
        return self.flag("opened" if self.table == "valve_pipe" else "in_service")

    def diameter_mm(self) -> float:
        if self.row.get("inner_diameter_mm") is None and "diameter_m" in self.row:
            return 1000 * self.number("diameter_m")
        default = _CONTROL_DIAMETER_MM if self.table == "press_control" else None
        return self.number("inner_diameter_mm", default)

    def reference(self, key: str) -> str:
        value = self.number(key)
        return str(int(value) if value.is_integer() else value)


def read(contents: Contents, name: str) -> Draft:
    reader = _Reader(contents, Draft(name, {"name": contents.name, "islands": "drop"}))
    reader.refuse_the_rest()
    reader.junctions()
    reader.grids()
    reader.pipes()
    reader.valve_pipes()
    reader.valves()
    reader.regulated()
    reader.loads()
    reader.gas()
    options.read(contents, reader.draft)
    if reader.switched_off:
        notify(f"{name}: left out, because they are out of service: {name_some(reader.switched_off)}")
    if reader.revived:
        notify(
            f"{name}: junction {name_some(reader.revived)} is out of service, but not all arcs that end "
            "there are; keeping it in service, as pandapipes does"
        )
    if reader.loops:
        notify(f"{name}: left out, because they end where they start: {name_some(reader.loops)}")
    return reader.draft


class _Reader:
    def __init__(self, contents: Contents, draft: Draft) -> None:
        self.contents, self.draft = contents, draft
        self.junction_ids = {index for index, _ in contents.tables.get("junction", ())}
        self.nodes: dict[str, Row] = {}
        self.pipe_rows: dict[str, Row] = {}
        self.temperatures: dict[str, float] = {}
        self.switched_off: list[str] = []
        self.loops: list[str] = []
        self.revived: list[str] = []

    def _elements(self, table: str, *ends: str) -> Iterator[tuple[_Element, list[Row]]]:
        """The elements that are kept, each with the nodes that its columns `ends` name.

        An arc that is out of service is kept as such, so that it can be put back.
        """
        for index, row in self.contents.tables.get(table, ()):
            element = _Element(table, index, row, self.draft)
            names = [element.reference(key) for key in ends]
            if unknown := [name for name in names if name not in self.junction_ids]:
                element.complain(f"there is no junction {unknown[0]}")
            elif len(set(names)) < len(names):
                self.loops.append(f"{table} {index}")
            elif self._is_kept(table, element) and all(name in self.nodes for name in names):
                yield element, [self.nodes[name] for name in names]
            else:
                self.switched_off.append(f"{table} {index}")

    def _is_kept(self, table: str, element: _Element) -> bool:
        if table in _ARCS or element.flag("in_service"):
            return True
        if table == "junction" and element.index in self.joined:
            self.revived.append(element.index)
            return True
        return False

    @cached_property
    def joined(self) -> set[str]:
        """The junctions at which an arc is in service and open. pandapipes puts them back in service."""
        found: set[str] = set()
        for table in _ARCS:
            for index, row in self.contents.tables.get(table, ()):
                element = _Element(table, index, row, self.draft)
                if element.is_in_service() and element.flag("opened") and row.get("et") != "pi":
                    keys = ("junction", "element") if "et" in row else ("from_junction", "to_junction")
                    found.update(map(element.reference, keys))
        return found

    def refuse_the_rest(self) -> None:
        if not self.contents.is_gas:
            self.draft.problems.add(
                Place(self.draft.source), f"the fluid is {self.contents.fluid}, not a gas"
            )
        others = []
        for table, rows in self.contents.tables.items():
            if rows and table not in _MODELLED and not table.endswith("geodata"):
                if table in _WATER_ONLY or any(key.endswith("junction") for key in rows[0][1]):
                    for element, _ in self._elements(table):
                        element.complain(f"gasjax cannot model a {table[:60]}")
                else:
                    others.append(table)
        if others:
            notify(f"{self.draft.source}: left out, because they hold no elements: {name_some(others)}")

    def junctions(self) -> None:
        places = dict(self.contents.tables.get("junction_geodata", ()))
        for element, _ in self._elements("junction"):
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
        self, table: str, name: str, ends: list[Row], element: _Element, drag: float = 0, **own: Any
    ) -> Row:
        """A loss coefficient becomes a resistor in series, behind a node of its own.

        Only our pipes feel a difference in height, so beside any other arc that resistor, or else a short
        pipe, is what climbs.
        """
        tail, head = ends
        title = " ".join(element.label.split()[:2])
        own["in_service"] = element.is_in_service()
        holds_a_value = not own.get("setpoint", {}).keys() <= {"mode", "ratio"}
        climbs = table != "pipes" and not holds_a_value and tail["height_m"] != head["height_m"]
        last = None
        if drag or climbs:
            inner = self._inner_node(f"{title} end", tail if climbs else head, element)
            row = {"id": f"{title} {'loss' if drag else 'rise'}", "from": inner["id"], "to": head["id"]}
            row |= {"drag_factor": drag, "diameter_mm": element.diameter_mm()} if drag else {}
            last = self.draft.add("resistors" if drag else "short_pipes", row, element.place)
            head = inner
        first = self.draft.add(
            table, {"id": name, "from": tail["id"], "to": head["id"], **own}, element.place
        )
        return {"from": first, "to": last or first}

    def pipes(self) -> None:
        for element, ends in self._elements("pipe", "from_junction", "to_junction"):
            self.pipe_rows[element.index] = self._pipe(element.index, ends, element)

    def valve_pipes(self) -> None:
        """The STANET converter's pipes that may be shut. One that is shut is out of service."""
        overruled = []
        for element, ends in self._elements("valve_pipe", "from_junction", "to_junction"):
            self._pipe(f"valve_pipe {element.index}", ends, element)
            if element.is_in_service() and not element.flag("in_service"):
                overruled.append(element.index)
        if overruled:
            self.draft.caveat(
                f"{self.draft.source}: valve_pipe {name_some(overruled)} is out of service, but opened; "
                "it carries gas, as in pandapipes"
            )

    def _pipe(self, name: str, ends: list[Row], element: _Element) -> Row:
        return self._arc(
            "pipes",
            name,
            ends,
            element,
            # pandapipes applies the coefficient once in each section.
            element.number("loss_coefficient", 0) * element.number("sections", 1),
            length_km=element.number("length_km"),
            diameter_mm=element.diameter_mm(),
            roughness_mm=element.number("k_mm"),
        )

    def valves(self) -> None:
        rows = self.contents.tables.get("valve")
        is_old = bool(rows) and "from_junction" in rows[0][1]  # type: ignore[index]
        for element, ends in self._elements(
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
        elif kind == "ju" and target == junction["id"]:
            self.loops.append(f"valve {valve.index}")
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
        elif f"{table} {target}" in self.loops:
            self.loops.append(f"valve {valve.index}")
        else:
            valve.complain(f"there is no {table} {target}")
        return None

    def regulated(self) -> None:
        both = ("from_junction", "to_junction")
        for element, ends in self._elements("compressor", *both):
            held = {"ratio": element.number("pressure_ratio")}
            self._arc("stations", element.index, ends, element, modes=["active", "bypass"], setpoint=held)
            notify("pandapipes gives no efficiency for its compressors; using 0.8")
        for table in ("press_control", "flow_control"):
            for element, ends in self._elements(table, *both):
                setpoint: Row | None = {"mode": "bypass"}
                drag = element.number("loss_coefficient", 0)
                if element.flag("control_active"):
                    setpoint, drag = self._target(element, table, *ends), 0
                if setpoint is None:
                    self.switched_off.append(f"{table} {element.index}")
                    continue
                if setpoint.get("flow_kg_s", 0) < 0:
                    # A control valve passes gas only forward.
                    setpoint, ends = {"flow_kg_s": -setpoint["flow_kg_s"]}, ends[::-1]
                name = f"{table} {element.index}"
                self._arc("control_valves", name, ends, element, drag, setpoint=setpoint)

    def _target(self, element: _Element, table: str, inlet: Row, outlet: Row) -> Row | None:
        """None where the junction that it controls is out of service."""
        if table == "flow_control":
            return {"flow_kg_s": element.number("controlled_mdot_kg_per_s")}
        name = element.reference("controlled_junction")
        if name not in self.nodes:
            if name not in self.junction_ids:
                element.complain(f"there is no junction {name}")
            return None
        pressure = _absolute(element.number("controlled_p_bar"), self.nodes[name])
        if name != inlet["id"]:
            return {"discharge_bar": pressure} | ({} if name == outlet["id"] else {"node": name})
        if pressure < outlet.get("setpoint", {}).get("pressure_bar", 0) and element.flag("in_service"):
            element.complain("it would have to compress, to keep its inlet below the grid at its outlet")
        return {"suction_bar": pressure}

    def grids(self) -> None:
        held = defaultdict(list)
        for element, (node,) in self._elements("ext_grid", "junction"):
            if element.row.get("type") in ("p", "pt", "tp"):
                held[node["id"]].append(_absolute(element.number("p_bar"), node))
            if element.row.get("type") in ("t", "pt", "tp"):
                self.temperatures[node["id"]] = element.number("t_k", self.temperatures[node["id"]])
        for name, pressures in held.items():
            self.nodes[name]["setpoint"] = {"pressure_bar": fmean(pressures)}
            self.nodes[name] |= {"injection_min_kg_s": -inf, "injection_max_kg_s": inf}

    def loads(self) -> None:
        for table, sign in _LOADS.items():
            for element, (node,) in self._elements(table, "junction"):
                node["injection_kg_s"] += (
                    sign * element.number("mdot_kg_per_s", 0) * element.number("scaling", 1)
                )
        document = self.draft.document
        held = {name for name, node in self.nodes.items() if "setpoint" in node}
        slack.balance(document, held, {})
        part = dict(zip(self.nodes, slack.parts_of(document, slack.is_open).tolist(), strict=False))
        fed = {part[name] for name in held}
        if cut_off := [name for name in self.nodes if name in self.junction_ids and part[name] not in fed]:
            self.draft.islands_notice = (
                f"{self.draft.source}: no external grid reaches junction {name_some(cut_off)}; "
                'solving the rest, as pandapipes does, unless you give islands="fail" (--islands fail)'
            )

    def gas(self) -> None:
        temperatures = self.temperatures.values()
        temperature = fmean(temperatures) if len(set(temperatures)) > 1 else next(iter(temperatures), 1.0)
        if len(set(temperatures)) > 1:
            spread = f"{min(temperatures):g} to {max(temperatures):g} K"
            self.draft.caveat(
                f"{self.draft.source}: the junctions have {spread}; using their mean, {temperature:.5g} K"
            )
        level = max(
            (row["setpoint"]["pressure_bar"] for row in self.nodes.values() if "setpoint" in row), default=50
        )
        self.draft.document["gas"] = fluid.gas_of(self.contents.properties, temperature, level, self.draft)
