import pickle

import jax
import numpy as np
import pint
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._network import units
from gasjax._network.units import Conditions

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

PSI = 0.0689475729
SCF = 0.3048**3 * 273.15 / 288.705556
# The standard atmosphere's table at 1,000 m.
AIR_AT_1000_M = 0.89875
GAS = {"molar_mass_kg_kmol": 18, "normal_density_kg_m3": 0.8, "calorific_value_mj_kg": 50}


@pytest.fixture(scope="module")
def net():
    nodes = [{"id": "coast", "setpoint": {"pressure_bar": 50}}, {"id": "hill", "height_m": 1000}]
    ends = {"from": "coast", "to": "hill"}
    return gasjax.Network.from_tables(
        nodes, [{"id": "p", **ends, "resistance": 1}], [{"id": "s", **ends}], gas=GAS
    )


def test_sizes_agree_with_pint():
    registry = pint.UnitRegistry()
    cases = {
        "pressure": {"psi": "psi", "kPa": "kPa", "atm": "atm", "kg/cm2": "kgf/cm**2", "hPa": "hPa"},
        "pressure_difference": {"inches of water": "inH2O"},
        "flow": {"lb/h": "lb/hour", "t/d": "tonne/day", "kg per min": "kg/min"},
        "power": {"hp": "hp", "MMBtu/h": "1e6 Btu_it/hour", "GJ/d": "GJ/day"},
        "energy_flow": {"Dth/d": "1e6 Btu_it/day", "GWh/day": "GWh/day"},
        "length": {"miles": "mile", "feet": "foot"},
        "roughness": {"µm": "um", "inches": "inch"},
        "velocity": {"ft/s": "foot/s", "mph": "mile/hour"},
        "viscosity": {"cP": "cP", "lb/ft-s": "lb/foot/s"},
        "calorific_value": {"Btu/lb": "Btu_it/lb", "kWh/kg": "kWh/kg"},
        "density": {"lb/ft³": "lb/foot**3"},
    }
    for quantity, spellings in cases.items():
        ours = units.OURS[quantity].label.replace("³", "**3").replace("Pa s", "Pa*s")
        for text, expression in spellings.items():
            expected = registry.Quantity(expression).to(ours).magnitude
            assert units.unit_named(quantity, text).factor == pytest.approx(expected, rel=1e-9), text


@given(st.floats(-1e3, 1e6))
def test_every_unit_is_found_by_its_name_and_label_and_converts_both_ways(value):
    conditions = Conditions(0.8, 48.0, 350.0)
    for quantity, family in units.UNITS.items():
        for unit in (unit for unit in family.values() if unit.name):
            assert units.unit_named(quantity, unit.name) == units.unit_named(quantity, unit.label) == unit
            back = units.from_ours(units.to_ours(value, unit, conditions), unit, conditions)
            assert back == pytest.approx(value, rel=1e-9, abs=1e-8)


def test_rows_take_unit_endings_and_are_left_unchanged():
    nodes = [
        {"id": "a", "setpoint": {"pressure_psig": 850}, "injection_mmscfd": 10},
        {"id": "b", "pressure_min_barg": 30, "height_km": 1, "injection_nm3_h": -3600},
    ]
    pipes = [{"id": "p", "from": "a", "to": "b", "length_mi": 10, "diameter_in": 24, "roughness_um": 50}]
    gas = {"temperature_f": 50, "normal_density_kg_m3": 0.8, "calorific_value_btu_scf": 1000}
    net = gasjax.Network.from_tables(nodes, pipes, gas=gas)
    assert net.setpoint_pressure_bar[0] == pytest.approx(850 * PSI + 1.01325)
    assert net.pressure_min_bar[1] == pytest.approx(30 + AIR_AT_1000_M, abs=5e-5)
    assert net.injection_kg_s.tolist() == pytest.approx([10e6 * SCF * 0.8 / 86400, -0.8])
    assert net.calorific_value_mj_kg == pytest.approx(1.05505585 / SCF / 0.8)
    assert (net.length_km[0], net.diameter_mm[0], net.temperature_k) == pytest.approx(
        (16.09344, 609.6, 283.15)
    )
    assert nodes[0]["setpoint"] == {"pressure_psig": 850} and "temperature_f" in gas
    typed = pickle.loads(pickle.dumps(net.replace(length_km=3)))._topology.typed_units
    assert (typed["length"], typed["diameter"], typed["temperature"]) == ("mi", "in", "f")
    assert net == gasjax.Network.from_tables(**net.to_tables())


