"""A network or a result as a FeatureCollection. What has no place on a map stands in its member "gasjax"."""

from typing import Any

import numpy as np

from gasjax._errors import notify
from gasjax._io import native
from gasjax._io.draft import Row
from gasjax._network.network import Network
from gasjax._network.schema import ARC_TABLES
from gasjax._report.document import strict

MEMBER = "gasjax"
FEATURE_TABLES = ("nodes", *ARC_TABLES)
DEGREES, PLANE = ("longitude", "latitude"), ("x", "y")

# Without this, a reader would take x and y for degrees.
_PLANE_SYSTEM = {"type": "name", "properties": {"name": 'LOCAL_CS["x and y",UNIT["metre",1]]'}}


def network_text(net: Network, document: Row) -> str:
    """`document` has the keys of the network file."""
    rest = {key: value for key, value in document.items() if key not in FEATURE_TABLES}
    rows = {table: [_flat(row) for row in document.get(table, ())] for table in FEATURE_TABLES}
    return _text(net, rows, {"format": native.FORMAT, "version": native.VERSION} | rest)


def result_text(net: Network, tables: dict[str, Any]) -> str:
    """`tables` are DataFrames, of which those by element have a row for each."""
    rows: dict[str, list[Row]] = {}
    for table in FEATURE_TABLES:
        found = strict(tables[table].to_dict("index")) if table in tables else {}
        rows[table] = [{"id": id_, **found.get(id_, {})} for id_ in net._topology.ids[table]]
    rest = {
        name: frame.reset_index().to_dict("records") for name, frame in tables.items() if name not in rows
    }
    return _text(net, rows, {"format": native.RESULT_FORMAT, "name": net.name} | strict(rest))


def _flat(row: Row) -> Row:
    """A GIS shows only flat properties as columns."""
    held = row.get("setpoint", {})
    row = row | ({"modes": " ".join(row["modes"])} if "modes" in row else {})
    return {k: v for k, v in row.items() if k != "setpoint"} | {f"setpoint_{k}": v for k, v in held.items()}


def _places(net: Network) -> tuple[tuple[str, str], list[list[float] | None]]:
    """Which keys the geometry is made of, and each node's place."""
    pairs = {
        keys: np.stack([np.asarray(getattr(net, key)) for key in keys], axis=1) for keys in (DEGREES, PLANE)
    }
    known = {keys: np.isfinite(points).all(axis=1) for keys, points in pairs.items()}
    keys = PLANE if known[PLANE].any() and not known[DEGREES].any() else DEGREES
    if keys == PLANE:
        notify(
            "no latitude and longitude are given, so the GeoJSON holds x and y, which no web map can place"
        )
    if missing := int(np.sum(~known[keys])):
        lacking = f"{missing} of {len(net.node_ids)} nodes have no {' and '.join(keys)}"
        notify(f"{lacking}, so they and their arcs have no geometry in the GeoJSON")
    return keys, [
        point if is_known else None for point, is_known in zip(pairs[keys].tolist(), known[keys], strict=True)
    ]


def _text(net: Network, rows: dict[str, list[Row]], member: Row) -> str:
    keys, places = _places(net)
    features = []
    for row, place in zip(rows["nodes"], places, strict=True):
        properties = {key: value for key, value in row.items() if not (place and key in keys)}
        features.append(_feature("node", properties, "Point", place))
    for table in ARC_TABLES:
        for row, ends in zip(rows[table], net._topology.ends[table].tolist(), strict=True):
            line = [places[node] for node in ends]
            names = {"id": row["id"], "from": net.node_ids[ends[0]], "to": net.node_ids[ends[1]]}
            features.append(_feature(table[:-1], names | row, "LineString", line if all(line) else None))
    top = {"type": "FeatureCollection"} | ({"crs": _PLANE_SYSTEM} if keys == PLANE else {})
    return native.object_text(top | {"features": features, MEMBER: member})


def _feature(kind: str, properties: Row, shape: str, coordinates: Any) -> Row:
    geometry = coordinates and {"type": shape, "coordinates": coordinates}
    return {"type": "Feature", "properties": {"kind": kind, **properties}, "geometry": geometry}
