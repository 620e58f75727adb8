"""The subnetworks beside the reduced graph."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from gasjax._network.topology import Topology
from gasjax._physics.types import HostValues
from gasjax._reduction.layout import Layout, layout_of
from gasjax._report.plots.canvas import (
    INK,
    ORANGE,
    SMALL,
    Canvas,
    entitle,
    key,
    legend_below,
    literal,
)
from gasjax._report.plots.drawing import Drawing
from gasjax._report.plots.lettering import Label, Markers, place_labels
from gasjax._report.plots.positions import curves, graph_layout
from gasjax._report.plots.subjects import network_of
from gasjax._report.text import counted

# Orange is kept for the links that close a cycle.
_PALETTE = np.concatenate(
    [
        colormaps[name](np.array(picks))
        for name, picks in (("tab10", [0, 2, 3, 4, 9, 5, 6, 8]), ("tab20b", [0, 4, 8, 12, 16, 2]))
    ]
)
_NAMED_UP_TO = 24


def draw_reduction(canvas: Canvas, subject: Any, coordinates: bool = True) -> None:
    net = network_of(subject)
    layout, drawing = layout_of(net._topology), Drawing(net, coordinates)
    width, height = drawing.figure_size()
    left, right = canvas.panels((12.0, float(np.clip(height * 7 / width + 0.5, 3.8, 7.5))), (7, 5))
    colours = _PALETTE[np.arange(layout.subnetwork_count) % len(_PALETTE)]
    sizes = np.bincount(layout.subnetwork)
    centres = np.stack([np.bincount(layout.subnetwork, axis) / sizes for axis in drawing.points.T], axis=1)

    drawing.begin(left)
    owner = layout.subnetwork[drawing.ends]
    is_link = np.zeros(len(owner), dtype=bool)
    for table, rows in net._topology.links.rows.items():
        is_link[drawing.span[table].start + rows] = True
    drawing.lines(~is_link, colors=colours[owner[~is_link, 0]], linewidths=2.4 * drawing.scale)
    drawing.lines(is_link, colors=INK, linewidths=0.9, linestyles="--")
    x, y = drawing.points.T
    left.scatter(x, y, s=30 * drawing.scale**3, c=colours[layout.subnetwork], linewidths=0, zorder=3)
    drawing.equipment({})
    drawing.name_stations()
    subnetworks = counted(layout.subnetwork_count, "subnetwork")
    entitle(left, f"{counted(len(drawing.points), 'node')} in {subnetworks}", net.name)

    labels, lines, circles = _reduced_graph(right, net._topology, layout, centres, colours)
    drawing.finish(None)
    place_labels(right, labels, lines, [circles])


def _reduced_graph(
    ax: Axes, topology: Topology, layout: Layout, centres: HostValues, colours: HostValues
) -> tuple[list[Label], HostValues, Markers]:
    """Also returns the links' names, the points along the links, and the circles."""
    ends, count = np.stack([layout.reduced.tail, layout.reduced.head], axis=1), layout.subnetwork_count
    points = graph_layout(count, ends, like=centres)
    sizes = np.bincount(layout.subnetwork)
    diameter = (13 + 13 * np.sqrt(sizes / sizes.max())) * min(1, (12 / count) ** 0.4)
    ax.scatter(points[:, 0], points[:, 1], s=diameter**2, c=colours, linewidths=0, zorder=3)
    for (x, y), size in zip(points, sizes, strict=True) if count <= 60 else ():
        font = SMALL if count <= _NAMED_UP_TO else SMALL - 2
        ax.text(
            x, y, str(size), color="white", ha="center", va="center_baseline", fontsize=font, weight="bold"
        )
    paths, loops, labels = _link_paths(points, ends), Counter[int](), []
    for link, ((tail, head), path) in enumerate(zip(ends, paths, strict=True)):
        colour = ORANGE if link in layout.reduced.chords else INK
        if tail == head:
            path[:] = _loop(points, tail, loops[tail], len(path))
            loops[tail] += 1
            ax.plot(*_loop(points, tail, loops[tail] - 1, 60).T, color=colour, linewidth=1.2)
        else:
            span, bow = path[-1] - path[0], path[len(path) // 2] - (path[0] + path[-1]) / 2
            bend = 2 * (bow[0] * span[1] - bow[1] * span[0]) / (span @ span)
            arrow = FancyArrowPatch(
                path[0],
                path[-1],
                arrowstyle="-|>",
                connectionstyle=f"arc3,rad={bend}",
                mutation_scale=11 if count <= _NAMED_UP_TO else 7,
                shrinkA=diameter[tail] / 2,
                shrinkB=diameter[head] / 2,
                color=colour,
                linewidth=1.2,
            )
            ax.add_patch(arrow)
        table, row = topology.links.element(link)
        labels.append(Label(path[len(path) // 2], literal(topology.ids[table][row]), INK))
    ax.update_datalim([points.min(axis=0) - 0.45, points.max(axis=0) + 0.45])
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    cycles = layout.cycle_count
    entitle(
        ax,
        f"reduced graph: case 2, {counted(cycles, 'cycle')}" if cycles else "reduced graph: case 1, no cycle",
    )
    keys = [key("subnetwork, with its node count", "o", color=colours[0]), key("link", color=INK)]
    legend_below(ax, keys + [key("link that closes a cycle", color=ORANGE)] * bool(cycles))
    return labels if len(labels) <= _NAMED_UP_TO else [], paths.reshape(-1, 2), Markers(points, diameter / 2)


def _link_paths(points: HostValues, ends: np.ndarray) -> HostValues:
    """As on the map, but parallel links bow further apart."""
    paths = curves(points, ends)
    straight = np.linspace(paths[:, 0], paths[:, -1], paths.shape[1], axis=1)
    return straight + (paths - straight) * max(1.0, 7 / (np.ptp(points, axis=0).max() or 1))


def _loop(points: HostValues, node: int, earlier: int, count: int) -> HostValues:
    """A circle through a node, on the side away from the others."""
    away = (points[node] - points.mean(axis=0)) @ [1, 1j] or 1j
    radius = (0.16 + 0.04 * earlier) * away / abs(away) * 1j
    circle = radius * (1 - np.exp(2j * np.pi * np.linspace(0, 1, count)))
    return points[node] + np.stack([circle.real, circle.imag], axis=1)
