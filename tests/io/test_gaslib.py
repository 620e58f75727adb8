import shutil
from itertools import permutations
from xml.etree import ElementTree

import numpy as np
import pytest

import gasjax
from gasjax._physics.machine import biquadratic, quadratic
from tests.data import shared
from tests.io.samples import GASLIB, edited, gaslib_with, quiet, refusal, with_notices

pytestmark = quiet

DENSITY = 0.75 * 0.8 + 0.25 * 0.72


def test_units_and_their_defaults():
    tables = gasjax.load(GASLIB).to_tables()
    north, south, *_, town = tables["nodes"]
    assert north == pytest.approx(
        {"id": "north", "injection_kg_s": 75 * DENSITY, "height_m": 10, "x": 0, "y": 2}
        | {"pressure_min_bar": 31.01325, "pressure_max_bar": 56.01325}
    )
    assert (south["height_m"], south["pressure_max_bar"]) == pytest.approx((200, 71.01325))
    limits = town["pressure_min_bar"], town["pressure_max_bar"]
    assert (town["injection_kg_s"], *limits) == pytest.approx((-100 * DENSITY, 25, 60))
    assert tables["pipes"][0] == pytest.approx(
        {"id": "p", "from": "north", "to": "hub", "length_km": 42, "diameter_mm": 900, "roughness_mm": 0.05}
        | {"flow_min_kg_s": -10 * DENSITY, "flow_max_kg_s": 200 * DENSITY, "pressure_max_bar": 80}
    )
    station = tables["stations"][0]
    assert (station["inlet_loss_bar"], station["outlet_pressure_max_bar"]) == pytest.approx((0.5, 81.01325))
    assert "flow_min_kg_s" not in station and station["bypass_flow_min_kg_s"] == pytest.approx(-100 * DENSITY)
    assert station["modes"] == ["active", "bypass", "closed"]
    assert tables["control_valves"][0]["modes"] == ["active", "closed"]
    assert tables["valves"][0]["pressure_difference_max_bar"] == 50
    assert [tables["resistors"][0]["diameter_mm"], tables["resistors"][1]["pressure_loss_bar"]] == [500, 0.5]


def test_the_gas_is_the_nominated_mixture():
    net, notices = with_notices(gasjax.load, GASLIB)
    gas = net.molar_mass_kg_kmol, net.critical_temperature_k, net.temperature_k, net.ambient_temperature_k
    assert np.array(gas) == pytest.approx([17.5, 197.5, 283.15, 268.15])
    assert net.calorific_value_mj_kg == pytest.approx(39 / DENSITY)
    assert net.compressibility == "papay"
    assert all(word in notices for word in ("papay", "1.296", "mixture"))
    assert "papay" not in with_notices(gasjax.load, GASLIB, compressibility=0.85)[1]


def test_machines_drives_and_decisions():
    net, notices = with_notices(gasjax.load, GASLIB)
    tables = net.to_tables()
    assert tables["stations"][0]["configurations"] == [{"id": "series", "stages": [["first"], ["second"]]}]
    assert net.machine_torque_max_knm.tolist() == [np.inf, 200]
    assert tables["drives"][0]["power_coefficients"] == [200, 25, 0.003, 0, 0, 0, 0, 0, 0]
    assert tables["drives"][1]["fuel_coefficients"] == [0, 1 / 0.35, 0]
    assert "1 of 2 drives are placeholders" in notices
    assert [
        [tuple(s.values()) for s in option["states"]] for option in tables["decisions"][0]["options"]
    ] == [
        [
            ("stations", "cs", ["active", "bypass"], "forward"),
            ("valves", "v", ["closed"]),
            ("control_valves", "cv", ["active"]),
        ],
        [("stations", "cs", ["closed"]), ("valves", "v", ["open"], "backward")],
    ]


