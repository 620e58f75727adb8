"""Flows and potentials inside the subnetworks, in NumPy, with a rigorous limit on their error."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gasjax._linalg.forest import Forest, spanning_forest
from gasjax._optimize.model import Model
from gasjax._optimize.relax.laws import drop
from gasjax._physics.pipe import ArcLaw
from gasjax._physics.types import HostMask, HostValues

_NEWTON_STEPS = 60
_MOST_DENSE_LOOPS = 300


def tree_offsets(forest: Forest, fall: HostValues) -> HostValues:
    """Each node's potential less that of its root, from the fall along each arc."""
    inner = np.flatnonzero(forest.parent >= 0)
    rise = -forest.sign[inner] * fall[forest.parent_arc[inner]]
    size = len(forest.parent) + 1
    steps = np.bincount(forest.start[inner], rise, size) - np.bincount(forest.stop[inner], rise, size)
    return np.cumsum(steps)[forest.start]


class BaseState(NamedTuple):
    injection: HostValues
    link_flow: HostValues
    arc_flow: HostValues
    fall: HostValues  # along each arc
    # Loops that fail to close by ε act as sources of that size in a network of increasing resistances, and
    # so move no difference of potentials by more than their sum. Summing `fall` on any path adds as much.
    error: float


def _link_flows(model: Model, may_carry: HostMask) -> tuple[HostValues, HostValues, float]:
    """Injections, flows that carry them through some of the links, and how much those links cannot carry."""
    reduced, subnetwork = model.layout.reduced, model.layout.subnetwork
    forest = spanning_forest(len(reduced.tree), reduced.tail[may_carry], reduced.head[may_carry])
    # Where injections are free, the first free node of each part takes up any imbalance.
    injection, free = model.injection.copy(), np.flatnonzero(model.injection_min < model.injection_max)
    part, flow = forest.tree[subnetwork], np.zeros(len(may_carry))
    parts, first = np.unique(part[free], return_index=True)
    injection[free[first]] -= np.bincount(part, injection)[parts]
    flow[may_carry] = forest.tree_flows(np.bincount(subnetwork, injection))
    return injection, flow, np.abs(np.bincount(part, injection)).sum()


def base_state(model: Model, may_carry: HostMask) -> BaseState:
    """A state with no flow round the reduced graph's cycles, and if possible none but where `may_carry`."""
    layout, links, nodes = model.layout, model.topology.links, len(model.injection)
    injection, link_flow, stranded = _link_flows(model, may_carry)
    if stranded > 1e-9 * (1 + np.abs(injection).sum()):
        injection, link_flow, _ = _link_flows(model, np.ones_like(may_carry))
    moved = np.bincount(links.head, link_flow, nodes) - np.bincount(links.tail, link_flow, nodes)
    flow = _close_loops(model.arc_law, layout.loops, layout.forest.tree_flows(injection + moved))
    fall = drop(model.arc_law, flow)
    error = 2 * np.abs(layout.loops @ fall).sum() + 1e-13 * np.abs(fall).sum()
    return BaseState(injection, link_flow, flow, fall, error)


def _close_loops(law: ArcLaw, loops: sparse.csr_array, flow: HostValues) -> HostValues:
    """Damped Newton. Whatever it leaves open is counted in `BaseState.error`."""
    if not loops.shape[0]:
        return flow
    dense = loops.shape[0] <= _MOST_DENSE_LOOPS
    basis = loops.toarray() if dense else loops

    def evaluate(flow: HostValues, nudge: float) -> tuple[HostValues, HostValues]:
        step = np.copysign(nudge, flow)
        fall, further = drop(law, np.stack([flow, flow + step]))
        return basis @ fall, (further - fall) / step

    size = max(float(np.abs(flow).max()), 1e-6)
    # The first slopes are secants, because the slope itself is zero where nothing flows yet.
    residual, slope = evaluate(flow, size / 4)
    for _ in range(_NEWTON_STEPS):
        if np.abs(residual).max() < 1e-9:
            break
        matrix = (basis * slope) @ basis.T
        ridge = 1e-13 * matrix.diagonal() + 1e-30
        if dense:
            change = np.linalg.solve(matrix + np.diag(ridge), -residual)
        else:
            change = sparse.linalg.spsolve(sparse.csc_array(matrix + sparse.diags_array(ridge)), -residual)
        move, descent = basis.T @ change, residual @ change
        for length in 0.5 ** np.arange(40):
            residual, slope = evaluate(flow + length * move, 1e-7 * size)
            if residual @ change <= -0.5 * descent:
                break
        flow = flow + length * move
    return flow
