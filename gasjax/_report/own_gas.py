"""Where gases differ, a volume or an energy in a result is that of the gas in its own element."""

from typing import Any

import numpy as np

from gasjax._network import units
from gasjax._network.units import Conditions
from gasjax._physics.mixture import Mixture
from gasjax._physics.pipe import given_or

# The tables whose rows add up to each total.
_TOTALS = {"line_pack_kg": "pipes", "fuel_kg_s": "stations"}


def conditions_in(result: Any, key: str, table: str | None) -> Conditions | None:
    """For a column of a result's table, or for a total. None where the network's own gas is meant."""
    if table is None:
        return _of_total(result, key) if key in _TOTALS else None
    if not key.endswith(("injection_kg_s", "flow_kg_s", *_TOTALS)) and key != "calorific_value_mj_kg":
        return None
    net, gases = result._source, result._gases
    at_nodes = gases.normal_density_kg_m3, gases.nodes.calorific_value_mj_kg
    if key == "calorific_value_mj_kg":
        return Conditions(*at_nodes)
    if table == "nodes":
        # An entry gives its own gas, whatever else arrives there.
        own = (
            units.ideal_normal_density(np.asarray(net.gas_molar_mass_kg_kmol)),
            np.asarray(net.gas_calorific_value_mj_kg),
        )
        usual = (values[..., None] for values in network_conditions(net)[:2])
        takes = result.injection_kg_s < 0
        return Conditions(
            *(np.where(takes, *pair) for pair in zip(at_nodes, map(given_or, own, usual), strict=True))
        )
    arcs = "stations" if table == "machines" else table
    ends = net._topology.ends[arcs]
    node = np.where(result._flows(arcs) < 0, ends[:, 1], ends[:, 0])
    if key == "fuel_kg_s":
        node = np.where(np.array(net._topology.fuel_node) >= 0, net._topology.fuel_node, node)
    if table == "machines":
        node = node[..., list(net._topology.machine_station)]
    # Nothing flows where there is no gas, and zero is zero in any unit.
    return Conditions(
        *(given_or(np.take_along_axis(values, node.astype(int), axis=-1), 1.0) for values in at_nodes)
    )


def fuel_mj_kg(result: Any) -> np.ndarray:
    """By station, the net calorific value of what it burns: the gas of its `fuel_node`, or else its own."""
    net = result._source
    basis = np.asarray(net._numbers["calorific_basis"])[..., None]
    node = np.array(net._topology.fuel_node, dtype=int)
    if not net._topology.mixes_gases:
        gas = Mixture._make(np.asarray(net._numbers[name])[..., None] for name in Mixture._fields)
        return np.repeat(gas.net_mj_kg(basis), len(node), axis=-1)
    at_nodes, in_links = (
        Mixture._make(map(np.asarray, gas)).net_mj_kg(basis)
        for gas in (result._gases.nodes, result._gases.links)
    )
    return np.where(node >= 0, at_nodes[..., node], in_links[..., : len(node)])


def network_conditions(net: Any) -> Conditions:
    ideal = units.ideal_normal_density(np.asarray(net.molar_mass_kg_kmol))
    return Conditions(
        given_or(np.asarray(net.normal_density_kg_m3), ideal), np.asarray(net.calorific_value_mj_kg)
    )


def _of_total(result: Any, key: str) -> Conditions | None:
    """The mean gas, so that the total stays the sum of its rows."""
    rows = conditions_in(result, key, _TOTALS[key])
    assert rows is not None
    density, heat = rows[:2]
    mass = result.pipe_line_pack_kg if key == "line_pack_kg" else result.station_fuel_kw / fuel_mj_kg(result)
    mass = np.fmax(mass, 1e-300)
    if not mass.shape[-1]:
        return None
    total = mass.sum(axis=-1)
    return Conditions(total / (mass / density).sum(axis=-1), (mass * heat).sum(axis=-1) / total)
