"""Several gases in `simulate`, against closed forms, conservation and an independent solver."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gasjax
from tests.quality.networks import GAS, HYDROGEN, LEAN, held, network, pipe, random_tables, station
from tests.reference import mixing

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def junction(town=None, **at_junction):
    nodes = [
        held("well", 60),
        {"id": "plant", "injection_kg_s": 0.5, "gas": HYDROGEN},
        {"id": "tee", **at_junction},
        {"id": "town", **(town or {"injection_kg_s": -20.5})},
        {"id": "stub"},
    ]
    pipes = [pipe("well", "tee", 1.0), pipe("tee", "plant", 4.0), pipe("tee", "town", 1.0)]
    return network(nodes, [*pipes, pipe("stub", "tee", 1.0)])


def test_two_gases_meet():
    state = gasjax.simulate(junction())
    moles = 20 / 18 + 0.5 / 2.016
    mass, heat, tee = 20.5 / moles, (20 * 45 + 0.5 * 120) / 20.5, 60**2 - 20**2
    squares = [60**2, tee + 4 * 18 / 2.016 * 0.5**2, tee, tee - 18 / mass * 20.5**2, tee]
    assert state.pressure_bar[:5] == pytest.approx(np.sqrt(squares), rel=1e-11)
    expected = {
        "molar_mass_kg_kmol": mass,
        "calorific_value_mj_kg": heat,
        "hydrogen_mole_fraction": 0.5 / 2.016 / moles,
        "wobbe_mj_m3": heat * mass / 22.41397 / np.sqrt(mass / 28.9647),
    }
    for node in ("town", "stub"):
        assert state.nodes.loc[node, list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)
    density = np.sqrt(squares[3]) * 1e5 * mass / (0.9 * 8314.462618 * 283.15)
    assert state.pipe_velocity_m_s[2] == pytest.approx(20.5 / density / (np.pi / 16))


def test_a_customer_of_energy_takes_less_mass_of_a_richer_gas():
    state = gasjax.simulate(junction({"injection_mw": -960}))
    assert state.injection_kg_s[:4] == pytest.approx([20, 0.5, 0, -20.5], rel=1e-10)


def test_energy_balances_without_a_held_pressure():
    nodes = [
        {"id": "well", "injection_mw": 900, "pressure_max_bar": 60},
        {"id": "plant", "injection_mw": 60, "gas": HYDROGEN},
        {"id": "town", "injection_mw": -960},
    ]
    state = gasjax.simulate(network(nodes, [pipe("well", "town", 1.0), pipe("plant", "town", 1.0)]))
    assert state.injection_kg_s[:3] == pytest.approx([20, 0.5, -20.5], rel=1e-10)


def test_limits_on_quality_are_violations():
    state = gasjax.simulate(junction(hydrogen_mole_fraction_max=0.1, wobbe_min_mj_m3=45))
    found = {item.limit: item.value for item in state.violations}
    assert found == pytest.approx(
        {
            "hydrogen_mole_fraction_max": state.hydrogen_mole_fraction[2],
            "wobbe_min_mj_m3": state.wobbe_mj_m3[2],
        }
    )
    assert gasjax.simulate(junction(hydrogen_mole_fraction_max=0.2, wobbe_max_mj_m3=45)).within_limits


@given(st.integers(0, 10**6))
def test_against_an_independent_solver(seed):
    tables = random_tables(seed)
    state = gasjax.simulate(network(*tables))
    for name, values in mixing.solve(*tables, GAS).items():
        assert getattr(state, name)[: len(values)] == pytest.approx(values, rel=1e-7, abs=1e-7), name

    # What each entry supplies leaves again, at the exits or as fuel.
    taken = state.nodes.injection_kg_s.clip(upper=0).abs()
    for node, fuel in zip(state.network.fuel_node, state.stations.fuel_kg_s, strict=True):
        taken[node] += fuel
    shares = state.supply_share
    assert (taken @ shares).to_dict() == pytest.approx(state.nodes.injection_kg_s[shares.columns].to_dict())
    from_plant = state.hydrogen_mole_fraction * 2.016 / state.molar_mass_kg_kmol
    assert shares["plant"].to_numpy() == pytest.approx(from_plant, abs=1e-9)


def test_equal_gases_give_the_result_of_one():
    net = gasjax.Network.from_tables(*random_tables(1), gas=GAS).replace(fuel_node=None, injection_mw=None)
    one = net.replace(gas={"store": None, "plant": None})
    nodes, pipes, stations = (one.to_tables()[table] for table in ("nodes", "pipes", "stations"))
    same = network(nodes, pipes, stations).replace(gas={"store": GAS, "plant": GAS})
    assert not one._topology.mixes_gases
    expected = gasjax.simulate(one).pressure_bar
    assert gasjax.simulate(same).pressure_bar[: len(expected)] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("rise_m", [0, 200, -200])
@pytest.mark.parametrize("load", [0, -0.3])
def test_the_flow_turns_round_between_two_supplies(rise_m, load):
    nodes = [
        held("well", 50),
        {"id": "town", "injection_kg_s": load, "height_m": rise_m / 2},
        held("plant", 50, gas=HYDROGEN, height_m=rise_m),
    ]
    net = network(nodes, [pipe("well", "town", 1.0), pipe("town", "plant", 2.0)])
    bars = 50 + np.r_[np.linspace(-1.5, 1.5, 41), -1e-6, 1e-6]
    states = [gasjax.simulate(net, setpoint_pressure_bar={"plant": bar}) for bar in np.sort(bars)]
    assert states[0].hydrogen_mole_fraction[1] == pytest.approx(0, abs=1e-9)
    assert states[-1].hydrogen_mole_fraction[1] == pytest.approx(1, abs=1e-9)
    if not rise_m:
        assert (np.diff([state.injection_kg_s[2] for state in states]) > 0).all()


@pytest.mark.parametrize("direction", [1, -1])
def test_a_column_of_hydrogen_weighs_as_hydrogen_does(direction):
    nodes = [held("plant", 50, gas=HYDROGEN), {"id": "top", "injection_kg_s": -2, "height_m": 500}]
    state = gasjax.simulate(network(nodes, [pipe(*("plant", "top")[::direction], 3.0)]))
    exponent = 2 * 9.80665 * 500 * 2.016 / (0.9 * 8314.462618 * 283.15)
    square = (50**2 - 3 * 18 / 2.016 * 2**2 * np.expm1(exponent) / exponent) / np.exp(exponent)
    assert state.pressure_bar[1] == pytest.approx(np.sqrt(square), rel=1e-10)


def test_shares_with_circulation_a_still_loop_and_an_island():
    nodes = [held("well", 50), {"id": "store", "injection_kg_s": 2, "gas": LEAN}, {"id": "in"}, {"id": "out"}]
    nodes += [{"id": "town", "injection_kg_s": -10}, {"id": "a"}, {"id": "b"}, {"id": "alone"}]
    pipes = [pipe("well", "in", 1), pipe("in", "out", 3), pipe("store", "out", 1), pipe("town", "out", 1)]
    pipes += [pipe("in", "a", 1), pipe("b", "a", 1)]
    stations = [station(*ends, setpoint={"ratio": 1.1}) for ends in (("in", "out"), ("a", "b"))]
    state = gasjax.simulate(network(nodes, pipes, stations))
    back, shares = -state.pipe_flow_kg_s[1], state.supply_share
    assert back > 1 and state.station_flow_kg_s[1] > 1
    assert shares.loc["town"].to_dict() == pytest.approx({"well": 0.8, "store": 0.2, "x": 0})
    assert shares.store[["in", "a", "b"]].to_numpy() == pytest.approx(0.2 * back / (8 + back))
    assert state.calorific_value_mj_kg[:7] == pytest.approx(45 - 10 * shares.store.to_numpy()[:7])
    assert shares.loc["alone"].isna().all()


@pytest.mark.slow
def test_a_batch_equals_its_scenarios():
    net, blend = junction({"injection_mw": -960}, hydrogen_mole_fraction_max=0.1), np.array([0, 0.3, 1.0])
    batch = gasjax.simulate(net, gas={"plant": {"hydrogen": blend, "natural_gas": 1 - blend}})
    for at, share in enumerate(blend):
        one = gasjax.simulate(net, gas={"plant": {"hydrogen": share, "natural_gas": 1 - share}})
        assert batch.pressure_bar[at] == pytest.approx(one.pressure_bar, rel=1e-10)
        assert batch[at].wobbe_mj_m3 == pytest.approx(one.wobbe_mj_m3, rel=1e-10)
        assert batch.supply_share.loc[at].to_numpy() == pytest.approx(one.supply_share.to_numpy())


@pytest.mark.slow
def test_derivatives_match_differences():
    net = network(*random_tables(3)).replace(height_m={"1": 150, "plant": -80})

    def measure(x):
        state = gasjax.simulate(
            net,
            injection_kg_s={"plant": x[0]},
            gas_molar_mass_kg_kmol={"store": x[1]},
            setpoint_ratio={"well-0": x[2]},
            setpoint_discharge_bar={"x-y": x[3]},
        )
        return state.pressure_bar.sum() + state.fuel_kw / 100 + 10 * state.hydrogen_mole_fraction.sum()

    x = np.array([0.4, 20.0, 1.25, 45.0])
    differences = [(measure(x + step) - measure(x - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    assert np.asarray(jax.grad(measure)(x)) == pytest.approx(differences, rel=1e-5)


def test_an_entry_without_a_calorific_value_is_named():
    nodes = [held("well", 50), {"id": "plant", "injection_kg_s": 1, "gas": "hydrogen", "wobbe_min_mj_m3": 40}]
    with pytest.raises(gasjax.InputError, match="node 'well': its gas has no calorific value"):
        gasjax.Network.from_tables(nodes, [pipe("well", "plant", 1.0)])


def test_volumes_and_energies_are_those_of_each_elements_gas():
    state = gasjax.simulate(junction({"injection_mw": -960}))
    volumes = state.with_units("metric")
    well, plant = 3600 * 22.41397 * np.array([20 / 18, 0.5 / 2.016])
    assert volumes.pipes.flow_nm3_h[:3].tolist() == pytest.approx([well, -plant, well + plant])
    assert volumes.nodes.injection_nm3_h[:4].tolist() == pytest.approx([well, plant, 0, -well - plant])
    assert volumes.to_dict()["line_pack_nm3"] == pytest.approx(volumes.pipes.line_pack_nm3.sum())
    assert state.with_units("MJ/s").nodes.injection_mj_s[:4].tolist() == pytest.approx([900, 60, 0, -960])


def test_the_speed_of_sound_is_that_of_the_gas_in_the_pipe():
    nodes = [held("plant", 50, gas=HYDROGEN), {"id": "town", "injection_kg_s": -15}]
    with pytest.warns(gasjax.Notice, match="speed of sound in pipe 'plant-town'"):
        gasjax.simulate(network(nodes, [pipe("plant", "town", 0.1, diameter_mm=100)]))


def test_the_map_and_the_report_show_the_shares(tmp_path):
    state = gasjax.simulate(junction())
    gasjax.save(state, tmp_path / "state.html")
    report = (tmp_path / "state.html").read_text("utf-8")
    assert "share of the gas from plant" in report and "hydrogen mole fraction" in report
    with pytest.raises(gasjax.InputError, match="no gas enters at 'town'"):
        gasjax.plot(state, color="supply_share:town")


@pytest.mark.parametrize(
    ("gas", "words"),
    [({"hydrogen": 0.1, "natural_gas": 0.8}, "add up"), ({"hydrogn": 1.0}, "hydrogn.*hydrogen")],
)
def test_a_faulty_gas_is_named(gas, words):
    with pytest.raises(gasjax.InputError, match=f"plant.*{words}"):
        junction().replace(gas={"plant": gas})


def test_energy_without_a_calorific_value_is_refused():
    nodes = [held("well", 50), {"id": "town", "injection_mw": -100}]
    with pytest.raises(gasjax.InputError, match="node 'town': injection_mw needs the gas's calorific_value"):
        gasjax.Network.from_tables(nodes, [pipe("well", "town", 1.0)])
