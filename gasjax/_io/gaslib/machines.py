"""The .cs file: machines, their drives, and the configurations of each station."""

import re
from collections import Counter

from gasjax._errors import name_some, notify
from gasjax._io.draft import Draft, Row
from gasjax._io.gaslib.elements import Element, Reader, Units, only, parse
from gasjax._io.sources import Source
from gasjax._network.values import shown

_DRIVE_EFFICIENCY = 0.35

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
    "operatingVolume": ("volume_m3", only("m_cube")),
    "maximalTorque": ("torque_max_knm", only("kNm")),
    "maximalCompressionRatio": ("ratio_max", only()),
    "adiabaticEfficiency": ("efficiency", only()),
}
_POWER: Units = {"kW": (1.0, 0.0), "W": (1e-3, 0.0), "MW": (1e3, 0.0)}
_DRIVE = {"powerMax": ("power_max_kw", _POWER)}
_UNUSED = re.compile(r"\w+Measurements|efficiencyOfChokeline|additionalReductionVolFlow")


def read(source: Source, draft: Draft) -> None:
    reader = Reader(source, draft.problems)
    root = parse(source, "compressorStations")
    stations = {row["id"]: row for row in draft.document.get("stations", ())}
    uses = Counter(
        (group, element.get("id"))
        for group in ("compressors", "drives")
        for element in root.all("compressorStation", group, "*")
    )
    # Ids need only be unique within a station. If any is used again, all get their station's in front.
    qualify = max(uses.values(), default=1) > 1
    for element in root.all("compressorStation"):
        station = stations.pop(element.get("id"), None)
        if station is None:
            label = f"station {shown(element.get('id'))}"
            reader.complain(element, label, "the network has no such station, or it is given twice")
        else:
            _station(element, station, f"{station['id']}/" if qualify else "", reader, draft)
    reader.state_unknown()
    drives = draft.document.get("drives", [])
    placeholders = [drive for drive in drives if _is_placeholder(drive.get("fuel_coefficients"))]
    for drive in placeholders:
        drive["fuel_coefficients"] = [0.0, 1 / _DRIVE_EFFICIENCY, 0.0]
    if placeholders:
        notify(
            f"the fuel curves of {len(placeholders)} of {len(drives)} drives are placeholders "
            f"({name_some((drive['id'] for drive in placeholders), 3)}); "
            f"using shaft power over a drive efficiency of {_DRIVE_EFFICIENCY}"
        )


def _is_placeholder(fuel: list[float] | None) -> bool:
    """A constant 0.01 kW. Where it was fitted, rounding error stands in the other terms."""
    return fuel is not None and abs(fuel[0] - 0.01) < 1e-9 and abs(fuel[1]) + abs(fuel[2]) < 1e-12


def _station(element: Element, station: Row, prefix: str, reader: Reader, draft: Draft) -> None:
    def named(child: Element, key: str = "id") -> str | None:
        return prefix + name if (name := child.get(key)) else None

    for child in element.all("compressors", "*"):
        row = _numbers(child, f"machine {shown(named(child))}", _MACHINE, _MACHINE_LISTS, reader)
        row = {
            key: value for key, value in row.items() if value or key not in ("torque_max_knm", "ratio_max")
        }
        kind = _MACHINE_KINDS.get(child.tag, child.tag)
        row |= {"id": named(child), "station": station["id"], "kind": kind, "drive": named(child, "drive")}
        draft.add("machines", row, reader.place(child))
    for child in element.all("drives", "*"):
        row = _numbers(child, f"drive {shown(named(child))}", _DRIVE, _DRIVE_LISTS, reader)
        if "power_max_kw" in row:
            row.setdefault("power_coefficients", [row.pop("power_max_kw")] + [0.0] * 8)
        row |= {"id": named(child), "kind": _DRIVE_KINDS.get(child.tag, child.tag)}
        draft.add("drives", row, reader.place(child))
    station["configurations"] = []
    for child in element.all("configurations", "configuration"):
        stages = sorted(child.all("stage"), key=lambda stage: (stage.get("stageNr") or "").zfill(9))
        members = [[named(machine) for machine in stage.all("compressor")] for stage in stages]
        station["configurations"].append({"id": child.get("confId"), "stages": members})


def _numbers(
    element: Element,
    label: str,
    single: dict[str, tuple[str, Units]],
    lists: dict[str, tuple[str, int]],
    reader: Reader,
) -> Row:
    tags = {stem: [f"{stem}_coeff_{i + 1}" for i in range(width)] for stem, (_, width) in lists.items()}
    known = single | {tag: (tag, only()) for group in tags.values() for tag in group}
    row: Row = reader.values(element, label, known, _UNUSED)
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
