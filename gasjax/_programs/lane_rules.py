"""How each of JAX's array primitives works on operands that have lanes along a last axis."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from gasjax._programs import routine
from gasjax._programs.serial import serial_loop
from gasjax._programs.target import target_platform


class Operand(NamedTuple):
    value: Any
    has_lanes: bool


Rule = Callable[[JaxprEqn, Sequence[Operand], int], list[Any] | None]
"""From a step, its operands and the number of lanes to its results, or to None where it does not apply."""


@jax.jit
def in_any_scenario(is_needed: jax.Array) -> jax.Array:
    """One answer for all scenarios that are solved together, so that a branch or a loop on it stays one."""
    return _any_under_vmap(is_needed)


@jax.custom_batching.custom_vmap
def _any_under_vmap(is_needed: jax.Array) -> jax.Array:
    return is_needed


@_any_under_vmap.def_vmap
def _over_scenarios(size: int, batched: list[bool], is_needed: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_scenario(jnp.any(is_needed)), False


def type_of(variable: Any) -> Any:
    """The shape and dtype of a traced function's variable."""
    return variable.aval


def bind(step: JaxprEqn, values: Sequence[Any], **changes: Any) -> list[Any]:
    """The step's primitive on these values, with some of its parameters changed."""
    primitive = step.primitive
    # Shardings are those of the shapes without lanes.
    changes |= {name: None for name in ("sharding", "out_sharding") if name in step.params}
    with step.ctx.manager:
        results = primitive.bind(*values, **primitive.get_bind_params(step.params | changes))
    return results if primitive.multiple_results else [results]


def widened(operand: Operand, lanes: int) -> Any:
    """The array with lanes, which repeat it if it had none."""
    if operand.has_lanes:
        return operand.value
    shape = np.shape(operand.value)
    return lax.broadcast_in_dim(operand.value, (*shape, lanes), range(len(shape)))


def _elementwise(step: JaxprEqn, operands: Sequence[Operand], lanes: int) -> list[Any]:
    shape = (*type_of(step.outvars[0]).shape, lanes)
    takes_scalars = step.primitive.name != "select_n"

    def to_shape(operand: Operand) -> Any:
        own = np.shape(operand.value)
        if own == shape and operand.has_lanes or (takes_scalars and not own):
            return operand.value
        axes = [*range(len(own) - operand.has_lanes), *([len(shape) - 1] if operand.has_lanes else [])]
        return lax.broadcast_in_dim(operand.value, shape, axes)

    return bind(step, list(map(to_shape, operands)))


def _with_parameters(changes: Callable[[dict[str, Any], int], dict[str, Any]]) -> Rule:
    """The rule of a primitive whose operands all get lanes, and whose parameters then change in this way."""

    def rule(step: JaxprEqn, operands: Sequence[Operand], lanes: int) -> list[Any]:
        return bind(step, [widened(operand, lanes) for operand in operands], **changes(step.params, lanes))

    return rule


def _broadcast(given: dict[str, Any], lanes: int) -> dict[str, Any]:
    axes = (*given["broadcast_dimensions"], len(given["shape"]))
    return {"shape": (*given["shape"], lanes), "broadcast_dimensions": axes}


def _slice(given: dict[str, Any], lanes: int) -> dict[str, Any]:
    return {
        "start_indices": (*given["start_indices"], 0),
        "limit_indices": (*given["limit_indices"], lanes),
        "strides": given["strides"] and (*given["strides"], 1),
    }


def _reshape(given: dict[str, Any], lanes: int) -> dict[str, Any]:
    order = given["dimensions"]
    return {"new_sizes": (*given["new_sizes"], lanes), "dimensions": order and (*order, len(order))}


def _transpose(given: dict[str, Any], _: int) -> dict[str, Any]:
    return {"permutation": (*given["permutation"], len(given["permutation"]))}


def _pad(step: JaxprEqn, operands: Sequence[Operand], _: int) -> list[Any] | None:
    values, filler = operands
    if filler.has_lanes:
        return None
    return bind(
        step, [values.value, filler.value], padding_config=(*step.params["padding_config"], (0, 0, 0))
    )


def _corner(indices: Sequence[Operand]) -> list[Any] | None:
    """Where a dynamic slice starts, if that is the same in all lanes."""
    if not indices or any(index.has_lanes for index in indices):
        return None
    return [*(index.value for index in indices), np.zeros((), jnp.result_type(indices[0].value))]


