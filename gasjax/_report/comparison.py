"""`gasjax.compare`: two results side by side, matched by the ids of their elements."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gasjax._errors import InputError
from gasjax._network.schema import ARC_TABLES
from gasjax._programs import members_in_float64
from gasjax._report import display, text
from gasjax._report.columns import ELEMENT_TABLES, Columns, rows_of, tightest, totals
from gasjax._report.document import strict
from gasjax._report.measures import AS_TYPED, RELEASED, Choice, Measures, checked_choice
from gasjax._report.results import Result
from gasjax._report.text import Heading

if TYPE_CHECKING:
    from pandas import DataFrame

_SIDES = ("before", "after", "change")
_SIGNED = ("flow_kg_s", "pressure_drop_bar")
# What is printed of each table, beside the modes. The DataFrames and the files have every column.
_PRINTED = {
    "nodes": ("pressure_bar",),
    "stations": ("flow_kg_s", "ratio", "fuel_kw"),
    "machines": ("fuel_kw",),
}
_GLANCE_ROWS = 12


def compare(before: Result, after: Result) -> "Comparison":
    """What changes from one result to another, of the same network or of different ones."""
    for result in (before, after):
        if not isinstance(result, Result):
            raise InputError(
                f"compare takes two results of simulate or optimize, not {type(result).__name__}"
            )
        result._require_one("compare")
    return Comparison(before, after, after._units or before._units)


@members_in_float64
class Comparison:
    """`summary` has the rows before, after and change.

    `nodes`, `pipes`, `stations` and the other tables have a row for each id of either network. `present`
    is "both", "added" or "removed", and each column of a result stands as _before, _after and _change.
    """

    def __init__(self, before: Result, after: Result, units: Choice | None) -> None:
        self.before, self.after, self._units = before, after, units

    def with_units(self, units: str | Iterable[str]) -> "Comparison":
        """The same comparison in other units, as for a result."""
        return Comparison(self.before, self.after, checked_choice(units, self.after._source))

    @cached_property
    def summary(self) -> "DataFrame":
        import pandas as pd

        measures = self._measures(RELEASED)
        found = {measures[1].key(key): values for key, values in self._totals(measures).items()}
        return pd.DataFrame(found, index=pd.Index(_SIDES, name="result"))

    @property
    def tables(self) -> "dict[str, DataFrame]":
        """Every table that has rows, by name."""
        found = {"summary": self.summary} | {table: self._frame(table) for table in ELEMENT_TABLES}
        return {name: frame for name, frame in found.items() if len(frame)}

    def __getattr__(self, name: str) -> "DataFrame":
        if name not in ELEMENT_TABLES:
            raise AttributeError(f"a comparison has no {name!r}; it has summary, {', '.join(ELEMENT_TABLES)}")
        return self._frame(name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *ELEMENT_TABLES})

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints: each table by its rows' names."""
        return strict({name: frame.to_dict("index") for name, frame in self.tables.items()})

    def __repr__(self) -> str:
        return self._text(_GLANCE_ROWS)

    def _repr_html_(self) -> str:
        return "\n".join(text.html_table(*table, _GLANCE_ROWS) for table in self._shown()[::-1])

    def _text(self, limit: int | None) -> str:
        *tables, summary = self._shown()
        return "\n\n".join([*(text.table(*table, limit) for table in tables), text.table(*summary)])

    def _measures(self, default: Choice) -> list[Measures]:
        """Both sides in the same units, each converted with its own gas and heights."""
        nets = self.before._source, self.after._source
        typed = {**nets[1]._topology.typed_units, **nets[0]._topology.typed_units}
        return [
            Measures(side._source, self._units or default, typed, side) for side in (self.before, self.after)
        ]

    def _totals(self, measures: list[Measures]) -> dict[str, list[Any]]:
        old, new = (_totals_of(*pair) for pair in zip((self.before, self.after), measures, strict=True))
        found = {}
        for key in old | new:
            is_number = isinstance((old | new)[key], float)
            blank: Any = np.nan if is_number else None
            first, second = old.get(key, blank), new.get(key, blank)
            found[key] = [first, second, second - first if is_number else None]
        return found

    def _matched(self, table: str, measures: list[Measures]) -> tuple[list[str], Any, dict[str, Columns]]:
        """The ids of both, where each is present, and each column's sides."""
        results = self.before, self.after
        old, new = (rows_of(r, table, m, context=False) for r, m in zip(results, measures, strict=True))
        ids = list(dict.fromkeys([*new.ids, *old.ids]))
        known = [result._source._topology.row_of[table] for result in results]
        present = [
            "added" if id_ not in known[0] else "both" if id_ in known[1] else "removed" for id_ in ids
        ]
        found = {}
        for key, sample in (new.columns | old.columns).items():
            is_number = sample.dtype.kind == "f"
            first, second = (
                _spread_over(ids, side.ids, side.columns.get(key), key, is_number) for side in (old, new)
            )
            if key in _SIGNED and table in ARC_TABLES:
                first = np.where(self._is_turned(table, ids), -first, first)
            found[key] = {"before": first, "after": second} | (
                {"change": second - first} if is_number else {}
            )
        return ids, np.array(present, dtype=object), found

    def _is_turned(self, table: str, ids: list[str]) -> list[bool]:
        """An arc whose ends were swapped is counted in its new direction on both sides."""
        old, new = (
            {
                id_: [net.node_ids[node] for node in ends]
                for id_, ends in zip(
                    net._topology.ids[table], net._topology.ends[table].tolist(), strict=True
                )
            }
            for net in (self.before._source, self.after._source)
        )
        return [id_ in old and old[id_][::-1] == new.get(id_) != old[id_] for id_ in ids]

    def _frame(self, table: str) -> "DataFrame":
        import pandas as pd

        measures = self._measures(RELEASED)
        ids, present, found = self._matched(table, measures)
        columns = {
            f"{measures[1].key(key)}_{side}": values for key in found for side, values in found[key].items()
        }
        return pd.DataFrame({"present": present, **columns}, index=pd.Index(ids, name="id"))

    def _shown(self) -> list[display.Table]:
        """The summary comes last, where a terminal leaves it in view."""
        measures = self._measures(AS_TYPED)
        tables = [self._changes(table, measures) for table in ELEMENT_TABLES]
        rows = []
        for key, values in self._totals(measures).items():
            spec = measures[1].heading(key, values[:2]).spec
            rows.append([measures[1].key(key), *(text.cell(value, spec) for value in values)])
        return [*(table for table in tables if table.rows), display.Table("Summary", ["", *_SIDES], rows)]

    def _changes(self, table: str, measures: list[Measures]) -> display.Table:
        """The rows that differ in what is printed: first those added or removed, then the greatest change."""
        ids, present, found = self._matched(table, measures)
        header: list[str | Heading] = ["id", "present"]
        columns, differs, size = [np.array(ids, dtype=object), present], present != "both", np.zeros(len(ids))
        for key in (key for key in ("mode", *_PRINTED.get(table, ("flow_kg_s",))) if key in found):
            before, after = found[key]["before"], found[key]["after"]
            heading = measures[1].heading(key, np.concatenate([before, after]))
            cells = [[text.cell(value, heading.spec) for value in side.tolist()] for side in (before, after)]
            differs |= np.not_equal(*np.array(cells, dtype=object))
            size = np.nan_to_num(np.abs(found[key].get("change", size)))
            names = (heading.key, "after", "change")
            header += [heading._replace(key=name) for name, _ in zip(names, found[key], strict=False)]
            columns += found[key].values()
        order = np.lexsort((-size, present == "both"))
        rows = list(zip(*(values[order[differs[order]]].tolist() for values in columns), strict=True))
        return display.Table(f"{table.replace('_', ' ').capitalize()} that change", header, rows)


def _totals_of(result: Result, measures: Measures) -> dict[str, Any]:
    supply = measures.supply(result.injection_kg_s) if result.ok else np.nan
    numbers = totals(result) | {
        "supply_kg_s": supply,
        "limits_broken": len(result._broken) if result.ok else np.nan,
    }
    found = {key: float(measures.convert(key, value)) for key, value in numbers.items()}
    nearest = {key: np.asarray(value).tolist() for key, value in tightest(result, measures).items()}
    return {"network": result._source.name, "status": result.status, **found, **nearest}


def _spread_over(
    ids: list[str], own: np.ndarray, values: np.ndarray | None, key: str, is_number: bool
) -> Any:
    """One side's values in the order of `ids`, with blanks for the rows that it lacks."""
    # A table has the column in_service only where one of its arcs is out.
    given = [True if key == "in_service" else None] * len(own) if values is None else values.tolist()
    by_id = dict(zip(own, given, strict=True))
    return np.array([by_id.get(id_) for id_ in ids], dtype=float if is_number else object)
