"""Do Newton steps in float32, finished in float64, save a GPU any work?

A GPU's Newton step is bound by its memory traffic, so a step in float32 costs half of one in float64. This
counts the float64 steps that remain after some float32 ones, in the slowest of 64 scenarios.
"""

from dataclasses import replace
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from experiments import record
from experiments.bench import workloads
from gasjax._flow import equations, newton
from gasjax._flow.controls import controls_of, equations_of
from gasjax._launch.call import inputs_of
from gasjax._launch.padding import Inputs, padding_of

_SCENARIOS = 64
_SINGLE_STEPS = (1, 2, 3, 4)
# The conductance that pins a node has to fit the range of float32.
_PINNED_IN_SINGLE = 1e20


@jax.jit
def _problems(inputs: Inputs, loads: jax.Array) -> Any:
    def of(own: jax.Array) -> Any:
        data = replace(inputs, own={"nodes.injection_kg_s": own}).data()
        controls = controls_of(data)
        return equations_of(data, controls), controls.control

    return inputs.data().structure.graph, *jax.vmap(of)(loads)


def _solve(graph: Any, problems: Any, control: Any) -> newton.Iterate:
    return jax.vmap(lambda *own: newton.find_state(graph, *own, jnp.zeros((), int)))(problems, control)


def _single_flows(arguments: Any, steps: int) -> np.ndarray:
    """JAX rounds the arguments to 32 bits on their way in."""
    with (
        jax.enable_x64(False),
        mock.patch.object(newton, "_MOST_STEPS", steps),
        mock.patch.object(equations, "PINNED", _PINNED_IN_SINGLE),
    ):
        return np.asarray(jax.jit(lambda *own: _solve(*own))(*arguments).flow, dtype=float)


def _row(size: int) -> list[Any]:
    net = workloads.gaslib(size)
    inputs = inputs_of(net, padding_of(net._topology, is_exact=True))
    graph, problems, control = jax.tree.map(
        np.asarray, _problems(inputs, workloads.scenarios(net, _SCENARIOS))
    )
    load = np.abs(problems.injection).sum(axis=1, keepdims=True)
    solve = jax.jit(_solve)

    def from_flows(flows: np.ndarray) -> newton.Iterate:
        share = np.nan_to_num(flows[..., : net._topology.arcs.size] / load)
        return solve(graph, problems._replace(usual_flow=share), control)

    cold = from_flows(np.zeros((_SCENARIOS, len(graph.tail))))
    cells = [f"GasLib-{size}", int(cold.steps.max())]
    for steps in _SINGLE_STEPS:
        left = int(from_flows(_single_flows((graph, problems, control), steps)).steps.max())
        cells.append(f"{left} ({left + steps / 2:g})")
    return cells


def main() -> None:
    record.parser(__doc__, keeps=False).parse_args()
    header = ["network", "float64 alone", *(f"after {steps} in float32 (cost)" for steps in _SINGLE_STEPS)]
    record.print_table(header, map(_row, (40, 135, 582)))


if __name__ == "__main__":
    main()
