"""`plan.is_degenerate`, on networks whose optimum is known and against one-sided differences."""

import jax
import numpy as np
import pytest

import gasjax
from tests.optimize.networks import GAS, line, line_ratio
from tests.reference.generate import random_network

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def local(net, **options):
    return gasjax.optimize(net, effort="local", **options)


def test_a_single_optimum_is_not_degenerate():
    assert local(line()).is_degenerate is False
    assert gasjax.optimize(line(ratio_max=1.001 * line_ratio())).is_degenerate is False


@pytest.mark.parametrize(
    "limit",
    [
        {"ratio_max": line_ratio()},
        {"ratio_min": line_ratio()},
        {"pressure_min_bar": {"yard": 50 * line_ratio()}},
        {"pressure_max_bar": {"yard": 50 * line_ratio()}},
    ],
)
def test_a_limit_that_the_optimum_just_touches(limit):
    assert local(line(), **limit).is_degenerate is True


def test_a_limit_at_the_bottom_of_a_smooth_valley():
    """Two equal routes share the load evenly, and so a limit of half the load on one only just binds."""
    routes = line(ratio_max=3).add(
        nodes=[{"id": "second"}],
        pipes=[{"id": "spare", "from": "second", "to": "town", "resistance": 0.3}],
        stations=[{"id": "twin", "from": "well", "to": "second"}],
    )
    plans = [local(routes, resistance=1.0, station_flow_max_kg_s={"cs": most}) for most in (39.5, 40, 40.5)]
    np.testing.assert_allclose([plan.station_flow_kg_s[0] for plan in plans], [39.5, 40, 40], atol=1e-2)
    assert [plan.is_degenerate for plan in plans] == [False, True, False]


def test_pressures_that_are_free_to_float():
    assert local(line(), resistance=0.01).is_degenerate is True


def test_twin_stations_share_their_flow_in_any_way():
    twin = {"id": "twin", "from": "well", "to": "yard", "ratio_max": 2}
    assert local(line().add(stations=[twin])).is_degenerate is True
    assert local(line().add(stations=[twin | {"efficiency": 0.7}])).is_degenerate is False


@pytest.mark.slow
def test_a_batch_and_transforms_agree_with_single_plans():
    resistance = np.array([[0.3], [0.01], [0.2], [30.0]])
    expected = [False, True, False, False]
    plans = local(line(), resistance=resistance)
    assert plans.ok.tolist() == [True, True, True, False]
    assert plans.is_degenerate.tolist() == [plan.is_degenerate for plan in plans] == expected

    def fuel(resistance):
        plan = local(line(), resistance=resistance)
        return plan.fuel_kw, plan.is_degenerate

    with jax.enable_x64(True):
        slope, found = jax.jit(jax.vmap(jax.grad(fuel, has_aux=True)))(resistance)
    assert found.tolist() == expected
    assert slope[0, 0] > 0


def test_it_needs_the_whole_result():
    with pytest.raises(gasjax.InputError, match="without `outputs`"):
        _ = local(line(), outputs="fuel_kw").is_degenerate


def test_supplies_at_one_price():
    entry = {"injection_kg_s": 40, "injection_min_kg_s": 0, "injection_max_kg_s": 60}
    net = gasjax.Network.from_tables(
        nodes=[
            {"id": "east", "price_per_kg": 0.2, **entry},
            {"id": "west", "price_per_kg": 0.3, **entry},
            {"id": "town", "injection_kg_s": -80, "pressure_min_bar": 45, "pressure_max_bar": 45},
        ],
        pipes=[{"id": name, "from": name, "to": "town", "resistance": 0.1} for name in ("east", "west")],
        gas=GAS,
    )
    assert local(net, objective="cost").is_degenerate is False
    assert local(net, objective="cost", price_per_kg={"west": 0.2}).is_degenerate is True


def test_a_regular_optimum_moves_smoothly_with_its_limits():
    verdicts = []
    for seed in range(30):
        net = gasjax.Network.from_tables(**random_network(seed, nodes=16, cycles=seed % 3))
        plan = local(net)
        verdicts.append(plan.is_degenerate)
        if plan.is_degenerate:
            continue
        limits = np.asarray(net.pressure_max_bar)
        change = 1e-4 * np.random.default_rng(seed).normal(size=len(limits))
        above = local(net, pressure_max_bar=limits + change).pressure_bar - plan.pressure_bar
        below = plan.pressure_bar - local(net, pressure_max_bar=limits - change).pressure_bar
        np.testing.assert_allclose(above, below, atol=2e-6)
    assert sum(verdicts) < 5


def test_the_variables_of_machines_are_recovered_from_a_plan():
    net = gasjax.example("regional")
    plan = gasjax.optimize(net, time_limit_s=600)
    power = plan.station_power_kw
    assert plan.machines.shape[0] > 0
    assert not plan.is_degenerate
    assert local(plan.network, power_max_kw=np.where(power > 0, power, np.inf)).is_degenerate
