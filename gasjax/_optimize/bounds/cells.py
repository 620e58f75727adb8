"""The least that a link with a known flow can cost between two cells, which are ranges of pressure."""

from collections.abc import Callable, Iterator

import numpy as np

from gasjax._optimize.bounds.machines import Cost, Duty
from gasjax._optimize.bounds.problem import Choice, Problem
from gasjax._optimize.bounds.spans import MARGIN, POTENTIAL_MARGIN, Span
from gasjax._physics.station import ACTIVE
from gasjax._physics.types import HostIndex, HostValues

_ALL = slice(None)
# Entries worked on at once, so that they stay in the cache.
_BLOCK = 2**15
# A machine's map is costly, so neighbouring cells share one entry of its table.
_CELLS_PER_MAP_ENTRY = 8
_MOST_MAP_ENTRIES = 96


class Pairing:
    """One choice of one link, as a table of fuel by (tail cell, head cell): inf where it cannot be."""

    def __init__(
        self, problem: Problem, link: int, choice: Choice, tail: Span, head: Span, size: int
    ) -> None:
        self.choice, self.shape, self.work = choice, (len(tail.low), len(head.low)), 0.0
        self._burns = problem.burns(link, choice)
        self._map: tuple[Cost, HostIndex, HostIndex] | None = None
        if choice.mode == ACTIVE:
            tail, head = _inside(problem, link, tail, head)
        # The pressures at the head that each cell at the tail can go with.
        reach = Span(tail.low - choice.drop.high, tail.high - choice.drop.low)
        if choice.mode == ACTIVE:
            ratio = self._price(problem, link, tail, head, size) if self._burns else problem.ratio(link)
            works = (tail.low <= tail.high) & (ratio.low <= ratio.high)
            least = np.where(works, ratio.low * tail.low, np.inf)
            reach = reach.within(least, ratio.high * np.maximum(tail.high, 1e-9))
        self._reach, self._head = _or_nothing(reach), _or_nothing(head)

    def _price(self, problem: Problem, link: int, suction: Span, discharge: Span, size: int) -> Span:
        """Prepare a station's fuel, and return the ratios at which it can run."""
        gas, links, ratio = problem.gas, problem.links, problem.ratio(link)
        flow = Span(*[problem.base.link_flow[link]] * 2).widened(problem.flow_margin).within(1e-30)
        per_lift = flow.low * gas.compressibilities(suction).low * np.ones(self.shape[0])
        # Work is scale·(ratio^power - 1), and that power of the ratio is a product over the two cells.
        self._scale = per_lift * gas.rt / (1000 * gas.power)
        self._factors = np.maximum(suction.high, 1e-3) ** -gas.power, discharge.low**gas.power
        self._least = max(ratio.low, 1.0) ** gas.power
        if problem.configurations(link):
            entries = min(max(size // _CELLS_PER_MAP_ENTRY, 8), _MOST_MAP_ENTRIES)
            (inlet, rows), (outlet, columns) = _merged(suction, entries), _merged(discharge, entries)
            cost = problem.machine_cost(link, self.choice, Duty(flow, inlet, outlet, ratio), entries)
            self._map, self._idle = (cost, rows, columns), 0.0
            self.work = problem.machine_work(link, self.choice, cost.base.size, entries)
            return ratio
        self._scale /= links.efficiency[link] * links.drive_efficiency[link]
        self._idle = links.idle_fuel_kw[link]
        most_work = (links.power_max_kw[link] + MARGIN["kW"]) * links.efficiency[link]
        with np.errstate(over="ignore"):
            return ratio.within(high=gas.ratio(most_work / per_lift))

    def table(self, rows: slice = _ALL, columns: slice = _ALL) -> HostValues:
        reach, head = self._reach.take(np.s_[rows, None]), self._head.take(columns)
        # NaN marks an empty cell, and fails both comparisons.
        possible = (head.high >= reach.low) & (head.low <= reach.high)
        if not self._burns:
            return np.where(possible, 0.0, np.inf)
        scale = self._scale[rows, None]
        fuel = (scale * self._factors[0][rows, None]) * self._factors[1][columns]
        np.maximum(fuel, scale * self._least, out=fuel)
        fuel += self._idle - scale
        if self._map is not None:
            cost, row_entry, column_entry = self._map
            base, rate = (values[row_entry[rows]][:, column_entry[columns]] for values in cost)
            fuel = base + rate * fuel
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

    def carry(self, cost: HostValues, to_head: bool, check_effort: Callable[[], None]) -> HostValues:
        """For each cell at one end, the least of the link's fuel plus `cost` at the other."""
        least = np.full(self.shape[to_head], np.inf)
        for rows, columns in self._blocks():
            check_effort()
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


def _inside(problem: Problem, link: int, tail: Span, head: Span) -> tuple[Span, Span]:
    """Suction and discharge of an active link, within their limits."""
    gas, links, flow, ends = problem.gas, problem.links, problem.base.link_flow[link], []
    for outer, resistance, sign in zip((tail, head), problem.drag(link), (-1, 1), strict=True):
        if resistance:
            inner = (end + sign * resistance * flow * abs(flow) for end in gas.potentials(outer))
            outer = gas.pressures(Span(*inner).widened(POTENTIAL_MARGIN))
        ends.append(outer)
    suction = Span(*(end - links.losses.inlet_bar[link] for end in ends[0]))
    discharge = Span(*(end + links.losses.outlet_bar[link] for end in ends[1]))
    lowest, highest = links.inlet_min[link] - MARGIN["bar"], links.outlet_max[link] + MARGIN["bar"]
    return suction.within(low=max(lowest, 0.0)), discharge.within(high=highest)


def _or_nothing(span: Span) -> Span:
    empty = (span.low > span.high) | (span.low == np.inf)
    return Span(np.where(empty, np.nan, span.low), np.where(empty, np.nan, span.high))


def _merged(cells: Span, count: int) -> tuple[Span, HostIndex]:
    """About `count` ranges that cover the ascending cells, and the one that each cell lies in."""
    group = np.arange(len(cells.low)) * count // len(cells.low)
    # A range that spanned a hole would let the pruned pressures back in.
    starts = np.concatenate([[True], (np.diff(group) > 0) | (cells.low[1:] > cells.high[:-1])])
    if starts.sum() > 2 * count:
        starts = np.concatenate([[True], np.diff(group) > 0])
    first = np.flatnonzero(starts)
    low, high = np.minimum.reduceat(cells.low, first), np.maximum.reduceat(cells.high, first)
    return Span(low, np.maximum(low, high)), np.cumsum(starts) - 1
