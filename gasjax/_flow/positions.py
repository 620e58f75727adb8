"""How a station or control valve answers when it cannot hold its setpoint.

A control valve only throttles, and only forward. A station only compresses. Each function here looks at one
link at a time, in a state that Newton's method has settled. `switching.py` repeats that until none moves.
"""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp

from gasjax._flow.controls import Controls
from gasjax._flow.equations import Control, Equations, holds_pressure, in_own_direction, outlet_potential
from gasjax._model.check import TOLERANCE
from gasjax._model.data import Data, links_of
from gasjax._model.stations import is_working
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import Codes, Mask, Values

# A plan meets its limits only to their tolerance, and simulating it must not move any link.
_SLACK = 1.5
# A ratio that exceeds 1 by less than this is the rounding of a plan.
_RATIO_SLACK = 1e-6
# Stands for the infinite potential of a zone that holds no pressure and has gas to spare, or lacks some.
_UNBOUNDED = 1e30
# In a trial, in place of a position: the link finds its own, or does so without passing gas backward.
FREE = -1
FORWARD_ONLY = 0


class Position(IntEnum):
    AS_SET = 0
    TURNED = 1  # a station that compresses against the direction that is set
    OPEN = 2  # a control valve that is wide open, or a station in bypass because it has nothing to lift
    BYPASSED = 3  # a station in bypass because gas flows backward
    SHUT = 4


class Leeway(NamedTuple):
    """The positions that each link's modes allow. A link that does not work, as set, has none."""

    is_station: Mask
    may_turn: Mask
    may_open: Mask
    may_bypass: Mask
    may_shut: Mask
    may_relieve: Mask  # a station that tries to shut if the pressure runs out while it is in bypass
    opens_to_bypass: Mask  # otherwise it is wide open while active, with its losses
    may_lose_supply: Mask  # a station that stops when nothing feeds it, because islands are dropped
    is_idle: Mask  # a station at a ratio of 1, whose bypass has the same equation and so needs no new round

    @property
    def may_move(self) -> Mask:
        return self.may_turn | self.may_open | self.may_bypass | self.may_shut | self.may_lose_supply


class End(NamedTuple):
    """One end of each link. Where nothing holds the pressure, the potential means nothing."""

    potential: Values
    floats: Mask
    surplus: Values  # of a floating zone: 1, -1, or 0 if its loads balance


class Signs(NamedTuple):
    """What a state shows at each link, in the direction that is set."""

    forward: Mask
    backward: Mask
    wants_more: Mask  # the setpoint asks for more gas through the link
    wants_less: Mask
    falls: Mask  # the pressure falls across the link by more than its losses
    rises: Mask
    can_hold: Mask  # a control valve has the pressure to reach its setpoint
    floats: Mask
    is_unfed: Mask  # no pressure is held before it, and no gas is to spare there
    is_starved: Mask  # nothing supplies the loads before it
    is_flooded: Mask  # nothing takes the gas that enters behind it
    is_in_conflict: Mask  # it lies on a loop without resistance, round which the setpoints contradict


def leeway_of(data: Data, controls: Controls) -> Leeway:
    links, control = links_of(data), controls.control
    works = links.regulates & is_working(controls.mode)
    has_setpoint, is_station, bypasses = (
        works & ~controls.is_unset,
        links.is_station,
        links.allowed[:, BYPASS],
    )
    # Without a held pressure, the two sides of a held flow get one each, and cannot be joined.
    has_chosen_level = jnp.any(controls.nodes.is_chosen & (controls.nodes.injection != 0))
    valve_opens = jnp.where(
        control == Control.RATIO,
        data["links.setpoint_ratio"] > 1 + _RATIO_SLACK,
        (control != Control.FLOW) | ~has_chosen_level,
    )
    station_idles = holds_pressure(control) & bypasses & (links.ratio_min >= 1)
    is_lossless = sum(loss for loss in links.losses if loss is not None) == 0
    other_way = jnp.where(controls.mode == ACTIVE, links.allowed[:, REVERSE], links.allowed[:, ACTIVE])
    is_idle = has_setpoint & is_station & bypasses & is_lossless & ~other_way
    is_idle &= data["links.setpoint_ratio"] == 1
    has_setpoint &= ~is_idle
    may_shut = has_setpoint & links.allowed[:, CLOSED]
    return Leeway(
        is_station=is_station,
        may_turn=works & is_station & other_way,
        may_open=has_setpoint & jnp.where(is_station, station_idles, valve_opens),
        may_bypass=has_setpoint & is_station & bypasses,
        may_shut=may_shut,
        may_relieve=may_shut & (control == Control.RATIO),
        opens_to_bypass=bypasses & (is_station | is_lossless),
        may_lose_supply=is_station & (control == Control.DISCHARGE) & (data["network.drops_islands"] != 0),
        is_idle=is_idle,
    )


