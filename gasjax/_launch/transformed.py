"""A kernel under the caller's `jit`, `vmap` or `grad`: one primitive, and the program that it lowers to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._launch import eager, ports
from gasjax._launch.blocks import COST, sizes
from gasjax._launch.bound import BoundKernel
from gasjax._launch.call import Kernel, Options, screen
from gasjax._launch.digest import digest_of
from gasjax._launch.implicit import ImplicitKernel
from gasjax._launch.padding import Padding, padding_of
from gasjax._launch.ports import ARGUMENT, NUMBER, RESULT, PortedKernel
from gasjax._model.data import Passes
from gasjax._network.changes import RANK
from gasjax._network.network import Network
from gasjax._programs import is_staging, is_tracer, primitive
from gasjax._programs.blockwise import map_in_blocks
from gasjax._programs.derived import Arrays, Port
from gasjax._programs.primitive import STATE, Axis, Slot, Task
from gasjax._programs.target import target_platform
from gasjax._programs.vectorising import map_in_lanes


def call_transformed(
    kernel: Kernel,
    options: Options,
    net: Network,
    padding: Padding,
    common: tuple[Any, ...],
    carried: tuple[Any, ...] = (),
    *,
    axis: Axis | None = None,
    one_routine: bool = False,
) -> Any:
    """`kernel(scenario, *common, *carried)`. `axis` is that of `carried` and of any batched numbers."""
    passes = Passes()
    if isinstance(kernel, ImplicitKernel) and kernel.passes_for is not None:
        is_batch_on_accelerator = axis is not None and target_platform() != "cpu"
        if is_staging() or is_batch_on_accelerator:
            # This program is compiled for one network anyway, so it need hold nothing that others would use.
            padding = padding_of(net._topology, is_exact=True)
            passes = kernel.passes_for(net)
            axis = axis and Axis(axis.size)
    operands: dict[Slot, Any] = {}

    def add_operand(port: Port, values: Any, has_axis: bool) -> None:
        shape = values.shape[1:] if has_axis else values.shape
        operands[Slot(port, shape, np.dtype(values.dtype), (has_axis,) if axis else ())] = values

    known_numbers: dict[str, Any] = {}
    for name, values in net._numbers.items():
        has_axis = values.ndim > RANK[name]
        if has_axis or is_tracer(values):
            add_operand(Port(NUMBER, name), values, has_axis)
        else:
            known_numbers[name] = np.asarray(values)
    known_arguments = {}
    first_carried = len(jax.tree.leaves(common))
    for index, (port, values) in enumerate(ports.ports_of(ARGUMENT, (*common, *carried)).items()):
        if index >= first_carried or is_tracer(values):
            add_operand(port, values, index >= first_carried)
        else:
            known_arguments[port] = np.asarray(values)

    bound = BoundKernel(
        kernel,
        options,
        padding,
        Network(net._topology, known_numbers),
        not screen(net, padding).faults,
        tuple(sorted(net._numbers.keys() - known_numbers.keys())),
        jax.tree.structure((*common, *carried)),
        known_arguments,
        tuple(slot for slot in operands if slot.port.kind == ARGUMENT),
        one_routine,
        passes,
    )
    if bound.form is None:
        return _call_closure(bound, operands, axis)
    axes = (axis,) if axis else ()
    results = tuple(slot._replace(has_axis=(True,) * len(axes)) for slot in bound.slots(RESULT))
    found = primitive.apply(
        Task(KernelRunner(bound), tuple(operands), results, axes), list(operands.values())
    )
    return bound.structures[RESULT].unflatten(found.values())


def _call_closure(bound: BoundKernel, operands: dict[Slot, Any], axis: Axis | None) -> Any:
    """A tracer that a user's function closes over is gone by the time of lowering, so JAX traces this now."""
    named = {slot.port: values for slot, values in operands.items()}

    def one_scenario(own: Arrays) -> Any:
        ported = PortedKernel(bound.kernel, bound.options, bound.arguments)
        arguments = ports.arguments_of(ported, bound.inputs, _padded(bound, named | own))
        return bound.padding.trimmed(bound.kernel(*arguments, **dict(bound.options)))

    if axis is None:
        return jax.jit(one_scenario)({})
    varying = {slot.port: values for slot, values in operands.items() if any(slot.has_axis)}
    return jax.jit(jax.vmap(one_scenario))(varying)


@dataclass(frozen=True, eq=False, repr=False)
class KernelRunner:
    bound: BoundKernel

    @cached_property
    def state(self) -> tuple[Slot, ...]:
        return self.bound.slots(STATE)

    def on_host(self, task: Task, operands: Arrays) -> Arrays:
        return eager.run(self.bound, task, operands)

    def traced(self, task: Task, operands: Arrays) -> Arrays:
        if not task.axes and target_platform() != "cpu":
            # Mapping is what puts an accelerator's sums in a fixed order.
            lone = map_in_lanes(lambda _: _one_scenario(self.bound, task, operands), jnp.zeros(1))
            return {port: values[0] for port, values in lone.items()}
        return _over_axes(self.bound, task, 0, operands)

    def __repr__(self) -> str:
        """A user's traced function is known again by its text, which so has to tell what this one does."""
        bound = self.bound
        statics = (bound.kernel, bound.options, bound.padding.topology, bound.inputs.laws)
        arrays = (bound.shared, bound.inputs.structure.values)
        return f"KernelRunner({digest_of(statics, arrays).hex()})"


def _over_axes(bound: BoundKernel, task: Task, depth: int, operands: Arrays) -> Arrays:
    """The task, for operands that have only its axes from `depth` on."""
    if depth == len(task.axes):
        return _one_scenario(bound, task, operands)
    varying = {slot.port: operands[slot.port] for slot in task.operands if slot.has_axis[depth]}

    def inner(own: Arrays) -> Arrays:
        return _over_axes(bound, task, depth + 1, operands | own)

    count, block = task.axes[depth]
    if block is None:
        has_arguments = bool(bound.arguments.num_leaves)
        block, _ = sizes(bound.padding, "vmap", COST if has_arguments else 1.0)
    found = map_in_blocks(inner, varying, count, block)
    return {
        slot.port: found[slot.port] if slot.has_axis[depth] else found[slot.port].sum(axis=0)
        for slot in task.results
    }


def _one_scenario(bound: BoundKernel, task: Task, operands: Arrays) -> Arrays:
    wanted = bound.padded_ports(task.results)
    found = ports.evaluate(bound.ported, task.modes, wanted, bound.inputs, _padded(bound, operands))
    return bound.trimmed({port: jnp.asarray(values) for port, values in found.items()}, task.results)


def _padded(bound: BoundKernel, operands: Arrays) -> Arrays:
    # A weak type would make JAX trace the kernel again.
    operands = {port: jnp.asarray(values, values.dtype) for port, values in operands.items()}
    return bound.shared | bound.padded(operands, bound.shared) | bound.validity(operands)
