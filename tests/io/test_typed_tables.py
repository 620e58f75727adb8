"""Tables as a planner types them. Each variant must give the network of the plain keys."""

import csv
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._io.tables import headers
from gasjax._network.hints import suggestion
from gasjax._network.schema import BY_NAME
from tests.data import shared
from tests.io.samples import quiet, refusal, with_notices

pytestmark = quiet

PLAIN = {
    "nodes": [
        ["id", "injection_mmscfd", "pressure_min_psig", "pressure_max_psig", "height_ft"],
        ["Field", 120, 600, 850, 1250],
        ["Yard", None, 500, 1000, 900],
        ["City Gate", -80, 450, 1000, 300],
        ["Plant", -40, 400, 1000, 0],
    ],
    "pipes": [
        ["id", "from", "to", "length_mi", "diameter_in", "roughness_in"],
        ["L1", "Yard", "City Gate", 48, 23.25, 0.0007],
        ["L2", "City Gate", "Plant", 12.5, 15.25, 0.0007],
    ],
    "stations": [
        ["id", "from", "to", "power_max_hp", "ratio_max", "efficiency", "setpoint_discharge_psig"],
        ["CS1", "Field", "Yard", 12500, 1.6, 0.82, 950],
    ],
    "gas": [["specific_gravity", 0.6], ["temperature_f", 60], ["calorific_value_btu_scf", 1030]],
}


