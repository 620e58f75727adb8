import numpy as np
import pytest

import gasjax
from gasjax._optimize.landscape import landscape
from tests.data import shared
from tests.optimize.networks import assert_simulates_again, checked
from tests.reference import generate, ipopt, scip

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


@pytest.mark.parametrize("seed", range(3))
def test_random_networks_are_no_worse_than_ipopt(seed):
    document = generate.varied_network(seed)
    plan = checked(gasjax.Network.from_tables(**document))
    assert plan.fuel_kw <= ipopt.best_of(document)["fuel_kw"] * (1 + 1e-5) + 1e-3


@pytest.mark.parametrize("seed", [389, 498])
def test_a_batch_leaves_the_basin_in_which_its_first_two_solves_end(seed):
    document = generate.varied_network(seed, False, 1)
    net = gasjax.Network.from_tables(**document)
    plans = gasjax.optimize(net, injection_kg_s=np.asarray(net.injection_kg_s)[None])
    assert plans.fuel_kw[0] == pytest.approx(ipopt.best_of(document)["fuel_kw"], rel=1e-5)


def test_the_boxes_lead_to_a_basin_that_the_restarts_miss():
    document = generate.varied_network(1667, False, 1)
    plan = checked(gasjax.Network.from_tables(**document))
    assert plan.fuel_kw == pytest.approx(ipopt.best_of(document)["fuel_kw"], rel=1e-5)


def test_a_random_switching_network_is_no_worse_than_scip():
    document = generate.random_network(1, nodes=14, subnetworks=3, loops=1, cycles=1, switching=True)
    plan = checked(gasjax.Network.from_tables(**document))
    assert plan.fuel_kw <= scip.solve(document, time_limit_s=20)["fuel_kw"] * (1 + 1e-4) + 1e-3


def test_machine_maps_with_real_gas_and_height():
    net = gasjax.example("regional")
    plan = checked(net)
    assert plan.fuel_kw <= ipopt.best_of(net.to_tables(), starts=1)["fuel_kw"] * (1 + 1e-5)
    assert_simulates_again(plan)
    assert checked(plan.network, effort="local").fuel_kw == pytest.approx(plan.fuel_kw, rel=1e-7)
    seen = []
    gasjax.optimize(net, hints=[plan], gap=0.99, progress=seen.append)
    assert [step.fuel_kw for step in seen if step.fuel_kw][1] == pytest.approx(plan.fuel_kw, rel=1e-7)
    off_the_map = gasjax.simulate(plan.network, injection_kg_s=0.3 * np.asarray(net.injection_kg_s))
    assert any(limit.table == "machines" and limit.limit == "surge line" for limit in off_the_map.violations)


@pytest.mark.parametrize("name", [pytest.param("GasLib-24", marks=pytest.mark.slow), "GasLib-Integration"])
def test_every_kind_of_element(name):
    net = gasjax.load(shared("data", "gaslib", name))
    plan = checked(net)
    assert plan.fuel_kw <= ipopt.polish(net.to_tables(), plan.to_dict())["fuel_kw"] * (1 + 1e-5) + 1e-3
    assert_simulates_again(plan)


def test_the_grid_closes_in_on_the_gradient_method_from_above():
    net = gasjax.example("ring")
    best = checked(net, effort="local").fuel_kw
    coarse, fine = (checked(net, method="grid", grid_points=points).fuel_kw for points in (7, 25))
    assert best < fine <= coarse and fine < 1.01 * best
    picture = landscape(net, 7)
    assert np.nanmin(picture.fuel_kw) == pytest.approx(coarse) and picture.best_fuel_kw == pytest.approx(best)
    with pytest.raises(gasjax.InputError, match="too many to finish"):
        gasjax.optimize(net, method="grid", grid_points=1000)
