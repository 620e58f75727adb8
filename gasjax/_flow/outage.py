"""A simulation with one edge out. Which edge is an argument, so one program serves a whole size class."""

from typing import NamedTuple

import jax.numpy as jnp

from gasjax._flow.simulate import attempt
from gasjax._model.check import Breach, breach_of
from gasjax._model.data import Data
from gasjax._model.solution import Solution
from gasjax._physics.station import BYPASS
from gasjax._physics.types import Codes, Mask


class Outage(NamedTuple):
    solution: Solution
    breach: Breach
    lowest_node: Codes  # also where the pressure has run out


def simulate_outage(data: Data, edge: Codes, keeps_bypass: Mask) -> Outage:
    """`edge` counts the padded arcs and then the links. With -1 nothing is out."""
    arcs = len(data.structure.is_pipe)
    is_out = jnp.arange(len(data.structure.graph.tail)) == edge
    data = data.with_numbers(
        {
            "network.drops_islands": jnp.ones(()),
            "arcs.in_service": jnp.where(is_out[:arcs], 0.0, data["arcs.in_service"]),
            "links.in_service": jnp.where(is_out[arcs:] & ~keeps_bypass, 0.0, data["links.in_service"]),
            "links.setpoint_mode": jnp.where(is_out[arcs:], BYPASS, data["links.setpoint_mode"]),
        }
    )
    solution, end = attempt(data)
    return Outage(solution, breach_of(data, solution), jnp.argmin(end.potential))
