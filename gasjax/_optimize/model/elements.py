"""The physical quantities of each group of elements, from the variables that an element reads."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gasjax._linalg.lanes import take
from gasjax._model.data import Links, arcs_in_service, gas_in
from gasjax._model.limits import LinkRanges, Range, link_ranges
from gasjax._model.mixing import extra_demand
from gasjax._model.stations import Duty, is_working, machine_duty, machine_points, stages_in_use
from gasjax._optimize.model.problem import Choice, Problem, machine_settings, node_potentials, supply_weights
from gasjax._physics.gas import Gas, pressure
from gasjax._physics.machine import OperatingPoint
from gasjax._physics.station import REVERSE, head, shaft_power
from gasjax._physics.types import Codes, Mask, Values


class Side(NamedTuple):
    """Each link's suction or discharge. `bar` stays positive; `square` goes below zero, for a gradient."""

    potential: Values
    bar: Values
    square: Values


class Elements:
    """`local` has a row for each variable that an element reads, and a column for each element."""

    def __init__(self, problem: Problem, choice: Choice, local: Values) -> None:
        self.problem, self.choice, self.scales, self.local = (
            problem,
            choice,
            problem.scales,
            jnp.unstack(local),
        )


class Supernodes(Elements):
    """Where gases differ, each is a single node."""

    def at_node(self, values: Values) -> Values:
        """Zero for a spare node, or one in a dropped island."""
        sparsity = self.problem.sparsity
        is_real = self.problem.split(sparsity.pattern.is_free).potential
        is_live = is_real & take(self.problem.served.is_live, sparsity.representative)
        return jnp.where(is_live, take(values, sparsity.representative), 0.0)

    @cached_property
    def extra_demand(self) -> Values:
        return self.at_node(extra_demand(self.problem.data))

    @property
    def potential(self) -> Values:
        return self.local[0] * self.scales.pressure**2


class Arcs(Elements):
    """Those that the reduction has kept."""

    def column(self, key: str) -> Values:
        return take(self.problem.data[f"arcs.{key}"], self.problem.sparsity.kept_arcs)

    @cached_property
    def in_service(self) -> Mask:
        sparsity = self.problem.sparsity
        return sparsity.is_kept & take(arcs_in_service(self.problem.data), sparsity.kept_arcs)

    @cached_property
    def ends(self) -> list[Codes]:
        return [
            take(nodes, self.problem.sparsity.kept_arcs) for nodes in self.problem.data.structure.arc_ends
        ]

    @cached_property
    def flow(self) -> Values:
        return (
            take(self.problem.base_arc_flow, self.problem.sparsity.kept_arcs)
            + self.local[2] * self.scales.flow
        )


class Injections(Elements):
    """The edges from the ground."""

    def __init__(self, problem: Problem, choice: Choice, local: Values) -> None:
        super().__init__(problem, choice, local)
        assert problem.sparsity.supplies is not None and problem.served.market is not None
        self.supplies, self.market = problem.sparsity.supplies, problem.served.market
        self.scaled_change = supply_weights(problem) * self.local[0]

    def at_node(self, values: Values) -> Values:
        return take(values, self.supplies.node)


