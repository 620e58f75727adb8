"""Several devices, which a process has to ask for before it starts JAX."""

import os
import subprocess
import sys

SHARDED = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from tests.programs.test_primitive import POINT, closed_form, loss, ours

points, split = POINT * np.linspace(1, 2, 4)[:, None], PartitionSpec("scenarios")
expected = jax.vmap(jax.grad(loss(closed_form)))(points)
gradients = jax.vmap(jax.grad(loss(ours)))
mesh = jax.make_mesh((2,), ("scenarios",), axis_types=(AxisType.Auto,))
spread = jax.device_put(points, NamedSharding(mesh, split))
on_each = jax.shard_map(gradients, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
for function in (gradients, jax.jit(gradients), jax.jit(on_each)):
    found = function(spread)
    np.testing.assert_allclose(found, expected)
    assert len(found.devices()) == 2 and found.addressable_shards[0].data.shape == (2, 4)

import gasjax
from tests.batch.study import network, town_bar

loads = np.linspace(10, 60, 300)
spread = jax.device_put(np.outer(loads, [1, 0, -1]), NamedSharding(mesh, split))
found = jax.jit(jax.vmap(lambda own: gasjax.simulate(network(), injection_kg_s=own).pressure_bar))(spread)
np.testing.assert_allclose(found[:, 2], town_bar(loads))
assert found.addressable_shards[0].data.shape == (150, 3)
"""

# The first device stands in for a GPU, and the second for the CPU beside it.
BESIDE_A_GPU = """
import jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
from gasjax._launch.call import call_padded, inputs_of
from gasjax._launch.padding import padding_of
from gasjax._programs import target, target_platform
from tests.programs.test_primitive import NET

host = jax.devices()[1]
jax.default_backend = lambda: "gpu"
target._host_device = lambda: host

def kernel(data):
    print("traced for", target_platform())
    return data["arcs.resistance"][2]
kernel.__module__, target.kernel = target.__name__, kernel

inputs = inputs_of(NET, padding_of(NET._topology))
found = call_padded(kernel, (), inputs, (), True)
assert found.on_host() == 3 and found.values.devices() == inputs.numbers.values.devices() == {host}
assert target_platform() == "gpu" and jnp.zeros(1).devices() == {jax.devices()[0]}
"""


def run(script, **variables):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"} | variables
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True, timeout=300)


def test_scenarios_that_are_spread_over_devices_stay_so():
    run(SHARDED)


def test_a_single_call_beside_a_gpu_is_a_stored_program_on_the_cpu(tmp_path):
    said = [run(BESIDE_A_GPU, GASJAX_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2)]
    assert said == ["traced for cpu\n", ""]
