import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import gasjax
from gasjax._cli import main
from gasjax._model.check import Violation
from gasjax._optimize.diagnosis import Diagnosis
from gasjax._report import wording
from gasjax._report.measures import Measures
from gasjax._report.sensitivity import Sensitivities
from tests.report.sample import TOWN, YARD, batch, network, state

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

PSI, HP, AIR = 0.0689475729, 0.745699872, 1.01325
# A million cubic feet a day of the ideal gas of 18 kg/kmol, at 60 °F and one atmosphere, in kg/s.
MMSCFD = 1e6 * 0.3048**3 / 86400 * 101325 * 18 / (8314.462618 * 288.705556)


def psig(bar):
    return (bar - AIR) / PSI


def typed():
    """The same network, with a limit and a load that were typed in American units."""
    return network().replace(pressure_max_psig={YARD: psig(64)}, injection_mmscfd={"well": 80 / MMSCFD})


def test_columns_take_the_units_name_and_arrays_keep_theirs():
    us = state().with_units("us")
    assert us.nodes.loc[YARD, "pressure_psig"] == pytest.approx(psig(65))
    assert us.pipes.loc["main", "flow_mmscfd"] == pytest.approx(-80 / MMSCFD)
    assert us.pipes.loc["main", "pressure_drop_psi"] == pytest.approx(state().pipe_pressure_drop_bar[0] / PSI)
    assert us.stations["power_hp"].to_numpy() == pytest.approx(state().station_power_kw / HP)
    assert us.to_dict()["fuel_hp"] == us.summary["fuel_hp"][0] == pytest.approx(state().fuel_kw / HP)
    (broken,) = us.to_dict()["violations"]
    assert (broken["limit"], broken["unit"]) == ("pressure_max_psig", "psig")
    assert (broken["bound"], broken["excess"]) == pytest.approx((psig(64), 1 / PSI))
    np.testing.assert_array_equal(us.pressure_bar, state().pressure_bar)
    assert "pressure_bar" in state().nodes and "pressure_bar" in us.with_units("si").nodes


def test_people_read_the_units_typed_and_programs_the_released_ones():
    result = gasjax.State(typed(), state()._solution)
    assert all(word in repr(result) for word in ("pressure_psig", "flow_mmscfd", "fuel_kw"))
    assert " bar" not in repr(result) and "kg/s" not in repr(result)
    (broken,) = result.violations
    assert (broken.limit, broken.value) == ("pressure_max_bar", pytest.approx(65))
    assert str(broken).endswith(f"{psig(65):.6g} psig is above its pressure_max_psig of {psig(64):.6g} psig")
    assert "psig" not in json.dumps(result.to_dict()) and "pressure_bar" in result.nodes
    assert "pressure_psig" in result.with_units("input").nodes


def test_units_stay_with_a_batchs_scenarios_and_through_pickling():
    results = batch(1.0, 3.0, 0.9).with_units(["barg", "t/h"])
    assert results.nodes.loc[(2, TOWN), "injection_t_h"] == pytest.approx(-72 * 3.6)
    assert results.summary["within_limits"].tolist() == [False] * 3
    assert "2 of the 2 solved break limits" in repr(results)
    for copy in (results[0], pickle.loads(pickle.dumps(results[0])), jax.tree.map(np.asarray, results[0])):
        assert copy.nodes.loc[YARD, "pressure_barg"] == pytest.approx(65 - AIR)


def test_an_entry_with_its_own_gas_and_the_exit_that_gets_it_are_measured_as_that_gas():
    light = network().replace(gas={"well": {"molar_mass_kg_kmol": 9, "calorific_value_mj_kg": 60}})
    result = gasjax.State(light, state()._solution)
    loads = result.with_units("us").nodes["injection_mmscfd"]
    assert loads[["well", TOWN]].tolist() == pytest.approx([160 / MMSCFD, -160 / MMSCFD])
    assert result.with_units("GJ/s").nodes.loc["well", "injection_gj_s"] == pytest.approx(80 * 60 / 1000)
    assert Measures(light, ("us",)).supply(result.injection_kg_s) == pytest.approx(160)


def test_a_gauge_measures_against_the_air_at_its_own_height():
    result = gasjax.State(network().replace(height_m={YARD: 1000}), state()._solution).with_units("barg")
    # The standard atmosphere has 898.75 hPa at 1,000 m.
    assert result.nodes.loc[YARD, "pressure_barg"] == pytest.approx(65 - 0.89875, abs=1e-4)
    assert result.stations.loc["plain", ["from_barg", "to_barg"]].tolist() == pytest.approx(
        [51 - AIR, 65 - 0.89875], abs=1e-4
    )


