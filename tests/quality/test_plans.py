"""Several gases in `optimize` and `capacity`, against closed forms and an independent solver."""

import numpy as np
import pytest
from scipy.optimize import brentq

import gasjax
from tests.quality.networks import GAS, HYDROGEN, LEAN, held, network, pipe, random_tables
from tests.reference import mixing

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def blending(**town):
    nodes = [
        held("well", 60),
        {"id": "plant", "gas": HYDROGEN},
        {"id": "tee"},
        {"id": "town", "injection_mw": -960, "pressure_min_bar": 30, **town},
    ]
    return network(nodes, [pipe("well", "tee", 1.0), pipe("plant", "tee", 4.0), pipe("tee", "town", 1.0)])


def hydrogen_kg_s(fraction):
    """In 960 MW of a blend with this mole fraction."""
    return 960 * fraction * 2.016 / (fraction * 2.016 * 120 + (1 - fraction) * 18 * 45)


@pytest.mark.slow
def test_the_most_hydrogen_and_what_it_depends_on():
    plan = gasjax.capacity(blending(hydrogen_mole_fraction_max=0.2), "plant", effort="local")
    assert plan.status == "locally_optimal"
    assert plan.objective == pytest.approx(hydrogen_kg_s(0.2), rel=1e-7)
    assert [(limit.id, limit.limit) for limit in plan.binding_limits] == [
        ("town", "hydrogen_mole_fraction_max")
    ]
    assert plan.network.injection_mw[3] == pytest.approx(-960)

    found = gasjax.sensitivities(plan)
    slope = (hydrogen_kg_s(0.2001) - hydrogen_kg_s(0.1999)) / 2e-4
    assert found.limits.gain_kg_s_per_unit["town"] == pytest.approx(slope, rel=1e-5)
    share_by_mass = plan.supply_share.plant["town"]
    assert found.nodes.marginal_objective_per_kg_s["town"] == pytest.approx(share_by_mass, rel=1e-5)


def test_the_wobbe_index_limits_hydrogen_too():
    def wobbe(fraction):
        mass = fraction * 2.016 + (1 - fraction) * 18
        return (fraction * 2.016 * 120 + (1 - fraction) * 18 * 45) / 22.41397 / np.sqrt(mass / 28.9647)

    plan = gasjax.capacity(blending(wobbe_min_mj_m3=wobbe(0.1)), "plant", effort="local")
    assert plan.objective == pytest.approx(hydrogen_kg_s(0.1), rel=1e-4)


@pytest.mark.parametrize(("price", "fraction"), [(0.5, 0.2), (3.0, 0.0)])
def test_hydrogen_is_bought_only_if_its_energy_is_cheaper(price, fraction):
    plan = gasjax.optimize(
        blending(hydrogen_mole_fraction_max=0.2),
        objective="cost",
        effort="local",
        height_m={"plant": 120},
        injection_max_kg_s={"plant": 5, "well": 50},
        price_per_kg={"plant": price, "well": 0.4},
    )
    hydrogen = hydrogen_kg_s(fraction)
    assert plan.objective == pytest.approx(3600 * (price * hydrogen + 0.4 * (960 - 120 * hydrogen) / 45))


@pytest.mark.parametrize("seed", range(5))
def test_least_fuel_against_an_independent_solver(seed):
    nodes, pipes, (station,) = random_tables(seed)
    nodes[1] = {"id": "store", "injection_kg_s": 3.0, "gas": LEAN}
    for node in nodes[3:]:
        node["pressure_min_bar"] = 55

    def at(ratio):
        return mixing.solve(nodes, pipes, [station | {"setpoint": {"ratio": ratio}}], GAS)

    best = at(brentq(lambda ratio: at(ratio)["pressure_bar"][3:].min() - 55, 1.1, 1.7, xtol=1e-10))
    plan = gasjax.optimize(network(nodes, pipes, [station]), effort="local")
    for name, values in best.items():
        assert getattr(plan, name)[: len(values)] == pytest.approx(values, rel=1e-5, abs=1e-5), name

    # The corner gets its remote setpoint back, so that no further program is compiled.
    again = gasjax.simulate(plan.network, setpoint_discharge_bar={"x-y": 45}, setpoint_node={"x-y": "z"})
    assert again.pressure_bar[: len(nodes)] == pytest.approx(plan.pressure_bar[: len(nodes)], rel=1e-7)


def test_no_proof_comes_from_the_problem_with_one_gas():
    """The network's own gas would lose 625 bar² in the pipe, and this heavier one loses 562.5."""

    def line(least_bar):
        nodes = [
            held("well", 50, gas=LEAN),
            {"id": "town", "injection_kg_s": -25, "pressure_min_bar": least_bar},
        ]
        return network(nodes, [pipe("well", "town", 1.0)])

    assert gasjax.optimize(line(44.0)).pressure_bar[1] >= 44.0
    assert gasjax.optimize(line(44.1), effort="local", throw=False).status == "not_solved"


def test_a_remote_setpoint_is_kept():
    plan = gasjax.optimize(blending(), effort="local", hold=["x-y"])
    assert plan.nodes.pressure_bar["z"] == pytest.approx(45)
    assert plan.nodes.pressure_bar["y"] > 45.005
