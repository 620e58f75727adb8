"""Control valves and stations that cannot hold their setpoints do what real ones do."""

from math import sqrt

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from tests.data import shared
from tests.flow.gallery import network, solve
from tests.reference.check import check_state
from tests.reference.generate import GAS
from tests.reference.valves import steady_states

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

EVERY_MODE = ["active", "bypass", "closed", "reverse"]


def exactly(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-9)


def line(loads=None, **changes):
    """The gallery's line: 50 bar, pipe, station `one`, pipe, control valve `regulator`, pipe."""
    if any(name.startswith("control_valve_setpoint") for name in changes):
        changes["control_valve_mode"] = "active"
    found = solve(loads, **changes)
    found.mode = {**found.state.stations["mode"], **found.state.control_valves["mode"]}
    found.broken = {(item.id, item.limit): item.value for item in found.state.violations}
    if changes.get("islands") != "drop":
        check_state(found.state.network.to_tables(), found.state.to_dict())
    return found


@pytest.mark.parametrize(
    ("name", "node", "bar", "modes"),
    [
        ("standby-regulator", "lp", 5, ["active", "closed"]),
        ("regulator-backflow", "a", 1.063, ["active", "closed"]),
    ],
)
def test_the_stream_with_the_lower_setpoint_stands_by(name, node, bar, modes):
    state = gasjax.simulate(gasjax.load(shared("faults", "native", f"{name}.json")))
    assert state.nodes.pressure_bar[node] == exactly(bar) and state.violations == []
    assert state.control_valves["mode"].tolist() == modes and state.control_valve_flow_kg_s[1] == 0


def test_the_standby_takes_over_when_the_duty_stream_is_out():
    net = gasjax.load(shared("faults", "native", "standby-regulator.json"))
    state = gasjax.simulate(net, control_valve_in_service={"duty": False})
    assert state.nodes.pressure_bar["lp"] == exactly(4.8) and state.violations == []


@pytest.mark.parametrize(
    ("changes", "mode", "loss"),
    [
        ({}, "bypass", 0),
        ({"control_valve_modes": ["active"]}, "active", 0),
        ({"control_valve_inlet_loss_bar": 1, "control_valve_outlet_loss_bar": 0.5}, "active", 1.5),
    ],
)
def test_a_valve_stands_wide_open_rather_than_raise_the_pressure(changes, mode, loss):
    found = line({"line5": -20}, control_valve_setpoint_discharge_bar=45, **changes)
    assert found.bar["line4"] == exactly(sqrt(1300) - loss) and found.mode["regulator"] == mode
    assert found.broken == {("regulator", "setpoint.discharge_bar"): exactly(sqrt(1300) - loss)}
    assert "cannot hold its setpoint.discharge_bar of 45 bar" in str(found.state.violations[0])
    assert "setpoint.discharge_psig" in str(found.state.with_units("psig").violations[0])


@pytest.mark.parametrize(("key", "held"), [("ratio", 1.1), ("flow_kg_s", 25)])
def test_a_valve_that_would_need_to_lift_opens_whatever_it_holds(key, held):
    found = line(setpoint_pressure_bar={"line5": 30}, **{f"control_valve_setpoint_{key}": held})
    assert found.flow["regulator"] == exactly(20) and list(found.broken) == [("regulator", f"setpoint.{key}")]


def test_a_valve_that_may_not_shut_keeps_its_violation():
    changes = {"control_valve_setpoint_discharge_bar": 30, "control_valve_modes": ["active"]}
    assert line({"line5": 5}, **changes).broken == {("regulator", "flow_min_kg_s"): exactly(-5)}


def test_a_load_that_a_shut_valve_cuts_off_is_named_or_dropped():
    loads = {"line3": -10, "line5": 5}
    with pytest.raises(
        gasjax.InputError, match=r"island of node 'line5'.*backward: control valve 'regulator'"
    ):
        line(loads, control_valve_setpoint_discharge_bar=30)
    found = line(loads, control_valve_setpoint_discharge_bar=30, islands="drop")
    assert found.bar["line3"] == exactly(sqrt(2200)) and np.isnan(found.bar["line4"])
    assert list(found.broken) == [("line5", "injection_kg_s")] and "island" in found.said


@pytest.mark.parametrize(
    ("held", "flow", "mode"), [(40, sqrt(300), "active"), (20, 20, "bypass"), (55, 0, "closed")]
)
def test_a_valve_holds_the_pressure_before_it(held, flow, mode):
    found = line(setpoint_pressure_bar={"line5": 30}, control_valve_setpoint_suction_bar=held)
    assert found.flow["regulator"] == exactly(flow) and found.mode["regulator"] == mode


def test_a_suction_valve_before_a_fixed_load_is_wide_open():
    assert line({"line5": -20}, control_valve_setpoint_suction_bar=20).bar["line5"] == exactly(30)


