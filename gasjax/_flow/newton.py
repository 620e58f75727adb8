"""Newton's method on a circuit, and the implicit derivative of its solution.

The first step makes the flows balance and every later step is a circulation, so these are the iterates of
Newton on loop flows. Solving for them by nodes keeps the matrix sparse, and the same for all setpoints.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gasjax._flow.circuit import Circuit, Hold, lifts, linearise, link_damping
from gasjax._flow.fixed_losses import first_stop, next_holds
from gasjax._flow.lanes import in_lanes, lane_count, spread, stack, take, total
from gasjax._flow.linear import Graph, Pair, factorise, solve, solve_exactly
from gasjax._flow.solution import Cause
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import Codes, Values

_MOST_STEPS = 100
_STEPS_PER_RESISTOR = 20
FLOW_TOLERANCE = 2e-12  # of the load
_LAW_TOLERANCE = 1e-10  # of the highest potential
_LEVEL_TOLERANCE = 1e-13
_ROUNDING = 1e-16
# Edges without resistance get this share of the last step's size as a slope. It shares a flow among
# them by least squares, and leaves no trace in the solution.
_FLOOR_SHARE = 1e-7
# Setpoints contradict each other if this many steps leave the same gap round a loop without resistance.
_MOST_STALLS = 3
_RUNNING = -1


class Iterate(NamedTuple):
    flow: Values
    level: Values
    easing: Values
    hold: Codes
    cause: Codes
    floor: Values
    misfit: Values  # what the equations of the edges without resistance are still off by
    stride: Values  # the last change in the flows that have not settled
    stalls: Codes
    steps: Codes


def find_state(graph: Graph, resistors: slice, circuit: Circuit, hold: Codes, cause: Codes) -> Iterate:
    """A scenario that comes with a `cause` of failure takes no steps. `resistors` are the last links."""
    return in_lanes(partial(_iterate, graph, resistors), circuit, hold, cause)


def _iterate(graph: Graph, resistors: slice, circuit: Circuit, hold: Codes, cause: Codes) -> Iterate:
    lanes, scales = lane_count((circuit, hold, cause)), circuit.scales
    start = Iterate(
        flow=jnp.zeros((len(graph.tail), 1)),
        level=scales.level * jnp.ones((len(circuit.held), 1)),
        easing=jnp.ones((len(circuit.arcs.resistance), 1)),
        hold=hold,
        cause=jnp.where(cause == Cause.NONE, _RUNNING, cause),
        floor=_FLOOR_SHARE * scales.slope,
        misfit=jnp.zeros(1),
        stride=jnp.zeros(1),
        stalls=jnp.zeros(1, dtype=int),
        steps=jnp.zeros(1, dtype=int),
    )
    start = jax.tree.map(lambda leaf: spread(leaf, lanes), start)
    if resistors.start == resistors.stop:
        start = start._replace(hold=hold)
    return jax.lax.while_loop(
        lambda now: jnp.any(now.cause == _RUNNING), partial(_step, graph, resistors, circuit), start
    )


def _step(graph: Graph, resistors: slice, circuit: Circuit, now: Iterate) -> Iterate:
    scales, count = circuit.scales, len(circuit.arcs.resistance)
    first, running = now.steps == 0, now.cause == _RUNNING
    (gaps, excess), exact = linearise(graph, circuit, now.hold, (now.flow, now.level))
    # A linear law comes first, because the true one has no slope at zero flow.
    arc_slope = jnp.maximum(
        jnp.where(first, scales.linear_slope, now.easing * exact.slope[:count]), now.floor
    )
    link_floor = jnp.maximum(link_damping(circuit, now.hold), now.floor)
    system = exact._replace(slope=stack(arc_slope, jnp.maximum(exact.slope[count:], link_floor)))
    change, rise = solve(graph, system, factorise(graph, system), (-gaps, -excess))

    # What the step leaves of each arc's equation. The rest of the step is exact, or nearly.
    drop, slope = circuit.arcs.drop_and_slope(now.flow[:count] + change[:count])
    pull = circuit.arcs.drop(now.flow[:count]) + arc_slope * change[:count]
    remainder = drop - pull
    length = jnp.where(first, 1.0, _step_length(circuit, change[:count], arc_slope, remainder))
    if resistors.start < resistors.stop:
        passing = now.flow[count:][resistors], (change[count:][resistors], rise)
        length, is_stopped = first_stop(circuit, now.hold[resistors], *passing, length)
    flow, level = now.flow + length * change, now.level + length * rise

    tolerance = FLOW_TOLERANCE * (scales.load + jnp.abs(flow))
    upstream_rise = jnp.abs(take(rise, graph.tail))
    rigid = scales.linear_slope == 0
    bent = (jnp.abs(change[:count]) > tolerance[:count]) & (jnp.abs(remainder) > tolerance[:count] * slope)
    # A huge resistance can be far off its law at next to no flow.
    off_law = jnp.abs(remainder) > _LAW_TOLERANCE * (scales.level + jnp.abs(drop))
    moved = (upstream_rise[count:] > 1e-6 * scales.level) | (jnp.abs(change[count:]) > 1e-5 * scales.capacity)
    rounded = _ROUNDING * upstream_rise > tolerance * system.slope
    unsettled = total(jnp.where(stack(off_law & ~rigid, moved & lifts(now.hold)) | rounded, 1.0, 0.0)) > 0
    fictitious = stack(jnp.where(rigid, arc_slope, 0.0), jnp.where(exact.slope[count:] == 0, link_floor, 0.0))
    misfit = total(jnp.abs(fictitious * change))
    size = total(jnp.abs(rise) + graph.least_slope / _FLOOR_SHARE * (jnp.abs(level) + scales.level)) / len(
        rise
    )
    apart = misfit > _LEVEL_TOLERANCE * scales.level * max(len(change), 10)
    # Beside a floor that outweighs its slope an arc only creeps, long after its law holds to rounding.
    stride = total(jnp.where(bent & ~rigid, jnp.abs(change[:count]), 0.0))
    creeps = (stride > 0.7 * now.stride) & (total(jnp.abs(remainder)) + misfit < _ROUNDING * scales.level)
    creeps &= now.floor < 100 * graph.least_slope * scales.slope
    unsettled |= (stride > 0) & ~creeps
    settled = ~(first | unsettled | apart | (length < 1))
    stalled = apart & (length == 1) & (jnp.abs(misfit - now.misfit) < 0.05 * misfit)

    hold = now.hold
    if resistors.start < resistors.stop:
        turned = next_holds(graph, resistors, circuit, hold[resistors], (flow, level), settled | stalled)
        turned = jnp.where(is_stopped, Hold.STUCK, turned)
        steady = total(jnp.where(turned == hold[resistors], 0.0, 1.0)) == 0
        hold = stack(hold[: resistors.start], jnp.where(running, turned, hold[resistors]))
        leaks = (hold == Hold.STUCK) & (jnp.abs(flow[count:]) > tolerance[count:])
        settled, stalled = settled & steady & (total(1.0 * leaks) == 0), stalled & steady
        size = jnp.where(steady, size, jnp.maximum(size, scales.level))
    stalls = jnp.where(stalled, now.stalls + 1, 0)
    most_steps = _MOST_STEPS + _STEPS_PER_RESISTOR * (resistors.stop - resistors.start)
    cause = jnp.where(now.steps + 1 < most_steps, _RUNNING, Cause.NO_CONVERGENCE)
    for reached, found in (
        (stalls == _MOST_STALLS, Cause.CONTRADICTION),
        (settled, Cause.NONE),
        (~jnp.isfinite(size), Cause.NO_CONVERGENCE),
        (first & jnp.isnan(size), Cause.OPEN_PRESSURE),
    ):
        cause = jnp.where(reached, found, cause)
    floor = jnp.maximum(_FLOOR_SHARE * (size + misfit) / scales.capacity, 1e-4 * now.floor)
    # A scenario that has ended stays as it is, so that it does not depend on its neighbours.
    return Iterate(
        jnp.where(running, flow, now.flow),
        jnp.where(running, level, now.level),
        jnp.where(first | (length < 1), 1.0, _easing(circuit.arcs, flow[:count], drop, slope, pull)),
        hold,
        jnp.where(running, cause, now.cause),
        floor,
        misfit,
        stride,
        stalls,
        now.steps + running,
    )


def _easing(law: ArcLaw, flow: Values, drop: Values, tangent: Values, pull: Values) -> Values:
    """The share of its tangent that each arc takes as a slope in the next step.

    The tangent only halves a flow that should vanish, as in a pipe beside an open valve. So where the fall in
    potential, `pull`, is far too small for the flow, the slope is the secant to the flow that it would drive.
    """
    chord = 0.5 if law.is_quadratic else jnp.minimum(drop / (flow * tangent), 1.0)
    share = jnp.abs(pull / drop)
    return jnp.where(share < 0.25, chord + (1 - chord) * jnp.sqrt(share), 1.0)


def _step_length(circuit: Circuit, change: Values, slope: Values, remainder: Values) -> Values:
    """A line search on the pipes' convex energy, for a step that ends far beyond its minimum.

    The energy falls at the start of the step and rises at its end. A parabola through these two slopes
    and the curvature at the start gives the minimum, exactly so for a flow that starts from zero.
    """
    fall, climb = total(slope * change**2), total(remainder * change)
    overshoots = climb > 2 * fall + 1e-14 * circuit.scales.level * circuit.scales.load
    return jnp.where(overshoots, 2 / (1 + jnp.sqrt(1 + 4 * climb / fall)), 1.0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(graph: Graph, circuit: Circuit, hold: Codes, state: Pair) -> Pair:
    """`state`, which solves `circuit`, with the derivatives that the implicit function theorem gives it."""
    return state


@as_root.defjvp
def _as_root_jvp(graph: Graph, primals: tuple[Circuit, Codes, Pair], tangents: tuple) -> tuple[Pair, Pair]:
    circuit, hold, _ = primals
    # Calling `as_root` again makes this rule hold at every order.
    state = as_root(graph, *primals)
    _, (gaps, excess), system = jax.jvp(
        lambda circuit: linearise(graph, circuit, hold, state), (circuit,), tangents[:1], has_aux=True
    )
    # Parallel pipes with no flow share a new one as the linear law does, so that is the slope they keep.
    scales = circuit.scales
    floor = stack(1e-9 * scales.linear_slope, jnp.zeros(len(hold))) + graph.least_slope * scales.slope
    system = system._replace(slope=jnp.where(system.slope < floor, floor, system.slope))
    damping = stack(jnp.zeros_like(scales.linear_slope), link_damping(circuit, hold))
    return state, solve_exactly(graph, system, damping, (-gaps, -excess))
