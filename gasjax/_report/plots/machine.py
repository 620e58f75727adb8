"""A machine's map, with its operating point."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gasjax._errors import InputError
from gasjax._network.network import Network
from gasjax._network.values import suggestion
from gasjax._physics.machine import biquadratic, quadratic
from gasjax._physics.types import HostValues
from gasjax._report.columns import columns_of, is_running
from gasjax._report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    SMALL,
    Canvas,
    as_chart,
    colour_bar,
    key,
    legend_below,
    literal,
)
from gasjax._report.plots.subjects import network_of, solved
from gasjax._report.results import Result

_MOST_PANELS = 12
_SPEEDS = 41
_POINT: dict[str, Any] = {"color": ORANGE, "markeredgecolor": INK, "markersize": 9}


def draw_machine(canvas: Canvas, subject: Any, machine: str | None = None) -> None:
    net = network_of(subject)
    if not net.machine_ids:
        raise InputError("this network has no machines; for GasLib, load its .cs file too")
    found = columns_of(solved(subject, "machine"), "machines") if isinstance(subject, Result) else {}
    running = np.flatnonzero(is_running(found)).tolist() if found else []
    row_of = net._topology.row_of["machines"]
    if machine is not None and str(machine) not in row_of:
        raise InputError(f"there is no machine {str(machine)!r}{suggestion(machine, row_of)}")
    rows = [row_of[str(machine)]] if machine is not None else running or list(row_of.values())
    rows = rows[: len(canvas.given) if canvas.given else _MOST_PANELS]
    columns = len(canvas.given) if canvas.given else 2 if len(rows) == 4 else min(len(rows), 3)
    lines = -(-len(rows) // columns)
    size = (6.8, 4.8) if len(rows) == 1 else (4.9 * columns, 4.0 * lines)
    panels = canvas.panels(size, (1,) * columns, lines)
    for ax in panels[len(rows) :]:
        ax.set_axis_off()
    for ax, row in zip(panels, rows, strict=False):
        point = {name: values[row] for name, values in found.items()} if row in running else {}
        is_piston = net._topology.machine_kind[row] == "piston"
        keys = _piston(ax, net, row, point) if is_piston else _turbo(ax, net, row, point)
        if point:
            ax.plot(
                point["volume_flow_m3_s"],
                point["ratio" if is_piston else "head_kj_kg"],
                "o",
                zorder=5,
                **_POINT,
            )
            power = canvas.measures.amount("power_kw", point["power_kw"], ",.0f")
            duty = f"{point['speed_rpm']:.0f} rpm, {power}, efficiency {point['efficiency']:.2f}"
            keys.append(key(duty, "o", **_POINT))
        station = net.station_ids[net._topology.machine_station[row]]
        name = net.machine_ids[row]
        ax.set_title(
            literal(name, 44) + ("" if station in name else f" in {literal(station)}"),
            loc="left",
            fontsize=11,
        )
        legend_below(ax, keys, drop_pt=32, columns=2)


def _turbo(ax: Axes, net: Network, row: int, point: dict[str, Any]) -> list[Any]:
    as_chart(ax, "volume flow at suction, m³/s", "head, kJ/kg")
    head_map, efficiency_map, surge, choke = (
        np.asarray(getattr(net, f"machine_{name}_coefficients"))[row]
        for name in ("head", "efficiency", "surge", "choke")
    )
    speeds = np.linspace(*_speed_range(net, row), _SPEEDS)
    spans = np.array([_flow_span(head_map, efficiency_map, surge, choke, speed) for speed in speeds])
    usable = np.isfinite(spans[:, 0])
    if usable.sum() < 2:
        ax.text(0.5, 0.5, "no point lies between surge and choke", ha="center", transform=ax.transAxes)
        return []
    flow, speed = np.linspace(spans[usable, 0], spans[usable, 1], 40, axis=1), speeds[usable, None]
    head, efficiency = (_surface(coefficients, flow, speed) for coefficients in (head_map, efficiency_map))
    if np.ptp(efficiency) > 1e-6:
        filled = ax.contourf(flow, head, efficiency, levels=8, cmap="Blues", alpha=0.75)
        colour_bar(ax, filled, "efficiency", height=0.9)
    for line in np.linspace(0, len(flow) - 1, 5).astype(int):
        ax.plot(flow[line], head[line], color=INK, linewidth=1.1 if line in (0, len(flow) - 1) else 0.5)
        if 0 < line < len(flow) - 1 and np.ptp(head[:, -1]) < 0.15 * head.max():
            continue
        end = flow[line, -1], head[line, -1]
        text = f"{speed[line, 0]:.0f}" + (" rpm" if line == len(flow) - 1 else "")
        ax.annotate(text, end, (4, -3), textcoords="offset points", fontsize=SMALL, color=GREY, va="top")
    ax.plot(flow[:, 0], head[:, 0], color=RED, linewidth=2)
    ax.plot(flow[:, -1], head[:, -1], color=BLUE, linewidth=2)
    keys = [key("surge line", color=RED, linewidth=2), key("choke line", color=BLUE, linewidth=2)]
    if point.get("volume_flow_m3_s", 0) > 0:
        power = point["flow_kg_s"] / point["volume_flow_m3_s"] * flow * head / efficiency
        spare = _drive_power(net, row, speed) - power
        if spare.min() < 0 < spare.max():
            ax.contour(flow, head, spare, levels=[0], colors=INK, linestyles="--", linewidths=1.3)
            keys.append(key("drive's limit at this suction", color=INK, linestyle="--"))
    ax.set_xlim(0, 1.28 * max(flow.max(), point.get("volume_flow_m3_s", 0)))
    ax.set_ylim(0, 1.08 * max(head.max(), point.get("head_kj_kg", 0)))
    return keys


def _surface(coefficients: Any, x: Any, speed: Any) -> HostValues:
    return np.asarray(biquadratic(coefficients, x, speed))


def _speed_range(net: Network, row: int) -> tuple[float, float]:
    return np.asarray(net.machine_speed_min_rpm)[row], np.asarray(net.machine_speed_max_rpm)[row]


def _drive_power(net: Network, row: int, speed: HostValues) -> HostValues:
    coefficients = np.asarray(net.drive_power_coefficients)[net._topology.machine_drive[row]]
    return _surface(coefficients, float(net.ambient_temperature_k) - 273.15, speed)


def _flow_span(head_map: Any, efficiency_map: Any, surge: Any, choke: Any, speed: Any) -> tuple[float, float]:
    """From surge to choke at one speed. Fitted curves may cross again, so take the most efficient stretch."""
    flow: Any = np.geomspace(1e-3, 1e3, 20000)
    head = _surface(head_map, flow, speed)
    inside = (head > 0) & (head <= quadratic(surge, flow)) & (head >= quadratic(choke, flow))
    if not inside.any():
        return np.nan, np.nan
    stretch = np.cumsum(~inside)
    best = np.argmax(np.where(inside, _surface(efficiency_map, flow, speed), -np.inf))
    chosen = flow[inside & (stretch == stretch[best])]
    return chosen[0], chosen[-1]


def _piston(ax: Axes, net: Network, row: int, point: dict[str, Any]) -> list[Any]:
    as_chart(ax, "volume flow at suction, m³/s", "pressure ratio")
    flows = np.array(_speed_range(net, row)) * np.asarray(net.machine_volume_m3)[row] / 60
    highest, ratio = np.asarray(net.machine_ratio_max)[row], point.get("ratio", 1.5)
    top = 1 + 1.15 * (max(highest, ratio) - 1) if np.isfinite(highest) else 2 * ratio - 0.9
    ax.fill_between(flows, 1, min(highest, top), color=BLUE, alpha=0.18, linewidth=0)
    ax.vlines(flows, 1, min(highest, top), color=INK, linewidth=1.1)
    keys = [key("speed limits", color=INK, linewidth=1.1)]
    if np.isfinite(highest):
        ax.hlines(highest, *flows, color=RED, linewidth=2)
        keys.append(key("greatest ratio", color=RED, linewidth=2))
    ax.set(xlim=(0, 1.2 * max(flows[1], point.get("volume_flow_m3_s", 0))), ylim=(1, max(top, 1.05)))
    return keys
