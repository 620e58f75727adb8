"""A network document with every default filled in."""

import json
from math import inf, isfinite
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tests.reference import physics

ARC_TABLES = ("pipes", "short_pipes", "resistors", "stations", "control_valves", "valves")

_GAS = {
    "molar_mass_kg_kmol": 18.0,
    "temperature_k": 283.15,
    "compressibility": 0.88,
    "isentropic_exponent": 1.3,
    "critical_pressure_bar": 46.0,
    "critical_temperature_k": 200.0,
    "viscosity_pa_s": 1.1e-5,
    "ambient_temperature_k": 288.15,
}
_NODE = {"injection_kg_s": 0.0, "pressure_min_bar": 0.0, "pressure_max_bar": inf, "height_m": 0.0}
_ARC = {"flow_min_kg_s": -inf, "flow_max_kg_s": inf, "setpoint": {}}
_REGULATOR = {
    "flow_min_kg_s": 0.0,
    "inlet_pressure_min_bar": 0.0,
    "outlet_pressure_max_bar": inf,
    "inlet_loss_bar": 0.0,
    "outlet_loss_bar": 0.0,
    "ratio_max": inf,
}
_DEFAULTS = {
    "stations": _REGULATOR
    | {"ratio_min": 1.0, "efficiency": 0.8, "drive_efficiency": 1.0, "idle_fuel_kw": 0.0}
    | {"power_max_kw": inf, "modes": ["active"], "pressure_drop_min_bar": -inf, "pressure_drop_max_bar": inf},
    "control_valves": _REGULATOR
    | {"ratio_min": 0.0, "pressure_drop_min_bar": 0.0, "pressure_drop_max_bar": inf}
    | {"modes": ["active", "bypass", "closed"]},
    "valves": {"pressure_difference_max_bar": inf, "modes": ["open", "closed"]},
}


def read(path):
    """A network file, as `Network.from_tables` takes it."""
    document = json.loads(Path(path).read_text(encoding="utf-8"))
    return {key: value for key, value in document.items() if key not in ("format", "version")}


def label(row):
    return f"{row['table'][:-1].replace('_', ' ')} {row['id']!r}"


def set_mode(link):
    """The mode that holds when nobody chooses. A fixed loss has `forward`, `backward` and `still`."""
    order = ("active", "bypass", "open", "closed", "reverse", "forward")
    return link["setpoint"].get("mode") or next(mode for mode in order if mode in link["modes"])


def flow_range(link, mode):
    low, high = link["flow_min_kg_s"], link["flow_max_kg_s"]
    if mode in ("closed", "still"):
        return 0.0, 0.0
    if mode in ("active", "forward"):
        return max(low, 0.0), high
    if mode == "reverse":
        return link.get("bypass_flow_min_kg_s", -high), min(high, -max(low, 0.0))
    if mode == "backward":
        return low, min(high, 0.0)
    return (link.get("bypass_flow_min_kg_s", -high) if mode == "bypass" else low), high


