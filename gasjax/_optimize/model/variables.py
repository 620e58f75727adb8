"""The variables of the problem, and which of them each element reads: padded index arrays, made on the host.

The vector holds each supernode's potential, the change of flow in each kept arc and in each link, and each
machine's speed and two weights, and the change of each injection that may move. All are scaled to order one.
A variable that is not free stays at its start.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gasjax._launch.padding import Padding, on_device
from gasjax._linalg.kkt import HostGroup, Pattern, plan_pattern
from gasjax._linalg.sizes import padded, rounded_up
from gasjax._model.data import OUTAGE_RESISTANCE
from gasjax._model.question import LEAST_FUEL
from gasjax._model.structure import Staging
from gasjax._network.network import Network
from gasjax._network.values import is_traced
from gasjax._physics.types import HostIndex, HostMask, Values
from gasjax._programs.packing import Packed
from gasjax._reduction.supernodes import Supernodes, grounded_nodes, supernodes_of

# Up to this size class the problem has room for the whole network, so that no edit within it compiles.
_WHOLE_UP_TO = 256


class Variables(NamedTuple):
    """The speeds and weights have the shape of `Staging`."""

    potential: Any
    arc_flow: Any
    link_flow: Any
    speed: Any  # over the highest
    log_flow_weight: Any
    log_ratio_weight: Any
    injection: Any


class Supplies(NamedTuple):
    """The edges from the ground. Spare ones are neither chosen nor followers."""

    node: Any
    is_chosen: Any  # it has a variable of its own
    follows: Any  # it shares one with the other entries of its part


class Sparsity(NamedTuple):
    """The groups of `pattern` are the supernodes, the kept arcs, the links, any stations with machines, and
    any supplies.

    An arc, a link or a station reads the potentials at its two ends and its flow, and a station its machines'
    variables after those. The shared rows are the nodes' balances.
    """

    pattern: Pattern
    supernode: Any  # of each node
    representative: Any  # of each supernode
    kept_arcs: Any
    is_kept: Any  # the others are spare
    supplies: Supplies | None

    def split(self, x: Values, staging: Staging | None) -> Variables:
        counts = [group.variables.shape[1] for group in self.pattern.groups[:3]]
        shape = 3, *((0, 0) if staging is None else staging.drive.shape)
        *parts, of_machines, injection = jnp.split(x, np.cumsum([*counts, np.prod(shape)]))
        return Variables._make([*parts, *of_machines.reshape(shape), injection])


def joined(variables: Variables) -> Values:
    return jnp.concatenate([jnp.ravel(part) for part in variables])


def sparsity_of(net: Network, padding: Padding) -> Packed:
    return _sparsity(padding, _uncontracted_arcs(net))


def _uncontracted_arcs(net: Network) -> tuple[int, ...]:
    """Those that are out of service in some scenario, whose velocity is limited, or whose gas may change."""
    topology, numbers = net._topology, net._numbers
    if topology.mixes_gases:
        return tuple(range(topology.arcs.size))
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
    question = padding.question or LEAST_FUEL
    found = supernodes_of(topology, question, uncontracted)
    kept, arcs, links = found.kept_arcs, topology.arcs, topology.links
    lengths = [len(found.representative), max(len(kept), 1), max(int(found.balance_row.max()) + 1, 1)]
    if not padding.is_exact:
        lengths = [size.nodes if size.nodes <= _WHOLE_UP_TO else rounded_up(max(lengths), _WHOLE_UP_TO)] * 3
    first_arc, first_link = lengths[0], lengths[0] + lengths[1]
    is_free = [
        np.arange(lengths[0]) < len(found.representative),
        padded(found.moves[kept], lengths[1], False),
        padded(found.moves[arcs.size :][: links.size], size.links, False),
    ]
    no_rows = np.zeros((0, len(found.representative)), dtype=np.int64)
    groups = [
        HostGroup(
            np.arange(len(found.representative))[None], no_rows, np.zeros((0, 1), dtype=bool), lengths[0]
        ),
        _edges(found, arcs.tail[kept], arcs.head[kept], first_arc, lengths[1]),
        _edges(found, links.tail, links.head, first_link, size.links),
    ]
    if topology.mixes_gases and topology.has_energy_loads:
        rows = found.balance_row[found.representative][None]
        groups[0] = groups[0]._replace(shared_rows=rows, reads=np.ones((1, 1), dtype=bool))
    fuel_row = np.full(size.links, -1)
    fuel_row[: len(topology.fuel_node)] = np.append(found.balance_row, -1)[list(topology.fuel_node)]
    if staging is not None:
        group, are_free = _stations_with_machines(staging, groups[2], first_link + size.links)
        groups, is_free = [*groups, group], [*is_free, are_free]
    if topology.has_line_fuel:
        groups[2] = _drawing_fuel(groups[2], fuel_row)
        if staging is not None:
            groups[3] = _drawing_fuel(groups[3], fuel_row[staging.link])
    supplies = None
    if question.has_market:
        group, are_free, supplies = _supplies(padding, found, sum(map(len, is_free)))
        groups, is_free = [*groups, group], [*is_free, are_free]
    sparsity = Sparsity(
        plan_pattern(groups, np.concatenate(is_free), lengths[2], padding.is_exact, padding.is_unrolled),
        padded(found.of_node, size.nodes, 0),
        padded(found.representative, lengths[0], 0),
        padded(kept, lengths[1], 0),
        np.arange(lengths[1]) < len(kept),
        supplies,
    )
    return on_device(Packed.of(sparsity, np.int32))


def _edges(found: Supernodes, tail: HostIndex, head: HostIndex, first_flow: int, length: int) -> HostGroup:
    variables = np.stack([found.of_node[tail], found.of_node[head], first_flow + np.arange(len(tail))])
    reads_flow = np.array([[False, False, True]] * 2)
    return HostGroup(variables, found.balance_row[np.stack([tail, head])], reads_flow, length)


def _drawing_fuel(stations: HostGroup, fuel_row: HostIndex) -> HostGroup:
    """A station's fuel depends on all its variables, and adds to the balance of its fuel node."""
    slots, count = stations.variables.shape
    return stations._replace(
        shared_rows=np.concatenate([stations.shared_rows, fuel_row[None, :count]]),
        reads=np.concatenate([stations.reads, np.ones((1, slots), dtype=bool)]),
    )


def _supplies(padding: Padding, found: Supernodes, first: int) -> tuple[HostGroup, HostMask, Supplies]:
    topology, question = padding.topology, padding.question
    assert question is not None
    sharing = np.array([1] * len(question.chosen) + list(map(len, question.followers)))
    variable, count = np.repeat(np.arange(len(sharing)), sharing), int(sharing.sum())
    node = np.array(grounded_nodes(topology, question)[:count])
    length = count if padding.is_exact else rounded_up(count, min(padding.size.nodes, _WHOLE_UP_TO))
    is_free, place = np.zeros(length, dtype=bool), np.arange(length)
    is_free[variable[found.moves[topology.arcs.size + topology.links.size :][:count]]] = True
    group = HostGroup(first + variable[None], found.balance_row[node][None], np.ones((1, 1), bool), length)
    is_chosen = place < len(question.chosen)
    return group, is_free, Supplies(padded(node, length, 0), is_chosen, ~is_chosen & (place < count))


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
