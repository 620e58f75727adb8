"""The optax stage: a first-order method from many starts at once, to find basins for local solves."""

from typing import Any

import jax
import jax.numpy as jnp

from gasjax._optimize.local.starts import Guess, guess_at, starting_point
from gasjax._optimize.model.nlp import Penalties, bounds_of, program_of
from gasjax._optimize.model.problem import Choice, Problem
from gasjax._physics.types import Scalar, Values

STARTS = 24
FINISHED = 6
STEPS = 80
# The default goes by name, so that its program can be kept on disk.
ADAM = "adam"


def explore(problem: Problem, choice: Choice, guesses: Guess, optimizer: Any) -> Guess:
    """The `FINISHED` most promising points, no two of them close together. `optimizer` is optax's."""
    import optax

    if optimizer == ADAM:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS, alpha=0.03))
    optimizer = optax.with_extra_args_support(optimizer)

    def run(guess: Guess) -> tuple[Values, Scalar]:
        settled, start = starting_point(problem, choice, guess)
        program, (lower, upper) = (
            program_of(problem, settled),
            bounds_of(problem, settled, Penalties(), start).bound,
        )

        def step(carry: tuple[Values, Any], weight: Scalar) -> tuple[tuple[Values, Any], Scalar]:
            def penalised(x: Values) -> Scalar:
                objective, values = program.values(jnp.where(program.pattern.is_free, x, start))
                return objective + weight * jnp.sum((values - jnp.clip(values, lower, upper)) ** 2)

            x, state = carry
            value, gradient = jax.value_and_grad(penalised)(x)
            gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
            update, state = optimizer.update(
                gradient, state, x, value=value, grad=gradient, value_fn=penalised
            )
            return (jnp.where(program.pattern.is_free, x + update, start), state), value

        (x, _), values = jax.lax.scan(step, (start, optimizer.init(start)), jnp.geomspace(1.0, 100.0, STEPS))
        return x, values[-1]

    points, values = jax.vmap(run)(guesses)
    near = jnp.max(jnp.abs(points[:, None] - points[None]), axis=-1) < 0.05
    outdone = jnp.any(near & (values[None] < values[:, None]), axis=1)
    return jax.vmap(lambda x: guess_at(problem, x))(points[jnp.lexsort((values, outdone))[:FINISHED]])
