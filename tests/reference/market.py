"""The unreduced problem with free injections, prices and fuel drawn from the line, for IPOPT."""

import time
from math import inf

import casadi
import numpy as np

from tests.reference import check, generate, physics
from tests.reference.ipopt import Ipopt
from tests.reference.results import document_of


def ranges(model):
    return np.array(
        [
            [n.get(f"injection_{side}_kg_s", n["injection_kg_s"]) for n in model.nodes]
            for side in ("min", "max")
        ]
    )


def weights(model, objective):
    """What the objective counts for each node's injection, and for each link's fuel."""
    if objective != "cost":
        return np.zeros(len(model.nodes)), np.full(len(model.links), 1.0 * (objective == "fuel"))
    prices = np.array([node.get("price_per_kg", 0.0) for node in model.nodes])
    return 3600 * prices, np.array([link.get("fuel_price_per_kwh", 0.0) for link in model.links])


def faults(document, result, dispatch=True):
    """Those of the unreduced equations, the limits and the ranges."""
    found = check.limit_faults(document, result) + check.equation_faults(document, result)
    for node in document["nodes"] if dispatch else ():
        load = node.get("injection_kg_s", 0.0)
        low, high = (node.get(f"injection_{side}_kg_s", load) for side in ("min", "max"))
        if not low - 1e-6 <= result["nodes"][node["id"]]["injection_kg_s"] <= high + 1e-6:
            found.append(f"node {node['id']!r}: outside its range")
    return found


def random_market(seed, line_fuel=True, **shape):
    """A network round a known plan, with ranges at its entries, at some exits and at new supplies."""
    document, random = generate.random_network(seed, **shape), np.random.default_rng([seed, 3])
    document["gas"] = document["gas"] | {"calorific_value_mj_kg": 46.0}
    if seed % 2:
        document["gas"] |= {"calorific_value_mj_kg": 51.0, "calorific_basis": "gross"}
    for node in document["nodes"]:
        load, (size, price, luck) = node.get("injection_kg_s", 0.0), random.random(3).tolist()
        if load > 0 or luck < 0.1:
            low, high, price = min(load, 0.0), max(load, 0.0) * (1.1 + size) + 10, 0.30 + 0.02 * price
        elif load < 0 and luck < 0.3:
            low, high, price = load - 30 * size, load, 0.31 + 0.03 * price
        else:
            continue
        node |= {"injection_min_kg_s": low, "injection_max_kg_s": high, "price_per_kg": price}
    for k, station in enumerate(document["stations"]):
        station |= {"fuel_node": station["from"]} if line_fuel and k % 2 else {"fuel_price_per_kwh": 0.1}
    return document


class Market(Ipopt):
    """Built once for a network. The objective's weights and the ranges are data of each solve.

    A node with `may_move` has a variable. The entries also share one, by which they follow in proportion.
    """

    def __init__(self, document, may_move=(), **options):
        self._may_move = may_move
        super().__init__(document, **options)

    def _balance(self, outflow, loads):
        """It needs the stations' fuel, so `_objective` states it."""

    def _objective(self, _loads, fuels):
        model, count = self.model, len(self.model.nodes)
        low, high = ranges(model)
        self._moving = np.flatnonzero((low < high) | np.isin([n["id"] for n in model.nodes], self._may_move))
        self._first = sum(entry[0].numel() for entry in self._variables)
        change = self._variable(-inf, inf, np.zeros(len(self._moving) + 1), self._kg_s)
        of_gas, of_fuel, share = (casadi.SX.sym("p", size) for size in (count, len(fuels), count))
        injection = casadi.SX(self._loads) + share * change[-1]
        for k, node in enumerate(self._moving.tolist()):
            injection[node] += change[k]
        rest = (
            casadi.mtimes(casadi.DM(model.incidence(model.arcs + model.links).tocsc()), self._flow)
            - injection
        )
        for link, fuel in zip(model.links, fuels, strict=True):
            if "fuel_node" in link:
                rest[model.index[link["fuel_node"]]] += fuel / (1000 * physics.net_value(model.gas))
        self._require(rest, unit=self._kg_s)
        objective = casadi.dot(of_gas, injection) + casadi.dot(of_fuel, casadi.vertcat(*fuels))
        return casadi.vertcat(of_gas, of_fuel, share), objective

    def solve(self, objective="cost", dispatch=True, at=None, prices=None, seed=None):
        """A result document with its `objective`. `at` asks for an exit's capacity."""
        model, loads = self.model, self._loads
        of_gas, of_fuel = weights(model, "capacity" if at else objective)
        of_gas = of_gas if prices is None else 3600 * np.asarray(prices)
        low, high = ranges(model) if dispatch else (loads.copy(), loads.copy())
        is_free = low < high
        if at:
            node = model.index[at]
            is_free[node], of_gas[node], low[node], high[node] = False, 1.0, -inf, 0.0
        has_fuel = any("fuel_node" in link for link in model.links)
        share = np.maximum(loads, 0) / np.maximum(loads, 0).sum()
        most = inf if (at or has_fuel) and not is_free.any() else 0.0
        ends = [np.where(low < high, end - loads, 0.0)[self._moving] for end in (low, high)]
        self._low[self._first :] = np.append(ends[0], -most) / self._kg_s
        self._high[self._first :] = np.append(ends[1], most) / self._kg_s
        scale = self._kg_s * (np.abs(of_gas).max() / 10 + 10 * of_fuel.max(initial=0.0))
        bounds = {"lbx": self._low, "ubx": self._high, "lbg": self._g_low, "ubg": self._g_high}
        start, parameters = (
            self._start(loads, None, seed),
            np.concatenate([of_gas / scale, of_fuel / scale, share]),
        )
        began = time.perf_counter()
        found = self._solver(x0=start, p=parameters, **bounds)
        seconds = time.perf_counter() - began
        if not self._solver.stats()["success"]:
            return {"status": "not_solved", "objective": np.nan, "seconds": seconds}
        change = self._kg_s * found["x"].full().ravel()[self._first :]
        injection = loads + share * change[-1]
        injection[self._moving] += change[:-1]
        pressure, flows, *extras = (values.full().ravel() for values in self._unpack(found["x"]))
        inner = dict(zip(self._inner, extras, strict=False))
        machines = dict(zip(self._machines, extras[len(inner) :], strict=True))
        plan = document_of(
            model, pressure, injection, flows, self.modes, inner, self.configurations, machines
        )
        value = scale * float(found["f"]) * (-1 if at else 1)
        return {"status": "locally_optimal", "objective": value, "seconds": seconds, **plan}
