from io import BytesIO
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.collections import PolyCollection

import gasjax
from gasjax._report.plots.positions import curves, graph_layout, node_positions
from tests.report.sample import TABLES, TOWN, YARD, batch, network, state

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def lettering(figure):
    picture = BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="svg")
    # Labels with a halo are stored as outlines.
    labels = [text.get_text() for ax in figure.axes for text in ax.texts]
    return " ".join([*ElementTree.fromstring(picture.getvalue()).itertext(), *labels])


def test_the_map_shows_modes_and_broken_limits_and_keeps_ids_literal():
    words = lettering(gasjax.plot(state()))
    for expected in (TABLES["name"], "station, closed", "valve, open", "limit broken", "plain ×1.30"):
        assert expected in words
    assert r"[bold]\x1b[31m=é: max" in words


def test_an_arrow_points_with_the_flow_and_not_with_the_pipe():
    result = gasjax.State(network().replace(x=np.arange(9.0), y=0), state()._solution)
    (ax, _) = gasjax.plot(result).axes
    (heads,) = [item for item in ax.collections if type(item) is PolyCollection]
    assert heads.get_offsets().tolist() == [[1.5, 0]]
    tip = heads.get_paths()[0].vertices[0]
    assert result.pipe_flow_kg_s[0] < 0 < tip[0]


@pytest.mark.parametrize(("route", "nodes"), [(None, range(9)), (["e", YARD], [5, 4, 3, 2, 1])])
def test_the_route_passes_through_the_pressures(route, nodes):
    _, ax = pyplot.subplots()
    assert gasjax.plot(state(), "route", ax=ax, route=route) is ax.figure
    dots = next(line for line in ax.lines if line.get_marker() == "o")
    np.testing.assert_array_equal(dots.get_ydata(), state().pressure_bar[list(nodes)])


def test_the_machine_map_has_its_point_and_lines():
    ax = gasjax.plot(state(), "machine").axes[0]
    *_, surge, choke, point = (line.get_xydata() for line in ax.lines)
    assert point[0] == pytest.approx(
        state().machines.loc["turbo", ["volume_flow_m3_s", "head_kj_kg"]].to_list()
    )
    assert surge[:, 1] == pytest.approx(16 * surge[:, 0] ** 2, rel=5e-3)
    assert choke[:, 1] == pytest.approx(1.5 * choke[:, 0] ** 2, rel=5e-3)
    assert "greatest ratio" in lettering(gasjax.plot(network(), "machine", machine="piston"))


def test_the_spread_counts_broken_limits_among_the_solved():
    words = lettering(gasjax.plot(batch(1.0, 3.0, 0.9)))
    assert "2 scenarios (1 more failed)" in words
    assert " 100%" in words


def test_an_outlier_does_not_flatten_the_spread_of_fuel():
    states = batch(*[1.0, 0.9] * 20)
    fuel = states._solution.station_fuel_kw.copy()
    fuel[0] = [1e6, 0, 0]
    states = gasjax.State(states.network, states._solution._replace(station_fuel_kw=fuel))
    figure = gasjax.plot(states, quantity="fuel_kw")
    assert figure.axes[0].get_xlim()[1] < 1.1 * state().fuel_kw
    assert "1,000,000 kW" in lettering(figure)


def test_the_reduction_divides_one_axes():
    _, ax = pyplot.subplots()
    words = lettering(gasjax.plot(gasjax.reduce(gasjax.example("ring")), ax=ax))
    assert "15 nodes in 4 subnetworks" in words
    assert "case 2, 2 cycles" in words


@pytest.mark.parametrize("kind", ["network", "reduction"])
def test_a_single_node_can_be_drawn(kind):
    assert "1 node" in lettering(
        gasjax.plot(gasjax.Network.from_tables([{"id": "a"}], gas=TABLES["gas"]), kind)
    )


@pytest.mark.parametrize(
    ("subject", "options", "message"),
    [
        (network, {"kind": "pie"}, "choose from map"),
        (network, {"kind": "route"}, "needs the result"),
        (network, {"label": True}, "did you mean 'labels'"),
        (state, {"kind": "route", "route": ["wel", TOWN]}, "did you mean 'well'"),
        (state, {"kind": "marginal"}, "belongs to a plan"),
        (state, {"kind": "spread"}, "needs a batch"),
        (lambda: state(3.0), {}, "the status is infeasible"),
        (lambda: batch(1.0, 0.9), {"kind": "map"}, "one scenario"),
        (dict, {}, "cannot draw a dict"),
    ],
)
def test_a_picture_that_cannot_be_drawn_says_why(subject, options, message):
    with pytest.raises(gasjax.InputError, match=message):
        gasjax.plot(subject(), **options)
    assert not pyplot.get_fignums()


def test_a_missing_coordinate_lies_between_its_neighbours():
    x = np.arange(9.0)
    x[3] = np.nan
    assert node_positions(network().replace(x=x, y=0), True)[:, 0] == pytest.approx(np.arange(9), abs=0.2)


def test_the_origin_stands_for_no_place_only_if_all_else_lies_far_from_it():
    x = np.arange(9.0)
    assert node_positions(network().replace(x=x, y=0), True)[:, 0].tolist() == x.tolist()
    far = node_positions(network().replace(x=np.where(x == 3, 0, x + 50), y=0), True)
    assert far[:, 0] == pytest.approx(x + 50, abs=0.2)


def test_the_layout_unfolds_a_grid():
    index = np.arange(400).reshape(20, 20)
    pairs = [(index[:, :-1], index[:, 1:]), (index[:-1], index[1:])]
    points = graph_layout(400, np.concatenate([np.stack(pair, axis=-1).reshape(-1, 2) for pair in pairs]))
    apart = np.linalg.norm(points[:, None] - points, axis=-1)
    assert apart[~np.eye(400, dtype=bool)].min() > 0.5


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)).filter(lambda ends: ends[0] != ends[1])))
def test_no_two_nodes_or_arcs_coincide(pairs):
    ends = np.array(pairs, dtype=int).reshape(-1, 2)
    points = graph_layout(12, ends)
    assert np.isfinite(points).all()
    assert len(np.unique(points.round(3), axis=0)) == 12
    assert len(np.unique(curves(points, ends)[:, 4].round(9), axis=0)) == len(ends)
