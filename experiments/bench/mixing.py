"""The row that sets a network with several gases beside the same network with one."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import gasjax
from experiments.bench import workloads
from experiments.bench.measure import Line, agreement, cost, duration, failed, figure, timed, verdict

_TARGET = 5.0
_BLEND = {"natural_gas": 0.8, "hydrogen": 0.2}


def mixed(size: int) -> Iterator[Line]:
    """Every second entry feeds a blend, which differs far more than GasLib's own gases do."""
    net = workloads.gaslib(size)
    entries = [net.node_ids[node] for node in np.flatnonzero(np.asarray(net.injection_kg_s) > 0)]
    blended = net.replace(gas=dict.fromkeys(entries[::2], _BLEND))
    one, several = (timed(partial(gasjax.simulate, own, throw=False)) for own in (net, blended))
    state, ratio = several.result, several.seconds / one.seconds
    hydrogen = state.injection_kg_s * np.where(
        state.injection_kg_s > 0,
        np.nan_to_num(np.asarray(blended.gas_hydrogen_mole_fraction / blended.gas_molar_mass_kg_kmol)),
        np.nan_to_num(state.hydrogen_mole_fraction / state.molar_mass_kg_kmol),
    )
    failures = failed(gasjax=(2 - one.result.ok - state.ok, 2))
    yield Line(
        f"simulate GasLib-{size} with 20% hydrogen at {len(entries[::2])} of {len(entries)} entries",
        cost(several),
        f"one gas {duration(one.seconds)}",
        f"{figure(ratio)}× the time",
        verdict(f"≤ {_TARGET:g}×", ratio <= _TARGET),
        "hydrogen in and out " + agreement(abs(hydrogen.sum()) / hydrogen.clip(0).sum(), 1e-8, "", failures),
    )
