"""The equations of a network under its setpoints. Unknown are each edge's flow and each node's potential.

Edges are the passive arcs followed by the links. Every function works with and without lanes.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.lanes import stack, take
from gasjax._flow.linear import PINNED, Graph, Linear, Pair
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.gas import Gas, potential, pressure
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.station import Losses
from gasjax._physics.types import Codes, Mask, Scalar, Values

# A resistor that passes no gas still ties its ends this loosely in the Jacobian, so that no node floats.
_STUCK_COUPLING = 1e-10
# The slope, relative to a typical one, of a link whose equation rounds. Round a loop of such links the
# rounding errors do not cancel, and they drive a flow of 1e-16 over this.
_LIFT_DAMPING = 1e-8
# The share of the potential that a pipe is taken to lose, for the linear law that starts the iteration.
_TYPICAL_DROP = 0.02


class Hold(IntEnum):
    """What a link holds. The last three are the states of a fixed-loss resistor, which starts as EQUAL."""

    EQUAL = 0
    RATIO = 1
    DISCHARGE = 2
    FLOW = 3  # zero when it is closed
    FORWARD = 4
    BACKWARD = 5
    STUCK = 6


class LinkLaw(NamedTuple):
    """Setpoints that a link does not hold have harmless values."""

    gas: Gas
    scale_from: Values
    scale_to: Values
    ratio: Values
    losses: Losses
    fixed_loss_bar: Values
    discharge: Values  # as a scaled potential
    flow: Values


class Scales(NamedTuple):
    """Sizes for tolerances and floors. No result depends on them."""

    level: Scalar  # the highest potential that is held
    capacity: Scalar  # the flow at which a typical pipe loses `level`, or the load if that is more
    load: Scalar
    linear_slope: Values  # of each arc

    @property
    def slope(self) -> Scalar:
        return self.level / self.capacity


class Circuit(NamedTuple):
    """Nodes are in the order of `graph_of`."""

    arcs: ArcLaw
    links: LinkLaw
    injection: Values
    is_held: Mask
    held: Values  # scaled potentials
    scales: Scales


@once_per_topology
def graph_of(topology: Topology) -> Graph:
    arcs, links = topology.arcs, topology.links
    ends = np.concatenate([arcs.tail, links.tail]), np.concatenate([arcs.head, links.head])
    return Graph.of(topology.count("nodes"), *ends)


def scales_of(arcs: ArcLaw, level: Scalar, load: Scalar) -> Scales:
    arcs, level, load = jax.lax.stop_gradient((arcs, level, load))
    power = 2.0 if arcs.exponent is None else 1 + arcs.exponent
    unit_drop = arcs.drop(jnp.ones_like(arcs.resistance))
    resists = unit_drop > 0
    # The level is kept apart from the arcs, which a batch mostly shares.
    unit_drop, weight = jnp.where(resists, unit_drop, 1.0), resists / jnp.maximum(jnp.sum(resists), 1) / power
    capacity = jnp.exp(jnp.log(level) * jnp.sum(weight) - jnp.sum(weight * jnp.log(unit_drop)))
    slope = (_TYPICAL_DROP * level) ** (1 - 1 / power) * unit_drop ** (1 / power)
    return Scales(level, jnp.maximum(capacity, load), load + 1e-3 * capacity, jnp.where(resists, slope, 0.0))


def signed_pressure(gas: Gas, potential_bar2: Values) -> Values:
    """Odd in the potential, so that a load that is too high still has a solution to explain it by."""
    sign = jnp.where(potential_bar2 < 0, -1.0, 1.0)
    return sign * pressure(gas, sign * potential_bar2)


def lifts(hold: Codes) -> Mask:
    return (hold == Hold.RATIO) | (hold == Hold.FORWARD) | (hold == Hold.BACKWARD)


def _lifted(law: LinkLaw, hold: Codes, upstream: Values, flow: Values) -> Values:
    """The potential behind a link that holds a ratio or a fixed loss."""
    losses, square = law.losses, flow * jnp.abs(flow)
    inlet = upstream / law.scale_from
    if losses.inlet_resistance is not None:
        inlet = inlet - losses.inlet_resistance * square
    loss = losses.outlet_bar + jnp.where(hold == Hold.BACKWARD, -law.fixed_loss_bar, law.fixed_loss_bar)
    outlet = potential(law.gas, law.ratio * (signed_pressure(law.gas, inlet) - losses.inlet_bar) - loss)
    if losses.outlet_resistance is not None:
        outlet = outlet - losses.outlet_resistance * square
    return law.scale_to * outlet


def _link_gaps(circuit: Circuit, hold: Codes, upstream: Values, downstream: Values, flow: Values) -> Values:
    law = circuit.links
    wanted = jnp.where(hold == Hold.DISCHARGE, law.discharge, _equal_gain(law) * upstream)
    wanted = jnp.where(lifts(hold), _lifted(law, hold, upstream, flow), wanted)
    return jnp.where(_fixes_flow(hold), circuit.scales.slope * (law.flow - flow), wanted - downstream)


def _equal_gain(law: LinkLaw) -> Values:
    # Exactly 1 on level ground, whatever the compiler makes of a division.
    return 1 + (law.scale_to - law.scale_from) / law.scale_from


def _fixes_flow(hold: Codes) -> Mask:
    return (hold == Hold.FLOW) | (hold == Hold.STUCK)


def link_damping(circuit: Circuit, hold: Codes) -> Values:
    exact = _fixes_flow(hold) | ((hold == Hold.EQUAL) & (circuit.links.scale_to == circuit.links.scale_from))
    return jnp.where(exact, 0.0, _LIFT_DAMPING * circuit.scales.slope)


def linearise(graph: Graph, circuit: Circuit, hold: Codes, state: Pair) -> tuple[Pair, Linear]:
    """What the equations are off by, and their Jacobian."""
    flow, level = state
    count = len(circuit.arcs.resistance)
    upstream, downstream = take(level, graph.tail), take(level, graph.head)
    drop, slope = circuit.arcs.drop_and_slope(flow[:count])
    # The difference of two near potentials is exact, so that even the smallest drop keeps its digits.
    gaps = (upstream[:count] - downstream[:count]) - drop
    at_tail = at_head = jnp.ones_like(circuit.arcs.resistance)
    if len(hold):
        up, down, through = upstream[count:], downstream[count:], flow[count:]
        one = jnp.ones_like(up)
        link_gaps, gain = jax.jvp(lambda up: _link_gaps(circuit, hold, up, down, through), (up,), (one,))
        _, drag = jax.jvp(lambda through: _link_gaps(circuit, hold, up, down, through), (through,), (-one,))
        coupling = jnp.where(hold == Hold.STUCK, _STUCK_COUPLING, 0.0)
        gaps, slope = stack(gaps, link_gaps), stack(slope, drag)
        at_tail, at_head = stack(at_tail, gain + coupling), stack(at_head, ~_fixes_flow(hold) + coupling)
    leak = jnp.where(circuit.is_held, PINNED, 0.0)
    excess = graph.outflow(leak * (level - circuit.held) - circuit.injection, flow, flow)
    return (gaps, excess), Linear(at_tail, at_head, slope, leak)