@pytest.mark.parametrize(("units", "shown"), [("si", "1.03442 1.03420"), ("mbarg", "21.170 20.950")])
def test_a_millibar_network_shows_its_differences(units, shown):
    pressure = np.array([1.03625, 1.03442, *[1.0342] * 7])
    solution = state()._solution._replace(pressure_bar=pressure, injection_kg_s=np.full(9, -6.7e-4))
    words = repr(gasjax.State(network(), solution).with_units(units)).split()
    assert {*shown.split(), "-0.0006700"} <= set(words)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("holds node 'well' at 51 bar", f"holds node 'well' at {psig(51):.5g} psig"),
        ("supply 80 kg/s, and 1,000 kW", f"supply {80 / MMSCFD:.5g} MMSCFD, and {1000 / HP:.5g} hp"),
        ("a drop of 2 bar", f"a drop of {2 / PSI:.5g} psi"),
        ("from 2 to 5 bar", f"from {2 / PSI:.5g} to {5 / PSI:.5g} psi absolute"),
        ("the network's pipe '40 bar main' takes 3 bar² and 5 kW per unit", None),
    ],
)
def test_a_message_is_converted_but_no_id_in_it(ours, theirs):
    assert wording.sentence(Measures(network(), ("us",)), ours) == (theirs or ours)


def test_errors_and_notices_follow_the_units_typed():
    unheld = typed().replace(setpoint_pressure_bar={"well": None}, pressure_max_psig={"well": 725})
    with pytest.warns(gasjax.Notice, match="holds node 'well' at 725 psig"):
        gasjax.simulate(unheld)
    with pytest.raises(gasjax.InputError, match="supply 400 MMSCFD"):
        gasjax.simulate(unheld, injection_mmscfd={"well": 400})


def test_a_diagnosis_advises_limits_that_can_be_typed_back():
    broken = Violation("nodes", TOWN, "pressure_min_bar", 44.0, 45.0, "bar", 1.0)
    diagnosis = Diagnosis(True, (broken,), (), {"pressure_min_bar": {TOWN: 43.999}}, 0.9)
    failed = state(3.0)._solution
    plan = gasjax.Plan(typed(), failed, np.float64(np.nan), f"{diagnosis}\nIt lacks 80 kg/s.", diagnosis)
    assert " bar" not in plan.message and f"{80 / MMSCFD:.5g} MMSCFD" in plan.message
    assert str(plan.diagnosis) in plan.message and plan.diagnosis.relaxation == diagnosis.relaxation
    advice = plan.with_units("us").to_dict()["diagnosis"]["relaxation"]
    assert f"to {advice['pressure_min_psig'][TOWN]:g}" in plan.message
    assert 43.9989 < network().replace(**advice).pressure_min_bar[-1] <= 43.999


def test_a_derivative_changes_both_its_units():
    nodes = pd.Index(network().node_ids, name="id")
    limit = {"element": "node", "limit": "pressure_min_bar", "bound": 45.0, "unit": "bar"}
    tables = {
        "nodes": pd.DataFrame({"marginal_fuel_kw_per_kg_s": 100.0}, nodes),
        "limits": pd.DataFrame(limit | {"saving_kw_per_unit": 7.0}, [TOWN]),
        "pressure_by_injection": pd.DataFrame({"well": 2.0}, nodes),
        "pressure_by_setpoint": pd.DataFrame({"bar_per_pressure_bar of well": 1.3}, nodes),
    }
    us = Sensitivities(state(), tables).with_units("us")
    assert us.nodes.loc[TOWN, "marginal_fuel_hp_per_mmscfd"] == pytest.approx(100 / HP * MMSCFD)
    assert us.limits.loc[TOWN, ["bound", "saving_hp_per_unit"]].tolist() == pytest.approx(
        [psig(45), 7 / HP * PSI]
    )
    assert us.pressure_by_injection.loc[TOWN, "well"] == pytest.approx(2 / PSI * MMSCFD)
    assert us.pressure_by_setpoint.loc[TOWN, "psi_per_pressure_psig of well"] == pytest.approx(1.3)


@pytest.mark.parametrize("name", ["net.json", "net.xlsx", "net.geojson"])
def test_a_network_saved_in_other_units_is_the_same_network(tmp_path, name):
    net = gasjax.example("regional")
    gasjax.save(net, tmp_path / name, units="us")
    again = gasjax.load(tmp_path / name)
    for key, values in net._numbers.items():
        np.testing.assert_allclose(again._numbers[key], values, rtol=1e-12, atol=1e-12, err_msg=key)
    if name == "net.xlsx":
        assert {"length_mi", "diameter_in"} <= set(pd.read_excel(tmp_path / name, "pipes"))


def test_the_command_takes_units(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gasjax.save(network(), "line.json")
    assert main(["simulate", "line.json", "--units", "psig,hp", "--json", "--out", "out.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["nodes"][YARD]["pressure_psig"] == pytest.approx(psig(65))
    assert "power_hp" in pd.read_csv("out.csv")
    (tmp_path / "days.csv").write_text("scenario,setpoint_pressure_bar:well\nlow,51\nhigh,52\n")
    words = (
        "batch line.json --scenarios days.csv --out out.csv --units us --outputs pressure_psig,line_pack_kg"
    )
    assert main(words.split()) == 0
    assert pd.read_csv("out.csv")["pressure_psig:well"].tolist() == pytest.approx([psig(51), psig(52)])
    assert main(["simulate", "line.json", "--units", "furlongs"]) == 2
    assert "'furlongs'" in capsys.readouterr().err


@pytest.mark.parametrize(("units", "message"), [(5, "must be"), ([], "must be"), ("MMBtu/d", "calorific")])
def test_units_that_cannot_be_used_are_refused(units, message):
    result = gasjax.State(network().replace(calorific_value_mj_kg=None), state()._solution)
    with pytest.raises(gasjax.InputError, match=message):
        result.with_units(units)
