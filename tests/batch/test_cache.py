"""Programs kept on disk, and the folder that holds them."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gasjax
from gasjax._programs import entries, on_cpu, stored, stored_jit
from gasjax._programs import folder as store

TRACES = []


def scaled(net, factor, *, shift=0.0):
    TRACES.append(factor)
    return net, jnp.linalg.solve(jnp.eye(len(net.node_ids)) / factor, net.injection_kg_s) + shift


def apply_to_leaves(tree):
    return jax.tree.map(double, tree)


def as_in_a_new_process():
    return stored_jit(scaled, static_argnames="factor")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    TRACES.clear()
    monkeypatch.setenv("GASJAX_CACHE_DIR", str(tmp_path))
    return located()


@pytest.fixture(autouse=True)
def forget_the_folder():
    yield
    store.location.cache_clear()


def located():
    store.location.cache_clear()
    return store.location()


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
    monkeypatch.setattr(entries, "_SOURCE_DIGEST", b"edited")
    as_in_a_new_process()(net, 2)
    with jax.default_matmul_precision("bfloat16"):
        as_in_a_new_process()(net, 2)
    assert TRACES == [2, 3, 3, 2, 2] and len(list(folder.iterdir())) == 5


@pytest.mark.filterwarnings("ignore::gasjax.Notice")
def test_one_function_serves_other_shapes_types_and_structures(folder):
    program = stored_jit(apply_to_leaves, compiler_options=on_cpu({"xla_no_such_option": 1}))
    for _ in range(2):
        for tree in (np.ones(2), np.ones(3), np.ones(2, int), {"a": np.ones(2)}):
            found = program(tree)
            assert jax.tree.structure(found) == jax.tree.structure(tree)
            np.testing.assert_array_equal(
                jax.tree.leaves(found), 2 * np.array(jax.tree.leaves(tree)), strict=True
            )
    assert len(list(folder.iterdir())) == 4


def test_a_program_under_anothers_name_is_not_run(folder, net):
    as_in_a_new_process()(net, 2)
    (first,) = folder.iterdir()
    as_in_a_new_process()(net, 3)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    np.testing.assert_allclose(as_in_a_new_process()(net, 3)[1], 3 * np.asarray(net.injection_kg_s))


def test_a_long_lived_process_stays_within_bounds(folder, monkeypatch):
    program = stored_jit(apply_to_leaves)
    program(np.ones(1))
    monkeypatch.setattr(store, "_LARGEST_BYTES", 2.5 * next(folder.iterdir()).stat().st_size)
    monkeypatch.setattr(stored, "_MOST_IN_MEMORY", 2)
    for size in range(2, 6):
        program(np.ones(size))
    assert 1 <= len(list(folder.iterdir())) <= 2 == len(program._by_signature)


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
    folder.touch()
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
from gasjax._programs import stored_jit
def solve(matrix):
    print("traced")
    return jax.numpy.linalg.solve(matrix, matrix[0])[0]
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
    folder = located()
    assert folder.parent == tmp_path / "gasjax"
    assert folder.stat().st_mode & 0o777 == folder.parent.stat().st_mode & 0o777 == 0o700
    folder.parent.chmod(0o777)
    assert located() is None


def test_it_can_be_turned_off_and_may_be_out_of_reach(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for place in ("off", "file/below"):
        monkeypatch.setenv("GASJAX_CACHE_DIR", place)
        assert located() is None
    assert os.listdir() == ["file"]


def test_the_oldest_programs_go_when_it_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_LARGEST_BYTES", 250)
    for age in range(4):
        (tmp_path / str(age)).write_bytes(bytes(100))
        os.utime(tmp_path / str(age), (0, 1000 - age))
    store.prune(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["0", "1"]
