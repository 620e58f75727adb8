"""Gross and net calorific values, and the base conditions of standard volumes."""

import jax
import numpy as np
import pytest

import gasjax
from tests.data import shared
from tests.io.samples import quiet, refusal, with_notices
from tests.io.test_typed_tables import written
from tests.io.test_unread_tables import LINE

pytestmark = quiet

METHANE_GROSS = 891.51 / 16.0428
METHANE_NET = 802.7 / 16.0428
HYDROGEN_GROSS = 286.15 / 2.01588
ANALYSIS = {"methane": 0.88, "ethane": 0.07, "propane": 0.02, "N2": 0.02, "CO2": 0.01}
ANALYSIS_GROSS = (0.88 * 891.51 + 0.07 * 1562.14 + 0.02 * 2221.1) / 18.104769
BASE = {"base_temperature_k": 293.15, "base_pressure_bar": 1.1}


def fault(name):
    return gasjax.load(shared("faults", "gas", name))


def line(gas, well=(), town=(), station=()):
    return gasjax.Network.from_tables(
        nodes=[
            {"id": "well", "pressure_max_bar": 50, "setpoint": {"pressure_bar": 50}, **dict(well)},
            {"id": "out"},
            {"id": "town", "pressure_min_bar": 55, **dict(town)},
        ],
        pipes=[{"id": "main", "from": "out", "to": "town", "resistance": 2.0}],
        stations=[{"id": "s", "from": "well", "to": "out", "setpoint": {"ratio": 1.2}, **dict(station)}],
        gas=gas,
    )


def density(temperature_k, pressure_bar, molar_mass=18):
    return 1e5 * pressure_bar * molar_mass / (8314.462618 * temperature_k)


@pytest.mark.parametrize(
    ("name", "bar", "within"),
    [("dekatherms", 36.1, 0.05), ("gas-in-one-column", 38.353, 1e-3), ("base-conditions", 33.105, 1e-3)],
)
def test_sheets_that_were_misread(name, bar, within):
    assert gasjax.simulate(fault(name)).pressure_bar[1] == pytest.approx(bar, abs=within)


def test_a_named_gas_follows_the_sheets_basis():
    nodes = gasjax.simulate(fault("gross-and-net")).nodes
    assert nodes.hydrogen_mole_fraction["Town"] == pytest.approx(0.1707, abs=1e-4)


def test_one_gas_has_one_calorific_value_by_volume():
    nodes = gasjax.simulate(fault("blend-by-volume.xlsx")).with_units("input").nodes
    per_sm3 = (0.9 * 904.87 + 0.1 * 286.15) * density(288.15, 1.01325, 1)
    assert nodes.calorific_value_mj_sm3.tolist() == pytest.approx([per_sm3, per_sm3])


def test_an_analysis_in_a_sheet():
    assert fault("gas-analysis").molar_mass_kg_kmol == pytest.approx(18.105, abs=1e-3)


@pytest.mark.parametrize(
    ("sheets", "mass"),
    [
        ({"Gas": [["Name", "Temperature (C)"], ["Hydrogen", 10]]}, 2.01588),
        ({"Gas": [["Gas"], ["H2"], ["Temperature (C)", 10]]}, 2.01588),
        ({"Gas Properties": [["Property", "Value"], ["Molar mass", 20]]}, 20),
        ({"Settings": [["Setting", "Value"], ["Molar mass", 20]]}, 20),
        ({"Gas": [["Gas"], ["90% methane, 10% H2"]]}, 14.640108),
        ({"Gas": [["90% methane and 10% H2"], ["Z", 0.9]]}, 14.640108),
        ({"Gas": [["Methane", "CH4", 90], ["Helium", "He", 10], ["H2S", None, 0]]}, 14.83878),
        ({"Gas": [["Biomethane"]]}, 0.97 * 16.0428 + 0.02 * 44.0095 + 0.01 * 28.0134),
        ({"Gas": [["Natural gas"], ["Temperature (C)", 10], ["Z", 0.9]]}, 18),
        ({"Gas": [["Temperature (C)", "Hydrogen"], [10, None]]}, 18),
        ({"Gas": [["C1 (mol%)", "iC4 (mol%)", "CO₂ (vol%)"], [90, 5, 5]]}, 19.545105),
        (
            {
                "Gas": [["Z"], [0.9]],
                "Gas Analysis": [["Component", "Mole %"], ["CH4", 90], ["C6+", 10], ["Total", 100]],
            },
            23.05606,
        ),
    ],
)
def test_the_ways_to_say_which_gas_it_is(tmp_path, sheets, mass):
    assert gasjax.load(written(tmp_path, LINE | sheets, "xlsx")).molar_mass_kg_kmol == pytest.approx(mass)


