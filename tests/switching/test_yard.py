"""Two stations that valves put in series or in parallel, beside SCIP. All cases share one compilation."""

import os
import signal
import types
from copy import deepcopy

import numpy as np
import pytest

import gasjax
from gasjax._optimize.search import incumbent
from gasjax._optimize.search.driver import incumbent_for
from gasjax._optimize.search.stages import Stages
from gasjax._physics.station import BYPASS
from tests.reference import scip
from tests.reference.check import check_plan
from tests.reference.generate import GAS

AMPLE_S = 600
VALVES = {
    "inlets": ("a", "c"),
    "outlets": ("b", "d"),
    "across": ("b", "c"),
    "past": ("a", "d"),
    "store_low": ("store", "a"),
    "store_high": ("d", "store"),
}


def option(group, **opened):
    """Closes the valves of `group`, except those given with a direction or None."""
    states = [
        {"table": "valves", "id": name, "modes": ["open" if name in opened else "closed"]} for name in group
    ]
    return {
        "states": [
            state | ({"direction": way} if (way := opened.get(state["id"])) else {}) for state in states
        ]
    }


def yard(town_bar):
    inside, store = list(VALVES)[:4], list(VALVES)[4:]
    station = {"ratio_max": 1.25, "flow_max_kg_s": 110, "modes": ["active", "closed"]}
    nodes = [
        {"id": "well", "injection_kg_s": 100, "pressure_max_bar": 50},
        {"id": "store", "injection_kg_s": 20},
        {"id": "town", "injection_kg_s": -90, "pressure_min_bar": town_bar},
        {"id": "village", "injection_kg_s": -30, "pressure_max_bar": 30},
        *({"id": name} for name in "abcdef"),
    ]
    pipes = [("well", "a", 0.02), ("d", "town", 0.03), ("d", "e", 0.2), ("a", "f", 4.0)]
    return {
        "gas": GAS,
        "nodes": [{"pressure_min_bar": 20, "pressure_max_bar": 85} | node for node in nodes],
        "pipes": [{"id": f"{i}-{j}", "from": i, "to": j, "resistance": c} for i, j, c in pipes],
        "stations": [
            station | {"id": "one", "from": "a", "to": "b", "efficiency": 0.8, "idle_fuel_kw": 300},
            station | {"id": "two", "from": "c", "to": "d", "efficiency": 0.7, "idle_fuel_kw": 50},
        ],
        "control_valves": [
            {"id": f"from_{i}", "from": i, "to": "village", "modes": ["active", "closed"]} for i in "ef"
        ],
        "valves": [
            {"id": name, "from": i, "to": j, "modes": ["open", "closed"]} for name, (i, j) in VALVES.items()
        ],
        "decisions": [
            {
                "options": [
                    option(inside, past=None),
                    option(inside, inlets="forward", outlets="forward"),
                    option(inside, across="forward"),
                ]
            },
            # The store could spare the stations its gas, if it might flow backward through `store_high`.
            {"options": [option(store, store_low=None), option(store, store_high="forward")]},
        ],
    }


def network(town_bar):
    return gasjax.Network.from_tables(**yard(town_bar))


def open_valves(plan):
    return {name for name, row in plan.to_dict()["valves"].items() if row["mode"] == "open"}


@pytest.mark.parametrize(("town_bar", "route"), [(40, None), (52, {"inlets", "outlets"}), (66, {"across"})])
def test_the_plan_and_its_bound_agree_with_scip(town_bar, route):
    least = scip.solve(yard(town_bar), AMPLE_S)
    plan = gasjax.optimize(network(town_bar), time_limit_s=AMPLE_S)
    check_plan(yard(town_bar), plan.to_dict())
    assert least["status"] == "optimal"
    assert plan.fuel_kw == pytest.approx(least["fuel_kw"], rel=1e-4, abs=1e-3)
    assert plan.lower_bound_kw <= least["fuel_kw"] * (1 + 1e-5) + 1e-3
    assert open_valves(plan) == (route or {"past"}) | {"store_low"}