def written(folder, sheets, kind="csv"):
    folder.mkdir(exist_ok=True)
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        if kind == "csv":
            with open(folder / f"{title}.csv", "w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        else:
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
    if kind == "xlsx":
        book.save(folder / "net.xlsx")
    return folder if kind == "csv" else folder / "net.xlsx"


def assert_same(found, expected):
    assert found._topology == expected._topology
    for name, values in expected._numbers.items():
        np.testing.assert_allclose(found._numbers[name], values, rtol=1e-12, err_msg=name)


def with_column(table, position, title, *cells):
    """PLAIN with one column replaced, or added at the end."""
    rows = [list(row) for row in PLAIN[table]]
    for row, cell in zip(rows, (title, *cells), strict=False):
        row[position : position + 1] = [cell]
    return {table: rows}


def with_rows(table, *rows, at=99):
    return {table: [*PLAIN[table][:at], *rows, *PLAIN[table][at:]]}


def renamed(table, title):
    return {table: None, title: PLAIN[table]}


def variant(changes):
    return {title: rows for title, rows in (PLAIN | changes).items() if rows}


SPELLINGS = {
    "nodes": {
        "id": "Node; Node ID; Junction; NODE NO.",
        "~name": "Name; Node Name",
        "pressure_min_psig": "Min Pressure (psig); Minimum pressure [PSIG]; Pressure (psig), min; Pmin psig; "
        "MinPressure_psig; Min. Delivery Pressure (psig); Min gauge pressure (psi); min pressure in psi(g)",
        "pressure_max_barg": "MAOP (barg); MOP bar(g); Maximum Allowable Operating Pressure (barg)",
        "setpoint_pressure_kpag": "Supply Pressure (kPag); Pressure set point (kPa g); Fixed P, kPa gauge",
        "height_ft": "Elevation (ft); Elev. (feet); Altitude in feet; Elevation (ft AMSL)",
        "~demand_mmscfd": "Demand (MMSCFD); Demand (MMcf/d); Delivery MMscf/day; Gas demand [mmcfd]; "
        "Offtake (million standard cubic feet per day); Load (MMSCF/D)",
        "~supply_knm3_h": "Supply (1000 Nm³/h); Receipt kNm3/hr; Production (10³ Nm³/h)",
        "~demand_dth_d": "Demand (Dth/d); Demand (dekatherms per day)",
        "price_per_mmbtu": "Price ($/MMBtu); Gas price (USD per MMBtu)",
        "latitude": "Lat; Latitude (°); Latitude (deg)",
        "hydrogen_mole_fraction_max_percent": "Max H2 (%); Max hydrogen (mol%)",
    },
    "pipes": {
        "from": "From Node; Upstream; Upstream Node; Start; FromNode; Node 1; Source; Inlet; From Junction",
        "to": "To Node; Downstream; End Node; to_node; Target; Outlet node ID",
        "length_mi": "Length (miles); Length in miles; Pipe Length [mi]; L (mi); Segment length, miles",
        "diameter_in": 'Inside Diameter (in); Internal diameter (inches); ID (in); I.D. (inch); Dia (")',
        "roughness_um": "Roughness (µm); Absolute roughness (microns); k [um]",
        "efficiency_percent": "Efficiency (%); Pipeline efficiency %",
        "velocity_max_ft_s": "Max Velocity (ft/s); Velocity limit (fps)",
        "in_service": "In Service?; Active; InService",
    },
    "stations": {
        "from": "Suction Node; Suction; Inlet Node",
        "power_max_hp": "Rated Power (hp); Horsepower; Rated HP; Installed Power (BHP); Max power, hp",
        "power_max_mw": "Capacity (MW); Power (MW)",
        "ratio_max": "Max Ratio; Maximum Compression Ratio; Pressure ratio (max); Max Ratio (-)",
        "setpoint_discharge_psig": "Discharge Pressure (psig); Outlet setpoint (psig); Discharge (psig)",
        "outlet_pressure_max_psig": "Max Discharge Pressure (psig); MAOP (psig)",
        "inlet_pressure_min_psig": "Min Suction Pressure (psig)",
        "fuel_price_per_mwh": "Fuel price (€/MWh); Electricity price per MWh",
    },
    "control_valves": {"setpoint_discharge_mbarg": "Set Pressure (mbarg); Setpoint (mbar g)"},
    "gas": {
        "specific_gravity": "Specific Gravity; SG; Gas gravity; Relative density; Specific gravity (air = 1)",
        "compressibility": "Z; Z-factor; Compressibility factor (Z); Average Z",
        "calorific_value_btu_scf": "Heating value (Btu/scf); HHV (BTU/cf); Gross calorific value, Btu/ft³",
        "temperature_f": "Temperature (°F); Flowing Temp (deg F); Gas temperature (degrees Fahrenheit)",
        "molar_mass_kg_kmol": "Molecular weight; MW; Molar mass (kg/kmol)",
        "isentropic_exponent": "k; Cp/Cv; Specific heat ratio; Ratio of specific heats",
    },
}


def test_the_fields_words():
    wrong = {}
    for table, keys in SPELLINGS.items():
        for key, titles in keys.items():
            for title in titles.split("; "):
                found = headers.meaning(table, title)
                if found is None or found.spelled != key.removeprefix("~"):
                    wrong[title] = found
    assert not wrong


@given(
    st.permutations(["Maximum", "discharge", "PRESSURE", "(psig)"]), st.sampled_from([" ", "_", ", ", "\n"])
)
def test_words_in_any_order(parts, between):
    assert headers.meaning("stations", between.join(parts)).spelled == "outlet_pressure_max_psig"


SPLIT_LOADS = [
    ["Name", "Supply (MMcf/d)", "Demand (MMcf/d)", "Min Pressure (psig)", "MAOP (psig)", "Elevation (ft)"],
    ["Field", 125, 5, 600, 850, 1250],
    ["Yard", "-", "–", 500, 1000, 900],
    ["City Gate", 0, 80, 450, 1000, 300],
    ["Plant", "n/a", 40, 400, 1000, 0],
]
NO_LOADS = [[row[0], *row[2:]] for row in PLAIN["nodes"]]
BARE = ["Node", "Injection", "Min Pressure", "Max Pressure", "Elevation"]
VARIANTS = {
    "supply and demand": {"nodes": SPLIT_LOADS},
    "loads on their own sheets": {
        "nodes": NO_LOADS,
        "Supplies": [["Node", "Flow (MMSCFD)"], ["field", 120]],
        "Demands": [["Node", "Demand (MMSCFD)"], ["Plant", 15], ["City Gate", 80], ["Plant", 25]],
    },
    "row of units": {"nodes": [BARE, [None, "MMSCFD", "[psig]", "(psig)", "feet"], *PLAIN["nodes"][1:]]},
    "units said twice": with_rows("pipes", ["Units", "-", "-", "miles", "in", "inches"], at=1),
    "header in two rows": {
        "nodes": [
            ["Node", "Injection (MMSCFD)", "Pressure (psig)", None, "Elevation (ft)"],
            [None, None, "Min", "Max", None],
            *PLAIN["nodes"][1:],
        ]
    },
    "units in the title": {
        "nodes": [["Winter case (flows in MMSCFD; all pressures in psig; elevations in ft)"], [], BARE]
        + PLAIN["nodes"][1:]
    },
    "units in cells": with_column("pipes", 4, "Diameter", '23.25"', "387.35 mm"),
    "outer diameter and wall": {
        "pipes": [
            ["Line", "Upstream", "Downstream", "Length (mi)", "OD (in)", "Wall (mm)", "k (in)", "Material"],
            ["L1", "YARD", "city gate", 48, 24, 9.525, 0.0007, "X65"],
            ["L2", "City_Gate", "Plant ", 12.5, 16, 9.525, 0.0007, "X52"],
        ]
    },
    "codes and names": with_column("nodes", 5, "Name", "Permian", "Station yard", "Odessa", "Power")
    | with_column("pipes", 2, "To", "Odessa", "Power"),
    "numbered nodes": {
        "nodes": [["No.", "Name", *PLAIN["nodes"][0][1:]]]
        + [[i, *row] for i, row in enumerate(PLAIN["nodes"][1:])]
    },
    "one sheet of loads": {"nodes": NO_LOADS, "Supply and Demand": [row[:3] for row in SPLIT_LOADS]},
    "totals": with_rows("nodes", ["Total", 0, None, None, None])
    | with_rows("pipes", ["TOTAL LENGTH:", None, None, 60.5, None, None]),
    "unnamed sum": with_rows("pipes", [None, None, None, 60.5, None, None]),
    "footnotes": with_rows(
        "nodes", [], ["Draft"], ["* by contract", " see the tariff"], ["Loads are for 2031"]
    )
    | with_rows("pipes", ["Source: GIS"])
    | with_rows("gas", ["Note: from the lab"]),
    "brackets": with_column("nodes", 1, "Injection (MMSCFD)", 120, "-", "(80)", "４０.0-"),
    "thousands": with_column("stations", 3, "Rated Power (hp)", "12,500")
    | with_column("nodes", 4, "Elevation (ft)", "1,250"),
    "percent": with_column("stations", 5, "Efficiency (%)", 82),
    "percent in the cell": with_column("stations", 5, "Efficiency", "82%"),
    "percent unsaid": with_column("stations", 5, "Efficiency", 82),
    "sheet names": renamed("stations", "Compressor Stations")
    | renamed("pipes", "2 Pipe Data")
    | renamed("nodes", "Junctions")
    | renamed("gas", "Gas Properties"),
    "gas with units": {
        "gas": [
            ["Property", "Value", "Unit", "Comment"],
            ["SG", 0.6, "-", "lab"],
            ["Temperature", 60, "°F", None],
            ["Heating value", 1030, "Btu/scf", None],
            ["Atmospheric pressure", 14.7, "psia", None],
        ]
    },
    "values before their keys": {"gas": [["Value", "Property"], *(row[::-1] for row in PLAIN["gas"])]},
    "row of dashes": with_rows("nodes", [None, "-", "-", "-", "-"], at=1),
    "titles that name the tables": {name: [[name.title()], *rows] for name, rows in PLAIN.items()}
    | {"gas": [["Gas"], ["Property", "Value"], *PLAIN["gas"]]},
    "gas across": {"gas": [["SG", "Temperature", "HHV"], [None, "F", "Btu/scf"], [0.6, 60, 1030]]},
    "other sheets": {
        "Settings": [["Author", "Kim"], ["Name", "draft"], ["Rev", 3]],
        "Demand": [["day", "Plant"], [1, 2]],
    },
}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return gasjax.load(written(tmp_path_factory.mktemp("plain"), PLAIN))


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_same_network(tmp_path, plain, name, kind):
    assert_same(gasjax.load(written(tmp_path, variant(VARIANTS[name]), kind)), plain)


def test_the_reading_and_what_is_left_out_are_each_said_once(tmp_path):
    sheets = variant({"nodes": [*SPLIT_LOADS, ["Total", 125, 125]]} | renamed("stations", "Compressors"))
    notices = with_notices(gasjax.load, written(tmp_path, sheets, "xlsx"))[1].splitlines()
    (reading,) = [notice for notice in notices if ": read " in notice]
    assert "'MAOP (psig)' as pressure_max_psig" in reading and "the table as stations" in reading
    assert sum("row 6 of nodes, a summary: 'Total'" in notice for notice in notices) == 1
    assert ": read " not in with_notices(gasjax.load, written(tmp_path / "plain", PLAIN))[1]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (with_column("nodes", 1, "Flow (MMSCFD)"), "call it Supply or Demand"),
        (with_column("nodes", 1, "Demand (mcm/d)"), "a million or a thousand"),
        (with_column("nodes", 1, "Demand (m³/h)"), "Nm³ (0 °C) or Sm³ (15 °C)"),
        (with_column("nodes", 2, "Pressure (psig)"), "may be held or a limit"),
        (with_column("nodes", 2, "Min Pressure"), "its unit is missing"),
        (with_column("nodes", 2, "Min Presure (psig)"), "did you mean 'pressure_min_psig'"),
        (with_column("nodes", 1, "Demnd (MMSCFD)"), "did you mean 'demand_mmscfd'"),
        (with_column("nodes", 0, "Place of interest"), "unknown key"),
        (with_column("nodes", 1, "Demand (MMSCFD)", None, None, 80, "(40)"), "must not be negative"),
        (with_column("pipes", 1, "Frm"), "did you mean 'from'"),
        (with_column("pipes", 3, "Length (furlongs)"), "'furlongs' is not a known unit of length"),
        (with_column("pipes", 4, "Outside Diameter (in)"), "is not the inner diameter"),
        (with_rows("pipes", [None, None, None, "m", None, None], at=1), "'length_mi (m)'"),
        (with_column("pipes", 4, "NPS"), "is not the inner diameter"),
        (with_column("stations", 5, "Efficiency (%)"), "looks like a fraction"),
        (with_column("stations", 7, "Status", "off"), "may be bypass, closed or out of service"),
        (
            with_rows("nodes", ["PLANT", 0, 1, 2, 3]) | with_column("pipes", 2, "to", "City Gate", "plant"),
            "'plant'",
        ),
    ],
)
def test_one_doubt_is_one_message(tmp_path, changes, cause):
    message = refusal(written(tmp_path, variant(changes)))
    assert cause in message and "problems" not in message


