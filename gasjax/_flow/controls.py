"""What a simulation holds: the setpoints that are given, and defaults for those that are not."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.equations import (
    Control,
    Equations,
    LinkLaw,
    holds_pressure,
    holds_tail,
    scales_of,
    ties_pressures,
)
from gasjax._linalg.lanes import take
from gasjax._model.data import Data, arc_law, arcs_in_service, gas_of, links_of, node_scale, pressure_range
from gasjax._model.regions import (
    ANCHORED,
    balanced_injection,
    first_best_in,
    live_nodes,
    max_in,
    regions,
    sum_in,
)
from gasjax._model.solution import ByArc, ByEdge, ByLink, ByNode, Cause
from gasjax._model.stations import is_working
from gasjax._model.structure import Structure
from gasjax._physics.derived import given_or_derived
from gasjax._physics.gas import potential
from gasjax._physics.pipe import given_or
from gasjax._physics.station import BYPASS, CLOSED, REVERSE
from gasjax._physics.types import Codes, Mask, Scalar

# A smaller share of the supply than this is the rounding of the sum itself, and not worth a word.
NOTICEABLE_SHARE = 1e-9


class NodeControls(NamedTuple):
    pressure_bar: ByNode  # NaN where none is held
    is_chosen: ByNode  # held for lack of a setpoint, and so not allowed to take up any gas
    is_live: ByNode  # neither spare nor in a dropped island
    injection: ByNode  # after balancing
    spread_share: Scalar  # the largest share of a part's supply that balancing added or took
    cause: Codes


class Controls(NamedTuple):
    mode: ByLink
    control: ByLink
    is_unset: ByLink  # active with no setpoint, so that it holds equal pressures
    is_open: ByLink  # it has left its setpoint, because it has nothing to throttle or to lift
    arc_in_service: ByArc
    is_rigid: ByEdge  # ties its two pressures whatever flows
    nodes: NodeControls


def controls_of(data: Data, may_branch: bool = True) -> Controls:
    """JAX cannot transpose a branch that depends on the scenario, so derivatives go without."""
    mode, control, is_unset = _link_controls(data)
    in_service = jax.lax.stop_gradient(arcs_in_service(data))
    nodes = _node_controls(data, may_branch) if data.passes.defaults else _as_given(data)
    none = jnp.zeros_like(is_unset)
    return with_islands(data, Controls(mode, control, is_unset, none, in_service, none, nodes))


def _as_given(data: Data) -> NodeControls:
    """For a network whose setpoints fix every pressure."""
    return NodeControls(
        pressure_bar=data["nodes.setpoint_pressure_bar"],
        is_chosen=jnp.zeros_like(data.structure.is_node),
        is_live=data.structure.is_node,
        injection=data["nodes.injection_kg_s"],
        spread_share=jnp.zeros(()),
        cause=jnp.array(Cause.NONE, dtype=int),
    )


def _parts_and_zones(data: Data) -> Codes:
    """A part is joined by links that are not closed, and a zone by links that tie their two pressures."""
    structure = data.structure
    mode, control, _ = _link_controls(data)
    in_service = jax.lax.stop_gradient(arcs_in_service(data))
    is_held = ~jnp.isnan(data["nodes.setpoint_pressure_bar"]) | ~structure.is_node
    is_fixed = is_held | held_by_links(structure, mode, control)
    joins = [jnp.concatenate([in_service, links]) for links in (mode != CLOSED, ties_pressures(control))]
    return jax.vmap(partial(regions, structure))(jnp.stack(joins), jnp.stack([is_held, is_fixed]))


def fixes_every_pressure(data: Data) -> Mask:
    """Whether the setpoints need no defaults."""
    return jnp.all(_parts_and_zones(data) == ANCHORED)


def _node_controls(data: Data, may_branch: bool) -> NodeControls:
    found = _parts_and_zones(data)
    defaults = partial(_node_defaults, data, *found)
    if not may_branch:
        return defaults()
    return jax.lax.cond(jnp.all(found == ANCHORED), partial(_as_given, data), defaults)


def defaults_in(controls: Controls, is_node: Mask) -> Codes:
    """One bit for each kind of default that these controls use, and that a notice will tell of."""
    nodes = controls.nodes
    kinds = (
        controls.is_unset,
        nodes.is_chosen,
        nodes.spread_share > NOTICEABLE_SHARE,
        is_node & ~nodes.is_live,
    )
    return jnp.asarray(sum(jnp.any(used) * np.uint8(2**bit) for bit, used in enumerate(kinds)))


def held_by_links(structure: Structure, mode: Codes, control: Codes, counts: Mask | bool = True) -> Mask:
    """The nodes whose pressure a discharge or suction setpoint fixes."""
    node = jnp.where(holds_tail(mode, control), *structure.link_ends)
    return jnp.zeros_like(structure.is_node).at[node].max(holds_pressure(control) & counts)


def with_islands(data: Data, controls: Controls) -> Controls:
    """Nothing flows in a dropped island. This also fills in `is_rigid`."""
    structure, is_live = data.structure, controls.nodes.is_live
    in_service = controls.arc_in_service & take(is_live, structure.arc_ends[0])
    is_cut_off = ~take(is_live, structure.link_ends[0])
    control = jnp.where(is_cut_off, Control.FLOW, controls.control)
    is_rigid = (
        in_service & (arc_law(data).resistance == 0),
        (control <= Control.RATIO) & ~structure.is_resistor,
    )
    return controls._replace(
        mode=jnp.where(is_cut_off, CLOSED, controls.mode),
        control=control,
        is_unset=controls.is_unset & ~is_cut_off,
        arc_in_service=in_service,
        is_rigid=jnp.concatenate(is_rigid),
    )


def trapped_pressure(nodes: NodeControls) -> Scalar:
    """The network's pressure, which a part keeps when the links round it shut."""
    return jnp.max(given_or(nodes.pressure_bar, 0.1))


