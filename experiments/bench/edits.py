"""The rows that time a first answer: on a network that the process has not seen."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median
from typing import Any

import jax.monitoring
import numpy as np

import gasjax
from experiments.bench import workloads
from experiments.bench.measure import Line, Timing, agreement, failed, once, speed_up, verdict
from experiments.bench.peers import Pandapipes, ipopt_settings
from tests.reference.check import plan_faults
from tests.reference.ipopt import Ipopt

Document = dict[str, Any]

_EDITS = 7


def edited(document: Document, number: int) -> Document:
    """In turn a pipe that closes a loop, a spur to a new node, and a twin of a station."""
    random, document = np.random.default_rng(number), {**document, "name": f"edit {number}"}
    pipe = document["pipes"][random.integers(len(document["pipes"]))] | {"id": f"new {number}"}
    if number % 3 == 0:
        ends = {pipe["from"], pipe["to"]}
        beside = [other for other in document["pipes"] if len(ends & {other["from"], other["to"]}) == 1]
        # It passes the node that the two pipes share.
        tail, head = sorted(ends ^ {beside[0]["from"], beside[0]["to"]}) if beside else sorted(ends)
        return document | {"pipes": [*document["pipes"], pipe | {"from": tail, "to": head}]}
    if number % 3 == 1:
        spur = pipe | {"to": "new node"}
        return document | {
            "nodes": [*document["nodes"], {"id": "new node"}],
            "pipes": [*document["pipes"], spur],
        }
    twin = document["stations"][random.integers(len(document["stations"]))] | {"id": "twin"}
    return document | {"stations": [*document["stations"], twin]}


@contextmanager
def compilations() -> Iterator[list[str]]:
    """Grows by one for each program that JAX lowers."""
    seen: list[str] = []

    def listen(event: str, *_: Any, **__: Any) -> None:
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def _first_answers(net: gasjax.Network, solve: Callable[[Any], Any]) -> tuple[list[Document], Timing, int]:
    """The edits, the median time from each loaded network to its result, and how many of them compiled."""
    first_s, _ = once(partial(solve, net))
    documents, runs, compiled = [edited(net.to_tables(), number) for number in range(_EDITS)], [], 0
    for document in documents:
        other = gasjax.Network.from_tables(**document)
        with compilations() as seen:
            runs.append(once(partial(solve, other)))
        compiled += bool(seen)
    times, results = zip(*runs, strict=True)
    return documents, Timing(median(times), first_s, results), compiled


def _compiling(job: str, compiled: int) -> Line:
    return Line(
        f"of {_EDITS} edits, those that compile: {job}",
        str(compiled),
        "",
        "",
        verdict("≤ 1", compiled <= 1),
        "",
    )


def optimize() -> Iterator[Line]:
    for size in (40, 135):
        solve = partial(gasjax.optimize, effort="local", throw=False)
        documents, ours, compiled = _first_answers(workloads.case(f"gaslib-{size}-tight"), solve)
        settings = ipopt_settings(partial(Ipopt, documents[0]))
        runs = (once(lambda d=d, settings=settings: Ipopt(d, **settings).solve()) for d in documents)
        times, theirs = zip(*runs, strict=True)
        both = [
            (plan.fuel_kw, peer["fuel_kw"])
            for plan, peer in zip(ours.result, theirs, strict=True)
            if plan.ok and peer["fuel_kw"]
        ]
        bad = sum(
            not plan.ok or bool(plan_faults(d, plan.to_dict()))
            for d, plan in zip(documents, ours.result, strict=True)
        )
        counts = failed(gasjax=(bad, _EDITS), IPOPT=(sum(peer["fuel_kw"] is None for peer in theirs), _EDITS))
        check = "fuels " + agreement(max(abs(own / peer - 1) for own, peer in both), 1e-5, "", counts)
        yield speed_up(
            f"local optimum of an edited GasLib-{size}",
            ours,
            "IPOPT, build and solve",
            median(times),
            2,
            check,
        )
        yield _compiling(f"`optimize`, GasLib-{size}", compiled)


def simulate() -> Iterator[Line]:
    for size in (40, 135):
        documents, ours, compiled = _first_answers(
            workloads.gaslib(size), partial(gasjax.simulate, throw=False)
        )
        times, differences = [], []
        for document, state in zip(documents, ours.result, strict=True):
            peer, loads = Pandapipes(document, keep_structure=False), np.asarray(state.network.injection_kg_s)
            peer.solve(loads)
            seconds, pressures = once(partial(peer.solve, loads))
            times.append(seconds)
            differences.append(np.abs(pressures - state.pressure_bar).max())
        bad = sum(not state.ok for state in ours.result)
        counts = failed(gasjax=(bad, _EDITS), pandapipes=(int(np.isnan(differences).sum()) - bad, _EDITS))
        check = agreement(float(np.nanmax(differences)), 1e-5, " bar", counts)
        yield speed_up(f"simulate an edited GasLib-{size}", ours, "pandapipes, warm", median(times), 3, check)
        yield _compiling(f"`simulate`, GasLib-{size}", compiled)
