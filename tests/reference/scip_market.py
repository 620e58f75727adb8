"""The problem of `market.py` with all its discrete choices, for SCIP."""

from math import inf

import pyscipopt

from tests.reference import physics, scip
from tests.reference.market import ranges, weights
from tests.reference.model import Model


class _Market(scip._Problem):
    def __init__(self, model, objective, at):
        self._asked, self._own_fuel = (objective, at), []
        super().__init__(model, {})

    def _link(self, link, modes):
        first = len(self.fuel)
        super()._link(link, modes)
        self._own_fuel.append(pyscipopt.quicksum(self.fuel[first:]))

    def _balance_and_objective(self, outflow):
        model, (objective, at) = self.model, self._asked
        (low, high), (of_gas, of_fuel) = ranges(model), weights(model, "capacity" if at else objective)
        if at:
            low[model.index[at]], high[model.index[at]], of_gas[model.index[at]] = -inf, 0.0, 1.0
        for link, fuel in zip(model.links, self._own_fuel, strict=True):
            if "fuel_node" in link:
                outflow[model.index[link["fuel_node"]]].append(fuel / (1000 * physics.net_value(model.gas)))
        injections = [self.variable(*ends, unit=self.flow_unit) for ends in zip(low, high, strict=True)]
        for terms, injection in zip(outflow, injections, strict=True):
            self.scip.addCons(pyscipopt.quicksum(terms) == injection)
        terms = zip([*of_gas.tolist(), *of_fuel.tolist()], injections + self._own_fuel, strict=True)
        self.scip.setObjective(pyscipopt.quicksum(weight * amount for weight, amount in terms))


def solve(document, objective="cost", at=None, time_limit_s=60.0, gap=1e-6):
    """The best objective found or NaN, and a bound on it. `at` asks for an exit's capacity, within ranges.

    SCIP may burn more fuel than the stations need, which helps only where a supply has to be got rid of.
    """
    problem = _Market(Model(document), objective, at).scip
    problem.hideOutput()
    problem.setParams({"limits/time": time_limit_s, "limits/gap": gap, "timing/clocktype": 1})
    problem.optimize()
    sign = -1 if at else 1
    return sign * (problem.getObjVal() if problem.getNSols() else float("nan")), sign * problem.getDualbound()
