import copy

import jax
import numpy as np
import pytest

import gasjax
from tests.data import shared
from tests.optimize.networks import line, line_ratio, power_kw
from tests.reference import ipopt

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

STEP = 2e-6


def direction_in(net, names):
    """A random relative change of these numbers. The injections stay in balance."""
    generator = np.random.default_rng(0)
    direction = {}
    for name in names:
        values = np.asarray(getattr(net, name))
        direction[name] = np.where(np.isfinite(values), values, 0) * generator.uniform(-1, 1, values.shape)
    entries = np.maximum(np.asarray(net.injection_kg_s), 0)
    direction["injection_kg_s"] -= entries * direction["injection_kg_s"].sum() / entries.sum()
    return direction


def moved(net, direction, step):
    return net.replace(**{name: getattr(net, name) + step * by for name, by in direction.items()})


def assert_matches_ipopt(net, names):
    direction = direction_in(net, names)

    def optimum(step):
        plan = gasjax.optimize(moved(net, direction, step), effort="local")
        return plan.fuel_kw, plan.station_flow_kg_s

    start = gasjax.optimize(net, effort="local").to_dict()
    up, down = (
        ipopt.Ipopt(moved(net, direction, step).to_tables(), tolerance=1e-11).solve(
            start=copy.deepcopy(start)
        )
        for step in (STEP, -STEP)
    )
    assert up["status"] == down["status"] == "locally_optimal"
    _, (fuel, flows) = jax.jvp(optimum, (0.0,), (1.0,))
    assert fuel == pytest.approx((up["fuel_kw"] - down["fuel_kw"]) / (2 * STEP), rel=1e-4)
    return flows, [
        (up["stations"][s]["flow_kg_s"] - down["stations"][s]["flow_kg_s"]) / (2 * STEP)
        for s in net.station_ids
    ]


COMMON = ("injection_kg_s", "pressure_min_bar", "pressure_max_bar", "efficiency", "temperature_k")


@pytest.mark.parametrize(
    "name", ["tree-7", "cycle-3", pytest.param("gaslib-135-tight", marks=pytest.mark.slow)]
)
def test_the_optimum_moves_as_ipopts_does(name):
    ours, theirs = assert_matches_ipopt(gasjax.load(shared("cases", f"{name}.json")), (*COMMON, "resistance"))
    # On GasLib-135 the flow through stations at ratio one is not unique.
    if name != "gaslib-135-tight":
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.slow
def test_also_with_machines_real_gas_and_height():
    names = (*COMMON, "diameter_mm", "height_m", "molar_mass_kg_kmol", "drive_fuel_coefficients")
    assert_matches_ipopt(gasjax.example("regional"), names)


def test_tables_match_the_closed_form():
    found = gasjax.sensitivities(gasjax.optimize(line()))

    def fuel(flow=80.0, resistance=0.3, well=50.0, town=45.0):
        return power_kw(flow, (town**2 + resistance * flow**2) ** 0.5 / well)

    marginal = found.nodes["marginal_fuel_kw_per_kg_s"]
    assert marginal["town"] == pytest.approx(float(jax.grad(fuel)(80.0)), rel=1e-6)
    assert marginal["well"] == pytest.approx(0, abs=1e-9)
    saving = found.limits["saving_kw_per_unit"]
    assert saving["well"] == pytest.approx(-float(jax.grad(lambda p: fuel(well=p))(50.0)), rel=1e-6)
    assert saving["town"] == pytest.approx(float(jax.grad(lambda p: fuel(town=p))(45.0)), rel=1e-6)
    wider = -jax.grad(lambda size: fuel(resistance=0.3 / size**5))(1.0) / 100
    assert found.pipes.loc["main", "saving_kw_per_percent_wider"] == pytest.approx(float(wider), rel=1e-6)


def test_a_state_gives_pressure_by_injection_and_setpoint():
    state = gasjax.simulate(line(), setpoint_pressure_bar={"well": 50}, setpoint_ratio=1.3)
    found, town = gasjax.sensitivities(state), np.sqrt(65**2 - 0.3 * 80**2)
    assert found.pressure_by_injection.loc["town", "town"] == pytest.approx(0.3 * 80 / town)
    assert found.pressure_by_setpoint.loc["town", "bar_per_ratio of cs"] == pytest.approx(65 * 50 / town)


def slope(net, name, element, output=lambda plan: plan.fuel_kw):
    def value(number):
        return output(gasjax.optimize(net.replace(**{name: {element: number}}), effort="local"))

    return float(jax.grad(value)(float(getattr(net, name)[net.node_ids.index(element)])))


@pytest.mark.slow
def test_a_limit_that_only_just_binds_gives_a_slope_between_the_one_sided_ones():
    net = line().replace(pressure_min_bar={"yard": 50 * line_ratio()})
    above = jax.grad(lambda p: power_kw(80, p / 50))(50 * line_ratio())
    assert 0 <= slope(net, "pressure_min_bar", "yard") <= above * (1 + 1e-6)


@pytest.mark.slow
def test_a_pinned_pressure_has_its_price_on_the_side_that_holds_it():
    net = line().replace(pressure_min_bar={"well": 50})
    assert slope(net, "pressure_min_bar", "well") == 0
    assert slope(net, "pressure_max_bar", "well") == pytest.approx(slope(line(), "pressure_max_bar", "well"))


@pytest.mark.slow
def test_an_optimum_that_is_not_unique_stays_put():
    net = line().replace(resistance=0.01)
    assert slope(net, "pressure_max_bar", "well") == pytest.approx(0, abs=1e-5)
    assert slope(net, "pressure_max_bar", "well", lambda plan: plan.pressure_bar[0]) == pytest.approx(
        0, abs=1e-3
    )
