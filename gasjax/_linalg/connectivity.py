"""Connected components by the same elimination that solves the network, so in a fixed number of passes.

Each edge is a barrier of height zero where it joins its ends, and infinite where it does not. Eliminating a
node joins its neighbours wherever it joined them both, and hands them its label. The least label of a
component so reaches its last node, and is handed back from there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._linalg.lanes import lane_count, spread, stack
from gasjax._linalg.laplacian import Graph
from gasjax._linalg.ordering import Elimination
from gasjax._linalg.terms import HostTerms, Terms, accumulate
from gasjax._physics.types import HostIndex, Mask, Values


class LabelSpans(NamedTuple):
    """Each term lowers its target to the sum of its two sources.

    They are rows of one array: each node's label, each edge's barrier, and each pair's barrier.
    """

    forward: Any
    core: Any
    backward: Any


def label_terms(
    plan: Elimination, edges: HostIndex, tail: HostIndex, head: HostIndex, node_length: int, edge_length: int
) -> LabelSpans:
    """`edges` are the padded positions."""
    first_pair = node_length + edge_length
    apart = tail != head
    barriers = node_length + edges[apart]
    # A barrier added to itself keeps its height.
    given = [first_pair + plan.pair_of(tail[apart], head[apart]), barriers, barriers]
    one, other = plan.products()
    is_once = one < other
    one = one[is_once]
    other = other[is_once]
    joined = [
        first_pair + plan.pair_of(plan.later[one], plan.later[other]),
        first_pair + one,
        first_pair + other,
    ]

    every_pair = first_pair + np.arange(len(plan.earlier))
    onward, onward_in_core = np.split(np.stack([plan.later, plan.earlier, every_pair]), [len(plan.round)], 1)
    back, back_in_core = np.split(np.stack([plan.earlier, plan.later, every_pair]), [len(plan.round)], 1)
    rounds = np.concatenate([np.full(len(barriers), -1), plan.round[one], plan.round])
    order = np.argsort(rounds, kind="stable")
    return LabelSpans(
        HostTerms(list(np.concatenate([given, joined, onward], axis=1)[:, order]), rounds[order]),
        HostTerms(list(np.concatenate([onward_in_core, back_in_core[:, ::-1]], axis=1))),
        HostTerms(list(back[:, ::-1]), plan.round[::-1]),
    )


def least_labels(pattern: tuple[Graph, LabelSpans], label: Values, joins: Mask) -> Values:
    """For each node, the least label that the edges in `joins` lead to. Arrays have lanes."""
    graph, spans = pattern

    def lowered(rows: Values, span: Any) -> Values:
        return accumulate(
            rows, Terms(graph.table, span), lambda now, read: read(now, 1) + read(now, 2), least=True
        )

    def through_core(state: tuple[Values, Mask]) -> tuple[Values, Mask]:
        before = jnp.sum(state[0][: len(label)])
        after = lowered(state[0], spans.core)
        return after, jnp.sum(after[: len(label)]) < before

    rows = stack(label, jnp.where(joins, 0.0, jnp.inf), jnp.full((graph.pairs, 1), jnp.inf))
    rows = lowered(spread(rows, lane_count((label, joins))), spans.forward)
    if len(graph.core):
        rows, _ = jax.lax.while_loop(lambda state: state[1], through_core, (rows, jnp.array(True)))
    return lowered(rows, spans.backward)[: len(label)]
