"""An energy balance: round a block of cycles, the stations must make good what the pipes lose.

With g = ½·ln Π at each node, any balanced flow has Σ flow·(fall of g) over the edges = Σ supply·g over the
nodes. A pipe's term is a convex function, a station's is tied to its work, and no other link can raise g.
So the stations' work is bounded as a sum, however wide the range of each one's flow still is.
"""

from typing import TYPE_CHECKING

import numpy as np

from gasjax._optimize.relax.intervals import Interval
from gasjax._optimize.relax.links import Compression
from gasjax._optimize.relax.program import Law, Linear, Tangents, total
from gasjax._physics.types import HostIndex, HostValues

if TYPE_CHECKING:
    from gasjax._optimize.relax.formulation import Formulation

# In bar², added to each potential so that its logarithm is positive. It only understates a station's term.
_SHIFT = 2.0
# In g, for each kg/s that enters a block. It covers the tolerances of the equations.
_SLACK = 1e-6
# Tangents touch at these shares of a range, and at the last solution.
_SHARES = np.array([0.15, 0.5, 0.85])[:, None]
_SAMPLES = np.linspace(0, 1, 33)[:, None]


def _logarithm(x: HostValues, offset: HostValues, margin: HostValues) -> Interval:
    shifted = Interval(x + offset, x + offset).widened(margin)
    return Interval(*np.log(np.maximum(np.add(shifted, _SHIFT), 1.0)) / 2)


_LOGARITHM = Law(_logarithm, is_nearly_straight=True)


def add_energy_balances(formulation: "Formulation") -> None:
    """One for each block that has stations, pipes and level links, unless the pipe law is the user's."""
    program, problem, graph, unit = (
        formulation.program,
        formulation.problem,
        formulation.graph,
        formulation.units.flow,
    )
    chains, series, links, group = graph.chains, graph.series, graph.links, graph.group
    if problem.model.arc_law.user_law is not None or not (len(chains.start) and formulation.compressions):
        return
    first_arc = chains.arc[[span.start for span in chains.spans]]
    # A chain counts with the flow that is zero when its ends have equal potentials.
    rest = chains.change_at_rest()
    block = np.concatenate([graph.block[first_arc], graph.block[links]])
    tail = np.concatenate([chains.start, graph.tail[links]])
    head = np.concatenate([chains.end, graph.head[links]])
    flow = np.concatenate([-rest, graph.base_flow[links]])
    can_fall = group[chains.start] != group[chains.end]
    gains: list[tuple[Compression, Linear]] = []
    losses: dict[int, Linear] = {}

    def logarithm(node: int) -> Linear:
        potential = formulation.potential(node)
        g = program.variable(0.2, 0.0, like=potential)
        return program.curve(_LOGARITHM, potential, g, potential.constant, problem.potential_margin[node])

    for index in graph.level_blocks:
        inside = block == index
        stations = [each for each in formulation.compressions if block[len(rest) + each.link] == index]
        edges = (links.stop + np.flatnonzero(graph.block[graph.supplies] == index)).tolist()
        supplies = {graph.head[edge]: formulation.flow(edge) for edge in edges}
        if not stations or np.isinf(problem.injection.low[list(supplies)]).any():
            continue
        # Each free supply is its least value, which is constant, plus a part that is not negative.
        least = problem.injection.low[list(supplies)]
        ends = np.concatenate([tail[inside], head[inside], list(supplies)]).astype(np.int64)
        outflow = np.concatenate([flow[inside], -flow[inside], least - graph.base_flow[edges]])
        _, first, place = np.unique(group[ends], return_index=True, return_inverse=True)
        supply, has_supply = np.bincount(place, outflow), np.isin(group[ends[first]], group[list(supplies)])
        loaded = (np.abs(supply) > 1e-10) | has_supply
        g = {group[node]: logarithm(node) for node in ends[first][loaded]}
        terms = [amount * value for amount, value in zip(supply[loaded], g.values(), strict=True)]
        for (node, injection), lowest in zip(supplies.items(), least, strict=True):
            terms.append(program.product(program.named(injection - lowest, unit, 0.0), g[group[node]], unit))
        own_gains = [(station, program.variable(unit, 0.0)) for station in stations]
        own_losses = {
            int(chain): program.variable(unit, 0.0)
            for chain in np.flatnonzero(inside[: len(rest)] & can_fall)
        }
        balance = total([*terms, *(gain for _, gain in own_gains)]) - total(own_losses.values())
        program.require(balance, low=-_SLACK * (1 + np.abs(supply).sum()))
        gains, losses = gains + own_gains, losses | own_losses
    if gains:
        program.tangents.append(_station_tangents(formulation, gains))
    if losses:
        which = np.array(list(losses))
        change = formulation.change[series.of_edge[first_arc[which]]]
        program.tangents.append(
            _pipe_tangents(formulation, which, list(losses.values()), change, rest[which])
        )


