"""What the kernels return for one scenario: arrays only."""

from enum import IntEnum
from typing import Annotated, NamedTuple

import jax.numpy as jnp

from gasjax._physics.types import Codes, Mask, Values

STATUS_NAMES = ("converged", "optimal", "locally_optimal", "infeasible", "not_solved")
CONVERGED, OPTIMAL, LOCALLY_OPTIMAL, INFEASIBLE, NOT_SOLVED = range(5)

# A field of a NamedTuple with one of these types is padded inside a kernel, and trimmed on its way out.
ByNode = Annotated[Values, "nodes"]
ByArc = Annotated[Values, "arcs"]  # `topology.arcs`
ByLink = Annotated[Values, "links"]  # `topology.links`
ByEdge = Annotated[Values, "edges"]  # the arcs, then the links
ByStation = Annotated[Values, "stations"]  # inside a kernel it runs over all links
ByMachine = Annotated[Values, "machines"]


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
    MUST_SWITCH = 8  # never in a result: the host solves again, with the program in which links move


BAD_INPUT = (Cause.INVALID_NUMBERS, Cause.IMBALANCE, Cause.OPEN_PRESSURE, Cause.CONTRADICTION)


class Solution(NamedTuple):
    """A state of the network. When the status is a failure, the floats are NaN and have zero derivatives.

    The exception is a load that is too high, which keeps the fields in `KEPT_IN_OVERLOAD`. They solve the
    equations, with a pressure that goes on below zero. A result hides them from all but its training signals.
    """

    pressure_bar: ByNode  # NaN in a dropped island
    injection_kg_s: ByNode  # after balancing, and the result where a pressure is held
    arc_flow_kg_s: ByArc
    link_flow_kg_s: ByLink
    link_mode: ByLink
    configuration: ByStation  # an index into `topology.configurations`, 0 for a simple station
    station_power_kw: ByStation
    station_fuel_kw: ByStation
    # These four are zero unless the machine runs. With the pressures, they fix its operating point.
    machine_flow_kg_s: ByMachine
    machine_suction_bar: ByMachine
    machine_ratio: ByMachine
    machine_speed_rpm: ByMachine
    status: Codes
    cause: Codes


KEPT_IN_OVERLOAD = ("pressure_bar", "injection_kg_s", "arc_flow_kg_s", "link_flow_kg_s")


def is_overloaded(solution: Solution) -> Mask:
    return solution.cause == Cause.NEGATIVE_PRESSURE


def has_numbers(solution: Solution) -> Mask:
    """Whether the scenario is solved or overloaded, and so has pressures and flows with derivatives."""
    return (solution.cause == Cause.NONE) | is_overloaded(solution)


def blanked(solution: Solution) -> Solution:
    """NaN in place of the numbers of a failed scenario, but for those that an overload keeps."""
    is_solved = solution.cause == Cause.NONE
    is_kept = has_numbers(solution)
    floats = {
        name: jnp.where(is_kept if name in KEPT_IN_OVERLOAD else is_solved, values, jnp.nan)
        for name, values in solution._asdict().items()
        if values is not None and values.dtype == float
    }
    return solution._replace(**floats)
