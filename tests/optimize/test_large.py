import jax
import numpy as np
import pytest

import gasjax
from tests.kernels import passive
from tests.optimize.networks import checked
from tests.reference import generate


@pytest.mark.slow
def test_one_local_solve_solves_a_long_pipeline_with_hundreds_of_loops():
    """The value is IPOPT's on the unreduced problem. The solve seems hopeless half way."""
    net = gasjax.Network.from_tables(**generate.pipeline(10_000, stations=8, cycles=2))
    plan = checked(net, effort="local")
    assert plan.fuel_kw == pytest.approx(31970.9028, rel=1e-7)
    assert plan._options.evaluations < 60


@pytest.mark.slow
def test_the_sparse_step_gives_the_flows_and_derivatives_of_simulate():
    net = gasjax.Network.from_tables(**generate.mesh(18))
    resistance = np.array(net.resistance)
    resistance[::7], resistance[3::11] = 0.0, 1e6 * resistance[3::11]

    def reduced(scale):
        varied = net.replace(resistance=resistance * scale)
        return passive(varied)[1]

    def whole(scale):
        squares = gasjax.simulate(net.replace(resistance=resistance * scale)).pressure_bar ** 2
        return squares - squares[0]

    point = np.ones(len(resistance)), np.random.default_rng(0).uniform(-1, 1, len(resistance))
    ours, theirs = (jax.jit(lambda x, d, f=f: jax.jvp(f, (x,), (d,)))(*point) for f in (reduced, whole))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)
