"""Free injections, prices, fuel from the line and capacity, against closed forms, IPOPT and SCIP."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from gasjax._cli import main
from gasjax._report.plots import draw
from tests.data import shared
from tests.io.samples import quiet, with_notices
from tests.optimize.networks import GAS, assert_simulates_again, line, power_kw
from tests.reference import market, scip_market

pytestmark = quiet

# What the pipe from the cheap supply can carry between 60 and 40 bar.
CHEAP_KG_S = ((60**2 - 40**2) / 0.5) ** 0.5
CASES = {
    "market-tree": (264419.82, "n49", 89.4006),
    "market-cycles": (264292.42, "n48", 20.3432),
    "market-gaslib-40": (360114.21, "sink_29", 186.1378),
}


def two_supplies():
    supply = {"injection_min_kg_s": 0, "injection_max_kg_s": 100, "pressure_max_bar": 60}
    return gasjax.Network.from_tables(
        nodes=[
            {"id": "cheap", "injection_kg_s": 40, "price_per_kg": 0.2, **supply},
            {"id": "dear", "injection_kg_s": 40, "price_per_kg": 0.3, **supply},
            {"id": "town", "injection_kg_s": -80, "pressure_min_bar": 40},
        ],
        pipes=[
            {"id": "long", "from": "cheap", "to": "town", "resistance": 0.5},
            {"id": "short", "from": "dear", "to": "town", "resistance": 0.1},
        ],
        gas=GAS,
    )


def case(name):
    return gasjax.load(shared("cases", f"{name}.json"))


def test_the_cheap_supply_fills_its_pipe():
    plan = gasjax.optimize(two_supplies(), objective="cost")
    cost = 3600 * (0.2 * CHEAP_KG_S + 0.3 * (80 - CHEAP_KG_S))
    assert plan.injection_kg_s == pytest.approx([CHEAP_KG_S, 80 - CHEAP_KG_S, -80])
    assert plan.objective == plan.cost_per_h == pytest.approx(cost)
    assert plan.status == "optimal" and np.isnan(plan.lower_bound_kw)
    # The gap is a share of what the pipes add to the cheapest supply, not of the whole bill.
    assert 0 <= plan.objective - plan.objective_bound <= 1e-3 * (cost - 3600 * 0.2 * 80)
    assert {"objective", "objective_bound", "cost_per_h"} <= plan.to_dict().keys() & set(plan.summary)
    assert plan.network.injection_max_kg_s[0] == 100
    assert_simulates_again(plan)


def test_unused_ranges_get_a_notice_and_no_unqualified_proof():
    plan, said = with_notices(gasjax.optimize, two_supplies())
    assert plan.injection_kg_s == pytest.approx([40, 40, -80]) and said.count("dispatch=True") == 1
    assert plan.cost_per_h == pytest.approx(3600 * 20) and plan.objective == plan.fuel_kw
    assert not with_notices(gasjax.optimize, two_supplies(), dispatch=False)[1]
    lopsided = two_supplies().replace(injection_kg_s=[80, 0, -80])
    assert "dispatch=True" in gasjax.optimize(lopsided, throw=False).message
    assert gasjax.optimize(lopsided, dispatch=True).ok


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"price_per_kg": 0}, "needs prices"),
        ({"injection_max_kg_s": {"cheap": 30, "dear": 30}}, "fall 20 kg/s short"),
        ({"injection_min_kg_s": {"town": -70}}, "'town': the range is empty"),
        ({"method": "grid"}, "needs fixed injections"),
        ({"objective": "money"}, "objective is 'money'"),
        (
            {
                "injection_max_kg_s": {"cheap": np.inf},
                "injection_min_kg_s": {"town": -np.inf},
                "price_per_kg": {"town": 0.5},
                "pressure_max_bar": None,
            },
            "the cost is unbounded",
        ),
    ],
)
def test_bad_markets(changes, message):
    with pytest.raises(gasjax.InputError, match=message):
        gasjax.optimize(two_supplies(), **{"objective": "cost"} | changes)


def test_capacity_with_ranges_and_in_proportion():
    plan = gasjax.capacity(two_supplies(), "town")
    assert plan.objective == pytest.approx(CHEAP_KG_S + 100) and plan.objective_bound >= plan.objective
    stops = {(limit.id, limit.limit) for limit in plan.binding_limits}
    assert stops == {
        ("cheap", "pressure_max_bar"),
        ("town", "pressure_min_bar"),
        ("dear", "injection_max_kg_s"),
    }
    assert gasjax.capacity(two_supplies(), "cheap").objective == pytest.approx(CHEAP_KG_S)
    fixed = two_supplies().replace(
        injection_min_kg_s=None, injection_max_kg_s=None, injection_kg_s=[60, 20, -80]
    )
    plan = gasjax.capacity(fixed, "town")
    assert plan.injection_kg_s == pytest.approx(CHEAP_KG_S * np.array([1, 1 / 3, -4 / 3]))
    assert plan.status == "locally_optimal"
    with pytest.raises(gasjax.InputError, match="no node 'twon'.*did you mean 'town'"):
        gasjax.capacity(fixed, "twon")
    with pytest.raises(gasjax.InputError, match="the capacity is unbounded"):
        gasjax.capacity(fixed, "town", pressure_max_bar=None)


def test_a_part_that_can_supply_itself_is_no_island():
    net = two_supplies().replace(
        setpoint_pressure_bar={"cheap": 60}, pipe_in_service={"long": False}, islands="drop"
    )
    assert gasjax.optimize(net, objective="cost").injection_kg_s == pytest.approx([0, 80, -80], abs=1e-6)
    short = gasjax.optimize(net, objective="cost", injection_max_kg_s={"dear": 50})
    assert np.isnan(short.pressure_bar[1:]).all()


def test_a_free_injection_opens_the_modes_that_the_loads_rule_out():
    """At the loads given, the station carries gas and so could not close."""
    net = line(modes=["active", "closed"], idle_fuel_kw=500, fuel_price_per_kwh=0.1).replace(
        injection_min_kg_s={"well": 0, "town": -80},
        injection_max_kg_s={"town": 0},
        price_per_kg={"well": 0.3},
    )
    plan = gasjax.optimize(net, objective="cost")
    assert plan.stations["mode"]["cs"] == "closed" and plan.objective == pytest.approx(0, abs=1e-2)


def test_the_entry_makes_up_the_fuel_that_is_drawn_behind_the_station():
    plan = gasjax.optimize(line().replace(fuel_node="yard", calorific_value_mj_kg=10))
    per_kg_s = power_kw(1, plan.stations.ratio["cs"]) / 10_000
    assert plan.injection_kg_s == pytest.approx([80 / (1 - per_kg_s), 0, -80])
    assert plan.status == "locally_optimal"
    assert_simulates_again(plan)
    again, said = with_notices(gasjax.optimize, plan.network)
    assert again.fuel_kw == pytest.approx(plan.fuel_kw) and "takes up" not in said


@pytest.mark.parametrize("name", CASES)
def test_the_known_cases(name):
    (cost, node, most), net = CASES[name], case(name)
    plan = gasjax.optimize(net, objective="cost")
    assert plan.objective == pytest.approx(cost, rel=1e-7) and plan.status == "locally_optimal"
    assert market.faults(net.to_tables(), plan.to_dict()) == []
    assert_simulates_again(plan)
    assert gasjax.capacity(net, node).objective == pytest.approx(most, rel=1e-5)
    fixed = market.Market(net.to_tables()).solve("fuel", dispatch=False)
    assert gasjax.optimize(net).fuel_kw == pytest.approx(fixed["objective"], rel=1e-5)


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.integers(0, 2), st.sampled_from(["cost", "fuel", "capacity"]))
def test_random_markets_against_ipopt(seed, cycles, objective):
    document = market.random_market(seed, cycles=cycles)
    net = gasjax.Network.from_tables(**document)
    at = net.node_ids[np.argmin(net.injection_kg_s)] if objective == "capacity" else None
    theirs = market.Market(document, may_move=[at]).solve(objective, at=at)
    plan = gasjax.capacity(net, at) if at else gasjax.optimize(net, objective=objective, dispatch=True)
    assert market.faults(document, plan.to_dict(), dispatch=not at) == []
    assert plan.objective == pytest.approx(theirs["objective"], rel=1e-5, abs=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_random_markets_with_modes_against_scip(seed):
    shape = {"nodes": 8, "subnetworks": 3, "loops": 1, "cycles": seed % 2, "switching": True}
    document = market.random_market(seed, line_fuel=seed > 1, **shape)
    plan = gasjax.optimize(gasjax.Network.from_tables(**document), objective="cost")
    best, bound = scip_market.solve(document)
    assert market.faults(document, plan.to_dict()) == []
    assert [best, bound] == pytest.approx([plan.objective] * 2, rel=1e-5)
    assert not plan.objective_bound > best + 1e-6 * abs(best)


def test_a_plans_network_keeps_the_side_of_a_range_that_the_load_stood_for():
    net = two_supplies().replace(injection_min_kg_s={"town": -90}, price_per_kg={"town": 0.4})
    planned = gasjax.optimize(net, objective="cost").network
    assert planned.injection_kg_s[2] == pytest.approx(-90) and planned.injection_max_kg_s[2] == -80
    again = gasjax.optimize(planned, objective="cost", price_per_kg={"town": 0.1})
    assert again.injection_kg_s[2] == pytest.approx(-80)


@pytest.mark.slow
def test_prices_at_the_nodes_and_of_the_limits_against_differences():
    net = case("market-gaslib-40")

    def slope(step, **directions):
        ends = [
            gasjax.optimize(
                net, objective="cost", effort="local",
                **{name: getattr(net, name) + sign * step * along for name, along in directions.items()},
            ).objective
            for sign in (1, -1)
        ]  # fmt: skip
        return (ends[0] - ends[1]) / (2 * step)

    found, unit = gasjax.sensitivities(gasjax.optimize(net, objective="cost")), np.eye(40)
    for row in range(0, 40, 3):
        shifted = dict.fromkeys(("injection_kg_s", "injection_min_kg_s", "injection_max_kg_s"), -unit[row])
        price = slope(1e-2, **shifted) / 3600 + float(net.price_per_kg[row])
        assert found.nodes.marginal_cost_per_kg.iloc[row] == pytest.approx(price, rel=1e-5)
    limits = found.limits[(found.limits.element == "node") & (found.limits.saving_per_h_per_unit > 1)]
    assert {"injection_min_kg_s", "pressure_max_bar"} <= set(limits.limit)
    for node, limit in limits.iterrows():
        eased = unit[net.node_ids.index(node)] * (-1 if "_min" in limit.limit else 1)
        assert limit.saving_per_h_per_unit == pytest.approx(-slope(1e-3, **{limit.limit: eased}), rel=1e-3)


@pytest.mark.slow
def test_a_batch_of_prices_and_ranges():
    prices, most = np.array([[0.2, 0.3, 0], [0.4, 0.3, 0], [0.2, 0.3, 0]]), np.full((3, 3), np.nan)
    most[:, :2] = [[100, 100], [100, 100], [30, 30]]
    plans = gasjax.optimize(
        two_supplies(), objective="cost", effort="local", price_per_kg=prices, injection_max_kg_s=most
    )
    assert plans.ok.tolist() == [True, True, False]
    assert plans.injection_kg_s[:2, 0] == pytest.approx([CHEAP_KG_S, 0], abs=1e-6)
    assert plans[1].objective == pytest.approx(3600 * 0.3 * 80) and np.isnan(plans.cost_per_h[2])


def test_the_capacity_of_every_exit():
    net = case("gaslib-40-tight")
    table = gasjax.capacity(net)
    problem = market.Market(net.to_tables(), may_move=table.index[::7].tolist())
    assert len(table) == 29 and (table.spare_kg_s > 0).all()
    for node in table.index[::7]:
        assert table.capacity_kg_s[node] == pytest.approx(problem.solve(at=node)["objective"], rel=1e-5)


def test_capacities_on_the_map_and_in_a_file(tmp_path, capsys):
    net = gasjax.example("market")
    table = gasjax.capacity(net)
    assert table.capacity_kg_s["capital"] == pytest.approx(
        gasjax.capacity(net, "capital", effort="local").objective
    )
    written = {text.get_text() for text in draw(net, "capacity").axes[0].texts}
    assert f"capital: {table.capacity_kg_s['capital']:.4g}" in written
    assert main(["capacity", "example:market", "--out", str(tmp_path / "most.csv")]) == 0
    assert "steelworks" in capsys.readouterr().out
    saved = pd.read_csv(tmp_path / "most.csv", index_col="id")
    assert saved.capacity_kg_s.to_dict() == pytest.approx(table.capacity_kg_s.to_dict())


@pytest.mark.slow
def test_the_report_has_the_prices_in_money(tmp_path):
    gasjax.save(
        gasjax.optimize(case("market-gaslib-40"), objective="cost", effort="local"), tmp_path / "plan.html"
    )
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert (
        "marginal cost" in page
        and "saving per h" in page
        and "Prices at the nodes" in page
        and "360,114" in page
    )


def test_the_command(tmp_path, capsys):
    gasjax.save(two_supplies(), path := str(tmp_path / "net.json"))
    assert main(["optimize", path, "--objective", "cost", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nodes"]["cheap"]["injection_kg_s"] == pytest.approx(
        CHEAP_KG_S
    )
    assert main(["capacity", path, "--at", "town", "--units", "si"]) == 0
    printed = capsys.readouterr().out
    assert "capacity 163.25 kg/s at town" in printed and "'dear': at its injection_max_kg_s" in printed
    assert main(["optimize", path, "--dispatch", "--hold", "town"]) == 2
    assert "'town' has no setpoint" in capsys.readouterr().err
