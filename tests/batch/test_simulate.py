"""`simulate` with a scenario axis."""

import numpy as np
import pytest

import gasjax
from tests.batch.study import RESISTANCE, network, town_bar
from tests.data import shared
from tests.reference.check import check_state

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def loads(values):
    return np.column_stack([values, np.zeros(len(values)), np.negative(values)])


def test_new_sizes_numbers_and_modes_compile_nothing(compilations):
    gasjax.simulate(network(), injection_kg_s=loads([10, 20]))
    gasjax.simulate(network())
    compilations.clear()
    for count, ratio in ((1, 1.1), (129, 1.2), (5000, 1.5)):
        net, load = network().replace(setpoint_ratio=ratio), np.linspace(1, 60, count)
        found = gasjax.simulate(net, injection_kg_s=loads(load)).pressure_bar[:, 2]
        np.testing.assert_allclose(found, town_bar(load, 50 * ratio), rtol=1e-12)
    for changes in ({"station_mode": "bypass"}, {"setpoint_discharge_bar": 50}):
        net = network().replace(injection_kg_s=[30, 0, -30], **changes)
        assert gasjax.simulate(net).pressure_bar[2] == pytest.approx(town_bar(30, 50))
        assert gasjax.simulate(net, injection_kg_s=loads([9])).pressure_bar[0, 2] == pytest.approx(
            town_bar(9, 50)
        )
    assert compilations == []


def test_each_bad_scenario_has_its_status_and_changes_no_digit_of_its_neighbours():
    good = np.linspace(10, 90, 300)
    mixed = good.copy()
    mixed[[3, 4, 130, 299]] = 500, np.nan, np.inf, 1e200
    alone, states = (gasjax.simulate(network(), injection_kg_s=loads(load)) for load in (good, mixed))
    assert np.flatnonzero(~states.ok).tolist() == [3, 4, 130, 299]
    assert states.status[[3, 4, 130]].tolist() == ["infeasible", "not_solved", "not_solved"]
    assert np.isnan(states.pressure_bar[~states.ok]).all() and np.isnan(states.fuel_kw[~states.ok]).all()
    np.testing.assert_array_equal(states.pressure_bar[states.ok], alone.pressure_bar[states.ok])
    assert "4 of 300 scenarios failed" in states.message


def test_modes_setpoints_and_resistances_vary_by_scenario_and_outputs_can_be_chosen():
    states = gasjax.simulate(
        network().replace(injection_kg_s=[30, 0, -30]),
        station_mode={"cs": ["active", "bypass", "closed", "active", "active"]},
        setpoint_ratio={"cs": [1.2, 1.2, 1.2, 1.4, 1.4]},
        resistance={"narrow": [4, 4, 4, 1e30, -1]},
        outputs=["pressure_bar"],
    )
    expected = np.sqrt([60**2 - 900 * RESISTANCE, 50**2 - 900 * RESISTANCE, np.nan, 70**2 - 900, np.nan])
    np.testing.assert_allclose(states.pressure_bar[:, 2], expected, rtol=1e-12)
    assert "out of balance" in states[2].message and "out of its range" in states[4].message
    with pytest.raises(gasjax.InputError, match="left it out"):
        states.pipe_flow_kg_s  # noqa: B018


def test_the_nominations_of_gaslib_134_as_one_batch():
    folder = shared("data", "gaslib", "GasLib-134")
    first = min(folder.rglob("*.scn"))
    net = gasjax.load(min(folder.rglob("*.net")), first, compressibility=0.85)
    states = gasjax.simulate(net, **gasjax.load_scenarios(net, first.parent))
    assert len(states) == 1234 and states.ok.all(), states.message
    for state in states[::400]:
        check_state(state.network.to_tables(), state.to_dict())
