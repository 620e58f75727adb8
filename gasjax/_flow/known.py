"""A simulation whose numbers are known: its kernels also tell the host what to give notice of."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp

from gasjax._flow.controls import defaults_in
from gasjax._flow.simulate import attempt
from gasjax._launch.call import Names, call_padded
from gasjax._launch.padding import Inputs, Padding
from gasjax._model.data import Data
from gasjax._model.outputs import select
from gasjax._model.solution import ByEdge, Cause, Solution
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.types import Codes, Mask, Values
from gasjax._programs.packing import Packed


class Simulated(NamedTuple):
    solution: Solution
    defaults: Codes  # as `defaults_in` gives them
    is_layered: Mask  # in some arc, either of two gases would flow the other way
    is_rigid: ByEdge
    details: Packed  # the `Attempt`, which stays packed because most calls have nothing to tell


def solve_alone(data: Data, may_switch: bool) -> Simulated:
    solution, end = attempt(data, may_switch)
    defaults = defaults_in(end.controls, data.structure.is_node)
    is_layered = jnp.array(False) if end.is_layered is None else end.is_layered.any()
    return Simulated(solution, defaults, is_layered, end.controls.is_rigid, Packed.of(end))


def solve_in_batch(
    data: Data, usual_flow: Values, outputs: Names | None, may_switch: bool
) -> tuple[Solution, Codes]:
    """The solution, and the defaults that it used."""
    solution, end = attempt(replace(data, usual_flow=usual_flow), may_switch)
    return select(solution, outputs), defaults_in(end.controls, data.structure.is_node)


@dataclass
class History:
    """What earlier simulations of a topology have shown, so that it gets the programs that it needs."""

    # Moving links doubles the time to compile.
    needs_switching: bool = False


@once_per_topology
def history_of(_: Topology) -> History:
    return History()


def solve_one(inputs: Inputs, padding: Padding) -> Simulated:
    """With the program in which links move only once the topology has needed it."""
    history = history_of(padding.topology)
    options = (("may_switch", history.needs_switching),)
    found: Simulated = padding.unpacked(call_padded(solve_alone, options, inputs, (), True))
    if found.solution.cause != Cause.MUST_SWITCH:
        return found
    history.needs_switching = True
    return solve_one(inputs, padding)
