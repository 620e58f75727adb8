"""Which way gas passes each resistor with a fixed loss, or whether it passes at all.

This is a primal active-set method. A step ends where the first resistor's flow would turn round, and that one
is held at zero. It lay on a loop, so no load is ever cut off, and the energy only falls, so no state returns.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gasjax._flow.circuit import Circuit, Hold, signed_pressure
from gasjax._flow.lanes import take, total
from gasjax._flow.linear import Graph, Pair
from gasjax._physics.types import Codes, Mask, Values

# A smaller share of the load has no direction.
_TRICKLE = 1e-10
# The flow that the rounding of a step drives through a link, relative to what the step drives through a pipe.
_NOISE = 1e-7


class Stop(NamedTuple):
    length: Values  # of the step
    is_stopped: Mask  # at most one resistor in each scenario


def first_stop(circuit: Circuit, hold: Codes, flow: Values, step: Pair, length: Values) -> Stop:
    """`hold`, `flow` and the step's change of flow have a row for each resistor."""
    (change, rise), scales = step, circuit.scales
    noise = _TRICKLE * scales.load + _NOISE * total(jnp.abs(rise)) / scales.slope
    sense = 1.0 * (hold == Hold.FORWARD) - 1.0 * (hold == Hold.BACKWARD)
    turns = sense * (flow + length * change) < -noise
    reach = jnp.where(turns, jnp.where(sense * flow > 0, jnp.abs(flow / change), 0.0), jnp.inf)
    is_first = jnp.arange(len(hold))[:, None] == jnp.argmin(reach, axis=0)
    return Stop(jnp.minimum(length, jnp.min(reach, axis=0)), turns & is_first)


def next_holds(
    graph: Graph, resistors: slice, circuit: Circuit, hold: Codes, state: Pair, is_settled: Mask
) -> Codes:
    """A resistor takes the direction of its first flow. One that is held gives way to a settled pressure."""
    law, count = circuit.links, len(circuit.arcs.resistance)
    flow = state[0][count:][resistors]
    upstream, downstream = (
        signed_pressure(law.gas, take(state[1], ends[count:][resistors]) / scale[resistors])
        for ends, scale in ((graph.tail, law.scale_from), (graph.head, law.scale_to))
    )
    starts = (hold == Hold.EQUAL) & (jnp.abs(flow) > _TRICKLE * circuit.scales.load)
    gives = (hold == Hold.STUCK) & (jnp.abs(upstream - downstream) > law.fixed_loss_bar[resistors] + 1e-9)
    sense = jnp.where(jnp.where(starts, flow, upstream - downstream) > 0, Hold.FORWARD, Hold.BACKWARD)
    return jnp.where(starts | (gives & is_settled), sense, hold)
