"""States that can be worked out by hand."""

from math import sqrt

import numpy as np
import pytest

import gasjax
from tests.flow.gallery import network, solve

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def exactly(expected):
    return pytest.approx(expected, rel=1e-10, abs=1e-10)


def test_all_loads_zero():
    found = solve()
    assert found.state.status == "converged" and found.said == ""
    assert list(found.bar.values()) == exactly([50] * len(found.bar))
    assert not any(found.flow.values()) and found.state.fuel_kw == 0


def test_a_single_node():
    state = gasjax.simulate(gasjax.Network.from_tables([{"id": "only", "setpoint": {"pressure_bar": 7}}]))
    assert (state.pressure_bar.tolist(), state.injection_kg_s.tolist(), state.fuel_kw) == ([7], [0], 0)


def test_a_flow_against_its_arc_and_a_loop_with_no_flow():
    found = solve({"pair1": -30})
    assert found.flows("left right") == exactly([20, -10])
    assert found.flows("spur ring1 ring2") == [0, 0, 0]
    assert [found.bar["pair3"], found.injection["pair0"]] == exactly([sqrt(2100), 30])


def test_a_balanced_bridge_carries_nothing():
    assert solve({"bridge3": -40}).flows("upper lower cross1 cross2") == exactly([20, 20, 0, 0])


@pytest.mark.parametrize("shut", [1e25, 1e40, 1e100])
def test_an_outage_leaves_a_dead_branch(shut):
    found = solve({"bridge3": -20}, resistance={"upper-on": shut, "cross1": shut, "cross2": shut})
    assert found.flows("upper lower") == exactly([0, 20])
    assert [found.bar["bridge1"], found.bar["bridge3"]] == exactly([50, sqrt(1700)])


@pytest.mark.parametrize("small", [1e-6, 1e-13])
def test_tiny_resistances_between_large_ones_keep_their_split(small):
    found = solve({"bridge2": -30}, resistance={"cross1": small, "cross2": 4 * small})
    # Three ways lead from bridge1 to bridge2, and act as one pipe.
    ways = 1.5 / sqrt(small) + 1 / sqrt(2)
    assert found.flow["cross1"] == exactly(30 / (1 + sqrt(1 + ways**-2)) / (ways * sqrt(small)))
    assert found.flow["cross1"] == exactly(2 * found.flow["cross2"])


def test_parallel_resistances_13_orders_apart():
    found = solve({"pair1": -30}, resistance={"left": 1e-13, "right": 1})
    assert found.flow["right"] == pytest.approx(-30 / (1 + 10**6.5), rel=1e-6)


def test_a_loop_without_resistance_shares_evenly_and_says_so():
    found = solve({"pair3": -10}, resistance={"ring1": 0, "ring2": 0})
    assert found.flows("ring1 ring2") == exactly([5, 5])
    assert "pipes 'ring1', 'ring2'" in found.said


def test_a_loop_of_open_valves():
    found = solve({"yard1": -30}, valve_mode="open")
    assert found.flows("direct round stub") == pytest.approx([20, 10, 10], rel=1e-8)
    assert "valves 'direct', 'round'" in found.said


def test_two_held_pressures_drive_a_flow():
    found = solve(setpoint_pressure_bar={"pair1": 40})
    assert found.flows("left right") == exactly([30, -15])
    assert [found.injection["pair0"], found.injection["pair1"]] == exactly([45, -45])


def test_a_ratio_and_its_power():
    found = solve({"line3": -30}, setpoint_ratio={"one": 1.5})
    assert [found.bar["line2"], found.bar["line3"]] == exactly([60, sqrt(1800)])
    head = 0.9 * 8.314462618 / 18 * 283.15 * 1.3 / 0.3 * (1.5 ** (0.3 / 1.3) - 1)
    assert found.state.fuel_kw == exactly(30 * head / 0.8)


def test_twin_stations_at_one_ratio_share_the_flow():
    found = solve({"line3": -30}, station_mode="active", setpoint_ratio={"one": 1.5, "twin": 1.5})
    assert found.flows("one twin") == exactly([15, 15]) and found.bar["line2"] == exactly(60)


