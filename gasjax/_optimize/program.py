"""The reduced problem as a nonlinear program: fuel, and one row for each limit, all of order one.

A mode changes only the bounds of the rows and a few selections, so one compiled program serves every
mode vector. Pressure limits are stated in squared pressure, where most of them are linear.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._flow.stations import Duty, machine_duty, staging_of
from gasjax._network import arrays
from gasjax._optimize.interior_point import Rows
from gasjax._optimize.problem import Choice, Flows, Problem, Variables, flows_at, node_potentials, unpack
from gasjax._optimize.skeleton import skeleton_of, times
from gasjax._physics.gas import pressure
from gasjax._physics.machine import operating_point
from gasjax._physics.station import ACTIVE, BYPASS, CLOSED, REVERSE, head, shaft_power, simple_fuel
from gasjax._physics.types import Mask, Scalar, Values

INF = np.inf


class Prices(NamedTuple):
    """What a unit of fuel costs, and what it costs to break a row of each kind by one unit."""

    fuel: Any = 1.0
    law: Any = 1e4  # physics, and the maps of machines
    ceiling: Any = 1e4  # upper limits that a user could change
    floor: Any = 1e4  # lower ones


class _Block(NamedTuple):
    value: Values
    lower: Any
    upper: Any
    scale: Any
    lower_is_limit: Any = True
    upper_is_limit: Any = True


class _Side(NamedTuple):
    """One end of each link. Pressure stays positive; `square` goes on below zero, to keep a gradient."""

    potential: Values
    bar: Values
    square: Values


class Evaluation(NamedTuple):
    fuel: Scalar
    values: Values
    rows: Rows


def evaluate(problem: Problem, choice: Choice, prices: Prices, x: Values) -> Evaluation:
    variables = unpack(problem, x)
    flows = flows_at(problem, variables.reference, variables.free_flow)
    blocks, fuel = list(_pipe_rows(problem, flows)), jnp.zeros(())
    if problem.net._topology.links.size:
        suction, discharge = link_sides(problem, choice, flows)
        blocks += _link_rows(problem, choice, flows.link, suction, discharge)
        if problem.net._topology.count("stations"):
            fuel, station_blocks = _stations(
                problem, choice, variables, flows.link, suction.bar, discharge.bar
            )
            blocks += station_blocks

    def joined(field: str) -> Values:
        return jnp.concatenate(
            [jnp.broadcast_to(getattr(block, field), block.value.shape) for block in blocks]
        )

    per_unit = jax.lax.stop_gradient(1 / joined("scale"))
    bound = jnp.stack([joined("lower"), joined("upper")]) * per_unit
    lower_price = jnp.where(joined("lower_is_limit"), prices.floor, prices.law)
    upper_price = jnp.where(joined("upper_is_limit"), prices.ceiling, prices.law)
    rows = Rows(bound, jnp.stack([lower_price, upper_price]).astype(float))
    return Evaluation(prices.fuel * fuel / fuel_scale(problem), joined("value") * per_unit, rows)


def _typical_size(problem: Problem, function: Any) -> Values:
    """How much a user's function changes over the range of its arguments."""
    count, scales = problem.net._topology.count("stations"), problem.scales
    point = tuple(jnp.full(count, size) for size in (scales.flow / 2, 0.7 * scales.pressure, scales.pressure))
    slopes = [
        jax.jvp(function, point, tuple(value * (i == j) for j, value in enumerate(point)))[1]
        for i in range(3)
    ]
    size = jax.lax.stop_gradient(sum(jnp.abs(slope) for slope in slopes) / 3)
    return jnp.where(jnp.isfinite(size), size, 0.0)


def fuel_scale(problem: Problem) -> Scalar:
    if not problem.laws.fuels:
        return problem.scales.fuel

    def fuel(flow: Values, suction: Values, discharge: Values) -> Values:
        return problem.laws.fuel(flow * problem.scales.fuel / problem.scales.flow, flow, suction, discharge)

    size = jnp.max(_typical_size(problem, fuel))
    return jnp.where(size > 0, size, problem.scales.fuel)


