"""The spread of a batch: pressures against their limits, and fuel."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gasjax._model.check import TOLERANCE
from gasjax._report.measures import Measures
from gasjax._report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    SMALL,
    Canvas,
    as_chart,
    entitle,
    key,
    legend_below,
    literal,
)
from gasjax._report.plots.subjects import batch_of, quantities_of
from gasjax._report.results import Result

_MOST_NODES = 20


def draw_spread(canvas: Canvas, subject: Any, quantity: str | None = None) -> None:
    batch = batch_of(subject, "spread")
    names, panels = quantities_of(batch, quantity), {"pressure_bar": _pressures, "fuel_kw": _fuel}
    axes = canvas.panels((11.0, 5.0), (3, 2)) if len(names) == 2 else canvas.panels((7.0, 5.0))
    for ax, name in zip(axes, names, strict=True):
        panels[name](ax, batch, canvas.measures)


def _pressures(ax: Axes, batch: Result, measures: Measures) -> None:
    """The nodes that break a limit most often, then those that come nearest to one."""
    net = batch._source
    limits = np.asarray(net.pressure_min_bar), np.asarray(net.pressure_max_bar)
    margin = np.minimum(batch.pressure_bar - limits[0], limits[1] - batch.pressure_bar)[batch.ok]
    chance, nearest = (margin < -TOLERANCE["bar"]).mean(axis=0), np.fmin.reduce(margin, axis=0)
    nodes = np.lexsort((nearest, -chance))[: min(_MOST_NODES, np.sum(~np.isnan(nearest)))]
    pressure, lowest, highest = (
        measures.convert(
            "pressure_bar", np.broadcast_to(values, batch.pressure_bar.shape)[:, nodes], "nodes", nodes
        )[batch.ok]
        for values in (batch.pressure_bar, np.where(limits[0] > 0, limits[0], -np.inf), limits[1])
    )
    least, low, median, high, most = np.nanpercentile(pressure, [0, 5, 50, 95, 100], axis=0)
    rows = np.arange(len(nodes))
    ax.hlines(rows, least, most, color=BLUE, linewidth=1)
    ax.hlines(rows, low, high, color=BLUE, linewidth=6, alpha=0.55)
    ax.plot(median, rows, "o", color=INK, markersize=3.5)
    pad = 0.1 * (most.max() - least.min()) + 0.01 * np.abs(most).max()
    for limit, marker in ((lowest, 5), (highest, 4)):
        typical = np.median(limit, axis=0)
        near = (typical > least.min() - 3 * pad) & (typical < most.max() + 3 * pad)
        ax.plot(typical[near], rows[near], linestyle="", marker=marker, color=RED, markersize=6)
    for row in np.flatnonzero(chance[nodes]).tolist():
        share = f"{100 * chance[nodes[row]]:.{3 if chance[nodes[row]] >= 0.1 else 2}g}%"
        ax.text(
            1.0, row, f" {share}", transform=ax.get_yaxis_transform(), color=RED, va="center", fontsize=SMALL
        )
    as_chart(ax, measures.title("pressure_bar"), "")
    ax.set_yticks(rows, [literal(net.node_ids[node]) for node in nodes], fontsize=SMALL)
    ax.set_ylim(len(nodes) - 0.4, -0.6)
    ax.grid(axis="y", color="#eef0f2")
    entitle(ax, "nodes nearest their limits" + (", and how often they break one" if chance.any() else ""))
    keys = [
        key("median", "o", color=INK, markersize=3.5),
        key("5% to 95%", color=BLUE, linewidth=6, alpha=0.55, solid_capstyle="butt"),
        key("all", color=BLUE, linewidth=1),
        key("limit", ">", color=RED),
    ]
    legend_below(ax, keys, drop_pt=32)


def _fuel(ax: Axes, batch: Result, measures: Measures) -> None:
    fuel = measures.convert("fuel_kw", batch.fuel_kw)[batch.ok]
    bins = int(np.clip(np.sqrt(len(fuel)), 5, 60))
    low, median, high = np.percentile(fuel, [5, 50, 95])
    # A machine far outside its map burns absurdly much, which would squeeze all else into one bar.
    shown = fuel[fuel <= high + 1.5 * (high - low)] if high > low else fuel
    limits = (shown.min() - 0.5, shown.max() + 0.5)
    ax.hist(shown, bins, range=limits, weights=np.full(len(shown), 1 / len(fuel)), color=BLUE, alpha=0.55)
    if beyond := len(fuel) - len(shown):
        rest = f"{beyond:,} more, up to\n{fuel.max():,.0f} {measures.label('fuel_kw')} →"
        ax.text(1, 0.1, rest, transform=ax.transAxes, ha="right", fontsize=SMALL, color=GREY)
    ax.axvline(median, color=INK, linewidth=1.2)
    for edge in (low, high):
        ax.axvline(edge, color=GREY, linewidth=1, linestyle="--")
    as_chart(ax, measures.title("fuel_kw"), "share of scenarios")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    failed = len(batch) - len(fuel)
    entitle(ax, f"fuel in {len(fuel):,} scenarios" + (f" ({failed:,} more failed)" if failed else ""))
    keys = [
        key(f"median {median:,.0f}", color=INK, linewidth=1.2),
        key(f"5% to 95%: {low:,.0f} to {high:,.0f}", color=GREY, linewidth=1, linestyle="--"),
    ]
    legend_below(ax, keys, drop_pt=32)
