"""The linearised network, solved by eliminating first the flows and then the nodes.

With the flows gone, each column of the node matrix sums to that node's leak and is negative off the
diagonal. So each pivot is a sum of positive numbers (Grassmann, Taksar and Heyman), and the factors
are accurate to rounding in any order, however far the slopes lie apart.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve

from gasjax._flow.lanes import add_at, in_lanes, lane_count, spread, stack, take, total
from gasjax._physics.types import HostIndex, Mask, Values
from gasjax._reduction.elimination import Elimination, plan_elimination

# A leak so large that the node's potential cannot move.
PINNED = 1e60
_REFINEMENTS = 3

Pair = tuple[Values, Values]
"""Something for each edge, and something for each node."""


@dataclass(frozen=True, eq=False)
class Graph:
    """Edges between nodes that are numbered in the order of their elimination."""

    tail: HostIndex
    head: HostIndex
    plan: Elimination

    @classmethod
    def of(cls, node_count: int, tail: HostIndex, head: HostIndex) -> "Graph":
        plan = plan_elimination(node_count, tail, head)
        return cls(plan.rank[tail], plan.rank[head], plan)

    @property
    def least_slope(self) -> float:
        """Relative to a typical one. A dense core subtracts, and so cannot bear as wide a range."""
        return 1e-11 if self.plan.core_size else 1e-16

    def outflow(self, start: Values, at_tail: Values, at_head: Values) -> Values:
        return add_at(add_at(start, self.tail, at_tail), self.head, -at_head)


class Linear(NamedTuple):
    """For each edge, at_tail·x[tail] - at_head·x[head] - slope·flow. For each node, outflow + leak·x."""

    at_tail: Values
    at_head: Values
    slope: Values
    leak: Values


class Factors(NamedTuple):
    lower: Values  # for each pair
    upper: Values
    inverse_pivot: Values  # zero where nothing ties a node to the ground
    core: tuple[Values, Values] | None

    @property
    def is_singular(self) -> Mask:
        return total(jnp.where(self.inverse_pivot == 0, 1.0, 0.0)) > 0


def factorise(graph: Graph, system: Linear) -> Factors:
    plan, lanes = graph.plan, lane_count(system)
    count = len(plan.earlier)
    entries = stack(jnp.zeros((2 * count, lanes)), system.leak, jnp.zeros((1, 1)))
    entries = add_at(entries, plan.entry(graph.head, graph.tail), system.at_tail / system.slope)
    entries = add_at(entries, plan.entry(graph.tail, graph.head), system.at_head / system.slope)

    def pivots(nodes: slice, pairs: slice) -> Values:
        leaks = entries[plan.leaks.start + nodes.start : plan.leaks.start + nodes.stop]
        return add_at(leaks, plan.earlier[pairs] - nodes.start, entries[pairs])

    inverses = []
    for step in plan.rounds:
        pivot = pivots(step.nodes, step.pairs)
        inverses.append(jnp.where(pivot == 0, 0.0, 1 / pivot))
        share = take(entries, step.left) * take(inverses[-1], step.pivot)
        entries = add_at(entries, step.target, share * take(entries, step.right))

    core = None
    if size := plan.core_size:
        earlier, later = (ends[plan.core_pairs] - plan.core.start for ends in (plan.earlier, plan.later))
        below, above = entries[plan.core_pairs], entries[count:][plan.core_pairs]
        diagonal = add_at(pivots(plan.core, plan.core_pairs), later, above)
        cells = np.concatenate([later * size + earlier, earlier * size + later, np.arange(size) * (size + 1)])
        matrix = add_at(jnp.zeros((size * size, lanes)), cells, stack(-below, -above, diagonal))
        core = lu_factor(matrix.T.reshape(lanes, size, size))
    inverse = stack(*inverses, jnp.ones((size, 1)))
    of_pair = take(inverse, plan.earlier)
    return Factors(entries[:count] * of_pair, entries[count : 2 * count] * of_pair, inverse, core)


def _substitute(plan: Elimination, factors: Factors, right: Values, transposed: bool) -> Values:
    lower, upper = (factors.upper, factors.lower) if transposed else (factors.lower, factors.upper)
    for step in plan.rounds:
        earlier, later = plan.earlier[step.pairs], plan.later[step.pairs]
        right = add_at(right, later, lower[step.pairs] * take(right, earlier))
    right = right * factors.inverse_pivot
    if factors.core is not None:
        shared = len(factors.core[0]) == 1
        columns = right[plan.core][None] if shared else right[plan.core].T[:, :, None]
        solved = jax.vmap(partial(lu_solve, trans=int(transposed)))(factors.core, columns)
        right = stack(right[: plan.core.start], solved[0] if shared else solved[:, :, 0].T)
    for step in reversed(plan.rounds):
        earlier, later = plan.earlier[step.pairs], plan.later[step.pairs]
        right = add_at(right, earlier, upper[step.pairs] * take(right, later))
    return right


def _across(graph: Graph, system: Linear, x: Values, transposed: bool) -> Values:
    tail, head = take(x, graph.tail), take(x, graph.head)
    return tail - head if transposed else system.at_tail * tail - system.at_head * head


def _outflow(graph: Graph, system: Linear, start: Values, flow: Values, transposed: bool) -> Values:
    ends = (system.at_tail * flow, system.at_head * flow) if transposed else (flow, flow)
    return graph.outflow(start, *ends)


def solve(graph: Graph, system: Linear, factors: Factors, right: Pair, transposed: bool = False) -> Pair:
    """The flows and potentials. A flow carries the rounding error of the potentials over its slope."""
    edges, nodes = right
    x = _substitute(
        graph.plan, factors, _outflow(graph, system, nodes, edges / system.slope, transposed), transposed
    )
    return (_across(graph, system, x, transposed) - edges) / system.slope, x


def _solve_refined(graph: Graph, transposed: bool, system: Linear, damping: Values, right: Pair) -> Pair:
    damped = system._replace(slope=system.slope + damping)
    factors = factorise(graph, damped)

    def refine(_: int, state: tuple[Pair, Pair, Values]) -> tuple[Pair, Pair, Values]:
        (flow, x), (edges, nodes), _unused = state
        raw, x_change = solve(graph, damped, factors, (edges, nodes), transposed)
        # On a common grid the changes add up exactly, even where a huge one circles a loop of no resistance.
        coarse = 64 * total(jnp.abs(raw))
        change = (raw + coarse) - coarse
        edges = (edges - _across(graph, system, x_change, transposed)) + system.slope * change
        nodes = nodes - _outflow(graph, system, system.leak * x_change, change, transposed)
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

    def apply(unknowns: Pair) -> Pair:
        flow, x = unknowns
        edges = _across(graph, system, x, False) - system.slope * flow
        return edges, graph.outflow(system.leak * x, flow, flow)

    def inverse(transposed: bool, _: object, right: Pair) -> Pair:
        return in_lanes(partial(_solve_refined, graph, transposed), system, damping, right)

    return jax.lax.custom_linear_solve(apply, right, partial(inverse, False), partial(inverse, True))
