"""From the options of a call to its `Question`: what is held, and which injections may move."""

from collections.abc import Callable, Iterable
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from gasjax._errors import InputError, name_some, notify
from gasjax._launch.padding import prepared
from gasjax._linalg.forest import components
from gasjax._model.question import Question
from gasjax._network.arrays import loads_kg_s
from gasjax._network.balance import is_rounding
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.schema import ARC_TABLES, BY_TABLE, singular
from gasjax._network.validation import load_problems
from gasjax._network.values import is_changeable, is_traced, shown, suggestion
from gasjax._physics.pipe import given_or
from gasjax._physics.types import HostIndex, HostMask

_HOLDERS = ("nodes", "stations", "control_valves")
_RANGE = ("injection_min_kg_s", "injection_max_kg_s")
_LOADS = ("injection_kg_s", "injection_mw", "calorific_value_mj_kg", "gas_calorific_value_mj_kg")
# The readers' caveat on ranges has these words too.
_HOW_TO_DISPATCH = "dispatch=True"
# A held pressure counts as moved by more than this, in bar.
_MOVED_BAR = 1e-3
# All the numbers that `_question` reads.
_READ = (*_LOADS, *_RANGE, "setpoint_pressure_bar", *(f"{table[:-1]}_in_service" for table in ARC_TABLES))


class _Posed(NamedTuple):
    asked: tuple[Any, ...]
    read: list[Any]
    question: Question
    notices: list[str]


def question_of(
    net: Network,
    objective: str = "fuel",
    dispatch: bool | None = None,
    hold: Any = None,
    targets: tuple[int, ...] = (),
) -> Question:
    """What these options ask of this network. `targets` are asked for their capacity."""
    if objective == "cost":
        _check_prices(net)
    memory = prepared(net._topology)
    asked = (objective, dispatch, _kept(net, hold), targets)
    # A loop over prices or limits asks the same question of the same loads again and again.
    read = [net._numbers.get(name) for name in _READ]
    last = memory.last_posed
    if last is None or last.asked != asked or not all(map(is_, last.read, read)):
        notices: list[str] = []
        last = _Posed(asked, read, _question(net, *asked, notices.append), notices)
        if not is_traced(read) and not any(
            values.ndim > 1 or is_changeable(values) for values in read if values is not None
        ):
            memory.last_posed = last
    for notice in last.notices:
        notify(notice)
    return last.question


def _question(
    net: Network,
    objective: str,
    dispatch: bool | None,
    kept: tuple[tuple[int, ...], tuple[int, ...]],
    targets: tuple[int, ...],
    tell: Callable[[str], None],
) -> Question:
    topology = net._topology
    caveats = topology.caveats
    is_dispatched = objective != "fuel" if dispatch is None else bool(dispatch)
    question = Question(objective, is_dispatched, targets[0] if len(targets) == 1 else -1, *kept)
    question = question._replace(energy_exits=_energy_exits(net))
    is_set = (_is_set(net, name) for name in ("setpoint_pressure_bar", *_RANGE))
    if question == Question() and not topology.has_line_fuel and not any(is_set):
        return Question(caveats=caveats)

    nodes = _Nodes(net)
    is_chosen = nodes.may_range & is_dispatched
    if is_dispatched:
        _check_ranges(net)
        caveats = tuple(text for text in caveats if _HOW_TO_DISPATCH not in text)
        # Should the ranges not meet the demand, the nodes that hold a pressure have to.
        is_chosen |= nodes.may_hold & is_chosen.any()
    elif dispatch is None and not any(_HOW_TO_DISPATCH in text for text in caveats):
        caveats += _unused_ranges(net, nodes, tell)
    is_chosen |= nodes.unsettled(is_dispatched, tell)
    is_chosen[list(targets)] = True
    movers = [*targets, *question.energy_exits, *(node for node in topology.fuel_node if node >= 0)]
    followers = nodes.followers(movers, targets, is_dispatched) if movers else ()
    chosen = tuple(np.flatnonzero(is_chosen).tolist())
    return question._replace(chosen=chosen, followers=followers, caveats=caveats)


def _known(net: Network, name: str) -> Any:
    """(scenarios, rows), or None if it is traced."""
    values = net._numbers[name] if name in net._numbers else getattr(net, name)
    return None if is_traced(values) else np.atleast_2d(np.asarray(values))


def _energy_exits(net: Network) -> tuple[int, ...]:
    if not (net._topology.mixes_gases and net._topology.has_energy_loads):
        return ()
    energy = _known(net, "injection_mw")
    return tuple(
        range(len(net.node_ids)) if energy is None else np.flatnonzero((energy < 0).any(axis=0)).tolist()
    )


