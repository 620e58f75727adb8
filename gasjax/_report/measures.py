"""A network's numbers, and the names of their columns, in the units that the user typed or asks for."""

from collections.abc import Iterable, Mapping
from math import floor, isfinite, log10
from typing import Any

import numpy as np

from gasjax._errors import InputError
from gasjax._network import units
from gasjax._network.converting import NEEDS_CALORIFIC_VALUE, gauge_ends
from gasjax._network.network import Network
from gasjax._network.schema import BASE_CONDITIONS
from gasjax._network.units import Conditions, Unit
from gasjax._network.values import shown
from gasjax._report.own_gas import conditions_in, network_conditions
from gasjax._report.text import Heading

Choice = tuple[str, ...]
RELEASED: Choice = ("si",)
AS_TYPED: Choice = ("input",)

# Endings that are never converted.
_FIXED = {"_rpm": "rpm", "_kj_kg": "kJ/kg", "_m3_s": "m³/s"}
_DECIMALS = {"_kw": 2, "_rpm": 0, "_bar": 3, "flow_kg_s": 3, "injection_kg_s": 3, "_kj_kg": 2, "ratio": 4}
_MOST_DECIMALS = 9
# A number of our units that is smaller than this is the solver's rounding.
_NOISE = 1e-6


def checked_choice(given: str | Iterable[str], net: Network) -> Choice:
    """What a caller gave as `units`. It says so if volumes rest on an assumed density."""
    words = given.split(",") if isinstance(given, str) else list(given) if isinstance(given, Iterable) else []
    if not words or not all(isinstance(word, str) for word in words):
        raise InputError(f'units is {shown(given)}, but must be "si", "us", "metric", "input" or unit names')
    choice = tuple(words)
    is_volume = Measures(net, choice).chosen["flow"].density_power
    if is_volume and not Measures(net, AS_TYPED).chosen["flow"].density_power:
        density, molar_mass = (np.ravel(v) for v in (net.normal_density_kg_m3, net.molar_mass_kg_kmol))
        if len(density) and len(molar_mass):
            units.normal_density(float(density[0]), float(molar_mass[0]))
    return choice


