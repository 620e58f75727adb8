"""The derivatives of a simulation's pressures along single numbers of the network."""

import jax
import jax.numpy as jnp

from gasjax._flow.simulate import simulate_one
from gasjax._model.data import Data
from gasjax._model.solution import Cause
from gasjax._physics.types import Mask, Values


def pressure_slopes(data: Data, column: Values, position: Values, varied: tuple[str, ...]) -> Values:
    """(directions, nodes): each direction is a position in one of the columns `varied`.

    NaN if the scenario is not solved.
    """

    def pressures(numbers: list[Values]) -> tuple[Values, Mask]:
        solution = simulate_one(data.with_numbers(dict(zip(varied, numbers, strict=True))))
        return solution.pressure_bar, solution.cause == Cause.NONE

    def along(column: Values, position: Values) -> Values:
        return slope([1.0 * (column == k) * (jnp.arange(len(x)) == position) for k, x in enumerate(numbers)])

    numbers = [data[name] for name in varied]
    _, slope, is_solved = jax.linearize(pressures, numbers, has_aux=True)
    return jnp.where(is_solved, jax.vmap(along)(column, position), jnp.nan)