def _dynamic_slice(step: JaxprEqn, operands: Sequence[Operand], lanes: int) -> list[Any] | None:
    values, *indices = operands
    if (corner := _corner(indices)) is None:
        return None
    return bind(step, [values.value, *corner], slice_sizes=(*step.params["slice_sizes"], lanes))


def _dynamic_update(step: JaxprEqn, operands: Sequence[Operand], lanes: int) -> list[Any] | None:
    values, update, *indices = operands
    if (corner := _corner(indices)) is None:
        return None
    return bind(step, [widened(values, lanes), widened(update, lanes), *corner])


def _unknown(indices: Any) -> Any:
    """Given constant indices, XLA would work out an accelerator's many equal lanes while it compiles."""
    return indices if target_platform() == "cpu" else lax.optimization_barrier(indices)


def _gather(step: JaxprEqn, operands: Sequence[Operand], lanes: int) -> list[Any] | None:
    values, indices = operands
    if indices.has_lanes:
        return None
    numbers = step.params["dimension_numbers"]
    return bind(
        step,
        [values.value, _unknown(indices.value)],
        dimension_numbers=numbers._replace(offset_dims=(*numbers.offset_dims, type_of(step.outvars[0]).ndim)),
        slice_sizes=(*step.params["slice_sizes"], lanes),
    )


def _scatter(step: JaxprEqn, operands: Sequence[Operand], lanes: int) -> list[Any] | None:
    values, indices, updates = operands
    if indices.has_lanes:
        return None
    numbers = step.params["dimension_numbers"]
    window = (*numbers.update_window_dims, type_of(step.invars[2]).ndim)
    arrays = [widened(values, lanes), _unknown(indices.value), widened(updates, lanes)]
    return bind(step, arrays, dimension_numbers=numbers._replace(update_window_dims=window))


def _reduce(step: JaxprEqn, operands: Sequence[Operand], lanes: int) -> list[Any]:
    """On a CPU, XLA's own reduction would walk down each lane in turn. This one takes whole rows."""
    values = operands[0].value
    axes = tuple(step.params["axes"])
    count = prod(values.shape[axis] for axis in axes)
    if not routine.is_available() or count <= _FEW_ROWS or lanes == 1:
        return bind(step, [values])
    rows = jnp.moveaxis(values, axes, range(len(axes))).reshape(count, *type_of(step.outvars[0]).shape, lanes)
    combine = _COMBINING[step.primitive.name]

    def with_row(row: Any, total: Any) -> Any:
        return combine(
            total, lax.dynamic_index_in_dim(rows, row, keepdims=False, allow_negative_indices=False)
        )

    return [serial_loop(np.uint32(1), np.uint32(count), with_row, rows[0])]


def _by_lapack(step: JaxprEqn, operands: Sequence[Operand], lanes: int) -> list[Any] | None:
    """One matrix after another.

    Given several, jaxlib hands them to XLA's threads and waits. It does so on one of those threads, so as
    many programs at once as there are cores wait for each other for good.
    """
    if target_platform() != "cpu":
        return None

    def one_lane(own: list[Any]) -> list[Any]:
        given = iter(own)
        return bind(step, [next(given) if operand.has_lanes else operand.value for operand in operands])

    in_front = [jnp.moveaxis(operand.value, -1, 0) for operand in operands if operand.has_lanes]
    return [jnp.moveaxis(result, 0, -1) for result in lax.map(one_lane, in_front)]


_FEW_ROWS = 4
_COMBINING = {
    "reduce_sum": lax.add,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
}
_ELEMENTWISE = """abs add add_any and convert_element_type copy copy_p cos div eq exp exp2 expm1 floor ge gt
    integer_pow is_finite le log log1p lt max min mul ne neg not or pow rem rsqrt select_n shift_left
    shift_right_arithmetic sign sin sqrt square stop_gradient sub tanh xla_metadata_value xor"""
# Their parameters count axes from the front, so they stay as they are.
_ALONG_AN_AXIS = "argmax argmin concatenate cumprod cumsum rev split squeeze stack unstack"

RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_ALONG_AN_AXIS.split(), _with_parameters(lambda given, lanes: {})),
    **dict.fromkeys(_COMBINING, _reduce),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-max", "scatter-min"), _scatter),
    "broadcast_in_dim": _with_parameters(_broadcast),
    "slice": _with_parameters(_slice),
    "reshape": _with_parameters(_reshape),
    "transpose": _with_parameters(_transpose),
    "tile": _with_parameters(lambda given, lanes: {"reps": (*given["reps"], 1)}),
    **dict.fromkeys(("lu", "cholesky", "triangular_solve"), _by_lapack),
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
}