def test_the_relaxation_alone_closes_the_gap():
    search = incumbent_for(network(66), time_limit_s=AMPLE_S, gap=0.01, prove=True)
    Stages(search).switch()
    least_kw = scip.solve(yard(66), AMPLE_S)["fuel_kw"]
    assert search.closed
    assert 0.99 * least_kw <= search.lower_bound <= least_kw <= search.objective * (1 + 1e-5)


def test_a_direction_holds_although_it_costs_fuel():
    free = deepcopy(yard(66))
    del free["decisions"][1]["options"][1]["states"][1]["direction"]
    assert (
        scip.solve(free, AMPLE_S)["fuel_kw"]
        < 0.9 * gasjax.optimize(network(66), time_limit_s=AMPLE_S).fuel_kw
    )


def test_infeasible_begins_where_the_stations_end():
    """In series and at their greatest ratio, they give the town this pressure."""
    at_most = np.sqrt((50**2 - 0.02 * 100**2) * 1.25**4 - 0.03 * 90**2)
    assert gasjax.optimize(network(at_most - 0.01), time_limit_s=AMPLE_S).ok
    search = incumbent_for(network(at_most + 0.01), time_limit_s=AMPLE_S)
    Stages(search).switch()
    assert search.lower_bound == np.inf
    plan = gasjax.optimize(network(at_most + 0.01), time_limit_s=AMPLE_S, throw=False)
    assert plan.to_dict()["status"] == "infeasible"


def test_without_time_nothing_is_called_infeasible():
    plan = gasjax.optimize(network(80), time_limit_s=1e-9, throw=False)
    assert plan.to_dict()["status"] == "not_solved"
    assert "time limit" in plan.message


def stopped_at_the_first_plan(stop):
    fuels = []

    def progress(step):
        if step.fuel_kw is not None:
            fuels.append(step.fuel_kw)
            if len(fuels) == 1:
                stop()

    plan = gasjax.optimize(network(66), effort="prove", gap=0.0, time_limit_s=AMPLE_S, progress=progress)
    check_plan(yard(66), plan.to_dict())
    assert plan.fuel_kw == pytest.approx(fuels[0])
    assert plan.to_dict()["status"] == "locally_optimal"
    return plan


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_keeps_the_best_plan():
    plan = stopped_at_the_first_plan(lambda: os.kill(os.getpid(), signal.SIGINT))
    assert "interrupted" in plan.message


def test_the_time_limit_keeps_the_best_plan(monkeypatch):
    much_later = types.SimpleNamespace(monotonic=lambda: 1e12)
    plan = stopped_at_the_first_plan(lambda: monkeypatch.setattr(incumbent, "time", much_later))
    assert "time limit" in plan.message


def test_the_states_of_an_earlier_plan_come_before_the_relaxation(monkeypatch):
    earlier, fuels_at_start = gasjax.optimize(network(66), time_limit_s=AMPLE_S), []
    monkeypatch.setattr(Stages, "switch", lambda stages: fuels_at_start.append(stages._incumbent.objective))
    plan = gasjax.optimize(network(64), hints=[earlier], time_limit_s=AMPLE_S)
    gasjax.optimize(network(64), time_limit_s=AMPLE_S, throw=False)
    assert fuels_at_start[:2] == [pytest.approx(plan.fuel_kw), np.inf]


def test_a_proof_that_comes_before_any_proposal_still_leaves_states_to_diagnose():
    """The well's pipe is too small, whatever the states. The town needs the stations in series."""
    document = yard(68)
    document["pipes"][0]["flow_max_kg_s"] = 90
    search = incumbent_for(gasjax.Network.from_tables(**document), time_limit_s=AMPLE_S)
    Stages(search).switch()
    assert search.lower_bound == np.inf
    valves = search.nearest.point.link_mode[-len(VALVES) :]
    assert [name for name, mode in zip(VALVES, valves, strict=True) if mode == BYPASS] == [
        "across",
        "store_low",
    ]
