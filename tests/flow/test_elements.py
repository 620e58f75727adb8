"""Every kind of element, setpoint and law, confirmed by the check that shares no code with the solver."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gasjax
from tests.data import shared
from tests.flow import gallery
from tests.reference.check import check_state
from tests.reference.generate import GAS, random_case
from tests.reference.samples import every_element

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

EVERYTHING = gasjax.Network.from_tables(**every_element())


def checked(net):
    state = gasjax.simulate(net)
    check_state(net.to_tables(), state.to_dict())
    return state


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"setpoint_ratio": {"main": 1.45}, "station_configuration": {"main": "pair"}},
        {"setpoint_flow_kg_s": {"booster": 31}, "setpoint_pressure_bar": {"port": 72}},
        {"setpoint_discharge_bar": {"booster": 72}, "control_valve_setpoint_ratio": 0.5},
        {"control_valve_setpoint_flow_kg_s": 12, "setpoint_pressure_bar": {"town": 25}},
        {"station_mode": "bypass", "control_valve_mode": "bypass", "valve_mode": "open"},
        {"valve_mode": {"tie": "open", "block": "closed"}, "control_valve_mode": "bypass"},
        {"station_mode": {"booster": "bypass"}, "injection_kg_s": {"port": 15}},
    ],
    ids=lambda changes: "-".join(changes) or "as given",
)
def test_real_gas_height_machines_and_every_setpoint(changes):
    checked(EVERYTHING.replace(**changes))


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({"injection_kg_s": {"hill": -1, "port": -5, "town": -5}}, "surge line"),
        ({"injection_kg_s": {"hill": -90}, "setpoint_ratio": {"main": 1.08}}, "choke line"),
        ({"setpoint_ratio": {"main": 1.9}}, "maximum speed"),
    ],
)
def test_a_machine_outside_its_map_is_named_with_the_line_that_it_crosses(changes, line):
    state = gasjax.simulate(EVERYTHING, station_configuration={"main": "pair"}, **changes)
    (crossed,) = [item for item in state.violations if (item.id, item.limit) == ("large", line)]
    assert state.ok and "machine 'large'" in str(crossed) and line in str(crossed)
    assert gasjax.simulate(EVERYTHING).violations == []


@settings(max_examples=40)
@given(st.integers(1, 10**6))
def test_stations_in_cycles_give_the_state_that_the_network_was_built_round(draw):
    shape = {"cycles": 2, "parallel": 1, "inner": 1, "loops": 6, "hills_m": 400.0, "compressibility": "aga"}
    document, plan = random_case(5, draw=draw, **shape)
    state = gasjax.simulate(gasjax.Network.from_tables(**document))
    np.testing.assert_allclose(state.pressure_bar, [row["pressure_bar"] for row in plan["nodes"].values()])
    np.testing.assert_allclose(state.pipe_flow_kg_s, [row["flow_kg_s"] for row in plan["pipes"].values()])


@settings(max_examples=200)
@given(st.integers(0, 2**32 - 1))
def test_resistances_of_any_size_beside_stations_and_valves(seed):
    random, net = np.random.default_rng(seed), gallery.network()
    resistance = 10 ** random.uniform(-13, 0, len(net.pipe_ids)) * (random.random(len(net.pipe_ids)) < 0.9)
    loads = random.uniform(-3, 3, len(net.node_ids)) * (random.random(len(net.node_ids)) < 0.5)
    state = checked(net.replace(resistance=resistance, injection_kg_s=loads))
    # The booster, at ratio 1, leaves nothing to drive gas through the pipe beside it.
    assert abs(resistance[net.pipe_ids.index("back")] * state.pipes.loc["back", "flow_kg_s"] ** 2) < 1e-10


@cache
def with_fixed_losses():
    """A ring of pipes with four nodes that hang on it, and on one another, by fixed losses alone."""
    losses = ["0 4", "4 2", "1 5", "5 6", "6 3", "4 5", "7 6", "2 7", "1 3"]

    def rows(prefix, pairs, **keys):
        return [
            dict(zip(("from", "to"), pair.split(), strict=True), id=prefix + pair, **keys) for pair in pairs
        ]

    nodes = [{"id": "0", "setpoint": {"pressure_bar": 70}}, *({"id": str(k)} for k in range(1, 8))]
    pipes = rows("p", ["0 1", "1 2", "2 3", "3 0"], resistance=1)
    return gasjax.Network.from_tables(nodes, pipes, resistors=rows("r", losses, pressure_loss_bar=1), gas=GAS)


def random_fixed_losses(seed):
    random = np.random.default_rng(seed)
    return with_fixed_losses().replace(
        resistance=10 ** random.uniform(-3, -1, 4),
        resistor_pressure_loss_bar=10 ** random.uniform(-1.5, 0.7, 9),
        injection_kg_s=random.normal(0, 10 ** random.uniform(-1, 1.5), 8) * (random.random(8) < 0.7),
    )


@settings(max_examples=300)
@given(st.integers(0, 2**32 - 1))
def test_fixed_losses_on_cycles_find_their_directions(seed):
    checked(random_fixed_losses(seed))


@pytest.mark.slow
def test_a_pipe_law_of_the_users_own():
    def law(flow, resistance):
        return resistance * (flow + flow**3)

    nodes = [{"id": "a", "setpoint": {"pressure_bar": 50}}, {"id": "b"}]
    pipes = [{"id": name, "from": "a", "to": "b", "resistance": c} for name, c in (("x", 30), ("y", 90))]
    flows = np.array([3, 2])
    net = gasjax.Network.from_tables(nodes, pipes, gas=GAS)
    state = gasjax.simulate(net, pipe_law=law, injection_kg_s={"b": -flows.sum()})
    np.testing.assert_allclose([*state.pipe_flow_kg_s, state.pressure_bar[1]], [*flows, 40], rtol=1e-10)


def test_gaslib_4197_with_its_valves_open():
    folder = shared("data", "gaslib", "GasLib-4197")
    net = gasjax.load(min(folder.rglob("*.net")), min(folder.rglob("*.scn")), compressibility=0.85)
    entry = net.node_ids[int(np.argmax(np.asarray(net.injection_kg_s)))]
    modes = {"valve_mode": "open", "station_mode": "bypass", "control_valve_mode": "bypass"}
    checked(net.replace(setpoint_pressure_bar={entry: 80}, **modes))
