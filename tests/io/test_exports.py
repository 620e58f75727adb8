import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import gasjax
from gasjax._cli import main
from tests.io.samples import CORE, EXTENDED, GASLIB, quiet

pytestmark = quiet


@pytest.fixture(scope="module")
def state():
    return gasjax.simulate(gasjax.load(CORE))


def read_table(path, table):
    if path.suffix == ".xlsx":
        return pd.read_excel(path, table, dtype={"id": str})
    if path.suffix == ".parquet":
        return pd.read_parquet(path).query("table == @table")
    whole = pd.read_csv(
        path if path.suffix else path / f"{table}.csv", dtype={"id": str}, float_precision="round_trip"
    )
    return whole.query("table == @table") if path.suffix else whole


@pytest.mark.parametrize("name", ["state.xlsx", "state.csv", "state.parquet", "state"])
def test_a_result_is_written_to_the_last_digit(tmp_path, state, name):
    gasjax.save(state, tmp_path / name)
    nodes, pipes = (read_table(tmp_path / name, table) for table in ("nodes", "pipes"))
    assert list(nodes["id"]) == ["Quelle Süd", "007", "mill", "harbour"]
    assert list(nodes.pressure_bar) == list(state.pressure_bar)
    assert list(pipes.flow_kg_s) == list(state.pipe_flow_kg_s)
    assert list(read_table(tmp_path / name, "summary").status) == ["converged"]


@pytest.mark.parametrize("name", ["states.xlsx", "states.csv", "states.parquet", "states"])
def test_a_batch_with_a_failed_scenario_is_written(tmp_path, name):
    states = gasjax.simulate(gasjax.load(CORE), setpoint_ratio=np.array([[1.25], [-1.0], [1.3]]))
    gasjax.save(states, tmp_path / name)
    nodes = read_table(tmp_path / name, "nodes")
    assert list(nodes.scenario) == [0] * 4 + [1] * 4 + [2] * 4
    np.testing.assert_array_equal(nodes.pressure_bar.astype(float), np.ravel(states.pressure_bar))


def test_a_result_as_json(tmp_path, state):
    gasjax.save(state, tmp_path / "state.json")
    assert json.loads((tmp_path / "state.json").read_bytes()) == state.to_dict()


def test_results_and_a_networks_tables_do_not_overwrite_each_other(tmp_path, state):
    net = gasjax.load(CORE)
    for first, second, name in ((net, state, "net"), (state, net, "state")):
        gasjax.save(first, tmp_path / name)
        with pytest.raises(gasjax.InputError, match="would overwrite"):
            gasjax.save(second, tmp_path / name)
    assert gasjax.load(tmp_path / "net") == net


def test_networkx_there_and_back():
    for net in (gasjax.load(EXTENDED), gasjax.load(GASLIB), gasjax.example("ring")):
        assert gasjax.from_networkx(gasjax.to_networkx(net)) == net
    graph = gasjax.to_networkx(gasjax.load(CORE))
    assert graph.edges["007", "mill", "upper"] == {
        "id": "upper",
        "resistance": 0.35,
        "kind": "pipe",
        "row": 0,
    }


def test_a_users_own_graph():
    graph = nx.path_graph(3)
    nx.set_edge_attributes(graph, 0.5, "resistance")
    nx.set_node_attributes(graph, {0: 5, 2: -5}, "injection_kg_s")
    net = gasjax.from_networkx(graph, gas="methane")
    assert net.pipe_ids == ("0-1", "1-2") and net.injection_kg_s.tolist() == [5, 0, -5]
    graph.add_edge(3, 2, kind="station")
    with pytest.raises(gasjax.InputError, match="needs a directed graph"):
        gasjax.from_networkx(graph)


def test_convert(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("GASJAX_CACHE_DIR", "off")
    monkeypatch.chdir(tmp_path)
    assert main(["convert", str(GASLIB), "--out", "net.xlsx"]) == 0
    assert main(["convert", "net.xlsx", "tables"]) == 0
    assert main(["convert", "tables", "net.json", "--pressure", "north=50"]) == 0
    assert gasjax.load("net.json") == gasjax.load(GASLIB).replace(setpoint_pressure_bar={"north": 50})
    assert main(["convert", "net.json", "net.m"]) == 0
    assert "matgas cannot hold machines" in capsys.readouterr().err
    for arguments in (
        ["net.json"],
        ["net.json", "net.json"],
        ["net.json", "net.pdf"],
        ["net.json", "tables"],
    ):
        assert main(["convert", *arguments]) == 2
