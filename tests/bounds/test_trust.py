"""What may never change a proof: far limits, the order of rows, a failing solver, an uncovered feature."""

from contextlib import nullcontext
from copy import deepcopy
from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from gasjax._model.features import RESTRICTIONS, UNLISTED_ATTRIBUTES, Feature
from gasjax._network.schema import BY_NAME
from gasjax._optimize.model import Outcome
from gasjax._optimize.relax import lp
from gasjax._optimize.relax.formulation import COVERS
from gasjax._optimize.search.incumbent import report_contradiction
from gasjax._optimize.search.stages import Stages
from gasjax._programs.stored import around_compiling
from tests.bounds.driving import bound_after, incumbent_of
from tests.bounds.networks import built_round_a_plan
from tests.data import shared
from tests.optimize.networks import line, line_ratio, power_kw
from tests.reference import generate
from tests.reference.check import check_plan
from tests.reference.model import read

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice", "error::RuntimeWarning")

SEEDS = st.integers(0, 10_000)


def tables(document):
    return {name: rows for name, rows in document.items() if isinstance(rows, list)}


def loosened(document, factor, random):
    """About half of the limits, each moved away from the plan by the factor."""
    document = deepcopy(document)
    for table, rows in tables(document).items():
        for row in rows:
            for key, value in row.items():
                if ("_min" in key or "_max" in key) and random.random() < 0.5:
                    grows = (value > 0) == ("_max" in key)
                    lowest = 1.0 if (table, key) == ("stations", "ratio_min") else -inf
                    row[key] = max(value * factor if grows else value / factor, lowest)
    return document


def shuffled(document, random):
    """The same network, with its rows in another order, other names, and half of its pipes turned round."""
    document = deepcopy(document)
    names = {row["id"]: f"x{random.integers(10**9)}" for rows in tables(document).values() for row in rows}
    for table, rows in tables(document).items():
        random.shuffle(rows)
        for row in rows:
            row |= {key: names[row[key]] for key in ("id", "from", "to") if key in row}
            if table == "pipes" and random.random() < 0.5:
                low, high = row.pop("flow_min_kg_s", -inf), row.pop("flow_max_kg_s", inf)
                row |= {"from": row["to"], "to": row["from"], "flow_min_kg_s": -high, "flow_max_kg_s": -low}
    return document


def assert_not_bounded_above(document, fuel_kw, knows_a_plan):
    incumbent = incumbent_of(document, 1.001 * fuel_kw + 1 if knows_a_plan else None, gap=0.0)
    assert bound_after(5, incumbent) <= fuel_kw + 1e-9 * max(fuel_kw, 1)


@settings(max_examples=30)
@given(SEEDS, st.sampled_from([0.1, 1, 2, 3, 4, 5, 6, 8, 9, 12, 20, 30]), st.booleans(), st.booleans())
def test_loosening_limits_never_loses_a_plan(seed, digits, cycles, machines):
    document, plan = built_round_a_plan(seed, cycles=cycles, machines=machines)
    document = loosened(document, 10.0**digits, np.random.default_rng(seed))
    check_plan(document, plan)
    assert_not_bounded_above(document, plan["fuel_kw"], seed % 2)


@settings(max_examples=12)
@given(SEEDS, st.booleans())
def test_reordering_renaming_and_turning_pipes_never_lose_a_plan(seed, cycles):
    document, plan = built_round_a_plan(seed, cycles=cycles)
    assert_not_bounded_above(shuffled(document, np.random.default_rng(seed)), plan["fuel_kw"], seed % 2)


@pytest.mark.parametrize("far", [1e4, 1e6, 1e9, 1e12, 1e30])
def test_far_limits_leave_the_proof_as_it_is(far):
    document, fuel_kw = read(shared("faults", "native", "huge-limit.json")), 2076.40
    for row in document["stations"] + document["control_valves"] + document["valves"] + document["pipes"]:
        row["flow_max_kg_s"] = far
    for row in document["stations"]:
        row |= {"power_max_kw": far, "outlet_pressure_max_bar": far}
    for row in document["nodes"]:
        row["pressure_max_bar"] = far if row["pressure_max_bar"] == 85 else row["pressure_max_bar"]
    incumbent = incumbent_of(document, 1.0001 * fuel_kw)
    stages = Stages(incumbent)
    stages.tighten()
    assert (1 - 1e-3) * fuel_kw <= incumbent.lower_bound <= fuel_kw + 0.005
    # The mixed-integer program must still have a solution, or no plan would be proposed.
    stages = Stages(incumbent_of(document))
    assert stages.milp.anywhere(stages.boxes.hull())


