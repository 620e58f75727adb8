"""The states of a level network of pipes and control valves, by trying every position of every valve."""

from itertools import product

import numpy as np

from tests.reference.newton import solve_quadratic_losses

_SLACK = 1e-7


def steady_states(document):
    """The pressures for each choice of holding, open and shut that suits all valves and leaves none open."""
    valves = document["control_valves"]
    for positions in product(("holding", "open", "shut"), repeat=len(valves)):
        found = _solve(document, positions)
        if found and all(map(_suits, valves, positions, found[1], [found[0]] * len(valves))):
            yield found[0]


def _suits(valve, position, flow, bar):
    ((key, held),), up, down = valve["setpoint"].items(), bar[valve["from"]], bar[valve["to"]]
    shortfall = {"discharge_bar": held - down, "suction_bar": up - held, "flow_kg_s": held - flow}[key]
    if position == "shut":
        return shortfall <= _SLACK or up <= down + _SLACK
    return flow >= -_SLACK and (shortfall >= -_SLACK if position == "open" else up >= down - _SLACK)


def _solve(document, positions):
    """Newton's method on the squared pressures and all flows. None if the equations have no one solution."""
    nodes, pipes, valves = document["nodes"], document["pipes"], document["control_valves"]
    index, count = {node["id"]: k for k, node in enumerate(nodes)}, len(nodes)
    size = count + len(pipes) + len(valves)
    matrix, right = np.zeros((size, size)), np.zeros(size)
    for row, (edge, position) in enumerate(
        zip(pipes + valves, ("open",) * len(pipes) + positions, strict=True), count
    ):
        i, j = index[edge["from"]], index[edge["to"]]
        matrix[[i, j], row] = 1, -1
        key, held = next(iter(edge.get("setpoint", {"": 0}).items()))
        if position == "open":
            matrix[row, [i, j]] = 1, -1
        elif position == "shut" or key == "flow_kg_s":
            matrix[row, row], right[row] = 1, held * (position == "holding")
        else:
            matrix[row, j if key == "discharge_bar" else i], right[row] = 1, held**2
    for k, node in enumerate(nodes):
        right[k] = node.get("injection_kg_s", 0)
        if "setpoint" in node:
            matrix[k], right[k] = np.eye(size)[k], node["setpoint"]["pressure_bar"] ** 2
    resistance = np.r_[np.zeros(count), [pipe["resistance"] for pipe in pipes], np.zeros(len(valves))]
    x = solve_quadratic_losses(matrix, resistance, right, tolerance=1e-10)
    if x is None:
        return None
    signed = np.sign(x[:count]) * np.sqrt(np.abs(x[:count]))
    return dict(zip(index, signed, strict=True)), x[size - len(valves) :]
