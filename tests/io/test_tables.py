import csv
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._io import cells
from tests.io.samples import CORE, EXTENDED, document, quiet, refusal, with_notices

pytestmark = quiet


def rewritten(rows, separator=",", comma=False, quoting=csv.QUOTE_MINIMAL, end="\n"):
    text = io.StringIO()
    rows = [[cell.replace(".", ",") if comma else cell for cell in row] for row in rows]
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end).writerows(rows)
    return text.getvalue()


def padded(rows):
    return [["", f" {row[0]} ", "", *row[1:], "", ""] for row in rows]


# From a table's rows to the bytes of a file, as some program or person would save it.
HABITS = {
    "byte-order mark": lambda rows: rewritten(rows).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda rows: rewritten(rows, "\t", end="\r\n").encode("utf-16"),
    "Windows-1252 with semicolons": lambda rows: rewritten(rows, ";", comma=True, end="\r\n").encode(
        "cp1252"
    ),
    "semicolons with points": lambda rows: rewritten(rows, ";").encode(),
    "quoted decimal commas": lambda rows: rewritten(rows, comma=True).encode(),
    "all quoted": lambda rows: rewritten(rows, quoting=csv.QUOTE_ALL, end="\r").encode(),
    "capitals": lambda rows: rewritten([[f" {cell.upper()} " for cell in rows[0]], *rows[1:]]).encode(),
    "title": lambda rows: b"sep=;\nWinter, 2031; draft 2\n\n" + rewritten(rows, ";", comma=True).encode(),
    "empty rows and columns": lambda rows: rewritten(
        padded([[""], rows[0], [""] * 9, *rows[1:], [""]])
    ).encode(),
}


def folder_of(tmp_path, **tables):
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
    return tmp_path


@pytest.mark.parametrize("habit", HABITS)
def test_tables_give_the_same_network_however_they_were_saved(tmp_path, habit):
    net = gasjax.load(CORE)
    gasjax.save(net, tmp_path)
    for path in tmp_path.iterdir():
        path.write_bytes(HABITS[habit](list(csv.reader(path.read_text(encoding="utf-8").splitlines()))))
    assert gasjax.load(tmp_path) == net


@pytest.mark.parametrize("habit", HABITS)
def test_scenarios_are_the_same_however_they_were_saved(tmp_path, habit):
    rows = [
        ["scenario", "Quelle Süd", "007", "ratio:booster"],
        ["été", "61.5", "-1.125", "1.25"],
        ["02", "7", "0", "2"],
    ]
    (tmp_path / "days.csv").write_bytes(HABITS[habit](rows))
    found = gasjax.load_scenarios(gasjax.load(CORE), tmp_path / "days.csv")
    assert found["injection_kg_s"].tolist() == [[61.5, -1.125, -20.25, -41.25], [7, 0, -20.25, -41.25]]
    assert found["setpoint_ratio"].tolist() == [[1.25], [2]]


@pytest.mark.parametrize(
    ("text", "value"),
    [("1,5", 1.5), ("1.234,5", 1234.5), ("1,234.5", 1234.5), ("1 234,5", 1234.5), ("1'234'567", 1234567)]
    + [("−2.5e3", -2500), ("0,125", 0.125), ("1.234.567", 1234567), ("'12", 12)],
)
def test_numbers_that_have_one_reading(text, value):
    assert [cells.number(text, mark) for mark in (".", ",", None)] == [value] * 3


@pytest.mark.parametrize(
    "text", ["1_0", "nan", "12 kg", "1,2,3", "1.234.5", "10²", "1 2", "80%", "1-2", "0x10"]
)
def test_what_is_no_number_is_not_guessed(text):
    with pytest.raises(ValueError, match="must be a number"):
        cells.number(text, ".")


@pytest.mark.parametrize(
    "text", ["id;height_m\na;1.250\nb;7\n", 'id,height_m\na,"1,250"\n', "id;height_m\na;1.250\nb;7,5\n"]
)
def test_a_mark_that_may_group_thousands_is_refused(tmp_path, text):
    message = refusal(folder_of(tmp_path, nodes=text))
    assert "nodes.csv: line 2, column 2: node 'a': height_m" in message and "ambiguous" in message