def test_a_customer_without_a_pipe_is_no_summary(tmp_path):
    sheets = variant(with_rows("nodes", ["Max Street", -3, 1, 2, 0], ["Total demand", -99, None, None, None]))
    assert gasjax.load(written(tmp_path, sheets)).node_ids[-1] == "Max Street"


@pytest.mark.parametrize(
    "gas", [[["Gas"], ["temperature_k"], [300]], [["Gas", "Methane"], ["Temp (K)", 300]]]
)
def test_the_word_gas_may_be_a_title_or_a_key(tmp_path, gas):
    net = gasjax.load(written(tmp_path, {"nodes": [["Nodes"], ["id"], ["a"]], "gas": gas}))
    assert net.node_ids == ("a",) and net.temperature_k == 300
    assert net.molar_mass_kg_kmol == pytest.approx(18 if len(gas) == 3 else 16.0428)


def test_a_missing_column_is_one_message(tmp_path):
    pipes = [PLAIN["pipes"][0][:-1], *([f"L{i}", "Yard", "Plant", 5, 12] for i in range(6))]
    message = refusal(written(tmp_path, variant({"pipes": pipes})))
    assert "roughness_mm" in message and "likewise 5 more rows" in message and "problems" not in message


def test_a_hint_keeps_the_meaning_and_the_unit():
    hints = {
        "max_ratio": "ratio_max",
        "min_pressure_psig": "pressure_min_psig",
        "presure_max_barg": "pressure_max_barg",
        "ratio": "setpoint_ratio",
        "pressure_bar": "setpoint_pressure_bar",
        "lenght_mi": "length_mi",
        "injection_mcm_d": None,
        "demand_kg_s": None,
        "inlet_pressure_max_bar": None,
        "pressure_min_kg_s": None,
    }
    for name, hint in hints.items():
        assert suggestion(name, BY_NAME) == (f"; did you mean {hint!r}?" if hint else ""), name


