"""Which gas is where, for given flows. Gases mix fully at nodes, and an edge carries its upstream gas."""

from dataclasses import replace
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp

from gasjax._linalg.lanes import in_lanes, take
from gasjax._linalg.laplacian import Graph, Linear, factorise, solve
from gasjax._model.data import Data, Mixed, arcs_in_service, blend_of, gas_of, network_mixture, node_scale
from gasjax._model.regions import sum_in
from gasjax._model.solution import ByNode, Solution
from gasjax._physics.derived import given_or_derived
from gasjax._physics.gas import height_exponent, potential
from gasjax._physics.mixture import NORMAL_KMOL_PER_M3, Mixture, mass_of_energy, nominal_heat
from gasjax._physics.pipe import given_or
from gasjax._physics.station import CLOSED
from gasjax._physics.types import Codes, Values

# An open edge without flow exchanges this share of the supply, so that a still node has its neighbours' gas.
_EXCHANGE = 1e-10
# A smaller share of the supply is no flow. It lies below the trickle at which the optimiser leaves an entry
# that it shuts, so that the gas there does not change in the last steps.
_STILL = 1e-13
# Other edges exchange this share, which counts only at a node that nothing flows into.
_LEAK = 1e-30
# Each node gets this share as its own gas, which counts only in a part that no gas enters.
_TRACE = 1e-60


class Streams(NamedTuple):
    """What the mixture depends on. The pressures matter only for a z law and for heights."""

    flow: Values  # by edge
    injection: Values
    pressure_bar: Values


class Gases(NamedTuple):
    nodes: Annotated[Mixture, "nodes"]
    arcs: Annotated[Mixture, "arcs"]
    links: Annotated[Mixture, "links"]
    normal_density_kg_m3: ByNode


def streams_of(solution: Solution) -> Streams:
    """A node or a scenario without a solution gets zeros, so that no NaN reaches a derivative."""
    flow = jnp.concatenate([solution.arc_flow_kg_s, solution.link_flow_kg_s])
    flow, injection, pressure = (
        given_or(x, 0.0) for x in (flow, solution.injection_kg_s, solution.pressure_bar)
    )
    return Streams(flow, injection, jnp.where(pressure < 0, 0.0, pressure))


def in_state(data: Data, solution: Solution, held_column: Values | None = None) -> Data:
    """`data` with the gases that this solution's flows give, if they differ and it does not have them yet."""
    if not data.laws.mixes_gases or data.mixed is not None:
        return data
    return with_mixture(data, streams_of(solution), solution.link_mode, held_column)


def gases_in(data: Data, solution: Solution) -> Gases:
    """NaN at a node without a pressure."""
    mixed = in_state(data, solution).mixed
    assert mixed is not None
    is_void = jnp.isnan(solution.pressure_bar)
    nodes = jax.tree.map(lambda values: jnp.where(is_void, jnp.nan, values), mixed.nodes)
    # Normal volumes add up as moles do, so the same solve mixes them.
    ideal = {
        key: data[key] * NORMAL_KMOL_PER_M3
        for key in ("gas.molar_mass_kg_kmol", "nodes.gas_molar_mass_kg_kmol")
    }
    usual = given_or(data["gas.normal_density_kg_m3"], ideal["gas.molar_mass_kg_kmol"])
    by_volume = data.with_numbers(ideal | {"gas.molar_mass_kg_kmol": usual})
    density = _node_mixture(by_volume, streams_of(solution), solution.link_mode).molar_mass_kg_kmol
    return Gases(nodes, mixed.arcs, mixed.links, density)


def with_mixture(data: Data, streams: Streams, link_mode: Codes, held_column: Values | None = None) -> Data:
    """`held_column`, where it is not NaN, replaces the expansion that gives the weight of an arc's gas."""
    graph, count, gas = data.structure.graph, len(data.structure.is_pipe), gas_of(data)
    nodes = _node_mixture(data, streams, link_mode)
    upstream = jnp.where(streams.flow < 0, graph.head, graph.tail)
    arcs, links = (jax.tree.map(partial(take, rows=rows), nodes) for rows in jnp.split(upstream, [count]))
    pressure = jnp.where(streams.pressure_bar < 0, 0.0, streams.pressure_bar)
    (tail, head), exponent = data.structure.arc_ends, height_exponent(gas, data["nodes.height_m"])
    start, end = take(pressure, tail), take(pressure, head)
    # This is the mean pressure along a pipe in which its square falls evenly.
    mean_bar = 2 / 3 * (start + end - start * end / jnp.where(start + end > 0, start + end, 1.0))
    expansion = blend_of(data, arcs).expansion(mean_bar)

    # Round a loop without resistance, nothing could balance a difference in weight.
    column = expansion if held_column is None else given_or(held_column, expansion)
    column = jnp.where(data.structure.is_pipe & (data["arcs.resistance"] != 0), column, 1.0)
    rise = jnp.where(arcs_in_service(data), take(exponent, head) - take(exponent, tail), 0.0)
    extra_weight = take(node_scale(data) * potential(gas, pressure), head) * jnp.expm1(rise / column - rise)
    in_links = blend_of(data, links).expansion(take(pressure, upstream[count:]))
    forward, backward = jnp.maximum(streams.flow, 0.0), jnp.maximum(-streams.flow, 0.0)
    inflow = graph.outflow(jnp.maximum(streams.injection, 0.0), backward, -forward)
    return replace(data, mixed=Mixed(nodes, arcs, links, inflow, expansion, in_links, column, extra_weight))


