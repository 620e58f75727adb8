"""A network as a matgas case, and what is lost on the way."""

import re
import warnings
from collections.abc import Iterator
from math import isnan
from typing import Any

import numpy as np

from gasjax._errors import InputError, Notice, notify
from gasjax._io.matgas import loads, reading
from gasjax._io.matgas.balancing import Supplies, balanced_supplies
from gasjax._io.matgas.syntax import COLUMNS
from gasjax._network import arrays
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME, BY_TABLE, TABLES
from gasjax._physics.gas import AIR_MOLAR_MASS, MOLAR_GAS_CONSTANT, compressibility
from gasjax._physics.pipe import POWER_LAWS, VISCOUS_LAWS
from gasjax._physics.station import BYPASS, REVERSE

Columns = dict[str, Any]

# Stand-ins for a pipe that has only a resistance. Its length then follows.
_DIAMETER_M, _FRICTION = 1.0, 0.01
_UNLIMITED = 1e100
_LOADS = ("injection_kg_s", "injection_mw", "injection_min_kg_s", "injection_max_kg_s")
_PIPE_LAW = ("resistance", "length_km", "diameter_mm", "roughness_mm", "friction_factor")


def to_text(net: Network) -> str:
    if not net._topology.is_quadratic:
        raise InputError("matgas cannot hold a flow_exponent other than 1")
    if net.friction in POWER_LAWS:
        raise InputError(
            f"matgas cannot hold {net.friction} friction, whose drop is not quadratic in the flow"
        )
    gas = arrays.gas_of(net)
    z = float(compressibility(gas, gas.reference_pressure_bar))
    highest = np.asarray(net.pressure_max_bar)
    supplies = balanced_supplies(net)
    scalars = {
        "name": net.name,
        "units": "si",
        "is_per_unit": 0,
        "gas_specific_gravity": float(gas.molar_mass_kg_kmol) / AIR_MOLAR_MASS,
        "gas_molar_mass": float(gas.molar_mass_kg_kmol) / 1000,
        "specific_heat_capacity_ratio": float(gas.isentropic_exponent),
        "temperature": float(gas.temperature_k),
        "compressibility_factor": z,
        "R": MOLAR_GAS_CONSTANT / 1000,
        "sound_speed": float(z * gas.rt) ** 0.5,
        "base_pressure": 1e5 * highest[np.isfinite(highest)].max(initial=float(gas.reference_pressure_bar)),
        "base_length": 5000,
        "base_flow": max(float(np.abs(supplies.nominal).sum()) / 2, 1.0),
    }
    lines = [
        f"function mgc = {re.sub('[^A-Za-z0-9]+', '_', net.name).lstrip('_0123456789') or 'network'}",
        "",
    ]
    lines += [f"mgc.{key} = {_token(value)};" for key, value in scalars.items()]
    for table, columns in _tables(net, z, supplies):
        lines += _table(table, columns)
    text = "\n".join([*lines, "", "end", ""])
    _state_losses(net, text, z)
    return text


def _token(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, int | np.integer):
        return str(value)
    return repr(float(np.clip(value, -_UNLIMITED, _UNLIMITED)))


def _table(table: str, columns: Columns) -> Iterator[str]:
    """The standard columns by position, and the others in the table that extends it."""
    count = len(columns["id"])
    standard = [key for key in COLUMNS[table].split() if key in columns]
    extra = [key for key in columns if key not in standard]
    # GasModels knows no positions for loss resistors.
    mark = "%column_names%" if table == "loss_resistor" else "%"
    for name, keys, comment in ((table, standard, mark), (f"{table}_data", extra, "%column_names%")):
        if count and keys:
            cells = [
                [columns[key]] * count if np.isscalar(columns[key]) else list(columns[key]) for key in keys
            ]
            yield from ("", f"{comment} {' '.join(keys)}", f"mgc.{name} = [")
            yield from ("\t".join(map(_token, row)) for row in zip(*cells, strict=True))
            yield "];"


def _numbered(ids: tuple[str, ...]) -> Columns:
    if all(re.fullmatch("0|[1-9][0-9]{0,14}", name) for name in ids):
        return {"id": np.array(list(map(int, ids)), dtype=np.int64)}
    return {"id": np.arange(1, len(ids) + 1), reading.ID_COLUMN: np.array(ids, dtype=object)}


