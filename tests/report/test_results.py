import json
import pickle
import subprocess
import sys
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._model import outputs
from gasjax._report import text
from tests.report.sample import RT, TOWN, YARD, Z, batch, head, network, state

SUCTION = np.sqrt(65**2 - 0.25 * 80**2) - 2
VOLUME = 80 * Z * RT / (SUCTION * 1e5)
EFFICIENCY = 0.6 + 0.2 * VOLUME - 0.05 * VOLUME**2
FUELS = [80 * head(1.3) / 0.8, 1000 + 2 * 80 * head(1.25) / EFFICIENCY, 0]
OVERLOAD = 3.0


def test_arrays_follow_the_order_and_direction_of_the_file():
    result = state()
    assert (result.status, result.ok, result.message) == ("converged", True, "")
    assert result.pipe_flow_kg_s == pytest.approx([-80])
    assert result.station_flow_kg_s == pytest.approx([80, 80, 0])
    assert result.resistor_flow_kg_s == pytest.approx([80, -80])
    assert result.station_fuel_kw == pytest.approx(FUELS)
    assert result.fuel_kw == pytest.approx(sum(FUELS))


def test_the_document_is_strict_json_with_every_table():
    found = json.loads(json.dumps(state().to_dict(), allow_nan=False))
    assert found["lower_bound_kw"] is None
    assert found["fuel_kg_s"] == pytest.approx(sum(FUELS) / 50_000)
    assert found["nodes"][YARD] == pytest.approx({"pressure_bar": 65, "injection_kg_s": 0})
    assert found["stations"]["plain"]["ratio"] == pytest.approx(1.3)
    assert [row["mode"] for row in found["stations"].values()] == ["active", "active", "closed"]
    assert found["valves"] == {"gate": {"mode": "open", "flow_kg_s": pytest.approx(80)}}
    assert found["control_valves"] == {"city": {"mode": "active", "flow_kg_s": pytest.approx(80)}}
    assert found["short_pipes"] == {"stub": {"flow_kg_s": pytest.approx(80)}}
    (broken,) = found["violations"]
    assert (broken["id"], broken["limit"], broken["excess"]) == (YARD, "pressure_max_bar", pytest.approx(1))


def test_only_running_machines_are_listed_with_their_points():
    assert list(state().machines.index) == ["turbo"]
    point, lift = state().machines.loc["turbo"], head(1.25)
    expected = {
        "suction_bar": SUCTION,
        "volume_flow_m3_s": VOLUME,
        "head_kj_kg": lift,
        "speed_rpm": np.sqrt((lift + VOLUME**2) / 8e-7),
        "efficiency": EFFICIENCY,
        "fuel_kw": FUELS[1],
        "surge_distance_kj_kg": 16 * VOLUME**2 - lift,
        "surge_margin": 1 - np.sqrt(lift / 16) / VOLUME,
    }
    assert point[list(expected)].to_dict() == pytest.approx(expected)


def test_a_failure_shows_no_number():
    result = state(OVERLOAD)
    found = result.to_dict()
    assert (found["status"], found["fuel_kw"], found["machines"]) == ("infeasible", None, {})
    assert set(found["stations"]["plain"].values()) == {None}
    assert text.printable(result.message) in repr(result)
    assert "nan" not in repr(result)


def test_fuel_is_nan_after_a_failure_even_without_stations():
    net = gasjax.Network.from_tables([{"id": "a"}], gas=network().to_tables()["gas"])
    solution = batch(1.0, OVERLOAD)._solution._replace(station_fuel_kw=np.zeros((2, 0)))
    np.testing.assert_array_equal(gasjax.State(net, solution).fuel_kw, [0, np.nan])


def test_a_batch_is_a_sequence_of_its_scenarios():
    results = batch(1.0, OVERLOAD, 0.9)
    assert list(results.status) == ["converged", "infeasible", "converged"]
    assert "1 of 3 scenarios failed" in repr(results)
    assert list(results.summary["message"].map(bool)) == [False, True, False]
    assert results[-1].to_dict() == state(0.9).to_dict()
    assert results[2].network == state(0.9).network
    assert len(results[results.ok]) == 2
    assert [len(found) for found in results.violations] == [1, 0, 1]
    assert results.nodes.loc[(2, TOWN), "injection_kg_s"] == pytest.approx(-72)
    assert list(results.machines.index) == [(0, "turbo"), (2, "turbo")]
    assert results.stations.loc[(2, "plain"), "ratio"] == pytest.approx(1.3)
    assert repr(results[:0]).endswith("0 scenarios: empty")
    with pytest.raises(TypeError, match="one scenario"):
        len(state())


def test_status_and_fuel_pass_through_transforms():
    solutions = batch(1.0, OVERLOAD)._solution

    def read(solution):
        result = gasjax.State(network(), solution)
        return result.status, result.status == "converged", result.fuel_kw

    status, converged, fuel = jax.jit(jax.vmap(read))(solutions)
    assert list(status) == ["converged", "infeasible"]
    assert (status != "infeasible").tolist() == converged.tolist() == [True, False]
    np.testing.assert_allclose(fuel, [sum(FUELS), np.nan])
    with pytest.raises(gasjax.InputError, match="no status"):
        _ = status == "solved"


def test_a_plan_survives_jit_and_pickling():
    plan = gasjax.Plan(network(), state()._solution, np.float64(0.99 * sum(FUELS)), "said", options={})
    for copy in (jax.jit(lambda plan: plan)(plan), pickle.loads(pickle.dumps(plan))):
        assert (copy.message, copy.status) == ("said", "converged")
        assert "gap 1.00%" in repr(copy)


def test_outputs_keep_only_what_was_asked_for():
    kept = outputs.select(state()._solution, ["fuel_kw", "pipe_flow_kg_s"])
    result = gasjax.State(network(), kept)
    assert result.fuel_kw == state().fuel_kw
    assert list(result.tables) == ["summary", "pipes", "stations", "short_pipes"]
    assert "plain" in repr(result)
    with pytest.raises(gasjax.InputError, match="`outputs` left it out"):
        _ = result.pressure_bar
    with pytest.raises(gasjax.InputError, match="did you mean 'pressure_bar'"):
        outputs.checked("pressure")


def test_ids_stay_text():
    assert "\x1b" not in repr(state())
    assert r"[bold]\x1b[31m=é" in repr(state())
    page = ElementTree.fromstring(f"<div>{state()._repr_html_()}</div>")
    assert TOWN in [cell.text for cell in page.iter("td")]
    assert not list(page.iter("script"))


@given(st.lists(st.tuples(st.text(), st.floats()), min_size=1, max_size=5))
def test_any_row_is_one_line_of_text_and_one_row_of_html(rows):
    lines = text.table("", ["id", "flow_kg_s"], rows).split("\n")
    assert len(lines) == len(rows) + 1
    assert all(line.isprintable() for line in lines)
    table = ElementTree.fromstring(text.html_table("", ["id", "flow_kg_s"], rows))
    assert [row[0].text or "" for row in table.find("tbody")] == [text.printable(row[0]) for row in rows]


def test_the_command_imports_neither_pandas_nor_matplotlib():
    code = "import sys, gasjax._cli.solving, gasjax._api.optimize, gasjax._io.loading; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"pandas", "matplotlib"} & set(modules.split())
