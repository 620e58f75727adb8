"""A point to start a local solve from. It balances every node, but need not meet any limit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._linalg.lanes import take
from gasjax._linalg.laplacian import PINNED, Linear, solve_once
from gasjax._model.data import arcs_in_service
from gasjax._model.limits import link_ranges
from gasjax._model.regions import max_in
from gasjax._model.solution import ByArc, ByLink, ByNode, Solution
from gasjax._model.stations import configuration_as_set, design_volume_flow
from gasjax._network.topology import Topology
from gasjax._optimize.model.elements import MappedStations
from gasjax._optimize.model.problem import Choice, Problem, full_state, injections, supply_weights
from gasjax._optimize.model.variables import Variables, joined
from gasjax._physics.gas import potential
from gasjax._physics.machine import matching_speed
from gasjax._physics.pipe import given_or
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import Mask, Values

# As a link's mode or configuration, this stands for the one that the network sets.
AS_SET = -1
# The first barrier from a point that is already good. A larger one would draw it out of its basin.
WARM_BARRIER = 1e-3
_USUAL_HEIGHT = 0.7
_LEAST_WEIGHT = 1e-12


class Guess(NamedTuple):
    """What is known of a good point, with NaN for the rest."""

    link_flow: ByLink
    arc_flow: ByArc
    pressure_bar: ByNode
    injection: ByNode
    # Where nothing is known, these two tell one start from another.
    tilt: ByLink  # draws the flow to this multiple of the whole supply
    height: ByNode  # from 0 to 1, within the interval that the limits leave the node's subnetwork


def no_guess(links: int, arcs: int, nodes: int) -> Guess:
    unknown: Any = (np.full(count, np.nan) for count in (links, arcs, nodes, nodes))
    return Guess(*unknown, np.zeros(links), np.full(nodes, _USUAL_HEIGHT))  # type: ignore[arg-type, call-arg]


def random_guesses(topology: Topology, seed: int, count: int) -> Guess:
    """Along a leading axis."""
    generator, none = (
        np.random.default_rng(seed),
        no_guess(topology.links.size, topology.arcs.size, topology.count("nodes")),
    )
    guesses = Guess._make(np.tile(values, (count, 1)) for values in none)
    tilt: Any = generator.normal(0.0, 0.3, guesses.tilt.shape)
    return guesses._replace(tilt=tilt, height=generator.uniform(size=guesses.height.shape))  # type: ignore[arg-type]


def guess_at(problem: Problem, x: Values) -> Guess:
    """The guess that leads back to the flows and pressures of `x`."""
    pressure_bar, arc_flow, link_flow = full_state(problem, problem.split(x))
    height = jnp.full_like(pressure_bar, _USUAL_HEIGHT)
    return Guess(link_flow, arc_flow, pressure_bar, injections(problem, x), 0 * link_flow, height)


def variables_of(problem: Problem, solution: Solution) -> Values:
    """The inverse of `solution_at`."""
    sparsity = problem.sparsity
    scales = problem.scales
    potentials = problem.node_scale * potential(problem.gas, given_or(solution.pressure_bar, scales.pressure))
    variables = problem.split(_supply_variables(problem, solution.injection_kg_s))._replace(
        potential=take(potentials, sparsity.representative) / scales.pressure**2,
        arc_flow=take(solution.arc_flow_kg_s - problem.base_arc_flow, sparsity.kept_arcs) / scales.flow,
        link_flow=(solution.link_flow_kg_s - problem.base_link_flow) / scales.flow,
    )
    if (machines := problem.machines) is not None:
        shape = machines.is_piston.shape
        flow = solution.machine_flow_kg_s.reshape(shape)
        ratio = solution.machine_ratio.reshape(shape)
        # Weights count only relative to one another, so each machine's own duty will do.
        variables = variables._replace(
            speed=solution.machine_speed_rpm.reshape(shape) / machines.speed_max_rpm,
            log_flow_weight=jnp.log(jnp.maximum(flow, _LEAST_WEIGHT) / design_volume_flow(machines)),
            log_ratio_weight=jnp.log(jnp.log(jnp.maximum(ratio, 1 + _LEAST_WEIGHT))),
        )
    return jnp.where(sparsity.pattern.is_free, joined(variables), 0.0)


def choice_as_set(links: int, stations: int) -> Choice:
    ends: Any = np.full(links, -np.inf), np.full(links, np.inf)
    return Choice(np.full(links, AS_SET), np.full(stations, AS_SET), *ends)  # type: ignore[arg-type]


def starting_point(problem: Problem, choice: Choice, guess: Guess) -> tuple[Choice, Values]:
    """Also settles what `choice` leaves as set. A fixed-loss resistor then follows its flow."""
    links, sparsity, scales = problem.links, problem.sparsity, problem.scales
    in_service, is_as_set = problem.data["links.in_service"] != 0, choice.link_mode == AS_SET
    follows_flow = is_as_set & links.is_resistor & in_service
    mode = jnp.where(follows_flow, BYPASS, jnp.where(is_as_set | ~in_service, links.mode, choice.link_mode))
    configuration = jnp.where(
        choice.configuration == AS_SET, configuration_as_set(problem.data), choice.configuration
    )
    choice = choice._replace(link_mode=mode, configuration=configuration)

    arcs = len(problem.base_arc_flow)
    # A linear law with these slopes shares a flow among parallel pipes as the quadratic one does.
    slope = jnp.sqrt(problem.arc_law.drop(jnp.full(arcs, scales.flow)) / scales.pressure**2) + 1e-6
    supplied = _supply_variables(problem, guess.injection)
    change = _change_of_flow(
        problem, choice, guess, slope, injections(problem, supplied) - problem.data["nodes.injection_kg_s"]
    )
    flow = problem.base.flow + change
    sense = jnp.where(
        jnp.abs(flow[arcs:]) < 1e-9 * scales.flow, CLOSED, jnp.where(flow[arcs:] > 0, ACTIVE, REVERSE)
    )
    choice = choice._replace(link_mode=jnp.where(follows_flow, sense, mode))

    at_supernodes = take(_potentials(problem, guess, slope, flow[:arcs]), sparsity.representative)
    variables = problem.split(supplied)._replace(
        potential=at_supernodes / scales.pressure**2,
        arc_flow=take(change, sparsity.kept_arcs) / scales.flow,
        link_flow=change[arcs:] / scales.flow,
    )
    if problem.machines is not None:
        variables = variables._replace(speed=_speeds(problem, choice, variables))
    return choice, jnp.where(sparsity.pattern.is_free, joined(variables), 0.0)


def _supply_variables(problem: Problem, injection: Values) -> Values:
    """The variables with only those of the injections set. Followers' weights add up to one."""
    pattern, supplies = problem.sparsity.pattern, problem.sparsity.supplies
    x = jnp.zeros(len(pattern.is_free))
    if supplies is None or (market := problem.served.market) is None:
        return x
    change = take(given_or(injection, market.injection) - market.injection, supplies.node)
    can_move = jnp.where(
        supplies.is_chosen, take(market.lower < market.upper, supplies.node), supply_weights(problem) > 0
    )
    x = x.at[pattern.groups[-1].variables[0]].add(jnp.where(can_move, change / problem.scales.flow, 0.0))
    return jnp.where(pattern.is_free, x, 0.0)


