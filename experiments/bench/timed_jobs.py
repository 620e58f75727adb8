"""A process that times jobs on request, with whichever release of gasjax lies first on its path.

It reads a job as a line of JSON, and an empty line as a call for another turn. It uses public names only.
"""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import gasjax
from experiments.bench import workloads
from experiments.bench.measure import once

_TURN_S = 0.15
_COMPARED = 64


def job_for(size: int, kind: str, count: int) -> Callable[[], Any]:
    """A call that waits for its result: the pressures, or their gradient."""
    net = workloads.gaslib(size)
    if kind == "single":
        return lambda: gasjax.simulate(net).pressure_bar[None]
    changes = {"injection_kg_s": workloads.scenarios(net, count)}
    if kind == "all":
        random = np.random.default_rng(1)
        changes["setpoint_ratio"] = random.uniform(1.0, 1.05, (count, len(net.station_ids)))
        changes["resistance"] = np.asarray(net.resistance) * random.uniform(
            0.85, 1.15, (count, len(net.pipe_ids))
        )
    if kind in ("loads", "all"):
        return lambda: gasjax.simulate(net, **changes).pressure_bar

    def pressures(loads: jax.Array) -> jax.Array:
        return gasjax.simulate(net, injection_kg_s=loads).pressure_bar

    one = pressures if kind == "vmap" else jax.grad(lambda loads: pressures(loads).mean())
    mapped = jax.jit(jax.vmap(one))
    loads = jax.device_put(changes["injection_kg_s"])
    return lambda: np.asarray(mapped(loads))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gasjax.Notice)
    for line in sys.stdin:
        if line.strip():
            job = job_for(*json.loads(line))
            seconds, result = once(job)
            failures = int(np.isnan(result).any(axis=1).sum())
            answer: Any = {"first_s": seconds, "failures": failures, "sample": result[:_COMPARED].tolist()}
        else:
            answer = []
            while sum(answer) < _TURN_S:
                answer.append(once(job)[0])
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
