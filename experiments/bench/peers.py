"""pandapipes and difflow, given exactly the equations that gasjax solves, and IPOPT's settings."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tests.reference.model import Model

_AMBIENT_BAR = 1.01325
_ROUGHNESS_MM = 0.05
# IPOPT's own defaults, and its adaptive barrier. The tolerance is enough for fuel to 1e-5.
_IPOPT_SETTINGS = (
    {"tolerance": 1e-8, "mu_strategy": "monotone", "bound_relax_factor": 1e-8, "constr_viol_tol": 1e-8},
    {"tolerance": 1e-8, "mu_strategy": "adaptive"},
)


def ipopt_settings(build: Callable[..., Any], **arguments: Any) -> dict[str, Any]:
    """Those with which `build(**settings).solve(**arguments)` succeeds soonest, or else gives up soonest."""

    def trial(settings: dict[str, Any]) -> tuple[bool, float]:
        problem = build(**settings)
        runs = [problem.solve(**arguments)]
        while sum(run["seconds"] for run in runs) < 0.2:
            runs.append(problem.solve(**arguments))
        return runs[0]["status"] == "not_solved", min(run["seconds"] for run in runs)

    return min(_IPOPT_SETTINGS, key=trial)


def _held(model: Model) -> tuple[int, float]:
    return next(
        (k, node["setpoint"]["pressure_bar"]) for k, node in enumerate(model.nodes) if node["setpoint"]
    )


class Pandapipes:
    """Nodes at one pressure are joined beforehand, which spares pandapipes work and its singular loops."""

    def __init__(self, document: dict[str, Any], keep_structure: bool) -> None:
        import pandapipes as pp

        model = Model(document)
        self._junction = model.parts(model.links + [arc for arc in model.arcs if not arc["c"]])
        count, (node, held_bar) = self._junction.max() + 1, _held(model)
        gas_constant = 8314.462618 / model.gas["molar_mass_kg_kmol"]
        temperature, z = model.gas["temperature_k"], model.gas["compressibility"]
        # With next to no viscosity, its laminar term vanishes and friction is Nikuradse's alone.
        properties = {
            "density": 101325 / (gas_constant * 273.15),
            "viscosity": 1e-16,
            "heat_capacity": 2200.0,
        }
        properties |= {
            "compressibility": z,
            "der_compressibility": 0.0,
            "molar_mass": 8314.462618 / gas_constant,
        }
        net = self._net = pp.create_empty_network(fluid=pp.create_constant_fluid("gas", "gas", **properties))
        pp.create_junctions(net, count, pn_bar=held_bar - _AMBIENT_BAR, tfluid_k=temperature)
        pp.create_ext_grid(net, self._junction[node], p_bar=held_bar - _AMBIENT_BAR, t_k=temperature)
        pp.create_sinks(net, np.arange(count), 0.0)
        arcs = [arc for arc in model.arcs if self._junction[arc["i"]] != self._junction[arc["j"]]]
        self.pipe_ids = [arc["id"] for arc in arcs]
        diameter = np.array([arc.get("diameter_mm", 800.0) for arc in arcs])
        friction = (2 * np.log10(diameter / _ROUGHNESS_MM) + 1.14) ** -2
        per_km = 16e3 * friction * z * gas_constant * temperature / (np.pi**2 * (diameter / 1e3) ** 5) / 1e10
        ends = (self._junction[[arc[end] for arc in arcs]] for end in "ij")
        length = np.array([arc["c"] for arc in arcs]) / per_km
        pp.create_pipes_from_parameters(net, *ends, length, inner_diameter_mm=diameter, k_mm=_ROUGHNESS_MM)
        reuse = dict.fromkeys(("only_update_hydraulic_matrix", "reuse_internal_data"), keep_structure)
        pp.set_user_pf_options(
            net, use_numba=True, max_iter_hyd=200, ambient_temperature=temperature, **reuse
        )

    def solve(self, injection_kg_s: np.ndarray, without: str | None = None) -> np.ndarray:
        """Absolute pressures by node, NaN if it failed. The pipe `without` is out of service."""
        import pandapipes as pp
        from pandapipes.pf.pipeflow_setup import PipeflowNotConverged

        self._net.sink["mdot_kg_per_s"] = -np.bincount(self._junction, injection_kg_s)
        if without is not None:
            self._net.pipe["in_service"] = [id_ != without for id_ in self.pipe_ids]
        try:
            pp.pipeflow(self._net)
        except PipeflowNotConverged:
            return np.full(len(self._junction), np.nan)
        return self._net.res_junction["p_bar"].to_numpy()[self._junction] + _AMBIENT_BAR


def difflow_solver(document: dict[str, Any]) -> Callable[[Any, float], Any]:
    """(injections of many scenarios, damping) -> pressures in bar and flows, under `jit` and `vmap`."""
    import difflow_gas as dg

    model = Model(document)
    names, (node, held_bar) = [row["id"] for row in model.nodes], _held(model)
    arcs = {row["id"]: (row["from"], row["to"], "pipe") for row in model.arcs}
    arcs |= {row["id"]: (row["from"], row["to"], "compressor") for row in model.links}
    resistance = {row["id"]: row["c"] * 1e10 for row in model.arcs}
    network = dg.GasNetwork(arcs, resistance, dict(zip(names, model.balanced(), strict=True)))
    tree = dg.decompose(network, names[node])

    def solve(injection: Any, damping: float) -> Any:
        # Its builder reads the loads from the balances of the decomposition.
        balances = [
            dataclasses.replace(row, const=-tree.traversal_dir[row.node] * injection[model.index[row.node]])
            for row in tree.balances
        ]
        loaded = dataclasses.replace(tree, balances=balances)
        sheet, _ = dg.build_network_flowsheet(network, names[node], held_bar * 1e5, dec=loaded)
        streams = sheet.solve_differentiable(alpha=damping)
        pressure = jnp.stack([streams[dg.node_pressure_stream(name)]["P"] for name in names]) / 1e5
        return pressure, jnp.stack([dg.gas_flow(streams[dg.arc_flow_stream(tree, arc)], arc) for arc in arcs])

    compiled = jax.jit(jax.vmap(solve, in_axes=(0, None)))
    return lambda injections, damping: jax.block_until_ready(compiled(injections, damping))
