"""What a column's title means: which key, in which unit. The words are in `words.py`."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

from gasjax._io.tables import nesting, words
from gasjax._network import units
from gasjax._network.hints import respelled
from gasjax._network.schema import BY_TABLE, STRUCTURAL_KEYS, Attribute
from gasjax._network.unit_names import choice_behind, form, plain_name
from gasjax._network.units import Unit
from gasjax._network.values import shown

Phrase = frozenset[str]

_SAME = {other: word for word, others in words.SYNONYMS.items() for other in others.split()}
_COMPOUNDS = {re.compile(f"(?<![^_])({joined})(?![^_])"): parts for joined, parts in words.COMPOUNDS.items()}
_FILLERS = frozenset(words.FILLERS.split())
_IDLE_FILLERS = _FILLERS - set(words.MEANINGFUL_FILLERS.split())
_OTHER_KEYS = {
    "gas": ("specific_gravity", "composition"),
    "network": ("format", "version", "name", "friction", "islands"),
}
# A number of these has only one usual unit, so its title needs none.
_UNIT_IS_OPTIONAL = ("fraction", "molar_mass")
_MOST_WORDS = 12
_PHYSICAL = ("flow", "pressure", "power", "length", "temperature", "calorific_value", "price")


class Meaning(NamedTuple):
    key: str
    unit: Unit | None = None  # None if the key has no unit, or the title gives none
    scale: float = 1
    is_own_word: bool = False  # whether the title is the key itself, in some unit
    basis: str = ""  # "gross" or "net", where the title says on which an energy is measured

    @property
    def quantity(self) -> str | None:
        return units.split_key(self.key)[1]

    @property
    def lacks_unit(self) -> bool:
        return self.unit is None and self.quantity not in (None, *_UNIT_IS_OPTIONAL)

    @property
    def spelled(self) -> str:
        """The key with the unit of the title."""
        key = self.key.removeprefix("~")
        return units.key_in(key, self.unit) if self.unit else key


@cache
def attributes(table: str) -> dict[str, Attribute]:
    return {"setpoint_" * item.setpoint + item.key: item for item in BY_TABLE.get(table, ())}


@cache
def _keys(table: str) -> tuple[str, ...]:
    structural = {**STRUCTURAL_KEYS, **_OTHER_KEYS, **nesting.COLUMNS}[table]
    has_setpoints = any(item.setpoint for item in attributes(table).values())
    return (*attributes(table), *structural, *["setpoint"] * has_setpoints)


def tokens(title: str) -> list[str]:
    """The words of a title as typed, but in lower case: MinPressure is two."""
    # A number such as 1.0 is one word, and not the "1/0" that may stand behind a flag.
    title = re.sub(r"\b([01])\.([01])\b", r"\1\2", title)
    text = form(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title.replace('("', "(in").replace("(')", "(ft)")))
    for compound, parts in _COMPOUNDS.items():
        text = compound.sub(parts, text)
    return list(filter(None, text.split("_")))


def phrase_of(parts: Iterable[str]) -> Phrase:
    return frozenset(_SAME.get(part, part) for part in parts)


def phrases(listing: str) -> Iterator[Phrase]:
    """Every phrase that a listing in `words.py` stands for."""
    for entry in listing.split(","):
        choices = [word.removesuffix("?").split("|") + [""] * word.endswith("?") for word in entry.split()]
        yield from (phrase_of(filter(None, chosen)) for chosen in product(*choices))


def _without(phrase: Phrase, fillers: Iterable[str]) -> Phrase:
    return phrase.difference(fillers) or phrase


@cache
def _index(table: str) -> dict[Phrase, list[Meaning]]:
    found = defaultdict(list)
    for key in _keys(table):
        if key not in ("setpoint", "injection_mw"):
            found[_without(phrase_of(units.split_key(key)[0].split("_")), _IDLE_FILLERS)].append(Meaning(key))
    for tables, key, listing, *scale in words.COLUMNS:
        for phrase in phrases(listing) if table in tables else ():
            found[_without(phrase, _IDLE_FILLERS)].append(Meaning(key, None, *scale))
    return dict(found)


def _readings(table: str, parts: list[str]) -> list[Phrase]:
    """The phrase as it is, and then with fewer and fewer of the words that change no meaning."""
    whole, nouns = phrase_of(parts), set(words.NOUNS.get(table, "").split())
    plain = _without(whole, _IDLE_FILLERS)
    readings = [whole, plain, plain - nouns]
    # "Max allowable pressure" is "max pressure", but "allowable pressure" is not "pressure".
    if whole & {"min", "max"}:
        readings.append(whole - _FILLERS - nouns)
    return readings


def _named(table: str, parts: list[str]) -> list[Meaning]:
    index = _index(table)
    return next((index[phrase] for phrase in _readings(table, parts) if phrase in index), [])


def _splits(parts: list[str]) -> Iterator[tuple[list[str], str]]:
    """Each way to take some adjacent words as the unit, the longest first."""
    for size in range(len(parts), 0, -1):
        for start in range(len(parts) - size, -1, -1):
            before, after = parts[:start], parts[start + size :]
            unit = "_".join(parts[start : start + size])
            for rest in [before + after] + [before[:-1] + after] * (before[-1:] == ["in"]):
                # In "Min gauge pressure (bar)" a part of the unit stands among the words.
                marks = [word for word in rest if word in ("gauge", "absolute") and "roughness" not in rest]
                yield [word for word in rest if word not in marks], "_".join([unit, *marks])


@lru_cache(maxsize=4096)
def meaning(table: str, title: str) -> Meaning | None:
    """None if the title names no key, or gives a unit that the key cannot have."""
    found = _plain_meaning(table, title)
    parts = tokens(title)
    for basis, listing in words.BASES.items():
        marks = set(listing.split())
        if found and found.quantity == "calorific_value":
            if phrase_of(parts) & {*marks, *words.BASES_OF_HEAT[basis].split()}:
                return found._replace(basis=basis)
        elif found is None and marks & set(parts):
            # As in "Demand (MW HHV)" or "Max Wobbe (gross)".
            rest = _plain_meaning(table, " ".join(part for part in parts if part not in marks))
            # A "net supply" is what is left of it after the demand.
            if (
                rest
                and _is_energy(rest)
                and not ("net" in parts and rest.quantity in ("flow", "energy_flow"))
            ):
                return rest._replace(basis=basis, is_own_word=False)
    return found


def _is_energy(found: Meaning) -> bool:
    by_unit = found.unit is not None and found.unit.calorific_power != 0
    return by_unit or found.quantity in ("energy_flow", "wobbe", "calorific_value")


def _plain_meaning(table: str, title: str) -> Meaning | None:
    own = form(title)
    if own in _keys(table):
        quantity = units.split_key(own)[1]
        return Meaning(own, units.OURS[quantity] if quantity else None, is_own_word=True)
    if found := units.meaning_of(own, _keys(table)):
        return Meaning(*found, is_own_word=True)
    parts = tokens(title)
    if not 0 < len(parts) <= _MOST_WORDS:
        return None
    for rest, text in _splits(parts):
        fitting = [
            found._replace(unit=unit)
            for found in _named(table, rest)
            if found.quantity and found.scale in (1, -1) and (unit := units.unit_named(found.quantity, text))
        ]
        if fitting:
            # A station's "Capacity (MW)" is its power, not a flow of energy.
            return min(fitting, key=lambda found: abs(found.unit.calorific_power) if found.unit else 0)
        if text == "fraction" and (shares := [m for m in _named(table, rest) if m.quantity == text]):
            return shares[0]
        if units.unit_named("height", text) and (
            maps := [m for m in _named(table, rest) if m.key in ("x", "y")]
        ):
            return maps[0]
    return min(_named(table, parts), key=lambda found: found.lacks_unit, default=None)


@lru_cache(maxsize=4096)
def is_unit(text: str) -> bool:
    """Whether some text is a unit of any quantity, even one with several meanings."""
    return any(units.unit_named(quantity, text) for quantity in units.UNITS) or bool(choice_behind(text))


def _is_listed(table: str, title: str, tables: Iterable[str], listing: str) -> bool:
    parts = tokens(title)[:_MOST_WORDS]
    names = [parts, *(rest for rest, text in _splits(parts) if is_unit(text))] if table in tables else []
    return any(phrase in _listed(listing) for name in names for phrase in _readings(table, name)[:3])


@cache
def _listed(listing: str) -> frozenset[Phrase]:
    return frozenset(phrases(listing))


def unit_text(title: str) -> str:
    """What stands in a title's last brackets, or else its longest ending that is a unit."""
    if bracket := re.search(r"[(\[]([^(\[]*)[)\]]\W*$", title):
        return bracket[1]
    parts = tokens(title)[-_MOST_WORDS:]
    endings = ("_".join(parts[start:]) for start in range(1, len(parts)))
    # A last word of one or two letters is more likely an abbreviation than a unit.
    return next((text for text in endings if len(text) > 2 and is_unit(text)), "")


