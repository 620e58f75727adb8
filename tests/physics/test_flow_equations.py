"""The flow equations and the pipe efficiency, against the `fluids` package and closed forms."""

import jax
import numpy as np
import pytest
from fluids import compressible
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from tests.reference import ipopt
from tests.reference.check import check_plan, check_state
from tests.reference.physics import FLOW_EQUATIONS

GAS = {"specific_gravity": 0.6, "temperature_k": 288.0, "compressibility": 0.9, "isentropic_exponent": 1.3}


def line(friction="nikuradse", **pipe):
    nodes = [{"id": "a", "setpoint": {"pressure_bar": 70}}, {"id": "b", "setpoint": {"pressure_bar": 50}}]
    pipes = [{"id": "ab", "from": "a", "to": "b", "length_km": 80, "diameter_mm": 600, **pipe}]
    return gasjax.Network.from_tables(nodes, pipes, gas=GAS | {"viscosity_pa_s": 1.1e-5}, friction=friction)


def flow(net, **changes):
    return gasjax.simulate(net, **changes).pipe_flow_kg_s[0]


@pytest.mark.parametrize("law", FLOW_EQUATIONS)
@given(st.floats(1, 300), st.floats(50, 1400), st.floats(0.55, 0.8), st.floats(0.7, 1))
def test_the_flow_is_that_of_the_fluids_package(law, length, diameter, gravity, efficiency):
    equation = getattr(compressible, FLOW_EQUATIONS[law])
    pipe = {"L": 1e3 * length, "D": diameter / 1e3, "P1": 70e5, "P2": 50e5, "E": efficiency}
    viscosity = {"mu": 1.1e-5} if law in ("igt", "mueller") else {}
    volume = equation(SG=gravity, Tavg=288.0, Zavg=0.9, **pipe, **viscosity)
    changes = {"length_km": length, "diameter_mm": diameter, "pipe_efficiency": efficiency}
    found = flow(line(law), specific_gravity=gravity, **changes)
    assert found == pytest.approx(volume * 101325 * gravity * 28.9647 / (8314.462618 * 288.7), rel=1e-8)


@pytest.mark.parametrize(
    "changes", [{}, {"friction": "colebrook"}, {"pipe_law": lambda u, c: c * u * (abs(u) + 9)}]
)
def test_the_efficiency_scales_the_flow_under_every_law(changes):
    net = line(roughness_mm=0.05).replace(**changes)
    assert flow(net, pipe_efficiency=0.9) == pytest.approx(0.9 * flow(net), rel=1e-9)


def test_the_resistance_gives_the_drop_and_compiles_nothing():
    net = line("panhandle_a")
    assert net.resistance[0] * flow(net) ** (1 / 0.5394) == pytest.approx(70**2 - 50**2)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        listen := lambda event, *_, **__: compiled.append(event)
    )
    batch = net.replace(name="other", length_km=[[80], [40], [20]]).resistance
    jax.monitoring.unregister_event_duration_listener(listen)
    np.testing.assert_allclose(np.asarray(batch)[:, 0], np.array([1, 0.5, 0.25]) * float(net.resistance[0]))
    assert not compiled
    slope = jax.grad(lambda size: net.replace(diameter_mm=size).resistance[0])(600.0)
    np.testing.assert_allclose(slope, -2.6182 / 0.5394 * net.resistance[0] / 600)


def test_a_pipe_that_keeps_its_own_law_is_named_and_roughness_is_needed_elsewhere():
    with pytest.warns(gasjax.Notice, match="panhandle_a does not apply.*'ab'"):
        net = line("panhandle_a", resistance=0.24)
    assert flow(net) == pytest.approx(100)
    with pytest.raises(gasjax.InputError, match="pipe 'ab': needs.*roughness_mm"):
        line("weymouth").replace(friction="colebrook")


@pytest.mark.slow
def test_a_plan_under_panhandle_matches_ipopt():
    document = gasjax.example("tree").to_tables() | {"friction": "panhandle_b"}
    for pipe in document["pipes"]:
        pipe["efficiency"] = 0.88
    plan = gasjax.optimize(gasjax.Network.from_tables(**document))
    check_plan(document, plan.to_dict())
    check_state(plan.network.to_tables(), gasjax.simulate(plan.network).to_dict())
    assert plan.status == "optimal" and plan.fuel_kw > 0
    assert plan.fuel_kw == pytest.approx(ipopt.best_of(document)["fuel_kw"], rel=1e-5)
