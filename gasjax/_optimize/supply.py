"""The injections that a plan has to carry."""

import jax
import jax.numpy as jnp

from gasjax._network.balance import Balance, balance
from gasjax._network.network import Network
from gasjax._reduction.layout import layout_of


def planned_injection(net: Network) -> Balance:
    """The balancing rule. In a part with no entry at all, a lone node with a pressure setpoint supplies."""
    layout = layout_of(net._topology)
    part, injection = layout.part, net.injection_kg_s

    def total(values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values.astype(float), part, layout.part_count)[part]

    held = ~jnp.isnan(net.setpoint_pressure_bar) & (injection == 0)
    supplies = held & (total(held) == 1) & (total(injection > 0) == 0)
    return balance(injection - jnp.where(supplies, total(injection), 0.0), part, layout.part_count)
