"""Fuel as a function of the cycle flows, for pictures."""

from typing import NamedTuple

import numpy as np

from gasjax._errors import InputError
from gasjax._network.network import Network
from gasjax._optimize.local.solver import LocalSolver, as_set
from gasjax._optimize.model import model_of
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.posing import question_of
from gasjax._optimize.search import grid
from gasjax._physics.types import HostValues


class Landscape(NamedTuple):
    """Over the first one or two cycle flows, with the modes as set. Others stay at the local optimum."""

    cycle_names: tuple[str, ...]  # the link that carries each cycle flow alone
    axes: list[HostValues]  # kg/s
    fuel_kw: HostValues  # at each grid point, with the pressures optimised; NaN where there is no plan
    path: HostValues  # (steps, cycle flows) of the local solve
    best_fuel_kw: float  # at the end of the path; NaN if that is no plan


def landscape(net: Network, points: int = 21) -> Landscape:
    question = question_of(net, dispatch=False)
    model = model_of(net, question)
    solver = LocalSolver(net, question, CustomLaws())
    if question.has_market:
        raise InputError("this picture needs fixed injections, but a fuel_node or held pressures move them")
    chords, start = model.layout.reduced.chords, as_set(net._topology)
    if not len(chords):
        raise InputError("the reduced graph has no cycle (case 1), so there is no cycle flow to vary")
    (end,) = solver.run([solver.job(start)])
    # A local solve is deterministic, so stopping it after each number of steps retraces it.
    stops = solver.run([solver.job(start, most_steps=n + 1) for n in range(int(end.result.steps))])
    path = np.array([stop.solution.link_flow_kg_s[chords] for stop in stops])
    shown = grid.grid_axes(grid.cycle_ranges(model)[:2], points)
    fuel = np.full([len(axis) for axis in shown], np.nan)
    for position, attempt in grid.solves_on(model, solver, [*shown, *path[-1, 2:, None]]):
        fuel[position[:2]] = attempt.objective if attempt.is_plan else np.nan
    names = tuple(
        net._topology.ids[table][row] for table, row in map(net._topology.links.element, chords[:2])
    )
    best = float(end.objective) if end.is_plan else np.nan
    return Landscape(names, shown, fuel, path[:, :2], best)