def test_a_station_holds_its_suction():
    found = line(setpoint_pressure_bar={"line3": 60}, setpoint_suction_bar={"one": 40})
    assert [found.flow["one"], found.bar["line2"]] == exactly([30, sqrt(5400)]) and not found.broken


@pytest.mark.parametrize(
    ("modes", "mode", "flow"),
    [
        (EVERY_MODE[:3], "bypass", -sqrt(1300)),
        (["active", "closed"], "closed", 0),
        (EVERY_MODE, "reverse", -sqrt((1.21 * 6400 - 2500) / 3.42)),
    ],
)
def test_a_station_whose_flow_would_turn_takes_a_mode_that_it_has(modes, mode, flow):
    changes = {"setpoint_ratio": {"one": 1.1}, "station_modes": {"one": modes}}
    found = line(setpoint_pressure_bar={"line3": 80}, **changes)
    assert found.mode["one"] == mode and found.flow["one"] == exactly(flow)
    assert list(found.broken) == [("one", "setpoint.ratio")] * (mode != "reverse")
    assert (found.state.fuel_kw > 0) == (mode == "reverse")


@pytest.mark.parametrize(
    ("set_mode", "key", "held"),
    [
        ("reverse", "ratio", 1.5),
        ("reverse", "discharge_bar", 60),
        ("reverse", "suction_bar", 40),
        ("reverse", "flow_kg_s", -sqrt(1100)),
        ("active", "flow_kg_s", -sqrt(1100)),
    ],
)
def test_a_two_way_station_compresses_toward_its_from_node(set_mode, key, held):
    changes = {"station_modes": {"one": EVERY_MODE}, "station_mode": {"one": set_mode}}
    found = line(setpoint_pressure_bar={"line3": sqrt(3800)}, **changes, **{f"setpoint_{key}": {"one": held}})
    assert [found.bar["line1"], found.bar["line2"], found.flow["one"]] == exactly([60, 40, -sqrt(1100)])
    assert found.mode["one"] == "reverse" and not found.broken


def test_a_station_at_a_ratio_of_one_shows_its_bypass_when_the_flow_turns():
    found = line(setpoint_pressure_bar={"line3": 80})
    assert found.mode["one"] == "bypass" and found.flow["one"] == exactly(-sqrt(1300)) and not found.broken


def test_simulating_a_plan_that_compresses_backward_gives_its_state():
    plan = gasjax.optimize(gasjax.load(shared("faults", "matgas", "two-way.m")))
    state = gasjax.simulate(plan.network)
    assert state.stations["mode"].item() == "reverse" and state.violations == []
    assert state.stations.ratio.item() == pytest.approx(1.09, abs=0.01)
    assert state.pressure_bar == pytest.approx(plan.pressure_bar) and state.fuel_kw == pytest.approx(
        plan.fuel_kw
    )


@pytest.mark.parametrize("mode", ["active", "reverse"])
@pytest.mark.parametrize(("key", "node", "bar"), [("suction_bar", "in", 42), ("discharge_bar", "out", 65)])
def test_a_plan_keeps_the_setpoint_on_the_side_where_simulate_holds_it(mode, key, node, bar):
    nodes = [{"id": "well", "injection_kg_s": 20, "pressure_max_bar": 50}, {"id": "in"}, {"id": "out"}]
    nodes.append({"id": "town", "injection_kg_s": -20, "pressure_min_bar": 50})
    pipes = [{"id": a, "from": a, "to": b, "resistance": 1} for a, b in (("well", "in"), ("out", "town"))]
    ends = dict(zip(("from", "to"), ("in", "out") if mode == "active" else ("out", "in"), strict=True))
    station = {"id": "cs", **ends, "modes": EVERY_MODE, "setpoint": {"mode": mode, key: bar}}
    plan = gasjax.optimize(gasjax.Network.from_tables(nodes, pipes, [station], gas=GAS), hold=["cs"])
    expected = {"in": sqrt(2100), "out": sqrt(2900)} | {node: bar}
    assert plan.nodes.pressure_bar[["in", "out"]].to_dict() == pytest.approx(expected, abs=1e-4)


def test_a_two_way_station_feeds_the_side_that_has_no_supply():
    changes = {"station_modes": {"one": EVERY_MODE}, "setpoint_discharge_bar": {"one": 60}}
    found = line({"line0": -10}, setpoint_pressure_bar={"line0": None, "line3": 40}, **changes)
    assert found.bar["line0"] == exactly(sqrt(3500)) and found.mode["one"] == "reverse"


