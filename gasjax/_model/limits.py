"""The one table of limits: for each element, and for a link in each mode, the range of each named quantity.

The optimiser's rows and every relaxation read their limits here. `check.py` states them a second time, from
the network's own keys, so that a mistake in this table cannot pass as a plan.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE


class Range(NamedTuple):
    """An infinite end is no limit, and equal ends are an equation."""

    lower: Any
    upper: Any


class LinkRanges(NamedTuple):
    """Suction is the pressure at `from` and discharge that at `to`, but the other way round in REVERSE.

    While a link works, in ACTIVE or REVERSE, both are taken inside its losses.
    """

    flow: Range  # kg/s, from `from` to `to` in every mode
    drop: Range  # suction less discharge, bar
    ratio: Range  # discharge over suction
    suction: Range  # bar
    discharge: Range  # bar
    power: Range  # at the shaft, kW


_UNLIMITED = LinkRanges(
    flow=Range(-inf, inf),
    drop=Range(-inf, inf),
    ratio=Range(0.0, inf),
    suction=Range(0.0, inf),
    discharge=Range(0.0, inf),
    power=Range(-inf, inf),
)


def _by_mode(links: Any, xp: Any) -> dict[int, LinkRanges]:
    working = _UNLIMITED._replace(
        drop=Range(links.drop_min, links.drop_max),
        ratio=Range(links.ratio_min, links.ratio_max),
        suction=Range(links.inlet_min, inf),
        discharge=Range(0.0, links.outlet_max),
        power=Range(-inf, links.power_max_kw),
    )
    # A station's least flow counts in the direction of compression.
    slowest = xp.where(links.is_resistor, 0.0, -links.flow_min)
    backward = Range(links.bypass_flow_min, xp.where(links.flow_max < slowest, links.flow_max, slowest))
    shut = Range(-links.closed_difference_max, links.closed_difference_max)
    return {
        ACTIVE: working._replace(flow=Range(links.flow_min, links.flow_max)),
        REVERSE: working._replace(flow=backward),
        BYPASS: _UNLIMITED._replace(flow=Range(links.bypass_flow_min, links.flow_max), drop=Range(0.0, 0.0)),
        CLOSED: _UNLIMITED._replace(flow=Range(0.0, 0.0), drop=shut),
    }


def link_ranges(links: Any, mode: Any, xp: Any = np) -> LinkRanges:
    """`mode` is one code for all links, or an array that broadcasts with them. `xp` is NumPy or JAX's."""
    table = _by_mode(links, xp)
    zero = xp.zeros(np.broadcast_shapes(np.shape(mode), links.flow_max.shape))

    def end(quantity: int, side: int) -> Any:
        chosen = zero
        for code, ranges in table.items():
            chosen = xp.where(mode == code, ranges[quantity][side], chosen)
        return chosen

    return LinkRanges._make(Range(end(quantity, 0), end(quantity, 1)) for quantity in range(len(_UNLIMITED)))
