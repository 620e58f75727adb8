"""Loads in energy, in a network with one gas."""

import numpy as np
import pytest

import gasjax

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")

HEAT = 45.0


def line(**load):
    return gasjax.Network.from_tables(
        nodes=[
            {"id": "well", "pressure_max_bar": 50, "setpoint": {"pressure_bar": 50}},
            {"id": "out"},
            {"id": "town", "pressure_min_bar": 55, **load},
        ],
        pipes=[{"id": "main", "from": "out", "to": "town", "resistance": 2.0}],
        stations=[{"id": "station", "from": "well", "to": "out", "setpoint": {"ratio": 1.2}}],
        gas={"calorific_value_mj_kg": HEAT},
    )


def test_energy_is_mass_times_calorific_value():
    state = gasjax.simulate(line(injection_mw=-20 * HEAT))
    assert state.injection_kg_s == pytest.approx([20, 0, -20])
    assert state.pressure_bar[2] == pytest.approx(np.sqrt(60**2 - 2 * 20**2))


def test_a_plan_serves_a_load_in_energy_and_keeps_it_so():
    plan = gasjax.optimize(line(injection_mw=-20 * HEAT), effort="local")
    assert plan.pressure_bar[1] == pytest.approx(np.sqrt(55**2 + 2 * 20**2))
    assert plan.network.injection_mw[2] == pytest.approx(-20 * HEAT)
    assert gasjax.simulate(plan.network).pressure_bar == pytest.approx(plan.pressure_bar)