def _link_controls(data: Data) -> tuple[Codes, Codes, Mask]:
    links = links_of(data)
    active = links.regulates & is_working(links.mode)
    control = jnp.where(links.mode == CLOSED, Control.FLOW, Control.EQUAL)
    for key, held in (
        ("ratio", Control.RATIO),
        ("discharge_bar", Control.DISCHARGE),
        ("suction_bar", Control.SUCTION),
        ("flow_kg_s", Control.FLOW),
    ):
        control = jnp.where(active & ~jnp.isnan(data[f"links.setpoint_{key}"]), held, control)
    is_unset = active & (control == Control.EQUAL)
    may_bypass = jnp.isnan(data["links.setpoint_mode"]) & (links.allowed[:, BYPASS] | _burns_when_idle(data))
    return jnp.where(is_unset & may_bypass, BYPASS, links.mode), control.astype(int), is_unset


def _burns_when_idle(data: Data) -> Mask:
    """The stations that would burn fuel only to hold equal pressures. Without a setpoint, they stand."""
    keys = ("idle_fuel_kw", "inlet_loss_bar", "outlet_loss_bar", "inlet_drag_factor", "outlet_drag_factor")
    burns = sum(data[f"links.{key}"] for key in keys) > 0
    if data.structure.staging is not None:
        burns |= data.structure.staging.column >= 0
    return data.structure.is_station & burns


