"""The .cs file: machines, their drives, and the configurations of each station."""

from collections import Counter
from itertools import combinations

import numpy as np

from gasjax._errors import name_some, notify
from gasjax._io.draft import Draft, Row
from gasjax._io.gaslib.elements import POWER, VOLUME, Element, Reader, Units, only
from gasjax._io.gaslib.remarks import Remark, left_out
from gasjax._io.sources import Source
from gasjax._network.values import shown

_DRIVE_EFFICIENCY = 0.35
# With more machines than this, a station without configurations does not get every subset of them.
_FEW_MACHINES = 4

_MACHINE_KINDS = {"turboCompressor": "turbo", "pistonCompressor": "piston"}
_DRIVE_KINDS = {
    "gasTurbine": "gas_turbine",
    "gasDrivenMotor": "gas_motor",
    "electricMotor": "electric_motor",
    "steamTurbine": "steam_turbine",
}
_MACHINE_LISTS = {
    "n_isoline": ("head_coefficients", 9),
    "eta_ad_isoline": ("efficiency_coefficients", 9),
    "surgeline": ("surge_coefficients", 3),
    "chokeline": ("choke_coefficients", 3),
}
_DRIVE_LISTS = {"energy_rate_fun": ("fuel_coefficients", 3), "power_fun": ("power_coefficients", 9)}
_MACHINE = {
    "speedMin": ("speed_min_rpm", only("per_min")),
    "speedMax": ("speed_max_rpm", only("per_min")),
    "operatingVolume": ("volume_m3", VOLUME),
    "maximalTorque": ("torque_max_knm", only("kNm")),
    "maximalCompressionRatio": ("ratio_max", only()),
    "adiabaticEfficiency": ("efficiency", only()),
}
_DRIVE = {"powerMax": ("power_max_kw", POWER), "powerMin": ("power_min_kw", POWER)}


def read(source: Source, draft: Draft) -> list[Remark]:
    reader = Reader(source, "compressorStations", draft.problems)
    root = reader.root
    stations = {row["id"]: row for row in draft.document.get("stations", ())}
    uses = Counter(
        (group, element.get("id"))
        for group in ("compressors", "drives")
        for element in root.all("compressorStation", group, "*")
    )
    # Ids need only be unique within a station. If any is used again, all get their station's in front.
    qualify = max(uses.values(), default=1) > 1
    guessed = []
    for element in root.all("compressorStation"):
        station = stations.pop(element.get("id"), None)
        if station is None:
            label = f"station {shown(element.get('id'))}"
            reader.complain(element, label, "the network has no such station, or it is given twice")
        else:
            _station(element, station, f"{station['id']}/" if qualify else "", reader, draft)
            if station["configurations"] and not element.all("configurations", "configuration"):
                guessed.append(station["id"])
    if guessed:
        draft.caveat(
            f"{reader.name}: no configurations for {name_some(guessed)}; "
            "letting the machines run alone or in parallel, but not in series"
        )
    drives = draft.document.get("drives", [])
    unread = [*root.unread(), *("powerMin" for drive in drives if drive.pop("power_min_kw", 0) > 0)]
    placeholders = [drive for drive in drives if _is_placeholder(drive.get("fuel_coefficients"))]
    for drive in placeholders:
        drive["fuel_coefficients"] = [0.0, 1 / _DRIVE_EFFICIENCY, 0.0]
    if placeholders:
        notify(
            f"the fuel curves of {len(placeholders)} of {len(drives)} drives are placeholders "
            f"({name_some((drive['id'] for drive in placeholders), 3)}); "
            f"using shaft power over a drive efficiency of {_DRIVE_EFFICIENCY}"
        )
    _share_drives(draft)
    return left_out(reader.name, unread)


def _is_placeholder(fuel: list[float] | None) -> bool:
    """A constant 0.01 kW. Where it was fitted, rounding error stands in the other terms."""
    return fuel is not None and abs(fuel[0] - 0.01) < 1e-9 and abs(fuel[1]) + abs(fuel[2]) < 1e-12


def _station(element: Element, station: Row, prefix: str, reader: Reader, draft: Draft) -> None:
    def named(child: Element, key: str = "id") -> str | None:
        return prefix + name if (name := child.get(key)) else None

    own = []
    for child in element.all("compressors", "*"):
        row = _numbers(child, f"machine {shown(named(child))}", _MACHINE, _MACHINE_LISTS, reader)
        row = {
            key: value for key, value in row.items() if value or key not in ("torque_max_knm", "ratio_max")
        }
        kind = _MACHINE_KINDS.get(child.tag, child.tag)
        row |= {"id": named(child), "station": station["id"], "kind": kind, "drive": named(child, "drive")}
        own.append(draft.add("machines", row, reader.place(child))["id"])
    for child in element.all("drives", "*"):
        label = f"drive {shown(named(child))}"
        row = _numbers(child, label, _DRIVE, _DRIVE_LISTS, reader)
        if reader.flag(child, label, "explicit") is False and "fuel_coefficients" in row:
            row["fuel_coefficients"] = _fuel_from_power(row, child, label, reader)
        if "power_max_kw" in row:
            row.setdefault("power_coefficients", [row.pop("power_max_kw")] + [0.0] * 8)
        row |= {"id": named(child), "kind": _DRIVE_KINDS.get(child.tag, child.tag)}
        draft.add("drives", row, reader.place(child))
    station["configurations"] = []
    for child in element.all("configurations", "configuration"):
        stages = sorted(child.all("stage"), key=lambda stage: (stage.get("stageNr") or "").zfill(9))
        members = [[named(machine) for machine in stage.all("compressor")] for stage in stages]
        station["configurations"].append({"id": child.get("confId"), "stages": members})
    if len(own) > 1 and not station["configurations"]:
        for group in _parallel_groups(own):
            name = "+".join(str(machine).removeprefix(prefix) for machine in group)
            station["configurations"].append({"id": name, "stages": [list(group)]})


