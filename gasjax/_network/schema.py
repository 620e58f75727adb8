"""Every number of a network: its table, key, attribute name, unit, default and valid range."""

from dataclasses import dataclass
from math import inf, nan
from typing import Any, Literal

from gasjax._physics.calorific import GROSS, NET, NET_BY_DEFAULT
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE

ARC_TABLES = ("pipes", "stations", "short_pipes", "resistors", "valves", "control_valves")
TABLES = ("nodes", *ARC_TABLES, "machines", "drives")
MACHINE_KINDS = ("turbo", "piston")
DRIVE_KINDS = ("gas_turbine", "gas_motor", "electric_motor", "steam_turbine")

ISLAND_RULES = ("fail", "drop")
BASIS_CODES = {"gross": GROSS, "net": NET}
BASE_CONDITIONS = ("base_temperature_k", "base_pressure_bar")

_REGULATING_MODES = {"active": ACTIVE, "bypass": BYPASS, "closed": CLOSED}
MODE_CODES = {
    "stations": {**_REGULATING_MODES, "reverse": REVERSE},
    "control_valves": _REGULATING_MODES,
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
    # Modes and flags are floats too, so that `jax.grad` takes a whole network. "modes" is a sum of 2**code.
    kind: Literal["number", "flag", "mode", "modes", "configuration", "basis"] = "number"
    unlimited: float = nan  # an infinity that is valid although it is not the default
    group: str = ""  # a row gives at most one attribute of a group

    def accepts(self, value: Any) -> Any:
        """Elementwise validity, for NumPy and JAX arrays alike."""
        in_range = (value > self.lowest if self.above else value >= self.lowest) & (value <= self.highest)
        valid = (in_range & (abs(value) < inf)) | (value == self.default)
        if self.unlimited == self.unlimited:
            valid = valid | (value == self.unlimited)
        if self.kind != "number":
            valid = valid & (value == value // 1)
        if self.kind == "mode" and self.table == "valves":
            valid = valid & (value != ACTIVE)
        return valid | (value != value) if self.default != self.default else valid

    @property
    def invalid(self) -> float:
        """A value that `accepts` refuses, to mark a scenario whose cell could not be read."""
        if self.kind != "number":
            return -1
        return nan if self.default == self.default else inf if self.unlimited == -inf else -inf

    @property
    def requirement(self) -> str:
        if self.kind == "flag":
            return "true or false"
        if self.kind == "basis":
            return " or ".join(BASIS_CODES)
        if self.kind == "configuration":
            return "one of the station's configurations"
        if self.kind != "number":
            return "one of " + ", ".join(MODE_CODES[self.table])
        if self.highest < inf:
            return f"a number {'above' if self.above else 'from'} {self.lowest:g} up to {self.highest:g}"
        if self.lowest > -inf:
            return f"a finite number {'above' if self.above else 'of at least'} {self.lowest:g}"
        return "a finite number" + (f" or {self.unlimited:g}" if abs(self.unlimited) == inf else "")


_NOT_NEGATIVE: dict[str, Any] = {"lowest": 0.0}
_POSITIVE: dict[str, Any] = {"lowest": 0.0, "above": True}
_FRACTION: dict[str, Any] = {**_POSITIVE, "highest": 1.0}
_ZERO_TO_ONE: dict[str, Any] = {"lowest": 0.0, "highest": 1.0}


def _table(table: str, prefix: str, *rows: tuple[Any, ...]) -> list[Attribute]:
    """Rows are (key, unit, default, meaning[, options])."""
    attributes = []
    for key, unit, default, meaning, *rest in rows:
        options = dict(rest[0]) if rest else {}
        held = "setpoint_" if options.get("setpoint") and "kind" not in options else ""
        name = options.pop("name", prefix + held + key)
        attributes.append(Attribute(table, key, name, unit, float(default), meaning, **options))
    return attributes


def _arc(table: str, lowest: float = -inf) -> list[Attribute]:
    """What every arc has."""
    return _table(
        table,
        table.removesuffix("s") + "_",
        ("flow_min_kg_s", "kg/s", lowest, "least flow" + ("" if lowest < 0 else " when active")),
        ("flow_max_kg_s", "kg/s", inf, "greatest flow"),
        ("in_service", "", 1, "if false, the arc is gone", _ZERO_TO_ONE | {"kind": "flag"}),
    )


def _modes(table: str, *default: int) -> list[Attribute]:
    last = max(MODE_CODES[table].values())
    allowed = {"kind": "modes", "lowest": 1, "highest": 2 ** (last + 1) - 1}
    held = {"kind": "mode", "setpoint": True, "lowest": ACTIVE, "highest": last}
    return _table(
        table,
        table.removesuffix("s") + "_",
        ("modes", "", sum(2**code for code in default), "what `optimize` may choose from", allowed),
        ("mode", "", nan, "the mode that is set; if none, the first allowed in the order given here", held),
    )


def _regulating(table: str, prefix: str) -> list[Attribute]:
    """What stations and control valves have in common."""
    target = {"setpoint": True, "group": "target"}
    return _arc(table, 0.0) + _table(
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
        ("discharge_bar", "bar", nan, "pressure held at `to`, or at `setpoint.node`", _POSITIVE | target),
        ("suction_bar", "bar", nan, "pressure held at `from`", _POSITIVE | target),
        ("flow_kg_s", "kg/s", nan, "flow held", target),
    )


_FRICTION = {"group": "friction"}
_BASIS = {"kind": "basis", "lowest": NET, "highest": NET_BY_DEFAULT}
# These ranges catch a number that is typed in another unit.
_BASE_K = {"lowest": 200.0, "highest": 350.0}
_BASE_BAR = {"lowest": 0.5, "highest": 2.0}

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
        ("hydrogen_mole_fraction", "", 0, "for reports and limits; `gasjax.gas` sets it", _ZERO_TO_ONE),
        ("calorific_basis", "", nan, "of every calorific value, energy and Wobbe index", _BASIS),
        ("base_temperature_k", "K", nan, "of standard volumes, in place of the unit's own", _BASE_K),
        ("base_pressure_bar", "bar", nan, "of standard volumes, in place of 1.01325 bar", _BASE_BAR),
    ),
    *_table("network", "", ("flow_exponent", "", 1, "α in the pipe law c·u·abs(u)^α", _NOT_NEGATIVE)),
    *_table(
        "nodes",
        "",
        ("injection_kg_s", "kg/s", 0, "positive into the network"),
        ("injection_mw", "MW", nan, "a load in energy, in place of `injection_kg_s`"),
        ("injection_min_kg_s", "kg/s", nan, "least that may be chosen", {"unlimited": -inf}),
        ("injection_max_kg_s", "kg/s", nan, "most that may be chosen", {"unlimited": inf}),
        ("price_per_kg", "1/kg", 0, "the cost is price × injection"),
        ("pressure_min_bar", "bar", 0, "least pressure", _NOT_NEGATIVE),
        ("pressure_max_bar", "bar", inf, "greatest pressure", _POSITIVE),
        ("height_m", "m", 0, "height"),
        ("x", "", nan, "map coordinate, for pictures"),
        ("y", "", nan, "map coordinate, for pictures"),
        ("latitude", "°", nan, "north, for maps", {"lowest": -90.0, "highest": 90.0}),
        ("longitude", "°", nan, "east, for maps", {"lowest": -180.0, "highest": 180.0}),
        ("gas_molar_mass_kg_kmol", "kg/kmol", nan, "of the gas that enters here", _POSITIVE),
        ("gas_calorific_value_mj_kg", "MJ/kg", nan, "of the gas that enters here", _NOT_NEGATIVE),
        ("gas_hydrogen_mole_fraction", "", nan, "of the gas that enters here", _ZERO_TO_ONE),
        ("hydrogen_mole_fraction_max", "", inf, "most hydrogen in the gas here", _ZERO_TO_ONE),
        ("wobbe_min_mj_m3", "MJ/m³", 0, "least Wobbe index", _NOT_NEGATIVE),
        ("wobbe_max_mj_m3", "MJ/m³", inf, "greatest Wobbe index", _POSITIVE),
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
    *_arc("pipes"),
    *_table(
        "pipes",
        "pipe_",
        ("pressure_max_bar", "bar", inf, "greatest pressure at both ends", _POSITIVE),
        ("velocity_max_m_s", "m/s", inf, "greatest velocity at both ends", _POSITIVE),
        # A calibrated efficiency may exceed 1 a little. The bound catches one that is typed in percent.
        ("efficiency", "", 1, "scales the flow at a given drop", _POSITIVE | {"highest": 1.5}),
    ),
    *_table(
        "stations",
        "",
        ("ratio_min", "", 1, "least ratio when active", {"lowest": 1.0}),
        ("ratio_max", "", inf, "greatest ratio", {"lowest": 1.0}),
        ("efficiency", "", 0.8, "adiabatic efficiency, without machines", _FRACTION),
        ("drive_efficiency", "", 1, "shaft power over fuel, without machines", _FRACTION),
        ("idle_fuel_kw", "kW", 0, "burnt whenever it is active", _NOT_NEGATIVE),
        ("power_max_kw", "kW", inf, "greatest shaft power", _NOT_NEGATIVE),
        ("fuel_price_per_kwh", "1/kWh", 0, "for fuel or power that is bought", _NOT_NEGATIVE),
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
    *_arc("short_pipes"),
    *_table(
        "resistors",
        "resistor_",
        ("drag_factor", "", nan, "ζ, with a diameter", _NOT_NEGATIVE),
        ("diameter_mm", "mm", nan, "goes with the drag", _POSITIVE),
        ("pressure_loss_bar", "bar", nan, "fixed loss along the flow, in place of drag", _NOT_NEGATIVE),
    ),
    *_arc("resistors"),
    *_table("valves", "valve_", ("pressure_difference_max_bar", "bar", inf, "when closed", _NOT_NEGATIVE)),
    *_arc("valves"),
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
# Keys of each table that hold text or structure. All but a node's `gas` belong to the topology.
STRUCTURAL_KEYS: dict[str, tuple[str, ...]] = {
    "nodes": ("id", "gas"),
    **dict.fromkeys(ARC_TABLES, ("id", "from", "to")),
    "stations": ("id", "from", "to", "configurations", "fuel_node", "setpoint_node"),
    "control_valves": ("id", "from", "to", "setpoint_node"),
    "machines": ("id", "station", "kind", "drive"),
    "drives": ("id", "kind"),
}
NODE_GAS = ("gas_molar_mass_kg_kmol", "gas_calorific_value_mj_kg", "gas_hydrogen_mole_fraction")
# Each of these fields of `Topology` is true once one of its attributes may differ from the default.
FEATURE_FLAGS = {
    "has_link_drag": tuple(name for name in BY_NAME if name.endswith("let_drag_factor")),
    "has_velocity_limits": ("pipe_velocity_max_m_s",),
    "has_energy_loads": ("injection_mw",),
    "mixes_gases": NODE_GAS,
    "has_quality_limits": ("hydrogen_mole_fraction_max", "wobbe_min_mj_m3", "wobbe_max_mj_m3"),
}
