"""Numbers that follow from others where the user gives none."""

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._physics.types import EitherValues, Values, array_module


def given_or_derived(values: EitherValues, derived: EitherValues) -> EitherValues:
    """`values`, or `derived` where they are NaN.

    The derivative by a value that is not given is that by the number in its place. So the gradient of a
    whole network has one for a pipe's resistance, although the pipe is given by its geometry.
    """
    if array_module(values, derived) is np:
        return np.where(np.isnan(values), derived, values)
    return _given_or_derived(values, derived)


@jax.custom_jvp
def _given_or_derived(values: Values, derived: Values) -> Values:
    return jnp.where(jnp.isnan(values), derived, values)


@_given_or_derived.defjvp
def _given_or_derived_jvp(
    primals: tuple[Values, Values], tangents: tuple[Values, Values]
) -> tuple[Values, Values]:
    values, derived = primals
    own_rate, derived_rate = tangents
    # Where no finite number stands in, there is nothing for the value's own rate to move.
    rate_if_missing = derived_rate + jnp.where(jnp.isfinite(derived), own_rate, 0.0)
    return _given_or_derived(values, derived), jnp.where(jnp.isnan(values), rate_if_missing, own_rate)
