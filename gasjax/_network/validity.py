"""Notices for a result that lies outside what the model describes.

This runs after every solve, so all that depends only on the network is worked out once, in `_Thresholds`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from functools import cached_property
from math import inf, nan
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from gasjax._errors import name_some, notify
from gasjax._network import gas_ranges
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME
from gasjax._network.topology import Topology, once_per_topology
from gasjax._network.values import is_changeable, is_traced
from gasjax._physics.gas import ATMOSPHERE_BAR, PASCAL_PER_BAR, Gas
from gasjax._physics.pipe import pipe_resistance, reynolds_not_rough
from gasjax._physics.pipe_gas import cross_section_m2
from gasjax._physics.types import HostMask, HostValues
from gasjax._programs import is_transforming

# The pipe law leaves out acceleration, whose share of the pressure gradient is the Mach number squared.
_HIGHEST_MACH = 0.3
# A pipe is slow where Nikuradse's law misses this share of the drop that Colebrook's gives.
_MISSED_SHARE = 0.15
# Slow pipes matter if they have this share of all losses, or if one loses this share of its gauge pressure.
_SLOW_LOSS_SHARE, _SLOW_GAUGE_SHARE = 0.5, 0.03
_SLOW_NAMED_SHARE = 0.2  # of the largest such loss, for a pipe to be named
# A pressure is far out above this, and this much above every pressure that the network names.
_ORDINARY_BAR, _ABOVE_NAMED = 100.0, 1.2
# An upper limit beyond this is one in name only.
_NO_LIMIT_BAR = 1e3
# Slow pipes are a matter of the network rather than of one scenario, so a batch is judged on this many.
_SAMPLE = 64
# Elements of a batch that are reduced at once: they stay in the cache for the second pass.
_BLOCK, _ROWS_FOLDED = 2**16, 32

_GAS = tuple(item.name for item in fields(Gas) if item.name != "law")
_PIPES = (
    "resistance",
    "length_km",
    "diameter_mm",
    "roughness_mm",
    "friction_factor",
    "pipe_pressure_max_bar",
)
_NODES = ("pressure_min_bar", "pressure_max_bar", "setpoint_pressure_bar")
_STATIONS = ("drive_efficiency", "fuel_price_per_kwh", "setpoint_discharge_bar", "outlet_pressure_max_bar")


def warn_outside_model(
    net: Network, solution: Any, is_plan: bool = False, gases_in: Callable[[Network, Any], Any] | None = None
) -> None:
    """Give the notices for a `Solution` of one scenario or a batch.

    Failed scenarios, fields that `outputs` left out, and anything traced are passed over. `gases_in` finds
    which gas is where, for a network that has several.
    """
    if (is_transforming() and is_traced(solution)) or (known := _thresholds(net)) is None:
        return
    pressure, flow = solution.pressure_bar, solution.arc_flow_kg_s
    texts = list(known.about_gas)
    if pressure is not None and pressure.size:
        pressure = np.asarray(pressure)
        lowest, highest = _extremes(pressure)
        if np.fmax.reduce(highest) > known.quiet_up_to_bar:
            texts += _high_pressures(known, pressure)
        if flow is not None and known.has_sized_pipes:
            flow = np.asarray(flow)[..., : len(known.tail)]
            is_mixed = net._topology.mixes_gases
            texts += _pipe_flows(known, pressure, lowest, flow, is_mixed)
            if is_mixed and gases_in is not None and solution.link_mode is not None:
                texts += _fast_light_gas(known, net, pressure, flow, lambda: gases_in(net, solution))
    if known.burns_shaft_power is not None and solution.station_fuel_kw is not None:
        texts += _fuel_gas(known, known.burns_shaft_power, np.asarray(solution.station_fuel_kw))
    if is_plan and solution.injection_kg_s is not None and known.is_unlimited.any():
        texts += _free_entries(known, np.asarray(solution.injection_kg_s))
    for text in dict.fromkeys(texts):
        notify(text)


class _Thresholds:
    """What a result is compared with. Each array has a scenario axis if its numbers have one."""

    def __init__(self, topology: Topology, numbers: Mapping[str, HostValues]) -> None:
        self.topology, self.numbers, law = topology, numbers, topology.gas_law
        self.tail, self.head = np.ascontiguousarray(topology.ends["pipes"].T)
        self.about_gas = [
            *gas_ranges.foreign_critical_point(law, numbers),
            *gas_ranges.ranges_left(law, numbers, nan),
        ]
        self.quiet_up_to_bar = min(gas_ranges.highest_bar(law, numbers), _ORDINARY_BAR)
        self.has_sized_pipes = "diameter_mm" in numbers and not np.isnan(numbers["diameter_mm"]).all()
        self.slow: _SlowPipes | None = None
        if self.has_sized_pipes:
            gas = Gas(law=law, **{name: numbers[name][..., None] for name in _GAS})  # type: ignore[arg-type]
            self._set_pipes(gas)
        self.burns_shaft_power: HostMask | None = None
        if "drive_efficiency" in numbers and not np.isnan(numbers["calorific_value_mj_kg"]).all():
            is_simple = np.array([not configurations for configurations in topology.configurations])
            burns = is_simple & (numbers["drive_efficiency"] == 1) & (numbers["fuel_price_per_kwh"] == 0)
            self.burns_shaft_power = burns if burns.any() else None

    def _set_pipes(self, gas: Any) -> None:
        numbers: Any = self.numbers
        diameter, roughness = numbers["diameter_mm"], numbers["roughness_mm"]
        # Isothermal flow chokes at the velocity √(z·R_s·T), which a flow u reaches at u times this pressure.
        self.choking_bar = np.sqrt(gas.resistance_z * gas.rt) / (cross_section_m2(diameter) * PASCAL_PER_BAR)
        self.near_choking_bar = np.fmax.reduce(np.atleast_2d(self.choking_bar)) / _HIGHEST_MACH
        friction = self.topology.friction
        if friction.startswith("nikuradse") and not self.topology.pipe_law and not np.isnan(roughness).all():
            flow_per_reynolds = np.pi * diameter / 4000 * gas.viscosity_pa_s
            lowest, highest = reynolds_not_rough(friction, roughness / diameter, _MISSED_SHARE)
            resistance = np.asarray(pipe_resistance(gas, friction, numbers.__getitem__))
            self.slow = _SlowPipes(lowest * flow_per_reynolds, highest * flow_per_reynolds, resistance)

    @cached_property
    def upper_bar(self) -> HostValues:
        """Each node's own upper limit or setpoint, narrowed by its pipes' limits."""
        upper = np.fmin(self.numbers["pressure_max_bar"], self.numbers["setpoint_pressure_bar"])
        if (of_pipes := self.numbers.get("pipe_pressure_max_bar")) is None or np.isinf(of_pipes).all():
            return upper
        at_nodes = np.full(upper.shape[-1], inf)
        for ends in (self.tail, self.head):
            np.fmin.at(at_nodes, ends, np.fmax.reduce(np.atleast_2d(of_pipes)))
        return np.fmin(upper, at_nodes)

    @cached_property
    def is_unlimited(self) -> HostMask:
        return self.upper_bar > _NO_LIMIT_BAR

    @cached_property
    def far_out_bar(self) -> float:
        named = [
            values[values <= _NO_LIMIT_BAR] for name, values in self.numbers.items() if name in _PRESSURES
        ]
        return max(_ORDINARY_BAR, _ABOVE_NAMED * np.concatenate(named).max(initial=0.0))

    def named(self, table: str, rows: HostMask) -> str:
        """The elements that are marked in any scenario."""
        marked = np.flatnonzero(np.atleast_2d(rows).any(axis=0)).tolist()
        ids = name_some((self.topology.ids[table][row] for row in marked), limit=4)
        return f"{table if len(marked) > 1 else table.removesuffix('s')} {ids}"


class _SlowPipes(NamedTuple):
    above_kg_s: HostValues
    below_kg_s: HostValues  # NaN for a pipe without a roughness
    resistance: HostValues


_PRESSURES = {name for name in (*_PIPES, *_NODES, *_STATIONS) if BY_NAME[name].unit == "bar"}


class _Memory:
    """The thresholds of a topology's latest numbers. It holds the arrays, so that their ids stay theirs."""

    def __init__(self, topology: Topology) -> None:
        self.names = (*_GAS, "calorific_value_mj_kg", *_NODES)
        self.names += _PIPES * bool(topology.count("pipes")) + _STATIONS * bool(topology.count("stations"))
        self.pick = itemgetter(*self.names)
        self.latest: tuple[tuple[int, ...], Any, _Thresholds] | None = None


