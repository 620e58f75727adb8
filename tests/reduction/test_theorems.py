"""The paper's Theorems 1 to 4 on random networks."""

from functools import cache

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import gasjax
from gasjax._reduction.layout import layout_of
from tests.kernels import passive
from tests.reference.generate import GAS, random_case

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

seeds = st.integers(0, 2**32 - 1)
NODES, PIPES = 9, 15


def rank(matrix):
    return np.linalg.matrix_rank(matrix) if matrix.size else 0


def arcs(prefix, ends, **keys):
    return [{"id": f"{prefix}{k}", "from": f"n{i}", "to": f"n{j}", **keys} for k, (i, j) in enumerate(ends)]


@st.composite
def multigraphs(draw):
    """Any graph at all: in several parts, with parallel arcs, and with stations inside a subnetwork."""
    count = draw(st.integers(2, 12))
    ends = st.lists(st.integers(0, count - 1), min_size=2, max_size=2, unique=True).map(tuple)
    return count, draw(st.lists(ends, max_size=14)), draw(st.lists(ends, max_size=7))


def graph_of(count, ends):
    graph = nx.MultiGraph(ends)
    graph.add_nodes_from(range(count))
    return graph


def reduced(count, pipes, stations):
    nodes = [{"id": f"n{k}"} for k in range(count)]
    tables = nodes, arcs("p", pipes, resistance=1.0), arcs("s", stations)
    return gasjax.reduce(gasjax.Network.from_tables(*tables, gas=GAS))


@settings(max_examples=100)
@given(multigraphs())
def test_the_cycle_matrix_is_the_orthogonal_complement_of_the_incidence_matrix(graph):
    reduction, (count, pipes, _) = reduced(*graph), graph
    groups = {frozenset(f"n{k}" for k in group) for group in nx.connected_components(graph_of(count, pipes))}
    assert set(map(frozenset, reduction.subnetworks)) == groups
    assert not (reduction.B_f @ reduction.A_l.T).any()
    assert rank(reduction.A_f) == len(reduction.A_f) == count - len(groups)
    assert rank(reduction.B_f) == len(reduction.B_f) == len(pipes) - len(reduction.A_f)


@settings(max_examples=100)
@given(multigraphs())
def test_theorem_4_free_station_flows_equal_reduced_cycles(graph):
    reduction, (count, pipes, stations) = reduced(*graph), graph
    parts = nx.number_connected_components(graph_of(count, pipes + stations))
    cycles = len(stations) - len(reduction.subnetworks) + parts
    # The freedom of all flows under A·w = s, less what only goes round loops of pipes.
    free = len(stations) - rank(np.hstack([reduction.A_l, reduction.A_m])) + rank(reduction.A_l)
    assert free == cycles == reduction.reduced_cycles == rank(reduction.kernel) == reduction.kernel.shape[1]
    assert not (reduction.reduced_incidence @ reduction.kernel).any()
    assert reduction.case == (2 if cycles else 1)


@cache
def piped(shuffle):
    """One meshed graph. Other shuffles reorder its nodes and pipes, and turn some pipes round."""
    random = np.random.default_rng(0)
    ends = [(random.integers(k), k) for k in range(1, NODES)]
    ends += [random.choice(NODES, 2, replace=False) for _ in range(PIPES - len(ends))]
    random = np.random.default_rng(shuffle)
    sign = random.choice([1, -1], PIPES) if shuffle else np.ones(PIPES, dtype=int)
    pipes = arcs("p", [pair[::turn] for pair, turn in zip(ends, sign, strict=True)], resistance=1.0)
    nodes = [{"id": f"n{k}"} for k in range(NODES)]
    if shuffle:
        nodes, pipes = (list(random.permutation(rows)) for rows in (nodes, pipes))
    return gasjax.Network.from_tables(nodes, pipes, gas=GAS, flow_exponent=0.5), sign


def loaded(seed, exponent, shuffle=0, orders=4):
    random = np.random.default_rng(seed)
    loads = random.normal(0, 5, NODES) * (random.random(NODES) < 0.7)
    loads[0] -= loads.sum()
    return piped(shuffle)[0].replace(
        injection_kg_s={f"n{k}": load for k, load in enumerate(loads)},
        resistance={f"p{k}": 10 ** random.uniform(-orders, 0) for k in range(PIPES)},
        flow_exponent=exponent,
    )


