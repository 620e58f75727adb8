"""The paper's own example, with its matrices as they are printed."""

import numpy as np
import pytest

import gasjax

A_L = [
    [0, 0, 0, 0, 0, 0],
    [1, 0, 0, 0, 0, 0],
    [-1, 0, 0, 0, 0, 0],
    [0, 1, 0, 0, 0, 0],
    [0, -1, 1, 1, 0, 0],
    [0, 0, -1, 0, 0, 0],
    [0, 0, 0, -1, 0, 0],
    [0, 0, 0, 0, 1, 0],
    [0, 0, 0, 0, -1, 1],
    [0, 0, 0, 0, 0, -1],
]
# The paper's text has the other sign. Its printed matrix, and A·w = s, have this one.
A_M = [[1, 0, 0], [-1, 0, 0], [0, 1, 1], [0, -1, 0], *[[0, 0, 0]] * 3, [0, 0, -1], *[[0, 0, 0]] * 2]


@pytest.fixture(scope="module")
def reduction():
    return gasjax.reduce(gasjax.example("figure-1"))


def test_the_matrices(reduction):
    assert reduction.A_l.tolist() == A_L and reduction.A_m.tolist() == A_M
    assert reduction.A_f.tolist() == [A_L[row] for row in (2, 4, 5, 6, 8, 9)]
    assert reduction.B_f.shape == (0, 6) and reduction.kernel.shape == (3, 0)
    assert reduction.reduced_incidence.tolist() == [[1, 0, 0], [-1, 1, 1], [0, -1, 0], [0, 0, -1]]


def test_the_subnetworks_and_sizes(reduction):
    assert reduction.subnetworks == (("1",), ("2", "3"), ("4", "5", "6", "7"), ("8", "9", "10"))
    assert reduction.reference_ids == ("1", "2", "4", "8")
    assert (reduction.case, reduction.size_before, reduction.size_after) == (1, 19, 5)
    assert list(reduction.reduced_graph.edges) == [(0, 1, "CS1"), (1, 2, "CS2"), (1, 3, "CS3")]
    assert "case 1" in repr(reduction)


def test_flows_offsets_and_intervals(reduction):
    drop = np.asarray(reduction.network.resistance) * np.array([180, 100, 45, 55, 80, 50]) ** 2
    lost = np.array([0, 0, drop[0], 0, drop[1], *(drop[1] + drop[2:4]), 0, drop[4], drop[4] + drop[5]])
    np.testing.assert_allclose(reduction.link_flows_kg_s(), [180, 100, 80])
    np.testing.assert_allclose(reduction.offsets_bar2(), -lost, atol=1e-9)
    lowest = np.sqrt([40**2, 30**2 + lost[2], 45**2 + lost[5:7].max(), 45**2 + lost[9]])
    np.testing.assert_allclose(reduction.intervals_bar(), np.column_stack([lowest, [50, 62, 70, 70]]))


def test_what_cannot_be_reduced_is_named(reduction):
    net = reduction.network
    with pytest.raises(gasjax.InputError, match="out of balance at '1', '6'"):
        gasjax.reduce(net.replace(injection_kg_s={"6": -90}, setpoint_pressure_bar=None)).offsets_bar2()
    with pytest.raises(gasjax.InputError, match="must be 0 finite numbers"):
        reduction.link_flows_kg_s([1.0])
    with pytest.raises(gasjax.InputError, match="is a batch"):
        gasjax.reduce(net.replace(temperature_k=[280, 290])).intervals_bar()
    with pytest.raises(gasjax.InputError, match="needs a Network"):
        gasjax.reduce("net.json")