_memory_of = once_per_topology(_Memory)


def _thresholds(net: Network) -> _Thresholds | None:
    memory = _memory_of(net._topology)
    arrays, latest = memory.pick(net._numbers), memory.latest
    identities = tuple(map(id, arrays))
    if latest and latest[0] == identities:
        return latest[2]
    if is_traced(arrays):
        return None
    numbers = dict(zip(memory.names, map(np.asarray, arrays), strict=True))
    if any(not values.size for values in numbers.values()):
        return None
    # A batch may hold invalid numbers, whose scenarios have failed.
    with np.errstate(all="ignore"):
        known = _Thresholds(net._topology, numbers)
    if not any(map(is_changeable, arrays)):
        memory.latest = identities, arrays, known
    return known


def _extremes(values: HostValues) -> tuple[HostValues, HostValues]:
    """The least and greatest of each column over the scenarios, passing over NaN."""
    if values.ndim == 1:
        return values, values
    count, width = values.shape
    # NumPy reduces long rows far more quickly than short ones, so several scenarios are folded into each.
    step = _ROWS_FOLDED * max(_BLOCK // (_ROWS_FOLDED * width), 1)
    whole = count - count % _ROWS_FOLDED
    lowest, highest = np.full((2, _ROWS_FOLDED * width), nan)
    for start in range(0, whole, step):
        block = values[start : min(start + step, whole)].reshape(-1, _ROWS_FOLDED * width)
        np.fmin(lowest, np.fmin.reduce(block), out=lowest)
        np.fmax(highest, np.fmax.reduce(block), out=highest)
    return (
        np.fmin.reduce(np.concatenate([lowest.reshape(-1, width), values[whole:]])),
        np.fmax.reduce(np.concatenate([highest.reshape(-1, width), values[whole:]])),
    )


def _high_pressures(known: _Thresholds, pressure: HostValues) -> Iterator[str]:
    yield from gas_ranges.ranges_left(
        known.topology.gas_law, known.numbers, np.fmax.reduce(pressure, axis=-1)
    )
    if known.is_unlimited.any() and (far_out := known.is_unlimited & (pressure > known.far_out_bar)).any():
        yield (
            f"the pressure exceeds {known.far_out_bar:.4g} bar at {known.named('nodes', far_out)}, "
            "where no limit holds it: check the loads and sizes, or give a pressure_max_bar"
        )


def _pipe_flows(
    known: _Thresholds, pressure: HostValues, lowest: HostValues, flow: HostValues, is_mixed: bool
) -> list[str]:
    size = abs(flow) if flow.ndim == 1 else np.fmax(*map(abs, _extremes(flow)))
    lower = np.minimum(lowest.take(known.tail), lowest.take(known.head))
    suspects = (size * known.near_choking_bar > lower).nonzero()[0]
    texts = [*_fast_pipes(known, pressure, flow, suspects)] if len(suspects) and not is_mixed else []
    if (slow := known.slow) is not None and flow.ndim > 1:
        rows = slice(None, None, -(-len(flow) // _SAMPLE))
        size, lower = (
            abs(flow[rows]),
            np.minimum(pressure[rows][:, known.tail], pressure[rows][:, known.head]),
        )
        slow = _SlowPipes(*(values[rows] if values.ndim > 1 else values for values in slow))
    return texts if slow is None else [*texts, *_slow_pipes(known, slow, size, lower)]


def _slow_pipes(known: _Thresholds, slow: _SlowPipes, size: HostValues, lower: HostValues) -> Iterator[str]:
    is_slow = (size < slow.below_kg_s) & (size > slow.above_kg_s)
    if not np.count_nonzero(is_slow):
        return
    # `fmax` makes 0 of the NaN in failed scenarios and dropped islands.
    loss = np.fmax(slow.resistance * size * size, 0.0)
    slow_loss = loss * is_slow
    # A loss in squared pressure is twice the pressure times its drop.
    matters = slow_loss > 2 * _SLOW_GAUGE_SHARE * lower * abs(lower - ATMOSPHERE_BAR)
    dominate = np.add.reduce(slow_loss - _SLOW_LOSS_SHARE * loss, axis=-1, keepdims=True) > 0
    if np.count_nonzero(matters | dominate):
        matters |= dominate & (slow_loss >= _SLOW_NAMED_SHARE * slow_loss.max(axis=-1, keepdims=True))
        yield (
            f"the fully rough friction law is out of its range in {known.named('pipes', matters)}: "
            f"the flow is too slow or the wall too smooth, and over {_MISSED_SHARE:.0%} of the drop is "
            'missed; use friction="colebrook"'
        )


def _fast_light_gas(
    known: _Thresholds, net: Network, pressure: HostValues, flow: HostValues, gases: Callable[[], Any]
) -> Iterator[str]:
    """At a given mass flow, the Mach number goes with the inverse root of the molar mass."""
    usual, pipes = known.numbers["molar_mass_kg_kmol"][..., None], np.arange(len(known.tail))
    lightest = np.fmin(usual, np.fmin.reduce(np.asarray(net.gas_molar_mass_kg_kmol), axis=-1, keepdims=True))
    if any(_fast_pipes(known, pressure, flow * np.sqrt(usual / lightest), pipes)):
        own = gases().arcs.molar_mass_kg_kmol[..., pipes]
        yield from _fast_pipes(known, pressure, flow * np.sqrt(usual / own), pipes)


def _fast_pipes(known: _Thresholds, pressure: HostValues, flow: HostValues, pipes: Any) -> Iterator[str]:
    lower = np.minimum(pressure[..., known.tail[pipes]], pressure[..., known.head[pipes]])
    mach = np.zeros(len(known.tail))
    mach[pipes] = np.fmax.reduce(np.atleast_2d(abs(flow[..., pipes]) * known.choking_bar[..., pipes] / lower))
    if (beyond := mach >= 1).any():
        yield (
            f"the gas would flow beyond the speed of sound in {known.named('pipes', beyond)}: "
            "a real pipe chokes and carries less, which the model leaves out"
        )
    elif (near := mach > _HIGHEST_MACH).any():
        yield (
            f"the gas is at over {_HIGHEST_MACH:.0%} of the speed of sound in {known.named('pipes', near)}: "
            "the model leaves out its acceleration, so the real pressure drop is greater"
        )


def _fuel_gas(known: _Thresholds, stations: HostMask, fuel_kw: HostValues) -> Iterator[str]:
    if (burning := stations & (_extremes(fuel_kw)[1] > 1e-3)).any():
        yield (
            f"the drive_efficiency of {known.named('stations', burning)} is the default of 1, so fuel_kg_s "
            "covers only the shaft power; a gas turbine, at about 0.35, burns three times that"
        )


def _free_entries(known: _Thresholds, injection: HostValues) -> Iterator[str]:
    if (free := known.is_unlimited & (injection > 0)).any():
        yield (
            f"no upper limit or setpoint holds the supply pressure at {known.named('nodes', free)}, "
            "so the plan takes whatever pressure suits it there, at no cost: give a pressure_max_bar"
        )
