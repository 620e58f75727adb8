"""`squared_pressure_bar2`, `limit_excess` and `within_limits`, which a training loop reads."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gasjax
from tests.reference.generate import GAS

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

# Within the limits, below the town's least pressure, overloaded behind the station and before it, invalid.
DEMANDS = np.array([10.0, 30.0, 45.0, 70.0, np.nan])


def line():
    """60 bar, a pipe, a station and a pipe to the town. A closed valve cuts a spur off."""
    nodes = [{"id": "well", "setpoint": {"pressure_bar": 60}}, {"id": "in"}, {"id": "out"}]
    nodes += [{"id": "town", "injection_kg_s": -10, "pressure_min_bar": 50}, {"id": "spur"}]
    pipes = [{"id": a, "from": a, "to": b, "resistance": 1} for a, b in (("well", "in"), ("out", "town"))]
    station = {"id": "cs", "from": "in", "to": "out", "setpoint": {"ratio": 1.1}}
    valve = {"id": "v", "from": "town", "to": "spur", "setpoint": {"mode": "closed"}}
    return gasjax.Network.from_tables(nodes, pipes, [station], valves=[valve], gas=GAS, islands="drop")


def squares(demand, ratio=1.1):
    suction = 3600 - demand**2
    return np.stack([3600 + 0 * demand, suction, ratio**2 * suction, ratio**2 * suction - demand**2], axis=-1)


def excess(demand, ratio=1.1):
    return np.maximum([0, 0, 0, 2500] - squares(demand, ratio), 0).sum(axis=-1) / 3600


def loads(demand):
    return np.multiply.outer(demand, [0, 0, 0, -1, 0])


@pytest.mark.parametrize("demand", DEMANDS[:4])
def test_one_scenario_has_its_closed_form(demand):
    state = gasjax.simulate(line(), injection_kg_s=loads(demand), throw=False)
    assert state.squared_pressure_bar2[:4] == pytest.approx(squares(demand), rel=1e-6)
    assert state.limit_excess == pytest.approx(excess(demand), rel=1e-6)
    assert state.within_limits is bool(state.limit_excess == 0)
    assert np.isnan(state.squared_pressure_bar2[4])
    assert np.isnan(state.pressure_bar).all() == np.isnan(state.pipe_flow_kg_s).all() == (demand > 40)


def test_a_batch_keeps_its_signals_through_indexing_pickling_and_flattening():
    states = gasjax.simulate(line(), injection_kg_s=loads(DEMANDS))
    for same in (states, pickle.loads(pickle.dumps(states)), jax.tree.map(np.array, states), states[:]):
        np.testing.assert_allclose(same.squared_pressure_bar2[:, :4], squares(DEMANDS), rtol=1e-6)
        np.testing.assert_allclose(same.limit_excess, excess(DEMANDS), rtol=1e-6)
        assert same.within_limits.tolist() == [True, False, False, False, False]
        assert np.isnan(same.pressure_bar[2:]).all() and np.isnan(same.injection_kg_s[2:]).all()
        assert np.isnan(same.station_flow_kg_s[2:]).all()
        assert [state.limit_excess for state in same][:4] == pytest.approx(excess(DEMANDS[:4]), rel=1e-6)
        assert same[[3, 0]].squared_pressure_bar2[:, 1] == pytest.approx([-1300, 3500])


def test_outputs_may_name_the_signals():
    states = gasjax.simulate(line(), injection_kg_s=loads(DEMANDS), outputs="squared_pressure_bar2")
    np.testing.assert_allclose(states.squared_pressure_bar2[:, :4], squares(DEMANDS), rtol=1e-6)
    with pytest.raises(gasjax.InputError, match="name it in `outputs`"):
        _ = states.limit_excess
    states = gasjax.simulate(line(), injection_kg_s=loads(DEMANDS), outputs=["limit_excess", "within_limits"])
    assert (states.within_limits == (states.limit_excess == 0)).all()


def test_a_result_that_an_earlier_release_pickled_still_opens():
    state = gasjax.simulate(line())
    old = gasjax.State.__new__(gasjax.State)
    old.__setstate__({"_source": state.network, "_solution": state._solution, "_message": ""})
    assert old.pressure_bar[0] == 60 and old.limit_excess == 0


def test_a_plan_has_the_signals_too():
    plan = gasjax.optimize(gasjax.example("tree"), effort="local")
    assert plan.limit_excess == 0 and plan.squared_pressure_bar2 == pytest.approx(plan.pressure_bar**2)


@pytest.mark.slow
def test_the_gradient_of_an_overload_leads_back_while_its_other_arrays_have_none():
    net = line()

    def read(ratio, load):
        state = gasjax.simulate(net, injection_kg_s=load, setpoint_ratio=ratio)
        signals = jnp.stack([state.limit_excess, state.squared_pressure_bar2[3], state.pressure_bar[3]])
        return signals, (signals, state.within_limits)

    each = jax.jit(jax.vmap(jax.jacrev(read, has_aux=True), in_axes=(None, 0)))
    slopes, (signals, is_within) = each(1.1, loads(DEMANDS))
    step = 1e-6
    np.testing.assert_allclose(signals[:, 0], excess(DEMANDS), rtol=1e-6)
    differences = (excess(DEMANDS, 1.1 + step) - excess(DEMANDS, 1.1 - step)) / (2 * step)
    np.testing.assert_allclose(slopes[:, 0], np.nan_to_num(differences), rtol=1e-5)
    np.testing.assert_allclose(slopes[:, 1], np.nan_to_num(2.2 * (3600 - DEMANDS**2)), rtol=1e-5)
    assert np.isnan(signals[2:, 2]).all() and (slopes[2:, 2] == 0).all()
    assert is_within.tolist() == [True, False, False, False, False]
