"""`gasjax.simulate` for a network with a scenario axis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._errors import notify
from gasjax._flow.controls import Controls, controls_of, defaults_in, equations_of
from gasjax._flow.equations import Equations
from gasjax._flow.known import history_of, solve_in_batch, solve_one
from gasjax._flow.loop_flows import COVERS, LoopMaps, Loops, loop_maps, loops_of, solve_loads
from gasjax._flow.passes import passes_for
from gasjax._flow.positions import Leeway, leeway_of
from gasjax._flow.proof import with_proved_status
from gasjax._flow.search import scenarios_of, search_failures
from gasjax._flow.sharing import split_within_limits, with_split_kept
from gasjax._flow.simulate import simulate_one
from gasjax._launch.batch import each_scenario, is_quicker_in_turns, padding_for, run_batch
from gasjax._launch.call import Names, call, call_padded, inputs_of, screen
from gasjax._launch.padding import Padding, on_device, padding_of
from gasjax._model.data import Data, Passes
from gasjax._model.features import features_of
from gasjax._model.outputs import select
from gasjax._model.solution import CONVERGED, Cause, Solution
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.validity import warn_outside_model
from gasjax._physics.types import Codes, HostIndex, HostValues, Mask
from gasjax._programs import is_transforming
from gasjax._report import messages
from gasjax._report.arrays import gases_of
from gasjax._report.results import State

_LOADS = "injection_kg_s"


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
    if batched_names(net._topology, net._numbers) != (_LOADS,) and is_quicker_in_turns(net):
        return _in_turns(net, outputs)
    padding = padding_for(net)
    return _by_loops(net, padding, outputs) or _by_elimination(net, padding, outputs, usual)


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
    usual_flow = _usual_flow(net, usual, padding)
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


def _usual_flow(net: Network, usual: Network | None, padding: Padding) -> HostValues:
    """Each padded arc's share of the load, where the numbers that vary have their usual values.

    It is zero where that is not known. No scenario of the batch has a part in it.
    """
    share = np.zeros(padding.size.arcs)
    topology = net._topology
    if usual is None or batched_names(usual._topology, usual._numbers):
        return share
    own = {name: usual._numbers[name] for name in batched_names(topology, net._numbers)}
    single = padding_of(topology)
    screened = screen(Network(topology, net._numbers | own), single)
    solution = solve_one(screened.inputs, single).solution
    is_held = ~np.isnan(np.asarray((net._numbers | own)["setpoint_pressure_bar"]))
    load = np.abs(solution.injection_kg_s[~is_held]).sum()
    if solution.cause == Cause.NONE and load > 0:
        share[: topology.arcs.size] = solution.arc_flow_kg_s / load
    return share


def _mend(found: Any, left: HostIndex, mended: Any) -> None:
    for whole, rows in zip(jax.tree.leaves(found), jax.tree.leaves(mended), strict=True):
        whole.flags.writeable = True
        whole[left] = rows
        whole.flags.writeable = False


def _by_loops(net: Network, padding: Padding, outputs: Names | None) -> tuple[Solution, Codes] | None:
    """None unless the batch suits the quick path."""
    topology, loads = net._topology, np.asarray(net._numbers[_LOADS])
    is_suited = padding.is_exact and batched_names(topology, net._numbers) == (_LOADS,)
    if not (
        is_suited and not padding.is_unrolled and features_of(net) <= COVERS and (loops := loops_of(topology))
    ):
        return None
    no_loads: Any = np.zeros(loads.shape[1])
    unloaded = inputs_of(Network(topology, net._numbers | {_LOADS: no_loads}), padding)
    controls, equations, leeway = call_padded(_setting, (), unloaded, (), True).on_host()
    if (maps := loop_maps(padding.structure.graph, loops, controls, equations)) is None:
        return None
    common = on_device((maps, controls, equations, leeway.is_idle, leeway if leeway.may_move.any() else None))
    options = {"loops": loops, "outputs": outputs}
    found = run_batch(
        _solve_block, net, common=common, options=options, padding=padding, cost=0.25, style="chunk"
    )
    if len(left := np.flatnonzero(found[0].status != CONVERGED)):
        _mend(found, left, _by_elimination(scenarios_of(net, left), padding_of(topology), outputs, None))
    return found


def _solve_block(
    data: Data,
    maps: LoopMaps,
    controls: Controls,
    equations: Equations,
    is_idle: Mask,
    leeway: Leeway | None,
    loops: Loops,
    outputs: Names | None,
) -> tuple[Solution, Codes]:
    solution = solve_loads(data, loops, maps, controls, equations, is_idle, leeway)
    defaults = defaults_in(controls, data.structure.is_node)
    return select(solution, outputs), jnp.broadcast_to(defaults, solution.status.shape)


def _setting(data: Data) -> tuple[Controls, Equations, Leeway]:
    controls = controls_of(data)
    return controls, equations_of(data, controls), leeway_of(data, controls)


def say_defaults(net: Network, defaults: np.ndarray) -> None:
    """The first scenario that needs a kind of default speaks for the others."""
    said = dict[str, str]()
    if not len(defaults):
        return
    # The first scenario also speaks of loops without resistance, which have no bit.
    for index in sorted({0, *(int(np.argmax(defaults & 2**bit)) for bit in range(8) if defaults.any())}):
        scenario = scenarios_of(net, index)
        for notice in messages.notices(scenario, call(controls_of, scenario, one_routine=True)):
            said.setdefault(notice[:16], notice)
    for notice in said.values():
        notify(notice)
