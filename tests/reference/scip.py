"""The unreduced least-fuel problem with all its discrete choices, for SCIP.

A law for z enters as polynomials fitted to 1e-7. SCIP needs finite ranges, so a missing pressure limit is
`HIGHEST_BAR`, and a missing flow limit `FLOW_MULTIPLE` times the supply. Its plans meet the equations
only to its own tolerance: `ipopt.polish` makes them exact.
"""

from math import inf, isfinite

import numpy as np
import pyscipopt
from numpy.polynomial import Polynomial

from tests.reference import physics
from tests.reference.model import Model, flow_range
from tests.reference.results import document_of

HIGHEST_BAR = 150.0
FLOW_MULTIPLE = 5.0
_LOWEST_BAR = 0.01


def solve(document, time_limit_s=60.0, gap=1e-6, modes=None, verbose=False, **parameters):
    """A result document, with `lower_bound_kw`, `seconds`, `first_plan_s` and `best_plan_s`.

    The status is `optimal`, `feasible`, `infeasible` or `not_solved`. `modes` holds some modes, by id or
    (table, id). `parameters` go to SCIP: `**{"timing/clocktype": 1}` counts processor time.
    """
    problem = _Problem(Model(document), modes or {})
    scip = problem.scip
    scip.hideOutput(not verbose)
    scip.setParams({"limits/time": time_limit_s, "limits/gap": gap} | parameters)
    improvements = []
    scip.attachEventHandlerCallback(
        lambda *_: improvements.append(scip.getSolvingTime()), [pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND]
    )
    scip.optimize()
    ending = scip.getStatus()
    run = {"message": ending, "seconds": scip.getSolvingTime(), "lower_bound_kw": None}
    if ending != "infeasible":
        run["lower_bound_kw"] = max(scip.getDualbound(), 0.0)
    if not scip.getNSols():
        status = "infeasible" if ending == "infeasible" else "not_solved"
        return {"status": status, "fuel_kw": None, "first_plan_s": None, "best_plan_s": None, **run}
    times = improvements or [run["seconds"]]
    status = "optimal" if ending in ("optimal", "gaplimit") else "feasible"
    return {"status": status, **problem.plan(), **run, "first_plan_s": times[0], "best_plan_s": times[-1]}


