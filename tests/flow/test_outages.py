"""Arcs that are out of service, islands, and the study that takes out each arc in turn."""

import json
from math import sqrt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from gasjax._cli.dispatch import main
from tests.data import shared
from tests.flow.test_controls import random_valves
from tests.reference.generate import GAS

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

COLUMNS = ["status", "within_limits", "fuel_kw", "unserved_kg_s", "message"]
SPARES = {
    "pipes": {"resistance": 0.3},
    "stations": {"setpoint": {"ratio": 1.01}},
    "valves": {},
    "control_valves": {"setpoint": {"flow_kg_s": 3}},
    "short_pipes": {},
    "resistors": {"drag_factor": 5, "diameter_mm": 300},
}


def arc(text, **keys):
    return dict(zip(("id", "from", "to"), text.split(), strict=True)) | keys


def district(**changes):
    """A well and a store feed a station. Twin pipes lead on to a town, and a spur and a valve to a farm."""
    nodes = [
        {"id": "well", "injection_kg_s": 25, "pressure_max_bar": 50, "setpoint": {"pressure_bar": 50}},
        {"id": "store", "injection_kg_s": 5, "pressure_max_bar": 60},
        {"id": "in"},
        {"id": "out", "pressure_max_bar": 70},
        {"id": "town", "injection_kg_s": -26, "pressure_min_bar": 52},
        {"id": "gate"},
        {"id": "farm", "injection_kg_s": -4},
    ]
    ends = ("feed well in", "lateral store in", "east out town", "west out town", "spur town gate")
    return gasjax.Network.from_tables(
        nodes,
        [arc(text, resistance=1) for text in ends],
        [arc("cs in out", modes=["active", "bypass"], setpoint={"ratio": 1.3})],
        valves=[arc("tap gate farm")],
        gas=GAS,
    ).replace(**changes)


def with_spare(table, **keys):
    return district().add(**{table: [arc("spare out town", **SPARES[table], **keys)]})


@pytest.mark.parametrize("solve", [gasjax.simulate, gasjax.optimize])
@pytest.mark.parametrize("table", SPARES)
def test_an_arc_that_is_out_of_service_is_gone(table, solve):
    found, expected = solve(with_spare(table, in_service=False)), solve(district())
    assert found.fuel_kw == pytest.approx(expected.fuel_kw, rel=1e-5)
    assert found.nodes.pressure_bar.town == pytest.approx(expected.nodes.pressure_bar.town, abs=1e-4)
    assert getattr(found, table).flow_kg_s["spare"] == pytest.approx(0, abs=1e-9) and found.violations == []


@pytest.mark.slow
def test_each_scenario_of_a_table_has_its_own_outage(tmp_path):
    spares = {table: [arc(f"{table} out town", **keys)] for table, keys in SPARES.items()}
    names = [f"{table[:-1]}_in_service" for table in SPARES]
    rows = pd.DataFrame(
        np.eye(len(SPARES), dtype=bool), columns=list(map(":".join, zip(names, SPARES, strict=True)))
    )
    rows.to_csv(tmp_path / "days.csv", index=False)
    net = district().add(**spares)
    states = gasjax.simulate(net, **gasjax.load_scenarios(net, tmp_path / "days.csv"))
    for state, table in zip(states, SPARES, strict=True):
        assert state.pressure_bar == pytest.approx(gasjax.simulate(with_spare(table)).pressure_bar)


@pytest.mark.parametrize("ending", [".json", ".xlsx", "", ".geojson"])
def test_files_keep_what_is_out_of_service(tmp_path, ending):
    spares = {table: [arc(f"{table} out town", **keys, in_service=False)] for table, keys in SPARES.items()}
    net = district(islands="drop", latitude=np.arange(7.0), longitude=np.arange(7.0)).add(**spares)
    gasjax.save(net, tmp_path / f"net{ending}")
    again = gasjax.load(tmp_path / f"net{ending}")
    assert again.islands == "drop"
    for table in SPARES:
        flags = np.asarray(getattr(again, f"{table[:-1]}_in_service")).tolist()
        assert flags == [1] * (len(flags) - 1) + [0]


@pytest.mark.parametrize("solve", [gasjax.simulate, gasjax.optimize])
@pytest.mark.parametrize("out", [{"resistance": {"spur": 1e30}}, {"pipe_in_service": {"spur": False}}])
def test_an_island_is_called_one_or_dropped(solve, out):
    with pytest.raises(gasjax.InputError, match=r"island.*'farm'"):
        solve(district(), **out)
    found = solve(district(), islands="drop", **out)
    assert np.isnan(found.pressure_bar).tolist() == [False] * 5 + [True] * 2
    assert [(item.id, item.excess) for item in found.violations] == [("farm", 4)]
    assert found.injection_kg_s[0] == pytest.approx(21)


def test_a_huge_resistance_is_an_outage_in_a_plan():
    plan = gasjax.optimize(gasjax.load(shared("faults", "native", "pipe-outage.json")))
    assert plan.fuel_kw == pytest.approx(184.49, abs=0.01)