def test_a_cell_that_is_formatted_in_percent_is_not_divided_again(tmp_path, plain):
    path = written(tmp_path, variant(with_column("stations", 5, "Efficiency (%)")), "xlsx")
    book = openpyxl.load_workbook(path)
    book["stations"]["F2"].number_format = "0.0%"
    book.save(path)
    assert_same(gasjax.load(path), plain)


def test_a_placeholder_for_a_formulas_result_is_refused_and_a_true_zero_is_not(tmp_path):
    path = written(tmp_path, variant(with_column("nodes", 4, "height_ft", "=1250*1")), "xlsx")

    def stored(name, *edits):
        with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / name, "w") as target:
            for part in source.namelist():
                data = re.sub(rb"</f><v\s*(/>|></v>)", b"</f><v>0</v>", source.read(part))
                target.writestr(part, data.replace(*edits) if edits else data)
        return tmp_path / name

    assert "cell E2: node 'Field': height_ft is a formula with no stored result" in refusal(stored("a.xlsx"))
    assert gasjax.load(stored("b.xlsx", b'fullCalcOnLoad="1"', b"")).height_m[0] == 0


NEW_KEYS = {
    "nodes": [
        [
            "Name",
            "Supply (Nm3/h)",
            "Demand (MW)",
            "Max Supply (kg/s)",
            "Price (€/MWh)",
            "Gas",
            "Lat",
            "Max H2 (%)",
        ],
        ["a", 3600, None, "inf", 36, "hydrogen", 52.5, None],
        ["b", None, None, 4, "€18", "90% natural gas, 10% H2", None, None],
        ["c", None, 30, None, None, "-", None, 20],
    ],
    "pipes": [["From", "To", "resistance", "In service"], ["b", "c", 1, "No"], ["b", "c", 2, 1]],
    "Compressors": [
        [
            "Name",
            "Suction",
            "Discharge",
            "Suction Pressure (bara)",
            "Fuel Node",
            "Fuel price (€/MWh)",
            "Status",
        ],
        ["s", "a", "b", 40, "A", 80, "Bypass"],
    ],
    "Regulators": [
        ["Tag", "Inlet", "Outlet", "Set Pressure (bara)", "Setpoint Node", "Out of service"],
        ["r", "a", "b", 20, "C", "yes"],
    ],
    "gas": [
        ["Methane (%)", 95],
        ["Hydrogen (%)", 5],
        ["Flow equation", "Colebrook-White"],
        ["Islands", "Drop"],
    ],
}


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_markets_outages_and_gases_are_read_and_come_back(tmp_path, kind):
    net = gasjax.load(written(tmp_path / "in", NEW_KEYS, kind))
    # A volume and an energy at an entry are those of its own gas.
    assert net.injection_kg_s[0] == pytest.approx(2.01588 / 22.413969)
    assert net.price_per_kg[0] == pytest.approx(36 * 119.95 / 3600, rel=1e-3)
    assert net.injection_mw[2] == -30 and net.injection_max_kg_s[:2].tolist() == [np.inf, 4]
    assert (
        net.gas_hydrogen_mole_fraction[1] == pytest.approx(0.1) and net.hydrogen_mole_fraction_max[2] == 0.2
    )
    assert net.pipe_ids == ("b-c", "b-c (2)") and net.pipe_in_service.tolist() == [0, 1]
    tables = net.to_tables()
    station, regulator = tables["stations"][0], tables["control_valves"][0]
    assert station["setpoint"] == {"suction_bar": 40, "mode": "bypass"} and station["fuel_node"] == "a"
    assert station["fuel_price_per_kwh"] == pytest.approx(0.08)
    assert regulator["setpoint"] == {"discharge_bar": 20, "node": "c"} and regulator["in_service"] is False
    assert (tables["friction"], tables["islands"]) == ("colebrook", "drop")
    assert net.hydrogen_mole_fraction == pytest.approx(0.05)
    path = tmp_path / {"csv": "out", "xlsx": "out.xlsx"}[kind]
    gasjax.save(net, path)
    assert gasjax.load(path) == net


def test_the_planners_workbook():
    net = gasjax.load(shared("faults", "tables", "planner-workbook.xlsx"))
    assert (len(net.node_ids), len(net.pipe_ids), len(net.station_ids)) == (21, 18, 3)
    # 520 MMSCFD at a gravity of 0.6, of which a standard cubic foot weighs 0.6 × 0.07632 lb.
    assert net.injection_kg_s[0] == pytest.approx(520e6 * 0.6 * 0.07632 * 0.45359237 / 86400, rel=1e-3)
    assert net.injection_kg_s.sum() == pytest.approx(0, abs=1e-9)
    assert net.efficiency.tolist() == pytest.approx([0.82, 0.8, 0.78]) and net.compressibility == 0.88


def test_gauge_pressure_is_against_the_air_at_each_height():
    net = gasjax.load(shared("faults", "tables", "gauge-downhill"))
    state = gasjax.simulate(net)
    assert 1000 * (state.pressure_bar[1] - 1.01325) == pytest.approx(19.1, abs=0.15)
    assert len(state.violations) == 1
