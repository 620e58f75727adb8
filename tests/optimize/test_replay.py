"""`simulate(plan.network)` gives the plan back, and a fixed-loss resistor's range of flow always holds."""

import numpy as np
import pytest

import gasjax
from tests.data import shared
from tests.optimize.networks import GAS
from tests.reference.generate import random_network

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def fault(name):
    return gasjax.load(shared("faults", "solver", f"{name}.json"))


def assert_replays(plan):
    state = gasjax.simulate(plan.network)
    np.testing.assert_allclose(state.pressure_bar, plan.pressure_bar, atol=2e-6)
    np.testing.assert_allclose(state.injection_kg_s, plan.injection_kg_s, atol=1e-5)
    np.testing.assert_allclose(state.pipe_flow_kg_s, plan.pipe_flow_kg_s, atol=1e-3)
    np.testing.assert_allclose(state.fuel_kw, plan.fuel_kw, rtol=1e-6, atol=1e-3)
    assert state.violations == []


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("loss-replay-fails", {}),
        ("loss-replay-runs-away", {"hold": ["n4", "sn0"]}),
        ("replay-differs-line-fuel", {"objective": "cost"}),
    ],
)
def test_plans_with_an_idle_resistor_at_its_full_loss(name, options):
    assert_replays(gasjax.optimize(fault(name), **options))


def with_resistors(seed):
    """A random network with spurs behind fixed losses. Some are idle, and their limits strain the loss."""
    random = np.random.default_rng([seed, 5])
    document = random_network(seed, nodes=12, subnetworks=3, loops=1, cycles=seed % 2)
    reference = gasjax.optimize(gasjax.Network.from_tables(**document), effort="local")
    supply = max(document["nodes"], key=lambda node: node["injection_kg_s"])
    document["resistors"] = []
    for spur, row in enumerate(random.choice(12, size=3, replace=False)):
        loss = random.uniform(0.05, 2)
        inlet, end = {"id": f"inlet{spur}"}, {"id": f"end{spur}"}
        kind = random.choice(["loaded", "free", "low", "high"])
        if kind == "loaded":
            end["injection_kg_s"] = -0.01
            supply["injection_kg_s"] += 0.01
        elif kind != "free":
            side, sign = ("max", -1) if kind == "low" else ("min", 1)
            limited = end if random.random() < 0.5 else inlet
            limited[f"pressure_{side}_bar"] = float(reference.pressure_bar[row] + sign * (loss + 0.01))
        ends = random.permutation([document["nodes"][row]["id"], inlet["id"]]).tolist()
        document["nodes"] += [inlet, end]
        pipe = {"id": f"spur{spur}", "from": inlet["id"], "to": end["id"], "resistance": 0.1}
        document["pipes"].append(pipe)
        document["resistors"].append(
            {"id": f"loss{spur}", "from": ends[0], "to": ends[1], "pressure_loss_bar": loss}
        )
    station = document["stations"][0]
    hold = None
    if seed % 3 == 1:
        document["gas"]["calorific_value_mj_kg"] = 46.0
        station["fuel_node"] = station["from"]
    if seed % 4 > 1:
        station["setpoint"] = {"ratio": max(float(reference.stations.ratio.iloc[0]), 1.0)}
        hold = [station["id"]]
    return gasjax.Network.from_tables(**document), hold


def test_random_plans_with_resistors_line_fuel_and_held_setpoints():
    strained = 0
    for seed in range(40):
        net, hold = with_resistors(seed)
        plan = gasjax.optimize(net, hold=hold, effort="local", throw=False)
        if plan.ok:
            assert_replays(plan)
            rows = {name: row for row, name in enumerate(net.node_ids)}
            for resistor, flow in zip(net.to_tables()["resistors"], plan.resistor_flow_kg_s, strict=True):
                drop = plan.pressure_bar[rows[resistor["from"]]] - plan.pressure_bar[rows[resistor["to"]]]
                strained += abs(flow) < 1e-6 and abs(drop) > resistor["pressure_loss_bar"] - 1e-6
    assert strained >= 8


@pytest.mark.parametrize("excess_bar", [-1e-3, -1e-9, 0, 1e-9, 1e-3])
def test_two_held_pressures_never_drive_a_flow_without_limit(excess_bar):
    net = gasjax.Network.from_tables(
        nodes=[
            {"id": "a", "setpoint": {"pressure_bar": 60 + excess_bar}},
            {"id": "b", "injection_kg_s": -10},
            {"id": "c", "setpoint": {"pressure_bar": 57}},
        ],
        resistors=[
            {"id": "upper", "from": "a", "to": "b", "pressure_loss_bar": 2},
            {"id": "lower", "from": "b", "to": "c", "pressure_loss_bar": 1},
        ],
        gas=GAS,
    )
    state = gasjax.simulate(net, throw=False)
    assert state.ok == (excess_bar < 1e-6)
    assert not state.ok or np.abs(state.resistor_flow_kg_s).max() == pytest.approx(10)


@pytest.mark.parametrize("effort", ["search", "prove"])
def test_a_resistor_cannot_idle_below_its_least_flow(effort):
    net = fault("loss-flow-min-ignored")
    assert gasjax.optimize(net, effort=effort, throw=False).status == "infeasible"
    backward = {"resistor_flow_min_kg_s": -np.inf, "resistor_flow_max_kg_s": -3.0}
    assert gasjax.optimize(net, effort=effort, throw=False, **backward).status == "infeasible"
    assert not gasjax.optimize(net, effort="local", throw=False).ok
    # With this resistance the pipe loses 2 bar at about 5 kg/s, and the resistor takes the rest.
    plan = gasjax.optimize(net, effort=effort, resistance=8.0)
    assert plan.status == "optimal"
    assert plan.resistor_flow_kg_s[0] >= 3
    assert_replays(plan)
