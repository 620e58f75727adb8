"""Whether this XLA still compiles a program as one routine, found by trying it once."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._errors import notify
from gasjax._programs import routine
from gasjax._programs.context import outside_transforms
from gasjax._programs.options import accepted_on_cpu
from gasjax._programs.serial import loop_as_routine
from gasjax._programs.stored import stored_value
from gasjax._programs.target import on_host

# XLA aborts the process on a routine that it cannot compile. Releases up to this one are known not to, and
# a later one is tried in a process of its own.
_NEWEST_SAFE = (0, 12)
_LEAST_GAIN = 2.0
_TRIALS = 20
_TIME_LIMIT_S = 120
_PASSES = 2000
_LENGTH = 2**14
_CHILD = "from gasjax._programs.probe import hint_has_effect; print('verdict', hint_has_effect())"


@cache
def verdict() -> bool:
    """It is kept beside the stored programs, so only the first process on a new JAX has to try."""
    try:
        is_safe = jax.__version_info__[:2] <= _NEWEST_SAFE
        has_effect = stored_value("one routine", hint_has_effect if is_safe else _ask_another_process)
    except (OSError, subprocess.SubprocessError):
        # Nothing is kept, so the next process asks again.
        has_effect = False
    if not has_effect:
        notify(
            f"with JAX {jax.__version__}, gasjax could not compile a solve as one routine. The results "
            "are the same, but a call on the CPU may take several times as long: update gasjax, or use an "
            "earlier JAX"
        )
    return has_effect


def _ask_another_process() -> bool:
    if getattr(sys, "frozen", False) or not sys.executable:
        raise FileNotFoundError("there is no Python to start")
    path = os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])
    child = subprocess.run(
        [sys.executable, "-c", _CHILD],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=_TIME_LIMIT_S,
    )
    return b"verdict True" in child.stdout


def hint_has_effect() -> bool:
    """Whether a loop of tiny steps gives the same numbers as one routine, and gives them much sooner."""
    with outside_transforms(), on_host(), jax.enable_x64(True), jax.disable_jit(False):
        start = jax.device_put(np.linspace(1.0, 2.0, _LENGTH))
        plain = jax.jit(partial(_tiny_steps, jnp.sort)).lower(start).compile()
        try:
            lowered = jax.jit(partial(routine.in_one_routine, partial(_tiny_steps, jnp.square))).lower(start)
            joined = lowered.compile(_options())
            if not np.allclose(joined(start)[0], plain(start), rtol=1e-9):
                return False
            if not np.array_equal(jax.jit(_running_sums)(), np.arange(1, 9)):
                return False
        except Exception:
            # There is no telling how a release will refuse what it has never promised.
            return False
        # Other work on the machine only adds time, so the quickest runs count.
        times = np.array([[_seconds(plain, start), _seconds(joined, start)] for _ in range(_TRIALS)])
        plain_s, joined_s = times.min(axis=0)
        return bool(_LEAST_GAIN * joined_s < plain_s)


def _options() -> dict[str, Any]:
    """XLA joins a small loop by itself, but never a whole solve. Here that must not pass for the hint."""
    options = accepted_on_cpu(routine.COMPILER_OPTIONS)
    if "xla_disable_hlo_passes" in options:
        options["xla_disable_hlo_passes"] += ",small-while-loop-hoisting"
    return options


def _tiny_steps(never_run: Callable[[jax.Array], jax.Array], values: jax.Array) -> jax.Array:
    """With each kind of operation that the kernels need in a routine. A sort keeps them out of one."""

    def step(index: jax.Array, values: jax.Array) -> jax.Array:
        rows = index + np.array([0, 5, 9])
        gains = jax.lax.cond(values[index] > 1.05, jnp.sqrt, jnp.negative, values[rows])
        values = values.at[rows + 1].add(1e-3 * gains)
        return jax.lax.while_loop(lambda now: now[index] < 0, never_run, values)

    values = jax.lax.fori_loop(0, _PASSES, step, values)
    table = values.reshape(128, -1)
    return table @ table.sum(axis=0) + values.max()


def _running_sums() -> jax.Array:
    """A single loop as a routine, with constant arguments, in a program without any option."""
    ones = jnp.ones(8)

    def step(index: jax.Array, sums: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(sums, sums[index - 1] + ones[index], index, 0)

    return loop_as_routine(np.int32(1), np.int32(8), step, ones)


def _seconds(program: Any, start: jax.Array) -> float:
    began = time.perf_counter()
    jax.block_until_ready(program(start))
    return time.perf_counter() - began
