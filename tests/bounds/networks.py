"""Networks with every kind of element, fitted round a state that is drawn first.

The connections are fixed, so that all seeds share one compilation. Limits often touch the state exactly:
a relaxation that cuts off anything at all then loses the only plan.
"""

import numpy as np
from scipy.optimize import brentq

from tests.reference import physics
from tests.reference.generate import GAS
from tests.reference.model import Model
from tests.reference.results import document_of

_TREE = [
    ("pipes", 0, 1), ("pipes", 2, 1), ("pipes", 0, 2), ("stations", 2, 3), ("short_pipes", 3, 4),
    ("drag", 4, 5), ("stations", 6, 1), ("control_valves", 5, 7), ("pipes", 7, 8), ("valves", 4, 9),
    ("loss", 8, 10), ("stations", 9, 11), ("pipes", 11, 12), ("pipes", 13, 14), ("short_pipes", 4, 3),
]  # fmt: skip
_CHORDS = [
    ("stations", 2, 3),
    ("control_valves", 12, 8),
    ("valves", 12, 0),
    ("stations", 2, 0),
    ("loss", 10, 5),
]
# That a limit touches the state, is near, is far, or is missing.
_CHANCES = [[1, 0, 0, 0], [0.5, 0.5, 0, 0], [0.3, 0.3, 0.2, 0.2], [0, 0.2, 0.8, 0], [0.1, 0, 0.1, 0.8]]
# For each node, one whose height it takes so that no link climbs.
_LEVEL_LINKS = [0, 1, 0, 0, 4, 0, 1, 0, 0, 4, 0, 4, 0, 13, 14]
_MAPPED = (9, 11)
_STAGES = [[["A"]], [["C"]], [["A", "B"]], [["B"], ["C"]], [["A", "B"], ["C"]], [["A", "B", "C"]]]


def built_round_a_plan(seed, *, cycles=False, machines=False, decisions=False, compressibility=0.88, **laws):
    """(document, a feasible plan). `laws` are `friction` or `flow_exponent`.

    Decisions are part of the topology, so with them each seed has its own.
    """
    builder = _Builder(seed, machines, compressibility, laws)
    document, plan = builder.build(_TREE + _CHORDS * cycles)
    return document | ({"decisions": [builder.decision(), builder.decision()]} if decisions else {}), plan


