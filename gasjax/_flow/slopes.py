"""The derivatives of a simulation's pressures along single numbers of the network."""

import jax
import jax.numpy as jnp

from gasjax._flow.simulate import simulate_one
from gasjax._model.data import Data
from gasjax._physics.types import Values


def pressure_slopes(data: Data, column: Values, position: Values, varied: tuple[str, ...]) -> Values:
    """(directions, nodes): each direction is a position in one of the columns `varied`."""

    def pressures(numbers: list[Values]) -> Values:
        return simulate_one(data.with_numbers(dict(zip(varied, numbers, strict=True)))).pressure_bar

    def along(column: Values, position: Values) -> Values:
        return slope([1.0 * (column == k) * (jnp.arange(len(x)) == position) for k, x in enumerate(numbers)])

    numbers = [data[name] for name in varied]
    _, slope = jax.linearize(pressures, numbers)
    return jax.vmap(along)(column, position)
