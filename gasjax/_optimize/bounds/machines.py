"""The least fuel that a station's machines can burn anywhere in a box of flows and pressures."""

from typing import Any

import numpy as np

from gasjax._network.topology import Configuration
from gasjax._optimize.bounds.gas import HostGas
from gasjax._optimize.bounds.spans import MARGIN, Span, pieces, quadratic_range
from gasjax._physics.gas import PASCAL_PER_BAR
from gasjax._physics.machine import _LOWEST_EFFICIENCY, Machine
from gasjax._physics.types import HostValues

# Stands in for an infinite pressure or flow, far beyond any map, so that no product is NaN.
_HUGE = 1e9


def configuration_fuel(
    gas: HostGas,
    machines: Machine,
    configuration: Configuration,
    flow: Span,
    suction: Span,
    discharge: Span,
    detail: int,
) -> HostValues:
    """(suction cells, discharge cells), inf where the machines cannot run.

    The pressures between stages and the flows of parallel machines are free, and are cut into a number of
    pieces that grows with `detail`.
    """
    flow = Span(min(max(flow.low, 0.0), _HUGE), min(max(flow.high, MARGIN["kg/s"]), _HUGE))
    suction, discharge = (Span(*np.clip(span, 1 / _HUGE, _HUGE)) for span in (suction, discharge))
    least, before, slack = None, suction, 1 + MARGIN[""] * len(configuration.stages)
    for position, stage in enumerate(configuration.stages, 1):
        after = discharge
        if position < len(configuration.stages):
            ends = suction.low.min() / slack, discharge.high.max() * slack
            after = pieces(np.geomspace(ends[0], max(ends), 4 * detail + 1))
        members = [Machine(*(column[index] for column in machines)) for index in stage]
        fuel = _stage_fuel(gas, members, flow, before.take(np.s_[:, None]), after, detail)
        least = fuel if least is None else np.array([(row[:, None] + fuel).min(axis=0) for row in least])
        before = after
    assert least is not None
    return least


def _stage_fuel(
    gas: HostGas, members: list[Any], flow: Span, suction: Span, discharge: Span, detail: int
) -> HostValues:
    ratio = Span(discharge.low / suction.high, discharge.high / suction.low)
    idle = sum(float(machine.fuel_coefficients[0]) for machine in members)
    if len(members) == 1:
        rate = _fuel_rate(gas, members[0], flow, suction, ratio)
        return idle + rate * np.where(rate < 0, flow.high, max(flow.low, 1 / _HUGE**2))
    width = flow.high / (detail - 0.5)
    shares = pieces(width * np.arange(detail + 1)).take(np.s_[:, None, None])
    rates = np.array([_fuel_rate(gas, machine, shares, suction, ratio) for machine in members])
    # Charging the whole flow at a common rate leaves only the differences to depend on the pieces' widths.
    runs = np.isfinite(rates)
    common = np.where(runs, rates, 0.0).sum(axis=(0, 1)) / np.maximum(runs.sum(axis=(0, 1)), 1)
    extra = np.where(runs, rates - common, 0.0)
    costs = np.where(runs, extra * np.where(extra < 0, shares.high, shares.low), np.inf)
    # `total[k]` is the least cost of the machines so far when the numbers of their pieces sum to k.
    total = costs[0]
    for cost in costs[1:]:
        total = np.array([(total[: k + 1] + cost[k::-1]).min(axis=0) for k in range(detail)])
    fewest = max(int(flow.low / width) - len(members) + 1, 0)
    return idle + total[fewest:].min(axis=0) + common * np.where(common < 0, flow.high, flow.low)


