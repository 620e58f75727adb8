"""Solve one part of the scenarios of `gasjax batch`."""

import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

import gasjax
from gasjax._cli.inputs import search_options, setpoint_options, with_setpoints
from gasjax._errors import InputError
from gasjax._io.batch_rows import chosen_outputs, needed_from_solver, table_of
from gasjax._io.scenarios import Chunk
from gasjax._network.network import Network, with_caveats
from gasjax._optimize.preparation import with_modes_fixed
from gasjax._optimize.request import Request, needs_host
from gasjax._report.measures import RELEASED, Measures
from gasjax._report.results import Plan

# Scenarios times nodes and arcs in a part: some tens of megabytes, or some seconds of optimising.
# It does not depend on the machine, so a run can go on elsewhere.
_PART_ELEMENTS = {"simulate": 2**21, "optimize": 2**16}
_HINTS_KEPT = 16


class Solver:
    def __init__(self, net: Network, args: Namespace) -> None:
        self.job, self._options = args.job, search_options(args)
        if self.job == "simulate":
            self._options.pop("modes", None)
            if self._options:
                raise InputError("the options of the search need --job optimize")
            net = with_setpoints(net, args)
        elif setpoint_options(args):
            raise InputError(f"optimize chooses the setpoints, so it takes no {setpoint_options(args)[0]}")
        self.net = net
        self._measures = Measures(net, RELEASED if args.units is None else args.measures.choice)
        self._outputs = chosen_outputs(
            self._measures, self.job, args.outputs, self._options.get("objective", "fuel")
        )
        self._is_singly = self.job == "optimize" and self._needs_host(args.scenarios.is_dir())
        elements = sum(map(len, net._topology.table_ids))
        self.part_size = 1 if self._is_singly else max(_PART_ELEMENTS[self.job] // elements, 16)
        columns = tuple(map(self._measures.key, self._outputs))
        self.settings = (self.job, sorted(self._options.items()), self._outputs, self.part_size, columns)
        self._hints: dict[bytes, Plan] = {}

    def solve(self, chunk: Chunk) -> pa.Table:
        numbers = np.arange(chunk.start, chunk.start + len(chunk))
        scenarios = pa.array(numbers) if chunk.names is None else pa.array(chunk.names, pa.string())
        errors, result = dict(chunk.errors), None
        if len(errors) < len(chunk) and self._is_singly:
            try:
                scenario = self.net.replace(**{name: values[0] for name, values in chunk.changes.items()})
            except InputError as error:
                errors[0] = str(error)
            else:
                # What this raises is a fault of the options, and so of the whole run.
                result = self._search(with_caveats(scenario, chunk.caveats.get(0, ())))
        elif len(errors) < len(chunk):
            solve: Any = getattr(gasjax, self.job)
            outputs = needed_from_solver(self._outputs)
            result = solve(self.net, throw=False, outputs=outputs, **self._options, **chunk.changes)
        return table_of(self._measures, self._outputs, scenarios, result, errors)

    def empty(self) -> pa.Table:
        return table_of(self._measures, self._outputs, pa.array([], pa.string()), None, {})

    def _needs_host(self, has_nominations: bool) -> bool:
        """A run has the time for the host's search, with its proofs, wherever there is a mode to choose."""
        request = Request(**self._options)
        if request.searches and has_nominations:
            return True
        return needs_host(with_modes_fixed(self.net, request.modes), request, question=None, most_vectors=1)

    def _search(self, scenario: Network) -> Plan:
        hints = list(reversed(self._hints.values()))
        with _ctrl_c_ends_the_run():
            plan = gasjax.optimize(scenario, throw=False, hints=hints, **self._options)
        if plan.ok:
            # The latest plan for each state of the valves and stations, most recent last.
            state = np.concatenate([plan._solution.link_mode, plan._solution.configuration]).tobytes()
            self._hints.pop(state, None)
            self._hints[state] = plan
            if len(self._hints) > _HINTS_KEPT:
                del self._hints[next(iter(self._hints))]
        return plan


@contextmanager
def _ctrl_c_ends_the_run() -> Iterator[None]:
    """A search answers Ctrl-C with its best plan so far, which must not be stored as finished."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    was_pressed = False

    def remember(*_: Any) -> None:
        nonlocal was_pressed
        was_pressed = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if was_pressed:
        raise KeyboardInterrupt
