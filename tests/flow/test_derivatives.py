"""Derivatives of `simulate` against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gasjax
from gasjax._launch.padding import padding_of
from tests.reference.check import check_state
from tests.reference.generate import GAS, mesh

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

# A station inside a loop, a loop behind it, and a pair of pipes to a village that may take nothing.
PIPES = ["well in", "out town", "well town", "out farm", "farm town", "town village", "village town"]
NET = gasjax.Network.from_tables(
    [{"id": name} for name in ("well", "in", "out", "farm", "town", "village")],
    [
        {"id": f"p{k}", "from": ends.split()[0], "to": ends.split()[1], "resistance": 0.3 + 0.2 * k}
        for k, ends in enumerate(PIPES)
    ],
    [{"id": "cs", "from": "in", "to": "out", "setpoint": {"ratio": 1.2}}],
    gas=GAS,
)
# Loads of town and village, a resistance, the ratio, the held pressure, a height, the temperature.
POINTS = {
    "forward": [-60, -10, 0.5, 1.2, 60, 100, 283],
    "reversed": [25, 12, 0.9, 1.3, 50, -50, 290],
    "still": [-60, 0, 0.5, 1.2, 60, 0, 283],
    "infeasible": [-900, -10, 0.5, 1.2, 60, 100, 283],
    "invalid": [-60, np.nan, 0.5, 1.2, 60, 100, 283],
}
ALL = np.array(list(POINTS.values()))
GOOD = ALL[:3]
STEPS = np.array([1e-3, 1e-3, 1e-4, 1e-5, 1e-3, 1e-1, 1e-1])


def outputs(point):
    town, village, resistance, ratio, bar, height, temperature = point.T
    state = gasjax.simulate(
        NET,
        injection_kg_s={"town": town, "village": village},
        resistance={"p1": resistance},
        setpoint_ratio={"cs": ratio},
        setpoint_pressure_bar={"well": bar},
        height_m={"farm": height},
        temperature_k=temperature,
    )
    parts = state.pressure_bar, state.pipe_flow_kg_s, state.injection_kg_s, state.fuel_kw[..., None] / 100
    return jnp.concatenate(parts, axis=-1)


def differences(function, points):
    """Central ones, along a new last axis."""
    shifts = np.stack([np.diag(STEPS), -np.diag(STEPS)])
    values = np.asarray(function((points[:, None, None] + shifts).reshape(-1, len(STEPS))))
    values = np.moveaxis(values.reshape(len(points), 2, len(STEPS), *values.shape[1:]), 2, -1)
    return (values[:, 0] - values[:, 1]) / (2 * STEPS)


@pytest.fixture(scope="module")
def slopes():
    return differences(outputs, GOOD)


def test_the_points_have_reversed_and_zero_flow():
    flows = np.asarray(outputs(GOOD))[:, 6:13]
    assert flows[0, 5] > 0 > flows[1, 5] and flows[2, 5:].tolist() == [0, 0]


@pytest.mark.parametrize("mode", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev])
def test_first_order_under_vmap_and_beside_failures(mode, slopes):
    found = np.asarray(jax.jit(jax.vmap(mode(outputs)))(ALL))
    np.testing.assert_allclose(found[:3], slopes, rtol=1e-4, atol=2e-5)
    np.testing.assert_allclose(found[:2], slopes[:2], rtol=1e-6, atol=1e-7)
    assert not found[3:].any()


@pytest.mark.slow
def test_a_failed_scenario_leaves_the_gradient_of_a_shared_number_alone(slopes):
    points = ALL[[0, 3, 2, 4]]

    def total(resistance):
        loads = {"town": points[:, 0], "village": points[:, 1]}
        held = {"setpoint_pressure_bar": {"well": 60}, "height_m": {"farm": points[:, 5]}}
        state = gasjax.simulate(
            NET, injection_kg_s=loads, resistance={"p1": resistance}, temperature_k=283, **held
        )
        return jnp.sum(jnp.where(state.ok[:, None], state.pressure_bar, 0.0))

    assert jax.grad(total)(0.5) == pytest.approx(slopes[[0, 2], :6, 2].sum(), rel=1e-6)


@pytest.mark.slow
def test_second_order():
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 20)

    def gradient_twice(point):
        gradient = jax.grad(lambda point: outputs(point) @ weights)(point)
        return gradient, gradient

    both = jax.jit(jax.jacfwd(gradient_twice, has_aux=True))
    curvature = differences(lambda points: [both(point)[1] for point in points], GOOD)
    found = np.array([both(point)[0] for point in GOOD])
    np.testing.assert_allclose(found[:2], curvature[:2], rtol=1e-5, atol=1e-7)
    # At zero flow u|u| has no second derivative by the village's load. All the others exist.
    others = np.ix_([0, 2, 3, 4, 5, 6], [0, 2, 3, 4, 5, 6])
    np.testing.assert_allclose(found[2][others], curvature[2][others], rtol=1e-5, atol=1e-7)
    assert np.isfinite(found).all()


@pytest.mark.slow
def test_a_mesh_with_a_dense_core_and_its_gradient_in_every_number():
    document = mesh(24)
    net = gasjax.Network.from_tables(**document)
    assert len(padding_of(net._topology).structure.graph.core)

    def lowest(net):
        state = gasjax.simulate(net)
        return state.pressure_bar[-1], state

    solve = jax.jit(jax.value_and_grad(lowest, has_aux=True))
    (_, state), gradient = solve(net)
    check_state(document, state.to_dict())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    for name in ("length_km", "diameter_mm", "injection_kg_s", "temperature_k"):
        values = np.asarray(getattr(net, name))
        step = 1e-4 * values * np.random.default_rng(0).random(values.shape)
        above, below = (solve(net.replace(**{name: values + sign * step}))[0][0] for sign in (1, -1))
        assert np.sum(gradient._numbers[name] * step) == pytest.approx(float(above - below) / 2, rel=1e-6)
