"""The balancing rule: what happens when supply and demand differ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gasjax._physics.types import Codes, HostIndex, Mask, Values

ROUNDING_SHARE = 1e-3
# Sums of loads that cancel exactly on paper still leave this much, in kg/s.
_NEGLIGIBLE = 1e-9


class Balance(NamedTuple):
    injection: Values  # for each node
    surplus: Values  # for each part, before balancing
    within_rounding: Mask  # for each part


def is_rounding(surplus: Any, supply: Any) -> Any:
    """Whether a part's entries take up its surplus. Otherwise only a held pressure can. NumPy or JAX."""
    return abs(surplus) <= ROUNDING_SHARE * supply + _NEGLIGIBLE


def balance(injection: Values, part: HostIndex | Codes, part_count: int) -> Balance:
    """Take each part's surplus from its entries, in proportion to what they supply."""
    entries = jnp.where(injection > 0, injection, 0.0)
    supply = jax.ops.segment_sum(entries, part, part_count)
    surplus = jax.ops.segment_sum(injection, part, part_count)
    excess_share = surplus / jnp.where(supply > 0, supply, 1.0)
    return Balance(injection - entries * excess_share[part], surplus, is_rounding(surplus, supply))