@pytest.mark.parametrize(
    ("sheets", "cause"),
    [
        ({"Gas": [["Component", "Mass %"], ["Methane", 90], ["Ethane", 10]]}, "by mass"),
        ({"Gas": [["Gas"], ["methane"], ["hydrogen"]]}, "need their shares"),
        ({"Gas": [["SG", "Basis"], [0.6, "wet"]]}, "must be gross or net"),
        ({"Gas": [["SG", "Base pressure (bar)"], [0.6, 101.325]]}, "base_pressure_bar is 101.325"),
        (
            {"Gas": [["LHV (MJ/kg)"], [47]], "Demands": [["Node", "Demand (MW HHV)"], ["B", 5]]},
            "one calorific basis",
        ),
    ],
)
def test_gas_tables_that_are_refused(tmp_path, sheets, cause):
    assert cause in refusal(written(tmp_path, LINE | sheets))


@pytest.mark.parametrize(
    ("title", "basis"),
    [
        ("GCV (MJ/kg)", "gross"),
        ("Higher heating value (MJ/kg)", "gross"),
        ("Heating value (Btu/lb)", "gross"),
        ("LHV (Btu/lb)", "net"),
        ("Lower heating value (Btu/lb)", "net"),
        ("Heating value (MJ/kg)", "net"),
    ],
)
def test_a_header_sets_the_basis(tmp_path, title, basis):
    assert gasjax.load(written(tmp_path, LINE | {"Gas": [[title], [50]]})).calorific_basis == basis


@pytest.mark.parametrize(("gas", "gross"), [("methane", METHANE_GROSS), (ANALYSIS, ANALYSIS_GROSS)])
def test_every_way_to_a_gross_network_gives_the_same(gas, gross, tmp_path):
    hydrogen = {"gas": "hydrogen"}
    plain = line(gas, hydrogen)
    stated = line({"calorific_value_mj_kg": 40, "calorific_basis": "gross"}, hydrogen)
    (tmp_path / "days.csv").write_text("scenario,town demand (Dth/d)\na,1000\n")
    networks = [
        line({"composition": gas, "calorific_basis": "gross"}, hydrogen),
        line(gas, hydrogen, {"injection_dth_d": -1000}),
        line(gasjax.gas(gas), {"gas": gasjax.gas("hydrogen")}, {"injection_therm_h": -1}),
        plain.replace(calorific_basis="gross"),
        plain.replace(injection_mmbtu_h={"town": -1}),
        plain.replace(**gasjax.load_scenarios(plain, tmp_path / "days.csv")),
        plain.add(nodes=[{"id": "new", "price_per_mmbtu": 3}]),
        stated.replace(gas=gas),
        stated.replace(**gasjax.gas(gas)),
        line(gas).replace(calorific_basis="gross", gas={"well": "hydrogen"}),
    ]
    for number, net in enumerate(networks):
        assert np.all(net.calorific_basis == "gross"), number
        np.testing.assert_allclose(net.calorific_value_mj_kg, gross, rtol=1e-4, err_msg=number)
        np.testing.assert_allclose(net.gas_calorific_value_mj_kg[..., 0], HYDROGEN_GROSS, err_msg=number)
    back = plain.replace(calorific_basis="gross").replace(calorific_basis="net")
    assert back.calorific_value_mj_kg == pytest.approx(float(plain.calorific_value_mj_kg), rel=1e-12)


def test_the_lower_heating_value_of_pandapipes_is_known_to_be_net():
    net = gasjax.load(shared("faults", "pandapipes", "hydrogen.json"))
    assert net.replace(calorific_basis="gross").calorific_value_mj_kg == pytest.approx(141.9, rel=0.005)


def test_a_typed_value_is_only_labelled_and_a_stated_basis_holds():
    assert line({"calorific_value_mj_kg": 52}).replace(calorific_basis="gross").calorific_value_mj_kg == 52
    gas = {"composition": "methane", "calorific_basis": "net"}
    net, notices = with_notices(line, gas, town={"injection_dth_d": -1})
    assert net.calorific_value_mj_kg == pytest.approx(METHANE_NET) and "gross by convention" in notices
    assert "are net, as named gases are" in with_notices(line, "methane", town={"injection_mw": -1})[1]


@pytest.mark.parametrize("well", [{}, {"gas": {"methane": 0.8, "hydrogen": 0.2}}])
@pytest.mark.parametrize("station", [{}, {"fuel_node": "out"}])
def test_fuel_is_gas_by_the_net_value_on_either_basis(well, station):
    net = line("methane", well, {"injection_kg_s": -20}, station)
    state = gasjax.simulate(net, calorific_basis="gross")
    heat = (0.8 * 802.7 + 0.2 * 241.8) / (0.8 * 16.0428 + 0.2 * 2.01588) if well else METHANE_NET
    burnt = state.fuel_kw / 1000 / heat
    assert state.stations.fuel_kg_s.iloc[0] == pytest.approx(burnt)
    assert state.injection_kg_s[0] == pytest.approx(20 + burnt * len(station), rel=1e-9)


