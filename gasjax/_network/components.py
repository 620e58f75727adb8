"""The gases that have a name, and the mole fractions of a blend of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gasjax._errors import InputError, notify
from gasjax._network.unit_names import form
from gasjax._network.values import is_traced, shown
from gasjax._physics.calorific import ETHANE, HYDROGEN, METHANE
from gasjax._physics.mixture import HYDROGEN_CROSS_SLOPE, HYDROGEN_Z, NATURAL_GAS_Z

Fractions = Mapping[str, Any]


class Component(NamedTuple):
    molar_mass: float  # kg/kmol
    gross: float  # MJ/kmol, by ISO 6976:2016 for burning at 15 °C
    net: float  # MJ/kmol
    heat_capacity: float  # c_p/R of the ideal gas at 10 °C
    critical_bar: float
    critical_k: float
    viscosity: float  # Pa s, in a natural gas at 50 bar and 10 °C
    summation_factor: float  # s of ISO 6976 at 0 °C: a blend has z = 1 − (Σ x·s)² at one atmosphere


class _Fit(NamedTuple):
    """z ≈ 1 + slope·(288.15 K/T)^fading·p, fitted to CoolProp up to 100 bar."""

    normal_z: float
    slope: float
    fading: float


def mean(fractions: Fractions) -> Component:
    parts = [(fraction, COMPONENTS[name]) for name, fraction in fractions.items()]
    return Component._make(sum(x * getattr(part, field) for x, part in parts) for field in Component._fields)


COMPONENTS = {
    # By mole: 89% methane, 5% ethane, 1.5% propane, 3% nitrogen, 1.5% carbon dioxide.
    "natural_gas": Component(17.9435, 904.87, 816.5, 4.369, 46.13, 198.76, 1.180e-5, 0.0525),
    "methane": Component(*METHANE, 4.232, 45.99, 190.56, 1.159e-5, 0.0489),
    "hydrogen": Component(*HYDROGEN, 3.453, 12.96, 33.14, 0.864e-5, -0.01),
    "ethane": Component(*ETHANE, 6.097, 48.72, 305.32, 1.0e-5, 0.0997),
    "propane": Component(44.0956, 2221.10, 2043.38, 8.471, 42.51, 369.89, 0.88e-5, 0.1465),
    "butane": Component(58.1222, 2879.76, 2657.61, 11.393, 37.96, 425.13, 0.80e-5, 0.2022),
    "isobutane": Component(58.1222, 2870.58, 2648.43, 11.137, 36.29, 407.81, 0.81e-5, 0.1885),
    "pentane": Component(72.1488, 3538.60, 3272.01, 13.893, 33.68, 469.70, 0.73e-5, 0.2586),
    "isopentane": Component(72.1488, 3531.68, 3265.09, 13.7, 33.78, 460.35, 0.75e-5, 0.2458),
    "hexane": Component(86.1754, 4198.24, 3887.22, 16.478, 30.44, 507.82, 0.68e-5, 0.3319),
    "nitrogen": Component(28.0134, 0.0, 0.0, 3.502, 33.96, 126.19, 1.82e-5, 0.0214),
    "carbon_dioxide": Component(44.0095, 0.0, 0.0, 4.383, 73.77, 304.13, 1.6e-5, 0.0821),
    "oxygen": Component(31.9988, 0.0, 0.0, 3.525, 50.46, 154.60, 2.09e-5, 0.0311),
    "helium": Component(4.0026, 0.0, 0.0, 2.5, 2.28, 5.2, 1.93e-5, -0.01),
    "argon": Component(39.948, 0.0, 0.0, 2.5, 48.63, 150.69, 2.3e-5, 0.0307),
    "hydrogen_sulfide": Component(34.0809, 562.38, 517.95, 4.09, 90.0, 373.1, 1.3e-5, 0.1006),
}
COMPONENTS["biomethane"] = mean({"methane": 0.97, "carbon_dioxide": 0.02, "nitrogen": 0.01})
# The gases that a network carries as they are, or with hydrogen.
CARRIERS = ("natural_gas", "methane", "biomethane")
# These stand only in an analysis, beside other gases.
_TRACES = ("helium", "argon", "hydrogen_sulfide")

_FITS = {
    "natural_gas": _Fit(0.9973, *NATURAL_GAS_Z),
    "methane": _Fit(0.9976, -1.786e-3, 4.25),
    "hydrogen": _Fit(1.0006, *HYDROGEN_Z),
}
OTHER_NAMES = {
    "methane": "ch4",
    "hydrogen": "h2",
    "ethane": "c2h6",
    "propane": "c3h8",
    "butane": "c4h10 n_butane n_c4h10 butanes",
    "isobutane": "i_butane iso_butane i_c4h10",
    "pentane": "c5h12 n_pentane n_c5h12 pentanes",
    "isopentane": "i_pentane iso_pentane i_c5h12",
    "hexane": "c6h14 n_hexane hexanes",
    "nitrogen": "n2",
    "carbon_dioxide": "co2",
    "oxygen": "o2",
    "helium": "he",
    "argon": "ar",
    "hydrogen_sulfide": "h2s hydrogen_sulphide",
}
_NAMES = {name: name for name in COMPONENTS}
_NAMES |= {other: name for name, others in OTHER_NAMES.items() for other in others.split()}
_FRACTIONS_MAY_MISS = 1e-6
# A laboratory rounds each share, and leaves out traces.
_ANALYSIS_MAY_MISS = 0.005


def named(name: object) -> str | None:
    """The component that a name or a formula stands for."""
    return _NAMES.get(form(name)) if isinstance(name, str) else None


def as_numbers(value: Any) -> Any:
    """An array, or None if the value is not made of numbers."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in "iuf" else None


