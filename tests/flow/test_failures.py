"""Each way that one scenario can fail names the elements and the cause."""

import jax
import numpy as np
import pytest

import gasjax
from tests.flow.gallery import network, solve

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

NO_SETPOINT = {"setpoint_pressure_bar": {"pair0": None}}
BAD_INPUT = {
    "loaded island": (
        {"loads": {"line5": -5}, "control_valve_mode": "closed"},
        ["island of node 'line5'", "control valve 'regulator'", "demand 5 kg/s"],
    ),
    "imbalance that a chosen pressure must not hide": (
        {"loads": {"pair0": 10, "pair1": -9.9}, "pressure_max_bar": {"pair0": 50}, **NO_SETPOINT},
        ["'pair0', 'pair1'", "out of balance", "supply 10 kg/s, demand 9.9 kg/s"],
    ),
    "no pressure and no limit": ({"loads": {"pair0": 9, "pair1": -9}, **NO_SETPOINT}, ["open", "'pair0'"]),
    "open behind a held flow": (
        {"loads": {"line3": -5}, "setpoint_flow_kg_s": {"one": 5}},
        ["open", "'line2'", "'one'"],
    ),
    "open before a held discharge": (
        {"setpoint_pressure_bar": {"line0": None, "line3": 40}, "setpoint_discharge_bar": {"one": 60}},
        ["open", "'line0', 'line1'", "'one'"],
    ),
    "a discharge that only feeds itself": (
        {"setpoint_pressure_bar": {"loop0": None}, "setpoint_discharge_bar": {"booster": 60}},
        ["open", "'loop0'", "'booster'"],
    ),
    "twins at two ratios": (
        {"loads": {"line3": -9}, "station_mode": "active", "setpoint_ratio": {"one": 1.2, "twin": 1.3}},
        ["contradict", "stations 'one', 'twin'"],
    ),
    "twins a hair apart": (
        {"station_mode": "active", "setpoint_ratio": {"one": 1.2, "twin": 1.2 + 1e-8}},
        ["contradict", "stations 'one', 'twin'"],
    ),
    "a ratio beside a bypass": (
        {"station_mode": {"twin": "bypass"}, "setpoint_ratio": {"one": 1.2}},
        ["contradict", "stations 'one', 'twin'"],
    ),
    "two pressures at an open valve": (
        {"setpoint_pressure_bar": {"yard1": 45}},
        ["contradict", "valve 'direct'", "node 'yard0' at 50 bar", "node 'yard1' at 45 bar"],
    ),
    "a discharge at a held node": (
        {"setpoint_pressure_bar": {"line2": 55}, "setpoint_discharge_bar": {"one": 60}},
        ["contradict", "station 'one'", "node 'line2' at 55 bar"],
    ),
    "a held flow against the loads": (
        {
            "loads": {"line0": 8, "line3": -8},
            "setpoint_pressure_bar": {"line0": None},
            "pressure_max_bar": 60,
            "setpoint_flow_kg_s": {"one": 5},
        },
        ["contradict the loads", "'one'", "3 kg/s too little"],
    ),
}


@pytest.mark.parametrize("case", BAD_INPUT)
def test_bad_setpoints_and_loads(case):
    changes, words = BAD_INPUT[case]
    with pytest.raises(gasjax.InputError) as caught:
        solve(**changes)
    assert [word for word in words if word not in str(caught.value)] == [], str(caught.value)
    state = solve(**changes, throw=False).state
    assert (state.status, state.ok) == ("not_solved", False) and words[-1] in state.message
    assert np.isnan(state.pressure_bar).all() and np.isnan(state.fuel_kw)


def test_too_high_a_load_names_the_nodes_and_the_pipes_on_the_way():
    with pytest.raises(gasjax.NoSolutionError) as caught:
        solve({"line5": -30})
    message = str(caught.value)
    assert "negative at nodes 'line5', " in message and "'line2'" not in message
    assert "from node 'line0' most is lost in pipe 'main' (50% of the loss, at 30 kg/s)" in message
    assert caught.value.result.status == "infeasible"


@pytest.mark.parametrize("load", [51, 1e3, 1e6])
def test_a_load_that_empties_the_suction_side_is_infeasible(load):
    changes = {"setpoint_ratio": {"one": 1.5}, "inlet_loss_bar": 1, "throw": False}
    assert solve({"line3": -load}, **changes).state.status == "infeasible"


def test_numbers_that_did_not_pass_through_replace_are_checked():
    net = jax.tree.map(lambda leaf: -leaf if leaf is network()._numbers["resistance"] else leaf, network())
    with pytest.raises(gasjax.InputError, match="pipe 'left': resistance is -1"):
        gasjax.simulate(net)
    with pytest.raises(gasjax.InputError, match="pipe 'left': resistance is -1"):
        gasjax.simulate(net, injection_kg_s=np.zeros((2, len(net.node_ids))))


def test_an_array_that_is_written_to_is_checked_again():
    net = jax.tree.map(np.array, network())
    assert gasjax.simulate(net).ok
    net._numbers["resistance"][0] = -1
    with pytest.raises(gasjax.InputError, match="pipe 'left': resistance is -1"):
        gasjax.simulate(net)


def test_something_other_than_a_network():
    with pytest.raises(gasjax.InputError, match="needs a Network"):
        gasjax.simulate("net.json")
