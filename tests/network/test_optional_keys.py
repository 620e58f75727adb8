"""Outages, ranges, prices, remote setpoints and gases by node, as the network describes them."""

import pickle
from math import inf

import jax
import numpy as np
import pytest

import gasjax
from gasjax._network.network import with_caveats

GAS = {"composition": "natural_gas", "temperature_k": 290.0}
BLEND = {"natural_gas": 0.9, "hydrogen": 0.1}


def build(well=(), town=(), pipe=(), station=(), **rest):
    nodes = [
        {"id": "well", "injection_kg_s": 5, "setpoint": {"pressure_bar": 50}, **dict(well)},
        {"id": "middle"},
        {"id": "town", **dict(town)},
    ]
    size = {"length_km": 10, "diameter_mm": 300, "roughness_mm": 0.05}
    pipes = [{"id": "line", "from": "middle", "to": "town", **size, **dict(pipe)}]
    stations = [{"id": "lift", "from": "well", "to": "middle", **dict(station)}]
    return gasjax.Network.from_tables(nodes, pipes, stations, **{"gas": GAS, **rest})


def with_every_key():
    return build(
        well={
            "injection_max_kg_s": inf,
            "price_per_kg": 0.3,
            "gas": BLEND,
            "latitude": 52.5,
            "longitude": 13.4,
        },
        town={"injection_mw": -200, "injection_min_kg_s": -inf, "wobbe_min_mj_m3": 40},
        pipe={"in_service": False, "velocity_max_m_s": 20, "efficiency": 0.92},
        station={
            "fuel_node": "well",
            "fuel_price_per_kwh": 0.1,
            "modes": ["active", "reverse"],
            "setpoint": {"node": "town", "discharge_bar": 55, "mode": "reverse"},
        },
        islands="drop",
    )


def test_every_key_survives_tables_and_a_file(tmp_path):
    net = with_every_key()
    assert (net.fuel_node, net.setpoint_node, net.islands) == (("well",), ("town",), "drop")
    assert net.to_tables()["pipes"][0]["in_service"] is False
    assert gasjax.Network.from_tables(**net.to_tables()) == net
    gasjax.save(net, tmp_path / "net.json")
    assert "Infinity" not in (tmp_path / "net.json").read_text()
    assert gasjax.load(tmp_path / "net.json") == net


def test_replace_reaches_what_the_keys_give():
    replaced = build().replace(
        injection_max_kg_s={"well": inf},
        injection_min_kg_s={"town": -inf},
        price_per_kg={"well": 0.3},
        gas={"well": BLEND},
        latitude={"well": 52.5},
        longitude={"well": 13.4},
        injection_mw={"town": -200},
        wobbe_min_mj_m3={"town": 40},
        pipe_in_service={"line": False},
        pipe_velocity_max_m_s=20,
        pipe_efficiency=0.92,
        fuel_node={"lift": "well"},
        fuel_price_per_kwh=0.1,
        station_modes=["active", "reverse"],
        station_mode="reverse",
        setpoint_node={"lift": "town"},
        setpoint_discharge_bar=55,
        islands="drop",
    )
    assert replaced == with_every_key()
    topology = replaced._topology
    assert topology.mixes_gases and topology.has_energy_loads and topology.has_velocity_limits
    assert not replaced.replace(gas={"well": None})._topology.mixes_gases


def test_flags_take_batches_and_tracers():
    net = build()
    assert net.replace(pipe_in_service={"line": [True, False]}).pipe_in_service.tolist() == [[1], [0]]
    assert net.replace(pipe_in_service=np.array([[False], [True]])).pipe_in_service.tolist() == [[0], [1]]
    assert jax.jit(lambda on: net.replace(station_in_service=on).station_in_service)(False).tolist() == [0]


def test_a_node_has_the_gas_of_its_blend():
    net, table = build(), gasjax.gas(BLEND)

    def heat(share):
        blended = net.replace(gas={"well": {"natural_gas": 1 - share, "hydrogen": share}})
        return blended.gas_calorific_value_mj_kg[..., 0]

    assert heat(np.array([0, 0.1]))[1] == pytest.approx(table["calorific_value_mj_kg"])
    np.testing.assert_allclose(jax.grad(heat)(0.1), (heat(0.1001) - heat(0.0999)) / 2e-4, rtol=1e-5)
    assert build(gas=BLEND) == build(gas=table) == build(gas={"composition": BLEND})
    assert net.replace(gas=BLEND) == build(gas={"composition": BLEND, "temperature_k": 290.0})
    assert build(gas=BLEND).hydrogen_mole_fraction == pytest.approx(0.1)


def test_specific_gravity_stands_for_the_molar_mass():
    net = build(gas={**GAS, "specific_gravity": 0.6})
    assert net.molar_mass_kg_kmol == pytest.approx(0.6 * 28.9647)
    assert net.replace(specific_gravity=0.7).specific_gravity == pytest.approx(0.7)


def test_a_new_value_clears_the_one_it_stands_for():
    net = with_every_key()
    assert net.replace(setpoint_suction_bar=45).setpoint_node == (None,)
    assert net.replace(injection_mw={"well": 250}).injection_kg_s[0] == 0
    assert np.isnan(net.replace(injection_kg_s={"town": 0}).injection_mw[2])
    assert net.replace(injection_kg_s=1.1 * net.injection_kg_s).injection_mw[2] == -200


@pytest.mark.filterwarnings("ignore::gasjax.Notice")
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"pipe": {"in_service": 2}}, "pipe 'line': in_service is 2, but must be true or false"),
        ({"pipe": {"efficiency": 92}}, "pipe 'line': efficiency is 92"),
        ({"islands": "keep"}, "islands is 'keep', but must be one of fail, drop"),
        ({"well": {"injection_max_kg_s": 4}}, "node 'well': the range is empty"),
        ({"well": {"injection_min_kg_s": 7, "injection_max_kg_s": 6}}, "injection_min_kg_s is above"),
        ({"well": {"injection_mw": 4}}, "node 'well': give only one of injection_kg_s, injection_mw"),
        ({"town": {"injection_mw": -4}, "gas": None}, "node 'town': injection_mw needs the gas's calorific"),
        ({"station": {"fuel_node": "well"}, "gas": None}, "station 'lift': fuel_node needs the gas's calor"),
        ({"station": {"fuel_node": "wel"}}, "unknown node 'wel'; did you mean 'well'"),
        ({"station": {"setpoint": {"node": "town"}}}, "setpoint node needs the setpoint discharge_bar"),
        ({"station": {"setpoint": {"ratio": 1.2, "suction_bar": 40}}}, "give only one of"),
        ({"well": {"gas": {"hydrogen": 0.1}}}, "node 'well': gas: the mole fractions add up to 0.1"),
        ({"well": {"gas": {"helium": 1}}}, "node 'well': gas is 'helium', but must be one of"),
        ({"well": {"gas": {"molar_mass_kg_kmol": 17}}}, "calorific_value_mj_kg is missing"),
        ({"gas": {"specific_gravity": 0.6, "molar_mass_kg_kmol": 17}}, "give only one of molar_mass"),
    ],
)
def test_a_fault_is_named(parts, message):
    with pytest.raises(gasjax.InputError, match=message):
        build(**parts)


def test_caveats_travel_with_a_network_and_are_not_compared():
    net = with_caveats(build(), ["a storage was left out"])
    copy = pickle.loads(pickle.dumps(net.replace(name="other")))
    assert net == build() and copy._topology.caveats == ("a storage was left out",)
