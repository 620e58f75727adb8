import re

import numpy as np
import pytest

import gasjax
from tests.data import shared
from tests.io.samples import CORE, EXTENDED, FILES, edited, quiet, refusal, with_notices

pytestmark = quiet

SPUR = FILES / "spur.m"


def test_a_case_in_loose_syntax():
    net, notices = with_notices(gasjax.load, SPUR)
    assert (net.node_ids, net.pipe_ids) == (("0", "10", "20", "30"), ("1",))
    assert net.injection_kg_s.tolist() == [40, 0, 0, -40] and "-110 kg/s" in notices
    assert net.height_m.tolist() == [0, 0, 0, 15] and (net.x[0], net.y[0]) == (7.25, 51.5)
    assert net.resistance[0] == pytest.approx(0.011 * 60000 * 340**2 / (0.6 * (np.pi * 0.09) ** 2) / 1e10)
    assert net.setpoint_pressure_bar[0] == 50
    assert net.power_max_kw[0] == pytest.approx(4000 * net.compressibility)
    assert (
        net.to_tables()["stations"][0]["modes"] == ["active", "bypass"] and net.bypass_flow_min_kg_s[0] == -80
    )
    assert net.to_tables()["control_valves"][0]["modes"] == ["active", "closed"]
    assert notices.count("ne_pipe") == 1 and net.price_per_kg[0] == 1.5


@pytest.mark.parametrize(
    ("settings", "row", "expected"),
    [
        ("mgc.units = 'usc';", "1000 24 10 100", (68.94757, 609.6, 16.09344, 32.774128 * 0.73346)),
        (
            "mgc.units = 'usc'; mgc.temperature = 273.15;",
            "1000 24 10 100",
            (68.94757, 609.6, 16.09344, 32.774128 * 0.77523),
        ),
        (
            "mgc.units = 'si'; mgc.is_per_unit = 1; mgc.base_pressure = 4e6; mgc.base_length = 5000;"
            "mgc.base_flow = 200;",
            "1.5 0.6 4 0.25",
            (60, 600, 20, 50),
        ),
    ],
)
def test_other_systems_of_units(tmp_path, settings, row, expected):
    pressure, diameter, length, flow = row.split()
    (tmp_path / "case.m").write_text(
        f"{settings}\nmgc.gas_specific_gravity = 0.6;\n"
        f"mgc.junction = [1 0 {pressure} 0 0 1; 2 0 {pressure} 0 0 1];\n"
        f"mgc.pipe = [1 1 2 {diameter} {length} 0.01 0 {pressure} 1];\n"
        f"mgc.receipt = [1 1 0 {flow} {flow} 0 1];"
    )
    net = gasjax.load(tmp_path / "case.m")
    found = net.pressure_max_bar[0], net.diameter_mm[0], net.length_km[0], net.injection_kg_s[0]
    assert np.array(found) == pytest.approx(expected, rel=1e-4)


def test_without_a_speed_of_sound_the_gas_is_ideal_as_in_gasmodels(tmp_path):
    path = tmp_path / "case.m"
    path.write_text("mgc.units = 'si'; mgc.compressibility_factor = 0.8; mgc.junction = [1 0 5e6 0 0 1];")
    net, notices = with_notices(gasjax.load, path)
    assert net.compressibility == pytest.approx(1, abs=1e-4) and "compressibility_factor has no" in notices


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("mgc.valve = [];", "mgc.pipe(1, 4) = 5;", "line 27: 'mgc.pipe(1 4) = 5' is not of the form"),
        ("mgc.valve = [];", "disp('x')", "runs no code"),
        ("60000\t0.6", "6*10000\t0.6", "line 17: pipe '1': length is '6*10000'"),
        ("7\t20\t30", "7\t20\t31", "line 25: regulator '7': to_junction names the unknown junction 31"),
        ("10\t2\n]", "10\t2", "mgc.compressor is not closed"),
        ("15\n0\n", "15\n", "mgc.junction_data has 4 rows"),
        ("'si'", "'metric'", "must be 'si' or 'usc'"),
        ("0.6\t0.011", "-0.6\t0.011", "line 17: pipe '1': diameter_mm is -600"),
    ],
)
def test_a_faulty_case_is_refused_with_its_cause(tmp_path, old, new, cause):
    assert cause in refusal(edited(SPUR, tmp_path / "case.m", (old, new)))


def test_every_public_case_loads_balanced_and_is_written_back_equal(tmp_path):
    paths = sorted(shared("data", "matgas").glob("*.m"))
    assert len(paths) >= 9
    for path in paths:
        net = gasjax.load(path)
        assert abs(net.injection_kg_s.sum()) < 1e-9
        assert "cannot hold" not in with_notices(gasjax.save, net, tmp_path / "case.m")[1]
        assert gasjax.load(tmp_path / "case.m") == net


