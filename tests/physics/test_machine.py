"""Machines and drives against the measurement points that GasLib gives beside its fitted maps."""

from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import gasjax
from gasjax._network.arrays import gas_of
from gasjax._physics.machine import LIMIT_NAMES, biquadratic, matching_speed, operating_point, quadratic
from tests.data import shared
from tests.kernels import machines_of
from tests.reference import physics
from tests.reference.model import Model
from tests.reference.samples import every_element

pytestmark = pytest.mark.filterwarnings("ignore::gasjax.Notice")


def measured(element, *keys):
    """One array for each key, over the measurements below an element."""
    points = element.findall(".//{*}measurement")
    return [np.array([float(point.find(f"{{*}}{key}").get("value")) for point in points]) for key in keys]


@pytest.fixture(scope="module", params=["GasLib-582", "GasLib-4197"])
def gaslib(request):
    """(XML element, its rows of `machines_of`) for the measured turbo machines, then for their drives."""
    folder = shared("data", "gaslib", request.param)
    net = gasjax.load(*(next(folder.glob(f"*.{ending}")) for ending in ("net", "scn", "cs")))
    machines, turbos, drives = jax.device_get(jax.jit(machines_of)(net)), [], []
    root = ElementTree.parse(folder / f"{request.param}.cs").getroot()
    for row, element in enumerate(root.findall(".//{*}compressors/*")):
        assert element.get("id") in net.machine_ids[row]
        own = jax.tree.map(lambda values, row=row: values[row], machines)
        if element.find("{*}surgelineMeasurements") is not None:
            turbos.append((element, own))
        drives.append((root.find(f".//{{*}}drives/*[@id='{element.get('drive')}']"), own))
    return turbos, drives


def test_maps_reproduce_their_measurements(gaslib):
    """The maps are least-squares fits of these points, so what remains is the misfit in the files."""
    keys = ("volumetricFlowrate", "speed", "adiabaticHead")
    head_errors, efficiency_errors, surge_errors = [], [], []
    for element, machine in gaslib[0]:
        volume, _, surge = measured(element.find("{*}surgelineMeasurements"), *keys)
        surge_errors += list(abs(quadratic(machine.surge_coefficients, volume) / surge - 1))
        for isoline in element.findall("{*}characteristicDiagramMeasurements/*"):
            points = np.array(measured(isoline, *keys))
            volume, speed, head = points[:, points[0] > 0]  # two points of GasLib-4197 are blanks
            head_errors += list(
                abs(biquadratic(machine.head_coefficients, volume, speed) - head) / surge.max()
            )
            efficiency = biquadratic(machine.efficiency_coefficients, volume, speed)
            efficiency_errors += list(abs(efficiency - float(isoline.get("value"))))
    assert len(head_errors) > 500
    assert np.median(head_errors) < 1e-12 and max(head_errors) < 0.02
    assert np.median(surge_errors) < 1e-12 and max(surge_errors) < 0.06
    assert np.median(efficiency_errors) < 0.02 and max(efficiency_errors) < 0.07


def test_drives_reproduce_their_measurements(gaslib):
    fuel_errors, power_errors = [], []
    for element, machine in gaslib[1]:
        for curve in element.findall("{*}specificEnergyConsumptionMeasurements"):
            power, fuel = measured(curve, "compressorPower", "fuelConsumption")
            fuel_errors += list(quadratic(machine.fuel_coefficients, power) / fuel - 1)
        for group in element.findall("{*}maximalPowerMeasurements"):
            # A motor's limit does not depend on the ambient temperature.
            for curve in group.findall("{*}ambientTemperature") or [group]:
                speed, power = measured(curve, "speed", "maximalPower")
                limit = biquadratic(machine.power_coefficients, float(curve.get("value", 15)), speed)
                power_errors += list(limit / power - 1)
    assert np.abs(fuel_errors).max() < 1e-4 and np.abs(power_errors).max() < 5e-3


def test_operating_points_and_their_derivatives():
    """Two turbo machines and a piston, at the speed that suits flow, suction pressure and ratio."""
    model, net = Model(every_element()), gasjax.Network.from_tables(**every_element())
    duty = np.array([55.0, 48.0, 1.2])

    def ours(net, duty):
        gas, machines, each = gas_of(net), machines_of(net), duty[:, None] * np.ones(3)
        return operating_point(gas, machines, *each, matching_speed(gas, machines, *each))

    def expected(machine, duty):
        def point(speed):
            return physics.machine_point(model.gas, machine, *duty, speed)

        return point(
            brentq(lambda n: np.subtract(*physics.speed_equation(machine, point(n))), 50, 2e4, xtol=1e-12)
        )

    point, jacobian = jax.device_get(
        jax.jit(lambda *both: (ours(*both), jax.jacrev(ours, 1)(*both)))(net, duty)
    )
    np.testing.assert_allclose(point.mismatch, 0, atol=1e-12)
    for row, machine in enumerate(model.machines.values()):
        true = expected(machine, duty)
        for key in ("speed_rpm", "head_kj_kg", "volume_flow_m3_s", "efficiency", "power_kw", "fuel_kw"):
            assert getattr(point, key)[row] == pytest.approx(true[key], rel=1e-10)
            steps = [
                expected(machine, duty + h)[key] - expected(machine, duty - h)[key] for h in 1e-5 * np.eye(3)
            ]
            np.testing.assert_allclose(getattr(jacobian, key)[row], np.array(steps) / 2e-5, 1e-6, 1e-7)
        for name, smaller, larger, _ in physics.machine_limits(model.gas, machine, true):
            assert point.excess[row, LIMIT_NAMES.index(name)] == pytest.approx(smaller - larger, rel=1e-9)
