"""Setpoints as limits of a plan. Bounds, derivatives and the check then need to know nothing of them."""

import jax.numpy as jnp

from gasjax._model.data import Data, links_of
from gasjax._model.stations import is_working
from gasjax._physics.pipe import given_or
from gasjax._physics.station import REVERSE
from gasjax._physics.types import Mask, Values


def with_setpoints_as_limits(data: Data, is_entry: Mask) -> Data:
    """An entry without an upper limit cannot pass its pressure setpoint, and `hold=` keeps setpoints.

    A kept setpoint outside its element's own limits leaves an empty range, and so no plan.
    """
    setpoint, highest = data["nodes.setpoint_pressure_bar"], data["nodes.pressure_max_bar"]
    highest = jnp.where(is_entry & (highest == jnp.inf), given_or(setpoint, jnp.inf), highest)
    is_kept, mode = data["links.is_kept"] != 0, links_of(data).mode

    def kept(key: str) -> Values:
        return jnp.where(is_kept & is_working(mode), data[f"links.setpoint_{key}"], jnp.nan)

    suction, discharge = (data[f"links.{side}_node"] for side in ("suction", "discharge"))
    # A reversed station has its suction at `to`. A remote node stays where it is.
    (tail, head), is_turned = data.structure.link_ends, mode == REVERSE
    turned = jnp.where(is_turned, head, suction), jnp.where(is_turned & (discharge == head), tail, discharge)
    at_nodes = jnp.concatenate(turned).astype(int)
    of_links = jnp.concatenate([kept("suction_bar"), kept("discharge_bar")])
    own = jnp.where(data["nodes.is_kept"] != 0, setpoint, jnp.nan)
    floor = given_or(own, -jnp.inf).at[at_nodes].max(given_or(of_links, -jnp.inf))
    ceiling = given_or(own, jnp.inf).at[at_nodes].min(given_or(of_links, jnp.inf))

    def at_least(column: str, value: Values) -> Values:
        return jnp.where(value >= data[column], value, data[column])

    def at_most(column: str, value: Values) -> Values:
        return jnp.where(value <= data[column], value, data[column])

    # In reverse, `flow_min_kg_s` counts backward, and the least flow in bypass is the limit on that side.
    flow = kept("flow_kg_s")
    backward = jnp.where(is_turned, flow, jnp.nan)
    return data.with_numbers(
        {
            "nodes.pressure_min_bar": at_least("nodes.pressure_min_bar", floor),
            "nodes.pressure_max_bar": jnp.where(ceiling <= highest, ceiling, highest),
            "links.ratio_min": at_least("links.ratio_min", kept("ratio")),
            "links.ratio_max": at_most("links.ratio_max", kept("ratio")),
            "links.flow_min_kg_s": at_least("links.flow_min_kg_s", jnp.where(is_turned, -flow, flow)),
            "links.flow_max_kg_s": at_most("links.flow_max_kg_s", jnp.where(is_turned, jnp.nan, flow)),
            "links.bypass_flow_min_kg_s": given_or(backward, data["links.bypass_flow_min_kg_s"]),
            "links.modes": jnp.where(is_kept, 1 << mode, data["links.modes"]),
        }
    )
