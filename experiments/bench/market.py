"""The rows that time least cost and capacity."""

from collections.abc import Iterator
from functools import partial
from statistics import median

import numpy as np

import gasjax
from experiments.bench import workloads
from experiments.bench.measure import Line, agreement, failed, in_turns, speed_up
from experiments.bench.optimisation import _PEER_SCENARIOS, _TOLERANCE, _optimize
from experiments.bench.peers import ipopt_settings
from gasjax._report.capacities import exits_of
from tests.reference.market import Market, faults

_CASE = "market-gaslib-40"


def _against(ours: np.ndarray, results: list[dict], what: str) -> str:
    """IPOPT has solved the first scenarios. One that only it solved makes the difference NaN."""
    theirs = np.array([result["objective"] for result in results])
    lost = np.isnan(theirs)
    counts = failed(gasjax=(np.isnan(ours).sum(), len(ours)), IPOPT=(lost.sum(), len(lost)))
    return f"{what} " + agreement(
        np.abs(ours[: len(theirs)] / theirs - 1)[~lost].max(), _TOLERANCE, "", counts
    )


def _market_for(net: gasjax.Network) -> Market:
    build = partial(Market, net.to_tables())
    return build(**ipopt_settings(build))


def cost() -> Iterator[Line]:
    net = workloads.case(_CASE)
    solve = partial(_optimize, net, objective="cost", effort="local")
    ours, results = in_turns(solve, [_market_for(net).solve] * 11)
    check = "costs " + agreement(abs(ours.result.objective / results[0]["objective"] - 1), _TOLERANCE, "")
    if found := faults(net.to_tables(), ours.result.to_dict()):
        check += f"; **{len(found)} faults in the plan**"
    seconds = median(result["seconds"] for result in results)
    yield speed_up(f"local least cost, `{_CASE}`", ours, "IPOPT", seconds, 4, check)


def prices() -> Iterator[Line]:
    net = workloads.case(_CASE)
    many = net.price_per_kg * np.random.default_rng(0).uniform(0.8, 1.2, (2048, len(net.node_ids)))
    solve = partial(_optimize, net, objective="cost", effort="local", price_per_kg=many)
    problem = _market_for(net)
    ours, results = in_turns(solve, [partial(problem.solve, prices=row) for row in many[:_PEER_SCENARIOS]])
    seconds, check = median(r["seconds"] for r in results), _against(ours.result.objective, results, "costs")
    yield speed_up(
        f"batch least cost, a price scenario of `{_CASE}`", ours, "IPOPT", seconds, 50, check, len(many)
    )


def capacity() -> Iterator[Line]:
    net = workloads.case(_CASE)
    # A model for each exit spares IPOPT the other exits' variables. Building them is not timed.
    build, exits = partial(Market, net.to_tables()), [net.node_ids[row] for row in exits_of(net)]
    settings = ipopt_settings(partial(build, may_move=exits[:1]), at=exits[0])
    peer_calls = [partial(build(may_move=[node], **settings).solve, at=node) for node in exits]
    ours, results = in_turns(partial(gasjax.capacity, net), peer_calls)
    check = _against(ours.result.capacity_kg_s.to_numpy(), results, "capacities")
    job = f"capacity of all {len(results)} exits, `{_CASE}`"
    yield speed_up(job, ours, "IPOPT", sum(result["seconds"] for result in results), 20, check)
