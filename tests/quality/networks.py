"""Networks with several gases. All have a fuel node, a remote setpoint and a load in energy, if only in a
corner that nothing else touches, so that they share their compiled programs."""

import numpy as np

import gasjax

GAS = {
    "molar_mass_kg_kmol": 18.0,
    "calorific_value_mj_kg": 45.0,
    "temperature_k": 283.15,
    "compressibility": 0.9,
    "isentropic_exponent": 1.3,
}
HYDROGEN = {"molar_mass_kg_kmol": 2.016, "calorific_value_mj_kg": 120.0, "hydrogen_mole_fraction": 1.0}
LEAN = {"molar_mass_kg_kmol": 20.0, "calorific_value_mj_kg": 35.0}
DRIVE = {"efficiency": 0.8, "drive_efficiency": 0.35}


def pipe(start, end, resistance, **more):
    size = {"length_km": 10.0, "diameter_mm": 500.0}
    return {"id": f"{start}-{end}", "from": start, "to": end, "resistance": resistance, **size, **more}


def station(start, end, **more):
    return {"id": f"{start}-{end}", "from": start, "to": end, **DRIVE, **more}


def held(name, bar, **more):
    return {"id": name, "setpoint": {"pressure_bar": bar}, **more}


def network(nodes, pipes, stations=(), **more):
    corner = [held("x", 40, gas=LEAN, wobbe_min_mj_m3=1), {"id": "y"}, {"id": "z", "injection_mw": -35}]
    lift = station("x", "y", fuel_node="x", setpoint={"discharge_bar": 45, "node": "z"})
    return gasjax.Network.from_tables(
        [*nodes, *corner], [*pipes, pipe("y", "z", 1.0)], [*stations, lift], gas=GAS, **more
    )


def random_tables(seed):
    """A meshed network behind a station, with three gases, two held pressures and loads of both kinds."""
    generator = np.random.default_rng(seed)
    count = int(generator.integers(5, 10))
    nodes = [held("well", 50), held("store", generator.uniform(57, 61), gas=LEAN)]
    nodes.append({"id": "plant", "injection_kg_s": generator.uniform(0.05, 1.0), "gas": HYDROGEN})
    for name in map(str, range(count)):
        key, size = ("injection_mw", 45) if generator.random() < 0.5 else ("injection_kg_s", 1)
        nodes.append({"id": name, key: -size * generator.uniform(1, 5)})
    pairs = {(str(generator.integers(at)), str(at)) for at in range(1, count)}
    pairs |= {tuple(map(str, generator.choice(count, 2, replace=False))) for _ in range(3)}
    pairs |= {("store", str(count - 1)), (str(generator.integers(count)), "plant")}
    pipes = [pipe(*pair, generator.uniform(0.2, 1.5)) for pair in sorted(pairs)]
    stations = [station("well", "0", fuel_node=str(generator.integers(count)), setpoint={"ratio": 1.25})]
    return nodes, pipes, stations
