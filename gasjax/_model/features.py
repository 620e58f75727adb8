"""What a problem may use beyond least fuel for fixed loads in a network of the paper's kind.

Each bound and each quick path lists the features that it covers, and is refused for a problem that uses any
other. An attribute of the schema that this file does not name is `UNLISTED`, which nothing covers. So what is
new gets no bound, no proof and no quick path until a method takes it on by name.
"""

from enum import Enum, auto

from gasjax._network.arrays import Described
from gasjax._network.schema import ATTRIBUTES, FEATURE_FLAGS
from gasjax._network.values import may_differ


class Feature(Enum):
    # These follow from the question that is asked.
    USER_OBJECTIVE = auto()  # the user's own fuel or objective function
    USER_CONSTRAINTS = auto()  # the user's own domain or constraint function
    FREE_INJECTIONS = auto()
    PROPORTIONAL_INJECTIONS = auto()  # entries that follow a free load in fixed proportion
    PRICES = auto()  # any objective but the plain sum of the fuel
    REVERSE_COMPRESSION = auto()
    # These follow from the network.
    LINE_FUEL = auto()  # fuel drawn from the network
    MIXING = auto()
    ENERGY_LOADS = auto()
    QUALITY_LIMITS = auto()
    VELOCITY_LIMITS = auto()
    LINK_DRAG = auto()
    FIXED_LOSSES = auto()  # resistors that lose a fixed pressure
    REMOTE_SETPOINTS = auto()
    MACHINES = auto()
    DECISIONS = auto()
    UNLISTED = auto()


Features = frozenset[Feature]

# These only remove plans, so a bound that ignores them still holds.
RESTRICTIONS: Features = frozenset({Feature.DECISIONS, Feature.VELOCITY_LIMITS, Feature.QUALITY_LIMITS})
# The kinds of element and load that the host's `Model` states in full.
MODELLED: Features = frozenset(
    {
        Feature.ENERGY_LOADS,
        Feature.LINK_DRAG,
        Feature.FIXED_LOSSES,
        Feature.REMOTE_SETPOINTS,
        Feature.MACHINES,
    }
)

_OF_FLAGS = {
    "has_link_drag": Feature.LINK_DRAG,
    "has_velocity_limits": Feature.VELOCITY_LIMITS,
    "has_energy_loads": Feature.ENERGY_LOADS,
    "mixes_gases": Feature.MIXING,
    "has_quality_limits": Feature.QUALITY_LIMITS,
}

_OF_ARCS = "flow_min_kg_s flow_max_kg_s in_service"
_OF_REGULATORS = f"""{_OF_ARCS} modes mode ratio_min ratio_max bypass_flow_min_kg_s inlet_pressure_min_bar
    outlet_pressure_max_bar inlet_loss_bar outlet_loss_bar inlet_diameter_mm outlet_diameter_mm ratio
    discharge_bar suction_bar flow_kg_s"""
# The keys that every method honours, or that make no difference to it, wherever it covers their element.
_BASIC_KEYS = {
    "gas": """molar_mass_kg_kmol temperature_k compressibility compressibility_slope_per_bar
        isentropic_exponent critical_pressure_bar critical_temperature_k reference_pressure_bar viscosity_pa_s
        ambient_temperature_k calorific_value_mj_kg normal_density_kg_m3 hydrogen_mole_fraction
        calorific_basis base_temperature_k base_pressure_bar""",
    "network": "flow_exponent",
    "nodes": """injection_kg_s injection_min_kg_s injection_max_kg_s price_per_kg pressure_min_bar
        pressure_max_bar height_m x y latitude longitude pressure_bar""",
    "pipes": f"""{_OF_ARCS} resistance length_km diameter_mm roughness_mm friction_factor pressure_max_bar
        efficiency""",
    "stations": f"""{_OF_REGULATORS} efficiency drive_efficiency idle_fuel_kw power_max_kw fuel_price_per_kwh
        configuration""",
    "short_pipes": _OF_ARCS,
    "resistors": f"{_OF_ARCS} drag_factor diameter_mm pressure_loss_bar",
    "valves": f"{_OF_ARCS} modes mode pressure_difference_max_bar",
    "control_valves": f"{_OF_REGULATORS} pressure_drop_min_bar pressure_drop_max_bar",
    "machines": """speed_min_rpm speed_max_rpm head_coefficients efficiency_coefficients surge_coefficients
        choke_coefficients volume_m3 efficiency ratio_max torque_max_knm share ratio""",
    "drives": "fuel_coefficients power_coefficients",
}
_FLAGGED = {name for names in FEATURE_FLAGS.values() for name in names}
UNLISTED_ATTRIBUTES = tuple(
    attribute
    for attribute in ATTRIBUTES
    if attribute.name not in _FLAGGED and attribute.key not in _BASIC_KEYS.get(attribute.table, "").split()
)


def features_of(net: Described) -> Features:
    """The features that a network may use in any of its scenarios, whatever is asked about it."""
    topology = net._topology
    found = {_OF_FLAGS.get(flag, Feature.UNLISTED) for flag in FEATURE_FLAGS if getattr(topology, flag)}
    is_used = {
        Feature.LINE_FUEL: topology.has_line_fuel,
        Feature.FIXED_LOSSES: any(topology.resistor_is_fixed),
        Feature.REMOTE_SETPOINTS: max(topology.setpoint_node, default=-1) >= 0,
        Feature.MACHINES: bool(topology.machine_station),
        Feature.DECISIONS: bool(topology.decisions),
        Feature.UNLISTED: any(
            attribute.name in net._numbers and may_differ(attribute, net._numbers[attribute.name])
            for attribute in UNLISTED_ATTRIBUTES
        ),
    }
    return frozenset(found | {feature for feature, used in is_used.items() if used})
