"""The connected parts that a scenario's outages and modes leave, and which of them are dropped as islands."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._errors import name_some
from gasjax._linalg.connectivity import least_labels
from gasjax._linalg.lanes import in_lanes
from gasjax._model.data import Data
from gasjax._model.structure import Structure
from gasjax._network.balance import Balance, balance
from gasjax._network.topology import Topology
from gasjax._physics.types import Codes, HostMask, Mask, Values

ANCHORED = -1


def regions(structure: Structure, joins: Mask, is_anchor: Any = False) -> Codes:
    """Each node's first node that the edges in `joins` lead to, or ANCHORED if they reach an anchor."""
    own = jnp.where(is_anchor, ANCHORED, jnp.arange(len(structure.is_node))).astype(float)
    return in_lanes(least_labels, (structure.graph, structure.label_spans), own, joins).astype(jnp.int32)


def sum_in(region: Codes, values: Values) -> Values:
    """For each node, the sum over its region. All anchored regions count as one."""
    return jax.ops.segment_sum(values.astype(float), region + 1, len(region) + 1)[region + 1]


def max_in(region: Codes, values: Values) -> Values:
    return jax.ops.segment_max(values, region + 1, len(region) + 1)[region + 1]


def first_best_in(region: Codes, merit: Values) -> Mask:
    """One node of each region."""
    node = jnp.arange(len(region))
    return -node == max_in(region, jnp.where(merit == max_in(region, merit), -node, -len(node)))


def live_nodes(data: Data, part: Codes, is_supplied: Mask) -> Mask:
    """Under `islands="drop"` a part needs a held pressure or, if no node holds one, an entry and an exit."""
    injection, is_node = data["nodes.injection_kg_s"], data.structure.is_node
    trades = (sum_in(part, injection > 0) > 0) & (sum_in(part, injection < 0) > 0)
    is_kept = jnp.where(jnp.any(is_supplied & is_node), is_supplied, trades | ~jnp.any(injection != 0))
    return is_node & (is_kept | (data["network.drops_islands"] == 0))


def cut_off_notice(topology: Topology, is_cut_off: HostMask) -> str:
    nodes = name_some(topology.ids["nodes"][node] for node in np.flatnonzero(is_cut_off))
    return f"an island is dropped: nothing supplies {nodes}, which get no pressure and lose their loads"


def balanced_injection(
    data: Data, injection: Values, part: Codes, is_live: Mask, may_cover_islands: Any = True
) -> Balance:
    """The balancing rule, by node. Where islands are dropped, the entries that are left make up for them."""
    found = balance(jnp.where(is_live, injection, 0.0), part + 1, len(part) + 1)
    was_balanced = balance(injection, jnp.zeros_like(part), 1).within_rounding[0]
    excused = may_cover_islands & was_balanced & (data["network.drops_islands"] != 0)
    return Balance(found.injection, found.surplus[part + 1], found.within_rounding[part + 1] | excused)
