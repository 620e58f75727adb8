"""Pictures of networks and results."""

import inspect
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from gasjax._errors import InputError
from gasjax._network.values import suggestion
from gasjax._report.plots.canvas import Canvas
from gasjax._report.plots.landscape import draw_landscape
from gasjax._report.plots.machine import draw_machine
from gasjax._report.plots.maps import draw_capacity, draw_map, draw_marginal, draw_network
from gasjax._report.plots.reduction import draw_reduction
from gasjax._report.plots.route import draw_route
from gasjax._report.plots.spread import draw_spread
from gasjax._report.plots.subjects import default_kind, measures_of
from gasjax._report.plots.timeline import draw_timeline

_KINDS: dict[str, Callable[..., None]] = {
    "map": draw_map,
    "network": draw_network,
    "reduction": draw_reduction,
    "route": draw_route,
    "machine": draw_machine,
    "marginal": draw_marginal,
    "capacity": draw_capacity,
    "landscape": draw_landscape,
    "spread": draw_spread,
    "timeline": draw_timeline,
}


def plot(
    subject: Any, kind: str | None = None, *, ax: Any = None, units: Any = None, **options: Any
) -> Figure:
    """Draw a network, a reduction, a state, a plan, a batch or a plan's sensitivities.

    kind: "map" (pressures and flows), "network" (without a result), "marginal", "reduction",
        "route" (option `route`, the nodes to pass), "machine" (`machine`, an id), "landscape" (`points`),
        "capacity" (of every exit, or those in `table`, a result of `capacity`),
        or for a batch "spread" and "timeline" (`quantity`). By default, the one that suits the subject.
        The first three take `labels` (True, False or ids), and the first four `coordinates=False` for a
        schematic layout. The first two take `color`: a column of the nodes, or values by node id.
    ax: where to draw; for a picture of several panels, one for each or one to divide.
    units: as for `with_units`; by default those typed.
    """
    return _drawn(Canvas(ax, True, measures_of(subject, units)), subject, kind, options)


def draw(subject: Any, kind: str, units: Any = None, **options: Any) -> Figure:
    """A figure to save, which needs no screen and leaves pyplot alone."""
    return _drawn(Canvas(None, False, measures_of(subject, units)), subject, kind, options)


def _drawn(canvas: Canvas, subject: Any, kind: str | None, options: dict[str, Any]) -> Figure:
    kind = default_kind(subject) if kind is None else kind
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"there is no picture {kind!r}; choose from {', '.join(_KINDS)}")
    known = list(inspect.signature(_KINDS[kind]).parameters)[2:]
    for name in options.keys() - set(known):
        raise InputError(f"the picture {kind!r} has no option {name!r}{suggestion(name, known)}")
    _KINDS[kind](canvas, subject, **options)
    return canvas.figure