def _pipe_rows(problem: Problem, flows: Flows) -> Iterator[_Block]:
    skeleton, scales = skeleton_of(problem.net._topology), problem.scales
    yield _Block(flows.anchor_level, problem.level_min, problem.level_max, scales.pressure**2)
    if len(skeleton.live_arcs):
        lowest, highest = (limit[skeleton.live_arcs] for limit in arrays.arc_flow_limits(problem.net))
        yield _Block(flows.live_arc, lowest, highest, scales.flow)
    if skeleton.loops.shape[0]:
        # A loop of short, wide pipes is scaled by its own drops, or the tolerance would leave its flow open.
        full = problem.live_law.drop(jnp.full(len(skeleton.live_arcs), scales.flow))
        own = times(abs(skeleton.loops), full)
        scale = jnp.clip(own, 1e-12 * scales.pressure**2, scales.pressure**2)
        lower, upper = jnp.where(own > 0, 0.0, -INF), jnp.where(own > 0, 0.0, INF)
        yield _Block(times(skeleton.loops, flows.drop), lower, upper, scale, False, False)


def link_sides(problem: Problem, choice: Choice, flows: Flows) -> tuple[_Side, _Side]:
    """Suction and discharge, inside the losses where a link is active."""
    links, losses = problem.net._topology.links, problem.links.losses
    active, count = choice.link_mode == ACTIVE, links.size
    level = node_potentials(problem, flows, np.concatenate([links.tail, links.head]))
    if losses.inlet_resistance is not None and losses.outlet_resistance is not None:
        square = jnp.where(active, flows.link * jnp.abs(flows.link), 0.0)
        level += jnp.concatenate([-losses.inlet_resistance * square, losses.outlet_resistance * square])
    least = jnp.minimum(0.01 * problem.scales.pressure, 0.5)
    held = jnp.where(level < least**2, least**2, level)
    bar = pressure(problem.gas, held) + jnp.concatenate(
        [-losses.inlet_bar * active, losses.outlet_bar * active]
    )
    square = bar * jnp.abs(bar) + (level - held)
    bar = jnp.where(bar < least / 2, least / 2, bar)
    return _Side(level[:count], bar[:count], square[:count]), _Side(
        level[count:], bar[count:], square[count:]
    )


def _squared(limit: Values) -> Values:
    """Infinity stays out of the product, where it would make a derivative NaN."""
    return jnp.where(limit < INF, jnp.where(limit < INF, limit, 0.0) ** 2, INF)


def flow_window(problem: Problem, choice: Choice) -> tuple[Values, Values]:
    links, mode = problem.links, choice.link_mode
    position = np.arange(len(mode))
    resistor = position >= problem.net._topology.links.span["resistors"].start
    lowest = jnp.where(mode == ACTIVE, links.flow_min, jnp.where(mode == CLOSED, 0.0, links.bypass_flow_min))
    highest = jnp.where(
        (mode == CLOSED) | (resistor & (mode == REVERSE) & (links.flow_max > 0)), 0.0, links.flow_max
    )
    return (
        jnp.where(choice.flow_from > lowest, choice.flow_from, lowest),
        jnp.where(choice.flow_to < highest, choice.flow_to, highest),
    )


def _link_rows(
    problem: Problem, choice: Choice, flow: Values, suction: _Side, discharge: _Side
) -> Iterator[_Block]:
    links, scales, mode = problem.links, problem.scales, choice.link_mode
    span, area = problem.net._topology.links.span, problem.scales.pressure**2
    position = np.arange(len(mode))
    active, bypass = (mode == ACTIVE) & (position < span["control_valves"].stop), mode == BYPASS
    lowest, highest = flow_window(problem, choice)
    yield _Block(flow, lowest, highest, scales.flow, lowest != 0, highest != 0)

    lift = jnp.where(
        bypass,
        discharge.potential - suction.potential,
        discharge.square - links.ratio_min**2 * suction.square,
    )
    tied = bypass | (active & (links.ratio_min > 0))
    is_limit = active & (links.ratio_min != 1)
    yield _Block(lift, jnp.where(tied, 0.0, -INF), jnp.where(bypass, 0.0, INF), area, is_limit, False)

    regulating = slice(0, span["control_valves"].stop)
    capped = active & (links.ratio_max < INF)
    over = discharge.square / jnp.where(capped, links.ratio_max, 1.0) ** 2 - suction.square
    inlet = jnp.where(active & (links.inlet_min + links.losses.inlet_bar > 0), links.inlet_min**2, -INF)
    outlet = jnp.where(active, _squared(links.outlet_max), INF)
    yield _Block(over[regulating], -INF, jnp.where(capped, 0.0, INF)[regulating], area)
    yield _Block(suction.square[regulating], inlet[regulating], INF, area)
    yield _Block(discharge.square[regulating], -INF, outlet[regulating], area)

    if len(mode) > span["stations"].stop:
        rest, shut = slice(span["stations"].stop, None), links.closed_difference_max
        least = jnp.select(
            [mode == ACTIVE, mode == REVERSE, bypass], [links.drop_min, -links.drop_max, -INF], -shut
        )
        most = jnp.select(
            [mode == ACTIVE, mode == REVERSE, bypass], [links.drop_max, -links.drop_min, INF], shut
        )
        adjustable = (position < span["resistors"].start)[rest]
        drop = (suction.bar - discharge.bar)[rest]
        yield _Block(
            drop, least[rest], most[rest], scales.pressure / 2, adjustable & (least[rest] != 0), adjustable
        )


