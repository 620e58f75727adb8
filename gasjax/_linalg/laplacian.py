"""A linearised network, solved by eliminating first the flows and then the nodes.

With the flows gone, each column of the node matrix sums to that node's conductance to the ground, and is
negative off the diagonal. So each pivot is a sum of positive numbers (Grassmann, Taksar and Heyman), and the
factors are accurate to rounding in any order, however far the slopes lie apart.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve

from gasjax._linalg.lanes import in_lanes, lane_count, spread, stack, take, total
from gasjax._linalg.ordering import Elimination
from gasjax._linalg.terms import HostTerms, Read, Table, Terms, accumulate, add_rows
from gasjax._physics.types import Codes, HostIndex, Values

# A conductance to the ground so large that the node's potential cannot move.
PINNED = 1e60
_REFINEMENTS = 3

Pair = tuple[Values, Values]
"""Something for each edge, and something for each node."""


class Spans(NamedTuple):
    """Where each of a graph's loops lies in the table."""

    outflow: Any
    assembly: Any
    updates: Any
    forward: Any
    backward: Any
    core: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Graph:
    """Padded edges between padded nodes, with the plan of their elimination.

    The node matrix is one list of entries: for each pair that in the earlier node's column, for each pair
    that in its row, each node's conductance to the ground, and each node's pivot.
    """

    tail: Codes
    head: Codes
    core: Codes  # the nodes that are factorised as a dense block; spare places lie beyond the last node
    spans: Spans
    table: Table
    pairs: int = field(metadata={"static": True})

    def terms(self, name: str) -> Terms:
        return Terms(self.table, getattr(self.spans, name))

    @property
    def least_slope(self) -> float:
        """Relative to a typical one. A dense core subtracts, and so cannot bear as wide a range."""
        return 1e-11 if len(self.core) else 1e-16

    def outflow(self, start: Values, at_tail: Values, at_head: Values) -> Values:
        """`start`, plus what leaves each node by the tails of edges, less what arrives by their heads."""
        if start.ndim == 1:
            start = start.at[self.tail].add(at_tail, mode="promise_in_bounds", wrap_negative_indices=False)
            return start.at[self.head].add(-at_head, mode="promise_in_bounds", wrap_negative_indices=False)
        if at_tail is not at_head:
            return add_rows(self.terms("outflow"), start, stack(at_tail, -at_head))
        signs = jnp.array([[1.0], [-1.0]])
        start = spread(start, lane_count((start, at_tail)))
        return accumulate(start, self.terms("outflow"), lambda _, read: read(at_tail, 2) * read(signs, 3))


