"""The rows that time `simulate` and its gradient."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gasjax
from experiments.bench import workloads
from experiments.bench.gradients import gradient_line
from experiments.bench.measure import (
    Line,
    Timing,
    agreement,
    cost,
    duration,
    failed,
    figure,
    in_turns,
    once,
    speed_up,
    timed,
    verdict,
)
from experiments.bench.peers import Pandapipes, difflow_solver
from gasjax._launch.chunks import core_count
from tests.reference import generate
from tests.reference.check import state_faults

_TOLERANCE_BAR = 1e-5
_PEER_SCENARIOS = 11


def _simulate(net: gasjax.Network, **changes: Any) -> gasjax.State:
    state = gasjax.simulate(net, throw=False, **changes)
    state.pressure_bar  # noqa: B018 (reading it waits for the solve)
    return state


def _time_simulate(net: gasjax.Network, **changes: Any) -> Timing:
    return timed(partial(_simulate, net, **changes))


def _failures(state: gasjax.State) -> tuple[int, int]:
    return int(np.sum(~np.asarray(state.ok))), np.size(state.ok)


def _quicker_pandapipes(net: gasjax.Network, loads: np.ndarray) -> Pandapipes:
    """With or without keeping the matrix's structure."""
    peers = [Pandapipes(net.to_tables(), keep_structure) for keep_structure in (True, False)]
    # The least time also leaves out the first solve, in which numba compiles.
    times = [[once(partial(peer.solve, row))[0] for peer in peers] for row in loads]
    return peers[np.min(times, axis=0).argmin()]


def _beside_pandapipes(
    job: str, net: gasjax.Network, changes: dict[str, Any], target: float
) -> tuple[Line, Timing]:
    """pandapipes solves the first scenarios, or the network's own loads as often."""
    loads = changes.get("injection_kg_s", np.tile(net.injection_kg_s, (_PEER_SCENARIOS, 1)))
    loads = np.asarray(loads)[:_PEER_SCENARIOS]
    peer = _quicker_pandapipes(net, loads)
    peer_calls = [partial(once, partial(peer.solve, row)) for row in loads]
    ours, theirs = in_turns(partial(_simulate, net, **changes), peer_calls)
    times, pressures = zip(*theirs, strict=True)
    lost = np.isnan(pressures).any(axis=1)
    difference = np.abs(np.atleast_2d(ours.result.pressure_bar)[: len(loads)] - pressures)[~lost]
    counts = failed(gasjax=_failures(ours.result), pandapipes=(lost.sum(), len(loads)))
    check = agreement(difference.max() if difference.size else np.nan, _TOLERANCE_BAR, " bar", counts)
    return speed_up(job, ours, "pandapipes", median(times), target, check, np.size(ours.result.ok)), ours


def _beside_difflow(job: str, net: gasjax.Network, ours: Timing, loads: np.ndarray) -> Line:
    """difflow gets the damping and batch size that suit it best, among those that reach the answer."""
    solve, trials = difflow_solver(net.to_tables()), []
    for size in (256, 4096):
        for damping in (0.3, 0.35, 0.38, 0.4):
            timing = timed(partial(solve, loads[:size], damping), for_s=0.1, at_least=2)
            error = np.abs(np.asarray(timing.result[0]) - ours.result.pressure_bar[:size]).max(axis=1)
            trials.append((np.mean(~(error <= _TOLERANCE_BAR)), timing.seconds / size, error))
    _, seconds, error = min(trials, key=lambda trial: trial[:2])
    counts = failed(difflow=(np.sum(~(error <= _TOLERANCE_BAR)), len(error)))
    check = agreement(error.max(), _TOLERANCE_BAR, " bar", counts)
    return speed_up(job, ours, "difflow", seconds, 15, check, len(loads))


def _floor(job: str, ours: Timing, loads: np.ndarray) -> Line:
    """Read every input and write as many fresh bytes as the result has, on all cores."""
    width = (
        sum(leaf.nbytes for leaf in jax.tree.leaves(ours.result._solution)) // loads.itemsize // len(loads)
    )

    def touch(rows: np.ndarray) -> np.ndarray:
        written = np.empty((len(rows), width))
        written.fill(rows.sum())
        return written

    with ThreadPoolExecutor(core_count()) as pool:
        seconds = timed(lambda: list(pool.map(touch, np.array_split(loads, core_count())))).seconds
    beside = f"reading inputs, writing outputs {duration(seconds / len(loads))}"
    return Line(job, cost(ours, len(loads)), beside, f"{figure(ours.seconds / seconds)}× the time", "", "")


