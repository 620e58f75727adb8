"""What each link may be set to: a mode and, for a station with machines, a configuration."""

from typing import Any, NamedTuple

import numpy as np

from gasjax._model.limits import link_ranges
from gasjax._model.question import Question
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import HostMask, array_module
from gasjax._reduction.layout import layout_of
from gasjax._reduction.supernodes import supernodes_of

# In kg/s: a flow that no cycle can change rules a mode out only when it misses by more than this.
_CLEAR_MISS = 1e-7


class Options(NamedTuple):
    """Arrays of shape (links, options)."""

    mode: Any
    configuration: Any
    exists: Any


def options_for(configuration_counts: Any, most: int) -> Options:
    """A link without machines counts as having one configuration. Takes NumPy and JAX arrays alike."""
    rows = len(configuration_counts), 1
    mode = np.tile([ACTIVE] * most + [BYPASS, CLOSED] + [REVERSE] * most, rows)
    configuration = np.tile([*range(most), 0, 0, *range(most)], rows)
    return Options(mode, configuration, configuration_counts[:, None] > configuration)


@once_per_topology
def options_of(topology: Topology) -> Options:
    counts = np.ones(topology.links.size, dtype=np.int64)
    counts[: topology.count("stations")] = [max(len(listed), 1) for listed in topology.configurations]
    return options_for(counts, int(counts.max(initial=1)))


def is_bridge(topology: Topology, question: Question) -> HostMask:
    """The links on no reduced cycle, whose flow the loads fix. A cycle may pass through free injections."""
    if question.has_market:
        return ~supernodes_of(topology, question).moves[topology.arcs.size :][: topology.links.size]
    return abs(layout_of(topology).kernel).sum(axis=1) == 0


def open_options(options: Options, links: Any, base_link_flow: Any, flow_is_fixed: Any) -> Any:
    """(links, options): allowed, and not ruled out by a fixed flow. Takes NumPy and JAX arrays alike.

    A link whose options are all ruled out keeps them, so that a local solve can show by how much they miss.
    """
    mode = options.mode
    allowed = options.exists & links.allowed[np.arange(len(mode))[:, None], mode]
    lower, upper = link_ranges(links, mode.T, array_module(base_link_flow)).flow
    misses = (base_link_flow < lower - _CLEAR_MISS) | (base_link_flow > upper + _CLEAR_MISS)
    viable = allowed & ~(misses & flow_is_fixed).T
    return viable | (allowed & ~viable.any(axis=1, keepdims=True))
