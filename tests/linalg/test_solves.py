"""The table-driven factorisations, against dense ones."""

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, milp, minimize

from gasjax._linalg import kkt, laplacian
from gasjax._linalg.forest import blocks, components
from gasjax._linalg.least_distance import shortest_within
from gasjax._linalg.ordering import plan_elimination
from gasjax._linalg.sizes import padded, rounded_up
from gasjax._linalg.terms import table_of

NODES, EDGES, PAIRS = 40, 80, 800
seeds = st.integers(0, 2**32 - 1)


def random_edges(random, nodes, extra):
    """A tree and further edges, among them twins and edges from a node to itself."""
    head = np.r_[np.arange(1, nodes), random.integers(nodes, size=extra)]
    return np.r_[random.integers(np.arange(1, nodes)), random.integers(nodes, size=extra)], head


def graph_of(nodes, tail, head):
    plan = plan_elimination(nodes, tail, head, may_leave_core=True)
    lists = laplacian.graph_terms(plan, np.arange(len(tail)), tail, head, (NODES, EDGES, PAIRS, 0))
    table, spans = table_of(lists, 40_000, is_unrolled=False)
    ends = padded(tail, EDGES, 0), padded(head, EDGES, 0)
    return laplacian.Graph(*ends, np.zeros(0, np.int32), laplacian.Spans(*spans), table, PAIRS)


@jax.jit
def both_ways(graph, system, right):
    factors = laplacian.factorise(graph, system)
    return [laplacian.solve(graph, system, factors, right, transposed) for transposed in (False, True)]


@pytest.mark.parametrize("lanes", [1, 16])
@given(seeds, st.integers(2, NODES), st.integers(0, 40))
def test_a_linear_network_and_its_transpose(lanes, seed, nodes, extra):
    random = np.random.default_rng(seed)
    tail, head = random_edges(random, nodes, extra)
    count, is_real = len(tail), np.arange(EDGES)[:, None] < len(tail)
    gains = np.where(is_real, random.uniform(0.5, 2, (2, EDGES, lanes)), 0.0)
    gains[1, :count][tail == head] = gains[0, :count][tail == head]
    ground = np.where((np.arange(NODES) == 0) | (np.arange(NODES) >= nodes), 3.0, 0.0)[:, None]
    system = laplacian.Linear(*gains, 10 ** random.uniform(-1, 1, (EDGES, lanes)), ground)
    right = is_real * random.normal(size=(EDGES, lanes)), random.normal(size=(NODES, lanes))
    at_tail, at_head, slope = (values[:count, -1] for values in system[:3])
    starts, ends = np.eye(nodes)[tail], np.eye(nodes)[head]
    of_edges = np.c_[-np.diag(slope), at_tail[:, None] * starts - at_head[:, None] * ends]
    dense = np.r_[of_edges, np.c_[(starts - ends).T, np.diag(ground[:nodes, 0])]]
    for matrix, (flow, x) in zip(
        (dense, dense.T), both_ways(graph_of(nodes, tail, head), system, right), strict=True
    ):
        expected = np.linalg.solve(matrix, np.r_[right[0][:count, -1], right[1][:nodes, -1]])
        np.testing.assert_allclose(np.r_[flow[:count, -1], x[:nodes, -1]], expected, rtol=1e-7, atol=1e-8)


def element(local):
    a, b, c = local
    return kkt.Outputs(jnp.sin(a * b) + c**2, jnp.stack([a * c - b, jnp.exp(a - b)]), jnp.stack([c * a, -c]))


@jax.jit
def sparse_and_dense(pattern, x, multiplier, weights, shift):
    found = []
    for coupled in (None, lambda x: (0.0, jnp.zeros(0))):
        *values, system = kkt.Program(pattern, [element], coupled).expand(x, multiplier)
        factors, is_definite = system.factorise(system.condensed(weights), shift)
        products = system.times(x), system.transposed_times(weights), system.hessian_times(x)
        found.append((is_definite, *values, *products, system.solve(factors, x)))
    return found


@given(seeds, st.sampled_from([0.0, 5.0, 200.0]))
def test_sparse_kkt_steps_are_the_dense_ones_with_the_same_inertia(seed, shift):
    random, count, shared = np.random.default_rng(seed), 12, 5
    # An element may read one variable twice, and some variables are not free.
    variables, rows = random.integers(20, size=(3, count)), random.integers(-1, shared, size=(2, count))
    group = kkt.HostGroup(variables, rows, np.array([[True, False, True], [False, False, True]]), count)
    pattern = kkt.plan_pattern([group], random.random(20) < 0.8, shared, is_exact=False)
    weights = 10 ** random.uniform(-1, 2, 2 * count + shared)
    sparse, dense = sparse_and_dense(
        pattern, random.normal(size=20), random.normal(size=len(weights)), weights, shift
    )
    assert sparse[0] == dense[0] and (dense[0] or shift < 200)
    for ours, theirs in list(zip(sparse, dense, strict=True))[1 : None if dense[0] else -1]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@given(seeds, st.integers(1, 30), st.integers(0, 40))
def test_components_and_blocks_are_those_of_networkx(seed, nodes, edges):
    tail, head = np.random.default_rng(seed).integers(nodes, size=(2, edges))
    tail, head = tail[tail != head], head[tail != head]
    graph = networkx.Graph(zip(tail.tolist(), head.tolist(), strict=True))
    graph.add_nodes_from(range(nodes))
    label = components(nodes, tail, head)
    assert [set(np.flatnonzero(label == k)) for k in range(label.max() + 1)] == sorted(
        networkx.connected_components(graph), key=min
    )
    members = (
        [k for k in range(len(tail)) if {tail[k], head[k]} <= part]
        for part in networkx.biconnected_components(graph)
    )
    block = blocks(nodes, tail, head)
    assert sorted(np.flatnonzero(block == k).tolist() for k in set(block) - {-1}) == sorted(
        edges for edges in members if len(edges) > 1
    )


@given(st.integers(1, 10**6))
def test_a_size_class_holds_its_network_and_wastes_little(count):
    length = rounded_up(count, 64)
    assert (
        count <= length <= max(128, (1.25 if count > 2048 else 1.5) * count)
        and rounded_up(length, 64) == length
    )


@given(seeds)
def test_the_shortest_vector_in_each_box_is_that_of_a_general_solver(seed):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(6, 3)))[0]
    low = random.normal(-1, 1, (12, 6))
    high = low + random.uniform(1, 4, low.shape)
    low[random.random(low.shape) < 0.2] = -np.inf
    vectors, is_found = shortest_within(basis, low, high)
    for vector, found, *box in zip(vectors, is_found, low, high, strict=True):
        within = LinearConstraint(basis, *box)
        start = milp(np.zeros(3), constraints=within, bounds=(-np.inf, np.inf))
        assert found == start.success
        if found:
            best = minimize(lambda x: x @ x, start.x, constraints=within, tol=1e-12)
            np.testing.assert_allclose(vector, basis @ best.x, atol=1e-4)