def test_each_outage_is_simulated():
    net = district()
    table = gasjax.outages(net)
    assert list(table) == COLUMNS and table.index.names == ["table", "id"]
    assert list(table.index) == [
        *(("pipes", id_) for id_ in net.pipe_ids),
        ("stations", "cs"),
        ("valves", "tap"),
    ]
    table = table.droplevel("table")
    assert (table.status == "converged").all()
    assert table.unserved_kg_s.tolist() == [0, 0, 0, 0, 4, 0, 4] and not table.within_limits.any()
    assert f"'town': {sqrt(1.69 * 1875 - 900):.6g} bar is below" in table.message.east
    assert "node 'farm' is cut off" in table.message.tap and "5 kg/s of supply" in table.message.lateral
    assert table.fuel_kw.east == pytest.approx(gasjax.simulate(net).fuel_kw)
    assert table.fuel_kw.spur == pytest.approx(table.fuel_kw.east * 26 / 30) and table.fuel_kw.cs == 0
    assert "take over, with node 'store' at 50 bar" in table.message.feed
    assert gasjax.outages(net, setpoint_ratio=1.45).within_limits["pipes", "east"]


def test_without_a_held_pressure_the_entries_that_are_left_make_up_the_balance():
    table = gasjax.outages(district(setpoint_pressure_bar=None, station_modes=["active"])).droplevel("table")
    assert table.fuel_kw[["feed", "lateral"]].tolist() == pytest.approx([table.fuel_kw.east] * 2)
    assert table.unserved_kg_s.tolist() == [0, 0, 0, 0, 4, 30, 4] and "every exit" in table.message.cs


def test_an_outage_that_has_no_state_says_where_the_pressure_runs_out():
    row = gasjax.outages(district(resistance={"west": 9})).loc["pipes", "east"]
    assert (row.status, row.within_limits) == ("infeasible", False) and "below zero at node" in row.message
    assert np.isnan(row.fuel_kw) and np.isnan(row.unserved_kg_s)


def test_the_bypass_of_a_station_stays_shut_beside_its_twin():
    twin = arc("twin in out", modes=["active", "bypass"], setpoint={"ratio": 1.3})
    table = gasjax.outages(district().add(stations=[twin]), tables="stations")
    assert table.within_limits.all() and table.message.str.contains("bypass stays shut").all()
    assert table.fuel_kw.tolist() == pytest.approx([gasjax.simulate(district()).fuel_kw] * 2)


@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1))
def test_each_row_is_the_state_of_the_network_without_that_element(seed):
    net = gasjax.Network.from_tables(**random_valves(seed), islands="drop").replace(pressure_min_bar=30)
    if not gasjax.simulate(net, throw=False).ok:
        return
    loads = np.asarray(net.injection_kg_s)
    for (table, id_), row in gasjax.outages(net).iterrows():
        state = gasjax.simulate(net.remove(**{table: [id_]}), throw=False)
        if "take over" not in row.message:
            assert (row.status, row.within_limits) == (state.status, state.within_limits)
            lost = -loads[np.isnan(state.pressure_bar) & (loads < 0)].sum()
            assert not state.ok or row.unserved_kg_s == pytest.approx(lost)


@pytest.mark.slow
def test_each_outage_gets_its_own_plan():
    net = district()
    table = gasjax.outages(net, job="optimize").droplevel("table")
    assert list(table) == COLUMNS and table.index[table.within_limits].tolist() == ["feed", "east", "west"]
    for pipe in ("lateral", "east", "spur"):
        plan = gasjax.optimize(net.remove(pipes=[pipe]), islands="drop")
        assert table.fuel_kw[pipe] == pytest.approx(plan.fuel_kw, rel=1e-5)
    assert table.unserved_kg_s[["feed", "spur", "tap"]].tolist() == [0, 4, 4]
    assert table.status.cs in ("infeasible", "not_solved") and "no plan" in table.message.cs
    proved = gasjax.outages(net, job="optimize", tables=["stations"], effort="prove")
    assert proved.status.tolist() == ["infeasible"]


@pytest.mark.parametrize("job", ["simulate", pytest.param("optimize", marks=pytest.mark.slow)])
def test_the_outages_of_an_edited_network_compile_nothing(job, compilations):
    gasjax.outages(district(), job=job)
    bigger = district().add(nodes=[{"id": "mill"}], pipes=[arc("new town mill", resistance=1)])
    compilations.clear()
    assert len(gasjax.outages(bigger, job=job)) == 8 and not compilations


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"job": "simulation"}, "must be"),
        ({"effort": "local"}, "no effect"),
        ({"islands": "fail"}, "always drops"),
        ({"tables": ["nodes"]}, "some of pipes"),
        ({"setpoint_ratio": [[1.1], [1.2]]}, "no batch"),
        ({"setpoint_pressure_bar": None, "injection_kg_s": {"well": 10}}, "out of balance"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(gasjax.InputError, match=words):
        gasjax.outages(district(), **options)


def test_the_verb_prints_and_writes_the_table(tmp_path, capsys):
    gasjax.save(district(), path := str(tmp_path / "net.json"))
    assert main(["outages", path, "--ratio", "cs=1.45", "--out", str(tmp_path / "n-1.csv")]) == 0
    assert "3 of 7 outages within all limits" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "n-1.csv", index_col=["table", "id"])
    assert list(written) == COLUMNS and written.unserved_kg_s["valves", "tap"] == 4
    assert main(["outages", path, "--json", "--table", "valves", "--units", "kg/h"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["outages"]
    assert (row["table"], row["id"], row["unserved_kg_h"]) == ("valves", "tap", pytest.approx(4 * 3600))
    assert "14400 kg/h of demand" in row["message"]
    assert main(["outages", path, "--job", "simulate", "--effort", "local"]) == 2