class Measures:
    """Every `key` is a name in our units, such as pressure_bar, whose ending tells its quantity.

    `result` tells which gas is where, if the network has several.
    """

    def __init__(
        self, net: Network, choice: Choice, typed: Mapping[str, str] | None = None, result: Any = None
    ) -> None:
        self.net, self.choice, self._result = net, choice, result if net._topology.mixes_gases else None
        self.chosen = units.chosen(choice, net._topology.typed_units if typed is None else typed)
        by_energy = [quantity for quantity, unit in self.chosen.items() if unit.calorific_power]
        if by_energy and np.isnan(np.asarray(net.calorific_value_mj_kg)).all():
            for quantity in by_energy:
                if quantity != "price":
                    raise InputError(f"units: {self.chosen[quantity].label} {NEEDS_CALORIFIC_VALUE}")
            # The systems of units price gas by its energy, which must not bar them for every other gas.
            self.chosen["price"] = units.OURS["price"]

    @property
    def are_ours(self) -> bool:
        return self.chosen == units.OURS

    def unit(self, key: str) -> Unit | None:
        quantity = units.split_key(key)[1]
        return self.chosen[quantity] if quantity else None

    def key(self, key: str) -> str:
        """The key with the chosen unit as its ending."""
        if rate := _rate(key):
            return f"{self.key(rate[0])}_{self.key(rate[1])}"
        unit = self.unit(key)
        return key if unit is None else units.key_in(key, unit)

    def label(self, key: str) -> str:
        """The unit as it is printed."""
        if rate := _rate(key):
            per = self.label(rate[1]) or rate[1].removeprefix("per_").replace("_", " ")
            return f"{self.label(rate[0])} per {per}"
        unit = self.unit(key)
        return unit.label if unit else next((text for end, text in _FIXED.items() if key.endswith(end)), "")

    def stem(self, key: str) -> str:
        """The key in words, without its unit."""
        stem = units.split_key((_rate(key) or [key])[0])[0]
        return stem.removesuffix(next((end for end in _FIXED if stem.endswith(end)), "")).replace("_", " ")

    def title(self, key: str) -> str:
        """For an axis or a column: "pressure, psig"."""
        return ", ".join(filter(None, (self.stem(key), self.label(key))))

    def convert(self, key: str, values: Any, table: str | None = None, rows: Any = None) -> Any:
        """Values for all rows of a table, along their last axis, or for the `rows` named; or totals."""
        if rate := _rate(key):
            return values / self.step(rate[0], table, rows) * self.step(rate[1], table, rows)
        unit = self.unit(key)
        if unit is None or unit == units.OURS[units.split_key(key)[1] or ""]:
            return values
        height = self._heights(key, table, rows) if unit.is_gauge and table else 0.0
        conditions = self._gas(key, table, rows)._replace(height_m=height)
        return np.asarray(units.from_ours(values, unit, conditions))[()]

    def columns(
        self, columns: Mapping[str, Any], table: str | None = None, rows: Any = None
    ) -> dict[str, Any]:
        return {self.key(key): self.convert(key, values, table, rows) for key, values in columns.items()}

    def heading(self, key: str, values: Any) -> Heading:
        """For a column that is converted already, with enough decimals to tell its values apart."""
        decimals = None if "_per_" in key else self._decimals(key, np.ravel(values))
        return Heading(self.key(key), self.title(key), "z.5g" if decimals is None else f"z.{decimals}f")

    def amount(self, key: str, value: float, spec: str = "z.2f") -> str:
        """A total with its unit. A small one gets more digits than `spec` has."""
        converted = float(self.convert(key, value))
        is_small = abs(value) > _NOISE and abs(converted) < 1 and units.split_key(key)[1] != "power"
        return (
            f"{significant(converted, 4) if is_small else format(converted, spec)} {self.label(key)}".rstrip()
        )

    def supply(self, injection_kg_s: Any) -> float:
        """One scenario's supply, as the kg/s of the network's gas with the same volume or energy."""
        entries = self.convert("injection_kg_s", np.clip(injection_kg_s, 0, None), "nodes")
        return float(np.nansum(entries) * self.step("flow_kg_s"))

    def pressure_range(self, pressure_bar: Any) -> str:
        """Of one scenario's nodes, leaving out those without a pressure."""
        values = self.convert("pressure_bar", pressure_bar, "nodes")
        values = values[np.isfinite(values)]
        if not len(values):
            return "none"
        decimals = max((self._decimals("pressure_bar", values) or 0) - 1, 0)
        return f"{values.min():z.{decimals}f} to {values.max():z.{decimals}f} {self.label('pressure_bar')}"

    def _decimals(self, key: str, values: np.ndarray) -> int | None:
        name, quantity = self.key(key), units.split_key(key)[1]
        usual = next((count for end, count in _DECIMALS.items() if name.endswith(end)), None)
        if values.dtype.kind != "f" or quantity in (None, "fraction") or (usual and quantity == "power"):
            return usual
        values, size = values[np.isfinite(values)], float(np.max(self.step(key)))
        largest = np.abs(values).max(initial=0)
        if largest * size < (1e-2 if quantity == "power" else _NOISE):
            return 2 if usual is None else usual
        needed = [4 - _magnitude(largest) if usual is None else max(usual, 3 - _magnitude(largest))]
        if quantity == "pressure":
            # A step of 0.01 mbar must show near the pressure of the air, and the spread must show anywhere.
            is_low = values.min() * size + self.chosen["pressure"].is_gauge < 1.5
            needed += [-_magnitude(1.01e-5 / size)] if is_low else []
            needed += [2 - _magnitude(np.ptp(values))] if np.ptp(values) * size > 100 * _NOISE else []
        return int(np.clip(max(needed), 0, _MOST_DECIMALS))

    def step(self, key: str, table: str | None = None, rows: Any = None) -> Any:
        """One step of the chosen unit, in ours."""
        unit = self.unit(key)
        return 1.0 if unit is None else units.conversion(unit, self._gas(key, table, rows))[0]

    def _gas(self, key: str, table: str | None, rows: Any) -> Conditions:
        conditions = self._gas_in(key, table, rows)
        unit = self.unit(key)
        if unit is None or not unit.volume_power:
            return conditions
        base = {name: np.asarray(self.net._numbers[name]) for name in BASE_CONDITIONS}
        has_rows = table and (rows is None or np.ndim(rows) or isinstance(rows, slice))
        return conditions._replace(
            **{
                name: values[..., None] if has_rows and values.ndim else values
                for name, values in base.items()
            }
        )

    def _gas_in(self, key: str, table: str | None, rows: Any) -> Conditions:
        """A node's load is measured as its own gas, if it has one, as it is when it is typed."""
        net, unit, result = self.net, self.unit(key), self._result
        needs_gas = unit is not None and (unit.density_power or unit.calorific_power)
        is_mixed = needs_gas and result is not None and result._has_streams
        if is_mixed and (found := conditions_in(result, key, table)):
            return found if rows is None else Conditions(*(values[..., rows] for values in found[:2]))
        numbers = list(network_conditions(net)[:2])
        if table == "nodes" and net._topology.mixes_gases:
            own = (
                units.ideal_normal_density(np.asarray(net.gas_molar_mass_kg_kmol)),
                net.gas_calorific_value_mj_kg,
            )
            numbers = [_given_or(values, rest[..., None]) for values, rest in zip(own, numbers, strict=True)]
            return Conditions(*(values if rows is None else values[..., rows] for values in numbers))
        return Conditions(*(values[..., None] if table and values.ndim else values for values in numbers))

    def _heights(self, key: str, table: str, rows: Any) -> Any:
        """A gauge measures against the air at its own height."""
        topology, height = self.net._topology, np.asarray(self.net.height_m)
        if table == "machines":
            height = height[..., topology.ends["stations"][list(topology.machine_station), 0]]
        elif table != "nodes":
            ends = [key.split("_")[0]] if key.startswith(("from_", "to_")) else gauge_ends(key)
            nodes = topology.ends[table][:, [("from", "to").index(end) for end in ends]]
            if key.endswith("setpoint_discharge_bar"):
                remote = np.array(topology.setpoint_nodes(table), dtype=int)[:, None]
                nodes = np.where(remote >= 0, remote, nodes)
            height = height[..., nodes].max(axis=-1)
        return height if rows is None else height[..., rows]


def _given_or(values: Any, fallback: Any) -> np.ndarray:
    return np.where(np.isnan(np.asarray(values)), fallback, np.asarray(values))


def _rate(key: str) -> tuple[str, str] | None:
    """The two halves of a derivative's name, such as fuel_kw and per_kg_s. A price is no such name."""
    top, per, bottom = key.partition("_per_")
    is_rate = per and units.split_key(key)[1] is None and units.split_key(top)[1] is not None
    return (top, f"per_{bottom}") if is_rate else None


def _magnitude(value: float) -> int:
    return floor(log10(value))


def significant(value: float, digits: int = 6) -> str:
    """Like the format g, but without an exponent for a large number."""
    is_large = isfinite(value) and 10 ** (digits - 1) <= abs(value) < 1e12
    return format(value, "z.0f" if is_large else f"z.{digits}g")
