"""The temperatures and dates at which a group of decisions holds, and those of a nomination."""

from datetime import date
from math import inf
from typing import NamedTuple

from gasjax._io.gaslib.elements import TEMPERATURE, Element, Reader
from gasjax._network.values import shown

Interval = tuple[float, float]

# An open end is closed this far inside, in kelvin or days. Closed ends are as much wider, for rounding.
_HAIR = 1e-6
_ENDS = {"min": (0, -_HAIR), "minEx": (0, _HAIR), "max": (1, _HAIR), "maxEx": (1, -_HAIR)}
_TEMPERATURES = {
    tag: (tag, TEMPERATURE) for tag in ("temperatureMin", "temperatureMax", "scenarioTemperature")
}


class Conditions(NamedTuple):
    temperature_k: Interval
    day: Interval  # as ordinals


UNKNOWN = Conditions((-inf, inf), (-inf, inf))


def conditions_of(scenario: Element, reader: Reader, ambient_k: float | None) -> Conditions:
    given = reader.values(scenario, "scenario", _TEMPERATURES)
    exact = given.pop("scenarioTemperature", None if given.keys() - {"scenarioTemperature"} else ambient_k)
    temperature = given.get("temperatureMin", -inf), given.get("temperatureMax", inf)
    dated = scenario.all("contractDate") + scenario.all("dataDate")
    days = [day for element in dated if (day := _day(element, "value")) is not None]
    return Conditions(
        temperature if exact is None else (exact, exact), (min(days, default=-inf), max(days, default=inf))
    )


def _day(element: Element, key: str) -> int | None:
    try:
        # A time zone may follow the date.
        return date.fromisoformat((element.get(key) or "")[:10]).toordinal()
    except ValueError:
        return None


def windows_of(group: Element, reader: Reader) -> tuple[Conditions, ...]:
    """The group holds in any one of these, or always if there are none."""
    label, windows = f"decision {shown(group.get('id'))}", []
    for element in group.all("validity"):
        temperature, day = [-inf, inf], [-inf, inf]
        for tag, (side, shift) in _ENDS.items():
            narrower = (max, min)[side]
            for bound in element.all(tag, "referenceTemperature"):
                if (value := reader.number(bound, label, TEMPERATURE)) is not None:
                    temperature[side] = narrower(temperature[side], value + shift)
            for bound in element.all(tag, "date"):
                if (ordinal := _day(bound, "day")) is not None:
                    day[side] = narrower(day[side], ordinal + shift)
                elif bound.get("day") is not None:
                    reader.complain(bound, label, f"day is {shown(bound.get('day'))}, but must be YYYY-MM-DD")
        windows.append(Conditions((temperature[0], temperature[1]), (day[0], day[1])))
    return tuple(windows)


def holds(windows: tuple[Conditions, ...], conditions: Conditions) -> bool | None:
    """None where the nomination does not settle it."""
    verdict: bool | None = not windows
    for window in windows:
        pairs = list(zip(window, conditions, strict=True))
        if all(start <= low and high <= end for (start, end), (low, high) in pairs):
            return True
        if all(start <= high and low <= end for (start, end), (low, high) in pairs):
            verdict = None
    return verdict
