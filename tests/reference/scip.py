"""The least-fuel problem with all its discrete choices, for SCIP.

Nodes that short pipes join share one potential, and a pressure is a variable only where a link needs it.
Potentials, flows and powers are scaled, and each big-M comes from the ranges of its own variables. A law for
z enters as a polynomial on each variable's range, fitted to 1e-7.

SCIP needs finite ranges, so a missing pressure limit is `HIGHEST_BAR`, and a missing flow limit
`FLOW_MULTIPLE` times the supply. Its plans meet the equations only to its own tolerance: `ipopt.polish` makes
them exact.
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
_POWER_UNIT_KW = 1e3
# The ranges of a machine's map are read from a grid, and widened by this share for what lies between.
_MAP_MARGIN = 0.05


def solve(document, time_limit_s=60.0, gap=1e-6, modes=None, verbose=False, **parameters):
    """A result document, with `lower_bound_kw`, `seconds`, `first_plan_s` and `best_plan_s`.

    The status is `optimal`, `feasible`, `infeasible` or `not_solved`. `modes` holds some modes, by id or
    (table, id). `parameters` go to SCIP: `**{"timing/clocktype": 1}` counts processor time.
    """
    parameters = {"limits/time": time_limit_s, "limits/gap": gap} | parameters
    first = _run(_Problem(Model(document), modes or {}), verbose, parameters)
    if first["status"] != "infeasible":
        return first
    # SCIP's tightening by linear programs has cut off a checked plan of GasLib-582. A proof must do without.
    again = {"limits/time": max(time_limit_s - first["seconds"], 0.0), "propagating/obbt/freq": -1}
    second = _run(_Problem(Model(document), modes or {}), verbose, parameters | again)
    times = (key for key in ("seconds", "first_plan_s", "best_plan_s") if second[key] is not None)
    return second | {key: first["seconds"] + second[key] for key in times}


def _run(problem, verbose, parameters):
    scip = problem.scip
    scip.hideOutput(not verbose)
    scip.setParams(parameters)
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


def _range(linear):
    least = most = 0.0
    for term, factor in (linear + 0).terms.items():
        ends = [factor * term[0].getLbOriginal(), factor * term[0].getUbOriginal()] if term else [factor]
        least, most = least + min(ends), most + max(ends)
    return least, most


def _speeds(machine):
    return np.linspace(machine["speed_min_rpm"], machine["speed_max_rpm"], 50)


def _map_ranges(machine):
    """Of the volume flow and of the head."""
    anywhere = (0.0, 100.0), (0.0, 500.0)
    if machine["kind"] == "piston":
        return (machine["volume_m3"] * _speeds(machine)[[0, -1]] / 60).tolist(), anywhere[1]
    volume, speed = np.meshgrid(np.append(0.0, np.geomspace(1e-3, 100, 4000)), _speeds(machine))
    lift = physics.map_value(machine["head_coefficients"], volume, speed)
    surge, choke = (
        physics.polynomial(machine[f"{line}_coefficients"], volume) for line in ("surge", "choke")
    )
    inside = (np.maximum(choke, 0) <= lift) & (lift <= surge)
    if not inside.any():
        return anywhere
    return [
        (x[inside].min() * (1 - _MAP_MARGIN), x[inside].max() * (1 + _MAP_MARGIN)) for x in (volume, lift)
    ]


def _most_power(gas, machine):
    if "power_coefficients" not in machine:
        return 2e5
    celsius = gas["ambient_temperature_k"] - 273.15
    most = np.max(physics.map_value(machine["power_coefficients"], celsius, _speeds(machine)))
    return max(float(most), 0.0) * (1 + _MAP_MARGIN)


class _Problem:
    def __init__(self, model, modes):
        assert model.friction == "nikuradse", "friction that depends on the flow is not modelled"
        self.model, self.scip, self.loads = model, pyscipopt.Model(), model.balanced()
        self.most_flow = FLOW_MULTIPLE * max(self.loads[self.loads > 0].sum(), 1.0)
        self.low = np.maximum(model.lowest, _LOWEST_BAR)
        self.high = np.where(np.isfinite(model.highest), model.highest, HIGHEST_BAR)
        self.top = 1.2 * self.high.max()
        self.flow_unit, self.potential_unit = self.most_flow / FLOW_MULTIPLE / 10, (self.top / 10) ** 2
        self.group = model.parts([arc for arc in model.arcs if not arc["c"] and arc["a"] == 1])
        shared = [self._shared_potential(self.group == group) for group in range(self.group.max() + 1)]
        self.potential = [shared[group] for group in self.group]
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
        self._balance_and_objective(outflow)
        for decision in model.decisions:
            self._decision(decision)

    def _balance_and_objective(self, outflow):
        for terms, load in zip(outflow, self.loads, strict=True):
            self.scip.addCons(pyscipopt.quicksum(terms) == load)
        self.scip.setObjective(pyscipopt.quicksum(self.fuel))

    def plan(self):
        value, model = self.scip.getVal, self.model

        def picked(binaries):
            return max(binaries, key=lambda name: value(binaries[name]))

        pressure = physics.pressure_of(model.gas, np.array([value(x) for x in self.potential]))
        inner = {
            name: (abs(value(suction)) ** power, abs(value(discharge) / (value(suction) or 1)) ** power)
            for name, (power, suction, discharge) in self.inner.items()
        }
        machines = {name: list(map(value, x)) for name, (on, *x) in self.machines.items() if value(on) > 0.5}
        configurations = {name: picked(binaries) for name, binaries in self.configurations.items()}
        flows, modes = list(map(value, self.flows)), list(map(picked, self.chosen))
        return document_of(model, pressure, self.loads, flows, modes, inner, configurations, machines)

    def variable(self, low, high=inf, equal_to=None, unit=1.0):
        """SCIP's own variable counts in `unit`."""
        x = self.scip.addVar(
            lb=low / unit if isfinite(low) else None, ub=high / unit if isfinite(high) else None
        )
        if equal_to is not None:
            self.scip.addCons(x == equal_to / unit)
        return unit * x

    def one_of(self, names, total=1):
        binaries = {name: self.scip.addVar(vtype="B") for name in names}
        self.scip.addCons(pyscipopt.quicksum(binaries.values()) == total)
        return binaries

    def when(self, on, linear, low=0.0, high=0.0):
        """low ≤ linear ≤ high if `on` is 1, with the least big-M that the variables' ranges allow."""
        least, most = _range(linear)
        size = max((abs(factor) for term, factor in (linear + 0).terms.items() if term), default=0.0) or 1.0
        if low > least:
            self.scip.addCons((linear - least - (low - least) * on) / size >= 0)
        if high < most:
            self.scip.addCons((linear - most - (high - most) * on) / size <= 0)

    def _shared_potential(self, nodes):
        low, high = self.low[nodes].max(), self.high[nodes].min()
        self.low[nodes], self.high[nodes] = min(low, high), high
        least, most = (physics.potential(self.model.gas, p) for p in (low, high))
        potential = self.variable(min(least, most), most, unit=self.potential_unit)
        if least > most:
            self.scip.addCons(potential >= least)
        return potential

    def pressure(self, node):
        if (group := self.group[node]) not in self._pressures:
            self._pressures[group] = self._pressure_at(self.potential[node], self.low[node], self.high[node])
        return self._pressures[group]

    def _pressure_at(self, potential, low, high):
        p = self.variable(low, high)
        own = p * p if physics.has_constant_z(self.model.gas) else self._curve(physics.potential, p)
        self.scip.addCons((own - potential) / self.potential_unit == 0)
        return p

    def z(self, p):
        gas = self.model.gas
        if physics.has_constant_z(gas):
            return gas["compressibility"]
        values = physics.z_factor(gas, np.linspace(*_range(p), 200))
        return self.variable(values.min() - 1e-4, values.max() + 1e-4, self._curve(physics.z_factor, p))

    def _curve(self, law, p):
        """In a variable from -1 to 1 the higher terms are small, so SCIP loses little by relaxing each."""
        low, high = _range(p)
        middle, half, grid = (low + high) / 2, (high - low) / 2, np.cos(np.linspace(0, np.pi, 60))
        values = law(self.model.gas, middle + half * grid)
        for degree in range(12):
            fitted = Polynomial.fit(grid, values, degree)
            if np.abs(fitted(grid) - values).max() < 1e-7 * values.max():
                break
        centred = self.variable(-1, 1)
        self.scip.addCons(p == middle + half * centred)
        return physics.polynomial(fitted.coef.tolist(), centred)

    def _capped(self, low, high):
        return (low if isfinite(low) else -self.most_flow), (high if isfinite(high) else self.most_flow)

    def _arc(self, arc):
        low, high = self._capped(arc["flow_min_kg_s"], arc["flow_max_kg_s"])
        flow = self.variable(low, high, unit=self.flow_unit)
        self.flows.append(flow)
        if not arc["c"] and arc["a"] == 1:
            return
        fall = arc["a"] * self.potential[arc["i"]] - self.potential[arc["j"]]
        if arc["c"]:
            alpha = self.model.flow_exponent if arc["table"] == "pipes" else 1
            factor = arc["b"] * arc["c"] * (self.flow_unit / arc.get("efficiency", 1)) ** (1 + alpha)
            (term,) = flow.terms
            x = term[0]
            # The pressure limits at its ends allow no more flow than this.
            least, most = (np.sign(end) * abs(end / factor) ** (1 / (1 + alpha)) for end in _range(fall))
            self.scip.addCons((least <= x) <= most)
            fall = fall - factor * (x * abs(x) if alpha == 1 else x * abs(x) ** alpha if alpha else x)
        self.scip.addCons(fall / self.potential_unit == 0)

    def _link(self, link, modes):
        i, j, chosen = link["i"], link["j"], self.one_of(modes)
        flows = {}
        for mode, on in chosen.items():
            low, high = self._capped(*flow_range(link, mode))
            flows[mode] = self.variable(min(low, 0), max(high, 0), unit=self.flow_unit)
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
        low, high = (self.low[node], self.top) if resistance > 0 else (_LOWEST_BAR, self.high[node])
        return self._pressure_at(self.potential[node] + resistance * flow * flow, low, high)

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
        suction, shaft = before, self.variable(0, link["power_max_kw"], unit=_POWER_UNIT_KW)
        self.inner[link["id"]] = (1 / power, before, after)
        self.fuel.append(link["idle_fuel_kw"] * on)
        if link["stages"]:
            self._configurations(link, on, flow, before, after, shaft)
            return
        lowest = _LOWEST_BAR if link["has_losses"] else self.low[i]
        highest = min(_range(after)[1] ** (1 / power), link["discharge_max_bar"])
        most = max(min(link["ratio_max"], highest / max(lowest, link["suction_min_bar"])), 1.0)
        ratio = self.variable(1.0, most**power)
        self.scip.addCons(ratio <= 1 + (most**power - 1) * on)
        if link["has_losses"]:
            suction = self.variable(_LOWEST_BAR, self.high[i])
            self.when(on, suction - before)
        unit = self.potential_unit if squared else 1.0
        self.when(on, self.variable(0, max(highest, self.high[i]) ** power, ratio * suction, unit) - after)
        self.scip.addCons(shaft >= flow * self._head(suction, ratio, 1 / power) / link["efficiency"])
        self.fuel.append(shaft / link["drive_efficiency"])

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
        # No stage lowers the pressure, so none works above the station's discharge.
        highest = min(_range(discharge)[1], link["discharge_max_bar"])
        own = {name: self._machine(name, pyscipopt.quicksum(users[name]), highest) for name in users}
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

    def _machine(self, name, on, highest_bar):
        """It always sits at some point of its map, which counts only when it is on."""
        machine, gas, require = self.model.machines[name], self.model.gas, self.scip.addCons
        fastest = machine["speed_max_rpm"]
        speed = fastest * self.variable(machine["speed_min_rpm"] / fastest, 1.0)
        volumes, heads = _map_ranges(machine)
        suction, ratio = (
            self.variable(_LOWEST_BAR, highest_bar),
            self.variable(1.0, min(machine["ratio_max"], 10)),
        )
        volume, lift = self.variable(*volumes), self.variable(*heads, self._head(suction, ratio))
        most_flow = min(self.most_flow, volumes[1] * physics.density(gas, highest_bar))
        most_power = _most_power(gas, machine)
        flow = self.variable(0, most_flow, unit=self.flow_unit)
        power = self.variable(0, most_power, unit=_POWER_UNIT_KW)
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
        counted = self.variable(0, most_power, unit=_POWER_UNIT_KW)
        self.when(on, counted - power)
        require(counted <= most_power * on)
        idle, linear, square = machine["fuel_coefficients"]
        fuel = idle * on + linear * counted + square * counted * counted
        self.fuel.append(self.variable(0, inf, fuel, _POWER_UNIT_KW))
        self.machines[name] = (on, flow, suction, ratio, speed)
        discharge = self.variable(_LOWEST_BAR, highest_bar, ratio * suction)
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
