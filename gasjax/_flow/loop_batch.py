"""When a batch may take the quick path of `loop_flows.py`, and how it is run."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from gasjax._flow.controls import Controls, controls_of, defaults_in, equations_of
from gasjax._flow.equations import Equations
from gasjax._flow.loop_flows import LoopMaps, Loops, loop_maps, loops_of, solve_loads
from gasjax._flow.positions import Leeway, leeway_of
from gasjax._launch.batch import run_batch
from gasjax._launch.call import Names, call_padded, inputs_of
from gasjax._launch.memory import remembered
from gasjax._launch.padding import Padding, on_device
from gasjax._model.data import Data
from gasjax._model.features import RESTRICTIONS, Feature, features_of
from gasjax._model.outputs import select
from gasjax._model.solution import Solution
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._physics.types import Codes, Mask

COVERS = RESTRICTIONS | {Feature.LINK_DRAG, Feature.MACHINES}
LOADS = "injection_kg_s"


def by_loop_flows(net: Network, padding: Padding, outputs: Names | None) -> tuple[Solution, Codes] | None:
    """None unless the batch suits the quick path. A scenario that it leaves does not have CONVERGED."""
    is_suited = padding.is_exact and not padding.is_unrolled
    is_suited &= batched_names(net._topology, net._numbers) == (LOADS,)
    loops = loops_of(net._topology) if is_suited and features_of(net) <= COVERS else None
    if loops is None:
        return None
    common = remembered(net, by_loop_flows, partial(_linear_part, net, padding, loops))
    if common is None:
        return None
    options = {"loops": loops, "outputs": outputs}
    return run_batch(
        _solve_block, net, common=common, options=options, padding=padding, cost=0.25, style="chunk"
    )


def _linear_part(net: Network, padding: Padding, loops: Loops) -> tuple[Any, ...] | None:
    """What `_solve_block` takes beside the loads."""
    no_loads: Any = np.zeros(net._topology.count("nodes"))
    unloaded = inputs_of(Network(net._topology, net._numbers | {LOADS: no_loads}), padding)
    controls, equations, leeway = call_padded(_setting, (), unloaded, (), True).on_host()
    maps = loop_maps(padding.structure.graph, loops, controls, equations)
    if maps is None:
        return None
    return on_device((maps, controls, equations, leeway.is_idle, leeway if leeway.may_move.any() else None))


def _solve_block(
    data: Data,
    maps: LoopMaps,
    controls: Controls,
    equations: Equations,
    is_idle: Mask,
    leeway: Leeway | None,
    loops: Loops,
    outputs: Names | None,
) -> tuple[Solution, Codes]:
    solution = solve_loads(data, loops, maps, controls, equations, is_idle, leeway)
    defaults = defaults_in(controls, data.structure.is_node)
    return select(solution, outputs), jnp.broadcast_to(defaults, solution.status.shape)


def _setting(data: Data) -> tuple[Controls, Equations, Leeway]:
    controls = controls_of(data)
    return controls, equations_of(data, controls), leeway_of(data, controls)