class _Problem:
    def __init__(self, model, modes):
        assert model.friction == "nikuradse", "friction that depends on the flow is not modelled"
        self.model, self.scip, self.loads = model, pyscipopt.Model(), model.balanced()
        self.most_flow = FLOW_MULTIPLE * max(self.loads[self.loads > 0].sum(), 1.0)
        self.low = np.maximum(model.lowest, _LOWEST_BAR)
        self.high = np.where(np.isfinite(model.highest), model.highest, HIGHEST_BAR)
        self.top = 1.2 * self.high.max()
        self.z = self._fit(lambda p: physics.z_factor(model.gas, p))
        self.mean_inverse_z = self._fit(lambda p: physics.potential(model.gas, p) / p**2)
        ranges = zip(*(physics.potential(model.gas, p) for p in (self.low, self.high)), strict=True)
        self.potential = [self.variable(*limits) for limits in ranges]
        self._pressures, self.inner, self.machines, self.configurations = {}, {}, {}, {}
        self.flows, self.chosen, self.fuel = [], [], []
        for arc in model.arcs:
            self._arc(arc)
        for link in model.links:
            held = modes.get((link["table"], link["id"]), modes.get(link["id"]))
            self._link(link, [held] if held else link["modes"])
        outflow = [[] for _ in model.nodes]
        for row, flow in zip(model.arcs + model.links, self.flows, strict=True):
            outflow[row["i"]].append(flow)
            outflow[row["j"]].append(-flow)
        for terms, load in zip(outflow, self.loads, strict=True):
            self.scip.addCons(pyscipopt.quicksum(terms) == load)
        for decision in model.decisions:
            self._decision(decision)
        self.scip.setObjective(pyscipopt.quicksum(self.fuel))

    def plan(self):
        value, model = self.scip.getVal, self.model

        def picked(binaries):
            return max(binaries, key=lambda name: value(binaries[name]))

        pressure = physics.pressure_of(model.gas, np.array([value(x) for x in self.potential]))
        inner = {name: [value(x) ** power for x in pair] for name, (power, *pair) in self.inner.items()}
        machines = {name: list(map(value, x)) for name, (on, *x) in self.machines.items() if value(on) > 0.5}
        configurations = {name: picked(binaries) for name, binaries in self.configurations.items()}
        flows, modes = list(map(value, self.flows)), list(map(picked, self.chosen))
        return document_of(model, pressure, self.loads, flows, modes, inner, configurations, machines)

    def variable(self, low, high=inf, equal_to=None):
        x = self.scip.addVar(lb=low if isfinite(low) else None, ub=high if isfinite(high) else None)
        if equal_to is not None:
            self.scip.addCons(x == equal_to)
        return x

    def one_of(self, names, total=1):
        binaries = {name: self.scip.addVar(vtype="B") for name in names}
        self.scip.addCons(pyscipopt.quicksum(binaries.values()) == total)
        return binaries

    def when(self, on, linear, low=0.0, high=0.0):
        """low ≤ linear ≤ high if `on` is 1, with the least big-M that the variables' ranges allow."""
        least = most = 0.0
        for term, factor in (linear + 0).terms.items():
            ends = [factor * term[0].getLbOriginal(), factor * term[0].getUbOriginal()] if term else [factor]
            least, most = least + min(ends), most + max(ends)
        if low > least:
            self.scip.addCons(linear >= least + (low - least) * on)
        if high < most:
            self.scip.addCons(linear <= most + (high - most) * on)

    def pressure(self, node):
        if node not in self._pressures:
            self._pressures[node] = self.variable(self.low[node], self.high[node])
            self.scip.addCons(self.potential_at(self._pressures[node]) == self.potential[node])
        return self._pressures[node]

    def potential_at(self, p):
        return p * p * self.mean_inverse_z(p)

    def _fit(self, function):
        if physics.has_constant_z(self.model.gas):
            return lambda _: function(1.0)
        grid = self.top * (1 + np.cos(np.linspace(0, 3.1, 60))) / 2
        for degree in range(1, 10):
            fitted = Polynomial.fit(grid / 100, function(grid), degree).convert()
            if np.abs(fitted(grid / 100) - function(grid)).max() < 1e-7:
                break
        return lambda p: self.variable(0.1, 10, physics.polynomial(fitted.coef, self._in_hundreds(p)))

    def _in_hundreds(self, p):
        return self.variable(0, self.top / 100, p / 100)

    def _capped(self, low, high):
        return (low if isfinite(low) else -self.most_flow), (high if isfinite(high) else self.most_flow)

    def _arc(self, arc):
        flow = self.variable(*self._capped(arc["flow_min_kg_s"], arc["flow_max_kg_s"]))
        self.flows.append(flow)
        fall = arc["a"] * self.potential[arc["i"]] - self.potential[arc["j"]]
        alpha = self.model.flow_exponent if arc["table"] == "pipes" else 1
        if arc["c"]:
            flow = flow / arc["efficiency"] if "efficiency" in arc else flow
            shape = flow * abs(flow) if alpha == 1 else flow * abs(flow) ** alpha if alpha else flow
            fall = fall - arc["b"] * arc["c"] * shape
        self.scip.addCons(fall == 0)

    def _link(self, link, modes):
        i, j, chosen = link["i"], link["j"], self.one_of(modes)
        flows = {}
        for mode, on in chosen.items():
            low, high = self._capped(*flow_range(link, mode))
            flows[mode] = self.variable(min(low, 0), max(high, 0))
            self.scip.addCons(flows[mode] >= low * on)
            self.scip.addCons(flows[mode] <= high * on)
            loss = link.get("pressure_loss_bar", link.get("pressure_difference_max_bar", inf))
            if mode in ("bypass", "open"):
                self.when(on, self.potential[i] - self.potential[j])
            elif mode == "active":
                self._active(link, on, flows[mode])
            elif link["table"] == "resistors" or loss < max(
                self.high[i] - self.low[j], self.high[j] - self.low[i]
            ):
                least, most = (loss if mode == "forward" else -loss), (-loss if mode == "backward" else loss)
                self.when(on, self.pressure(i) - self.pressure(j), least, most)
        self.flows.append(pyscipopt.quicksum(flows.values()))
        self.chosen.append(chosen)

    def _behind_drag(self, node, resistance, flow):
        if not resistance:
            return self.pressure(node)
        inner = self.variable(_LOWEST_BAR, self.top)
        self.scip.addCons(self.potential_at(inner) == self.potential[node] + resistance * flow * flow)
        return inner

    def _active(self, link, on, flow):
        """The inner pressures always obey the limits on ratio, and meet the nodes' only when it is active."""
        i, j, gas = link["i"], link["j"], self.model.gas
        is_station = link["table"] == "stations"
        squared = is_station and physics.has_constant_z(gas) and not (link["has_losses"] or link["stages"])
        if squared:
            power, before, after = 2, self.potential[i], self.potential[j]
        else:
            power = 1
            before = self._behind_drag(i, -link["inlet_c"], flow) - link["inlet_loss_bar"]
            after = self._behind_drag(j, link["outlet_c"], flow) + link["outlet_loss_bar"]
        self.when(on, before, max(link["suction_min_bar"], _LOWEST_BAR) ** power, inf)
        self.when(on, after, -inf, link["discharge_max_bar"] ** power)
        self.when(on, after - link["ratio_min"] ** power * before, 0.0, inf)
        if isfinite(link["ratio_max"]):
            self.when(on, after - link["ratio_max"] ** power * before, -inf, 0.0)
        if not is_station:
            self.when(on, before - after, link["pressure_drop_min_bar"], link["pressure_drop_max_bar"])
            return
        lowest = _LOWEST_BAR if link["has_losses"] else self.low[i]
        most = max(min(link["ratio_max"], self.top / max(lowest, link["suction_min_bar"])), 1.0)
        ratio = self.variable(1.0, most**power)
        self.scip.addCons(ratio <= 1 + (most**power - 1) * on)
        suction = before
        if link["has_losses"]:
            suction = self.variable(_LOWEST_BAR, self.high[i])
            self.when(on, suction - before)
        self.when(on, self.variable(0, self.top**power, ratio * suction) - after)
        self.inner[link["id"]] = (1 / power, suction, ratio)
        shaft = self.variable(0, link["power_max_kw"])
        if link["stages"]:
            self._configurations(link, on, flow, suction, after, shaft)
        else:
            self.scip.addCons(shaft >= flow * self._head(suction, ratio, 1 / power) / link["efficiency"])
            self.fuel.append(shaft / link["drive_efficiency"])
        self.fuel.append(link["idle_fuel_kw"] * on)

    def _head(self, suction, ratio, power=1.0):
        k = 1 - 1 / self.model.gas["isentropic_exponent"]
        lift = self.variable(0, inf, ratio ** (k * power) - 1)
        return self.z(suction) * lift * (physics.gas_rt(self.model.gas) / k / 1e3)

    def _configurations(self, link, on, flow, suction, discharge, shaft):
        chosen = self.configurations[link["id"]] = self.one_of(link["stages"], on)
        users = {}
        for name, stages in link["stages"].items():
            for machine in (machine for stage in stages for machine in stage):
                users.setdefault(machine, []).append(chosen[name])
        own = {name: self._machine(name, pyscipopt.quicksum(users[name])) for name in users}
        self.scip.addCons(shaft >= pyscipopt.quicksum(point["power"] for point in own.values()))
        for name, stages in link["stages"].items():
            pressure = suction
            for stage in stages:
                self.when(chosen[name], pyscipopt.quicksum(own[machine]["flow"] for machine in stage) - flow)
                for machine in stage:
                    self.when(chosen[name], own[machine]["suction"] - pressure)
                    self.when(chosen[name], own[machine]["discharge"] - own[stage[0]]["discharge"])
                pressure = own[stage[0]]["discharge"]
            self.when(chosen[name], pressure - discharge)

    def _machine(self, name, on):
        """It always sits at some point of its map, which counts only when it is on."""
        machine, gas, require = self.model.machines[name], self.model.gas, self.scip.addCons
        fastest = machine["speed_max_rpm"]
        speed = fastest * self.variable(machine["speed_min_rpm"] / fastest, 1.0)
        suction, ratio = (
            self.variable(_LOWEST_BAR, self.top),
            self.variable(1.0, min(machine["ratio_max"], 10)),
        )
        volume, lift = self.variable(0, 100), self.variable(0, 500, self._head(suction, ratio))
        flow, power = self.variable(0, self.most_flow), self.variable(0, 2e5)
        require(flow * self.z(suction) == volume * suction * (1e5 / physics.gas_rt(gas)))
        efficiency = machine.get("efficiency")
        if machine["kind"] == "turbo":
            efficiency = self.variable(
                0.05, 2, physics.map_value(machine["efficiency_coefficients"], volume, speed)
            )
        require(power * efficiency == flow * lift)
        point = {"volume_flow_m3_s": volume, "head_kj_kg": lift, "power_kw": power, "speed_rpm": speed}
        left, right = physics.speed_equation(machine, point)
        require(left == right)
        for _, smaller, larger, _ in physics.machine_limits(gas, machine, point):
            require(smaller - larger <= 0)
        counted = self.variable(0, 2e5)
        self.when(on, counted - power)
        require(counted <= 2e5 * on)
        idle, linear, square = machine["fuel_coefficients"]
        self.fuel.append(self.variable(0, inf, idle * on + linear * counted + square * counted * counted))
        self.machines[name] = (on, flow, suction, ratio, speed)
        discharge = self.variable(_LOWEST_BAR, self.top, ratio * suction)
        return {"flow": flow, "suction": suction, "discharge": discharge, "power": counted}

    def _decision(self, decision):
        position = {(link["table"], link["id"]): k for k, link in enumerate(self.model.links)}
        for number, on in self.one_of(range(len(decision["options"]))).items():
            for state in decision["options"][number]["states"]:
                k = position[state["table"], state["id"]]
                allowed = [binary for mode, binary in self.chosen[k].items() if mode in state["modes"]]
                self.scip.addCons(pyscipopt.quicksum(allowed) >= on)
                if "direction" in state:
                    sign = 1 if state["direction"] == "forward" else -1
                    self.when(on, sign * self.flows[len(self.model.arcs) + k], 0.0, inf)
