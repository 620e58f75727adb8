"""The tables of `sensitivities` in other units. A derivative has two, which both change."""

from typing import Any

from gasjax._report.measures import Measures
from gasjax._report.wording import limit_key

_RISE = "pressure_difference_bar"


def converted(tables: dict[str, Any], measures: Measures) -> dict[str, Any]:
    if measures.are_ours:
        return tables
    special = {
        "limits": _limits,
        "pressure_by_injection": _by_injection,
        "pressure_by_setpoint": _by_setpoint,
    }
    return {
        name: special[name](frame, measures) if name in special else _columns(frame, measures, name)
        for name, frame in tables.items()
    }


def _columns(frame: Any, measures: Measures, table: str | None) -> Any:
    found = measures.columns({key: frame[key].to_numpy() for key in frame}, table)
    return frame[[]].assign(**found)


def _limits(frame: Any, measures: Measures) -> Any:
    frame, row_of = frame.copy(), measures.net._topology.row_of
    keys = [limit_key(*pair) for pair in zip(frame["limit"], frame["unit"], strict=True)]
    tables = [element.replace(" ", "_") + "s" for element in frame["element"]]
    frame["bound"] = [
        float(measures.convert(key, bound, table, row_of[table][id_])) if measures.unit(key) else bound
        for key, bound, table, id_ in zip(keys, frame["bound"], tables, frame.index, strict=True)
    ]
    frame["unit"] = [measures.label(key) or unit for key, unit in zip(keys, frame["unit"], strict=True)]
    frame["limit"] = [measures.key(name) for name in frame["limit"]]
    for column in frame.filter(regex="_per_unit$"):
        frame[column] *= [float(measures.step(key)) for key in keys]
    return _columns(frame, measures, None)


def _slope(measures: Measures, key: str) -> tuple[str, float]:
    """What stands for "bar" in a slope's name, and the factor for a slope of pressure by this key."""
    return measures.chosen["pressure_difference"].name, float(measures.step(key) / measures.step(_RISE))


def _by_injection(frame: Any, measures: Measures) -> Any:
    rise, factor = _slope(measures, "injection_kg_s")
    return (frame * factor).rename_axis(columns=f"{rise}_{measures.key('per_kg_s')} at")


def _by_setpoint(frame: Any, measures: Measures) -> Any:
    found = {}
    for column in frame:
        key, _, element = column.removeprefix("bar_per_").partition(" of ")
        rise, factor = _slope(measures, key)
        found[f"{rise}_per_{measures.key(key)} of {element}"] = frame[column] * factor
    return type(frame)(found, index=frame.index)