def test_discharge_and_flow_setpoints():
    found = solve(
        {"line5": -30},
        station_mode="active",
        setpoint_discharge_bar={"one": 70},
        setpoint_flow_kg_s={"twin": 12},
        control_valve_mode="active",
        control_valve_setpoint_discharge_bar=34,
    )
    assert found.flows("one twin regulator") == exactly([18, 12, 30])
    assert [found.bar[f"line{i}"] for i in range(1, 6)] == exactly([40, 70, sqrt(3100), 34, 16])


def test_a_ratio_holds_inside_the_losses():
    losses = {"inlet_loss_bar": {"one": 2}, "outlet_loss_bar": {"one": 1}}
    assert solve({"line3": -30}, setpoint_ratio={"one": 1.5}, **losses).bar["line2"] == exactly(38 * 1.5 - 1)


def test_a_station_inside_a_loop_drives_gas_round_it():
    assert solve(setpoint_ratio={"booster": 1.25}).flows("booster back") == exactly([37.5, 37.5])


def test_backward_flow_through_a_station_that_has_no_other_mode_is_a_violation():
    changes = {"setpoint_ratio": {"one": 1.1}, "station_modes": {"one": ["active"]}}
    (violation,) = solve({"line3": 10}, **changes).state.violations
    assert (violation.id, violation.value) == ("one", exactly(-10))


@pytest.mark.parametrize(
    ("load", "bar", "through"),
    [(-30, 48, 16), (-10, sqrt(2400), 0), (10, sqrt(2600), 0), (30, 52, sqrt(204) - 30)],
)
def test_a_fixed_loss_finds_its_direction_or_passes_nothing(load, bar, through):
    found = solve({"drop2": load})
    assert [found.bar["drop1"], found.flow["filter"]] == exactly([bar, through])
    assert found.flows("meter sieve") == exactly([-load, 0])
    assert found.bar["drop2"] == exactly(bar + np.sign(load))


def test_a_part_that_is_cut_off_and_unloaded_gets_a_pressure():
    found = solve({"line3": -10}, control_valve_mode="closed", pressure_max_bar={"line5": 16})
    assert [found.bar["line4"], found.flow["branch"]] == exactly([16, 0])
    assert "node 'line5' at 16 bar" in found.said
    assert solve(control_valve_mode="closed").bar["line5"] == exactly(50)


def test_without_a_setpoint_the_largest_entry_is_held_at_its_limit():
    loads = {"pair0": 10, "pair1": 20, "pair2": -30}
    found = solve(loads, setpoint_pressure_bar={"pair0": None}, pressure_max_bar={"pair0": 70, "pair1": 50})
    assert found.bar["pair2"] == exactly(40) and "node 'pair1' at 50 bar" in found.said


def test_a_rounding_imbalance_is_spread_over_the_entries():
    loads = {"pair0": 10.005, "pair1": 20.01, "pair2": -30}
    found = solve(loads, setpoint_pressure_bar={"pair0": None}, pressure_max_bar={"pair1": 50})
    assert [found.injection["pair0"], found.injection["pair1"]] == exactly([10, 20])
    assert "out of balance by 0.05%" in found.said


def test_a_station_without_a_setpoint_passes_gas_and_says_so():
    found = solve({"line3": -10}, setpoint_ratio={"one": None})
    assert found.bar["line2"] == exactly(found.bar["line1"]) and "station 'one'" in found.said
    assert found.state.stations.loc["one", "mode"] == "bypass"


def test_a_column_of_gas_at_rest():
    found = solve(height_m={"pair3": 1000})
    assert found.bar["pair3"] == exactly(50 * np.exp(-9.80665 * 1000 / (0.9 * 8314.462618 / 18 * 283.15)))
    assert found.flows("ring1 ring2") == exactly([0, 0])


def test_the_array_order_is_the_file_order():
    assert solve({"pair1": -30}).state.pipe_flow_kg_s[network().pipe_ids.index("left")] == exactly(20)