def _is_set(net: Network, name: str) -> bool:
    values = _known(net, name)
    return values is None or not np.isnan(values).all()


class _Nodes:
    """What the host can tell of the nodes in any scenario. Of traced numbers it assumes the most."""

    def __init__(self, net: Network) -> None:
        self.net, count = net, net._topology.count("nodes")
        is_known = not is_traced([net._numbers.get(name) for name in _LOADS])
        self.load: Any = np.atleast_2d(loads_kg_s(net)) if is_known else None
        low, high = (_known(net, name) for name in _RANGE)
        self.range_is_known = low is not None and high is not None
        if self.range_is_known:
            load = np.nan if self.load is None else self.load
            self.has_range = (~np.isnan(low) & (low != load)) | (~np.isnan(high) & (high != load))
            self.is_unbounded = (np.abs(given_or(low, 0.0)) >= 1e7) | (np.abs(given_or(high, 0.0)) >= 1e7)
        else:
            self.has_range = self.is_unbounded = np.ones((1, count), dtype=bool)
        self.may_range: HostMask = self.has_range.any(axis=0)
        setpoint = _known(net, "setpoint_pressure_bar")
        self.is_held = np.ones((1, count), dtype=bool) if setpoint is None else ~np.isnan(setpoint)
        self.may_hold: Any = self.is_held.any(axis=0)
        self.hold_is_known = setpoint is not None

    def parts(self) -> tuple[HostIndex, bool]:
        """Each node's connected part, and whether outages may split one in some scenario."""
        topology, ends, may_split = self.net._topology, [np.zeros((0, 2), dtype=int)], False
        for table in filter(topology.count, ARC_TABLES):
            flags = _known(self.net, f"{table[:-1]}_in_service")
            ends.append(topology.ends[table][slice(None) if flags is None else flags.any(axis=0)])
            may_split |= flags is None or bool((flags != flags[0]).any())
        return components(len(self.may_hold), *np.concatenate(ends).T), may_split

    def unsettled(self, is_dispatched: bool, tell: Callable[[str], None]) -> HostMask:
        """The nodes that hold a pressure in a part whose loads do not say what each of them supplies."""
        found = np.zeros(len(self.may_hold), dtype=bool)
        # Where a whole network is traced, freeing every node would cost all its users the reduction.
        if self.may_hold.sum() < 2 or all(map(is_traced, self.net._numbers.values())):
            return found
        part, may_split = self.parts()
        for index in np.flatnonzero(np.bincount(part, self.may_hold) > 1):
            within = part == index
            is_held = self.is_held[:, within]
            is_open: Any = False
            if self.range_is_known:
                is_open = (is_held & self.is_unbounded[:, within]).sum(axis=1) > 1
            if self.load is not None:
                load = self.load[:, within]
                surplus = load.sum(axis=1)
                is_unbalanced = ~is_rounding(surplus, load.clip(0).sum(axis=1)) & ~np.isnan(surplus)
                is_open = is_open | is_unbalanced
            is_open = bool((is_open & (is_held.sum(axis=1) > 1)).any())
            is_unknown = self.load is None or not self.range_is_known or _energy_exits(self.net)
            if is_open or may_split or is_unknown:
                found |= within & self.may_hold
            if is_open and self.hold_is_known and not (is_dispatched and self.may_range[within].any()):
                names = name_some(self.net.node_ids[node] for node in np.flatnonzero(within & self.may_hold))
                tell(f"the nodes {names} each hold a pressure, so the plan chooses what each one supplies")
        return found

    def followers(
        self, movers: list[int], targets: tuple[int, ...], is_dispatched: bool
    ) -> tuple[tuple[int, ...], ...]:
        """The entries of each part in which a load moves, unless a range surely makes up for it."""
        (part, may_split), groups = self.parts(), []
        is_entry = self.may_hold | (True if self.load is None else (self.load > 0).any(axis=0))
        is_sure = is_dispatched and self.range_is_known and not may_split
        has_range = self.has_range.copy()
        has_range[:, list(targets)] = False
        for index in np.unique(part[movers]):
            within = part == index
            if not (is_sure and has_range[:, within].any(axis=1).all()) and (is_entry & within).any():
                groups.append(tuple(np.flatnonzero(is_entry & within).tolist()))
        return tuple(groups)


