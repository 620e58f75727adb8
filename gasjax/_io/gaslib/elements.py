"""GasLib's XML as a tree that knows its lines, and the numbers in it in our units."""

import re
import unicodedata
from math import isfinite
from xml.parsers import expat

from gasjax._errors import InputError
from gasjax._io import limits
from gasjax._io.draft import Place, Problems
from gasjax._io.sources import Source, decode, marked_encoding
from gasjax._network.values import shown
from gasjax._physics.gas import ATMOSPHERE_BAR

# A unit's (factor, offset) to ours. The first unit of each kind is GasLib's default.
Units = dict[str, tuple[float, float]]


def _lengths(per_metre: float) -> Units:
    metres = {"m": 1.0, "meter": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3}
    return {unit: (size * per_metre, 0.0) for unit, size in metres.items()}


METRES, KILOMETRES, MILLIMETRES = _lengths(1.0), _lengths(1e-3), _lengths(1e3)
PRESSURE: Units = {"barg": (1.0, ATMOSPHERE_BAR), "bar": (1.0, 0.0), "Pa": (1e-5, 0.0)}
DIFFERENCE: Units = {"bar": (1.0, 0.0), "barg": (1.0, 0.0), "Pa": (1e-5, 0.0)}
TEMPERATURE: Units = {"K": (1.0, 0.0), "Celsius": (1.0, 273.15), "Fahrenheit": (5 / 9, 459.67 * 5 / 9)}
NORMAL_FLOW: Units = {
    "1000m_cube_per_hour": (1 / 3.6, 0.0),
    "m_cube_per_hour": (1 / 3600, 0.0),
    "m_cube_per_s": (1.0, 0.0),
}
POWER: Units = {"kW": (1.0, 0.0), "W": (1e-3, 0.0), "MW": (1e3, 0.0), "mW": (1e-6, 0.0)}
VOLUME: Units = {"m_cube": (1.0, 0.0), "cm_cube": (1e-6, 0.0), "mm_cube": (1e-9, 0.0), "km_cube": (1e9, 0.0)}


def only(unit: str = "") -> Units:
    return {unit: (1.0, 0.0)}


_DECLARED = re.compile(
    rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']((?:iso|windows|cp|latin|shift|euc|gb|big|koi)[\w-]{1,20})""",
    re.I,
)


# Labels, drawings, and the measurements behind fitted curves: nothing in them bears on a result.
_DESCRIPTIVE = re.compile(
    r"xmlns(:.*)?|.*[sS]chemaLocation|alias|geo\w+|path|information|meta|scenarioProbability"
    r"|usesInterruptibleCap|reducedMunicipalUtility|sourceComment|fullName"
    r"|\w+Measurements|efficiencyOfChokeline|nominalSpeed|nrOfSerialStages|nrOfParallelUnits"
)
# Attributes that say nothing when they have these values, which are the schemas' defaults.
_DEFAULTS = {
    **dict.fromkeys(("gasCoolerExisting", "gasPreheaterExisting", "saveBypass"), re.compile("0|false")),
    **dict.fromkeys(("buildingCost", "upgradeCost"), re.compile(r"0*\.?0*")),
    "fuelGasVertex": re.compile(""),
    "chokelineMode": re.compile("chokeline"),
    "surgelineMode": re.compile("surgeline"),
}
_INFINITIES = ("INF", "+INF", "-INF")


class Element:
    """It remembers what was asked of it, so that the rest can be named as left out."""

    __slots__ = ("asked", "attributes", "children", "line", "tag")

    def __init__(self, tag: str, attributes: dict[str, str], line: int) -> None:
        self.tag = tag  # without its prefix
        self.attributes, self.line = attributes, line
        self.children: list[Element] = []
        self.asked: tuple[str, ...] = ()  # attributes' names, and "" once the element itself was visited

    def get(self, key: str) -> str | None:
        self.asked += (key,)
        value = self.attributes.get(key)
        return None if value is None else value.strip()

    def all(self, *tags: str) -> list["Element"]:
        """The children with the first tag, their children with the second, and so on."""
        found = [self]
        for tag in tags:
            found = [child for parent in found for child in parent.children if tag in (child.tag, "*")]
            for element in found:
                element.asked += ("",)
        return found

    def unread(self) -> list[str]:
        """The names of the attributes and elements in it that say something, and were never asked for."""
        names: dict[str, None] = {}
        visited = [self]
        for element in visited:
            for key, value in element.attributes.items():
                if key not in element.asked and not (
                    key in _DEFAULTS and _DEFAULTS[key].fullmatch(value.strip())
                ):
                    names[key] = None
            for child in element.children:
                if not child.asked:
                    names[child.tag] = None
                elif child.tag != "information":
                    visited.append(child)
        return [name[:60] for name in names if not _DESCRIPTIVE.fullmatch(name)]


