"""Figures, colours and lettering that all pictures share."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import GraphicsContextBase, RendererBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gasjax._errors import InputError
from gasjax._report.measures import Measures
from gasjax._report.text import printable

INK, GREY, PALE = "#1f2933", "#7b8794", "#cbd2d9"
BLUE, ORANGE, RED = "#2166ac", "#f28e1c", "#d7191c"
SMALL = 8

_LONGEST_ID = 28


class _Figure(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        # Importing pandapipes gives all of matplotlib a graphics context that cannot write SVG.
        renderer: Any = RendererBase
        installed, renderer.new_gc = renderer.new_gc, lambda _: GraphicsContextBase()
        try:
            super().savefig(*arguments, **options)
        finally:
            renderer.new_gc = installed


class _ShownOnce(_Figure):
    def _repr_html_(self) -> Any:
        # A notebook shows a cell's value and then every open figure, which would be this one twice.
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return super()._repr_html_()  # type: ignore[misc]


class Canvas:
    """Hands out the caller's axes, or those of a new figure, and knows the units to draw in."""

    figure: Figure

    def __init__(self, ax: Any, with_pyplot: bool, measures: Measures) -> None:
        self.measures = measures
        self.given = None if ax is None else list(np.ravel(np.array(ax, dtype=object)))
        self._with_pyplot = with_pyplot
        if self.given is not None and not (self.given and all(isinstance(item, Axes) for item in self.given)):
            raise InputError("ax must be a matplotlib Axes, or a list of them")

    def panels(self, size: tuple[float, float], widths: Sequence[float] = (1,), rows: int = 1) -> list[Axes]:
        count = rows * len(widths)
        if self.given is None:
            self.figure = self._new_figure(size)
            return list(self.figure.subplots(rows, len(widths), width_ratios=widths, squeeze=False).ravel())
        first = self.given[0]
        self.figure = first.get_figure(root=True)
        if len(self.given) == count:
            return self.given
        if len(self.given) > 1:
            raise InputError(f"this picture has {count} panels, but ax holds {len(self.given)}")
        first.set_axis_off()
        edges = np.cumsum([0, *widths]) / sum(widths)
        return [
            first.inset_axes((left, row / rows, right - left - 0.08, 1 / rows - 0.15 * (rows > 1)))
            for row in reversed(range(rows))
            for left, right in zip(edges, edges[1:], strict=False)
        ]

    def _new_figure(self, size: tuple[float, float]) -> Figure:
        if not self._with_pyplot:
            return _Figure(figsize=size, layout="constrained")
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)


def literal(text: object, longest: int = _LONGEST_ID) -> str:
    """An id as matplotlib must get it to draw it as it is."""
    shown = printable(text)
    if len(shown) > longest:
        shown = f"{shown[: longest // 2]}…{shown[1 - longest // 2 :]}"
    return shown.replace("$", r"\$")


def entitle(ax: Axes, heading: str, name: str = "") -> None:
    ax.set_title(
        f"{literal(name, 40)}: {heading}" if name else heading[:1].upper() + heading[1:],
        loc="left",
        fontsize=11,
        color=INK,
    )


def as_chart(ax: Axes, x_label: str, y_label: str) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelsize=SMALL + 1)
    ax.set_xlabel(x_label, fontsize=SMALL + 2)
    ax.set_ylabel(y_label, fontsize=SMALL + 2)
    ax.set_axisbelow(True)


def colour_bar(ax: Axes, mappable: Any, label: str, height: float = 0.6) -> None:
    bar = ax.figure.colorbar(mappable, ax=ax, shrink=height, aspect=24, fraction=0.05, pad=0.02)
    bar.set_label(label, fontsize=SMALL + 1)
    bar.outline.set_visible(False)  # type: ignore[operator]
    bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
    bar.ax.tick_params(labelsize=SMALL, color=GREY)


def key(label: str, marker: str = "", **style: Any) -> Line2D:
    """An entry for a legend."""
    style.setdefault("linestyle", "" if marker else "-")
    return Line2D([], [], label=label, marker=marker, **style)


def legend_below(ax: Axes, keys: list[Any], drop_pt: float = 0.0, columns: int = 4) -> None:
    if keys:
        ax.legend(
            handles=keys,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=0.3 + drop_pt / SMALL,
            ncols=min(columns, len(keys)),
            frameon=False,
            fontsize=SMALL,
            columnspacing=1.4,
            handletextpad=0.5,
        )


def in_points(ax: Axes, positions: Any) -> np.ndarray:
    return ax.transData.transform(np.reshape(positions, (-1, 2))) * 72 / ax.figure.dpi


def settle(ax: Axes) -> None:
    """Fix the layout as it will be drawn, so that distances on the page can be measured."""
    figure: Any = ax.get_figure(root=True)
    figure.draw_without_rendering()
