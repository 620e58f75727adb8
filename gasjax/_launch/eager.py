"""A kernel or its derivative on known numbers, as under `grad` or `vmap` without `jit`.

The arrays are padded and trimmed in NumPy, so the programs are those of the size class, and are stored.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import numpy as np

from gasjax._launch import ports
from gasjax._launch.blocks import COST, sizes
from gasjax._launch.bound import BoundKernel
from gasjax._launch.call import program
from gasjax._launch.chunks import Codec, on_device_for, run_chunks
from gasjax._launch.implicit import ImplicitKernel
from gasjax._launch.job import Job, Style, scenario_count
from gasjax._launch.padding import Inputs, columns_of
from gasjax._launch.ports import ARGUMENT, NUMBER, RESULT, PortedKernel
from gasjax._network.schema import ATTRIBUTES
from gasjax._programs import on_host
from gasjax._programs.derived import Arrays, Mode, Port, all_ports
from gasjax._programs.packing import Packed
from gasjax._programs.primitive import Slot, Task
from gasjax._programs.vectorising import map_in_lanes

# Scenarios are given to the program for one, in turn, until they have cost about as much as compiling a
# program for batches would. This counts them, times their nodes and arcs and a share for the call itself.
_WORK_IN_TURNS = 1e7
_WORK_OF_A_CALL = 400
_work_done: dict[Hashable, float] = defaultdict(float)

_ALL_NUMBERS = sorted({Port(NUMBER, column) for attribute in ATTRIBUTES for column in columns_of(attribute)})


def run(bound: BoundKernel, task: Task, operands: Arrays) -> Arrays:
    lengths = tuple(axis.size for axis in task.axes)
    count = prod(lengths)
    constant = {slot.port: operands[slot.port] for slot in task.operands if not any(slot.has_axis)}
    varying = {
        slot.port: _flattened(operands[slot.port], slot, lengths)
        for slot in task.operands
        if any(slot.has_axis)
    }
    shared = bound.shared | bound.padded(constant, bound.shared)

    def pad(chunk: Arrays, count: int) -> Arrays:
        return bound.padded(chunk, shared, count) | bound.validity(constant | chunk, count)

    if varying and _earns_batch_program(bound, task, count):
        codec = Codec(
            lambda chunk: pad(chunk, scenario_count(chunk)),  # type: ignore[arg-type, return-value]
            lambda found: bound.trimmed(found, task.results, scenario_count(found)),
        )
        with on_device_for(bound.padding):
            found = run_chunks(_job(bound, task), (bound.inputs, shared), varying, codec)  # type: ignore[arg-type]
    else:
        with on_host():
            padded = _in_turns(bound, task, shared, pad(varying, count), count)
        found = bound.trimmed(padded, task.results, count)
    return {slot.port: _unflattened(found[slot.port], slot, lengths) for slot in task.results}


def _flattened(values: np.ndarray, slot: Slot, lengths: tuple[int, ...]) -> np.ndarray:
    """With one axis for all combinations of scenarios."""
    lacking = [depth for depth, has_axis in enumerate(slot.has_axis) if not has_axis]
    whole = np.broadcast_to(np.expand_dims(values, lacking), (*lengths, *slot.shape))
    return whole.reshape(prod(lengths), *slot.shape)


def _unflattened(values: np.ndarray, slot: Slot, lengths: tuple[int, ...]) -> np.ndarray:
    summed = tuple(depth for depth, has_axis in enumerate(slot.has_axis) if not has_axis)
    whole = values.reshape((*lengths, *slot.shape))
    return whole.sum(axis=summed) if summed else whole


def _earns_batch_program(bound: BoundKernel, task: Task, count: int) -> bool:
    if count <= 1:
        return False
    size = bound.padding.size
    # Such a program serves only the numbers that vary in this task, so other tasks do not help to earn it.
    arrays = tuple((slot.port, slot.has_axis) for slot in task.operands + task.results)
    key = (bound.kernel, task.modes, size, arrays)
    cost = COST if _is_optimisation(bound, task) else 1.0
    _work_done[key] += count * (cost * (size.nodes + size.arcs + size.links) + _WORK_OF_A_CALL)
    return _work_done[key] > _WORK_IN_TURNS


def _is_optimisation(bound: BoundKernel, task: Task) -> bool:
    """Of the kernels that iterate, only the optimiser has arguments. Its derivatives are linear solves."""
    return isinstance(bound.kernel, ImplicitKernel) and bool(bound.arguments.num_leaves) and not task.modes


def _in_turns(bound: BoundKernel, task: Task, shared: Arrays, varying: Arrays, count: int) -> Arrays:
    """The padded results, by the program for one scenario."""
    wanted = bound.padded_ports(task.results)
    if not task.modes:
        return _solve_each(bound, (), tuple(bound.padded_results), shared, varying, count, wanted)
    point = _first_scenario(shared, varying)
    differentiated = [*wanted, *(port for port in point if port.orders)]
    if (moving := _all_that_may_move(bound, differentiated)) is not None:
        # One program serves whichever numbers vary: it takes them all, and the others stand still.
        results = [port for port, zeros in bound.padded_results.items() if _moves(port, zeros)]
        inputs, outputs = all_ports(task.modes, moving, results)
        like = point | bound.padded_results
        zeros = {port: np.zeros_like(like[port._replace(orders=())]) for port in inputs if port not in point}
        found = _solve_each(bound, task.modes, tuple(outputs), zeros | shared, varying, count, wanted)
        # A zero rate times an infinite slope is NaN, where leaving that number out would give a derivative.
        if all(np.isfinite(values).all() for values in found.values()):
            return found
    return _solve_each(bound, task.modes, wanted, shared, varying, count, wanted)


def _moves(port: Port, zeros: np.ndarray) -> bool:
    return port.kind == RESULT and zeros.dtype.kind == "f"


def _all_that_may_move(bound: BoundKernel, differentiated: Iterable[Port]) -> list[Port] | None:
    """None for a derivative by some of the arguments only, as by what a user's function closes over."""
    if not any(port.kind == ARGUMENT for port in differentiated):
        return _ALL_NUMBERS
    if any(values.dtype.kind == "f" for values in bound.known_arguments.values()):
        return None
    return _ALL_NUMBERS + [slot.port for slot in bound.varying_arguments if slot.is_differentiable]


