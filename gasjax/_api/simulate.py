"""`gasjax.simulate`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gasjax._api.simulate_batch import simulate_batch
from gasjax._errors import InputError, NoSolutionError, notify
from gasjax._flow.known import solve_one
from gasjax._flow.proof import with_proved_status
from gasjax._flow.search import search_failures
from gasjax._flow.sharing import split_within_limits
from gasjax._flow.simulate import simulate_one
from gasjax._launch.call import call, screen
from gasjax._launch.padding import padding_of
from gasjax._model.outputs import checked, select, with_mixture_kept
from gasjax._model.solution import BAD_INPUT, NOT_SOLVED, Cause
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.validity import warn_outside_model
from gasjax._network.values import require_x64
from gasjax._programs import is_transforming
from gasjax._report import messages
from gasjax._report.arrays import gases_of
from gasjax._report.overloads import hidden
from gasjax._report.results import State
from gasjax._report.wording import in_typed_units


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
    usual = net
    net = net.replace(**changes)
    names = with_mixture_kept(checked(outputs), net._topology.mixes_gases)
    padding = padding_of(net._topology)
    screened = screen(net, padding)
    if screened.faults:
        raise InputError(screened.faults)
    if screened.left and batched_names(net._topology, net._numbers):
        return simulate_batch(net, names, usual)
    if screened.left or is_transforming():
        return State(net, select(with_proved_status(net, call(simulate_one, net, one_routine=True)), names))

    found = solve_one(screened.inputs, padding)
    solution = search_failures(net, found.solution) if found.solution.cause else found.solution
    solution = split_within_limits(net, solution)
    faults = []
    cause = Cause(int(solution.cause))
    if cause or found.defaults or found.is_layered:
        end = padding.unpacked(found.details)
        faults = messages.explain(net, cause, end) if cause else []
        if cause == Cause.NEGATIVE_PRESSURE and solution.status == NOT_SOLVED:
            faults = [f"{fault}. {messages.NOT_RULED_OUT}" for fault in faults]
        for notice in messages.notices(net, end.controls):
            notify(notice)
        if not cause and end.is_layered is not None and end.is_layered.any():
            notify(messages.layered(net._topology, end.is_layered))
    elif split := messages.open_split(net._topology, np.asarray(found.is_rigid)):
        notify(split)
    warn_outside_model(net, hidden(solution) if cause else solution, gases_in=gases_of)
    state = State(net, select(solution, names), "; ".join(faults))
    if throw and cause:
        raise InputError(faults) if cause in BAD_INPUT else NoSolutionError(state.message, state)
    return state
