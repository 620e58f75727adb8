"""Reading a `Network` that `jax.grad` has filled with derivatives."""

from collections.abc import Callable, Mapping
from math import nan
from typing import Any

import jax.numpy as jnp
import numpy as np

from gasjax._network.schema import ATTRIBUTES, FEATURE_FLAGS
from gasjax._network.topology import Topology
from gasjax._network.values import is_traced
from gasjax._physics.gas import NAMED_LAWS

# The flags of laws. Those of limits are left out, because a limit that is not set truly has no effect.
_LAW_FLAGS = ("has_link_drag", "has_energy_loads", "mixes_gases")
_FLAG_OF = {name: flag for flag in _LAW_FLAGS for name in FEATURE_FLAGS[flag]}
_RIVALS = [
    [item.name for item in ATTRIBUTES if item.table == table and item.group == group]
    for table, group in (("pipes", "friction"), ("stations", "target"), ("control_valves", "target"))
]


def is_left_out(topology: Topology, name: str) -> bool:
    """Whether the network's programs do without the law that this attribute belongs to."""
    if name == "flow_exponent":
        return topology.is_quadratic
    if name == "compressibility_slope_per_bar":
        return topology.gas_law == "constant" or topology.gas_law in NAMED_LAWS
    return name in _FLAG_OF and not getattr(topology, _FLAG_OF[name])


def if_gradient(numbers: Mapping[str, Any], of_gradient: Callable[[], Any], of_network: Any) -> Any:
    """One of two values, by whether `numbers` are derivatives.

    A network gives at most one of a pipe's resistance, roughness and friction factor. A gradient has no NaN
    to leave the others out with.
    """
    rivals = next(([numbers[name] for name in names] for names in _RIVALS if names[0] in numbers), None)
    if rivals is None:
        return of_network
    if not is_traced(rivals):
        has_gaps = any(np.isnan(np.asarray(values)).any() for values in rivals)
        return of_network if has_gaps or not rivals[0].size else of_gradient()
    if not is_traced(of_network):
        return of_network
    return jnp.where(jnp.isnan(sum(rivals)).any(), of_network, of_gradient())


def unknown_if_gradient(numbers: Mapping[str, Any], values: Any) -> Any:
    """NaN in place of the zero that a gradient has for a law which was left out."""
    return if_gradient(numbers, lambda: np.full(values.shape, nan), values)