def _tables(net: Network, z: float, supplies: Supplies) -> Iterator[tuple[str, Columns]]:
    topology = net._topology

    def get(table: str, key: str) -> Any:
        name = next(item.name for item in BY_TABLE[table] if item.key == key)
        return np.asarray(getattr(net, name))

    def arcs(table: str) -> Columns:
        tail, head = junctions["id"][topology.ends[table].T]
        columns = _numbered(topology.ids[table]) | {"fr_junction": tail, "to_junction": head}
        columns["status"] = get(table, "in_service").astype(int)
        columns |= {} if columns["status"].all() else {reading.KEEP_COLUMN: 1}
        low, high = get(table, "flow_min_kg_s"), get(table, "flow_max_kg_s")
        if table in ("stations", "control_valves"):
            backward = np.where(np.isnan(given := get(table, "bypass_flow_min_kg_s")), -high, given)
            can_turn = get(table, "modes").astype(int) & (2**BYPASS + 2**REVERSE) > 0
            return columns | {
                "flow_min": np.where(can_turn & (backward < 0), backward, low),
                "flow_max": high,
            }
        is_limited = np.isfinite([low, high]).any()
        return columns | ({"flow_min": low, "flow_max": high} if is_limited else {})

    held, low, high = (
        1e5 * get("nodes", key) for key in ("pressure_bar", "pressure_min_bar", "pressure_max_bar")
    )
    junctions: Columns = _numbered(net.node_ids) | {"p_min": low, "p_max": high, "status": 1}
    junctions |= {"p_nominal": np.where(np.isnan(held), low, held), "junction_type": 1 * ~np.isnan(held)}
    for axes in (("latitude", "longitude"), ("y", "x")):
        if not np.isnan(place := [get("nodes", axis) for axis in axes]).any():
            junctions |= {"pipeline_name": "", "edi_id": junctions["id"], "lat": place[0], "lon": place[1]}
            break
    yield "junction", junctions | ({"elevation": get("nodes", "height_m")} if np.any(net.height_m) else {})
    yield (
        "pipe",
        arcs("pipes") | _pipe_geometry(net) | {"p_min": 0, "p_max": 1e5 * get("pipes", "pressure_max_bar")},
    )
    stations, reverses = arcs("stations"), get("stations", "modes").astype(int) >> REVERSE & 1
    yield "compressor", stations | {
        "c_ratio_min": get("stations", "ratio_min"),
        "c_ratio_max": get("stations", "ratio_max"),
        # matgas limits the adiabatic power of an ideal gas, we the shaft power.
        "power_max": _watts(get("stations", "power_max_kw") * get("stations", "efficiency"), z),
        "inlet_p_min": 1e5 * get("stations", "inlet_pressure_min_bar"),
        "inlet_p_max": high[topology.ends["stations"][:, 0]],
        "outlet_p_min": low[topology.ends["stations"][:, 1]],
        "outlet_p_max": 1e5 * get("stations", "outlet_pressure_max_bar"),
        "operating_cost": 1,
        "directionality": np.where(reverses, 0, np.where(stations["flow_min"] < 0, 2, 1)),
    }  # fmt: skip
    yield "short_pipe", arcs("short_pipes")
    resistors = arcs("resistors")
    drag = {"drag": get("resistors", "drag_factor"), "diameter": get("resistors", "diameter_mm") / 1000}
    fixed = np.array(topology.resistor_is_fixed, dtype=bool)
    loss = {"p_loss": 1e5 * get("resistors", "pressure_loss_bar")}
    for table, own, rows in (("resistor", drag, ~fixed), ("loss_resistor", loss, fixed)):
        yield (
            table,
            {key: value if np.isscalar(value) else value[rows] for key, value in (resistors | own).items()},
        )
    factors = {
        f"reduction_factor_{side}": get("control_valves", f"ratio_{side}").clip(max=1)
        for side in ("min", "max")
    }
    yield "regulator", arcs("control_valves") | factors
    yield "valve", arcs("valves")
    nominal, least, most, is_free = supplies
    takes = np.minimum(least, nominal) < 0
    gives = np.maximum(most, nominal) > 0
    price = get("nodes", "price_per_kg")
    for table, rows, prices in (
        ("receipt", gives & ~takes, ("offer_price",)),
        ("delivery", takes & ~gives, ("bid_price",)),
        ("transfer", takes & gives, ("bid_price", "offer_price")),
    ):
        stem, sign = loads.TABLES[table]
        low, high = np.sort([sign * least, sign * most], axis=0) + 0.0
        columns = {
            "id": junctions["id"],
            "junction_id": junctions["id"],
            f"{stem}_min": np.where(is_free, low, 0),
            f"{stem}_max": high,
            f"{stem}_nominal": sign * nominal + 0.0,
            "is_dispatchable": 1 * is_free,
            **dict.fromkeys(prices if price.any() else (), price),
        }
        yield table, {key: values[rows] for key, values in columns.items()} | {"status": 1}


