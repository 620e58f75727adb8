"""Pressure along a route, between its limits."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes

from gasjax._errors import InputError
from gasjax._network.values import suggestion
from gasjax._physics.types import HostValues
from gasjax._report.columns import columns_of
from gasjax._report.measures import Measures
from gasjax._report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    Canvas,
    as_chart,
    entitle,
    key,
    legend_below,
    literal,
    settle,
)
from gasjax._report.plots.lettering import Label, Markers, place_labels
from gasjax._report.plots.subjects import solved
from gasjax._report.results import Result

_REGULATING = {"stations": ("station", ORANGE), "control_valves": ("control valve", "#7b3294")}


def draw_route(canvas: Canvas, subject: Any, route: Sequence[str] | None = None) -> None:
    result = solved(subject, "route")
    net, graph = result._source, _graph(result)
    nodes = _tightest_route(result, graph) if route is None else _through(result, graph, route)
    steps = [graph.edges[pair] for pair in pairwise(nodes)]
    measures = canvas.measures
    lengths = measures.convert("length_km", np.array([step["length"] for step in steps]))
    has_lengths = bool(np.isfinite(lengths).all() and lengths.sum() > 0)
    distance = np.concatenate([[0], np.cumsum(lengths if has_lengths else np.ones(len(steps)))])
    pressure = result.pressure_bar[nodes]
    if np.isnan(pressure).any():
        raise InputError(f"route: node {net.node_ids[nodes[np.isnan(pressure).argmax()]]!r} is cut off")
    step_bar, vacuum = (
        measures.step("pressure_bar"),
        measures.convert("pressure_bar", 0 * pressure, "nodes", nodes),
    )

    (ax,) = canvas.panels((8.5, 4.4))
    as_chart(
        ax, measures.title("distance_km") if has_lengths else "arcs passed", measures.title("pressure_bar")
    )
    ax.ticklabel_format(useOffset=False)
    ax.grid(axis="y", color="#e9ecef")
    keys, labels, drawn = {"pipe": key("pressure", color=BLUE, linewidth=2)}, [], [np.zeros((0, 2))]
    ends = pairwise(np.stack([distance, pressure**2, vacuum], axis=1))
    for step, (start, stop) in zip(steps, ends, strict=True):
        # It is the square of the pressure that falls evenly along a pipe.
        along, square, offset = np.linspace(start, stop, 16).T
        line = np.stack([along, np.sqrt(square) / step_bar + offset], axis=1)
        kind, colour = _REGULATING[step["table"]] if step["active"] else ("pipe", BLUE)
        ax.plot(*line.T, color=colour, linewidth=3 if step["active"] else 2, solid_capstyle="round")
        keys.setdefault(kind, key(kind, color=colour, linewidth=3))
        drawn.append(line)
        if step["active"]:
            labels.append(Label(line[8], f"{literal(step['id'])} ×{step['ratio']:.2f}", INK, 5))
    points = np.stack([distance, pressure / step_bar + vacuum], axis=1)
    ax.plot(*points.T, "o", color=BLUE, markersize=3.5, zorder=3)
    limit_keys = _limits(ax, result, nodes, points, measures)
    named = range(len(nodes)) if len(nodes) <= 16 else ()
    labels += [
        Label(points[at], literal(net.node_ids[nodes[at]]), GREY, 5)
        for at in sorted({0, len(nodes) - 1, *named}, key=lambda at: 0 < at < len(nodes) - 1)
    ]
    first, last = (literal(net.node_ids[nodes[at]]) for at in (0, -1))
    entitle(ax, f"pressure from {first} to {last}", net.name)
    legend_below(ax, [*keys.values(), *limit_keys], drop_pt=32, columns=6)
    settle(ax)
    place_labels(ax, labels, np.concatenate(drawn), [Markers(points, 3.0)])


def _limits(ax: Axes, result: Result, nodes: list[int], points: HostValues, measures: Measures) -> list[Any]:
    """Shade what is forbidden at each node."""
    net, (distance, pressure) = result._source, points.T
    lowest, highest = np.asarray(net.pressure_min_bar), np.asarray(net.pressure_max_bar)
    lowest, highest = (
        measures.convert("pressure_bar", limit, "nodes")[nodes]
        for limit in (np.where(lowest > 0, lowest, -np.inf), highest)
    )
    reach = max(np.ptp(pressure), 0.25 * np.abs(pressure).max())
    # A limit far from every pressure would only flatten the curve.
    near = [limit for limit in (*lowest, *highest) if np.abs(limit - pressure).min() <= reach]
    low, high = min([*pressure, *near]), max([*pressure, *near])
    pad, side = 0.12 * (high - low) or 1.0, 0.03 * distance[-1] or 0.5
    for limit, beyond in ((lowest, low - 2 * pad), (highest, high + 2 * pad)):
        shown = np.clip(limit, low - 2 * pad, high + 2 * pad)
        ax.bar(distance, beyond - shown, side / 2, shown, color="#fbe3e3", linewidth=0)
        ax.hlines(shown, distance - side / 4, distance + side / 4, color=RED, linewidth=1.6)
    ax.set(xlim=(-side, distance[-1] + side), ylim=(low - pad, high + pad))
    keys = [key("node's limit", color=RED, linewidth=1.6)] if near else []
    ids = {limit.id for limit in result._broken if limit.table == "nodes"}
    broken = [net.node_ids[node] in ids for node in nodes]
    if any(broken):
        ax.plot(*points[broken].T, "o", color=RED, markersize=6, zorder=4)
        keys.append(key("limit broken", "o", color=RED))
    return keys


def _graph(result: Result) -> nx.Graph:
    """The arcs that are in service and not closed. Of parallel ones, that with the most flow."""
    net, graph = result._source, nx.Graph()
    graph.add_nodes_from(range(len(net.node_ids)))
    lengths, pressure = np.asarray(net.length_km), result.pressure_bar
    for table, ends in net._topology.ends.items():
        found, in_service = columns_of(result, table), result._in_service(table)
        for row, (tail, head) in enumerate(ends.tolist()):
            flow, mode = found["flow_kg_s"][row], found["mode"][row] if "mode" in found else None
            is_open = in_service[row] and mode != "closed"
            if is_open and abs(flow) > graph.get_edge_data(tail, head, {"flow": -1})["flow"]:
                graph.add_edge(
                    tail,
                    head,
                    table=table,
                    id=net._topology.ids[table][row],
                    flow=abs(flow),
                    source=tail if flow >= 0 else head,
                    length=lengths[row] if table == "pipes" else 0.0,
                    active=mode in ("active", "reverse"),
                    ratio=found["ratio"][row] if "ratio" in found else pressure[head] / pressure[tail],
                )
    return graph


def _tightest_route(result: Result, graph: nx.Graph) -> list[int]:
    """The main stream to the exit that is nearest its least pressure; of several, the longest."""
    margin = result.pressure_bar - np.asarray(result._source.pressure_min_bar)
    exits = np.flatnonzero((result.injection_kg_s < 0) & ~np.isnan(margin))
    exits = exits if len(exits) else np.flatnonzero(~np.isnan(margin))
    if not len(exits):
        raise InputError("route: every node is cut off")
    as_tight = margin[exits].min() + min(0.01, 1e-3 * np.ptp(result.pressure_bar[~np.isnan(margin)]))
    tightest = exits[margin[exits] <= as_tight][:50]
    return max((_upstream(graph, int(node)) for node in tightest), key=len)[::-1]


def _upstream(graph: nx.Graph, node: int) -> list[int]:
    route = {node: None}
    while feeders := {
        other: arc["flow"]
        for other, arc in graph[node].items()
        if arc["source"] == other and arc["flow"] > 1e-9 and other not in route
    }:
        node = max(feeders, key=feeders.__getitem__)
        route[node] = None
    return list(route)


def _through(result: Result, graph: nx.Graph, route: Sequence[str]) -> list[int]:
    """From each given node to the next, with the flow where that is possible."""
    row_of = result._source._topology.row_of["nodes"]
    names = [route] if isinstance(route, str) else [str(name) for name in route]
    unknown = [
        f"route: there is no node {name!r}{suggestion(name, row_of)}" for name in names if name not in row_of
    ]
    if unknown or not names:
        raise InputError(unknown or "route needs at least one node")
    if len(names) == 1:
        return _upstream(graph, row_of[names[0]])[::-1]

    def cost(tail: int, _: int, arc: dict[str, Any]) -> float:
        return 1.0 if arc["source"] == tail else 1000.0

    nodes = [row_of[names[0]]]
    for start, stop in pairwise(names):
        try:
            nodes += nx.dijkstra_path(graph, row_of[start], row_of[stop], cost)[1:]
        except nx.NetworkXNoPath:
            raise InputError(f"route: no open path leads from {start!r} to {stop!r}") from None
    return nodes