def _station_tangents(formulation: "Formulation", gains: list[tuple[Compression, Linear]]) -> Tangents:
    """Each gain is flow·(rise of g), so at most γ·flow·ln(ratio). Work is convex in that and the flow."""
    gas = formulation.problem.gas
    variables = [(each.work, gain, each.flow, each.ratio, each.suction) for each, gain in gains]
    columns = np.array([[variable.column for variable in row] for row in variables])
    ratio, suction = columns[:, 3:].T

    def planes(box: Interval, near: HostValues) -> tuple[HostValues, HostValues]:
        low, high, last = np.log(np.clip([*box.take(ratio), near[ratio]], 1.0, 16.0)) / 2
        at = np.vstack([low + (high - low) * _SHARES[::2], last])
        pressure = Interval(*np.sqrt(box.take(suction)))
        scale = gas.compressibilities(pressure).low * gas.rt / 1000
        gamma = gas.log_slope(np.maximum(pressure.high, 1e-9) * np.sqrt(box.high[ratio]))
        slope = scale * np.exp(gas.power * at)
        per_flow = (slope - scale) / gas.power - slope * at
        return np.stack([np.ones_like(at), -slope / gamma, -per_flow], axis=-1), np.full_like(at, -1e-6)

    return Tangents(columns[:, :3], 3, planes)


def _pipe_tangents(
    formulation: "Formulation", which: HostIndex, losses: list[Linear], change: HostIndex, rest: HostValues
) -> Tangents:
    """Each loss is f·artanh(F/T), for the flow f, the fall F, and the sum T of the potentials at the ends.

    For any β > 0, loss + β·T is least at T² = F² + f·F/β. That leaves a function of the flow alone.
    """
    chains, chain = formulation.graph.chains, which.astype(float)
    ends = [[formulation.potential(node) for node in nodes[which]] for nodes in (chains.start, chains.end)]
    start, end = np.array([[potential.column for potential in side] for side in ends])
    constant = (
        np.array([[potential.constant for potential in side] for side in ends]).sum(axis=0) + 2 * _SHIFT
    )
    margin = 2 * formulation.problem.potential_margin[chains.start[which]]

    def planes(box: Interval, near: HostValues) -> tuple[HostValues, HostValues]:
        bounded = np.isfinite(box.high[change] - box.low[change])
        low, high = np.where(bounded, box.take(change), 0.0)
        touch = np.vstack([low + (high - low) * _SHARES, np.clip(near[change], low, high)])
        step = 1e-4 * (high - low) + 1e-7
        at = np.vstack([touch, touch + step, low + (high - low) * _SAMPLES])
        flow, fall, count = np.abs(at - rest), np.abs(chains.fall(at, chain).low), len(touch)
        usual = np.maximum(near[start] + near[end] + constant, 1.5 * fall[:count] + 1)
        beta = np.maximum(flow[:count] * fall[:count] / (usual**2 - fall[:count] ** 2), 1e-12)

        def least(flow: HostValues, fall: HostValues, beta: HostValues) -> HostValues:
            excess = flow * fall / beta + 1e-30
            potentials = np.sqrt(fall**2 + excess)
            return flow * np.log((potentials + fall) / np.sqrt(excess)) + beta * potentials

        here, further = (least(flow[k : k + count], fall[k : k + count], beta) for k in (0, count))
        slope = (further - here) / step
        above = least(flow[2 * count :], fall[2 * count :], beta[:, None]) - slope[:, None] * at[2 * count :]
        stray = np.abs(np.diff(above, 2, axis=1)).max(axis=1)
        intercept = above.min(axis=1) - stray / 2 - beta * (constant + margin) - 1e-9
        slopes = np.stack([np.ones_like(beta), -slope, beta, beta], axis=-1)
        return slopes, np.where(bounded, intercept, -np.inf)

    columns = np.stack([[loss.column for loss in losses], change, start, end], axis=-1)
    return Tangents(columns, len(_SHARES) + 1, planes)
