"""A velocity limit, against its closed form."""

import numpy as np
import pytest

import gasjax
from tests.optimize.networks import GAS, line, power_kw

DIAMETER_MM = 500.0


def pressure_at_bar(velocity_m_s, flow_kg_s=80.0):
    """The pressure at which the flow has this velocity."""
    pressure_per_density = GAS["compressibility"] * 8314.462618 / 18.0 * GAS["temperature_k"]
    area_m2 = np.pi / 4 * (DIAMETER_MM / 1000) ** 2
    return flow_kg_s * pressure_per_density / (area_m2 * velocity_m_s) / 1e5


def limited(velocity_m_s):
    tables = line().to_tables()
    tables["pipes"][0] |= {"diameter_mm": DIAMETER_MM, "velocity_max_m_s": velocity_m_s}
    return gasjax.Network.from_tables(**tables)


def test_a_plan_raises_the_pressure_until_the_gas_is_slow_enough():
    town_bar = pressure_at_bar(9.0)
    assert town_bar > 45
    plan = gasjax.optimize(limited(9.0))
    ratio = (town_bar**2 + 0.3 * 80**2) ** 0.5 / 50
    assert plan.fuel_kw == pytest.approx(power_kw(80, ratio), rel=1e-6)
    assert plan.pipe_velocity_m_s[0] == pytest.approx(9.0, abs=1e-5)
    assert "velocity_max_m_s" in [limit.limit for limit in plan.binding_limits]
    assert not plan.lower_bound_kw > plan.fuel_kw * (1 + 1e-9)


def test_a_state_that_is_too_fast_has_a_violation():
    ratio = (46**2 + 0.3 * 80**2) ** 0.5 / 50
    state = gasjax.simulate(limited(9.0), setpoint_pressure_bar={"well": 50}, setpoint_ratio=ratio)
    (violation,) = state.violations
    assert (violation.id, violation.limit) == ("main", "velocity_max_m_s")
    assert pressure_at_bar(violation.value) == pytest.approx(46)