@pytest.mark.parametrize(
    ("name", "setpoints"),
    [
        ("case-6", {"injection_kg_s": {"1": 60, "3": -35, "4": -25}, "setpoint_ratio": 1.2}),
        ("case-30", {"setpoint_ratio": 1.3}),
        ("A1", {"setpoint_ratio": 1.2}),
    ],
)
def test_states_satisfy_the_matgas_pipe_law(name, setpoints):
    path = shared("data", "matgas", f"{name}.m")
    state, text = gasjax.simulate(gasjax.load(path), **setpoints), path.read_text()
    stated = re.search(r"sound_speed\s*=\s*([\d.]+)", text)
    speed_squared = float(stated[1]) ** 2 if stated else 8.314 * 288.706 / (0.6 * 0.02896)
    square = (1e5 * state.nodes.pressure_bar) ** 2
    assert np.abs(state.pipe_flow_kg_s).max() > 10
    for line in re.search(r"mgc\.pipe = \[(.*?)\]", text, re.S)[1].strip().splitlines():
        pipe, tail, head, *numbers = line.split()
        diameter, length, friction = map(float, numbers[:3])
        flow = state.pipes.flow_kg_s[pipe]
        fall = (
            friction * length * speed_squared * flow * abs(flow) / (diameter * (np.pi * diameter**2 / 4) ** 2)
        )
        assert square[tail] - square[head] == pytest.approx(fall, rel=1e-8, abs=1e3)


def test_writing_keeps_ids_and_pipe_laws_and_names_what_is_lost(tmp_path):
    net = gasjax.load(CORE)
    notices = with_notices(gasjax.save, net, tmp_path / "case.m")[1]
    back = gasjax.load(tmp_path / "case.m")
    assert back._topology == net._topology and back.injection_kg_s.tolist() == net.injection_kg_s.tolist()
    assert back.resistance == pytest.approx(np.asarray(net.resistance), rel=1e-12)
    assert all(word in notices for word in ("roughness", "efficiency", "setpoint ratio"))
    notices = with_notices(gasjax.save, gasjax.load(EXTENDED), tmp_path / "case.m")[1]
    assert all(word in notices for word in ("machines", "decisions", "aga", "colebrook", "inlet_loss_bar"))
    assert gasjax.load(tmp_path / "case.m").resistor_pressure_loss_bar[1] == 0.75


def spur_with(folder, *replacements):
    return with_notices(gasjax.load, edited(SPUR, folder / "case.m", *replacements))


@pytest.mark.parametrize(
    ("least_ratio", "directionality", "modes", "backward_only"),
    [
        (1, 0, ["active", "bypass", "reverse"], False),
        (1.2, 0, ["active", "reverse"], False),
        (1.2, 1, ["active"], False),
        (1, 2, ["active", "bypass"], False),
        (1.2, 2, ["active", "bypass"], True),
    ],
)
def test_directionality(tmp_path, least_ratio, directionality, modes, backward_only):
    net, _ = spur_with(tmp_path, ("1\t1.4", f"{least_ratio}\t1.4"), ("10\t2\n]", f"10\t{directionality}\n]"))
    tables = net.to_tables()
    assert tables["stations"][0].get("modes", ["active"]) == modes
    states = [o["states"][0] for decision in tables.get("decisions", ()) for o in decision["options"]]
    expected = [(["active"], None), (["bypass"], "backward")] * backward_only
    assert [(state["modes"], state.get("direction")) for state in states] == expected
    gasjax.save(net, tmp_path / "back.m")
    assert gasjax.load(tmp_path / "back.m").to_tables().get("decisions") == tables.get("decisions")
    assert gasjax.load(tmp_path / "back.m").station_modes == net.station_modes


def test_a_regulator_that_must_reduce_passes_equal_pressures_only_backward(tmp_path):
    net, _ = spur_with(tmp_path, ("0.2\t1\t0\t90", "0.2\t0.8\t-30\t90"))
    forward, backward = (option["states"][0] for option in net.to_tables()["decisions"][0]["options"])
    assert (forward["modes"], backward["modes"]) == (["active", "closed"], ["bypass"])


def test_dispatchable_loads_have_ranges_and_prices(tmp_path):
    transfers = "mgc.transfer = [1 10 -5 15 0 1 1 4 2; 2 30 1 6 2 1 1 3];"
    net, notices = spur_with(tmp_path, ("mgc.valve = [];", transfers))
    assert net.injection_min_kg_s.tolist() == pytest.approx([0, -15, np.nan, -46], nan_ok=True)
    assert net.injection_max_kg_s.tolist() == pytest.approx([200, 5, np.nan, -41], nan_ok=True)
    assert net.price_per_kg.tolist() == [1.5, (5 * 2 + 15 * 4) / 20, 0, 3] and "those at '10' are" in notices


def test_several_slack_junctions_are_given_no_split(tmp_path):
    net, _ = spur_with(tmp_path, ("10\t2000000\t7000000\t0\t0", "10\t2000000\t7000000\t5e6\t1"))
    assert net.injection_kg_s.tolist() == [150, 0, 0, -40]


