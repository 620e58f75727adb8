"""Notices for results outside the model's range, and their absence inside it."""

import warnings

import jax
import numpy as np
import pytest
from fluids import friction_factor

import gasjax
from gasjax._physics.pipe import reynolds_not_rough, rough_friction
from tests.data import shared

GAS = {"molar_mass_kg_kmol": 16.04, "temperature_k": 288.15, "compressibility": 1, "isentropic_exponent": 1.3}


def notices(job, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job(*arguments, **options)
    assert {warning.filename for warning in caught} <= {__file__}
    return [str(warning.message) for warning in caught]


def line(bar=50, load=50, **changes):
    nodes = [{"id": "in", "setpoint": {"pressure_bar": bar}}, {"id": "out", "injection_kg_s": -load}]
    pipes = [
        {"id": "main", "from": "in", "to": "out", "length_km": 20, "diameter_mm": 500, "roughness_mm": 0.05}
    ]
    return gasjax.Network.from_tables(nodes, pipes, gas=GAS).replace(**changes)


def vent(mach):
    """20 m of 50 mm pipe, loaded so that the outlet has this Mach number."""
    net = line(10, length_km=0.02, diameter_mm=50, friction_factor=0.02)
    choking_bar = np.sqrt(8314.462618 / 16.04 * 288.15) / (np.pi / 4 * 0.05**2) / 1e5
    load = 10 / np.sqrt(float(net.resistance[0]) + (choking_bar / mach) ** 2)
    return net.replace(injection_kg_s={"out": -load})


@pytest.mark.parametrize(
    ("mach", "words"), [(0.29, []), (0.31, ["over 30%"]), (0.99, ["over 30%"]), (1.01, ["beyond"])]
)
def test_flow_near_or_past_the_speed_of_sound(mach, words):
    said = notices(gasjax.simulate, vent(mach))
    assert len(said) == len(words)
    assert all(
        word in text and "speed of sound in pipe 'main'" in text
        for word, text in zip(words, said, strict=True)
    )


@pytest.mark.parametrize("row", [1, 299])
def test_one_fast_scenario_is_found_in_a_batch_with_failures(row):
    mach = np.full(300, 0.2)
    mach[row] = 1.1
    net = vent(mach)
    loads = np.array(net.injection_kg_s)
    loads[0, 1] = -1e3
    (said,) = notices(gasjax.simulate, net, injection_kg_s=loads)
    assert "beyond the speed of sound" in said


@pytest.mark.parametrize("roughness", [1e-7, 1e-5, 1e-4, 1e-3])
def test_the_rough_laws_end_where_they_miss_that_share_of_colebrooks_friction(roughness):
    for law, laminar in (("nikuradse", 0), ("nikuradse_laminar", 64)):
        _, reynolds = reynolds_not_rough(law, np.float64(roughness), 0.15)
        share = (rough_friction(np.float64(roughness)) + laminar / reynolds) / friction_factor(
            reynolds, roughness
        )
        assert share == pytest.approx(0.85, abs=0.003)


@pytest.mark.parametrize("changes", [{"roughness_mm": 0}, {"injection_kg_s": {"out": -0.5}}])
def test_a_smooth_or_slow_pipe_is_sent_to_colebrook(changes):
    (said,) = notices(gasjax.simulate, line(**changes))
    assert "pipe 'main'" in said and "colebrook" in said
    assert notices(gasjax.simulate, line(**changes), friction="colebrook") == []


@pytest.mark.parametrize(
    ("path", "options", "words"),
    [
        ("native/choked-vent.json", {}, "beyond the speed of sound"),
        ("tables/plastic-main", {}, "colebrook"),
        ("pandapipes/roughness-zero.json", {}, "colebrook"),
        ("pandapipes/hydrogen.json", {"compressibility": "papay"}, "another gas's critical point"),
    ],
)
@pytest.mark.filterwarnings("ignore::gasjax.Notice")
def test_the_reported_inputs_get_their_notice(path, options, words):
    net = gasjax.load(shared("faults", path), **options)
    assert sum(words in text for text in notices(gasjax.simulate, net)) == 1


@pytest.mark.parametrize(
    ("mass", "critical_k", "foreign"),
    [
        (2.016, 200, True),
        (14.8, 200, True),
        (44, 200, True),
        (18, 33, True),
        (16.04, 200, False),
        (18.6, 187, False),
    ],
)
def test_a_critical_point_has_to_suit_the_molar_mass(mass, critical_k, foreign):
    net = line(load=10, compressibility="papay", molar_mass_kg_kmol=mass, critical_temperature_k=critical_k)
    assert any("another gas's" in text for text in notices(gasjax.simulate, net)) == foreign


def test_fuel_gas_needs_a_drive_efficiency():
    net = gasjax.example("tree").replace(calorific_value_mj_kg=48, drive_efficiency=None)
    (said,) = notices(gasjax.simulate, net)
    assert "drive_efficiency" in said and net.station_ids[0] in said
    assert notices(gasjax.simulate, net, drive_efficiency=0.35) == []


def test_pressures_that_no_limit_holds():
    net = line(load=0, setpoint_pressure_bar={"in": None, "out": 50}, injection_kg_s={"in": 250})
    (said,) = notices(gasjax.simulate, net)
    assert "exceeds 100 bar at node 'in'" in said
    assert notices(gasjax.simulate, net, pressure_max_bar=70) == []
    tree = gasjax.example("tree")
    entry = tree.node_ids[np.argmax(tree.injection_kg_s)]
    free = {"pressure_max_bar": {entry: None}, "setpoint_pressure_bar": None}
    assert any(
        f"supply pressure at node {entry!r}" in text
        for text in notices(gasjax.optimize, tree, effort="local", **free)
    )


@pytest.mark.parametrize("name", ["tree", "ring", "regional"])
def test_an_ordinary_network_gets_none(name):
    assert notices(gasjax.simulate, gasjax.example(name)) == []


def test_a_notice_under_a_transform_points_at_the_users_line():
    net = line(friction="weymouth")
    (said,) = notices(jax.eval_shape, jax.tree_util.Partial(net.replace, resistance=0.1))
    assert "weymouth does not apply" in said