def test_a_standby_station_shuts_and_one_with_nothing_to_lift_is_bypassed():
    found = line({"line3": -30}, station_mode="active", setpoint_discharge_bar={"one": 58, "twin": 60})
    assert found.flows("one twin") == exactly([0, 30]) and not found.broken
    found = line({"line3": -14}, setpoint_discharge_bar={"one": 35})
    assert found.mode["one"] == "bypass" and found.broken == {("one", "setpoint.discharge_bar"): exactly(48)}


def test_valves_in_series_leave_no_node_floating():
    nodes = [{"id": "a", "setpoint": {"pressure_bar": 20}}, {"id": "b"}, {"id": "c"}]
    nodes.append({"id": "d", "setpoint": {"pressure_bar": 9}})
    valves = [
        {"id": tail, "from": tail, "to": head, "setpoint": {"discharge_bar": bar}}
        for tail, head, bar in (("a", "b", 12), ("b", "c", 5))
    ]
    pipes = [{"id": "p", "from": "c", "to": "d", "resistance": 1}]
    state = gasjax.simulate(gasjax.Network.from_tables(nodes, pipes, control_valves=valves, gas=GAS))
    assert state.pressure_bar == exactly([20, 12, 9, 9]) and state.violations == []


def random_valves(seed, count=4):
    """Three districts of pipes, two of them with a supply, and valves of any kind between any two nodes."""
    random = np.random.default_rng(seed)
    nodes = [
        {"id": str(k), "injection_kg_s": random.uniform(-4, 1.5) * (random.random() < 0.7)} for k in range(9)
    ]
    for k, bar in ((0, 60), (3, random.uniform(25, 60))):
        nodes[k]["setpoint"] = {"pressure_bar": bar}
    ends = [(k, k + 1) for k in range(8) if k % 3 < 2]
    pipes = [
        {"id": f"p{i}", "from": str(i), "to": str(j), "resistance": random.uniform(0.2, 2)} for i, j in ends
    ]
    valves = []
    for k in range(count):
        i, j = random.choice(9, 2, replace=False) if k else (random.integers(6), 6 + random.integers(3))
        key = random.choice(["discharge_bar", "suction_bar", "flow_kg_s"], p=[0.6, 0.2, 0.2])
        held = random.uniform(0, 8) if key == "flow_kg_s" else random.uniform(25, 62)
        valves.append({"id": f"v{k}", "from": str(i), "to": str(j), "setpoint": {str(key): held}})
    return {"nodes": nodes, "pipes": pipes, "control_valves": valves, "gas": GAS}


def compare_with_enumeration(seed):
    document = random_valves(seed)
    expected = [list(bar.values()) for bar in steady_states(document) if min(bar.values()) > 0]
    state = gasjax.simulate(gasjax.Network.from_tables(**document), throw=False)
    assert state.ok == bool(expected), state.message
    assert not expected or any(np.allclose(state.pressure_bar, bar, atol=1e-5) for bar in expected)


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1))
def test_valves_end_where_an_enumeration_of_their_positions_does(seed):
    compare_with_enumeration(seed)


def regulated():
    changes = {"control_valve_mode": "active", "control_valve_setpoint_discharge_bar": 40}
    return network().replace(setpoint_pressure_bar={"line5": 38}, **changes)


@pytest.mark.slow
def test_each_scenario_of_a_batch_finds_its_own_modes():
    # A topology of its own starts with the program in which no link moves.
    net = gasjax.Network.from_tables(**regulated().to_tables())
    loads = np.zeros((3, len(net.node_ids)))
    loads[1, net.node_ids.index("line3")], loads[2, net.node_ids.index("line4")] = -8, 20
    states = gasjax.simulate(net, injection_kg_s=loads)
    assert [state.control_valves["mode"].item() for state in states] == ["active", "bypass", "closed"]
    assert states.within_limits.tolist() == [True, False, True]
    for state, own in zip(states, loads, strict=True):
        assert state.pressure_bar == exactly(gasjax.simulate(net, injection_kg_s=own).pressure_bar)


@pytest.mark.slow
def test_derivatives_are_those_of_the_modes_that_are_taken():
    changes = {"setpoint_ratio": {"one": 1.1}, "station_modes": {"one": EVERY_MODE}}
    net, at = regulated(), network().node_ids.index
    cases = [
        net.replace(injection_kg_s={"line3": -8}),
        net.replace(injection_kg_s={"line4": 20}),
        net.replace(injection_kg_s={"line3": 30}, **changes),
        net.replace(control_valve_setpoint_suction_bar=45),
    ]

    def level(net):
        return gasjax.simulate(net).pressure_bar[at("line0") : at("line5")].sum()

    for case in cases:
        gradient, resistance = jax.grad(level)(case), np.asarray(case.resistance)
        change = 1e-5 * resistance * np.arange(len(resistance))
        ahead, behind = (level(case.replace(resistance=resistance + sign * change)) for sign in (1, -1))
        assert gradient.resistance @ change == pytest.approx((ahead - behind) / 2, rel=1e-5)
