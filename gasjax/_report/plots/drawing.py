"""A network on the page: its arcs, nodes and equipment, which each map then colours in its own way."""

from collections.abc import Sequence
from os.path import commonprefix
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.transforms import Affine2D

from gasjax._errors import InputError
from gasjax._model.check import Violation
from gasjax._network.network import Network
from gasjax._network.schema import singular
from gasjax._network.units import split_key
from gasjax._network.values import suggestion
from gasjax._physics.types import HostValues
from gasjax._report.plots import canvas
from gasjax._report.plots.canvas import BLUE, GREY, INK, PALE, RED, key, literal
from gasjax._report.plots.lettering import Label, Markers, place_labels
from gasjax._report.plots.positions import MIDDLE, Geometry
from gasjax._report.plots.scene import BINDING, FILLS, Colouring, Scene

Labels = bool | Sequence[str] | None

_ALL_NAMED_UP_TO = 30
_LIMITS_NAMED = 8
_SHAPES = {"stations": ("s", 8.5), "control_valves": ("D", 5.5), "valves": ("o", 4.5)}


class Drawing(Geometry):
    def __init__(self, net: Network, coordinates: bool) -> None:
        super().__init__(net, coordinates)
        # Marks shrink as the network grows.
        self.scale = float(np.clip((60 / len(self.points)) ** 0.25, 0.4, 1.15))
        self.keys: list[Any] = []
        self.labels: list[Label] = []
        self.markers = [Markers(self.points, 2.8 * self.scale)]
        # By node, so that no node is named twice.
        self.node_labels: dict[int, Label] = {}

    def figure_size(self) -> tuple[float, float]:
        width, height = np.ptp(self.points * self.stretch, axis=0) + 0.1 * self._extent
        side = 7.5 if len(self.points) <= 200 else 10.0
        shrink = side / max(width, height * 1.1)
        return max(width * shrink, 6.0) + 1.2, max(height * shrink, 2.2) + 1.1

    @property
    def _extent(self) -> float:
        return float(np.ptp(self.points * self.stretch, axis=0).max()) or 1.0

    def begin(self, ax: Axes) -> None:
        self.ax = ax
        margin = 0.05 * self._extent / self.stretch
        ax.update_datalim([self.points.min(axis=0) - margin, self.points.max(axis=0) + margin])
        ax.margins(0)
        ax.set_aspect(self.aspect, adjustable="datalim")
        ax.autoscale_view()
        ax.set_axis_off()

    def widths(self, sizes: HostValues) -> HostValues:
        return 0.7 + 5.3 * self.scale * (sizes / (sizes.max(initial=0) or 1)) ** 0.7

    def lines(self, chosen: Any, **style: Any) -> None:
        self.ax.add_collection(LineCollection(list(self.curves[chosen]), zorder=1, **style), autolim=False)

    def idle_lines(self, scene: Scene) -> None:
        """The arcs that are closed or out of service."""
        self.lines(scene.is_closed, colors=GREY, linewidths=0.8, linestyles=":")
        if scene.is_out.any():
            self.lines(scene.is_out, colors=RED, linewidths=1.2, linestyles="--")
            self.keys.append(key("out of service", color=RED, linewidth=1.2, linestyle="--"))

    def shaded_lines(self, chosen: Any, widths: HostValues, colouring: Colouring) -> None:
        """Each arc's colour runs from the value at one end to that at the other."""
        step = 1 if len(self.ends) <= 1000 else MIDDLE
        curve, values = self.curves[chosen, ::step], colouring.values[self.ends[chosen]]
        count = curve.shape[1] - 1
        pieces = np.stack([curve[:, :-1], curve[:, 1:]], axis=2).reshape(-1, 2, 2)
        shades = values[:, :1] + (np.arange(count) + 0.5) / count * np.diff(values, axis=1)
        lines = LineCollection(
            list(pieces),
            colors=colouring.cmap(colouring.norm(shades.ravel())),
            linewidths=np.repeat(widths[chosen], count),
            capstyle="round",
            zorder=2,
        )
        self.ax.add_collection(lines, autolim=False)

    def nodes(self, scene: Scene, colours: Any) -> None:
        """Entries and exits grow with their flow. Every entry is named."""
        injection, inner = scene.injection, ~scene.is_loaded & ~scene.is_supply
        area = self.scale**2 * (22 + 110 * np.abs(injection) / (np.abs(injection).max() or 1.0))
        area[scene.is_supply] *= 1.4 * max(0.75 / self.scale, 1) ** 2
        radii = np.sqrt(area) / 2 + 0.5
        self.markers.append(Markers(self.points[~inner], radii[~inner]))
        for row in np.flatnonzero(scene.is_supply)[np.argsort(-injection[scene.is_supply])].tolist():
            name = literal(self.net.node_ids[row])
            self.node_labels[row] = Label(self.points[row], name, BLUE, radii[row], "any")
        if len(injection) <= 200:
            x, y = self.points[inner].T
            self.ax.scatter(x, y, s=14 * self.scale**2, c=colours[inner], linewidths=0, zorder=3)
        for name, marker, chosen in (
            ("exit", "v", ~inner & ~scene.is_supply),
            ("entry", "^", scene.is_supply),
        ):
            if chosen.any():
                style: dict[str, Any] = {"marker": marker, "edgecolors": INK, "linewidths": 0.7 * self.scale}
                x, y = self.points[chosen].T
                self.ax.scatter(x, y, s=area[chosen], c=colours[chosen], zorder=4, **style)
                self.keys.insert(0, key(name, marker, color=PALE, markeredgecolor=INK, markeredgewidth=0.7))

    def equipment(self, modes: dict[str, np.ndarray]) -> None:
        """The shape tells the kind and the fill the mode. Stations lie on top."""
        for layer, (table, (marker, size)) in enumerate(_SHAPES.items()):
            mode = modes.get(table, np.full(self.topology.count(table), None))
            for name, fill in FILLS.items():
                places = self.curves[self.span[table], MIDDLE][mode == name]
                style: dict[str, Any] = {"color": fill, "markeredgecolor": INK, "markeredgewidth": 0.9}
                if len(places):
                    shown = size * max(self.scale, 0.85)
                    self.ax.plot(*places.T, marker, markersize=shown, zorder=7 - layer / 2, **style)
                    self.markers.append(Markers(places, shown * (0.71 if marker == "D" else 0.5) + 0.5))
                    label = singular(table) + (f", {name}" if name else "")
                    self.keys.append(key(label, marker, markersize=0.85 * size, **style))

    def ring(self, limits: list[Violation], broken: bool) -> None:
        """Mark the elements of these limits. The first few are named."""
        elements: dict[tuple[str, str], str] = {}
        for limit in limits:
            elements.setdefault((limit.table, limit.id), limit.limit)
        if not elements:
            return
        places = np.array([self.where(table, self.topology.row_of[table][id_]) for table, id_ in elements])
        # Many large rings would bury the map.
        shrink = float(np.clip(np.sqrt(15 / len(places)), 0.4, 1))
        size, width = 17 * max(self.scale, 0.75) * shrink, (1.9 if broken else 1.1) * shrink
        style: dict[str, Any] = {"fillstyle": "none", "color": RED if broken else BINDING}
        self.ax.plot(
            *places.T, "o", markersize=size, markeredgewidth=width, zorder=8 if shrink == 1 else 4.5, **style
        )
        self.keys.append(key(f"limit {'broken' if broken else 'binding'}", "o", markersize=9, **style))
        self.markers.append(Markers(places, (size + width) / 2))
        for ((table, id_), name), place in list(zip(elements.items(), places, strict=True))[:_LIMITS_NAMED]:
            text = split_key(name)[0].replace("_", " ").removeprefix("pressure ")
            text = text if table == "stations" else f"{literal(id_)}: {text}"
            label = Label(place, text, style["color"], size / 2 + 1, "any" if broken else "near")
            if table == "nodes":
                row = self.topology.row_of[table][id_]
                self.node_labels[row] = label._replace(reach=self.node_labels.get(row, label).reach)
            else:
                self.labels.append(label)

    def name_stations(self, notes: Sequence[str] | None = None) -> None:
        ids = self.net.station_ids[:40]
        # Many long names would bury the map, so what they all begin with is left out.
        shared = commonprefix(ids).rstrip("0123456789") if len(ids) > 8 else ""
        for row, id_ in enumerate(ids):
            text = literal("…" + id_.removeprefix(shared) if len(shared) > 5 else id_) + (
                notes[row] if notes else ""
            )
            self.labels.append(Label(self.where("stations", row), text, INK, 9))

    def finish(
        self, labels: Labels, flows: HostValues | None = None, widths: HostValues | None = None
    ) -> None:
        """The legend, and then all that depends on distances on the page."""
        chosen = self._chosen_labels(labels)
        canvas.legend_below(self.ax, self.keys, columns=6 if len(self.keys) <= 6 else 4)
        canvas.settle(self.ax)
        if flows is not None and widths is not None:
            self._arrows(flows, widths)
        along = np.linspace(self.curves[:, :-1], self.curves[:, 1:], 3, endpoint=False)
        place_labels(self.ax, chosen, along.reshape(-1, 2), self.markers)

    def _chosen_labels(self, labels: Labels) -> list[Label]:
        if labels is False:
            return []
        if labels is None or labels is True:
            nodes = self.net.node_ids if labels or len(self.points) <= _ALL_NAMED_UP_TO else ()
            rest = [
                Label(self.points[row], literal(id_), GREY, 5, "near" if labels else "room")
                for row, id_ in enumerate(nodes)
                if row not in self.node_labels
            ]
            return [*self.node_labels.values(), *self.labels, *rest]
        found = []
        for id_ in [labels] if isinstance(labels, str) else map(str, labels):
            table = next(
                (table for table in ("nodes", *self.span) if id_ in self.topology.row_of[table]), None
            )
            if table is None:
                raise InputError(f"labels: there is no element {id_!r}{suggestion(id_, self.net.node_ids)}")
            found.append(
                Label(self.where(table, self.topology.row_of[table][id_]), literal(id_), INK, 7, "any")
            )
        return found

    def _arrows(self, flows: HostValues, widths: HostValues) -> None:
        """An arrowhead on each pipe that has room for one, and no two on top of each other."""
        span = self.span["pipes"]
        curve, flow = self.curves[span], flows[span]
        along = (canvas.in_points(self.ax, curve[:, -1]) - canvas.in_points(self.ax, curve[:, 0])) @ [1, 1j]
        size = 2.2 + 0.5 * widths[span]
        # On the spurs of a large network, arrowheads would pass for exits.
        least = (1e-6 if len(self.points) <= _ALL_NAMED_UP_TO else 0.03) * np.abs(flows).max(initial=0)
        fits = np.flatnonzero((np.abs(along) > 4.5 * size) & (np.abs(flow) > least))
        fits = fits[np.argsort(-np.abs(flow[fits]))]
        cells = np.floor(canvas.in_points(self.ax, curve[fits, MIDDLE]) / 24)
        fits = fits[np.unique(cells, axis=0, return_index=True)[1]]
        heading = np.sign(flow[fits]) * along[fits] / np.abs(along[fits]) * size[fits]
        corners = heading[:, None] * np.array([1.2, -0.9 + 0.85j, -0.45, -0.9 - 0.85j])
        heads = PolyCollection(
            list(np.stack([corners.real, corners.imag], axis=-1)),
            offsets=curve[fits, MIDDLE],
            offset_transform=self.ax.transData,
            transform=Affine2D().scale(1 / 72) + self.ax.figure.dpi_scale_trans,
            facecolors=INK,
            edgecolors="white",
            linewidths=0.4,
            zorder=3,
        )
        self.ax.add_collection(heads, autolim=False)
