"""What a scenario table leaves out of its header: units in the title, and rows of totals."""

import re

from gasjax._errors import name_some, notify
from gasjax._io.scenario_columns import Column
from gasjax._io.tables import asides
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
