"""What looks like load or physics in a table is read or refused, and `columns=` says what it means."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._cli import main
from gasjax._io.tables import headers
from gasjax._network.hints import suggestion
from gasjax._network.schema import BY_NAME
from tests.data import shared
from tests.io.samples import quiet, refusal, with_notices
from tests.io.test_typed_tables import written

pytestmark = quiet

LINE = {
    "Nodes": [["Name", "Supply Pressure (bara)"], ["A", 60], ["B", None]],
    "Pipes": [["From", "To", "Length (km)", "Inside Diameter (mm)", "k (mm)"], ["A", "B", 10, 200, 0.05]],
}
LOADED = {"Nodes": [["Name", "Supply Pressure (bara)", "Demand (kg/s)"], ["A", 60, None], ["B", None, 4]]}
STATION = ["From", "To", "Discharge Pressure (bara)"]


def fault(name):
    return shared("faults", "sheets", name)


def load(folder, sheets, **options):
    return gasjax.load(written(folder, LINE | sheets, "xlsx"), **options)


@pytest.mark.parametrize("name", ["blank-words", "table-file-names"])
def test_tables_as_programs_export_them(name):
    assert gasjax.simulate(gasjax.load(fault(name))).pressure_bar[1] == pytest.approx(38.9887, abs=1e-4)


def test_the_igt_equation():
    state = gasjax.simulate(gasjax.load(fault("flow-equations")))
    assert state.pipe_flow_kg_s[0] == pytest.approx(4.9079, abs=1e-4)


def test_a_capacity_holds_both_ways():
    plan = gasjax.optimize(gasjax.load(fault("capacity-backward")), objective="cost")
    assert plan.objective == pytest.approx(68_400, rel=1e-6)


@pytest.mark.parametrize(
    ("titles", "cells", "least"),
    [
        (["Max Flow (kg/s)"], [25], -25),
        (["flow_max_kg_s"], [25], -np.inf),
        (["Capacity (kg/s)", "Min Flow (kg/s)"], [25, 0], 0),
    ],
)
def test_only_the_key_itself_is_signed(tmp_path, titles, cells, least):
    net = load(tmp_path, {"Pipes": [LINE["Pipes"][0] + titles, LINE["Pipes"][1] + cells]})
    assert (net.pipe_flow_min_kg_s[0], net.pipe_flow_max_kg_s[0]) == (least, 25)


def test_a_diameter_beside_a_wall_may_be_either():
    assert "Inside Diameter or Outside Diameter" in refusal(fault("diameter-beside-wall"))
    net = gasjax.load(fault("diameter-beside-wall"), columns={"Diameter": "Outside Diameter"})
    assert gasjax.simulate(net).pressure_bar[1] == pytest.approx(53.038, abs=1e-3)


def test_sheets_of_demands():
    kg_s_per_mmscmd = 1e6 / 86400 * 101325 * 0.6 * 28.9647 / (8314.462618 * 288.15)
    assert gasjax.load(fault("demands-sheet.xlsx")).injection_kg_s[1] == pytest.approx(-3 * kg_s_per_mmscmd)
    net = gasjax.load(fault("two-demands.xlsx"))
    assert net.injection_kg_s[1] == pytest.approx(-4 * kg_s_per_mmscmd)
    assert net.injection_max_kg_s[1] == pytest.approx(-3 * kg_s_per_mmscmd)


@given(st.lists(st.tuples(st.integers(1, 9), st.booleans(), st.booleans()), min_size=1, max_size=4))
def test_the_ranges_of_a_nodes_rows_add_up(tmp_path, rows):
    demands = [["B", load, 0 if falls else None, 2 * load if rises else None] for load, falls, rises in rows]
    sheets = {"Demands": [["Node", "Demand (t/h)", "Min Demand (kg/h)", "Max Demand (t/h)"], *demands]}
    sheets["Supplies"] = [["Node", "Flow (kg/s)"], ["B", 1]]
    net = gasjax.load(written(tmp_path, LINE | sheets))
    sides = np.array([net.injection_min_kg_s[1], net.injection_max_kg_s[1]])
    most = sum(load * (1 + rises) for load, _, rises in rows)
    least = sum(load for load, falls, _ in rows if not falls)
    found = np.where(np.isnan(sides), net.injection_kg_s[1], sides)
    assert found == pytest.approx([1 - most / 3.6, 1 - least / 3.6])


def test_rows_that_break_down_a_nodes_load_do_not_double_it(tmp_path):
    demands = {"Demands": [["Node", "Demand (kg/s)"], ["B", 3], ["B", 1]]}
    assert load(tmp_path, LOADED | demands).injection_kg_s[1] == -4


@pytest.mark.parametrize(
    ("sheets", "cause"),
    [
        (LOADED | {"Demands": [["Node", "Demand (kg/s)"], ["B", 3]]}, "another load than these rows"),
        ({"Demands": [["Node", "Winter (kg/s)"], ["B", 3]]}, "'Winter (kg/s)' may be the demand"),
        ({"Demands": [["Node", "Winter"], ["B", 3]]}, "'Demands' gives numbers for elements"),
        ({"Sheet3": [["Where", "Winter (Sm3/h)"], ["B", 3]]}, "'Sheet3' gives numbers for elements"),
        ({"Limits": [["Node", "Min Pressure (barg)"], ["B", 30]]}, "'Limits' gives numbers for elements"),
        ({"Demands": [["Case", "B (kg/s)"], ["Peak", 3]]}, "has the only loads"),
        ({"Pipes": [[*LINE["Pipes"][0], "Type"], [*LINE["Pipes"][1], "Compressor"]]}, "which is no pipe"),
        ({"Lab": [["Sample", "x1"], ["Specific gravity", 0.7]]}, "'Lab' gives properties of the gas"),
        (
            {"Settings": [["Temperature (C)", 30], ["Author", "Kim"]]},
            "unknown key 'Author'",
        ),
        ({"Compressors": [["Leistung", "von"], [5, "x"]]}, "'Compressors' looks like a part of the network"),
        ({"Gas": [["SG", "Atmospheric pressure (psia)"], [0.6, 12.2]]}, "standard atmosphere"),
        ({"Compressors": [[*STATION, "Driver"], ["A", "B", 70, "Electric motor"]]}, "burns no gas"),
        ({"Compressors": [[*STATION, "Units"], ["A", "B", 70, 3]]}, "counts or rates units"),
        ({"Compressors": [[*STATION, "Control Mode"], ["A", "B", 70, "Ratio"]]}, "needs setpoint_ratio"),
        ({"Valves": [["From", "To", "Type"], ["A", "B", "Check valve"]]}, "shuts against backward flow"),
        (
            {
                "Demands": [
                    ["Node", "Demand (kg/s)", "Min Demand (kg/s)", "Price (EUR/kg)"],
                    ["B", 3, 0, 1],
                    ["B", 1, 0, None],
                ]
            },
            "differ in price",
        ),
    ],
)
def test_what_would_change_the_answer_is_not_left_out(tmp_path, sheets, cause):
    message = refusal(written(tmp_path, LINE | sheets, "xlsx"))
    assert cause in message and "problems" not in message and "did you mean" not in message


def test_a_damaged_table_of_loads_is_not_left_out(tmp_path):
    (written(tmp_path, LINE) / "demands.csv").write_text("Node,Demand (kg/s)\nB\0,3\n")
    assert "not a text file" in refusal(tmp_path)


def test_what_would_not_is_left_out(tmp_path):
    sheets = {
        "Days": [["Gas Day", "B (kg/s)", "Temperature (C)"], ["Mon", -3, 4]],
        "Results": [["Node", "Pressure (bara)"], ["B", 55]],
        "Contacts": [["Name", "Phone"], ["Kim", 5551234]],
        "Gas": [["SG", "Atmospheric pressure (psia)"], [0.6, 14.7]],
    }
    notices = with_notices(load, tmp_path, sheets)[1]
    assert "'Days', 'Results', 'Contacts'" in notices and "'Atmospheric pressure (psia)' in Gas" in notices


def test_a_data_sheet_is_refused_until_it_is_skipped():
    assert "'Compressor Curves' is a machine's data sheet" in refusal(fault("curve-points.xlsx"))
    net = gasjax.load(fault("curve-points.xlsx"), columns={"Compressor Curves:*": None})
    assert net.pipe_ids == gasjax.load(shared("cases", "northvale.xlsx")).pipe_ids


def test_the_first_message_lists_every_problem(tmp_path):
    message = refusal(fault("as-first-typed.xlsx"))
    for title in ("No. of Units", "Unit Power", "Driver", "Capacity", "Min Flow", "Peak Day", "Summer Day"):
        assert f"'{title}" in message
    assert "likewise" not in message and "did you mean" not in message
    sheets = {
        "Nodes": [["Name", "Colour", "Elevation (m)"], ["A", "red", "high"], ["B", "blue", 3]],
        "Pipes": [["From", "To", "Length", "ID (mm)", "k (mm)"], ["A", "C", 10, -200, 0.05]],
        "Valvez": [["id"], ["v"]],
    }
    message = refusal(written(tmp_path, sheets))
    for cause in ("'Colour'", "'high'", "'Length'", "unknown node 'C'", "diameter_mm is -200", "'Valvez'"):
        assert cause in message
    assert "needs" not in message


def test_columns_settle_a_workbook_as_it_was_first_typed():
    columns = dict.fromkeys(["No. of Units", "Driver", "Service", "Summer Flow", "Demands:Summer Day"])
    columns |= {"Supplies:GCV": None, "MSm3/d": "MMscm/d", "Unit Power": "Rated Power"}
    net = gasjax.load(fault("as-first-typed.xlsx"), columns=columns)
    tidy = gasjax.load(shared("cases", "northvale.xlsx"))
    for name in (
        "injection_kg_s",
        "injection_min_kg_s",
        "control_valve_flow_max_kg_s",
        "setpoint_discharge_bar",
    ):
        np.testing.assert_allclose(getattr(net, name), getattr(tidy, name), err_msg=name)
    damson = net.to_tables()["stations"][3]
    assert damson["modes"] == ["active", "reverse"] and damson["setpoint"] == {"mode": "bypass"}


GERMAN = {
    "Knoten": [["Knoten", "Druck", "Farbe"], ["A", 60, "rot"], ["B", None, "blau"]],
    "Leitungen": [["von", "nach", "Länge (m)", "DI", "k"], ["A", "B", 10_000, 200, 0.05]],
}
MEANINGS = {"Knoten:*": "nodes", "Leitungen:*": "pipes", "Knoten": "id", "Druck": "Supply Pressure (bara)"}
MEANINGS |= {"von": "from", "nach": "to", "länge": "length", "DI": "diameter_mm", "k": "mm", "Farbe": None}


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_columns_name_headers_units_and_sheets(tmp_path, kind):
    path = written(tmp_path / "de", GERMAN, kind)
    assert gasjax.load(path, columns=MEANINGS) == load(tmp_path, {})
    flags = [f"--column={header}={meaning}" for header, meaning in MEANINGS.items()]
    assert main(["convert", str(path), *flags, "--out", str(tmp_path / "net.json")]) == 0
    assert gasjax.load(tmp_path / "net.json") == load(tmp_path, {})


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"Lenght (km)": "length_km"}, r"no header 'Lenght \(km\)'; did you mean 'Length \(km\)'"),
        ({"Length (km)": "span"}, r"by columns=, 'Length \(km\)' is 'span': unknown key"),
        ({"Length": "length_mi"}, r"'length_mi \(km\)'"),
        ({"Length": 3}, "must be text"),
        (["Length"], "must map headers"),
    ],
)
def test_bad_columns(tmp_path, columns, cause):
    with pytest.raises(gasjax.InputError, match=cause):
        load(tmp_path, {}, columns=columns)


def test_columns_serve_geojson_and_are_never_ignored(tmp_path):
    properties = {"from": "a", "to": "b", "R": 2, "Capacity (kg/s)": 5, "Pressure (bar)": 1}
    features = [{"properties": row} for row in ({"id": "a"}, {"id": "b"}, properties)]
    path = tmp_path / "net.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    net = gasjax.load(path, columns={"R": "resistance", "Pressure (bar)": None})
    assert (net.resistance[0], net.pipe_flow_min_kg_s[0]) == (2, -5)
    with pytest.raises(gasjax.InputError, match="no header 'R'"):
        gasjax.load("example:ring", columns={"R": "resistance"})


def test_one_table_of_edges(tmp_path):
    edges = [["From", "To", "Type", "Resistance", "Max Ratio"], ["A", "B", "Pipeline", 2, None]]
    edges += [["A", "B", "Compressor", 0, 1.5], ["B", "A", "Valve", None, None]]
    edges.append(["Total", None, None, 2, None])
    net = gasjax.load(written(tmp_path, {"Nodes": LINE["Nodes"], "Edges": edges}))
    assert (net.resistance.tolist(), net.ratio_max.tolist(), net.valve_ids) == ([2], [1.5], ("B-A",))
    edges.append(["A", "B", "Heater", None, None])
    assert "the kind of arc is 'Heater'" in refusal(written(tmp_path, {"Edges": edges}))


def test_the_german_grid():
    columns = {"node0_id": "from", "node1_id": "to", "alias": None}
    columns |= {"length": "km", "diameter": "mm", "roughness": "mm", "height": "m"}
    columns |= {"pimin": "inlet_pressure_min_bar", "pomax": "outlet_pressure_max_bar"}
    net = gasjax.load(shared("data", "germany"), columns=columns)
    counts = [len(ids) for ids in (net.node_ids, net.pipe_ids, net.station_ids, net.valve_ids)]
    assert counts == [7946, 7483, 87, 677] and net.length_km[0] == pytest.approx(5.308)


def test_of_two_networks_in_one_folder_neither_is_picked(tmp_path):
    sheets = {f"{region}_{title}": rows for region in ("North", "South") for title, rows in LINE.items()}
    assert "no one table of nodes" in refusal(written(tmp_path, sheets))


def test_a_hint_never_names_another_gas_or_quantity():
    assert not any(headers.hint("gas", title) for title in ("Ethene", "Methanol", "Heptane (%)"))
    assert not headers.hint("nodes", "Weight (m)") and not suggestion("weight_m", BY_NAME)
