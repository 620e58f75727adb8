"""`simulate` finds the state where one exists, and calls a load infeasible only where none can."""

from math import sqrt

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from tests.data import shared
from tests.reference.generate import GAS
from tests.reference.stations import steady_states

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

USUAL_MODES = ["active", "bypass", "closed"]
MODES = [USUAL_MODES] * 4 + [["active", "closed"], ["active", "bypass"], [*USUAL_MODES, "reverse"]]


def fault(name):
    return gasjax.load(shared("faults", "solver", f"{name}.json"))


def random_stations(seed, count=3):
    """Two districts of pipes, and stations with any kind of setpoint, most of which join the two."""
    random = np.random.default_rng(seed)
    loads = random.uniform(-12, 2, 8) * (random.random(8) < 0.7)
    nodes = [{"id": str(k), "injection_kg_s": load} for k, load in enumerate(loads)]
    nodes[0]["setpoint"] = {"pressure_bar": 60}
    if random.random() < 0.3:
        nodes[7]["setpoint"] = {"pressure_bar": random.uniform(50, 80)}
    ends = [(random.integers(0 if k < 5 else 5, k), k) for k in (1, 2, 3, 4, 6, 7)]
    pipes = [
        {"id": f"p{j}", "from": str(i), "to": str(j), "resistance": np.exp(random.uniform(-2, 2))}
        for i, j in ends
    ]
    stations = []
    for k, tail in enumerate(random.choice([1, 2, 3, 4], count, replace=False)):
        head = random.choice([5, 6]) if k == 0 or random.random() < 0.8 else tail % 4 + 1
        if random.random() < 0.15:
            tail, head = head, tail
        key = random.choice(["ratio", "discharge_bar", "suction_bar"], p=[0.45, 0.45, 0.1])
        low, high = {"ratio": (1.05, 1.4), "discharge_bar": (55, 80), "suction_bar": (35, 58)}[key]
        setpoint = {str(key): random.uniform(low, high)}
        modes = MODES[random.integers(len(MODES))]
        stations.append(
            {"id": f"s{k}", "from": str(tail), "to": str(head), "modes": modes, "setpoint": setpoint}
        )
    return {"nodes": nodes, "pipes": pipes, "stations": stations, "gas": GAS}


def compare_with_enumeration(seed):
    document = random_stations(seed)
    expected = list(steady_states(document))
    state = gasjax.simulate(gasjax.Network.from_tables(**document), throw=False)
    if expected:
        assert state.ok, state.message
        # A station that may not shut can end as it is set, with its backward flow among the violations.
        is_pushed_back = any(item.limit == "flow_min_kg_s" for item in state.violations)
        assert is_pushed_back or any(np.allclose(state.pressure_bar, bar, atol=1e-5) for bar in expected)
    else:
        assert not state.within_limits


@settings(max_examples=300)
@given(st.integers(0, 2**32 - 1))
def test_stations_end_where_an_enumeration_of_their_positions_does(seed):
    compare_with_enumeration(seed)


def test_a_ratio_station_shuts_where_its_bypass_would_empty_the_network():
    state = gasjax.simulate(fault("simulate-false-infeasible"))
    assert state.pressure_bar == pytest.approx([60, sqrt(3500), sqrt(1800), 72])
    assert state.stations["mode"].tolist() == ["closed", "active"]


def test_a_station_whose_suction_side_has_no_supply_feeds_it_through_its_bypass():
    state = gasjax.simulate(fault("back-feed"))
    assert state.pressure_bar == pytest.approx([60, sqrt(3575), sqrt(3575)])
    assert state.stations["mode"].item() == "bypass"


def recirculating(**changes):
    """At its ratio the station pumps so much to the second supply that the town runs dry."""
    nodes = [
        {"id": "low", "setpoint": {"pressure_bar": 40}},
        {"id": "high", "setpoint": {"pressure_bar": 60}},
    ]
    nodes += [{"id": "in"}, {"id": "out"}, {"id": "town", "injection_kg_s": -10}]
    lines = (("low", "in", 1), ("out", "high", 1), ("in", "town", 16))
    pipes = [{"id": f"{a}-{b}", "from": a, "to": b, "resistance": c} for a, b, c in lines]
    pipes.append({"id": "spare", "from": "low", "to": "high", "resistance": 99})
    station = {"id": "cs", "from": "in", "to": "out", "modes": USUAL_MODES, "setpoint": {"ratio": 2}}
    return gasjax.Network.from_tables(nodes, pipes, [station], gas=GAS).replace(**changes)


