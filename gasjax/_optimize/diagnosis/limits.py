"""Points that break the limits least: whether one makes sense, what conflicts there, and what mends it."""

from functools import cached_property
from math import ceil, floor, inf

import numpy as np

from gasjax._errors import InputError
from gasjax._launch.violations import violations
from gasjax._model.check import Violation
from gasjax._model.features import Feature
from gasjax._network.schema import BY_TABLE
from gasjax._optimize.diagnosis.variants import Changes, Variant, choices_of
from gasjax._optimize.model import Model, Proposal
from gasjax._optimize.model.modes import is_bridge
from gasjax._optimize.model.nlp import Penalties
from gasjax._optimize.relax.laws import HostGas, drop
from gasjax._physics.station import BYPASS, CLOSED
from gasjax._reduction.supernodes import supernodes_of

# Should a light price on lower limits ask for a pressure below zero, the second try holds them firm.
PRICES = tuple(Penalties(objective=0.0, upper_limit=1.0, lower_limit=weight) for weight in (1.5, 1e3))
# Relaxed limits are rounded outward to this many decimals, which also leaves the solver some room.
_DECIMALS = 3
# If that is too little for the solver to find the plan, they move further by this share of their excess.
_ROOMS = (0.0, 0.02)
# A law holds if it is off by no more than this share of the largest potential, or of the load.
_LAW_TOLERANCE = 1e-6
# No pipeline runs above this, and no customer's plant takes this multiple of its greatest pressure.
_HIGHEST_BAR, _MOST_AT_AN_EXIT = 1000.0, 2.0
# A limit plays no part if loosening it by this share leaves this much of the penalty.
_LOOSENING, _UNCHANGED = 0.02, 0.999
_MOST_SIFTING_SOLVES = 40
# A change by this share is small enough for its effect to be linear.
_NUDGE = 1e-3