def _fuel_rate(gas: HostGas, machine: Any, flow: Span, suction: Span, ratio: Span) -> HostValues:
    """A machine burns at least its idle fuel and this for each kg/s. It is inf off the map."""
    ratio = ratio.within(1 - MARGIN[""], machine.ratio_max + MARGIN[""])
    z = gas.compressibilities(suction)
    per_bar = PASCAL_PER_BAR / gas.rt
    density = Span(per_bar * suction.low / z.high, per_bar * suction.high / z.low)
    volume = Span(flow.low / density.high, flow.high / density.low).widened(MARGIN["kJ/kg"])
    # A ratio just below 1 makes the head negative, but only by as much as the margin.
    margin = MARGIN["kJ/kg"] + MARGIN[""] * gas.rt / 1000 * z.high
    head = Span(z.low * np.maximum(gas.lift(ratio.low), 0) - margin, z.high * gas.lift(ratio.high) + margin)
    speed = Span(machine.speed_min_rpm, machine.speed_max_rpm).widened(MARGIN["rpm"])
    runs = ratio.low <= ratio.high
    if machine.is_piston:
        speed = speed.within(60 * volume.low / machine.volume_m3, 60 * volume.high / machine.volume_m3)
        efficiency = Span(machine.efficiency, machine.efficiency)
        torque = machine.volume_m3 * density.low * head.low / (2 * np.pi * machine.efficiency)
        runs = runs & (torque <= machine.torque_max_knm + MARGIN["kNm"])
    else:
        choke = quadratic_range(machine.choke_coefficients, volume).low
        surge = quadratic_range(machine.surge_coefficients, volume).high
        head = head.within(choke - margin, surge + margin)
        reached = _speeds(machine.head_coefficients, volume, head, speed)
        runs = runs & (head.low <= head.high) & (reached.low <= reached.high)
        speed = Span(np.where(runs, reached.low, speed.low), np.where(runs, reached.high, speed.high))
        mapped = _map_range(machine.efficiency_coefficients, volume, speed)
        efficiency = Span(*np.maximum(mapped, _LOWEST_EFFICIENCY))
    runs = runs & (speed.low <= speed.high)
    work = Span(np.maximum(head.low, 0) / efficiency.high, np.maximum(head.high, 0) / efficiency.low)
    power = Span(flow.low * work.low, flow.high * work.high)
    if machine.has_power_limit:
        available = quadratic_range(_isoline(machine.power_coefficients, gas.ambient_c), speed).high
        power = power.within(high=available + MARGIN["kW"])
    _, linear, square = machine.fuel_coefficients
    per_kw = linear + square * (power.high if square < 0 else power.low)
    rate = per_kw * np.where(per_kw < 0, work.high, work.low)
    return np.where(runs & (power.low <= power.high), rate, np.inf)


def _isoline(coefficients: HostValues, x: Any) -> HostValues:
    """A biquadratic at given x, as a quadratic in speed."""
    x = np.asarray(x)[..., None]
    return coefficients[:3] + x * (coefficients[3:6] + x * coefficients[6:])


def _sag(coefficients: HostValues, x: Span, speed: Span) -> Span:
    """How far a biquadratic can lie below and above its chord across x."""
    square, reach = quadratic_range(coefficients[6:], speed), (x.high - x.low) ** 2 / 4
    return Span(-np.maximum(square.high, 0) * reach, -np.minimum(square.low, 0) * reach)


def _map_range(coefficients: HostValues, x: Span, speed: Span) -> Span:
    first, last = (quadratic_range(_isoline(coefficients, at), speed) for at in x)
    sag = _sag(coefficients, x, speed)
    return Span(np.minimum(first.low, last.low) + sag.low, np.maximum(first.high, last.high) + sag.high)


def _speeds(coefficients: HostValues, volume: Span, head: Span, allowed: Span) -> Span:
    """All allowed speeds that give such a head at such a flow lie in this range."""
    sag = _sag(coefficients, volume, allowed)
    up, down = np.inf, np.inf
    for at in volume:
        constant, linear, square = np.moveaxis(_isoline(coefficients, at), -1, 0)
        slowest, fastest = (constant + n * (linear + n * square) for n in allowed)
        up = np.minimum(up, _reach(head.low - sag.high - slowest, linear + 2 * square * allowed.low, square))
        excess = fastest - head.high + sag.low
        down = np.minimum(down, _reach(excess, linear + 2 * square * allowed.high, -square))
    return Span(allowed.low + up, allowed.high - down)


def _reach(gap: HostValues, slope: HostValues, square: HostValues) -> HostValues:
    """The least t ≥ 0 with slope·t + square·t² ≥ gap, or inf."""
    discriminant = slope**2 + 4 * square * gap
    denominator = slope + np.sqrt(np.maximum(discriminant, 0))
    reached = (discriminant >= 0) & (denominator > 0)
    return np.where(gap <= 0, 0.0, np.where(reached, 2 * gap / np.where(reached, denominator, 1.0), np.inf))
