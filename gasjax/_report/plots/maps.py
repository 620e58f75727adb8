"""Maps: the network alone, with its pressures and flows, its marginal fuel or cost, and its capacities."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgba

from gasjax._errors import InputError
from gasjax._physics.types import HostValues
from gasjax._report.capacities import exits_of, local_capacities
from gasjax._report.columns import columns_of
from gasjax._report.measures import significant
from gasjax._report.plots.canvas import BLUE, GREY, INK, PALE, Canvas, colour_bar, entitle, key, literal
from gasjax._report.plots.drawing import Drawing, Labels
from gasjax._report.plots.lettering import Label
from gasjax._report.plots.scene import Colouring, Scene
from gasjax._report.plots.subjects import network_of, solved
from gasjax._report.results import Plan, Result
from gasjax._report.sensitivity import Sensitivities, sensitivities
from gasjax._report.text import counted

_MARGINAL_TITLES = {"cost": "price of gas at each node", "capacity": "capacity gained by more delivery"}
# So many exits, the tightest first, have their capacity written beside them.
_MOST_CAPACITIES = 12


def draw_network(
    canvas: Canvas, subject: Any, labels: Labels = None, coordinates: bool = True, color: Any = None
) -> None:
    net = network_of(subject)
    scene, drawing = Scene(net, None, canvas.measures), Drawing(net, coordinates)
    _plain_map(canvas, drawing, scene, None if color is None else scene.colouring(color))
    counts = [counted(net._topology.count(f"{noun}s"), noun) for noun in ("node", "pipe", "station")]
    entitle(drawing.ax, ", ".join(counts), net.name)
    drawing.finish(labels)


def draw_capacity(
    canvas: Canvas, subject: Any, labels: Labels = None, coordinates: bool = True, table: Any = None
) -> None:
    net = network_of(subject)
    table = local_capacities(net, exits_of(net)) if table is None else table
    if "capacity_kg_s" not in getattr(table, "columns", ()):
        raise InputError("table must be what `capacity` returns for several nodes, or for every exit")
    scene, drawing = Scene(net, None, canvas.measures), Drawing(net, coordinates)
    colouring = scene.by_key("capacity_kg_s", scene.colouring(table["capacity_kg_s"]).values)
    _plain_map(canvas, drawing, scene, colouring)
    known = np.flatnonzero(np.isfinite(colouring.values))
    _label_values(drawing, scene, colouring, known[np.argsort(colouring.values[known])][:_MOST_CAPACITIES])
    entitle(drawing.ax, "the most that each exit could take", net.name)
    drawing.finish(labels)


def _label_values(drawing: Drawing, scene: Scene, colouring: Colouring, rows: Any) -> None:
    for row in rows:
        text = f"{literal(scene.net.node_ids[row])}: {significant(colouring.values[row], 4)}"
        drawing.node_labels[row] = Label(drawing.points[row], text, INK, 9)


def _plain_map(canvas: Canvas, drawing: Drawing, scene: Scene, colouring: Colouring | None) -> None:
    """Diameters as width, and any values at the nodes as colour."""
    net, measures = scene.net, canvas.measures
    drawing.begin(*canvas.panels(drawing.figure_size()))
    diameters = np.zeros(len(drawing.ends))
    diameters[drawing.span["pipes"]] = np.nan_to_num(np.asarray(net.diameter_mm))
    widths = 0.65 * drawing.widths(diameters**1.4) if diameters.any() else diameters + 1.8 * drawing.scale
    drawing.lines(~scene.is_out, colors=GREY, linewidths=widths[~scene.is_out], capstyle="round")
    drawing.idle_lines(scene)
    if colouring is None:
        drawing.nodes(scene, np.where(scene.is_supply[:, None], to_rgba(BLUE), to_rgba(GREY)))
    else:
        _coloured_nodes(drawing, scene, colouring)
    drawing.equipment({})
    drawing.name_stations()
    if diameters.any():
        widest = measures.amount("diameter_mm", diameters.max(), ".4g")
        drawing.keys.append(key(widest, color=GREY, linewidth=np.max(widths)))


def draw_map(
    canvas: Canvas, subject: Any, labels: Labels = None, coordinates: bool = True, color: Any = None
) -> None:
    if not isinstance(subject, Result | Sensitivities):
        return draw_network(canvas, subject, labels, coordinates, color)
    result = solved(subject, "map")
    scene, drawing = Scene(result._source, result, canvas.measures), Drawing(result._source, coordinates)
    found = subject if isinstance(subject, Sensitivities) else None
    widths = _flow_map(
        canvas, drawing, scene, scene.colouring("pressure_bar" if color is None else color, found)
    )
    stations = columns_of(result, "stations")
    pairs = zip(stations["mode"], stations["ratio"], strict=True)
    drawing.name_stations([f" ×{ratio:.2f}" * (mode in ("active", "reverse")) for mode, ratio in pairs])
    drawing.ring(scene.broken, broken=True)
    drawing.ring(scene.binding, broken=False)
    fuel = f", fuel {canvas.measures.amount('fuel_kw', result.fuel_kw, 'z,.0f')}" * bool(
        len(stations["mode"])
    )
    if result._objective_name == "cost":
        fuel = f", cost {result.cost_per_h:z,.0f} per hour{fuel}"  # type: ignore[attr-defined]
    elif result._objective_name == "capacity":
        fuel = f", capacity {canvas.measures.amount('flow_kg_s', result.objective)}{fuel}"  # type: ignore[attr-defined]
    entitle(drawing.ax, result.status.replace("_", " ") + fuel, result._source.name)
    drawing.finish(labels, scene.flows, widths)


def draw_marginal(canvas: Canvas, subject: Any, labels: Labels = None, coordinates: bool = True) -> None:
    plan = solved(subject, "marginal")
    if not isinstance(plan, Plan):
        raise InputError("marginal fuel belongs to a plan: give the result of `optimize`")
    scene, drawing = Scene(plan._source, plan, canvas.measures), Drawing(plan._source, coordinates)
    found = sensitivities(plan) if subject is plan else subject
    column = found._ours["nodes"].columns[0]
    colouring = scene.colouring(column, found)
    widths, marginal = _flow_map(canvas, drawing, scene, colouring), colouring.values
    drawing.name_stations()
    drawing.ring(scene.binding, broken=False)
    exits = np.flatnonzero((scene.injection < 0) & np.isfinite(marginal))
    _label_values(drawing, scene, colouring, exits[np.argsort(-marginal[exits])][:3])
    title = f"{column.split('_')[1]} to deliver one more {canvas.measures.label('flow_kg_s')}"
    entitle(drawing.ax, _MARGINAL_TITLES.get(plan._objective_name, title), plan._source.name)
    drawing.finish(labels, scene.flows, widths)


def _coloured_nodes(drawing: Drawing, scene: Scene, colouring: Colouring) -> None:
    drawing.nodes(scene, colouring.cmap(colouring.norm(colouring.values)))
    if np.isnan(colouring.values).any():
        is_cut_off = scene.result is not None and np.array_equal(
            np.isnan(scene.result.pressure_bar), np.isnan(colouring.values)
        )
        drawing.keys.append(key("cut off" if is_cut_off else "no value", "o", color=PALE))
    colour_bar(drawing.ax, ScalarMappable(colouring.norm, colouring.cmap), literal(colouring.title, 70))


def _flow_map(canvas: Canvas, drawing: Drawing, scene: Scene, colouring: Colouring) -> HostValues:
    """Values at the nodes as colour and flows as width. Returns those widths."""
    drawing.begin(*canvas.panels(drawing.figure_size()))
    widths = drawing.widths(np.abs(scene.flows))
    drawing.idle_lines(scene)
    drawing.shaded_lines(~scene.is_closed & ~scene.is_out, widths, colouring)
    _coloured_nodes(drawing, scene, colouring)
    drawing.equipment(scene.modes)
    if np.abs(scene.flows).max(initial=0) > 1e-9:
        largest = float(canvas.measures.convert("flow_kg_s", np.abs(scene.flows).max()))
        samples = np.array([float(f"{largest / 10:.1g}"), largest])
        for flow, width in zip(samples, drawing.widths(samples), strict=True):
            amount = f"{significant(flow, 3)} {canvas.measures.label('flow_kg_s')}"
            drawing.keys.append(key(amount, color=GREY, linewidth=width, solid_capstyle="butt"))
    return widths
