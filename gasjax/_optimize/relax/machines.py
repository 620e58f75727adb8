"""The least fuel that a station's machines can burn anywhere in a box of flows and pressures."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gasjax._network.topology import Configuration
from gasjax._optimize.relax.intervals import MARGIN, Interval, pieces, quadratic_range
from gasjax._optimize.relax.laws import HostGas
from gasjax._physics.gas import PASCAL_PER_BAR
from gasjax._physics.machine import _LOWEST_EFFICIENCY, Machine
from gasjax._physics.types import HostValues

# Stands in for an infinite pressure, flow or speed, far beyond any map, so that no product is NaN.
_HUGE = 1e9


class Cost(NamedTuple):
    """Fuel is at least base + rate·flow·head, with the station's own flow and head. No rate is negative."""

    base: HostValues  # inf where the machines cannot run
    rate: HostValues

    def least(self, work: Interval) -> HostValues:
        return self.base + self.rate * work.low


class Duty(NamedTuple):
    """What may be asked of a station: a grid of suction by discharge cells.

    `flow` may have further axes before those. For a single stage, `ratio` may be cut along the last axis.
    """

    flow: Interval
    suction: Interval
    discharge: Interval
    ratio: Interval  # limits on discharge over suction


def boxes(duty: Duty) -> tuple[Interval, Interval, Interval]:
    """The flow, suction and ratio of each cell, all finite and positive."""
    flow, suction, discharge = (Interval(*np.clip(span, 1 / _HUGE, _HUGE)) for span in duty[:3])
    suction = suction.take(np.s_[:, None])
    return (
        flow,
        suction,
        Interval(discharge.low / suction.high, discharge.high / suction.low).within(*duty.ratio),
    )


def ideal_work(gas: HostGas, flow: Interval, suction: Interval, ratio: Interval) -> Interval:
    """Flow times head, in kW."""
    ends = zip(flow, gas.compressibilities(suction), ratio, strict=True)
    return Interval(*(mass * z * np.maximum(gas.head_over_z(at), 0.0) for mass, z, at in ends))


def configuration_cost(
    gas: HostGas, machines: Machine, configuration: Configuration, duty: Duty, detail: int
) -> Cost:
    """The shares of parallel machines and the pressures between stages are free, and cut by `detail`."""
    stages = [[Machine(*(column[k] for column in machines)) for k in stage] for stage in configuration.stages]
    if len(stages) == 1:
        return _stage_cost(gas, stages[0], duty, detail)
    slack = 1 + MARGIN[""] * len(stages)
    ends = np.clip([duty.suction.low.min() / slack, duty.discharge.high.max() * slack], 1 / _HUGE, _HUGE)
    between = pieces(np.geomspace(ends[0], ends.max(), 4 * detail + 1))
    pressures, tables = [duty.suction, *[between] * (len(stages) - 1), duty.discharge], []
    for members, before, after in zip(stages, pressures[:-1], pressures[1:], strict=True):
        own = Duty(duty.flow, before, after, Interval(0.0, duty.ratio.high * slack))
        tables.append(_stage_cost(gas, members, own, detail).least(ideal_work(gas, *boxes(own))))
    least = tables[0]
    for table in tables[1:]:
        least = reduce(np.minimum, (least[..., [k]] + table[..., [k], :] for k in range(4 * detail)))
    ratio = boxes(duty)[2]
    return Cost(np.where(ratio.low <= ratio.high, least, np.inf), np.zeros_like(least))


