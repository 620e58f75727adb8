import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from tests.data import shared
from tests.optimize.networks import checked, line, line_ratio, power_kw

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def failure(net, **options):
    with pytest.raises(gasjax.NoSolutionError) as raised:
        gasjax.optimize(net, **options)
    return raised.value.result


def test_the_conflict_and_the_share_match_the_closed_form():
    plan = failure(line(ratio_max=1.1))
    diagnosis = plan.diagnosis
    assert plan.status == "infeasible" and diagnosis.proved and np.isnan(plan.fuel_kw)
    named = {(limit.id, limit.limit) for limit in diagnosis.broken + diagnosis.opposing}
    assert named == {("well", "pressure_max_bar"), ("cs", "ratio_max"), ("town", "pressure_min_bar")}
    assert diagnosis.served_share == pytest.approx(np.sqrt((55**2 - 45**2) / 0.3) / 80, abs=3e-4)
    assert json.loads(json.dumps(diagnosis.to_dict()))["relaxation"] == diagnosis.relaxation


@settings(max_examples=8)
@given(
    st.sampled_from(
        ["ratio_max", "power_max_kw", "station_flow_max_kg_s", "pipe_flow_max_kg_s", "resistance"]
    ),
    st.floats(0.1, 0.9),
)
def test_the_proposed_relaxation_gives_a_plan(name, share):
    too_tight = {
        "ratio_max": 1 + share * (line_ratio() - 1),
        "power_max_kw": share * power_kw(80, line_ratio()),
        "resistance": 3 / share,
    }
    net = line().replace(**{name: too_tight.get(name, 80 * share)})
    assert checked(net.replace(**failure(net).diagnosis.relaxation)).ok


def test_backward_flow_through_a_station_cannot_be_relaxed():
    diagnosis = failure(line().replace(injection_kg_s=np.array([-80.0, 0, 80]))).diagnosis
    assert "station 'cs': 80 kg/s flow backward" in str(diagnosis)
    assert diagnosis.relaxation == {} and diagnosis.served_share is None


def test_a_local_failure_is_not_called_infeasible():
    plan = failure(line(modes=["active", "bypass"], setpoint={"mode": "bypass"}), effort="local")
    assert plan.status == "not_solved" and 'effort="search"' in plan.message


def test_the_infeasible_case_is_proved_and_mended():
    net = gasjax.load(shared("cases", "cycle-1-infeasible.json"))
    plan = failure(net)
    assert plan.status == "infeasible"
    assert checked(net.replace(**plan.diagnosis.relaxation)).ok
    share = plan.diagnosis.served_share
    assert checked(net.replace(injection_kg_s=share * net.injection_kg_s)).ok
    assert failure(net.replace(injection_kg_s=(share + 0.01) * net.injection_kg_s)).status == "infeasible"
