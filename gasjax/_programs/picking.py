"""Indexing, selecting and summing in NumPy under `grad` without `jit`, where the numbers are known.

JAX compiles every eager operation for each new shape, and again for its derivatives. Setting one element by
its id takes thirty such programs, which cost more than loading the solver. These are one linear primitive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from gasjax._physics.types import HostIndex, HostValues
from gasjax._programs.context import is_tracer, outside_transforms

Shape = tuple[int, ...]


def without_derivatives(values: Any) -> Any:
    """NumPy's array wherever the numbers are known, and else a tracer."""
    if is_tracer(values):
        values = jax.lax.stop_gradient(values)
    return values if is_tracer(values) else np.asarray(values)


def is_nan(values: Any) -> Any:
    values = without_derivatives(values)
    return jnp.isnan(values) if is_tracer(values) else np.isnan(values)


def where(condition: Any, this: Any, otherwise: Any) -> Any:
    """Of floats."""
    if is_tracer(condition):
        return jnp.where(condition, this, otherwise)
    return picked(lambda xp, *choices: xp.where(np.asarray(condition), *choices), this, otherwise)


def picked(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(xp, *arrays)`, with `numpy` or `jax.numpy`. Each of its elements is a copy or a constant."""
    moving = [values for values in arrays if is_tracer(values)]
    if not moving:
        return function(np, *map(np.asarray, arrays))
    if not all(map(_is_known, moving)):
        return function(jnp, *arrays)
    shapes = tuple(values.shape for values in moving)

    def with_labels(sign: float) -> HostValues:
        labels = iter(_split(sign * np.arange(1, _size(shapes) + 1), shapes))
        given = [next(labels) if is_tracer(values) else np.asarray(values) for values in arrays]
        return np.asarray(function(np, *given), dtype=float)

    # An element is a copy if it follows the sign of the labels, and its label tells of what.
    labelled = with_labels(1.0)
    is_copy = labelled > with_labels(-1.0)
    sources = labelled[is_copy].astype(int) - 1
    constants = np.where(is_copy, 0.0, labelled).ravel()
    picks = _Picks(shapes, (labelled.shape,), sources, np.flatnonzero(is_copy), constants)
    return _primitive.bind(*moving, picks=picks)[0]


def summed(values: Any) -> Any:
    """Along the last axis."""
    if not (is_tracer(values) and _is_known(values)):
        return values.sum(axis=-1)
    sources = np.arange(values.size)
    picks = _Picks((values.shape,), (values.shape[:-1],), sources, sources // max(values.shape[-1], 1))
    return _primitive.bind(values, picks=picks)[0]


def _is_known(tracer: Any) -> bool:
    return tracer.dtype == np.float64 and not is_tracer(without_derivatives(tracer))


@dataclass(frozen=True, eq=False)
class _Picks:
    """Each source is added to its target. Both count through their arrays, flat and end to end."""

    inputs: tuple[Shape, ...]
    outputs: tuple[Shape, ...]
    sources: HostIndex
    targets: HostIndex
    constants: HostValues | float = 0.0

    def lead(self, operands: Sequence[Any]) -> Shape:
        """The axes that `vmap` has put before those of every array."""
        return operands[0].shape[: operands[0].ndim - len(self.inputs[0])]

    def apply(self, xp: Any, operands: Sequence[Any]) -> list[Any]:
        lead = self.lead(operands)
        pairs = zip(operands, self.inputs, strict=True)
        flat = xp.concatenate([values.reshape(*lead, prod(shape)) for values, shape in pairs], axis=-1)
        result = xp.zeros((*lead, _size(self.outputs))) + self.constants
        if xp is np:
            np.add.at(result.T, self.targets, flat.T[self.sources])
        else:
            result = result.at[..., self.targets].add(flat[..., self.sources])
        return _split(result, self.outputs)


def _size(shapes: Sequence[Shape]) -> int:
    return sum(map(prod, shapes))


def _split(flat: Any, shapes: Sequence[Shape]) -> list[Any]:
    parts = []
    start = 0
    for shape in shapes:
        parts.append(flat[..., start : start + prod(shape)].reshape((*flat.shape[:-1], *shape)))
        start += prod(shape)
    return parts


def _run(*operands: Any, picks: _Picks) -> list[Any]:
    with outside_transforms():
        return jax.device_put(picks.apply(np, [np.asarray(values) for values in operands]))


def _result_types(*operands: Any, picks: _Picks) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray((*picks.lead(operands), *shape), np.float64) for shape in picks.outputs]


def _dense(rates: Sequence[Any]) -> list[Any]:
    def is_zero(rate: Any) -> bool:
        return type(rate) is ad.Zero

    return [np.zeros(rate.aval.shape) if is_zero(rate) else rate for rate in rates]


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, picks: _Picks) -> tuple[Any, Any]:
    linear = _Picks(picks.inputs, picks.outputs, picks.sources, picks.targets)
    return _primitive.bind(*operands, picks=picks), _primitive.bind(*_dense(tangents), picks=linear)


def _transpose(cotangents: Sequence[Any], *operands: Any, picks: _Picks) -> list[Any]:
    backward = _Picks(picks.outputs, picks.inputs, picks.targets, picks.sources)
    pairs = zip(operands, _primitive.bind(*_dense(cotangents), picks=backward), strict=True)
    return [cotangent if ad.is_undefined_primal(operand) else None for operand, cotangent in pairs]


def _batch(operands: Sequence[Any], dimensions: Sequence[Any], *, picks: _Picks) -> tuple[Any, list[int]]:
    pairs = list(zip(operands, dimensions, strict=True))
    size = next(values.shape[at] for values, at in pairs if at is not None)
    leading = [batching.bdim_at_front(values, at, size) for values, at in pairs]
    return _primitive.bind(*leading, picks=picks), [0] * len(picks.outputs)


_primitive: Primitive = Primitive("gasjax_pick")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(_result_types)
mlir.register_lowering(_primitive, mlir.lower_fun(lambda *operands, picks: picks.apply(jnp, operands)))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
