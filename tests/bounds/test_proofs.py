"""What the bounds prove, and what they may spend on it."""

from math import inf

import numpy as np
import pytest

import gasjax
from gasjax._optimize.search import branch_and_bound
from gasjax._optimize.search.stages import Stages
from tests.bounds.driving import IpoptDescents, bound_after, incumbent_of
from tests.data import shared
from tests.optimize.networks import GAS, line, line_ratio, power_kw
from tests.reference import generate, ipopt, scip
from tests.reference.model import read

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

CYCLE_6_KW = 15340.42


def case(name):
    return read(shared("cases", f"{name}.json"))


def assert_proves(net, fuel_kw, prove):
    # The figure that it is told is too high, or the bound could not pass the true one.
    incumbent = incumbent_of(net, 1.0001 * fuel_kw, prove=prove, time_limit_s=600)
    Stages(incumbent).tighten()
    assert (1 - 1e-3) * fuel_kw <= incumbent.lower_bound <= fuel_kw + 0.005


@pytest.mark.parametrize(
    ("name", "fuel_kw", "prove"),
    [
        ("tree-7", 17033.19, False),
        ("tree-38", 67182.40, False),
        ("switch-tree-7", 58105.45, False),
        ("cycle-1", 7744.90, False),
        ("switch-cycle-1", 13035.50, False),
        ("gaslib-40-tight", 11495.29, False),
        ("cycle-3", 9700.85, False),
        ("switch-cycle-3", 20753.75, False),
        ("gaslib-135-tight", 17312.40, False),
    ],
)
def test_known_optima_are_proved(name, fuel_kw, prove):
    assert_proves(case(name), fuel_kw, prove)


@pytest.mark.parametrize(("more", "fuel_kw"), [((), 4910.74), (("cs",), 30704.76)])
def test_gaslib_40_under_contract_is_proved(more, fuel_kw):
    files = [shared("data", "gaslib", "GasLib-40", f"GasLib-40.{end}") for end in ("net", *more)]
    net = gasjax.load(*files, shared("cases", "gaslib-40-contract.scn"), compressibility=0.85)
    assert_proves(net, fuel_kw, prove=False)


def test_the_first_example_is_proved_at_the_default_effort():
    document = gasjax.example("ring").to_tables()
    assert_proves(document, ipopt.best_of(document)["fuel_kw"], prove=False)


def test_the_infeasible_cycle_is_proved_so():
    incumbent = incumbent_of(case("cycle-1-infeasible"))
    Stages(incumbent).tighten()
    assert incumbent.lower_bound == inf


def test_the_bound_on_a_line_meets_the_closed_form():
    fuel = power_kw(80, line_ratio())
    assert fuel * (1 - 1e-5) <= bound_after(8, incumbent_of(line(), 1.01 * fuel, gap=0.0)) <= fuel


@pytest.mark.parametrize("share", [1 - 1e-4, 1.0])
def test_a_limit_is_called_impossible_only_where_it_is_missed(share):
    for limit in ({"ratio_max": line_ratio()}, {"power_max_kw": power_kw(80, line_ratio())}):
        net = line(**{key: share * value for key, value in limit.items()})
        assert (bound_after(8, incumbent_of(net)) == inf) == (share < 1)


def twin_stations(*options):
    """The second station is the worse. Each option lists the states that it asks for."""
    station = {"from": "well", "to": "yard", "modes": ["active", "closed"], "idle_fuel_kw": 100}
    tables = line().to_tables() | {"gas": GAS}
    tables["stations"] = [station | {"id": "good"}, station | {"id": "poor", "efficiency": 0.6}]
    states = [[{"table": "stations"} | state for state in option] for option in options]
    return tables | {"decisions": [{"options": [{"states": each} for each in states]}]}


def test_decisions_raise_the_bound():
    backward = {"id": "good", "modes": ["active"], "direction": "backward"}
    net = twin_stations([{"id": "good", "modes": ["closed"]}], [backward])
    assert_proves(net, 100 + power_kw(80, line_ratio(), 0.6), prove=False)


def test_decisions_on_a_tree_can_rule_every_plan_out():
    state = {"table": "stations", "id": "cs", "modes": ["bypass"]}
    net = line(modes=["active", "bypass"]).to_tables() | {"decisions": [{"options": [{"states": [state]}]}]}
    incumbent = incumbent_of(net)
    Stages(incumbent).tighten()
    assert incumbent.lower_bound == inf


@pytest.mark.parametrize("draw", [1, 2, 3])
def test_the_tree_programme_chooses_the_modes_that_scip_proves_best(draw):
    document = generate.random_network(5, nodes=24, subnetworks=8, loops=0, switching=True, draw=draw)
    for node in document["nodes"]:
        node["injection_kg_s"] *= 0.5  # so that some stations are not needed
    incumbent = incumbent_of(document, gap=1e-4, solve=IpoptDescents(document))
    Stages(incumbent).search_tree()
    best = scip.solve(document, 600, gap=1e-5)
    assert best["status"] == "optimal"
    assert {entry["mode"] for entry in best["stations"].values()} == {"active", "bypass"}
    assert incumbent.closed
    assert incumbent.objective == pytest.approx(best["fuel_kw"], rel=1e-4)


def test_cheap_effort_is_counted_and_a_proof_goes_on_from_it(monkeypatch):
    monkeypatch.setattr("gasjax._optimize.search.stages._FOR_CYCLES", 4e7)
    reached = []
    for _ in range(2):
        incumbent = incumbent_of(case("cycle-6"), CYCLE_6_KW)
        stages = Stages(incumbent)
        stages.tighten()
        reached.append(incumbent.lower_bound)
    assert 0 <= reached[0] == reached[1] < 0.9 * CYCLE_6_KW
    history = []

    def stop_at_nine_tenths(progress):
        history.append(progress.lower_bound_kw)
        incumbent.time_limit_s = 0.0 if progress.lower_bound_kw > 0.9 * CYCLE_6_KW else inf

    incumbent.prove, incumbent.on_progress = True, stop_at_nine_tenths
    stages.tighten()
    assert (np.diff([reached[1], *history]) > 0).all()
    assert history[-2] <= 0.9 * CYCLE_6_KW < history[-1] < CYCLE_6_KW


def test_a_pass_that_is_cut_short_reports_no_bound():
    incumbent = incumbent_of(case("tree-7"))
    search = Stages(incumbent).tree
    allowed = iter([True] * 8)
    search.step(lambda: next(allowed, False))
    assert incumbent.lower_bound == -inf
    search.step(lambda: True)
    assert 0.9 * 17033.19 < incumbent.lower_bound < 17033.19


def test_boxes_that_do_not_fit_in_memory_still_count_in_the_bound(monkeypatch):
    monkeypatch.setattr(branch_and_bound, "_MOST_BYTES", 0)
    incumbent = incumbent_of(case("switch-cycle-1"), 1.3 * 13035.50, gap=0.0)
    search = Stages(incumbent).boxes
    while not search.exhausted:
        search.step(lambda: True)
        assert len(search._open) <= 2
    # With no box left, only the forgotten ones keep the bound from rising to the figure that it was told.
    assert 0 < incumbent.lower_bound < 13035.50
