"""Indexing in NumPy under `grad`, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gasjax._programs import picking

MASK = np.array([True, False, True, True])
POINT = np.array([0.5, -2.0, 3.0])


def pick(xp, vector, known, single):
    return xp.stack([vector[2], known[1], single, vector[2]]) + np.zeros((2, 4))


def ours(point):
    table = picking.picked(pick, point, np.array([1.0, 7.0]), point.prod())
    return picking.summed(picking.where(MASK, table, 4.0) ** 2)


def plain(point):
    table = pick(jnp, point, np.array([1.0, 7.0]), point.prod())
    return (jnp.where(MASK, table, 4.0) ** 2).sum(axis=-1)


TRANSFORMS = {
    "jvp": lambda f: lambda point: jax.jvp(f, (point,), (point,)),
    "hessian": jax.hessian,
    "reverse twice": lambda f: jax.jacrev(jax.jacrev(f)),
    "jit of the pullback": lambda f: lambda point: jax.jit(jax.vjp(f, point)[1])(np.ones(2))[0],
    "jit": lambda f: jax.jit(jax.jacrev(f)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_agrees_with_jax(name):
    np.testing.assert_allclose(TRANSFORMS[name](ours)(POINT), TRANSFORMS[name](plain)(POINT), strict=True)


def test_constants_stay_as_they_are_and_nothing_compiles(compilations):
    point, constants = jax.device_put((np.arange(13.0), np.tile([np.nan, np.inf, -np.inf], 5)[:13]))
    is_copy = np.arange(13) > 8
    found, pull_back = jax.vjp(lambda values: picking.where(is_copy, values, constants), point)
    np.testing.assert_array_equal(found, np.where(is_copy, point, constants))
    np.testing.assert_array_equal(pull_back(point)[0], np.where(is_copy, point, 0))
    assert not compilations
