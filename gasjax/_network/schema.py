"""Every number of a network: its table, key, attribute name, unit, default and valid range."""

from dataclasses import dataclass
from math import inf, nan
from typing import Any, Literal

from gasjax._physics.station import ACTIVE, BYPASS, CLOSED

ARC_TABLES = ("pipes", "stations", "short_pipes", "resistors", "valves", "control_valves")
TABLES = ("nodes", *ARC_TABLES, "machines", "drives")
MACHINE_KINDS = ("turbo", "piston")
DRIVE_KINDS = ("gas_turbine", "gas_motor", "electric_motor", "steam_turbine")

_STATION_MODES = {"active": ACTIVE, "bypass": BYPASS, "closed": CLOSED}
MODE_CODES = {
    "stations": _STATION_MODES,
    "control_valves": _STATION_MODES,
    "valves": {"open": BYPASS, "closed": CLOSED},
}


def singular(table: str) -> str:
    """What one row of a table is called in messages."""
    return table.removesuffix("s").replace("_", " ")


@dataclass(frozen=True)
class Attribute:
    """One array of a network. NaN means "not given", and is valid only where it is the default."""

    table: str  # one of TABLES, or "gas" or "network" for a single number
    key: str  # in files and tables
    name: str  # on `Network` and in `replace`
    unit: str
    default: float
    meaning: str
    lowest: float = -inf
    highest: float = inf
    above: bool = False  # `lowest` itself is not valid
    width: int = 0  # the number of coefficients in each row, if it is a list
    setpoint: bool = False  # the key sits inside the row's "setpoint"
    # Modes are floats like all else, so that `jax.grad` takes a whole network. "modes" is a sum of 2**code.
    kind: Literal["number", "mode", "modes", "configuration"] = "number"
    group: str = ""  # a row gives at most one attribute of a group

    def accepts(self, value: Any) -> Any:
        """Elementwise validity, for NumPy and JAX arrays alike."""
        in_range = (value > self.lowest if self.above else value >= self.lowest) & (value <= self.highest)
        valid = in_range & ((abs(value) < inf) | (value == self.default))
        if self.kind != "number":
            valid = valid & (value == value // 1)
        if self.kind == "mode" and self.table == "valves":
            valid = valid & (value != ACTIVE)
        return valid | (value != value) if self.default != self.default else valid

    @property
    def requirement(self) -> str:
        if self.kind == "configuration":
            return "one of the station's configurations"
        if self.kind != "number":
            return "one of " + ", ".join(MODE_CODES[self.table])
        if self.highest < inf:
            return f"a number {'above' if self.above else 'from'} {self.lowest:g} up to {self.highest:g}"
        if self.lowest > -inf:
            return f"a finite number {'above' if self.above else 'of at least'} {self.lowest:g}"
        return "a finite number"


_NOT_NEGATIVE: dict[str, Any] = {"lowest": 0.0}
_POSITIVE: dict[str, Any] = {"lowest": 0.0, "above": True}
_FRACTION: dict[str, Any] = {**_POSITIVE, "highest": 1.0}


def _table(table: str, prefix: str, *rows: tuple[Any, ...]) -> list[Attribute]:
    """Rows are (key, unit, default, meaning[, options])."""
    attributes = []
    for key, unit, default, meaning, *rest in rows:
        options = dict(rest[0]) if rest else {}
        held = "setpoint_" if options.get("setpoint") and "kind" not in options else ""
        name = options.pop("name", prefix + held + key)
        attributes.append(Attribute(table, key, name, unit, float(default), meaning, **options))
    return attributes


def _flow_limits(table: str, lowest: float = -inf) -> list[Attribute]:
    return _table(
        table,
        table.removesuffix("s") + "_",
        ("flow_min_kg_s", "kg/s", lowest, "least flow" + ("" if lowest < 0 else " when active")),
        ("flow_max_kg_s", "kg/s", inf, "greatest flow"),
    )


def _modes(table: str, *default: int) -> list[Attribute]:
    allowed = {"kind": "modes", "lowest": 1, "highest": 7}
    held = {"kind": "mode", "setpoint": True, "lowest": ACTIVE, "highest": CLOSED}
    return _table(
        table,
        table.removesuffix("s") + "_",
        ("modes", "", sum(2**code for code in default), "what `optimize` may choose from", allowed),
        ("mode", "", nan, "the mode that is set; if none, the first allowed in the order given here", held),
    )


def _regulating(table: str, prefix: str) -> list[Attribute]:
    """What stations and control valves have in common."""
    target = {"setpoint": True, "group": "target"}
    return _flow_limits(table, 0.0) + _table(
        table,
        prefix,
        ("bypass_flow_min_kg_s", "kg/s", nan, "least flow in bypass; if none, minus the greatest flow"),
        ("inlet_pressure_min_bar", "bar", 0, "when active: at `from`, less any drag", _NOT_NEGATIVE),
        ("outlet_pressure_max_bar", "bar", inf, "when active: at `to`, plus any drag", _POSITIVE),
        ("inlet_loss_bar", "bar", 0, "fixed loss at the inlet when active", _NOT_NEGATIVE),
        ("outlet_loss_bar", "bar", 0, "fixed loss at the outlet when active", _NOT_NEGATIVE),
        ("inlet_drag_factor", "", 0, "drag at the inlet when active", _NOT_NEGATIVE),
        ("inlet_diameter_mm", "mm", nan, "goes with the inlet drag", _POSITIVE),
        ("outlet_drag_factor", "", 0, "drag at the outlet when active", _NOT_NEGATIVE),
        ("outlet_diameter_mm", "mm", nan, "goes with the outlet drag", _POSITIVE),
        ("ratio", "", nan, "discharge over suction pressure, inside the losses", _POSITIVE | target),
        ("discharge_bar", "bar", nan, "pressure held at the `to` node", _POSITIVE | target),
        ("flow_kg_s", "kg/s", nan, "flow held", target),
    )


_FRICTION = {"group": "friction"}

ATTRIBUTES: tuple[Attribute, ...] = (
    *_table(
        "gas",
        "",
        ("molar_mass_kg_kmol", "kg/kmol", 18.0, "molar mass", _POSITIVE),
        ("temperature_k", "K", 283.15, "temperature everywhere", _POSITIVE),
        ("compressibility", "", 0.88, "z, or in files the name of a law", _POSITIVE),
        ("compressibility_slope_per_bar", "1/bar", 0, "makes z linear in pressure"),
        ("isentropic_exponent", "", 1.3, "κ", {"lowest": 1.0, "above": True}),
        ("critical_pressure_bar", "bar", 46.0, "pseudocritical pressure, for Papay and AGA", _POSITIVE),
        ("critical_temperature_k", "K", 200.0, "pseudocritical temperature, for Papay and AGA", _POSITIVE),
        ("reference_pressure_bar", "bar", 50.0, "where a law's z is taken for the height term", _POSITIVE),
        ("viscosity_pa_s", "Pa s", 1.1e-5, "for friction that depends on the flow", _POSITIVE),
        ("ambient_temperature_k", "K", 288.15, "for the power limit of drives", _POSITIVE),
        ("calorific_value_mj_kg", "MJ/kg", nan, "gives fuel in kg/s too", _POSITIVE),
        ("normal_density_kg_m3", "kg/m³", nan, "at 0 °C and 1.01325 bar, to convert volumes", _POSITIVE),
    ),
    *_table("network", "", ("flow_exponent", "", 1, "α in the pipe law c·u·abs(u)^α", _NOT_NEGATIVE)),
    *_table(
        "nodes",
        "",
        ("injection_kg_s", "kg/s", 0, "positive into the network"),
        ("pressure_min_bar", "bar", 0, "least pressure", _NOT_NEGATIVE),
        ("pressure_max_bar", "bar", inf, "greatest pressure", _POSITIVE),
        ("height_m", "m", 0, "height"),
        ("x", "", nan, "map coordinate, for pictures"),
        ("y", "", nan, "map coordinate, for pictures"),
        ("pressure_bar", "bar", nan, "pressure held", _POSITIVE | {"setpoint": True}),
    ),
    *_table(
        "pipes",
        "",
        ("resistance", "bar²/(kg/s)^(1+α)", nan, "c in the pipe law", _NOT_NEGATIVE | _FRICTION),
        ("length_km", "km", nan, "length", _NOT_NEGATIVE),
        ("diameter_mm", "mm", nan, "inner diameter", _POSITIVE),
        ("roughness_mm", "mm", nan, "wall roughness", _NOT_NEGATIVE | _FRICTION),
        ("friction_factor", "", nan, "Darcy's λ, in place of roughness", _NOT_NEGATIVE | _FRICTION),
    ),
    *_flow_limits("pipes"),
    *_table("pipes", "pipe_", ("pressure_max_bar", "bar", inf, "greatest pressure at both ends", _POSITIVE)),
    *_table(
        "stations",
        "",
        ("ratio_min", "", 1, "least ratio when active", {"lowest": 1.0}),
        ("ratio_max", "", inf, "greatest ratio", {"lowest": 1.0}),
        ("efficiency", "", 0.8, "adiabatic efficiency, without machines", _FRACTION),
        ("drive_efficiency", "", 1, "shaft power over fuel, without machines", _FRACTION),
        ("idle_fuel_kw", "kW", 0, "burnt whenever it is active", _NOT_NEGATIVE),
        ("power_max_kw", "kW", inf, "greatest shaft power", _NOT_NEGATIVE),
    ),
    *_regulating("stations", ""),
    *_modes("stations", ACTIVE),
    *_table(
        "stations",
        "station_",
        (
            "configuration",
            "",
            nan,
            "the configuration that is set; if none, the first",
            {"kind": "configuration", "setpoint": True, "lowest": 0},
        ),
    ),
    *_flow_limits("short_pipes"),
    *_table(
        "resistors",
        "resistor_",
        ("drag_factor", "", nan, "ζ, with a diameter", _NOT_NEGATIVE),
        ("diameter_mm", "mm", nan, "goes with the drag", _POSITIVE),
        ("pressure_loss_bar", "bar", nan, "fixed loss along the flow, in place of drag", _NOT_NEGATIVE),
    ),
    *_flow_limits("resistors"),
    *_table("valves", "valve_", ("pressure_difference_max_bar", "bar", inf, "when closed", _NOT_NEGATIVE)),
    *_flow_limits("valves"),
    *_modes("valves", BYPASS, CLOSED),
    *_table(
        "control_valves",
        "control_valve_",
        ("pressure_drop_min_bar", "bar", 0, "least drop when active, inside the losses", _NOT_NEGATIVE),
        ("pressure_drop_max_bar", "bar", inf, "greatest drop when active", _NOT_NEGATIVE),
        ("ratio_min", "", 0, "least ratio when active", _NOT_NEGATIVE),
        ("ratio_max", "", inf, "greatest ratio when active", _POSITIVE),
    ),
    *_regulating("control_valves", "control_valve_"),
    *_modes("control_valves", ACTIVE, BYPASS, CLOSED),
    *_table(
        "machines",
        "machine_",
        ("speed_min_rpm", "1/min", nan, "least speed", _NOT_NEGATIVE),
        ("speed_max_rpm", "1/min", nan, "greatest speed", _POSITIVE),
        ("head_coefficients", "kJ/kg", nan, "turbo: head by volume flow and speed", {"width": 9}),
        ("efficiency_coefficients", "", nan, "turbo: efficiency by volume flow and speed", {"width": 9}),
        ("surge_coefficients", "kJ/kg", nan, "turbo: greatest head by volume flow", {"width": 3}),
        ("choke_coefficients", "kJ/kg", nan, "turbo: least head by volume flow", {"width": 3}),
        ("volume_m3", "m³", nan, "piston: volume of one revolution", _POSITIVE),
        ("efficiency", "", nan, "piston: adiabatic efficiency", _FRACTION),
        ("ratio_max", "", inf, "greatest ratio", {"lowest": 1.0}),
        ("torque_max_knm", "kNm", inf, "piston: greatest torque", _POSITIVE),
        ("share", "", nan, "its part of the stage's flow", _NOT_NEGATIVE | {"setpoint": True}),
        ("ratio", "", nan, "sets how stages in series share the lift", _POSITIVE | {"setpoint": True}),
    ),
    *_table(
        "drives",
        "drive_",
        ("fuel_coefficients", "kW", nan, "fuel by shaft power", {"width": 3}),
        ("power_coefficients", "kW", nan, "greatest power by ambient °C and speed", {"width": 9}),
    ),
)

BY_NAME = {attribute.name: attribute for attribute in ATTRIBUTES}
BY_TABLE = {
    table: tuple(attribute for attribute in ATTRIBUTES if attribute.table == table)
    for table in ("gas", "network", *TABLES)
}
# Keys of each table that hold text or structure, and so belong to the topology.
STRUCTURAL_KEYS: dict[str, tuple[str, ...]] = {
    "nodes": ("id",),
    **dict.fromkeys(ARC_TABLES, ("id", "from", "to")),
    "stations": ("id", "from", "to", "configurations"),
    "machines": ("id", "station", "kind", "drive"),
    "drives": ("id", "kind"),
}
