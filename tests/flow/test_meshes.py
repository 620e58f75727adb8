"""Meshes, whose elimination leaves a dense core, with yards in which a pipe lies beside an open valve."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from tests.batch.study import ROOT
from tests.data import shared
from tests.reference.check import check_state
from tests.reference.generate import mesh

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def test_a_flow_that_creeps_beside_an_open_valve_has_converged():
    state = gasjax.simulate(gasjax.load(shared("faults", "solver", "mesh-with-yard.json")))
    assert state.nodes.loc["yard", "pressure_bar"] == pytest.approx(57.21916, abs=1e-5)


def with_yards(tables, random, count):
    """Each yard hangs on one node, by a valve and a short, wide pipe side by side."""
    tables["valves"] = []
    for number, node in enumerate(random.choice(tables["nodes"][1:], count)):
        ends = {"from": node["id"], "to": f"yard{number}"}
        tables["nodes"].append({"id": ends["to"], "injection_kg_s": -random.uniform(0, 5)})
        tables["valves"].append({"id": f"valve{number}", **ends})
        tables["pipes"].append({"id": f"header{number}", "resistance": 10 ** random.uniform(-8, -2), **ends})
    return tables


@pytest.mark.parametrize("side", [5, 15])
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32 - 1), yards=st.integers(1, 12), load=st.floats(0.01, 3))
def test_a_mesh_with_yards_is_solved(side, seed, yards, load):
    tables = with_yards(mesh(side, seed), np.random.default_rng(seed), yards)
    net = gasjax.Network.from_tables(**tables)
    state = gasjax.simulate(net, injection_kg_s=load * np.asarray(net.injection_kg_s))
    check_state(state.network.to_tables(), state.to_dict())


@pytest.mark.slow
def test_the_german_grid_is_solved():
    folder = shared("data", "germany")
    columns = {"node0_id": "from", "node1_id": "to", "alias": None}
    columns |= {"length": "km", "diameter": "mm", "roughness": "mm", "height": "m"}
    columns |= {"pimin": "inlet_pressure_min_bar", "pomax": "outlet_pressure_max_bar"}
    nodes = pd.read_csv(folder / "nodes_DE2023_methane.csv", dtype=str).set_index("id")
    takes = nodes.index[nodes["alias"].str.startswith("DSO", na=False)]
    supplies = nodes.index[nodes["type"] == "node supply"]
    state = gasjax.simulate(
        gasjax.load(folder, columns=columns),
        injection_kg_s=dict.fromkeys(takes, -0.2),
        setpoint_pressure_bar=dict.fromkeys(supplies, 60.0),
        islands="drop",
    )
    assert np.nanmin(state.pressure_bar) == pytest.approx(51.549, abs=1e-3)


BATCH = """
import numpy as np, gasjax
from tests.reference.generate import mesh
net = gasjax.Network.from_tables(**mesh(40))
shares = np.linspace(0.5, 1, 256)
states = gasjax.simulate(net, injection_kg_s=np.outer(shares, net.injection_kg_s))
fall = 70**2 - states.pressure_bar[:, -1] ** 2
np.testing.assert_allclose(fall, shares**2 * fall[-1], rtol=1e-8)
assert states.ok.all() and fall[-1] > 1
"""


@pytest.mark.slow
def test_a_batch_of_a_large_mesh_ends():
    """A hang would be inside XLA, where only another process can end it."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", BATCH], env=environment, timeout=600, check=True)
