"""The columns of one table of a network, from their titles, the text around them and their cells."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gasjax._io import cells
from gasjax._io.draft import Place, Problems
from gasjax._io.tables import asides, headers, values, words
from gasjax._io.tables.headers import Meaning
from gasjax._io.tables.sheets import sheet_named
from gasjax._network import units
from gasjax._network.unit_names import form
from gasjax._network.values import shown
from gasjax._physics.gas import ATMOSPHERE_BAR

# The greatest efficiency that is valid as a fraction is a pipe's.
_GREATEST_EFFICIENCY = 1.5
# People round the standard atmosphere to 14.7 psi, or take the base pressure of 14.73 psi for it.
_SAME_ATMOSPHERE_BAR = 0.003
_INNER = {"inner", "id", "bore", "di"}


class Title(NamedTuple):
    text: str
    place: Place
    sample: list[Any]  # the first filled cells that it stands for
    typed: str  # as it stands in the file, where `columns=` has changed the text


class Column(NamedTuple):
    table: str
    meaning: Meaning


@dataclass
class Readings:
    """How tables were understood, gathered so that it is said once."""

    headers: dict[str, dict[str, str]] = field(default_factory=dict)  # by sheet and title
    absolute: set[str] = field(default_factory=set)  # the units of pressure that do not say so
    left_out: list[str] = field(default_factory=list)

    def note(self, sheet: str, what: str, reading: str) -> None:
        self.headers.setdefault(sheet, {})[what] = reading

    def notices(self) -> list[str]:
        sheets = [
            f"in {sheet}, " + ", ".join(f"{title} as {reading}" for title, reading in read.items())
            for sheet, read in self.headers.items()
        ]
        found = ["read " + "; ".join(sheets)] if sheets else []
        if self.absolute:
            named = sorted(self.absolute)
            found.append(f"pressures in {' and '.join(named)} are absolute; for gauge write {named[0]}g")
        notices = [". Note that ".join(found)] if found else []
        if left_out := list(dict.fromkeys(self.left_out)):
            rest = f"; and {len(left_out) - 12} more" if len(left_out) > 12 else ""
            notices.append("left out " + "; ".join(left_out[:12]) + rest)
        return notices


@dataclass
class Resolver:
    sheet: str  # as the user calls it
    tables: tuple[str, ...]  # whose keys it may have
    around: list[str]  # the text above and below the rows
    problems: Problems
    readings: Readings
    flow_word: str = ""  # what a plain "Flow" is, in a sheet of supplies or demands
    has_refused: bool = False

    def columns(self, titles: dict[int, Title]) -> dict[int, Column]:
        found: dict[int, Column] = {}
        skipped = []
        for position, title in titles.items():
            if headers.is_remark(title.text):
                continue
            column = self._column(title)
            is_foreign = column is None or column.table != self.tables[0]
            if is_foreign and headers.is_descriptive(self.tables[0], title.text):
                if cause := _why_it_matters(self.tables[0], title):
                    self._refuse(title, f"the column {shown(title.text)} {cause}")
                skipped.append(position)
            elif column is None:
                self._refuse(title, self._why_unknown(title.text))
            elif column := self._with_unit(title, column):
                found[position] = column
        skipped += self._choose_ids(found) + self._check_diameters(titles, found, skipped)
        seen: dict[tuple[str, float], Title] = {}
        for position, (table, meaning) in list(found.items()):
            title = titles[position]
            if (first := seen.setdefault((meaning.key, meaning.scale), title)) is not title:
                both = f"as {shown(first.text)} and {shown(title.text)}"
                self._refuse(title, f"{meaning.key.removeprefix('~')} is given twice, {both}")
                del found[position]
            self._record(table, title.text, meaning)
        if skipped:
            names = ", ".join(shown(titles[position].text) for position in sorted(skipped))
            self.readings.left_out.append(f"{names} in {self.sheet}, which the model does not use")
        return found

    def _refuse(self, title: Title, text: str) -> None:
        self.has_refused = True
        source = (
            "" if title.typed == title.text else f"by columns=, {shown(title.typed)} is {shown(title.text)}: "
        )
        self.problems.add(title.place, source + text)

    def _why_unknown(self, title: str) -> str:
        if self.flow_word:
            if cause := headers.unit_fault("nodes", f"{self.flow_word} {title}"):
                return f"the column {shown(title)} cannot be read: {cause}"
            if headers.has_unit_of("flow", title) and not headers.hint("nodes", title):
                return (
                    f"the column {shown(title)} may be the {self.flow_word} of another day, but a network "
                    f"has one: call that {self.flow_word.title()}, and skip the others with columns="
                )
        return headers.refusal(self._nearest_table(title), title)

    def _column(self, title: Title) -> Column | None:
        has_numbers = any(cells.is_number(cells.with_unit(cell)[0]) for cell in title.sample)
        if headers.phrase_of(headers.tokens(title.text)) == {self.flow_word} and not has_numbers:
            # In a sheet of supplies, a column Supply may hold their names.
            return Column("nodes", Meaning("~name"))
        texts = [title.text]
        if self.flow_word and headers.meaning("nodes", title.text) is None:
            texts.append(f"{self.flow_word} {title.text}")
        found = (
            Column(table, m) for text in texts for table in self.tables if (m := headers.meaning(table, text))
        )
        return next(found, None)

    def _nearest_table(self, title: str) -> str:
        return next((table for table in self.tables[1:] if headers.hint(table, title)), self.tables[0])

    def _with_unit(self, title: Title, column: Column) -> Column | None:
        """A unit that the header lacks may stand in every cell, or in the table's title."""
        meaning = column.meaning
        numbers = [cell for cell in title.sample if not values.is_missing(cell)]
        if meaning.key.endswith("efficiency"):
            return self._with_percent(title, column, numbers)
        if not meaning.lacks_unit or all(cells.with_unit(cell)[1] for cell in numbers):
            return column
        stated = (headers.meaning(column.table, clause) for clause in asides.clauses(self.around))
        unit = next(
            (found.unit for found in stated if found and found.key == meaning.key and found.unit), None
        )
        try:
            if unit is None and meaning.quantity in ("flow", "pressure"):
                unit = asides.unit_in(self.around, meaning.quantity)
        except ValueError as error:
            self._refuse(title, f"{shown(title.text)} has no unit, and the title does not settle it: {error}")
            return None
        if unit is None:
            self._refuse(title, headers.lack_of_unit(title.text, meaning))
            return None
        return column._replace(meaning=meaning._replace(unit=unit))

    def _with_percent(self, title: Title, column: Column, sample: list[Any]) -> Column | None:
        """An efficiency of 82 can only be in percent, and one of 0.82% is not meant."""
        plain = [cell for cell in sample if cells.is_number(cell) and not isinstance(cell, cells.Percentage)]
        sizes = [cells.number(cell, cells.doubtful_mark(cell) or ".") for cell in plain]
        percent, meaning = units.UNITS["fraction"]["percent"], column.meaning
        if meaning.unit == percent and any(0 < size <= _GREATEST_EFFICIENCY for size in sizes):
            least = min(sizes)
            cause = f"holds {least:g}, which looks like a fraction: write {100 * least:g}, or remove the %"
            self._refuse(title, f"the column {shown(title.text)} {cause}")
            return None
        if (
            meaning.unit != percent
            and sizes
            and all(10 <= size <= 100 * _GREATEST_EFFICIENCY for size in sizes)
        ):
            return column._replace(meaning=meaning._replace(unit=percent, is_own_word=False))
        return column

    def _choose_ids(self, found: dict[int, Column]) -> list[int]:
        """Of ID, Node and Name the first in this order holds the ids. Arcs may refer to the next one too."""
        named = [position for position, (_, meaning) in found.items() if meaning.key in ("id", "~name")]
        named.sort(key=lambda p: (not found[p].meaning.is_own_word, found[p].meaning.key != "id"))
        if sum(found[position].meaning.is_own_word for position in named) > 1:
            return []
        keys = ["id", "~name"] if self.tables == ("nodes",) else ["id"]
        for position, key in zip(named, keys, strict=False):
            found[position] = found[position]._replace(meaning=found[position].meaning._replace(key=key))
        for position in named[len(keys) :]:
            del found[position]
        return named[len(keys) :]

    def _check_diameters(
        self, titles: dict[int, Title], found: dict[int, Column], skipped: list[int]
    ) -> list[int]:
        """The flow needs the inner diameter. Returns the columns that it makes idle."""
        where = {meaning.key: position for position, (_, meaning) in found.items()}
        sizes = [where[key] for key in ("~outer_diameter_mm", "~wall_mm") if key in where]
        if self.tables != ("pipes",) or "diameter_mm" not in where and len(sizes) == 2:
            return []
        nominal = [
            p for p in skipped if {"nominal", "size", "nps", "dn"} & set(form(titles[p].text).split("_"))
        ]
        if not where.keys() & {"diameter_mm", "resistance"}:
            cause = "is not the inner diameter: give Inside Diameter, or Outside Diameter and Wall Thickness"
            for position in (sizes + nominal)[:1]:
                self._refuse(titles[position], f"the column {shown(titles[position].text)} {cause}")
        elif "diameter_mm" in where and "~wall_mm" in where and len(sizes) == 1:
            title = titles[where["diameter_mm"]]
            is_key = title.text == found[where["diameter_mm"]].meaning.spelled
            if not is_key and not _INNER & headers.phrase_of(headers.tokens(title.text)):
                cause = "may be either beside a wall thickness: call it Inside Diameter or Outside Diameter"
                self._refuse(title, f"the column {shown(title.text)} {cause}")
        for position in sizes:
            del found[position]
        return sizes

    def _record(self, table: str, title: str, meaning: Meaning) -> None:
        unit = meaning.unit
        is_pressure = meaning.quantity == "pressure" and table != "gas"
        is_unmarked = (
            is_pressure and unit and not unit.is_gauge and unit.name in units.UNITS["pressure_difference"]
        )
        # The keys' own endings are documented as absolute, but millibar are seldom meant so.
        if unit and is_unmarked and (unit.name == "mbar" or not meaning.is_own_word):
            self.readings.absolute.add(unit.label)
        if meaning.is_own_word or form(title) == meaning.spelled and not meaning.key.startswith("~"):
            return
        reading = meaning.spelled.replace("supply_", "injection_").replace("demand_", "injection_")
        if meaning.scale == -1:
            reading = f"the opposite of {reading}"
        elif meaning.scale != 1:
            reading = f"{reading} / {meaning.scale:g}"
        if headers.holds_both_ways(table, meaning):
            reading += " either way"
        self.readings.note(self.sheet, shown(title), reading)


