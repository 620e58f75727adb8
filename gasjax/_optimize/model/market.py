"""Which injections a plan chooses in one scenario, within what ranges, and what they cost.

A free injection is an edge from a ground node, with a variable of its own. Entries that follow in proportion
share one variable. `optimize/posing.py` names the nodes that may be either, for all scenarios at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gasjax._model.data import Data
from gasjax._model.regions import sum_in
from gasjax._model.stations import fuel_nodes
from gasjax._physics.derived import given_or_derived
from gasjax._physics.types import Codes, Mask, Values

SECONDS_PER_HOUR = 3600.0
# Ranges that meet the demand on paper may miss it by this much, in kg/s.
_NEGLIGIBLE = 1e-9


class Market(NamedTuple):
    """By node. The range of a node that is not free is its injection."""

    injection: Values  # balanced, and within the ranges if they allow that
    lower: Values
    upper: Values
    share: Values  # of what the followers of its part make up
    is_balanced: Mask


def ranges_of(data: Data) -> tuple[Values, Values, Mask]:
    """The two ends, and whether they say more than the load does."""
    load = data["nodes.injection_kg_s"]
    low, high = (given_or_derived(data[f"nodes.injection_{side}_kg_s"], load) for side in ("min", "max"))
    return low, high, (low != load) | (high != load)


def loads_that_trade(data: Data) -> Values:
    """Only the signs count: a node without a load is an entry or an exit if its range makes it one."""
    (_, high, has_range), load = ranges_of(data), data["nodes.injection_kg_s"]
    is_open = has_range & (load == 0) & (data["network.dispatches"] != 0)
    return jnp.where(is_open, jnp.where(high > 0, 1.0, -1.0), load)


def supplies_itself(data: Data, part: Codes) -> Mask:
    """A part with a free supply and ranges that can balance needs no held pressure, so it is no island."""
    low, high, has_range = jax.lax.stop_gradient(ranges_of(data))
    has_supply = (data["network.dispatches"] != 0) & (sum_in(part, has_range & (high > 0)) > 0)
    trades = has_supply & (sum_in(part, low < 0) > 0)
    return trades & (sum_in(part, low) <= _NEGLIGIBLE) & (sum_in(part, high) >= -_NEGLIGIBLE)


def market_of(data: Data, part: Codes, is_live: Mask, fixed: Values, is_balanced: Mask) -> Market:
    """`fixed` and `is_balanced` are what the balancing rule gives where nothing is free."""

    def count(mask: Mask) -> Values:
        return sum_in(part, mask)

    given = jnp.where(is_live, data["nodes.injection_kg_s"], 0.0)
    (low, high, has_range), is_target = ranges_of(data), (data["nodes.is_target"] != 0) & is_live
    is_held = ~jnp.isnan(data["nodes.setpoint_pressure_bar"]) & is_live & ~is_target
    is_dispatched = (data["network.dispatches"] != 0) & has_range & is_live & ~is_target
    gives = (fixed > 0) | ((fixed == 0) & (low >= 0) & (high > 0))
    if data.laws.mixes_gases:
        gives |= (fixed == 0) & ~jnp.isnan(data["nodes.gas_molar_mass_kg_kmol"])
    lower = jnp.where(is_target, jnp.where(gives, 0.0, -jnp.inf), jnp.where(is_dispatched, low, given))
    upper = jnp.where(is_target, jnp.where(gives, jnp.inf, 0.0), jnp.where(is_dispatched, high, given))

    def can_balance() -> Mask:
        least, most = (sum_in(part, jax.lax.stop_gradient(end)) for end in (lower, upper))
        return (least <= _NEGLIGIBLE) & (most >= -_NEGLIGIBLE) & (count(lower > upper) == 0)

    # Nodes that hold a pressure are free where the loads do not say what each of them supplies.
    is_unbounded = is_held & (jnp.isinf(low) | jnp.isinf(high))
    is_unsettled = (count(is_held) > 1) & (~is_balanced | (count(is_unbounded) > 1))
    is_freed = jnp.where(count(is_dispatched) > 0, ~can_balance(), is_unsettled) & is_held & ~is_dispatched
    lower = jnp.where(is_freed, jnp.where(has_range, low, -jnp.inf), lower)
    upper = jnp.where(is_freed, jnp.where(has_range, high, jnp.inf), upper)
    is_open, is_free = count(is_dispatched | is_freed) > 0, is_dispatched | is_freed | is_target

    # Where nothing else is free, the entries follow the target's load. The fuel that stations draw comes
    # from a lone node that holds a pressure, as in `simulate`, or else from the entries too.
    has_target, entries = count(is_target) > 0, jnp.where(is_target | (fixed < 0), 0.0, fixed)
    # So does what the exits in energy need of their mixture, which is known only once there is a plan.
    varies = data.laws.has_varying_loads and count(data["nodes.injection_mw"] < 0) > 0
    follows = ~is_open & (has_target | varies | (count(fuel_nodes(data)) > 0))
    is_slack = (count(is_held) == 1) & (~has_target | (sum_in(part, entries) == 0))
    weight = jnp.where(follows, jnp.where(is_slack, 1.0 * is_held, entries), 0.0)
    total = sum_in(part, weight)
    share = weight / jnp.where(total > 0, total, 1.0)

    start = jnp.where(is_open | is_slack, given, fixed)
    start = jnp.where(follows | is_open, start, fixed)
    start = jnp.where(is_free, jax.lax.stop_gradient(jnp.clip(start, lower, upper)), start)
    surplus = sum_in(part, start)
    room = jnp.clip(jnp.where(surplus > 0, start - lower, upper - start), 0.0, jnp.abs(surplus))
    room = jax.lax.stop_gradient(jnp.where(is_free, room + _NEGLIGIBLE, 0.0))
    by_room = room / jnp.maximum(sum_in(part, room), _NEGLIGIBLE)
    injection = start - surplus * jnp.where(total > 0, share, by_room)

    is_balanced = jnp.where(is_open, can_balance() | varies, is_balanced | (has_target & (total > 0)))
    # Where the whole network is traced, the host may not have foreseen a node that has to move.
    is_missing = (is_free & (data["nodes.may_be_chosen"] == 0)) | (
        (share > 0) & (data["nodes.may_follow"] == 0)
    )
    ends = (jnp.where(is_free, end, injection) for end in (lower, upper))
    return Market(injection, *ends, share, is_balanced & ~is_missing)  # type: ignore[arg-type, call-arg]


def costs_of(data: Data, market: Market | None) -> tuple[Values, Values]:
    """The objective's weights: for each node per kg/s that it injects, and for each link per kW of fuel."""
    is_cost = data["network.minimises_cost"]
    of_gas = is_cost * SECONDS_PER_HOUR * data["nodes.price_per_kg"]
    if market is not None:
        of_gas += data["nodes.is_target"] * jnp.where(market.upper > 0, -1.0, 1.0)
    return of_gas, is_cost * data["links.fuel_price_per_kwh"] + data["network.minimises_fuel"]
