"""Scenario tables as a planner types them."""

import numpy as np
import pandas as pd
import pytest

import gasjax
from tests.data import shared
from tests.io.samples import quiet, with_notices

pytestmark = quiet


@pytest.fixture(scope="module")
def net():
    nodes = [
        {"id": "Field", "injection_kg_s": 30},
        {"id": "CS1 Discharge"},
        {"id": "City", "injection_kg_s": -20},
        {"id": "Plant", "injection_kg_s": -10, "height_m": 1000},
    ]
    pipes = [
        {"id": f"to {end}", "from": "CS1 Discharge", "to": end, "resistance": 1} for end in ("City", "Plant")
    ]
    stations = [{"id": "CS1", "from": "Field", "to": "CS1 Discharge"}]
    gas = {"normal_density_kg_m3": 0.8, "calorific_value_mj_kg": 50}
    return gasjax.Network.from_tables(nodes, pipes, stations, gas=gas)


@pytest.fixture
def read(net, tmp_path):
    def loaded(text):
        (tmp_path / "days.csv").write_text(text, encoding="utf-8")
        return with_notices(gasjax.load_scenarios, net, tmp_path / "days.csv")

    return loaded


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Gas Day,City (t/h)\n2031-01-01,-36\n2031-01-02,-72\n", ""),
        ("Gas Day,City (t/h)\n2031-01-01,36\n2031-01-02,72\n", "read as demands"),
        ("day,city demand [Nm³/h]\na,45000\nb,90000\n", ""),
        ("day,demand_kg_s:City\na,10\nb,20\n", ""),
        ("day,Demand: City (kg/s),City supply (kg/s)\na,15,5\nb,20,0\n", ""),
        ("day,City\n,t/h\na,(36)\nb,(72)\n", ""),
        ("Daily demands in t/h\n\nday,City\na,36\nb,72\n", "in t/h"),
        ("day,City\na,-36\nb,-72\nAll flows are in t/h\n", "in t/h"),
        ("day,City,Total\na,-10,1\nb,-20,2\n", "left out"),
        ("day,City\na,-10\nb,-20\nAverage,-15\nMax,-10\n* forecast, not metered\n", "looks like the mean"),
        ("day,City\n1.1.2031,-10\nJanuary total,-310\n1.2.2031,-20\n", "looks like the sum"),
        ('day,City (Nm3/h),ratio:CS1\na,"-45,000",1.2\nb,"-90,000",1.25\n', ""),
        ("day\tCity (Nm3/h)\tratio:CS1\na\t-45.000\t1,2\nb\t-90.000\t1,25\n", ""),
    ],
)
def test_the_same_two_days(read, text, said):
    changes, notices = read(text)
    np.testing.assert_allclose(changes["injection_kg_s"], [[30, 0, -10, -10], [30, 0, -20, -10]])
    assert said in notices and bool(said) == bool(notices)


def test_scenarios_may_be_called_like_summaries(read):
    changes, notices = read("case,City\nMin,-5\nAverage,-10\nMax,-30\n")
    assert changes["injection_kg_s"][:, 2].tolist() == [-5, -10, -30] and not notices


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("day\tCity (Nm3/h)\na\t-180.500\n", "'-180.500' is ambiguous"),
        ("day,City,Plant\na,-5,3\n", "'Plant' are read as supplies"),
        ("day,City demand (kg/s)\na,5\nb,-3\n", "demands, which are not negative"),
    ],
)
def test_doubts_are_named(read, text, said):
    assert said in read(text)[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("day,City (mcm/d)\na,1\n", "a million or a thousand"),
        ("Demand in mcm/d\nday,City\na,1\n", "a million or a thousand"),
        ("day,Citty (MMSCFD)\na,1\n", r"did you mean 'City \(MMSCFD\)'"),
        ("day,City (t/h)\n,kg/s\na,1\n", "line 1, column 2"),
        ("day,City (psig)\na,1\n", "cannot be a load"),
        ("day,City pressure (psig)\na,1\n", "may be held or a limit"),
        ("day,City min pressure\na,1\n", "its unit is missing"),
        ("day,Field,City,CS1 Discharge\na,9,5,4\n", "may be a supply or a demand"),
    ],
)
def test_what_is_ambiguous_is_refused(read, text, cause):
    with pytest.raises(gasjax.InputError, match=cause):
        read(text)