def has_unit_of(quantity: str, title: str) -> bool:
    """Whether a title gives a unit of this quantity, whatever its words are."""
    text = unit_text(title)
    return bool(units.unit_named(quantity, text) or quantity == "flow" and choice_behind(text))


def is_physical(title: str) -> bool:
    """Whether a title names a number that a network may have, or has the unit of one."""
    meanings = (meaning(table, title) for table in ("nodes", "pipes", "stations", "gas"))
    is_named = len(title) > 2 and any(found and found.quantity for found in meanings)
    return is_named or any(has_unit_of(quantity, title) for quantity in _PHYSICAL)


def is_gas_property(title: str) -> bool:
    """Whether a title names a number of the gas. An ambient temperature may be a note on the weather."""
    found = meaning("gas", title)
    return len(title) > 1 and found is not None and found.key not in ("composition", "ambient_temperature_k")


def names_elements(title: str) -> bool:
    """Whether a title such as "Node" or "Pipe ID" says that its column holds ids."""
    return bool(phrase_of(tokens(title)) & {"node", "pipe", "station", "valve", "regulator"})


def holds_both_ways(table: str, found: Meaning) -> bool:
    """The key `flow_max_kg_s` is signed, but a pipe's Capacity does not depend on the way it was drawn."""
    is_passive = table not in ("stations", "control_valves")
    return found.key == "flow_max_kg_s" and is_passive and not found.is_own_word