def graph_terms(
    plan: Elimination, edges: HostIndex, tail: HostIndex, head: HostIndex, lengths: tuple[int, int, int, int]
) -> Spans:
    """The lists of terms. `edges` are the padded positions; `lengths` count nodes, edges, pairs and core."""
    node_length, edge_length, pair_length, core_length = lengths
    first_ground, first_pivot = 2 * pair_length, 2 * pair_length + node_length

    def entries(row: HostIndex, column: HostIndex) -> tuple[HostIndex, HostIndex]:
        """(which, entry): what adds to a cell adds to these entries. A node's own row is its ground.

        A pivot is the sum of the node's conductance to the ground and the entries below it.
        """
        is_above = plan.rank[row] < plan.rank[column]
        entry = np.where(
            row == column, first_ground + column, plan.pair_of(row, column) + pair_length * is_above
        )
        counts = 2 - is_above
        which, targets = np.repeat(np.arange(len(row)), counts), np.repeat(entry, counts)
        targets[np.cumsum(counts)[~is_above] - 1] = first_pivot + column[~is_above]
        return which, targets

    ends, sides = np.concatenate([tail, head]), np.concatenate([edges, edge_length + edges])
    # An edge from a node to itself brings back what it takes.
    apart = np.tile(tail != head, 2)
    which, targets = entries(np.concatenate([head, tail])[apart], ends[apart])
    assembly = HostTerms([targets, sides[apart][which], sides[apart][which] % edge_length])

    one, other = plan.products()
    which, targets = entries(plan.later[one], plan.later[other])
    one, other = one[which], other[which]
    # A pair with itself would add to the diagonal, which is never stored: it passes the ground on instead.
    left = np.where(one == other, first_ground + plan.earlier[one], one)
    updates = HostTerms(
        [targets, left, pair_length + other, first_pivot + plan.earlier[one]], plan.round[one]
    )

    pairs = np.arange(len(plan.round))
    earlier, later = plan.earlier[pairs], plan.later[pairs]
    forward = HostTerms([later, earlier, pairs, pair_length + pairs], plan.round)
    backward = HostTerms([x[::-1] for x in (earlier, later, pair_length + pairs, pairs)], plan.round[::-1])

    pairs, places = np.arange(len(plan.round), len(plan.earlier)), np.arange(len(plan.core))
    column, row = (plan.rank[x[pairs]] - (len(plan.rank) - len(places)) for x in (plan.earlier, plan.later))
    cells = np.concatenate([row, column, row, places]) * core_length + np.concatenate(
        [column, row, row, places]
    )
    sources = np.concatenate([pairs, pair_length + pairs, pair_length + pairs, first_pivot + plan.core])
    core = HostTerms([cells, sources, np.arange(len(cells)) >= 2 * len(pairs)])  # type: ignore[list-item]
    outflow = HostTerms([ends, sides, sides % edge_length, sides // edge_length])
    return Spans(outflow, assembly, updates, forward, backward, core)


class Linear(NamedTuple):
    """For each edge, at_tail·x[tail] - at_head·x[head] - slope·flow. For each node, outflow + ground·x."""

    at_tail: Values
    at_head: Values
    slope: Values
    ground: Values


class Factors(NamedTuple):
    entries: Values
    inverse_pivots: Values
    core: tuple[Values, Values] | None


def factorise(graph: Graph, system: Linear) -> Factors:
    """A part that nothing ties to the ground has a pivot of exactly zero, and so gets NaN."""
    gains = stack(system.at_tail, system.at_head)
    conductance = 1 / system.slope
    entries = stack(jnp.zeros((2 * graph.pairs, 1)), system.ground, system.ground)
    entries = spread(entries, lane_count(system))
    entries = accumulate(
        entries, graph.terms("assembly"), lambda _, read: read(gains, 1) * read(conductance, 2)
    )
    entries = accumulate(
        entries, graph.terms("updates"), lambda now, read: read(now, 1) * read(now, 2) / read(now, 3)
    )
    inverse = 1 / entries[-len(system.ground) :]
    if not len(graph.core):
        return Factors(entries, inverse, None)
    size, signs = len(graph.core), jnp.array([[-1.0], [1.0]])
    matrix = spread(jnp.diag(1.0 * (graph.core >= len(inverse))).reshape(-1, 1), entries.shape[-1])
    matrix = accumulate(matrix, graph.terms("core"), lambda _, read: read(entries, 1) * read(signs, 2))
    dense = lu_factor(matrix.T.reshape(-1, size, size))
    return Factors(entries, inverse.at[graph.core].set(1.0, mode="drop"), dense)


def _substitute(graph: Graph, factors: Factors, right: Values, transposed: bool) -> Values:
    def gain(now: Values, read: Read) -> Values:
        return read(factors.entries, 3 if transposed else 2) * read(factors.inverse_pivots, 1) * read(now, 1)

    right = accumulate(spread(right, lane_count((right, factors.entries))), graph.terms("forward"), gain)
    if factors.core is not None:
        shared, own = len(factors.core[0]) == 1, right.at[graph.core].get(mode="fill", fill_value=0.0)
        solve_core = jax.vmap(partial(lu_solve, trans=int(transposed)))
        solved = solve_core(factors.core, own[None] if shared else own.T[:, :, None])
        right = right.at[graph.core].set(solved[0] if shared else solved[:, :, 0].T, mode="drop")
    return factors.inverse_pivots * accumulate(right, graph.terms("backward"), gain)


def _across(graph: Graph, system: Linear, x: Values, transposed: bool) -> Values:
    tail, head = take(x, graph.tail), take(x, graph.head)
    return tail - head if transposed else system.at_tail * tail - system.at_head * head


def _outflow(graph: Graph, system: Linear, start: Values, flow: Values, transposed: bool) -> Values:
    ends = (system.at_tail * flow, system.at_head * flow) if transposed else (flow, flow)
    return graph.outflow(start, *ends)


def solve(graph: Graph, system: Linear, factors: Factors, right: Pair, transposed: bool = False) -> Pair:
    """The flows and potentials. A flow carries the rounding error of the potentials over its slope."""
    edges, nodes = right
    loads = _outflow(graph, system, nodes, edges / system.slope, transposed)
    x = _substitute(graph, factors, loads, transposed)
    return (_across(graph, system, x, transposed) - edges) / system.slope, x


def solve_with_flows(graph: Graph, system: Linear, right: Pair, flow: Values) -> Pair:
    """`solve`, where the outflow of `flow` is still to be taken from the nodes' side. That saves a pass."""
    edges, nodes = right
    conductance = 1 / system.slope
    driven = edges * conductance - flow
    x = _substitute(graph, factorise(graph, system), graph.outflow(nodes, driven, driven), False)
    return (_across(graph, system, x, False) - edges) * conductance, x


def solve_once(graph: Graph, system: Linear, right: Pair) -> Pair:
    """`solve` for one scenario, without derivatives."""

    def in_all_lanes(graph: Graph, system: Linear, right: Pair) -> Pair:
        return solve(graph, system, factorise(graph, system), right)

    return in_lanes(in_all_lanes, graph, system, right)


def _solve_refined(transposed: bool, graph: Graph, system: Linear, damping: Values, right: Pair) -> Pair:
    damped = system._replace(slope=system.slope + damping)
    factors = factorise(graph, damped)

    def refine(_: int, state: tuple[Pair, Pair, Values]) -> tuple[Pair, Pair, Values]:
        (flow, x), (edges, nodes), _unused = state
        raw, x_change = solve(graph, damped, factors, (edges, nodes), transposed)
        # On a common grid the changes add up exactly, even where a huge one circles a loop of no resistance.
        coarse = 64 * total(jnp.abs(raw))
        change = (raw + coarse) - coarse
        edges = (edges - _across(graph, system, x_change, transposed)) + system.slope * change
        nodes = nodes - _outflow(graph, system, system.ground * x_change, change, transposed)
        return (flow + change, x + x_change), (edges, nodes), raw - change

    lanes = lane_count((system, damping, right))
    right = spread(right[0], lanes), spread(right[1], lanes)
    zero = jnp.zeros_like(right[0]), jnp.zeros_like(right[1])
    (flow, x), _, rest = jax.lax.fori_loop(0, _REFINEMENTS, refine, (zero, right, zero[0]))
    return flow + rest, x


def solve_exactly(graph: Graph, system: Linear, damping: Values, right: Pair) -> Pair:
    """`solve` to full accuracy, for one scenario, and differentiable to any order.

    `damping` is added to the slopes that are factorised, and the refinement takes it out again.
    """

    # One array, since JAX cannot transpose a solve if a part of its right side is a constant zero.
    def split(joined: Values) -> Pair:
        return joined[: len(graph.tail)], joined[len(graph.tail) :]

    def apply(unknowns: Values) -> Values:
        flow, x = split(unknowns)
        edges = _across(graph, system, x, False) - system.slope * flow
        return stack(edges, graph.outflow(system.ground * x, flow, flow))

    def inverse(transposed: bool, _: object, right: Values) -> Values:
        return stack(*in_lanes(partial(_solve_refined, transposed), graph, system, damping, split(right)))

    solvers = partial(inverse, False), partial(inverse, True)
    return split(jax.lax.custom_linear_solve(apply, stack(*right), *solvers))
