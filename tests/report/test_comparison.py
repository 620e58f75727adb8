import json

import numpy as np
import pandas as pd
import pytest

import gasjax
from gasjax._cli import main
from tests.report.sample import TABLES, batch, state

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def town(*pipes):
    nodes = [{"id": "well", "setpoint": {"pressure_bar": 50}}, {"id": "town", "injection_kg_s": -40}]
    rows = [{"id": id_, "from": tail, "to": head, "resistance": 1.0} for id_, tail, head in pipes]
    return gasjax.Network.from_tables(nodes, rows, gas=TABLES["gas"])


BEFORE = (("main", "well", "town"), ("old", "well", "town"))
AFTER = (("loop", "well", "town"), ("main", "town", "well"))


def test_elements_are_matched_by_id_and_a_turned_pipe_keeps_its_sense():
    after = gasjax.simulate(town(*AFTER), resistance={"loop": 1 / 9})
    found = gasjax.compare(gasjax.simulate(town(*BEFORE)), after)
    assert found.pipes["present"].to_dict() == {"loop": "added", "main": "both", "old": "removed"}
    flows = found.pipes.filter(like="flow_kg_s").to_numpy()
    np.testing.assert_allclose(flows, [[np.nan, 30, np.nan], [-20, -10, 10], [20, np.nan, np.nan]])
    rise = np.sqrt(2500 - 100) - np.sqrt(2500 - 400)
    assert found.nodes.loc["town", "pressure_bar_change"] == pytest.approx(rise)
    assert found.with_units("psig").nodes.loc["town", "pressure_psig_change"] == pytest.approx(
        rise / 0.06894757
    )
    assert found.stations.empty
    changed = repr(found).partition("Pipes")[0]
    assert "town" in changed and "well" not in changed


def test_the_summary_has_the_change_in_fuel_and_survives_a_failure(tmp_path):
    found = gasjax.compare(state(), state(0.9))
    assert found.summary.loc["change", "fuel_kw"] == pytest.approx(state(0.9).fuel_kw - state().fuel_kw)
    assert found.stations.loc["plain", "flow_kg_s_change"] == pytest.approx(-8)
    failed = gasjax.compare(state(), state(3.0))
    assert failed.to_dict()["summary"]["after"]["status"] == "infeasible" and "nan" not in repr(failed)
    gasjax.save(failed, tmp_path / "change.parquet")
    gasjax.save(found, tmp_path / "change", units="hp")
    assert "fuel_hp_change" in pd.read_csv(tmp_path / "change" / "stations.csv")


def test_only_single_results_can_be_compared():
    with pytest.raises(gasjax.InputError, match="not Network"):
        gasjax.compare(state(), state().network)
    with pytest.raises(gasjax.InputError, match="one scenario"):
        gasjax.compare(batch(1.0, 0.9), state())


def test_the_verb_solves_both(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gasjax.save(town(*BEFORE), "before.json")
    gasjax.save(town(*BEFORE).replace(injection_kg_s={"town": -80}), "after.json")
    assert main(["compare", "before.json", "after.json", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nodes"]["town"]["pressure_bar_after"] == pytest.approx(30)
    assert main(["compare", "before.json", "after.json", "--pressure", "well=30"]) == 1
    out, err = capsys.readouterr()
    assert "Summary" in out and "after.json" in err