def least_head(machine: Any) -> float:
    """No point on a machine's map has less head. A piston has no such limit."""
    speed = Interval(machine.speed_min_rpm, min(machine.speed_max_rpm, _HUGE)).widened(MARGIN["rpm"])
    volume = pieces(np.concatenate([[0.0], np.geomspace(1e-3, 1e3, 4000), [_HUGE]])).widened(MARGIN["kJ/kg"])
    if machine.is_piston:
        return 0.0
    head = (
        _map_range(machine.head_coefficients, volume, speed)
        .within(
            quadratic_range(machine.choke_coefficients, volume).low,
            quadratic_range(machine.surge_coefficients, volume).high,
        )
        .widened(MARGIN["kJ/kg"])
    )
    return max(head.low.min(where=(head.low <= head.high) & (head.high >= 0), initial=_HUGE), 0.0)


def _stage_cost(gas: HostGas, members: list[Any], duty: Duty, detail: int) -> Cost:
    flow, suction, ratio = boxes(duty)
    if len(members) == 1:
        rate = _fuel_rate(gas, members[0], flow, suction, ratio)
    else:
        shares = pieces(np.minimum(np.arange(detail + 1) / (detail - 0.5), 1.0))
        shares = shares.take((slice(None), *[None] * max(np.ndim(flow.low), 2)))
        parts = Interval(shares.low * flow.low, shares.high * flow.high)
        rate = _best_split(
            np.array([_fuel_rate(gas, each, parts, suction, ratio) for each in members]), shares
        )
    runs, idle = rate < np.inf, sum(float(machine.fuel_coefficients[0]) for machine in members)
    earned = np.minimum(rate, 0.0) * ideal_work(gas, flow, suction, ratio).high if rate.min() < 0 else 0.0
    return Cost(np.where(runs, idle + earned, np.inf), np.where(runs, np.maximum(rate, 0.0), 0.0))


def _best_split(rates: HostValues, shares: Interval) -> HostValues:
    """The least Σ share·rate over shares that sum to 1, from `rates` by machine and piece of share."""
    count, detail = rates.shape[:2]
    # Charging every share at a common rate leaves only the differences to depend on the pieces' widths.
    runs = rates < np.inf
    common = np.where(runs, rates, 0.0).sum(axis=(0, 1)) / np.maximum(runs.sum(axis=(0, 1)), 1)
    extra = np.where(runs, rates - common, 0.0)
    costs = np.where(runs, extra * np.where(extra < 0, shares.high, shares.low), np.inf)
    # `total[k]` is the least cost of the machines so far when the numbers of their pieces sum to k.
    total = costs[0]
    for machine, cost in enumerate(costs[1:], 2):
        sums = range(max(detail - count, 0) if machine == count else 0, detail)
        total = np.array([(total[: k + 1] + cost[k::-1]).min(axis=0) for k in sums])
    return np.maximum(common + total.min(axis=0), rates.min(axis=(0, 1)))


