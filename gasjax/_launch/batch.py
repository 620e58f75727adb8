"""Map a kernel over the scenario axis of a network."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gasjax._launch.blocks import Style, sizes
from gasjax._launch.call import Kernel, Names, call, own_columns, screen
from gasjax._launch.chunks import Codec, on_device_for, run_chunks
from gasjax._launch.job import Job, Varying, scenario_count
from gasjax._launch.padding import Inputs, Padding, padding_of
from gasjax._launch.processes import run_across_processes, shares_batches
from gasjax._launch.transformed import call_transformed
from gasjax._model.data import Passes
from gasjax._model.question import Question
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.topology import Topology, once_per_topology
from gasjax._programs import is_staging, is_transforming
from gasjax._programs.packing import Packed
from gasjax._programs.primitive import Axis
from gasjax._programs.target import target_platform

# Work is scenarios times elements times cost. A batch gets a program without padding, which may halve its
# time, if it has this much work. Such batches tend to come in series, as the parts of a file do.
_SPECIALISED_FROM = 1e6
# Shorter batches get it once they have together taken about as long as compiling it would.
_SPECIALISED_AFTER = 5e7
# So few scenarios take the program for one, in turns, until there have been this many in all.
_MOST_IN_TURNS = 512
_IN_TURNS_UNTIL = 2048
_may_specialise = ContextVar("may_specialise", default=True)


@contextmanager
def in_size_class() -> Iterator[None]:
    """For a batch that is run once for its topology, and so would never earn a program of its own."""
    token = _may_specialise.set(False)
    try:
        yield
    finally:
        _may_specialise.reset(token)


@once_per_topology
def _work_done(_: Topology) -> Counter[Hashable]:
    return Counter()


def _scenario_count(net: Network, names: Names) -> int:
    return len(net._numbers[names[0]]) if names else 0


def padding_for(net: Network, cost: float = 1.0, question: Question | None = None) -> Padding:
    """That of the size class, unless a program for this topology alone will pay."""
    topology = net._topology
    names = batched_names(topology, net._numbers)
    if target_platform() != "cpu" and (names or is_staging()):
        # An accelerator's sparse solves are unrolled, which no other topology could share.
        return padding_of(topology, True, question)
    elements = topology.count("nodes") + topology.arcs.size + topology.links.size
    work = _scenario_count(net, names) * elements * cost
    done = _work_done(topology)
    done[names, question] += int(work)
    will_pay = work >= _SPECIALISED_FROM or done[names, question] >= _SPECIALISED_AFTER
    return padding_of(topology, will_pay and _may_specialise.get(), question)


def is_quicker_in_turns(net: Network) -> bool:
    """Whether a batch is too short to earn a program for the numbers that vary in it."""
    names = batched_names(net._topology, net._numbers)
    count = _scenario_count(net, names)
    done = _work_done(net._topology)
    done[names] += count
    return 0 < count <= _MOST_IN_TURNS and done[names] <= _IN_TURNS_UNTIL


def each_scenario(net: Network, padding: Padding) -> Iterator[Inputs]:
    """The inputs of a batch's scenarios, each as for a single call."""
    names = batched_names(net._topology, net._numbers)
    screened = screen(net, padding)
    numbers = {name: np.asarray(values) for name, values in net._numbers.items()}
    count = _scenario_count(net, names)
    own = own_columns(padding, names, screened.left, screened.host.unpack(), numbers, count)
    for index in range(count):
        packed = Packed(screened.host.values.copy(), screened.host.form)
        columns = packed.unpack()
        for name, values in own.items():
            columns[name][...] = values[index]
        yield replace(screened.inputs, numbers=packed)


def run_batch(
    kernel: Kernel,
    net: Network,
    *carried: Any,
    common: tuple[Any, ...] = (),
    options: Mapping[str, Hashable] | None = None,
    padding: Padding | None = None,
    passes: Passes = Passes(),  # noqa: B008 (it is immutable)
    cost: float = 1.0,
    style: Style = "vmap",
    one_routine: bool = False,
) -> Any:
    """`kernel(scenario, *common, *carried, **options)` for each scenario, with a leading axis on every leaf.

    Every leaf of `carried` has the scenario axis too, and is padded. `common` has neither.
    `cost` is the work for each node and arc, relative to a flow solve; a higher one makes chunks shorter.
    "vmap" solves a block of scenarios in step. "loop" takes one after another, for kernels whose
    iteration counts differ. "chunk" hands the kernel a whole block, along its columns' first axis.
    """
    padding = padding or padding_of(net._topology)
    names = batched_names(net._topology, net._numbers)
    static = tuple(sorted((options or {}).items()))
    varying = {name: net._numbers[name] for name in names}, carried
    count = scenario_count(varying)
    if is_transforming():
        block, _ = sizes(padding, style, cost, count)
        axis = Axis(count, block)
        return call_transformed(
            kernel, static, net, padding, common, carried, axis=axis, one_routine=one_routine
        )

    screened = screen(net, padding)
    inputs = replace(screened.inputs, passes=passes)
    columns = screened.host.unpack()
    numbers = {name: np.asarray(values) for name, values in net._numbers.items()}

    def pad(chunk: Varying) -> Varying:
        own = own_columns(padding, names, screened.left, columns, numbers | chunk[0], scenario_count(chunk))
        return own, padding.padded(chunk[1], 1)

    run = run_across_processes if shares_batches() else run_chunks
    with on_device_for(padding):
        is_routine = one_routine and inputs.fits_one_routine
        job = Job(kernel, static, style, is_routine, *sizes(padding, style, cost, count))
        return run(job, (inputs, common), varying, Codec(pad, partial(padding.trimmed, axis=1)))


def evaluate(kernel: Kernel, net: Network, solution: Any, one_routine: bool = False) -> Any:
    """`kernel(data, solution)` for one scenario or for a batch."""
    if np.ndim(solution.status):
        return run_batch(kernel, net, solution, one_routine=one_routine)
    return call(kernel, net, solution, one_routine=one_routine)
