"""Planes round the points at which a station's machines run, and under their fuel.

Interval arithmetic over the maps covers those points with cells. A plane of any direction is valid once it
is moved to touch the cells. The direction from a relaxed solution to their convex hull cuts deepest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gasjax._optimize.relax.intervals import LARGEST, Interval, pieces
from gasjax._optimize.relax.machines import Duty, boxes, ideal_work
from gasjax._optimize.relax.problem import LinkState, Problem
from gasjax._physics.types import HostIndex, HostMask, HostValues

# A box is cut into about this many cells. Machines in parallel or in series make each cell dearer.
_CELLS, _CELLS_IN_SERIES, _SHARES_TIMES_CELLS = 900, 300, 3000
# The split of a flow among parallel machines is cut into at most this many shares. Stages multiply the work.
_FINEST_SHARES, _FINEST_IN_SERIES = 768, 48
# The pieces of flow, suction and ratio grow with their distance from these values.
_ORIGINS = np.array([-20.0, -1.0, 0.95])
# Cells made for a box still hold inside it. They are made again once a side is below this share.
_STALE, _STALE_IF_IT_MAY_REST = 0.65, 0.35
_REMEMBERED = 48
# The rows: limits on flow, suction and ratio, two planes under the fuel, the box's corners, floors under the
# fuel by flow and by ratio, and recent cuts.
_FIRST_CORNER, _FIRST_FLOOR, _FIRST_CUT, _ROWS = 8, 12, 17, 23
# A cut must part the point from the cells by this share of their extent.
_DEEP_ENOUGH = 3e-3
_FAR = LARGEST / 10


class _Cells(NamedTuple):
    """Boxes of (work, flow, squared suction, squared ratio), in which fuel is at least base + rate·work."""

    low: HostValues  # (4, cells)
    high: HostValues
    base: HostValues
    rate: HostValues


@dataclass
class _Cover:
    """The cells of each member that can run in a box, and rows a·x ≥ b that they all meet."""

    cells: dict[int, _Cells]
    slopes: HostValues
    least: HostValues
    cuts: int = 0
    last_point: bytes = b""


class MachinePlanes:
    """A disjunction over the columns (fuel, work, flow, squared suction, squared ratio)."""

    row_count = _ROWS

    def __init__(
        self, problem: Problem, link: int, states: list[LinkState], is_on: list[bool], columns: HostIndex
    ) -> None:
        self._problem, self._link, self._states, self._is_on = problem, link, states, np.array(is_on)
        self.columns, self.choice, self.effort = columns, link, 0.0
        self._covers: list[_Cover] = []
        self._covered = np.zeros((0, 6 + len(states)))

    def rows(self, box: Interval, possible: HostMask, near: HostValues) -> tuple[HostValues, HostValues]:
        box, can_run = box.take(np.s_[2:]), (possible & self._is_on).any()
        key = np.concatenate([-box.low, np.minimum(box.high, 10 * LARGEST), possible])
        stale = can_run * (_STALE_IF_IT_MAY_REST if (possible & ~self._is_on).any() else _STALE)
        size = self._covered[:, :3] + self._covered[:, 3:6]
        is_fresh = key[:3] + key[3:6] + 1e-6 * np.abs(key[:3]) + 1e-6 >= stale * size
        contains = (key <= self._covered).all(axis=1)
        if (fits := contains & is_fresh.all(axis=1)).any():
            cover = self._covers[fits.argmax()]
        else:
            cover = self._cover(box, possible, self._covers[contains.argmax()] if contains.any() else None)
            self._covers = [cover, *self._covers[:_REMEMBERED]]
            self._covered = np.vstack([key, self._covered[:_REMEMBERED]])
        if can_run and near.tobytes() != cover.last_point:
            cover.last_point = near.tobytes()
            self._cut_off(cover, possible, near)
        return cover.slopes, cover.least

    def _cover(self, box: Interval, possible: HostMask, wider: _Cover | None) -> _Cover:
        cells, sense = {}, self._states[self._is_on.argmax()].sense
        for member in np.flatnonzero(possible & self._is_on).tolist():
            if (found := self._zoomed(self._states[member], box)) is not None:
                cells[member] = found
        slopes = np.zeros((_ROWS, 5))
        slopes[:3, 2:], slopes[3:6, 2:], slopes[6:8, 0] = np.eye(3), -np.eye(3), 1.0
        if cells:
            slopes[7, 1] = -min(each.rate.min() for each in cells.values())
            centres = _centres(list(cells.values()))[2:]
            for row, corner in enumerate(np.ndindex(2, 2) if centres.size else (), _FIRST_CORNER):
                flow, ratio = (np.sort(centres[k])[-side] for k, side in zip((0, 2), corner, strict=True))
                slopes[row, 2:] = _towards(centres, np.array([flow, centres[1].mean(), ratio]))
            if centres.size:
                slopes[_FIRST_FLOOR:_FIRST_CUT] = _floors(_centres(list(cells.values())))
        if wider is not None:
            slopes[_FIRST_CUT:] = wider.slopes[_FIRST_CUT:]
        for member in np.flatnonzero(~self._is_on).tolist():
            flow = np.clip(np.array(self._states[member].flow) * sense, 0.0, box.high[0])
            ends = [(0.0, flow.min(), box.low[1], 1.0), (0.0, flow.max(), box.high[1], 1.0)]
            low, high = np.minimum(ends, LARGEST**2)[..., None]
            cells[member] = _Cells(low, high, np.zeros(1), np.zeros(1))
        return _Cover(cells, slopes, self._least(slopes, cells), wider.cuts if wider else 0)

    def _least(self, slopes: HostValues, cells: dict[int, _Cells]) -> HostValues:
        least = np.full((len(slopes), len(self._states)), np.inf)
        for member, each in cells.items():
            least[:, member] = _support(slopes, each)
        return least

    def _cut_off(self, cover: _Cover, possible: HostMask, point: HostValues) -> None:
        """Replace the oldest cut by one that parts a point from the cells, if there is one."""
        cells = [each for member, each in cover.cells.items() if possible[member]]
        if cells and (centres := _centres(cells)).size:
            self.effort += 3e4 + 20 * centres.shape[1]
            slopes = _towards(centres, point, has_epigraph=True)[None]
            least = self._least(slopes, cover.cells)
            if least[0, possible].min() - slopes[0] @ point > _DEEP_ENOUGH:
                row, cover.cuts = _FIRST_CUT + cover.cuts % (_ROWS - _FIRST_CUT), cover.cuts + 1
                cover.slopes[row], cover.least[row] = slopes[0], least[0]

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
            if (hull.high - hull.low >= 0.4 * np.minimum(box.high - box.low, _FAR)).all():
                break
            box = hull
        return cells

    def _cells(self, state: LinkState, box: Interval) -> _Cells | None:
        problem, stages = self._problem, self._problem.configurations(self._link)[state.configuration].stages
        box, count, detail = Interval(*np.power(box, [1, 0.5, 0.5])), _CELLS, 12
        lengths = np.log(np.minimum(box.high, 1e4 + box.low) - _ORIGINS) - np.log(box.low - _ORIGINS) + 1e-9
        if len(stages) > 1:
            count, lengths[2] = _CELLS_IN_SERIES, lengths[1:].max()
        elif len(stages[0]) > 1:
            # The split of the flow needs cutting as finely as the box, which then gets fewer cells.
            detail = int(np.clip(8 / lengths.max(), 12, _FINEST_SHARES))
            count = _SHARES_TIMES_CELLS // detail
        counts = _counts(lengths, count)
        flows, suctions, ratios = (_cut(box.take(k), counts[k], _ORIGINS[k]) for k in range(3))
        flows, discharge = (
            flows.take(np.s_[:, None, None]),
            Interval(np.zeros(1), np.full(1, state.discharge.high)),
        )
        if len(stages) > 1:
            discharge = Interval(box.low[1] * box.low[2], max(box.high[1], 1e-9) * box.high[2])
            discharge, ratios = _cut(discharge, counts[2], _ORIGINS[1]), box.take(2)
        duty = Duty(flows, suctions, discharge, ratios)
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
        return _Cells(low[:, runs], high[:, runs], base[runs], rate[runs])

    def shortfall(self, box: Interval, point: HostValues, member: int) -> HostValues:
        if not self._is_on[member]:
            return np.zeros(5)
        fuel, _, flow, suction, ratio = point
        inlet, outlet = (Interval(*np.full((2, 1), at**0.5)) for at in (suction, suction * ratio))
        duty = Duty(Interval(flow, flow), inlet, outlet, Interval(0.0, np.inf))
        state = self._states[member]
        stages = self._problem.configurations(self._link)[state.configuration].stages
        # A coarse cut would hide a part of the shortfall, and the search would then split the wrong ranges.
        detail = _FINEST_SHARES if len(stages) == 1 else _FINEST_IN_SERIES
        self.effort += self._problem.machine_effort(self._link, state, 1, detail)
        cost = self._problem.machine_cost(self._link, state, duty, detail)
        miss = cost.least(ideal_work(self._problem.gas, *boxes(duty))).item() - fuel
        # Off the map the cost is infinite. Counting it as a share of the fuel keeps other terms in the race.
        miss = max(miss, 0.0) if miss < np.inf else 0.3 * abs(fuel) + 1
        extent = _extent(box.take(np.s_[2:]))
        return np.array([0.0, 0.0, *(miss * extent / (extent.max() + 1e-300))])


def _extent(box: Interval) -> HostValues:
    """By what share the flow, the density and the head vary in a box."""
    high = np.minimum(box.high, LARGEST)
    return (high - box.low) / np.maximum(high * [1, 2, 1] - [0, 0, 1], 1e-9)


def _counts(lengths: HostValues, cells: int) -> HostIndex:
    """Pieces of about one length on all sides, but at least one on each."""
    logs = np.sort(np.log(lengths))[::-1]
    piece = np.exp(((np.cumsum(logs) - np.log(cells)) / np.arange(1, len(logs) + 1)).max())
    return np.clip(np.round(lengths / piece), 1, 32).astype(int)


def _cut(span: Interval, count: int, origin: float) -> Interval:
    """Into pieces that grow with their distance from `origin`. The last takes all that lies very far out."""
    first, last = span.low - origin, min(span.high, 1e4 + span.low) - origin
    inner = origin + first * (last / first) ** (np.arange(1, count) / count)
    return pieces(np.array([span.low, *np.clip(inner, *span), span.high]))


def _support(slopes: HostValues, cells: _Cells) -> HostValues:
    """The least of each row over the cells, a little low to allow for rounding."""
    per_work = slopes[:, :1] * cells.rate + slopes[:, 1:2]
    values = slopes[:, :1] * cells.base + per_work * np.where(per_work > 0, cells.low[0], cells.high[0])
    values += np.maximum(slopes[:, 2:], 0.0) @ cells.low[1:] + np.minimum(slopes[:, 2:], 0.0) @ cells.high[1:]
    least = values.min(axis=1)
    return np.where(least < -_FAR, -np.inf, least - 1e-10 * np.abs(least) - 1e-7)


def _centres(members: list[_Cells]) -> HostValues:
    """(5, cells), of the cells that have a centre."""
    low, high, base, rate = (np.concatenate(each, axis=-1) for each in zip(*members, strict=True))
    middle = (low + high) / 2
    return np.vstack([base + rate * middle[0], middle])[:, high.max(axis=0) < _FAR]


def _floors(centres: HostValues) -> HostValues:
    """Slopes of planes under the fuel that need no work, which McCormick's planes miss in a wide box.

    A map allows much flow only with much head and the other way round, so either alone costs fuel.
    """
    slopes, fuel = np.zeros((_FIRST_CUT - _FIRST_FLOOR, 5)), centres[0]
    slopes[:, 0], cheapest = 1.0, fuel.argmin()
    for row, (column, share) in enumerate(((2, 0.1), (2, 0.3), (2, 0.6), (4, 0.05), (4, 0.4))):
        along = centres[column] - centres[column, cheapest]
        # The line from the cheapest cell that just touches those beyond some distance.
        if (beyond := along > share * along.max() + 1e-9).any():
            slopes[row, column] = -((fuel[beyond] - fuel[cheapest]) / along[beyond]).min()
    return slopes


def _towards(centres: HostValues, point: HostValues, has_epigraph: bool = False) -> HostValues:
    """The direction from a point to the nearest in a convex hull, with each side's extent counted as 1.

    With `has_epigraph`, the hull also holds all that is larger in its first coordinate.
    """
    # Only machine maps need it, and importing it would slow every start.
    from scipy.optimize import nnls

    size = np.ptp(centres, axis=1) + 1e-4 * np.abs(point) + 1e-6
    offsets = np.vstack([(centres - point[:, None]) / size[:, None], np.ones(centres.shape[1])])
    offsets = np.hstack([offsets, np.eye(len(offsets), int(has_epigraph))])
    try:
        weights, _ = nnls(offsets, np.eye(len(offsets))[-1])
    except RuntimeError:
        return np.zeros(len(point))
    direction = offsets[:-1] @ weights
    direction[0] = max(direction[0], 0.0) if has_epigraph else direction[0]
    length = np.linalg.norm(direction)
    return direction / (length * size) if length > 1e-6 else np.zeros(len(point))
