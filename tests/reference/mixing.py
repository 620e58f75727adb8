"""A level network of pipes and stations with several gases, solved all at once by SciPy's root finder.

It shares nothing with gasjax: it balances the moles of each entry's gas, and has the squared pressures, the
flows and the supplies of the held nodes as unknowns. z is a number, and stations hold a ratio.
"""

import numpy as np
from scipy.optimize import root

KEYS = ("molar_mass_kg_kmol", "calorific_value_mj_kg", "hydrogen_mole_fraction")


def solve(nodes, pipes, stations, gas):
    """The tables are as for `Network.from_tables`, with each node's gas given by its numbers."""
    row = {node["id"]: at for at, node in enumerate(nodes)}
    edges, count = [*pipes, *stations], len(nodes)
    tail, head = (np.array([row[edge[end]] for edge in edges]) for end in ("from", "to"))
    mass, heat, hydrogen = (np.array([node.get("gas", gas).get(key, 0.0) for node in nodes]) for key in KEYS)
    held = np.array([node.get("setpoint", {}).get("pressure_bar", np.nan) for node in nodes])
    is_held = ~np.isnan(held)
    load, energy = (
        np.array([node.get(key, 0.0) for node in nodes]) for key in ("injection_kg_s", "injection_mw")
    )

    def mole_shares(flow, supply):
        """Of each node's own gas, at each node."""
        source, sink = np.where(flow > 0, tail, head), np.where(flow > 0, head, tail)
        matrix = np.diag(supply + 1e-30)
        np.add.at(matrix, (sink, sink), np.abs(flow))
        np.add.at(matrix, (sink, source), -np.abs(flow))
        moles = np.linalg.solve(matrix, np.diag(supply + 1e-30)) / mass
        return moles / moles.sum(axis=1, keepdims=True)

    def state(x):
        flow, square = x[: len(edges)], np.where(is_held, held**2, 1e3 * x[len(edges) :])
        injection = np.where(is_held, x[len(edges) :], load + np.maximum(energy, 0) / heat)
        shares = mole_shares(flow, np.maximum(injection, 0))
        molar_mass = shares @ mass
        calorific = shares @ (mass * heat) / molar_mass
        injection += np.where(is_held, 0.0, np.minimum(energy, 0) / calorific)
        carried = molar_mass[np.where(flow > 0, tail, head)]
        balance = injection + np.bincount(head, flow, count) - np.bincount(tail, flow, count)
        laws, fuel = [], []
        for edge, u, own, start, end in zip(edges, flow, carried, square[tail], square[head], strict=True):
            if "resistance" in edge:
                laws.append(start - end - edge["resistance"] * gas["molar_mass_kg_kmol"] / own * u * abs(u))
                continue
            ratio, power = edge["setpoint"]["ratio"], 1 - 1 / gas["isentropic_exponent"]
            lift = (
                gas["compressibility"] * 8.314462618 / own * gas["temperature_k"] * (ratio**power - 1) / power
            )
            laws.append(ratio**2 * start - end)
            fuel.append(u * lift / edge["efficiency"] / edge["drive_efficiency"])
            if "fuel_node" in edge:
                balance[row[edge["fuel_node"]]] -= fuel[-1] / 1000 / calorific[row[edge["fuel_node"]]]
        found = {
            "pressure_bar": np.sqrt(np.abs(square)),
            "injection_kg_s": injection,
            "pipe_flow_kg_s": flow[: len(pipes)],
            "station_fuel_kw": np.array(fuel),
            "molar_mass_kg_kmol": molar_mass,
            "calorific_value_mj_kg": calorific,
            "hydrogen_mole_fraction": shares @ hydrogen,
        }
        return np.concatenate([np.array(laws) / 100, balance]), found

    generator = np.random.default_rng(0)
    for _ in range(20):
        start = np.r_[generator.uniform(1, 10, len(edges)), np.where(is_held, 10.0, 3.0)]
        residual, found = state(root(lambda x: state(x)[0], start, tol=1e-14).x)
        if np.abs(residual).max() < 1e-10:
            return found
    raise RuntimeError("the reference found no solution")
