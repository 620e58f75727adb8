"""The variables of the problem, and which of them each element reads: padded index arrays, made on the host.

The vector holds each supernode's potential, the change of flow in each kept arc and in each link, and each
machine's speed and two weights. All are scaled to order one. A variable that is not free stays at its start.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gasjax._flow.data import OUTAGE_RESISTANCE
from gasjax._flow.padding import Padding, on_device
from gasjax._linalg.kkt import HostGroup, Pattern, plan_pattern
from gasjax._linalg.packing import Packed
from gasjax._linalg.sizes import padded, rounded_up
from gasjax._network.network import Network
from gasjax._network.values import is_traced
from gasjax._physics.types import HostIndex, HostMask, Values
from gasjax._reduction.structure import Staging
from gasjax._reduction.supernodes import Supernodes, supernodes_of

# Up to this size class the problem has room for the whole network, so that no edit within it compiles.
_WHOLE_UP_TO = 256


class Variables(NamedTuple):
    """The last three have the shape of `Staging`."""

    potential: Any
    arc_flow: Any
    link_flow: Any
    speed: Any  # over the highest
    log_flow_weight: Any
    log_ratio_weight: Any


class Sparsity(NamedTuple):
    """The groups of `pattern` are the supernodes, the kept arcs, the links and any stations with machines.

    An arc, a link or a station reads the potentials at its two ends and its flow, and a station its machines'
    variables after those. The shared rows are the nodes' balances.
    """

    pattern: Pattern
    supernode: Any  # of each node
    representative: Any  # of each supernode
    kept_arcs: Any
    is_kept: Any  # the others are spare

    def split(self, x: Values, staging: Staging | None) -> Variables:
        counts = [group.variables.shape[1] for group in self.pattern.groups[:3]]
        *parts, rest = jnp.split(x, np.cumsum(counts))
        return Variables(*parts, *rest.reshape(3, *((0, 0) if staging is None else staging.drive.shape)))


def joined(variables: Variables) -> Values:
    return jnp.concatenate([jnp.ravel(part) for part in variables])


def sparsity_of(net: Network, padding: Padding) -> Packed:
    return _sparsity(padding, _uncontracted_arcs(net))


def _uncontracted_arcs(net: Network) -> tuple[int, ...]:
    """Those that are out of service in some scenario, or whose velocity is limited."""
    topology, numbers = net._topology, net._numbers
    kept = np.zeros(topology.arcs.size, dtype=bool)
    kept[topology.arcs.span["pipes"]] = topology.has_velocity_limits
    for table, span in topology.arcs.span.items():
        if span.start == span.stop:
            continue
        if not is_traced(in_service := numbers[f"{table[:-1]}_in_service"]):
            kept[span] |= (np.atleast_2d(in_service) == 0).any(axis=0)[topology.arcs.rows[table]]
        # Where a whole network is traced, outages are not what varies, and contraction is worth keeping.
        elif not all(map(is_traced, numbers.values())):
            kept[span] = True
    if topology.count("pipes") and not is_traced(numbers["resistance"]):
        kept[topology.arcs.span["pipes"]] |= (np.atleast_2d(numbers["resistance"]) >= OUTAGE_RESISTANCE).any(
            axis=0
        )
    return tuple(np.flatnonzero(kept).tolist())


@lru_cache(maxsize=32)
def _sparsity(padding: Padding, uncontracted: tuple[int, ...]) -> Packed:
    topology, size, staging = padding.topology, padding.size, padding.structure.staging
    found = supernodes_of(topology, uncontracted)
    kept, arcs, links = found.kept_arcs, topology.arcs, topology.links
    lengths = [len(found.representative), max(len(kept), 1), max(int(found.balance_row.max()) + 1, 1)]
    if not padding.is_exact:
        lengths = [size.nodes if size.nodes <= _WHOLE_UP_TO else rounded_up(max(lengths), _WHOLE_UP_TO)] * 3
    first_arc, first_link = lengths[0], lengths[0] + lengths[1]
    is_free = [
        np.arange(lengths[0]) < len(found.representative),
        padded(found.moves[kept], lengths[1], False),
        padded(found.moves[arcs.size :], size.links, False),
    ]
    no_rows = np.zeros((0, len(found.representative)), dtype=np.int64)
    groups = [
        HostGroup(
            np.arange(len(found.representative))[None], no_rows, np.zeros((0, 1), dtype=bool), lengths[0]
        ),
        _edges(found, arcs.tail[kept], arcs.head[kept], first_arc, lengths[1]),
        _edges(found, links.tail, links.head, first_link, size.links),
    ]
    if staging is not None:
        group, are_free = _stations_with_machines(staging, groups[2], first_link + size.links)
        groups, is_free = [*groups, group], [*is_free, are_free]
    sparsity = Sparsity(
        plan_pattern(groups, np.concatenate(is_free), lengths[2], padding.is_exact),
        padded(found.of_node, size.nodes, 0),
        padded(found.representative, lengths[0], 0),
        padded(kept, lengths[1], 0),
        np.arange(lengths[1]) < len(kept),
    )
    return on_device(Packed.of(sparsity, np.int32))


def _edges(found: Supernodes, tail: HostIndex, head: HostIndex, first_flow: int, length: int) -> HostGroup:
    variables = np.stack([found.of_node[tail], found.of_node[head], first_flow + np.arange(len(tail))])
    reads_flow = np.array([[False, False, True]] * 2)
    return HostGroup(variables, found.balance_row[np.stack([tail, head])], reads_flow, length)


def _stations_with_machines(staging: Staging, links: HostGroup, first: int) -> tuple[HostGroup, HostMask]:
    """A weight is free where some configuration runs the machine in parallel, or in series."""
    (slots, length), stage = staging.drive.shape, staging.stage
    count, runs = np.count_nonzero(staging.column >= 0), stage >= 0
    is_parallel = runs & ((stage[..., None] == stage[..., None, :]).sum(axis=-1) > 1)
    is_serial = runs & (stage.max(axis=-1, keepdims=True) > 0)
    is_free = np.stack([staging.drive >= 0, is_parallel.any(axis=1).T, is_serial.any(axis=1).T])
    own = first + np.arange(3 * slots * length).reshape(3 * slots, length)[:, :count]
    variables = np.concatenate([links.variables[:, staging.link[:count]], own])
    none = np.zeros((0, count), dtype=np.int64), np.zeros((0, len(variables)), dtype=bool)
    return HostGroup(variables, *none, length), is_free.ravel()
