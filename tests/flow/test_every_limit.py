"""Each limit of the schema, in each mode of its element, is broken once and put to every job."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

import gasjax
from gasjax._network.schema import ATTRIBUTES, BY_NAME
from tests.data import shared
from tests.reference.generate import GAS

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

CURVES = {"surge_coefficients": "max", "choke_coefficients": "min", "power_coefficients": "max"}
LIMITS = [item for item in ATTRIBUTES if "_min" in item.key or "_max" in item.key or item.key in CURVES]
# A branch is named after the mode of its element. Those in BACKWARD are laid against the flow.
BRANCHES = {
    "pipes": {"pipe": {"length_km": 1, "diameter_mm": 500, "roughness_mm": 0.03, "velocity_max_m_s": 99}},
    "short_pipes": {"stub": {}},
    "resistors": {
        "drag": {"drag_factor": 5, "diameter_mm": 500},
        "forward loss": {"pressure_loss_bar": 1},
        "backward loss": {"pressure_loss_bar": 1},
        "still loss": {"pressure_loss_bar": 30},
    },
    "valves": {"open valve": {"modes": ["open"]}, "closed valve": {"modes": ["closed"]}},
    "control_valves": {
        "active regulator": {"modes": ["active"], "setpoint": {"discharge_bar": 48}},
        "bypassed regulator": {"modes": ["bypass"]},
    },
    "stations": {
        "active station": {"setpoint": {"ratio": 1.1}},
        "reversed station": {"modes": ["reverse"], "setpoint": {"ratio": 1.1}},
        "bypassed station": {"modes": ["bypass"]},
        "turbo station": {"setpoint": {"ratio": 1.1}},
        "piston station": {"setpoint": {"ratio": 1.1}},
    },
}
BACKWARD = ("backward loss", "reversed station")
TURBO = {
    "kind": "turbo",
    "head_coefficients": [0, 0, 8e-7, 0, 0, 0, -1, 0, 0],
    "efficiency_coefficients": [0.8] + [0] * 8,
    "surge_coefficients": [99, 0, 0],
    "choke_coefficients": [0, 0, 0],
}
PISTON = {"kind": "piston", "volume_m3": 0.02, "efficiency": 0.9}


@cache
def network():
    """Each element feeds the town from the hub, through a pipe of its own. So does a second entry.

    Only the resistor that passes nothing leads to a dead end.
    """
    nodes = [
        {"id": "hub", "injection_kg_s": 290, "pressure_max_bar": 50, "setpoint": {"pressure_bar": 50}},
        {"id": "store", "injection_kg_s": 10},
        {"id": "town", "injection_kg_s": -300, "pressure_min_bar": 20, "wobbe_max_mj_m3": 99},
    ]
    for entry in nodes[:2]:
        entry |= {"injection_min_kg_s": 0, "injection_max_kg_s": 999}
    tables = {table: [] for table in BRANCHES}
    for table, branches in BRANCHES.items():
        for name, keys in branches.items():
            ends = (name, "hub") if name in BACKWARD else ("hub", name)
            tables[table].append({"id": name, "from": ends[0], "to": ends[1], **keys})
            nodes.append({"id": name})
    for node in nodes:
        if node["id"] in ("hub", "town", "still loss"):
            continue
        tables["pipes"].append(
            {"id": f"from {node['id']}", "from": node["id"], "to": "town", "resistance": 1}
        )
    tables["valves"].append({"id": "spare", "from": "hub", "to": "town", "modes": ["closed"]})
    speeds = {"speed_min_rpm": 1, "speed_max_rpm": 9000}
    machines = [
        {"id": name, "station": f"{name} station", "drive": name, **speeds, **keys}
        for name, keys in (("turbo", TURBO), ("piston", PISTON))
    ]
    drive = {"kind": "gas_turbine", "fuel_coefficients": [0, 3, 0], "power_coefficients": [1e5] + [0] * 8}
    drives = [{"id": name, **drive} for name in ("turbo", "piston")]
    gas = GAS | {"calorific_value_mj_kg": 48, "hydrogen_mole_fraction": 0.1}
    return gasjax.Network.from_tables(nodes, machines=machines, drives=drives, gas=gas, **tables)


def column(table, name, sign=1):
    return lambda result, element: sign * getattr(result, table)[name][element]


def of_node(name):
    return lambda result, node: getattr(result, name)[network().node_ids.index(node)]


def hub_bar(result, _):
    return result.nodes.pressure_bar["hub"]


def outlet_bar(result, element):
    return result.nodes.pressure_bar[element]


def drop_bar(result, element):
    return hub_bar(result, element) - outlet_bar(result, element)


def ratio(result, element):
    return outlet_bar(result, element) / hub_bar(result, element)


def torque_knm(result, machine):
    point = result.machines.loc[machine]
    return point.power_kw / (2 * np.pi * point.speed_rpm / 60)


class Case(NamedTuple):
    attribute: str
    element: str
    read: object  # the quantity that is limited, from a result and the element's id
    reported_as: str = ""  # the violation's `limit`, if that is not the attribute's key

    def __str__(self):
        return f"{self.attribute} of {self.element}"

    @property
    def sense(self):
        """1 for an upper limit, and -1 for a lower one."""
        key = BY_NAME[self.attribute].key
        return 1 if "max" in CURVES.get(key, key) else -1


def both(pattern, elements, read):
    return [Case(pattern.format(side), name, read) for side in ("min", "max") for name in elements]


def flow_cases():
    for table, names in {
        "pipes": ["pipe"],
        "short_pipes": ["stub"],
        "resistors": list(BRANCHES["resistors"]),
        "valves": ["open valve"],
        "control_valves": ["active regulator"],
        "stations": ["active station"],
    }.items():
        yield from both(f"{table[:-1]}_flow_{{}}_kg_s", names, column(table, "flow_kg_s"))
    of_stations = column("stations", "flow_kg_s")
    of_regulators = column("control_valves", "flow_kg_s")
    yield Case("station_flow_min_kg_s", "reversed station", column("stations", "flow_kg_s", -1))
    yield Case("station_flow_max_kg_s", "bypassed station", of_stations)
    yield Case("bypass_flow_min_kg_s", "bypassed station", of_stations)
    yield Case("bypass_flow_min_kg_s", "reversed station", of_stations)
    yield Case("control_valve_flow_max_kg_s", "bypassed regulator", of_regulators)
    yield Case("control_valve_bypass_flow_min_kg_s", "bypassed regulator", of_regulators)


def machine_cases():
    for name in ("turbo", "piston"):
        yield Case("machine_speed_min_rpm", name, column("machines", "speed_rpm"), "minimum speed")
        yield Case("machine_speed_max_rpm", name, column("machines", "speed_rpm"), "maximum speed")
        yield Case("machine_ratio_max", name, column("machines", "ratio"), "maximum ratio")
        yield Case("drive_power_coefficients", name, column("machines", "power_kw"), "drive power")
    yield Case("machine_surge_coefficients", "turbo", column("machines", "head_kj_kg"), "surge line")
    yield Case("machine_choke_coefficients", "turbo", column("machines", "head_kj_kg"), "choke line")
    yield Case("machine_torque_max_knm", "piston", torque_knm, "maximum torque")


WORKING = ("active station", "reversed station", "turbo station")
CASES = [
    *both("pressure_{}_bar", ["town"], of_node("pressure_bar")),
    *both("injection_{}_kg_s", ["hub", "store"], of_node("injection_kg_s")),
    *both("wobbe_{}_mj_m3", ["town"], of_node("wobbe_mj_m3")),
    Case("hydrogen_mole_fraction_max", "town", of_node("hydrogen_mole_fraction")),
    Case("pipe_pressure_max_bar", "pipe", hub_bar),
    Case("pipe_velocity_max_m_s", "pipe", column("pipes", "velocity_m_s")),
    Case("valve_pressure_difference_max_bar", "closed valve", drop_bar),
    *flow_cases(),
    *both("ratio_{}", WORKING, ratio),
    *(Case("inlet_pressure_min_bar", name, hub_bar) for name in WORKING),
    *(Case("outlet_pressure_max_bar", name, outlet_bar) for name in WORKING),
    *(Case("power_max_kw", name, column("stations", "power_kw")) for name in WORKING),
    *both("control_valve_ratio_{}", ["active regulator"], ratio),
    *both("control_valve_pressure_drop_{}_bar", ["active regulator"], drop_bar),
    Case("control_valve_inlet_pressure_min_bar", "active regulator", hub_bar),
    Case("control_valve_outlet_pressure_max_bar", "active regulator", outlet_bar),
    *machine_cases(),
]


@cache
def intact():
    return gasjax.simulate(network(), injection_kg_s=np.asarray(network().injection_kg_s)[None])[0]


def bound(case):
    """A little on the wrong side of what the network has."""
    value = case.read(intact(), case.element)
    return value - case.sense * (0.02 * abs(value) or 1.0)


def broken(case):
    width = BY_NAME[case.attribute].width
    value = [bound(case)] + [0] * (width - 1) if width else bound(case)
    return network().replace(**{case.attribute: {case.element: value}})


@cache
def states():
    """A scenario for each case."""
    nets = [broken(case) for case in CASES]
    names = {case.attribute for case in CASES}
    return gasjax.simulate(
        network(), **{name: np.stack([getattr(net, name) for net in nets]) for name in names}
    )


def test_each_limit_of_the_schema_has_a_case():
    assert {item.name for item in LIMITS} == {case.attribute for case in CASES}


def test_the_network_as_it_stands_breaks_no_limit():
    assert intact().ok and intact().violations == []
    assert gasjax.outages(network(), tables="valves").within_limits["valves", "spare"]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_simulation_a_batch_and_an_outage_report_it(case):
    index = CASES.index(case)
    (violation,) = states()[index].violations
    assert (violation.id, violation.limit) == (case.element, case.reported_as or BY_NAME[case.attribute].key)
    assert violation.excess == pytest.approx(case.sense * (case.read(intact(), case.element) - bound(case)))
    assert not states().within_limits[index]
    row = gasjax.outages(broken(case), tables="valves").loc["valves", "spare"]
    assert not row.within_limits and row.message == str(violation)


# The gas is given, and the hub's pressure is at its upper limit.
WITHOUT_PLAN = ("wobbe", "hydrogen", "inlet_pressure_min")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_plan_respects_it(case):
    plan = gasjax.optimize(broken(case), effort="local", dispatch=True, throw=False)
    if plan.ok:
        assert case.sense * (case.read(plan, case.element) - bound(case)) <= 1e-5 * max(abs(bound(case)), 1)
    else:
        assert any(word in case.attribute for word in WITHOUT_PLAN) or case.element == "still loss"


def test_a_supply_beyond_its_range_is_a_violation_in_every_job():
    net = gasjax.load(shared("faults", "solver", "supply-limit.json"))
    for result in (gasjax.simulate(net), gasjax.optimize(net, effort="local")):
        assert [str(item) for item in result.violations] == [
            "node 'a': 40 kg/s is above its injection_max_kg_s of 10 kg/s"
        ]
        assert not result.within_limits
    twin = net.add(pipes=[{"id": "twin", "from": "a", "to": "b", "resistance": 0.1}])
    table = gasjax.outages(twin, "optimize", effort="local")
    assert not table.within_limits.any() and table.message.str.contains("injection_max_kg_s").all()


def test_a_resistor_that_passes_nothing_breaks_its_least_flow():
    net = gasjax.load(shared("faults", "solver", "loss-flow-min-ignored.json"))
    assert [(item.id, item.excess) for item in gasjax.simulate(net).violations] == [("r", 3)]
    assert gasjax.simulate(net, resistor_in_service=False).violations == []


@pytest.mark.parametrize("load", [-60, 0])
def test_load_that_a_plan_sheds_is_unserved(load):
    well = {"injection_min_kg_s": 0, "injection_max_kg_s": 99, "price_per_kg": 0.2, "pressure_max_bar": 50}
    town = {"injection_min_kg_s": -60, "injection_max_kg_s": 0, "price_per_kg": 0.5, "pressure_min_bar": 30}
    nodes = [{"id": "well", "injection_kg_s": -load, **well}, {"id": "town", "injection_kg_s": load, **town}]
    pipes = [{"id": name, "from": "well", "to": "town", "resistance": 1} for name in "ab"]
    pipes.append({"id": "thin", "from": "well", "to": "town", "resistance": 1600})
    net = gasjax.Network.from_tables(nodes, pipes, gas=GAS)
    table = gasjax.outages(net, "optimize", objective="cost", effort="local")
    assert table.unserved_kg_s.tolist() == pytest.approx([19, 19, 0], abs=1e-4)
    assert table.within_limits.tolist() == [False, False, True]
    assert table.message.iloc[0] == "19 kg/s of demand is shed at node 'town'"


def test_outages_are_optimised_one_at_a_time_where_dispatch_frees_too_many_modes():
    """With fixed loads each valve must be open. With a free supply at each end, all 8,192 choices count."""
    well = {"injection_min_kg_s": 0, "injection_max_kg_s": 20, "pressure_max_bar": 50}
    nodes = [{"id": "0", "injection_kg_s": 10, **well}, *({"id": str(k)} for k in range(1, 14))]
    nodes[-1] |= {"injection_min_kg_s": 0, "injection_max_kg_s": 1}
    nodes.append({"id": "town", "injection_kg_s": -10})
    valves = [{"id": f"v{k}", "from": str(k), "to": str(k + 1)} for k in range(13)]
    pipes = [{"id": name, "from": "13", "to": "town", "resistance": 1} for name in "ab"]
    net = gasjax.Network.from_tables(nodes, pipes, valves=valves, gas=GAS)
    with pytest.warns(gasjax.Notice, match="one at a time"):
        table = gasjax.outages(net, "optimize", tables="pipes", dispatch=True)
    assert table.within_limits.all()