def test_a_batch_may_differ_in_its_basis(tmp_path):
    net = line("methane", town={"injection_mw": -1000})
    (tmp_path / "days.csv").write_text("scenario,calorific_basis,gas:well\na,gross,methane\nb,LHV,methane\n")
    days = net.replace(**gasjax.load_scenarios(net, tmp_path / "days.csv"))
    np.testing.assert_allclose(days.gas_calorific_value_mj_kg[:, 0], [METHANE_GROSS, METHANE_NET])
    states = gasjax.simulate(net, calorific_basis=["gross", "net"])
    np.testing.assert_allclose(states.injection_kg_s[:, 0], [1000 / METHANE_GROSS, 1000 / METHANE_NET])


def test_a_scenario_table_may_not_contradict_the_basis(tmp_path):
    (tmp_path / "days.csv").write_text("scenario,LHV (MJ/kg)\na,47\n")
    with pytest.raises(gasjax.InputError, match="is net, but the network's calorific_basis is gross"):
        gasjax.load_scenarios(line(gasjax.gas(calorific_basis="gross")), tmp_path / "days.csv")


def test_a_traced_network_keeps_its_basis():
    net = line(gasjax.gas("methane", calorific_basis="gross"))

    def heats(net):
        added = net.add(nodes=[{"id": "new", "gas": "hydrogen"}])
        return added.replace(gas={"well": "hydrogen"}).gas_calorific_value_mj_kg[np.array([0, 3])]

    np.testing.assert_allclose(jax.jit(heats)(net), HYDROGEN_GROSS)


def test_base_conditions_hold_for_every_standard_volume():
    gas = {
        "molar_mass_kg_kmol": 18,
        "calorific_value_mj_sm3": 38,
        "base_temperature_c": 20,
        "base_pressure_kpa": 110,
    }
    rho = density(293.15, 1.1)
    net = line(
        gas, {"injection_nm3_s": 1, "price_per_sm3": 1}, {"injection_scf_s": -1, "wobbe_min_mj_sm3": 40}
    )
    assert net.calorific_value_mj_kg == pytest.approx(38 / rho)
    assert net.price_per_kg[0] == pytest.approx(1 / rho)
    assert net.injection_kg_s == pytest.approx(np.array([density(273.15, 1.01325), 0, -(0.3048**3) * rho]))
    assert net.wobbe_min_mj_m3[2] == pytest.approx(40 * density(273.15, 1.01325) / rho)
    assert net.add(nodes=[{"id": "new", "injection_sm3_s": 1}]).injection_kg_s[3] == pytest.approx(rho)
    own = {"molar_mass_kg_kmol": 18, "calorific_value_mj_sm3": 38}
    assert net.replace(gas={"well": own}).gas_calorific_value_mj_kg[0] == pytest.approx(38 / rho)


def test_base_conditions_in_keywords_batches_results_and_derivatives(tmp_path):
    net = line({"molar_mass_kg_kmol": 18})
    temperatures = np.array([288.15, 293.15])
    states = gasjax.simulate(net, injection_sm3_s={"town": -10}, base_temperature_k=temperatures)
    np.testing.assert_allclose(states.injection_kg_s[:, 0], 10 * density(temperatures, 1.01325))
    assert states.with_units("sm3_s").pipes.flow_sm3_s.tolist() == pytest.approx([10, 10])
    (tmp_path / "days.csv").write_text("scenario,town (Sm3/s),Base temperature (C)\na,-10,15\nb,-10,20\n")
    days = gasjax.load_scenarios(net, tmp_path / "days.csv")
    np.testing.assert_allclose(days["injection_kg_s"][:, 2], -10 * density(temperatures, 1.01325))
    slope = jax.grad(lambda psi: net.replace(injection_sm3_s=1, base_pressure_psia=psi).injection_kg_s[0])(
        14.7
    )
    assert slope == pytest.approx(density(288.15, 0.0689475729))


@pytest.mark.parametrize("name", ["net.json", "net.xlsx", "net.geojson", "tables"])
@pytest.mark.parametrize("basis", ["gross", None])
def test_the_conventions_are_saved(tmp_path, name, basis):
    net = line(gasjax.gas(**BASE), {"gas": "hydrogen", "price_per_kg": 1}, {"injection_kg_s": -2})
    net = net.replace(calorific_basis=basis)
    gasjax.save(net, tmp_path / name)
    assert gasjax.load(tmp_path / name) == net == gasjax.from_networkx(gasjax.to_networkx(net))
    gasjax.save(net, tmp_path / name, units="us")
    found = gasjax.load(tmp_path / name)
    assert found.calorific_basis == net.calorific_basis
    np.testing.assert_allclose(
        [found.injection_kg_s, found.price_per_kg], [net.injection_kg_s, net.price_per_kg]
    )


def test_a_capacity_in_a_scenario_table_holds_both_ways(tmp_path):
    net = line("methane").add(pipes=[{"id": "loop", "from": "town", "to": "out", "resistance": 1}])
    (tmp_path / "days.csv").write_text("scenario,loop Capacity (Sm3/s)\na,10\nb,\n")
    days = gasjax.load_scenarios(net, tmp_path / "days.csv")
    assert days["pipe_flow_max_kg_s"][0, 1] == pytest.approx(6.8, abs=0.01)
    np.testing.assert_array_equal(days["pipe_flow_min_kg_s"], -days["pipe_flow_max_kg_s"])
