"""Solve a meshed network with two gases in GasNetSim, and print it and its state for `quality.py`."""

import json
from collections import OrderedDict

from GasNetSim.components.network import Network
from GasNetSim.components.node import Node
from GasNetSim.components.pipeline import Pipeline

TEMPERATURE_K, FRICTION = 288.15, 0.012
HELD = {1: (60.0, {"methane": 1.0}), 2: (59.0, {"methane": 0.5, "hydrogen": 0.5})}
# Its pipe law takes volumes of an ideal gas at 15 °C, whereas its `standard_density` is for 0 °C.
AIR_KG_SM3 = 101325 * 28.97 / (8314.462618 * 288.15)
DEMAND_SM3_S = {3: 15.0, 4: 25.0, 5: 30.0, 6: 20.0}
# From, to, km and mm.
PIPES = [(1, 3, 40, 500), (2, 4, 60, 400), (3, 4, 30, 400), (3, 5, 50, 400), (4, 6, 40, 400), (5, 6, 30, 300)]

nodes = {
    index: Node(index, pressure_pa=1e5 * bar, gas_composition=OrderedDict(gas), node_type="reference")
    for index, (bar, gas) in HELD.items()
}
nodes |= {
    index: Node(index, volumetric_flow=flow, gas_composition=OrderedDict(methane=1.0))
    for index, flow in DEMAND_SM3_S.items()
}
law = {"efficiency": 1.0, "friction_factor_method": "constant", "constant_friction_factor": FRICTION}
pipes = {
    index: Pipeline(index, nodes[start], nodes[end], mm / 1000, km * 1000, **law)
    for index, (start, end, km, mm) in enumerate(PIPES, 1)
}
Network(nodes, pipes).simulation(tol=1e-5, max_iter=500)

hydrogen = {index: float(node.gas_mixture.composition.get("hydrogen", 0.0)) for index, node in nodes.items()}
rows = [{"id": str(i), "setpoint": {"pressure_bar": bar}, "gas": gas} for i, (bar, gas) in HELD.items()]
for index, flow in DEMAND_SM3_S.items():
    rows.append(
        {"id": str(index), "injection_kg_s": -flow * AIR_KG_SM3 * nodes[index].gas_mixture.specific_gravity}
    )
lines = [
    {
        "id": f"{a}-{b}",
        "from": str(a),
        "to": str(b),
        "length_km": km,
        "diameter_mm": mm,
        "friction_factor": FRICTION,
    }
    for a, b, km, mm in PIPES
]
state = {
    "pressure_bar": [node.pressure / 1e5 for node in nodes.values()],
    "hydrogen_mole_fraction": list(hydrogen.values()),
}
print(json.dumps({"temperature_k": TEMPERATURE_K, "nodes": rows, "pipes": lines, **state}))
