"""Fuel as a function of the cycle flows, for pictures."""

from typing import NamedTuple

import numpy as np

from gasjax._errors import InputError
from gasjax._network.network import Network
from gasjax._optimize import grid
from gasjax._optimize.custom import CustomLaws
from gasjax._optimize.host import Descents, as_set, fuel_of
from gasjax._optimize.model import model_of
from gasjax._physics.types import HostValues


class Landscape(NamedTuple):
    """Over the first one or two cycle flows, with the modes as set. Others stay where the descent ends."""

    cycle_names: tuple[str, ...]  # the link that carries each cycle flow alone
    axes: list[HostValues]  # kg/s
    fuel_kw: HostValues  # at each grid point, with the pressures optimised; NaN where there is no plan
    path: HostValues  # (steps, cycle flows) of the descent
    best_fuel_kw: float  # at the end of the path; NaN if that is no plan


def landscape(net: Network, points: int = 21) -> Landscape:
    model, descents = model_of(net), Descents(net, CustomLaws())
    chords, start = model.layout.reduced.chords, as_set(net._topology)
    if not len(chords):
        raise InputError("the reduced graph has no cycle (case 1), so there is no cycle flow to vary")
    (end,) = descents.run([descents.job(start)])
    # A descent is deterministic, so stopping it after each number of steps retraces it.
    stops = descents.run([descents.job(start, most_steps=n + 1) for n in range(int(end.ending.steps))])
    path = np.array([stop.solution.link_flow_kg_s[chords] for stop in stops])
    shown = grid.grid_axes(grid.cycle_ranges(model)[:2], points)
    fuel = np.full([len(axis) for axis in shown], np.nan)
    for position, attempt in grid.descents_on(model, descents, [*shown, *path[-1, 2:, None]]):
        fuel[position[:2]] = fuel_of(attempt)
    names = tuple(
        net._topology.ids[table][row] for table, row in map(net._topology.links.element, chords[:2])
    )
    best = fuel_of(end) if np.isfinite(fuel_of(end)) else np.nan
    return Landscape(names, shown, np.where(np.isfinite(fuel), fuel, np.nan), path[:, :2], best)