def is_remark(title: str) -> bool:
    return form(title) in words.REMARKS.split()


def is_descriptive(table: str, title: str) -> bool:
    return title == "#" or any(_is_listed(table, title, *entry) for entry in words.DESCRIPTIVE)


def choice_in(table: str, title: str) -> str:
    """For a title whose words have several meanings, the choice that the user has to make."""
    found = (
        choice for tables, listing, choice in words.AMBIGUOUS if _is_listed(table, title, tables, listing)
    )
    return next(found, "")


def unit_fault(table: str, title: str) -> str:
    """For a title whose words name a key, what is wrong with the rest of it."""
    bracket = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\W*", title, re.S)
    parts = tokens(title)[:_MOST_WORDS]
    splits = [(tokens(bracket[1]), bracket[2].strip())] if bracket else []
    splits += [
        (parts[:end], text) for end in range(len(parts), 0, -1) if is_unit(text := "/".join(parts[end:]))
    ]
    for rest, text in splits:
        if rest and plain_name(text) and (named := _named(table, rest)):
            return units.refusal(next((found.quantity for found in named if found.quantity), None), text)
    return ""


def missing_unit(title: str, found: Meaning) -> str:
    usual = dict.fromkeys(units.chosen(system, {})[found.quantity or ""].label for system in units.SYSTEMS)
    examples = " or ".join(shown(f"{title} ({label})") for label in usual)
    return f"its unit is missing: write for example {examples}"


def lack_of_unit(title: str, found: Meaning) -> str:
    return f"unknown key {shown(title)}; {missing_unit(title, found)}, or give its unit in columns="


def refusal(table: str, title: str) -> str:
    """Why a title cannot be read."""
    if (found := meaning(table, title)) and found.lacks_unit:
        return lack_of_unit(title, found)
    if choice := choice_in(table, title):
        return f"the column {shown(title)} {choice}"
    if cause := unit_fault(table, title):
        return f"the column {shown(title)} cannot be read: {cause}"
    advice = "; say what it means with columns=, or to have a column skipped, call it Comment"
    return f"unknown key {shown(title)}{hint(table, title) or advice}"


def hint(table: str, title: str) -> str:
    """Only the spelling of single words is mended, so the hint keeps the title's meaning and its unit."""
    known = {word for phrase in _index(table) for word in phrase}
    known |= {other for other, word in _SAME.items() if word in known}
    mended = [
        part if part in known or is_unit(part) else respelled(part, known, 0.78) or part
        for part in tokens(title)[:_MOST_WORDS]
    ]
    found = meaning(table, " ".join(mended))
    # The names of gases differ by a letter or two, and "Units" is a count where "Unit" is a name.
    if found is None or found.key.endswith("_share") or found.key == "id" and form(title).endswith("s"):
        return ""
    is_key = found.scale == 1 and not found.lacks_unit and not found.key.startswith("~")
    return f"; did you mean {found.spelled if is_key else '_'.join(mended)!r}?"
