"""The batch machinery, with small kernels whose answers NumPy knows."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._launch import chunks
from gasjax._launch.batch import run_batch
from gasjax._launch.blocks import sizes
from gasjax._launch.padding import padding_of
from tests.reference.generate import GAS, mesh

NET = gasjax.Network.from_tables(
    [{"id": "a"}, {"id": "b"}], [{"id": "p", "from": "a", "to": "b", "resistance": 3.0}], gas=GAS
)
STYLES = ("vmap", "loop", "chunk")


def loads(count):
    return np.random.default_rng(count).uniform(1, 2, (count, 2))


def drop(data, scale=1.0):
    """Written for any leading axes, so that it serves every style."""
    flow = data["nodes.injection_kg_s"][..., :2]
    return {
        "drop": scale * data["arcs.resistance"][:1] * flow**2,
        "forward": flow[..., 0] > 1.5,
        "none": None,
    }


@pytest.mark.parametrize("style", STYLES)
@given(count=st.integers(0, 300) | st.sampled_from([0, 1, 2047, 2048, 2049, 4500]))
def test_every_scenario_gets_its_own_result(style, count):
    flow = loads(count)
    result = run_batch(drop, NET.replace(injection_kg_s=flow), options={"scale": 2.0}, style=style)
    np.testing.assert_allclose(result["drop"], 6 * flow**2, rtol=1e-15)
    np.testing.assert_array_equal(result["forward"], flow[:, 0] > 1.5)
    assert result["drop"].shape == (count, 2) and result["none"] is None


def weighted(data, weight):
    return (
        weight["by"]
        * data["gas.temperature_k"]
        * data["arcs.resistance"][0]
        * data["nodes.injection_kg_s"][:2]
    )


def test_any_attribute_and_further_arguments_may_vary():
    flow, warmth, weight = loads(300), np.linspace(270, 300, 300), np.arange(300)
    net = NET.replace(injection_kg_s=flow, temperature_k=warmth, resistance=flow[:, :1])
    expected = (weight * warmth * flow[:, 0])[:, None] * flow
    np.testing.assert_allclose(run_batch(weighted, net, {"by": weight}), expected, rtol=1e-14)


def test_new_sizes_and_numbers_compile_nothing(compilations):
    def kernel(data):
        return drop(data)

    run_batch(kernel, NET.replace(injection_kg_s=loads(9000)))
    assert compilations
    compilations.clear()
    for count in (0, 1, 3, 2049, 20_000):
        run_batch(kernel, NET.replace(injection_kg_s=loads(count), resistance=count + 1.0))
    assert compilations == []


@pytest.mark.parametrize(("style", "most"), [("vmap", 256), ("loop", 3)])
def test_a_short_batch_does_not_pay_for_a_whole_chunk(style, most):
    seen = []

    def kernel(data):
        jax.debug.callback(seen.append, data["nodes.injection_kg_s"][0])
        return data["nodes.injection_kg_s"]

    run_batch(kernel, NET.replace(injection_kg_s=loads(3)), style=style)
    jax.effects_barrier()
    assert 3 <= len(seen) <= most
    assert set(map(float, seen)) == set(loads(3)[:, 0])


def test_larger_networks_and_dearer_kernels_get_shorter_chunks():
    large = gasjax.Network.from_tables(**mesh(40))._topology
    chunk = {
        cost: [sizes(padding_of(topology), "vmap", cost)[1] for topology in (NET._topology, large)]
        for cost in (1, 1e3)
    }
    assert chunk[1][0] > chunk[1][1] >= chunk[1e3][1]
    assert chunk[1][0] > chunk[1e3][0]
    assert sizes(padding_of(large), "loop", 1e3) == (1, 1)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("count", [0, 3, 300])
def test_under_jit_and_grad(style, count):
    def total(flow, resistance):
        net = NET.replace(injection_kg_s=flow, resistance=resistance)
        return run_batch(drop, net, style=style)["drop"].sum()

    flow = loads(count)
    by_flow, by_resistance = jax.jit(jax.grad(total, argnums=(0, 1)))(flow, np.array([3.0]))
    np.testing.assert_allclose(by_flow, 6 * flow)
    np.testing.assert_allclose(by_resistance, [(flow**2).sum()])


def test_under_vmap_and_with_a_constant_network():
    flows = np.stack([loads(200), 2 * loads(200)])
    mapped = jax.vmap(lambda flow: run_batch(drop, NET.replace(injection_kg_s=flow))["drop"])(flows)
    np.testing.assert_allclose(mapped, 3 * flows**2)
    net = NET.replace(injection_kg_s=flows[0])
    np.testing.assert_allclose(
        jax.jit(lambda: jnp.sum(run_batch(drop, net)["drop"]))(), 3 * np.sum(flows[0] ** 2)
    )


def test_threads_work_at_once_and_an_error_in_one_reaches_the_caller():
    both_busy, started = threading.Barrier(2, timeout=20), []

    def work(item):
        started.append(item)
        if item < 2:
            both_busy.wait()
            if threading.current_thread() is not threading.main_thread():
                raise MemoryError

    with pytest.raises(MemoryError):
        chunks._in_threads(work, range(10**8), 2)
    assert len(started) < 10**8
