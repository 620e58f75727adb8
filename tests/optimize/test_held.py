"""What a plan keeps of the setpoints, and who makes up for loads that do not balance."""

import numpy as np
import pytest

import gasjax
from tests.data import shared
from tests.io.samples import quiet, with_notices
from tests.optimize.networks import assert_simulates_again, line, line_ratio, power_kw

pytestmark = quiet

DISCHARGE_BAR = 50 * line_ratio()


def load(*parts):
    return gasjax.load(shared("faults", *parts))


def test_an_entry_without_an_upper_limit_cannot_pass_its_setpoint():
    net = load("native", "held-supply.json")
    plan, said = with_notices(gasjax.optimize, net)
    assert plan.fuel_kw == pytest.approx(767.6, abs=0.05) and plan.status == "optimal" and "moves" not in said
    assert ("field", 48) in [(limit.id, limit.bound) for limit in plan.binding_limits]
    assert plan.network.pressure_max_bar[0] == np.inf
    assert "field" in gasjax.optimize(net, ratio_max=1.05, throw=False).message
    assert gasjax.optimize(net, pressure_max_bar={"field": 70}).fuel_kw == pytest.approx(0, abs=1e-3)


def test_a_plans_network_keeps_the_cap_that_a_setpoint_stood_for():
    net = line().replace(pressure_max_bar={"well": None, "yard": 46}, setpoint_pressure_bar={"well": 50})
    plan = gasjax.optimize(net, resistance=0.001)
    assert plan.pressure_bar[0] <= 46 and plan.network.pressure_max_bar[0] == 50


def test_a_slack_junction_is_moved_with_a_notice_or_held():
    net = load("matgas", "slack.m")
    assert "node '1' from 40 to" in with_notices(gasjax.optimize, net)[1]
    plan, said = with_notices(gasjax.optimize, net, hold="pressures")
    assert plan.fuel_kw == pytest.approx(1696.1, abs=0.1) and "moves" not in said


@pytest.mark.parametrize(
    ("hold", "setpoint", "ratio"),
    [
        ("well", {"setpoint_pressure_bar": {"well": 44}}, DISCHARGE_BAR / 44),
        ("cs", {"setpoint_ratio": 1.5}, 1.5),
        ("cs", {"setpoint_discharge_bar": 70}, 70 / 50),
        ("cs", {"setpoint_suction_bar": 42}, DISCHARGE_BAR / 42),
        pytest.param(
            "cs",
            {"setpoint_discharge_bar": 55, "setpoint_node": {"cs": "town"}},
            (55**2 + 1920) ** 0.5 / 50,
            marks=pytest.mark.slow,
        ),
        ("cs", {"setpoint_flow_kg_s": 80}, line_ratio()),
    ],
)
def test_each_kind_of_setpoint_is_kept(hold, setpoint, ratio):
    net = line().replace(**setpoint)
    plan = gasjax.optimize(net, hold=[hold])
    assert plan.fuel_kw == pytest.approx(power_kw(80, ratio), rel=1e-6) and plan.status == "optimal"
    assert (plan.network.pressure_max_bar == net.pressure_max_bar).all() and plan.network.ratio_max == 2
    assert_simulates_again(plan)


@pytest.mark.parametrize("setpoint", [{"setpoint_ratio": 2.5}, {"setpoint_flow_kg_s": 70}])
def test_a_kept_setpoint_that_cannot_be_met(setpoint):
    assert gasjax.optimize(line(), hold="cs", throw=False, **setpoint).status == "infeasible"


def test_a_setpoint_that_is_not_held_gets_a_notice():
    assert "hold=" in with_notices(gasjax.optimize, line(), setpoint_pressure_bar={"well": 50})[1]


@pytest.mark.parametrize(
    ("hold", "message"),
    [
        (["wel"], "did you mean 'well'"),
        ("cs", "no setpoint"),
        ("pressures", "no node has"),
        (3, "list of ids"),
    ],
)
def test_bad_holds(hold, message):
    with pytest.raises(gasjax.InputError, match=message):
        gasjax.optimize(line(), hold=hold)


def test_a_lone_held_node_supplies_a_table_of_demands(tmp_path):
    (path := tmp_path / "days.csv").write_text("scenario,injection_kg_s:town\nmild,-60\ncold,-90\n")
    net = line().replace(setpoint_pressure_bar={"well": 50})
    plans = gasjax.optimize(net, effort="local", **gasjax.load_scenarios(net, path))
    assert plans.injection_kg_s[:, 0] == pytest.approx([60, 90])
    assert plans.fuel_kw == pytest.approx([power_kw(flow, line_ratio(flow=flow)) for flow in (60, 90)])


@pytest.mark.slow
@pytest.mark.parametrize("balanced", [False, True])
def test_two_grids_share_the_supply_as_the_limits_need(balanced):
    limits = {"pressure_min_bar": {"1": 40}, "pressure_max_bar": {"0": 51.1, "3": 26.1}}
    net = load("pandapipes", "two-grids.json").replace(**limits)
    assert gasjax.simulate(net).nodes.injection_kg_s[["0", "3"]].tolist() == pytest.approx([23, -3])
    net = net.replace(injection_kg_s={"0": 10, "3": 10}) if balanced else net
    plan, said = with_notices(gasjax.optimize, net)
    assert plan.within_limits and "'0', '3' each hold a pressure" in said and "dispatch" not in said
