"""Bounds with free injections, prices and backward compression, against optima found by other means."""

from math import inf

import numpy as np
import pytest
from scipy.optimize import linprog, minimize_scalar

import gasjax
from gasjax._optimize.search.incumbent import least_supply_cost
from gasjax._optimize.search.stages import Stages
from gasjax._physics.station import REVERSE
from tests.bounds.driving import bound_after, incumbent_of
from tests.optimize.networks import GAS, line, line_ratio, power_kw

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice", "error::RuntimeWarning")


def market(net, low, high, prices, fuel_cost):
    arrays = {"injection_min": low, "injection_max": high, "injection_cost": prices, "fuel_cost": fuel_cost}
    return {"net": net, "changes": {key: np.array(values, dtype=float) for key, values in arrays.items()}}


def assert_bound_meets(least, stake, steps=60, **problem):
    """The search is told of a worse plan, so its bound is free to pass the optimum."""
    bound = bound_after(steps, incumbent_of(known_kw=least + 0.05 * stake, gap=0.0, **problem))
    assert least - 1e-3 * stake <= bound <= least + 1e-7 * stake


@pytest.mark.parametrize("most", [200.0, 1e12, inf])
@pytest.mark.parametrize("currency", [1.0, 1e5])
def test_cheap_far_gas_is_weighed_against_the_fuel_to_bring_it(most, currency):
    """The town can also buy from a store next door. The well's gas is cheaper, but must be compressed."""
    net = line().add(nodes=[{"id": "store"}], short_pipes=[{"id": "gate", "from": "store", "to": "town"}])
    far, near, per_kw = 1000 * currency, 1010 * currency, 0.2 * currency

    def cost(flow):
        return far * flow + near * (80 - flow) + per_kw * power_kw(flow, max(line_ratio(flow=flow), 1))

    best = minimize_scalar(cost, bounds=(0, 80), options={"xatol": 1e-8})
    assert 41 < best.x < 79, "the optimum should be no corner"
    problem = market(net, [0, 0, -80, 0], [most, 0, -80, most], [far, 0, 0, near], [per_kw])
    assert_bound_meets(best.fun, best.fun - far * 80, **problem)


def test_the_capacity_of_a_line_is_bounded_by_its_closed_form():
    most = ((100**2 - 45**2) / 0.3) ** 0.5
    assert_bound_meets(-most, most, **market(line(), [0, 0, -inf], [inf, 0, 0], [0, 0, 1], [0]))


def test_ranges_that_cannot_balance_have_no_plan():
    incumbent = incumbent_of(**market(line(), [0, 0, -90], [70, 0, -80], [0, 0, 0], [1]))
    assert bound_after(3, incumbent) == inf


def test_prices_on_a_tree_with_fixed_loads():
    fuel = 0.3 * power_kw(80, line_ratio())
    assert_bound_meets(800 + fuel, fuel, 8, **market(line(), [80, 0, -80], [80, 0, -80], [12, 0, 2], [0.3]))


def test_the_cost_that_no_plan_can_change_does_not_flatter_the_gap():
    problem = market(line(), [0, 0, -80], [100, 0, -80], [1000, 0, 0], [0.1])
    incumbent = incumbent_of(known_kw=80_000 + 50, **problem)
    incumbent.raise_to_floor()
    assert incumbent.lower_bound == 80_000
    assert not incumbent.closed and incumbent.tolerance == pytest.approx(0.05)


@pytest.mark.parametrize("seed", range(5))
def test_the_least_cost_of_supply_is_that_of_a_linear_program(seed):
    random = np.random.default_rng(seed)
    low, high, prices = random.uniform(-90, -30, 3), random.uniform(-20, 90, 3), random.uniform(0, 9, 3)
    high[0] = inf
    model = incumbent_of(**market(line(), low, high, prices, [1])).model
    best = linprog(prices, A_eq=np.ones((1, 3)), b_eq=[0], bounds=np.array([low, high]).T)
    assert least_supply_cost(model) == pytest.approx(best.fun)


@pytest.mark.parametrize("twins", [1, 2], ids=["tree", "cycle"])
def test_a_station_that_points_the_wrong_way_compresses_backward(twins):
    tables = line().to_tables() | {"gas": GAS}
    station = {
        "from": "yard",
        "to": "well",
        "inlet_loss_bar": 1.0,
        "outlet_loss_bar": 0.5,
        "idle_fuel_kw": 70,
    }

    def turned(*modes):
        stations = [station | {"id": f"cs{k}", "modes": list(modes)} for k in range(twins)]
        return gasjax.Network.from_tables(**tables | {"stations": stations})

    fuel, proposals = 70 + power_kw(80, (50 * line_ratio() + 0.5) / 49), []
    net = turned("active", "reverse", "bypass", "closed")
    assert_bound_meets(fuel, fuel, net=net, solve=lambda found: proposals.extend(found) or [])
    assert any(REVERSE in proposal.link_mode for proposal in proposals)
    assert bound_after(30, incumbent_of(turned("active", "bypass", "closed"))) == inf


def test_a_proposal_carries_its_injections():
    proposals, problem = [], market(line(), [0, 0, -60], [100, 0, -50], [1, 0, 0], [1])
    stages = Stages(incumbent_of(solve=lambda found: proposals.extend(found) or [], **problem))
    assert stages.milp.anywhere(stages.boxes.hull())
    supply, _, demand = proposals[0].injection
    assert 50 - 1e-4 <= supply <= 60 + 1e-4 and demand == pytest.approx(-supply)
    assert proposals[0].link_flow == pytest.approx([supply])
