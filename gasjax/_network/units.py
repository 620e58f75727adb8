"""Every unit that inputs and results may have, and the conversion to and from ours.

A key ends in its unit, as `pressure_min_bar` and `pressure_min_psig` do. The conversions are plain
arithmetic, so they take numbers, NumPy arrays and JAX tracers alike.
"""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from math import isnan, nan
from typing import Any, NamedTuple

from gasjax._errors import InputError, notify
from gasjax._network.unit_names import choice_behind, form, plain_name
from gasjax._physics.gas import ATMOSPHERE_BAR, GRAVITY, MOLAR_GAS_CONSTANT, PASCAL_PER_BAR
from gasjax._physics.pipe import given_or

NORMAL_K = 273.15
STANDARD_K = 288.15
SIXTY_FAHRENHEIT_K = (60 + 459.67) / 1.8

_INCH_M, _FOOT_M, _MILE_M = 0.0254, 0.3048, 1609.344
_POUND_KG = 0.45359237
_BTU_MJ = 1055.05585262e-6


class Unit(NamedTuple):
    """Ours = value × factor × normal density^density_power × calorific value^calorific_power + offset."""

    name: str  # as the ending of a key
    label: str  # as it is printed
    factor: float
    offset: float = 0.0
    is_gauge: bool = False  # the pressure of the air is added too
    density_power: int = 0
    calorific_power: int = 0
    # A standard volume is measured at this temperature, unless the network has base conditions of its own.
    base_k: float = 0.0
    volume_power: int = 0


class Conditions(NamedTuple):
    """What volumes, energies and gauge pressures depend on. Each broadcasts against the values."""

    normal_density_kg_m3: Any = nan
    calorific_value_mj_kg: Any = nan
    height_m: Any = 0.0
    base_temperature_k: Any = nan
    base_pressure_bar: Any = nan


def _units(factors: Mapping[str, float], **kind: Any) -> list[Unit]:
    return [Unit(form(label), label, factor, **kind) for label, factor in factors.items()]


def _rates(amounts: Iterable[Unit]) -> list[Unit]:
    seconds = {"s": 1, "min": 60, "h": 3600, "d": 86_400}
    rates = [
        amount._replace(
            name=f"{amount.name}_{time}", label=f"{amount.label}/{time}", factor=amount.factor / size
        )
        for amount in amounts
        for time, size in seconds.items()
    ]
    # The American volumes are written as one word: MMSCFD.
    return [
        rate._replace(name=(word := rate.name.replace("_", "")), label=word.upper())
        if re.search("cf_[hd]", rate.name)
        else rate
        for rate in rates
    ]


def _per(amounts: Iterable[Unit]) -> list[Unit]:
    return [
        amount._replace(
            name=f"per_{amount.name}",
            label=f"per {amount.label}",
            factor=1 / amount.factor,
            density_power=-amount.density_power,
            calorific_power=-amount.calorific_power,
            volume_power=-amount.volume_power,
        )
        for amount in amounts
    ]


def _with_bases(units: Iterable[Unit], volume_power: int) -> list[Unit]:
    """Mark the units that have a standard volume in them. A normal volume is always at 0 °C."""
    found = []
    for unit in units:
        base_k = SIXTY_FAHRENHEIT_K if "cf" in unit.name else STANDARD_K
        is_standard = re.search("cf|sm3|scm", unit.name)
        found.append(unit._replace(base_k=base_k, volume_power=volume_power) if is_standard else unit)
    return found


def _scaled(units: Iterable[Unit], ours: float, **kind: Any) -> list[Unit]:
    return [unit._replace(factor=unit.factor / ours, **kind) for unit in units]


