"""A scenario with every limit widened by its margin, so that it holds all plans that pass the check."""

from typing import NamedTuple

import numpy as np

from gasjax._network.topology import Configuration
from gasjax._optimize.bounds.gas import HostGas
from gasjax._optimize.bounds.machines import Cost, Duty, boxes, configuration_cost, ideal_work
from gasjax._optimize.bounds.passive import base_state, drop
from gasjax._optimize.bounds.spans import MARGIN, POTENTIAL_MARGIN, Span
from gasjax._optimize.features import RESTRICTIONS
from gasjax._optimize.model import Model, Proposal
from gasjax._optimize.search.incumbent import Incumbent
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED
from gasjax._physics.types import HostMask, HostValues

# What one descent is counted as, in units of work.
ATTEMPT_WORK = 5e5


def report(incumbent: Incumbent, bound_kw: float) -> None:
    # A fuel curve that falls for ever gives a bound that is finite only because the arithmetic is.
    if bound_kw > -1e9:
        incumbent.raise_bound(float(min(bound_kw, incumbent.objective)), RESTRICTIONS)


def choices_key(proposal: Proposal) -> bytes:
    return b"".join(part.tobytes() for part in proposal[:3] if part is not None)


class Choice(NamedTuple):
    """One way to run a link, with the flows and the fall in pressure that it allows."""

    mode: int
    configuration: int
    flow: Span
    drop: Span  # when active, inside the losses


class Problem:
    def __init__(self, model: Model) -> None:
        self.model, self.links, self.gas = model, model.links, HostGas(model.gas)
        self.station_count = model.topology.count("stations")
        self.base = base_state(model)
        self.flow_margin = MARGIN["kg/s"] + 1e-8 * np.abs(model.injection).sum()
        self.pressure = Span(model.pressure_min, model.pressure_max).widened(MARGIN["bar"]).within(0.0)
        self.choices = [self._choices(link) for link in range(model.topology.links.size)]
        # Covers the errors of `base.offset`, in each node's scaled potential.
        self.potential_margin = POTENTIAL_MARGIN * model.node_scale + self.base.error[model.layout.subnetwork]
        unscaled = self.gas.potentials(self.pressure)
        self.potential = Span(*(model.node_scale * end for end in unscaled)).widened(self.potential_margin)

    @property
    def is_sound(self) -> bool:
        """Whether the laws gave numbers to reason with. A NaN would make every range look empty."""
        return self.gas.is_sound and bool(np.isfinite(self.base.offset + self.potential_margin).all())

    def _choices(self, link: int) -> list[Choice]:
        links, found = self.links, []
        for mode in np.flatnonzero(links.allowed[link]).tolist():
            lowest, highest = links.bypass_flow_min[link], links.flow_max[link]
            if mode == ACTIVE:
                flow, fall = (links.flow_min[link], highest), (links.drop_min[link], links.drop_max[link])
            elif mode == BYPASS:
                flow, fall = (lowest, highest), (0.0, 0.0)
            elif mode == CLOSED:
                flow, fall = (0.0, 0.0), np.array([-1, 1]) * links.closed_difference_max[link]
            else:
                flow, fall = (lowest, min(highest, 0.0)), (-links.drop_max[link], -links.drop_min[link])
            spans = Span(*flow).widened(self.flow_margin), Span(*fall).widened(MARGIN["bar"])
            count = len(self.configurations(link)) if mode == ACTIVE else 0
            found += [Choice(mode, configuration, *spans) for configuration in range(count or 1)]
        return [choice for choice in found if choice.flow.low <= choice.flow.high]

    def configurations(self, link: int) -> tuple[Configuration, ...]:
        return self.model.topology.configurations[link] if link < self.station_count else ()

    def burns(self, link: int, choice: Choice) -> bool:
        return link < self.station_count and choice.mode == ACTIVE

    def drag(self, link: int) -> tuple[float, float]:
        """The resistances at the inlet and the outlet."""
        losses = self.links.losses
        if losses.inlet_resistance is None:
            return 0.0, 0.0
        return float(losses.inlet_resistance[link]), float(losses.outlet_resistance[link])

    def ratio(self, link: int) -> Span:
        return Span(self.links.ratio_min[link], self.links.ratio_max[link]).widened(MARGIN[""]).within(0.0)

    def machine_cost(self, link: int, choice: Choice, duty: Duty, detail: int) -> Cost:
        machines, configuration = self.model.machines, self.configurations(link)[choice.configuration]
        assert machines is not None
        base, rate = configuration_cost(self.gas, machines, configuration, duty, detail)
        if (most := self.links.power_max_kw[link]) < np.inf:
            as_power = machines._replace(fuel_coefficients=0 * machines.fuel_coefficients + np.eye(3)[1])
            power = configuration_cost(self.gas, as_power, configuration, duty, detail)
            base = np.where(
                power.least(ideal_work(self.gas, *boxes(duty))) <= most + MARGIN["kW"], base, np.inf
            )
        return Cost(base + self.links.idle_fuel_kw[link], rate)

    def machine_work(self, link: int, choice: Choice, cells: int, detail: int) -> float:
        """What `machine_cost` takes, in units of work."""
        stages = self.configurations(link)[choice.configuration].stages
        splits = sum(len(stage) * detail if len(stage) > 1 else 1 for stage in stages)
        return 20 * splits * len(stages) ** 2 * cells + 6e4 * sum(map(len, stages))

    def least_cost(self, link: int, choice: Choice) -> float:
        """At any pressures."""
        if not self.burns(link, choice):
            return 0.0
        if not self.configurations(link):
            return float(self.links.idle_fuel_kw[link])
        anywhere = Span(np.zeros(1), np.full(1, np.inf))
        return self.machine_cost(
            link, choice, Duty(choice.flow, anywhere, anywhere, self.ratio(link)), 2
        ).base.item()

    def least_fuel(self) -> float:
        """A bound that looks at each station alone: zero or more, unless a fuel curve goes below zero."""
        return sum(
            min((self.least_cost(link, choice) for choice in self.choices[link]), default=np.inf)
            for link in range(self.station_count)
        )

    def proposal(
        self, picked: list[Choice], potential: HostValues, link_flow: HostValues, arc_flow: HostValues
    ) -> Proposal:
        modes, configurations = np.array([choice[:2] for choice in picked], np.int64).reshape(-1, 2).T
        pressure = self.gas.pressure(potential / self.model.node_scale)
        return Proposal(modes, configurations[: self.station_count], None, link_flow, pressure, arc_flow)

    def breaks_flow_limits(self, arcs: HostMask) -> bool:
        """Whether the base flow of any of these arcs, a mask, is certainly outside its limits."""
        model, base = self.model, self.base
        limits = np.array(Span(model.arc_flow_min, model.arc_flow_max).widened(self.flow_margin))
        broken = arcs & ((base.arc_flow < limits[0]) | (base.arc_flow > limits[1]))
        if not broken.any():
            return False
        # On a loop only the fall in potential has a known error, and without resistance the split is open.
        on_loop = abs(model.layout.loops).sum(axis=0) > 0
        allowed = Span(*drop(model.arc_law, np.clip(limits, -1e9, 1e9)))
        error = base.error[model.layout.subnetwork[model.topology.arcs.tail]] + 1e-12
        return bool((broken & ~(on_loop & allowed.meets(Span(base.fall, base.fall).widened(error)))).any())
