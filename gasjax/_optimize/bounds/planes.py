"""Planes under the fuel of one configuration of machines, and round the ratios at which it can run."""

from collections import deque

import numpy as np

from gasjax._optimize.bounds.machines import Cost, Duty, boxes, ideal_work
from gasjax._optimize.bounds.problem import Choice, Problem
from gasjax._optimize.bounds.spans import Span, pieces
from gasjax._physics.types import HostValues

_FLOW_PIECES, _PRESSURE_PIECES, _DETAIL = 5, 8, 12
# Rows made for a box still hold inside it. They are made again once a side is below this share.
_STALE = 0.7
_REMEMBERED = 8

_Rows = tuple[HostValues, HostValues]


class MachinePlanes:
    """Over the variables (fuel, flow times head, flow, suction, ratio)."""

    row_count = 9

    def __init__(self, problem: Problem, link: int, choice: Choice, variables: list[int], when: int) -> None:
        self._problem, self._link, self._choice = problem, link, choice
        self.variables, self.when, self.work = np.array(variables), when, 0.0
        self._made: deque[tuple[Span, _Rows]] = deque(maxlen=_REMEMBERED)

    def rows(self, box: Span) -> _Rows:
        box = box.take(np.s_[2:])
        for old, rows in self._made:
            inside = (old.low <= box.low) & (box.high <= old.high)
            if (inside & (box.high - box.low + 1e-5 >= _STALE * (old.high - old.low))).all():
                return rows
        self._made.appendleft((box, self._make(*(box.take(k) for k in range(3)))))
        return self._made[0][1]

    def _cost(self, duty: Duty) -> Cost:
        cost = self._problem.machine_cost(self._link, self._choice, duty, _DETAIL)
        self.work += self._problem.machine_work(self._link, self._choice, cost.base.size, _DETAIL)
        return cost

    def _make(self, flow: Span, suction: Span, ratio: Span) -> _Rows:
        discharge = Span(suction.low * ratio.low, max(suction.high, 1e-9) * ratio.high)
        flows = _cut(flow, _FLOW_PIECES if flow.high - flow.low > 1e-3 else 1).take(np.s_[:, None, None])
        duty = Duty(flows, _cut(suction, _PRESSURE_PIECES), _cut(discharge, _PRESSURE_PIECES), ratio)
        base, rate = self._cost(duty)
        runs, slopes, least = base < np.inf, np.zeros((self.row_count, 5)), np.full(self.row_count, -np.inf)
        if not runs.any():
            return slopes, -least
        spans = ideal_work(self._problem.gas, *boxes(duty)), *boxes(duty)
        low, high = (
            np.array([np.broadcast_to(end, runs.shape)[runs] for end in ends])
            for ends in zip(*spans, strict=True)
        )
        base, rate = base[runs], rate[runs]
        # The box round the pieces in which the machines can run. An end that is not there stays open.
        is_closed = np.isfinite([flow.high, suction.high, suction.high * ratio.high]) & (
            high[1:].max(axis=1) < 1e8
        )
        slopes[:3, 2:], least[:3] = np.eye(3), low[1:].min(axis=1) - 1e-8
        slopes[3:6, 2:], least[3:6] = -np.eye(3), np.where(is_closed, -high[1:].max(axis=1), -np.inf)
        tilts = np.zeros((3, 4))
        tilts[1, 0] = rate.min()
        if is_closed.all():
            middle = (low + high).T / 2
            size = (high.max(axis=1) - low.min(axis=1)) + 1e-9
            # What the mean rate leaves unexplained is fitted, with a ridge because the four move together.
            centred, left = (middle - middle.mean(axis=0)) / size, base + (rate - rate.mean()) * middle[:, 0]
            normal = centred.T @ centred + 1e-3 * len(base) * np.eye(4)
            tilts[2] = np.linalg.solve(normal, centred.T @ (left - left.mean())) / size
            tilts[2, 0] += rate.mean()
        for row, tilt in enumerate(tilts, 6):
            own = np.broadcast_to(-tilt[:, None], low.shape).copy()
            own[0] += rate
            terms = own * np.where(own >= 0, low, high)
            slopes[row] = 1.0, *-tilt
            least[row] = (base + terms.sum(axis=0) - 1e-12 * np.abs(terms).sum(axis=0)).min()
        return slopes, least

    def shortfall(self, point: HostValues) -> HostValues:
        fuel, work, flow, suction, ratio = point
        inlet, outlet = (Span(*np.full((2, 1), at)) for at in (suction, suction * ratio))
        duty = Duty(Span(flow, flow), inlet, outlet, Span(0.0, np.inf))
        true = self._cost(duty).least(Span(work, work)).item()
        # Off the map the cost is infinite. Counting it as a share of the fuel keeps other terms in the race.
        miss = min(max(true - fuel, 0.0), 0.1 * abs(fuel) + 1)
        return np.array([0.0, 0.0, miss, miss, miss])


def _cut(span: Span, count: int) -> Span:
    return pieces(np.linspace(*span, count + 1) if span.high < np.inf else np.array(span))
