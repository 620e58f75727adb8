"""`gasjax.explore`: a map with zoom, hover and search. This file gathers its data, and map.js draws it."""

import json
from base64 import b64encode
from html import escape
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator

from gasjax._network.schema import ARC_TABLES, BY_TABLE, singular
from gasjax._report import display, text, wording
from gasjax._report.columns import rows_of
from gasjax._report.measures import significant
from gasjax._report.plots import draw
from gasjax._report.plots.positions import MIDDLE, Geometry
from gasjax._report.plots.scene import FILLS, Colouring, Scene
from gasjax._report.plots.subjects import measures_of, network_of, solved
from gasjax._report.results import Result
from gasjax._report.sensitivity import Sensitivities
from gasjax._report.web.frame import html_document

_SHADES = 64
_NODE_DATA = ("injection_kg_s", "pressure_min_bar", "pressure_max_bar", "height_m")
_PIPE_DATA = ("length_km", "diameter_mm")
_CONTROLS = """<div class="tools">
<span class="find">
<input type="search" placeholder="Search by id" aria-label="Search by id" autocomplete="off">
<ul role="listbox" hidden></ul></span>
<label>Colour <select></select></label>
<span class="zoom"><button data-zoom="2" title="Zoom in">+</button>
<button data-zoom="0.5" title="Zoom out">−</button>
<button data-zoom="0" title="Show the whole network">All</button></span>
</div>
<div class="view"><svg role="img" aria-label="Map of the network"></svg>
<div class="tip" role="status" hidden></div></div>
<div class="legend"></div>"""


class Map:
    """It shows itself in a notebook, and `gasjax.save(map, "map.html")` writes it."""

    def __init__(self, title: str, body: str) -> None:
        self._title, self.page = title, html_document(title, body, "alone")

    def _repr_html_(self) -> str:
        # The frame keeps the map's script and style apart from the notebook's.
        return (
            f'<iframe class="{text.NO_MATH}" sandbox="allow-scripts" title="{text.html_text(self._title)}" '
            f'style="width:100%;height:680px;border:0" srcdoc="{escape(self.page)}"></iframe>'
        )

    def __repr__(self) -> str:
        return f"<{self._title}: show it in a notebook, or save it as .html>"


def explore(subject: Any, *, color: Any = None, units: Any = None, coordinates: bool = True) -> Map:
    """The report's map of a network, a state, a plan or sensitivities, with zoom, hover and search.

    `color`, `units` and `coordinates` are as for `plot`.
    """
    net = network_of(subject)
    result = solved(subject, "map") if isinstance(subject, Result | Sensitivities) else None
    found = subject if isinstance(subject, Sensitivities) else None
    scene = Scene(net, result, measures_of(subject, units))
    title = f"Map of {text.printable(net.name) or 'the network'}"
    return Map(title, map_html(scene, found, color=color, units=units, coordinates=coordinates))


def map_html(
    scene: Scene, found: Sensitivities | None, color: Any = None, units: Any = None, coordinates: bool = True
) -> str:
    """The map's controls and data, and a picture that stands in for it in print and without scripts."""
    layers = [scene.by_key(*column) for column in scene.node_columns(found).items()]
    layers += scene.supply_shares().values()
    if np.ptp(heights := np.asarray(scene.net.height_m)):
        layers.append(scene.by_key("height_m", heights))
    if color is not None:
        first = scene.colouring(color, found)
        layers = [first, *(layer for layer in layers if layer.title != first.title)]
    data = _elements(scene, Geometry(scene.net, coordinates))
    data["layers"] = [_layer(layer) for layer in layers if np.isfinite(layer.values).any()]
    # No id can end the script element, because the text holds no "<" at all.
    embedded = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    subject = found or scene.result or scene.net
    kind = "network" if scene.result is None else "map"
    still = picture(subject, kind, "Map of the network", units=units, color=color, coordinates=coordinates)
    return (
        f'<div class="map">\n<div class="live" hidden>{_CONTROLS}</div>\n<div class="still">{still}</div>\n'
        f'<script type="application/json">{embedded}</script>\n</div>'
    )


