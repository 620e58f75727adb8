"""`Network`: building, replacing numbers, and coming back unchanged."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from gasjax._network.schema import ATTRIBUTES
from tests.reference import generate
from tests.reference.model import Model
from tests.reference.samples import every_element


@pytest.fixture(scope="module")
def net():
    return gasjax.Network.from_tables(**every_element())


def test_arrays_follow_the_order_of_the_rows(net):
    model = Model(every_element())
    assert net.node_ids == tuple(model.index)
    assert net.pipe_ids == ("intake", "climb", "descent")
    np.testing.assert_array_equal(net.injection_kg_s, model.column("injection_kg_s"))
    np.testing.assert_allclose(net.resistance, [arc["c"] for arc in model.arcs[:3]], rtol=1e-12)


def test_tables_keep_all_that_was_given(net):
    tables = net.to_tables()
    for name, given_rows in every_element().items():
        if name == "gas":
            assert given_rows.items() <= tables["gas"].items()
        else:
            assert tables[name] == given_rows


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.9, "papay", "aga"]))
def test_random_networks_come_back_equal(seed, flag, law):
    document = generate.random_network(seed, cycles=2, switching=flag, geometry=flag, compressibility=law)
    net = gasjax.Network.from_tables(**document)
    for twin in (gasjax.Network.from_tables(**net.to_tables()), pickle.loads(pickle.dumps(net))):
        assert twin == net and hash(twin) == hash(net)
        assert jax.tree.structure(twin) == jax.tree.structure(net)


def test_every_element_survives_copying(net):
    assert pickle.loads(pickle.dumps(net)) == copy.deepcopy(net) == net


@pytest.mark.parametrize("indexed", [False, True])
def test_data_frames_give_the_same_network(net, indexed):
    def frame(rows):
        return pd.DataFrame(rows).set_index("id") if indexed else pd.DataFrame(rows)

    document = every_element()
    frames = {
        key: frame(rows) for key, rows in document.items() if isinstance(rows, list) and key != "decisions"
    }
    assert gasjax.Network.from_tables(**document | frames) == net


def test_it_is_immutable(net):
    with pytest.raises(AttributeError):
        net.injection_kg_s = np.zeros(11)
    loads = np.ones(11)
    changed = net.replace(injection_kg_s=loads)
    loads[0] = 7
    assert changed.injection_kg_s[0] == 1 and net.injection_kg_s[0] == 100


def test_replacing_by_id_by_array_and_by_one_number(net):
    by_id = net.replace(pressure_min_bar=dict.fromkeys(net.node_ids, 10.0))
    assert by_id == net.replace(pressure_min_bar=10) == net.replace(pressure_min_bar=np.full(11, 10)) != net
    assert net.replace(height_m=pd.Series({"port": 5.0, "well": 1.0})).height_m[
        np.array([0, 10])
    ].tolist() == [1, 5]
    assert not net.replace(height_m=None).height_m.any()


def test_replacing_numbers_keeps_the_compiled_structure(net):
    changed = net.replace(
        resistance={"intake": 0.1},
        valve_mode={"block": "closed"},
        setpoint_flow_kg_s={"booster": 9},
        efficiency=0.7,
    )
    assert jax.tree.structure(changed) == jax.tree.structure(net)
    assert jax.tree.map(jax.typeof, changed._numbers) == jax.tree.map(jax.typeof, net._numbers)


def test_a_new_setpoint_or_resistance_displaces_its_rivals(net):
    tables = net.replace(setpoint_ratio={"main": 1.3}, resistance={"intake": 0.1}).to_tables()
    assert tables["stations"][0]["setpoint"] == {"ratio": 1.3}
    assert tables["stations"][1]["setpoint"] == {"ratio": 1.14}
    assert tables["pipes"][0]["resistance"] == 0.1 and "roughness_mm" not in tables["pipes"][0]


@pytest.mark.parametrize("name", [item.name for item in ATTRIBUTES if item.name != "resistance"])
def test_replacing_an_attribute_by_itself_changes_nothing(net, name):
    assert net.replace(**{name: getattr(net, name)}) == net


def test_a_scenario_axis(net):
    batch = net.replace(injection_kg_s={"town": [-10.0, -20.0, -30.0]})
    assert batch.injection_kg_s.shape == (3, 11)
    np.testing.assert_array_equal(batch.injection_kg_s[1], net.injection_kg_s)
    with pytest.raises(gasjax.InputError, match="numbers of scenarios differ"):
        batch.replace(temperature_k=[280.0, 290.0])
    with pytest.raises(gasjax.InputError, match="injection_kg_s has a scenario axis"):
        batch.to_tables()


def test_replace_is_differentiable(net):
    slope = jax.grad(lambda length: net.replace(length_km={"intake": length}).resistance[0])(20.0)
    assert slope == pytest.approx(float(net.resistance[0]) / 20, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"injection": 1}, "did you mean 'injection_kg_s'"),
        ({"injection_kg_s": {"twon": 1}}, "no node 'twon'; did you mean 'town'"),
        ({"injection_kg_s": np.zeros(4)}, r"shape \(4,\), but must have \(11,\)"),
        ({"injection_kg_s": {"town": np.nan}}, "node 'town': injection_kg_s is nan"),
        ({"injection_kg_s": "much"}, "must be numbers"),
        ({"resistance": {"climb": -1}}, "pipe 'climb': resistance is -1"),
        ({"pressure_min_bar": {"town": 31}}, "node 'town': pressure_min_bar is above"),
        ({"diameter_mm": {"descent": 900}}, "no effect on pipes given by their resistance: 'descent'"),
        ({"valve_mode": {"block": "active"}}, "valve 'block': .* open, closed"),
        ({"pipe_law": lambda flow, resistance: resistance * flow**2}, "rise strictly"),
    ],
)
def test_bad_replacements(net, changes, message):
    with pytest.raises(gasjax.InputError, match=message):
        net.replace(**changes)