_METRES = _units({"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "mi": _MILE_M, "ft": _FOOT_M, "in": _INCH_M})
_METRES += [Unit("um", "µm", 1e-6), Unit("uin", "µin", 1e-6 * _INCH_M), Unit("mils", "mils", _INCH_M / 1000)]
_DIFFERENCES = _units({"bar": 1, "mbar": 1e-3, "Pa": 1e-5, "hPa": 1e-3, "kPa": 1e-2, "MPa": 10})
_DIFFERENCES += _units({"psi": _POUND_KG * GRAVITY / _INCH_M**2 / PASCAL_PER_BAR, "atm": ATMOSPHERE_BAR})
_DIFFERENCES += _units({"kg/cm²": GRAVITY / 10})
_WATER_COLUMN = Unit("inwc", "in w.c.", _INCH_M * 1000 * GRAVITY / PASCAL_PER_BAR)
_PRESSURES = [
    unit._replace(name=unit.name + mark, label=unit.label + mark, is_gauge=mark == "g")
    for mark in ("", "a", "g")
    for unit in _DIFFERENCES
]
# A volume is measured at 1.01325 bar and one of three temperatures. Its factor gives normal cubic metres.
_SM3, _SCF = NORMAL_K / STANDARD_K, _FOOT_M**3 * NORMAL_K / SIXTY_FAHRENHEIT_K
_VOLUMES = _units(
    {"Nm³": 1, "kNm³": 1e3, "MMNm³": 1e6, "Sm³": _SM3, "kSm³": 1e3 * _SM3, "MMscm": 1e6 * _SM3}
    | {"scf": _SCF, "Mscf": 1e3 * _SCF, "MMscf": 1e6 * _SCF, "Bcf": 1e9 * _SCF},
    density_power=1,
)
_VOLUMES = _with_bases(_VOLUMES, 1)
_MEGAJOULES = _units(
    {"kJ": 1e-3, "MJ": 1, "GJ": 1e3, "TJ": 1e6, "kWh": 3.6, "MWh": 3.6e3, "GWh": 3.6e6, "kcal": 4.1868e-3}
    | {"Btu": _BTU_MJ, "therm": 1e5 * _BTU_MJ, "MMBtu": 1e6 * _BTU_MJ}
    | {"Dth": 1e6 * _BTU_MJ, "MDth": 1e9 * _BTU_MJ}
)
_MEGAWATTS = _units({"MW": 1, "W": 1e-6, "kW": 1e-3, "GW": 1e3}) + _rates(_MEGAJOULES)
_HORSEPOWER = Unit("hp", "hp", 550 * _FOOT_M * _POUND_KG * GRAVITY / 1000)
_MASSES = _units({"kg": 1, "t": 1000, "lb": _POUND_KG})
_AMOUNTS = _MASSES + _VOLUMES + _scaled(_MEGAJOULES, 1, calorific_power=-1)
_HEAT_BY_VOLUME = _units(
    {"MJ/m³": 1, "MJ/Nm³": 1, "MJ/Sm³": 1 / _SM3, "kWh/m³": 3.6, "kWh/Nm³": 3.6, "kWh/Sm³": 3.6 / _SM3}
    | {"kcal/Nm³": 4.1868e-3, "kcal/Sm³": 4.1868e-3 / _SM3, "Btu/scf": _BTU_MJ / _SCF}
    | {"MMBtu/Mscf": 1e3 * _BTU_MJ / _SCF, "Dth/Mscf": 1e3 * _BTU_MJ / _SCF}
)
_HEAT_BY_VOLUME = _with_bases(_HEAT_BY_VOLUME, -1)
_DENSITIES = _units(
    {
        "kg/m³": 1,
        "kg/Nm³": 1,
        "kg/Sm³": 1 / _SM3,
        "lb/ft³": _POUND_KG / _FOOT_M**3,
        "lb/scf": _POUND_KG / _SCF,
    }
)

# For each quantity: our own unit, and every unit that it may have.
_QUANTITIES: dict[str, tuple[str, list[Unit]]] = {
    "pressure": ("bar", [*_PRESSURES, _WATER_COLUMN._replace(is_gauge=True)]),
    "pressure_difference": ("bar", [*_DIFFERENCES, _WATER_COLUMN]),
    "flow": ("kg_s", _rates(_MASSES + _VOLUMES) + _scaled(_MEGAWATTS, 1, calorific_power=-1)),
    "energy_flow": ("mw", _MEGAWATTS),
    "power": ("kw", [_HORSEPOWER, *_scaled(_MEGAWATTS, 1e-3)]),
    "length": ("km", _scaled(_METRES, 1e3)),
    "diameter": ("mm", _scaled(_METRES, 1e-3)),
    "roughness": ("mm", _scaled(_METRES, 1e-3)),
    "height": ("m", _METRES),
    "velocity": ("m_s", _units({"m/s": 1, "ft/s": _FOOT_M, "km/h": 1 / 3.6, "mph": _MILE_M / 3600})),
    "mass": ("kg", _AMOUNTS),
    "temperature": (
        "k",
        [Unit("k", "K", 1), Unit("c", "°C", 1, NORMAL_K)]
        + [Unit("f", "°F", 1 / 1.8, 459.67 / 1.8), Unit("r", "°R", 1 / 1.8)],
    ),
    "price": ("per_kg", _per(_AMOUNTS)),
    "fuel_price": ("per_kwh", _per(_scaled(_MEGAJOULES, 3.6))),
    "molar_mass": ("kg_kmol", _units({"kg/kmol": 1, "g/mol": 1, "kg/mol": 1000, "lb/lbmol": 1})),
    "viscosity": (
        "pa_s",
        _units(
            {
                "Pa s": 1,
                "poise": 0.1,
                "cP": 1e-3,
                "mPa s": 1e-3,
                "uPa s": 1e-6,
                "lb/(ft s)": _POUND_KG / _FOOT_M,
            }
        ),
    ),
    "calorific_value": (
        "mj_kg",
        _units({"MJ/kg": 1, "kJ/kg": 1e-3, "kWh/kg": 3.6, "Btu/lb": _BTU_MJ / _POUND_KG})
        + _scaled(_HEAT_BY_VOLUME, 1, density_power=-1),
    ),
    "wobbe": ("mj_m3", _HEAT_BY_VOLUME),
    "density": ("kg_m3", _with_bases(_DENSITIES, -1)),
    "fraction": ("", [Unit("", "", 1), Unit("percent", "%", 0.01)]),
}
UNITS = {quantity: {unit.name: unit for unit in units} for quantity, (_, units) in _QUANTITIES.items()}
OURS = {quantity: UNITS[quantity][ours] for quantity, (ours, _) in _QUANTITIES.items()}

# The first pattern that a key ends in tells its quantity.
_ENDINGS = {
    r"_per_kg": "price",
    r"_per_kwh": "fuel_price",
    r"_per_\w+|_kj_kg": None,
    r"(loss|drop|difference|margin)\w*_bar": "pressure_difference",
    r"roughness_mm": "roughness",
    r"efficiency|fraction(_max)?|share": "fraction",
    r"_mj_kg": "calorific_value",
    r"_mm": "diameter",
    r"_bar": "pressure",
    **{f"_{ours}": quantity for quantity, (ours, _) in _QUANTITIES.items() if ours not in ("", "bar", "mm")},
}

SYSTEMS = {
    "si": "",
    "us": "psig,mmscfd,hp,mi,in,ft,ft_s,mmscf,f,per_mmbtu,btu_scf",
    "metric": "barg,nm3_h,nm3,c,per_mwh",
}
# Where a list of units is chosen, a length unit goes to the quantities that it is usual for.
_LENGTH_USES = {"km": "length", "mi": "length", "m": "height", "ft": "height"}


@lru_cache(maxsize=4096)
def unit_named(quantity: str, text: str) -> Unit | None:
    """The unit of a quantity that some text names, in any spelling."""
    plain = plain_name(text)
    found = (u for u in UNITS[quantity].values() if u.name.removeprefix("per_").replace("_", "") == plain)
    return next(found, None) if plain else None


def refusal(quantity: str | None, text: str) -> str:
    """Why some text is no unit of a quantity, and what to write in its place."""
    if quantity is None:
        return f"it is a plain number, and takes no unit such as {text!r}"
    if quantity in ("flow", "price") and (choice := choice_behind(text)):
        return f"{text!r} {choice}"
    usual = (chosen(system, {})[quantity] for system in SYSTEMS)
    labels = " or ".join(dict.fromkeys(unit.label or "%" for unit in usual))
    return f"{text!r} is not a known unit of {quantity.replace('_', ' ')}; write for example {labels}"


@lru_cache(maxsize=4096)
def split_key(key: str) -> tuple[str, str | None]:
    """One of our keys or result columns without its unit, and its quantity if it has one."""
    quantity = next((found for ending, found in _ENDINGS.items() if re.search(f"({ending})$", key)), None)
    if quantity is None or quantity == "fraction":
        return key, quantity
    return key.removesuffix("_" + OURS[quantity].name), quantity


def key_in(key: str, unit: Unit) -> str:
    """One of our keys with another unit: pressure_bar in psig is pressure_psig."""
    return f"{split_key(key)[0]}_{unit.name}".removesuffix("_")


def meaning_of(name: str, keys: Iterable[str]) -> tuple[str, Unit] | None:
    """Which of our keys a name with another unit stands for, and that unit."""
    found = []
    for key in keys:
        stem, quantity = split_key(key)
        if quantity and name.startswith(stem + "_") and (unit := unit_named(quantity, name[len(stem) :])):
            found.append((key, unit))
    # A load in energy belongs to injection_mw, where it does not depend on the gas.
    return min(found, key=lambda pair: abs(pair[1].calorific_power), default=None)


def chosen(units: str | Iterable[str], typed: Mapping[str, str]) -> dict[str, Unit]:
    """The unit of every quantity, for a system's name, "input", or a list such as "psig,mmscfd,hp"."""
    found = dict(OURS)
    for item in units.split(",") if isinstance(units, str) else units:
        word = form(item)
        if word == "input":
            typed_units = {quantity: UNITS[quantity][name] for quantity, name in typed.items()}
            found |= _implied(typed_units) | typed_units
        elif word in SYSTEMS:
            found = chosen(SYSTEMS[word].split(",") if SYSTEMS[word] else (), typed)
        else:
            named = _uses(str(item))
            found |= _implied(named) | named
    return found


def _uses(text: str) -> dict[str, Unit]:
    named = {quantity: unit for quantity in UNITS if (unit := unit_named(quantity, text))}
    if not named:
        systems = ", ".join([*SYSTEMS, "input"])
        raise InputError(f"units: {text.strip()!r} is neither one of {systems}, nor a unit such as psig")
    if "length" in named:
        uses = _LENGTH_USES.get(named["length"].name, "diameter roughness").split()
    elif "price" in named:
        uses = ["price"] if form(text).startswith("per_") else ["mass"]
    else:
        # Megawatts are meant for stations, and other energy flows for the gas.
        is_power = "power" in named and "_" not in named["power"].name
        uses = ["power"] if is_power else [quantity for quantity in named if quantity != "power"]
    return {quantity: named[quantity] for quantity in uses}


def _implied(named: Mapping[str, Unit]) -> dict[str, Unit]:
    """The units that go with these: drops in psi beside psig, line pack in MMscf beside MMSCFD."""
    found = {}
    if "pressure" in named:
        size = named["pressure"].factor
        same = [unit for unit in UNITS["pressure_difference"].values() if unit.factor == size]
        found["pressure_difference"] = max(
            same, key=lambda unit: named["pressure"].name.startswith(unit.name)
        )
    if "flow" in named and (amount := unit_named("mass", re.sub("_?(s|min|h|d)$", "", named["flow"].name))):
        found["mass"] = amount
    if any(unit.name in ("mi", "ft", "in") for unit in named.values()):
        found["velocity"] = UNITS["velocity"]["ft_s"]
    return found


def differ_by_factor(first: Unit, second: Unit) -> bool:
    """Whether one unit is a multiple of the other, whatever the gas."""
    return first._replace(name="", label="", factor=1) == second._replace(name="", label="", factor=1)


def air_pressure_bar(height_m: Any) -> Any:
    """The standard atmosphere, against which a gauge at that height above the sea measures."""
    temperature_ratio = 1 - 0.0065 * height_m / STANDARD_K
    return ATMOSPHERE_BAR * (temperature_ratio * (temperature_ratio > 0)) ** 5.255


def conversion(unit: Unit, conditions: Conditions) -> tuple[Any, Any]:
    """The factor and the offset that turn a value into our unit."""
    factor = unit.factor
    if unit.density_power:
        factor = factor * conditions.normal_density_kg_m3**unit.density_power
    if unit.calorific_power:
        factor = factor * conditions.calorific_value_mj_kg**unit.calorific_power
    if unit.volume_power:
        factor = factor * _base_ratio(unit, conditions) ** unit.volume_power
    return factor, air_pressure_bar(conditions.height_m) if unit.is_gauge else unit.offset


def _base_ratio(unit: Unit, conditions: Conditions) -> Any:
    """The gas in a volume at the network's base conditions, over that at the unit's own."""

    def given(value: Any, usual: float) -> Any:
        if isinstance(value, float):
            return usual if isnan(value) else value
        return given_or(value, usual)

    pressure_ratio = given(conditions.base_pressure_bar, ATMOSPHERE_BAR) / ATMOSPHERE_BAR
    return pressure_ratio * (unit.base_k / given(conditions.base_temperature_k, unit.base_k))


@lru_cache(maxsize=4096)
def ends_in_btu(name: str) -> bool:
    """Whether a key ends in a unit with Btu, therms or dekatherms in it."""
    parts = name.split("_")[-6:]
    endings = ("_".join(parts[start:]) for start in range(1, len(parts)))
    named = (unit_named(quantity, ending) for ending in endings for quantity in UNITS)
    return any(unit and re.search("btu|therm|dth", unit.name) for unit in named)


def to_ours(values: Any, unit: Unit, conditions: Conditions) -> Any:
    factor, offset = conversion(unit, conditions)
    return values * factor + offset


def from_ours(values: Any, unit: Unit, conditions: Conditions) -> Any:
    factor, offset = conversion(unit, conditions)
    return (values - offset) / factor


def ideal_normal_density(molar_mass_kg_kmol: Any) -> Any:
    return ATMOSPHERE_BAR * PASCAL_PER_BAR * molar_mass_kg_kmol / (MOLAR_GAS_CONSTANT * NORMAL_K)


def normal_density(given: float | None, molar_mass_kg_kmol: float) -> float:
    if given is not None and not isnan(given):
        return given
    density = ideal_normal_density(molar_mass_kg_kmol)
    notify(f"the gas has no normal_density_kg_m3; converting volumes with an ideal gas's {density:.4g} kg/m³")
    return density