def duty_of(
    problem: Problem, choice: Choice, variables: Variables, state: tuple[Values, Values, Values]
) -> Duty:
    """`state` is each station's flow, suction and discharge."""
    flow, suction, discharge = state
    active = choice.link_mode[: len(flow)] == ACTIVE
    weights = variables.flow_weight, variables.lift_weight
    staging = staging_of(problem.net._topology)
    return machine_duty(staging, active, choice.configuration, (flow, suction, discharge / suction), *weights)


def _stations(
    problem: Problem, choice: Choice, variables: Variables, *of_links: Values
) -> tuple[Scalar, list[_Block]]:
    topology, scales = problem.net._topology, problem.scales
    count = topology.count("stations")
    links = jax.tree.map(lambda values: values[:count], problem.links)
    active = choice.link_mode[:count] == ACTIVE
    # A station that is off gets an ordinary point, where a user's function is sure to be finite.
    ordinary = (scales.flow / 2, 0.7 * scales.pressure, scales.pressure)
    flow, suction, discharge = (
        jnp.where(active, x[:count], y) for x, y in zip(of_links, ordinary, strict=True)
    )
    power = shaft_power(flow, head(problem.gas, suction, discharge / suction), links.efficiency)
    fuel = simple_fuel(power, links.drive_efficiency, links.idle_fuel_kw)
    blocks: list[_Block] = []
    if problem.machines is not None:
        duty = duty_of(problem, choice, variables, (flow, suction, discharge))
        machine_power, machine_fuel, blocks = _machines(problem, duty, variables.speed_rpm)
        mapped = staging_of(topology).has_machines
        power, fuel = (
            jnp.where(mapped, machine_power, power),
            jnp.where(mapped, machine_fuel + links.idle_fuel_kw, fuel),
        )
    blocks.append(_Block(power, -INF, jnp.where(active, links.power_max_kw, INF), scales.fuel))
    if problem.laws.domains:
        excess, station = problem.laws.domain(flow, suction, discharge)
        size = _typical_size(problem, lambda *state: problem.laws.domain(*state)[0])
        upper = jnp.where(active[station], 0.0, INF)
        blocks.append(_Block(excess, -INF, upper, jnp.where(size > 0, size, 1.0), False, False))
    return jnp.sum(jnp.where(active, problem.laws.fuel(fuel, flow, suction, discharge), 0.0)), blocks


def _machines(problem: Problem, duty: Duty, speed: Values) -> tuple[Values, Values, list[_Block]]:
    """Each station's power and fuel, and the rows that keep its machines on their maps."""
    machine, topology = problem.machines, problem.net._topology
    assert machine is not None
    point = operating_point(problem.gas, machine, duty.flow_kg_s, duty.suction_bar, duty.ratio, speed)

    def of_stations(values: Values) -> Values:
        station = staging_of(topology).station
        return jax.ops.segment_sum(jnp.where(duty.running, values, 0.0), station, topology.count("stations"))

    def row(value: Values, applies: Mask, scale: Any, lower: float = -INF) -> _Block:
        applies = applies & duty.running
        bounds = jnp.where(applies, lower, -INF), jnp.where(applies, 0.0, INF)
        return _Block(jnp.where(applies, value, 0.0), *bounds, scale, False, False)

    lift, fastest = problem.gas.rt / 1000, machine.speed_max_rpm
    swept = machine.volume_m3 * fastest / 60
    torque = jnp.where(machine.torque_max_knm < INF, machine.torque_max_knm, 1.0)
    sizes = (fastest, fastest, lift, lift, problem.scales.fuel, 1.0, torque, 1.0)
    blocks = [row(point.mismatch, duty.running, jnp.where(machine.is_piston, swept, lift), lower=0.0)]
    blocks += [row(point.excess[:, i], point.excess[:, i] > -INF, size) for i, size in enumerate(sizes)]
    return of_stations(point.power_kw), of_stations(point.fuel_kw), blocks
