"""The fluid of a pandapipes net: its properties as functions, and the gas that they make."""

import re
from collections.abc import Callable, Mapping
from math import isclose, isfinite
from typing import Any

import numpy as np

from gasjax._errors import notify
from gasjax._io.draft import Draft, Place, Row
from gasjax._network import units
from gasjax._network.basis import DefaultNet

# It takes its own variable, and then the other of pressure and temperature, on which few depend.
Property = Callable[[float, float], float]

_MJ_PER_KWH = 3.6
_TERM = re.compile(r"([+-]?) ?(\d+\.?\d*(?:e[+-]\d+)?)( x)?\s*")


def live_value(item: Any, at: float, other: float) -> float:
    arguments = (at, other) if getattr(item, "allow_2d", False) else (at,)
    return float(np.ravel(item.get_at_value(*arguments))[0])


def stored_value(stored: Row, numbers: Callable[[str], list[float]], at: float) -> float:
    """A ValueError, TypeError or KeyError means that the property is damaged or of an unknown kind."""

    def number(key: str) -> float:
        (only,) = numbers(key)
        return only

    if stored.get("allow_2d"):
        raise ValueError("the file holds none of the code of a user's own class")
    if "value" in stored:
        return number("value")
    if "slope" in stored:
        return number("offset") + number("slope") * at
    if "t_sutherland" in stored:
        start, shift = number("t0"), number("t_sutherland")
        return number("eta0") * (start + shift) / (at + shift) * abs(at / start) ** 1.5
    if "prop_getter" in stored:
        return _printed_polynomial(stored["prop_getter"], at)
    points = sorted(zip(numbers("x"), numbers("y"), strict=True))
    # pandapipes continues the outermost pieces in a straight line.
    piece = min(max(sum(point[0] < at for point in points), 1), len(points) - 1)
    (x0, y0), (x1, y1) = points[piece - 1 : piece + 1]
    return y0 + (y1 - y0) * (at - x0) / (x1 - x0)


def _printed_polynomial(text: Any, at: float) -> float:
    """pandapipes saves a polynomial as NumPy prints it, with each line of terms under a line of powers."""
    lines = str(text).split("\n")
    powers, terms = " ".join(lines[0::2]).split(), " ".join(lines[1::2]).strip()
    if not terms or _TERM.sub("", terms):
        raise ValueError("it is not a printed polynomial")
    remaining = iter(powers)
    return sum(
        float(sign + coefficient) * at ** (int(next(remaining, 1)) if has_x else 0)
        for sign, coefficient, has_x in _TERM.findall(terms)
    )


def gas_of(properties: Mapping[str, Property], temperature_k: float, level_bar: float, draft: Draft) -> Row:
    """`level_bar` is the pressure at which the network is fed."""

    def optional(key: str, at: float, other: float) -> float | None:
        try:
            value = properties[key](at, other)
        except (KeyError, TypeError, ValueError, ArithmeticError):
            return None
        return value if isfinite(value) and value > 0 else None

    def required(key: str, at: float, other: float) -> float:
        if (value := optional(key, at, other)) is None:
            cause = "is missing or cannot be read; for a class of your own, give load the live net"
            draft.problems.add(Place(draft.source), f"the fluid's {key} {cause}")
        return value or 1.0

    at_zero, midway, at_level = (
        required("compressibility", level_bar * share, temperature_k) for share in (0, 0.5, 1)
    )
    if not isclose(midway, (at_zero + at_level) / 2, rel_tol=1e-9):
        notify(f"the fluid's compressibility is replaced by a straight line from 0 to {level_bar:.4g} bar")
    viscosity = required("viscosity", temperature_k, level_bar)
    if viscosity != required("viscosity", temperature_k, level_bar / 2):
        notify(f"the fluid's viscosity depends on the pressure; using that at {level_bar:.4g} bar")
    density = required("density", units.NORMAL_K, units.air_pressure_bar(0.0))
    heat = optional("lhv", temperature_k, level_bar)
    return {
        # pandapipes takes its gas constant from the normal density, not from the molar mass.
        "molar_mass_kg_kmol": density / units.ideal_normal_density(1.0),
        "normal_density_kg_m3": density,
        "temperature_k": temperature_k,
        "viscosity_pa_s": viscosity,
        "compressibility": at_zero,
        "compressibility_slope_per_bar": (at_level - at_zero) / (level_bar or 1),
        "calorific_value_mj_kg": heat and heat * _MJ_PER_KWH,
        "calorific_basis": DefaultNet("net") if heat else None,
    }
