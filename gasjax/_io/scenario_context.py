"""What a scenario table leaves out of its header: units in the title, signs of loads, rows of totals."""

import re
from collections.abc import Callable

import numpy as np

from gasjax._errors import name_some, notify
from gasjax._io.scenario_columns import LOADS, Column
from gasjax._io.tables import asides, headers
from gasjax._io.tables.table import SAMPLE_ROWS, Record, Table, name_in
from gasjax._io.tables.values import Marks
from gasjax._network import units
from gasjax._network.network import Network
from gasjax._network.unit_names import form
from gasjax._network.values import shown

_DATE = re.compile(r"\d{1,4}([-./ ])\w{1,9}\1\d{1,4}")
# More numbered rows than this are a series, in which no row is a scenario called Average or Max.
_MOST_NUMBERED_CASES = 12


def with_title_units(columns: list[Column], around: list[str], net: Network, file: str) -> list[Column]:
    """Columns with no unit take the title's. A ValueError says why the title cannot serve."""
    for quantity in ("flow", "pressure"):
        lacking = [column for column in columns if column.unit is None and column.quantity == quantity]
        if not lacking:
            continue
        names = name_some(column.title for column in lacking)
        typed = units.UNITS["flow"][net._topology.typed_units.get("flow", "kg_s")]
        if unit := asides.unit_in(around, quantity):
            if unit != units.OURS[quantity]:
                notify(f"{file}: reading {names} in {unit.label}, as the text around the table says")
            columns = [c.with_unit(unit) if c.unit is None and c.quantity == quantity else c for c in columns]
        elif quantity == "flow" and typed != units.OURS["flow"]:
            notify(
                f"{file}: reading {names} in kg/s, although the network was typed in {typed.label}; "
                f"for that unit write {shown(f'{lacking[0].title} ({typed.label})')}"
            )
    return columns


def with_signs(
    columns: list[Column], around: list[str], net: Network, sample: Callable[[Column], np.ndarray], file: str
) -> list[Column]:
    """A node's id stands for its injection. But where no load is negative, those of exits are demands.

    A ValueError names the nodes for which that cannot be told.
    """
    bare = [column for column in columns if column.role == "bare"]
    signed = [column for column in columns if column.attribute.name in LOADS and column.role in ("", "bare")]
    numbers = {column.position: sample(column) for column in signed} if bare else {}
    positive = [c for c in bare if (numbers[c.position] > 0).any() and not (numbers[c.position] < 0).any()]
    if not positive:
        return columns
    loads = np.asarray(net.injection_kg_s) + np.nan_to_num(np.asarray(net.injection_mw))
    is_entry = (loads > 0) | (loads == 0) & ~np.isnan(np.asarray(net.setpoint_pressure_bar))
    exits = [column for column in positive if loads[column.row] < 0]
    idle = [column for column in positive if loads[column.row] == 0 and not is_entry[column.row]]
    said = {
        word for text in around for word in headers.phrase_of(set(headers.tokens(text)) - {"load", "loads"})
    }
    is_unsigned = not any((found < 0).any() for found in numbers.values())
    if not (is_unsigned and (exits or "demand" in said)):
        if doubtful := exits or (idle if is_unsigned and "supply" not in said else []):
            notify(
                f"{file}: the positive loads of {name_some(column.title for column in doubtful)} are read as "
                f"supplies; if they are demands, say so, as in {_as_demand(doubtful[0], net)}"
            )
        return columns
    if idle and ("supply" in said or any(is_entry[column.row] for column in positive)):
        raise ValueError(
            f"no load is negative, and {name_some(column.title for column in idle)} may be a supply or "
            f"a demand: add one of these words to the title, as in {_as_demand(idle[0], net)}"
        )
    # An exit that takes nothing in the first rows still takes gas in the later ones.
    demands = {c.position: c for c in bare if loads[c.row] < 0} | {c.position: c for c in idle}
    if demands:
        notify(
            f"{file}: no load is negative, so the loads of {name_some(c.title for c in demands.values())} "
            "are read as demands; for a supply, add that word to the column's title"
        )
    return [c._replace(scale=-1, role="demand") if c.position in demands else c for c in columns]


def _as_demand(column: Column, net: Network) -> str:
    unit = column.unit or units.OURS["flow"]
    return shown(f"{net.node_ids[column.row or 0]} demand ({unit.label})")


class Asides:
    """Tells footnotes and rows of totals from scenarios, which may be called Average or Max too."""

    def __init__(self, table: Table, name_position: int | None, has_loads: bool, marks: Marks) -> None:
        self.table, self.name_position, self.has_loads, self.marks = table, name_position, has_loads, marks
        self.notes = [row for row in table.sample if self._is_note(row)]
        self.plain = [row for row in table.sample if not self._statistic(row) and not self._is_note(row)]
        names = [self._name(row) for row in self.plain]
        self.is_series = bool(names) and (
            name_position is None
            or all(map(_DATE.match, names))
            or len(names) > _MOST_NUMBERED_CASES
            and all(name[:1].isdecimal() for name in names)
        )
        self.said = 0

    def _name(self, record: Record) -> str:
        position = self.name_position or 0
        return name_in(record.cells[position]) if position < len(record.cells) else ""

    def _statistic(self, record: Record) -> str | None:
        return asides.statistic_named(self._name(record))

    def _is_note(self, record: Record) -> bool:
        """A row with a name alone is a scenario that changes nothing, unless the table has loads."""
        is_alone = sum(cell is not None for cell in record.cells) == 1
        cannot_be_read = is_alone and self.has_loads or bool(self.table.shape_fault(record))
        return asides.is_marked_footnote(record) or asides.is_sentence(record) and cannot_be_read

    def _is_summary(self, record: Record, statistic: str) -> bool:
        if self.is_series:
            return True
        if not self.plain or record.line < self.plain[-1].line:
            return False
        is_one_word = "_" not in form(self._name(record)).removeprefix("grand_")
        if is_one_word and (
            statistic == "sum" or statistic == "mean" and len(self.table.sample) >= SAMPLE_ROWS - 50
        ):
            return True
        if asides.sums_up(record, self.plain, statistic, self.marks):
            return True
        if is_one_word and statistic == "mean":
            self._say(
                record, f"{shown(self._name(record))} is not the mean of the rows above, so it is a scenario"
            )
        return False

    def is_aside(self, record: Record) -> bool:
        if self._is_note(record):
            self._say(record, f"{shown(asides.first_text(record))} looks like a note, and is left out")
            return True
        if (statistic := self._statistic(record)) and self._is_summary(record, statistic):
            self._say(
                record, f"{shown(self._name(record))} looks like the {statistic} of the rows, and is left out"
            )
            return True
        return False

    def _say(self, record: Record, text: str) -> None:
        self.said += 1
        if self.said <= 5:
            more = "; further such rows are not named" if self.said == 5 else ""
            notify(f"{', '.join(self.table.place(record.line))}: {text}{more}")
