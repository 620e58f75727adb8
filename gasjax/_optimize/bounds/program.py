"""A mixed-integer nonlinear problem, written in the few kinds of piece that can be relaxed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from gasjax._optimize.bounds.curves import Curves
from gasjax._optimize.bounds.spans import Span
from gasjax._physics.types import HostIndex, HostValues

OBJECTIVE, ALWAYS = 0, 1


class Planes(Protocol):
    """A piece that makes its own rows: each a·x ≥ b over `variables`, to hold when the binary `when` is 1."""

    variables: HostIndex
    when: int
    row_count: int
    work: float

    def rows(self, box: Span) -> tuple[HostValues, HostValues]:
        """(a, b), valid inside the variables' box. A b of inf means that the binary cannot be 1."""

    def shortfall(self, point: HostValues) -> HostValues:
        """How much of the objective each variable's range hides at a point."""


class Tangents(NamedTuple):
    """Planes under convex functions. They hold everywhere, and touch where the box suggests."""

    variables: HostIndex  # (functions, entries)
    drivers: HostIndex  # for each function, the variable whose range spreads its planes
    line_count: int
    # From the whole box to a (lines, functions, entries) and b (lines, functions), for a·x ≥ b.
    planes: Callable[[Span], tuple[HostValues, HostValues]]


class Row(NamedTuple):
    terms: Mapping[int, float]
    low: float
    high: float
    when: int


@dataclass
class Program:
    """Minimise the variable `OBJECTIVE`. The variable `ALWAYS` is the constant 1."""

    low: list[float] = field(default_factory=lambda: [-np.inf, 1.0])
    high: list[float] = field(default_factory=lambda: [np.inf, 1.0])
    binaries: list[int] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    products: list[tuple[int, int, int]] = field(default_factory=list)  # z = x·y, none of them negative
    curves: list[Curves] = field(default_factory=list)
    planes: list[Planes] = field(default_factory=list)
    tangents: list[Tangents] = field(default_factory=list)
    # The variables whose ranges decide how tight the relaxation is. The others follow by propagation.
    drivers: list[int] = field(default_factory=list)
    # For a variable that only passes on a driver's value, that driver.
    origins: dict[int, int] = field(default_factory=dict)

    def variable(self, low: float = -np.inf, high: float = np.inf) -> int:
        self.low.append(float(low))
        self.high.append(float(high))
        return len(self.low) - 1

    def binary(self) -> int:
        self.binaries.append(self.variable(0, 1))
        return self.binaries[-1]

    def product(self, x: int, y: int, z: int | None = None) -> int:
        self.products.append((self.variable(0) if z is None else z, x, y))
        return self.products[-1][0]

    def require(
        self, terms: list[tuple[int, float]], low: float = -np.inf, high: float = np.inf, when: int = ALWAYS
    ) -> None:
        """low ≤ Σ coefficient·variable ≤ high."""
        summed: dict[int, float] = {}
        for variable, coefficient in terms:
            summed[variable] = summed.get(variable, 0.0) + coefficient
        if when == ALWAYS:
            self.rows.append(Row(summed, low, high, when))
            return
        # A conditional row has one side, because the two need different room when it is off.
        if low > -np.inf:
            self.rows.append(Row(summed, low, np.inf, when))
        if high < np.inf:
            self.rows.append(Row({key: -value for key, value in summed.items()}, -high, np.inf, when))
