"""What is settled on the host before any search: modes that the user holds, and faults of the input."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gasjax._errors import InputError, name_some, notify
from gasjax._linalg.forest import components
from gasjax._model.question import Question
from gasjax._model.regions import cut_off_notice
from gasjax._model.solution import Cause, Solution
from gasjax._model.structure import edge_ends
from gasjax._network.arrays import loads_kg_s
from gasjax._network.balance import ROUNDING_SHARE, is_rounding
from gasjax._network.network import Network
from gasjax._network.schema import MODE_CODES
from gasjax._network.values import shown, suggestion
from gasjax._optimize.local.solve import Attempt
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.host import arcs_in_model
from gasjax._physics.types import HostIndex, HostMask, HostValues

# A solve that is still going at this many times all the loads, or at such a pressure, met no limit.
_RUNAWAY, _RUNAWAY_BAR = 1e2, 400.0
_NO_LIMIT_KG_S = 1e7


def with_modes_fixed(net: Network, modes: Any) -> Network:
    if modes is None:
        return net
    if not isinstance(modes, Mapping):
        raise InputError(f"modes must be {{id: mode}}, not {shown(modes)}")
    row_of, changes, found = net._topology.row_of, {}, []  # type: ignore[var-annotated]
    for name, mode in modes.items():
        tables = [table for table in MODE_CODES if str(name) in row_of[table]]
        if not tables:
            known = [key for table in MODE_CODES for key in row_of[table]]
            found.append(f"modes: there is no station or valve {str(name)!r}{suggestion(name, known)}")
        elif len(tables) > 1:
            found.append(f"modes: {str(name)!r} is among the {' and the '.join(tables)}; use net.replace")
        elif not isinstance(mode, str):
            choices = ", ".join(MODE_CODES[tables[0]])
            found.append(f"modes: {str(name)!r} is {shown(mode)}, but must be one of {choices}")
        else:
            for key in ("mode", "modes"):
                changes.setdefault(f"{tables[0].removesuffix('s')}_{key}", {})[name] = mode
    if found:
        raise InputError(found)
    return net.replace(**changes)


def require_finite(net: Network, question: Question, laws: CustomLaws, first: Attempt) -> None:
    """Faults of the objective, which the first local solve brings to light."""
    if laws.of_state and first.solution.cause == Cause.INVALID_NUMBERS:
        names = [name for name in ("objective", "constraints") if getattr(laws, name)]
        raise InputError(
            f"{' or '.join(names)} returned NaN or infinity, "
            "as a value or a derivative, at the first state tried. It must be finite outside the limits too, "
            "and line pack and velocity need each pipe's length_km and diameter_mm"
        )
    if first.is_plan or not question.chosen or question.objective == "fuel":
        return
    flow, loads = first.solution.injection_kg_s, 1 + np.abs(loads_kg_s(net)).sum()
    ends = np.where(flow > 0, np.asarray(net.injection_max_kg_s), np.asarray(net.injection_min_kg_s))
    is_open = ~(np.abs(ends) < _NO_LIMIT_KG_S) | (np.arange(len(flow)) == question.target)
    traded, highest = (
        min(np.max(sign * flow * is_open) for sign in (1, -1)),
        np.fmax.reduce(first.solution.pressure_bar),
    )
    if traded > loads * (2 if highest > _RUNAWAY_BAR else _RUNAWAY) and not first.result.stationary:
        node = net.node_ids[np.argmax(np.abs(flow) * is_open)]
        what = "objective" if question.objective == "own" else question.objective
        raise InputError(
            f"the {what} is unbounded, as far as can be told: nothing had limited the flow at node "
            f"{node!r} by {traded:.3g} kg/s and {highest:.3g} bar. "
            "Give finite injection ranges, or limits on the pressures and the stations"
        )


def _market_problems(
    net: Network, question: Question, part: HostIndex, planned: Solution
) -> tuple[HostMask, list[str]]:
    """The parts whose loads need not balance, because injections move. Their ranges may still fall short."""
    load = loads_kg_s(net)
    is_solved = planned.cause != Cause.IMBALANCE
    is_chosen = np.isin(np.arange(len(load)), question.chosen)
    ends = (np.asarray(getattr(net, f"injection_{side}_kg_s")) for side in ("min", "max"))
    low, high = (np.where(is_chosen & ~np.isnan(end), end, load) for end in ends)
    is_held = ~np.isnan(np.asarray(net.setpoint_pressure_bar))
    is_open, found = np.bincount(part, is_chosen & (~is_held | (low != load) | (high != load))) > 0, []
    is_open |= np.bincount(part, is_chosen & is_held) > 1
    for index in np.flatnonzero(is_open):
        within = part == index
        short, spare = -high[within].sum(), low[within].sum()
        if max(short, spare) <= 1e-9 or (question.target >= 0 and within[question.target]):
            continue
        miss = f"fall {short:g} kg/s short of the demand" if short > 0 else f"supply {spare:g} kg/s too much"
        ranges, holders = (
            name_some(net.node_ids[node] for node in np.flatnonzero(within & mask))
            for mask in (low < high, is_held & (low == high))
        )
        text = f"at best, the injection ranges{f' at {ranges}' if ranges else ''} {miss}"
        if not is_solved and not holders:
            found.append(text)
        elif holders and ranges:
            notify(f"{text}, so what holds a pressure supplies freely: {holders}")
    # The loads of an earlier plan already hold the fuel that it drew.
    drawn = np.bincount(part, planned.injection_kg_s) * is_solved * net._topology.has_line_fuel
    return is_open | (np.abs(np.bincount(part, load) - drawn) < drawn), found


def _is_within_range(net: Network, injection: HostValues) -> HostMask:
    """The nodes whose injection was chosen within a range of their own, which calls for no notice."""
    low, high = (np.asarray(net._numbers[f"injection_{side}_kg_s"]) for side in ("min", "max"))
    is_within = ~(np.isnan(low) & np.isnan(high)) & ~(injection < low - 1e-6) & ~(injection > high + 1e-6)
    return is_within


def imbalance_problems(net: Network, question: Question, planned: Solution) -> list[str]:
    """Faults in each part's balance. Where a plan's injections differ from those given, a notice says why."""
    topology, given, ids = net._topology, loads_kg_s(net), net.node_ids
    is_cut_off = np.isnan(planned.pressure_bar) & (topology.islands == "drop")
    if topology.mixes_gases and topology.has_energy_loads and planned.cause != Cause.IMBALANCE:
        given = np.where((np.asarray(net.injection_mw) < 0) & ~is_cut_off, planned.injection_kg_s, given)
    is_changed = np.abs(planned.injection_kg_s - given) > 1e-9 * np.abs(given).sum()
    if question.has_market and question.dispatch:
        is_changed &= ~_is_within_range(net, np.asarray(planned.injection_kg_s))
    if planned.cause != Cause.IMBALANCE and not (is_changed | is_cut_off).any():
        return []
    if is_cut_off.any():
        notify(cut_off_notice(topology, is_cut_off))
    links = [
        np.asarray(getattr(net, f"{table[:-1]}_in_service"))[rows]
        for table, rows in topology.links.rows.items()
    ]
    joins = np.concatenate([arcs_in_model(net), *links]) != 0
    part = components(len(ids), *(ends[joins] for ends in edge_ends(topology)))
    found: list[str] = []
    is_held = ~np.isnan(np.asarray(net._numbers["setpoint_pressure_bar"]))
    is_off = np.abs(np.bincount(part, given)) > 1e-9 * (1 + np.abs(given).sum())
    if question.has_market:
        is_settled, found = _market_problems(net, question, part, planned)
        is_off &= ~is_settled
    for index in np.flatnonzero(is_off):
        nodes = np.flatnonzero((part == index) & (~is_cut_off | is_cut_off.all()))
        own = given[nodes]
        supply, demand = own[own > 0].sum(), -own[own < 0].sum()
        loaded = name_some(ids[node] for node in nodes[own != 0])
        what = "part" if index == np.bincount(part).argmax() else "island"
        where = f" in the {what} with the nodes {loaded}" if part.max() else ""
        if not len(nodes):
            continue
        if not is_rounding(supply - demand, supply) and is_held[nodes].sum() == 1:
            (slack,) = nodes[is_held[nodes]]
            verb = "supplies the" if demand > supply else "takes up the spare"
            notify(f"node {ids[slack]!r} holds a pressure, so it {verb} {abs(demand - supply):g} kg/s")
        elif planned.cause != Cause.IMBALANCE or is_rounding(supply - demand, supply):
            notify(
                f"supply and demand differ by {supply - demand:.3g} kg/s{where}; "
                "that is spread over the entries"
            )
        elif part.max() and not (supply and demand):
            found.append(
                f"an island: the nodes {loaded} have {supply + demand:g} kg/s of load, "
                f'but no path to any {"exit" if supply else "entry"}; islands="drop" solves the rest'
            )
        else:
            entries = name_some(ids[node] for node in nodes[own > 0]) or "none"
            found.append(
                f"supply ({supply:g} kg/s; entries: {entries}) and demand ({demand:g} kg/s) are out of "
                f"balance{where}, by more than {ROUNDING_SHARE:.1%} of the supply"
            )
    return found or ["nothing supplies any part of the network"] * bool(planned.cause == Cause.IMBALANCE)
