"""The two jobs of `gasjax.outages`, each of which solves a list of outages as one batch."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._api.optimize import fits_one_program, optimize
from gasjax._errors import notify
from gasjax._flow.outage import simulate_outage
from gasjax._flow.search import may_search, search_failures
from gasjax._flow.sharing import may_split, split_within_limits
from gasjax._launch.batch import in_size_class, run_batch
from gasjax._launch.padding import padding_of
from gasjax._launch.violations import first_violations
from gasjax._model.check import Violation
from gasjax._model.solution import INFEASIBLE, Cause, Solution
from gasjax._network.network import Network
from gasjax._network.validity import warn_outside_model
from gasjax._optimize.request import Request
from gasjax._physics.station import BYPASS, CLOSED
from gasjax._physics.types import HostIndex, HostMask
from gasjax._report.measures import AS_TYPED, Measures
from gasjax._report.overloads import hidden
from gasjax._report.results import Plan, State
from gasjax._report.status import CAUSE_TEXT
from gasjax._report.text import counted
from gasjax._report.wording import worded_limit

# Outages differ in their number of steps, and a block takes as many as its slowest. So blocks are short.
_COST = 4.0
_OPEN_HINT = ', as behind a station that holds its flow; give it a ratio, or use job="optimize"'


class Cases(NamedTuple):
    edge: HostIndex  # counts the arcs and then the links; -1 for the network as it is
    keeps_bypass: HostMask

    def at(self, rows: Any) -> "Cases":
        return Cases(self.edge[rows], self.keeps_bypass[rows])


class Solved(NamedTuple):
    solution: Solution
    remarks: list[str]  # why a case failed, or which limits it breaks; empty if all is well
    may_shed: bool = False  # whether exits were free to take less than their loads


def simulated(net: Network, cases: Cases) -> Solved:
    topology = net._topology
    edge = np.append(padding_of(topology).positions["edges"], -1)[cases.edge]
    solution, breaches, lowest = run_batch(
        simulate_outage, net, edge, cases.keeps_bypass, cost=_COST, one_routine=True
    )
    solution, changed = _searched_and_split(net, cases, solution)
    solution = hidden(solution)
    warn_outside_model(net, solution)
    remarks, measures = [""] * len(edge), Measures(net, AS_TYPED)
    are_ours = measures.are_ours
    firsts = first_violations(topology, breaches)
    counts = breaches.count.tolist()
    for case, broken in changed.items():
        counts[case] = len(broken)
        if broken:
            firsts[case] = broken[0]
    for case, first in firsts.items():
        if counts[case]:
            remarks[case] = str(first if are_ours else worded_limit(measures, first))
        if counts[case] > 1:
            remarks[case] += f", and {counted(counts[case] - 1, 'more limit')} broken"
    for case in np.flatnonzero(solution.cause).tolist():
        remarks[case] = CAUSE_TEXT[cause := Cause(int(solution.cause[case]))]
        if cause == Cause.NEGATIVE_PRESSURE:
            remarks[case] += f" at {topology.label('nodes', lowest[case])}"
        elif cause == Cause.OPEN_PRESSURE:
            remarks[case] += _OPEN_HINT
    return Solved(solution, remarks)


def _searched_and_split(
    net: Network, cases: Cases, solution: Solution
) -> tuple[Solution, dict[int, list[Violation]]]:
    """What `simulate` does on the host, and the limits that are broken in each case that it changes."""
    searches = solution.cause.any() and may_search(net)
    if not searches and not may_split(net._topology):
        return solution, {}
    has_failed = solution.cause != Cause.NONE
    flows = np.hstack([solution.arc_flow_kg_s, solution.link_flow_kg_s])
    if searches:
        solution = search_failures(_outages(net, cases), solution)
    solution = split_within_limits(net, solution)
    is_changed = has_failed | (flows != np.hstack([solution.arc_flow_kg_s, solution.link_flow_kg_s])).any(
        axis=1
    )
    rows = np.flatnonzero(is_changed & (solution.cause == Cause.NONE))
    if not len(rows):
        return solution, {}
    states = State(_outages(net, cases.at(rows)), jax.tree.map(lambda values: values[rows], solution))
    broken = [[limit for limit in own if limit.limit != "injection_kg_s"] for own in states._broken]
    return solution, dict(zip(rows.tolist(), broken, strict=True))


def _outages(net: Network, cases: Cases) -> Network:
    """A scenario for each case."""
    return net.replace(islands="drop", **_as_changes(net, cases))


def optimized(net: Network, cases: Cases, options: dict[str, Any]) -> Solved:
    net = net.replace(islands="drop")
    changes = _as_changes(net, cases)
    batch = net.replace(**changes)
    if not _needs_host(batch, options):
        with in_size_class():
            found = optimize(batch, **options)
        solution = jax.tree.map(np.asarray, found._solution)
        hint = '; effort="prove" tells whether there is one, and why not'
        remarks = [
            CAUSE_TEXT[Cause(cause)] + hint * (cause == Cause.LIMITS) if status >= INFEASIBLE else ""
            for status, cause in zip(solution.status.tolist(), solution.cause.tolist(), strict=True)
        ]
        for case in np.flatnonzero(found._may_leave_ranges & found.ok).tolist():
            remarks[case] = _broken_range(found[case])
        return Solved(solution, remarks, found._question.dispatch)
    plans = [
        optimize(net.replace(**{name: rows[case] for name, rows in changes.items()}), throw=False, **options)
        for case in range(len(cases.edge))
    ]
    solution = jax.tree.map(lambda *rows: np.stack(rows), *(plan._solution for plan in plans))
    remarks = [_broken_range(plan) if plan.ok else " ".join(plan.message.split()) for plan in plans]
    return Solved(solution, remarks, plans[0]._question.dispatch)


def _broken_range(plan: Plan) -> str:
    """The first supply that a plan without dispatch takes out of its range, if any."""
    broken = plan.violations if plan._may_leave_ranges else []
    return next((str(limit) for limit in broken if limit.limit != "injection_kg_s"), "")


def _needs_host(batch: Network, options: dict[str, Any]) -> bool:
    request = Request(**options)
    if request.host_only_option or {"hints", "progress"} & options.keys():
        return True
    if not fits_one_program(batch, request):
        notify(
            "this network has too many modes for one batch, so its outages are optimised one at a time, each "
            'within time_limit_s; effort="local" keeps the modes as they are set, and is far quicker'
        )
        return True
    return False


def _as_changes(net: Network, cases: Cases) -> dict[str, Any]:
    """The same attributes get a scenario axis whichever cases there are, because they select the program."""
    topology, changes = net._topology, {}
    for arcs, first in ((topology.arcs, 0), (topology.links, topology.arcs.size)):
        for table in ("pipes", "stations", "valves", "control_valves"):
            if table not in arcs.span or not topology.count(table):
                continue
            is_out = cases.edge[:, None] == first + np.arange(arcs.size)[arcs.span[table]]
            is_bypassed, name = is_out & cases.keeps_bypass[:, None], f"{table[:-1]}_in_service"
            changes[name] = np.where(is_out & ~is_bypassed, 0.0, np.asarray(getattr(net, name)))
            if table == "stations":
                changes["station_modes"] = np.where(is_bypassed, 2**BYPASS + 2**CLOSED, net.station_modes)
                changes["station_mode"] = np.where(is_bypassed, BYPASS, net.station_mode)
    return changes
