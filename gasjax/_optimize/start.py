"""A point to start a descent from. It need not meet any limit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.stations import configuration_as_set
from gasjax._network.arrays import given_or
from gasjax._network.topology import Topology
from gasjax._optimize.problem import Choice, Problem, flows_at, full_state, unpack, variable_counts
from gasjax._optimize.program import duty_of, flow_window, link_sides
from gasjax._optimize.skeleton import skeleton_of
from gasjax._physics.gas import potential
from gasjax._physics.machine import matching_speed
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE
from gasjax._physics.types import Values
from gasjax._reduction.layout import layout_of


class Guess(NamedTuple):
    """What is known of a good point, with NaN for the rest."""

    link_flow: Values
    loop_flow: Values  # on `skeleton.loop_chords`
    reference_bar: Values  # at each subnetwork's reference node
    # Where nothing is known, these two tell one start from another.
    tilt: Values  # links: draws the flow to this multiple of the whole supply
    height: Values  # subnetworks: from 0 to 1 within the interval that the limits leave


def no_guess(topology: Topology) -> Guess:
    links, subnetworks = topology.links.size, layout_of(topology).subnetwork_count
    unknown = (np.full(size, np.nan) for size in (links, len(skeleton_of(topology).loop_chords), subnetworks))
    return Guess(*unknown, np.zeros(links), np.full(subnetworks, 0.7))  # type: ignore[arg-type, call-arg]


def random_guesses(topology: Topology, seed: int, count: int) -> Guess:
    """Along a leading axis."""
    generator = np.random.default_rng(seed)
    guesses: Any = jax.tree.map(lambda values: np.tile(values, (count, 1)), no_guess(topology))
    tilt, height = (
        generator.normal(0.0, 0.3, guesses.tilt.shape),
        generator.uniform(size=guesses.height.shape),
    )
    return guesses._replace(tilt=tilt, height=height)


def free_flows(problem: Problem, choice: Choice, guess: Guess) -> Values:
    """The flows of a linear network with like resistances, drawn to the guess and into the flow limits."""
    skeleton, scales = skeleton_of(problem.net._topology), problem.scales
    if not skeleton.link_basis.shape[1]:
        return jnp.zeros(0)
    live = skeleton.live_arcs
    basis = jnp.asarray(np.vstack([skeleton.arc_basis.toarray(), skeleton.link_basis]))
    base = jnp.concatenate([problem.base_arc_flow[live], problem.base_link_flow])
    full_drop = problem.live_law.drop(jnp.full(len(live), scales.flow)) / scales.pressure**2
    soft = jnp.concatenate([jnp.sqrt(full_drop) + 1e-6, jnp.where(guess.tilt == 0, 1e-2, 1.0)])
    tilted = jnp.concatenate([jnp.zeros(len(live)), guess.tilt * scales.flow])
    unknown = (
        jnp.full(len(live), jnp.nan, dtype=float)
        .at[np.searchsorted(live, skeleton.loop_chords)]
        .set(guess.loop_flow)
    )
    lowest, highest = flow_window(problem, choice)
    margin = jnp.clip(highest - lowest, 0.0, 0.1 * scales.flow) / 4

    def fit(_: int, state: tuple[Values, Values]) -> tuple[Values, Values]:
        target = jnp.concatenate([unknown, state[1]])
        weight = jnp.where(jnp.isnan(target), soft, 1e4)
        factor = jax.lax.linalg.cholesky((basis.T * weight) @ basis, symmetrize_input=False)
        free = jax.scipy.linalg.cho_solve(
            (factor, True), (weight * (given_or(target, tilted) - base)) @ basis
        )
        flow = problem.base_link_flow + skeleton.link_basis @ free
        strays = jnp.isnan(state[1]) & ((flow < lowest) | (flow > highest))
        return free, jnp.where(strays, jnp.clip(flow, lowest + margin, highest - margin), state[1])

    pinned = jnp.where(lowest == highest, lowest, guess.link_flow)
    return jax.lax.fori_loop(0, 2, fit, (jnp.zeros(basis.shape[1]), pinned))[0]


def references(problem: Problem, free_flow: Values, height: Values) -> Values:
    """The level of each reference node, within the interval that its limits leave."""
    layout, area = layout_of(problem.net._topology), problem.scales.pressure**2
    subnetwork, count = layout.subnetwork[skeleton_of(problem.net._topology).anchors], layout.subnetwork_count
    offset = flows_at(problem, jnp.zeros(count), free_flow).anchor_level
    lowest = jax.ops.segment_max(problem.level_min - offset, subnetwork, count)
    highest = jax.ops.segment_min(problem.level_max - offset, subnetwork, count)
    return lowest + height * jnp.clip(highest - lowest, 0.0, area)


def starting_point(problem: Problem, choice: Choice, guess: Guess) -> Values:
    scales, roots = problem.scales, layout_of(problem.net._topology).forest.roots
    free_flow = free_flows(problem, choice, guess)
    guessed = problem.node_scale[roots] * potential(problem.gas, guess.reference_bar)
    reference = given_or(guessed, references(problem, free_flow, guess.height))
    x = jnp.concatenate([reference / scales.pressure**2, free_flow / scales.flow])
    if problem.machines is None:
        return x
    counts = variable_counts(problem.net)
    x = jnp.concatenate([x, jnp.zeros(sum(counts[2:]))])
    flows, machine, stations = (
        flows_at(problem, reference, free_flow),
        problem.machines,
        len(choice.configuration),
    )
    suction, discharge = link_sides(problem, choice, flows)
    state = flows.link[:stations], suction.bar[:stations], discharge.bar[:stations]
    duty = duty_of(problem, choice, unpack(problem, x), state)
    speed = matching_speed(problem.gas, machine, duty.flow_kg_s, duty.suction_bar, duty.ratio)
    margin = 0.1 * (machine.speed_max_rpm - machine.speed_min_rpm)
    speed = jnp.clip(speed, machine.speed_min_rpm + margin, machine.speed_max_rpm - margin)
    return x.at[sum(counts[:2]) : sum(counts[:3])].set(speed / machine.speed_max_rpm)


def guess_at(problem: Problem, x: Values) -> Guess:
    """The guess that leads back to the flows and pressures of `x`."""
    topology = problem.net._topology
    pressure_bar, arc_flow, link_flow = full_state(problem, unpack(problem, x))
    loop_flow, reference_bar = (
        arc_flow[skeleton_of(topology).loop_chords],
        pressure_bar[layout_of(topology).forest.roots],
    )
    return no_guess(topology)._replace(link_flow=link_flow, loop_flow=loop_flow, reference_bar=reference_bar)


def choice_as_set(problem: Problem) -> Choice:
    """The modes that are set. A fixed-loss resistor has none, so it follows the natural flow."""
    topology, mode = problem.net._topology, problem.links.mode
    unlimited = jnp.full(len(mode), jnp.inf, dtype=float)
    choice = Choice(mode, configuration_as_set(problem.net), -unlimited, unlimited)
    fixed = topology.links.span["resistors"]
    if fixed.start == fixed.stop:
        return choice
    free = free_flows(problem, choice._replace(link_mode=mode.at[fixed].set(BYPASS)), no_guess(topology))
    flow = (problem.base_link_flow + skeleton_of(topology).link_basis @ free)[fixed] / problem.scales.flow
    sense = jnp.where(jnp.abs(flow) < 1e-12, CLOSED, jnp.where(flow > 0, ACTIVE, REVERSE))
    return choice._replace(link_mode=mode.at[fixed].set(sense))