class _Builder:
    def __init__(self, seed, machines, compressibility, laws):
        self.random, self.has_machines = np.random.default_rng(seed), machines
        self.draw = self.random.uniform
        self.chances = self.pick(_CHANCES)
        gas = GAS | {
            "compressibility": compressibility,
            "reference_pressure_bar": 55.0,
            "viscosity_pa_s": 1.1e-5,
        }
        gas |= {"critical_pressure_bar": 46.0, "critical_temperature_k": 200.0}
        heights = self.draw(0, self.pick([0, 600]), 15)
        heights = heights[self.pick([np.arange(15), _LEVEL_LINKS])]
        nodes = [{"id": f"n{k}", "height_m": float(height)} for k, height in enumerate(heights)]
        self.document = {"name": "fitted", "gas": gas, "nodes": nodes, **laws}
        self.gas = Model(self.document).gas
        self.pressure = {0: self.draw(45, 65), 13: self.draw(20, 60)}
        self.flows, self.modes, self.inner, self.configurations, self.duties = {}, {}, {}, {}, {}

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def limits(self, **values):
        """Limits round each value; the sign of the room follows `_min` or `_max` in the key."""
        found = {}
        for key, (value, size, *least) in values.items():
            room = self.random.choice([0, 0.02, 1, np.inf], p=self.chances) * self.draw(0, size)
            if room < np.inf:
                found[key] = float(max([value - room, *least]) if "_min" in key else value + room)
        return found

    def build(self, edges):
        document, injection = self.document, np.zeros(15)
        for number, (kind, tail, head) in enumerate(edges):
            row = {"id": f"e{number}", "from": f"n{tail}", "to": f"n{head}"}
            document.setdefault("resistors" if kind in ("drag", "loss") else kind, []).append(row)
            fit = self.arc if kind in ("pipes", "short_pipes", "drag") else self.link
            self.flows[row["id"]] = flow = fit(kind, row, tail, head)
            injection[[tail, head]] += flow, -flow
        for k, node in enumerate(document["nodes"]):
            at = self.pressure[k]
            node |= self.limits(pressure_min_bar=(at, 25, 0), pressure_max_bar=(at, 25))
            node["injection_kg_s"] = float(injection[k])
        model = Model(document)
        state = (
            [self.pressure[k] for k in range(15)],
            injection,
            [self.flows[row["id"]] for row in model.arcs + model.links],
            [self.modes[row["id"]] for row in model.links],
        )
        return document, document_of(model, *state, self.inner, self.configurations, self.duties)

    def decision(self):
        """One option that the plan meets, among others that ask for anything."""
        tables = {
            "stations": ["active", "bypass"],
            "control_valves": ["active", "bypass"],
            "valves": ["open"],
        }
        links = [(table, row["id"]) for table in tables for row in self.document[table]]
        options = []
        for is_met in self.random.permutation([True, False, False]):
            states = []
            for table, name in (links[k] for k in self.random.choice(len(links), 3, replace=False)):
                mode = self.modes[name] if is_met else self.pick([*tables[table], "closed"])
                flow = self.flows[name] if is_met else self.draw(-1, 1)
                way = self.pick([{}, {"direction": "backward" if flow < 0 else "forward"}])
                states.append({"table": table, "id": name, "modes": [mode]} | way)
            options.append({"states": states})
        return {"options": options}

    def arc(self, kind, row, tail, head):
        if kind == "drag":
            row |= {"drag_factor": self.draw(0, 60), "diameter_mm": 600.0}
        elif kind == "pipes" and "flow_exponent" in self.document:
            row["resistance"] = self.draw(20, 200) / 80 ** (1 + self.document["flow_exponent"])
        elif kind == "pipes":
            row |= {"length_km": self.draw(5, 30), "diameter_mm": self.draw(700, 900), "roughness_mm": 0.05}
        table = "resistors" if kind == "drag" else kind
        laws = {key: value for key, value in self.document.items() if not isinstance(value, list)}
        model = Model(laws | {"nodes": self.document["nodes"], table: [row]})
        (arc,) = model.arcs

        def fall(flow):
            return arc["b"] * physics.friction_loss(model, arc, flow)

        known = {k: physics.potential(self.gas, self.pressure[k]) for k in (tail, head) if k in self.pressure}
        flow = self.pick([0.0, 0.02, 1, 1, 1]) * self.draw(-60, 60)
        if len(known) == 2 and kind != "short_pipes":
            flow = brentq(lambda u: arc["a"] * known[tail] - fall(u) - known[head], -1e4, 1e4, xtol=1e-13)
        elif tail in known and head not in known:
            self.pressure[head] = physics.pressure_of(self.gas, arc["a"] * known[tail] - fall(flow))
        elif tail not in known:
            self.pressure[tail] = physics.pressure_of(self.gas, (known[head] + fall(flow)) / arc["a"])
        row |= self.limits(flow_min_kg_s=(flow, 200), flow_max_kg_s=(flow, 200))
        return flow

    def link(self, kind, row, tail, head):
        if tail not in self.pressure or head not in self.pressure:
            usual = {"stations": self.draw(1.05, 1.4), "control_valves": self.draw(0.7, 0.9)}.get(kind, 1.0)
            ratio = self.pick([usual, usual, usual, 1.0, self.draw(0.9, 1.1)])
            ratio = self.draw(0.95, 1.05) if kind == "loss" else ratio
            known = tail in self.pressure
            self.pressure[head if known else tail] = (
                self.pressure[tail] * ratio if known else self.pressure[head] / ratio
            )
        fall, flow = self.pressure[tail] - self.pressure[head], self.draw(10, 120)
        if kind == "loss":
            mode = self.pick(["still", *["forward" if fall > 0 else "backward"] * 3])
            flow *= (mode != "still") * np.sign(fall)
            row["pressure_loss_bar"] = abs(fall) + (mode == "still") * self.pick([0, 1])
            row |= self.limits(flow_min_kg_s=(flow, 200), flow_max_kg_s=(flow, 200))
        elif kind == "valves":
            mode, flow = ("closed", 0.0) if fall else ("open", flow * self.pick([-1, 0, 1]))
            row |= self.limits(flow_min_kg_s=(flow, 200), flow_max_kg_s=(flow, 200))
            row |= self.limits(pressure_difference_max_bar=(abs(fall), 20))
            row["modes"] = self.pick([[mode], ["open", "closed"]])
        else:
            mode, flow = self.regulator(kind, row, tail, head, flow)
        self.modes[row["id"]] = mode
        return flow

    def regulator(self, kind, row, tail, head, flow):
        ends = []
        for side, node, sign in (("inlet", tail, -1), ("outlet", head, 1)):
            drag = self.draw(1, 20) if (tail, side) == (6, "inlet") else self.pick([0, 0, self.draw(1, 20)])
            row |= {f"{side}_drag_factor": drag, f"{side}_diameter_mm": 800.0}
            row[f"{side}_loss_bar"] = self.pick([0, self.draw(0, 0.6)])
            lost = physics.drag_coefficient(self.gas, drag, 800.0) * flow**2
            inner = physics.pressure_of(
                self.gas, physics.potential(self.gas, self.pressure[node]) + sign * lost
            )
            ends.append(inner + sign * row[f"{side}_loss_bar"])
        (suction, discharge), is_station = ends, kind == "stations"
        ratio = discharge / suction
        if self.pressure[tail] == self.pressure[head]:
            mode, flow = "bypass", flow * self.pick([-1, 1])
        else:
            works = ratio > 1.01 if is_station else ratio < 1
            mode, flow = ("active", flow) if works and self.draw() < 0.9 else ("closed", 0.0)
        row["modes"] = sorted({mode, *self.pick([[], ["active"], ["active", "bypass", "closed"]])})
        if mode != "active":
            # Limits that hold only when it is active may then be anything, contradictory too.
            suction, discharge, ratio = *self.draw(30, 90, 2), self.draw(1.05, 1.5)
        row |= self.limits(
            flow_min_kg_s=(abs(flow), 100, 0),
            flow_max_kg_s=(abs(flow), 300),
            bypass_flow_min_kg_s=(min(flow, 0), 100),
            ratio_min=(ratio, 0.3, 1 * is_station),
            ratio_max=(ratio, 0.8),
            inlet_pressure_min_bar=(suction + row["inlet_loss_bar"], 20, 0),
            outlet_pressure_max_bar=(discharge - row["outlet_loss_bar"], 20),
        )
        if not is_station:
            fall = abs(suction - discharge)
            row |= self.limits(pressure_drop_min_bar=(fall, 10, 0), pressure_drop_max_bar=(fall, 10))
            return mode, flow
        self.inner[row["id"]] = suction, ratio
        row |= {"efficiency": self.draw(0.6, 0.9), "drive_efficiency": self.draw(0.3, 1)}
        row["idle_fuel_kw"] = self.pick([0, self.draw(0, 2000)])
        duty = abs(flow) or 50.0
        if self.has_machines and (tail, head) == _MAPPED:
            power = self.machines(row, mode == "active", duty, suction, ratio)
        else:
            power = duty * physics.head(self.gas, suction, ratio) / row["efficiency"]
        row |= self.limits(power_max_kw=(power, power))
        return mode, flow

    def machines(self, row, runs, flow, suction, ratio):
        row["configurations"] = [{"id": str(k), "stages": stages} for k, stages in enumerate(_STAGES)]
        self.configurations[row["id"]] = chosen = str(self.random.integers(len(_STAGES)))
        stages, duties = _STAGES[int(chosen)], {}
        for stage, lift in zip(stages, self.random.dirichlet([8] * len(stages)), strict=True):
            for name, share in zip(stage, self.random.dirichlet([8] * len(stage)), strict=True):
                duties[name] = (flow * share, suction, ratio**lift, self.draw(4000, 9000))
            suction *= ratio**lift
        power = 0.0
        for name in "ABC":
            used = self.machine(row["id"], name, *duties.get(name, (flow, suction, ratio, 6000.0)))
            power += used * (name in duties)
        self.duties |= duties if runs else {}
        return power

    def machine(self, station, name, flow, suction, ratio, speed):
        volume, lift = flow / physics.density(self.gas, suction), physics.head(self.gas, suction, ratio)
        row = {"id": name, "station": station, "drive": name, "kind": "piston" if name == "C" else "turbo"}
        row |= {"speed_min_rpm": 0.0, "speed_max_rpm": 3 * speed}
        row |= self.limits(speed_min_rpm=(speed, 3000), speed_max_rpm=(speed, 3000), ratio_max=(ratio, 1))
        efficiency = self.draw(0.6, 0.85)

        def surface(value, typical, spread):
            """Coefficients of a map through `value` at this point, from those in relative flow and speed."""
            relative = np.reshape(typical, (3, 3)) + self.draw(-spread, spread, (3, 3))
            units = np.outer(volume ** np.arange(3), speed ** np.arange(3))
            return (value * relative / relative.sum() / units).ravel().tolist()

        if name == "C":
            torque = flow * lift / efficiency * 60 / (2 * np.pi * speed)
            row |= {"volume_m3": 60 * volume / speed, "efficiency": efficiency}
            row |= self.limits(torque_max_knm=(torque, torque))
        else:
            row["head_coefficients"] = surface(lift, [0, 0, 1.1, 0, 0.3, 0, -0.4, 0, 0], 0.05)
            row["efficiency_coefficients"] = surface(
                efficiency, [0.7, 0, -0.1, 0.5, 0.3, 0, -0.4, 0, 0], 0.05
            )
            lines = self.limits(surge_max=(lift, 2 * lift), choke_min=(lift, lift))
            for key, at in (
                ("surge", lines.get("surge_max", 9 * lift)),
                ("choke", lines.get("choke_min", 0)),
            ):
                row[f"{key}_coefficients"] = [-0.2 * at, 0.5 * at / volume, 0.7 * at / volume**2]
        power = flow * lift / efficiency
        fuel = [self.draw(0, 3000), self.draw(1, 3), self.draw(-0.1, 0.3) / power]
        drive = {"id": name, "kind": "gas_turbine", "fuel_coefficients": fuel}
        for most in self.limits(power_max=(power, power)).values():
            drive["power_coefficients"] = [0.0, 1.5 * most / speed, -0.5 * most / speed**2, *[0.0] * 6]
        self.document.setdefault("machines", []).append(row)
        self.document.setdefault("drives", []).append(drive)
        return power