class LinkElements(Elements):
    @property
    def rows(self) -> Any:
        """Which links these are."""
        return slice(None)

    @cached_property
    def links(self) -> Links:
        return jax.tree.map(lambda values: values[self.rows], self.problem.links)

    @cached_property
    def gas(self) -> Gas:
        return gas_in(self.problem.data, "links", self.rows)

    @cached_property
    def mode(self) -> Codes:
        return self.choice.link_mode[self.rows]

    @cached_property
    def ranges(self) -> LinkRanges:
        """Each link's limits in its mode, with the choice's window on the flow."""
        ranges = link_ranges(self.links, self.mode, jnp)
        (lower, upper), (least, most) = ranges.flow, (ends[self.rows] for ends in self.choice[2:])
        return ranges._replace(
            flow=Range(jnp.where(least > lower, least, lower), jnp.where(most < upper, most, upper))
        )

    @cached_property
    def flow(self) -> Values:
        return self.problem.base_link_flow[self.rows] + self.local[2] * self.scales.flow

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        """Suction and discharge, as `LinkRanges` defines them."""
        problem, losses = self.problem, self.links.losses
        works, turned = is_working(self.mode), self.mode == REVERSE
        at_from, at_to = (
            node_potentials(problem, scaled, nodes[self.rows])
            for scaled, nodes in zip(self.local, problem.data.structure.link_ends, strict=False)
        )
        potentials = jnp.stack([jnp.where(turned, at_to, at_from), jnp.where(turned, at_from, at_to)])
        if losses.inlet_resistance is not None and losses.outlet_resistance is not None:
            square = jnp.where(turned, -1.0, 1.0 * works) * self.flow * jnp.abs(self.flow)
            potentials += jnp.stack([-losses.inlet_resistance, losses.outlet_resistance]) * square
        least = jnp.minimum(0.01 * self.scales.pressure, 0.5)
        floored = jnp.where(potentials < least**2, least**2, potentials)
        bar = pressure(problem.gas, floored) + works * jnp.stack([-losses.inlet_bar, losses.outlet_bar])
        square = bar * jnp.abs(bar) + (potentials - floored)
        parts = potentials, jnp.where(bar < least / 2, least / 2, bar), square
        suction, discharge = map(Side._make, zip(*map(jnp.unstack, parts), strict=True))
        return suction, discharge

    @cached_property
    def compresses(self) -> Mask:
        return self.links.is_station & is_working(self.mode)

    @cached_property
    def station_state(self) -> tuple[Values, Values, Values]:
        """Flow, suction and discharge. A link that does not compress gets a point where all is finite."""
        scales, (suction, discharge) = self.scales, self.sides
        return (
            jnp.where(
                self.compresses, jnp.where(self.mode == REVERSE, -self.flow, self.flow), scales.flow / 2
            ),
            jnp.where(self.compresses, suction.bar, 0.7 * scales.pressure),
            jnp.where(self.compresses, discharge.bar, scales.pressure),
        )

    @cached_property
    def runs(self) -> Mask:
        """Whether this group accounts for the link's power and fuel."""
        staging = self.problem.data.structure.staging
        return self.compresses if staging is None else self.compresses & (staging.column < 0)

    @cached_property
    def power_kw(self) -> Values:
        flow, suction, discharge = self.station_state
        return shaft_power(flow, head(self.gas, suction, discharge / suction), self.links.efficiency)

    @property
    def drive_fuel_kw(self) -> Values:
        return self.power_kw / self.links.drive_efficiency

    @cached_property
    def built_in_fuel_kw(self) -> Values:
        """Zero where the user's function replaces it."""
        is_built_in = ~self.problem.laws.replaces_fuel(len(self.choice.link_mode))[self.rows]
        return jnp.where(self.runs & is_built_in, self.links.idle_fuel_kw + self.drive_fuel_kw, 0.0)

    @cached_property
    def fuel_kw(self) -> Values:
        """A user's function may tie stations together. That is sound, because it makes the steps dense."""
        if not self.problem.laws.fuels:
            return self.built_in_fuel_kw
        own = self.problem.laws.fuel(jnp.zeros(len(self.mode)), *self.station_state)
        return self.built_in_fuel_kw + jnp.where(self.compresses, own, 0.0)


class MappedStations(LinkElements):
    """The stations that have machines."""

    def __init__(self, problem: Problem, choice: Choice, local: Values) -> None:
        super().__init__(problem, choice, local[:3])
        assert problem.data.structure.staging is not None and problem.machines is not None
        self.staging, self.machines = problem.data.structure.staging, problem.machines
        self.speed_rpm, *self._weights = machine_settings(problem, *jnp.split(local[3:], 3))

    @property
    def rows(self) -> Any:
        return self.staging.link

    @cached_property
    def runs(self) -> Mask:
        return self.compresses & (self.staging.drive[0] >= 0)

    @cached_property
    def duty(self) -> Duty:
        flow, suction, discharge = self.station_state
        stage = stages_in_use(self.staging, is_working(self.choice.link_mode), self.choice.configuration)
        return machine_duty(stage, (flow, suction, discharge / suction), *self._weights)

    @cached_property
    def point(self) -> OperatingPoint:
        return machine_points(self.gas, self.machines, self.staging.drive, self.duty, self.speed_rpm)

    @cached_property
    def power_kw(self) -> Values:
        return jnp.sum(jnp.where(self.duty.running, self.point.power_kw, 0.0), axis=0)

    @property
    def drive_fuel_kw(self) -> Values:
        return jnp.sum(jnp.where(self.duty.running, self.point.fuel_kw, 0.0), axis=0)

    @cached_property
    def fuel_kw(self) -> Values:
        return self.built_in_fuel_kw