def test_a_row_whose_cells_have_slipped_is_refused(tmp_path):
    message = refusal(folder_of(tmp_path, nodes='id,injection_kg_s,height_m\na,1,5,20\nb,3\nc,0,0\n"d,0,0\n'))
    assert "line 2: column 4 holds a value" in message
    assert "line 3: it has 2 cells, but the header has 3" in message
    assert "line 5: a quotation mark is not closed" in message


def test_a_row_of_totals_is_no_node(tmp_path):
    folder = folder_of(tmp_path, nodes="id,injection_kg_s\na,5\nb,-5\nTotal:,0\n")
    assert "line 4: 'Total:' is joined to nothing" in refusal(folder)
    assert len(gasjax.load(folder_of(folder, pipes="id,from,to,resistance\np,a,Total:,1\n")).node_ids) == 3


def test_other_units(tmp_path):
    gas = "key,value\nmolar_mass_g_mol,19\ntemperature_f,50\nnormal_density_kg_m3,0.8\n"
    nodes = "id,Pressure min (psig),pressure_max_psi,injection_mmscfd,height_ft\na,100,1000,10,100\nb\t,,,,\n"
    pipes = "id,from,to,length_mi,diameter_in,roughness_um,flow_max [Nm³/h]\np,a,b,10,24,50,9000\n"
    stations = "id,from,to,power_max_hp,inlet_loss_kpa,setpoint_discharge_barg\ns,a,b,1000,50,60\n"
    net = gasjax.load(folder_of(tmp_path, gas=gas, nodes=nodes, pipes=pipes, stations=stations))
    expected = {
        "temperature_k": 283.15,
        # The standard atmosphere at 100 ft is 1.009595 bar.
        "pressure_min_bar": 6.894757 + 1.009595,
        "pressure_max_bar": 68.94757,
        "injection_kg_s": 10e6 * 0.3048**3 / 86400 * 0.8 * 273.15 / 288.70556,
        "height_m": 30.48,
        "length_km": 16.09344,
        "diameter_mm": 609.6,
        "roughness_mm": 0.05,
        "pipe_flow_max_kg_s": 2,
        "power_max_kw": 745.6999,
        "inlet_loss_bar": 0.5,
        "setpoint_discharge_bar": 61.01325,
    }
    assert {name: np.ravel(getattr(net, name))[0] for name in expected} == pytest.approx(expected, rel=1e-6)


def test_volumes_without_a_density_take_an_ideal_gas_and_say_so(tmp_path):
    folder = folder_of(tmp_path, gas="molar_mass_kg_kmol\n16\n", nodes="id,injection_nm3_h\na,3600\n")
    net, notices = with_notices(gasjax.load, folder)
    assert net.injection_kg_s[0] == pytest.approx(16 / 22.413969) and "ideal gas" in notices


def test_faulty_names_are_all_listed(tmp_path):
    nodes = "id,height,pressure_min_bar,pressure_min_psi,injction_kg_s,comment\na,1,2,3,4,fine\n"
    message = refusal(folder_of(tmp_path, nodes=nodes))
    assert "3 problems" in message and "column 2: unknown key 'height'; its unit is missing" in message
    assert "pressure_min_bar is given twice" in message and "did you mean 'injection_kg_s'" in message
    assert "unknown table 'pipez'; did you mean 'pipes'" in refusal(folder_of(tmp_path, pipez="id\n"))


@pytest.mark.parametrize("flatten", [pd.DataFrame, pd.json_normalize])
def test_tables_that_pandas_wrote_from_the_files_rows(tmp_path, flatten):
    stored = document(CORE)
    stored |= {"gas": [stored["gas"]], "network": [{"name": stored.pop("name")}]}
    with pd.ExcelWriter(tmp_path / "net.xlsx") as book:
        for name, rows in stored.items():
            flatten(rows).to_csv(tmp_path / f"{name}.csv")
            flatten(rows).to_excel(book, sheet_name=name.title(), startrow=2, startcol=1, index=False)
    assert gasjax.load(tmp_path) == gasjax.load(tmp_path / "net.xlsx") == gasjax.load(CORE)