def _watts(real_kw: Any, z: float) -> Any:
    """A limit that was read from a file was round there, and gets its digits back."""
    return np.array([float(f"{value:.15g}") for value in 1e3 * real_kw / z])


def _pipe_geometry(net: Network) -> Columns:
    gas = arrays.gas_of(net)
    diameter = np.nan_to_num(np.asarray(net.diameter_mm) / 1000, nan=_DIAMETER_M)
    area = np.pi / 4 * diameter**2
    friction_times_length = (
        np.asarray(net.resistance) * 1e10 * diameter * area**2 / float(gas.resistance_z * gas.rt)
    )
    length = 1000 * np.asarray(net.length_km)
    is_known = (length > 0) | (friction_times_length == 0) & (length == 0)
    length = np.where(is_known, length, friction_times_length / _FRICTION)
    friction = np.divide(friction_times_length, length, out=np.full_like(length, _FRICTION), where=length > 0)
    given = np.asarray(net.friction_factor)
    return {
        "diameter": diameter,
        "length": length,
        "friction_factor": np.where(np.isnan(given), friction, given),
    }


def _state_losses(net: Network, text: str, z: float) -> None:
    """Found by reading the text back, so that the list cannot fall behind the format."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)
        back = reading.read(text, "matgas").build()
    before, after = net._topology, back._topology
    lost = [table for table in TABLES if before.count(table) and not after.count(table)]
    if before.decisions != after.decisions:
        lost.append("decisions" if before.decisions else "a forward bypass where a ratio of 1 is not allowed")
    lost += ["fuel_node"] * (max(before.fuel_node, default=-1) >= 0)
    lost += ["setpoint node"] * (max(before.setpoint_node, default=-1) >= 0)
    lost += [f"islands={before.islands!r}"] * (before.islands != after.islands)
    lost += (
        [f"the {before.gas_law} compressibility (z = {z:.4g} is written)"]
        if before.gas_law != "constant"
        else []
    )
    lost += (
        [f"{net.friction} friction (that of fully rough flow is written)"]
        if net.friction in VISCOUS_LAWS
        else []
    )
    if not all(map(isnan, np.asarray(net.roughness_mm))):
        lost.append("roughness (its friction factor is written)")
    if "resistance" in net._numbers and not np.isnan(net._numbers["resistance"]).all():
        lost.append("resistance (a geometry that gives it is written)")
    changed: dict[str, list[str]] = {}
    for name, values in net._numbers.items():
        item = BY_NAME[name]
        if item.table in lost or name in _PIPE_LAW or name.startswith(("compressibility", "reference_")):
            continue
        # Loads and their ranges are always written, and `balanced_supplies` names what it changes.
        if name in _LOADS:
            continue
        if name in ("x", "y", "latitude", "longitude") and np.isnan(values).all():
            continue
        rows = (
            [after.row_of[item.table][key] for key in before.ids[item.table]] if item.table in TABLES else ()
        )
        if not np.allclose(values, np.asarray(back._numbers[name])[rows], rtol=1e-9, atol=0, equal_nan=True):
            changed.setdefault(item.table, []).append("setpoint " * item.setpoint + item.key)
    lost += [f"of the {table}: {', '.join(keys)}" for table, keys in changed.items()]
    if lost:
        notify(f"matgas cannot hold {'; '.join(lost)}")
