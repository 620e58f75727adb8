"""One JAX primitive for a function that we would rather run ourselves than have JAX trace.

Its rules for `jvp`, transposition and `vmap` trace nothing. They only note in a `Task` which derivative is
meant, and which arrays have which scenario axes. With known numbers the task can then be given to a stored
program. Under `jit` it is traced when the program is lowered, after all transforms have had their say.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from gasjax._programs.context import outside_transforms
from gasjax._programs.derived import Arrays, Mode, Port
from gasjax._programs.hazards import without_nan_checks
from gasjax._programs.target import chosen_platform, tracing_for, tracing_partitioned

# The kind of the ports by which a function hands its solved state to its derivatives, as a constant.
STATE = "state"


class Axis(NamedTuple):
    """A scenario axis."""

    size: int
    block: int | None = None  # how many scenarios to solve in step, or None for all


class Slot(NamedTuple):
    """An operand or a result. `shape` is that of one scenario."""

    port: Port
    shape: tuple[int, ...]
    dtype: np.dtype
    # For each axis of the task, whether the array has it. An operand without it is shared by the scenarios,
    # and a result without it is their sum.
    has_axis: tuple[bool, ...] = ()

    def shape_along(self, axes: Sequence[Axis]) -> tuple[int, ...]:
        sizes = [axis.size for axis, has_axis in zip(axes, self.has_axis, strict=True) if has_axis]
        return (*sizes, *self.shape)

    @property
    def is_differentiable(self) -> bool:
        return self.port.kind != STATE and jnp.issubdtype(self.dtype, jnp.inexact)


class Runner(Protocol):
    """A function of one scenario, with the two ways to carry out a task of it."""

    @property
    def state(self) -> tuple[Slot, ...]:
        """The further results that its derivatives take as operands."""

    def on_host(self, task: "Task", operands: Arrays) -> Arrays:
        """From NumPy's arrays to NumPy's."""

    def traced(self, task: "Task", operands: Arrays) -> Arrays:
        """In JAX's operations, which need not be differentiable."""


@dataclass(frozen=True)
class Task:
    runner: Runner
    operands: tuple[Slot, ...]
    results: tuple[Slot, ...]
    axes: tuple[Axis, ...] = ()  # the outermost first
    modes: tuple[Mode, ...] = ()
    platform: str | None = None  # None for the one that JAX lowers for

    def named(self, operands: Sequence[Any]) -> Arrays:
        return {slot.port: values for slot, values in zip(self.operands, operands, strict=True)}


def apply(task: Task, operands: Sequence[Any]) -> Arrays:
    results = _primitive.bind(*operands, task=replace(task, platform=chosen_platform()))
    return {slot.port: values for slot, values in zip(task.results, results, strict=True)}


def _run(*operands: Any, task: Task) -> list[Any]:
    # A backward pass comes here after the public function, which had turned these checks off, has returned.
    with outside_transforms(), without_nan_checks():
        if any(isinstance(values, jax.Array) and len(values.devices()) > 1 for values in operands):
            # Only XLA can work on an array where it lies, spread over devices.
            return _run_by_xla(task, *operands)
        with tracing_for(task.platform or jax.default_backend()):
            results = task.runner.on_host(task, task.named([np.asarray(values) for values in operands]))
        return jax.device_put([results[slot.port] for slot in task.results])


_run_by_xla = jax.jit(lambda task, *operands: _primitive.bind(*operands, task=task), static_argnums=0)


def _result_types(*_: Any, task: Task) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(slot.shape_along(task.axes), slot.dtype) for slot in task.results]


def _lower(context: Any, *operands: Any, task: Task) -> Any:
    def inline(*arrays: Any) -> list[Any]:
        results = task.runner.traced(task, task.named(arrays))
        return [results[slot.port] for slot in task.results]

    def pruned(*arrays: Any) -> list[Any]:
        # JAX has already pruned the rest of the program, and would lower all of this part.
        traced = jax.make_jaxpr(inline)(*arrays)
        needed, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(task.results), instantiate=True)
        return jax.core.eval_jaxpr(needed, traced.consts, *arrays)

    module = context.module_context
    # Inside `shard_map` the context has no such count, and each device has a whole program.
    is_divided = getattr(module.axis_context, "num_devices", 1) > 1
    with tracing_for(task.platform or _platform_of(module.platforms)), tracing_partitioned(is_divided):
        return mlir.lower_fun(pruned, multiple_results=True)(context, *operands)


