"""What happens when XLA drops the hint, or one of the options."""

import sys

import jax
import numpy as np
import pytest

import gasjax
from gasjax._programs import folder, on_cpu, options, probe, routine, stored, stored_jit


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Forget all that is not in the folder of programs, which starts empty."""

    def forget():
        probe.verdict.cache_clear()
        folder.location.cache_clear()
        stored._values.clear()

    monkeypatch.setenv("GASJAX_CACHE_DIR", str(tmp_path))
    forget()
    yield forget
    forget()


def test_the_hint_is_tried_once_and_the_verdict_is_kept(restart, compilations):
    assert routine.is_available() and compilations
    restart()
    compilations.clear()
    assert routine.is_available() and not compilations


def test_a_lost_hint_gets_a_notice_in_each_process(restart, monkeypatch):
    monkeypatch.setattr(routine, "HINT", {"xla_cpu_forgotten": "true", "inlineable": "false"})
    for _ in range(2):
        with pytest.warns(gasjax.Notice, match="could not compile a solve as one routine"):
            assert not routine.is_available()
        restart()


def test_a_newer_jax_is_tried_in_another_process(restart, monkeypatch, compilations):
    monkeypatch.setattr(probe, "_NEWEST_SAFE", (0, 0))
    assert routine.is_available() and not compilations


@pytest.mark.parametrize("python", [sys.executable, "no-such-python"])
def test_a_probe_that_dies_or_cannot_start_costs_only_the_hint(python, restart, monkeypatch):
    monkeypatch.setattr(probe, "_NEWEST_SAFE", (0, 0))
    monkeypatch.setattr(probe, "_CHILD", "import os; os._exit(134)")
    monkeypatch.setattr(sys, "executable", python)
    with pytest.warns(gasjax.Notice, match="one routine"):
        assert not routine.is_available()


def test_only_the_unknown_option_is_left_out_and_it_is_named():
    known = {"xla_cpu_prefer_vector_width": 256}
    with pytest.warns(gasjax.Notice, match="does not know xla_cpu_gone,"):
        assert options.accepted_on_cpu(known | {"xla_cpu_gone": 1}) == known
    program = stored_jit(lambda values: 2 * values, compiler_options=on_cpu(known | {"xla_cpu_gone": 1}))
    assert jax.device_get(program(np.ones(1))) == 2