def _why_it_matters(table: str, title: Title) -> str:
    """For a column that as a rule only describes, why leaving this one out would change the answer."""
    parts = headers.tokens(title.text)
    is_air = table == "gas" and {"atmospheric", "barometric"} & set(parts)
    if is_air and not all(
        _is_standard_atmosphere(cell, headers.unit_text(title.text)) for cell in title.sample
    ):
        return "cannot be set: gauges are read against the standard atmosphere at each node's Elevation"
    is_about_kind = bool({"type", "driver", "drive"} & set(parts))
    for cell in title.sample if is_about_kind and table == "pipes" else ():
        if sheet_named(str(cell)) in ("stations", "control_valves"):
            return (
                f"holds {shown(cell)}, which is no pipe: move that row to its table, or call this one Edges"
            )
    for known, decisive, advice in words.DECISIVE_CELLS if is_about_kind else ():
        for cell in title.sample if known == table else ():
            if set(form(cell).split("_")) & set(decisive.split()):
                return f"holds {shown(cell)}, which is not read, though {advice}"
    return ""


def _is_standard_atmosphere(cell: Any, unit_text: str) -> bool:
    number, own_unit = cells.with_unit(cell)
    unit = units.unit_named("pressure", own_unit or unit_text)
    if not cells.is_number(number):
        return False
    value = cells.number(number, cells.doubtful_mark(number) or ".")
    fitting = [unit] if unit else units.UNITS["pressure_difference"].values()
    return any(abs(value * other.factor - ATMOSPHERE_BAR) < _SAME_ATMOSPHERE_BAR for other in fitting)
