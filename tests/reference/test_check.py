"""The check passes a true plan, and names each kind of error that is planted in one."""

from copy import deepcopy
from math import nan

import pytest

from tests.reference import check, generate, ipopt
from tests.reference.samples import every_element


@pytest.fixture(scope="module")
def true_plan():
    return ipopt.Ipopt(every_element()).solve()


def row(document, table, name):
    return next(row for row in document[table] if row["id"] == name)


def test_a_true_plan_passes(true_plan):
    assert check.plan_faults(every_element(), true_plan) == []
    assert set(true_plan["machines"]) == {"large", "small", "piston"}


def test_every_reported_number_is_checked(true_plan):
    tables = {table: rows for table, rows in true_plan.items() if isinstance(rows, dict)}
    places = [(t, name, key) for t, rows in tables.items() for name, entry in rows.items() for key in entry]
    places = [(t, name, key) for t, name, key in places if isinstance(tables[t][name][key], float)]
    assert len(places) > 60
    for table, name, key in places:
        if (name, key) == ("town", "pressure_bar"):
            continue  # the control valve sets it freely
        for wrong in (tables[table][name][key] * (1 + 1e-4) + 1e-4, nan):
            plan = deepcopy(true_plan)
            plan[table][name][key] = wrong
            assert check.plan_faults(every_element(), plan), (table, name, key, wrong)


@pytest.mark.parametrize(
    ("table", "name", "key", "value", "fault"),
    [
        ("nodes", "hill", "injection_kg_s", -40.001, "node 'hill': injection"),
        ("nodes", "hill", "height_m", 300.1, "pipe 'climb': potential"),
        ("nodes", "hill", "pressure_min_bar", 75.0, "node 'hill': pressure"),
        ("nodes", "well", "pressure_max_bar", 50 - 3e-6, "node 'well': pressure"),
        ("pipes", "intake", "roughness_mm", 0.051, "pipe 'intake': potential"),
        ("pipes", "descent", "pressure_max_bar", 67.0, "node 'lifted': pressure"),
        ("pipes", "descent", "flow_min_kg_s", -39.0, "pipe 'descent': flow"),
        ("short_pipes", "stub", "flow_max_kg_s", 59.0, "short pipe 'stub': flow"),
        ("resistors", "orifice", "drag_factor", 20.1, "resistor 'orifice': potential"),
        ("resistors", "strainer", "pressure_loss_bar", 0.81, "resistor 'strainer': pressure loss"),
        ("valves", "tie", "pressure_difference_max_bar", 10.0, "valve 'tie': pressure difference"),
        ("valves", "block", "modes", ["closed"], "valve 'block': mode open is not allowed"),
        ("valves", "block", "flow_max_kg_s", 19.0, "valve 'block': flow"),
        ("control_valves", "letdown", "pressure_drop_max_bar", 5.0, "'letdown': pressure drop"),
        ("control_valves", "letdown", "ratio_min", 0.9, "'letdown': ratio"),
        ("stations", "main", "inlet_pressure_min_bar", 49.0, "'main': inlet pressure"),
        ("stations", "main", "outlet_pressure_max_bar", 60.0, "'main': outlet pressure"),
        ("stations", "main", "inlet_drag_factor", 8.1, "'main': ratio"),
        ("stations", "main", "outlet_loss_bar", 0.41, "'main': pressure after its last stage"),
        ("stations", "booster", "ratio_max", 1.01, "'booster': ratio"),
        ("stations", "booster", "flow_min_kg_s", 41.0, "'booster': flow"),
        ("stations", "booster", "power_max_kw", 100.0, "'booster': power"),
        ("stations", "booster", "idle_fuel_kw", 201.0, "'booster': fuel_kw"),
        ("machines", "large", "surge_coefficients", [1, 0, 0], "'large': surge line"),
        ("machines", "large", "choke_coefficients", [90, 0, 0], "'large': choke line"),
        ("machines", "small", "speed_max_rpm", 4000.0, "'small': speed"),
        ("machines", "piston", "volume_m3", 0.41, "'piston': its map"),
        ("machines", "piston", "torque_max_knm", -1.0, "'piston': maximum torque"),
        ("machines", "large", "ratio_max", 1.01, "'large': ratio"),
        ("drives", "turbine", "power_coefficients", [10] + 8 * [0], "'large': drive power"),
    ],
)
def test_a_plan_for_other_data_fails(true_plan, table, name, key, value, fault):
    document = every_element()
    row(document, table, name)[key] = value
    with pytest.raises(AssertionError, match=fault):
        check.check_plan(document, true_plan)


@pytest.mark.parametrize(
    ("plant", "fault"),
    [
        (lambda plan: plan.update(fuel_kw=plan["fuel_kw"] - 1), "fuel_kw"),
        (lambda plan: plan.update(lower_bound_kw=plan["fuel_kw"] + 1), "lower bound"),
        (lambda plan: plan["valves"]["tie"].update(mode="open"), "'tie': pressure difference"),
        (lambda plan: plan["valves"]["block"].update(mode="closed"), "flow when closed"),
        (lambda plan: plan["stations"]["booster"].update(mode="bypass"), "decision 'east'"),
        (lambda plan: plan["stations"]["main"].update(configuration="pair"), "'piston': runs outside"),
        (lambda plan: plan["machines"].pop("small"), "make up no configuration"),
        (lambda plan: plan["pipes"].pop("climb"), "'climb': flow_kg_s is None"),
    ],
)
def test_wrong_choices_and_totals_fail(true_plan, plant, fault):
    plan = deepcopy(true_plan)
    plant(plan)
    with pytest.raises(AssertionError, match=fault):
        check.check_plan(every_element(), plan)


def test_a_decision_holds_its_direction(true_plan):
    document = every_element()
    document["decisions"][0]["options"][0]["states"][0]["direction"] = "backward"
    assert check.plan_faults(document, true_plan) == ["decision 'east': no option is met"]


@pytest.mark.parametrize("change", [{"friction": "colebrook"}, {"flow_exponent": 0.9}])
def test_the_pipe_law_is_the_documents(true_plan, change):
    with pytest.raises(AssertionError, match="pipe 'intake': potential"):
        check.check_plan(every_element() | change, true_plan)


def test_a_state_holds_its_setpoints_but_may_break_limits():
    document, state = generate.random_case(0, cycles=1)
    document["nodes"][3]["pressure_min_bar"] = 79.0
    assert check.state_faults(document, state) == []
    assert len(check.limit_faults(document, state)) == 1
    document["nodes"][0]["setpoint"]["pressure_bar"] += 1e-4
    document["stations"][0]["setpoint"]["ratio"] += 1e-4
    document["stations"][1]["setpoint"] = {"discharge_bar": 10.0}
    document["stations"][2]["setpoint"] = {"mode": "bypass"}
    document["stations"][3]["setpoint"]["flow_kg_s"] += 1e-4
    assert len(check.state_faults(document, state)) == 5
