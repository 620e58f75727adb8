"""Gas analyses against CoolProp and the figures of ISO 6976:2016."""

import numpy as np
import pytest
from CoolProp import CoolProp
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._network.arrays import gas_of
from gasjax._physics.calorific import gross_of_net, net_of_gross
from gasjax._physics.gas import compressibility

# CoolProp's name, the gross value in kJ/mol for burning at 15 °C, and the moles of water that burning makes.
ISO_6976 = {
    "CH4": ("Methane", 891.51, 2),
    "C2H6": ("Ethane", 1562.14, 3),
    "C3H8": ("Propane", 2221.10, 4),
    "n-butane": ("n-Butane", 2879.76, 5),
    "i-butane": ("IsoButane", 2870.58, 5),
    "n-pentane": ("n-Pentane", 3538.60, 6),
    "i-pentane": ("Isopentane", 3531.68, 6),
    "hexane": ("n-Hexane", 4198.24, 7),
    "H2": ("Hydrogen", 286.15, 1),
    "N2": ("Nitrogen", 0, 0),
    "CO2": ("CO2", 0, 0),
    "O2": ("Oxygen", 0, 0),
    "He": ("Helium", 0, 0),
    "Ar": ("Argon", 0, 0),
    "H2S": ("H2S", 562.38, 1),
}
LATENT_KJ_MOL = 44.431
HEAVY = {"n-butane": 0.002, "i-butane": 0.001, "n-pentane": 0.0004, "i-pentane": 0.0004, "hexane": 0.0002}
ANALYSES = {
    "rich": {"CH4": 0.876, "C2H6": 0.07, "C3H8": 0.02, "N2": 0.02, "CO2": 0.01, **HEAVY},
    "low calorific": {"CH4": 0.813, "C2H6": 0.029, "C3H8": 0.005, "N2": 0.143, "CO2": 0.009, "O2": 0.001},
    "regasified": {"CH4": 0.91, "C2H6": 0.06, "C3H8": 0.025, "N2": 0.005},
    "with traces": {"CH4": 0.97, "N2": 0.024, "He": 0.002, "Ar": 0.002, "H2S": 0.002},
    "biomethane": {"CH4": 0.97, "CO2": 0.02, "N2": 0.01},
    "with hydrogen": {"CH4": 0.70, "C2H6": 0.055, "C3H8": 0.015, "N2": 0.02, "CO2": 0.01, "H2": 0.2},
}


def coolprop(analysis, pressure_bar, temperature_k):
    state = CoolProp.AbstractState("HEOS", "&".join(ISO_6976[name][0] for name in analysis))
    state.set_mole_fractions(list(analysis.values()))
    state.specify_phase(CoolProp.iphase_gas)
    state.update(CoolProp.PT_INPUTS, 1e5 * pressure_bar, temperature_k)
    return state


@pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)
def test_an_analysis(analysis):
    table = gasjax.gas(analysis)
    normal = coolprop(analysis, 1.01325, 273.15)
    mass = 1e3 * normal.molar_mass()
    gross = sum(x * ISO_6976[name][1] for name, x in analysis.items()) / mass
    net = gross - LATENT_KJ_MOL * sum(x * ISO_6976[name][2] for name, x in analysis.items()) / mass
    assert table["molar_mass_kg_kmol"] == pytest.approx(mass, rel=1e-5)
    assert table["normal_density_kg_m3"] == pytest.approx(normal.rhomass(), rel=3e-4)
    assert table["calorific_value_mj_kg"] == pytest.approx(net, rel=1e-4)
    assert gasjax.gas(analysis, calorific_basis="gross")["calorific_value_mj_kg"] == pytest.approx(
        gross, 1e-5
    )
    assert net_of_gross(mass, gross, analysis.get("H2", 0.0)) == pytest.approx(net, rel=1e-3)
    state = coolprop(analysis, 50, 283.15)
    kappa = state.cp0molar() / (state.cp0molar() - state.gas_constant())
    assert table["isentropic_exponent"] == pytest.approx(kappa, rel=1e-3)
    assert table["viscosity_pa_s"] == pytest.approx(state.viscosity(), rel=0.07)


@pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)
@pytest.mark.parametrize("temperature", [278.15, 303.15, 333.15])
def test_the_compressibility_of_an_analysis(analysis, temperature):
    net = gasjax.Network.from_tables([{"id": "a"}], gas=gasjax.gas(analysis, temperature_k=temperature))
    pressures = np.linspace(1, 100, 6)
    true = [coolprop(analysis, pressure, temperature).compressibility_factor() for pressure in pressures]
    np.testing.assert_allclose(compressibility(gas_of(net), pressures), true, rtol=0.03)


def test_named_gases_are_their_analyses():
    natural = {"methane": 0.89, "ethane": 0.05, "propane": 0.015, "nitrogen": 0.03, "carbon_dioxide": 0.015}
    for name, analysis in (("natural_gas", natural), ("biomethane", ANALYSES["biomethane"])):
        for basis in ("gross", "net"):
            expected = gasjax.gas(analysis, calorific_basis=basis)
            for key, value in gasjax.gas(name, calorific_basis=basis).items():
                within = 0.02 if key == "viscosity_pa_s" else 1e-3
                assert isinstance(value, str) or value == pytest.approx(expected[key], rel=within), key


@given(st.floats(2.1, 30), st.floats(20, 140), st.floats(0, 1))
def test_gross_and_net_are_inverse(mass, gross, hydrogen):
    assert gross_of_net(mass, net_of_gross(mass, gross, hydrogen), hydrogen) == pytest.approx(gross)


def test_hydrogen_is_told_by_its_weight():
    assert net_of_gross(2.016, 141.9, 0.0) == pytest.approx(119.9, abs=0.05)


def test_a_rounded_analysis_is_scaled_and_says_so():
    with pytest.warns(gasjax.Notice, match="add up to 0.999"):
        table = gasjax.gas({"methane": 0.8991, "ethane": 0.0999})
    assert table["molar_mass_kg_kmol"] == pytest.approx(0.9 * 16.0428 + 0.1 * 30.069)
    with pytest.raises(gasjax.InputError, match="methane is given twice"):
        gasjax.gas({"methane": 0.5, "CH4": 0.5})
