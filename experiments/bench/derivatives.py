"""The rows that time the wait for a first derivative."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import gasjax
from experiments.bench import workloads
from experiments.bench.command import _python
from experiments.bench.edits import edited
from experiments.bench.measure import Line, Timing, agreement, cost, duration, figure, verdict

_RUNS = 5
# As in a notebook: a gradient, a Jacobian, and the gradient of the least fuel.
_NOTEBOOK = """
import json, sys, warnings
import jax, numpy as np
import gasjax

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", gasjax.Notice)
net = gasjax.load(sys.argv[1])
station = net.station_ids[0]

def last_pressure(resistance):
    return gasjax.simulate(net, resistance=resistance).pressure_bar[-1]

def pressures(ratio):
    return gasjax.simulate(net, setpoint_ratio={station: ratio}).pressure_bar

def least_fuel(resistance):
    return gasjax.optimize(net, resistance=resistance, effort="local").fuel_kw

resistance = np.asarray(net.resistance)
found = {
    "gradient": np.asarray(jax.grad(last_pressure)(resistance)) @ resistance,
    "jacobian": np.asarray(jax.jacfwd(pressures)(1.2)).sum(),
    "optimum": np.asarray(jax.grad(least_fuel)(resistance)) @ resistance,
}
if sys.argv[2:] == ["check"]:
    def difference(function, point, step=1e-5):
        return np.sum(function(point + step) - function(point - step)) / (2 * step)

    expected = {
        "gradient": difference(lambda factor: last_pressure(factor * resistance), 1.0),
        "jacobian": difference(pressures, 1.2),
        "optimum": difference(lambda factor: least_fuel(factor * resistance), 1.0),
    }
    print(json.dumps([abs(found[name] / expected[name] - 1) for name in found]))
"""


def restart() -> Iterator[Line]:
    """Each run is a new process, on an edit of GasLib-40 that no earlier one has seen."""
    document = gasjax.optimize(workloads.case("gaslib-40-tight"), effort="local").network.to_tables()
    with tempfile.TemporaryDirectory() as scratch:
        cache = Path(scratch, "cache")
        paths = [Path(scratch, f"{number}.json") for number in range(_RUNS + 1)]
        for number, path in enumerate(paths):
            # Every third edit is a new pipe, which leaves the plan's setpoints usable.
            gasjax.save(gasjax.Network.from_tables(**edited(document, 3 * number)), path)
        first_s = _python("-c", _NOTEBOOK, paths[0], cache=cache).seconds
        ours, bare = [], []
        for path in paths[1:]:
            ours.append(_python("-c", _NOTEBOOK, path, cache=cache).seconds)
            bare.append(_python("-c", "import jax").seconds)
        errors = json.loads(_python("-c", _NOTEBOOK, paths[-1], "check", cache=cache).output)
    ratio = median(ours) / median(bare)
    yield Line(
        "two derivatives of `simulate` and one of `optimize` on an unseen edit of GasLib-40, whole process",
        cost(Timing(median(ours), first_s, None)),
        f"`import jax` {duration(median(bare))}",
        f"{figure(ratio)}× the time",
        verdict("≤ 3×", ratio <= 3),
        "differences " + agreement(max(errors), 1e-4, ""),
    )
