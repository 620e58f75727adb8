"""The equations of a network under its setpoints. Unknown are each edge's flow and each node's potential.

Edges are the passive arcs followed by the links. Every function works with and without lanes.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gasjax._linalg.lanes import stack, take
from gasjax._linalg.laplacian import PINNED, Graph, Linear, Pair
from gasjax._model.solution import ByArc, ByLink, ByNode
from gasjax._physics.gas import Gas, potential, pressure
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.station import CLOSED, REVERSE, Losses
from gasjax._physics.types import Codes, HostIndex, Mask, Scalar, Values

# A resistor that passes no gas still ties its ends this loosely in the Jacobian, so that no node floats.
_STUCK_COUPLING = 1e-10
# The slope, relative to a typical one, of a link whose equation has a rounding error. Round a loop of such
# links these errors do not cancel, and they drive a flow of 1e-16 over this slope.
_LINK_DAMPING = 1e-8
# The share of the potential that a pipe is taken to lose, for the linear law that starts the iteration.
_TYPICAL_DROP = 0.02


class Control(IntEnum):
    """Which equation a link obeys. The last three are a fixed-loss resistor's, which starts as EQUAL."""

    EQUAL = 0
    RATIO = 1
    DISCHARGE = 2
    FLOW = 3  # zero when it is closed
    SUCTION = 4
    FORWARD = 5
    BACKWARD = 6
    STUCK = 7


class LinkLaw(NamedTuple):
    """Setpoints that a link does not hold have harmless values."""

    gas: Gas
    is_resistor: Any  # by link; None where the program can do without
    is_reversed: ByLink  # a station with its suction at `to`
    scale_from: ByLink
    scale_to: ByLink
    ratio: ByLink
    losses: Losses
    fixed_loss_bar: ByLink
    held: ByLink  # the potential of its discharge or suction setpoint, not scaled
    flow: ByLink  # from `from` to `to`


class Scales(NamedTuple):
    """Sizes for tolerances and floors. No result depends on them."""

    potential: Scalar  # the highest that is held
    capacity: Scalar  # the flow at which a typical pipe loses that potential, or the load if that is more
    load: Scalar
    node_count: Scalar
    linear_slope: ByArc

    @property
    def slope(self) -> Scalar:
        return self.potential / self.capacity


class Equations(NamedTuple):
    arcs: ArcLaw
    arc_in_service: ByArc
    links: LinkLaw  # None if there are none
    injection: ByNode
    is_held: ByNode  # a spare node too, and one in a dropped island
    held: ByNode  # scaled potentials
    scales: Scales
    extra_weight: ByArc | None = None  # as in `data.Mixed`
    usual_flow: ByArc | None = None  # to start from, as a share of the load


def scales_of(arcs: ArcLaw, highest: Scalar, load: Scalar, is_node: Mask) -> Scales:
    arcs, highest, load = jax.lax.stop_gradient((arcs, highest, load))
    power = 2.0 if arcs.exponent is None else 1 + arcs.exponent
    unit_drop = arcs.drop(jnp.ones_like(arcs.resistance))
    resists = unit_drop > 0
    # The potential is kept apart from the arcs' numbers, which the scenarios of a batch mostly share.
    unit_drop, weight = jnp.where(resists, unit_drop, 1.0), resists / jnp.maximum(jnp.sum(resists), 1) / power
    capacity = jnp.exp(jnp.log(highest) * jnp.sum(weight) - jnp.sum(weight * jnp.log(unit_drop)))
    typical = _TYPICAL_DROP * highest
    if arcs.exponent is None:
        slope = jnp.sqrt(typical * unit_drop)
    else:
        slope = typical ** (1 - 1 / power) * unit_drop ** (1 / power)
    sizes = jnp.maximum(capacity, load), load + 1e-3 * capacity, jnp.sum(1.0 * is_node)
    return Scales(highest, *sizes, jnp.where(resists, slope, 0.0))


def passive_equations(
    law: ArcLaw, in_service: Mask, injection: Values, is_root: Mask, root_potential: Scalar, is_node: Mask
) -> Equations:
    """For edges that all obey `law`. The roots are held, and take up any imbalance."""
    injection = jnp.where(is_root, 0.0, injection)
    scales = scales_of(law, root_potential, jnp.sum(jnp.abs(injection)), is_node)
    held = jnp.full(len(is_root), root_potential)
    return Equations(law, in_service, None, injection, is_root, held, scales)  # type: ignore[arg-type]


def signed_pressure(gas: Gas, potential_bar2: Values) -> Values:
    """Odd in the potential, so that a load that is too high still has a solution to explain it by."""
    sign = jnp.where(potential_bar2 < 0, -1.0, 1.0)
    return sign * pressure(gas, sign * potential_bar2)


def is_nonlinear(control: Codes) -> Mask:
    """Whether the link's equation is one of pressures, and so not linear in the potentials."""
    return (control == Control.RATIO) | (control == Control.FORWARD) | (control == Control.BACKWARD)


def fixes_flow(control: Codes) -> Mask:
    return (control == Control.FLOW) | (control == Control.STUCK)


def holds_pressure(control: Codes | HostIndex) -> Any:
    return (control == Control.DISCHARGE) | (control == Control.SUCTION)