def picture(subject: Any, kind: str, description: str, **options: Any) -> str:
    drawn = BytesIO()
    draw(subject, kind, **options).savefig(drawn, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{b64encode(drawn.getvalue()).decode()}"
    return f'<img alt="{text.html_text(description)}" src="{source}">'


def _elements(scene: Scene, geometry: Geometry) -> dict[str, Any]:
    """Coordinates run from 0 to 1 along the longer side, and downward as on a screen."""
    flip = geometry.stretch * [1, -1]
    origin, extent = (geometry.points * flip).min(axis=0), np.ptp(geometry.points * flip, axis=0).max() or 1.0
    points, middles = (
        ((places * flip - origin) / extent).round(7).tolist()
        for places in (geometry.points, geometry.curves[:, MIDDLE])
    )
    loads, flows = (_shares(values) for values in (scene.injection, scene.flows))
    roles = np.where(scene.is_supply, "entry", np.where(scene.is_loaded, "exit", "node"))
    by_table: dict[str, list[dict[str, Any]]] = {
        "nodes": [
            {"at": at, "shape": str(role), "size": abs(load)}
            for at, role, load in zip(points, roles, loads, strict=True)
        ]
    }
    for table, span in geometry.span.items():
        by_table[table] = [
            {
                "at": middles[arc],
                "ends": geometry.ends[arc].tolist(),
                "flow": flows[arc],
                "shape": table,
                "mode": mode,
                "idle": "out" if scene.is_out[arc] else "closed" if scene.is_closed[arc] else "",
            }
            for arc, mode in zip(range(span.start, span.stop), scene.modes[table], strict=True)
        ]
    headers = {table: _describe(scene, table, rows) for table, rows in by_table.items() if rows}
    _mark_limits(scene, by_table)
    largest = scene.measures.amount("flow_kg_s", np.abs(scene.flows).max(initial=0), "z,.1f")
    return {
        "elements": [row for rows in by_table.values() for row in rows],
        "headers": headers,
        "kinds": {table: singular(table) for table in headers},
        "fills": {mode or "": fill for mode, fill in FILLS.items()},
        "largestFlow": largest if scene.flows.any() else "",
    }


def _shares(values: np.ndarray) -> list[float]:
    return (values / (np.abs(values).max(initial=0) or 1.0)).round(5).tolist()


def _describe(scene: Scene, table: str, elements: list[dict[str, Any]]) -> list[str]:
    """Give each element its id and its row of cells, and return the headings of those."""
    net, measures = scene.net, scene.measures
    columns = {} if scene.result is None else rows_of(scene.result, table, measures, context=True).columns
    if table in ARC_TABLES:
        ends = np.array(net.node_ids, dtype=object)[net._topology.ends[table]]
        columns = {"from": ends[:, 0], "to": ends[:, 1]} | columns
    for item in BY_TABLE[table]:
        if item.name in (*_NODE_DATA, *_PIPE_DATA) and np.any(values := np.asarray(getattr(net, item.name))):
            columns.setdefault(item.key, measures.convert(item.key, values, table))
    shown = display.column_table("", net._topology.ids[table], columns, measures)
    header = text.headings(shown.header) if shown else []
    for row, (element, id_) in enumerate(zip(elements, net._topology.ids[table], strict=True)):
        found = shown.rows[row] if shown else ()
        cells = [text.cell(value, heading.spec) for value, heading in zip(found, header, strict=True)]
        element |= {"table": table, "id": text.printable(id_), "cells": cells[1:]}
    return [heading.words for heading in header[1:]]


def _mark_limits(scene: Scene, by_table: dict[str, list[dict[str, Any]]]) -> None:
    """A machine's limits stand at its station."""
    topology = scene.net._topology
    for ring, limits in (("broken", scene.broken), ("binding", scene.binding)):
        for limit in limits:
            table, row = limit.table, topology.row_of[limit.table][limit.id]
            element = (
                by_table["stations"][topology.machine_station[row]]
                if table == "machines"
                else by_table[table][row]
            )
            sentence = str(wording.converted_limit(scene.measures, limit))
            element.setdefault("ring", ring)
            element.setdefault("limits", []).append(
                text.printable(
                    sentence if table == "machines" else sentence.removeprefix(f"{limit.element}: ")
                )
            )


def _layer(colouring: Colouring) -> dict[str, Any]:
    norm: Any = colouring.norm
    shades = np.rint(np.asarray(norm(colouring.values)) * (_SHADES - 1))
    ticks = [tick for tick in MaxNLocator(5).tick_values(norm.vmin, norm.vmax) if 0 <= norm(tick) <= 1]
    return {
        "title": text.printable(colouring.title) or "your values",
        "palette": [to_hex(colour) for colour in colouring.cmap(np.linspace(0, 1, _SHADES))],
        "shades": [int(shade) if shade == shade else None for shade in shades.tolist()],
        "cells": [significant(value) if value == value else "-" for value in colouring.values.tolist()],
        "ticks": [[round(float(norm(tick)), 4), significant(round(tick, 12), 7)] for tick in ticks],
    }