def test_keywords_convert_only_what_they_give(net):
    changed = net.replace(
        pressure_min_barg={"hill": 30}, pressure_max_psi=[None, 1000], setpoint_discharge_barg=60
    )
    assert changed.pressure_min_bar.tolist() == pytest.approx([0, 30 + AIR_AT_1000_M], abs=5e-5)
    assert changed.pressure_max_bar.tolist() == pytest.approx([np.inf, 1000 * PSI])
    assert changed.setpoint_discharge_bar[0] == pytest.approx(60 + AIR_AT_1000_M, abs=5e-5)
    assert changed.replace(pressure_min_barg=None).pressure_min_bar.tolist() == [0, 0]
    level = net.replace(pressure_min_barg=1, height_ft=0, injection_nm3_s=1, normal_density_kg_m3=0.7)
    assert level.pressure_min_bar.tolist() == [2.01325] * 2 and level.injection_kg_s.tolist() == [0.7] * 2


def test_gases_take_unit_endings(net):
    table = gasjax.gas("methane", temperature_c=15, calorific_value_mj_nm3=39.8)
    assert table["temperature_k"] == 288.15
    assert table["calorific_value_mj_kg"] == pytest.approx(39.8 / 0.7175, rel=1e-3)
    blend = {"methane": 0.9, "hydrogen": 0.1, "temperature_c": 5, "calorific_value_kwh_m3": 10}
    for found in (net.replace(gas=blend), gasjax.Network.from_tables([{"id": "a"}], gas=blend)):
        assert found.temperature_k == 278.15
        assert found.calorific_value_mj_kg * found.normal_density_kg_m3 == pytest.approx(36)
    own = net.replace(
        gas={"coast": {"specific_gravity": 0.5, "calorific_value_mj_nm3": 30}}, injection_nm3_s=1
    )
    assert own.injection_kg_s.tolist() == pytest.approx([0.5 * 1.2923, 0.8], rel=1e-4)
    assert own.gas_calorific_value_mj_kg[0] * own.injection_kg_s[0] == pytest.approx(30)


def test_keywords_may_be_batched_or_traced(net):
    batch = net.replace(injection_nm3_s={"hill": np.array([-1.0, -2, -3])}, normal_density_kg_m3=[0.5, 1, 2])
    assert batch.injection_kg_s.tolist() == [[0, -0.5], [0, -2], [0, -6]]

    def limit(psig, height):
        return net.replace(pressure_max_psig={"hill": psig}, height_m={"hill": height}).pressure_max_bar[1]

    by_psig, by_height = jax.grad(limit, (0, 1))(800.0, 0.0)
    assert (by_psig, by_height) == pytest.approx((PSI, -1.225 * 9.80665e-5), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pressure_min_psig": 1, "pressure_min_bar": 2}, "the same attribute"),
        ({"pipe_flow_max_mmbtu_d": 1, "calorific_value_mj_kg": None}, "needs a calorific_value"),
        ({"inlet_loss_psig": 1}, "unknown attribute"),
        ({"pressure_min_psig": "high"}, "must be numbers"),
    ],
)
def test_faulty_keywords(net, changes, cause):
    with pytest.raises(gasjax.InputError, match=cause):
        net.replace(**changes)


def test_a_list_of_units_goes_to_the_usual_quantities():
    found = {quantity: unit.name for quantity, unit in units.chosen("psig, MMcf/d,hp,mi", {}).items()}
    expected = {"pressure": "psig", "pressure_difference": "psi", "flow": "mmscfd", "mass": "mmscf"}
    assert found.items() >= (expected | {"power": "hp", "length": "mi", "diameter": "mm"}).items()
