"""`gasjax.simulate` for a network with a scenario axis."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._errors import notify
from gasjax._flow.controls import Controls, controls_of, defaults_in, equations_of
from gasjax._flow.equations import Equations
from gasjax._flow.loop_flows import LoopMaps, Loops, loop_maps, loops_of, solve_loads
from gasjax._flow.positions import Leeway, leeway_of
from gasjax._flow.simulate import attempt, simulate_one
from gasjax._launch.batch import padding_for, run_batch
from gasjax._launch.call import Names, call, call_padded, inputs_of
from gasjax._launch.padding import Padding, on_device
from gasjax._model.data import Data
from gasjax._model.outputs import select
from gasjax._model.solution import CONVERGED, Cause, Solution
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.topology import Topology, once_per_topology
from gasjax._network.validity import warn_outside_model
from gasjax._physics.types import Codes, HostIndex, Mask
from gasjax._programs import is_transforming
from gasjax._report import messages
from gasjax._report.arrays import gases_of
from gasjax._report.results import State

_LOADS = "injection_kg_s"


def simulate_batch(net: Network, outputs: Names | None) -> State:
    if is_transforming():
        return State(net, select(run_batch(simulate_one, net, one_routine=True), outputs))
    solution, defaults = _by_loops(net, padding_for(net), outputs) or _by_elimination(net, outputs)
    say_defaults(net, np.asarray(defaults))
    states = State(net, solution)._owning_its_arrays()
    warn_outside_model(net, states._solution, gases_in=gases_of)
    return states


@dataclass
class Habit:
    """Moving links doubles the time to compile, so a network gets that program only once it needs it."""

    switches: bool = False


@once_per_topology
def habit_of(_: Topology) -> Habit:
    return Habit()


def _by_elimination(net: Network, outputs: Names | None) -> tuple[Solution, Codes]:
    habit = habit_of(net._topology)
    found = _eliminated(net, outputs, habit.switches)
    if len(left := np.flatnonzero(found[0].cause == Cause.MUST_SWITCH)):
        habit.switches = True
        _mend(found, left, _eliminated(_scenarios(net, left), outputs, True))
    return found


def _scenarios(net: Network, index: Any) -> Network:
    batched = batched_names(net._topology, net._numbers)
    own = {name: np.asarray(net._numbers[name])[index] for name in batched}
    return Network(net._topology, net._numbers | own)


def _mend(found: Any, left: HostIndex, mended: Any) -> None:
    for whole, rows in zip(jax.tree.leaves(found), jax.tree.leaves(mended), strict=True):
        whole.flags.writeable = True
        whole[left] = rows
        whole.flags.writeable = False


def _eliminated(net: Network, outputs: Names | None, may_switch: bool) -> tuple[Solution, Codes]:
    padding = padding_for(net)
    # Only a large batch gains enough from dropping results early to pay for a program of its own.
    options = {"outputs": outputs if padding.is_exact else None, "may_switch": may_switch}
    solution, defaults = run_batch(_solve_scenario, net, options=options, padding=padding, one_routine=True)
    return select(solution, outputs), defaults


def _solve_scenario(data: Data, outputs: Names | None, may_switch: bool) -> tuple[Solution, Codes]:
    solution, end = attempt(data, may_switch)
    return select(solution, outputs), defaults_in(end.controls, data.structure.is_node)


def _by_loops(net: Network, padding: Padding, outputs: Names | None) -> tuple[Solution, Codes] | None:
    """None unless the batch suits the quick path."""
    topology, loads = net._topology, np.asarray(net._numbers[_LOADS])
    is_suited = padding.is_exact and batched_names(topology, net._numbers) == (_LOADS,)
    is_suited &= not (topology.has_energy_loads or topology.mixes_gases or topology.has_line_fuel)
    is_suited &= padding.structure.setpoint_node is None
    if not (is_suited and jax.default_backend() == "cpu" and (loops := loops_of(topology))):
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
        _mend(found, left, _by_elimination(_scenarios(net, left), outputs))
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
        scenario = _scenarios(net, index)
        for notice in messages.notices(scenario, call(controls_of, scenario, one_routine=True)):
            said.setdefault(notice[:16], notice)
    for notice in said.values():
        notify(notice)
