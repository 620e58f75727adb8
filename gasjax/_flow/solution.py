"""What the kernels return for one scenario: arrays only."""

from enum import IntEnum
from typing import NamedTuple

from gasjax._physics.types import Codes, Values

STATUS_NAMES = ("converged", "optimal", "locally_optimal", "infeasible", "not_solved")
CONVERGED, OPTIMAL, LOCALLY_OPTIMAL, INFEASIBLE, NOT_SOLVED = range(5)


class Cause(IntEnum):
    """Why a scenario failed. The host turns it into a message that names the elements."""

    NONE = 0
    INVALID_NUMBERS = 1
    IMBALANCE = 2  # a loaded island too
    OPEN_PRESSURE = 3
    CONTRADICTION = 4  # of setpoints
    NEGATIVE_PRESSURE = 5
    NO_CONVERGENCE = 6
    LIMITS = 7  # no plan meets them


BAD_INPUT = (Cause.INVALID_NUMBERS, Cause.IMBALANCE, Cause.OPEN_PRESSURE, Cause.CONTRADICTION)


class Solution(NamedTuple):
    """A state of the network. When the status is a failure, the floats are NaN and have zero derivatives."""

    pressure_bar: Values  # nodes
    injection_kg_s: Values  # nodes: after balancing, and the result where a pressure is held
    arc_flow_kg_s: Values  # `topology.arcs`
    link_flow_kg_s: Values  # `topology.links`
    link_mode: Codes  # `topology.links`
    configuration: Codes  # stations: an index into `topology.configurations`, 0 for a simple station
    station_power_kw: Values
    station_fuel_kw: Values
    # For each machine, zero unless it runs. With the pressures, these fix its operating point.
    machine_flow_kg_s: Values
    machine_suction_bar: Values
    machine_ratio: Values
    machine_speed_rpm: Values
    status: Codes
    cause: Codes
