"""The outer iteration of a simulation, for the numbers of a network that depend on its own solution.

These are the gas in each arc, the fuel that stations draw from the line, and the discharge pressure that
holds a setpoint at another node. Each round solves the network with them fixed, and so finds their next
values. The derivative of the fixed point is implicit, and uses the same iteration.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from gasjax._linalg.fixed_point import Image, find_fixed_point, solve_linearised
from gasjax._linalg.lanes import take
from gasjax._model.data import Data, gas_of, links_of, moving_numbers, node_scale
from gasjax._model.mixing import Streams, extra_demand, streams_of, with_mixture
from gasjax._model.solution import Solution
from gasjax._model.stations import fuel_drawn
from gasjax._physics.gas import potential, pressure
from gasjax._physics.pipe import given_or
from gasjax._physics.station import REVERSE
from gasjax._physics.types import Codes, Mask, Scalar, Values

# On a slope between a heavy gas and a light one, a pipe may find that either gas would flow the other way.
# After this many turns its gas keeps the mean of the two weights.
_MOST_TURNS = 4
_TYPICAL_FUEL_KJ_KG = 1e3
_TYPICAL_POTENTIAL = 100.0
_LOWEST_SETPOINT_BAR = 1e-2
_MISSED_SHARE = 1e-6


class Unknowns(NamedTuple):
    """Each is None in a network without its feature."""

    streams: Streams | None
    fuel_kw: Values | None  # by link
    discharge: Values | None  # by link: the scaled potential that it holds at its own outlet


class Round(NamedTuple):
    """One solve of the network. Its solution has numbers even where it has failed."""

    solution: Solution
    potential: Values
    load: Scalar  # a typical flow
    has_failed: Mask
    details: Any  # for the next round to start from


class Settled(NamedTuple):
    """The last round, and all that was given to it."""

    round: Round
    unknowns: Unknowns
    link_mode: Codes
    held_column: Values  # by arc: NaN but where the flow kept turning
    is_settled: Mask


class _Memory(NamedTuple):
    last: Settled
    column: Values
    turns: Codes


def has_feedback(data: Data) -> bool:
    return data.laws.mixes_gases or data.laws.has_line_fuel or data.structure.setpoint_node is not None


def fed_back(data: Data, unknowns: Unknowns, link_mode: Codes, held_column: Values) -> Data:
    """The network that one round solves."""
    if unknowns.streams is not None:
        data = with_mixture(data, unknowns.streams, link_mode, held_column)
        if data.laws.has_varying_loads:
            data = data.with_numbers(
                {"nodes.injection_kg_s": data["nodes.injection_kg_s"] - extra_demand(data)}
            )
    if unknowns.fuel_kw is not None:
        data = replace(data, drawn=fuel_drawn(data, unknowns.fuel_kw))
    if unknowns.discharge is not None:
        own = pressure(gas_of(data), unknowns.discharge / take(node_scale(data), _outlets(data)))
        own = jnp.where(own < _LOWEST_SETPOINT_BAR, _LOWEST_SETPOINT_BAR, own)
        held = jnp.where(_is_remote(data), own, data["links.setpoint_discharge_bar"])
        data = data.with_numbers({"links.setpoint_discharge_bar": held})
    return data


def _outlets(data: Data) -> Codes:
    return jnp.where(links_of(data).mode == REVERSE, *data.structure.link_ends)


def _is_remote(data: Data) -> Mask:
    return (data.structure.setpoint_node >= 0) & ~jnp.isnan(data["links.setpoint_discharge_bar"])


def _remote_targets(data: Data) -> tuple[Codes, Values]:
    """Each link's remote node, and the scaled potential that it should have."""
    nodes = jnp.maximum(data.structure.setpoint_node, 0)
    target = potential(gas_of(data), given_or(data["links.setpoint_discharge_bar"], 0.0))
    return nodes, jnp.where(_is_remote(data), take(node_scale(data), nodes) * target, 0.0)


def _first_unknowns(data: Data) -> Unknowns:
    structure, injection = data.structure, data["nodes.injection_kg_s"]
    bar = jnp.full_like(injection, data["gas.reference_pressure_bar"])
    return Unknowns(
        Streams(jnp.zeros(len(structure.graph.tail)), injection, bar) if data.laws.mixes_gases else None,
        jnp.zeros(len(structure.regulates)) if data.laws.has_line_fuel else None,
        None if structure.setpoint_node is None else _remote_targets(data)[1],
    )


def _next_unknowns(data: Data, now: Unknowns, solution: Solution, potentials: Values) -> Unknowns:
    fuel = discharge = None
    if now.fuel_kw is not None:
        # Without pressure at its suction, a station's fuel means nothing, and stays as it is.
        kept = jax.lax.stop_gradient(now.fuel_kw)
        fuel = jnp.where(jnp.any(potentials <= 0), kept, solution.station_fuel_kw)
        fuel = jnp.where(data["links.fuel_node"] >= 0, given_or(fuel, 0.0), 0.0)
    if now.discharge is not None:
        # Starting from the pressure that the outlet has lets a link that is shut or wide open come to rest.
        nodes, target = _remote_targets(data)
        discharge = take(potentials, _outlets(data)) + (target - take(potentials, nodes))
        # A link whose remote node is cut off holds the pressure at its own outlet.
        discharge = jnp.where(
            jnp.isnan(take(solution.pressure_bar, nodes)) & (take(potentials, nodes) > 0), target, discharge
        )
        discharge = jnp.where(_is_remote(data), discharge, 0.0)
    return Unknowns(now.streams and streams_of(solution), fuel, discharge)


