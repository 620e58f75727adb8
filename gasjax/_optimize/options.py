"""What each link may be set to: a mode and, for a station with machines, a configuration."""

from typing import Any, NamedTuple

import numpy as np

from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import HostIndex, HostMask
from gasjax._reduction.layout import layout_of

# In kg/s: a flow that no cycle can change rules a mode out only when it misses by more than this.
_CLEAR_MISS = 1e-7


class Options(NamedTuple):
    """Arrays of shape (links, options)."""

    mode: HostIndex
    configuration: HostIndex
    exists: HostMask


@once_per_topology
def options_of(topology: Topology) -> Options:
    counts = np.ones(topology.links.size, dtype=np.int64)
    counts[: topology.count("stations")] = [max(len(listed), 1) for listed in topology.configurations]
    most = int(counts.max(initial=1))
    mode = np.tile([ACTIVE] * most + [BYPASS, CLOSED, REVERSE], (len(counts), 1))
    configuration = np.tile([*range(most), 0, 0, 0], (len(counts), 1))
    return Options(mode, configuration, configuration < counts[:, None])


def is_bridge(topology: Topology) -> HostMask:
    """The links on no reduced cycle, whose flow the loads fix."""
    return abs(layout_of(topology).kernel).sum(axis=1) == 0


def open_options(topology: Topology, links: Any, base_link_flow: Any) -> Any:
    """(links, options): allowed, and not ruled out by a fixed flow. Takes NumPy and JAX arrays alike.

    A link whose options are all ruled out keeps them, so that a descent can show by how much they miss.
    """
    options = options_of(topology)
    mode, flow = options.mode, base_link_flow[:, None]
    allowed = options.exists & links.allowed[np.arange(len(mode))[:, None], mode]
    misses = (mode == ACTIVE) & (flow < links.flow_min[:, None] - _CLEAR_MISS)
    misses |= (mode == BYPASS) & (flow < links.bypass_flow_min[:, None] - _CLEAR_MISS)
    misses |= (mode == CLOSED) & (abs(flow) > _CLEAR_MISS)
    misses |= (mode == REVERSE) & (flow > _CLEAR_MISS)
    viable = allowed & ~(misses & is_bridge(topology)[:, None])
    return viable | (allowed & ~viable.any(axis=1, keepdims=True))
