"""`gasjax batch` as a user runs it."""

import json
import os
import signal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gasjax
from gasjax._cli import batch_solver, main
from gasjax._io import batch_file
from gasjax._io.batch_parts import Parts
from tests.batch.study import PART_SIZE, finish, least_fuel_kw, start_command, town_bar, write_study

LOADS = np.linspace(10, 100, 100)
INPUTS = ["loads.csv", "net.json"]


def files_in(folder):
    return sorted(os.listdir(folder))


def check_whole(path, loads=LOADS):
    table = pd.read_parquet(path)
    assert table["scenario"].tolist() == list(range(len(loads)))
    np.testing.assert_allclose(table["pressure_bar:town"], town_bar(loads), rtol=1e-9)
    return table


def stop_at(monkeypatch, words, part):
    """Run until Ctrl-C comes during a part."""
    solve = batch_solver.Solver.solve

    def interrupted(solver, chunk):
        if chunk.start == part * PART_SIZE:
            raise KeyboardInterrupt
        return solve(solver, chunk)

    with monkeypatch.context() as patch:
        patch.setattr(batch_solver.Solver, "solve", interrupted)
        assert main(words) == 130


def test_simulate_to_parquet(tmp_path, solved_parts, capsys):
    assert main(write_study(tmp_path, LOADS)) == 0
    table = check_whole(tmp_path / "out.parquet")
    np.testing.assert_allclose(table["pipe_flow_kg_s:wide"], LOADS * 2 / 3)
    np.testing.assert_allclose(table["station_flow_kg_s:cs"], LOADS)
    assert set(table["status"]) == {"converged"} and len(solved_parts) == 7
    assert table["within_limits"].tolist() == (town_bar(LOADS) >= 45).tolist()
    assert f"In {np.sum(town_bar(LOADS) < 45)} a limit is broken" in capsys.readouterr().out
    assert files_in(tmp_path) == [*INPUTS, "out.parquet"]


def test_failures_keep_their_rows_and_are_summed_up(tmp_path, capsys):
    words = write_study(tmp_path, [50, 200, np.nan, 300, 60], "out.csv", ["007", "=1+1", "gap", "a,b", "é"])
    assert main([*words, "--json"]) == 1
    table = pd.read_csv(tmp_path / "out.csv", dtype={"scenario": str})
    assert table["scenario"].tolist() == ["007", "'=1+1", "gap", "a,b", "é"]
    assert table["status"].tolist() == ["converged", "infeasible", "not_solved", "infeasible", "converged"]
    np.testing.assert_allclose(table["pressure_bar:town"], town_bar([50, np.nan, np.nan, np.nan, 60]))
    assert "well" in table["message"][2] and "empty" in table["message"][2]
    summary = json.loads(capsys.readouterr().out)
    assert (summary["scenarios"], summary["failed"]) == (5, 3)
    assert summary["failures"][0]["first_scenarios"] == ["=1+1", "a,b"]
    assert "below zero" in summary["failures"][0]["message"]


def test_chosen_outputs_and_setpoints(tmp_path):
    words = write_study(tmp_path, LOADS)
    assert main([*words, "--ratio", "cs=1.5", "--outputs", "station_ratio,pressure_bar,status"]) == 0
    table = pd.read_parquet(tmp_path / "out.parquet")
    pressures = [f"pressure_bar:{node}" for node in ("well", "yard", "town")]
    assert list(table) == ["scenario", "status", "message", "station_ratio:cs", *pressures]
    np.testing.assert_allclose(table["pressure_bar:town"], town_bar(LOADS, 75))
    np.testing.assert_allclose(table["station_ratio:cs"], 1.5)


@pytest.mark.slow
def test_optimize_as_one_array(tmp_path):
    words = write_study(tmp_path, [50, 80, 200, 100])
    assert main([*words, "--job", "optimize", "--effort", "local", "--outputs", "fuel_kw"]) == 1
    table = pd.read_parquet(tmp_path / "out.parquet")
    np.testing.assert_allclose(table["fuel_kw"], least_fuel_kw(np.array([50, 80, np.nan, 100])), rtol=1e-6)
    assert list(table) == ["scenario", "status", "message", "fuel_kw"]


@pytest.mark.usefixtures("ctrl_c")
def test_modes_are_searched_scenario_by_scenario_with_earlier_plans_as_hints(tmp_path, monkeypatch):
    words = write_study(tmp_path, [80, 20, 200, 90, 10], modes=["active", "bypass"], idle_fuel_kw=100)
    hinted, optimize = [], gasjax.optimize

    def watched(net, *, hints, **options):
        hinted.append([plan.stations.loc["cs", "mode"] for plan in hints])
        plan = optimize(net, hints=hints, **options)
        if len(hinted) == 5:
            # As a search does that answers Ctrl-C with its best plan so far.
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
        return plan

    monkeypatch.setattr(gasjax, "optimize", watched)
    assert main([*words, "--job", "optimize"]) == 130
    assert main([*words, "--job", "optimize", "--resume"]) == 1
    assert hinted == [[], ["active"], ["bypass", "active"], ["bypass", "active"], ["active", "bypass"], []]
    table = pd.read_parquet(tmp_path / "out.parquet")
    expected = [100 + least_fuel_kw(80), 0, np.nan, 100 + least_fuel_kw(90), 0]
    np.testing.assert_allclose(table["fuel_kw"], expected, rtol=1e-6, atol=1e-6)
    assert table["station_mode:cs"].fillna("").tolist() == ["active", "bypass", "", "active", "bypass"]
    assert table["status"][2] == "infeasible"


