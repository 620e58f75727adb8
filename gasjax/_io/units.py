"""Column names that carry another unit than ours, such as pressure_min_psig."""

from collections.abc import Iterable
from functools import cache
from math import isnan
from typing import Any, NamedTuple

from gasjax._errors import notify
from gasjax._physics.gas import ATMOSPHERE_BAR, MOLAR_GAS_CONSTANT, PASCAL_PER_BAR

NORMAL_K = 273.15
_STANDARD_K = 288.15
SIXTY_FAHRENHEIT_K = (60 + 459.67) / 1.8


class Unit(NamedTuple):
    """Both are pint's expressions. A volume flow has the temperature at which it is measured."""

    given: str
    ours: str
    is_gauge: bool = False
    volume_at_k: float | None = None


def _family(ours: str, **spellings: str) -> dict[str, Unit]:
    return {ending: Unit(given, ours) for ending, given in spellings.items()}


def _volume_flows(temperature_k: float, **volumes: str) -> dict[str, Unit]:
    times = {"_s": "s", "_h": "hour", "_d": "day", "_day": "day", "h": "hour", "d": "day"}
    return {
        volume + ending: Unit(f"{size} / {time}", "m**3 / s", volume_at_k=temperature_k)
        for volume, size in volumes.items()
        for ending, time in times.items()
    }


_LENGTHS = {
    "m": "m",
    "km": "km",
    "cm": "cm",
    "mm": "mm",
    "um": "um",
    "μm": "um",
    "mi": "mile",
    "miles": "mile",
}
_LENGTHS |= {"ft": "foot", "in": "inch", "inch": "inch"}
_DIFFERENCES = _family("bar", bar="bar", mbar="mbar", pa="Pa", kpa="kPa", mpa="MPa", psi="psi", atm="atm")
_PRESSURES = _DIFFERENCES | {
    ending + mark: unit._replace(is_gauge="g" in mark)
    for ending, unit in _DIFFERENCES.items()
    for mark in ("a", "_a", "_abs", "_absolute", "g", "_g", "_gauge")
}
_FLOWS = {
    **_family("kg / s", kg_s="kg/s", kg_per_s="kg/s", kg_h="kg/hour", t_h="tonne/hour", t_d="tonne/day"),
    **_family("kg / s", lb_s="lb/s", lb_h="lb/hour"),
    **_volume_flows(NORMAL_K, nm3="m**3", knm3="1000 * m**3", **{"1000_nm3": "1000 * m**3"}),
    **_volume_flows(_STANDARD_K, sm3="m**3", ksm3="1000 * m**3", mmscm="1e6 * m**3"),
    **_volume_flows(SIXTY_FAHRENHEIT_K, scf="foot**3", mscf="1000 * foot**3", mmscf="1e6 * foot**3"),
}
# By the ending of our own key. A longer ending stands before any that it ends in.
_FAMILIES: dict[str, dict[str, Unit]] = {
    "per_bar": {},
    "bar": _PRESSURES,
    "kg_s": _FLOWS,
    **{ours: _family(ours, **_LENGTHS) for ours in ("km", "mm", "m")},
    "kw": _family("kW", w="W", mw="MW", hp="hp"),
    "k": _family("K", c="degC", degc="degC", celsius="degC", f="degF", degf="degF", r="degR"),
    "kg_kmol": _family("kg/kmol", g_mol="g/mol", kg_mol="kg/mol", lb_lbmol="g/mol"),
    "pa_s": _family("Pa*s", cp="cP", upa_s="uPa*s"),
    "mj_kg": _family("MJ/kg", kj_kg="kJ/kg", kwh_kg="kWh/kg", btu_lb="Btu/lb"),
    "kg_m3": _family("kg/m**3", lb_ft3="lb/foot**3"),
}


def split_key(key: str) -> tuple[str, dict[str, Unit]]:
    """A key without its unit, and the other units that it may be given in."""
    ending = next((ending for ending in _FAMILIES if key.endswith("_" + ending)), None)
    if ending is None:
        return key, {}
    is_difference = ending == "bar" and any(word in key for word in ("loss", "drop", "difference"))
    return key.removesuffix("_" + ending), _DIFFERENCES if is_difference else _FAMILIES[ending]


def spellings(keys: Iterable[str]) -> dict[str, tuple[str, Unit | None]]:
    """Every name that a column for one of these keys may have, with the key and the unit."""
    found: dict[str, tuple[str, Unit | None]] = {}
    for key in keys:
        stem, units = split_key(key)
        found |= {f"{stem}_{ending}": (key, unit) for ending, unit in units.items()}
        found[key] = key, None
    return found


def is_unit(form: str) -> bool:
    """Whether a cell, in the form of a key, names a unit of flow or pressure."""
    return form in _FLOWS or form in _PRESSURES


def missing_unit_hint(name: str, keys: Iterable[str]) -> str:
    """The end of a message, if a column's name is right but for its unit."""
    for key in sorted(keys, key=len, reverse=True):
        stem, units = split_key(key)
        if units and (name == stem or name.startswith(stem + "_")):
            return f"; its unit is missing or unknown: write {key}, or another documented unit"
    return ""


def ideal_normal_density(molar_mass_kg_kmol: float) -> float:
    return ATMOSPHERE_BAR * PASCAL_PER_BAR * molar_mass_kg_kmol / (MOLAR_GAS_CONSTANT * NORMAL_K)


def normal_density(given: float | None, molar_mass_kg_kmol: float) -> float:
    if given is not None and not isnan(given):
        return given
    density = ideal_normal_density(molar_mass_kg_kmol)
    notify(f"the gas has no normal_density_kg_m3; converting volumes with an ideal gas's {density:.4g} kg/m³")
    return density


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _line(given: str, ours: str) -> tuple[float, float]:
    quantity = _registry().Quantity
    if given.startswith("deg"):
        zero = quantity(0.0, given)
        return (quantity(1.0, given) - zero).to(ours).magnitude, zero.to(ours).magnitude
    return _registry().parse_expression(given).to(ours).magnitude, 0.0


def conversion(unit: Unit | None, normal_density: float) -> tuple[float, float]:
    """The factor and the offset that turn a value into our unit."""
    if unit is None:
        return 1.0, 0.0
    factor, offset = _line(unit.given, unit.ours)
    if unit.volume_at_k is not None:
        factor *= normal_density * NORMAL_K / unit.volume_at_k
    return factor, offset + ATMOSPHERE_BAR * unit.is_gauge