def fractions_of(composition: str | Fractions) -> dict[str, Any]:
    """Mole fractions that add up to exactly 1. Traced ones that do not come close make the gas invalid."""
    given = composition if isinstance(composition, Mapping) else {str(composition): 1.0}
    fractions: dict[str, Any] = {}
    for typed, fraction in given.items():
        name = named(typed)
        if name is None or name in _TRACES and len(given) == 1:
            known = (other for other in COMPONENTS if other not in _TRACES or len(given) > 1)
            raise InputError(f"gas is {shown(typed)}, but must be one of {', '.join(known)}")
        if name in fractions:
            raise InputError(f"gas: {name} is given twice, once as {typed}")
        x = fractions[name] = as_numbers(fraction)
        if x is None or not (is_traced(x) or np.all((x >= 0) & (x < 1 + _FRACTIONS_MAY_MISS))):
            raise InputError(f"gas: the mole fraction of {name} is {shown(fraction)}, but must be 0 to 1")
    if len({x.shape for x in fractions.values() if x.ndim}) > 1:
        raise InputError("gas: the mole fractions differ in shape")
    total: Any = sum(fractions.values())
    is_analysis = not fractions.keys() <= {*CARRIERS, "hydrogen"}
    wrong = abs(total - 1) > (_ANALYSIS_MAY_MISS if is_analysis else _FRACTIONS_MAY_MISS)
    if is_traced(total):
        # A negative molar mass gives the scenario a status, where NaN would mean "not given".
        total = jnp.where(wrong, -1.0, total)
    elif np.any(wrong):
        first = np.extract(wrong, total)[0]
        raise InputError(f"gas: the mole fractions add up to {first:.7g}, but must add up to 1")
    elif np.any(is_scaled := abs(total - 1) > _FRACTIONS_MAY_MISS):
        notify(f"gas: the mole fractions add up to {np.extract(is_scaled, total)[0]:.7g}; scaling them to 1")
    return {name: x / total for name, x in fractions.items()}


def normal_z(fractions: Mapping[str, float]) -> float:
    """At 0 °C and one atmosphere."""
    if fractions.keys() <= _FITS.keys():
        return sum(x * _FITS[name].normal_z for name, x in fractions.items())
    return 1 - mean(fractions).summation_factor ** 2


def viscosity(fractions: Mapping[str, float]) -> float:
    """By Herning and Zipperer's rule."""
    weights = {name: x * COMPONENTS[name].molar_mass ** 0.5 for name, x in fractions.items()}
    return sum(weight * COMPONENTS[name].viscosity for name, weight in weights.items()) / sum(
        weights.values()
    )


def z_slope(fractions: Mapping[str, float], temperature_k: float) -> float:
    """Per bar. It is quadratic in the mole fractions, like a second virial coefficient."""

    def slope(fit: _Fit) -> float:
        return fit.slope * (288.15 / temperature_k) ** fit.fading

    hydrogen = fractions.get("hydrogen", 0.0)
    rest = {name: x for name, x in fractions.items() if name != "hydrogen" and x}
    if rest.keys() <= _FITS.keys():
        of_rest = sum(x * slope(_FITS[name]) for name, x in rest.items())
    else:
        of_rest = (1 - hydrogen) * slope(_fit_like_methane(rest))
    cross = 2 * hydrogen * HYDROGEN_CROSS_SLOPE
    return (1 - hydrogen) * (of_rest + cross) + hydrogen**2 * slope(_FITS["hydrogen"])


def _fit_like_methane(shares: Mapping[str, float]) -> _Fit:
    """By corresponding states: z is methane's at the same reduced pressure and temperature."""
    total = sum(shares.values())
    own = mean({name: x / total for name, x in shares.items()})
    methane = COMPONENTS["methane"]
    fit = _FITS["methane"]
    scale = methane.critical_bar / own.critical_bar * (own.critical_k / methane.critical_k) ** fit.fading
    return fit._replace(slope=fit.slope * scale)
