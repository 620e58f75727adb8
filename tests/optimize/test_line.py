"""One station and one pipe: every answer has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from tests.optimize.networks import GAS, assert_simulates_again, checked, line, line_ratio, power_kw


@given(st.floats(0.1, 1.0), st.floats(0.5, 1.0))
def test_the_well_sits_at_its_top_and_the_town_at_its_floor(resistance, efficiency):
    plan = checked(line().replace(resistance=resistance, efficiency=efficiency))
    assert plan.status == "optimal"
    assert plan.fuel_kw == pytest.approx(power_kw(80, line_ratio(resistance), efficiency), rel=1e-7)


def test_a_plan_simulates_again():
    assert_simulates_again(gasjax.optimize(line()))


def test_no_need_to_compress_is_optimal_at_once():
    plan = checked(line().replace(resistance=0.01), effort="local")
    assert (plan.status, plan.lower_bound_kw) == ("optimal", 0)
    assert plan.fuel_kw == pytest.approx(0, abs=1e-4)


def test_no_load_at_all():
    assert checked(line().replace(injection_kg_s=0)).fuel_kw == 0


def test_a_single_node():
    plan = checked(
        gasjax.Network.from_tables([{"id": "a", "pressure_min_bar": 7, "pressure_max_bar": 9}], gas=GAS)
    )
    assert plan.fuel_kw == 0 and 7 <= plan.pressure_bar[0] <= 9


def test_a_pinned_pressure_is_held():
    plan = checked(line().replace(pressure_min_bar={"well": 44}, pressure_max_bar={"well": 44}))
    assert plan.fuel_kw == pytest.approx(power_kw(80, line_ratio() * 50 / 44), rel=1e-7)


def test_losses_raise_the_ratio_and_limits_hold_outside_them():
    top = 50 * line_ratio()
    net = line().replace(inlet_loss_bar=1, outlet_loss_bar=2, outlet_pressure_max_bar=top + 0.01)
    plan = checked(net.replace(inlet_pressure_min_bar=49.99))
    assert plan.fuel_kw == pytest.approx(power_kw(80, (top + 2) / 49), rel=1e-7)


def test_a_station_that_is_not_needed_is_bypassed_unless_its_mode_is_held():
    net = line(modes=["active", "bypass", "closed"], idle_fuel_kw=500, ratio_min=1.1).replace(resistance=0.01)
    assert checked(net).stations.loc["cs", "mode"] == "bypass"
    running = pytest.approx(500 + power_kw(80, 1.1), rel=1e-7)
    assert checked(net, modes={"cs": "active"}).fuel_kw == running
    assert checked(net, effort="local").fuel_kw == running


def test_a_mode_that_is_set_but_not_allowed_is_not_chosen():
    net = line(idle_fuel_kw=500, setpoint={"mode": "bypass"}).replace(resistance=0.01)
    assert checked(net).fuel_kw == pytest.approx(500, rel=1e-6)


def test_a_rounding_imbalance_is_spread_and_said():
    with pytest.warns(gasjax.Notice, match="spread over the entries"):
        plan = gasjax.optimize(line(), injection_kg_s={"well": 80.05})
    assert plan.injection_kg_s[0] == pytest.approx(80)


def test_a_held_pressure_supplies_where_there_is_no_entry():
    with pytest.warns(gasjax.Notice, match="'well' holds a pressure"):
        plan = gasjax.optimize(line(), injection_kg_s={"well": 0}, setpoint_pressure_bar={"well": 50})
    assert plan.fuel_kw == pytest.approx(power_kw(80, line_ratio()), rel=1e-7)


def test_a_real_imbalance_is_bad_input():
    with pytest.raises(gasjax.InputError, match=r"90 kg/s; entries: 'well'.*80 kg/s.*out of balance"):
        gasjax.optimize(line(), injection_kg_s={"well": 90})
    plan = gasjax.optimize(line(), injection_kg_s={"well": 90}, throw=False)
    assert plan.status == "not_solved" and np.isnan(plan.fuel_kw) and np.isnan(plan.pressure_bar).all()


def test_a_loaded_island_is_named():
    tables = line().to_tables()
    tables["nodes"].append({"id": "farm", "injection_kg_s": -1})
    with pytest.raises(gasjax.InputError, match="island.*'farm'"):
        gasjax.optimize(gasjax.Network.from_tables(**tables))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"effort": "hard"}, "effort is 'hard'"),
        ({"time_limit_s": -1}, "time_limit_s"),
        ({"seed": 0.5}, "seed"),
        ({"modes": {"cx": "active"}}, "did you mean 'cs'"),
        ({"modes": {"cs": "open"}}, "active, bypass, closed"),
        ({"efort": "local"}, "'efort'"),
        ({"fuel": lambda flow, suction, discharge: jnp.ones(5)}, "shape"),
        ({"domain": {"cx": lambda *state: 0.0}}, "no station 'cx'"),
        ({"hints": ["plan"]}, "hints"),
    ],
)
def test_bad_options_are_named(options, text):
    with pytest.raises(gasjax.InputError, match=text):
        gasjax.optimize(line(), **options)


def test_own_fuel_and_domain_replace_the_optimum_and_get_no_bound():
    def fuel(flow, suction, discharge):
        return flow * ((suction - 44) ** 2 + (discharge - 75) ** 2)

    def domain(flow, suction, discharge):
        return jnp.stack([discharge - suction - 27, flow - 100])

    plan = gasjax.optimize(line(), fuel=fuel, domain={"cs": domain})
    np.testing.assert_allclose(plan.pressure_bar[:2], [46, 73], atol=1e-6)
    assert plan.fuel_kw == pytest.approx(80 * 8, rel=1e-7)
    assert plan.status == "locally_optimal" and np.isnan(plan.lower_bound_kw)


@pytest.mark.slow
def test_derivatives_reach_what_an_own_function_closes_over():
    def least(price):
        return gasjax.optimize(line(), effort="local", fuel=lambda v, p, q: price * v * (q - p)).fuel_kw

    assert jax.jit(jax.grad(least))(3.0) == pytest.approx(80 * 50 * (line_ratio() - 1), rel=1e-7)


def test_progress_reports_improve_and_an_interrupt_keeps_the_plan():
    seen = []

    def interrupt(progress):
        seen.append(progress)
        if progress.fuel_kw is not None:
            raise KeyboardInterrupt

    plan = gasjax.optimize(line(), progress=interrupt)
    assert plan.fuel_kw == seen[-1].fuel_kw
    assert plan.status == "locally_optimal" and "interrupted" in plan.message
