"""First ranges for the flows and potentials of a merged network, by interval propagation."""

from math import inf
from typing import NamedTuple

import numpy as np

from gasjax._optimize.switching.merging import Merged
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, MODE_COUNT, REVERSE
from gasjax._physics.types import HostValues

# Ten times what a plan may exceed a limit by, in bar and in kg/s.
MARGIN = 1e-5
_ROUNDS = 4
_LARGEST_FLOW = 1e9


class Ranges(NamedTuple):
    """Each array has two rows, lowest and highest. All are finite."""

    flow: HostValues  # of each series
    potential: HostValues  # of each group
    limit: HostValues  # on each group's potential, by the pressure limits of its nodes alone
    holds_all_plans: bool  # false where a missing limit had to be made up


def mode_flows(merged: Merged) -> HostValues:
    """(2, links, modes): the least and the greatest flow."""
    links = merged.model.links
    limits = np.zeros((2, len(links.flow_min), MODE_COUNT))
    limits[:, :, ACTIVE] = links.flow_min, links.flow_max
    limits[:, :, BYPASS] = links.bypass_flow_min, links.flow_max
    limits[:, :, REVERSE] = links.bypass_flow_min, np.minimum(links.flow_max, 0.0)
    return limits


def first_ranges(merged: Merged) -> Ranges | None:
    """None shows that there is no plan."""
    model, laws = merged.model, merged.laws
    pressure = np.array([np.maximum(model.pressure_min - MARGIN, 0.0), model.pressure_max + MARGIN])
    limit = _of_groups(merged, model.node_scale * laws.gas.potential(pressure))
    by_mode, allowed = mode_flows(merged), model.links.allowed
    lowest = np.concatenate([model.arc_flow_min, np.where(allowed, by_mode[0], inf).min(axis=1)])
    highest = np.concatenate([model.arc_flow_max, np.where(allowed, by_mode[1], -inf).max(axis=1)])
    flow = np.array([[-inf], [inf]]).repeat(merged.series_count, axis=1)
    flow[:, 0] = 0.0
    potential = limit.copy()
    # Infinite ranges meet in differences. `fmin` and `fmax` pass over the NaN that comes of it.
    with np.errstate(invalid="ignore", divide="ignore"):
        _narrow_flows(merged, flow, np.array([lowest - MARGIN, highest + MARGIN]))
        forced = np.maximum(np.maximum(model.arc_flow_min, -model.arc_flow_max), 0.0).sum()
        forced += np.where(allowed, np.maximum(np.maximum(by_mode[0], -by_mode[1]), 0.0), 0.0).sum()
        if not _propagate(merged, flow, potential, forced):
            return None
        holds_all_plans = bool(np.isfinite(flow).all() and np.isfinite(potential).all())
        if not holds_all_plans:
            known = np.abs(potential[np.isfinite(potential)]).max(initial=0.0)
            ceiling = max(4 * known, laws.gas.potential(100.0)) + np.abs(merged.offset).max()
            np.minimum(potential[1], ceiling, out=potential[1])
            most = 3 * (np.abs(model.injection).sum() + forced + 1)
            np.clip(flow, -most, most, out=flow)
    return Ranges(flow, potential, limit, holds_all_plans)


def _propagate(merged: Merged, flow: HostValues, potential: HostValues, forced: float) -> bool:
    for _ in range(_ROUNDS):
        _balance(merged, flow)
        _limit_circulation(merged, flow, forced)
        _narrow_potentials(merged, flow, potential)
        _narrow_flows(merged, flow, _driven_flows(merged, potential))
        if (flow[0] > flow[1] + MARGIN).any() or (potential[0] > potential[1] + MARGIN).any():
            return False
    flow.sort(axis=0)
    potential.sort(axis=0)
    return True


def _of_groups(merged: Merged, of_nodes: HostValues) -> HostValues:
    ranges = np.array([[-inf], [inf]]).repeat(merged.group.max() + 1, axis=1)
    np.fmax.at(ranges[0], merged.group, of_nodes[0] - merged.offset)
    np.fmin.at(ranges[1], merged.group, of_nodes[1] - merged.offset)
    return ranges


def _element_flows(merged: Merged, flow: HostValues) -> HostValues:
    return np.sort([merged.flows(flow[0]), merged.flows(flow[1])], axis=0)


def _narrow_flows(merged: Merged, flow: HostValues, of_elements: HostValues) -> None:
    """`of_elements` may leave out the links."""
    count = of_elements.shape[1]
    shifted = of_elements - merged.base_flow[:count]
    shifted = np.where(merged.sign[:count] < 0, -shifted[::-1], shifted)
    np.fmax.at(flow[0], merged.series[:count], shifted[0])
    np.fmin.at(flow[1], merged.series[:count], shifted[1])


