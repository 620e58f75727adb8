import csv
import json
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from gasjax._cli import main
from gasjax._network.network import with_caveats
from gasjax._optimize.diagnosis import Inquiry
from gasjax._optimize.diagnosis.limits import PRICES, Miss
from gasjax._optimize.diagnosis.variants import Clock, Variant
from gasjax._optimize.local.solver import LocalSolver, as_set
from gasjax._optimize.search.driver import incumbent_for
from gasjax._physics.station import BYPASS
from tests.data import shared
from tests.optimize.networks import GAS, checked, line, line_ratio, power_kw

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def failure(net, **options):
    with pytest.raises(gasjax.NoSolutionError) as raised:
        gasjax.optimize(net, **options)
    return raised.value.result


def names(limits):
    return {(limit.id, limit.limit) for limit in limits}


def as_set_with_deadline(net, time_limit_s):
    """An inquiry that knows no better modes than those that are set."""
    incumbent = incumbent_for(net, time_limit_s=time_limit_s)
    solver = incumbent.solve
    return Inquiry(incumbent, solver, solver([as_set(net._topology)])[0].point, searches=True)


@pytest.fixture
def solves(monkeypatch):
    jobs, run = [], LocalSolver._run
    monkeypatch.setattr(LocalSolver, "_run", lambda solver, job: jobs.append(job) or run(solver, job))
    return jobs


def parallel_mains(count, load):
    """Each main lies behind a valve that is set shut."""
    mains = [f"m{k}" for k in range(count)]
    return gasjax.Network.from_tables(
        nodes=[
            {"id": "well", "injection_kg_s": load, "pressure_max_bar": 50},
            {"id": "town", "injection_kg_s": -load, "pressure_min_bar": 40},
            *({"id": main} for main in mains),
        ],
        pipes=[{"id": main, "from": main, "to": "town", "resistance": 1.0} for main in mains],
        valves=[{"id": main, "from": "well", "to": main, "setpoint": {"mode": "closed"}} for main in mains],
        gas=GAS,
    )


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


def test_the_bottleneck_is_named_and_the_share_is_bracketed():
    diagnosis = failure(line(ratio_max=1.1)).diagnosis
    exact = np.sqrt((55**2 - 45**2) / 0.3) / 80
    assert diagnosis.served_share <= exact < diagnosis.ruled_out_share <= exact + 0.02
    assert names(diagnosis.conflict) == names(diagnosis.broken + diagnosis.opposing)
    assert diagnosis.bottleneck.startswith(
        "The bottleneck is the capacity of station 'cs', between the greatest pressure of node 'well' and "
        "the least pressure of node 'town'. On the way, pipe 'main'"
    )
    assert "at least 72.1% of the load" in str(diagnosis)


def test_the_conflict_leaves_out_limits_that_play_no_part():
    taps = [f"tap{k}" for k in range(12)]
    net = line(ratio_max=1.1).add(
        nodes=[{"id": tap, "pressure_min_bar": 46} for tap in taps]
        + [{"id": "store", "pressure_min_bar": 20, "pressure_max_bar": 20}],
        short_pipes=[{"id": tap, "from": "town", "to": tap} for tap in taps],
        control_valves=[{"id": "cv", "from": "town", "to": "store", "modes": ["active"]}],
    )
    found = names(failure(net).diagnosis.conflict)
    (tap,) = found - {("well", "pressure_max_bar"), ("cs", "ratio_max")}
    assert len(found) == 3 and tap[0] in taps


def test_the_share_comes_from_the_switching_search_where_the_nearest_modes_carry_nothing():
    diagnosis = as_set_with_deadline(parallel_mains(7, 300), 600).diagnosis
    assert diagnosis.served_share == pytest.approx(7 * 30 / 300, abs=3e-4)
    assert diagnosis.relaxation["pressure_max_bar"] == {
        "well": pytest.approx(np.hypot(40, 300 / 7), abs=2e-3)
    }


