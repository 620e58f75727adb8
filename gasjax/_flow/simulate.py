"""The state of one scenario under its setpoints."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gasjax._flow.check import equations_hold
from gasjax._flow.circuit import Circuit, Hold, graph_of
from gasjax._flow.controls import Controls, circuit_of, controls_of
from gasjax._flow.lanes import take
from gasjax._flow.linear import Pair
from gasjax._flow.newton import FLOW_TOLERANCE, as_root, find_state
from gasjax._flow.solution import CONVERGED, INFEASIBLE, NOT_SOLVED, Cause, Solution
from gasjax._flow.stations import configuration_as_set, operate
from gasjax._network import arrays
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME
from gasjax._network.validation import is_valid
from gasjax._physics.gas import pressure
from gasjax._physics.station import ACTIVE, CLOSED, REVERSE
from gasjax._physics.types import Codes, Mask, Values

Names = tuple[str, ...] | None


class Attempt(NamedTuple):
    """Where the solver ended, whether or not that is a solution. Messages are made from it."""

    controls: Controls
    hold: Codes  # with the state of each fixed-loss resistor
    flow: Values  # arcs, then links
    level: Values  # in the order of `graph_of`


def simulate_one(net: Network, unchecked: Names = None) -> Solution:
    """Traceable, and never raises. `unchecked` names the numbers that may be invalid, by default all."""
    return _simulate(unchecked, net)


def attempt(net: Network, unchecked: Names = None) -> tuple[Solution, Attempt]:
    """`simulate_one` with what led to it, and without derivatives."""
    topology, controls = net._topology, controls_of(net)
    circuit = circuit_of(net, controls)
    cause = jnp.where(_are_valid(net, unchecked), controls.cause, Cause.INVALID_NUMBERS)
    end = find_state(graph_of(topology), topology.links.span["resistors"], circuit, controls.hold, cause)
    end = end._replace(flow=_without_noise(circuit, end.flow))
    solution, forced = _assemble(net, controls, circuit, end.hold, (end.flow, end.level))

    found = jnp.where(equations_hold(net, solution), Cause.NONE, Cause.NO_CONVERGENCE)
    found = jnp.where(jnp.any(end.level <= 0), Cause.NEGATIVE_PRESSURE, found)
    found = jnp.where(jnp.any(jnp.abs(forced) > 1e-8 * circuit.scales.load), Cause.CONTRADICTION, found)
    cause = jnp.where(end.cause == Cause.NONE, found, end.cause)
    status = jnp.where(cause == Cause.NEGATIVE_PRESSURE, INFEASIBLE, NOT_SOLVED)
    status = jnp.where(cause == Cause.NONE, CONVERGED, status)
    solution = _with_status(solution, status.astype(int), cause.astype(int))
    return solution, Attempt(controls, end.hold, end.flow, end.level)


def _without_noise(circuit: Circuit, flow: Values) -> Values:
    """A flow below the solver's tolerance is none, unless a huge resistance makes it count."""
    scales = circuit.scales
    slope = jnp.concatenate([scales.linear_slope, jnp.zeros_like(circuit.links.flow)])
    share = jnp.abs(flow) * (slope / scales.level + 1 / jnp.max(jnp.abs(flow), initial=0.0))
    return jnp.where(share < FLOW_TOLERANCE, 0.0, flow)


def _are_valid(net: Network, unchecked: Names) -> Mask:
    if unchecked == ():
        return jnp.array(True)
    if unchecked == ("injection_kg_s",):
        # No rule ties an injection to another number.
        return jnp.all(BY_NAME["injection_kg_s"].accepts(net.injection_kg_s))
    return is_valid(net._topology, net._numbers, unchecked)


def _assemble(
    net: Network, controls: Controls, circuit: Circuit, hold: Codes, state: Pair
) -> tuple[Solution, Values]:
    """The solution, and the gas that the pressures chosen by default would have to take up."""
    topology, graph = net._topology, graph_of(net._topology)
    flow, level = state
    arc_flow, link_flow = flow[: topology.arcs.size], flow[topology.arcs.size :]
    link_flow = jnp.where((hold == Hold.FLOW) | (hold == Hold.STUCK), circuit.links.flow, link_flow)
    mode = controls.mode
    if len(topology.links.rows["resistors"]):
        sense = jnp.where(hold == Hold.FORWARD, ACTIVE, jnp.where(hold == Hold.BACKWARD, REVERSE, CLOSED))
        mode = mode.at[topology.links.span["resistors"]].set(sense[topology.links.span["resistors"]])

    is_held = ~jnp.isnan(controls.pressure_bar)
    free = pressure(arrays.gas_of(net), take(level, graph.plan.rank) / arrays.node_scale(net))
    pressure_bar = jnp.where(is_held, controls.pressure_bar, free)
    outflow = take(graph.outflow(jnp.zeros_like(level), flow, flow), graph.plan.rank)
    injection = jnp.where(is_held & ~controls.is_chosen, outflow, controls.injection)
    configuration = configuration_as_set(net)
    operation = operate(net, pressure_bar, link_flow, mode, configuration)
    codes = jnp.array(CONVERGED), jnp.array(Cause.NONE)
    solution = Solution(pressure_bar, injection, arc_flow, link_flow, mode, configuration, *operation, *codes)
    return solution, jnp.where(controls.is_chosen, outflow - injection, 0.0)


def _with_status(solution: Solution, status: Codes, cause: Codes) -> Solution:
    def blank(values: Values) -> Values:
        return jnp.where(status == CONVERGED, values, jnp.nan) if values.dtype == float else values

    return jax.tree.map(blank, solution)._replace(status=status, cause=cause)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _simulate(unchecked: Names, net: Network) -> Solution:
    return attempt(net, unchecked)[0]


def _simulate_jvp(unchecked: Names, primals: tuple[Network], tangents: tuple[Network]) -> tuple[Any, Any]:
    (net,), topology = primals, primals[0]._topology
    known, end = attempt(jax.lax.stop_gradient(net), unchecked)
    moving = {name: rate for name, rate in tangents[0]._numbers.items() if not isinstance(rate, SymbolicZero)}

    def solve(numbers: dict[str, Values]) -> Solution:
        # Cutting a failed scenario off at its inputs keeps its NaN out of the gradient of shared numbers.
        gated = {
            name: jnp.where(known.status == CONVERGED, values, jax.lax.stop_gradient(values))
            for name, values in numbers.items()
        }
        varied = Network(topology, {**net._numbers, **gated})
        controls = controls_of(varied, may_branch=False)
        circuit = circuit_of(varied, controls)
        state = as_root(graph_of(topology), circuit, end.hold, (end.flow, end.level))
        solution, _ = _assemble(varied, controls, circuit, end.hold, state)
        # Under vmap the gate gives everything a scenario axis, which the codes must not gain.
        solution = solution._replace(link_mode=known.link_mode, configuration=known.configuration)
        return _with_status(solution, known.status, known.cause)

    return jax.jvp(solve, ({name: net._numbers[name] for name in moving},), (moving,))


_simulate.defjvp(_simulate_jvp, symbolic_zeros=True)