def demands(*town):
    return np.outer(town, [0, 0, 0, 0, -1])


def test_the_search_serves_single_calls_batches_outages_and_sensitivities():
    state = gasjax.simulate(recirculating())
    # The backward flow u has 3600 - u² = 1600 + (u - 10)².
    backward = 5 + sqrt(975)
    assert state.station_flow_kg_s == pytest.approx([-backward])
    states = gasjax.simulate(recirculating(), injection_kg_s=demands(1, 10, 20))
    assert states.status.tolist() == ["converged", "converged", "infeasible"]
    assert states.stations["mode"].tolist()[:2] == ["active", "bypass"]
    assert states[1].pressure_bar == pytest.approx(state.pressure_bar)
    row = gasjax.outages(recirculating(), tables="pipes").loc["pipes", "spare"]
    assert (row.status, row.message) == ("converged", str(state.violations[0]))


@pytest.mark.slow
def test_a_state_that_only_the_search_finds_has_its_sensitivities():
    slope = gasjax.sensitivities(gasjax.simulate(recirculating())).pressure_by_injection.loc["town", "town"]
    ahead, behind = gasjax.simulate(recirculating(), injection_kg_s=demands(9.9999, 10.0001)).pressure_bar[
        :, -1
    ]
    assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_under_a_transform_an_overload_is_infeasible_only_if_no_position_could_help():
    status = jax.jit(lambda net: gasjax.simulate(net).status)
    assert status(recirculating()) == "not_solved"
    assert status(recirculating(station_modes=["active", "closed"])) == "infeasible"


def test_an_overload_with_too_many_positions_to_try_is_not_solved(monkeypatch):
    monkeypatch.setattr("gasjax._flow.search._MOST_TRIALS", 1)
    monkeypatch.setattr("gasjax._flow.search._FEW_TRIALS", 1)
    state = gasjax.simulate(recirculating(), throw=False)
    assert state.status == "not_solved" and "not ruled out" in state.message
    assert np.isfinite(state.limit_excess)


def test_a_plan_is_replayed_with_a_split_within_the_limits():
    net = fault("replay-breaks-valve-limit")
    state = gasjax.simulate(gasjax.optimize(net, effort="local").network)
    assert state.valve_flow_kg_s == pytest.approx([2, 8]) and state.within_limits
    loads = np.outer([3, 10, 12], [1, -1])
    for outputs in ("valve_flow_kg_s", None):
        states = gasjax.simulate(net, injection_kg_s=loads, outputs=outputs)
        np.testing.assert_allclose(states.valve_flow_kg_s, [[1.5, 1.5], [2, 8], [6, 6]], rtol=1e-6)
    assert states.within_limits.tolist() == [True, True, False]
    third = net.add(valves=[{"id": "third", "from": "b", "to": "a", "flow_min_kg_s": -1}])
    assert gasjax.outages(third).within_limits.tolist() == [True, False, True]


def test_twin_stations_share_a_flow_within_their_power_limits():
    nodes = [{"id": "in", "setpoint": {"pressure_bar": 50}}, {"id": "out", "injection_kg_s": -40}]
    twins = [{"id": name, "from": "in", "to": "out", "setpoint": {"ratio": 1.2}} for name in "ab"]
    net = gasjax.Network.from_tables(nodes, stations=twins, gas=GAS).replace(drive_efficiency={"a": 0.5})
    even = gasjax.simulate(net).station_power_kw[0]
    state = gasjax.simulate(net, power_max_kw={"a": even / 2})
    assert state.station_flow_kg_s == pytest.approx([10, 30]) and state.within_limits
    assert state.station_fuel_kw == pytest.approx([even, 1.5 * even])
