"""Topology is data: one program serves a size class, and its padding shows nowhere."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from gasjax._cli import main
from gasjax._flow.simulate import simulate_one
from gasjax._launch.call import call
from gasjax._launch.padding import padding_of
from tests.optimize.networks import checked
from tests.reference import generate, ipopt
from tests.reference.check import check_state

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def everything(net, seed):
    state, plan = gasjax.simulate(net), gasjax.optimize(net, seed=seed)
    tables = state.tables, plan.tables, gasjax.sensitivities(plan).tables
    return tables, plan.binding_limits, gasjax.simulate(plan.network), gasjax.optimize(net, effort="local")


def drawn(seed, **shape):
    return gasjax.Network.from_tables(**generate.random_network(seed, **shape))


def test_new_topologies_names_seeds_and_kinds_of_element_compile_nothing(compilations):
    everything(drawn(0, cycles=1), 0)
    compilations.clear()
    net = drawn(1, nodes=40, subnetworks=6, cycles=2, parallel=1)
    everything(net, 1)
    nodes = [{"id": name, "pressure_max_bar": 70} for name in ("a", "b", "c")]
    more = net.add(
        nodes=nodes,
        valves=[{"id": "valve", "from": "n1", "to": "a"}],
        short_pipes=[{"id": "short", "from": "a", "to": "b"}],
        resistors=[{"id": "filter", "from": "b", "to": "c", "drag_factor": 2, "diameter_mm": 300}],
    )
    everything(more.replace(name="another"), 2)
    everything(drawn(2, nodes=6, subnetworks=2, loops=0), 3)
    assert compilations == []


@pytest.mark.slow
def test_a_network_that_fills_its_class_and_one_beyond_it_solve_alike():
    full = drawn(3, nodes=64, subnetworks=8, loops=8, cycles=9)
    assert (
        padding_of(full._topology).size[:3]
        == (64, 64, 16)
        == (len(full.node_ids), len(full.pipe_ids), len(full.station_ids))
    )
    beyond = full.add(
        nodes=[{"id": "spur"}], pipes=[{"id": "spur", "from": "n9", "to": "spur", "resistance": 1}]
    )
    assert padding_of(beyond._topology).size.nodes == 128
    states = [gasjax.simulate(net) for net in (full, beyond)]
    check_state(full.to_tables(), states[0].to_dict())
    np.testing.assert_allclose(states[0].pressure_bar, states[1].pressure_bar[:64], rtol=1e-11)
    assert checked(full, effort="local").fuel_kw == pytest.approx(
        checked(beyond, effort="local").fuel_kw, rel=1e-8
    )


def test_padding_changes_no_result():
    net = drawn(4, cycles=1, inner=1, hills_m=200.0)
    exact = call(simulate_one, net, padding=padding_of(net._topology, is_exact=True), one_routine=True)
    for name, values in gasjax.simulate(net)._solution._asdict().items():
        np.testing.assert_allclose(values, getattr(exact, name), rtol=1e-11, atol=1e-10, err_msg=name)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(0, 3), st.integers(0, 1), st.integers(0, 1))
def test_any_topology_reaches_ipopts_optimum(seed, subnetworks, cycles, parallel, inner):
    shape = {"subnetworks": subnetworks, "cycles": cycles, "parallel": parallel, "inner": inner}
    document = generate.random_network(seed, nodes=6 * subnetworks, **shape)
    plan, peer = checked(gasjax.Network.from_tables(**document), effort="local"), ipopt.best_of(document, 1)
    assert peer is None or plan.fuel_kw <= peer["fuel_kw"] * (1 + 1e-5) + 1e-3


def test_after_warm_an_unseen_network_of_that_class_compiles_nothing(compilations, capsys, monkeypatch):
    assert main(["warm", "--nodes", "30", "--quick", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["classes"][0]["nodes"] == 64
    compilations.clear()
    everything(drawn(5, cycles=1), 0)
    assert compilations == []
    with monkeypatch.context() as patch:
        patch.setenv("GASJAX_CACHE_DIR", "off")
        assert main(["warm"]) == 2 and "nothing can be kept" in capsys.readouterr().err
    assert main(["warm", "example:ring", "--nodes", "9"]) == 2
