"""The limits that the check has found broken or binding, by element."""

from bisect import bisect_right

import numpy as np

from gasjax._launch.call import call
from gasjax._launch.padding import padding_of
from gasjax._model.check import BINDING, TOLERANCE, Breach, Violation, limit_table
from gasjax._model.question import Question
from gasjax._model.solution import Solution
from gasjax._network.network import Network
from gasjax._network.topology import Topology


def first_violations(topology: Topology, breaches: Breach) -> dict[int, Violation]:
    """For each scenario of a batch that has one."""
    ((kinds, numbers),), found = breaches.first.items(), {}
    starts = np.cumsum([0, *(kind[-1] for kind in kinds)]).tolist()
    scenarios = np.flatnonzero(breaches.count)
    for scenario, (at, value, bound, excess) in zip(
        scenarios.tolist(), numbers[scenarios].tolist(), strict=True
    ):
        kind = bisect_right(starts, at) - 1
        (over, name, unit, _), position = kinds[kind], int(at) - starts[kind]
        if over == "machines":
            position = padding_of(topology).positions[over].tolist().index(position)
        found[scenario] = Violation(*_element_at(topology, over, position), name, value, bound, unit, excess)
    return found


def _element_at(topology: Topology, over: str, position: int) -> tuple[str, str]:
    table, row = getattr(topology, over).element(position) if over in ("arcs", "links") else (over, position)
    return table, topology.decisions[row].id if table == "decisions" else topology.ids[table][row]


def violations(
    net: Network,
    solution: Solution,
    question: Question | None = None,
    *,
    binding: bool = False,
    has_setpoints: bool = False,
) -> list[Violation]:
    """The limits that one scenario breaks or, with `binding`, those that it only just meets."""
    topology, padding, found = net._topology, padding_of(net._topology, question=question), []
    limits = call(limit_table, net, solution, padding=padding, one_routine=True)
    for (_, over, name, unit), columns in limits.items():
        if name.startswith("setpoint.") and not has_setpoints:
            continue
        value, bound, excess = (padding.trim(values, over) for values in columns)
        broken = excess > TOLERANCE[unit]
        for position in np.flatnonzero(
            ~broken & (excess > -BINDING * TOLERANCE[unit]) if binding else broken
        ):
            table, element = _element_at(topology, over, int(position))
            numbers = float(value[position]), float(bound[position])
            found.append(Violation(table, element, name, *numbers, unit, float(excess[position])))
    return found