def test_without_machines_or_nomination_the_defaults_are_stated():
    net, notices = with_notices(gasjax.load, GASLIB / "tiny.net")
    assert (net.ratio_max[0], net.efficiency[0], np.abs(net.injection_kg_s).max()) == (2, 0.8, 0)
    assert "simple stations" in notices and "all loads are zero" in notices


def test_a_zip_a_folder_and_files_in_any_order_are_one_network(tmp_path):
    net = gasjax.load(GASLIB)
    shutil.copytree(GASLIB, tmp_path / "tree" / "deep" / "inside")
    (tmp_path / "tree" / "README.txt").write_text("about")
    (tmp_path / "tree" / "deep" / "._tiny.net").write_bytes(b"\0\5\26\7")
    assert gasjax.load(shutil.make_archive(tmp_path / "download", "zip", tmp_path / "tree")) == net
    assert gasjax.load(tmp_path / "tree") == net
    assert all(gasjax.load(*order) == net for order in list(permutations(GASLIB.iterdir()))[::7])


def test_nominations_may_lie_in_a_zip_of_their_own(tmp_path):
    folder = shutil.copytree(GASLIB, tmp_path / "download")
    (tmp_path / "days").mkdir()
    shutil.move(folder / "tiny.scn", tmp_path / "days")
    shutil.make_archive(folder / "nominations", "zip", tmp_path / "days")
    net = gasjax.load(GASLIB)
    assert gasjax.load(folder) == gasjax.load(shutil.make_archive(tmp_path / "all", "zip", folder)) == net
    shutil.copy(GASLIB / "tiny.scn", folder)
    assert len(gasjax.load_scenarios(net, folder)["injection_kg_s"]) == 1


def test_tables_come_before_gaslib_files_in_a_folder_below(tmp_path):
    edited_net = gasjax.load(GASLIB).replace(height_m=7)
    gasjax.save(edited_net, tmp_path)
    shutil.copytree(GASLIB, tmp_path / "original")
    assert gasjax.load(tmp_path) == edited_net


def test_choosing_a_nomination(tmp_path):
    folder = shutil.copytree(GASLIB, tmp_path / "net")
    (folder / "days").mkdir()
    for name, bar in (("cold_1", "41"), ("cold_12", "42"), ("warm", "43")):
        edited(GASLIB / "tiny.scn", folder / "days" / f"{name}.scn", ('"55"', f'"{bar}"'))

    def limit(*more, **options):
        net = gasjax.load(folder, *more, **options)
        assert net._topology == gasjax.load(GASLIB)._topology
        return round(float(net.pressure_max_bar[0]) - 1.01325)

    assert "4 nominations; using 'tiny'" in with_notices(limit)[1]
    assert [limit(), limit(nomination="cold_1"), limit(nomination="_12")] == [55, 41, 42]
    assert limit(folder / "days" / "warm.scn") == limit(nomination=folder / "days" / "warm.scn") == 43
    assert "2 nominations match" in refusal(folder, nomination="cold")
    assert "did you mean 'warm'" in refusal(folder, nomination="worm")
    assert ".net file is missing" in refusal(folder / "days")


def test_problems_of_several_files_are_listed_together(tmp_path):
    folder = gaslib_with(
        tmp_path, "tiny.net", ('"42000"', '"far"'), ('"cm"', '"yard"'), ('to="gate"', 'to="x"')
    )
    edited(GASLIB / "tiny.scn", folder / "tiny.scn", ('id="south"', 'id="east"'))
    message = refusal(folder)
    assert "4 problems" in message
    assert "tiny.net, line 40: pipe 'p': length is 'far'" in message
    assert "tiny.net, line 41: pipe 'p': diameter has the unit 'yard'" in message
    assert "tiny.net, line 60: resistor 'drag': 'to' names the unknown node 'x'" in message
    assert "tiny.scn, line 9: node 'east': the network has no such node" in message


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("tiny.net", "<shortPipe", "<splitPipe", "splitPipe 's': gasjax cannot model"),
        ("tiny.net", "</pipe>", "", "not valid XML"),
        ("tiny.scn", '"25" bound="upper"', '"24" bound="upper"', "node 'south': no flow lies between"),
        ("tiny.scn", '"55"', '"5"', "node 'north': no pressure lies within both"),
        ("tiny.cs.xml", '<power_fun_coeff_2 value="25"/>', "", "drive 'engine': it lacks power_fun_coeff_2"),
        ("tiny.cs.xml", 'drive="motor"', 'drive="none"', "tiny.cs.xml: line 13: machine 'second'"),
        ("tiny.cdf.xml", 'id="cv"', 'id="other"', "line 7: control valve 'other'"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, name, old, new, cause):
    assert cause in refusal(gaslib_with(tmp_path, name, (old, new)))


