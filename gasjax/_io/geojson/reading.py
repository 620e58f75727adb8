"""A network from a FeatureCollection: one that gasjax wrote, or the points and lines of a GIS."""

import re
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from gasjax._errors import InputError, name_some, notify
from gasjax._io import native
from gasjax._io.draft import Draft, Place, Row
from gasjax._io.geojson.properties import explained, key_of, with_our_keys
from gasjax._io.geojson.writing import DEGREES, FEATURE_TABLES, MEMBER, PLANE
from gasjax._io.tables import headers
from gasjax._io.tables.glossary import Glossary
from gasjax._io.tables.sheets import sheet_named
from gasjax._network.schema import ARC_TABLES
from gasjax._network.values import shown

_TYPES = ("FeatureCollection", "Feature", "GeometryCollection", "Point", "LineString", "Polygon")
_KIND_KEYS = ("kind", "type", "table", "element")
_IN_DEGREES = re.compile(r"CRS:?8[34]|\b(4326|4258|4269|4283|7844)\b")
_EARTH_RADIUS_KM = 6371.0088
# A line ends at a point if it comes this near: about a metre, in degrees and in the units of a projection.
_SNAP = {DEGREES: 1e-5, PLANE: 1.0}


class _Feature(NamedTuple):
    table: str
    row: Row
    path: np.ndarray  # (vertices, 2): one for a point, and none without a geometry
    place: Place


def is_geojson(document: Any) -> bool:
    return isinstance(document, dict) and document.get("type") in _TYPES


def read(document: Row, name: str, glossary: Glossary) -> Draft:
    if document["type"] != "FeatureCollection" or not isinstance(document.get("features"), list):
        raise InputError("a network in GeoJSON is a FeatureCollection, with a list of points and lines", name)
    own = document.get(MEMBER)
    if own is not None:
        if not isinstance(own, dict):
            raise InputError(f'"{MEMBER}" must be a set of keys, not {shown(own)}', name)
        if own.get("format") == native.RESULT_FORMAT:
            raise InputError(native.RESULTS_HINT, name)
        native.check_version(own, name)
        if repeated := [table for table in FEATURE_TABLES if table in own]:
            raise InputError(f'{name_some(repeated)} belong among the features, not in "{MEMBER}"', name)
    draft = Draft(name, own or {})
    keys = PLANE if document.get("crs") and not _IN_DEGREES.search(str(document["crs"])) else DEGREES
    features = _features(document["features"], draft, keys, glossary)
    left_out: dict[str, None] = {}
    refused: dict[str, Place] = {}
    for at, item in enumerate(features):
        for title in item.row:
            if (found := headers.meaning(item.table, title)) and found.basis:
                draft.state_basis(found.basis, title, Place(name))
        try:
            features[at] = item._replace(row=with_our_keys(item.table, item.row, left_out))
        except ValueError as error:
            # A fault in a property's name is in every feature that has it, and is said once.
            refused.setdefault(str(error), item.place)
    for text, place in refused.items():
        draft.problems.add(place, text)
    draft.problems.raise_any()
    if left_out and own is not None:
        raise InputError([f"unknown property {shown(title)}" for title in left_out], name)
    if left_out:
        notify(f"{name}: the properties {name_some(left_out, 12)} mean nothing to gasjax, and are left out")
    _name_the_nameless(features)
    features += _join_ends(features, draft, keys)
    for table, row, path, place in features:
        if table == "nodes" and len(path):
            row |= dict(zip(keys, path[0].tolist(), strict=True))
        draft.add(table, row, place)
    if keys == DEGREES:
        _measure_pipes([item for item in features if item.table == "pipes"], draft)
    draft.problems.raise_any()
    return draft


def _features(given: list[Any], draft: Draft, keys: tuple[str, str], glossary: Glossary) -> list[_Feature]:
    found, areas = [], 0
    for number, feature in enumerate(given, 1):
        place = Place(draft.source, f"feature {number}")
        try:
            if not isinstance(feature, dict) or not isinstance(feature.get("properties") or {}, dict):
                raise ValueError("a feature is a set of keys, and so are its properties")
            shape, path = _geometry(feature.get("geometry"), keys)
            if "Polygon" in shape:
                areas += 1
                continue
            row = explained(feature.get("properties") or {}, glossary)
            table = _table(row, shape)
            if "id" in feature and not any(key_of(table, title) == "id" for title in row):
                row["id"] = feature["id"]
            found.append(_Feature(table, row, path, place))
        except ValueError as error:
            draft.problems.add(place, str(error))
    if areas:
        notify(f"{draft.source}: {areas} polygons are left out")
    return found


