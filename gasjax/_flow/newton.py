"""Newton's method on a network's equations, and the implicit derivative of their solution.

The first step makes the flows balance and every later step is a circulation, so these are the iterates of
Newton on loop flows. Solving for them by nodes keeps the matrix sparse, and the same for all setpoints.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gasjax._flow.active_set import Stop, first_stop, next_controls
from gasjax._flow.equations import Control, Equations, is_nonlinear, linearise, link_damping
from gasjax._linalg.lanes import in_lanes, lane_count, spread, stack, take, total
from gasjax._linalg.laplacian import Graph, Pair, solve_exactly, solve_with_flows
from gasjax._linalg.tangents import jvp_of_moving
from gasjax._model.solution import Cause
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import Codes, Mask, Values
from gasjax._programs.lane_rules import in_any_scenario

_MOST_STEPS = 100
_STEPS_PER_RESISTOR = 20
FLOW_TOLERANCE = 2e-12  # of the load
_LAW_TOLERANCE = 1e-10  # of the highest potential
_POTENTIAL_TOLERANCE = 1e-13
_ROUNDING = 1e-16
_CREEPING_TOLERANCE = 2 * _ROUNDING
# A usual flow is no start for an arc whose slope there is this many times above or below its typical one.
_WIDEST_START = 1e3
# Edges without resistance get this share of the last step's size as a slope. It shares a flow among
# them by least squares, and leaves no trace in the solution.
_FLOOR_SHARE = 1e-7
# Setpoints contradict each other if this many steps leave the same residual round a loop without resistance.
_MOST_STALLS = 3
_RUNNING = -1


class Iterate(NamedTuple):
    flow: Values
    potential: Values
    damping: Values  # the share of its tangent that each arc takes as its slope in the next step
    control: Codes
    cause: Codes
    slope_floor: Values
    rigid_residual: Values  # of the equations of the edges without resistance, summed
    unsettled_change: Values  # the last step of the flows that have not settled, summed
    stalls: Codes
    steps: Codes


class _Step(NamedTuple):
    flow: Values
    potential: Values
    slope: Values  # of each edge, as it was factorised
    is_rigid_link: Mask  # the link has no slope of its own
    # For each arc after the full step: its drop, its tangent, and the drop that the linear model expected.
    drop: Values
    tangent: Values
    expected: Values


class _Progress(NamedTuple):
    is_settled: Mask
    is_stalled: Mask
    size: Values  # the mean change of the potentials
    rigid_residual: Values
    unsettled_change: Values


class WarmStart(NamedTuple):
    """The solution of nearly the same equations."""

    flow: Values
    potential: Values
    is_known: Mask


def find_state(
    graph: Graph, equations: Equations, control: Codes, cause: Codes, warm: WarmStart | None = None
) -> Iterate:
    """A scenario that comes with a `cause` of failure takes no steps."""
    return in_lanes(_iterate, graph, equations, control, cause, warm)


def _iterate(
    graph: Graph, equations: Equations, control: Codes, cause: Codes, warm: WarmStart | None
) -> Iterate:
    scales = equations.scales
    arc_flow = _first_flow(equations)
    start = Iterate(
        flow=stack(arc_flow, jnp.zeros((len(control), 1))),
        potential=scales.potential * jnp.ones((len(equations.held), 1)),
        damping=jnp.ones_like(arc_flow),
        control=control,
        cause=jnp.where(cause == Cause.NONE, _RUNNING, cause),
        slope_floor=_FLOOR_SHARE * scales.slope,
        rigid_residual=jnp.zeros(1),
        unsettled_change=jnp.zeros(1),
        stalls=jnp.zeros(1, dtype=int),
        steps=jnp.zeros(1, dtype=int),
    )
    if warm is not None:
        start = start._replace(
            flow=jnp.where(warm.is_known, warm.flow, start.flow),
            potential=jnp.where(warm.is_known, warm.potential, start.potential),
            steps=warm.is_known.astype(int),
        )
    lanes = lane_count((equations, control, cause, warm))
    start = jax.tree.map(lambda leaf: spread(leaf, lanes), start)
    return jax.lax.while_loop(
        lambda now: in_any_scenario(jnp.any(now.cause == _RUNNING)),
        partial(_advance, graph, equations),
        start,
    )


def _first_flow(equations: Equations) -> Values:
    """The usual flow of each arc that resists it noticeably, and otherwise none.

    Edges without resistance start from zero, so that their share of a flow does not depend on the start.
    """
    linear_slope = equations.scales.linear_slope
    if equations.usual_flow is None:
        return jnp.zeros((len(linear_slope), 1))
    flow = equations.usual_flow * total(jnp.abs(equations.injection))
    _, tangent = equations.arcs.drop_and_slope(jnp.broadcast_arrays(flow, linear_slope)[0])
    # A pipe that has all but lost its conductance in this scenario would take many steps to shed its flow.
    is_useful = (tangent > linear_slope / _WIDEST_START) & (tangent < _WIDEST_START * linear_slope)
    return jnp.where(is_useful, flow, 0.0)


def _newton_step(graph: Graph, equations: Equations, now: Iterate) -> _Step:
    scales = equations.scales
    count = len(equations.arcs.resistance)
    (residual, withdrawn), exact = linearise(graph, equations, now.control, (now.flow, now.potential))
    # A linear law comes first, because the true one has no slope at zero flow.
    is_still = (now.steps == 0) & (now.flow[:count] == 0)
    arc_slope = jnp.where(is_still, scales.linear_slope, now.damping * exact.slope[:count])
    link_slope = jnp.maximum(exact.slope[count:], link_damping(equations, now.control))
    slope = jnp.maximum(stack(arc_slope, link_slope), now.slope_floor)
    change, rise = solve_with_flows(graph, exact._replace(slope=slope), (-residual, -withdrawn), now.flow)
    drop, tangent = equations.arcs.drop_and_slope(now.flow[:count] + change[:count])
    expected = equations.arcs.drop(now.flow[:count]) + slope[:count] * change[:count]
    return _Step(change, rise, slope, exact.slope[count:] == 0, drop, tangent, expected)


def _advance(graph: Graph, equations: Equations, now: Iterate) -> Iterate:
    scales = equations.scales
    count = len(equations.arcs.resistance)
    is_first = now.steps == 0
    is_running = now.cause == _RUNNING
    may_have_resistors = len(now.control) and equations.links.is_resistor is not None
    resistors = total(1.0 * equations.links.is_resistor) if may_have_resistors else 0.0

    def if_any_resistors(then: Callable[[], Any], otherwise: Any) -> Any:
        return (
            jax.lax.cond(jnp.any(resistors > 0), then, lambda: otherwise) if may_have_resistors else otherwise
        )

    step = _newton_step(graph, equations, now)
    length = jnp.where(is_first, 1.0, _step_length(equations, step))

    def ratio_test() -> Stop:
        return first_stop(
            equations, now.control, now.flow[count:], (step.flow[count:], step.potential), length
        )

    none_stopped = Stop(length, jnp.zeros(now.control.shape, dtype=bool))
    length, is_stopped = if_any_resistors(ratio_test, none_stopped)
    # A scenario that has ended stays as it is, so that it does not depend on its neighbours.
    flow = jnp.where(is_running, now.flow + length * step.flow, now.flow)
    potential = jnp.where(is_running, now.potential + length * step.potential, now.potential)
    progress = _progress(graph, equations, now, step, (flow, potential), length)

    def update_active_set() -> tuple[Codes, _Progress]:
        has_paused = progress.is_settled | progress.is_stalled
        control = next_controls(graph, equations, now.control, (flow, potential), has_paused)
        control = jnp.where(is_running, jnp.where(is_stopped, Control.STUCK, control), now.control)
        steady = jnp.all(control == now.control, axis=0)
        passes = (control == Control.STUCK) & (jnp.abs(flow[count:]) > FLOW_TOLERANCE * scales.load)
        return control, progress._replace(
            is_settled=progress.is_settled & steady & ~jnp.any(passes, axis=0),
            is_stalled=progress.is_stalled & steady,
            size=jnp.where(steady, progress.size, jnp.maximum(progress.size, scales.potential)),
        )

    control, progress = if_any_resistors(update_active_set, (now.control, progress))
    stalls = jnp.where(progress.is_stalled, now.stalls + 1, 0)
    cause = jnp.where(
        now.steps + 1 < _MOST_STEPS + _STEPS_PER_RESISTOR * resistors, _RUNNING, Cause.NO_CONVERGENCE
    )
    for reached, found in (
        (stalls == _MOST_STALLS, Cause.CONTRADICTION),
        (progress.is_settled, Cause.NONE),
        (~jnp.isfinite(progress.size), Cause.NO_CONVERGENCE),
        (is_first & jnp.isnan(progress.size), Cause.OPEN_PRESSURE),
    ):
        cause = jnp.where(reached, found, cause)
    floor = _FLOOR_SHARE * (progress.size + progress.rigid_residual) / scales.capacity
    return Iterate(
        flow=flow,
        potential=potential,
        damping=jnp.where(is_first | (length < 1), 1.0, _damping(equations.arcs, flow[:count], step)),
        control=control,
        cause=jnp.where(is_running, cause, now.cause),
        slope_floor=jnp.maximum(floor, 1e-4 * now.slope_floor),
        rigid_residual=progress.rigid_residual,
        unsettled_change=progress.unsettled_change,
        stalls=stalls,
        steps=now.steps + is_running,
    )


def _progress(
    graph: Graph, equations: Equations, now: Iterate, step: _Step, state: Pair, length: Values
) -> _Progress:
    """The termination test. A step leaves a residual only in the arcs' laws and where it used a floor."""
    scales = equations.scales
    count = len(equations.arcs.resistance)
    flow, potential = state
    tolerance = FLOW_TOLERANCE * (scales.load + jnp.abs(flow))
    change = jnp.abs(step.flow)
    remainder = jnp.abs(step.drop - step.expected)
    resists = scales.linear_slope != 0
    is_rigid = stack(~resists, step.is_rigid_link)
    rigid_residual = total(jnp.where(is_rigid, step.slope * change, 0.0))
    node_count = jnp.maximum(scales.node_count, 10)
    is_apart = rigid_residual > _POTENTIAL_TOLERANCE * scales.potential * node_count
    still_moves = (
        resists & (change[:count] > tolerance[:count]) & (remainder > tolerance[:count] * step.tangent)
    )
    unsettled_change = total(jnp.where(still_moves, change[:count], 0.0))
    # Beside a floor that outweighs its slope an arc only creeps, long after its law holds to rounding.
    may_creep = (
        (unsettled_change > 0.7 * now.unsettled_change)
        & (now.slope_floor < 100 * graph.least_slope * scales.slope)
        & (rigid_residual < _ROUNDING * scales.potential * node_count)
    )
    may_settle = (now.steps > 0) & ~is_apart & ~(length < 1) & (may_creep | ~(unsettled_change > 0))

    def is_settled() -> Mask:
        # Each arc is held to its own rounding, so that the test is as strict in a network of any size.
        share = jnp.where(unsettled_change > 0, _CREEPING_TOLERANCE, _LAW_TOLERANCE)
        # A huge resistance can be far off its law at next to no flow.
        off_law = resists & (remainder > share * (scales.potential + 4 * jnp.abs(step.drop)))
        upstream_rise = jnp.abs(take(step.potential, graph.tail))
        moved = (upstream_rise[count:] > 1e-6 * scales.potential) | (change[count:] > 1e-5 * scales.capacity)
        rounded = _ROUNDING * upstream_rise > tolerance * step.slope
        is_off = stack(
            off_law | (rounded[:count] & equations.arc_in_service),
            (moved & is_nonlinear(now.control)) | rounded[count:],
        )
        return may_settle & ~jnp.any(is_off, axis=0)

    # Spare nodes are pinned at the highest potential, and so add nothing to this mean.
    least = graph.least_slope / _FLOOR_SHARE
    size = total(jnp.abs(step.potential) + least * jnp.abs(potential - scales.potential)) / scales.node_count
    return _Progress(
        is_settled=is_settled(),
        is_stalled=is_apart
        & (length == 1)
        & (jnp.abs(rigid_residual - now.rigid_residual) < 0.05 * rigid_residual),
        size=size + 2 * least * scales.potential,
        rigid_residual=rigid_residual,
        unsettled_change=unsettled_change,
    )