def test_cells_that_only_a_workbook_has(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("nodes")
    for row in (["id", "pressure_min_bar"], [7, " 40,5"], [8.0], ["x", 30]):
        sheet.append(row)
    sheet["A2"].number_format = "000"
    sheet.merge_cells("B2:B3")
    book.save(tmp_path / "net.xlsx")
    net = gasjax.load(tmp_path / "net.xlsx")
    assert net.node_ids == ("007", "8", "x") and net.pressure_min_bar.tolist() == [40.5, 40.5, 30]
    for row in (["sum", "=B2+1"], ["error", "#REF!"], [pd.Timestamp("2031-03-01"), 1]):
        sheet.append(row)
    book.save(tmp_path / "net.xlsx")
    message = refusal(tmp_path / "net.xlsx")
    assert (
        "sheet 'nodes', cell B5: node 'sum': pressure_min_bar is a formula with no stored result" in message
    )
    assert "cell B6: node 'error': pressure_min_bar holds the error #REF!" in message
    assert "cell A7: nodes: id is stored as the date" in message


def test_ids_never_become_formulas(tmp_path):
    ids = ["=1+1", "+a", "-b", "@SUM(A1)", "'=c", "#N/A", 'say "x", twice']
    net = gasjax.Network.from_tables([{"id": name} for name in ids], name="=name")
    for name in ("tables", "net.xlsx"):
        gasjax.save(net, tmp_path / name)
        assert gasjax.load(tmp_path / name) == net
    with open(tmp_path / "tables" / "nodes.csv", newline="") as file:
        assert not [row for row in csv.reader(file) if row[0][0] in "=+-@"]
    with zipfile.ZipFile(tmp_path / "net.xlsx") as parts:
        assert not any(b"<f>" in parts.read(name) for name in parts.namelist())


@pytest.mark.parametrize("name", ["tables", "net.xlsx", "net.m"])
def test_an_id_that_would_not_come_back_is_not_written(tmp_path, name):
    net = gasjax.Network.from_tables([{"id": "two\nlines"}, {"id": " spaced"}])
    with pytest.raises(gasjax.InputError, match="only JSON can hold.*lines', ' spaced'"):
        gasjax.save(net, tmp_path / name)


@pytest.mark.parametrize(
    "gas",
    [
        "temperature_k\n300\n",
        "temperature_k,300\n",
        "key,value\ntemperature_k,300\nZ,1.0\n",
        ",temperature_k\n0,300\n",
        "Gas data\nkey,value\ntemperature_k,300\n",
        ",key,value\n0,compressibility,papay\n1,temperature_k,300\n",
        "calorific_value_mj_kg;\ntemperature_c;26,85\n",
    ],
)
def test_the_gas_may_run_across_or_down(tmp_path, gas):
    assert gasjax.load(folder_of(tmp_path, gas=gas, nodes="id\na\n")).temperature_k == pytest.approx(300)


def test_elements_under_another_name_are_not_passed_over(tmp_path):
    folder = folder_of(tmp_path, nodes="id\na\nb\n", contacts="name,phone\n")
    assert "'contacts'" in with_notices(gasjax.load, folder)[1]
    assert "'Leitungen' has the columns from and to" in refusal(
        folder_of(folder, Leitungen="ID,From,To\np,a,b\n")
    )


@given(
    ids=st.lists(
        st.text(st.characters(exclude_categories=("C", "Z")), min_size=1), min_size=2, max_size=2, unique=True
    ),
    value=st.floats(1e-300, 1e300),
    name=st.sampled_from(["net.json", "net.xlsx", "tables"]),
)
def test_any_id_and_any_number_come_back(tmp_path, ids, value, name):
    nodes = [{"id": ids[0], "injection_kg_s": value}, {"id": ids[1], "height_m": -value}]
    net = gasjax.Network.from_tables(
        nodes, [{"id": ids[1], "from": ids[0], "to": ids[1], "resistance": value}]
    )
    gasjax.save(net, tmp_path / name)
    assert gasjax.load(tmp_path / name) == net


def test_saving_again_leaves_no_stale_table_and_spares_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for source in (EXTENDED, CORE):
        gasjax.save(gasjax.load(source), tmp_path)
    assert gasjax.load(tmp_path) == gasjax.load(CORE) and (tmp_path / "notes.txt").read_text() == "mine"
