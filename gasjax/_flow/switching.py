"""The outer iteration of a simulation, which finds the position of every station and control valve.

Each round solves the network, and then moves the links that cannot stay (`positions.py`). Most networks need
one round. At first all such links move together, which is quick but can cycle. Later only the first of them
moves, as in Murty's least-index rule for complementarity problems.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gasjax._flow.controls import Controls, held_by_links, trapped_pressure, with_islands
from gasjax._flow.equations import Control, Equations, ties_pressures, under
from gasjax._flow.newton import WarmStart, find_state
from gasjax._flow.positions import (
    End,
    Leeway,
    Position,
    flows_backward,
    in_position,
    is_useless,
    leeway_of,
    next_positions,
    signs_of,
    suits,
    trial_positions,
)
from gasjax._linalg.lanes import take
from gasjax._linalg.laplacian import Graph
from gasjax._model.data import Data
from gasjax._model.regions import ANCHORED, regions, sum_in
from gasjax._model.solution import ByEdge, ByLink, ByNode, Cause
from gasjax._physics.station import BYPASS, CLOSED
from gasjax._physics.types import Codes, Mask, Values
from gasjax._programs.lane_rules import in_any_scenario

_JOINT_ROUNDS = 6
_ROUNDS_PER_LINK = 8
# A smaller share of the load is no imbalance.
_BALANCED = 1e-8


class Switched(NamedTuple):
    """Where the links ended, and the last round's state."""

    position: ByLink
    is_cut_off: ByNode  # links that have shut leave this node without a path to a held pressure
    # For each node, the first node of its zone if no pressure is held there, or else ANCHORED. Newton's
    # method pins that node, and the gas that it takes up shows which way the zone's pressure would run.
    zone: ByNode
    control: ByLink  # with the state of each fixed-loss resistor
    flow: ByEdge
    potential: ByNode
    cause: Codes
    has_given_up: Mask  # no positions were found that suit all links

    @property
    def is_pinned(self) -> Mask:
        return self.zone == jnp.arange(len(self.zone))


class _Round(NamedTuple):
    found: Switched
    leeway: Leeway  # less the positions that have been tried in vain
    count: Codes  # type: ignore[assignment]
    goes_on: Mask  # for all scenarios of a batch together


def find_positions(
    data: Data,
    controls: Controls,
    equations: Equations,
    cause: Codes,
    near: tuple[Switched, Mask] | None = None,
) -> Switched:
    """`controls` and `equations` are as set. A scenario with a `cause` of failure takes no steps.

    `near` is where nearly the same equations have ended, and whether to start from there.
    """
    graph, leeway = data.structure.graph, leeway_of(data, controls)
    # A pressure that the setpoints leave open may be fixed by a valve that opens, or a station that turns.
    may_mend = (cause == Cause.OPEN_PRESSURE) & jnp.any(leeway.may_move)

    def advance(now: _Round) -> _Round:
        found, has_begun = now.found, now.count > 0
        taken = in_position(controls, leeway, found.position)
        moved = under(equations, taken.mode, taken.is_open)._replace(
            is_held=equations.is_held | found.is_pinned
        )
        control, warm = taken.control, None
        if near is not None:
            warm = WarmStart(found.flow, found.potential, near[1] & ~has_begun)
            control = jnp.where(warm.is_known & (found.control >= Control.FORWARD), found.control, control)
            has_begun |= near[1]
        known = jnp.where(may_mend & has_begun, Cause.NONE, cause)
        end = find_state(graph, moved, control, known, warm)
        found = found._replace(control=end.control, flow=end.flow, potential=end.potential, cause=end.cause)
        moved_on, left = jax.lax.cond(
            in_any_scenario(jnp.any(leeway.may_move)),
            partial(_move, data, controls, equations, now._replace(found=found), leeway, known),
            lambda: (found, now.leeway),
        )
        position = moved_on.position
        is_found_open = (end.cause == Cause.OPEN_PRESSURE) & jnp.any(leeway.may_move) & ~has_begun
        goes_on = in_any_scenario(jnp.any(position != found.position) | is_found_open)
        is_cut_off, zone = jax.lax.cond(
            goes_on,
            lambda: _floating(data, controls, equations, in_position(controls, leeway, position)),
            lambda: (found.is_cut_off, found.zone),
        )
        found = moved_on._replace(is_cut_off=is_cut_off, zone=zone)
        return _Round(found, left, now.count + 1, goes_on)

    start = _as_set(graph, controls)
    if near is not None:
        start = jax.tree.map(partial(jnp.where, near[1]), near[0], start)
    first = _Round(start, leeway, jnp.zeros((), dtype=int), jnp.array(True))
    found = jax.lax.while_loop(lambda now: now.goes_on, advance, first).found
    is_open = jnp.any((found.zone != ANCHORED) & ~found.is_cut_off) & ((cause == Cause.NONE) | may_mend)
    found = found._replace(cause=jnp.where(is_open, Cause.OPEN_PRESSURE, found.cause))
    return _with_idle_stations(controls, leeway, found)