def _unused_ranges(net: Network, nodes: _Nodes, tell: Callable[[str], None]) -> tuple[str, ...]:
    """A notice, which is also a caveat: without a plan for these loads, there may be one in the ranges."""
    is_unused = (nodes.has_range & ~(nodes.is_held & nodes.is_unbounded)).any(axis=0)
    if not (nodes.range_is_known and is_unused.any()):
        return ()
    names = name_some((net.node_ids[node] for node in np.flatnonzero(is_unused)), 3)
    text = (
        f"the injection ranges at {names} are left unused; "
        f'{_HOW_TO_DISPATCH} (--dispatch) or objective="cost" chooses within them'
    )
    tell(text)
    return (text,)


def remark_on_moved_pressures(net: Network, pressure: Any) -> None:
    """`pressure` is that of a plan, or of a batch of plans."""
    held: Any = net._numbers["setpoint_pressure_bar"]
    if pressure is None or is_traced((pressure, held)):
        return
    held = np.asarray(held)
    pressure = np.asarray(pressure)
    if not (is_moved := np.abs(pressure - held) > _MOVED_BAR).any():
        return
    nodes = np.flatnonzero(np.atleast_2d(is_moved).any(axis=0)).tolist()
    moved = f"at {name_some(net.node_ids[node] for node in nodes)}"
    if len(nodes) == 1 and pressure.ndim == 1:
        moved = (
            f"at node {net.node_ids[nodes[0]]!r} from {held[nodes[0]]:.5g} to {pressure[nodes[0]]:.5g} bar"
        )
    notify(f'the plan moves the pressure held {moved}, within the limits; hold="pressures" (--hold) keeps it')


def _check_ranges(net: Network) -> None:
    """In a batch, a scenario with an empty range fails by itself."""
    numbers = {name: net._numbers[name] for name in (*_LOADS, *_RANGE)}
    is_single = not is_traced(numbers) and not batched_names(net._topology, numbers)
    if is_single and (faults := list(load_problems(net._topology, numbers))):
        raise InputError(faults)


def _check_prices(net: Network) -> None:
    of_gas, of_fuel = _known(net, "price_per_kg"), _known(net, "fuel_price_per_kwh")
    if of_gas is None or of_fuel is None:
        return
    if not of_gas.any() and not of_fuel.any():
        raise InputError(
            'objective="cost" needs prices, but all are zero: give price_per_kg at nodes, '
            "or fuel_price_per_kwh at stations"
        )
    if of_fuel.size and not of_fuel.any() and not net._topology.has_line_fuel:
        notify("no station has a fuel_price_per_kwh or a fuel_node, so the plan takes fuel to cost nothing")


def _kept(net: Network, hold: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The nodes and the links whose setpoints `hold` names."""
    if hold is None:
        return (), ()
    if not isinstance(hold, Iterable) or isinstance(hold, dict):
        raise InputError(
            f'hold must be a list of ids, or "pressures", not {shown(hold)}; '
            "give new values as keywords, such as setpoint_pressure_bar={id: bar}"
        )
    topology, found = net._topology, []
    is_set = {table: _has_setpoint(net, table) for table in _HOLDERS}
    kept: dict[str, set[int]] = {table: set() for table in _HOLDERS}
    for name in [hold] if isinstance(hold, str) else map(str, hold):
        rows = {table: topology.row_of[table][name] for table in _HOLDERS if name in topology.row_of[table]}
        held = {table: row for table, row in rows.items() if is_set[table][row]}
        for table, row in held.items():
            kept[table].add(row)
        if name == "pressures" and not rows:
            kept["nodes"].update(np.flatnonzero(is_set["nodes"]).tolist())
            found += ["hold: no node has a pressure setpoint"] * (not is_set["nodes"].any())
        elif not rows:
            known = ["pressures", *(key for table in _HOLDERS for key in topology.ids[table])]
            found.append(
                f"hold: there is no node, station or control valve {name!r}{suggestion(name, known)}"
            )
        elif not held:
            found.append(f"hold: {singular(next(iter(rows)))} {name!r} has no setpoint to keep")
    if found:
        raise InputError(found)
    links = (topology.links.span[table].start + row for table in _HOLDERS[1:] for row in sorted(kept[table]))
    return tuple(sorted(kept["nodes"])), tuple(links)


def _has_setpoint(net: Network, table: str) -> HostMask:
    found = np.zeros(net._topology.count(table), dtype=bool)
    for item in BY_TABLE[table] if len(found) else ():
        if item.setpoint and item.kind in ("number", "mode"):
            values = _known(net, item.name)
            found |= True if values is None else ~np.isnan(values).all(axis=0)
    return found