def test_a_killed_run_goes_on_with_no_row_lost_or_doubled(tmp_path, solved_parts):
    words = write_study(tmp_path, LOADS)
    (tmp_path / "out.parquet").write_text("an earlier result")
    ((status, _, errors),) = finish(start_command(words, dies_at_part=3))
    assert status == -signal.SIGKILL, errors
    assert (tmp_path / "out.parquet").read_text() == "an earlier result"
    assert main([*words, "--resume"]) == 0
    assert solved_parts == [48, 64, 80, 96]
    check_whole(tmp_path / "out.parquet")
    assert files_in(tmp_path) == [*INPUTS, "out.parquet"]


def test_a_full_disk_while_joining_loses_nothing(tmp_path, solved_parts, monkeypatch, capsys):
    def full(path, tables):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    words = write_study(tmp_path, LOADS)
    with monkeypatch.context() as patch:
        patch.setattr(batch_file, "_write_parquet", full)
        assert main(words) == 2
    assert "No space left" in capsys.readouterr().err and not (tmp_path / "out.parquet").exists()
    assert main([*words, "--resume"]) == 0 and len(solved_parts) == 7
    check_whole(tmp_path / "out.parquet")


@pytest.mark.parametrize(
    ("loads", "more", "named"),
    [
        (np.where(np.arange(100) == 20, 5, LOADS), [], "scenarios 17 to 32"),
        (LOADS[:16], [], "the number of scenarios"),
        (LOADS, ["--ratio", "cs=1.5"], "the network"),
        (LOADS, ["--outputs", "fuel_kw"], "the options"),
    ],
)
def test_resume_refuses_changed_inputs(tmp_path, solved_parts, monkeypatch, capsys, loads, more, named):
    stop_at(monkeypatch, write_study(tmp_path, LOADS), part=3)
    assert "--resume" in capsys.readouterr().err
    assert main([*write_study(tmp_path, loads), *more, "--resume"]) == 2
    assert f"{named} changed" in capsys.readouterr().err
    assert main([*write_study(tmp_path, LOADS), "--resume"]) == 0 and len(solved_parts) == 7
    check_whole(tmp_path / "out.parquet")


def test_without_resume_it_starts_again_and_keeps_a_users_files(tmp_path, solved_parts, monkeypatch, capsys):
    stop_at(monkeypatch, write_study(tmp_path, LOADS), part=3)
    (tmp_path / "out.parquet.unfinished" / "notes.txt").touch()
    assert main(write_study(tmp_path, LOADS / 2)) == 0
    check_whole(tmp_path / "out.parquet", LOADS / 2)
    assert "dropped" in capsys.readouterr().err
    assert files_in(tmp_path / "out.parquet.unfinished") == ["notes.txt"]


def test_a_damaged_part_is_solved_again(tmp_path, solved_parts, monkeypatch):
    words = write_study(tmp_path, LOADS)
    stop_at(monkeypatch, words, part=3)
    os.truncate(min((tmp_path / "out.parquet.unfinished").glob("*.arrow")), 500)
    assert main([*words, "--resume"]) == 2
    assert main([*words, "--resume"]) == 0 and solved_parts.count(0) == 2
    check_whole(tmp_path / "out.parquet")


def test_two_runs_cannot_write_one_file(tmp_path, capsys):
    words = write_study(tmp_path, LOADS)
    with Parts(tmp_path / "out.parquet").owned({}, resume=False):
        assert main(words) == 2
    assert "another run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("more", "named"),
    [
        (["--out", "out.txt"], ".parquet or .csv"),
        (["--out", "loads.csv"], "replace an input"),
        (["--out", "nowhere/out.csv"], "does not exist"),
        (["--scenarios", "missing.csv"], "missing.csv"),
        (["--outputs", "presure_bar"], "did you mean 'pressure_bar'"),
        (["--effort", "local"], "--job optimize"),
        (["--job", "optimize", "--ratio", "cs=1.2"], "--ratio"),
        (["--job", "optimize", "--effort", "prove", "--time-limit", "-1"], "time_limit_s"),
        (["--job", "optimize", "--effort", "prove", "--mode", "sc=active"], "'sc'"),
        (["--coordinator", "nowhere"], "HOST:PORT"),
    ],
)
def test_bad_usage_is_named_and_leaves_nothing(tmp_path, monkeypatch, capsys, more, named):
    monkeypatch.chdir(tmp_path)
    assert main([*write_study(tmp_path, LOADS), *more]) == 2
    assert named in capsys.readouterr().err and files_in(tmp_path) == INPUTS


@pytest.mark.parametrize("name", ["out.parquet", "out.csv"])
def test_joining_holds_few_parts_at_a_time(tmp_path, monkeypatch, name):
    monkeypatch.setattr(batch_file, "_GROUP_BYTES", 2**16)
    before, held = pa.total_allocated_bytes(), []

    def parts():
        for number in range(100):
            held.append(pa.total_allocated_bytes() - before)
            yield pa.table({"scenario": range(2000 * number, 2000 * (number + 1)), "status": ["a"] * 2000})

    batch_file.writer_for(tmp_path / name)(tmp_path / name, parts())
    read = pd.read_csv if name.endswith("csv") else pd.read_parquet
    assert read(tmp_path / name)["scenario"].tolist() == list(range(200_000))
    assert max(held[50:]) <= 1.5 * max(held[:20])
