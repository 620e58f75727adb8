"""The least that a link with a known flow can cost between two cells, which are ranges of pressure."""

from collections.abc import Callable, Iterator

import numpy as np

from gasjax._optimize.relax.intervals import POTENTIAL_MARGIN, Interval
from gasjax._optimize.relax.machines import Cost, Duty
from gasjax._optimize.relax.problem import LinkState, Problem
from gasjax._physics.types import HostIndex, HostValues

_ALL = slice(None)
# Entries worked on at once, so that they stay in the cache.
_BLOCK = 2**15
# A machine's map is costly, so neighbouring cells share one entry of its table.
_CELLS_PER_MAP_ENTRY = 8
_MOST_MAP_ENTRIES = 96


class Pairing:
    """One state of one link, as a table of cost by (suction cell, discharge cell): inf where it cannot be."""

    def __init__(
        self, problem: Problem, link: int, state: LinkState, tail: Interval, head: Interval, size: int
    ) -> None:
        tail, head = (tail, head)[:: state.sense]
        self.state, self.shape, self.effort = state, (len(tail.low), len(head.low)), 0.0
        self._burns = problem.burns(link, state)
        self._fuel_cost = problem.model.fuel_cost[link] if self._burns else 0.0
        self._map: tuple[Cost, HostIndex, HostIndex] | None = None
        if state.works:
            tail, head = _inside(problem, link, state, tail, head)
        # The pressures at the head that each cell at the tail can go with.
        reach = Interval(tail.low - state.drop.high, tail.high - state.drop.low)
        if state.works:
            ratio = self._price(problem, link, tail, head, size) if self._burns else state.ratio
            works = (tail.low <= tail.high) & (ratio.low <= ratio.high)
            least = np.where(works, ratio.low * tail.low, np.inf)
            reach = reach.within(least, ratio.high * np.maximum(tail.high, 1e-9))
        self._reach, self._head = _or_nothing(reach), _or_nothing(head)

    def _price(
        self, problem: Problem, link: int, suction: Interval, discharge: Interval, size: int
    ) -> Interval:
        """Prepare a station's fuel, and return the ratios at which it can run."""
        gas, links, ratio = problem.gas, problem.links, self.state.ratio
        flow = (
            Interval(*[self.state.sense * problem.base.link_flow[link]] * 2)
            .widened(problem.flow_margin)
            .within(1e-30)
        )
        per_head = flow.low * gas.compressibilities(suction).low * np.ones(self.shape[0])
        # Work is scale·(ratio^power - 1), and that power of the ratio is a product over the two cells.
        self._scale = per_head * gas.rt / (1000 * gas.power)
        self._factors = np.maximum(suction.high, 1e-3) ** -gas.power, discharge.low**gas.power
        self._least = max(ratio.low, 1.0) ** gas.power
        if problem.configurations(link):
            entries = min(max(size // _CELLS_PER_MAP_ENTRY, 8), _MOST_MAP_ENTRIES)
            (inlet, rows), (outlet, columns) = _merged(suction, entries), _merged(discharge, entries)
            cost = problem.machine_cost(link, self.state, Duty(flow, inlet, outlet, ratio), entries)
            self._map, self._idle = (cost, rows, columns), 0.0
            self.effort = problem.machine_effort(link, self.state, cost.base.size, entries)
            return ratio
        self._scale /= links.efficiency[link] * links.drive_efficiency[link]
        self._idle = links.idle_fuel_kw[link]
        most_work = self.state.power.high * links.efficiency[link]
        with np.errstate(over="ignore"):
            return ratio.within(high=gas.ratio(most_work / per_head))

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
            possible &= base < np.inf
        return np.multiply(fuel, self._fuel_cost, out=np.full(fuel.shape, np.inf), where=possible)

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
        """For each cell at one end, the least of the link's cost plus `cost` at the other."""
        to_head = to_head == (self.state.sense > 0)
        least = np.full(self.shape[to_head], np.inf)
        for rows, columns in self._blocks():
            check_effort()
            total = self.table(rows, columns)
            self.effort += total.size + 5e3
            if to_head:
                total += cost[rows, None]
                least[columns] = np.minimum(least[columns], total.min(axis=0))
            else:
                total += cost[columns]
                least[rows] = total.min(axis=1)
        return least

    def line(self, cell: int, to_head: bool) -> HostValues:
        """The cost from one cell to each cell at the other end."""
        one = slice(cell, cell + 1)
        return (self.table(one, _ALL) if to_head == (self.state.sense > 0) else self.table(_ALL, one)).ravel()


def _inside(
    problem: Problem, link: int, state: LinkState, tail: Interval, head: Interval
) -> tuple[Interval, Interval]:
    """Suction and discharge of a working link, within their limits."""
    gas, links, flow, ends = problem.gas, problem.links, state.sense * problem.base.link_flow[link], []
    for outer, resistance, sign in zip((tail, head), problem.drag(link), (-1, 1), strict=True):
        if resistance:
            inner = (end + sign * resistance * flow * abs(flow) for end in gas.potentials(outer))
            outer = gas.pressures(Interval(*inner).widened(POTENTIAL_MARGIN))
        ends.append(outer)
    suction = Interval(*(end - links.losses.inlet_bar[link] for end in ends[0]))
    discharge = Interval(*(end + links.losses.outlet_bar[link] for end in ends[1]))
    return suction.within(*state.suction), discharge.within(*state.discharge)


def _or_nothing(span: Interval) -> Interval:
    empty = (span.low > span.high) | (span.low == np.inf)
    return Interval(np.where(empty, np.nan, span.low), np.where(empty, np.nan, span.high))


def _merged(cells: Interval, count: int) -> tuple[Interval, HostIndex]:
    """About `count` ranges that cover the ascending cells, and the one that each cell lies in."""
    group = np.arange(len(cells.low)) * count // len(cells.low)
    # A range that spanned a hole would let the pruned pressures back in.
    starts = np.concatenate([[True], (np.diff(group) > 0) | (cells.low[1:] > cells.high[:-1])])
    if starts.sum() > 2 * count:
        starts = np.concatenate([[True], np.diff(group) > 0])
    first = np.flatnonzero(starts)
    low, high = np.minimum.reduceat(cells.low, first), np.maximum.reduceat(cells.high, first)
    return Interval(low, np.maximum(low, high)), np.cumsum(starts) - 1