def _platform_of(lowered_for: Sequence[str]) -> str:
    """An accelerator's branch also runs well enough on a CPU, but not the other way round."""
    name = next((name for name in lowered_for if name != "cpu"), "cpu")
    return "gpu" if name in ("cuda", "rocm") else name


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, task: Task) -> tuple[list[Any], list[Any]]:
    order = len(task.modes) + 1
    moving = [
        (slot._replace(port=slot.port.linear(order)), tangent)
        for slot, tangent in zip(task.operands, tangents, strict=True)
        if slot.is_differentiable and type(tangent) is not ad.Zero
    ]
    moved = tuple(slot for slot in task.results if slot.is_differentiable)
    # A derivative has the state among its operands already.
    state = () if task.modes else task.runner.state
    state = tuple(slot._replace(has_axis=(True,) * len(task.axes)) for slot in state)
    with_state = task.results + tuple(slot for slot in state if slot not in task.results)
    found = _bind(replace(task, results=with_state), operands)
    results = [found[slot.port] for slot in task.results]

    rates: Arrays = {}
    if moving and moved:
        slots = (*task.operands, *state, *(slot for slot, _ in moving))
        arrays = (*operands, *(found[slot.port] for slot in state), *(tangent for _, tangent in moving))
        rates = _bind(replace(task, operands=slots, results=moved, modes=(*task.modes, "tangent")), arrays)
    zeros = [ad.Zero(jax.typeof(values).to_tangent_aval()) for values in results]
    return results, [rates.get(slot.port, zero) for slot, zero in zip(task.results, zeros, strict=True)]


def _transpose(cotangents: Sequence[Any], *operands: Any, task: Task) -> list[Any]:
    order = len(task.modes)
    pairs = list(zip(task.operands, operands, strict=True))
    unknown = [slot for slot, values in pairs if ad.is_undefined_primal(values)]
    if not all(slot.port.is_linear(order) for slot in unknown):
        raise TypeError("only a derivative of a solve is linear, and so can be transposed")
    point = [(slot, values) for slot, values in pairs if not slot.port.is_linear(order)]
    seeds = [
        (slot._replace(port=slot.port.linear(order)), cotangent)
        for slot, cotangent in zip(task.results, cotangents, strict=True)
        if type(cotangent) is not ad.Zero
    ]
    if not seeds:
        return [None] * len(operands)
    transposed = replace(
        task,
        operands=tuple(slot for slot, _ in point + seeds),
        results=tuple(slot._replace(port=slot.port.primal) for slot in unknown),
        modes=(*task.modes[:-1], "adjoint" if task.modes[-1] == "tangent" else "tangent"),
    )
    found = _bind(transposed, [values for _, values in point + seeds])
    return [found[slot.port.primal] if slot in unknown else None for slot in task.operands]


def _batch(operands: Sequence[Any], dimensions: Sequence[int | None], *, task: Task) -> tuple[Any, list[int]]:
    pairs = list(zip(operands, dimensions, strict=True))
    size = next(values.shape[at] for values, at in pairs if at is not None)
    batched = replace(
        task,
        axes=(Axis(size), *task.axes),
        operands=tuple(
            slot._replace(has_axis=(at is not None, *slot.has_axis))
            for slot, at in zip(task.operands, dimensions, strict=True)
        ),
        results=tuple(slot._replace(has_axis=(True, *slot.has_axis)) for slot in task.results),
    )
    leading = [jnp.moveaxis(values, at, 0) if at else values for values, at in pairs]
    return _primitive.bind(*leading, task=batched), [0] * len(task.results)


def _prune(is_used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drop the results that nothing reads, and with them the work behind them."""
    # From JAX 0.12 on, a further argument comes before the equation.
    equation = rest[-1]
    if not any(is_used):
        return [False] * len(equation.invars), None
    task = equation.params["task"]
    results = tuple(slot for slot, used in zip(task.results, is_used, strict=True) if used)
    outvars = [variable for variable, used in zip(equation.outvars, is_used, strict=True) if used]
    pruned = equation.replace(outvars=outvars, params={"task": replace(task, results=results)})
    return [True] * len(equation.invars), pruned


def _bind(task: Task, operands: Sequence[Any]) -> Arrays:
    results = _primitive.bind(*operands, task=task)
    return {slot.port: values for slot, values in zip(task.results, results, strict=True)}


_primitive: Primitive = Primitive("gasjax_kernel")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(_result_types)
mlir.register_lowering(_primitive, _lower)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
partial_eval.dce_rules[_primitive] = _prune
