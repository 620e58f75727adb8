"""The line that sets a gradient beside its solve."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import gasjax
from experiments.bench.measure import Line, agreement, cost, duration, figure, timed, verdict


def gradient_line(
    job: str,
    scalar: Callable[[gasjax.Network], Any],
    net: gasjax.Network,
    *,
    along: str,
    step: float,
    target: float,
) -> Line:
    """In every number of the network, checked by a central difference of relative `step` in `along`."""
    value_of, gradient_of = jax.jit(scalar), jax.jit(jax.grad(scalar))
    solve = timed(lambda: value_of(net).block_until_ready())
    # All outputs of one compiled call are ready together.
    gradient = timed(lambda: gradient_of(net)._numbers[along].block_until_ready())
    values = np.asarray(getattr(net, along))
    change = step * values * np.random.default_rng(0).uniform(0, 1, len(values))
    more, less = (float(value_of(net.replace(**{along: values + sign * change}))) for sign in (1, -1))
    error = abs(2 * np.asarray(gradient.result) @ change / (more - less) - 1)
    ratio = gradient.seconds / solve.seconds
    return Line(
        job,
        cost(gradient),
        f"the solve {duration(solve.seconds)}",
        f"{figure(ratio)}× the time",
        verdict(f"≤ {target:g}×", ratio <= target),
        "differences " + agreement(error, 1e-4, ""),
    )
