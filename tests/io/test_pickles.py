"""What released versions have pickled still opens, and works. The files must never be rewritten."""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import gasjax

FOLDER = Path(__file__).parent / "pickles"
RING = gasjax.example("ring")
LOAD = np.asarray(RING.injection_kg_s)
pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def opened(release, name):
    """Also through today's pickle, because a user may save it again."""
    with jax.enable_x64(True):
        found = pickle.loads((FOLDER / release / f"{name}.pickle").read_bytes())
    return pickle.loads(pickle.dumps(found))


@pytest.fixture(params=["6d6d6b8", "5211742"])
def release(request):
    return request.param


def test_networks_equal_those_of_today(release):
    assert opened(release, "network") == RING
    regional = opened(release, "regional")
    assert gasjax.Network.from_tables(**regional.to_tables()) == regional
    assert regional.machine_ids == gasjax.example("regional").machine_ids != ()


def test_a_plan_replays_and_has_its_sensitivities(release):
    plan = opened(release, "plan")
    today = gasjax.optimize(RING, effort="local")
    assert plan.status == "locally_optimal"
    assert plan.objective == pytest.approx(today.fuel_kw, rel=1e-7)
    assert plan.to_dict().keys() == today.to_dict().keys()
    assert {limit[:3] for limit in plan.binding_limits} == {limit[:3] for limit in today.binding_limits}
    np.testing.assert_allclose(gasjax.simulate(plan.network).pressure_bar, plan.pressure_bar, rtol=1e-7)
    old, new = (gasjax.sensitivities(each).nodes.to_numpy() for each in (plan, today))
    np.testing.assert_allclose(old, new, rtol=1e-4, atol=1e-3)


def test_states_keep_their_violations(release):
    state = opened(release, "state")
    violations = opened(release, "violations")
    assert violations[0].limit == "pressure_max_bar"
    assert [str(limit) for limit in state.violations] == [str(limit) for limit in violations]
    assert not state.within_limits
    np.testing.assert_allclose(gasjax.simulate(state.network).pressure_bar, state.nodes.pressure_bar)


@pytest.mark.parametrize("name", ["failed-state", "failed-plan", "failed-local-plan"])
def test_failures_keep_their_reasons(release, name):
    result = opened(release, name)
    assert not result.ok
    assert result.message.splitlines()[0] in repr(result)
    if name != "failed-state":
        assert 0.3 < result.diagnosis.served_share < 1
        assert result.to_dict()["diagnosis"]["served_share"] == result.diagnosis.served_share


@pytest.mark.parametrize("name", ["states", "plans"])
def test_batches_keep_their_scenarios(release, name):
    batch = opened(release, name)
    assert batch.ok.tolist() == [True, True, False]
    np.testing.assert_allclose(batch[1].injection_kg_s, 0.9 * LOAD, atol=1e-9)
    assert batch.summary.fuel_kw.iloc[0] == pytest.approx(opened(release, "plan").fuel_kw, rel=1e-7)


def test_a_plan_keeps_its_question_and_units():
    plan = opened("5211742", "capacity")
    node = int(LOAD.argmin())
    assert plan.objective == -plan.injection_kg_s[node] > -LOAD[node]
    assert f"at {RING.node_ids[node]}" in repr(plan)
    assert "pressure_psig" in plan.nodes


def test_a_fresh_process_without_x64_opens_them_all():
    program = (
        "import pathlib, pickle, sys\n"
        "for path in sorted(pathlib.Path(sys.argv[1]).glob('*/*.pickle'), reverse=True):\n"
        "    print(type(pickle.loads(path.read_bytes())).__name__)"
    )
    run = subprocess.run([sys.executable, "-c", program, FOLDER], capture_output=True, text=True, check=True)
    assert set(run.stdout.split()) == {"Network", "State", "Plan", "list"}
    assert "rounded the numbers of this old pickle to 32 bits" in run.stderr
