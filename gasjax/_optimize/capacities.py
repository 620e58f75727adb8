"""The capacities of many nodes, each by itself, as one batch of local solves."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from gasjax._launch.batch import run_batch
from gasjax._launch.blocks import COST
from gasjax._model.data import Data
from gasjax._model.solution import Solution
from gasjax._network.network import Network
from gasjax._optimize.local.solver import padding_for_laws, takes_dense_steps
from gasjax._optimize.model.custom import CustomLaws
from gasjax._optimize.model.variables import sparsity_of
from gasjax._optimize.posing import question_of, remark_on_moved_pressures
from gasjax._optimize.search.compiled import plan_one
from gasjax._physics.types import Codes
from gasjax._programs.packing import Packed


def solve_capacities(net: Network, rows: Sequence[int], hold: Any = None) -> Solution:
    """A scenario for each node in `rows`. The loads go along to give the batch a scenario axis."""
    question = question_of(net, "capacity", True, hold, tuple(rows))
    padding = padding_for_laws(net._topology, question, CustomLaws())
    loads: Any = np.tile(np.asarray(net._numbers["injection_kg_s"]), (len(rows), 1))
    found = run_batch(
        _capacity_of,
        Network(net._topology, net._numbers | {"injection_kg_s": loads}),
        np.array(rows),
        common=(sparsity_of(net, padding),),
        padding=padding,
        style="loop",
        cost=COST,
        one_routine=not takes_dense_steps(net._topology, CustomLaws()),
    )
    remark_on_moved_pressures(net, found.pressure_bar)
    return found


def _capacity_of(data: Data, sparsity: Packed, target: Codes) -> Solution:
    is_target = 1.0 * (jnp.arange(len(data.structure.is_node)) == target)
    return plan_one(data.with_numbers({"nodes.is_target": is_target}), sparsity, CustomLaws(), None, None)[0]
