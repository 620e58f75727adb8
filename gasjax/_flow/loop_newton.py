"""Newton's method on the few loop flows that `LoopMaps` leave, for a block of scenarios.

It takes full steps and gives up early. Whatever it does not solve is left to `simulate_one`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gasjax._flow.circuit import Circuit, Hold
from gasjax._flow.controls import Controls
from gasjax._flow.lanes import take, total
from gasjax._flow.loop_maps import LoopMaps, Loops, loops_of
from gasjax._flow.newton import FLOW_TOLERANCE
from gasjax._flow.solution import CONVERGED, NOT_SOLVED, Solution
from gasjax._flow.stations import configuration_as_set, operate
from gasjax._network import arrays
from gasjax._network.network import Network
from gasjax._physics.gas import pressure
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import Codes, Mask, Values

_MOST_STEPS = 8
# Pivots are of order 1. A small one belongs to a loop with next to no flow, where rounding would count.
_LEAST_PIVOT = 1e-4


class _Iterate(NamedTuple):
    """Scenarios lie along the last axis."""

    loop_flow: Values
    flow: Values  # of the looped arcs
    is_settled: Mask
    steps: Codes


def solve_loads(net: Network, maps: LoopMaps, controls: Controls, circuit: Circuit) -> Solution:
    """Only `net.injection_kg_s` has a scenario axis. Values count only where the status is CONVERGED."""
    loops, loads, law = loops_of(net._topology), net.injection_kg_s, circuit.arcs
    assert loops is not None
    arcs, is_held = len(law.resistance), ~jnp.isnan(controls.pressure_bar)
    given = jnp.where(is_held, 0.0, loads)
    given_load = jnp.abs(given) @ jnp.ones(len(is_held))
    load = given_load + circuit.scales.load
    flow, tolerance = _apply(maps.flow, loads), FLOW_TOLERANCE * load
    # The maps leave rounding errors in the flows, which a huge resistance would turn into pressure.
    is_solved = load * jnp.max(circuit.scales.linear_slope) < 1e3 * circuit.scales.level
    if len(loops.looped):
        loop_flow, is_settled = _loop_flows(loops, maps, law, flow[:, :arcs], tolerance)
        flow, is_solved = flow + loop_flow.T @ maps.circulation.T, is_solved & is_settled
    drop = jax.vmap(law.drop)(flow[:, :arcs])
    level = _apply(maps.level, drop)
    # The maps meet the linear equations. These are the rest, and NaN meets neither.
    is_solved &= jnp.abs(_apply(maps.gap, drop)) @ jnp.ones(loops.size) <= 100 * tolerance
    is_solved &= jnp.where(level > 0, 0 * level, 1.0) @ jnp.ones(len(is_held)) == 0

    flow = jnp.where(jnp.abs(flow) < FLOW_TOLERANCE * given_load[:, None], 0.0, flow)
    link_flow = jnp.where(controls.hold == Hold.FLOW, circuit.links.flow, flow[:, arcs:])
    bar = jnp.where(
        is_held, controls.pressure_bar, pressure(circuit.links.gas, level / arrays.node_scale(net))
    )
    injection = jnp.where(is_held, -(given @ jnp.ones(len(is_held)))[:, None], loads)
    configuration = configuration_as_set(net)

    def finish(
        bar: Values, injection: Values, arc_flow: Values, link_flow: Values, status: Codes
    ) -> Solution:
        operation = operate(net, bar, link_flow, controls.mode, configuration)
        known = bar, injection, arc_flow, link_flow, controls.mode, configuration
        return Solution(*known, *operation, status, jnp.zeros_like(status))

    status = jnp.where(is_solved, CONVERGED, NOT_SOLVED).astype(int)
    return jax.vmap(finish)(bar, injection, flow[:, :arcs], link_flow, status)


def _apply(affine: Values, rows: Values) -> Values:
    return rows @ affine[:, :-1].T + affine[:, -1]


def _loop_flows(
    loops: Loops, maps: LoopMaps, law: ArcLaw, start: Values, tolerance: Values
) -> tuple[Values, Mask]:
    size, looped, lanes = loops.size, loops.looped, len(start)
    outside = maps.gap.at[:, looped].set(0.0)
    steady_gap = _apply(outside, jax.vmap(law.drop)(start)).T
    gap, circulation = maps.gap[:, looped], maps.circulation[looped]
    spare = jnp.diag(1.0 * jnp.all(circulation == 0, axis=0))[:, :, None]
    law = jax.tree.map(lambda leaf: leaf[looped, None], law)

    def step(now: _Iterate) -> _Iterate:
        drop, slope = law.drop_and_slope(now.flow)
        jacobian = (maps.jacobian @ slope).reshape(size, size, lanes) + spare
        turn = jnp.where(now.is_settled, 0.0, -_solve(jacobian, steady_gap + gap @ drop))
        change = circulation @ turn
        reached, new_slope = law.drop_and_slope(now.flow + change)
        # What the step leaves of each arc's law, as a flow. NaN is not settled.
        fits = jnp.abs(reached - drop - slope * change) <= tolerance * new_slope
        is_settled = now.is_settled | (total(jnp.where(fits, 0.0, 1.0)) == 0)
        return _Iterate(now.loop_flow + turn, now.flow + change, is_settled, now.steps + 1)

    def goes_on(now: _Iterate) -> Mask:
        return (now.steps < _MOST_STEPS) & jnp.any(~now.is_settled & ~jnp.isnan(now.loop_flow[0]))

    first = _Iterate(jnp.zeros((size, lanes)), take(start.T, looped), jnp.zeros(lanes, bool), jnp.array(0))
    end = jax.lax.while_loop(goes_on, step, first)
    return end.loop_flow, end.is_settled


def _solve(matrix: Values, right: Values) -> Values:
    """Gauss-Jordan without exchanges, in all lanes at once. NaN where a pivot is too small."""
    rest = jnp.concatenate([matrix, right[:, None]], axis=1)
    for k in range(len(right)):
        pivot = rest[k, 0]
        row = rest[k, 1:] * jnp.where(jnp.abs(pivot) > _LEAST_PIVOT, 1 / pivot, jnp.nan)
        is_own = (jnp.arange(len(right)) == k)[:, None, None]
        rest = jnp.where(is_own, row, rest[:, 1:] - rest[:, :1] * row)
    return rest[:, 0]