def test_what_is_not_read_is_named(tmp_path):
    more = (
        "mgc.humidity = 3;\nscale = 2\nold.pipe = [\n1 2\n];\n%column_names% wall\nmgc.pipe_data = [1; 1; 1];"
    )
    net, notices = spur_with(tmp_path, ("mgc.valve = [];", f"{more}\nmgc.valve = [5 10 10 1];"))
    assert net == gasjax.load(SPUR) and "ne_pipe" in net._topology.caveats[0]
    named = (
        "humidity",
        "scale in line 28",
        "old.pipe",
        "wall of pipe",
        "operating_cost",
        "valve '5', which ends",
    )
    assert all(name in notices for name in named)


def test_outages_ranges_and_prices_are_written(tmp_path):
    ranges = {"injection_min_kg_s": {"10": -np.inf, "30": -70}, "injection_max_kg_s": {"10": 9, "30": -2}}
    net = gasjax.load(SPUR).replace(pipe_in_service=False, price_per_kg={"10": 2, "30": 3}, **ranges)
    notices = with_notices(
        gasjax.save, net.replace(islands="drop", fuel_price_per_kwh=1), tmp_path / "case.m"
    )[1]
    back = gasjax.load(tmp_path / "case.m")
    for name in ("pipe_in_service", "price_per_kg", *ranges):
        np.testing.assert_array_equal(getattr(back, name), getattr(net, name))
    assert "islands" in notices and "fuel_price_per_kwh" in notices


@pytest.mark.parametrize(
    ("text", "name"),
    [('{"junction": {"7": {"id": 7}}, "pipe": {}}', "JSON of GasModels"), ("mgc.node.info = [1 2];", "MPNG")],
)
def test_related_formats_are_named(tmp_path, text, name):
    (tmp_path / "case").write_text(text)
    assert name in refusal(tmp_path / "case")


def written_loads(net, folder):
    """The notices, and each row of a receipt, delivery or transfer as (least, most, nominal) injection."""
    notices = with_notices(gasjax.save, net, folder / "case.m")[1]
    found = []
    for table, body in re.findall(
        r"mgc\.(receipt|delivery|transfer) = \[(.*?)\]", (folder / "case.m").read_text(), re.S
    ):
        for line in body.strip().splitlines():
            low, high, nominal, is_dispatchable = map(float, line.split()[2:6])
            ends = (low, high) if is_dispatchable else (nominal, nominal)
            sign = 1 if table == "receipt" else -1
            found.append((*sorted(sign * end for end in ends), sign * nominal))
    return notices, np.array(found)


def test_a_held_supply_gets_a_receipt(tmp_path):
    net = gasjax.load(shared("faults", "peers", "held-supply"))
    notices, loads = written_loads(net, tmp_path)
    demand = -net.injection_kg_s[1]
    assert loads.tolist() == [[0, 1e100, demand], [-demand] * 3] and "'Field'" in notices
    assert "do not balance" not in with_notices(gasjax.load, tmp_path / "case.m")[1]


HELD = {"setpoint": {"pressure_bar": 60}}


def three_nodes(*nodes):
    rows = [{"id": name, **own} for name, own in zip("abc", nodes, strict=True)]
    pipes = [{"id": tail, "from": tail, "to": "b", "resistance": 0.1} for tail in "ac"]
    return gasjax.Network.from_tables(rows, pipes, gas={"calorific_value_mj_kg": 50})


@pytest.mark.parametrize(
    ("nodes", "injections"),
    [
        ((HELD, {"injection_mw": -500}, {"injection_kg_s": -2}), [12, -10, -2]),
        (({"injection_mw": 500}, {"injection_mw": -400}, {"injection_kg_s": -2}), [10, -8, -2]),
        ((HELD, {"injection_kg_s": 3}, {}), [-3, 3, 0]),
        ((HELD | {"injection_kg_s": -1}, {"injection_kg_s": -3}, {}), [3, -3, 0]),
        ((HELD, {"injection_kg_s": -8}, HELD), [4, -8, 4]),
        (({"injection_kg_s": 8.004}, {"injection_kg_s": -8}, {}), [8, -8, 0]),
    ],
)
def test_a_written_file_balances(tmp_path, nodes, injections):
    least, most, nominal = written_loads(three_nodes(*nodes), tmp_path)[1].T
    assert nominal.sum() == pytest.approx(0, abs=1e-12)
    assert (least <= nominal).all() and (nominal <= most).all()
    assert gasjax.load(tmp_path / "case.m").injection_kg_s.tolist() == pytest.approx(injections)


def test_a_supply_keeps_its_limit_although_the_file_then_cannot_balance(tmp_path):
    net = three_nodes(HELD | {"injection_max_kg_s": 5}, {"injection_kg_s": -8}, {})
    notices, loads = written_loads(net, tmp_path)
    assert loads[0, 1] == 5 and "cannot balance within their ranges, by 3 kg/s" in notices