def _least_squares(
    problem: Problem, joins: Mask, slope: Values, right: Values, root: Values, supply: Values | float = 0.0
) -> tuple[Values, Values]:
    """Flows that carry `supply`, and potentials, for which difference - slope·flow = right on every edge."""
    is_root = (root == jnp.arange(len(root))) | ~problem.served.is_live
    system = Linear(1.0 * joins, 1.0 * joins, slope, jnp.where(is_root, PINNED, 0.0))
    return solve_once(problem.data.structure.graph, system, (joins * right, supply + jnp.zeros(len(root))))


def _change_of_flow(
    problem: Problem, choice: Choice, guess: Guess, arc_slope: Values, supply: Values
) -> Values:
    """From the base flows to those of a linear network, drawn to the guess and then into the flow limits."""
    data, unit, base, arcs = problem.data, problem.scales.flow, problem.base.flow, len(arc_slope)
    joins = jnp.concatenate([arcs_in_service(data), data["links.in_service"] != 0])
    weak = jnp.concatenate([arc_slope, jnp.where(guess.tilt == 0, 1e-2, 1.0)])
    tilted = jnp.concatenate([jnp.zeros(arcs), guess.tilt * unit])
    own = link_ranges(problem.links, choice.link_mode, jnp).flow
    lowest, highest = jnp.maximum(own.lower, choice.flow_from), jnp.minimum(own.upper, choice.flow_to)
    margin = jnp.clip(highest - lowest, 0.0, 0.1 * unit) / 4

    def fit(_: int, state: tuple[Values, Values]) -> tuple[Values, Values]:
        # A known flow counts for more in a link than in an arc, and a flow that is held for most of all.
        target = jnp.concatenate([guess.arc_flow, state[1]])
        strong = jnp.concatenate([weak[:arcs], jnp.where(lowest == highest, 1e6, 1e4)])
        slope = jnp.where(jnp.isnan(target), weak, strong)
        change, _unused = _least_squares(
            problem, joins, slope, slope * (base - given_or(target, tilted)), problem.served.part, supply
        )
        flow = (base + change)[arcs:]
        strays = jnp.isnan(state[1]) & ((flow < lowest) | (flow > highest))
        return change, jnp.where(strays, jnp.clip(flow, lowest + margin, highest - margin), state[1])

    held = jnp.where(lowest == highest, lowest, guess.link_flow)
    change = jax.lax.fori_loop(0, 2, fit, (jnp.zeros_like(base), held))[0]
    is_free = problem.split(problem.sparsity.pattern.is_free)
    arc_moves = jnp.zeros(arcs, dtype=bool).at[problem.sparsity.kept_arcs].max(is_free.arc_flow)
    return jnp.where(jnp.concatenate([arc_moves, is_free.link_flow]), change, 0.0)