def _balance(merged: Merged, flow: HostValues) -> None:
    entries = merged.balance.tocoo()
    row, series, weight = entries.row, entries.col, entries.data
    for _ in range(merged.series_count):
        before = flow.copy()
        terms = np.sort(weight * flow[:, series], axis=0)
        others = np.empty_like(terms)
        for side, endless in enumerate((-inf, inf)):
            is_open = np.isinf(terms[side])
            finite = np.where(is_open, 0.0, terms[side])
            rest = np.bincount(row, finite)[row] - finite
            others[side] = np.where(np.bincount(row, is_open)[row] > is_open, endless, rest)
        implied = np.sort(-others / weight, axis=0)
        np.fmax.at(flow[0], series, implied[0] - MARGIN)
        np.fmin.at(flow[1], series, implied[1] + MARGIN)
        if np.allclose(before, flow, rtol=1e-3) or (flow[0] > flow[1]).any():
            return


def _limit_circulation(merged: Merged, flow: HostValues, forced: float) -> None:
    """Gas circles only through a link that raises its potential. A plan can do without other circling."""
    model, ends = merged.model, merged.model.topology.links
    lifts = model.node_scale[ends.tail] != model.node_scale[ends.head]
    lifts[ends.span["stations"]] |= model.links.allowed[ends.span["stations"], ACTIVE]
    elements = model.topology.arcs.size + np.flatnonzero(lifts)
    elements = elements[merged.series[elements] > 0]
    circling = np.abs(_element_flows(merged, flow)[:, elements]).max(axis=0, initial=0.0).sum()
    most = np.maximum(model.injection, 0.0).sum() + circling + forced + MARGIN
    _narrow_flows(merged, flow, np.array([[-most], [most]]).repeat(len(merged.series), axis=1))


def _narrow_potentials(merged: Merged, flow: HostValues, potential: HostValues) -> None:
    model, laws = merged.model, merged.laws
    arcs, ends, links = model.topology.arcs, model.topology.links, model.links
    flows = _element_flows(merged, flow)[:, : arcs.size]
    is_open = np.isinf(flows) & ~laws.is_lossless
    drop = np.where(is_open, flows, laws.drop(np.arange(arcs.size), np.where(np.isinf(flows), 0.0, flows)))
    drop += merged.offset[arcs.head] - merged.offset[arcs.tail] + np.array([[-MARGIN], [MARGIN]])
    tail, head = merged.group[arcs.tail], merged.group[arcs.head]
    link_flow = _element_flows(merged, flow)[:, arcs.size :]
    allowed = links.allowed.copy()
    allowed[:, CLOSED] &= (link_flow[0] <= MARGIN) & (link_flow[1] >= -MARGIN)
    for _ in range(potential.shape[1]):
        before = potential.copy()
        np.fmax.at(potential[0], head, potential[0, tail] - drop[1])
        np.fmin.at(potential[1], head, potential[1, tail] - drop[0])
        np.fmax.at(potential[0], tail, potential[0, head] + drop[0])
        np.fmin.at(potential[1], tail, potential[1, head] + drop[1])
        inlet, outlet = (
            laws.gas.pressure((potential[1, merged.group[end]] + merged.offset[end]) / model.node_scale[end])
            for end in (ends.tail, ends.head)
        )
        raised = np.fmin(np.fmin(inlet * links.ratio_max, inlet - links.drop_min), links.outlet_max)
        shut = links.closed_difference_max
        has_drag = model.topology.has_link_drag
        behind = outlet + links.losses.outlet_bar
        behind = np.fmin(behind / links.ratio_min, behind + links.drop_max) + links.losses.inlet_bar
        for end, by_mode in (
            (ends.head, (raised, inlet, inlet + shut, inlet + links.drop_max)),
            (ends.tail, (behind + (inf if has_drag else 0.0), outlet, outlet + shut, outlet)),
        ):
            highest = np.where(allowed, np.transpose(by_mode), 0.0).max(axis=1) + MARGIN
            scaled = model.node_scale[end] * laws.gas.potential(highest) - merged.offset[end]
            np.fmin.at(potential[1], merged.group[end], scaled)
        if np.allclose(before, potential, rtol=1e-4) or (potential[0] > potential[1]).any():
            return


def _driven_flows(merged: Merged, potential: HostValues) -> HostValues:
    """The flows that the potentials at their ends can drive through the passive arcs, by bisection."""
    arcs = merged.model.topology.arcs
    of_nodes = potential[:, merged.group] + merged.offset
    fall = of_nodes[:, arcs.tail] - of_nodes[::-1, arcs.head]
    reach = np.arcsinh(_LARGEST_FLOW)
    below, above = np.full(fall.shape, -reach), np.full(fall.shape, reach)
    for _ in range(24):
        middle = (below + above) / 2
        too_much = merged.laws.drop(np.arange(arcs.size), np.sinh(middle)) > fall
        below, above = np.where(too_much, below, middle), np.where(too_much, middle, above)
    flows = np.sinh([below[0], above[1]])
    is_open = (np.abs(flows) > 0.99 * _LARGEST_FLOW) | merged.laws.is_lossless
    return np.where(is_open, [[-inf], [inf]], flows)
