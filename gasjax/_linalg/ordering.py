"""The order in which a sparse matrix's unknowns are eliminated, and the entries that this fills in.

Unknowns of low degree go first, in rounds whose members share no entry. A pipeline network loses a fixed
share of its nodes in each round, so the work is linear in its size and the number of rounds logarithmic.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gasjax._physics.types import HostIndex

# A remainder of at most this many unknowns is eliminated like the rest, which is as quick and more accurate.
_SMALLEST_CORE = 64


@dataclass(frozen=True, eq=False)
class Elimination:
    """A pair is two unknowns that an entry joins, given or filled in. Pairs are in elimination order."""

    rank: HostIndex  # of each unknown
    earlier: HostIndex  # of each pair
    later: HostIndex
    round: HostIndex  # of each pair that is eliminated; those within the core follow them
    core: HostIndex  # the last unknowns, if they are so closely knit that a dense factorisation is faster

    @cached_property
    def _keys(self) -> HostIndex:
        return self.rank[self.earlier] * len(self.rank) + self.rank[self.later]

    def pair_of(self, one: HostIndex, other: HostIndex) -> HostIndex:
        ranks = self.rank[one], self.rank[other]
        return np.searchsorted(self._keys, np.minimum(*ranks) * len(self.rank) + np.maximum(*ranks))

    def products(self) -> tuple[HostIndex, HostIndex]:
        """Every two pairs with one earlier unknown: eliminating it joins their later ones."""
        return pairs_within(self.earlier[: len(self.round)])


def pairs_within(group: HostIndex) -> tuple[HostIndex, HostIndex]:
    """Every ordered pair of positions within each run of equal values, a position with itself too."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    sizes = np.diff(starts, append=len(group))
    partners, first = np.repeat(sizes, sizes), np.repeat(starts, sizes)
    one = np.repeat(np.arange(len(group)), partners)
    return one, np.arange(len(one)) + np.repeat(first - (np.cumsum(partners) - partners), partners)


def plan_elimination(count: int, row: HostIndex, column: HostIndex, *, may_leave_core: bool) -> Elimination:
    """For a matrix with entries at (row, column) and (column, row)."""
    # Plain sets are ten times quicker than sparse matrices on a small network, and as quick on a large one.
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for one, other in zip(row.tolist(), column.tolist(), strict=True):
        if one != other:
            neighbours[one].add(other)
            neighbours[other].add(one)
    order: list[int] = []
    round_sizes, remaining = [], list(range(count))
    while remaining:
        chosen = _sparse_and_apart(neighbours, remaining)
        if may_leave_core and len(remaining) > _SMALLEST_CORE:
            mean_degree = sum(len(neighbours[unknown]) for unknown in chosen) / len(chosen)
            if mean_degree > min(max(len(remaining) / 25, 7), 40):
                break
        for unknown in chosen:
            star = neighbours[unknown]
            for other in star:
                joined = neighbours[other]
                joined |= star
                joined.discard(other)
                joined.discard(unknown)
        order += chosen
        round_sizes.append(len(chosen))
        gone = set(chosen)
        remaining = [unknown for unknown in remaining if unknown not in gone]

    everything = np.array(order + remaining, dtype=np.int64)
    rank = np.empty(count, dtype=np.int64)
    rank[everything] = np.arange(count)
    earlier = np.repeat(np.arange(count), [len(star) for star in neighbours])
    later = np.array([other for star in neighbours for other in star], dtype=np.int64)
    keys = np.sort((rank[earlier] * count + rank[later])[rank[earlier] < rank[later]])
    first, second = np.divmod(keys, max(count, 1))
    rounds = np.repeat(np.arange(len(round_sizes)), round_sizes)[first[first < len(order)]]
    return Elimination(rank, everything[first], everything[second], rounds, everything[len(order) :])


def _sparse_and_apart(neighbours: list[set[int]], remaining: list[int]) -> list[int]:
    """As many unknowns of low degree as can be had with no two of them neighbours."""
    by_degree = sorted(remaining, key=lambda unknown: len(neighbours[unknown]))
    lowest, median = (len(neighbours[by_degree[at]]) for at in (0, len(by_degree) // 2))
    highest, chosen, blocked = max(median, lowest + 1, 3), [], set[int]()
    for unknown in by_degree:
        star = neighbours[unknown]
        if len(star) > highest:
            break
        if unknown not in blocked:
            chosen.append(unknown)
            blocked |= star
    return chosen
