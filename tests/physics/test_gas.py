"""Compressibility and the ready-made gases against CoolProp; the potential against quadrature."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from CoolProp import CoolProp
from scipy.integrate import quad

import gasjax
from gasjax._model.solution import Solution
from gasjax._network.arrays import gas_of
from gasjax._network.gas_ranges import RANGES
from gasjax._network.validity import warn_outside_model
from gasjax._physics import gas as laws
from tests.reference import physics

MIXTURES = {
    "natural_gas": {"Methane": 0.89, "Ethane": 0.05, "Propane": 0.015, "Nitrogen": 0.03, "CO2": 0.015},
    "methane": {"Methane": 1.0},
    "hydrogen": {"Hydrogen": 1.0},
}
compressibility = jax.jit(laws.compressibility)


def net_with(table):
    return gasjax.Network.from_tables([{"id": "a"}], gas=table)


def warn_outside_range(net, pressure_bar):
    blank = Solution(*[None] * len(Solution._fields))
    solution = blank._replace(pressure_bar=pressure_bar.reshape(-1, 1), status=0 * pressure_bar.ravel())
    warn_outside_model(net.replace(pressure_max_bar=500), solution)


def coolprop(composition, pressure_bar, temperature_k):
    fractions = {}
    for name, share in composition.items():
        for fluid, fraction in MIXTURES[name].items():
            fractions[fluid] = fractions.get(fluid, 0) + share * fraction
    state = CoolProp.AbstractState("HEOS", "&".join(fractions))
    state.set_mole_fractions(list(fractions.values()))
    state.specify_phase(CoolProp.iphase_gas if len(fractions) > 1 else CoolProp.iphase_supercritical_gas)
    state.update(CoolProp.PT_INPUTS, 1e5 * pressure_bar, temperature_k)
    return state


def worst_error(composition, temperatures, highest_bar, **overrides):
    pressures, errors = np.linspace(1, highest_bar, 7), []
    for temperature in temperatures:
        gas = gas_of(net_with(gasjax.gas(composition, temperature_k=temperature, **overrides)))
        true = [coolprop(composition, p, temperature).compressibility_factor() for p in pressures]
        errors.append(np.abs(np.asarray(compressibility(gas, pressures)) / true - 1).max())
    return max(errors)


@pytest.mark.parametrize("name", ["natural_gas", "methane"])
@pytest.mark.parametrize("law", ["papay", "aga", "cnga"])
def test_each_law_over_its_range(name, law):
    table = gasjax.gas(name)
    limits = {r.quantity: np.array([r.lowest, r.highest]) * table.get(r.per, 1) for r in RANGES[law]}
    temperatures = np.linspace(*limits["temperature_k"], 5)
    worst = worst_error({name: 1}, temperatures, limits["pressure_bar"][1], compressibility=law)
    assert worst < 0.03


@pytest.mark.parametrize("carrier", ["natural_gas", "methane"])
def test_blends_with_hydrogen(carrier):
    for share in (0.01, 0.2, 0.5, 0.9):
        worst = worst_error({carrier: 1 - share, "hydrogen": share}, (273.15, 298.15, 333.15), 100)
        assert worst < 0.02


def test_hydrogen():
    assert worst_error({"hydrogen": 1}, (253.15, 288.15, 343.15), 200) < 0.005


@pytest.mark.parametrize(
    "composition", [*({name: 1} for name in MIXTURES), {"methane": 0.7, "hydrogen": 0.3}]
)
def test_other_properties(composition):
    table, state = gasjax.gas(composition), coolprop(composition, 50, 283.15)
    kappa = state.cp0molar() / (state.cp0molar() - state.gas_constant())
    assert table["molar_mass_kg_kmol"] == pytest.approx(1e3 * state.molar_mass(), rel=1e-5)
    assert table["isentropic_exponent"] == pytest.approx(kappa, rel=1e-3)
    assert table["viscosity_pa_s"] == pytest.approx(state.viscosity(), rel=0.07)
    assert table["normal_density_kg_m3"] == pytest.approx(
        coolprop(composition, 1.01325, 273.15).rhomass(), 2e-3
    )


@pytest.mark.parametrize("law", ["papay", "aga", "cnga", "linear"])
def test_the_potential_its_inverse_and_their_derivatives(law):
    table = gasjax.gas("hydrogen") if law == "linear" else gasjax.gas(compressibility=law)
    gas, pressures = gas_of(net_with(table)), np.array([0.5, 20.0, 70.0, 150.0])

    @jax.jit
    def run(gas):
        potential = laws.potential(gas, pressures)
        slope = jax.vmap(jax.grad(laws.pressure, 1), (None, 0))(gas, potential)
        by_temperature = jax.jacrev(laws.pressure)(gas, potential).temperature_k
        return potential, laws.pressure(gas, potential), slope, by_temperature

    potential, inverse, slope, by_temperature = run(gas)
    integrals = [quad(lambda p: 2 * p / physics.z_factor(table, p), 0, end)[0] for end in pressures]
    np.testing.assert_allclose(potential, integrals, rtol=1e-9)
    np.testing.assert_allclose(inverse, pressures, rtol=1e-11)
    np.testing.assert_allclose(slope, physics.z_factor(table, pressures) / (2 * pressures), rtol=1e-7)
    warmer, colder = (
        physics.pressure_of(table | {"temperature_k": 283.15 + step}, np.array(integrals))
        for step in (0.01, -0.01)
    )
    np.testing.assert_allclose(by_temperature, (warmer - colder) / 0.02, rtol=1e-5, atol=1e-10)


def test_any_gas_replaces_any_other():
    tables = [gasjax.gas(), gasjax.gas("hydrogen"), gasjax.gas("hydrogen", compressibility=1.03)]
    for old, new in itertools.permutations(tables, 2):
        assert net_with(old).replace(**new) == net_with(new)
    assert net_with("methane") == net_with(gasjax.gas({"methane": 1, "hydrogen": 0}))


@pytest.mark.parametrize(
    ("composition", "overrides", "message"),
    [
        ("helium", {}, "'helium', but must be one of natural_gas, methane, hydrogen"),
        ({"methane": 80, "hydrogen": 20}, {}, "mole fraction of methane is 80"),
        ({"methane": float("nan")}, {}, "mole fraction of methane is nan"),
        ({"methane": 0.8, "hydrogen": 0.1}, {}, "add up to 0.9"),
        ({}, {}, "add up to 0"),
        ("methane", {"temperature": 280}, "did you mean 'temperature_k'"),
        ("hydrogen", {"temperature_k": -5}, "temperature_k is -5"),
    ],
)
def test_bad_gases(composition, overrides, message):
    with pytest.raises(gasjax.InputError, match=message):
        gasjax.gas(composition, **overrides)


@pytest.mark.parametrize(
    ("table", "pressure_bar", "message"),
    [
        (gasjax.gas(), [[50, np.nan], [160, 20]], "papay .* pressure_bar from 0 to 152"),
        (gasjax.gas(temperature_k=250), [50], "temperature_k from 270.3 to 367.7, but it is 250"),
        (gasjax.gas(compressibility="aga"), [95], "aga .* pressure_bar"),
        (gasjax.gas("hydrogen", compressibility="papay"), [20], "temperature_k"),
        (gasjax.gas("hydrogen", compressibility="cnga"), [20], "molar_mass_kg_kmol from 16"),
        (gasjax.gas({"methane": 0.9, "hydrogen": 0.1}), [120], "linear .* to 100"),
    ],
)
def test_a_law_outside_its_range_gives_a_notice(table, pressure_bar, message):
    with pytest.warns(gasjax.Notice, match=message):
        warn_outside_range(net_with(table), np.array(pressure_bar, dtype=float))


def test_no_notice_inside_the_range_or_without_pressures():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for name in MIXTURES:
            for pressures in ([1.0, 150.0], [np.nan], np.zeros((0, 1))):
                warn_outside_range(net_with(name), np.array(pressures))
        jax.eval_shape(warn_outside_range, net_with("methane"), np.array([500.0]))
