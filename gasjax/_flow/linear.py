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

from gasjax._flow.lanes import Read, accumulate, add_at, in_lanes, lane_count, spread, stack, take, total
from gasjax._physics.types import HostIndex, Values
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
        return add_at(start, np.concatenate([self.tail, self.head]), stack(at_tail, -at_head))


class Linear(NamedTuple):
    """For each edge, at_tail·x[tail] - at_head·x[head] - slope·flow. For each node, outflow + leak·x."""

    at_tail: Values
    at_head: Values
    slope: Values
    leak: Values


class Factors(NamedTuple):
    entries: Values  # as `Elimination` lays them out
    core: tuple[Values, Values] | None


def factorise(graph: Graph, system: Linear) -> Factors:
    """A part that nothing ties to the ground has a pivot of exactly zero, and so gets NaN."""
    plan, tail, head = graph.plan, graph.tail, graph.head
    which, targets = plan.entries(np.concatenate([head, tail]), np.concatenate([tail, head]))
    # An edge from a node to itself brings back what it takes.
    kept = np.tile(tail != head, 2)[which]
    conductances = stack(system.at_tail / system.slope, system.at_head / system.slope)
    entries = spread(stack(jnp.zeros((plan.first_leak, 1)), system.leak, system.leak), lane_count(system))
    assembly = np.column_stack([targets[kept], which[kept]])
    entries = accumulate(entries, [assembly], lambda _, read: read(conductances, 1))
    entries = accumulate(entries, plan.updates, lambda now, read: read(now, 1) * read(now, 2) / read(now, 3))
    return Factors(entries, _factorise_core(plan, entries) if plan.core_size else None)


def _factorise_core(plan: Elimination, entries: Values) -> tuple[Values, Values]:
    size, count, first = plan.core_size, len(plan.earlier), sum(map(len, plan.rounds))
    earlier, later = (ends[first:] - (len(plan.rank) - size) for ends in (plan.earlier, plan.later))
    below, above = entries[first:count], entries[count + first : 2 * count]
    cells = np.r_[later * size + earlier, earlier * size + later, np.r_[later, :size] * (size + 1)]
    matrix = add_at(jnp.zeros((size * size, 1)), cells, stack(-below, -above, above, entries[-size:]))
    return lu_factor(matrix.T.reshape(-1, size, size))


def _substitute(plan: Elimination, factors: Factors, right: Values, transposed: bool) -> Values:
    sparse_count = len(plan.rank) - plan.core_size
    pivots = factors.entries[plan.first_pivot :][:sparse_count]
    inverse = stack(1 / pivots, jnp.ones((plan.core_size, 1)))
    column, row = (len(plan.earlier), 0) if transposed else (0, len(plan.earlier))
    forward = [np.c_[plan.later[pairs], plan.earlier[pairs], column + pairs] for pairs in plan.rounds]
    backward = [np.c_[plan.earlier[pairs], plan.later[pairs], row + pairs] for pairs in plan.rounds[::-1]]

    def gain(now: Values, read: Read) -> Values:
        return read(factors.entries, 2) * read(inverse, 1) * read(now, 1)

    right = spread(right, lane_count((right, inverse)))
    if factors.core is None:
        return inverse * accumulate(right, forward + backward, gain)
    right = accumulate(right, forward, gain)
    shared = len(factors.core[0]) == 1
    columns = right[sparse_count:][None] if shared else right[sparse_count:].T[:, :, None]
    solved = jax.vmap(partial(lu_solve, trans=int(transposed)))(factors.core, columns)
    right = stack(right[:sparse_count], solved[0] if shared else solved[:, :, 0].T)
    return inverse * accumulate(right, backward, gain)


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

    # One array, since JAX cannot transpose a solve if a part of its right side is a constant zero.
    def split(joined: Values) -> Pair:
        return joined[: len(graph.tail)], joined[len(graph.tail) :]

    def apply(unknowns: Values) -> Values:
        flow, x = split(unknowns)
        edges = _across(graph, system, x, False) - system.slope * flow
        return stack(edges, graph.outflow(system.leak * x, flow, flow))

    def inverse(transposed: bool, _: object, right: Values) -> Values:
        return stack(*in_lanes(partial(_solve_refined, graph, transposed), system, damping, split(right)))

    solvers = partial(inverse, False), partial(inverse, True)
    return split(jax.lax.custom_linear_solve(apply, stack(*right), *solvers))
