"""The solvers and their gradients lower for an NVIDIA GPU, and never call back to the host."""

import re

import jax
import numpy as np
import pytest

import gasjax
from tests.batch.study import network


def simulated(net):
    return gasjax.simulate(net).fuel_kw.sum()


def optimized(net):
    return gasjax.optimize(net).fuel_kw.sum()


def calls_in(function, *args):
    """The routines outside XLA that the program calls."""
    lowered = jax.export.export(jax.jit(function), platforms=["cuda"])(*args)
    assert lowered.platforms == ("cuda",)
    text = lowered.mlir_module()
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)\b", text)
    return set(re.findall(r"custom_call @([\w.]+)", text))


@pytest.mark.parametrize("solve", [simulated, optimized])
def test_a_batch_and_its_gradient_lower_for_cuda(solve):
    net = gasjax.example("ring")
    batch = net.replace(injection_kg_s=np.linspace(0.9, 1, 3)[:, None] * np.asarray(net.injection_kg_s))
    calls = calls_in(jax.value_and_grad(solve), batch)
    assert not [name for name in calls if re.search("callback|python|lapack", name)]


def test_a_host_callback_would_be_noticed():
    def calling_back(net):
        return jax.pure_callback(np.sin, net.temperature_k, net.temperature_k)

    with pytest.raises(
        (NotImplementedError, ValueError), match="(?i)callback|different from the lowering platform"
    ):
        calls_in(calling_back, network())