def _first_scenario(shared: Arrays, varying: Arrays) -> Arrays:
    """The operands of one scenario, with zeros for those that vary."""
    return shared | {port: np.zeros(values.shape[1:], values.dtype) for port, values in varying.items()}


def _solve_each(
    bound: BoundKernel,
    modes: tuple[Mode, ...],
    outputs: tuple[Port, ...],
    shared: Arrays,
    varying: Arrays,
    count: int,
    wanted: tuple[Port, ...],
) -> Arrays:
    """Of the `outputs` that the program has, those that are `wanted`, with a scenario axis."""
    first = _first_scenario(shared, varying)
    # An argument may be a large table of whole numbers, which is better not copied.
    arguments = {port: values for port, values in first.items() if port.kind == ARGUMENT}
    template = Packed.of({port: values for port, values in first.items() if port.kind != ARGUMENT})
    places = dict(zip(sorted(first.keys() - arguments.keys()), template.form.places, strict=True))
    solve = program(_packed_results, bound.one_routine and bound.inputs.fits_one_routine)
    static = (bound.ported, modes, outputs, template.form, bound.inputs.structure.form, bound.inputs.laws)

    found = {}
    for port in wanted:
        like = bound.padded_results[port] if port in bound.padded_results else first[port]
        found[port] = np.zeros((count, *like.shape), like.dtype)
    for index in range(count):
        operands = Packed(template.values.copy(), template.form)
        for port, values in varying.items():
            if port in places:
                operands.values[places[port]] = values[index].ravel()
            else:
                arguments[port] = values[index]
        results = solve(static, bound.inputs, dict(arguments), operands)
        packed = np.asarray(results.values)
        if not index:
            sources = dict(zip(sorted(outputs), results.form.places, strict=True))
        for port, values in found.items():
            values[index] = packed[sources[port]].reshape(values.shape[1:])
    return found


def _packed_results(static: tuple[Any, ...], inputs: Inputs, arguments: Arrays, operands: Packed) -> Packed:
    ported, modes, outputs, *_forms = static
    return Packed.of(ports.evaluate(ported, modes, outputs, inputs, arguments | operands.unpack()))


@dataclass(frozen=True)
class _PortedJob(Job):
    """What its scenarios share is a network and some ports, and what varies is the other ports."""

    ported: PortedKernel | None = None
    modes: tuple[Mode, ...] = ()
    wanted: tuple[Port, ...] = ()

    def solve_block(self, shared: Any, varying: Any) -> Any:
        inputs, operands = shared

        def solve(own: Arrays) -> Arrays:
            assert self.ported is not None
            return ports.evaluate(self.ported, self.modes, self.wanted, inputs, operands | own)

        return map_in_lanes(solve, varying) if self.block > 1 else jax.lax.map(solve, varying)


def _job(bound: BoundKernel, task: Task) -> Job:
    style: Style = "loop" if _is_optimisation(bound, task) else "vmap"
    block, chunk = sizes(bound.padding, style, COST if style == "loop" else 1.0)
    return _PortedJob(
        kernel=bound.kernel,
        options=bound.options,
        style=style,
        one_routine=bound.one_routine and bound.inputs.fits_one_routine,
        block=block,
        chunk=chunk,
        ported=bound.ported,
        modes=task.modes,
        wanted=bound.padded_ports(task.results),
    )
