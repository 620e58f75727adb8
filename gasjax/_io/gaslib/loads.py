"""From a nomination's volumes, powers and ranges to loads in kg/s, and the gas that they make."""

from collections.abc import Iterator
from math import nan
from typing import NamedTuple

import numpy as np

from gasjax._errors import name_some
from gasjax._io.draft import Place, Problems
from gasjax._io.gaslib.nomination import Boundary, Nomination
from gasjax._io.gaslib.remarks import Remark
from gasjax._physics.types import HostIndex, HostMask, HostValues

AMBIENT_K = 288.15

_DENSITY, _HEAT = "normal_density_kg_m3", "calorific_value_mj_m3"
_MOST_ROUNDS = 50
_ROUNDING = 1e-9


class Loads(NamedTuple):
    """Flows are in m³/s, and positive into the network."""

    flow: HostValues
    ranges: HostValues  # (nodes, 2), and NaN where the flow is fixed
    gas: dict[str, float]  # the entries' mixture
    remarks: tuple[Remark, ...]


def resolve(name: str, boundary: Boundary, nomination: Nomination, problems: Problems) -> Loads:
    ranges, excess = _ranges(boundary, nomination, nomination.flow)
    flow = _balanced(ranges, boundary.part)
    by_power, heats = _is_given(nomination.power), nomination.gases.get(_HEAT)
    # An exit's power becomes a volume of the mixture, which in turn depends on the flows.
    for _ in range(_MOST_ROUNDS if by_power.any() else 0):
        heat = _local_heat(heats, nomination.sign > 0, flow)[by_power]
        if not (heat > 0).all():
            problems.add(Place(name), "a load is given as a power, which needs a calorificValue above 0")
            break
        asked = nomination.flow.copy()
        asked[by_power] = nomination.power[by_power] / (1000 * heat[:, None])
        ranges, excess = _ranges(boundary, nomination, asked)
        flow, before = _balanced(ranges, boundary.part), flow
        if np.allclose(flow, before, rtol=1e-15, atol=0):
            break
    is_free = ranges[:, 0] < ranges[:, 1]
    remarks = tuple(_remarks(name, list(boundary.row_of["nodes"]), is_free, excess))
    return Loads(flow, np.where(is_free[:, None], ranges, nan), mixture(nomination.gases, flow), remarks)


def idle(boundary: Boundary, nomination: Nomination) -> Loads:
    """Without a nomination nothing flows, and each node may range over what the .net file allows."""
    flow, (ranges, _) = np.zeros(len(boundary.sign)), _ranges(boundary, nomination, nomination.flow)
    return Loads(
        flow, np.where(ranges.any(axis=1, keepdims=True), ranges, nan), mixture(boundary.gases, flow), ()
    )


def _local_heat(heats: HostValues | None, feeds: HostMask, flow: HostValues) -> HostValues:
    """The calorific value of an entry's own gas, and elsewhere that of the mixture."""
    if heats is None:
        return np.zeros(len(flow))
    return np.where(feeds & ~np.isnan(heats), heats, _mean(heats, flow))


def _is_given(bounds: HostValues) -> HostMask:
    return np.isfinite(bounds[:, 0]) | np.isfinite(bounds[:, 1])


def _along(sign: HostValues, ranges: HostValues) -> HostValues:
    return np.where(sign[:, None] < 0, -ranges[:, ::-1], ranges) + 0.0


def _ranges(boundary: Boundary, nomination: Nomination, asked: HostValues) -> tuple[HostValues, HostValues]:
    """Each node's range of injections, and the share by which its nomination passes the .net's limits."""
    # A node that is nominated against its kind has its limits turned round.
    limits = _along(boundary.sign * nomination.sign, boundary.flow_limits)
    least, most = limits.T
    is_listed = _is_given(asked)
    low = np.where(
        np.isfinite(asked[:, 0]), asked[:, 0], np.fmin(np.where(np.isnan(least), 0.0, least), asked[:, 1])
    )
    high = asked[:, 1]
    narrowed = np.stack([np.fmax(low, least), np.fmin(high, most)], axis=1)
    passes = is_listed & (narrowed[:, 0] > narrowed[:, 1])
    # Where no flow meets both, the nomination's nearest holds.
    nearest = np.where(low > most, low, high)
    ranges = np.where(passes[:, None], nearest[:, None], narrowed)
    is_open = ~np.isnan(least) & ~np.isnan(most) & (not nomination.unlisted_are_zero)
    ranges[~is_listed] = np.where(is_open[:, None], limits, 0.0)[~is_listed]
    excess = np.zeros(len(passes))
    gap, size = (narrowed[passes] @ [1, -1], np.abs(narrowed[passes]).max(axis=1))
    excess[passes] = np.where(gap > _ROUNDING, gap / size, 0.0)
    return _along(nomination.sign, ranges), excess


