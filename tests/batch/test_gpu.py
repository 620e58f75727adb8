"""The GPU's own branch: held to a budget on an A100, and run on the CPU against the usual branch."""

from importlib.util import find_spec

import jax
import numpy as np
import pytest

import gasjax
from gasjax._launch import blocks
from gasjax._launch.padding import padding_of
from gasjax._programs.target import tracing_for
from tests.data import shared
from tests.gpu import compile_for_a100
from tests.reference.generate import mesh, random_network

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")
needs_gpu_compiler = pytest.mark.skipif(
    not find_spec("jax_cuda13_plugin"), reason="`make test-gpu` installs XLA's GPU compiler, and runs this"
)


def scaled_loads(net, count):
    return np.linspace(0.9, 1.0, count)[:, None] * np.asarray(net.injection_kg_s)


def simulated(net):
    return lambda loads: gasjax.simulate(net, injection_kg_s=loads).pressure_bar.sum()


def optimized(net):
    return lambda loads: gasjax.optimize(net, effort="local", injection_kg_s=loads).fuel_kw.sum()


@needs_gpu_compiler
@pytest.mark.parametrize(
    ("job", "most_loops", "most_in_a_step", "most_kernels"),
    [(simulated, 3, 120, 700), (optimized, 5, 400, 1800)],
)
def test_a_solve_and_its_gradient_keep_to_their_budget_on_an_a100(
    job, most_loops, most_in_a_step, most_kernels
):
    net = gasjax.load(shared("cases", "gaslib-135-tight.json"))
    if job is simulated:
        net = net.replace(setpoint_ratio=1.01, station_modes=["active", "bypass", "closed"])
    listing = compile_for_a100(jax.value_and_grad(job(net)), scaled_loads(net, 1024))
    loops = list(listing.waiting_loops())
    assert 1 <= len(loops) <= most_loops
    steps = [body for body in loops if not list(listing.waiting_loops(body))]
    # Only the loop that moves links has another inside it, which is Newton's.
    assert len(loops) - len(steps) <= (1 if job is simulated else 0)
    assert 20 < max(map(listing.kernel_count, steps)) <= most_in_a_step
    assert listing.kernel_count() <= most_kernels
    assert listing.unordered_sums() == []


@needs_gpu_compiler
def test_a_waiting_loop_and_an_unordered_sum_would_be_noticed_on_an_a100():
    def careless(values):
        halved = jax.lax.while_loop(lambda now: now.sum() > 1, lambda now: now / 2, values)
        return halved.at[np.array([0, 1, 0])].add(values[:3])

    listing = compile_for_a100(careless, np.ones(8))
    assert len(list(listing.waiting_loops())) == 1
    assert len(listing.unordered_sums()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("job", [simulated, optimized])
def test_the_gpus_arithmetic_agrees_with_the_cpus(job):
    net = gasjax.Network.from_tables(**random_network(2, loops=3, cycles=1, hills_m=300.0))
    loads = scaled_loads(net, 3)
    with tracing_for("gpu"):
        value, gradient = jax.jit(jax.value_and_grad(job(net)))(loads)
    usual_value, usual_gradient = jax.value_and_grad(job(net))(loads)
    assert value > 0
    assert float(value) == pytest.approx(float(usual_value), rel=1e-9)
    np.testing.assert_allclose(gradient, usual_gradient, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_batch_with_outages_and_a_dense_core_takes_the_gpus_branch():
    net = gasjax.Network.from_tables(**mesh(14)).replace(islands="drop")
    in_service = np.random.default_rng(0).random((600, len(net.pipe_ids))) > 0.1
    with tracing_for("gpu"):
        assert len(padding_of(net._topology, is_exact=True).structure.graph.core)
        states = gasjax.simulate(net, pipe_in_service=in_service)
    usual = gasjax.simulate(net, pipe_in_service=in_service[:60])
    assert usual.ok.any() and np.isnan(usual.pressure_bar[usual.ok]).any()
    np.testing.assert_array_equal(states.status[:60], usual.status)
    np.testing.assert_allclose(states.pressure_bar[:60], usual.pressure_bar, rtol=1e-10)


def test_blocks_follow_the_memory_of_the_device(monkeypatch):
    padding = padding_of(gasjax.Network.from_tables(**mesh(8))._topology)

    def block_for(gigabytes, count=None):
        monkeypatch.setattr(blocks, "device_bytes", lambda: gigabytes * 2**30)
        with tracing_for("gpu"):
            return blocks.sizes(padding, "vmap", 1.0, count)[0]

    assert block_for(16) == 8 * block_for(2) >= 4096
    assert 100 <= block_for(16, count=100) < 1600