def _fuel_rate(gas: HostGas, machine: Any, flow: Interval, suction: Interval, ratio: Interval) -> HostValues:
    """Beyond its idle fuel, a machine burns at least this times flow times head. It is inf off the map."""
    ratio = ratio.within(1 - MARGIN[""], machine.ratio_max + MARGIN[""])
    z = gas.compressibilities(suction)
    per_bar = PASCAL_PER_BAR / gas.rt
    density = Interval(per_bar * suction.low / z.high, per_bar * suction.high / z.low)
    volume = Interval(flow.low / density.high, flow.high / density.low).widened(MARGIN["kJ/kg"])
    # A ratio just below 1 makes the head negative, but only by as much as the margin.
    margin = MARGIN["kJ/kg"] + MARGIN[""] * gas.rt / 1000 * z.high
    head = Interval(
        z.low * np.maximum(gas.head_over_z(ratio.low), 0) - margin,
        z.high * gas.head_over_z(ratio.high) + margin,
    )
    speed = Interval(machine.speed_min_rpm, min(machine.speed_max_rpm, _HUGE)).widened(MARGIN["rpm"])
    runs = ratio.low <= ratio.high
    if machine.is_piston:
        speed = speed.within(60 * volume.low / machine.volume_m3, 60 * volume.high / machine.volume_m3)
        efficiency = Interval(machine.efficiency, machine.efficiency)
        torque = machine.volume_m3 * density.low * head.low / (2 * np.pi * machine.efficiency)
        runs = runs & (torque <= machine.torque_max_knm + MARGIN["kNm"])
    else:
        choke = quadratic_range(machine.choke_coefficients, volume).low
        surge = quadratic_range(machine.surge_coefficients, volume).high
        head = head.within(choke - margin, surge + margin)
        reached = _speeds(machine.head_coefficients, volume, head, speed)
        runs = runs & (head.low <= head.high) & (reached.low <= reached.high)
        speed = Interval(np.where(runs, reached.low, speed.low), np.where(runs, reached.high, speed.high))
        mapped = _map_range(machine.efficiency_coefficients, volume, speed)
        efficiency = Interval(*np.maximum(mapped, _LOWEST_EFFICIENCY))
    runs = runs & (speed.low <= speed.high)
    ends = zip(flow, head, efficiency[::-1], strict=True)
    power = Interval(*(mass * np.maximum(at, 0.0) / share for mass, at, share in ends))
    if machine.has_power_limit:
        available = quadratic_range(_isoline(machine.power_coefficients, gas.ambient_c), speed).high
        power = power.within(high=available + MARGIN["kW"])
    _, linear, square = machine.fuel_coefficients
    per_kw = linear + square * (power.high if square < 0 else power.low)
    rate = per_kw / np.where(per_kw < 0, efficiency.low, efficiency.high)
    return np.where(runs & (power.low <= power.high), rate, np.inf)


def _isoline(coefficients: HostValues, x: Any) -> HostValues:
    """A biquadratic at given x, as a quadratic in speed."""
    x = np.asarray(x)[..., None]
    return coefficients[:3] + x * (coefficients[3:6] + x * coefficients[6:])


def _sag(coefficients: HostValues, x: Interval, speed: Interval) -> Interval:
    """How far a biquadratic can lie below and above its chord across x."""
    square, reach = quadratic_range(coefficients[6:], speed), (x.high - x.low) ** 2 / 4
    return Interval(-np.maximum(square.high, 0) * reach, -np.minimum(square.low, 0) * reach)


def _map_range(coefficients: HostValues, x: Interval, speed: Interval) -> Interval:
    first, last = (quadratic_range(_isoline(coefficients, at), speed) for at in x)
    sag = _sag(coefficients, x, speed)
    return Interval(np.minimum(first.low, last.low) + sag.low, np.maximum(first.high, last.high) + sag.high)


def _speeds(coefficients: HostValues, volume: Interval, head: Interval, allowed: Interval) -> Interval:
    """All allowed speeds that give such a head at such a flow lie in this range."""
    sag = _sag(coefficients, volume, allowed)
    up = down = np.array(np.inf)
    for at in volume:
        constant, linear, square = np.moveaxis(_isoline(coefficients, at), -1, 0)
        slowest, fastest = (constant + n * (linear + n * square) for n in allowed)
        up = np.minimum(up, _reach(head.low - sag.high - slowest, linear + 2 * square * allowed.low, square))
        excess = fastest - head.high + sag.low
        down = np.minimum(down, _reach(excess, linear + 2 * square * allowed.high, -square))
    # With a huge greatest speed the subtraction loses every digit, so the result allows for its rounding.
    return Interval(allowed.low + up, allowed.high * (1 + 1e-12) - down)


def _reach(gap: HostValues, slope: HostValues, square: HostValues) -> HostValues:
    """The least t ≥ 0 with slope·t + square·t² ≥ gap, or inf."""
    discriminant = slope**2 + 4 * square * gap
    denominator = slope + np.sqrt(np.maximum(discriminant, 0))
    reached = (discriminant >= 0) & (denominator > 0)
    return np.where(gap <= 0, 0.0, np.where(reached, 2 * gap / np.where(reached, denominator, 1.0), np.inf))