def keep_positions(data: Data, controls: Controls, equations: Equations, cause: Codes) -> Switched:
    """The first round of `find_positions`, which compiles in half the time.

    Its cause is MUST_SWITCH wherever a second round might follow.
    """
    graph, leeway = data.structure.graph, leeway_of(data, controls)
    end = find_state(graph, equations, controls.control, cause)
    if data.passes.switching:
        may_move = jnp.any(leeway.may_move) & ((cause == Cause.NONE) | (cause == Cause.OPEN_PRESSURE))
        link_flow = end.flow[len(controls.arc_in_service) :]
        moves = would_switch(graph, controls, equations, leeway, link_flow, end.potential)
        must_switch = may_move & (moves | (end.cause != Cause.NONE))
        end = end._replace(cause=jnp.where(must_switch, Cause.MUST_SWITCH, end.cause))
    found = _as_set(graph, controls)._replace(
        control=end.control, flow=end.flow, potential=end.potential, cause=end.cause
    )
    return _with_idle_stations(controls, leeway, found)


def _as_set(graph: Graph, controls: Controls) -> Switched:
    nodes = controls.nodes.is_live.shape
    return Switched(
        position=jnp.zeros_like(controls.control),
        is_cut_off=jnp.zeros(nodes, dtype=bool),
        zone=jnp.full(nodes, ANCHORED, dtype=jnp.int32),
        control=controls.control,
        flow=jnp.zeros(len(graph.tail)),
        potential=jnp.zeros(nodes),
        cause=jnp.zeros((), dtype=int),
        has_given_up=jnp.array(False),
    )


def _with_idle_stations(controls: Controls, leeway: Leeway, found: Switched) -> Switched:
    is_bypassed = leeway.is_idle & flows_backward(controls.mode, found.flow[len(controls.arc_in_service) :])
    return found._replace(
        position=jnp.where(is_bypassed, Position.BYPASSED, found.position),
        control=jnp.where(is_bypassed, Control.EQUAL, found.control),
    )


