"""The least that a link with a known flow can cost between two cells, which are ranges of pressure."""

from collections.abc import Iterator

import numpy as np

from gasjax._optimize.bounds.problem import Choice, Problem
from gasjax._optimize.bounds.spans import MARGIN, POTENTIAL_MARGIN, Span
from gasjax._physics.station import ACTIVE
from gasjax._physics.types import HostValues

_ALL = slice(None)
# Entries worked on at once, so that they stay in the cache.
_BLOCK = 2**15
# A machine's map is costly, so neighbouring cells share one entry of its table.
_CELLS_PER_MAP_ENTRY = 4
_MOST_MAP_ENTRIES = 128


class Pairing:
    """One choice of one link, as a table of fuel by (tail cell, head cell): inf where it cannot be."""

    def __init__(
        self, problem: Problem, link: int, choice: Choice, tail: Span, head: Span, size: int
    ) -> None:
        self.choice, self.shape = choice, (len(tail.low), len(head.low))
        gas, links = problem.gas, problem.links
        flow = float(problem.base.link_flow[link])
        if choice.mode == ACTIVE:
            tail, head = _inside(problem, link, flow, tail, head)
        # The pressures at the head that each cell at the tail can go with.
        reach = Span(tail.low - min(choice.drop.high, 1e300), tail.high - max(choice.drop.low, -1e300))
        self._rate: HostValues | None = None
        self._map: tuple[HostValues, np.ndarray, np.ndarray] | None = None
        self.work = 0.0
        if choice.mode == ACTIVE:
            ratio = problem.ratio(link)
            if problem.burns(link, choice) and problem.configurations(link):
                self._tabulate(problem, link, flow, tail, head, size)
            elif problem.burns(link, choice):
                z = gas.compressibilities(tail).low * np.ones(self.shape[0])
                per_lift = max(flow - problem.flow_margin, 1e-30) * z / links.efficiency[link]
                most_lift = np.minimum((links.power_max_kw[link] + MARGIN["kW"]) / per_lift, 1e20)
                with np.errstate(over="ignore"):
                    ratio = ratio.within(high=gas.ratio(most_lift))
                self._rate = per_lift / links.drive_efficiency[link] * gas.rt / (1000 * gas.power)
                self._idle = links.idle_fuel_kw[link]
                self._least = max(ratio.low, 1.0) ** gas.power
                self._factors = np.maximum(tail.high, 1e-3) ** -gas.power, head.low**gas.power
            reach = reach.within(ratio.low * tail.low, ratio.high * np.maximum(tail.high, 1e-9))
            reach = Span(
                np.where((tail.low > tail.high) | (ratio.low > ratio.high), np.inf, reach.low), reach.high
            )
        self._reach = _or_nothing(reach)
        self._head = _or_nothing(head)

    def _tabulate(self, problem: Problem, link: int, flow: float, tail: Span, head: Span, size: int) -> None:
        entries = min(max(size // _CELLS_PER_MAP_ENTRY, 8), _MOST_MAP_ENTRIES)
        (suction, rows), (discharge, columns) = _merged(tail, entries), _merged(head, entries)
        flows, detail = Span(flow, flow).widened(problem.flow_margin), max(entries // 2, 8)
        self._map = problem.machine_fuel(link, self.choice, flows, suction, discharge, detail), rows, columns
        stages = problem.configurations(link)[self.choice.configuration].stages
        splits = sum(len(stage) * detail if len(stage) > 1 else 1 for stage in stages)
        self.work = 40 * splits * len(stages) * self._map[0].size + 1e5 * sum(map(len, stages))

    def table(self, rows: slice = _ALL, columns: slice = _ALL) -> HostValues:
        reach, head = self._reach.take(np.s_[rows, None]), self._head.take(columns)
        # NaN marks an empty cell, and fails both comparisons.
        possible = (head.high >= reach.low) & (head.low <= reach.high)
        if self._map is not None:
            fuel, row_entry, column_entry = self._map
            return np.where(possible, fuel[row_entry[rows]][:, column_entry[columns]], np.inf)
        if self._rate is None:
            return np.where(possible, 0.0, np.inf)
        rate = self._rate[rows, None]
        fuel = (rate * self._factors[0][rows, None]) * self._factors[1][columns]
        np.maximum(fuel, rate * self._least, out=fuel)
        fuel += self._idle - rate
        return np.where(possible, fuel, np.inf)

    def _blocks(self) -> Iterator[tuple[slice, slice]]:
        """Rows, each time with the only columns in which they can be finite."""
        step = max(_BLOCK // self.shape[1], 1)
        for start in range(0, self.shape[0], step):
            rows = slice(start, start + step)
            lowest, highest = np.fmin.reduce(self._reach.low[rows]), np.fmax.reduce(self._reach.high[rows])
            columns = np.flatnonzero((self._head.high >= lowest) & (self._head.low <= highest))
            if len(columns):
                yield rows, slice(columns[0], columns[-1] + 1)

    def carry(self, cost: HostValues, to_head: bool) -> HostValues:
        """For each cell at one end, the least of the link's fuel plus `cost` at the other."""
        least = np.full(self.shape[to_head], np.inf)
        for rows, columns in self._blocks():
            total = self.table(rows, columns)
            self.work += total.size + 5e3
            if to_head:
                total += cost[rows, None]
                least[columns] = np.minimum(least[columns], total.min(axis=0))
            else:
                total += cost[columns]
                least[rows] = total.min(axis=1)
        return least

    def line(self, cell: int, to_head: bool) -> HostValues:
        """The fuel from one cell to each cell at the other end."""
        one = slice(cell, cell + 1)
        return (self.table(one, _ALL) if to_head else self.table(_ALL, one)).ravel()


def _inside(problem: Problem, link: int, flow: float, tail: Span, head: Span) -> tuple[Span, Span]:
    """Suction and discharge of an active link, within their limits."""
    gas, links, ends = problem.gas, problem.links, []
    for outer, resistance, sign in zip((tail, head), problem.drag(link), (-1, 1), strict=True):
        if resistance:
            inner = (end + sign * resistance * flow * abs(flow) for end in gas.potentials(outer))
            outer = gas.pressures(Span(*inner).widened(POTENTIAL_MARGIN))
        ends.append(outer)
    suction = Span(*(end - links.losses.inlet_bar[link] for end in ends[0]))
    discharge = Span(*(end + links.losses.outlet_bar[link] for end in ends[1]))
    lowest, highest = links.inlet_min[link] - MARGIN["bar"], links.outlet_max[link] + MARGIN["bar"]
    return suction.within(low=lowest), discharge.within(high=highest)


def _or_nothing(span: Span) -> Span:
    empty = (span.low > span.high) | (span.low == np.inf)
    return Span(np.where(empty, np.nan, span.low), np.where(empty, np.nan, span.high))


def _merged(cells: Span, count: int) -> tuple[Span, np.ndarray]:
    """About `count` ranges that cover the ascending cells, and the one that each cell lies in."""
    group = np.arange(len(cells.low)) * count // len(cells.low)
    # A range that spanned a hole would let the pruned pressures back in.
    starts = np.concatenate([[True], (np.diff(group) > 0) | (cells.low[1:] > cells.high[:-1])])
    if starts.sum() > 2 * count:
        starts = np.concatenate([[True], np.diff(group) > 0])
    first = np.flatnonzero(starts)
    low, high = np.minimum.reduceat(cells.low, first), np.maximum.reduceat(cells.high, first)
    return Span(low, np.maximum(low, high)), np.cumsum(starts) - 1
