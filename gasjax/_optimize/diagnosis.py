"""Why there is no plan: the limits in conflict, the least relaxation, and the load that can be served."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, floor, inf
from typing import Any

import numpy as np

from gasjax._errors import InputError
from gasjax._flow.check import Violation, violations
from gasjax._network.network import Network
from gasjax._network.schema import BY_TABLE
from gasjax._optimize.local.solve import Attempt
from gasjax._optimize.local.solver import LocalSolver
from gasjax._optimize.model import Model, Proposal, model_of
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.modes import is_bridge
from gasjax._optimize.model.nlp import Penalties
from gasjax._optimize.search.modes import ModeSpace
from gasjax._reduction.supernodes import supernodes_of

_SHOWN = 8
_MOST_MODE_VECTORS = 64
# Relaxed limits are rounded outward to this many decimals, which also leaves the solver some room.
_DECIMALS = 3
# Should a light price on lower limits ask for a pressure below zero, the second try holds them firm.
_PRICES = tuple(Penalties(objective=0.0, upper_limit=1.0, lower_limit=weight) for weight in (1.5, 1e3))


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`net.replace(**diagnosis.relaxation)` has a plan: that was tried. It is empty if none was found."""

    proved: bool
    broken: tuple[Violation, ...]  # at the point that breaks the limits least
    opposing: tuple[Violation, ...]  # the limits that are only just met there
    relaxation: dict[str, dict[str, float]]
    served_share: float | None  # the largest share of all injections for which a plan was found

    def __str__(self) -> str:
        lines = [
            "No plan exists: that is proved." if self.proved else "No plan was found, and none is ruled out."
        ]
        if self.broken:
            lines += _listed("At best, these limits are broken:", [str(limit) for limit in self.broken])
        if self.broken and self.opposing:
            held = [
                f"{limit.element}: {limit.limit} of {limit.bound:.6g} {limit.unit}".rstrip()
                for limit in self.opposing
            ]
            lines += _listed("They conflict with:", held)
        if self.relaxation:
            changes = [
                f"{name} of {key!r} to {value:g}"
                for name, row in self.relaxation.items()
                for key, value in row.items()
            ]
            lines += _listed("There is a plan if you set:", changes)
        if self.served_share is not None:
            lines.append(f"With the limits as they are, {self.served_share:.1%} of the load can be served.")
        return "\n".join(lines)

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        return {
            "proved": self.proved,
            "broken": [limit.to_dict() for limit in self.broken],
            "opposing": [
                {k: v for k, v in limit._asdict().items() if k != "excess"} for limit in self.opposing
            ],
            "relaxation": self.relaxation,
            "served_share": self.served_share,
        }


def _listed(title: str, items: list[str]) -> list[str]:
    rest = [f"  and {len(items) - _SHOWN} more"] if len(items) > _SHOWN else []
    return [title, *(f"  {item}" for item in items[:_SHOWN]), *rest]


def diagnose(
    model: Model, laws: CustomLaws, nearest: Proposal, proved: bool, other_modes: bool, time_limit_s: float
) -> tuple[Diagnosis, Proposal | None]:
    """Also returns a feasible point, should it come upon one."""
    net, solver = model.network, LocalSolver(model.network, laws)
    allowance_s = max(2.0, min(time_limit_s, 100.0) / 10)
    deadline = time.monotonic() + allowance_s
    # Past the deadline it tries fewer modes. Where one descent takes many seconds, it must stop as well.
    end = deadline + allowance_s if ModeSpace(model).is_costly else inf
    candidates = _candidates(model, nearest, other_modes)
    reports = []
    for prices in _PRICES:
        jobs = [
            solver.job(candidate, give_up_below=0.0)._replace(penalties=prices) for candidate in candidates
        ]
        least = min(solver.run(jobs), key=_price_paid)
        broken = sorted(violations(net, least.solution), key=lambda limit: -limit.excess)
        is_late = time.monotonic() > end
        relaxation = {} if is_late else _checked_relaxation(net, laws, broken, solver.outcome(least).point)
        reports.append((least, broken, relaxation))
        if relaxation or not broken or is_late:
            break
    least, broken, relaxation = reports[-1] if relaxation else reports[0]
    opposing = [limit for limit in violations(net, least.solution, binding=True) if _can_oppose(model, limit)]
    feasible = None if solver.best is None else solver.outcome(solver.best).point
    share = 1.0 if feasible else _served_share(model, laws, nearest, other_modes, deadline, end)
    return Diagnosis(proved, tuple(broken), tuple(opposing), relaxation, share), feasible


