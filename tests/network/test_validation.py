"""Bad input gets one error that names each element and cause."""

import json
from contextlib import suppress
from math import inf, nan

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from tests.reference.samples import every_element

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def edited(table, index, **keys):
    document = every_element()
    (document[table] if index is None else document[table][index]).update(keys)
    return document


def problems(document):
    with pytest.raises(gasjax.InputError) as caught:
        gasjax.Network.from_tables(**document)
    return caught.value.problems


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (edited("nodes", 1, id="well"), ["node 'well'", "duplicate"]),
        (edited("nodes", 1, id=None), ["node number 2", "id is missing"]),
        (edited("nodes", 0, injection_kg_s=nan), ["node 'well'", "injection_kg_s", "NaN"]),
        (edited("nodes", 0, injection_kg_s=inf), ["node 'well'", "finite"]),
        (edited("nodes", 0, injection_kg_s="100"), ["node 'well'", "must be a number"]),
        (edited("nodes", 0, injection_kg_s=True), ["node 'well'", "must be a number"]),
        (edited("nodes", 0, pressure_min_bar=60), ["node 'well'", "above pressure_max_bar"]),
        (edited("nodes", 0, pressure_min=1), ["node 'well'", "did you mean 'pressure_min_bar'"]),
        (edited("nodes", 0, pressure_bar=50), ["node 'well'", "setpoint"]),
        (edited("nodes", 0, setpoint={"pressure_bar": -1}), ["node 'well'", "pressure_bar is -1"]),
        (edited("pipes", 0, to="metre"), ["pipe 'intake'", "unknown node 'metre'", "did you mean 'meter'"]),
        (edited("pipes", 0, to="well"), ["pipe 'intake'", "both ends"]),
        (edited("pipes", 0, length_km=-1), ["pipe 'intake'", "length_km is -1"]),
        (edited("pipes", 0, diameter_mm=None), ["pipe 'intake'", "needs a resistance"]),
        (edited("pipes", 0, roughness_mm=800), ["pipe 'intake'", "not below diameter_mm"]),
        (edited("pipes", 0, resistance=1), ["pipe 'intake'", "only one of"]),
        (edited("resistors", 0, diameter_mm=None), ["resistor 'orifice'", "drag_factor and diameter_mm"]),
        (edited("valves", 0, modes=["active"]), ["valve 'block'", "open, closed"]),
        (edited("stations", 1, modes=[]), ["station 'booster'", "at least one"]),
        (edited("stations", 1, efficiency=80), ["station 'booster'", "efficiency is 80"]),
        (edited("stations", 1, ratio_min=2), ["station 'booster'", "above ratio_max"]),
        (edited("stations", 1, setpoint={"ratio": 1.1, "flow_kg_s": 5}), ["'booster'", "only one of"]),
        (edited("stations", 0, inlet_diameter_mm=None), ["station 'main'", "needs inlet_diameter_mm"]),
        (edited("stations", 0, configurations=None), ["station 'main'", "needs configurations"]),
        (edited("stations", 0, setpoint={"configuration": "all"}), ["station 'main'", "series, pair"]),
        (edited("machines", 0, drive="diesel"), ["machine 'large'", "unknown drive 'diesel'"]),
        (edited("machines", 0, head_coefficients=[1, 2]), ["machine 'large'", "list of 9 numbers"]),
        (edited("machines", 2, volume_m3=None), ["machine 'piston'", "volume_m3 is missing"]),
        (edited("drives", 0, fuel_coefficients=[1, nan, 0]), ["drive 'turbine'", "NaN"]),
        (edited("decisions", 0, options=[]), ["decision 'east'", "at least one option"]),
        (edited("gas", None, compressibility="ideal"), ["compressibility", "papay"]),
        (edited("gas", None, temperature_k=-5), ["gas", "temperature_k is -5"]),
        (every_element() | {"friction": "moody"}, ["friction", "colebrook"]),
        (every_element() | {"flow_exponent": 0.85}, ["pipe 'intake'", "give its resistance"]),
        (every_element() | {"pipe": []}, ["did you mean 'pipes'"]),
        ({"nodes": []}, ["at least one node"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_fault_is_named(document, words):
    found = problems(document)
    assert any(all(word in problem for word in words) for problem in found), found


def test_all_faults_come_at_once():
    document = edited("pipes", 0, length_km=-1, to="nowhere")
    document["stations"][1]["efficiency"] = 0
    assert len(problems(document)) == 3


def test_missing_gas_data_are_said():
    with pytest.warns(gasjax.Notice, match="using temperature_k = 283.15"):
        gasjax.Network.from_tables(**edited("gas", None, temperature_k=None))


def places(value, path=()):
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


JUNK = [None, True, 0, -1, 1e308, 10**400, nan, "", "well", [], [[]], [1, 2], ["x"], [{}], {}, {"id": []}]


@settings(max_examples=400)
@given(st.sampled_from(list(places(every_element()))), st.sampled_from(JUNK))
def test_any_json_value_anywhere_is_refused_cleanly_or_survives_saving(path, junk):
    owner = document = every_element()
    for key in path[:-1]:
        owner = owner[key]
    owner[path[-1]] = junk
    net = None
    with suppress(gasjax.InputError):
        net = gasjax.Network.from_tables(**document)
    if net is not None:
        assert gasjax.Network.from_tables(**json.loads(json.dumps(net.to_tables(), allow_nan=False))) == net


@pytest.mark.parametrize(
    "key", ["molar_mass_kg_kmol", "calorific_value_mj_kg", "hydrogen_mole_fraction", "base_temperature_k"]
)
def test_a_gas_number_too_large_for_a_float_is_refused_by_name(key):
    with pytest.raises(gasjax.InputError, match=f"gas: {key} is 1000"):
        gasjax.Network.from_tables(**edited("gas", None, **{key: 10**400}))
