"""`gasjax.simulate` for a network with a scenario axis."""

from typing import Any

import jax
import numpy as np

from gasjax._errors import notify
from gasjax._flow.known import history_of, solve_in_batch, solve_one
from gasjax._flow.loop_batch import LOADS, by_loop_flows
from gasjax._flow.passes import as_set, passes_for
from gasjax._flow.proof import with_proved_status
from gasjax._flow.search import scenarios_of, search_failures
from gasjax._flow.sharing import split_within_limits, with_split_kept
from gasjax._flow.simulate import simulate_one
from gasjax._launch.batch import each_scenario, is_quicker_in_turns, padding_for, run_batch
from gasjax._launch.call import Names, call, inputs_of
from gasjax._launch.memory import remembered
from gasjax._launch.padding import Padding, padding_of
from gasjax._linalg.sizes import padded
from gasjax._model.data import Passes
from gasjax._model.outputs import select
from gasjax._model.solution import CONVERGED, Cause, Solution
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.validity import warn_outside_model
from gasjax._physics.types import Codes, HostIndex, HostValues
from gasjax._programs import is_transforming
from gasjax._report import messages
from gasjax._report.arrays import gases_of
from gasjax._report.results import State


def simulate_batch(net: Network, outputs: Names | None, usual: Network) -> State:
    """`usual` is the network before its numbers were varied. Its solution is the start of every scenario."""
    if is_transforming():
        solution = with_proved_status(net, run_batch(simulate_one, net, one_routine=True))
        return State(net, select(solution, outputs))
    solution, defaults = _solve_all(net, with_split_kept(net, outputs), usual)
    solution = select(split_within_limits(net, search_failures(net, solution)), outputs)
    say_defaults(net, np.asarray(defaults))
    states = State(net, solution)._owning_its_arrays()
    warn_outside_model(net, states._solution, gases_in=gases_of)
    return states


def _solve_all(net: Network, outputs: Names | None, usual: Network) -> tuple[Solution, Codes]:
    if batched_names(net._topology, net._numbers) != (LOADS,) and is_quicker_in_turns(net):
        return _in_turns(net, outputs)
    padding = padding_for(net)
    found = by_loop_flows(net, padding, outputs)
    if found is None:
        return _by_elimination(net, padding, outputs, usual)
    if len(left := np.flatnonzero(found[0].status != CONVERGED)):
        _mend(found, left, _by_elimination(scenarios_of(net, left), padding_of(net._topology), outputs, None))
    return found


def _in_turns(net: Network, outputs: Names | None) -> tuple[Solution, Codes]:
    """By the program for one scenario, which serves whichever numbers vary."""
    padding = padding_of(net._topology)
    each = [solve_one(inputs, padding) for inputs in each_scenario(net, padding)]
    kept = [(select(found.solution, outputs), found.defaults) for found in each]
    return jax.tree.map(_stacked, *kept)


def _stacked(*rows: np.ndarray) -> np.ndarray:
    whole = np.stack(rows)
    whole.flags.writeable = False
    return whole


def _by_elimination(
    net: Network, padding: Padding, outputs: Names | None, usual: Network | None
) -> tuple[Solution, Codes]:
    passes = passes_for(net)
    if not padding.is_exact:
        # The networks of a size class share few programs, and only this choice is worth one.
        passes = Passes(defaults=passes.defaults)
    usual_flow = padded(_usual_flow(net, usual), padding.size.arcs, 0.0)
    history = history_of(net._topology)

    def solve(scenarios: Network) -> tuple[Solution, Codes]:
        options = {
            # Only a large batch gains enough from dropping results early to pay for a program of its own.
            "outputs": outputs if padding.is_exact else None,
            "may_switch": history.needs_switching and passes.switching,
        }
        solution, defaults = run_batch(
            solve_in_batch,
            scenarios,
            common=(usual_flow,),
            options=options,
            padding=padding,
            passes=passes,
            one_routine=True,
        )
        return select(solution, outputs), defaults

    found = solve(net)
    if len(left := np.flatnonzero(found[0].cause == Cause.MUST_SWITCH)):
        history.needs_switching = True
        _mend(found, left, solve(scenarios_of(net, left)))
    return found


def _usual_flow(net: Network, usual: Network | None) -> HostValues:
    """Each arc's share of the load, where the numbers that vary have their usual values.

    It is zero where that is not known. No scenario has a part in it, so none changes another's digits.
    """
    topology = net._topology
    varying = batched_names(topology, net._numbers)
    own = {} if usual is None else {name: usual._numbers[name] for name in varying}
    if not own or batched_names(topology, own):
        return np.zeros(topology.arcs.size)

    def share() -> HostValues:
        single = Network(topology, net._numbers | own)
        padding = padding_of(topology)
        solution = solve_one(inputs_of(single, padding), padding).solution
        is_held = ~np.isnan(np.asarray(single.setpoint_pressure_bar))
        load = np.abs(solution.injection_kg_s[~is_held]).sum()
        if solution.cause != Cause.NONE or load == 0:
            return np.zeros(topology.arcs.size)
        return solution.arc_flow_kg_s / load

    return remembered(net, _usual_flow, share, *own.values())


def _mend(found: Any, left: HostIndex, mended: Any) -> None:
    for whole, rows in zip(jax.tree.leaves(found), jax.tree.leaves(mended), strict=True):
        whole.flags.writeable = True
        whole[left] = rows
        whole.flags.writeable = False


def say_defaults(net: Network, defaults: np.ndarray) -> None:
    """The first scenario that needs a kind of default speaks for the others."""
    if not len(defaults):
        return
    used = int(np.bitwise_or.reduce(defaults))
    # The first scenario also speaks of loops without resistance, which have no bit.
    speakers = {0, *(int(np.argmax(defaults & 2**bit)) for bit in range(8) if used & 2**bit)}

    def notices() -> list[str]:
        said: dict[str, str] = {}
        for index in sorted(speakers):
            scenario = scenarios_of(net, index)
            for notice in messages.notices(scenario, call(as_set, scenario, one_routine=True).controls):
                said.setdefault(notice[:16], notice)
        return list(said.values())

    is_the_same_for_any_loads = not used and batched_names(net._topology, net._numbers) == (LOADS,)
    for notice in remembered(net, say_defaults, notices) if is_the_same_for_any_loads else notices():
        notify(notice)
