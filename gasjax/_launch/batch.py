"""Map a kernel over the scenario axis of a network."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from gasjax._launch.call import Kernel, call, inputs_of, own_columns, screen
from gasjax._launch.chunks import Codec, run_chunks
from gasjax._launch.job import Job, Style, Varying, scenario_count, sizes
from gasjax._launch.padding import Padding, padding_of
from gasjax._launch.processes import run_across_processes, shares_batches
from gasjax._launch.transformed import call_transformed
from gasjax._model.question import Question
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._programs import is_transforming
from gasjax._programs.primitive import Axis

# Scenarios times elements times cost, from which a batch gets a program without padding. Such batches tend
# to come in series, as the parts of a file do, and the padding can double their time.
_SPECIALISED_FROM = 1.5e6
# The work of a local solve, relative to a flow solve.
COST = 30.0
_may_specialise = ContextVar("may_specialise", default=True)


@contextmanager
def in_size_class() -> Iterator[None]:
    """For a batch that is run once for its topology, and so would never earn a program of its own."""
    token = _may_specialise.set(False)
    try:
        yield
    finally:
        _may_specialise.reset(token)


def padding_for(net: Network, cost: float = 1.0, question: Question | None = None) -> Padding:
    topology = net._topology
    batched = batched_names(topology, net._numbers)
    count = len(net._numbers[batched[0]]) if batched else 0
    elements = topology.count("nodes") + topology.arcs.size + topology.links.size
    is_exact = count * elements * cost >= _SPECIALISED_FROM and _may_specialise.get()
    return padding_of(topology, is_exact, question)


def run_batch(
    kernel: Kernel,
    net: Network,
    *carried: Any,
    common: tuple[Any, ...] = (),
    options: Mapping[str, Hashable] | None = None,
    padding: Padding | None = None,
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
    topology, numbers, padding = net._topology, net._numbers, padding or padding_of(net._topology)
    names, inputs, screened = batched_names(topology, numbers), inputs_of(net, padding), screen(net, padding)
    static, varying = (
        tuple(sorted((options or {}).items())),
        ({name: numbers[name] for name in names}, carried),
    )
    job = Job(
        kernel, static, style, one_routine and inputs.fits_one_routine, *sizes(padding.size, style, cost)
    )
    if is_transforming():
        axis = Axis(scenario_count(varying), job.block)
        return call_transformed(
            kernel, static, net, padding, common, carried, axis=axis, one_routine=one_routine
        )

    columns, others = screened.host.unpack(), {name: np.asarray(numbers[name]) for name in numbers}

    def pad(chunk: Varying) -> Varying:
        own = own_columns(padding, names, screened.left, columns, others | chunk[0], scenario_count(chunk))
        return own, padding.padded(chunk[1], 1)

    codec = Codec(pad, partial(padding.trimmed, axis=1))
    return (run_across_processes if shares_batches() else run_chunks)(job, (inputs, common), varying, codec)


def evaluate(kernel: Kernel, net: Network, solution: Any, one_routine: bool = False) -> Any:
    """`kernel(data, solution)` for one scenario or for a batch."""
    if np.ndim(solution.status):
        return run_batch(kernel, net, solution, one_routine=one_routine)
    return call(kernel, net, solution, one_routine=one_routine)