def _damping(law: ArcLaw, flow: Values, step: _Step) -> Values:
    """The tangent only halves a flow that should vanish, as in a pipe beside an open valve.

    So where the fall in potential is far too small for the flow, the next slope is the secant to the flow
    that this fall would drive.
    """
    chord = 0.5 if law.is_quadratic else jnp.minimum(step.drop / (flow * step.tangent), 1.0)
    share = jnp.abs(step.expected / step.drop)
    return jnp.where(share < 0.25, chord + (1 - chord) * jnp.sqrt(share), 1.0)


def _step_length(equations: Equations, step: _Step) -> Values:
    """A line search on the pipes' convex energy, for a step that ends far beyond its minimum.

    The energy falls at the start of the step and rises at its end. A parabola through these two slopes
    and the curvature at the start gives the minimum, exactly so for a flow that starts from zero.
    """
    count, scales = len(step.drop), equations.scales
    fall = total(step.slope[:count] * step.flow[:count] ** 2)
    climb = total((step.drop - step.expected) * step.flow[:count])
    overshoots = climb > 2 * fall + 1e-14 * scales.potential * scales.load
    return jnp.where(overshoots, 2 / (1 + jnp.sqrt(1 + 4 * climb / fall)), 1.0)


@jax.custom_jvp
def as_root(graph: Graph, equations: Equations, control: Codes, state: Pair) -> Pair:
    """`state`, which solves `equations`, with the derivatives that the implicit function theorem gives it."""
    return state


def _as_root_jvp(
    primals: tuple[Graph, Equations, Codes, Pair], tangents: tuple[Any, ...]
) -> tuple[Pair, Pair]:
    graph, equations, control, _ = primals
    # Calling `as_root` again makes this rule hold at every order.
    state = as_root(*primals)
    # The outflows are left out of the balances, since no number of the equations moves them.
    _, (residual, imbalance), system = jvp_of_moving(
        lambda varied: linearise(graph, varied, control, state), equations, tangents[1], has_aux=True
    )
    # Parallel pipes with no flow share a new one as the linear law does, so that is the slope they keep.
    scales = equations.scales
    floor = stack(1e-9 * scales.linear_slope, jnp.zeros(len(control))) + graph.least_slope * scales.slope
    system = system._replace(slope=jnp.where(system.slope < floor, floor, system.slope))
    damping = stack(jnp.zeros_like(scales.linear_slope), link_damping(equations, control))
    return state, solve_exactly(graph, system, damping, (-residual, -imbalance))


as_root.defjvp(_as_root_jvp, symbolic_zeros=True)
