"""One scenario as a self-contained HTML page: no scripts, and nothing fetched from anywhere."""

from base64 import b64encode
from collections.abc import Iterator, Sequence
from io import BytesIO
from math import isfinite
from typing import Any

from gasjax._errors import GasjaxError
from gasjax._report import display
from gasjax._report.display import Table
from gasjax._report.plots import draw
from gasjax._report.results import Plan, Result
from gasjax._report.sensitivity import sensitivities
from gasjax._report.text import html_table, html_text
from gasjax._version import VERSION

_MEANINGS = {
    "converged": "The equations hold for the setpoints.",
    "optimal": "The plan meets every limit, and a lower bound shows that it burns least, to within the gap.",
    "locally_optimal": "The plan meets every limit and no small change improves it. A better one may exist.",
    "infeasible": "It is shown that there is no solution.",
    "not_solved": "No solution was found, and it is not shown that there is none.",
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.7rem; margin-bottom: 0; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #cbd2d9; }
img { max-width: 100%; display: block; margin: 1rem auto; }
dl { display: flex; flex-wrap: wrap; gap: .6rem; }
dl div { flex: 1 1 8rem; background: #f1f4f7; border-radius: 6px; padding: .6rem .9rem; }
dt, footer, .meaning { color: #52606d; }
dt, footer { font-size: .85rem; }
dd { margin: 0; font-size: 1.2rem; font-weight: 600; white-space: nowrap; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .55rem; white-space: nowrap; }
th { border-bottom: 1px solid #7b8794; white-space: normal; vertical-align: bottom; }
tbody tr:nth-child(even) { background: #f5f7fa; }
pre { white-space: pre-wrap; background: #fff6e8; border-left: 4px solid #f28e1c; padding: .8rem; }
summary { cursor: pointer; font-weight: 600; padding: .3rem 0; }
footer { margin-top: 2.5rem; }
"""


def page(result: Result, notices: Sequence[str] = ()) -> str:
    """`notices` are the defaults that stood in for missing data, which the reader should know of."""
    heading = html_text(display.title(result))
    parts = [f"<h1>{heading}</h1>", f'<p class="meaning">{_MEANINGS[result.status]}</p>', _cards(result)]
    if result.message:
        parts.append(f"<pre>{html_text(result.message)}</pre>")
    parts += _solution(result) if result.ok else [_picture(result._source, "network", "The network")]
    if notices:
        parts += ["<h2>Assumptions</h2><ul>", *(f"<li>{html_text(text)}</li>" for text in notices), "</ul>"]
    parts.append(f"<footer>Made with gasjax {VERSION}. Pressures are absolute.</footer>")
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{heading}</title>\n<style>{_STYLE}</style></head>\n<body>\n{body}\n</body></html>\n"
    )


def _cards(result: Result) -> str:
    cards = {"Status": result.status.replace("_", " ")}
    if result.ok:
        cards["Fuel"] = f"{result.fuel_kw:z,.2f} kW"
        if isinstance(result, Plan) and isfinite(result.lower_bound_kw):
            cards["Lower bound"] = f"{result.lower_bound_kw:z,.2f} kW"
        cards["Supply"] = f"{result.injection_kg_s.clip(0).sum():,.2f} kg/s"
        cards["Pressures"] = f"{result.pressure_bar.min():.1f} to {result.pressure_bar.max():.1f} bar"
        cards["Limits broken"] = str(len(result.violations))
    return (
        "<dl>"
        + "".join(f"<div><dt>{name}</dt><dd>{text}</dd></div>" for name, text in cards.items())
        + "</dl>"
    )


def _solution(result: Result) -> Iterator[str]:
    yield _picture(result, "map", "Map of pressures and flows")
    yield from map(_section, display.limit_tables(result))
    yield from map(_section, display.element_tables(result, ("stations",)))
    for table in display.element_tables(result, ("machines",)):
        if table.rows:
            yield _section(table) + _picture(result, "machine", "Operating points on the machines' maps")
    yield "<h2>The route to the exit nearest its least pressure</h2>"
    yield _picture(result, "route", "Pressure along the route, with its limits")
    if isinstance(result, Plan):
        yield from _prices(result)
    yield "<h2>All elements</h2>"
    rest = ("nodes", "pipes", "control_valves", "valves", "resistors", "short_pipes")
    for table in display.element_tables(result, rest):
        yield f"<details><summary>{table.title} ({len(table.rows):,})</summary>{_table(table)}</details>"


def _prices(plan: Plan) -> Iterator[str]:
    yield "<h2>What the fuel depends on</h2>"
    try:
        found = sensitivities(plan)
    except GasjaxError as error:
        yield f"<p>{html_text(error)}</p>"
        return
    yield _picture(found, "marginal", "Map of the fuel needed to deliver one more kg/s")
    if len(found.limits):
        yield _section(display.frame_table("Binding limits and their prices", found.limits))


def _section(table: Table) -> str:
    return f"<h2>{table.title}</h2>{_table(table)}" if table.rows else ""


def _table(table: Table) -> str:
    return f'<div class="scroll">{html_table("", table.header, table.rows, in_words=True)}</div>'


def _picture(subject: Any, kind: str, description: str) -> str:
    drawn = BytesIO()
    draw(subject, kind).savefig(drawn, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{b64encode(drawn.getvalue()).decode()}"
    return f'<img alt="{html_text(description)}" src="{source}">'
