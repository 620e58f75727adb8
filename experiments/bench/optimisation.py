"""The rows that time `optimize`."""

from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np

import gasjax
from experiments.bench import workloads
from experiments.bench.gradients import gradient_line
from experiments.bench.measure import (
    USES_CPU_TIME,
    Line,
    agreement,
    duration,
    failed,
    in_turns,
    speed_up,
    timed,
)
from experiments.bench.peers import ipopt_settings
from tests.reference import scip
from tests.reference.check import plan_faults
from tests.reference.ipopt import Ipopt

_TOLERANCE = 1e-5
_PEER_SCENARIOS = 40
_BEST_KNOWN_KW = {"cycle-150": 225232.93}
_PROVED_KW = {"switch-tree-7": 58105.45, "switch-cycle-1": 13035.50, "switch-cycle-3": 20753.75}


def _optimize(net: gasjax.Network, **options: Any) -> gasjax.Plan:
    plan = gasjax.optimize(net, throw=False, **options)
    plan.ok  # noqa: B018 (reading it waits for the solve)
    return plan


def _ipopt_for(net: gasjax.Network) -> Ipopt:
    build = partial(Ipopt, net.to_tables())
    return build(**ipopt_settings(build))


def _ipopt(problem: Ipopt, injection_kg_s: np.ndarray | None = None) -> tuple[float, float]:
    """The time inside IPOPT alone, and the fuel."""
    result = problem.solve(injection_kg_s)
    return result["seconds"], np.nan if result["fuel_kw"] is None else result["fuel_kw"]


def _same_fuel(net: gasjax.Network, plan: gasjax.Plan, fuel_kw: float) -> str:
    faults = plan_faults(net.to_tables(), plan.to_dict())
    check = "fuels " + agreement(abs(plan.fuel_kw / fuel_kw - 1), _TOLERANCE, "")
    return f"{check}; **{len(faults)} faults in the plan**" if faults else check


def local() -> Iterator[Line]:
    return _local_optima({"gaslib-40-tight": 4, "gaslib-135-tight": 2, "tree-38": 20}, 11)


def large() -> Iterator[Line]:
    yield from _local_optima({"cycle-50": 3}, 5)
    yield from _local_optima({"cycle-150": 3}, 1)
    net = workloads.case("cycle-50-no-plan")
    peer_calls = [partial(_ipopt, _ipopt_for(net))] * 3
    # A user who gets no plan reads why, so the message is part of the time.
    ours, theirs = in_turns(lambda: (plan := _optimize(net, effort="local"), plan.message)[0], peer_calls)
    times, fuels = zip(*theirs, strict=True)
    check = (
        "**one of them has a plan**" if ours.result.ok or not np.isnan(fuels).all() else "neither has a plan"
    )
    yield speed_up(
        "giving up, with the diagnosis, `cycle-50-no-plan`", ours, "IPOPT", median(times), 1, check
    )


def _local_optima(targets: dict[str, float], repeats: int) -> Iterator[Line]:
    for name, target in targets.items():
        net = workloads.case(name)
        peer_calls = [partial(_ipopt, _ipopt_for(net))] * repeats
        ours, theirs = in_turns(partial(_optimize, net, effort="local"), peer_calls)
        times, fuels = zip(*theirs, strict=True)
        peer, check = "IPOPT", _same_fuel(net, ours.result, fuels[0])
        if np.isnan(fuels[0]) and name in _BEST_KNOWN_KW:
            peer, check = "IPOPT, which finds no plan,", _same_fuel(net, ours.result, _BEST_KNOWN_KW[name])
            check += ", taking the best known; IPOPT stops after 500 steps"
        yield speed_up(f"local optimum, `{name}`", ours, peer, median(times), target, check)


def batch() -> Iterator[Line]:
    net = workloads.case("gaslib-40-tight")
    loads = workloads.scenarios(net, 2048, 0.9, 1.0)
    problem = _ipopt_for(net)
    peer_calls = [partial(_ipopt, problem, row) for row in loads[:_PEER_SCENARIOS]]
    for effort in ("local", "search"):
        ours, theirs = in_turns(partial(_optimize, net, effort=effort, injection_kg_s=loads), peer_calls)
        times, fuels = zip(*theirs, strict=True)
        lost = np.isnan(fuels)
        difference = np.abs(ours.result.fuel_kw[:_PEER_SCENARIOS] / fuels - 1)[~lost].max()
        counts = failed(gasjax=(np.sum(~ours.result.ok), len(loads)), IPOPT=(lost.sum(), len(lost)))
        job = f'batch optimise, a scenario of `gaslib-40-tight`, `effort="{effort}"`'
        check = "fuels " + agreement(difference, _TOLERANCE, "", counts)
        yield speed_up(job, ours, "IPOPT", median(times), 30, check, len(loads))


def _least_fuel(net: gasjax.Network) -> Any:
    return gasjax.optimize(net, effort="local").fuel_kw


def _gradient(name: str) -> Line:
    job = f"gradient of the least fuel in all inputs, `{name}`"
    return gradient_line(job, _least_fuel, workloads.case(name), along="resistance", step=1e-5, target=1.5)


def gradient() -> Iterator[Line]:
    return map(_gradient, ("tree-7", "gaslib-135-tight"))


def switch() -> Iterator[Line]:
    for name in _PROVED_KW:
        net = workloads.case(name)
        ours = timed(partial(_optimize, net), at_least=2)
        proof = scip.solve(
            net.to_tables(), time_limit_s=40, gap=1e-3, **{"timing/clocktype": 1 if USES_CPU_TIME else 2}
        )
        check = f"{_same_fuel(net, ours.result, _PROVED_KW[name])}; gasjax says {ours.result.status}; "
        check += f"SCIP says {proof['status']}, and had its last plan after {duration(proof['best_plan_s'])}"
        yield speed_up(f"plan at the proved optimum, `{name}`", ours, "SCIP", proof["seconds"], 5, check)
