"""Labels on a picture, each placed where it covers no marker and no other label."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.font_manager import FontProperties
from matplotlib.patheffects import withStroke
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D

from gasjax._physics.types import HostValues
from gasjax._report.plots.canvas import INK, SMALL, in_points

# All lengths here are in points.
_HEIGHT, _GAP = 1.15 * SMALL, 1.0
_DISTANCES = {
    "room": (0, 3, 6),
    "near": (0, 3, 6, 11, 16, 22, 30),
    "any": (*range(0, 60, 4), *range(60, 400, 12)),
}
# The directions from a point to its label, in sixteenths of a turn, best first.
_TURNS = np.array([2, 14, 6, 10, 0, 8, 4, 12, 1, 15, 7, 9, 3, 13, 5, 11]) * np.pi / 8
_DIRECTIONS = np.stack([np.cos(_TURNS), np.sin(_TURNS)], axis=1)


class Label(NamedTuple):
    point: Any
    text: str
    colour: str = INK
    clearance: float = 4.0
    # "room": only where it hides no line. "near": anywhere close by. "any": as far away as it takes.
    reach: str = "near"


class Markers(NamedTuple):
    points: HostValues
    radii: Any


def place_labels(ax: Axes, labels: Iterable[Label], lines: HostValues, markers: Iterable[Markers]) -> None:
    """In their order. `lines` are points along the lines, of which a label hides as few as it can."""
    boxes = [np.zeros((0, 2, 2))]
    for points, radii in markers:
        centres, half = in_points(ax, points), np.reshape(radii, (-1, 1))
        boxes.append(np.stack([centres - half, centres + half], axis=1))
    taken, along = np.concatenate(boxes), in_points(ax, lines)
    frame = np.asarray(ax.bbox.get_points()) * 72 / ax.figure.dpi
    leaders = []
    for label in labels:
        origin = in_points(ax, label.point)[0]
        if (found := _best_place(label, origin, taken, along, frame)) is None:
            continue
        taken = np.concatenate([taken, [found]])
        ax.annotate(
            label.text,
            tuple(label.point),
            tuple(found.mean(axis=0) - origin),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=SMALL,
            color=label.colour,
            path_effects=[withStroke(linewidth=2.2, foreground="white")],
            zorder=9,
        ).set_in_layout(False)
        nearest = np.clip(origin, *found) - origin
        if np.linalg.norm(nearest) > label.clearance + 2:
            leaders.append((label, [nearest * 3 / np.linalg.norm(nearest), nearest]))
    if leaders:
        collection = LineCollection(
            [line for _, line in leaders],
            offsets=[label.point for label, _ in leaders],
            offset_transform=ax.transData,
            transform=Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans,
            colors=[label.colour for label, _ in leaders],
            linewidths=0.45,
            zorder=8.5,
        )
        ax.add_collection(collection, autolim=False)


def _best_place(
    label: Label, origin: HostValues, taken: HostValues, along: HostValues, frame: HostValues
) -> HostValues | None:
    """The lower left and upper right corners of the label, or None if it has no room."""
    width = text_to_path.get_text_width_height_descent(label.text, FontProperties(size=SMALL), False)[0]
    # A renderer rounds each letter to its pixels, which can widen the text.
    half = np.array([1.05 * width, _HEIGHT]) / 2 + _GAP
    sides = np.where(np.abs(_DIRECTIONS) > 0.1, np.sign(_DIRECTIONS), 0)
    best, least = None, np.inf
    for distance in _DISTANCES[label.reach]:
        if distance >= least:
            break
        centres = origin + _DIRECTIONS * (label.clearance + distance) + sides * half
        low, high = centres - half, centres + half
        corner, opposite = low.min(axis=0), high.max(axis=0)
        boxes = taken[np.all((taken[:, 1] > corner) & (taken[:, 0] < opposite), axis=1)]
        points = along[np.all((along > corner) & (along < opposite), axis=1)]
        covers = np.all((low[:, None] < boxes[:, 1]) & (high[:, None] > boxes[:, 0]), axis=2).any(axis=1)
        hidden = np.all((points > low[:, None]) & (points < high[:, None]), axis=2).sum(axis=1)
        outside = np.any((low < frame[0]) | (high > frame[1]), axis=1)
        cost = distance + np.minimum(hidden, 25.0) + 1000 * outside
        cost[covers | ((label.reach == "room") & ((hidden > 0) | outside))] = np.inf
        if cost.min() < least:
            least, best = cost.min(), np.array([low[cost.argmin()], high[cost.argmin()]])
    return best
