"""Each node's offset of potential from its reference, and the interval that the limits leave a reference."""

from typing import NamedTuple

import jax.numpy as jnp

from gasjax._flow.equations import signed_pressure
from gasjax._model.data import Data, gas_of, node_scale, pressure_range
from gasjax._model.regions import max_in
from gasjax._model.solution import ByNode
from gasjax._physics.gas import potential
from gasjax._reduction.base_flows import passive_state


class PipeLoads(NamedTuple):
    injection: ByNode  # with the links' flows
    reference: ByNode


class Offsets(NamedTuple):
    offset: ByNode
    interval: ByNode  # of the node's reference, in bar


def offsets_and_intervals(data: Data, loads: PipeLoads) -> Offsets:
    is_node, gas, scale = data.structure.is_node, gas_of(data), node_scale(data)
    reference = jnp.where(is_node, loads.reference, jnp.arange(len(is_node)))
    no_links, typical = jnp.zeros_like(data.structure.regulates), gas.reference_pressure_bar**2
    state = passive_state(data, no_links, reference == jnp.arange(len(is_node)), loads.injection, typical)
    offset = state.potential - state.potential[reference]
    lowest, highest = (scale * potential(gas, limit) - offset for limit in pressure_range(data))
    ends = (
        jnp.stack([jnp.maximum(max_in(reference, lowest), 0.0), -max_in(reference, -highest)], axis=1)
        / scale[:, None]
    )
    return Offsets(offset, jnp.where(jnp.isinf(ends) | (ends == 0), ends, signed_pressure(gas, ends)))