def _text(source: Source) -> str:
    data = source.read()
    if (declared := _DECLARED.match(data)) and not marked_encoding(data):
        try:
            return data.decode(declared[1].decode())
        except (LookupError, UnicodeError):
            raise InputError(f"the text is not {declared[1].decode()}, as it says", source.name) from None
    return decode(data, source.name)


def parse(source: Source, root_tag: str) -> Element:
    """The title's text, the only text that we use, becomes its attribute "value"."""
    # An id must match between files, however each was saved.
    whole = unicodedata.normalize("NFC", _text(source))
    text = whole.lstrip()
    skipped = whole.count("\n", 0, len(whole) - len(text))
    limits.require_within(
        text.count("<") - text.count("</"), limits.XML_ELEMENTS, "XML elements", source.name
    )
    limits.require_within(text.count("="), limits.VALUES, "values", source.name)
    parser = expat.ParserCreate()
    stack = [Element("", {}, 0)]

    def keep_text(part: str) -> None:
        stack[-1].attributes["value"] = (stack[-1].attributes.get("value", "") + part)[:200]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag.rpartition(":")[2], attributes, parser.CurrentLineNumber + skipped)
        stack[-1].children.append(element)
        stack.append(element)
        if element.tag == "title":
            parser.CharacterDataHandler = keep_text
        elif len(stack) > limits.NESTING:
            limits.require_within(len(stack) - 1, limits.NESTING, "levels of nesting", source.name)

    def end(_: str) -> None:
        if stack.pop().tag == "title":
            parser.CharacterDataHandler = None

    def refuse_entity(name: str, *_: object) -> None:
        line = parser.CurrentLineNumber + skipped
        raise InputError(
            f"line {line}: XML entities and defaults such as {shown(name)} are refused", source.name
        )

    def check_doctype(name: str, system: str | None, *_: object) -> None:
        if system:
            refuse_entity(system)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.EntityDeclHandler = parser.AttlistDeclHandler = parser.SkippedEntityHandler = refuse_entity
    parser.StartDoctypeDeclHandler = check_doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"line {error.lineno + skipped}: not valid XML: {expat.ErrorString(error.code)}"
        raise InputError(cause, source.name) from None
    root = stack[0].children[0]
    if root.tag != root_tag:
        raise InputError(f"its root element is {shown(root.tag)}, but must be {root_tag!r}", source.name)
    return root


def _is_limit(element: Element) -> bool:
    return element.tag.endswith(("Min", "Max", "Limit")) or element.get("bound") in ("lower", "upper")


class Reader:
    """Reads the values of one file. A fault is recorded, and gives None."""

    def __init__(self, source: Source, root_tag: str, problems: Problems) -> None:
        self.name, self.problems = source.name, problems
        self.root = parse(source, root_tag)

    def place(self, element: Element) -> Place:
        return Place(self.name, f"line {element.line}")

    def complain(self, element: Element, label: str, text: str) -> None:
        self.problems.add(self.place(element), f"{label}: {text}")

    def number(self, element: Element, label: str, units: Units, key: str = "value") -> float | None:
        text, what = element.get(key), element.tag if key == "value" else key
        try:
            value = float("" if text is None or "_" in text else text)
        except ValueError:
            value = float("nan")
        unit = element.get("unit")
        if not isfinite(value) and not (text in _INFINITIES and _is_limit(element)):
            found = "has no value" if text is None else f"is {shown(text)}"
            self.complain(element, label, f"{what} {found}, but must be a finite number")
        elif unit is not None and unit not in units and "" not in units:
            self.complain(element, label, f"{what} has the unit {shown(unit)}; known: {', '.join(units)}")
        else:
            factor, offset = units.get(unit or "") or next(iter(units.values()))
            return value * factor + offset
        return None

    def values(self, element: Element, label: str, known: dict[str, tuple[str, Units]]) -> dict[str, float]:
        """The numbers in an element's children, under the keys that `known` gives for their tags."""
        found: dict[str, float] = {}
        for child in element.children:
            if child.tag in known:
                key, units = known[child.tag]
                if key in found:
                    self.complain(child, label, f"{child.tag} is given twice")
                elif (value := self.number(child, label, units)) is not None:
                    found[key] = value
        return found

    def flag(self, element: Element, label: str, key: str, default: bool | None = None) -> bool | None:
        text = element.get(key)
        if text is None:
            return default
        if text not in ("0", "1", "true", "false"):
            self.complain(element, label, f"{key} is {shown(text)}, but must be 0 or 1")
        return text in ("1", "true")
