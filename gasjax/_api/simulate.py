"""`gasjax.simulate`."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import jax

from gasjax._api.simulate_batch import simulate_batch
from gasjax._errors import InputError, NoSolutionError, notify
from gasjax._flow import messages
from gasjax._flow.packing import Packed
from gasjax._flow.screening import screen
from gasjax._flow.simulate import Names, attempt, simulate_one
from gasjax._flow.solution import BAD_INPUT, Cause, Solution
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.topology import Topology
from gasjax._network.validity import warn_outside_model
from gasjax._network.values import require_x64
from gasjax._physics.types import Values
from gasjax._programs import is_transforming, on_cpu, stored_jit
from gasjax._report.outputs import checked, select
from gasjax._report.results import State
from gasjax._report.wording import in_typed_units

# One scenario is many short routines, and handing them between threads costs more than it saves.
_ON_ONE_THREAD = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


@in_typed_units
def simulate(
    net: Network, *, throw: bool = True, outputs: str | Iterable[str] | None = None, **changes: Any
) -> State:
    """The flows and pressures for the network's setpoints.

    `changes` are as for `net.replace`; one with a leading scenario axis makes a batch. `outputs` names the
    results to keep. One scenario that fails raises an error that names the cause, unless `throw` is False.
    In a batch or under a JAX transform nothing is raised: a failed scenario has its status, and NaN values.
    """
    require_x64()
    if not isinstance(net, Network):
        raise InputError(f"simulate needs a Network, not {type(net).__name__}: see gasjax.load")
    net, names = net.replace(**changes), checked(outputs)
    unchecked = screen(net)
    if unchecked and batched_names(net._topology, net._numbers):
        return simulate_batch(net, names, unchecked)
    if unchecked or is_transforming():
        return State(net, _solve_traced(net, outputs=names, unchecked=unchecked))

    solution, end = _known_program()(net._topology, net._numbers).on_host()
    for notice in messages.notices(net, end.controls):
        notify(notice)
    cause = Cause(int(solution.cause))
    warn_outside_model(net, solution)
    faults = messages.explain(net, cause, end) if cause else []
    state = State(net, select(net._topology, solution, names), "; ".join(faults))
    if throw and cause:
        raise InputError(faults) if cause in BAD_INPUT else NoSolutionError(state.message, state)
    return state


@cache
def _known_program() -> stored_jit:
    return stored_jit(_solve_known, static_argnums=0, compiler_options=on_cpu(_ON_ONE_THREAD))


def _solve_known(topology: Topology, numbers: dict[str, Values]) -> Packed:
    """It takes the network apart, since JAX flattens a dict several times as fast as a module."""
    return Packed.of(attempt(Network(topology, numbers), unchecked=()))


@partial(jax.jit, static_argnames=("outputs", "unchecked"))
def _solve_traced(net: Network, outputs: Names, unchecked: Names) -> Solution:
    return select(net._topology, simulate_one(net, unchecked), outputs)