def batch(size: int, count: int, target: float) -> Iterator[Line]:
    net = workloads.gaslib(size)
    loads = workloads.scenarios(net, count)
    job = f"batch simulate, a scenario of GasLib-{size}"
    line, ours = _beside_pandapipes(job, net, {"injection_kg_s": loads}, target)
    yield line
    if size == 40:
        yield _floor(job, ours, loads)
        yield _beside_difflow(job, net, ours, loads)


def single(size: int, target: float) -> Iterator[Line]:
    yield _beside_pandapipes(f"one simulate call, GasLib-{size}", workloads.gaslib(size), {}, target)[0]


def _mean_pressure(net: gasjax.Network) -> Any:
    return jnp.mean(gasjax.simulate(net, throw=False).pressure_bar)


def _gradient(name: str, net: gasjax.Network) -> Line:
    job = f"gradient in all inputs, {name}"
    return gradient_line(job, _mean_pressure, net, along="length_km", step=1e-4, target=2.5)


def gradient() -> Iterator[Line]:
    for size in (40, 4197):
        yield _gradient(f"GasLib-{size}", workloads.gaslib(size))


def _faults(document: dict[str, Any], *states: gasjax.State) -> str:
    count = sum(len(state_faults(document, state.to_dict())) for state in states)
    return f"**{count} equations broken**" if count else "equations hold"


def mesh() -> Iterator[Line]:
    document = workloads.long_mesh(side=101, pieces=6)
    net = gasjax.Network.from_tables(**document)
    nodes = len(net.node_ids)
    line = _gradient(f"mesh of {nodes:,} nodes and {len(net.pipe_ids) - nodes + 1:,} loops", net)
    yield line._replace(check=f"{line.check}; {_faults(document, _simulate(net))}")


def _growth(job: str, small: Timing, large: Timing, target: float, check: str) -> Line:
    ratio = large.seconds / small.seconds
    goal = verdict(f"≤ {target:g}×", ratio <= target)
    return Line(
        job, cost(large), f"a tenth {duration(small.seconds)}", f"{figure(ratio)}× the time", goal, check
    )


def more_scenarios() -> Iterator[Line]:
    net = workloads.gaslib(40)
    loads = workloads.scenarios(net, 10**6)
    small, large = (_time_simulate(net, injection_kg_s=loads[:count]) for count in (10**5, 10**6))
    difference = np.abs(large.result.pressure_bar[: 10**5] - small.result.pressure_bar).max()
    check = agreement(difference, 1e-9, " bar", failed(gasjax=_failures(large.result)))
    yield _growth("1,000,000 scenarios of GasLib-40", small, large, 11, check)


def more_nodes() -> Iterator[Line]:
    documents = [generate.pipeline(nodes) for nodes in (2_000, 20_000)]
    small, large = (_time_simulate(gasjax.Network.from_tables(**document)) for document in documents)
    yield _growth("a pipeline of 20,000 nodes", small, large, 15, _faults(documents[1], large.result))


def nominations() -> Iterator[Line]:
    net = workloads.gaslib(134)
    folder = workloads.gaslib_files(134)[1].parent
    reading_s, changes = once(lambda: gasjax.load_scenarios(net, folder))
    line, ours = _beside_pandapipes("", net, changes, 0)
    job = f"GasLib-134's {len(ours.result):,} nominations as one batch, each (read in {duration(reading_s)})"
    yield line._replace(job=job, target="")


def device() -> Iterator[Line]:
    """Needs no data folder and no peer, so it runs wherever JAX does."""
    net = gasjax.example("regional")
    loads = workloads.scenarios(net, 100_000, 0.95, 1.0)
    ours = _time_simulate(net, injection_kg_s=loads)
    last = net.replace(injection_kg_s=loads[-1]).to_tables()
    check = f"{_faults(last, ours.result[-1])} in the last; {failed(gasjax=_failures(ours.result))}"
    devices = f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"
    yield Line(
        f"batch simulate, a scenario of `regional` on {devices}", cost(ours, len(loads)), "", "", "", check
    )