def phi(net, flow):
    return np.asarray(net.resistance) * flow * np.abs(flow) ** float(net.flow_exponent)


exponents = st.sampled_from([0.0, 0.3, 0.85, 1.001, 2.0])


@settings(max_examples=150)
@given(seeds, exponents, st.sampled_from([1, 6, 13]))
def test_theorem_2_a_solution_exists_for_any_loads(seed, exponent, orders):
    net = loaded(seed, exponent, orders=orders).replace(setpoint_pressure_bar={"n0": 200})
    reduction, state = gasjax.reduce(net), gasjax.simulate(net)
    flow, _, converged = passive(net)
    assert converged
    # Flows are settled relative to what the pipes could carry, which is vast at the least resistances.
    balance = 1e-6 if orders == 13 else 1e-9
    for found in (state.pipe_flow_kg_s, np.asarray(flow)):
        np.testing.assert_allclose(reduction.A_l @ found, net.injection_kg_s, atol=balance)
        np.testing.assert_allclose(reduction.B_f @ phi(net, found), 0, atol=1e-8)


@settings(max_examples=10)
@given(seeds, exponents)
def test_theorem_1_scipy_finds_no_other_solution(seed, exponent):
    net = loaded(seed, exponent, orders=1)
    flow = gasjax.simulate(net, setpoint_pressure_bar={"n0": 200}).pipe_flow_kg_s
    loops = gasjax.reduce(net).B_f

    def energy(circulation):
        moved = flow + circulation @ loops
        return phi(net, moved) @ moved / (2 + exponent), loops @ phi(net, moved)

    start = np.random.default_rng(seed).normal(0, 10, len(loops))
    np.testing.assert_allclose(minimize(energy, start, jac=True, tol=1e-12).x, 0, atol=1e-3)


@given(seeds, exponents, st.integers(1, 2))
def test_theorem_1_the_same_flows_for_any_spanning_tree_and_arc_direction(seed, exponent, shuffle):
    net, other = loaded(seed, exponent), loaded(seed, exponent, shuffle)
    trees = [{own.pipe_ids[k] for k in layout_of(own._topology).forest.chords} for own in (net, other)]
    assert trees[0] != trees[1]
    order = [other.pipe_ids.index(name) for name in net.pipe_ids]
    turned = np.asarray(passive(other)[0])[order] * piped(shuffle)[1]
    np.testing.assert_allclose(turned, passive(net)[0], atol=1e-6)


@given(st.integers(1, 10**6), st.sampled_from([{}, {"cycles": 1, "parallel": 1, "inner": 1}]))
def test_theorem_3_flows_and_offsets_are_those_of_the_state_that_the_network_was_built_round(draw, shape):
    document, plan = random_case(3, nodes=16, loops=4, draw=draw, **shape)
    net = gasjax.Network.from_tables(**document)
    reduction, bar = gasjax.reduce(net), {name: row["pressure_bar"] for name, row in plan["nodes"].items()}
    stations = np.array([plan["stations"][name]["flow_kg_s"] for name in net.station_ids])
    assert reduction.reduced_cycles == len(shape)
    base = reduction.link_flows_kg_s()
    cycle_flows = np.linalg.lstsq(reduction.kernel, stations - base)[0]
    np.testing.assert_allclose(reduction.link_flows_kg_s(cycle_flows), stations, atol=1e-9)

    # The offsets differ by each pipe's own drop, so their sum is the same along every path.
    offset = dict(zip(net.node_ids, reduction.offsets_bar2(cycle_flows), strict=True))
    for pipe in document["pipes"]:
        flow = plan["pipes"][pipe["id"]]["flow_kg_s"]
        drop = pipe["resistance"] * flow * abs(flow)
        assert offset[pipe["from"]] - offset[pipe["to"]] == pytest.approx(drop, abs=1e-7)

    limits = dict(zip(net.node_ids, np.c_[net.pressure_min_bar, net.pressure_max_bar], strict=True))
    intervals = reduction.intervals_bar(cycle_flows)
    for nodes, reference, ends in zip(reduction.subnetworks, reduction.reference_ids, intervals, strict=True):
        assert offset[reference] == 0 and ends[0] <= bar[reference] <= ends[1]
        # At either end of its interval, the reference puts some node exactly at a limit and none beyond.
        room = np.array([(ends**2 + offset[node] - limits[node] ** 2) * [1, -1] for node in nodes])
        np.testing.assert_allclose(room.min(axis=0), 0, atol=1e-7)
