"""Fuel over one or two cycle flows, with the grid's points and the path of the gradient method."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gasjax._errors import InputError
from gasjax._network.values import shown
from gasjax._optimize.landscape import Landscape, landscape
from gasjax._physics.types import HostValues
from gasjax._report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE,
    Canvas,
    as_chart,
    colour_bar,
    entitle,
    key,
    legend_below,
    literal,
)
from gasjax._report.plots.subjects import network_of
from gasjax._report.results import Plan

_NO_PLAN: dict[str, Any] = {"color": PALE, "markersize": 3.5}
_GRID_BEST: dict[str, Any] = {"color": "white", "markeredgecolor": INK, "markersize": 7}
_END: dict[str, Any] = {"color": ORANGE, "markeredgecolor": INK, "markeredgewidth": 0.7, "markersize": 14}


def draw_landscape(canvas: Canvas, subject: Any, points: int = 21) -> None:
    net = network_of(subject)
    if not isinstance(points, Integral) or points < 2:
        raise InputError(f"points is {shown(points)}, but must be a whole number above 1")
    if isinstance(subject, Plan) and subject._options is not None and subject._options.laws:
        raise InputError("the picture 'landscape' cannot show a plan with its own fuel or domain function")
    found = landscape(subject.network if isinstance(subject, Plan) and subject.ok else net, points)
    measures = canvas.measures
    found = found._replace(
        axes=[measures.convert("flow_kg_s", flows) for flows in found.axes],
        path=measures.convert("flow_kg_s", found.path),
        fuel_kw=measures.convert("fuel_kw", found.fuel_kw),
        best_fuel_kw=measures.convert("fuel_kw", found.best_fuel_kw),
    )
    flow_unit, fuel_unit = measures.label("flow_kg_s"), measures.label("fuel_kw")
    (ax,) = canvas.panels((7.5, 5.4))
    through = [f"flow through {literal(name)}, {flow_unit}" for name in found.cycle_names]
    as_chart(ax, through[0], through[1] if len(through) == 2 else f"fuel, {fuel_unit}")
    grid, path, keys = _plane(ax, found, fuel_unit) if len(through) == 2 else _curve(ax, found)
    fuel = found.fuel_kw.ravel()
    if np.isfinite(fuel).any():
        ax.plot(*grid[np.nanargmin(fuel)], "s", zorder=4, **_GRID_BEST)
        keys.append(key(f"best of the grid, {np.nanmin(fuel):,.1f} {fuel_unit}", "s", **_GRID_BEST))
    ax.plot(*path.T, "o-", color=ORANGE, markersize=3.5, linewidth=1.3, zorder=5)
    keys.append(key(f"gradient method, {len(path)} steps", "o", color=ORANGE, linestyle="-", markersize=3.5))
    if np.isfinite(found.best_fuel_kw):
        ax.plot(*path[-1], "*", zorder=6, **_END)
        keys.append(key(f"its plan, {found.best_fuel_kw:,.1f} {fuel_unit}", "*", **_END | {"markersize": 11}))
    entitle(ax, f"least fuel for given cycle flow{'s' * (len(through) - 1)}", net.name)
    legend_below(ax, keys, drop_pt=32, columns=3)


def _plane(ax: Axes, found: Landscape, fuel_unit: str) -> tuple[HostValues, HostValues, list[Any]]:
    """Returns where the grid's points and the path's steps lie, and the legend's entries."""
    grid = np.stack(np.meshgrid(*found.axes, indexing="ij"), axis=-1).reshape(-1, 2)
    fuel = found.fuel_kw.ravel()
    solved = np.isfinite(fuel)
    if solved.any() and min(found.fuel_kw.shape) > 1:
        cells = ax.pcolormesh(*found.axes, found.fuel_kw.T, shading="nearest", cmap="Blues_r", alpha=0.85)
        low, high = np.nanmin(fuel), np.nanmax(fuel)
        # The top of the scale is white, which would pass for no plan.
        cells.set_clim(low, high + 0.15 * (high - low))
        colour_bar(ax, cells, f"fuel, {fuel_unit}", height=0.9)
        if high > low:
            levels = MaxNLocator(8).tick_values(low, high)
            ax.contour(*found.axes, found.fuel_kw.T, levels, colors="white", linewidths=0.6)
    ax.plot(*grid[solved].T, ".", color=INK, markersize=3)
    ax.plot(*grid[~solved].T, "x", **_NO_PLAN)
    ax.use_sticky_edges = False
    ax.margins(0.01)
    return grid, found.path, [key("grid point", ".", color=INK), key("no plan there", "x", **_NO_PLAN)]


def _curve(ax: Axes, found: Landscape) -> tuple[HostValues, HostValues, list[Any]]:
    (flows,), fuel = found.axes, found.fuel_kw
    solved = np.isfinite(fuel)
    ax.plot(flows, fuel, "o-", color=BLUE, markersize=4, linewidth=1.3)
    floor = np.full(np.sum(~solved), 0.02)
    ax.plot(flows[~solved], floor, "x", transform=ax.get_xaxis_transform(), color=GREY, markersize=3.5)
    # The steps need not be plans yet, so they are shown at the least fuel for their flow.
    known = np.stack([np.append(flows, found.path[-1, 0]), np.append(fuel, found.best_fuel_kw)])
    known = known[:, np.isfinite(known[1])]
    known = known[:, np.argsort(known[0])]
    heights = np.interp(found.path[:, 0], *known) if known.size else np.full(len(found.path), np.nan)
    keys = [key("grid point", "o", color=BLUE, markersize=4), key("no plan there", "x", color=GREY)]
    return np.stack([flows, fuel], axis=1), np.stack([found.path[:, 0], heights], axis=1), keys
