import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import gasjax
from tests.report.sample import RT, YARD, Z, network, state

AREA = np.pi / 4 * 0.6**2


def sized(pressure=None, **changes):
    """The sample's state, for a pipe of 50 km and 600 mm whose gas flows from `to` to `from`."""
    solution = state()._solution
    if pressure is not None:
        solution = solution._replace(pressure_bar=pressure)
    return gasjax.State(
        network().replace(length_km=50, diameter_mm=600, roughness_mm=0.1, **changes), solution
    )


def test_velocity_drop_and_line_pack_have_their_closed_forms():
    high, low = 65, np.sqrt(65**2 - 0.25 * 80**2)
    mean = 2 / 3 * (high + low - high * low / (high + low))
    expected = {
        "velocity_m_s": 80 * Z * RT / (low * 1e5 * AREA),
        "pressure_drop_bar": low - high,
        "line_pack_kg": mean * 1e5 / (Z * RT) * AREA * 50_000,
    }
    assert sized().pipes.loc["main", list(expected)].to_dict() == pytest.approx(expected, rel=1e-9)
    assert sized().to_dict()["line_pack_kg"] == pytest.approx(expected["line_pack_kg"])


@given(st.floats(2, 100), st.floats(0.2, 1))
def test_line_pack_in_a_real_gas_agrees_with_integrating_along_the_pipe(inlet, share):
    def density(bar):
        reduced_p, reduced_t = bar / 46, 283.15 / 200
        z = (
            1
            - 3.52 * reduced_p * np.exp(-2.26 * reduced_t)
            + 0.274 * reduced_p**2 * np.exp(-1.878 * reduced_t)
        )
        return bar * 1e5 / (z * RT)

    # Along a pipe, dp/dx is proportional to -1/ρ. The second unknown is the mass per cross section.
    def slopes(_, at):
        return [-1 / density(at[0]), density(at[0])]

    def outlet(_, at):
        return at[0] - 0.999 * share * inlet

    outlet.terminal = True
    first_step = 1e-5 * inlet * density(inlet)
    path = solve_ivp(
        slopes, (0, 1e5), [inlet, 0], events=outlet, rtol=1e-10, atol=1e-12, first_step=first_step
    )
    pressure = np.where(np.array(network().node_ids) == YARD, inlet, path.y[0, -1])
    found = sized(pressure, compressibility="papay").line_pack_kg
    assert found == pytest.approx(path.y[1, -1] / path.t[-1] * AREA * 50_000, rel=1e-6)


def test_they_pass_through_transforms():
    def both(pressure):
        result = gasjax.State(net, state()._solution._replace(pressure_bar=pressure))
        return result.line_pack_kg / 1e5 + result.pipe_velocity_m_s[0]

    net, pressure = sized().network, state().pressure_bar
    differences = [(both(pressure + step) - both(pressure - step)) / 2e-4 for step in 1e-4 * np.eye(9)]
    np.testing.assert_allclose(jax.jit(jax.grad(both))(pressure), differences, rtol=1e-6)


def test_a_pipe_without_a_size_has_no_velocity_or_line_pack():
    assert state().pipes.loc["main", ["velocity_m_s", "line_pack_kg"]].isna().all()
    assert np.isnan(state().line_pack_kg) and "line_pack_kg" not in state().to_dict()


def test_a_pipe_that_is_out_of_service_or_cut_off_holds_no_gas():
    out = sized(pipe_in_service=False)
    assert out.line_pack_kg == 0 and out.to_dict()["pipes"]["main"]["in_service"] is False
    assert sized(np.full(9, np.nan)).line_pack_kg == 0
