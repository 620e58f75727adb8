"""A forked pool, JAX's checks for NaN, and a batch that no machine holds."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import gasjax
from gasjax._network import room

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

RING = gasjax.example("ring")
FORKING = """
import multiprocessing, gasjax

def fuel():
    return float(gasjax.simulate(gasjax.example("ring")).fuel_kw)

def count():
    return len(gasjax.example("ring").node_ids)

def violations():
    return state.violations

def in_child(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function).get(300)
        except gasjax.GasjaxError as error:
            return error

count()
print(in_child(fuel), fuel(), in_child(count), in_child(fuel), sep="\\n")
state = gasjax.simulate(gasjax.example("ring"))
print(in_child(violations))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely at all")
def test_a_child_that_was_forked_too_late_says_so_and_can_still_read():
    run = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, check=True)
    in_time, in_parent, count, too_late, of_result = run.stdout.splitlines()
    assert float(in_time) == float(in_parent) and int(count) == len(RING.node_ids)
    assert 'get_context("spawn")' in too_late and of_result == too_late


@pytest.mark.parametrize("setting", ["jax_debug_nans", "jax_debug_infs"])
def test_checks_for_nan_are_left_to_the_users_own_code(setting):
    loads = np.outer(np.linspace(1, 9, 600), RING.injection_kg_s)
    expected = gasjax.simulate(RING).to_dict(), gasjax.simulate(RING, injection_kg_s=loads).ok.tolist()
    jax.config.update(setting, True)
    try:
        found = gasjax.simulate(RING).to_dict(), gasjax.simulate(RING, injection_kg_s=loads).ok.tolist()
        with pytest.raises(FloatingPointError):
            jax.numpy.log(np.array([0.0, -1.0]))
    finally:
        jax.config.update(setting, False)
    assert found == expected


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not tell their memory")
@pytest.mark.parametrize(
    "changes",
    [
        {"injection_kg_s": np.broadcast_to(RING.injection_kg_s, (10**12, len(RING.node_ids)))},
        {"setpoint_ratio": {"north": np.broadcast_to(1.2, 10**12)}},
        {"temperature_k": np.broadcast_to(280, 10**12)},
    ],
)
def test_too_many_scenarios(changes):
    with pytest.raises(gasjax.GasjaxError, match="1,000,000,000,000 scenarios.*gasjax batch") as caught:
        gasjax.simulate(RING, **changes)
    assert isinstance(caught.value, MemoryError)


def test_results_that_do_not_fit_although_the_scenarios_do(monkeypatch):
    loads = np.outer(np.ones(600), RING.injection_kg_s)
    monkeypatch.setattr(room, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(room, "_memory_bytes", lambda: 1.5 * loads.nbytes)
    with pytest.raises(gasjax.GasjaxError, match="the results of 600 scenarios"):
        gasjax.simulate(RING, injection_kg_s=loads)
