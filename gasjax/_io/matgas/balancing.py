"""The loads that a matgas file gets. Mass balances at every junction there, a slack junction included."""

from typing import NamedTuple

import numpy as np

from gasjax._errors import name_some, notify
from gasjax._io import slack
from gasjax._network import arrays
from gasjax._network.balance import ROUNDING_SHARE
from gasjax._network.network import Network
from gasjax._physics.types import HostIndex, HostMask, HostValues

_NEGLIGIBLE_SHARE = 1e-12


class Supplies(NamedTuple):
    """Each node's injection in kg/s. A load that is not dispatchable has a range of one point."""

    nominal: HostValues
    least: HostValues
    most: HostValues
    is_dispatchable: HostMask


def balanced_supplies(net: Network) -> Supplies:
    """The network's loads, with those that `simulate` would find for itself written out."""
    nominal = np.array(arrays.loads_kg_s(net))
    low = np.asarray(net.injection_min_kg_s)
    high = np.asarray(net.injection_max_kg_s)
    supplies = Supplies(
        nominal,
        least=np.where(np.isnan(low), nominal, low),
        most=np.where(np.isnan(high), nominal, high),
        is_dispatchable=~np.isnan(low) | ~np.isnan(high),
    )
    ids = np.array(net.node_ids, dtype=object)
    if (in_energy := ~np.isnan(np.asarray(net.injection_mw))).any():
        notify(f"matgas holds no loads in energy; those of {name_some(ids[in_energy])} are written in kg/s")
    is_held = ~np.isnan(np.asarray(net.setpoint_pressure_bar))
    part = slack.parts_of(net.to_tables(), slack.is_open)
    for nodes in np.split(np.argsort(part, kind="stable"), np.cumsum(np.bincount(part))[:-1]):
        if is_held[nodes].any():
            _supply_from_slack(supplies, nodes, nodes[is_held[nodes]], ids)
        else:
            _spread_rounding(supplies, nodes)
        _state_imbalance(supplies, nodes, ids)
    return supplies


def _shortfall(supplies: Supplies, nodes: HostIndex) -> float:
    loads = supplies.nominal[nodes]
    return 0.0 if abs(loads.sum()) <= _NEGLIGIBLE_SHARE * abs(loads).sum() else float(-loads.sum())


def _supply_from_slack(supplies: Supplies, nodes: HostIndex, held: HostIndex, ids: np.ndarray) -> None:
    """Let the nodes that hold a pressure make up what their connected part lacks."""
    shortfall = _shortfall(supplies, nodes)
    if not shortfall and len(held) == 1:
        return
    # The pressures decide the split among several, and may drive gas from one into another.
    unlimited = held[~supplies.is_dispatchable[held]]
    supplies.nominal[held] += shortfall / len(held)
    supplies.most[unlimited] = np.inf
    supplies.least[unlimited] = 0.0 if len(held) == 1 and supplies.nominal[held[0]] >= 0 else -np.inf
    supplies.is_dispatchable[unlimited] = True
    changes = []
    if shortfall:
        changes.append(f"the supply at {name_some(ids[held])} is changed by {shortfall:+.6g} kg/s in all")
    if len(unlimited):
        changes.append(f"the supply at {name_some(ids[unlimited])} is dispatchable without limit")
    if changes:
        notify(f"matgas balances mass at a slack junction too, so {', and '.join(changes)}")


def _spread_rounding(supplies: Supplies, nodes: HostIndex) -> None:
    """Scale the entries of a part that is out of balance by no more than rounding."""
    shortfall = _shortfall(supplies, nodes)
    entries = nodes[supplies.nominal[nodes] > 0]
    supply = supplies.nominal[entries].sum()
    if not 0 < abs(shortfall) <= ROUNDING_SHARE * supply:
        return
    supplies.nominal[entries] *= 1 + shortfall / supply
    fixed = entries[~supplies.is_dispatchable[entries]]
    supplies.least[fixed] = supplies.nominal[fixed]
    supplies.most[fixed] = supplies.nominal[fixed]
    notify(f"matgas needs loads that balance, so the entries are changed by {shortfall:+.6g} kg/s in all")


def _state_imbalance(supplies: Supplies, nodes: HostIndex, ids: np.ndarray) -> None:
    excess = max(supplies.least[nodes].sum(), -supplies.most[nodes].sum())
    if excess > _NEGLIGIBLE_SHARE * abs(supplies.nominal[nodes]).sum():
        notify(
            f"the loads of the part with {name_some(ids[nodes], 3)} cannot balance within their ranges, by "
            f"{excess:.6g} kg/s, and so neither can those of the matgas file"
        )
