"""Networks with every kind of element, whose limits often leave just one plan."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import gasjax
from tests.bounds.networks import built_round_a_plan
from tests.optimize.networks import checked

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


@given(st.integers(0, 10_000))
@example(0)  # only one split of a loop of short pipes meets their limits
@example(3)  # a dead end lies behind a fixed loss
def test_the_plan_is_no_worse_than_the_known_one_and_simulates_again(seed):
    document, known = built_round_a_plan(seed)
    plan = checked(gasjax.Network.from_tables(**document))
    assert plan.fuel_kw <= known["fuel_kw"] * (1 + 1e-5) + 1e-3
    state = gasjax.simulate(plan.network)
    np.testing.assert_allclose(state.pressure_bar, plan.pressure_bar, atol=1e-5)
    np.testing.assert_allclose(state.pipe_flow_kg_s, plan.pipe_flow_kg_s, atol=1e-3)
    assert state.fuel_kw == pytest.approx(plan.fuel_kw, rel=1e-6, abs=1e-3)