def _parallel_groups(machines: list[str]) -> list[tuple[str, ...]]:
    sizes = range(1, len(machines) + 1)
    if len(machines) <= _FEW_MACHINES:
        return [group for size in sizes for group in combinations(machines, size)]
    return [*combinations(machines, 1), *(tuple(machines[:size]) for size in sizes[1:])]


def _fuel_from_power(drive: Row, element: Element, label: str, reader: Reader) -> list[float]:
    """Invert a steam turbine's P(F) = b0 + b1·F + b2·F², on the branch where power rises with fuel."""
    b0, b1, b2 = drive["fuel_coefficients"]
    if b2 == 0 and b1 > 0:
        return [-b0 / b1 + 0.0, 1 / b1, 0.0]
    low, high = max(drive.get("power_min_kw", 0.0), 0.0), drive.get("power_max_kw", np.nan)
    with np.errstate(all="ignore"):
        if b2 < 0:
            # The curve has a peak, and no amount of fuel gives more power than that.
            high = drive["power_max_kw"] = min(high, b0 - b1 * b1 / (4 * b2))
        power = np.linspace(low, high, 201)
        fuel = 2 * (power - b0) / (b1 + np.sqrt(np.maximum(b1 * b1 + 4 * b2 * (power - b0), 0.0)))
        fuel[power == b0] = 0.0
    if not (low < high < 1e12 and (np.abs(fuel) < 1e15).all() and fuel[-1] > max(fuel[0], 0)):
        reader.complain(
            element, label, "its power must rise with its fuel, from powerMin to a finite powerMax"
        )
        return [0.0, 1.0, 0.0]
    # The weights even out the relative error, down to a tenth of full load.
    scale = np.maximum(fuel, fuel[-1] / 10)
    fit = np.polynomial.Polynomial.fit(power, fuel, 2, w=1 / scale)
    error = np.max(np.abs(fit(power) - fuel) / scale)
    notify(
        f"{reader.name}: {label} gives power from fuel; using a parabola for fuel from power, "
        f"within {100 * error:.2g}% from {max(low, high / 10):g} to {high:g} kW"
    )
    return [*np.real(fit.convert().coef).tolist(), 0.0, 0.0][:3]


def _share_drives(draft: Draft) -> None:
    """A machine is charged its drive's whole fuel curve, so n machines on one drive each get F(n·P)/n."""
    drive_of = {machine["id"]: machine["drive"] for machine in draft.document.get("machines", ())}
    counts: dict[str | None, set[int]] = {}
    for station in draft.document.get("stations", ()):
        for configuration in station.get("configurations", ()):
            running = Counter(drive_of.get(name) for stage in configuration["stages"] for name in stage)
            for name, count in running.items():
                counts.setdefault(name, set()).add(count)
    uneven, varying = [], []
    for drive in draft.document.get("drives", ()):
        shared_by = counts.get(drive["id"], {1})
        constant, linear, square = drive.get("fuel_coefficients", (0, 0, 0))
        if max(shared_by) > 1 and (constant or square):
            drive["fuel_coefficients"] = [constant / min(shared_by), linear, square * min(shared_by)]
            varying += [drive["id"]] * (len(shared_by) > 1)
            uneven += [drive["id"]] * (len(shared_by) == 1 and square != 0)
    if uneven:
        notify(
            f"the fuel of the shared drives {name_some(uneven)} is exact only "
            "where their machines take equal power"
        )
    if varying:
        notify(
            f"the fuel of the shared drives {name_some(varying)} is exact only where the fewest of their "
            "machines run; with more, the constant part of the fuel curve is counted more than once"
        )


def _numbers(
    element: Element,
    label: str,
    single: dict[str, tuple[str, Units]],
    lists: dict[str, tuple[str, int]],
    reader: Reader,
) -> Row:
    tags = {stem: [f"{stem}_coeff_{i + 1}" for i in range(width)] for stem, (_, width) in lists.items()}
    known = single | {tag: (tag, only()) for group in tags.values() for tag in group}
    row: Row = reader.values(element, label, known)
    for stem, (key, width) in lists.items():
        given = [tag for tag in tags[stem] if tag in row]
        values = [row.pop(tag) for tag in given]
        # A motor's power is a quadratic in speed alone: the first three of a turbine's nine terms.
        is_motor = stem == "power_fun" and element.tag != "gasTurbine" and given == tags[stem][:3]
        if len(given) == width or is_motor:
            row[key] = values + [0.0] * (width - len(given))
        elif given:
            missing = ", ".join(tag for tag in tags[stem] if tag not in given)
            reader.complain(element, label, f"it lacks {missing}")
    return row
