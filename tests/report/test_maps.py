import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection

import gasjax
from gasjax._physics.station import REVERSE
from tests.data import shared
from tests.report.sample import TOWN, batch, network, state
from tests.report.test_plots import close_figures, lettering  # noqa: F401

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def marker_boxes(ax):
    """In pixels, from the artists themselves."""
    scatters = [item for item in ax.collections if isinstance(item, PathCollection)]
    marks = [(item.get_offsets(), np.sqrt(item.get_sizes())) for item in scatters]
    marks += [(line.get_xydata(), line.get_markersize()) for line in ax.lines]
    for points, size in marks:
        centres, half = ax.transData.transform(points), np.reshape(size, (-1, 1)) / 2 * ax.figure.dpi / 72
        yield from np.hstack([centres - half, centres + half])


def gaslib_582():
    folder = shared("data", "gaslib", "GasLib-582")
    return gasjax.load(folder / "GasLib-582.net", folder / "GasLib-582.scn")


@pytest.mark.parametrize("subject", [state, lambda: gasjax.example("regional"), gaslib_582])
def test_every_supply_is_labelled_and_no_label_covers_a_marker(subject):
    subject = subject()
    ax = gasjax.plot(subject).axes[0]
    ax.figure.draw_without_rendering()
    net = getattr(subject, "network", subject)
    supplies = {
        id_ for id_, flow in zip(net.node_ids, np.asarray(net.injection_kg_s), strict=True) if flow > 0
    }
    assert supplies and supplies <= {text.get_text() for text in ax.texts}
    markers = np.array(list(marker_boxes(ax)))
    for text in ax.texts:
        box = text.get_window_extent().extents
        assert not np.all((box[:2] < markers[:, 2:]) & (box[2:] > markers[:, :2]), axis=1).any(), text


@pytest.mark.parametrize("west", [10, 179])
def test_at_sixty_degrees_north_a_degree_of_longitude_is_half_as_long(west):
    longitude = (west + np.arange(9) / 4 + 180) % 360 - 180
    ax = gasjax.plot(network().replace(longitude=longitude, latitude=59.5 + np.arange(9) / 8)).axes[0]
    corners = np.array([box[:2] + box[2:] for box in marker_boxes(ax)]) / 2
    width, height = np.ptp(corners, axis=0)
    assert width == pytest.approx(height, rel=0.01)


@pytest.mark.parametrize(
    ("options", "title", "span"),
    [
        ({"color": "injection_t_h", "units": "t/h"}, "injection, t/h", (-288, 288)),
        ({"color": pd.Series({TOWN: 0.25, "well": 1.0}, name="share")}, "share", (0.25, 1)),
    ],
)
def test_any_column_or_series_colours_the_nodes(options, title, span):
    _, bar = gasjax.plot(state(), **options).axes
    assert (bar.get_ylabel(), bar.get_ylim()) == (title, pytest.approx(span))


@pytest.mark.parametrize(
    ("color", "message"),
    [("presure_bar", "did you mean 'pressure_bar'"), ({"wel": 1}, "no node 'wel'"), ([1, 2], "all 9 nodes")],
)
def test_a_colour_that_fits_no_nodes_is_refused(color, message):
    with pytest.raises(gasjax.InputError, match=message):
        gasjax.plot(state(), color=color)
    assert not pyplot.get_fignums()


def test_the_route_is_drawn_in_the_units_asked_for():
    ax = gasjax.plot(state(), "route", units="kPag").axes[0]
    dots = next(line for line in ax.lines if line.get_marker() == "o")
    assert dots.get_ydata() == pytest.approx(100 * state().pressure_bar - 101.325)
    assert ax.get_ylabel() == "pressure, kPag"


def test_cut_off_nodes_outages_and_reversed_stations_are_shown():
    solution = jax.tree.map(np.array, state()._solution)
    solution.pressure_bar[-1], solution.link_mode[0] = np.nan, REVERSE
    result = gasjax.State(network().replace(control_valve_in_service=False), solution)
    assert all(
        word in lettering(gasjax.plot(result)) for word in ("cut off", "out of service", "station, reverse")
    )
    assert "from well to" in lettering(gasjax.plot(result, "route"))
    assert "1 node cut off" in repr(result) and "nan" not in repr(result)
    assert result.stations.loc["plain", "mode"] == "reverse"


def test_a_batch_is_drawn_by_date(tmp_path):
    (tmp_path / "days.csv").write_text(
        "scenario,injection_kg_s:well\n2031-01-03,80\n2031-01-01,240\n2031-01-02,72\n"
    )
    net = network().replace(**gasjax.load_scenarios(network(), tmp_path / "days.csv"))
    results = gasjax.State(net, batch(1.0, 3.0, 0.9)._solution)
    fuel, pressure = (ax.lines[0] for ax in gasjax.plot(results, "timeline").axes)
    assert list(pd.DatetimeIndex(fuel.get_xdata()).day) == [1, 2, 3]
    np.testing.assert_allclose(fuel.get_ydata(), [np.nan, state(0.9).fuel_kw, state().fuel_kw])
    np.testing.assert_allclose(pressure.get_ydata(), [np.nan, 50, 50])
    assert results.summary.loc["2031-01-02", ["tightest_node", "pressure_margin_bar"]].tolist() == [
        TOWN,
        pytest.approx(5),
    ]
    assert results.to_dict()["scenarios"][0]["scenario"] == "2031-01-03"
