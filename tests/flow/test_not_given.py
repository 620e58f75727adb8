"""Numbers that are not given: their derivatives, and NaN that must not pass for one of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gasjax
from gasjax._network.validation import is_valid
from gasjax._physics.mixture import mass_of_energy
from tests.data import shared

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

RING = gasjax.example("ring")
NAN = np.nan


def fuel(net):
    return gasjax.simulate(net).fuel_kw


def difference(function, net, name, row, value, step):
    key = {"nodes": net.node_ids, "pipes": net.pipe_ids}[row[0]][row[1]]
    above, below = (function(net.replace(**{name: {key: value + sign * step}})) for sign in (1, -1))
    return float(above - below) / (2 * step)


def test_the_gradient_in_what_follows_from_the_geometry_or_a_default():
    net = RING.replace(setpoint_pressure_bar=None)
    gradient = jax.jit(jax.grad(fuel))(net)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert gradient.resistance[:3] == pytest.approx(np.array([11029, -7398, -4653]), abs=1)
    for row in range(3):
        resistance = float(net.resistance[row])
        expected = difference(fuel, net, "resistance", ("pipes", row), resistance, 1e-4 * resistance)
        assert gradient.resistance[row] == pytest.approx(expected, rel=1e-5)
        factor = (2 * np.log10(3.71 * float(net.diameter_mm[row] / net.roughness_mm[row]))) ** -2
        expected = difference(fuel, net, "friction_factor", ("pipes", row), factor, 1e-6)
        assert gradient.friction_factor[row] == pytest.approx(expected, rel=1e-3)
    expected = difference(fuel, net, "setpoint_pressure_bar", ("nodes", 0), 60, 1e-3)
    assert abs(expected) > 1 and gradient.setpoint_pressure_bar[0] == pytest.approx(expected, rel=1e-5)
    above, below = (fuel(net.replace(specific_gravity=net.specific_gravity + h)) for h in (1e-5, -1e-5))
    assert gradient.specific_gravity == pytest.approx((above - below) / 2e-5, rel=1e-5)
    for name in ("flow_exponent", "compressibility_slope_per_bar", "injection_mw", "inlet_drag_factor"):
        assert np.isnan(getattr(gradient, name)).all()
    assert (net.flow_exponent, net.compressibility_slope_per_bar) == (1, 0)


def test_the_gradient_in_an_energy_that_is_not_given():
    energy = jnp.array([NAN, -90.0, NAN])
    heat = jnp.array([50.0, 45.0, NAN])
    by_energy, by_heat = jax.grad(lambda *both: mass_of_energy(*both).sum(), (0, 1))(energy, heat)
    assert by_energy[:2].tolist() == pytest.approx([1 / 50, 1 / 45])
    assert by_heat.tolist() == pytest.approx([0, 90 / 45**2, 0])


@pytest.mark.slow
def test_the_gradient_of_an_optimum_in_a_resistance_that_is_not_given():
    def least(net):
        return gasjax.optimize(net).fuel_kw

    slope = jax.grad(least)(RING).resistance[0]
    resistance = float(RING.resistance[0])
    expected = difference(least, RING, "resistance", ("pipes", 0), resistance, 1e-3 * resistance)
    assert slope == pytest.approx(expected, rel=1e-3) and slope > 0


def test_a_ratio_that_is_nan_or_negative_fails_its_scenario_alone():
    def solve(ratio):
        state = gasjax.simulate(RING, setpoint_ratio={"north": ratio})
        return state.ok, state.fuel_kw

    ratios = np.array([1.2, NAN, -1.2])
    for ok, fuel_kw in (jax.jit(jax.vmap(solve))(ratios), solve(ratios)):
        assert ok.tolist() == [True, False, False]
        assert fuel_kw == pytest.approx(np.array([fuel(RING), NAN, NAN]), nan_ok=True)


def is_accepted(net, changes_of, number):
    """Whether the kernels take the network that `replace` makes while `number` is traced."""

    def judge(number):
        changes = changes_of(number)
        changed = net.replace(**changes)
        return is_valid(changed._topology, changed._numbers, changed._numbers)

    return bool(jax.jit(judge)(number))


@pytest.mark.parametrize(
    "changes_of",
    [
        lambda x: {"setpoint_ratio": RING.setpoint_ratio * x},
        lambda x: {"setpoint_ratio": x},
        lambda x: {"setpoint_ratio": [x, 1.1, 1.2, NAN, NAN]},
        lambda x: {"setpoint_discharge_bar": jnp.full(5, 60.0).at[3].mul(x)},
        lambda x: {"setpoint_discharge_psig": {"north": 800 * x, "south": None}},
        lambda x: {"setpoint_pressure_bar": RING.setpoint_pressure_bar * x},
        lambda x: {"injection_max_kg_s": jnp.full(len(RING.node_ids), NAN).at[0].set(300 * x)},
        lambda x: {"resistance": RING.resistance.at[2].mul(x)},
        lambda x: {"station_mode": {"north": 0 * x}},
    ],
)
def test_a_traced_nan_is_refused_and_the_gaps_beside_it_are_not(changes_of):
    assert is_accepted(RING, changes_of, 1.1)
    assert not is_accepted(RING, changes_of, NAN)


def test_a_traced_choice_between_rival_setpoints():
    def either(x):
        return {
            "setpoint_ratio": {"north": jnp.where(x > 0, 1.2, NAN)},
            "setpoint_discharge_bar": {"north": jnp.where(x < 0, 60.0, NAN)},
        }

    assert [is_accepted(RING, either, x) for x in (1.0, -1.0, 0.0)] == [True, True, False]


def test_a_whole_network_is_traced_with_its_gaps():
    def judge(net):
        changed = net.replace(setpoint_ratio=net.setpoint_ratio * 1.01)
        return is_valid(changed._topology, changed._numbers, changed._numbers), changed.flow_exponent

    assert jax.jit(judge)(RING) == (True, 1)


@pytest.mark.parametrize(
    "changes",
    [
        {"setpoint_ratio": [NAN, 1.1, 1.2, NAN, NAN]},
        {"setpoint_ratio": {"north": [NAN, NAN]}},
        {"setpoint_ratio": {"north": [1.2, NAN]}, "setpoint_discharge_bar": {"north": [NAN, 60]}},
        {"setpoint_ratio": {"north": [1.2, NAN]}, "station_mode": {"north": ["active", "bypass"]}},
    ],
)
def test_a_known_nan_on_purpose_is_not_given(changes):
    assert np.isnan(RING.replace(**changes).setpoint_ratio[..., 0].ravel()[-1])


@pytest.mark.parametrize("own", [{"idle_fuel_kw": 500}, {"inlet_loss_bar": 1}])
def test_a_station_without_a_setpoint_burns_nothing(own):
    net = RING.replace(setpoint_ratio={"north": None}, **{key: {"north": own[key]} for key in own})
    north = gasjax.simulate(net).stations.loc["north"]
    assert (north["mode"], north.fuel_kw) == ("bypass", 0) and north.flow_kg_s > 1
    assert gasjax.simulate(net, station_mode={"north": "active"}).stations.fuel_kw["north"] > 0


def test_the_machines_of_gaslib_582_stand_without_setpoints():
    state = gasjax.simulate(gasjax.load(shared("data", "gaslib", "GasLib-582")))
    assert state.fuel_kw == 0 and state.machines.empty
    assert state.stations.flow_kg_s.max() == pytest.approx(143.27, abs=0.01)
    assert not [violation for violation in state.violations if violation.table == "machines"]
