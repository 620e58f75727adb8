"""One line of every kind of element, small enough to solve by hand, and with ids that try to be markup."""

from functools import cache

import jax
import numpy as np

import gasjax

TOWN = "<script>alert(1)</script>$\\bad{$"
YARD = "[bold]\x1b[31m=é"
RT = 8314.462618 / 18 * 283.15
Z = 0.88

TABLES = {
    "name": "<b>$line_^$</b>",
    "gas": {
        "molar_mass_kg_kmol": 18,
        "temperature_k": 283.15,
        "compressibility": Z,
        "isentropic_exponent": 1.3,
        "calorific_value_mj_kg": 50,
    },
    "nodes": [
        {"id": "well", "injection_kg_s": 80, "setpoint": {"pressure_bar": 51}},
        {"id": YARD, "pressure_max_bar": 64},
        *({"id": name} for name in "bcdefg"),
        {"id": TOWN, "injection_kg_s": -80, "pressure_min_bar": 45},
    ],
    "pipes": [{"id": "main", "from": "b", "to": YARD, "resistance": 0.25}],
    "stations": [
        {"id": "plain", "from": "well", "to": YARD, "inlet_loss_bar": 1, "setpoint": {"ratio": 1.3}},
        {"id": "mapped", "from": "e", "to": "f", "modes": ["active", "closed"], "setpoint": {"ratio": 1.25}},
        {
            "id": "spare",
            "from": "e",
            "to": "f",
            "modes": ["active", "closed"],
            "setpoint": {"mode": "closed"},
        },
    ],
    "short_pipes": [{"id": "stub", "from": "b", "to": "c"}],
    "valves": [{"id": "gate", "from": "c", "to": "d", "setpoint": {"mode": "open"}}],
    "resistors": [
        {"id": "filter", "from": "d", "to": "e", "pressure_loss_bar": 2},
        {"id": "meter", "from": "g", "to": "f", "drag_factor": 5, "diameter_mm": 500},
    ],
    "control_valves": [{"id": "city", "from": "g", "to": TOWN, "setpoint": {"discharge_bar": 50}}],
    "machines": [
        {
            "id": "turbo",
            "station": "mapped",
            "kind": "turbo",
            "drive": "engine",
            "speed_min_rpm": 4000,
            "speed_max_rpm": 8000,
            "head_coefficients": [0, 0, 8e-7, 0, 0, 0, -1, 0, 0],
            "efficiency_coefficients": [0.6, 0, 0, 0.2, 0, 0, -0.05, 0, 0],
            "surge_coefficients": [0, 0, 16],
            "choke_coefficients": [0, 0, 1.5],
        },
        {
            "id": "piston",
            "station": "spare",
            "kind": "piston",
            "drive": "motor",
            "speed_min_rpm": 150,
            "speed_max_rpm": 350,
            "volume_m3": 0.5,
            "efficiency": 0.9,
            "ratio_max": 2,
        },
    ],
    "drives": [
        {"id": "engine", "kind": "gas_turbine", "fuel_coefficients": [1000, 2, 0]},
        {"id": "motor", "kind": "gas_motor", "fuel_coefficients": [0, 3, 0]},
    ],
}


def head(ratio):
    return Z * RT * 1.3 / 0.3 * (ratio ** (0.3 / 1.3) - 1) / 1000


@cache
def network():
    return gasjax.Network.from_tables(**TABLES)


@cache
def state(load=1.0):
    return gasjax.simulate(network(), injection_kg_s=load * np.asarray(network().injection_kg_s), throw=False)


def batch(*loads):
    """Stacked from single results, which spares the compilation of a batch."""
    solutions = jax.tree.map(lambda *values: np.stack(values), *(state(load)._solution for load in loads))
    return gasjax.State(
        network().replace(injection_kg_s=np.outer(loads, network().injection_kg_s)), solutions
    )
