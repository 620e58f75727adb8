"""`gasjax.simulate` for a network with a scenario axis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._batch.run import run_batch
from gasjax._errors import notify
from gasjax._flow import messages
from gasjax._flow.circuit import Circuit
from gasjax._flow.controls import Controls, circuit_of, controls_of
from gasjax._flow.loop_maps import LoopMaps, Loops, blank_maps, loop_maps, loops_of
from gasjax._flow.loop_newton import solve_loads
from gasjax._flow.simulate import Names, simulate_one
from gasjax._flow.solution import CONVERGED, Solution
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.topology import Topology, once_per_topology
from gasjax._network.validity import warn_outside_model
from gasjax._network.values import is_changeable, to_device
from gasjax._physics.types import Codes, Values
from gasjax._programs import is_transforming, stored_jit
from gasjax._report.outputs import select
from gasjax._report.results import State

_LOADS = "injection_kg_s"
_Prepared = tuple[LoopMaps, Controls, Circuit]


def simulate_batch(net: Network, outputs: Names, unchecked: Names) -> State:
    if is_transforming():
        return State(net, _by_elimination(net, outputs, unchecked)[0])
    loops = loops_of(net._topology) if unchecked == (_LOADS,) and jax.default_backend() == "cpu" else None
    solution, defaults = _by_loops(net, loops, outputs) if loops else _by_elimination(net, outputs, unchecked)
    _say_defaults(net, np.asarray(defaults))
    warn_outside_model(net, solution)
    return State(net, solution)


def _by_elimination(net: Network, outputs: Names, unchecked: Names) -> tuple[Solution, Codes]:
    return run_batch(_solve_scenario, net, options={"outputs": outputs, "unchecked": unchecked})


def _solve_scenario(net: Network, outputs: Names, unchecked: Names) -> tuple[Solution, Codes]:
    defaults = _defaults_in(controls_of(jax.lax.stop_gradient(net)))
    return select(net._topology, simulate_one(net, unchecked), outputs), defaults


def _by_loops(net: Network, loops: Loops, outputs: Names) -> tuple[Solution, Codes]:
    """Both programs always run, if only on no scenarios, so that no later numbers wait for the compiler."""
    loads = np.asarray(net.injection_kg_s)

    def with_rows(rows: Any) -> Network:
        return Network(net._topology, net._numbers | {_LOADS: loads[rows]})

    prepared, fits = _prepare(net, loops)
    tried = net if fits else with_rows(slice(0))
    found = run_batch(
        _solve_block, tried, common=prepared, options={"outputs": outputs}, cost=0.25, style="chunk"
    )
    if not fits:
        return _by_elimination(net, outputs, (_LOADS,))
    left = np.flatnonzero(found[0].status != CONVERGED)
    mended = _by_elimination(with_rows(left), outputs, (_LOADS,))
    for whole, rows in zip(jax.tree.leaves(found), jax.tree.leaves(mended), strict=True):
        whole.flags.writeable = True
        whole[left] = rows
        whole.flags.writeable = False
    return found


def _solve_block(net: Network, prepared: _Prepared, outputs: Names) -> tuple[Solution, Codes]:
    solution = solve_loads(net, *prepared)
    defaults = jnp.broadcast_to(_defaults_in(prepared[1]), solution.status.shape)
    return select(net._topology, solution, outputs), defaults


@once_per_topology
def _last_prepared(_: Topology) -> list[tuple[list[Values], _Prepared, bool]]:
    return []


def _prepare(net: Network, loops: Loops) -> tuple[_Prepared, bool]:
    """What the scenarios share, and whether it fits the maps. It is kept for the next batch."""
    topology, memory = net._topology, _last_prepared(net._topology)
    shared = [values for name, values in sorted(net._numbers.items()) if name != _LOADS]
    for before, prepared, fits in memory:
        if all(old is new and not is_changeable(new) for old, new in zip(before, shared, strict=True)):
            return prepared, fits
    unloaded = Network(topology, net._numbers | to_device({_LOADS: np.zeros(topology.count("nodes"))}))
    controls, circuit = jax.device_get(_setting(unloaded))
    maps = loop_maps(topology, loops, controls, circuit)
    prepared = jax.device_put((maps or blank_maps(topology, loops), controls, circuit))
    memory[:] = [(shared, prepared, maps is not None)]
    return prepared, maps is not None


@stored_jit
def _setting(net: Network) -> tuple[Controls, Circuit]:
    controls = controls_of(net)
    return controls, circuit_of(net, controls)


def _defaults_in(controls: Controls) -> Codes:
    """One bit for each kind of default that a scenario needs."""
    kinds = controls.is_unset, controls.is_chosen, controls.spread_share > messages.NOTICEABLE_SHARE
    return jnp.asarray(sum(jnp.any(used) * np.uint8(2**bit) for bit, used in enumerate(kinds)))


def _say_defaults(net: Network, defaults: np.ndarray) -> None:
    """The first scenario that needs a kind of default speaks for the others."""
    batched, said = batched_names(net._topology, net._numbers), dict[str, str]()
    for index in sorted({int(np.argmax(defaults & 2**bit)) for bit in range(3) if len(defaults)}):
        own = to_device({name: np.asarray(net._numbers[name])[index] for name in batched})
        scenario = Network(net._topology, net._numbers | own)
        for notice in messages.notices(scenario, _setting(scenario)[0]):
            said.setdefault(notice[:16], notice)
    for notice in said.values():
        notify(notice)
