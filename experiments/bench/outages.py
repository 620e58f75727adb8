"""The row that times `outages`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import gasjax
from experiments.bench import workloads
from experiments.bench.measure import Line, agreement, failed, once, speed_up, timed
from experiments.bench.peers import Pandapipes

_TOLERANCE_BAR = 1e-5


def simulate() -> Iterator[Line]:
    """pandapipes is timed on the pipes that it has. The stations, in bypass, are no outage to it."""
    net = workloads.gaslib(135)
    ours = timed(partial(gasjax.outages, net))
    peer, loads = Pandapipes(net.to_tables(), keep_structure=False), np.asarray(net.injection_kg_s)
    peer.solve(loads)  # numba compiles
    seconds, pressures = once(lambda: np.array([peer.solve(loads, without=id_) for id_ in peer.pipe_ids]))

    # The table has no pressures, so they come from a batch of the same outages, which is not timed.
    in_service = np.array(peer.pipe_ids)[:, None] != np.array(net.pipe_ids)
    states = gasjax.simulate(net, pipe_in_service=in_service, islands="drop")
    rows = ours.result.loc["pipes"].loc[peer.pipe_ids]
    has_failed = np.isnan(pressures).all(axis=1)
    both = states.ok & ~has_failed
    mine, theirs = (np.nan_to_num(values[both]) for values in (states.pressure_bar, pressures))
    # Where the held node is cut off, pandapipes loses all the load, and the table hands it to other entries.
    same = both & ~rows.message.str.contains("take over").to_numpy()
    lost = np.isnan(pressures[same]) @ np.maximum(-loads, 0)
    difference = np.abs(mine - theirs).max() if np.allclose(rows.unserved_kg_s[same], lost) else np.inf
    counts = failed(
        gasjax=(int((ours.result.status != "converged").sum()), len(ours.result)),
        pandapipes=(int(has_failed.sum()), len(has_failed)),
    )
    check = agreement(difference, _TOLERANCE_BAR, " bar", counts)
    job = "every single outage of GasLib-135, each"
    yield speed_up(job, ours, "pandapipes", seconds / len(pressures), 100, check, len(ours.result))