def test_columns_in_words_and_the_newer_keys(net, read):
    columns = {
        "Plant Min Pressure (barg)": 30,
        "CS1 Discharge Pressure (bara)": 60,
        "CS1 efficiency": "82%",
        "in_service:to City": "no",
        "Outage: to Plant": "FALSE",
        "Field price ($/MWh)": 36,
        "Field max supply (t/h)": 360,
        "gas:Field": "methane 0.8 hydrogen 0.2",
        "City demand (MW)": 500,
        "Plant (kg/s)": -4,
        "Specific gravity": 0.6,
    }
    changes = read(f"{','.join(columns)}\n{','.join(map(str, columns.values()))}\n")[0]
    one = net.replace(**{name: values[0] for name, values in changes.items()})
    assert one.pressure_min_bar[3] == pytest.approx(30.89875, abs=5e-5)
    assert (one.setpoint_discharge_bar[0], one.efficiency[0]) == pytest.approx((60, 0.82))
    assert one.pipe_in_service.tolist() == [0, 1] and one.injection_max_kg_s[0] == pytest.approx(100)
    assert one.gas_hydrogen_mole_fraction[0] == pytest.approx(0.2)
    assert one.price_per_kg[0] == pytest.approx(one.gas_calorific_value_mj_kg[0] / 100)
    assert one.injection_mw[2] == -500 and one.injection_kg_s.tolist() == [30, 0, 0, -4]
    assert one.molar_mass_kg_kmol == pytest.approx(0.6 * 28.9647)


@pytest.mark.parametrize("ending", ["parquet", "xlsx"])
def test_demands_flags_and_dates_in_other_formats(net, tmp_path, ending):
    days = pd.date_range("2031-01-01", periods=2)
    frame = pd.DataFrame({"Gas Day": days, "City (t/h)": [36, 72], "CS1 in service": [True, False]})
    getattr(frame, "to_excel" if ending == "xlsx" else "to_parquet")(tmp_path / f"a.{ending}", index=False)
    changes = gasjax.load_scenarios(net, tmp_path / f"a.{ending}")
    assert changes["injection_kg_s"][:, 2].tolist() == pytest.approx([-10, -20])
    assert changes["station_in_service"].tolist() == [[1], [0]]
    assert changes["injection_kg_s"].labels.tolist() == ["2031-01-01", "2031-01-02"]


def test_formulas_that_were_never_computed():
    with pytest.raises(gasjax.InputError, match="(?s)cell B3: 'capital' is a formula.*cell B4"):
        gasjax.load_scenarios(gasjax.example("ring"), shared("faults", "tables", "uncomputed-formulas.xlsx"))


def with_storage(name, **own):
    loads = {"Field": 30, "City": -20, "Plant": -10}
    nodes = [{"id": node, "injection_kg_s": load} for node, load in loads.items()] + [{"id": name, **own}]
    pipes = [{"id": n["id"], "from": "Field", "to": n["id"], "resistance": 1} for n in nodes[1:]]
    return gasjax.Network.from_tables(nodes, pipes)


@pytest.mark.parametrize(
    ("name", "load", "text", "expected", "said"),
    [
        ("S", 5, "City,Plant,S\n20,10,4\n9,8,-3", [[30, -20, -10, 4], [30, -9, -8, -3]], "as a demand"),
        ("S", 0, "City,Plant,S\n9,8,-3", [[30, -9, -8, -3]], "as a demand"),
        ("S", -5, "City,Plant,S\n20,10,4\n9,8,-3", [[30, -20, -10, -4], [30, -9, -8, 3]], "as a supply"),
        ("S", -5, "City,S\n9,-3", [[30, -9, -10, 3]], "as a supply"),
        ("UGS 1", -50, "Plant,UGS 1\n9,-3", [[30, -20, -9, 3]], "as a supply"),
        # Where the table has all loads, only one sign of the storage balances them.
        ("S", 5, "Field,City,Plant,S\n14,9,8,-3", [[14, -9, -8, 3]], "as a supply"),
        ("S", -5, "Field,City,Plant,S\n20,9,8,-3", [[20, -9, -8, -3]], "as a demand"),
        # These are signed already.
        ("Storage", -50, "Plant,Storage\n-9,3", [[30, -20, -9, 3]], "read as supplies"),
        ("S", -5, "City,Plant,S\n-9,-8,3", [[30, -9, -8, 3]], "read as supplies"),
        ("S", -5, "Field,City,Plant,S\n1,9,8,-18", [[1, 9, 8, -18]], "read as supplies"),
    ],
)
def test_positive_demands_beside_a_storage(tmp_path, name, load, text, expected, said):
    (tmp_path / "days.csv").write_text(text)
    net = with_storage(name, injection_kg_s=load)
    changes, notices = with_notices(gasjax.load_scenarios, net, tmp_path / "days.csv")
    assert changes["injection_kg_s"].tolist() == expected and said in notices


def test_a_storage_may_first_turn_after_many_rows(tmp_path):
    (tmp_path / "days.csv").write_text("City,S\n" + "9,2\n" * 1500 + "9,-3\n")
    net = with_storage("S", injection_kg_s=-5, injection_min_kg_s=-6, injection_max_kg_s=6)
    assert gasjax.load_scenarios(net, tmp_path / "days.csv")["injection_kg_s"][-2:, 3].tolist() == [-2, 3]
