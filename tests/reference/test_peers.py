"""The peers and the generators, against closed forms, known optima and each other."""

import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data import shared
from tests.reference import check, generate, ipopt, model, scip
from tests.reference.samples import every_element


def test_they_share_no_code_with_the_solver():
    code = (
        "import sys; from tests.reference import check, generate, ipopt, scip; print('gasjax' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True)
    assert run.stdout.strip() == b"False"


@pytest.mark.parametrize("solve", [ipopt.best_of, scip.solve])
def test_one_station_and_one_pipe(solve):
    document = {
        "gas": generate.GAS,
        "nodes": [
            {"id": "well", "injection_kg_s": 80, "pressure_min_bar": 40, "pressure_max_bar": 50},
            {"id": "yard"},
            {"id": "town", "injection_kg_s": -80, "pressure_min_bar": 45},
        ],
        "pipes": [{"id": "line", "from": "yard", "to": "town", "resistance": 0.3}],
        "stations": [{"id": "cs", "from": "well", "to": "yard"}],
    }
    ratio = (45**2 + 0.3 * 80**2) ** 0.5 / 50
    head = 0.88 * 8.314462618 / 18 * 283.15 * 1.3 / 0.3 * (ratio ** (0.3 / 1.3) - 1)
    assert solve(document)["fuel_kw"] == pytest.approx(80 * head / 0.8, rel=1e-5)


@pytest.mark.parametrize(("case", "fuel"), [("cycle-3", 9700.85), ("gaslib-135-tight", 17312.40)])
def test_ipopt_reaches_known_optima(case, fuel):
    plan = ipopt.best_of(model.read(shared("cases", f"{case}.json")), 1)
    assert plan["fuel_kw"] == pytest.approx(fuel, rel=1e-5)


def test_scip_proves_a_known_optimum_and_a_known_infeasibility():
    document = model.read(shared("cases", "switch-cycle-1.json"))
    result = scip.solve(document, gap=1e-4)
    assert result["status"] == "optimal"
    plan = ipopt.polish(document, result)
    check.check_plan(document, plan)
    assert plan["fuel_kw"] == pytest.approx(13035.50, rel=1e-5)
    assert scip.solve(model.read(shared("cases", "cycle-1-infeasible.json")))["status"] == "infeasible"


def test_they_agree_on_every_element():
    document = every_element()
    result = scip.solve(document, gap=1e-2)
    assert check.plan_faults(document, result, 1e-4) == []
    best = ipopt.best_of(document, 1)["fuel_kw"]
    assert result["lower_bound_kw"] <= best * (1 + 1e-6) <= result["fuel_kw"] * (1 + 1e-5) <= 1.02 * best


def test_loads_are_parameters_of_ipopt():
    document = generate.random_network(1, cycles=1)
    problem = ipopt.Ipopt(document)
    for node in document["nodes"]:
        node["injection_kg_s"] *= 0.9
    plan = problem.solve([node["injection_kg_s"] for node in document["nodes"]])
    check.check_plan(document, plan)
    assert plan["fuel_kw"] == pytest.approx(ipopt.best_of(document, 1)["fuel_kw"], rel=1e-7)


@given(
    st.integers(0, 10**6),
    st.fixed_dictionaries(
        dict.fromkeys(("loops", "cycles", "parallel", "inner", "draw"), st.integers(0, 3))
        | dict.fromkeys(("switching", "geometry"), st.booleans())
        | {"hills_m": st.sampled_from([0, 200]), "compressibility": st.sampled_from([0.9, "papay", "cnga"])}
    ),
)
def test_a_random_network_is_built_round_a_feasible_state(seed, shape):
    document, plan = generate.random_case(seed, **shape)
    check.check_plan(document, plan)
    check.check_state(document, plan)


@pytest.mark.parametrize("sizes", [(10, 2, 2, 4, 10), (47, 7, 7, 13, 44), (180, 9, 10, 18, 170)])
def test_a_network_of_given_sizes(sizes):
    net = model.Model(generate.sized_network(*sizes))
    station_nodes = {link[end] for link in net.links for end in "ij"}
    subnetworks = net.parts(net.arcs).max() + 1
    assert (len(net.nodes), len(net.links), subnetworks, len(station_nodes), len(net.arcs)) == sizes
    assert net.parts().max() == 0
