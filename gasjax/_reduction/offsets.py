"""Each node's offset of potential from its reference, and the interval that the limits leave a reference."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gasjax._flow.equations import signed_pressure
from gasjax._model.data import Data, gas_of, node_scale, pressure_range
from gasjax._model.limits import Range
from gasjax._model.solution import ByNode
from gasjax._physics.gas import potential
from gasjax._physics.types import Codes, Values
from gasjax._reduction.base_flows import passive_state


class PipeLoads(NamedTuple):
    injection: ByNode  # with the links' flows
    reference: ByNode


class Offsets(NamedTuple):
    offset: ByNode
    interval: ByNode  # of the node's reference, in bar


def reference_interval(limits: Range, offset: Values, group: Codes, count: int) -> Range:
    """The potentials of each group's reference at which all its nodes are within their `limits`.

    A node's potential is that of its reference plus its `offset`. An infinite limit is none.
    """
    lower = jnp.where(jnp.isfinite(limits.lower), limits.lower - offset, -jnp.inf)
    upper = jnp.where(jnp.isfinite(limits.upper), limits.upper - offset, jnp.inf)
    return Range(jax.ops.segment_max(lower, group, count), -jax.ops.segment_max(-upper, group, count))


def potential_range(data: Data) -> Range:
    """Each node's limits as scaled potentials."""

    def scaled(limit: Values) -> Values:
        # Infinity stays out of the product, where it would make a derivative NaN.
        is_finite = jnp.isfinite(limit)
        finite = node_scale(data) * potential(gas_of(data), jnp.where(is_finite, limit, 0.0))
        return jnp.where(is_finite, finite, jnp.inf)

    return Range._make(map(scaled, pressure_range(data)))


def offsets_and_intervals(data: Data, loads: PipeLoads) -> Offsets:
    is_node, gas, scale = data.structure.is_node, gas_of(data), node_scale(data)
    reference = jnp.where(is_node, loads.reference, jnp.arange(len(is_node)))
    no_links, typical = jnp.zeros_like(data.structure.regulates), gas.reference_pressure_bar**2
    state = passive_state(data, no_links, reference == jnp.arange(len(is_node)), loads.injection, typical)
    offset = state.potential - state.potential[reference]
    lowest, highest = reference_interval(potential_range(data), offset, reference, len(reference))
    ends = jnp.stack([jnp.maximum(lowest, 0.0), highest], axis=1)[reference] / scale[:, None]
    return Offsets(offset, jnp.where(jnp.isinf(ends) | (ends == 0), ends, signed_pressure(gas, ends)))
