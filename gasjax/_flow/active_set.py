"""Which way gas passes each resistor with a fixed loss, or whether it passes at all.

This is a primal active-set method. A step ends where the first resistor's flow would turn round, and that one
is held at zero. It lay on a loop, so no load is ever cut off, and the energy only falls, so no state returns.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gasjax._flow.equations import Control, Equations, signed_pressure
from gasjax._linalg.lanes import take, total
from gasjax._linalg.laplacian import Graph, Pair
from gasjax._model.check import TOLERANCE
from gasjax._physics.types import Codes, Mask, Values

# A smaller share of the load has no direction.
_TRICKLE = 1e-10
# The flow that the rounding of a step drives through a link, relative to what the step drives through a pipe.
_NOISE = 1e-7
# A plan may leave an idle resistor at its full loss, to its own tolerance. In bar.
_STICKING = TOLERANCE["bar"] / 4


class Stop(NamedTuple):
    length: Values  # of the step
    is_stopped: Mask  # at most one link in each scenario


def first_stop(equations: Equations, control: Codes, flow: Values, step: Pair, length: Values) -> Stop:
    """The ratio test. `control`, `flow` and the step's change of flow have a row for each link."""
    (change, rise), scales = step, equations.scales
    noise = _TRICKLE * scales.load + _NOISE * total(jnp.abs(rise)) / scales.slope
    sense = 1.0 * (control == Control.FORWARD) - 1.0 * (control == Control.BACKWARD)
    turns = sense * (flow + length * change) < -noise
    reach = jnp.where(turns, jnp.where(sense * flow > 0, jnp.abs(flow / change), 0.0), jnp.inf)
    nearest, link = jnp.min(reach, axis=0), jnp.arange(len(control))[:, None]
    first = jnp.min(jnp.where(reach == nearest, link, len(control)), axis=0)
    return Stop(jnp.minimum(length, nearest), turns & (link == first))


def next_controls(graph: Graph, equations: Equations, control: Codes, state: Pair, is_settled: Mask) -> Codes:
    """A resistor takes the direction of its first flow. One that is stuck gives way to a settled pressure."""
    law, count = equations.links, len(equations.arcs.resistance)
    flow = state[0][count:]
    upstream, downstream = (
        signed_pressure(law.gas, take(state[1], ends[count:]) / scale)
        for ends, scale in ((graph.tail, law.scale_from), (graph.head, law.scale_to))
    )
    starts = law.is_resistor & (control == Control.EQUAL) & (jnp.abs(flow) > _TRICKLE * equations.scales.load)
    gives = (control == Control.STUCK) & (jnp.abs(upstream - downstream) > law.fixed_loss_bar + _STICKING)
    sense = jnp.where(jnp.where(starts, flow, upstream - downstream) > 0, Control.FORWARD, Control.BACKWARD)
    moved = jnp.where(starts | (gives & is_settled), sense, control)
    # A first flow that no pipe could carry is driven by pressures that are held, and which may differ by no
    # more than the loss. One such resistor sticks, and the others wait for the flows that follow.
    is_driven = starts & (jnp.abs(flow) > 2 * equations.scales.capacity)
    link = jnp.arange(len(control))[:, None]
    first = jnp.min(jnp.where(is_driven, link, len(control)), axis=0)
    return jnp.where(link == first, Control.STUCK, jnp.where(first < len(control), control, moved))
