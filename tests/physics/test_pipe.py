"""Pipes against their differential equation and pandapipes; friction against its defining formulas."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import gasjax
from gasjax._network.arrays import gas_of
from gasjax._physics.gas import potential, pressure
from tests.kernels import arc_law, node_scale
from tests.reference import check, generate, physics
from tests.reference.model import Model

LENGTH_KM, DIAMETER_MM, ROUGHNESS_MM = 60.0, 700.0, 0.05
GEOMETRY = {"length_km": LENGTH_KM, "diameter_mm": DIAMETER_MM, "roughness_mm": ROUGHNESS_MM}


def one_pipe(gas, **rest):
    pipes = [{"id": "pipe", "from": "a", "to": "b", **GEOMETRY}]
    return gasjax.Network.from_tables([{"id": "a"}, {"id": "b"}], pipes, gas=gas, **rest)


@jax.jit
def outlet_bar(net, inlet_bar, flow):
    gas, scale = gas_of(net), node_scale(net)
    return pressure(gas, (scale[0] * potential(gas, inlet_bar) - arc_law(net).drop(flow[None])[0]) / scale[1])


def integrated_bar(gas, inlet_bar, flow, rise_m):
    """dp/dx = −λ·u|u|/(2·D·A²·ρ) − ρ·g·dh/dx"""
    diameter, length = DIAMETER_MM / 1e3, LENGTH_KM * 1e3
    friction = physics.nikuradse(DIAMETER_MM, ROUGHNESS_MM) * flow * abs(flow)
    friction /= 2 * diameter * (np.pi * diameter**2 / 4) ** 2

    def slope(_, p):
        density = physics.density(gas, p)
        return -(friction / density + density * 9.80665 * rise_m / length) / 1e5

    return solve_ivp(slope, (0, length), [inlet_bar], method="DOP853", rtol=1e-12, atol=1e-12).y[0, -1]


@pytest.mark.parametrize(
    ("name", "law", "bar_per_100_m"),
    [
        ("natural_gas", {"compressibility": 0.88}, 0.0),
        ("natural_gas", {}, 0.035),
        ("natural_gas", {"compressibility": "aga"}, 0.055),
        ("natural_gas", {"compressibility": "cnga"}, 0.04),
        ("hydrogen", {}, 0.001),
    ],
)
def test_a_pipe_against_its_differential_equation(name, law, bar_per_100_m):
    """Exact when flat or for constant z. Otherwise the error grows with the distance from the reference."""
    gas = gasjax.gas(name, reference_pressure_bar=60.0, **law)
    net, most = one_pipe(gas), 25.0 if name == "hydrogen" else 70.0
    for inlet, flow, rise in itertools.product((45.0, 60.0, 75.0), (-most, 0.0, most), (-500, 0, 100, 1000)):
        ours = outlet_bar(net.replace(height_m=np.array([200.0, 200 + rise])), inlet, np.float64(flow))
        error = abs(float(ours) - integrated_bar(gas, inlet, flow, rise))
        assert error < 1e-8 + bar_per_100_m * abs(rise) / 100


def friction_at(net, reynolds):
    """λ, recovered from the fall in potential."""
    gas = net.to_tables()["gas"]
    flow = reynolds * np.pi * DIAMETER_MM / 1e3 * gas["viscosity_pa_s"] / 4
    per_lambda = physics.drag_coefficient(gas, 1e6 * LENGTH_KM / DIAMETER_MM, DIAMETER_MM)
    return np.asarray(drop(net, flow)) / (per_lambda * flow**2)


@jax.jit
def drop(net, flow):
    return arc_law(net).drop(flow)


@pytest.mark.parametrize("roughness", [0.0, 0.05, 5.0])
def test_friction_factors(roughness):
    reynolds, relative = np.geomspace(4e3, 1e8, 12), roughness / DIAMETER_MM
    laminar = np.geomspace(1, 2e3, 12)

    def friction(law, reynolds):
        return friction_at(
            one_pipe(generate.GAS | {"viscosity_pa_s": 1e-5}, friction=law).replace(roughness_mm=roughness),
            reynolds,
        )

    def colebrook(re):
        return brentq(
            lambda f: f**-0.5 + 2 * np.log10(relative / 3.71 + 2.51 / (re * f**0.5)), 1e-3, 1, xtol=1e-15
        )

    exact = np.array(list(map(colebrook, reynolds)))
    np.testing.assert_allclose(friction("colebrook", reynolds), exact, rtol=1e-10)
    np.testing.assert_allclose(friction("swamee_jain", reynolds), exact, rtol=0.035)
    for law in ("colebrook", "swamee_jain"):
        np.testing.assert_allclose(friction(law, laminar), 64 / laminar, rtol=1e-12)
    if roughness:
        rough = (2 * np.log10(1 / relative) + 1.138) ** -2
        np.testing.assert_allclose(friction("nikuradse", reynolds), rough, rtol=1e-12)
        np.testing.assert_allclose(friction("nikuradse_laminar", laminar), rough + 64 / laminar, rtol=1e-12)


@pytest.mark.parametrize("friction", ["nikuradse", "nikuradse_laminar", "colebrook", "swamee_jain"])
def test_each_law_rises_and_has_the_right_derivatives(friction):
    """From reversed flow through zero, the laminar range and the transition to full turbulence."""
    document = one_pipe(gasjax.gas(), friction=friction).replace(height_m=np.array([0.0, 150.0])).to_tables()
    sizes = np.geomspace(1e-4, 300, 200)
    flows = np.concatenate([-sizes[::-1], [0.0], sizes])

    def expected(flow, table=None, key=None, step=0.0):
        varied = document | {"pipes": [dict(document["pipes"][0])], "gas": dict(document["gas"])}
        varied["nodes"] = [dict(node) for node in document["nodes"]]
        if table:
            (varied["gas"] if table == "gas" else varied[table][-1])[key] *= 1 + step
        model = Model(varied)
        return model.arcs[0]["b"] / model.arcs[0]["a"] * physics.friction_loss(model, model.arcs[0], flow)

    @jax.jit
    def run(net):
        return *arc_law(net).drop_and_slope(flows), jax.grad(
            lambda net: arc_law(net).drop(flows[-40:]).sum()
        )(net)

    net = gasjax.Network.from_tables(**document)
    fall, slope, gradient = run(net)
    np.testing.assert_allclose(fall, expected(flows), rtol=1e-10)
    assert np.all(np.diff(fall) > 0)
    step = 1e-6 * np.abs(flows) + 1e-12
    np.testing.assert_allclose(
        slope, (expected(flows + step) - expected(flows - step)) / (2 * step), 1e-6, 1e-11
    )
    places = [("pipes", key) for key in GEOMETRY] + [("nodes", "height_m")]
    for table, key in places + [
        ("gas", key) for key in ("temperature_k", "viscosity_pa_s", "molar_mass_kg_kmol")
    ]:
        total = partial(expected, flows[-40:], table, key)
        ours = np.ravel(gradient._numbers[key])[-1] * np.ravel(net._numbers[key])[-1]
        assert ours == pytest.approx((total(1e-5).sum() - total(-1e-5).sum()) / 2e-5, rel=1e-6, abs=1e-5), key


def test_a_mesh_with_height_against_pandapipes():
    import pandapipes as pp

    document, z, viscosity, temperature = generate.mesh(5), 0.88, 1.1e-5, 283.15
    document["gas"]["viscosity_pa_s"] = viscosity
    for node in document["nodes"]:
        node["height_m"] = 150 + 150 * np.sin(node["x"] + 2 * node["y"])
    net = gasjax.Network.from_tables(**document, friction="swamee_jain")
    state = gasjax.simulate(net)
    check.check_state(net.to_tables(), state.to_dict())

    ambient = 1.01325 * (1 - 0.0065 * np.asarray(net.height_m) / 288.15) ** 5.255
    properties = {"density": 101325 * 18 / (8314.462618 * 273.15), "viscosity": viscosity, "molar_mass": 18.0}
    properties |= {"compressibility": z, "der_compressibility": 0.0, "heat_capacity": 2200.0}
    peer = pp.create_empty_network(fluid=pp.create_constant_fluid("gas", "gas", **properties))
    pp.create_junctions(peer, 25, pn_bar=69.0, tfluid_k=temperature, height_m=np.asarray(net.height_m))
    pp.create_ext_grid(peer, 0, p_bar=70 - ambient[0], t_k=temperature)
    pp.create_sinks(peer, np.arange(1, 25), -np.asarray(net.injection_kg_s)[1:])
    ends = ([arc[end] for arc in Model(document).arcs] for end in "ij")
    geometry = {"inner_diameter_mm": np.asarray(net.diameter_mm), "k_mm": np.asarray(net.roughness_mm)}
    pp.create_pipes_from_parameters(peer, *ends, np.asarray(net.length_km), **geometry)
    options = {"tol_p": 1e-9, "tol_m": 1e-9, "max_iter_hyd": 200, "ambient_temperature": temperature}
    pp.pipeflow(peer, friction_model="swamee-jain", use_numba=False, **options)
    np.testing.assert_allclose(state.pressure_bar, peer.res_junction["p_bar"] + ambient, rtol=0, atol=5e-4)
    np.testing.assert_allclose(state.pipe_flow_kg_s, peer.res_pipe["mdot_from_kg_per_s"], rtol=0, atol=0.02)
