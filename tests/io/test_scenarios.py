import shutil

import numpy as np
import pandas as pd
import pytest

import gasjax
from gasjax._io.scenarios import count_scenarios, iter_scenarios
from tests.data import shared
from tests.io.samples import CORE, EXTENDED, GASLIB, edited, quiet, with_notices

pytestmark = quiet


def written(tmp_path, text):
    (tmp_path / "days.csv").write_text(text, encoding="utf-8")
    return tmp_path / "days.csv"


@pytest.mark.parametrize("ending", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("skip", [0, 31, 100])
def test_chunks_have_the_asked_size_and_resume_anywhere(tmp_path, ending, skip):
    loads = np.random.default_rng(0).uniform(-50, 50, (100, 2)).round(9)
    frame = pd.DataFrame(loads, columns=["harbour", "007"], index=[f"{i:03}" for i in range(100)])
    path = tmp_path / f"days.{ending}"
    options = {"row_group_size": 13} if ending == "parquet" else {}
    getattr(frame, "to_excel" if ending == "xlsx" else f"to_{ending}")(path, **options)
    chunks = list(iter_scenarios(gasjax.load(CORE), path, size=30, skip=skip))
    assert [(c.start, len(c)) for c in chunks] == [(i, min(30, 100 - i)) for i in range(skip, 100, 30)]
    assert [name for chunk in chunks for name in chunk.names] == list(frame.index[skip:])
    found = [row.tolist() for chunk in chunks for row in chunk.changes["injection_kg_s"]]
    assert found == [[61.5, second, -20.25, first] for first, second in loads[skip:]]
    assert count_scenarios(path) == (None if ending == "xlsx" else 100)


def test_any_attribute_can_be_a_column(tmp_path):
    header = (
        "mode:gate,station_mode:works,configuration:works,modes:reducer,pressure_min_barg:g,length_km.main"
    )
    rows = "Open,bypass,side by side,active bypass,30,50,10\n,,,,,,\t\n,closed,,,,,"
    net = gasjax.load(EXTENDED)
    changes = gasjax.load_scenarios(net, written(tmp_path, f"{header},temperature_c\n{rows}"))
    first, second = (net.replace(**{name: values[i] for name, values in changes.items()}) for i in (0, 1))
    assert second == net.replace(station_mode="closed")
    # The node lies 12 m below the sea, where the air weighs 1.44 mbar more.
    assert first.pressure_min_bar[-1] == pytest.approx(31.01325 + 0.00144, abs=1e-5)
    assert first == net.replace(
        valve_mode="open",
        station_mode="bypass",
        station_configuration={"works": "side by side"},
        control_valve_modes=["active", "bypass"],
        pressure_min_barg={"g": 30},
        length_km=50,
        temperature_k=283.15,
    )


def test_ids_that_are_numbers_do_not_make_data_a_header(tmp_path):
    net = gasjax.Network.from_tables([{"id": name} for name in "123"])
    found = gasjax.load_scenarios(net, written(tmp_path, "Loads of 2031\n2,3\n1,2\n3,1\n"))
    assert found["injection_kg_s"].tolist() == [[0, 1, 2], [0, 3, 1]]
    with pytest.raises(gasjax.InputError, match="'33' is neither"):
        gasjax.load_scenarios(net, written(tmp_path, "2,33\n1,2\n3,1\n"))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("x,abc,1.2,active", "column 2: 'mill' is 'abc'"),
        ("x,,1.2,active", "'mill' is empty"),
        ("x,-5,nan,active", "'ratio:booster' is 'nan'"),
        ("x,inf,1.2,active", "must be a finite number"),
        ("x,-5,-1,active", "must be a finite number above 0"),
        ("x,-5,1.2,running", "must be one of active, bypass, closed"),
        ("x,-5,1,2,active", "column 5 holds a value"),
        ("x,-5", "it has 2 cells"),
        ('"x,-5,1.2,active', "quotation mark"),
        ('x,"-5"0,1.2,active', "quotation mark"),
    ],
)
def test_a_bad_row_fails_alone(tmp_path, row, cause):
    good = [f"day {i},{-i},1.5,active" for i in range(80)]
    text = "\n".join(["scenario,mill,ratio:booster,mode:booster", *good[:50], row, *good[50:]])
    (chunk,) = iter_scenarios(gasjax.load(CORE), written(tmp_path, text))
    assert list(chunk.errors) == [50] and "line 52" in chunk.errors[50] and cause in chunk.errors[50]
    assert np.isnan(chunk.changes["injection_kg_s"][50]).all()
    assert np.delete(chunk.changes["injection_kg_s"][:, 2], 50).tolist() == [-i for i in range(80)]


