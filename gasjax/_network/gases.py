"""Ready-made gases."""

from typing import Any

from gasjax._errors import InputError

_GASES: dict[str, dict[str, Any]] = {
    "natural_gas": {
        "molar_mass_kg_kmol": 18.0,
        "temperature_k": 283.15,
        "compressibility": "papay",
        "isentropic_exponent": 1.3,
        "critical_pressure_bar": 46.0,
        "critical_temperature_k": 200.0,
    }
}


def gas_named(name: str) -> dict[str, Any]:
    if name not in _GASES:
        raise InputError(f"gas is {name!r}, but must be one of {', '.join(_GASES)}")
    return dict(_GASES[name])