def flows_backward(mode: Codes, flow: Values) -> Mask:
    return jnp.where(mode == REVERSE, -flow, flow) < -_SLACK * TOLERANCE["kg/s"]


def in_position(controls: Controls, leeway: Leeway, position: Codes) -> Controls:
    """`controls`, as they are set, with the modes and equations of these positions."""
    is_open, is_shut = position == Position.OPEN, position == Position.SHUT
    is_bypassed = (position == Position.BYPASSED) | (is_open & leeway.opens_to_bypass)
    mode = jnp.where(position == Position.TURNED, ACTIVE + REVERSE - controls.mode, controls.mode)
    # A link that is open in its active mode holds a ratio of 1 inside its losses.
    control = jnp.where(is_open, Control.RATIO, controls.control)
    return controls._replace(
        mode=jnp.where(is_shut, CLOSED, jnp.where(is_bypassed, BYPASS, mode)),
        control=jnp.where(is_shut, Control.FLOW, jnp.where(is_bypassed, Control.EQUAL, control)),
        is_open=is_open,
    )


def signs_of(
    equations: Equations,
    control: Codes,
    leeway: Leeway,
    position: Codes,
    flow: Values,
    ends: tuple[End, End],
    is_stalled: Mask,
) -> Signs:
    """`equations` and `control` are as set. `flow` and `ends` run from `from` to `to`."""
    law, turned = in_own_direction(equations.links), equations.links.is_reversed
    flow, flow_slack = jnp.where(turned, -flow, flow), _SLACK * TOLERANCE["kg/s"]
    up, down = (
        End._make(jnp.where(turned, other, own) for own, other in zip(*pair, strict=True))
        for pair in (ends, ends[::-1])
    )
    slack = 2 * _SLACK * TOLERANCE["bar"] * jnp.sqrt(jnp.abs(up.potential))

    # A balanced zone between shut links takes its pressure from one that feeds it, and so reopens that one.
    # If there is none, a control valve that it feeds may open and pass a pressure back.
    is_shut, has_level = position == Position.SHUT, (control == Control.DISCHARGE) & ~leeway.is_station
    pull_up, pull_down = (
        _UNBOUNDED * jnp.where(end.floats & (end.surplus == 0) & is_shut, balanced, end.surplus)
        for end, balanced in ((up, jnp.where(has_level, 0.5, -0.5)), (down, -0.5))
    )
    floats = up.floats | down.floats
    ratio = jnp.where(leeway.may_open, 1.0, law.ratio)
    passed = outlet_potential(law._replace(ratio=ratio), jnp.array(Control.RATIO), up.potential, flow)
    fall = jnp.where(floats, pull_up - pull_down, passed - down.potential)
    held_up, held_down = law.scale_from * law.held, law.scale_to * law.held

    want = jnp.where(control == Control.DISCHARGE, held_down - down.potential - pull_down, fall)
    want = jnp.where(control == Control.SUCTION, up.potential + pull_up - held_up, want)
    want = jnp.where(control == Control.FLOW, (law.flow - flow) / flow_slack, want / slack)
    can_hold = jnp.where(
        control == Control.SUCTION,
        down.potential + pull_down < held_down,
        (control != Control.DISCHARGE) | (passed + pull_up > held_down),
    )
    return Signs(
        forward=flow > flow_slack,
        backward=flow < -flow_slack,
        wants_more=want > 1,
        wants_less=(want < -1) & (control != Control.RATIO),
        falls=fall > slack,
        rises=fall < -slack,
        can_hold=can_hold,
        floats=floats,
        is_unfed=up.floats & (up.surplus <= 0),
        is_starved=up.surplus < 0,
        is_flooded=down.surplus > 0,
        is_in_conflict=is_stalled & (jnp.abs(flow) > equations.scales.load),
    )