class Miss:
    """Where a solve ends that breaks the limits least, from one proposal and with its choices held."""

    def __init__(self, model: Model, variant: Variant, proposal: Proposal, prices: Penalties) -> None:
        self._model, self._variant, self._prices = model, variant, prices
        self.attempt = variant.least_broken(proposal, prices)
        self.point = variant.point_of(self.attempt)
        self.penalty = float(np.nan_to_num(self.attempt.result.penalty, nan=inf))

    @cached_property
    def broken(self) -> list[Violation]:
        """The worst come first. The loads of a dropped island are no part of the problem."""
        found = violations(self._variant.solver.net, self.attempt.solution, self._variant.solver.question)
        return sorted((limit for limit in found if limit.limit != "injection_kg_s"), key=lambda v: -v.excess)

    @cached_property
    def obeys_physics(self) -> bool:
        """A solve that diverged, or whose modes cannot carry the load, ends at numbers that mean nothing."""
        model, point = self._model, self.point
        mode, pressure, injection = point.link_mode, point.pressure_bar, point.injection
        link_flow, arc_flow = point.link_flow, point.arc_flow
        assert link_flow is not None and pressure is not None and arc_flow is not None
        arcs, links = model.topology.arcs, model.topology.links
        is_dropped = np.isnan(pressure) & (model.injection == 0) & (model.topology.islands == "drop")
        if not (is_dropped | (pressure > 0) & (pressure < inf)).all():
            return False
        potential = model.node_scale * HostGas(model.gas).potential(pressure)
        off_law = potential[arcs.tail] - potential[arcs.head] - drop(model.arc_law, arc_flow)
        off_open = (pressure[links.tail] ** 2 - pressure[links.head] ** 2)[mode == BYPASS]
        surplus = np.array(injection, dtype=float)
        for edges, flow in ((arcs, arc_flow), (links, np.where(mode == CLOSED, 0.0, link_flow))):
            surplus += np.bincount(edges.head, flow, len(surplus)) - np.bincount(
                edges.tail, flow, len(surplus)
            )
        # The model knows neither the pipes' laws for several gases, nor the fuel that leaves the network.
        off_law *= Feature.MIXING not in model.features
        surplus *= not model.features & {Feature.LINE_FUEL, Feature.MIXING}
        return bool(
            not (np.abs(np.append(off_law, off_open)) > _LAW_TOLERANCE * np.nanmax(potential)).any()
            and np.abs(surplus).max() <= _LAW_TOLERANCE * (1 + np.abs(model.injection).sum())
            and all(limit.limit != "head map" and np.isfinite(limit.excess) for limit in self.broken)
        )

    @property
    def makes_sense(self) -> bool:
        """Whether an engineer could take this point as advice."""
        model, pressure = self._model, self.point.pressure_bar
        assert pressure is not None
        # Limits that contradict each other leave no better point.
        usual = np.maximum(model.pressure_max, model.pressure_min)
        most = np.where(model.injection < 0, _MOST_AT_AN_EXIT * usual, inf)
        return self.obeys_physics and not (pressure > np.minimum(most, _HIGHEST_BAR)).any()

    @cached_property
    def opposing(self) -> list[Violation]:
        """The limits that are only just met, without those that could give way to no effect."""
        binding = violations(
            self._variant.solver.net, self.attempt.solution, self._variant.solver.question, binding=True
        )
        found = self._sifted([limit for limit in binding if _can_oppose(self._model, limit)])
        # A valve that stands shut or wide open is at a limit too, but that says little beside the others.
        return [limit for limit in found if limit.table == "machines" or _loosened([limit])] or found

    def conflict(self) -> list[Violation]:
        """Few limits that cannot all be met. They come without values, for these may be far from any plan."""
        # Of nodes at nearly one pressure all may be broken, but the worst stands for the rest.
        broken = self._sifted(self.broken[::-1])[::-1] or self.broken[:1]
        return [limit._replace(value=limit.bound, excess=0.0) for limit in broken + self.opposing]

    def weight_of(self, station: str) -> float:
        """How much the penalty rises if the station's suction pressure falls a little, whatever limits it."""
        net, pressure = self._variant.solver.net, self.point.pressure_bar
        assert pressure is not None
        row, name = net._topology.row_of["stations"][station], "inlet_loss_bar"
        loss = float(net._numbers[name][row]) + _NUDGE * float(pressure[net._topology.links.tail[row]])
        return (
            0.0 if self._variant.clock.is_up else self._penalty_with({name: {station: loss}}) - self.penalty
        )

    def _sifted(self, limits: list[Violation]) -> list[Violation]:
        """A deletion filter: loosen a group of limits, and halve the group if the penalty then falls."""
        idle: list[Violation] = []
        groups = [[limit for limit in limits if _loosened([limit])]]
        for _ in range(_MOST_SIFTING_SOLVES):
            if not groups or not groups[-1] or self._variant.clock.is_up:
                break
            group = groups.pop()
            if self._penalty_with(_loosened(idle + group)) >= _UNCHANGED * self.penalty:
                idle += group
            elif len(group) > 1:
                groups += [group[len(group) // 2 :], group[: len(group) // 2]]
        return [limit for limit in limits if limit not in idle]

    def _penalty_with(self, changes: Changes) -> float:
        try:
            attempt = self._variant.with_limits(changes).least_broken(self.point, self._prices)
        except InputError:
            return 0.0
        # Other limits give the rows of pressure another scale. In doubt, a limit is taken to play a part.
        rescaling = float(attempt.pressure_scale / self.attempt.pressure_scale) ** 2
        if any(limit.unit not in ("bar", "") or "drop" in limit.limit for limit in self.broken):
            rescaling = min(rescaling, 1.0)
        return rescaling * float(attempt.result.penalty) if attempt.result.stationary else 0.0

    def checked_relaxation(self) -> Changes:
        """Each broken limit moved to its value here, if a plan is then found."""
        return next(filter(None, map(self._checked_with, _ROOMS)), {})

    def _checked_with(self, room: float) -> Changes:
        changes: Changes = {}
        for limit in self.broken:
            if (name := _attribute(limit)) is None:
                return {}
            scaled = (limit.value + room * (limit.value - limit.bound)) * 10**_DECIMALS
            outward = ceil(scaled + 0.1) if limit.value > limit.bound else floor(scaled - 0.1)
            changes.setdefault(name, {})[limit.id] = max(outward / 10**_DECIMALS, _lowest(name, limit))
        try:
            relaxed = self._variant.with_limits(changes)
        except InputError:
            return {}
        starts = self.point, choices_of(self.point)
        return changes if any(not relaxed.clock.is_up and relaxed.plan_from(at) for at in starts) else {}


def _attribute(limit: Violation) -> str | None:
    """The name by which `replace` changes this limit."""
    return next((item.name for item in BY_TABLE.get(limit.table, ()) if item.key == limit.limit), None)


def _lowest(name: str, limit: Violation) -> float:
    """Zero flow and a ratio of one are as low as their limits can go."""
    return 1.0 if name == "ratio_min" else 0.0 if limit.value > -1e-6 else -inf


def _loosened(limits: list[Violation]) -> Changes:
    """A little beyond their values. Those that cannot give way are left out."""
    changes: Changes = {}
    for limit in limits:
        if (name := _attribute(limit)) is not None:
            room = _LOOSENING * max(abs(limit.value), 1e-3) * (-1 if "_min" in name else 1)
            if (value := max(limit.value + room, _lowest(name, limit))) != limit.bound:
                changes.setdefault(name, {})[limit.id] = value
    return changes


def _can_oppose(model: Model, limit: Violation) -> bool:
    """A flow that the loads fix sits at its limit by chance, and holds nothing back."""
    topology = model.topology
    if limit.unit != "kg/s" or Feature.FREE_INJECTIONS in model.features:
        return True
    moving = [
        topology.links.element(link) for link in np.flatnonzero(~is_bridge(topology, model.question)).tolist()
    ]
    moving += [topology.arcs.element(arc) for arc in supernodes_of(topology, model.question).kept_arcs]
    return (limit.table, topology.row_of[limit.table].get(limit.id)) in moving
