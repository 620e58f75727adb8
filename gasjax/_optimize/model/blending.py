"""The problem of a network whose gases differ.

The mixture is no variable: one linear solve finds it from the flows at each point. So it is exact at every
iterate, however little flows. The price is that each element depends on all flows, and the steps are dense.
"""

from collections.abc import Callable

import jax.numpy as jnp

from gasjax._linalg.kkt import Program
from gasjax._model.data import arc_law, links_of
from gasjax._model.mixing import Streams, with_mixture
from gasjax._optimize.model.problem import Choice, Problem, full_state, injections
from gasjax._physics.types import Scalar, Values


def with_gases(problem: Problem, choice: Choice, x: Values) -> Problem:
    """`problem` with the gas that the flows of `x` bring to each element."""
    if not problem.data.laws.mixes_gases:
        return problem
    pressure_bar, *flows = full_state(problem, problem.split(x))
    streams = Streams(jnp.concatenate(flows), injections(problem, x), pressure_bar)
    data = with_mixture(problem.data, streams, choice.link_mode)
    return problem._replace(
        served=problem.served._replace(data=data), links=links_of(data), arc_law=arc_law(data)
    )


def blended(problem: Problem, choice: Choice, program_of: Callable[[Problem], Program]) -> Program:
    """The program in which each point sees its own gases."""

    def whole(x: Values) -> tuple[Scalar, Values]:
        return program_of(with_gases(problem, choice, x)).values(x)

    return Program(problem.sparsity.pattern, (), whole)
