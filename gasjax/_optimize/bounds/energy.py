"""An energy balance: round a block of cycles, the stations must make good what the pipes lose.

With g = ln p at each node, any balanced flow has Σ flow·(fall of g) over the edges = Σ supply·g over the
nodes. A pipe's term is at least a convex function, a station's is tied to its work, and no other link can
raise g. So the stations' work is bounded as a sum, however wide the range of each one's flow still is.
"""

from typing import NamedTuple

import numpy as np

from gasjax._optimize.bounds.curves import Curves
from gasjax._optimize.bounds.passive import is_power_law
from gasjax._optimize.bounds.problem import Problem
from gasjax._optimize.bounds.program import Program, Tangents
from gasjax._optimize.bounds.spans import Span
from gasjax._optimize.bounds.strands import Strands
from gasjax._physics.types import HostIndex, HostValues

# In bar², added to each potential so that its logarithm is finite. It only understates a station's lift.
_SHIFT = 1.0
# In g, for each kg/s that enters a block. It covers the tolerances of the equations.
_SLACK = 1e-6
# Where tangents touch, as shares of the range of a flow or a ratio.
_PIPE_POINTS = np.array([1, 3, 5])[:, None] / 6
_STATION_POINTS = np.array([0.25, 0.75])[:, None]


class Compression(NamedTuple):
    """The variables of a station that can be active."""

    work: int
    flow: int
    ratio: int


class Variables(NamedTuple):
    change: HostIndex  # of each strand's flow
    potential: HostIndex  # of each node, less `offset`
    offset: HostValues
    stations: dict[int, Compression]


def add_energy_balances(program: Program, problem: Problem, strands: Strands, variables: Variables) -> None:
    """One for each block, if z is constant, the pipes obey a power law and its links are level."""
    model, base = problem.model, problem.base
    arcs, links = model.topology.arcs, model.topology.links
    if not (problem.gas.is_ideal and is_power_law(model.arc_law)):
        return
    tail, head = np.concatenate([arcs.tail, links.tail]), np.concatenate([arcs.head, links.head])
    flow, nodes = np.concatenate([base.arc_flow, base.link_flow]), len(model.injection)
    arc_block, link_block = strands.block[strands.of_arc], strands.block[strands.of_link]
    for block in np.unique(strands.block[1:]):
        own = np.flatnonzero(link_block == block)
        stations = [variables.stations[link] for link in own.tolist() if link in variables.stations]
        if not stations or (model.node_scale[links.tail[own]] != model.node_scale[links.head[own]]).any():
            continue
        inside = np.concatenate([arc_block, link_block]) == block
        supply = np.bincount(tail, flow * inside, nodes) - np.bincount(head, flow * inside, nodes)
        loaded = np.flatnonzero(np.abs(supply) > 1e-10)
        pipes = np.flatnonzero((arc_block == block) & (model.arc_law.resistance > 0))
        terms = [(lift, 1.0) for lift in _lifts(program, problem, stations)]
        terms += [(loss, -1.0) for loss in _losses(program, problem, strands, variables, pipes)]
        terms += zip(_logarithms(program, problem, variables, loaded).tolist(), supply[loaded], strict=True)
        program.require(terms, low=-_SLACK * (1 + np.abs(supply).sum()))


def _logarithms(program: Program, problem: Problem, variables: Variables, nodes: HostIndex) -> HostIndex:
    logarithms = np.array([program.variable() for _ in nodes], dtype=np.int64)
    offset, margin = variables.offset[nodes] + _SHIFT, problem.potential_margin[nodes]

    def values(potential: HostValues) -> Span:
        shifted = Span(potential + offset, potential + offset).widened(margin)
        return Span(*np.log(np.maximum(shifted, _SHIFT / 2)) / 2)

    if len(nodes):
        program.curves.append(Curves(variables.potential[nodes], logarithms, values, line_count=1))
    return logarithms


def _lifts(program: Program, problem: Problem, stations: list[Compression]) -> list[int]:
    """Each is flow·ln(ratio). Work is a convex function of that and the flow."""
    gas, lifts = problem.gas, [program.variable(0.0) for _ in stations]
    work, flow, ratio = np.array(stations).T
    scale = float(gas.compressibility(np.zeros(()))) * gas.rt / 1000

    def planes(box: Span) -> tuple[HostValues, HostValues]:
        low, high = np.log(np.clip(box.take(ratio), 1.0, 4.0))
        at = low + (high - low) * _STATION_POINTS
        slope = scale * np.exp(gas.power * at)
        per_flow = (slope - scale) / gas.power - slope * at
        return np.stack([np.ones_like(at), -slope, -per_flow], axis=-1), np.full_like(at, -1e-6)

    program.tangents.append(
        Tangents(np.stack([work, lifts, flow], axis=-1), ratio, len(_STATION_POINTS), planes)
    )
    return lifts


def _losses(
    program: Program, problem: Problem, strands: Strands, variables: Variables, pipes: HostIndex
) -> list[int]:
    """Each is flow·(fall of g), and at least c·|flow|ⁿ over the sum of the potentials at the two ends."""
    law, arcs = problem.model.arc_law, problem.model.topology.arcs
    losses, change = [program.variable(0.0) for _ in pipes], variables.change[strands.of_arc[pipes]]
    tail, head = variables.potential[arcs.tail[pipes]], variables.potential[arcs.head[pipes]]
    constant = variables.offset[arcs.tail[pipes]] + variables.offset[arcs.head[pipes]] + 2 * _SHIFT
    base = strands.arc_sign[pipes] * problem.base.arc_flow[pipes]
    resistance = np.asarray(law.resistance * law.height_factor)[pipes]
    power = 3.0 if law.exponent is None else 2 + np.asarray(law.exponent)[pipes]
    typical = np.abs(problem.model.injection).sum() + 1

    def planes(box: Span) -> tuple[HostValues, HostValues]:
        low, high = np.clip(np.array(box.take(change)) + base, -typical, typical)
        flow = low + (high - low) * _PIPE_POINTS
        total = np.clip(np.add(box.take(tail), box.take(head)) + constant, 1.0, 4e4).mean(axis=0)
        per_flow = resistance * np.sign(flow) * np.abs(flow) ** (power - 1) / total
        loss = per_flow * flow
        slopes = np.stack([np.ones_like(loss), -power * per_flow, loss / total, loss / total], axis=-1)
        return slopes, loss * (2 - constant / total) + power * per_flow * (base - flow)

    if len(pipes):
        columns = np.stack([losses, change, tail, head], axis=-1)
        program.tangents.append(Tangents(columns, change, len(_PIPE_POINTS), planes))
    return losses
