"""What a result shows of itself in a terminal and a notebook."""

from collections.abc import Iterator
from math import isfinite
from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._flow.solution import STATUS_NAMES
from gasjax._network.schema import singular
from gasjax._network.values import is_traced
from gasjax._report import text
from gasjax._report.arrays import ResultArrays
from gasjax._report.columns import rows_of, totals

_GLANCE_ROWS = 12
_EQUIPMENT = ("stations", "machines", "control_valves", "valves")
_PASSIVE = ("nodes", "pipes", "short_pipes", "resistors")


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[Any]


def plain(result: ResultArrays) -> str:
    if not _can_show(result):
        return f"{type(result).__name__}(status={result._solution.status!r})"
    parts = [text.table(*table, _GLANCE_ROWS) for table in _glance(result)]
    return "\n\n".join([text.printable_lines(headline(result)), *parts])


def html(result: ResultArrays) -> str:
    if not _can_show(result):
        return f"<pre>{text.html_text(plain(result))}</pre>"
    first, _, rest = text.html_text(headline(result)).partition("\n")
    top = f'<p class="{text.NO_MATH}" style="white-space:pre-wrap"><b>{first}</b>\n{rest}</p>'
    return "\n".join([top, *(text.html_table(*table, _GLANCE_ROWS) for table in _glance(result))])


def in_full(result: ResultArrays) -> str:
    """Every row of one scenario. What matters most comes last, where a terminal leaves it in view."""
    tables = [*element_tables(result, _PASSIVE + _EQUIPMENT), *limit_tables(result)] if result.ok else []
    return "\n\n".join([*(text.table(*table) for table in tables), text.printable_lines(headline(result))])


def title(result: ResultArrays) -> str:
    name = text.printable(result._source.name)
    return type(result).__name__ + (f" for {name}" if name else "")


def headline(result: ResultArrays) -> str:
    if result._is_batch:
        codes = np.asarray(result._solution.status).ravel()
        counts = np.bincount(codes, minlength=len(STATUS_NAMES))
        shares = ", ".join(
            f"{count:,} {name}" for name, count in zip(STATUS_NAMES, counts, strict=True) if count
        )
        lines = [
            f"{title(result)}, {text.counted(codes.size, 'scenario')}: {shares or 'empty'}",
            _breaking_limits(result),
            result.message,
        ]
    elif not result.ok:
        lines = [f"{title(result)}: {result.status}", result.message]
    else:
        lines = [f"{title(result)}: {result.status}{_fuel(result)}", _state_line(result), result.message]
    return "\n".join(line for line in lines if line)


def element_tables(result: ResultArrays, names: tuple[str, ...]) -> Iterator[Table]:
    for name in names:
        if result._source._topology.count(name):
            ids, columns = rows_of(result, name, context=True)
            lists = {key: values.tolist() for key, values in columns.items()}
            lists = {key: values for key, values in lists.items() if any(item is not None for item in values)}
            if lists:
                rows = list(zip(ids, *lists.values(), strict=True))
                yield Table(name.replace("_", " ").capitalize(), ["id", *lists], rows)


def limit_tables(result: ResultArrays) -> Iterator[Table]:
    if result._is_whole and result.violations:
        yield limit_table("Broken limits", result.violations)


def frame_table(heading: str, frame: Any) -> Table:
    # A column may be named after a node, and a node may be called "id".
    flat = frame.reset_index(allow_duplicates=True)
    return Table(heading, [str(name) for name in flat.columns], flat.to_numpy(dtype=object).tolist())


def limit_table(heading: str, limits: list[Any]) -> Table:
    rows = [
        (singular(limit.table), limit.id, limit.limit, limit.value, limit.bound, limit.unit)
        for limit in limits
    ]
    return Table(heading, ["element", "id", "limit", "value", "bound", "unit"], rows)


def _can_show(result: ResultArrays) -> bool:
    """JAX also builds results whose leaves are tracers, derivatives or placeholders."""
    status = result._solution.status
    is_array = isinstance(status, np.ndarray | np.generic | jax.Array)
    return is_array and status.dtype.kind in "iu" and not is_traced(result)


def _glance(result: ResultArrays) -> list[Table]:
    if not np.any(result.ok):
        return []
    if result._is_batch:
        return _spread(result)
    return [*element_tables(result, (*_EQUIPMENT, "nodes")), *limit_tables(result)]


def _fuel(result: ResultArrays) -> str:
    found = totals(result)
    if "fuel_kw" not in found:
        return ""
    fuel, bound = float(found["fuel_kw"]), float(found.get("lower_bound_kw", np.nan))
    line = f", fuel {fuel:z.2f} kW"
    if "fuel_kg_s" in found and fuel:
        line += f" ({found['fuel_kg_s']:.4g} kg/s)"
    if isfinite(bound):
        gap = f" (gap {max(fuel - bound, 0) / fuel:.2%})" if fuel > 0.005 else ""
        line += f", lower bound {bound:z.2f} kW{gap}"
    return line


def _breaking_limits(batch: ResultArrays) -> str:
    if not batch._is_whole or np.ndim(batch.ok) > 1 or not batch.ok.any():
        return ""
    solved, broken = batch.ok.sum(), (batch.ok & ~batch.within_limits).sum()
    return f"{broken:,} of the {solved:,} solved break limits." if broken else "All solved meet every limit."


def _state_line(result: ResultArrays) -> str:
    if not result._is_whole:
        return ""
    pressure, injection, broken = result.pressure_bar, result.injection_kg_s, len(result.violations)
    limits = f"{text.counted(broken, 'limit')} broken" if broken else "all limits met"
    supply = injection[injection > 0].sum()
    lowest, highest = np.nanmin(pressure), np.nanmax(pressure)
    return f"Supply {supply:.2f} kg/s, pressures {lowest:.2f} to {highest:.2f} bar, {limits}."


def _spread(result: ResultArrays) -> list[Table]:
    solution, ok = result._solution, result.ok
    samples = {} if solution.station_fuel_kw is None else {"fuel_kw": result.fuel_kw[ok]}
    if solution.pressure_bar is not None:
        samples["lowest pressure_bar"] = np.nanmin(result.pressure_bar[ok], axis=-1)
        samples["highest pressure_bar"] = np.nanmax(result.pressure_bar[ok], axis=-1)
    rows = [[name, *np.percentile(values, [0, 5, 50, 95, 100])] for name, values in samples.items()]
    return [Table("Solved scenarios", ["", "min", "5%", "median", "95%", "max"], rows)] if rows else []
