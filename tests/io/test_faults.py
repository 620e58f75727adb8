"""Files that were once misread, solved to the values of their formats' own tools or of closed forms."""

import numpy as np
import pytest

import gasjax
from tests.data import shared
from tests.io.samples import quiet, refusal, with_notices

pytestmark = quiet

# The shaft power that the one station of the GasLib files needs, in kW.
SHAFT_KW = 3849.7 / 2.5


def load(*parts, **options):
    return gasjax.load(shared("faults", *parts), **options)


@pytest.mark.parametrize(
    ("name", "fuel_kw"),
    [
        ("base", 2.5 * SHAFT_KW),
        ("cdf-validity", 2.5 * SHAFT_KW),
        ("scn-unlisted", 2.5 * SHAFT_KW),
        ("cdf-config", 4 * SHAFT_KW),
        ("steam-implicit", SHAFT_KW / 0.3),
    ],
)
def test_gaslib_plans(name, fuel_kw):
    assert gasjax.optimize(load("gaslib", name)).fuel_kw == pytest.approx(fuel_kw, rel=1e-4)


def test_a_nominated_power():
    assert load("gaslib", "scn-power").injection_kg_s[:2] == pytest.approx(np.array([40, -40]))


@pytest.mark.parametrize("path", ["gaslib/scn-pipe-pressure", "matgas/power-z.m"])
def test_a_limit_that_leaves_no_plan(path):
    with pytest.raises(gasjax.NoSolutionError):
        gasjax.optimize(load(path))


def test_a_least_ratio_is_not_bypassed_forward():
    assert gasjax.optimize(load("matgas", "ratio-min.m")).stations.ratio.iloc[0] == pytest.approx(1.2)


@pytest.mark.parametrize(
    ("name", "junction", "bar", "within"),
    [
        ("valve-height", "1", 49.6203 + 1.0013, 0.002),
        ("pipe-to-itself", "1", 20.7523, 0.001),
        ("polynomial-fluid", "1", 59.315, 0.01),
        ("compressor-backflow", "2", 15.65, 0.005),
        ("cut-off-customer", "4", 1.98105, 2e-5),
    ],
)
def test_pandapipes_pressures(name, junction, bar, within):
    state = gasjax.simulate(load("pandapipes", f"{name}.json"))
    assert state.nodes.pressure_bar[junction] == pytest.approx(bar, abs=within)


def test_a_smooth_pipe_under_the_fully_rough_law_is_named():
    _, notices = with_notices(lambda: gasjax.simulate(load("pandapipes", "roughness-zero.json")))
    assert "colebrook" in notices


def test_hydrogen_under_the_law_of_natural_gas_is_named():
    _, notices = with_notices(
        lambda: gasjax.simulate(load("pandapipes", "hydrogen.json", compressibility="papay"))
    )
    assert any("critical" in line and "missing" not in line for line in notices.splitlines())


@pytest.mark.parametrize("name", ["days-v2/monday", "days-v2/monday.scn", r"days-v2\monday", "v2/mon"])
def test_a_nomination_is_picked_by_its_folder(name):
    net = load("peers", "twin-folders.zip", nomination=name)
    assert net.injection_kg_s.max() == pytest.approx(35.5556, abs=1e-4)


def test_nominations_of_one_name_are_told_apart_by_their_folders():
    path = shared("faults", "peers", "twin-folders.zip")
    assert "'days-v2/monday', 'days/monday'" in refusal(path, nomination="monday")
    net, notices = with_notices(gasjax.load, path)
    assert "using 'days-v2/monday'" in notices
    assert gasjax.load(path, nomination="days/monday") != net
    assert gasjax.load_scenarios(net, path)["injection_kg_s"].labels.tolist() == [
        "days-v2/monday",
        "days/monday",
    ]
