"""Fuel drawn from the line and remote setpoints in `simulate`, against closed forms."""

import numpy as np
import pytest

import gasjax
from tests.data import shared
from tests.quality.networks import held, network, pipe, station

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

# The fuel for each kilogram that is compressed by the ratio 1.4, in kilograms.
BURNT = 0.9 * 8.314462618 / 18 * 283.15 * (1.4 ** (0.3 / 1.3) - 1) * 1.3 / 0.3 / (0.8 * 0.35) / 45e3


@pytest.mark.parametrize(("fuel_node", "fuel"), [("in", 30 * BURNT), ("out", 30 * BURNT / (1 - BURNT))])
def test_a_held_pressure_makes_up_the_fuel(fuel_node, fuel):
    nodes = [held("well", 50), {"id": "in"}, {"id": "out", "injection_kg_s": -30}]
    lift = station("in", "out", fuel_node=fuel_node, setpoint={"ratio": 1.4})
    state = gasjax.simulate(network(nodes, [pipe("well", "in", 1.0)], [lift]))
    assert state.stations.fuel_kg_s.iloc[0] == pytest.approx(fuel, rel=1e-9)
    assert state.injection_kg_s[:3] == pytest.approx([30 + fuel, 0, -30], rel=1e-10)
    assert state.pressure_bar[1] == pytest.approx(np.sqrt(50**2 - (30 + fuel) ** 2), rel=1e-10)


def test_or_else_the_entries_do_in_proportion():
    nodes = [{"id": "a", "injection_kg_s": 20, "pressure_max_bar": 50}, {"id": "b", "injection_kg_s": 10}]
    lift = station("a", "town", fuel_node="a", setpoint={"ratio": 1.4})
    net = network([*nodes, {"id": "town", "injection_kg_s": -30}], [pipe("b", "a", 1.0)], [lift])
    assert gasjax.simulate(net).injection_kg_s[:3] == pytest.approx([20 * (1 + BURNT), 10 * (1 + BURNT), -30])


def regulated(bar):
    nodes = [held("well", 50), {"id": "out"}, {"id": "town", "injection_kg_s": -30}]
    valve = {"id": "valve", "from": "well", "to": "out", "setpoint": {"discharge_bar": bar, "node": "town"}}
    return network(nodes, [pipe("out", "town", 1.0)], control_valves=[valve])


@pytest.mark.parametrize("bar", [2.0, 25.0, 39.9])
def test_a_control_valve_holds_a_remote_pressure(bar):
    state = gasjax.simulate(regulated(bar))
    assert state.pressure_bar[1:3] == pytest.approx([np.hypot(bar, 30), bar], rel=1e-8)
    assert state.within_limits


def test_a_remote_pressure_out_of_reach_is_a_violation():
    state = gasjax.simulate(regulated(45))
    assert state.pressure_bar[1:3] == pytest.approx([50, 40])
    assert [(item.id, item.value, item.bound) for item in state.violations] == [
        ("valve", pytest.approx(40), 45)
    ]


def test_a_remote_pressure_behind_a_second_station_and_beside_another_supply():
    nodes = [held("well", 40), {"id": "a"}, {"id": "b"}, {"id": "c"}, {"id": "town", "injection_kg_s": -30}]
    stations = [
        station("well", "a", setpoint={"discharge_bar": 70, "node": "town"}),
        station("b", "c", setpoint={"ratio": 1.6}),
    ]
    pipes = [pipe("a", "b", 1.0), pipe("c", "town", 1.0), pipe("store", "town", 1.41)]
    state = gasjax.simulate(network([*nodes, held("store", 71)], pipes, stations))
    assert state.pressure_bar[[1, 4]] == pytest.approx([np.hypot(np.hypot(70, 20) / 1.6, 20), 70], rel=1e-9)


def test_a_remote_node_that_the_link_cannot_move_is_named():
    nodes = [held("well", 50), {"id": "in"}, {"id": "out"}, {"id": "town", "injection_kg_s": -10}]
    lift = station("in", "out", setpoint={"discharge_bar": 60, "node": "well"})
    with pytest.raises(gasjax.NoSolutionError, match=r"station 'in-out'.*node 'well'"):
        gasjax.simulate(network(nodes, [pipe("well", "in", 1.0), pipe("out", "town", 1.0)], [lift]))


def test_a_remote_pressure_control_of_pandapipes():
    state = gasjax.simulate(gasjax.load(shared("faults", "pandapipes", "remote-control.json")))
    assert state.pressure_bar[1] == pytest.approx(13.8816, abs=2e-3)