def _node_mixture(data: Data, streams: Streams, link_mode: Codes) -> Mixture:
    """At each node, the sum of inflow·(its gas - the inflow's gas) is zero."""
    usual, (flow, injection, _) = network_mixture(data), streams
    is_open = jnp.concatenate([arcs_in_service(data), link_mode != CLOSED])
    given = [data[f"nodes.gas_{name}"] for name in Mixture._fields]
    own = Mixture._make(map(given_or_derived, given, usual))
    # At an idle entry with its own gas, the derivative is that of a first supply.
    supplies = (injection > 0) | ((injection == 0) & ~jnp.isnan(given[0]))
    supply, flow = jnp.where(supplies, injection, 0.0), jnp.where(is_open, flow, 0.0)
    size = jax.lax.stop_gradient(jnp.sum(supply) + jnp.max(jnp.abs(flow)) + 1e-9)
    exchange = is_open * size * jnp.where(jnp.abs(flow) <= _STILL * size, _EXCHANGE, _LEAK)
    forward, backward = jnp.where(flow < 0, 0.0, flow), jnp.where(flow < 0, -flow, 0.0)
    system = Linear(backward + exchange, forward + exchange, jnp.ones_like(flow), supply + _TRACE * size)

    # Solving for the difference from the network's gas keeps equal gases exactly equal.
    base = given_or(jnp.stack(usual.per_kg()), 0.0)[:, None]
    sources = system.ground * (given_or(jnp.stack(own.per_kg()), 0.0) - base)
    moles, heat, hydrogen = base + jax.vmap(partial(_carried, data.structure.graph, system))(sources)
    lacks_heat = jnp.any((supply > _EXCHANGE * size) & jnp.isnan(own.calorific_value_mj_kg))
    return Mixture.from_per_kg(moles, jnp.where(lacks_heat, jnp.nan, heat), hydrogen)


def _carried(graph: Graph, system: Linear, sources: Values) -> Values:
    """The matrix is the transpose of a network's, so that the same elimination solves it to rounding."""

    def apply(content: Values) -> Values:
        difference = take(content, graph.tail) - take(content, graph.head)
        return graph.outflow(
            system.ground * content, system.at_tail * difference, system.at_head * difference
        )

    def in_all_lanes(transposed: bool, graph: Graph, system: Linear, right: Values) -> Values:
        none = jnp.zeros((len(graph.tail), 1))
        return solve(graph, system, factorise(graph, system), (none, right), transposed)[1]

    def inverse(transposed: bool, _: object, right: Values) -> Values:
        return in_lanes(partial(in_all_lanes, transposed), graph, system, right)

    return jax.lax.custom_linear_solve(apply, sources, partial(inverse, True), partial(inverse, False))


def extra_demand(data: Data) -> Values:
    """In kg/s: what the exits in energy need of the mixture, beyond the nominal mass in their injection."""
    assert data.mixed is not None
    energy = jnp.where(data["nodes.injection_mw"] < 0, data["nodes.injection_mw"], jnp.nan)
    nominal = nominal_heat(data["nodes.gas_calorific_value_mj_kg"], data["gas.calorific_value_mj_kg"])
    # A node that no gas reaches may have none that burns. Its load is then refused or dropped as any other.
    heat = data.mixed.nodes.calorific_value_mj_kg
    return mass_of_energy(energy, nominal) - mass_of_energy(energy, jnp.where(heat == 0, nominal, heat))


def loads_of_mean_gas(data: Data, part: Codes) -> Values:
    """The injections, if each exit in energy got the mean of all that enters its part."""
    injection, energy = data["nodes.injection_kg_s"], data["nodes.injection_mw"]
    heat = nominal_heat(data["nodes.gas_calorific_value_mj_kg"], data["gas.calorific_value_mj_kg"])
    supply = jnp.where(injection > 0, injection, 0.0)
    mass, power = sum_in(part, supply), sum_in(part, supply * heat)
    return jnp.where((energy < 0) & (power > 0), energy * mass / power, injection)
