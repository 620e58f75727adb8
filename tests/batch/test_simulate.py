"""`simulate` with a scenario axis."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._api import simulate_batch
from gasjax._launch.padding import padding_of
from gasjax._report.overloads import hidden
from tests.batch.study import RESISTANCE, network, town_bar
from tests.data import shared
from tests.reference.check import check_state
from tests.reference.generate import random_network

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


@pytest.mark.slow
def test_the_nominations_of_gaslib_134_as_one_batch():
    folder = shared("data", "gaslib", "GasLib-134")
    first = min(folder.rglob("*.scn"))
    net = gasjax.load(min(folder.rglob("*.net")), first, compressibility=0.85)
    states = gasjax.simulate(net, **gasjax.load_scenarios(net, first.parent))
    assert len(states) == 1234 and states.ok.all(), states.message
    for state in states[::400]:
        check_state(state.network.to_tables(), state.to_dict())


def by_loops_and_by_elimination(net, many, monkeypatch):
    """Both results, and how many scenarios the quicker way left to the other."""
    left, eliminate = [], simulate_batch._by_elimination

    def counted(rest, _padding, *options):
        left.append(len(rest.injection_kg_s))
        return eliminate(rest, padding_of(net._topology), *options)

    with monkeypatch.context() as patch:
        patch.setattr(simulate_batch, "_by_elimination", counted)
        # The quick path is for large batches, and this one is short.
        patch.setattr(simulate_batch, "padding_for", lambda net: padding_of(net._topology, True))
        quick = gasjax.simulate(net, injection_kg_s=many)._solution
    general, _ = eliminate(net.replace(injection_kg_s=many), padding_of(net._topology), None, net)
    return quick, hidden(general), sum(left)


MESHED = gasjax.Network.from_tables(**random_network(2, loops=4, cycles=1, inner=1, hills_m=300.0))


@pytest.mark.parametrize(
    ("changes", "is_linear"),
    [
        ({}, True),
        ({"setpoint_ratio": 1.1}, True),
        ({"station_mode": "bypass"}, True),
        ({"station_mode": {"cs5": "closed"}, "setpoint_discharge_bar": {"cs1": 70}}, True),
        ({"setpoint_pressure_bar": {"n1": None, "n3": 65}, "resistance": {"p4": 0}}, True),
        ({"inlet_loss_bar": 0.5}, False),
        ({"setpoint_pressure_bar": {"n3": 60}}, False),
        ({"setpoint_pressure_bar": None}, False),
        ({"resistance": {"p22": 1e30}}, False),
        ({"station_mode": "closed"}, False),
    ],
)
def test_loop_flows_with_the_linear_part_solved_beforehand_agree_with_elimination(
    changes, is_linear, monkeypatch
):
    many = np.random.default_rng(0).uniform(0.3, 0.5, (300, 24)) * np.asarray(MESHED.injection_kg_s)
    many[0], many[1], many[2, 0] = 0, 50 * many[1], np.nan
    quick, general, left = by_loops_and_by_elimination(MESHED.replace(**changes), many, monkeypatch)
    assert 2 <= left < 15 if is_linear else left == 300
    for name, values in quick._asdict().items():
        np.testing.assert_allclose(values, getattr(general, name), rtol=1e-9, atol=1e-7, err_msg=name)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 4, 13]))
def test_they_agree_for_any_resistances_and_loads(seed, orders):
    random = np.random.default_rng(seed)
    net = MESHED.replace(
        resistance=10 ** random.uniform(-orders, 0, len(MESHED.pipe_ids)), setpoint_ratio=1.02
    )
    many = random.normal(0, 4, (100, 24)) * (random.random((100, 24)) < random.random())
    quick, general, _ = by_loops_and_by_elimination(net, many, pytest.MonkeyPatch())
    np.testing.assert_array_equal(quick.cause, general.cause)
    np.testing.assert_allclose(quick.pressure_bar, general.pressure_bar, rtol=1e-9)
    np.testing.assert_allclose(quick.arc_flow_kg_s, general.arc_flow_kg_s, atol=2e-6)
