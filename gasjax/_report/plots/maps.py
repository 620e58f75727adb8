"""Maps: the network alone, with its pressures and flows, and with its marginal fuel."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba

from gasjax._errors import InputError
from gasjax._network.schema import MODE_CODES
from gasjax._physics.types import HostValues
from gasjax._report.columns import columns_of
from gasjax._report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    PALE,
    Canvas,
    Label,
    colour_bar,
    entitle,
    key,
    literal,
)
from gasjax._report.plots.drawing import Drawing, Labels
from gasjax._report.plots.subjects import network_of, solved
from gasjax._report.results import Plan, Result
from gasjax._report.sensitivity import Sensitivities, sensitivities
from gasjax._report.text import counted

# Without their palest ends, which vanish on white.
_PRESSURE = ListedColormap(colormaps["viridis"](np.linspace(0, 0.93, 256)))
_PRICE = ListedColormap(colormaps["plasma"](np.linspace(0, 0.88, 256)))


def draw_network(canvas: Canvas, subject: Any, labels: Labels = None, coordinates: bool = True) -> None:
    net = network_of(subject)
    drawing = Drawing(net, coordinates)
    drawing.begin(*canvas.panels(drawing.figure_size()))
    diameters = np.zeros(len(drawing.ends))
    diameters[drawing.span["pipes"]] = np.nan_to_num(np.asarray(net.diameter_mm))
    widths = 0.65 * drawing.widths(diameters**1.4) if diameters.any() else 1.8 * drawing.scale
    drawing.lines(slice(None), colors=GREY, linewidths=widths, capstyle="round")
    injection = np.asarray(net.injection_kg_s)
    drawing.nodes(injection, np.where(injection[:, None] > 0, to_rgba(BLUE), to_rgba(GREY)))
    drawing.equipment({})
    drawing.name_stations()
    if diameters.any():
        drawing.keys.append(key(f"{diameters.max():g} mm", color=GREY, linewidth=np.max(widths)))
    counts = [counted(net._topology.count(f"{noun}s"), noun) for noun in ("node", "pipe", "station")]
    entitle(drawing.ax, ", ".join(counts), net.name)
    drawing.finish(labels)


def draw_map(canvas: Canvas, subject: Any, labels: Labels = None, coordinates: bool = True) -> None:
    if not isinstance(subject, Result | Sensitivities):
        return draw_network(canvas, subject, labels, coordinates)
    result = solved(subject, "map")
    drawing = Drawing(result._source, coordinates)
    flows, widths = _flow_map(canvas, drawing, result, result.pressure_bar, _PRESSURE, "pressure, bar")
    stations = columns_of(result, "stations")
    pairs = zip(stations["mode"], stations["ratio"], strict=True)
    drawing.name_stations([f" ×{ratio:.2f}" if mode == "active" else "" for mode, ratio in pairs])
    drawing.ring(result.violations, broken=True)
    if isinstance(result, Plan):
        drawing.ring(result.binding_limits, broken=False)
    heading = f"{result.status.replace('_', ' ')}, fuel {result.fuel_kw:z,.0f} kW"
    entitle(drawing.ax, heading, result._source.name)
    drawing.finish(labels, flows, widths)


def draw_marginal(canvas: Canvas, subject: Any, labels: Labels = None, coordinates: bool = True) -> None:
    plan = solved(subject, "marginal")
    if not isinstance(plan, Plan):
        raise InputError("marginal fuel belongs to a plan: give the result of `optimize`")
    found = sensitivities(plan) if subject is plan else subject
    marginal = found.nodes["marginal_fuel_kw_per_kg_s"].reindex(plan._source.node_ids).to_numpy(dtype=float)
    drawing = Drawing(plan._source, coordinates)
    flows, widths = _flow_map(canvas, drawing, plan, marginal, _PRICE, "marginal fuel, kW per kg/s")
    exits = np.flatnonzero((plan.injection_kg_s < 0) & np.isfinite(marginal))
    for row in exits[np.argsort(-marginal[exits])][:3]:
        text = f"{literal(plan._source.node_ids[row])}: {marginal[row]:z.4g}"
        drawing.labels.append(Label(drawing.points[row], text, INK, 9))
    drawing.name_stations()
    drawing.ring(plan.binding_limits, broken=False)
    entitle(drawing.ax, "fuel to deliver one more kg/s", plan._source.name)
    drawing.finish(labels, flows, widths)


def _flow_map(
    canvas: Canvas, drawing: Drawing, result: Result, values: HostValues, cmap: Any, meaning: str
) -> tuple[HostValues, HostValues]:
    """Values at the nodes as colour and flows as width. Returns those flows and widths."""
    drawing.begin(*canvas.panels(drawing.figure_size()))
    flows = np.concatenate([result._flows(table) for table in drawing.span])
    modes = {table: columns_of(result, table)["mode"] for table in MODE_CODES}
    closed = np.zeros(len(flows), dtype=bool)
    for table, mode in modes.items():
        closed[drawing.span[table]] = mode == "closed"
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    # Equal values would otherwise spread their rounding errors over the whole scale.
    pad = 0.5 if np.ptp(known) < 1e-3 else 0.0
    norm, cmap = Normalize(known.min() - pad, known.max() + pad), cmap.with_extremes(bad=PALE)
    widths = drawing.widths(np.abs(flows))
    drawing.lines(closed, colors=GREY, linewidths=0.8, linestyles=":")
    drawing.shaded_lines(~closed, widths, values, cmap, norm)
    drawing.nodes(result.injection_kg_s, cmap(norm(values)))
    drawing.equipment(modes)
    largest = np.abs(flows).max(initial=0)
    if largest > 1e-9:
        samples = np.array([float(f"{largest / 10:.1g}"), largest])
        for flow, width in zip(samples, drawing.widths(samples), strict=True):
            amount = f"{flow:.3g}" if flow < 100 else f"{flow:.0f}"
            drawing.keys.append(key(f"{amount} kg/s", color=GREY, linewidth=width, solid_capstyle="butt"))
    colour_bar(drawing.ax, ScalarMappable(norm, cmap), meaning)
    return flows, widths