def _weights(data: Data, unknowns: Unknowns, found: Round) -> Values:
    load = found.load + jnp.sum(jnp.abs(found.solution.injection_kg_s))
    highest = jnp.max(found.potential)
    sizes = Unknowns(
        unknowns.streams and Streams(load, load, jnp.sqrt(highest)),
        None if unknowns.fuel_kw is None else _TYPICAL_FUEL_KJ_KG * load,
        # A size that grew with the unknown would let a discharge pressure that runs away seem settled.
        None if unknowns.discharge is None else jnp.max(_remote_targets(data)[1], initial=_TYPICAL_POTENTIAL),
    )
    weights = jax.tree.map(lambda values, size: jnp.full_like(values, 1 / size), unknowns, sizes)
    return ravel_pytree(weights)[0]


def settle(solve: Callable[[Data, Round | None], Round], data: Data) -> Settled:
    """`solve` gets the previous round too. Before the first, that is one which has failed."""
    first, arcs = _first_unknowns(data), len(data.structure.is_pipe)
    start, unravel = ravel_pytree(first)
    as_set, none = links_of(data).mode, jnp.full(arcs, jnp.nan)

    def one_round(x: Values, memory: _Memory) -> Image:
        unknowns, (last, column, turns) = unravel(x), memory
        mode = jnp.where(last.round.has_failed, as_set, last.round.solution.link_mode)
        held = last.held_column
        fed = fed_back(data, unknowns, mode, held)
        if unknowns.streams and last.unknowns.streams and fed.mixed:
            turned = unknowns.streams.flow[:arcs] * last.unknowns.streams.flow[:arcs] < 0
            turns += turned & (fed.mixed.extra_weight != 0)
            mean, column = (column + fed.mixed.column_expansion) / 2, fed.mixed.column_expansion
            held = jnp.where(jnp.isnan(held) & (turns >= _MOST_TURNS), mean, held)
        found = solve(fed, last.round)
        value = ravel_pytree(_next_unknowns(data, unknowns, found.solution, found.potential))[0]
        memory = _Memory(Settled(found, unknowns, mode, held, last.is_settled), column, turns)
        return Image(value, _weights(data, unknowns, found), memory, found.has_failed)

    shapes = jax.eval_shape(lambda: solve(fed_back(data, first, as_set, none), None))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    before = Settled(blank._replace(has_failed=jnp.array(True)), first, as_set, none, jnp.array(False))
    end = find_fixed_point(one_round, start, _Memory(before, jnp.ones(arcs), jnp.zeros(arcs, dtype=int)))
    return end.image.found.last._replace(is_settled=end.is_settled)


def remarks_on(data: Data, end: Settled) -> tuple[Mask, Mask]:
    """The arcs whose gas kept the mean of two weights, and the links that miss a remote setpoint."""
    misses = jnp.zeros_like(data.structure.regulates)
    if data.structure.setpoint_node is not None:
        nodes, target = _remote_targets(data)
        misses = _is_remote(data) & (
            jnp.abs(take(end.round.potential, nodes) - target) > _MISSED_SHARE * target
        )
    return ~jnp.isnan(end.held_column), misses & ~end.is_settled & ~end.round.has_failed


Replay = Callable[[Data, Any], tuple[Solution, Values]]
"""From a network and a round's details to that round's solution and potentials, with their derivatives."""


def as_settled(replay: Replay, data: Data, end: Settled) -> Data:
    """The network of the last round, as a differentiable function of `data`."""
    unknowns = ravel_pytree(end.unknowns)[1](_fixed_point(replay, data, end))
    return fed_back(data, unknowns, end.link_mode, end.held_column)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fixed_point(replay: Replay, data: Data, end: Settled) -> Values:
    return ravel_pytree(end.unknowns)[0]


def _fixed_point_jvp(replay: Replay, primals: tuple[Data, Settled], tangents: Any) -> tuple[Values, Values]:
    data, end = primals
    # Calling `_fixed_point` again makes this rule hold at every order.
    x, unravel = _fixed_point(replay, data, end), ravel_pytree(end.unknowns)[1]
    weight = _weights(data, end.unknowns, end.round)

    def image(numbers: dict[str, Values], x: Values) -> Values:
        varied, unknowns = data.with_numbers(numbers), unravel(x)
        found = replay(fed_back(varied, unknowns, end.link_mode, end.held_column), end.round.details)
        return weight * ravel_pytree(_next_unknowns(varied, unknowns, *found))[0]

    numbers, rates = moving_numbers(data, tangents[0])
    _, push = jax.jvp(lambda numbers: image(numbers, x), (numbers,), (rates,))
    _, slope = jax.linearize(partial(image, {}), x)
    return x, solve_linearised(lambda scaled: slope(scaled / weight), push) / weight


_fixed_point.defjvp(_fixed_point_jvp, symbolic_zeros=True)