def ties_pressures(control: Codes | HostIndex) -> Any:
    return (control != Control.FLOW) & ~holds_pressure(control)


def holds_tail(mode: Codes, control: Codes) -> Mask:
    """For a link that holds a pressure, whether that is the one at `from`."""
    return (control == Control.SUCTION) != (mode == REVERSE)


def under(equations: Equations, mode: Codes, is_open: Mask) -> Equations:
    """The equations with links in other modes than those set. `is_open` marks those that stand wide open."""
    law = equations.links
    law = law._replace(
        is_reversed=(mode == REVERSE) & (True if law.is_resistor is None else ~law.is_resistor),
        ratio=jnp.where(is_open, 1.0, law.ratio),
        flow=jnp.where(mode == CLOSED, 0.0, law.flow),
    )
    return equations._replace(links=law)


def _swapped(is_reversed: Mask, one: Values, other: Values) -> Pair:
    return jnp.where(is_reversed, other, one), jnp.where(is_reversed, one, other)


def in_own_direction(law: LinkLaw) -> LinkLaw:
    """With `from` at the suction side of every link."""
    scale_from, scale_to = _swapped(law.is_reversed, law.scale_from, law.scale_to)
    flow = jnp.where(law.is_reversed, -law.flow, law.flow)
    return law._replace(scale_from=scale_from, scale_to=scale_to, flow=flow)


def outlet_potential(law: LinkLaw, control: Codes, upstream: Values, flow: Values) -> Values:
    """The potential behind a link that holds a ratio or a fixed loss."""
    losses, square = law.losses, flow * jnp.abs(flow)
    inlet = upstream / law.scale_from
    if losses.inlet_resistance is not None:
        inlet = inlet - losses.inlet_resistance * square
    loss = losses.outlet_bar + jnp.where(control == Control.BACKWARD, -law.fixed_loss_bar, law.fixed_loss_bar)
    outlet = potential(law.gas, law.ratio * (signed_pressure(law.gas, inlet) - losses.inlet_bar) - loss)
    if losses.outlet_resistance is not None:
        outlet = outlet - losses.outlet_resistance * square
    return law.scale_to * outlet


def _link_residuals(equations: Equations, control: Codes, up: Values, down: Values, flow: Values) -> Values:
    law = in_own_direction(equations.links)
    # This gain is exactly 1 on level ground, whatever the compiler makes of a division.
    equal_gain = 1 + (law.scale_to - law.scale_from) / law.scale_from
    wanted = jnp.where(control == Control.DISCHARGE, law.scale_to * law.held, equal_gain * up)
    wanted = jnp.where(is_nonlinear(control), outlet_potential(law, control, up, flow), wanted)
    gap = jnp.where(control == Control.SUCTION, up - law.scale_from * law.held, wanted - down)
    return jnp.where(fixes_flow(control), equations.scales.slope * (law.flow - flow), gap)


def link_damping(equations: Equations, control: Codes) -> Values:
    if not len(control):
        return jnp.zeros(control.shape)
    is_level = equations.links.scale_to == equations.links.scale_from
    exact = fixes_flow(control) | ((control == Control.EQUAL) & is_level)
    return jnp.where(exact, 0.0, _LINK_DAMPING * equations.scales.slope)


def linearise(graph: Graph, equations: Equations, control: Codes, state: Pair) -> tuple[Pair, Linear]:
    """The residuals of the laws, those of the balances less their outflows, and the Jacobian."""
    flow, potentials = state
    count, tied = len(equations.arcs.resistance), 1.0 * equations.arc_in_service
    upstream, downstream = take(potentials, graph.tail), take(potentials, graph.head)
    drop, slope = equations.arcs.drop_and_slope(flow[:count])
    # The difference of two near potentials is exact, so that even the smallest drop keeps its digits.
    of_arcs = tied * (upstream[:count] - downstream[:count]) - drop
    if equations.extra_weight is not None:
        of_arcs -= tied * equations.extra_weight

    ground = jnp.where(equations.is_held, PINNED, 0.0)
    withdrawn = ground * (potentials - equations.held) - equations.injection
    if not len(control):
        return (of_arcs, withdrawn), Linear(tied, tied, slope, ground)

    # A reversed station has the equation of one that is laid the other way, with the opposite sign.
    is_reversed = equations.links.is_reversed
    sense = jnp.where(is_reversed, -1.0, 1.0)
    (up, down), through = _swapped(is_reversed, upstream[count:], downstream[count:]), sense * flow[count:]
    residuals, one = partial(_link_residuals, equations, control), jnp.ones_like(up)
    of_links, gain = jax.jvp(lambda up: residuals(up, down, through), (up,), (one,))
    _, drag = jax.jvp(lambda through: residuals(up, down, through), (through,), (-one,))
    coupling = jnp.where(control == Control.STUCK, _STUCK_COUPLING, 0.0)
    reads_outlet = ~fixes_flow(control) & (control != Control.SUCTION)
    at_tail, at_head = _swapped(is_reversed, gain + coupling, reads_outlet + coupling)
    system = Linear(stack(tied, at_tail), stack(tied, at_head), stack(slope, drag), ground)
    return (stack(of_arcs, sense * of_links), withdrawn), system
