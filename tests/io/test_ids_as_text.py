"""An id is text wherever a result file has it, in a header too."""

import csv

import openpyxl
import pandas as pd
import pytest

import gasjax
from tests.data import shared
from tests.io.samples import quiet

pytestmark = quiet


def text_cells(path):
    """Every cell of a workbook, a CSV file or a folder of them, none of which may be a formula."""
    if path.suffix == ".xlsx":
        cells = [cell for sheet in openpyxl.load_workbook(path) for row in sheet.rows for cell in row]
        assert not [cell.value for cell in cells if cell.data_type in ("f", "e")]
        return [cell.value for cell in cells]
    found = []
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        found += [cell for row in csv.reader(file.read_text("utf-8").splitlines()) for cell in row]
    assert not [cell for cell in found if cell.startswith(("=", "+", "@"))]
    return [cell.removeprefix("'") for cell in found]


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx", "out"])
def test_an_id_that_looks_like_a_formula(tmp_path, name):
    state = gasjax.simulate(gasjax.load(shared("faults", "solver", "id-formula.json")))
    gasjax.save(gasjax.sensitivities(state), tmp_path / name)
    assert text_cells(tmp_path / name).count("=1+1") > 1


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx", "out", "out.parquet"])
def test_ids_that_look_like_an_error_or_like_our_own_headers(tmp_path, name):
    ids = ["id", "table", "scenario", "source_table", "#N/A", "@x", "007"]
    nodes = [{"id": "in", "setpoint": {"pressure_bar": 60}}]
    nodes += [{"id": node, "injection_kg_s": -1} for node in ids]
    pipes = [{"id": node, "from": "in", "to": node, "resistance": 1} for node in ids]
    state = gasjax.simulate(gasjax.Network.from_tables(nodes, pipes))
    gasjax.save(gasjax.sensitivities(state), tmp_path / name)
    if name.endswith(".parquet"):
        frame = pd.read_parquet(tmp_path / name)
        cells = [*frame.columns, *frame.to_numpy().ravel().tolist()]
    else:
        cells = text_cells(tmp_path / name)
    cells = [cell for cell in cells if isinstance(cell, str)]
    assert all(cells.count(node) > 1 for node in ids)
