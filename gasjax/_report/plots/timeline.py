"""A batch in the order of its scenarios: fuel and the tightest pressure by date, name or number."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gasjax._model.check import TOLERANCE
from gasjax._report.columns import tightest
from gasjax._report.measures import Measures
from gasjax._report.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    Canvas,
    as_chart,
    entitle,
    key,
    legend_below,
    literal,
)
from gasjax._report.plots.subjects import batch_of, quantities_of
from gasjax._report.results import Result
from gasjax._report.scenario_index import scenario_index

_DOTTED_UP_TO = 120


def draw_timeline(canvas: Canvas, subject: Any, quantity: str | None = None) -> None:
    batch = batch_of(subject, "timeline")
    names = quantities_of(batch, quantity)[::-1]
    index = scenario_index(batch._source, len(batch))
    is_named = index.dtype.kind not in "Mi"
    when = np.arange(len(batch)) if is_named else index.to_numpy()
    order = np.argsort(when, kind="stable")
    axes = canvas.panels((9.0, 1.0 + 2.6 * len(names)), rows=len(names))
    for ax, name in zip(axes, names, strict=True):
        draw = _fuel if name == "fuel_kw" else _pressure
        keys = draw(ax, batch, canvas.measures, when[order], order)
        if not batch.ok.all():
            failed = when[~batch.ok]
            ax.plot(failed, np.full(len(failed), 0.03), "x", color=GREY, transform=ax.get_xaxis_transform())
            keys.append(key("no solution", "x", color=GREY))
        ax.grid(axis="y", color="#e9ecef")
        ax.ticklabel_format(axis="y", useOffset=False)
        _ticks(ax, index, is_named)
        legend_below(ax, keys, drop_pt=26)


def _line(ax: Axes, when: Any, values: Any, colour: str) -> None:
    ax.plot(
        when, values, color=colour, linewidth=1.3, marker="o" * (len(when) <= _DOTTED_UP_TO), markersize=3
    )


def _fuel(ax: Axes, batch: Result, measures: Measures, when: Any, order: Any) -> list[Any]:
    _line(ax, when, measures.convert("fuel_kw", batch.fuel_kw)[order], ORANGE)
    as_chart(ax, "", measures.title("fuel_kw"))
    entitle(ax, "fuel", batch._source.name)
    return []


def _pressure(ax: Axes, batch: Result, measures: Measures, when: Any, order: Any) -> list[Any]:
    found = {name: values[order] for name, values in tightest(batch, measures).items()}
    pressure, margin = found["tightest_pressure_bar"], found["pressure_margin_bar"]
    margin_bar = margin * measures.step("pressure_margin_bar")
    _line(ax, when, pressure, BLUE)
    keys = [key("pressure", color=BLUE)]
    if np.asarray(batch._source.pressure_min_bar).any():
        limit = pressure - margin_bar / measures.step("pressure_bar")
        ax.plot(when, limit, color=RED, linewidth=1, drawstyle="steps-mid")
        keys.append(key("its least pressure", color=RED, linewidth=1))
    if (broken := margin_bar < -TOLERANCE["bar"]).any():
        ax.plot(when[broken], pressure[broken], "o", color=RED, markersize=4)
        keys.append(key("below it", "o", color=RED, markersize=4))
    as_chart(ax, "", measures.title("pressure_bar"))
    nodes = set(found["tightest_node"]) - {None}
    where = literal(*nodes) if len(nodes) == 1 else f"one of {len(nodes)}"
    entitle(ax, f"the node nearest its least pressure ({where})")
    return keys


def _ticks(ax: Axes, index: Any, is_named: bool) -> None:
    if index.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        return
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    if is_named:
        ax.xaxis.set_major_formatter(
            FuncFormatter(lambda at, _: literal(index[int(at)], 14) if at in range(len(index)) else "")
        )
