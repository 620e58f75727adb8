"""One nomination of a real network, from all its published files."""

import pytest

import gasjax
from tests.data import shared
from tests.reference.check import check_plan, plan_faults


@pytest.mark.filterwarnings("ignore::gasjax.Notice")
def test_a_nomination_gets_a_plan_within_the_maps_and_decisions():
    folder = shared("data", "gaslib", "GasLib-582")
    files = [folder / f"GasLib-582.{ending}" for ending in ("net", "cs", "cdf")]
    net, fuels = gasjax.load(*files, folder / "nominations" / "nomination_cold_95_13.scn"), []

    def stop_at_the_first_plan(step):
        if step.fuel_kw is not None and not fuels:
            fuels.append(step.fuel_kw)
            raise KeyboardInterrupt

    result = gasjax.optimize(net, time_limit_s=900, progress=stop_at_the_first_plan).to_dict()
    document = net.to_tables()
    check_plan(document, result)
    assert result["fuel_kw"] == pytest.approx(fuels[0]) and result["machines"]

    # The check does look at the decisions: without the options that the plan meets, it fails.
    for decision in document["decisions"]:
        decision["options"] = [
            option
            for option in decision["options"]
            if any(
                result[state["table"]][state["id"]]["mode"] not in state["modes"]
                for state in option["states"]
            )
        ]
    assert len(plan_faults(document, result)) == len(document["decisions"]) == 2


@pytest.mark.filterwarnings("ignore::gasjax.Notice")
@pytest.mark.parametrize(
    ("endings", "options", "number"),
    [
        # Making the valves' states whole moves the relaxation's error into a station's work.
        pytest.param(("net",), {"compressibility": 0.85}, 1881, marks=pytest.mark.slow),
        # The last of the gap lies in the split of the flow between two parallel machines.
        (("net", "cs", "cdf"), {}, 1993),
    ],
)
def test_the_bound_leaves_a_plateau_at_the_default_effort(endings, options, number):
    folder = shared("data", "gaslib", "GasLib-582")
    files = [folder / f"GasLib-582.{ending}" for ending in endings]
    net = gasjax.load(*files, folder / "nominations" / f"nomination_cold_95_{number}.scn", **options)
    plan = gasjax.optimize(net, time_limit_s=900)
    check_plan(net.to_tables(), plan.to_dict())
    assert plan.status == "optimal"
