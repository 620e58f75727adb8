import json

import geopandas
import numpy as np
import pytest
from pyproj import Geod

import gasjax
from tests.io.samples import CORE, EXTENDED, GASLIB, quiet

pytestmark = quiet


def placed(path):
    net = gasjax.load(path)
    steps = np.arange(len(net.node_ids))
    return net.replace(longitude=7 + steps / 7, latitude=51 - steps**2 / 99)


def feature(coordinates, shape=None, **properties):
    shape = shape or ("LineString" if isinstance(coordinates[0], list) else "Point")
    return {
        "type": "Feature",
        "properties": properties,
        "geometry": {"type": shape, "coordinates": coordinates},
    }


def loaded(tmp_path, *features, **members):
    document = {"type": "FeatureCollection", "features": features, **members}
    (tmp_path / "gis.geojson").write_text(json.dumps(document))
    return gasjax.load(tmp_path / "gis.geojson")


WELL, TOWN = (
    feature([7, 51], id="well", injection_kg_s=5),
    feature([8, 52], **{"Name": "town", "Demand (t/h)": 18}),
)
SIZE = {"diameter_in": 20, "roughness_mm": 0.02}


@pytest.mark.parametrize("path", [EXTENDED, GASLIB, "example:regional"])
def test_a_network_comes_back_whole_with_or_without_coordinates(tmp_path, path):
    partly = placed(path).replace(latitude={placed(path).node_ids[0]: None})
    for net in (gasjax.load(path), placed(path), partly):
        gasjax.save(net, tmp_path / "net.geojson")
        assert gasjax.load(tmp_path / "net.geojson") == net


def test_geopandas_opens_a_network_and_its_edits_come_back(tmp_path):
    net = placed(CORE)
    gasjax.save(net, tmp_path / "net.geojson")
    frame = geopandas.read_file(tmp_path / "net.geojson")
    nodes = frame[frame["kind"] == "node"]
    assert frame.crs.to_epsg() == 4326 and tuple(nodes["id"]) == net.node_ids
    np.testing.assert_array_equal(nodes.get_coordinates(), np.stack([net.longitude, net.latitude], axis=1))
    frame.loc[frame["id"] == "upper", "resistance"] = 0.5
    frame.to_file(tmp_path / "edited.geojson")
    expected, found = (
        n.to_tables()
        for n in (net.replace(resistance={"upper": 0.5}), gasjax.load(tmp_path / "edited.geojson"))
    )
    assert (found["pipes"], found["stations"]) == (expected["pipes"], expected["stations"])


def test_x_and_y_are_not_passed_off_as_degrees(tmp_path):
    with pytest.warns(gasjax.Notice, match="no web map can place"):
        gasjax.save(gasjax.example("regional"), tmp_path / "net.geojson")
    frame = geopandas.read_file(tmp_path / "net.geojson")
    assert not frame.crs.is_geographic and frame.geometry.notna().all()


def test_a_result_is_written_but_not_taken_for_a_network(tmp_path):
    state = gasjax.simulate(placed(CORE))
    gasjax.save(state, tmp_path / "state.geojson", units="kPa")
    frame = geopandas.read_file(tmp_path / "state.geojson").set_index("kind")
    assert frame.loc["node", "pressure_kpa"].to_numpy() == pytest.approx(100 * state.pressure_bar)
    assert frame.loc["pipe", "flow_kg_s"].to_numpy() == pytest.approx(state.pipe_flow_kg_s)
    with pytest.raises(gasjax.InputError, match="holds results"):
        gasjax.load(tmp_path / "state.geojson")


def test_the_lines_of_a_gis_are_joined_and_measured(tmp_path):
    first = feature([[7.000001, 51], [7.2, 51.5], [7.5, 51.5]], owner="us", **SIZE)
    second = feature([[[7.5, 51.5], [8, 52]]], "MultiLineString", length_km=70, **SIZE)
    with pytest.warns(gasjax.Notice) as said:
        net = loaded(tmp_path, WELL, TOWN, first, second)
    assert [(row["from"], row["to"]) for row in net.to_tables()["pipes"]] == [
        ("well", "junction 1"),
        ("junction 1", "town"),
    ]
    along = Geod(ellps="WGS84").line_length([7, 7.2, 7.5], [51, 51.5, 51.5]) / 1000
    assert np.asarray(net.length_km) == pytest.approx([along, 70], rel=3e-3)
    assert np.asarray(net.injection_kg_s) == pytest.approx([5, -5, 0])
    assert np.asarray(net.diameter_mm) == pytest.approx(508)
    assert all(
        word in " ".join(str(item.message) for item in said)
        for word in ("'owner'", "no length", "become nodes")
    )


def test_projected_coordinates_become_x_and_y(tmp_path):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::25832"}}
    assert np.asarray(loaded(tmp_path, feature([4e5, 57e5], id="a"), crs=crs).y).tolist() == [57e5]


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (feature([[7, 51], [7.9, 52]], **SIZE), "feature 3: its end at .* meets no point"),
        (feature([4e5, 57e5]), "no longitude and latitude"),
        (feature([7, "51"]), "pairs of finite numbers"),
        (feature([7.5, 51], kind="station"), "a station is a LineString"),
        (feature([[[7, 51], [8, 52]]] * 2, "MultiLineString"), "2 parts"),
        (feature([[7, 51], [8, 52]]), "feature 3: pipe 'pipe 3'.*diameter"),
        (feature([7.5, 51], demand=5), "'demand'.*unit is missing"),
        ("point", "a feature is a set of keys"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, odd, message):
    with pytest.raises(gasjax.InputError, match=message):
        loaded(tmp_path, WELL, TOWN, odd)
