"""What a result shows of itself in a terminal and a notebook."""

from collections.abc import Iterator
from math import isfinite
from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._model.solution import STATUS_NAMES
from gasjax._network.schema import singular
from gasjax._network.units import split_key
from gasjax._network.values import is_traced
from gasjax._report import text, wording
from gasjax._report.arrays import ResultArrays
from gasjax._report.columns import objective_columns, rows_of, totals
from gasjax._report.measures import Measures, significant
from gasjax._report.text import Heading

_GLANCE_ROWS = 12
_EQUIPMENT = ("stations", "machines", "control_valves", "valves")
_PASSIVE = ("nodes", "pipes", "short_pipes", "resistors")


class Table(NamedTuple):
    title: str
    header: text.Header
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
    if result.ok and result._objective_name == "capacity":
        tables.append(Table("What stops it", ["limit"], [[str(limit)] for limit in result.binding_limits]))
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
    measures = result._shown_measures
    for name in names:
        if result._source._topology.count(name):
            ids, columns = rows_of(result, name, measures, context=True)
            if name == "nodes" and columns and measures.chosen["pressure"].is_gauge:
                # Where no least pressure was given, the vacuum as a gauge pressure would only puzzle.
                is_given = np.asarray(result._source.pressure_min_bar) > 0
                columns["pressure_min_bar"] = np.where(is_given, columns["pressure_min_bar"], np.nan)
            if table := column_table(name.replace("_", " ").capitalize(), ids, columns, measures):
                yield table


def column_table(heading: str, ids: Any, columns: dict[str, np.ndarray], measures: Measures) -> Table | None:
    """Columns that hold no value are left out."""
    lists = {key: values.tolist() for key, values in columns.items()}
    lists = {
        key: items for key, items in lists.items() if any(item is not None and item == item for item in items)
    }
    # All pressures and their limits get the same decimals, or one could seem to break the other.
    pressures = [key for key in lists if split_key(key)[1] == "pressure"]
    found = [columns[key] for key in pressures if "_min" not in key and "_max" not in key]
    samples = columns | (dict.fromkeys(pressures, np.concatenate(found)) if found else {})
    header = [Heading("id", "id"), *(measures.heading(key, samples[key]) for key in lists)]
    return Table(heading, header, list(zip(ids, *lists.values(), strict=True))) if lists else None


def limit_tables(result: ResultArrays) -> Iterator[Table]:
    if result._is_whole and result._broken:
        limits = [wording.converted_limit(result._shown_measures, limit) for limit in result._broken]
        rows = [
            (singular(item.table), item.id, item.limit, item.value, item.bound, item.unit) for item in limits
        ]
        numbers = [Heading(name, name, "z.6g") for name in ("value", "bound")]
        yield Table("Broken limits", ["element", "id", "limit", *numbers, "unit"], rows)


def frame_table(heading: str, frame: Any) -> Table:
    # A column may be named after a node, and a node may be called "id".
    flat = frame.reset_index(allow_duplicates=True)
    return Table(heading, [str(name) for name in flat.columns], flat.to_numpy(dtype=object).tolist())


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
    measures = result._shown_measures
    line = f"{_objective(result, found)}, fuel {measures.amount('fuel_kw', fuel)}"
    if "fuel_kg_s" in found and fuel:
        gas = significant(float(measures.convert("fuel_kg_s", found["fuel_kg_s"])), 4)
        line += f" ({gas} {measures.label('fuel_kg_s')})"
    if isfinite(bound):
        gap = f" (gap {max(fuel - bound, 0) / fuel:.2%})" if fuel > 0.005 else ""
        line += f", lower bound {measures.amount('fuel_kw', bound)}{gap}"
    return line


def _objective(result: ResultArrays, found: dict[str, Any]) -> str:
    name, measures, question = (
        result._objective_name,
        result._shown_measures,
        result._question,
    )
    value, bound = (float(found.get(key, np.nan)) for key in ("objective", "objective_bound"))
    line = ""
    if name == "capacity" and question and isfinite(value):
        node = text.printable(result._source.node_ids[question.target])
        # `amount` measures in the network's gas, and the node may have another.
        own = measures.step("flow_kg_s") / measures.step("injection_kg_s", "nodes", question.target)
        value, bound = value * own, bound * own
        line = f", capacity {measures.amount('flow_kg_s', value)} at {node}"
        line += f" (at most {measures.amount('flow_kg_s', bound)})" if isfinite(bound) else ""
    elif name == "own":
        line = f", objective {value:.7g}"
    if "cost_per_h" in found:
        line += f", cost {float(found['cost_per_h']):z,.2f} per hour"
        line += f" (lower bound {bound:z,.2f})" if name == "cost" and isfinite(bound) else ""
    return line


def _breaking_limits(batch: ResultArrays) -> str:
    if not batch._is_whole or np.ndim(batch.ok) > 1 or not batch.ok.any():
        return ""
    solved, broken = batch.ok.sum(), (batch.ok & ~batch.within_limits).sum()
    return f"{broken:,} of the {solved:,} solved break limits." if broken else "All solved meet every limit."


def _state_line(result: ResultArrays) -> str:
    if not result._is_whole:
        return ""
    measures, injection, broken = result._shown_measures, result.injection_kg_s, len(result._broken)
    limits = f"{text.counted(broken, 'limit')} broken" if broken else "all limits met"
    supply = measures.amount("flow_kg_s", measures.supply(injection))
    cut_off = int(np.isnan(result.pressure_bar).sum())
    rest = f", {text.counted(cut_off, 'node')} cut off" if cut_off else ""
    return f"Supply {supply}, pressures {measures.pressure_range(result.pressure_bar)}{rest}, {limits}."


def _spread(result: ResultArrays) -> list[Table]:
    solution, ok, measures = result._solution, result.ok, result._shown_measures
    samples = {
        key: values[ok]
        for key, values in objective_columns(result).items()
        if key == "objective" and result._objective_name != "fuel"
    }
    if solution.station_fuel_kw is not None:
        samples[measures.key("fuel_kw")] = measures.convert("fuel_kw", result.fuel_kw)[ok]
    if solution.pressure_bar is not None:
        pressure, key = (
            measures.convert("pressure_bar", result.pressure_bar, "nodes"),
            measures.key("pressure_bar"),
        )
        samples[f"lowest {key}"] = np.fmin.reduce(pressure, axis=-1)[ok]
        samples[f"highest {key}"] = np.fmax.reduce(pressure, axis=-1)[ok]
    rows = [[name, *np.percentile(values, [0, 5, 50, 95, 100])] for name, values in samples.items()]
    header = [Heading(name, name, "z.6g") for name in ("", "min", "5%", "median", "95%", "max")]
    return [Table("Solved scenarios", header, rows)] if rows else []
