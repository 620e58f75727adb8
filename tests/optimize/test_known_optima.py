import pytest

import gasjax
from tests.data import shared
from tests.optimize.networks import assert_simulates_again, checked

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


@pytest.mark.parametrize(
    ("name", "fuel_kw"),
    [
        ("tree-7", 17033.19),
        ("tree-38", 67182.40),
        ("cycle-1", 7744.90),
        ("cycle-3", 9700.85),
        ("cycle-6", 15340.42),
        ("gaslib-40-tight", 11495.29),
        ("gaslib-135-tight", 17312.40),
        ("switch-tree-7", 58105.45),
        ("switch-cycle-1", 13035.50),
        ("switch-cycle-3", 20753.75),
    ],
)
def test_cases_reach_their_listed_fuel(name, fuel_kw):
    plan = checked(gasjax.load(shared("cases", f"{name}.json")))
    assert plan.fuel_kw == pytest.approx(fuel_kw, rel=1e-5)
    assert plan.lower_bound_kw <= plan.fuel_kw
    assert plan.status == "optimal" or name in ("cycle-3", "cycle-6", "gaslib-135-tight", "switch-cycle-3")
    assert (plan.status == "optimal") == (plan.lower_bound_kw >= (1 - 1e-3) * plan.fuel_kw)


def contract(*more):
    files = [shared("data", "gaslib", "GasLib-40", f"GasLib-40.{end}") for end in ("net", *more)]
    return gasjax.load(*files, shared("cases", "gaslib-40-contract.scn"), compressibility=0.85)


def test_gaslib_40_with_simple_stations():
    plan = checked(contract())
    assert (plan.status, plan.fuel_kw) == ("optimal", pytest.approx(4910.74, rel=1e-5))


def test_gaslib_40_with_its_machines():
    net = contract("cs")
    plan = checked(net)
    assert plan.fuel_kw == pytest.approx(30704.76, rel=1e-5)
    assert list(plan.stations["mode"]) == ["bypass"] * 3 + ["active"] * 3
    assert_simulates_again(plan)
    closed = checked(net, modes={"compressorStation_3": "closed"})
    assert closed.fuel_kw == pytest.approx(31655.05, rel=1e-5)