def test_a_point_that_breaks_the_laws_is_not_shown():
    net = parallel_mains(2, 100)
    incumbent = incumbent_for(net)
    variant = Variant(incumbent.solve, Clock(np.inf))
    shut = as_set(net._topology)
    opened = shut._replace(link_mode=np.full(2, BYPASS))
    assert not Miss(incumbent.model, variant, shut, PRICES[0]).obeys_physics
    assert Miss(incumbent.model, variant, opened, PRICES[0]).obeys_physics


def test_nobody_is_advised_to_run_a_low_pressure_exit_at_the_pressure_of_the_main():
    net = line().add(
        nodes=[{"id": "homes", "injection_kg_s": -1, "pressure_max_bar": 4}],
        control_valves=[{"id": "cv", "from": "town", "to": "homes", "modes": ["bypass"]}],
    )
    diagnosis = failure(net, injection_kg_s={"well": 81}).diagnosis
    assert "homes" not in diagnosis.relaxation.get("pressure_max_bar", {})
    assert names(diagnosis.conflict) == {("homes", "pressure_max_bar"), ("town", "pressure_min_bar")}


def test_an_outage_is_named_and_its_island_is_no_broken_limit():
    whole = line(ratio_max=1.1).add(
        nodes=[{"id": "farm", "injection_kg_s": -5, "pressure_min_bar": 30}],
        pipes=[{"id": "spur", "from": "town", "to": "farm", "resistance": 1.0}],
    )
    net = whole.replace(injection_kg_s={"well": 85}, pipe_in_service={"spur": False}, islands="drop")
    diagnosis, alone = failure(net).diagnosis, failure(line(ratio_max=1.1)).diagnosis
    assert diagnosis.relaxation == alone.relaxation and diagnosis.served_share == alone.served_share
    assert "Out of service: pipe 'spur'" in diagnosis.bottleneck and "farm" not in str(diagnosis)


def test_the_planners_workbook_is_told_why_in_its_own_units():
    net = gasjax.load(shared("faults", "tables", "planner-workbook.xlsx"))
    plan = failure(net)
    assert (
        "'CS2', 'CS3'" in plan.message and "'Comanche Power'" in plan.message and " bar" not in plan.message
    )
    assert checked(net.replace(**plan.diagnosis.relaxation)).ok


@pytest.mark.parametrize("outage", [{"resistance": {"north": 1e30}}, {"pipe_in_service": {"north": False}}])
def test_a_part_that_an_outage_cuts_off_is_called_an_island(outage):
    net = gasjax.load(shared("faults", "native", "pipe-outage.json"))
    with pytest.raises(gasjax.InputError, match="an island: the nodes 'c' have 25 kg/s"):
        gasjax.optimize(net, **outage)
    with_a_well = net.add(
        nodes=[{"id": "e", "injection_kg_s": 5}],
        pipes=[{"id": "spur", "from": "e", "to": "c", "resistance": 1}],
    )
    with pytest.raises(gasjax.InputError, match="out of balance in the island with the nodes 'c', 'e'"):
        gasjax.optimize(with_a_well, injection_kg_s={"a": 35}, **outage)


@pytest.mark.parametrize(
    ("loads", "link", "text"),
    [
        ((-5, 0), {"modes": ["closed"]}, "no gas can reach node 'farm'. Shut: control valve 'cv'."),
        (
            (-5, 0),
            {"modes": ["active"]},
            "can reach node 'farm'. Pointing the wrong way: control valve 'cv'.",
        ),
        ((0, 5), {"modes": ["closed"]}, "the gas of node 'store' can reach no exit. Shut:"),
        ((-5, 2), {"modes": ["closed"]}, "the loads of nodes 'farm', 'store' do not balance by themselves"),
    ],
)
def test_so_is_one_behind_a_link_that_lets_no_gas_in(loads, link, text):
    net = line().add(
        nodes=[{"id": "farm", "injection_kg_s": loads[0]}, {"id": "store", "injection_kg_s": loads[1]}],
        pipes=[{"id": "spur", "from": "store", "to": "farm", "resistance": 1.0}],
        control_valves=[{"id": "cv", "from": "farm", "to": "town", **link}],
    )
    diagnosis = failure(net, injection_kg_s={"well": 80 - sum(loads)}).diagnosis
    assert diagnosis.bottleneck.startswith("An island: ") and text in diagnosis.bottleneck
    assert not (diagnosis.relaxation or diagnosis.served_share)


