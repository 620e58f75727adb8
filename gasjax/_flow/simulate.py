"""The state of one scenario under its setpoints."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from gasjax._flow.controls import Controls, controls_of, equations_of
from gasjax._flow.equations import Control, Equations, fixes_flow, under
from gasjax._flow.feedback import Round, Settled, as_settled, has_feedback, remarks_on, settle
from gasjax._flow.newton import FLOW_TOLERANCE, as_root
from gasjax._flow.passes import passes_for
from gasjax._flow.positions import Position
from gasjax._flow.switching import Switched, as_switched, find_positions, keep_positions
from gasjax._launch.implicit import ImplicitKernel
from gasjax._linalg.lanes import take
from gasjax._linalg.laplacian import Pair
from gasjax._linalg.tangents import moving_only_if
from gasjax._model.check import equations_hold, has_valid_numbers
from gasjax._model.data import Data, gas_of, node_scale
from gasjax._model.mixing import in_state
from gasjax._model.solution import (
    CONVERGED,
    INFEASIBLE,
    NOT_SOLVED,
    ByArc,
    ByEdge,
    ByLink,
    ByNode,
    Cause,
    Solution,
    blanked,
    has_numbers,
)
from gasjax._model.stations import configuration_as_set, operate
from gasjax._physics.gas import pressure
from gasjax._physics.station import ACTIVE, CLOSED, REVERSE
from gasjax._physics.types import Codes, Mask, Values


class Attempt(NamedTuple):
    """Where the solver ended, whether or not that is a solution. Messages are made from it."""

    controls: Controls  # with the modes that the links took
    has_shut: ByLink  # rather than pass gas backward
    control: ByLink  # with the state of each fixed-loss resistor
    flow: ByEdge
    potential: ByNode
    has_given_up: Mask  # no positions were found that suit all links
    # These are None without an outer iteration.
    is_layered: ByArc  # it slopes, and either of two gases would flow the other way
    misses_remote: ByLink


def attempt(data: Data, may_switch: bool = True) -> tuple[Solution, Attempt]:
    """`simulate_one` with what led to it, and without derivatives.

    Without `may_switch`, a scenario in which a link would leave its setpoint may fail with MUST_SWITCH.
    """
    solution, last, settled = _solve(data, may_switch)
    end, controls = last.details
    remarks = (None, None) if settled is None else remarks_on(data, settled)
    has_shut = end.position == Position.SHUT
    return solution, Attempt(
        controls, has_shut, end.control, end.flow, end.potential, end.has_given_up, *remarks
    )


def _solve(data: Data, may_switch: bool = True) -> tuple[Solution, Round, Settled | None]:
    settled = settle(_round, data) if has_feedback(data) else None
    last = _round(data, None, may_switch) if settled is None else settled.round
    solution, is_live = last.solution, last.details[1].nodes.is_live
    cause = solution.cause
    if settled is not None:
        data = in_state(data, solution, settled.held_column)
        cause = jnp.where(settled.is_settled | last.has_failed, cause, Cause.NO_CONVERGENCE)
    cause = jnp.where(
        (cause == Cause.NONE) & ~equations_hold(data, solution, is_live), Cause.NO_CONVERGENCE, cause
    )
    is_shown = (cause == Cause.NEGATIVE_PRESSURE) & ~last.details[0].has_given_up
    status = jnp.where(is_shown, INFEASIBLE, NOT_SOLVED)
    status = jnp.where(cause == Cause.NONE, CONVERGED, status)
    return blanked(solution._replace(status=status.astype(int), cause=cause.astype(int))), last, settled


def _round(data: Data, last: Round | None, may_switch: bool = True) -> Round:
    """One solve of the network as `data` has it, which starts from `last` unless that has failed."""
    as_set = controls_of(data)
    equations = equations_of(data, as_set)
    cause = jnp.where(has_valid_numbers(data), as_set.nodes.cause, Cause.INVALID_NUMBERS)
    # Loads in energy balance only once each has its own mixture, so an imbalance does not end the rounds.
    may_balance = (cause == Cause.IMBALANCE) & data.laws.has_varying_loads
    start = last and (last.details[0], ~last.has_failed)
    given = data, as_set, equations, jnp.where(may_balance, Cause.NONE, cause)
    is_one_round = last is None and not (may_switch and data.passes.switching)
    end = keep_positions(*given) if is_one_round else find_positions(*given, start)
    controls = as_switched(data, as_set, end)
    equations, is_live = under(equations, controls.mode, controls.is_open), controls.nodes.is_live
    # A part that the links have cut off was solved with the rest, and may have been dropped since.
    carries = take(is_live, data.structure.graph.tail)
    end = end._replace(
        control=jnp.where(carries[len(controls.arc_in_service) :], end.control, Control.FLOW),
        flow=_without_noise(equations, jnp.where(carries, end.flow, 0.0)),
        potential=jnp.where(is_live, end.potential, equations.scales.potential),
    )
    solution, forced = _assemble(data, controls, equations, end.control, (end.flow, end.potential))

    found = jnp.where(jnp.any(end.potential <= 0), Cause.NEGATIVE_PRESSURE, Cause.NONE)
    found = jnp.where(_runs_away(equations, end.flow), Cause.CONTRADICTION, found)
    misfit = jnp.where(jnp.any(end.is_cut_off), Cause.IMBALANCE, Cause.CONTRADICTION)
    found = jnp.where(jnp.any(jnp.abs(forced) > 1e-8 * equations.scales.load), misfit, found)
    cause = jnp.where(may_balance, cause, jnp.where(end.cause == Cause.NONE, found, end.cause))
    solution = solution._replace(cause=cause.astype(int))
    return Round(solution, end.potential, equations.scales.load, end.cause != Cause.NONE, (end, controls))


def _runs_away(equations: Equations, flow: Values) -> Mask:
    """Whether some flow dwarfs all that loads and pipes account for. Only rounding has then set its size."""
    resists = equations.scales.linear_slope != 0
    in_pipes = jnp.sum(jnp.where(resists, jnp.abs(flow[: len(resists)]), 0.0))
    return jnp.any(jnp.abs(flow) > 1e3 * (equations.scales.load + in_pipes))


def _without_noise(equations: Equations, flow: Values) -> Values:
    """A flow below the solver's tolerance is none, unless a huge resistance makes it count."""
    scales = equations.scales
    slope = jnp.concatenate([scales.linear_slope, jnp.zeros_like(equations.links.flow)])
    share = jnp.abs(flow) * (slope / scales.potential + 1 / jnp.max(jnp.abs(flow)))
    return jnp.where(share < FLOW_TOLERANCE, 0.0, flow)