def _geometry(geometry: Any, keys: tuple[str, str]) -> tuple[str, np.ndarray]:
    if geometry is None:
        return "", np.zeros((0, 2))
    shape, vertices = (
        (geometry.get("type"), geometry.get("coordinates")) if isinstance(geometry, dict) else ("", 0)
    )
    if shape in ("Polygon", "MultiPolygon"):
        return shape, np.zeros((0, 2))
    if shape in ("MultiPoint", "MultiLineString") and isinstance(vertices, list):
        if len(vertices) != 1:
            raise ValueError(f"its {shape} has {len(vertices)} parts: merge them, or make each a feature")
        shape, vertices = shape.removeprefix("Multi"), vertices[0]
    if shape not in ("Point", "LineString"):
        raise ValueError(f"its geometry must be a Point or a LineString, not {shown(shape or geometry)}")
    vertices = [vertices] if shape == "Point" else vertices
    if (
        not isinstance(vertices, list)
        or len(vertices) < 1 + (shape != "Point")
        or not all(map(_is_place, vertices))
    ):
        raise ValueError(f"the coordinates of its {shape} must be pairs of finite numbers")
    path = np.array([vertex[:2] for vertex in vertices], dtype=float)
    if keys == DEGREES and (np.abs(path) > (180, 90)).any():
        raise ValueError(
            f"{shown(vertices[0][:2])} is no longitude and latitude: export it in EPSG:4326, or with its crs"
        )
    return shape, path


def _is_place(vertex: Any) -> bool:
    is_pair = isinstance(vertex, list) and len(vertex) >= 2
    return is_pair and all(type(v) in (int, float) and abs(v) < 1e300 and isfinite(v) for v in vertex[:2])


def _table(row: Row, shape: str) -> str:
    """The table that a property such as `kind` names, which is then taken out; or else that of the shape."""
    for title, value in row.items():
        table = sheet_named(value) if title.lower() in _KIND_KEYS and isinstance(value, str) else None
        if table in FEATURE_TABLES:
            if shape and (table == "nodes") != (shape == "Point"):
                raise ValueError(
                    f"it is a {shape}, but a {value} is a {'Point' if table == 'nodes' else 'LineString'}"
                )
            del row[title]
            return str(table)
    is_line = shape == "LineString" or (not shape and any(key_of("pipes", title) == "from" for title in row))
    return "pipes" if is_line else "nodes"


def _name_the_nameless(features: list[_Feature]) -> None:
    for table, row, _, place in features:
        row.setdefault("id", f"{table[:-1].replace('_', ' ')} {place.spot.split()[-1]}")


def _join_ends(features: list[_Feature], draft: Draft, keys: tuple[str, str]) -> list[_Feature]:
    """Give each line without `from` or `to` the point at that end. Returns nodes where only lines meet."""
    ends = [
        (item, end, item.path[at])
        for item in features
        for end, at in (("from", 0), ("to", -1))
        if item.table in ARC_TABLES and len(item.path) and end not in item.row
    ]
    if not ends:
        return []
    # Its import takes longer than reading most files.
    from scipy.spatial import KDTree

    points = [item for item in features if item.table == "nodes" and len(item.path)]
    tree = KDTree([item.path[0] for item in points] + [vertex for *_, vertex in ends])
    junctions: dict[int, _Feature] = {}
    for item, end, vertex in ends:
        near = sorted(tree.query_ball_point(vertex, _SNAP[keys]))
        nodes = [points[at].row["id"] for at in near if at < len(points)]
        if len(nodes) > 1:
            draft.problems.add(item.place, f"{name_some(nodes)} all lie at its end: give it `{end}`")
        elif nodes:
            item.row[end] = nodes[0]
        elif len(near) > 1:
            new = _Feature("nodes", {"id": f"junction {len(junctions) + 1}"}, vertex[None], item.place)
            item.row[end] = junctions.setdefault(near[0], new).row["id"]
        else:
            cause = f"its end at {shown(vertex.tolist())} meets no point and no other line's end"
            draft.problems.add(item.place, f"{cause}: snap it to one, or give it `{end}`")
    if junctions:
        notify(f"{draft.source}: lines meet without a point at {len(junctions)} places, which become nodes")
    return list(junctions.values())


def _measure_pipes(pipes: list[_Feature], draft: Draft) -> None:
    """A pipe with neither a length nor a resistance is as long as its line."""
    measured = []
    for _, row, path, _ in pipes:
        if len(path) and "resistance" not in row and not any(key.startswith("length_") for key in row):
            longitude, latitude = np.radians(path).T
            across = np.cos(latitude[:-1]) * np.cos(latitude[1:]) * np.sin(np.diff(longitude) / 2) ** 2
            haversine = np.minimum(np.sin(np.diff(latitude) / 2) ** 2 + across, 1)
            row["length_km"] = float(2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine)).sum())
            measured.append(row["id"])
    if measured:
        draft.caveat(
            f"no length is given for the pipes {name_some(measured)}; using that of their lines on the globe"
        )
