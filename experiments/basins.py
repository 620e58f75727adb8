"""Optax against random restarts, on problems that may have several basins."""

import time
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import gasjax
from experiments.record import excess, parser, print_table
from gasjax._model.question import LEAST_FUEL
from gasjax._optimize.local.explore import ADAM, FINISHED, STARTS
from gasjax._optimize.local.solver import LocalSolver, as_set
from gasjax._optimize.model.custom import custom_laws
from tests.data import SHARED
from tests.reference import generate

_METHODS = ("one local solve", f"{FINISHED} restarts", f"{STARTS} restarts", f"Adam, then {FINISHED} solves")


def _forbidden_bands(flow: Any, suction: Any, discharge: Any) -> Any:
    """A domain in several pieces: some ratios and some flows are ruled out, as resonance does."""
    return jnp.stack([jnp.sin(40 * discharge / suction) - 0.3, jnp.sin(flow / 4) - 0.7])


def _families(count: int) -> Iterator[tuple[str, list[gasjax.Network], Any]]:
    shape = {"nodes": 24, "subnetworks": 4, "cycles": 2, "parallel": 1}
    drawn = [
        gasjax.Network.from_tables(**generate.random_network(5, draw=k + 1, **shape)) for k in range(count)
    ]
    yield "simple stations, three cycles", drawn, None
    net, random = gasjax.example("regional"), np.random.default_rng(0)
    yield (
        "machine maps, `regional`",
        [net.replace(injection_kg_s=s * net.injection_kg_s) for s in random.uniform(0.8, 1.05, count)],
        None,
    )
    folder = SHARED / "data" / "gaslib" / "GasLib-40"
    net = gasjax.load(
        folder / "GasLib-40.net",
        folder / "GasLib-40.cs",
        SHARED / "cases" / "gaslib-40-contract.scn",
        compressibility=0.85,
    )
    net = net.replace(station_mode=dict.fromkeys(net.station_ids[:3], "bypass"))
    yield (
        "machine maps, GasLib-40",
        [net.replace(injection_kg_s=s * net.injection_kg_s) for s in random.uniform(0.9, 1.05, count)],
        None,
    )
    yield "a user's domain in pieces", drawn, _forbidden_bands


def _trial(net: gasjax.Network, domain: Any, method: int) -> tuple[float, float]:
    """The least fuel found, and the processor time."""
    solver, start = (
        LocalSolver(net, LEAST_FUEL, custom_laws(net._topology, None, domain)),
        as_set(net._topology),
    )
    began = time.process_time()
    solver.run([solver.job(start)])
    if method == 3:
        solver.run(solver.explored(start, 0, ADAM))
    elif method:
        solver.run(solver.restarts(start, 0, FINISHED if method == 1 else STARTS))
    return solver.objective, time.process_time() - began


def main() -> None:
    options = parser(__doc__, keeps=False)
    options.add_argument("--count", type=int, default=30, help="problems in each family")
    count = options.parse_args().count

    def rows() -> Iterator[tuple[object, ...]]:
        for name, networks, domain in _families(count):
            fuel, seconds = np.moveaxis(
                [[_trial(net, domain, k) for k in range(4)] for net in networks], 2, 0
            )
            known = np.isfinite(fuel.min(axis=1))
            best = fuel[known].min(axis=1, keepdims=True)
            hits = np.vectorize(excess)(fuel[known], best) <= 1e-5
            times = 1e3 * np.median(seconds, axis=0)
            cells = (f"{n} in {ms:.0f} ms" for n, ms in zip(hits.sum(axis=0), times, strict=True))
            yield name, known.sum(), *cells, np.sum(hits[:, 3] & ~hits[:, :3].any(axis=1))

    print_table(("problems", "with a plan", *_METHODS, "only Adam"), rows())


if __name__ == "__main__":
    main()