def _potentials(problem: Problem, guess: Guess, arc_slope: Values, arc_flow: Values) -> Values:
    """Offsets that fit the drops of these flows, on a reference within the interval of its limits."""
    subnetwork, spare = problem.served.subnetwork, jnp.zeros(len(problem.links.mode))
    joins = jnp.concatenate([arcs_in_service(problem.data), spare > 0])
    drops = jnp.concatenate([problem.arc_law.drop(arc_flow), spare])
    _, offset = _least_squares(problem, joins, jnp.concatenate([arc_slope, spare + 1]), drops, subnetwork)
    lower, upper = (
        take(end, problem.sparsity.supernode) + problem.offset - offset for end in problem.interval
    )
    is_live = problem.served.is_live
    lowest = max_in(subnetwork, jnp.where(is_live, lower, 0.0))
    highest = -max_in(subnetwork, jnp.where(is_live, -upper, -jnp.inf))
    within = lowest + take(guess.height, subnetwork) * jnp.clip(
        highest - lowest, 0.0, problem.scales.pressure**2
    )
    known = problem.node_scale * potential(problem.gas, guess.pressure_bar)
    return given_or(take(known, subnetwork), within) + offset


def _speeds(problem: Problem, choice: Choice, variables: Variables) -> Values:
    """Those that suit each machine's duty, but well within its range."""
    stations = MappedStations(
        problem, choice, take(joined(variables), problem.sparsity.pattern.groups[3].variables)
    )
    machines = stations.machines
    speed = matching_speed(problem.gas, machines, *stations.duty[1:])
    margin = 0.1 * (machines.speed_max_rpm - machines.speed_min_rpm)
    return (
        jnp.clip(speed, machines.speed_min_rpm + margin, machines.speed_max_rpm - margin)
        / machines.speed_max_rpm
    )
