"""Planes under the fuel of a station with machines, and round the points at which each configuration runs."""

from typing import NamedTuple

import numpy as np

from gasjax._optimize.relax.intervals import LARGEST, Interval, pieces
from gasjax._optimize.relax.machines import Duty, boxes, ideal_work
from gasjax._optimize.relax.problem import LinkState, Problem
from gasjax._physics.types import HostMask, HostValues

# A box is cut into this many pieces of flow, suction and ratio.
_PIECES = np.array([8, 6, 8])
# Rows made for a box still hold inside it. They are made again once a side is below this share.
_STALE, _STALE_IF_IT_MAY_REST = 0.7, 0.35
_REMEMBERED = 64
_COMMON_ROWS, _ROWS_EACH = 10, 3

_Rows = tuple[HostValues, HostValues]


class _Cells(NamedTuple):
    """Boxes of (work, flow, squared suction, squared ratio), in which fuel is at least base + rate·work."""

    low: HostValues  # (4, cells)
    high: HostValues
    base: HostValues
    rate: HostValues
    inward: HostValues  # a direction that points away from the cells in which the machines cannot run


class MachinePlanes:
    """A disjunction over the columns (fuel, work, flow, squared suction, squared ratio)."""

    def __init__(
        self, problem: Problem, link: int, states: list[LinkState], is_on: list[bool], columns: np.ndarray
    ) -> None:
        self._problem, self._link, self._states, self._is_on = problem, link, states, np.array(is_on)
        self.columns, self.choice, self.effort = columns, link, 0.0
        self.row_count = _COMMON_ROWS + _ROWS_EACH * sum(is_on)
        self._made: list[_Rows] = []
        self._made_for = np.zeros((0, 6 + len(states)))

    def rows(self, box: Interval, possible: HostMask) -> _Rows:
        box = box.take(np.s_[2:])
        key = np.concatenate([-box.low, np.minimum(box.high, 10 * LARGEST), possible])
        stale = _STALE_IF_IT_MAY_REST if (possible & ~self._is_on).any() else _STALE
        stale *= (possible & self._is_on).any()
        size = self._made_for[:, :3] + self._made_for[:, 3:6]
        is_fresh = key[:3] + key[3:6] + 1e-6 * np.abs(key[:3]) + 1e-6 >= stale * size
        fits = (key <= self._made_for).all(axis=1) & is_fresh.all(axis=1)
        if not fits.any():
            self._made = [self._make(box, possible), *self._made[:_REMEMBERED]]
            self._made_for = np.vstack([key, self._made_for[:_REMEMBERED]])
        return self._made[int(fits.argmax()) if fits.any() else 0]

    def _make(self, box: Interval, possible: HostMask) -> _Rows:
        on = np.flatnonzero(self._is_on)
        found = {member: self._zoomed(self._states[member], box) for member in on[possible[on]]}
        cells = {member: each for member, each in found.items() if each is not None}
        slopes = np.zeros((self.row_count, 5))
        slopes[:3, 2:], slopes[3:6, 2:], slopes[8:, 0] = np.eye(3), -np.eye(3), 1.0
        slopes[9, 1] = -min((each.rate.min() for each in cells.values()), default=0.0)
        if cells and (volume := _volume_slopes(list(cells.values()))) is not None:
            slopes[6:8, 2:4] = volume
        for row, member in zip(range(_COMMON_ROWS, self.row_count, _ROWS_EACH), on, strict=True):
            if member in cells:
                slopes[row] = 0.0, 0.0, *cells[member].inward
                slopes[row + 1, 1], slopes[row + 2, 1:] = -cells[member].rate.min(), -_fit(cells[member])
        least = np.full((self.row_count, len(self._states)), np.inf)
        for member, state in enumerate(self._states):
            if member in cells:
                least[:, member] = _support(slopes, cells[member])
            elif not self._is_on[member]:
                flow = np.clip(np.array(state.flow) * self._states[on[0]].sense, 0.0, None)
                ends = [
                    (0.0, flow.min(), box.low[1], 1.0),
                    (0.0, min(flow.max(), box.high[0]), box.high[1], 1.0),
                ]
                low, high = np.minimum(ends, LARGEST**2)[..., None]
                least[:, member] = _support(slopes, _Cells(low, high, np.zeros(1), np.zeros(1), np.zeros(3)))
        return slopes, least

    def _zoomed(self, state: LinkState, box: Interval) -> _Cells | None:
        """Where the machines run in only a corner of the box, that corner is cut up again."""
        box = box.within(
            [state.throughput.low, state.suction.low**2, state.ratio.low**2],
            [state.throughput.high, np.inf, state.ratio.high**2],
        )
        cells = None
        for _ in range(3):
            if (box.low > box.high).any() or (cells := self._cells(state, box)) is None:
                return None
            hull = box.within(cells.low[1:].min(axis=1), cells.high[1:].max(axis=1))
            if (hull.high - hull.low >= 0.4 * np.minimum(box.high - box.low, LARGEST / 10)).all():
                break
            box = hull
        return cells

    def _cells(self, state: LinkState, box: Interval) -> _Cells | None:
        problem, stages = self._problem, self._problem.configurations(self._link)[state.configuration].stages
        flow, (suction, ratio) = box.take(0), (Interval(*np.sqrt(box.take(k))) for k in (1, 2))
        counts, detail = _PIECES, 12
        if len(stages) == 1 and len(stages[0]) > 1:
            # The split of the flow needs cutting as finely as the box, which then needs fewer pieces.
            extent = _extent(box)
            detail = int(np.clip(6 / max(extent.max(), 1e-3), 12, 192))
            counts = np.clip(np.ceil(extent * detail / 2), 2, _PIECES - 2).astype(int)
        flows, suctions = _cut(flow, counts[0]).take(np.s_[:, None, None]), _cut(suction, counts[1])
        if len(stages) == 1:
            discharge = Interval(np.zeros(1), np.full(1, state.discharge.high))
            duty = Duty(flows, suctions, discharge, _cut(ratio, counts[2]))
        else:
            discharge = Interval(suction.low * ratio.low, max(suction.high, 1e-9) * ratio.high)
            duty = Duty(flows, suctions, _cut(discharge, counts[2]), ratio)
        base, rate = problem.machine_cost(self._link, state, duty, detail)
        self.effort += problem.machine_effort(self._link, state, base.size, detail)
        if not (runs := base < np.inf).any():
            return None
        flows, suctions, ratios = boxes(duty)
        sides = (
            ideal_work(problem.gas, flows, suctions, ratios),
            flows,
            np.square(suctions),
            np.square(ratios),
        )
        low, high = (np.array(np.broadcast_arrays(*ends, runs)[:4]) for ends in zip(*sides, strict=True))
        inward = np.zeros(3)
        if not runs.all() and box.high.max() < LARGEST:
            middle, size = (low + high)[1:] / 2, box.high - box.low + 1e-9
            inward = (middle[:, runs].mean(axis=1) - middle[:, ~runs].mean(axis=1)) / size**2
            inward /= np.abs(inward).max() + 1e-300
        return _Cells(low[:, runs], high[:, runs], base[runs], rate[runs], inward)

    def shortfall(self, box: Interval, point: HostValues, member: int) -> HostValues:
        if not self._is_on[member]:
            return np.zeros(5)
        fuel, _, flow, suction, ratio = point
        inlet, outlet = (Interval(*np.full((2, 1), at**0.5)) for at in (suction, suction * ratio))
        duty = Duty(Interval(flow, flow), inlet, outlet, Interval(0.0, np.inf))
        self.effort += self._problem.machine_effort(self._link, self._states[member], 1, 48)
        cost = self._problem.machine_cost(self._link, self._states[member], duty, 48)
        miss = cost.least(ideal_work(self._problem.gas, *boxes(duty))).item() - fuel
        # Off the map the cost is infinite. Counting it as a share of the fuel keeps other terms in the race.
        miss = max(miss, 0.0) if miss < np.inf else 0.3 * abs(fuel) + 1
        extent = _extent(box.take(np.s_[2:]))
        return np.array([0.0, 0.0, *(miss * extent / (extent.max() + 1e-300))])


