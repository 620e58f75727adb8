"""The library as a script meets it: JAX's default settings, and programs kept between processes."""

import json
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import gasjax
from gasjax._cli import cache
from gasjax._programs import folder, stored_jit

SCRIPT = """
import os, jax, gasjax
settings = dict(jax.config.values)
net = gasjax.example("tree")
assert not os.path.exists(os.environ["GASJAX_CACHE_DIR"])
print(gasjax.simulate(net).to_dict()["fuel_kw"])
assert settings == jax.config.values
"""


def test_a_script_changes_no_setting_and_leaves_its_programs_for_the_next_process(tmp_path):
    environment = os.environ | {"GASJAX_CACHE_DIR": str(tmp_path / "cache")}
    script, command = (
        subprocess.run([sys.executable, *words], env=environment, capture_output=True, text=True, check=True)
        for words in (["-c", SCRIPT], ["-m", "gasjax", "simulate", "example:tree", "--json"])
    )
    assert float(script.stdout) == json.loads(command.stdout)["fuel_kw"]
    assert "compiling" not in command.stderr


@pytest.mark.parametrize("place", ["off", "cache"])
def test_the_command_says_once_that_it_compiles(place, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GASJAX_CACHE_DIR", place)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)  # The other tests keep their settings.
    program = stored_jit(lambda values: values + 1)
    for expected in (1, 0):
        with cache.programs_kept():
            program(np.ones(1)), program(np.ones(2))
        folder.location.cache_clear()
        assert capsys.readouterr().err.count("compiling") == expected


def test_without_x64_nothing_is_rounded():
    expected = gasjax.example("tree")
    loads = 1.01 * np.asarray(expected.injection_kg_s)
    state, plan = gasjax.simulate(expected, injection_kg_s=loads), gasjax.optimize(expected, effort="local")
    with jax.enable_x64(False):
        for net in (gasjax.example("tree"), expected, pickle.loads(pickle.dumps(expected))):
            assert not net.injection_kg_s.flags.writeable and net.resistance.dtype == np.float64
            found = gasjax.simulate(net, injection_kg_s=1.01 * net.injection_kg_s)
            assert found.to_dict() == state.to_dict()
        found = gasjax.optimize(net, effort="local")
        assert found.fuel_kw == plan.fuel_kw and found.network == plan.network
        assert all((1.0 * leaf).dtype == np.float64 for leaf in jax.tree.leaves(found.network))
        assert pickle.loads(pickle.dumps(gasjax.simulate)) is gasjax.simulate


def test_a_transform_without_x64_is_refused():
    net = gasjax.example("tree")
    with jax.enable_x64(False), pytest.raises(gasjax.GasjaxError, match="jax_enable_x64"):
        jax.grad(lambda heat: gasjax.simulate(net, temperature_k=heat).fuel_kw)(280.0)