def test_a_decision_that_asks_for_a_bypass_gets_one(tmp_path):
    folder = gaslib_with(tmp_path, "tiny.cdf.xml", ('mode="active"', 'mode="bypass"'))
    net, notices = with_notices(gasjax.load, folder)
    assert net.control_valve_modes == gasjax.load(GASLIB).station_modes
    assert "so one is assumed: 'cv'" in notices


def test_an_unknown_tag_is_named(tmp_path):
    folder = gaslib_with(tmp_path, "tiny.net", ("<pressureMin", "<presureMin"))
    assert "'presureMin'" in with_notices(gasjax.load, folder)[1]


@pytest.mark.parametrize("name", ["11", "24", "39", "40", "134", "135", "582", "4197", "Integration"])
def test_each_public_network_is_read_whole_and_saved_equal(tmp_path, name):
    folder = shared("data", "gaslib", f"GasLib-{name}")
    net = gasjax.load(folder)
    root = ElementTree.parse(next(folder.glob("*.net"))).getroot()
    assert list(net.node_ids) == [node.get("id") for node in root.find("{*}nodes")]
    assert net._topology.arcs.size + net._topology.links.size == len(root.find("{*}connections"))
    assert abs(net.injection_kg_s.sum()) < 1e-3 * np.abs(net.injection_kg_s).sum()
    gasjax.save(net, tmp_path / "net.json")
    assert gasjax.load(tmp_path / "net.json") == net


def test_gaslib_40_has_the_resistances_of_the_case_derived_from_it():
    net = gasjax.load(shared("data", "gaslib", "GasLib-40"), compressibility=0.85)
    case = gasjax.load(shared("cases", "gaslib-40-tight.json"))
    assert net.resistance == pytest.approx(np.asarray(case.resistance), rel=1e-5)
    assert net.injection_kg_s == pytest.approx(np.asarray(case.injection_kg_s), rel=1e-12)


def test_the_drives_curves_pass_through_their_measurements():
    folder = shared("data", "gaslib", "GasLib-582")
    net, checked = gasjax.load(folder), set()

    def values(element):
        return [float(child.get("value")) for child in element]

    for drive in ElementTree.parse(folder / "GasLib-582.cs").iterfind(".//{*}drives/*"):
        row = net.drive_ids.index(drive.get("id"))
        fuel, power = (
            np.asarray(net.drive_fuel_coefficients)[row],
            np.asarray(net.drive_power_coefficients)[row],
        )
        for shaft, burnt in map(values, drive.iterfind("{*}specificEnergyConsumptionMeasurements/*")):
            assert quadratic(fuel, shaft) == pytest.approx(burnt, rel=0.01)
        for point in drive.iterfind("{*}maximalPowerMeasurements/{*}measurement"):
            speed, limit = values(point)
            assert biquadratic(power, 15.0, speed) == pytest.approx(limit, rel=0.01)
            checked.add("motor")
        for group in drive.iterfind("{*}maximalPowerMeasurements/{*}ambientTemperature"):
            for speed, limit in map(values, group):
                assert biquadratic(power, float(group.get("value")), speed) == pytest.approx(limit, rel=0.05)
                checked.add("turbine")
    assert "motor" in checked
