import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gasjax
from tests.optimize.networks import line, line_ratio, power_kw
from tests.reference import generate

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def least(resistance, effort="local"):
    return gasjax.optimize(line().replace(resistance=resistance), effort=effort).fuel_kw


def exact(resistance):
    return power_kw(80, line_ratio(resistance))


@pytest.mark.parametrize(
    "transform",
    [
        pytest.param(jax.jit, id="jit", marks=pytest.mark.slow),
        pytest.param(jax.grad, id="grad"),
        pytest.param(lambda f: jax.jit(jax.jacfwd(f)), id="jacfwd", marks=pytest.mark.slow),
        pytest.param(lambda f: jax.jit(jax.hessian(f)), id="hessian", marks=pytest.mark.slow),
    ],
)
def test_transforms_match_the_closed_form(transform):
    assert transform(least)(0.3) == pytest.approx(float(transform(exact)(0.3)), rel=1e-6)


@pytest.mark.slow
def test_a_constant_network_works_inside_jit():
    assert jax.jit(lambda price: price * least(0.3))(2.0) == pytest.approx(2 * exact(0.3), rel=1e-6)


@pytest.mark.slow
def test_a_failed_scenario_spoils_neither_values_nor_shared_gradients():
    loads = np.array([80.0, 500.0, np.nan, 60.0])[:, None] * [1, 0, -1]

    def total(resistance):
        plans = gasjax.optimize(line().replace(resistance=resistance), injection_kg_s=loads)
        return jnp.where(plans.ok, plans.fuel_kw, 0.0).sum(), plans

    def both(resistance):
        return sum(power_kw(flow, line_ratio(resistance, flow)) for flow in (80.0, 60.0))

    (value, plans), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(0.3)
    assert list(plans.ok) == [True, False, False, True]
    assert np.isnan(plans.pressure_bar[1:3]).all()
    np.testing.assert_allclose([value, slope], jax.value_and_grad(both)(0.3), rtol=1e-6)


@pytest.mark.slow
def test_vmap_keeps_each_status_and_chooses_modes():
    net = line(modes=["active", "bypass"], idle_fuel_kw=500)
    plans = jax.vmap(lambda c: gasjax.optimize(net.replace(resistance=c)))(jnp.array([0.01, 0.3, 9.0]))
    assert list(plans.status) == ["optimal", "locally_optimal", "not_solved"]
    np.testing.assert_allclose(plans.fuel_kw[:2], [0, 500 + exact(0.3)], rtol=1e-7)


def test_a_batch_matches_single_plans_and_simulates_again():
    net = gasjax.example("ring")
    loads = np.asarray(net.injection_kg_s) * np.array([0.9, 1.0, 1.05, 3.0])[:, None]
    plans = gasjax.optimize(net, injection_kg_s=loads)
    alone = [gasjax.optimize(net, injection_kg_s=load, effort="local") for load in loads[:3]]
    np.testing.assert_allclose(plans.fuel_kw[:3], [plan.fuel_kw for plan in alone], rtol=1e-7)
    assert plans.status[3] == "infeasible"
    again = gasjax.simulate(plans.network)
    np.testing.assert_allclose(again.pressure_bar[:3], plans.pressure_bar[:3], atol=1e-6)
    marginal = gasjax.sensitivities(plans[1]).nodes
    np.testing.assert_allclose(marginal, gasjax.sensitivities(alone[1]).nodes, rtol=1e-5, atol=1e-6)


def test_a_search_too_large_for_one_program_says_how_to_fix_the_modes():
    net = gasjax.Network.from_tables(**generate.random_network(0, nodes=60, subnetworks=16, switching=True))
    with pytest.raises(gasjax.InputError, match=r'Fix the modes first.*effort="local"'):
        jax.jit(lambda c: gasjax.optimize(net.replace(resistance=c)).fuel_kw)(net.resistance)
    with pytest.raises(gasjax.InputError, match="on the host"):
        jax.jit(lambda c: least(c, "prove"))(0.3)