def _balanced(ranges: HostValues, part: HostIndex) -> HostValues:
    """The least flows in the ranges. Each part's shortfall is then shared by the room that is left."""
    flow = np.clip(0.0, *ranges.T)
    is_free = ranges[:, 0] < ranges[:, 1]
    for index in np.unique(part[is_free]):
        shortfall, free = -flow[part == index].sum(), is_free & (part == index)
        if abs(shortfall) <= _ROUNDING * np.abs(flow).sum():
            continue
        room = np.abs(ranges[free, int(shortfall > 0)] - flow[free])
        room = np.where(np.isinf(room), abs(shortfall), 0.0) if np.isinf(room).any() else room
        flow[free] += shortfall * room / max(room.sum(), abs(shortfall))
    return flow


def _remarks(name: str, ids: list[str], is_free: HostMask, excess: HostValues) -> Iterator[Remark]:
    def named(mask: HostMask) -> str:
        return name_some((key for key, chosen in zip(ids, mask, strict=False) if chosen), 3)

    if is_free.any():
        text = (
            f"{name}: the flow at {named(is_free)} is a range, or is not nominated and so has the .net "
            "file's; using the least flows that balance, unless optimize has dispatch=True (--dispatch)"
        )
        yield Remark("ranges", text, is_caveat=True)
    if (excess > _ROUNDING).any():
        text = (
            f"{name}: the flow at {named(excess > _ROUNDING)} passes the .net file's flowMin or flowMax "
            f"by up to {100 * excess.max():.3g}%; using the nominated flow"
        )
        yield Remark("limits", text)


def _mean(values: HostValues, flow: HostValues) -> float:
    known = ~np.isnan(values)
    weights, stated = np.maximum(flow[known], 0.0), values[known]
    weights = weights if weights.any() else np.ones(len(stated))
    # Averaging the differences leaves a gas that all entries share exactly as it is.
    return float(stated[0] + ((stated - stated[0]) * weights).sum() / weights.sum())


def mixture(gases: dict[str, HostValues], flow: HostValues) -> dict[str, float]:
    """The entries' gases mixed in proportion to the volumes that they feed in, or evenly if none does."""
    mixed = {key: _mean(values, flow) for key, values in gases.items()}
    heat = mixed.pop(_HEAT, None)
    if heat and mixed.get(_DENSITY):
        mixed["calorific_value_mj_kg"] = heat / mixed[_DENSITY]
    return mixed


def differing(gases: dict[str, HostValues]) -> set[str]:
    """The properties, under the network's names for them, in which the entries differ."""
    keys = {key for key, values in gases.items() if np.nanmin(values) < np.nanmax(values)}
    return keys - {_HEAT} | ({"calorific_value_mj_kg"} if keys & {_HEAT, _DENSITY} else set())


def node_numbers(nomination: Nomination, loads: Loads, density: float, mixing: bool) -> dict[str, HostValues]:
    """The attributes of the nodes that a nomination sets, but for pressures. `density` is the mixture's."""
    absent = np.full(len(loads.flow), nan)
    molar_mass, heat, energy, densities = absent, absent, absent, np.full(len(absent), density)
    if mixing and differing(nomination.gases) & {"molar_mass_kg_kmol", "calorific_value_mj_kg"}:
        feeds = nomination.sign > 0
        molar_mass = np.where(feeds, nomination.gases.get("molar_mass_kg_kmol", nan), nan)
        # An exit's volume is taken at the mixture's density, which keeps the masses in balance.
        own_density = nomination.gases.get(_DENSITY, absent)
        densities = np.where(feeds & ~np.isnan(own_density), own_density, density)
        heat = np.where(feeds, nomination.gases.get(_HEAT, nan) / densities, nan)
        takes_power = (nomination.sign < 0) & (nomination.power[:, 0] == nomination.power[:, 1])
        energy = np.where(takes_power, -nomination.power[:, 0] / 1000, nan)
    return {
        "injection_kg_s": np.where(np.isnan(energy), loads.flow * densities, 0.0),
        "injection_mw": energy,
        "injection_min_kg_s": loads.ranges[:, 0] * densities,
        "injection_max_kg_s": loads.ranges[:, 1] * densities,
        "gas_molar_mass_kg_kmol": molar_mass,
        "gas_calorific_value_mj_kg": heat,
    }


def ambient(nomination: Nomination, default_k: float = AMBIENT_K) -> tuple[float, HostValues]:
    """The network's ambient temperature, and by how much each station's is warmer."""
    own, common = nomination.station_ambient_k, nomination.ambient_k
    if common is None:
        common = float(np.median(own)) if len(own) and not np.isnan(own).any() else default_k
    return common, np.nan_to_num(own - common)


def warmed(power_coefficients: HostValues, by_k: HostValues) -> HostValues:
    """Drives' power limits as functions of the network's temperature, for drives that stand `by_k` warmer."""
    constant, linear, square = np.split(power_coefficients, 3, axis=-1)
    by = np.asarray(by_k)[..., None]
    return np.concatenate([constant + by * (linear + by * square), linear + 2 * by * square, square], axis=-1)
