"""Mapping with the scenarios last, against `jax.vmap`; components, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import gasjax
from gasjax._launch.call import call
from gasjax._launch.padding import padding_of
from gasjax._model.regions import regions
from gasjax._programs.blockwise import map_in_blocks
from gasjax._programs.serial import serial_loop
from gasjax._programs.target import tracing_for
from tests.reference.generate import GAS

ROWS = np.array([3, 0, 3, 5, 1, 3, 0])
SHARED = np.linspace(1, 2, 6)


def slices(x):
    table = jnp.outer(x, SHARED).T.reshape(4, 9)
    stacked = jnp.stack([jnp.pad(x, 1)[::2], jnp.tile(x[:2], 2), jnp.cumsum(x)[::-1][:4]])
    return table.sum(axis=1), table.max(), jnp.any(table > 1, axis=0), stacked, jnp.argmin(x), SHARED + 1


def scattered(x):
    own_rows = jnp.argsort(x) // 2
    return (
        x[ROWS],
        jnp.zeros(6).at[ROWS].add(x[ROWS] * np.arange(7)),
        jnp.ones((2, 4)).at[:, ROWS[:6]].add(jnp.stack([x, -x]), mode="drop"),
        jax.ops.segment_sum(x, own_rows, 4),
        jax.lax.dynamic_slice(x, (own_rows[0],), (2,)),
        jnp.asarray(SHARED).at[ROWS[:6]].min(x),
    )


def loops(x):
    halved = jax.lax.while_loop(lambda now: now[0].max() > 0.05, lambda now: (now[0] / 2, now[1] + 1), (x, 0))
    chosen = jax.lax.switch((3 * x[0]).astype(int), [jnp.sin, jnp.sqrt, jnp.zeros_like], x)
    scanned = jax.lax.scan(lambda total, row: (total * row + x[1], total), 1.0, SHARED, reverse=True)
    # The first pass reads nothing of the scenario, and the later ones do.
    late = jax.lax.fori_loop(0, 3, lambda _, pair: (pair[1], x[2]), (0.0, 0.0))
    return halved, chosen, scanned, late


def solves(x):
    matrix = jnp.diag(2 + x) + jnp.outer(x, x)
    return jnp.linalg.solve(matrix, SHARED), jnp.linalg.cholesky(matrix), matrix @ x


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("function", [slices, scattered, loops, solves])
def test_each_scenario_gets_what_vmap_gives_it(function, platform):
    x = np.random.default_rng(0).uniform(0, 1, (11, 6))
    with tracing_for(platform):
        found = jax.jit(lambda x: map_in_blocks(function, x, 11, 4))(x)
    expected = jax.jit(jax.vmap(function))(x)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("rows", [1, 6])
def test_a_routine_of_constants_or_of_one_row_does_not_abort_the_compiler(rows):
    def summed(values, table):
        def add(position, values):
            return values + jax.lax.dynamic_slice_in_dim(values, table[position], 1)

        return serial_loop(np.int32(0), np.int32(2), add, values)

    values, table = jnp.ones((rows, 3)), jnp.zeros(2, dtype=int)
    np.testing.assert_array_equal(jax.jit(summed)(values, table), 4 * values)
    np.testing.assert_array_equal(jax.jit(lambda: summed(values, table))(), 4 * values)


def labels(data, joins):
    return regions(data.structure, joins)


# A hundred nodes with so many edges leave a dense core.
@pytest.mark.parametrize(("nodes", "edges"), [(30, 45), (100, 700)])
@given(st.integers(0, 2**32 - 1))
def test_each_node_gets_the_first_node_of_its_component(nodes, edges, seed):
    random = np.random.default_rng(seed)
    tail = random.integers(nodes, size=edges)
    head = (tail + random.integers(1, nodes, size=edges)) % nodes
    net = gasjax.Network.from_tables(
        [{"id": str(node)} for node in range(nodes)],
        [{"id": f"p{k}", "from": str(tail[k]), "to": str(head[k]), "resistance": 1} for k in range(edges)],
        gas=GAS,
    )
    structure = padding_of(net._topology).structure
    assert bool(len(structure.graph.core)) == (nodes == 100)
    joins = np.zeros(len(structure.graph.tail), dtype=bool)
    joins[:edges] = is_kept = random.random(edges) < random.uniform(0.3, 1.5) * nodes / edges
    graph = sparse.coo_array((np.ones(is_kept.sum()), (tail[is_kept], head[is_kept])), (nodes, nodes))
    _, component = connected_components(graph, directed=False)
    first = np.unique(component, return_index=True)[1][component]
    np.testing.assert_array_equal(call(labels, net, joins)[:nodes], first)
