"""Mixed gases against two outside references: the pipe's equation integrated with CoolProp, and GasNetSim.

GasNetSim needs NumPy 1, so it runs in a Python of its own: `--gasnetsim path/to/python`.
"""

import json
import subprocess
import warnings
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import gasjax
from tests.physics.test_gas import coolprop

TEMPERATURE_K, INLET_BAR, LENGTH_KM, DIAMETER_MM, FRICTION = 283.15, 70.0, 100.0, 500.0, 0.011
GRAVITY = 9.80665


def pipe_error(hydrogen: float, rise_m: float) -> tuple[float, float]:
    """The true pressure drop in bar, and ours over it, less one. The network's gas is natural gas."""
    blend = {name: x for name, x in (("natural_gas", 1 - hydrogen), ("hydrogen", hydrogen)) if x}
    flow = 45 * (gasjax.gas(blend)["molar_mass_kg_kmol"] / 18) ** 0.5
    flux = flow / (np.pi / 4 * (DIAMETER_MM / 1000) ** 2)

    def gradient(_: float, bar: np.ndarray) -> float:
        density = coolprop(blend, bar[0], TEMPERATURE_K).rhomass()
        friction = FRICTION * flux**2 / (2 * density * DIAMETER_MM / 1000)
        return -(friction + density * GRAVITY * rise_m / (1000 * LENGTH_KM)) / 1e5

    true = INLET_BAR - solve_ivp(gradient, (0, 1000 * LENGTH_KM), [INLET_BAR], rtol=1e-8).y[0, -1]
    nodes = [
        {"id": "in", "setpoint": {"pressure_bar": INLET_BAR}, "gas": blend},
        {"id": "out", "injection_kg_s": -flow, "height_m": rise_m},
    ]
    size = {"length_km": LENGTH_KM, "diameter_mm": DIAMETER_MM, "friction_factor": FRICTION}
    gas = gasjax.gas("natural_gas", temperature_k=TEMPERATURE_K)
    net = gasjax.Network.from_tables(nodes, [{"id": "pipe", "from": "in", "to": "out", **size}], gas=gas)
    return true, gasjax.simulate(net).pipe_pressure_drop_bar[0] / true - 1


def beside_gasnetsim(python: str) -> None:
    """Its exits take volumes, so ours take the masses that it finds."""
    script = Path(__file__).with_name("quality_peer.py")
    output = subprocess.run([python, "-I", script], check=True, capture_output=True, text=True).stdout
    theirs = json.loads(output.splitlines()[-1])
    gas = gasjax.gas("methane", temperature_k=theirs["temperature_k"])
    state = gasjax.simulate(gasjax.Network.from_tables(theirs["nodes"], theirs["pipes"], gas=gas))
    for name in ("pressure_bar", "hydrogen_mole_fraction"):
        ours, peer = getattr(state, name), np.array(theirs[name])
        print(
            f"{name}: {peer.min():.4g} to {peer.max():.4g}, differing by up to {abs(ours - peer).max():.2g}"
        )


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--gasnetsim", metavar="PYTHON", help="a Python that has GasNetSim 0.2.2")
    args = parser.parse_args()
    warnings.simplefilter("ignore", gasjax.Notice)
    for hydrogen in (0.0, 0.1, 0.2, 0.5, 1.0):
        found = (pipe_error(hydrogen, rise) for rise in (0.0, 800.0, -800.0))
        print(f"| {hydrogen:.0%} |", *(f"{error:+.1%} of {drop:.1f} bar |" for drop, error in found))
    if args.gasnetsim:
        beside_gasnetsim(args.gasnetsim)


if __name__ == "__main__":
    main()