def test_a_valve_that_is_set_shut_makes_an_island_only_for_a_local_solve():
    net = parallel_mains(2, 100)
    assert "An island: no gas can reach node 'town'. Shut: valves" in failure(net, effort="local").message
    assert "island" not in failure(net).message


def test_a_caveat_keeps_the_message_from_claiming_a_proof_about_the_file():
    plan = failure(with_caveats(line(ratio_max=1.1), ["a.net: left out: 'booster'"]))
    assert plan.message.startswith("The network as it was read has no plan, but the one in your files may")
    assert "proved" not in plan.message and "a.net: left out: 'booster'" in plan.message
    assert plan.to_dict()["diagnosis"]["caveats"] == ["a.net: left out: 'booster'"]
    assert "that is proved" in failure(line(ratio_max=1.1)).message


def test_a_table_that_was_not_read_withholds_the_proof(tmp_path):
    tie = {"id": "tie", "from": "yard", "to": "town"}
    gasjax.save(line(ratio_max=1.1).add(valves=[tie]), f"{tmp_path}/net/")
    assert checked(gasjax.load(tmp_path / "net")).ok
    given = [path for path in (tmp_path / "net").iterdir() if path.stem != "valves"]
    message = failure(gasjax.load(given)).message
    assert "proved" not in message and "valves.csv" in message


def test_a_guessed_decimal_mark_withholds_the_proof(tmp_path):
    (tmp_path / "nodes.csv").write_text("id\tinjection_kg_s\tpressure_max_bar\na\t1\t50\nb\t-1\t50\n")
    (tmp_path / "pipes.csv").write_text("id\tfrom\tto\tresistance\np\ta\tb\t1.250\n")
    (caveat,) = gasjax.load(tmp_path)._topology.caveats
    assert "'1.250' is ambiguous" in caveat


def test_unused_ranges_withhold_the_proof_until_they_are_used():
    net = line(ratio_max=1.1).replace(
        injection_min_kg_s={"well": 78, "town": -80}, injection_max_kg_s={"well": 80, "town": -78}
    )
    assert "proved" not in (message := failure(net).message) and "dispatch=True" in message
    assert "that is proved" in failure(net, dispatch=True).message


@pytest.mark.slow
def test_each_nomination_of_a_batch_has_its_own_caveats(tmp_path):
    base, results = shared("faults", "gaslib", "scn-pipe-pressure"), tmp_path / "out.csv"
    text = next(base.glob("*.scn")).read_text()
    (tmp_path / "plain.scn").write_text(text)
    (tmp_path / "unknown.scn").write_text(text.replace("</scenario>", '<boost value="1"/></scenario>'))
    main(["batch", str(base), "--job", "optimize", "--scenarios", str(tmp_path), "--out", str(results)])
    with results.open(encoding="utf-8") as file:
        plain, unknown = (row["message"] for row in csv.DictReader(file))
    assert "that is proved" in plain and "proved" not in unknown and "'boost'" in unknown


def test_after_a_local_solve_the_diagnosis_waits_until_it_is_read(solves):
    plan = jax.block_until_ready(gasjax.optimize(line(ratio_max=1.1), effort="local", throw=False))
    assert plan.status == "not_solved" and len(solves) == 2
    assert (
        pickle.loads(pickle.dumps(plan._findings)).diagnosis.served_share == plan.diagnosis.served_share > 0.7
    )
    count = len(solves)
    assert plan.message.startswith(str(plan.diagnosis)) and len(solves) == count


def test_past_the_deadline_one_solve_is_all(solves):
    diagnosis = as_set_with_deadline(line(ratio_max=1.1), 1e-9).diagnosis
    assert len(solves) == 2 and diagnosis.broken and "station 'cs'" in diagnosis.bottleneck
    assert diagnosis.relaxation == {} and diagnosis.served_share is None
