"""Small networks whose optimum is known in closed form, and the checks that every plan gets."""

import numpy as np

import gasjax
from tests.reference import check

GAS = {
    "molar_mass_kg_kmol": 18.0,
    "temperature_k": 283.15,
    "compressibility": 0.88,
    "isentropic_exponent": 1.3,
}


def line(**station):
    """A well at up to 50 bar, a station, and a pipe to a town that needs 45 bar."""
    return gasjax.Network.from_tables(
        nodes=[
            {"id": "well", "injection_kg_s": 80, "pressure_min_bar": 40, "pressure_max_bar": 50},
            {"id": "yard"},
            {"id": "town", "injection_kg_s": -80, "pressure_min_bar": 45},
        ],
        pipes=[{"id": "main", "from": "yard", "to": "town", "resistance": 0.3}],
        stations=[{"id": "cs", "from": "well", "to": "yard", "ratio_max": 2, **station}],
        gas=GAS,
    )


def power_kw(flow, ratio, efficiency=0.8):
    exponent = 0.3 / 1.3
    return flow * 0.88 * 8.314462618 / 18.0 * 283.15 / exponent * (ratio**exponent - 1) / efficiency


def line_ratio(resistance=0.3, flow=80.0):
    return (45**2 + resistance * flow**2) ** 0.5 / 50


def checked(net, **options):
    """A plan that the independent check has confirmed."""
    # The long limit keeps a slow machine from cutting the search short.
    plan = gasjax.optimize(net, **{"time_limit_s": 600} | options)
    check.check_plan(net.to_tables(), plan.to_dict())
    return plan


def assert_simulates_again(plan):
    state = gasjax.simulate(plan.network)
    np.testing.assert_allclose(state.pressure_bar, plan.pressure_bar, atol=1e-6)
    np.testing.assert_allclose(state.station_flow_kg_s, plan.station_flow_kg_s, atol=1e-5)
    np.testing.assert_allclose(state.fuel_kw, plan.fuel_kw, rtol=1e-7, atol=1e-3)
    assert state.violations == []
