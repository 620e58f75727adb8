"""One scenario as a page to send to a colleague. Without scripts and in print it has all but the zoom."""

from collections.abc import Iterator, Sequence
from math import isfinite
from typing import Any

import numpy as np

from gasjax._errors import GasjaxError
from gasjax._report import display
from gasjax._report.columns import totals
from gasjax._report.display import Table
from gasjax._report.measures import Measures
from gasjax._report.plots.scene import Scene
from gasjax._report.results import Plan, Result
from gasjax._report.sensitivity import Sensitivities, sensitivities
from gasjax._report.shares import largest_shares
from gasjax._report.text import html_table, html_text
from gasjax._report.web.explorer import map_html, picture
from gasjax._report.web.frame import html_document
from gasjax._version import VERSION

_MEANINGS = {
    "converged": "The equations hold for the setpoints.",
    "optimal": "The plan meets every limit, and a lower bound shows that it is the best, to within the gap.",
    "locally_optimal": "The plan meets every limit and no small change improves it. A better one may exist.",
    "infeasible": "It is shown that there is no solution.",
    "not_solved": "No solution was found, and it is not shown that there is none.",
}
_CARD_NAMES = {"fuel_kg_s": "Fuel gas", "cost_per_h": "Cost per hour", "least_cost": "Least possible cost"}
_MOST_SHARES = 8
_OTHER_TABLES = ("nodes", "pipes", "control_valves", "valves", "resistors", "short_pipes")


def report(result: Result, notices: Sequence[str] = ()) -> str:
    """`notices` are the defaults that stood in for missing data, which the reader should know of."""
    result._require_one("the report")
    net, measures, title = result._source, result._shown_measures, display.title(result)
    parts = [f"<h1>{html_text(title)}</h1>"]
    if net._topology.source:
        parts.append(f'<p class="meaning">Read from {html_text(net._topology.source)}</p>')
    parts += [f'<p class="meaning">{_MEANINGS[result.status]}</p>', _cards(result, measures)]
    if result.message:
        parts.append(f"<pre>{html_text(result.message)}</pre>")
    if result.ok:
        parts += _solution(result, measures)
    else:
        parts.append(map_html(_failure_scene(result, measures), None, units=result._units))
    caveats = (result._question or net._topology).caveats
    if assumed := [
        *notices,
        *(text for text in caveats if not any(text in n for n in notices)),
    ]:
        parts += ["<h2>Assumptions</h2><ul>", *(f"<li>{html_text(text)}</li>" for text in assumed), "</ul>"]
    parts.append(f"<footer>Made with gasjax {VERSION}. {_conventions(measures)}</footer>")
    return html_document(title, "\n".join(parts))


def _failure_scene(result: Result, measures: Measures) -> Scene:
    """The network alone, with the limits that the diagnosis found in conflict."""
    scene = Scene(result._source, None, measures)
    if result._diagnosis is not None:
        scene.mark(result._diagnosis.broken, result._diagnosis.opposing)
    return scene


def _conventions(measures: Measures) -> str:
    is_gauge, flow = measures.chosen["pressure"].is_gauge, measures.chosen["flow"]
    said = (
        "Pressures are gauge, against the air at each node's height."
        if is_gauge
        else "Pressures are absolute."
    )
    if flow.density_power:
        temperature = "0 °C" if "nm3" in flow.name else "60 °F" if "cf" in flow.name else "15 °C"
        said += f" Volumes are at {temperature} and 1.01325 bar."
    return said


def _totals(result: Result) -> dict[str, Any]:
    """A cost or a capacity has a card under its own name, and so has its bound."""
    found = totals(result)
    if bound := {"cost": "least_cost", "capacity": "capacity_bound_kg_s"}.get(result._objective_name):
        del found["objective"]
        found[bound] = found.pop("objective_bound")
    return found


def _cards(result: Result, measures: Measures) -> str:
    cards = {"Status": result.status.replace("_", " ")}
    if result.ok:
        for key, value in _totals(result).items():
            if isfinite(value) and (result._source.station_ids or not key.startswith("fuel")):
                name = _CARD_NAMES.get(key, measures.stem(key).capitalize())
                spec = "z,.2f" if abs(measures.convert(key, value)) < 1e5 else "z,.0f"
                cards[name] = measures.amount(key, float(value), spec)
        cards["Supply"] = measures.amount("flow_kg_s", measures.supply(result.injection_kg_s), "z,.2f")
        cards["Pressures"] = measures.pressure_range(result.pressure_bar)
        cards["Limits broken"] = str(len(result._broken))
    items = (f"<div><dt>{name}</dt><dd>{html_text(text)}</dd></div>" for name, text in cards.items())
    return f'<dl class="cards">{"".join(items)}</dl>'


def _solution(result: Result, measures: Measures) -> Iterator[str]:
    found, refusal = _sensitivities(result)
    yield map_html(Scene(result._source, result, measures), found, units=result._units)
    yield from map(_section, display.limit_tables(result))
    yield from map(_section, display.element_tables(result, ("stations",)))
    for table in display.element_tables(result, ("machines",)):
        yield _section(table) + picture(result, "machine", "Operating points on the machines' maps")
    if not np.isnan(result.pressure_bar).all():
        yield "<h2>The route to the exit nearest its least pressure</h2>"
        yield picture(result, "route", "Pressure along the route, with its limits")
    if isinstance(result, Plan):
        yield "<h2>What the optimum depends on</h2>"
        yield from [f"<p>{html_text(refusal)}</p>"] if found is None else _prices(found)
    yield from map(_section, display.element_tables(result, _OTHER_TABLES))
    if np.count_nonzero(result.injection_kg_s > 0) > 1:
        yield _section(_supply_shares(result))


def _supply_shares(result: Result) -> Table:
    """Of the exits, for the largest entries."""
    shares = result.supply_share[list(largest_shares(result, _MOST_SHARES))][result.injection_kg_s < 0]
    named = shares.rename(columns=lambda entry: f"from {entry} (%)")
    return display.frame_table("Where the exits' gas comes from, by mass", 100 * named)


def _sensitivities(result: Result) -> tuple[Sensitivities | None, str]:
    """A plan's prices, or why it has none."""
    try:
        return sensitivities(result) if isinstance(result, Plan) else None, ""
    except GasjaxError as error:
        return None, str(error)


def _prices(found: Sensitivities) -> Iterator[str]:
    yield picture(found, "marginal", "Map of what it takes to deliver more at each node")
    yield _section(display.frame_table("Binding limits and their prices", found._shown_tables["limits"]))
    if "marginal_cost_per_kg" in found._ours["nodes"]:
        yield _section(display.frame_table("Prices at the nodes", found._shown_tables["nodes"]))


def _section(table: Table) -> str:
    if not table.rows:
        return ""
    # The name lets a click on a row find its element on the map.
    name = html_text(table.title.lower().replace(" ", "_"))
    rows = html_table("", table.header, table.rows, in_words=True)
    return f'<h2>{table.title} ({len(table.rows):,})</h2><div class="scroll" data-table="{name}">{rows}</div>'
