"""No bound may exceed the fuel of a plan that passes the independent check."""

from math import inf

import jax.numpy as jnp
import numpy as np
import pytest

import gasjax
from tests.bounds.driving import IpoptDescents, bound_after, incumbent_of
from tests.bounds.networks import built_round_a_plan
from tests.reference import generate
from tests.reference.check import check_plan

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice", "error::RuntimeWarning")

FEATURES = {
    "ideal gas": {},
    "machines": {"machines": True},
    "papay, colebrook, machines": {"compressibility": "papay", "friction": "colebrook", "machines": True},
    "another exponent": {"flow_exponent": 0.85},
}


def share_reached(net, plan, cycles, knows_a_plan):
    """A worse plan that is known lets the search prune, which must not lose the better one."""
    fuel = plan["fuel_kw"]
    incumbent = incumbent_of(net, 1.001 * fuel + 1 if knows_a_plan else None, gap=0.0)
    bound = bound_after(5 if cycles else 3, incumbent)
    assert bound <= fuel + 1e-9 * max(fuel, 1)
    return bound / max(fuel, 1)


@pytest.mark.parametrize("cycles", [False, True], ids=["tree", "cycles"])
@pytest.mark.parametrize("features", FEATURES)
def test_a_network_built_round_a_plan_is_never_bounded_above_it(features, cycles):
    shares = []
    for seed in range(6 if "machines" in features else 10):
        document, plan = built_round_a_plan(seed, cycles=cycles, **FEATURES[features])
        check_plan(document, plan)
        shares.append(share_reached(document, plan, cycles, seed % 2))
    assert max(shares) > 0.99, "no bound came near enough to have shown a fault"


@pytest.mark.parametrize("cycles", [False, True], ids=["tree", "cycles"])
def test_decisions_that_the_plan_meets_do_not_cut_it_off(cycles):
    for seed in range(3):
        document, plan = built_round_a_plan(seed, cycles=cycles, decisions=True)
        check_plan(document, plan)
        share_reached(document, plan, cycles, seed % 2)


def own_law(flow, resistance):
    """The law of the document wherever gas could flow, and no number far beyond."""
    value = resistance * flow * jnp.abs(flow) ** 0.85
    return jnp.where(flow > 1e5, jnp.inf, jnp.where(flow < -1e5, jnp.nan, value))


def test_a_users_pipe_law_is_bounded_like_the_same_law_built_in():
    shares = []
    for seed in range(12):
        document, plan = built_round_a_plan(seed, cycles=True, flow_exponent=0.85)
        net = gasjax.Network.from_tables(**document).replace(flow_exponent=1.0, pipe_law=own_law)
        shares.append(share_reached(net, plan, True, seed % 2))
    assert max(shares) > 0.99


def test_a_law_without_a_value_at_the_loads_proves_nothing():
    def law(flow, resistance):
        return jnp.where(jnp.abs(jnp.abs(flow) - 37.125) < 1e-3, jnp.nan, resistance * flow * jnp.abs(flow))

    nodes = [{"id": "a", "injection_kg_s": 37.125}, {"id": "b"}, {"id": "c", "injection_kg_s": -37.125}]
    pipes = [{"id": "p", "from": "b", "to": "c", "resistance": 0.1}]
    net = gasjax.Network.from_tables(nodes, pipes, [{"id": "cs", "from": "a", "to": "b"}], gas=generate.GAS)
    assert bound_after(3, incumbent_of(net.replace(pipe_law=law))) == -inf


def test_a_gas_whose_law_reaches_zero_gets_no_bound():
    document = generate.random_network(0, compressibility="aga")
    document["gas"]["critical_temperature_k"] = 330.0
    assert bound_after(3, incumbent_of(document)) == -inf


@pytest.mark.parametrize("switching", [False, True], ids=["active", "switching"])
@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"cycles": 1},
        {"parallel": 1, "inner": 1},
        {"cycles": 1, "hills_m": 500, "compressibility": "papay"},
    ],
    ids=["tree", "cycle", "twin and inner station", "real gas in hills"],
)
def test_the_bound_closes_on_ipopts_optimum_and_never_passes_it(shape, switching):
    for draw in (1, 2):
        document = generate.random_network(
            3, nodes=12, subnetworks=3, loops=1, switching=switching, draw=draw, **shape
        )
        # The search is told more than the truth, so it goes on to where a fault would show.
        descents = IpoptDescents(document, padding=2e-4)
        bound = bound_after(500, incumbent_of(document, gap=5e-4, solve=descents))
        assert np.isfinite(descents.least_kw)
        assert (1 - 5e-4) * descents.least_kw - 1e-3 <= bound <= (1 + 1e-8) * descents.least_kw + 1e-3
