"""The states of a level network of pipes and stations, by trying every position of every station."""

from itertools import product

import numpy as np

from tests.reference.newton import solve_quadratic_losses

_SLACK = 1e-6


def steady_states(document):
    """The pressures for each choice of positions that suits all stations and leaves no pressure open."""
    stations = document["stations"]
    for positions in product(*(station["modes"] for station in stations)):
        found = _solve(document, positions)
        if found is None:
            continue
        bar, flows = found
        if all(_suits(*each, bar) for each in zip(stations, positions, flows, strict=True)):
            yield list(bar.values())


def _suits(station, position, flow, bar):
    ((key, held),) = station["setpoint"].items()
    suction = bar[station["from"]]
    discharge = bar[station["to"]]
    if position == "reverse":
        return flow < -_SLACK and (key == "ratio" or suction > discharge - _SLACK)
    shortfall = {
        "ratio": held * suction - discharge,
        "discharge_bar": held - discharge,
        "suction_bar": suction - held,
    }[key]
    has_nothing_to_lift = key != "ratio" and "bypass" in station["modes"]
    if position == "closed":
        return shortfall <= _SLACK
    if position == "bypass":
        return flow < -_SLACK or (has_nothing_to_lift and shortfall <= _SLACK and flow >= -_SLACK)
    has_no_other_mode = len(station["modes"]) == 1
    return (flow >= -_SLACK or has_no_other_mode) and not (
        has_nothing_to_lift and discharge < suction - _SLACK
    )


def _solve(document, positions):
    """Newton's method on the squared pressures and all flows. None without one solution above zero."""
    nodes = document["nodes"]
    pipes = document["pipes"]
    index = {node["id"]: k for k, node in enumerate(nodes)}
    edges = [(pipe, "bypass") for pipe in pipes] + list(zip(document["stations"], positions, strict=True))
    size = len(nodes) + len(edges)
    matrix = np.zeros((size, size))
    right = np.zeros(size)
    resistance = np.zeros(size)
    for row, (edge, position) in enumerate(edges, len(nodes)):
        ends = [index[edge["from"]], index[edge["to"]]]
        matrix[ends, row] = 1, -1
        if position == "reverse":
            ends.reverse()
        resistance[row] = edge.get("resistance", 0)
        if position == "closed":
            matrix[row, row] = 1
        elif position == "bypass":
            matrix[row, ends] = 1, -1
        elif "ratio" in edge["setpoint"]:
            matrix[row, ends] = edge["setpoint"]["ratio"] ** 2, -1
        else:
            ((key, held),) = edge["setpoint"].items()
            matrix[row, ends[key == "discharge_bar"]] = 1
            right[row] = held**2
    for k, node in enumerate(nodes):
        right[k] = node.get("injection_kg_s", 0)
        if "setpoint" in node:
            matrix[k] = np.eye(size)[k]
            right[k] = node["setpoint"]["pressure_bar"] ** 2
    x = solve_quadratic_losses(matrix, resistance, right, tolerance=1e-9)
    if x is None:
        return None
    squares = x[: len(nodes)]
    flows = x[size - len(positions) :]
    return (dict(zip(index, np.sqrt(squares), strict=True)), flows) if squares.min() > 0 else None
