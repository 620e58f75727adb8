"""The networks and scenarios that are timed."""

from pathlib import Path
from typing import Any

import numpy as np

import gasjax
from tests.data import SHARED
from tests.reference import generate

COMPRESSIBILITY = 0.85
HELD_BAR = 80.0


def data(*parts: str) -> Path:
    path = SHARED.joinpath(*parts)
    if not path.exists():
        raise FileNotFoundError(
            f"{'/'.join(parts)} is not in the data folder; set GASJAX_DATA to where it lies"
        )
    return path


def case(name: str) -> gasjax.Network:
    return gasjax.load(data("cases", f"{name}.json"))


def gaslib_files(size: int) -> list[Path]:
    """The network and its first nomination."""
    folder = data("data", "gaslib", f"GasLib-{size}")
    return [min(folder.rglob("*.net")), min(folder.rglob("*.scn"))]


def gaslib(size: int) -> gasjax.Network:
    """What every peer can express: flat, valves open, no station or control valve changing the pressure."""
    net = gasjax.load(*gaslib_files(size), compressibility=COMPRESSIBILITY)
    supplier = net.node_ids[int(np.argmax(np.asarray(net.injection_kg_s)))]
    net = net.replace(height_m=0.0, setpoint_pressure_bar={supplier: HELD_BAR})
    if not net.valve_ids:
        losses = dict.fromkeys(
            ("inlet_loss_bar", "outlet_loss_bar", "inlet_drag_factor", "outlet_drag_factor"), 0.0
        )
        return net.replace(station_mode="active", setpoint_ratio=1.0, **losses)
    no_loss = np.asarray(net.resistor_pressure_loss_bar) * 0
    modes = {"valve_mode": "open", "station_mode": "bypass", "control_valve_mode": "bypass"}
    return net.replace(resistor_pressure_loss_bar=no_loss, **modes)


def scenarios(
    net: gasjax.Network, count: int, low: float = 0.8, high: float = 1.1, seed: int = 0
) -> np.ndarray:
    """Each exit takes its own random share of its nomination, and the entries follow in proportion."""
    base = np.asarray(net.injection_kg_s)
    loads = np.random.default_rng(seed).uniform(low, high, (count, len(base)))
    loads *= np.minimum(base, 0)
    entries = np.flatnonzero(base > 0)
    loads[:, entries] = -loads.sum(axis=1, keepdims=True) * base[entries] / base[entries].sum()
    return loads


def long_mesh(side: int, pieces: int) -> dict[str, Any]:
    """A square grid with (side - 1)² loops, each edge a line of `pieces` pipes with a load at every node."""
    document = generate.mesh(side)
    random = np.random.default_rng(0)
    nodes, pipes = document["nodes"], []
    for edge in document["pipes"]:
        inner = [f"{edge['id']}-{k}" for k in range(1, pieces)]
        nodes += [{"id": name, "injection_kg_s": -random.uniform(0.002, 0.01)} for name in inner]
        route = [edge["from"], *inner, edge["to"]]
        for k in range(pieces):
            ends = {"id": f"{edge['id']}.{k}", "from": route[k], "to": route[k + 1]}
            pipes.append(edge | ends | {"length_km": edge["length_km"] / pieces})
    taken = -sum(node["injection_kg_s"] for node in nodes[1:])
    for node in nodes[1:]:
        node["injection_kg_s"] *= nodes[0]["injection_kg_s"] / taken
    return document | {"pipes": pipes}