def _node_defaults(data: Data, part: Codes, zone: Codes) -> NodeControls:
    """Balance each part that holds no node's pressure, and choose a pressure in each of its open zones."""
    given, injection = data["nodes.setpoint_pressure_bar"], data["nodes.injection_kg_s"]
    is_supplied = part == ANCHORED
    is_live = live_nodes(data, part, is_supplied)
    balanced, is_fixed = balanced_injection(data, injection, part, is_live), (zone == ANCHORED) | ~is_live

    # The largest entry that has an upper limit is chosen, or else the node with the tightest one.
    lowest, highest = pressure_range(data)
    merit = jax.lax.stop_gradient(jnp.where((injection > 0) & (highest < jnp.inf), injection, -highest))
    is_chosen = first_best_in(zone, merit) & ~is_fixed & ~is_supplied

    # A part that is cut off and unloaded keeps the gas it had: the network's pressure, within its limits.
    is_loaded = sum_in(part, injection != 0) > 0
    elsewhere = jnp.max(jnp.where(is_chosen & is_loaded & (highest < jnp.inf), highest, given_or(given, 0.0)))
    least = max_in(zone, lowest)
    trapped = jnp.where(elsewhere < least, least, elsewhere)
    choice = jnp.where(~is_loaded & (elsewhere > 0) & (trapped < highest), trapped, highest)

    is_open = ~is_fixed & (is_supplied | (is_chosen & (choice == jnp.inf)))
    is_unbalanced = ~is_supplied & ~balanced.within_rounding
    cause = jnp.where(jnp.any(is_open), Cause.OPEN_PRESSURE, Cause.NONE)
    is_spread = ~is_supplied & (~is_unbalanced | data.laws.has_varying_loads)
    spread = jnp.where(is_spread, balanced.injection, injection)
    share = jnp.where(is_live, jnp.abs(spread - injection), 0.0) / jnp.where(injection > 0, injection, 1.0)
    if data.drawn is not None:
        # Without a held pressure, the entries supply the stations' fuel in proportion.
        entries = jnp.where(is_spread & (spread > 0), spread, 0.0)
        supply = sum_in(part, entries)
        spread += entries * sum_in(part, data.drawn) / jnp.where(supply > 0, supply, 1.0)
    return NodeControls(
        pressure_bar=jnp.where(is_chosen & ~is_open, given_or_derived(given, choice), given),
        is_chosen=is_chosen & ~is_open,
        is_live=is_live,
        injection=spread,
        spread_share=jax.lax.stop_gradient(jnp.max(share)),
        cause=jnp.where(jnp.any(is_unbalanced) | ~jnp.any(is_live), Cause.IMBALANCE, cause).astype(int),
    )


def equations_of(data: Data, controls: Controls) -> Equations:
    gas, scale, links, law = gas_of(data), node_scale(data), links_of(data), arc_law(data)
    control, nodes = controls.control, controls.nodes

    def setpoint(key: str, holds: Mask, otherwise: float) -> jax.Array:
        return jnp.where(holds, data[f"links.setpoint_{key}"], otherwise)

    is_held = ~jnp.isnan(nodes.pressure_bar)
    held = scale * potential(gas, jnp.where(is_held, nodes.pressure_bar, trapped_pressure(nodes)))
    held_bar = setpoint("discharge_bar", control == Control.DISCHARGE, 0.0)
    held_bar += setpoint("suction_bar", control == Control.SUCTION, 0.0)
    scale_from, scale_to = (take(scale, ends) for ends in data.structure.link_ends)
    link_law = LinkLaw(
        gas=gas,
        is_resistor=links.is_resistor if data.passes.fixed_losses else None,
        is_reversed=(controls.mode == REVERSE) & ~links.is_resistor,
        scale_from=scale_from,
        scale_to=scale_to,
        ratio=setpoint("ratio", (control == Control.RATIO) & ~controls.is_open, 1.0),
        losses=links.losses,
        fixed_loss_bar=jnp.where(links.is_resistor, links.drop_max, 0.0),
        held=potential(gas, held_bar),
        flow=setpoint("flow_kg_s", (control == Control.FLOW) & is_working(controls.mode), 0.0),
    )
    injection = jnp.where(
        is_held, 0.0, nodes.injection if data.drawn is None else nodes.injection - data.drawn
    )
    highest = jnp.max(jnp.concatenate([jnp.where(is_held, held, 1e-2), scale_to * link_law.held]))
    load = jnp.sum(jnp.abs(injection)) + jnp.sum(jnp.abs(link_law.flow))
    scales = scales_of(law, highest, load, data.structure.is_node)
    held = jnp.where(nodes.is_live, held, scales.potential)
    weight = data.mixed and data.mixed.extra_weight
    is_held |= ~nodes.is_live
    return Equations(
        law, controls.arc_in_service, link_law, injection, is_held, held, scales, weight, data.usual_flow
    )
