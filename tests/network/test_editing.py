"""`add` and `remove`, against networks that are built whole from the same rows."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._network.network import with_caveats
from gasjax._network.schema import ARC_TABLES
from tests.reference.samples import every_element

SPUR = {
    "nodes": [{"id": "plant", "injection_kg_s": -2}],
    "pipes": [{"id": "spur", "from": "town", "to": "plant", "resistance": 0.5}],
}


@pytest.fixture(scope="module")
def net():
    return gasjax.Network.from_tables(**every_element())


@given(st.data())
def test_removing_nodes_and_adding_them_again_matches_the_rows(net, data):
    document = net.to_tables()
    gone = data.draw(st.sets(st.sampled_from(net.node_ids), min_size=1, max_size=4))
    document.pop("decisions", None)
    whole, out = gasjax.Network.from_tables(**document), {}

    def split(table, goes):
        out[table] = [row for row in document[table] if goes(row)]
        document[table] = [row for row in document[table] if not goes(row)]

    split("nodes", lambda row: row["id"] in gone)
    for table in ARC_TABLES:
        split(table, lambda row: {row["from"], row["to"]} & gone)
    split("machines", lambda row: row["station"] in [station["id"] for station in out["stations"]])
    split("drives", lambda row: row["id"] not in [machine["drive"] for machine in document["machines"]])
    smaller = whole.remove(nodes=gone)
    assert smaller == gasjax.Network.from_tables(**document)
    assert smaller._numbers.keys() == gasjax.Network.from_tables(**document)._numbers.keys()
    joined = document | {table: document[table] + rows for table, rows in out.items()}
    assert smaller.add(**out) == gasjax.Network.from_tables(**joined)


def test_an_edit_keeps_what_files_do_not_hold_and_repeats_no_notice():
    def law(flow, resistance):
        return resistance * flow

    with pytest.warns(gasjax.Notice):
        base = gasjax.Network.from_tables([{"id": "town", "injection_mmscfd": 5, "height_m": 800}])
    base = with_caveats(base.replace(pipe_law=law), ["a guess"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        edited = base.add(
            nodes={"id": "plant", "injection_mmscfd": -5, "setpoint": {"pressure_bar": 9}},
            pipes=[{"id": "spur", "from": "town", "to": "plant", "resistance": 1, "pressure_max_barg": 10}],
        )
    assert edited.injection_kg_s.sum() == 0 and edited.reference_pressure_bar == 50
    assert float(edited.pipe_pressure_max_bar[0]) == pytest.approx(10.92, abs=0.005)
    back = edited.remove(nodes="plant")
    assert back == base and back._topology.pipe_law is law and back._topology.caveats == ("a guess",)


def test_batched_and_traced_numbers_stay_so(net):
    batch = net.replace(injection_kg_s={"town": [-10.0, -20.0]})
    assert batch.add(**SPUR).injection_kg_s[:, -1].tolist() == [-2, -2]
    assert batch.add(**SPUR).remove(nodes=["plant"]) == batch

    def total(scale):
        scaled = net.replace(injection_kg_s={"town": scale})
        return scaled.add(**SPUR).remove(nodes=["hill"]).injection_kg_s.sum()

    assert jax.grad(total)(1.0) == 1


def test_a_decision_keeps_what_it_asks_of_the_others(net):
    valves = [{"id": name, "from": "town", "to": "hill"} for name in "xy"]
    options = [
        {
            "states": [
                {"table": "valves", "id": name, "modes": [mode]}
                for name, mode in zip("xy", modes, strict=True)
            ]
        }
        for modes in (("open", "closed"), ("closed", "open"))
    ]
    edited = net.add(valves=valves, decisions=[{"id": "either", "options": options}])
    states = edited.remove(valves=["x"]).to_tables()["decisions"][-1]["options"][0]["states"]
    assert states == [{"table": "valves", "id": "y", "modes": ["closed"]}]
    assert edited.remove(valves=["x", "y"]) == net


def test_a_machine_takes_its_configurations_along(net):
    station = next(row for row in net.to_tables()["stations"] if len(row.get("configurations", ())) > 1)
    users = {each["id"]: sum(each["stages"], []) for each in station["configurations"]}
    machine = min(sum(users.values(), []), key=sum(users.values(), []).count)
    left = [name for name, machines in users.items() if machine not in machines]
    edited = net.replace(station_configuration={station["id"]: left[-1]}).remove(machines=[machine])
    row = next(row for row in edited.to_tables()["stations"] if row["id"] == station["id"])
    assert [each["id"] for each in row["configurations"]] == left
    assert row["setpoint"]["configuration"] == left[-1]
    assert gasjax.Network.from_tables(**edited.to_tables()) == edited


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda net: net.add(pipe=[]), "no table 'pipe'; did you mean 'pipes'"),
        (lambda net: net.add(nodes=[{"id": "town"}]), "node 'town': duplicate id"),
        (lambda net: net.add(pipes=SPUR["pipes"]), "pipe 'spur': 'to' names the unknown node 'plant'"),
        (lambda net: net.add(pipes=[{"id": "p", "from": "town", "to": "hill"}]), "^pipe 'p': needs a resist"),
        (
            lambda net: net.add(nodes=[{"id": "n", "pressure_min_bar": -1}]),
            "^node 'n': pressure_min_bar is -1",
        ),
        (lambda net: net.remove(nodes=["twon"]), "no node 'twon' to remove; did you mean 'town'"),
        (lambda net: net.remove(pipes=["town"]), "no pipe 'town' to remove; it is among the nodes"),
        (lambda net: net.remove(nodes=net.node_ids), "at least one node"),
        (lambda net: net.remove(drives=net.drive_ids), "cannot be removed: it is the drive of machine"),
        (lambda net: net.remove(machines=net.machine_ids), "each of its configurations needs a machine"),
        (
            lambda net: (
                net.add(**SPUR).replace(fuel_node="plant", calorific_value_mj_kg=48).remove(nodes="plant")
            ),
            "node 'plant' cannot be removed: it is the fuel_node of station",
        ),
        (
            lambda net: net.replace(molar_mass_kg_kmol=np.array([17, 18])).add(
                nodes={"id": "n", "injection_mmscfd": 1}
            ),
            "molar_mass_kg_kmol is batched",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::gasjax.Notice")
def test_a_fault_is_named(net, edit, message):
    with pytest.raises(gasjax.InputError, match=message):
        edit(net)
