"""The user's objective and constraints, as functions of a state."""

import jax.numpy as jnp
import numpy as np
import pytest

import gasjax
from gasjax._programs import around_compiling
from tests.io.samples import quiet
from tests.optimize.networks import line

pytestmark = quiet


def sized_line():
    return line().replace(resistance=None, length_km=80, diameter_mm=600, roughness_mm=0.03)


def fullest(most_kw, weights):
    """The most line pack for a budget of fuel. The square root is NaN for a budget below zero."""
    return gasjax.optimize(
        sized_line(),
        objective=lambda state: -state.line_pack_kg,
        constraints=lambda state: jnp.sqrt(weights @ state.station_fuel_kw**2) - jnp.sqrt(most_kw) ** 2,
        effort="local",
    )


def test_new_numbers_give_the_new_optimum_without_compiling():
    first = fullest(4000.0, np.array([1.0]))
    assert first.fuel_kw == pytest.approx(4000) and first.status == "locally_optimal"
    assert first.objective == pytest.approx(-first.line_pack_kg) and np.isnan(first.objective_bound)
    with around_compiling(lambda: pytest.fail("it compiled again")):
        second = fullest(10_000.0, np.array([4.0]))
        with pytest.raises(gasjax.InputError, match="returned NaN"):
            fullest(-1.0, np.array([1.0]))
    assert second.fuel_kw == pytest.approx(5000) and second.line_pack_kg > first.line_pack_kg
    assert second.pressure_bar[0] == pytest.approx(50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": lambda state: state.pressure_bar}, r"objective returned the shape \(3,\)"),
        ({"objective": lambda state: None}, "objective returned None"),
        ({"constraints": lambda state: state.fuel_kw < 10}, "constraints returned values of type bool"),
        ({"objective": lambda state: state.nodes.pressure_bar["town"]}, "must be a JAX function"),
        ({"objective": lambda state: np.sum(np.asarray(state.pressure_bar))}, "must be a JAX function"),
        ({"constraints": 3}, "must be a function"),
    ],
)
def test_bad_functions(options, message):
    with pytest.raises(gasjax.InputError, match=message):
        gasjax.optimize(sized_line(), **options)
