"""The paper's method for case 2: a grid over the cycle flows, with the pressures optimised at each point."""

import itertools
from collections.abc import Iterator
from math import inf

import numpy as np

from gasjax._errors import InputError
from gasjax._optimize.local.solve import Attempt, Job
from gasjax._optimize.local.solver import LocalSolver, as_set
from gasjax._optimize.model import Model
from gasjax._physics.station import ACTIVE, CLOSED
from gasjax._physics.types import HostValues

MOST_POINTS = 50_000
_AT_A_TIME = 64


def _flow_limits(model: Model) -> tuple[HostValues, HostValues]:
    """Of each link in the mode that is set. A fixed-loss resistor may carry either way."""
    links = model.links
    forward = (links.mode == ACTIVE) & (
        np.arange(len(links.mode)) < model.topology.links.span["resistors"].start
    )
    lowest = np.where(forward, links.flow_min, links.bypass_flow_min)
    return np.where(links.mode == CLOSED, 0.0, lowest), np.where(links.mode == CLOSED, 0.0, links.flow_max)


def cycle_ranges(model: Model) -> HostValues:
    """(cycles, 2): each cycle flow's range that the links' flow limits leave, within the whole supply."""
    lowest, highest = _flow_limits(model)
    chords, kernel, base = model.layout.reduced.chords, model.layout.kernel.toarray(), model.base_link_flow
    supply = model.injection[model.injection > 0].sum()
    low = np.maximum(lowest[chords], -supply)
    high = np.maximum(np.minimum(highest[chords], supply), low)
    for link, cycle in 3 * np.argwhere(kernel).tolist():
        others = np.delete(kernel[link] * np.stack([low, high]), cycle, axis=1)
        left = lowest[link] - others.max(axis=0).sum(), highest[link] - others.min(axis=0).sum()
        ends = np.sort(kernel[link, cycle] * (np.array(left) - base[link]))
        low[cycle], high[cycle] = np.clip(ends, low[cycle], high[cycle])
    return np.stack([low, high], axis=1)


def grid_axes(ranges: HostValues, points: int) -> list[HostValues]:
    cycles = len(ranges)
    if points**cycles > MOST_POINTS:
        fitting = int(MOST_POINTS ** (1 / cycles))
        advice = f"use at most {fitting} points for each, or " if fitting > 1 else "use "
        raise InputError(
            f"a grid of {points} points for each of {cycles} cycle flows has {points}^{cycles} points, "
            f'too many to finish (the limit is {MOST_POINTS:,}): {advice}method="gradient"'
        )
    return [np.unique(np.linspace(low, high, points)) for low, high in ranges]


def _jobs(model: Model, solver: LocalSolver, axes: list[HostValues]) -> Iterator[tuple[tuple[int, ...], Job]]:
    lowest, highest = _flow_limits(model)
    chords, kernel = model.layout.reduced.chords, model.layout.kernel.toarray()
    job = solver.job(as_set(model.topology), give_up_below=inf)
    for position in itertools.product(*(range(len(axis)) for axis in axes)):
        cycle_flow = np.array([axis[index] for axis, index in zip(axes, position, strict=True)])
        flow = model.base_link_flow + kernel @ cycle_flow
        if np.all((flow >= lowest - 1e-9) & (flow <= highest + 1e-9)):
            window = np.full((2, len(flow)), [[-inf], [inf]])
            window[:, chords] = cycle_flow
            yield position, job._replace(choice=job.choice._replace(flow_from=window[0], flow_to=window[1]))


def solves_on(
    model: Model, solver: LocalSolver, axes: list[HostValues]
) -> Iterator[tuple[tuple[int, ...], Attempt]]:
    """The best pressures at each grid point that the flow limits allow, by its place on the axes."""
    jobs = _jobs(model, solver, axes)
    while batch := dict(itertools.islice(jobs, _AT_A_TIME)):
        yield from zip(batch, solver.run(list(batch.values())), strict=True)
