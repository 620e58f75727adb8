import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import gasjax
from gasjax._report.scenario_index import scenario_index
from tests.io.samples import CORE, quiet

pytestmark = quiet


def days(tmp_path, *names):
    rows = "".join(f'"{name}",{-10 - number}\n' for number, name in enumerate(names))
    (tmp_path / "days.csv").write_text("day,mill\n" + rows)
    return gasjax.load_scenarios(gasjax.load(CORE), tmp_path / "days.csv")


def index_of(count, **changes):
    return scenario_index(gasjax.load(CORE).replace(**changes), count).tolist()


def test_names_index_the_results(tmp_path):
    results = gasjax.simulate(gasjax.load(CORE), **days(tmp_path, "mild", "cold", "peak"))
    assert results.summary.index.tolist() == ["mild", "cold", "peak"]
    assert results.nodes.loc[("cold", "mill"), "injection_kg_s"] == -11
    assert results["peak"].injection_kg_s[2] == results[2].injection_kg_s[2] == -12
    assert results[["peak", "mild"]].summary.index.tolist() == ["peak", "mild"]
    assert results[1:]["cold"].injection_kg_s[2] == -11
    with pytest.raises(KeyError, match="did you mean 'peak'"):
        results["peek"]


@pytest.mark.parametrize("names", [("mild", "cold", "peak"), ("2031-03-01", "2031-01-01", "2031-02-01")])
def test_a_table_still_takes_the_numbers_of_named_scenarios(tmp_path, names):
    results = gasjax.simulate(gasjax.load(CORE), **days(tmp_path, *names))
    nodes, summary = results.nodes, pickle.loads(pickle.dumps(results.summary))
    assert summary.loc[1, "fuel_kw"] == summary.at[1, "fuel_kw"] == results.fuel_kw[1]
    assert summary.loc[[2, 0]].index.equals(summary.index[[2, 0]]) and len(summary.loc[0:1]) == 2
    for one in (nodes.loc[1], nodes.xs(1), nodes.xs(1, level="scenario")):
        assert one.loc["mill", "injection_kg_s"] == nodes.loc[(1, "mill"), "injection_kg_s"] == -11
    assert len(summary.loc[np.array([True, False, True])]) == 2


def test_dates_index_the_results_and_are_saved(tmp_path):
    results = gasjax.simulate(gasjax.load(CORE), **days(tmp_path, "30.01.2031", "31.01.2031", "01.02.2031"))
    assert results.summary.index.equals(pd.date_range("2031-01-30", periods=3))
    for day in ("2031-01-31", "31.01.2031", datetime.date(2031, 1, 31), np.datetime64("2031-01-31")):
        assert results[day].injection_kg_s[2] == -11
    assert len(results["2031-01"]) == len(results["2031-01-31":]) == 2
    for name, read in (
        ("out.csv", pd.read_csv),
        ("out.parquet", pd.read_parquet),
        ("out.xlsx", pd.read_excel),
    ):
        gasjax.save(results, tmp_path / name)
        assert pd.Timestamp(read(tmp_path / name)["scenario"][2]) == pd.Timestamp("2031-02-01")


def test_only_dates_with_one_reading_become_dates(tmp_path):
    assert index_of(2, **days(tmp_path, "01/02/2031", "01/03/2031")) == ["01/02/2031", "01/03/2031"]
    assert index_of(2, **days(tmp_path, "01/02/2031", "01/13/2031"))[0] == pd.Timestamp("2031-01-02")
    assert index_of(2, **days(tmp_path, "2030", "2040")) == [2030, 2040]


def test_names_follow_their_rows_or_are_dropped(tmp_path):
    changes = days(tmp_path, "a", "b", "c", "d")
    assert list(changes) == ["injection_kg_s"]
    loads = changes["injection_kg_s"]
    for same in (1.1 * loads, loads.copy(), pickle.loads(pickle.dumps(loads)), {"mill": loads[:, 2]}):
        assert index_of(4, injection_kg_s=same) == list("abcd")
    assert index_of(4, injection_kg_s=loads[::-1]) == list("dcba")
    for mixed in (loads.T, np.roll(loads, 1, 0), np.sort(loads, 0), np.eye(4)[::-1] @ loads):
        assert index_of(4, injection_kg_s=mixed) == [0, 1, 2, 3]
    assert type(loads.sum()) is np.float64 and jax.jit(lambda x: x[1, 2])(loads) == -11


def test_names_travel_with_the_network(tmp_path):
    net = gasjax.load(CORE).replace(**days(tmp_path, "a", "b"))
    for same in (
        net.replace(temperature_k=280),
        net.replace(injection_t_h={"mill": -3}),
        net.add(nodes=[{"id": "new"}]),
        net.remove(nodes=["mill"]),
        jax.tree.map(lambda leaf: leaf, net),
        pickle.loads(pickle.dumps(net)),
    ):
        assert scenario_index(same, 2).tolist() == ["a", "b"]
    assert scenario_index(net.replace(injection_kg_s=np.array(net.injection_kg_s)), 2).tolist() == [0, 1]


def test_a_compiled_function_is_shared_by_tables_but_their_names_are_not(tmp_path):
    traces = []

    @jax.jit
    def doubled(net):
        traces.append(1)
        return net.replace(injection_kg_s=2 * net.injection_kg_s)

    for names in ("ab", "cd"):
        net = gasjax.load(CORE).replace(**days(tmp_path, *names))
        assert scenario_index(doubled(net), 2).tolist() == [0, 1]
    assert len(traces) == 1
