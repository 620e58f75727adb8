"""The independent check of a result against the unreduced equations and limits.

`document` is a network file or `net.to_tables()`; `result` is `result.to_dict()` or the command's JSON.
The `*_faults` functions list what is wrong, and `check_state` and `check_plan` raise it.
"""

from math import inf, isfinite, nan

import numpy as np

from tests.reference import physics
from tests.reference.model import Model, flow_range, label, set_mode

# In bar and kg/s. Other quantities get the same figure relative to their size.
TOLERANCE = 1e-6
_WORKING = ("active", "reverse")


def check_state(document, result, tolerance=TOLERANCE):
    _raise(state_faults(document, result, tolerance))


def check_plan(document, result, tolerance=TOLERANCE):
    _raise(plan_faults(document, result, tolerance))


def state_faults(document, result, tolerance=TOLERANCE):
    """Equations and setpoints. A state may break limits."""
    audit = _Audit(document, result, tolerance)
    if audit.is_complete:
        audit.setpoints()
    return audit.equations


def equation_faults(document, result, tolerance=TOLERANCE):
    return _Audit(document, result, tolerance).equations


def limit_faults(document, result, tolerance=TOLERANCE):
    audit = _Audit(document, result, tolerance)
    return audit.limits if audit.is_complete else audit.equations


def plan_faults(document, result, tolerance=TOLERANCE):
    """Equations, loads, limits, allowed modes, decisions, fuel and its lower bound."""
    audit = _Audit(document, result, tolerance)
    if audit.is_complete:
        audit.plan()
    return audit.equations + audit.limits


def _raise(faults):
    if faults:
        raise AssertionError(f"{len(faults)} faults:\n" + "\n".join(faults[:20]))


def _is_number(value):
    return isinstance(value, int | float) and isfinite(value)