def _assemble(
    data: Data, controls: Controls, equations: Equations, control: Codes, state: Pair
) -> tuple[Solution, Values]:
    """The solution, and the gas that the pressures chosen by default would have to take up."""
    (flow, potential), nodes, count = state, controls.nodes, len(controls.arc_in_service)
    link_flow = jnp.where(fixes_flow(control), equations.links.flow, flow[count:])
    sense = jnp.where(
        control == Control.FORWARD, ACTIVE, jnp.where(control == Control.BACKWARD, REVERSE, CLOSED)
    )
    mode = jnp.where(data.structure.is_resistor, sense, controls.mode)

    is_held = ~jnp.isnan(nodes.pressure_bar)
    pressure_bar = jnp.where(
        is_held, nodes.pressure_bar, pressure(gas_of(data), potential / node_scale(data))
    )
    outflow = data.structure.graph.outflow(
        jnp.zeros_like(potential) if data.drawn is None else data.drawn, flow, flow
    )
    injection = jnp.where(is_held & ~nodes.is_chosen, outflow, nodes.injection)
    configuration = configuration_as_set(data)
    operation = operate(data, pressure_bar, link_flow, mode, configuration)
    known = (
        jnp.where(nodes.is_live, pressure_bar, jnp.nan),
        injection,
        flow[:count],
        link_flow,
        mode,
        configuration,
    )
    solution = Solution(*known, *operation, jnp.array(CONVERGED), jnp.array(Cause.NONE))
    return solution, jnp.where(nodes.is_chosen, outflow - injection, 0.0)


class Solved(NamedTuple):
    """What the derivatives need to know of a solve."""

    end: Switched
    cause: Codes
    has_numbers: Mask
    # The outer iteration, if there is one. In a list, its arrays are not trimmed and padded again.
    settled: list[Settled]


def _solve_with_state(data: Data) -> tuple[Solution, Solved]:
    solution, last, settled = _solve(data)
    end, _controls = last.details
    return solution, Solved(end, solution.cause, has_numbers(solution), [] if settled is None else [settled])


def _replay_solution(solved: Solved, data: Data) -> Solution:
    """The solution as a differentiable function of `data`."""
    # Cutting a failed scenario off at its inputs keeps its NaN out of the gradient of shared numbers.
    data = data.with_numbers(moving_only_if(solved.has_numbers, data.numbers))
    # The state may have been trimmed since, and then has zeros in the spare places.
    end = solved.end._replace(
        control=jnp.where(data["links.in_service"] != 0, solved.end.control, Control.FLOW),
        potential=jnp.where(data.structure.is_node, solved.end.potential, 1.0),
    )
    for settled in solved.settled:
        data = as_settled(_replay, data, settled)
    solution, _ = _replay(data, (end,))
    return blanked(solution._replace(cause=solved.cause))


def _replay(data: Data, details: tuple[Any, ...]) -> tuple[Solution, Values]:
    """A round's solution and potentials as a differentiable function of `data`."""
    end = details[0]
    controls = as_switched(data, controls_of(data, may_branch=False), end)
    equations = equations_of(data, controls)
    state = as_root(data.structure.graph, equations, end.control, (end.flow, end.potential))
    return _assemble(data, controls, equations, end.control, state)[0], state[1]


simulate_one = ImplicitKernel(_solve_with_state, _replay_solution, passes_for)