def _move(
    data: Data, controls: Controls, equations: Equations, now: _Round, given: Leeway, cause: Codes
) -> tuple[Switched, Leeway]:
    graph = data.structure.graph
    found, leeway, count = now.found, now.leeway, len(controls.arc_in_service)
    position, floats = found.position, found.zone != ANCHORED

    def surplus_by_zone() -> Values:
        spare = equations.injection - graph.outflow(jnp.zeros_like(found.potential), found.flow, found.flow)
        sign = jnp.where(jnp.abs(spare) > _BALANCED * equations.scales.load, jnp.sign(spare), 0.0)
        return jnp.where(floats, take(sign, jnp.maximum(found.zone, 0)), 0.0)

    surplus = jax.lax.cond(
        in_any_scenario(jnp.any(floats)), surplus_by_zone, lambda: jnp.zeros_like(found.potential)
    )
    tail, head = (
        End(take(found.potential, nodes), take(floats, nodes), take(surplus, nodes))
        for nodes in (graph.tail[count:], graph.head[count:])
    )
    is_stalled = found.cause == Cause.CONTRADICTION
    signs = signs_of(
        equations, controls.control, leeway, position, found.flow[count:], (tail, head), is_stalled
    )
    if data.trial is None:
        wanted = next_positions(controls.control, leeway, position, signs)
        # The gas that runs back through a bypass may be what empties the network.
        has_run_out = jnp.all(wanted == position) & jnp.any(found.potential <= 0)
        relieves = has_run_out & leeway.may_relieve & (position == Position.BYPASSED)
        wanted = jnp.where(relieves, Position.SHUT, wanted)
    else:
        wanted = trial_positions(controls.control, leeway, position, signs, data.trial)
        relieves = jnp.zeros_like(leeway.may_relieve)
        is_refuted = ~jnp.all(suits(controls.control, given, position, signs)) | jnp.any(floats)
        found = found._replace(
            cause=jnp.where(is_refuted & (found.cause == Cause.NONE), Cause.CONTRADICTION, found.cause)
        )
    moves, is_careful = (wanted != position) & (cause == Cause.NONE), now.count >= _JOINT_ROUNDS
    link = jnp.arange(len(position))
    moves &= ~is_careful | (link == jnp.min(jnp.where(moves, link, len(link))))

    has_failed = moves & ~relieves & (is_careful | is_useless(controls.control, position, signs))
    leeway = leeway._replace(
        may_turn=leeway.may_turn & ~(has_failed & (position == Position.TURNED)),
        may_bypass=leeway.may_bypass & ~(has_failed & (position == Position.BYPASSED)),
        may_relieve=leeway.may_relieve & ~(moves & relieves),
    )
    # If no positions suit all links, they go back to their setpoints, and the violations tell what is wrong.
    is_spent = now.count >= _JOINT_ROUNDS + _ROUNDS_PER_LINK * jnp.sum(given.may_move)
    gives_up = is_spent & jnp.any(moves)
    position = jnp.where(gives_up, Position.AS_SET, jnp.where(moves, wanted, position))
    return found._replace(position=position, has_given_up=gives_up), leeway


def _floating(data: Data, controls: Controls, equations: Equations, taken: Controls) -> tuple[Mask, Codes]:
    """`Switched.is_cut_off` and `Switched.zone`."""
    structure, control, is_held = data.structure, taken.control, equations.is_held
    of_links = (controls.mode != CLOSED, taken.mode != CLOSED, ties_pressures(control))
    joins = jnp.stack([jnp.concatenate([controls.arc_in_service, joined]) for joined in of_links])
    as_set, part, zone = jax.vmap(lambda edges: regions(structure, edges, is_held))(joins)
    # A link with both ends in one zone only sends gas round it, and cannot hold its pressure.
    leaves_zone = jnp.not_equal(*(take(zone, ends) for ends in structure.link_ends))
    is_fixed = sum_in(zone, held_by_links(structure, taken.mode, control, leaves_zone)) > 0
    return (as_set == ANCHORED) & (part != ANCHORED), jnp.where(is_fixed, ANCHORED, zone)


def as_switched(data: Data, controls: Controls, found: Switched) -> Controls:
    """`controls` as they ended. A part that they cut off is dropped, or keeps the gas that it had."""
    if not data.passes.switching:
        # Only an idle station can have moved, and its bypass has the same equation.
        return controls._replace(mode=jnp.where(found.position == Position.BYPASSED, BYPASS, controls.mode))
    nodes, drops = controls.nodes, data["network.drops_islands"] != 0
    is_trapped = found.is_pinned & found.is_cut_off & ~drops
    nodes = nodes._replace(
        pressure_bar=jnp.where(is_trapped, trapped_pressure(nodes), nodes.pressure_bar),
        is_chosen=nodes.is_chosen | is_trapped,
        is_live=nodes.is_live & ~(found.is_cut_off & drops),
        injection=jnp.where(found.is_cut_off & drops, 0.0, nodes.injection),
    )
    taken = in_position(controls, leeway_of(data, controls), found.position)
    return with_islands(data, taken._replace(nodes=nodes))


def would_switch(
    graph: Graph, controls: Controls, equations: Equations, leeway: Leeway, flow: Values, potential: Values
) -> Mask:
    """Whether any link leaves its setpoint in a state in which all hold theirs. `flow` is by link."""
    count, position, no = len(controls.arc_in_service), jnp.zeros_like(controls.control), jnp.array(False)
    tail, head = (
        End(take(potential, nodes[count:]), no, jnp.zeros(())) for nodes in (graph.tail, graph.head)
    )
    signs = signs_of(equations, controls.control, leeway, position, flow, (tail, head), no)
    return jnp.any(next_positions(controls.control, leeway, position, signs) != position)
