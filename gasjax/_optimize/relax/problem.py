"""A scenario with every limit widened by its margin, so that it holds all plans that pass the check."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gasjax._model.limits import link_ranges
from gasjax._network.topology import Configuration, Option, Topology
from gasjax._optimize.model import Model, Proposal
from gasjax._optimize.relax.intervals import MARGIN, POTENTIAL_MARGIN, Interval
from gasjax._optimize.relax.laws import HostGas, drop
from gasjax._optimize.relax.machines import Cost, Duty, boxes, configuration_cost, ideal_work, least_head
from gasjax._optimize.relax.passive import base_state, tree_offsets
from gasjax._physics.machine import Machine
from gasjax._physics.station import ACTIVE, CLOSED, MODE_COUNT, REVERSE
from gasjax._physics.types import HostMask, HostValues

# A limit beyond these is left out. That can only lower a bound, and it keeps the programs well scaled.
_FAR_BAR, _FAR_RATIO, _FAR_KW, _FAR_KG_S = 2e3, 1e2, 1e8, 5e3
_FAR_TIMES_THE_LOAD = 100


class Demand(NamedTuple):
    """What an option of a decision asks of one link."""

    modes: int = 2**MODE_COUNT - 1  # a sum of 2**code
    directions: frozenset[int] = frozenset()


def _demands(topology: Topology, option: Option) -> dict[int, Demand]:
    found: dict[int, Demand] = {}
    for need in option.requirements:
        link = topology.links.span[need.table].start + need.row
        modes, directions = found.get(link, Demand())
        found[link] = Demand(modes & need.modes, directions | {need.direction} - {0})
    return found


class LinkState(NamedTuple):
    """One way to run a link, with its row of the table of limits."""

    mode: int
    configuration: int
    flow: Interval
    drop: Interval
    ratio: Interval
    suction: Interval
    discharge: Interval
    power: Interval

    @property
    def works(self) -> bool:
        """Whether it compresses or throttles, so that its losses count."""
        return self.mode in (ACTIVE, REVERSE)

    @property
    def sense(self) -> int:
        return -1 if self.mode == REVERSE else 1

    @property
    def throughput(self) -> Interval:
        """The flow from suction to discharge."""
        return Interval(*sorted(self.sense * end for end in self.flow))


def _relaxed(lower: Any, upper: Any, margin: float, far: float) -> Interval:
    return Interval(np.where(lower < -far, -np.inf, lower), np.where(upper > far, np.inf, upper)).widened(
        margin
    )


class Problem:
    def __init__(self, model: Model) -> None:
        self.model, self.links, self.gas = model, model.links, HostGas(model.gas)
        self.station_count = model.topology.count("stations")
        topology = model.topology
        self.decisions = [
            [_demands(topology, option) for option in each.options] for each in topology.decisions
        ]
        self.modes = [set(np.flatnonzero(row).tolist()) for row in self.links.allowed]
        for options in self.decisions:
            for link in set.intersection(*map(set, options)):
                self.modes[link] &= {
                    m for m in range(MODE_COUNT) if any(o[link].modes >> m & 1 for o in options)
                }
        self.base = base_state(model, np.array([modes != {CLOSED} for modes in self.modes], dtype=bool))
        load = np.abs(self.base.injection).sum()
        self.flow_margin = MARGIN["kg/s"] + 1e-8 * load
        self._far_flow = max(_FAR_TIMES_THE_LOAD * load, _FAR_KG_S)
        self.arc_flow = _relaxed(model.arc_flow_min, model.arc_flow_max, self.flow_margin, self._far_flow)
        self.injection = _relaxed(model.injection_min, model.injection_max, MARGIN["kg/s"], self._far_flow)
        self.pressure = _relaxed(model.pressure_min, model.pressure_max, MARGIN["bar"], _FAR_BAR).within(0.0)
        self.states = self._states()
        # Covers the errors of `base.fall`, in each node's scaled potential.
        self.potential_margin = POTENTIAL_MARGIN * model.node_scale + self.base.error
        unscaled = self.gas.potentials(self.pressure)
        self.potential = Interval(*(model.node_scale * end for end in unscaled)).widened(
            self.potential_margin
        )

    @property
    def is_sound(self) -> bool:
        """Whether the laws gave numbers to reason with. A NaN would make every range look empty."""
        has_numbers = np.isfinite(self.potential_margin).all()
        # The fuel is bounded from below only, which is of no use where burning it earns money.
        return self.gas.is_sound and bool(has_numbers and (self.model.fuel_cost >= 0).all())

    def _states(self) -> list[list[LinkState]]:
        table = link_ranges(self.links, np.arange(MODE_COUNT)[:, None])
        flow = _relaxed(*table.flow, self.flow_margin, self._far_flow)
        ranges = np.array([
            flow,
            _relaxed(*table.drop, MARGIN["bar"], _FAR_BAR),
            _relaxed(*table.ratio, MARGIN[""], _FAR_RATIO).within(0.0),
            _relaxed(*table.suction, MARGIN["bar"], _FAR_BAR).within(0.0),
            _relaxed(*table.discharge, MARGIN["bar"], _FAR_BAR).within(0.0),
            _relaxed(*table.power, MARGIN["kW"], _FAR_KW),
        ])  # fmt: skip
        states: list[list[LinkState]] = [[] for _ in self.links.allowed]
        for link, mode in np.argwhere((flow.low <= flow.high).T).tolist():
            if mode not in self.modes[link]:
                continue
            state = LinkState(mode, 0, *map(Interval._make, ranges[:, :, mode, link]))
            count = len(self.configurations(link)) if state.works else 0
            states[link] += [self._configured(link, state, index) for index in range(count)] or [state]
        return states

    def _configured(self, link: int, state: LinkState, index: int) -> LinkState:
        """A turbo machine at its least speed still has some head, which cells in a wide box would blur."""
        stages = self.configurations(link)[index].stages
        heads = np.array([max(self._least_heads[machine] for machine in stage) for stage in stages])
        z = self.gas.compressibilities(Interval(0.0, np.inf)).high
        least = self.gas.ratio(heads / z).prod() * (1 - MARGIN[""]) ** len(stages)
        return state._replace(configuration=index, ratio=state.ratio.within(least))

    @cached_property
    def _least_heads(self) -> list[float]:
        assert self.model.machines is not None
        return [least_head(Machine(*columns)) for columns in zip(*self.model.machines, strict=True)]

    @cached_property
    def offset(self) -> HostValues:
        """In the base state, each node's scaled potential less that of its subnetwork's reference."""
        return tree_offsets(self.model.layout.forest, self.base.fall)

    def states_at_base_flow(self, link: int) -> list[LinkState]:
        """Those that are open to a link whose flow cannot change."""
        flow = self.base.link_flow[link]
        return [state for state in self.states[link] if state.flow.low <= flow <= state.flow.high]

    def configurations(self, link: int) -> tuple[Configuration, ...]:
        return self.model.topology.configurations[link] if link < self.station_count else ()

    def burns(self, link: int, state: LinkState) -> bool:
        return link < self.station_count and state.works

    def drag(self, link: int) -> tuple[float, float]:
        """The resistances at the inlet and the outlet."""
        losses = self.links.losses
        if losses.inlet_resistance is None:
            return 0.0, 0.0
        return float(losses.inlet_resistance[link]), float(losses.outlet_resistance[link])

    def machine_cost(self, link: int, state: LinkState, duty: Duty, detail: int) -> Cost:
        machines, configuration = self.model.machines, self.configurations(link)[state.configuration]
        assert machines is not None
        base, rate = configuration_cost(self.gas, machines, configuration, duty, detail)
        if state.power.high < np.inf:
            as_power = machines._replace(fuel_coefficients=0 * machines.fuel_coefficients + np.eye(3)[1])
            power = configuration_cost(self.gas, as_power, configuration, duty, detail)
            base = np.where(power.least(ideal_work(self.gas, *boxes(duty))) <= state.power.high, base, np.inf)
        return Cost(base + self.links.idle_fuel_kw[link], rate)

    def machine_effort(self, link: int, state: LinkState, cells: int, detail: int) -> float:
        """What `machine_cost` takes, in units of effort."""
        stages = self.configurations(link)[state.configuration].stages
        splits = sum(len(stage) * detail if len(stage) > 1 else 1 for stage in stages)
        return 20 * splits * len(stages) ** 2 * cells + 6e4 * sum(map(len, stages))

    def least_fuel(self, link: int, state: LinkState) -> float:
        """At any pressures. It is zero or more, unless a fuel curve goes below zero."""
        if not self.burns(link, state):
            return 0.0
        if not self.configurations(link):
            return float(self.links.idle_fuel_kw[link])
        anywhere = Interval(np.zeros(1), np.full(1, np.inf))
        duty = Duty(state.throughput, anywhere, anywhere, state.ratio)
        return self.machine_cost(link, state, duty, 2).base.item()

    def proposal(
        self, picked: list[LinkState], potential: HostValues, link_flow: HostValues, arc_flow: HostValues
    ) -> Proposal:
        modes, configurations = np.array([state[:2] for state in picked], np.int64).reshape(-1, 2).T
        pressure = self.gas.pressure(potential / self.model.node_scale)
        return Proposal(modes, configurations[: self.station_count], None, link_flow, pressure, arc_flow)

    def breaks_flow_limits(self, arcs: HostMask) -> bool:
        """Whether the base flow of any of these arcs, a mask, is certainly outside its limits."""
        model, base, limits = self.model, self.base, self.arc_flow
        broken = arcs & ((base.arc_flow < limits.low) | (base.arc_flow > limits.high))
        if not broken.any():
            return False
        # On a loop only the fall in potential has a known error, and without resistance the split is open.
        on_loop = abs(model.layout.loops).sum(axis=0) > 0
        allowed = Interval(*drop(model.arc_law, np.clip(limits, -1e9, 1e9)))
        error = base.error + 1e-12
        return bool(
            (broken & ~(on_loop & allowed.meets(Interval(base.fall, base.fall).widened(error)))).any()
        )
