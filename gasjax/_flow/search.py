"""A search on the host for the state of a scenario in which the links did not find their positions.

A trial keeps some stations in a position, and lets no others pass gas backward. That leaves at most one state
(`proof.py`), which the usual iteration finds. So an overload is infeasible once every trial has been refuted.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice, product
from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._flow.controls import controls_of
from gasjax._flow.equations import Control, holds_pressure, holds_tail
from gasjax._flow.positions import FORWARD_ONLY, FREE, Position
from gasjax._flow.proof import Ways, in_any, in_doubt, ways_of
from gasjax._flow.simulate import attempt
from gasjax._launch.batch import run_batch
from gasjax._launch.call import call
from gasjax._linalg.forest import blocks
from gasjax._model.data import Data
from gasjax._model.solution import CONVERGED, INFEASIBLE, NOT_SOLVED, ByStation, Cause, Solution
from gasjax._model.structure import edge_ends
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._physics.types import HostIndex, HostMask, Mask

# Trials times nodes, for all the scenarios of a call together.
_MOST_WORK = 2**17
_MOST_TRIALS = 1024
# Overloads that so few trials decide are decided in a batch of any size.
_FEW_TRIALS = 16
# A search that can prove nothing gets this many times fewer.
_WITHOUT_PROOF = 8


class Trial(NamedTuple):
    position: ByStation  # as in `Data.trial`


def may_search(net: Network) -> bool:
    """Whether any station has another position to try."""
    ways = ways_of(net)
    return bool(np.any(ways.may_go_back | ways.may_shut))


def search_failures(net: Network, solution: Solution) -> Solution:
    """With a state wherever one is found, and `infeasible` only where none can be.

    `solution` is in NumPy, and may be a batch, or lack some fields.
    """
    if not solution.cause.any() or not may_search(net):
        return solution
    ways = ways_of(net)
    is_single = solution.cause.ndim == 0
    batch = jax.tree.map(lambda values: values[None], solution) if is_single else solution
    if (batch.cause == Cause.NEGATIVE_PRESSURE).any():
        batch = _search_overloads(net, batch, ways)
    batch = _search_unsolved(net, batch, ways)
    return jax.tree.map(lambda values: values[0, ...], batch) if is_single else batch


def _search_overloads(net: Network, batch: Solution, ways: Ways) -> Solution:
    """Only the positions that may leave another state are tried, and all of them or none."""
    doubted, stations = in_doubt(net, batch)
    rows = np.flatnonzero(doubted)
    if not len(rows):
        return batch
    allowed = max(_most_trials(net) // len(rows), _FEW_TRIALS)
    trials = list(islice(_trials(ways, stations, ways.may_open & ways.may_shut), allowed + 1))
    batch, is_refuted = _try(net, batch, rows, trials if len(trials) <= allowed else [])
    status = np.where(is_refuted, INFEASIBLE, NOT_SOLVED)
    status = np.where(batch.cause[rows] == Cause.NONE, CONVERGED, status)
    return batch._replace(status=with_rows(batch.status, rows, status))


def _search_unsolved(net: Network, batch: Solution, ways: Ways) -> Solution:
    """The likeliest positions of all stations are tried. To find nothing shows nothing."""
    rows = np.flatnonzero((batch.status == NOT_SOLVED) & (batch.cause != Cause.INVALID_NUMBERS))
    allowed = _most_trials(net) // _WITHOUT_PROOF // max(len(rows), 1)
    if not len(rows) or not allowed:
        return batch
    is_sound = [not _is_at_fault(scenarios_of(net, row), Cause(int(batch.cause[row]))) for row in rows]
    stations = in_any(ways.may_go_back | ways.may_shut)
    trials = list(islice(_trials(ways, stations, ways.may_shut), allowed))
    return _try(net, batch, rows[is_sound], trials)[0]


def _most_trials(net: Network) -> int:
    return min(_MOST_WORK // net._topology.count("nodes"), _MOST_TRIALS)


def _trials(ways: Ways, stations: HostMask, may_stay_shut: HostMask) -> Iterator[HostIndex]:
    """Every choice of positions for these stations, beginning with those that keep the fewest in one."""
    allows = {
        Position.OPEN: in_any(ways.may_open),
        Position.SHUT: in_any(may_stay_shut),
        Position.TURNED: in_any(ways.may_turn),
        Position.BYPASSED: in_any(ways.may_bypass),
    }
    options = {
        station: [position for position, allowed in allows.items() if allowed[station]]
        for station in np.flatnonzero(stations).tolist()
    }
    for count in range(len(options) + 1):
        for chosen in combinations(options, count):
            for positions in product(*(options[station] for station in chosen)):
                trial = np.where(stations, FORWARD_ONLY, FREE)
                trial[list(chosen)] = positions
                yield trial


def _try(
    net: Network, batch: Solution, rows: HostIndex, trials: list[HostIndex]
) -> tuple[Solution, HostMask]:
    """The batch with the first state found in each of `rows`, and where all trials were refuted."""
    is_refuted = np.zeros(len(rows), dtype=bool)
    if not trials:
        return batch, is_refuted
    step = max(_MOST_WORK // (len(trials) * net._topology.count("nodes")), 1)
    for start in range(0, len(rows), step):
        own = rows[start : start + step]
        scenarios = scenarios_of(net, np.repeat(own, len(trials)))
        positions: Any = np.tile(trials, (len(own), 1))
        each = Trial(positions)
        found, is_decided = run_batch(_solve_trial, scenarios, each, style="loop", one_routine=True)
        is_state = (is_decided & (found.cause == Cause.NONE)).reshape(len(own), -1)
        is_refuted[start : start + step] = is_decided.reshape(len(own), -1).all(axis=1)
        (solved,) = np.nonzero(is_state.any(axis=1))
        if len(solved):
            first = solved * len(trials) + is_state[solved].argmax(axis=1)
            batch = Solution._make(
                None if values is None else with_rows(values, own[solved], new[first])
                for values, new in zip(batch, found, strict=True)
            )
    return batch, is_refuted


def _solve_trial(data: Data, trial: Trial) -> tuple[Solution, Mask]:
    """The solution, and whether the iteration came to an end that decides the trial."""
    solution, end = attempt(replace(data, trial=trial.position))
    return solution, ~end.has_given_up & (solution.cause != Cause.NO_CONVERGENCE)


def _is_at_fault(net: Network, cause: Cause) -> bool:
    """Whether one scenario's loads or setpoints are wrong in a way that no link should cover up.

    Those are loads out of balance, a ratio on a loop without resistance, and a station's setpoint at a node
    that holds its own pressure.
    """
    if cause not in (Cause.IMBALANCE, Cause.CONTRADICTION):
        return False
    topology = net._topology
    controls = call(controls_of, net, one_routine=True)
    if cause == Cause.IMBALANCE:
        return bool(controls.nodes.cause == Cause.IMBALANCE)
    is_held = ~np.isnan(controls.nodes.pressure_bar)
    is_station = np.arange(topology.links.size) < topology.count("stations")
    node = np.where(holds_tail(controls.mode, controls.control), topology.links.tail, topology.links.head)
    if (is_station & holds_pressure(controls.control) & is_held[node]).any():
        return True
    root = topology.count("nodes")
    rigid = np.flatnonzero(controls.is_rigid)
    tail, head = edge_ends(topology)
    tail = np.concatenate([tail[rigid], np.flatnonzero(is_held)])
    head = np.concatenate([head[rigid], np.full(is_held.sum(), root)])
    looped = rigid[blocks(root + 1, tail, head)[: len(rigid)] >= 0]
    has_ratio = topology.arcs.size + np.flatnonzero(is_station & (controls.control == Control.RATIO))
    return bool(np.isin(has_ratio, looped).any())


def scenarios_of(net: Network, index: Any) -> Network:
    """Some scenarios of a batch. A network without a scenario axis stands for all of them."""
    batched = batched_names(net._topology, net._numbers)
    own = {name: np.asarray(net._numbers[name])[index] for name in batched}
    return Network(net._topology, net._numbers | own)


def with_rows(values: Any, rows: Any, new: Any) -> Any:
    """An array fresh from the solver, with other rows. It is written to in place wherever NumPy owns it."""
    try:
        values.flags.writeable = True
    except ValueError:
        values = values.copy()
    values[rows] = new
    values.flags.writeable = False
    return values