class Model:
    """`arcs` obey a flow law and `links` have modes. Each row has its `table`, and node indices `i`, `j`."""

    def __init__(self, document):
        self.flow_exponent = document.get("flow_exponent", 1)
        self.friction = document.get("friction", "nikuradse")
        self.decisions = document.get("decisions", [])
        self.nodes = [{"table": "nodes", "setpoint": {}} | _NODE | row for row in document["nodes"]]
        self.index = {node["id"]: i for i, node in enumerate(self.nodes)}
        self.gas = _GAS | {"reference_pressure_bar": self._pressure_level()} | (document.get("gas") or {})
        self.lowest, self.highest = self.column("pressure_min_bar"), self.column("pressure_max_bar")
        drives = {drive["id"]: drive for drive in document.get("drives", [])}
        self.machines = {
            row["id"]: drives[row["drive"]] | {"table": "machines", "kind": "turbo", "ratio_max": inf} | row
            for row in document.get("machines", [])
        }
        self.arcs, self.links, self.outages = [], [], []
        for table in ARC_TABLES:
            for given in document.get(table) or []:
                row = _ARC | _DEFAULTS.get(table, {}) | given | {"table": table}
                row["i"], row["j"] = self.index[row["from"]], self.index[row["to"]]
                if "pressure_loss_bar" in row:
                    row["modes"] = ["forward", "backward", "still"]
                if not row.get("in_service", True) or row.get("resistance", 0) >= 1e25:
                    self.outages.append(row)
                    continue
                (self._add_link if "modes" in row else self._add_arc)(row)

    def column(self, key):
        return np.array([node[key] for node in self.nodes], dtype=float)

    def parts(self, rows=None):
        """For each node, the number of its connected part."""
        rows = self.arcs + self.links if rows is None else rows
        ends = np.array([(row["i"], row["j"]) for row in rows], dtype=int).reshape(-1, 2).T
        graph = coo_array((np.ones(len(rows)), tuple(ends)), shape=(len(self.nodes),) * 2)
        return connected_components(graph, directed=False)[1]

    def incidence(self, rows):
        """Nodes by rows: +1 where the flow leaves."""
        nodes = np.array([row[end] for end in "ij" for row in rows], dtype=int)
        columns, signs = np.tile(np.arange(len(rows)), 2), np.repeat([1.0, -1.0], len(rows))
        return coo_array((signs, (nodes, columns)), shape=(len(self.nodes), len(rows))).tocsr()

    def balanced(self, injection=None, parts=None):
        """What a plan carries: entries share their part's surplus; failing any, a held node supplies."""
        loads = self.column("injection_kg_s") if injection is None else np.array(injection, dtype=float)
        parts = self.parts() if parts is None else parts
        for part in range(parts.max() + 1):
            inside = parts == part
            entries, surplus = inside & (loads > 0), loads[inside].sum()
            if entries.any():
                loads[entries] *= 1 - surplus / loads[entries].sum()
                continue
            held = [k for k in np.flatnonzero(inside & (loads == 0)) if self.nodes[k]["setpoint"]]
            if len(held) == 1:
                loads[held] = -surplus
        return loads

    def _pressure_level(self):
        held = [node["setpoint"]["pressure_bar"] for node in self.nodes if node["setpoint"]]
        middles = [(node["pressure_min_bar"] + node["pressure_max_bar"]) / 2 for node in self.nodes]
        return float(np.median(held or list(filter(isfinite, middles)) or [50.0]))

    def _add_arc(self, row):
        if "resistance" in row or row["table"] == "short_pipes":
            row["c"] = row.get("resistance", 0.0)
        elif row["table"] == "resistors":
            row["c"] = physics.drag_coefficient(self.gas, row["drag_factor"], row["diameter_mm"])
        elif self.friction in physics.FLOW_EQUATIONS and "friction_factor" not in row:
            size = row["length_km"], row["diameter_mm"]
            row["c"], row["power"] = physics.flow_equation(self.friction, self.gas, *size)
        else:
            diameter, friction = row["diameter_mm"], row.get("friction_factor")
            friction = physics.nikuradse(diameter, row["roughness_mm"]) if friction is None else friction
            row["c"] = physics.drag_coefficient(
                self.gas, friction * 1e6 * row["length_km"] / diameter, diameter
            )
        rise = self.nodes[row["j"]]["height_m"] - self.nodes[row["i"]]["height_m"]
        row["a"], row["b"] = physics.slope_terms(self.gas, rise) if rise else (1.0, 1.0)
        for end in (row["i"], row["j"]):
            self.highest[end] = min(self.highest[end], row.get("pressure_max_bar", inf))
        self.arcs.append(row)

    def _add_link(self, row):
        row["modes"] = [row["modes"]] if isinstance(row["modes"], str) else row["modes"]
        for side in ("inlet", "outlet"):
            drag = row.get(f"{side}_drag_factor", 0)
            row[f"{side}_c"] = drag and physics.drag_coefficient(self.gas, drag, row[f"{side}_diameter_mm"])
        row["has_losses"] = any(row.get(f"{s}_{k}") for s in ("inlet", "outlet") for k in ("c", "loss_bar"))
        if "inlet_loss_bar" in row:
            # The file's limits lie outside the fixed losses, and these inside.
            row["suction_min_bar"] = max(row["inlet_pressure_min_bar"] - row["inlet_loss_bar"], 0.0)
            row["discharge_max_bar"] = row["outlet_pressure_max_bar"] + row["outlet_loss_bar"]
        row["stages"] = {}
        if row["table"] == "stations":
            own = [name for name, machine in self.machines.items() if machine["station"] == row["id"]]
            listed = row.get("configurations") or ([{"stages": [own]}] if own else [])
            row["stages"] = {entry.get("id", str(k)): entry["stages"] for k, entry in enumerate(listed, 1)}
        self.links.append(row)
