"""The search for basins: Adam from many starts at once. It does not finish; the Newton descent does."""

import jax
import jax.numpy as jnp

from gasjax._optimize.problem import Choice, Problem
from gasjax._optimize.program import Prices, evaluate
from gasjax._optimize.start import Guess, starting_point
from gasjax._physics.types import Scalar, Values

STARTS = 24
FINISHED = 6
# The first barrier of a descent from such a point: a larger one would pull it out of its basin.
BARRIER = 1e-3
STEPS = 80


def explore(problem: Problem, choice: Choice, guesses: Guess) -> Values:
    """The `FINISHED` most promising points, no two of them close together."""
    import optax

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS, alpha=0.03))

    def penalised(x: Values, weight: Scalar) -> Scalar:
        fuel, values, rows = evaluate(problem, choice, Prices(), x)
        outside = values - jnp.minimum(jnp.maximum(values, rows.bound[0]), rows.bound[1])
        return fuel + weight * outside @ outside

    def run(guess: Guess) -> tuple[Values, Scalar]:
        def step(carry: tuple[Values, optax.OptState], weight: Scalar) -> tuple[tuple, Scalar]:
            x, state = carry
            value, gradient = jax.value_and_grad(penalised)(x, weight)
            update, state = optimizer.update(jnp.where(jnp.isfinite(gradient), gradient, 0.0), state)
            return (optax.apply_updates(x, update), state), value

        start = starting_point(problem, choice, guess)
        (x, _), values = jax.lax.scan(step, (start, optimizer.init(start)), jnp.geomspace(1.0, 100.0, STEPS))
        return x, values[-1]

    points, values = jax.vmap(run)(guesses)
    near = jnp.max(jnp.abs(points[:, None] - points[None]), axis=-1) < 0.05
    outdone = jnp.any(near & (values[None] < values[:, None]), axis=1)
    return points[jnp.lexsort((values, outdone))[:FINISHED]]