def _extent(box: Interval) -> HostValues:
    """By what share the flow, the density and the head vary in a box."""
    high = np.minimum(box.high, LARGEST)
    return (high - box.low) / np.maximum(high * [1, 2, 1] - [0, 0, 1], 1e-9)


def _cut(span: Interval, count: int) -> Interval:
    """Into even pieces, or into growing ones if the range is very wide."""
    if span.high > 30 * (span.low + 30):
        growing = span.low + np.geomspace(1, min(span.high - span.low, 1e4), count)[:-1]
        return pieces(np.array([span.low, *growing, span.high]))
    return pieces(np.linspace(*span, count + 1))


def _support(slopes: HostValues, cells: _Cells) -> HostValues:
    """The least of each row over the cells, a little low to allow for rounding."""
    per_work = slopes[:, :1] * cells.rate + slopes[:, 1:2]
    terms = [
        slopes[:, :1] * cells.base,
        per_work * np.where(per_work > 0, cells.low[0], cells.high[0]),
        np.maximum(slopes[:, 2:], 0.0) @ cells.low[1:],
        np.minimum(slopes[:, 2:], 0.0) @ cells.high[1:],
    ]
    least = (np.sum(terms, axis=0) - 1e-12 * np.abs(terms).sum(axis=0)).min(axis=1) - 1e-8
    return np.where(least < -LARGEST / 10, -np.inf, least)


def _volume_slopes(cells: list[_Cells]) -> HostValues | None:
    """Planes in flow and squared suction along the least and the greatest volume flow."""
    low, high = (np.concatenate([each[side][1:3] for each in cells], axis=1) for side in (0, 1))
    if high.max() >= LARGEST / 10:
        return None
    volume = (low[0] + high[0]) / np.sqrt(2 * (low[1] + high[1]))
    per_square = 1 / (np.sqrt(low[1].min()) + np.sqrt(high[1].max()))
    return np.array([[1.0, -volume.min() * per_square], [-1.0, volume.max() * per_square]])


def _fit(cells: _Cells) -> HostValues:
    """The slopes of a plane through the cells' fuel, with a ridge because the four sides move together."""
    tilt = np.array([cells.rate.mean(), 0.0, 0.0, 0.0])
    if cells.high.max() < LARGEST / 10:
        middle, size = (cells.low + cells.high).T / 2, cells.high.max(axis=1) - cells.low.min(axis=1) + 1e-9
        centred, left = (
            (middle - middle.mean(axis=0)) / size,
            cells.base + (cells.rate - tilt[0]) * middle[:, 0],
        )
        normal = centred.T @ centred + 1e-3 * len(left) * np.eye(4)
        tilt += np.linalg.solve(normal, centred.T @ (left - left.mean())) / size
    return tilt
