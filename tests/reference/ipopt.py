"""The unreduced least-fuel problem with its modes held, for IPOPT through CasADi.

Set up as a practised user would: squared pressures and flows scaled to order 1, exact sparse Hessians,
no redundant equations, limits as bounds, a start from linear flows, and the loads as parameters.
"""

import time
from math import inf, isfinite

import casadi
import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from tests.reference import physics
from tests.reference.check import plan_faults
from tests.reference.model import Model, flow_range, set_mode
from tests.reference.results import choices_of, document_of

_BAR = 50.0
_LOWEST_BAR = 0.01


def best_of(document, starts=5, **options):
    """The cheapest checked plan from the default start and `starts - 1` random ones, or None."""
    problem = Ipopt(document, **options)
    results = [problem.solve(seed=seed or None) for seed in range(starts)]
    plans = [plan for plan in results if plan["status"] == "locally_optimal"]
    plans.sort(key=lambda plan: plan["fuel_kw"])
    return next((plan for plan in plans if not plan_faults(document, plan)), None)


def polish(document, result):
    """A descent from any solver's result, with its modes and configurations."""
    return Ipopt(document, **choices_of(result)).solve(start=result)


class Ipopt:
    """`modes` is {id or (table, id): mode}, `configurations` {station: id}; the rest stay as they are set.

    A fixed-loss resistor's mode is `forward`, `backward` or `still`. `options` go to IPOPT.
    """

    def __init__(self, document, modes=None, configurations=None, tolerance=1e-9, **options):
        model = self.model = Model(document)
        modes, self.configurations = modes or {}, dict(configurations or {})
        self.modes = [modes.get((k["table"], k["id"]), modes.get(k["id"], set_mode(k))) for k in model.links]
        self._parts, self._loads = model.parts(), model.balanced()
        self._kg_s = max(np.abs(self._loads).max(), 1e-3)
        self._variables, self._constraints, self._inner, self._machines = [], [], {}, {}
        self._tied = DisjointSet(range(len(model.nodes)))
        loads = self._nodes_and_arcs()
        flows = casadi.vertsplit(self._flow)[len(model.arcs) :] if model.links else []
        parameters, objective = self._objective(loads, list(map(self._link, model.links, self.modes, flows)))
        x, self._low, self._high, self._guess = _stack(self._variables)
        g, self._g_low, self._g_high = _stack(self._constraints)
        settings = {"tol": tolerance, "constr_viol_tol": 1e-9, "bound_relax_factor": 0.0, "max_iter": 500}
        settings |= {"mu_strategy": "adaptive", "print_level": 0, "sb": "yes"} | options
        self._solver = casadi.nlpsol(
            "plan",
            "ipopt",
            {"x": x, "p": parameters, "f": objective, "g": g},
            {"ipopt": settings, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False},
        )
        extras = [casadi.vertcat(*values) for values in (*self._inner.values(), *self._machines.values())]
        self._unpack = casadi.Function("unpack", [x], [self._p, self._flow, *extras])
        self.size = {"variables": x.numel(), "constraints": g.numel()}

    def solve(self, injection_kg_s=None, start=None, seed=None):
        """A result document, with `seconds` and `cpu_seconds` (inside IPOPT alone) and `iterations`.

        `start` is an earlier result; `seed` draws a random start.
        """
        model = self.model
        loads = self._loads if injection_kg_s is None else model.balanced(injection_kg_s, self._parts)
        guess = self._start(loads, start, seed)
        bounds = {"lbx": self._low, "ubx": self._high, "lbg": self._g_low, "ubg": self._g_high}
        began, cpu_began = time.perf_counter(), time.process_time()
        x = self._solver(x0=guess, p=loads / self._kg_s, **bounds)["x"]
        seconds, stats = time.perf_counter() - began, self._solver.stats()
        run = {
            "message": stats["return_status"],
            "seconds": seconds,
            "cpu_seconds": time.process_time() - cpu_began,
            "iterations": stats.get("iter_count", 0),
        }
        # One balance of each island is left out of the equations, so IPOPT cannot see a loaded island.
        if not stats["success"] or np.abs(np.bincount(self._islands, loads)).max() > 1e-7:
            return {"status": "not_solved", "fuel_kw": None, **run}
        pressure, flows, *extras = (values.full().ravel() for values in self._unpack(x))
        inner = dict(zip(self._inner, extras, strict=False))
        machines = dict(zip(self._machines, extras[len(inner) :], strict=True))
        plan = document_of(model, pressure, loads, flows, self.modes, inner, self.configurations, machines)
        return {"status": "locally_optimal", **plan, **run}

    def _objective(self, loads, fuels):
        """The problem's parameters, and what it minimises."""
        return loads, sum(fuels, casadi.SX(0)) / (10 * self._kg_s)

    def _balance(self, outflow, loads):
        self._require(outflow - loads[np.flatnonzero(self._kept).tolist()])

    def _start(self, loads, start, seed):
        guess, count = self._guess.copy(), len(self.model.nodes)
        rows = self.model.arcs + self.model.links
        flows = slice(count, count + len(rows))
        if start is not None:
            guess[:count] = [(start["nodes"][n["id"]]["pressure_bar"] / _BAR) ** 2 for n in self.model.nodes]
            guess[flows] = [start[row["table"]][row["id"]]["flow_kg_s"] / self._kg_s for row in rows]
        elif self._kept.any():
            guess[flows] = self._spread @ self._laplacian.solve(loads[self._kept] / self._kg_s)
        if seed is not None:
            random = np.random.default_rng(seed)
            guess *= random.uniform(0.5, 1.5, len(guess))
            guess[flows] += random.normal(0, 0.2, len(rows))
        return np.clip(guess, self._low, self._high)

    def _variable(self, low, high, guess, unit=1.0):
        symbol = casadi.SX.sym("x", np.size(guess))
        self._variables.append((symbol, *(np.divide(values, unit) for values in (low, high, guess))))
        return unit * symbol

    def _require(self, value, low=0.0, high=0.0, unit=1.0):
        if isfinite(low) or isfinite(high):
            self._constraints.append((value / unit, low / unit, high / unit))

    def _nodes_and_arcs(self):
        model = self.model
        low, high = np.maximum(model.lowest, _LOWEST_BAR), model.highest
        middle = np.where(np.isfinite(high), 0.3 * low + 0.7 * high, np.maximum(1.2 * low, _BAR))
        square = self._variable(low**2, high**2, middle**2, _BAR**2)
        self._p = casadi.sqrt(square)
        self._square = square
        self._potential = (
            square if physics.has_constant_z(model.gas) else physics.potential(model.gas, self._p)
        )
        ranges = [(arc["flow_min_kg_s"], arc["flow_max_kg_s"]) for arc in model.arcs]
        ranges = np.array(ranges + list(map(flow_range, model.links, self.modes))).reshape(-1, 2)
        self._flow = self._variable(*ranges.T, np.zeros(len(ranges)), self._kg_s)
        rows, is_open = model.arcs + model.links, (ranges != 0).any(axis=1)
        self._islands = model.parts([row for row, carries in zip(rows, is_open, strict=True) if carries])
        self._kept = np.ones(len(model.nodes), dtype=bool)
        self._kept[np.unique(self._islands, return_index=True)[1]] = False
        incidence = model.incidence(rows)[np.flatnonzero(self._kept)]
        conductance = np.array([max(row.get("c", 0.0), 1e-4) ** -0.5 for row in rows]) * is_open
        self._spread = incidence.multiply(conductance).T.tocsr()
        loads = casadi.SX.sym("loads", len(model.nodes))
        if self._kept.any():
            self._laplacian = splu(csc_matrix(incidence @ self._spread))
            outflow = casadi.mtimes(casadi.DM(csc_matrix(incidence)), self._flow) / self._kg_s
            self._balance(outflow, loads)
        potential = casadi.vertsplit(self._potential)
        for k, arc in enumerate(model.arcs):
            # A loop without resistance would state one equation twice.
            if arc["c"] or self._tied.merge(arc["i"], arc["j"]):
                loss = physics.friction_loss(model, arc, self._flow[k], casadi)
                self._require(
                    arc["a"] * potential[arc["i"]] - arc["b"] * loss - potential[arc["j"]], unit=_BAR**2
                )
        return loads

    def _link(self, link, mode, flow):
        """Returns its fuel."""
        i, j = link["i"], link["j"]
        difference = self._p[i] - self._p[j]
        if mode == "active":
            return self._active(link, flow)
        if mode in ("bypass", "open"):
            if self._tied.merge(i, j):
                self._require(self._square[i] - self._square[j], unit=_BAR**2)
        elif mode in ("closed", "still"):
            greatest = link.get("pressure_loss_bar", link.get("pressure_difference_max_bar", inf))
            self._require(difference, -greatest, greatest, _BAR)
        else:
            self._require(
                difference - link["pressure_loss_bar"] * (1 if mode == "forward" else -1), unit=_BAR
            )
        return 0.0

    def _behind_drag(self, node, resistance, flow):
        if not resistance:
            return self._p[node]
        inner = self._variable(_LOWEST_BAR, inf, _BAR * np.sqrt(self._variables[0][3][node]), _BAR)
        gain = physics.potential(self.model.gas, inner) - self._potential[node]
        self._require(gain - resistance * flow**2, unit=_BAR**2)
        return inner

    def _active(self, link, flow):
        i, j = link["i"], link["j"]
        suction = self._behind_drag(i, -link["inlet_c"], flow) - link["inlet_loss_bar"]
        discharge = self._behind_drag(j, link["outlet_c"], flow) + link["outlet_loss_bar"]
        # Without losses the limits on the ratio are linear in the squared pressures.
        before, after, power = (suction, discharge, 1)
        if not link["has_losses"]:
            before, after, power = self._square[i], self._square[j], 2
        unit, least, most = _BAR**power, link["ratio_min"], link["ratio_max"]
        if least > 0:
            self._require(after - least**power * before, 0.0, 0.0 if least == most else inf, unit)
        if least < most < inf:
            self._require(after - most**power * before, -inf, 0.0, unit)
        if link["has_losses"] or link["suction_min_bar"]:
            self._require(before, max(link["suction_min_bar"], _LOWEST_BAR) ** power, inf, unit)
        self._require(after, -inf, link["discharge_max_bar"] ** power, unit)
        self._require(suction - discharge, link["pressure_drop_min_bar"], link["pressure_drop_max_bar"], _BAR)
        if link["table"] != "stations":
            return 0.0
        ratio = (after / before) ** (1 / power)
        self._inner[link["id"]] = (suction, ratio)
        if link["stages"]:
            shaft, fuel = self._stages(link, flow, suction, discharge)
        else:
            shaft = flow * physics.head(self.model.gas, suction, ratio) / link["efficiency"]
            fuel = shaft / link["drive_efficiency"]
        self._require(shaft, -inf, link["power_max_kw"], 5e3)
        return fuel + link["idle_fuel_kw"]

    def _stages(self, link, flow, pressure, discharge):
        default = link["setpoint"].get("configuration", next(iter(link["stages"])))
        points = []
        for stage in link["stages"][self.configurations.setdefault(link["id"], default)]:
            machines = [self.model.machines[name] for name in stage]
            ratio = self._variable(1.0, min(machine["ratio_max"] for machine in machines), 1.2)
            points += [self._machine(machine, pressure, ratio) for machine in machines]
            self._require(sum(point["flow_kg_s"] for point in points[-len(stage) :]) - flow, unit=self._kg_s)
            pressure = pressure * ratio
        self._require(pressure - discharge, unit=_BAR)
        return (sum(point[key] for point in points) for key in ("power_kw", "fuel_kw"))

    def _machine(self, machine, suction, ratio):
        gas, low, high = self.model.gas, machine["speed_min_rpm"], machine["speed_max_rpm"]
        speed = self._variable(low, high, (low + high) / 2, high)
        flow = self._variable(0.0, inf, _typical_volume(machine), 1.0) * physics.density(gas, suction)
        self._machines[machine["id"]] = (flow, suction, ratio, speed)
        point = physics.machine_point(gas, machine, flow, suction, ratio, speed)
        left, right = physics.speed_equation(machine, point)
        self._require(left - right, unit=30.0)
        if machine["kind"] == "turbo":
            self._require(point["efficiency"], 0.05, inf)
        for _, smaller, larger, size in physics.machine_limits(gas, machine, point):
            self._require(smaller - larger, -inf, 0.0, size)
        return point


def _typical_volume(machine):
    """The middle of the volume flows that the machine can take at middle speed."""
    speed = (machine["speed_min_rpm"] + machine["speed_max_rpm"]) / 2
    if machine["kind"] == "piston":
        return machine["volume_m3"] * speed / 60
    volume = np.geomspace(0.01, 100, 400)
    lift = physics.map_value(machine["head_coefficients"], volume, speed)
    surge, choke = (physics.polynomial(machine[f"{k}_coefficients"], volume) for k in ("surge", "choke"))
    inside = (np.maximum(choke, 0) <= lift) & (lift <= surge)
    return float(np.median(volume[inside])) if inside.any() else 1.0


def _stack(entries):
    """Symbols end to end, then each further column spread over them."""
    if not entries:
        return casadi.SX(0, 1), np.zeros(0), np.zeros(0)
    columns = [[np.broadcast_to(v, entry[0].numel()) for v in entry[1:]] for entry in entries]
    return casadi.vertcat(*(entry[0] for entry in entries)), *map(np.concatenate, zip(*columns, strict=True))
