"""Programs kept on disk, and the folder that holds them."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gasjax
from gasjax import _programs
from gasjax._cli import cache
from gasjax._programs import keep_programs_in, stored_jit

TRACES = []


def scaled(net, factor, *, shift=0.0):
    TRACES.append(factor)
    return net, jnp.linalg.solve(jnp.eye(len(net.node_ids)) / factor, net.injection_kg_s) + shift


def as_in_a_new_process():
    return stored_jit(scaled, static_argnames="factor")


@pytest.fixture
def folder(tmp_path):
    TRACES.clear()
    keep_programs_in(tmp_path)
    yield tmp_path
    keep_programs_in(None)


@pytest.fixture(scope="module")
def net():
    return gasjax.example("tree")


def test_a_stored_program_is_not_traced_again_and_takes_new_numbers(folder, net):
    as_in_a_new_process()(net, 2, shift=1.0)
    halved = net.replace(injection_kg_s=np.asarray(net.injection_kg_s) / 2)
    same, values = as_in_a_new_process()(halved, 2, shift=5.0)
    np.testing.assert_allclose(values, np.asarray(net.injection_kg_s) + 5)
    assert same == halved and TRACES == [2]


def test_other_options_topology_or_source_get_their_own_program(folder, net, monkeypatch):
    for network, factor in ((net, 2), (net, 3), (net.replace(name="other"), 3)):
        same, values = as_in_a_new_process()(network, factor)
        np.testing.assert_allclose(values, factor * np.asarray(net.injection_kg_s))
        assert same.name == network.name
    monkeypatch.setattr(_programs, "_code_digest", lambda: b"edited")
    as_in_a_new_process()(net, 2)
    assert TRACES == [2, 3, 3, 2] and len(list(folder.iterdir())) == 4


def test_a_damaged_program_is_replaced(folder, net):
    as_in_a_new_process()(net, 2)
    (path,) = folder.iterdir()
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    for _ in range(2):
        np.testing.assert_allclose(as_in_a_new_process()(net, 2)[1], 2 * np.asarray(net.injection_kg_s))
    assert TRACES == [2, 2]


def test_a_folder_that_cannot_be_written_is_no_failure(folder, net):
    folder.rmdir()
    np.testing.assert_allclose(as_in_a_new_process()(net, 2)[1], 2 * np.asarray(net.injection_kg_s))


def apply(function, value):
    return function(value)


def double(value):
    return 2 * value


def test_nothing_is_stored_for_a_users_function_or_under_a_transform(folder, net):
    assert stored_jit(apply, static_argnums=0)(double, 2.0) == 4
    slope = jax.grad(lambda shift: as_in_a_new_process()(net, 2, shift=shift)[1].sum())(0.0)
    assert slope == len(net.node_ids) and not list(folder.iterdir())


def test_a_new_process_runs_a_stored_call_to_lapack(tmp_path):
    script = """
import jax, numpy as np
from gasjax._cli import cache
from gasjax._programs import stored_jit
def solve(matrix):
    print("traced")
    return jax.numpy.linalg.solve(matrix, matrix[0])[0]
cache.enable()
print(stored_jit(solve)(np.eye(3, dtype="float32")))
"""
    environment = os.environ | {"GASJAX_CACHE_DIR": str(tmp_path / "cache")}
    said = [
        subprocess.check_output([sys.executable, "-c", script], env=environment).split() for _ in range(2)
    ]
    assert said == [[b"traced", b"1.0"], [b"1.0"]]


@pytest.mark.skipif(sys.platform != "linux", reason="the default folder is looked for where Linux has it")
def test_the_folder_is_private_or_it_is_not_used(tmp_path, monkeypatch):
    monkeypatch.delenv("GASJAX_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = cache._private_folder()
    assert folder.parent == tmp_path / "gasjax"
    assert folder.stat().st_mode & 0o777 == folder.parent.stat().st_mode & 0o777 == 0o700
    folder.parent.chmod(0o777)
    assert cache._private_folder() is None


def test_it_can_be_turned_off_and_may_be_out_of_reach(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for place in ("off", "file/below"):
        monkeypatch.setenv("GASJAX_CACHE_DIR", place)
        assert cache._private_folder() is None
    assert os.listdir() == ["file"]


def test_the_oldest_programs_go_when_it_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_LARGEST_BYTES", 250)
    for age in range(4):
        (tmp_path / str(age)).write_bytes(bytes(100))
        os.utime(tmp_path / str(age), (0, 1000 - age))
    cache._prune(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["0", "1"]