@pytest.mark.parametrize("text", ["ratio:booster\n1.25\nhigh\n1.3\n", "mode:booster\nactive\noff\nbypass\n"])
def test_a_bad_row_is_not_solved_with_the_networks_own_setpoint(tmp_path, text):
    net = gasjax.load(CORE)
    changes, notices = with_notices(gasjax.load_scenarios, net, written(tmp_path, text))
    assert "1 of 3 scenarios" in notices and "line 3" in notices
    assert gasjax.simulate(net, **changes).ok.tolist() == [True, False, True]


def test_rows_of_units_and_of_totals_are_named(tmp_path):
    net = gasjax.load(CORE)
    found = gasjax.load_scenarios(net, written(tmp_path, "day,mill\n,[t/h]\n1,-900\n"))
    assert found["injection_kg_s"][:, 2].tolist() == pytest.approx([-250])
    path = written(tmp_path, "day,mill\n1,-9\n2,-8\nSum,-17\n")
    assert "line 4: 'Sum' looks like the sum" in with_notices(gasjax.load_scenarios, net, path)[1]


def test_a_faulty_header_is_refused_at_once(tmp_path):
    path = written(tmp_path, "scenario,harbor,mill,injection_kg_s:mill,ratio:none,ration:booster\n")
    with pytest.raises(gasjax.InputError) as caught:
        iter_scenarios(gasjax.load(CORE), path)
    causes = "did you mean 'harbour'", "repeats column 'mill'", "names no station", "names no attribute"
    assert all(cause in problem for cause, problem in zip(causes, caught.value.problems, strict=True))


def assert_as_if_loaded(net, changes, index, expected):
    found = net.replace(**{name: values[index] for name, values in changes.items()})
    for name, values in expected._numbers.items():
        np.testing.assert_allclose(found._numbers[name], values, rtol=1e-14, err_msg=name)


@pytest.fixture
def days(tmp_path):
    (tmp_path / "days").mkdir()
    warmer = ('"55"', '"65"'), ('"270"', '"90"'), ('"360"', '"180"'), ('"-5"', '"20"')
    edited(GASLIB / "tiny.scn", tmp_path / "days" / "a.scn", *warmer)
    (tmp_path / "days" / "b.scn").write_text("<boundaryValue>")
    shutil.copy(GASLIB / "tiny.scn", tmp_path / "days" / "c.scn")
    return tmp_path / "days"


def test_a_nomination_takes_the_place_of_the_one_loaded(days):
    net = gasjax.load(GASLIB).replace(compressibility=0.9)
    (chunk,) = iter_scenarios(net, days)
    assert chunk.names == ["a", "b", "c"] and list(chunk.errors) == [1] and "b.scn" in chunk.errors[1]
    assert_as_if_loaded(net, chunk.changes, 0, gasjax.load(GASLIB, days / "a.scn", compressibility=0.9))
    assert_as_if_loaded(net, chunk.changes, 2, net)
    assert [chunk.names for chunk in iter_scenarios(net, days, skip=2)] == [["c"]]


def test_a_nomination_keeps_what_the_user_changed(days):
    net = gasjax.load(GASLIB).replace(pressure_max_bar={"north": 50}, molar_mass_kg_kmol=20)
    changes = gasjax.load_scenarios(net, days / "a.scn")
    assert changes["pressure_max_bar"][0, 0] == 50 and "molar_mass_kg_kmol" not in changes


def test_a_converted_network_says_that_it_keeps_its_gas(tmp_path, days):
    gasjax.save(gasjax.load(GASLIB), tmp_path / "net.json")
    changes, notices = with_notices(gasjax.load_scenarios, gasjax.load(tmp_path / "net.json"), days / "a.scn")
    assert "keep its gas" in notices and changes["injection_kg_s"][0, 0] == pytest.approx(25 * 0.78)


@pytest.mark.parametrize(("name", "count"), [("GasLib-134", 1234), ("GasLib-582", 59)])
def test_public_nominations(name, count):
    folder = shared("data", "gaslib", name)
    net = gasjax.load(folder)
    changes = gasjax.load_scenarios(net, folder / "nominations")
    assert len(changes["injection_kg_s"]) == count and np.isfinite(changes["injection_kg_s"]).all()
    assert_as_if_loaded(net, changes, -1, gasjax.load(folder, max((folder / "nominations").iterdir())))