def cycle_bound(steps):
    """With a plan in mind that is 5% too dear, so that a false bound has room to show."""
    return bound_after(steps, incumbent_of(read(shared("cases", "cycle-1.json")), 1.05 * 7744.90, gap=0.0))


def test_a_stalled_simplex_costs_strength_only(monkeypatch):
    strong = cycle_bound(12)
    monkeypatch.setattr(lp, "_ITERATIONS_PER_COLUMN", 0)
    assert 0 <= cycle_bound(12) + 1e-3 < 0.99 * 7744.90 < strong <= 7744.91


def test_a_solver_that_is_given_no_time_proves_nothing():
    stages = Stages(incumbent_of(read(shared("cases", "cycle-6.json")), time_limit_s=0.0))
    stages.boxes.step(lambda: False)
    assert stages.boxes.is_at_root


def test_wrong_multipliers_cost_strength_only(monkeypatch):
    safe_bound, random = lp._safe_bound, np.random.default_rng(0)

    def with_noise(program, cost, duals):
        return safe_bound(program, cost, duals * random.uniform(0.999, 1.001, len(duals)))

    monkeypatch.setattr(lp, "_safe_bound", with_noise)
    assert 0.5 * 7744.90 < cycle_bound(40) <= 7744.91


@pytest.mark.parametrize("feature", sorted(set(Feature) - COVERS, key=str))
def test_a_feature_that_is_not_covered_gets_no_bound_and_no_proof(feature):
    for net in (line(), line(ratio_max=1.01), read(shared("cases", "cycle-1-infeasible.json"))):
        incumbent = incumbent_of(net, changes={"declared": frozenset({feature})})
        stages = Stages(incumbent)
        stages.search_tree()
        stages.tighten()
        stages.boxes.step(lambda: True)
        assert incumbent.lower_bound == -inf


def test_an_attribute_that_no_method_names_gets_no_bound_once_it_is_used(monkeypatch):
    monkeypatch.setattr("gasjax._model.features.UNLISTED_ATTRIBUTES", (BY_NAME["idle_fuel_kw"],))
    assert gasjax.optimize(line()).status == "optimal"
    plan = gasjax.optimize(line(idle_fuel_kw=5))
    assert plan.status == "locally_optimal"
    assert not plan.lower_bound_kw > 0


def test_every_attribute_of_the_schema_is_basic_or_belongs_to_a_feature():
    assert [attribute.name for attribute in UNLISTED_ATTRIBUTES] == []


def test_a_feature_that_only_removes_plans_keeps_the_bound():
    fuel = power_kw(80, line_ratio())
    incumbent = incumbent_of(line(), 1.01 * fuel, gap=0.0, changes={"declared": RESTRICTIONS})
    assert bound_after(8, incumbent) == pytest.approx(fuel, rel=1e-5)


@pytest.mark.parametrize("bound", [101.0, inf])
def test_a_bound_above_a_plan_fails_a_test_and_is_discarded_for_a_user(bound, monkeypatch):
    with pytest.raises(pytest.fail.Exception, match="lies above a plan"):
        incumbent_of(line(), 100.0).raise_bound(bound, COVERS)

    monkeypatch.setattr("gasjax._optimize.search.incumbent.report_contradiction", report_contradiction)
    incumbent = incumbent_of(line())
    incumbent.raise_bound(bound, COVERS)
    with pytest.warns(gasjax.Notice, match="the bound is discarded"):
        incumbent.record([Outcome(True, 100.0, 0.0, None)])
    incumbent.raise_bound(100.0, COVERS)
    assert incumbent.lower_bound == -inf and not incumbent.closed


def test_a_new_topology_compiles_nothing():
    def searched(nodes):
        document = generate.random_network(
            nodes, nodes=nodes, subnetworks=3, cycles=1, compressibility="papay"
        )
        incumbent, compiled = incumbent_of(document | {"friction": "colebrook"}), []
        with around_compiling(lambda: compiled.append(1) or nullcontext()):
            stages = Stages(incumbent)
            stages.milp.anywhere(stages.boxes.hull())
            assert bound_after(2, incumbent) >= -1e-3
        return compiled

    searched(12)
    assert searched(17) == []