def next_positions(control: Codes, leeway: Leeway, position: Codes, signs: Signs) -> Codes:
    """The position that each link would take next, if the others stayed."""
    is_station, holds_ratio = leeway.is_station, control == Control.RATIO
    is_pushed_back = signs.is_starved | signs.is_flooded

    def first(*cases: tuple[Mask, Codes | Position], otherwise: Codes | Position = position) -> Codes:
        chosen = jnp.asarray(otherwise)
        for applies, value in reversed(cases):
            chosen = jnp.where(applies, value, chosen)
        return chosen

    # A station that holds a pressure shuts before it tries its bypass: beside a duty station, the bypass
    # would send the gas round in a circle.
    for_backflow = first(
        (leeway.may_turn, Position.TURNED),
        (leeway.may_shut & ~(leeway.may_bypass & holds_ratio), Position.SHUT),
        (leeway.may_bypass, Position.BYPASSED),
    )
    # Ratios that contradict each other are a fault of the input, and are reported as one.
    yields = signs.backward & (for_backflow != position) & ~(signs.is_in_conflict & is_station & holds_ratio)
    stops = leeway.may_lose_supply & signs.is_starved
    from_set = first(
        (yields, for_backflow),
        (leeway.may_open & jnp.where(is_station, signs.falls, signs.rises | holds_ratio), Position.OPEN),
        (leeway.may_turn & holds_pressure(control) & is_pushed_back, Position.TURNED),
        (stops, Position.SHUT),
        (leeway.may_bypass & holds_pressure(control) & is_pushed_back, Position.BYPASSED),
    )
    from_open = first(
        (yields, for_backflow), (jnp.where(is_station, signs.wants_more, signs.wants_less), Position.AS_SET)
    )
    reopens = signs.wants_more & jnp.where(is_station, ~signs.is_unfed & ~signs.is_flooded, signs.falls)
    from_shut = first(
        (reopens & leeway.may_open & ~is_station & ~signs.can_hold, Position.OPEN),
        (reopens, Position.AS_SET),
        (leeway.may_bypass & is_pushed_back, Position.BYPASSED),
    )
    has_no_backflow = jnp.where(position == Position.BYPASSED, ~signs.backward, signs.forward)
    returns = has_no_backflow | is_useless(control, position, signs)
    return first(
        (position == Position.AS_SET, from_set),
        (position == Position.OPEN, from_open),
        (position == Position.SHUT, from_shut),
        (returns, Position.AS_SET),
    )


def is_useless(control: Codes, position: Codes, signs: Signs) -> Mask:
    """Whether turning or bypassing a station has failed for good, whatever the other links do next."""
    cannot_hold = (position == Position.TURNED) & holds_pressure(control) & (signs.rises | signs.floats)
    return signs.is_in_conflict | cannot_hold


def trial_positions(control: Codes, leeway: Leeway, position: Codes, signs: Signs, trial: Codes) -> Codes:
    """`next_positions`, where `trial` gives each link FREE, FORWARD_ONLY or a position to stay in."""
    is_free = trial == FREE
    leeway = leeway._replace(may_turn=leeway.may_turn & is_free, may_bypass=leeway.may_bypass & is_free)
    # The search is not run for setpoints that are at fault, so any conflict is one that a link can end.
    signs = signs._replace(is_in_conflict=jnp.zeros_like(is_free))
    return jnp.where(trial > FORWARD_ONLY, trial, next_positions(control, leeway, position, signs))


def suits(control: Codes, leeway: Leeway, position: Codes, signs: Signs) -> Mask:
    """Whether each link may be in its position, and has no reason to leave it."""
    is_allowed = position == Position.AS_SET
    for own, allowed in (
        (Position.TURNED, leeway.may_turn & signs.backward),
        (Position.OPEN, leeway.may_open),
        (Position.BYPASSED, leeway.may_bypass),
        (Position.SHUT, leeway.may_shut),
    ):
        is_allowed |= (position == own) & allowed
    return is_allowed & (next_positions(control, leeway, position, signs) == position)
