"""The derivatives of `simulate` on known numbers share their programs."""

import jax
import numpy as np
import pytest

import gasjax
from gasjax._programs import around_compiling

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def test_derivatives_by_other_numbers_on_another_network_compile_no_program_of_ours():
    def derivatives(net, name, by_id):
        def pressures(values):
            return gasjax.simulate(net, **{name: by_id(values)}).pressure_bar

        values = np.asarray(getattr(net, name))
        forward = jax.jacfwd(pressures)(values)
        np.testing.assert_allclose(jax.jacrev(pressures)(values), forward, rtol=1e-7, atol=1e-9)
        assert np.abs(forward).max() > 0

    first = gasjax.example("tree")
    derivatives(first, "injection_kg_s", lambda values: values)
    other = gasjax.example("ring")
    with around_compiling(lambda: pytest.fail("a program was compiled")):
        derivatives(other, "resistance", lambda values: dict(zip(other.pipe_ids, values, strict=True)))
        derivatives(other, "temperature_k", lambda values: values)