def _can_oppose(model: Model, limit: Violation) -> bool:
    """A flow that the loads fix sits at its limit by chance, and holds nothing back."""
    topology = model.topology
    if limit.unit != "kg/s":
        return True
    moving = [topology.links.element(link) for link in np.flatnonzero(~is_bridge(topology)).tolist()]
    moving += [topology.arcs.element(arc) for arc in supernodes_of(topology).kept_arcs]
    return (limit.table, topology.row_of[limit.table].get(limit.id)) in moving


def _price_paid(attempt: Attempt) -> float:
    paid = float(attempt.result.penalty)
    return paid if paid == paid else inf


def _candidates(model: Model, nearest: Proposal, other_modes: bool) -> list[Proposal]:
    """The nearest miss from a fresh start, and other mode vectors as far as they are cheap."""
    proposals = [Proposal(*nearest[:3])]
    if other_modes and not (space := ModeSpace(model)).is_costly:
        vector = space.nearest_vector(*nearest[:2])
        others: Iterator = (
            space.everything() if space.size <= _MOST_MODE_VECTORS else space.neighbours(vector)
        )
        count = range(min(_MOST_MODE_VECTORS, space.affordable // 4))
        proposals += [
            space.proposal(other) for _, other in zip(count, others, strict=False) if other != vector
        ]
    return proposals


def _checked_relaxation(
    net: Network, laws: CustomLaws, broken: list[Violation], point: Proposal
) -> dict[str, dict[str, float]]:
    relaxation: dict[str, dict[str, float]] = {}
    for limit in broken:
        name = next((item.name for item in BY_TABLE.get(limit.table, ()) if item.key == limit.limit), None)
        if name is None:
            return {}
        scaled = limit.value * 10**_DECIMALS
        outward = ceil(scaled + 0.1) if limit.value > limit.bound else floor(scaled - 0.1)
        # Zero flow and a ratio of one are as low as their limits can go.
        lowest = 1.0 if name == "ratio_min" else 0.0 if limit.value > -1e-6 else -inf
        relaxation.setdefault(name, {})[limit.id] = max(outward / 10**_DECIMALS, lowest)
    try:
        relaxed = LocalSolver(net.replace(**relaxation), laws)
    except InputError:
        return {}
    relaxed([point, Proposal(*point[:3])])
    return relaxation if relaxed.best is not None else {}


def _served_share(
    model: Model, laws: CustomLaws, nearest: Proposal, other_modes: bool, deadline: float, end: float
) -> float | None:
    """From the top down and then by bisection, because too little flow can break limits as well."""

    def servable(share: float) -> bool:
        scaled = model.network.replace(injection_kg_s=share * model.injection, injection_mw=None)
        solver = LocalSolver(scaled, laws)
        for candidate in _candidates(model_of(scaled), nearest, other_modes):
            if solver([candidate])[0].feasible or time.monotonic() > deadline:
                break
        return solver.best is not None

    if not np.any(model.injection):
        return None
    shares = [1.0, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.03]
    for high, low in zip(shares, shares[1:], strict=False):
        if time.monotonic() < end and servable(low):
            while high - low > 2e-4 and time.monotonic() < end:
                middle = (low + high) / 2
                low, high = (middle, high) if servable(middle) else (low, middle)
            return low
    return None