class _Audit:
    def __init__(self, document, result, tolerance):
        self.model, self.result, self.tolerance = Model(document), result, tolerance
        self.gas, self.equations, self.limits = self.model.gas, [], []
        self.is_complete = self._has_all_values()
        if not self.is_complete:
            return
        self.p = [self.entry(node)["pressure_bar"] for node in self.model.nodes]
        self.running = dict(result.get("machines") or {})
        self._nodes()
        for row in self.model.outages:
            self.equal(row, "flow out of service", self.entry(row).get("flow_kg_s"), 0.0)
        for arc in self.model.arcs:
            self._arc(arc)
        self.fuel = sum(self._link(link) for link in self.model.links)
        self.equations += [
            f"machine {name!r}: runs outside any active configuration" for name in self.running
        ]
        self.close({"table": "networks", "id": "all"}, "fuel_kw", result.get("fuel_kw"), self.fuel, 100)

    def entry(self, row):
        return (self.result.get(row["table"]) or {}).get(row["id"], {})

    def equal(self, row, what, value, expected, size=1.0):
        if not (_is_number(value) and abs(value - expected) <= self.tolerance * size):
            self.equations.append(f"{label(row)}: {what} is {value}, but should be {expected}")

    def close(self, row, what, value, expected, least_size=1.0):
        self.equal(row, what, value, expected, max(abs(expected), least_size))

    def within(self, row, what, value, low=-inf, high=inf, size=1.0):
        if not low - self.tolerance * size <= value <= high + self.tolerance * size:
            self.limits.append(f"{label(row)}: {what} is {value}, outside [{low}, {high}]")

    def setpoints(self):
        parts = self.model.parts()
        anchored = {part for node, part in zip(self.model.nodes, parts, strict=True) if node["setpoint"]}
        for node, p, part, balanced in zip(
            self.model.nodes, self.p, parts, self.model.balanced(), strict=True
        ):
            if node["setpoint"]:
                self.equal(node, "held pressure", p, node["setpoint"]["pressure_bar"])
            else:
                load = node["injection_kg_s"] if part in anchored else balanced
                self.equal(node, "injection", self.entry(node)["injection_kg_s"], load)
        for link in self.model.links:
            mode, as_set = self.entry(link).get("mode"), set_mode(link)
            if link["table"] == "resistors":
                continue
            if as_set in _WORKING and (mode == as_set or mode in link["modes"]):
                self._control(link, mode, as_set)
            elif mode != as_set:
                self.equations.append(f"{label(link)}: mode is {mode}, but set to {as_set}")

    def _control(self, link, mode, as_set):
        """A link holds its setpoint, or else the state shows why it cannot."""
        way = mode if mode in _WORKING else as_set
        inlet, outlet, flow = self._in_direction(link, way)
        suction, discharge = self._inner_pressures(link, way)
        # Each value grows as more gas passes.
        actual = {
            "ratio": (discharge / suction, 1),
            "discharge_bar": (self.p[outlet], 1),
            "suction_bar": (self.p[inlet], -1),
            "flow_kg_s": (self.entry(link)["flow_kg_s"], 1 if way == "active" else -1),
        }
        slack, is_station = 10 * self.tolerance, link["table"] == "stations"
        for key in actual.keys() & link["setpoint"].keys():
            (value, sign), held = actual[key], link["setpoint"][key]
            shortfall = sign * (held - value)
            is_wide_open = not is_station and abs(suction - discharge) <= slack
            if mode == "closed":
                is_right = shortfall <= slack or (not is_station and suction <= discharge + slack)
            elif mode == "bypass" and is_station:
                is_right = flow <= slack or (key.endswith("_bar") and shortfall <= slack)
            elif mode == "bypass" or (is_wide_open and shortfall > slack):
                is_right = shortfall >= -slack and (flow >= -slack or "closed" not in link["modes"])
            else:
                is_right = abs(shortfall) <= self.tolerance
            if not is_right:
                self.equations.append(
                    f"{label(link)}: held {key} is {value}, but should be {held}, in {mode}"
                )

    def plan(self):
        for node, load in zip(self.model.nodes, self.model.balanced(), strict=True):
            self.equal(node, "injection", self.entry(node)["injection_kg_s"], load)
        for link in self.model.links:
            if link["table"] != "resistors" and self.entry(link).get("mode") not in link["modes"]:
                self.limits.append(f"{label(link)}: mode {self.entry(link).get('mode')} is not allowed")
        for decision in self.model.decisions:
            if not any(all(map(self._meets, option["states"])) for option in decision["options"]):
                self.limits.append(f"decision {decision.get('id')!r}: no option is met")
        bound = self.result.get("lower_bound_kw")
        if bound is not None and bound > self.fuel + self.tolerance * max(self.fuel, 100):
            self.equations.append(f"the lower bound {bound} is above the fuel {self.fuel}")

    def _meets(self, state):
        entry = self.entry(state)
        sign = {"forward": 1, "backward": -1, None: 0}[state.get("direction")]
        return entry.get("mode") in state["modes"] and sign * entry["flow_kg_s"] >= -self.tolerance

    def _has_all_values(self):
        needed = [(node, key) for node in self.model.nodes for key in ("pressure_bar", "injection_kg_s")]
        for row, key in needed + [(row, "flow_kg_s") for row in self.model.arcs + self.model.links]:
            value = self.entry(row).get(key)
            if not _is_number(value) or (key == "pressure_bar" and value <= 0):
                self.equations.append(f"{label(row)}: {key} is {value}")
        return not self.equations

    def _nodes(self):
        model = self.model
        rows = model.arcs + model.links
        outflow = model.incidence(rows) @ np.array(
            [self.entry(row)["flow_kg_s"] for row in rows], dtype=float
        )
        for link in (link for link in model.links if "fuel_node" in link):
            drawn = (self.entry(link).get("fuel_kw") or 0.0) / (1000 * physics.net_value(self.gas))
            outflow[model.index[link["fuel_node"]]] += drawn
        self.potential = physics.potential(self.gas, np.array(self.p, dtype=float))
        for k, node in enumerate(model.nodes):
            self.equal(node, "net outflow", float(outflow[k]), self.entry(node)["injection_kg_s"])
            self.within(node, "pressure", self.p[k], model.lowest[k], model.highest[k])

    def _arc(self, arc):
        flow, i, j = self.entry(arc)["flow_kg_s"], arc["i"], arc["j"]
        arriving = arc["a"] * self.potential[i] - arc["b"] * physics.friction_loss(self.model, arc, flow)
        self.equal(arc, "potential at its end", float(self.potential[j]), arriving, self.p[i] + self.p[j])
        self.within(arc, "flow", flow, arc["flow_min_kg_s"], arc["flow_max_kg_s"])

    def _link(self, link):
        """Returns its fuel."""
        entry, difference = self.entry(link), self.p[link["i"]] - self.p[link["j"]]
        flow, mode, power, fuel = entry["flow_kg_s"], entry.get("mode"), 0.0, 0.0
        known = ("open", "closed") if link["table"] == "valves" else (*_WORKING, "bypass", "closed")
        if link["table"] == "resistors":
            loss = link["pressure_loss_bar"]
            still = abs(flow) <= self.tolerance
            expected = min(max(difference, -loss), loss) if still else np.sign(flow) * loss
            self.equal(link, "pressure loss", difference, expected)
            self.within(link, "flow", flow, link["flow_min_kg_s"], link["flow_max_kg_s"])
        elif mode not in known:
            self.equations.append(f"{label(link)}: mode is {mode}")
        elif mode == "closed":
            self.equal(link, "flow when closed", flow, 0.0)
            greatest = link.get("pressure_difference_max_bar", inf)
            self.within(link, "pressure difference", abs(difference), high=greatest)
        else:
            self.within(link, "flow", flow, *flow_range(link, mode))
            if mode in _WORKING:
                power, fuel = self._active(link, mode)
            else:
                self.equal(link, "pressure difference", difference, 0.0)
        if link["table"] == "stations":
            self.close(link, "power_kw", entry.get("power_kw"), power, 100)
            self.close(link, "fuel_kw", entry.get("fuel_kw"), fuel, 100)
        return fuel

    def _in_direction(self, link, mode):
        """The suction node, the discharge node, and the flow from the one to the other."""
        flow = self.entry(link)["flow_kg_s"]
        return (link["j"], link["i"], -flow) if mode == "reverse" else (link["i"], link["j"], flow)

    def _inner_pressures(self, link, mode):
        i, j, flow = self._in_direction(link, mode)
        inlet = self.potential[i] - link["inlet_c"] * flow * abs(flow)
        outlet = self.potential[j] + link["outlet_c"] * flow * abs(flow)
        inlet, outlet = (float(physics.pressure_of(self.gas, x)) if x > 0 else nan for x in (inlet, outlet))
        suction = inlet - link["inlet_loss_bar"]
        return suction if suction > 0 else nan, outlet + link["outlet_loss_bar"]

    def _active(self, link, mode):
        (suction, discharge), flow = self._inner_pressures(link, mode), self._in_direction(link, mode)[2]
        ratio, drop = discharge / suction, suction - discharge
        self.within(link, "inlet pressure", suction, low=link["suction_min_bar"])
        self.within(link, "outlet pressure", discharge, high=link["discharge_max_bar"])
        self.within(link, "ratio", ratio, link["ratio_min"], link["ratio_max"], 1 / suction)
        self.within(link, "pressure drop", drop, link["pressure_drop_min_bar"], link["pressure_drop_max_bar"])
        if link["table"] != "stations":
            return 0.0, 0.0
        self.equal(link, "ratio", self.entry(link).get("ratio"), ratio)
        if link["stages"]:
            power, fuel = self._stages(link, flow, suction, discharge)
        else:
            power = flow * physics.head(self.gas, suction, ratio) / link["efficiency"]
            fuel = power / link["drive_efficiency"]
        self.within(link, "power", power, high=link["power_max_kw"], size=max(power, 100))
        return power, fuel + link["idle_fuel_kw"]

    def _stages(self, link, flow, pressure, discharge):
        stages = link["stages"].get(self.entry(link).get("configuration"))
        if stages is None or any(name not in self.running for stage in stages for name in stage):
            self.equations.append(f"{label(link)}: its running machines make up no configuration")
            return 0.0, 0.0
        power = fuel = 0.0
        for stage in stages:
            reported = {name: self.running.pop(name) for name in stage}
            ratio = reported[stage[0]]["ratio"]
            self.equal(link, "flow of a stage", sum(entry["flow_kg_s"] for entry in reported.values()), flow)
            for name, entry in reported.items():
                point = self._machine(self.model.machines[name], entry, pressure, ratio)
                power, fuel = power + point["power_kw"], fuel + point["fuel_kw"]
            pressure *= ratio
        self.equal(link, "pressure after its last stage", pressure, discharge)
        return power, fuel

    def _machine(self, machine, entry, suction, ratio):
        flow, speed = entry["flow_kg_s"], entry["speed_rpm"]
        point = physics.machine_point(self.gas, machine, flow, suction, ratio, speed)
        for key, value in point.items():
            self.close(machine, key, entry.get(key), value, 100 if key.endswith("_kw") else 1)
        self.close(machine, "its map at this speed", *physics.speed_equation(machine, point), 10)
        self.within(machine, "flow", flow, low=0.0)
        self.within(machine, "speed", speed, machine["speed_min_rpm"], machine["speed_max_rpm"], abs(speed))
        self.within(machine, "ratio", ratio, 1.0, machine["ratio_max"])
        for name, smaller, larger, size in physics.machine_limits(self.gas, machine, point):
            self.within(machine, name, smaller, high=larger, size=size)
        return point
