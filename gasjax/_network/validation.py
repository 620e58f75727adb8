"""Checks on a network's numbers: named faults on the host, one flag inside a compiled program."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from gasjax._errors import name_some, notify
from gasjax._network.schema import ATTRIBUTES, BY_NAME, BY_TABLE, Attribute
from gasjax._network.topology import Topology
from gasjax._network.values import is_traced
from gasjax._physics.pipe import FLOW_EQUATIONS

REMOTE_PRESSURES = {
    "stations": "setpoint_discharge_bar",
    "control_valves": "control_valve_setpoint_discharge_bar",
}
_LIMIT_PAIRS = [
    (attribute, BY_NAME[attribute.name.replace("_min", "_max")])
    for attribute in ATTRIBUTES
    if "_min" in attribute.name and attribute.name.replace("_min", "_max") in BY_NAME
]
_NEEDED_BY_MACHINES = {
    "turbo": ("head_coefficients", "efficiency_coefficients", "surge_coefficients", "choke_coefficients"),
    "piston": ("volume_m3", "efficiency"),
}


def range_problems(attribute: Attribute, topology: Topology, values: Any) -> Iterator[str]:
    valid = np.asarray(attribute.accepts(values))
    for position in () if valid.all() else np.argwhere(~valid):
        where = topology.label(attribute.table, position[0]) if valid.ndim else attribute.table
        value = values[tuple(position)]
        yield f"{where}: {attribute.key} is {value:g}, but must be {attribute.requirement}"


def _rules(topology: Topology, numbers: Mapping[str, Any]) -> Iterator[tuple[str, Any, str]]:
    """(table, which rows break it, cause) for each rule that ties several numbers together."""

    def given(name: str) -> Any:
        return numbers[name] == numbers[name]

    for low, high in _LIMIT_PAIRS:
        if low.name in numbers:
            yield low.table, numbers[low.name] > numbers[high.name], f"{low.key} is above {high.key}"
    for table, attributes in BY_TABLE.items():
        members = [attribute for attribute in attributes if attribute.group and attribute.name in numbers]
        if members:
            keys = ", ".join(attribute.key for attribute in members)
            yield table, sum(1 * given(member.name) for member in members) > 1, f"give only one of {keys}"
    if not topology.count("nodes"):
        return
    no_heat = ~given("calorific_value_mj_kg") & ~given("gas_calorific_value_mj_kg").any(-1, keepdims=True)
    needs_heat = "needs the gas's calorific_value_mj_kg"
    yield "nodes", no_heat & given("injection_mw"), f"injection_mw {needs_heat}"
    has_wobbe_limit = (numbers["wobbe_min_mj_m3"] > 0) | (numbers["wobbe_max_mj_m3"] < np.inf)
    yield "nodes", no_heat & has_wobbe_limit, f"a limit on the Wobbe index {needs_heat}"
    if topology.count("stations"):
        yield "stations", no_heat & (np.array(topology.fuel_node) >= 0), f"fuel_node {needs_heat}"
    if topology.has_velocity_limits:
        unsized = (numbers["pipe_velocity_max_m_s"] < np.inf) & ~given("diameter_mm")
        yield "pipes", unsized, "velocity_max_m_s needs diameter_mm"
    if topology.count("pipes"):
        by_geometry = ~given("resistance")
        complete = given("length_km") & given("diameter_mm")
        needs = "needs a resistance, or length_km and diameter_mm"
        if topology.friction not in FLOW_EQUATIONS:
            complete = complete & (given("roughness_mm") | given("friction_factor"))
            needs = "needs a resistance, or length_km, diameter_mm and roughness_mm (or friction_factor)"
        yield "pipes", by_geometry & ~complete, needs
        yield (
            "pipes",
            numbers["roughness_mm"] >= numbers["diameter_mm"],
            "roughness_mm is not below diameter_mm",
        )
        other_law = (numbers["flow_exponent"] != 1) & by_geometry
        yield "pipes", other_law, "geometry gives a resistance only for flow_exponent 1: give its resistance"
    if topology.count("resistors"):
        fixed = np.array(topology.resistor_is_fixed)
        drag, loss = given("resistor_drag_factor"), given("resistor_pressure_loss_bar")
        valid = (fixed & loss & ~drag) | (~fixed & drag & given("resistor_diameter_mm") & ~loss)
        yield "resistors", ~valid, "needs either drag_factor and diameter_mm, or pressure_loss_bar"
    for table, prefix in (("stations", ""), ("control_valves", "control_valve_")):
        for side in ("inlet", "outlet") if topology.count(table) else ():
            lacking = (numbers[f"{prefix}{side}_drag_factor"] > 0) & ~given(f"{prefix}{side}_diameter_mm")
            yield table, lacking, f"{side}_drag_factor needs {side}_diameter_mm"
    if topology.count("stations"):
        counts = np.array([len(configurations) for configurations in topology.configurations])
        yield "stations", numbers["station_configuration"] >= counts, "it has no such configuration"
    for kind, needed in _NEEDED_BY_MACHINES.items() if topology.count("machines") else ():
        for key in ("speed_min_rpm", "speed_max_rpm", *needed):
            present = given(f"machine_{key}")
            present = present.all(axis=-1) if BY_NAME[f"machine_{key}"].width else present
            yield "machines", (np.array(topology.machine_kind) == kind) & ~present, f"{key} is missing"
    if topology.count("drives"):
        yield "drives", ~given("drive_fuel_coefficients").all(axis=-1), "fuel_coefficients is missing"
        power = given("drive_power_coefficients")
        yield "drives", power.any(axis=-1) & ~power.all(axis=-1), "power_coefficients holds NaN"


def rule_problems(topology: Topology, numbers: Mapping[str, Any]) -> Iterator[str]:
    for table, broken, cause in _rules(topology, numbers):
        for row in broken.nonzero()[0].tolist():
            yield f"{topology.label(table, row)}: {cause}"


def load_problems(topology: Topology, numbers: Mapping[str, Any]) -> Iterator[str]:
    """Faults that involve `injection_kg_s`, for one scenario on the host.

    They are no part of `_rules`, because a scenario may move a load out of a range that its job does not use.
    """
    if not topology.count("nodes"):
        return
    load, energy, low, high = (
        np.asarray(numbers[f"injection_{name}"]) for name in ("kg_s", "mw", "min_kg_s", "max_kg_s")
    )
    in_energy = ~np.isnan(energy)
    for row in np.flatnonzero(in_energy & (load != 0)).tolist():
        yield f"{topology.label('nodes', row)}: give only one of injection_kg_s, injection_mw"
    yield from _entries_without_heat(topology, numbers)
    for side, other, limit, empty in (
        ("min", "max", low, np.isnan(high) & (low > load)),
        ("max", "min", high, np.isnan(low) & (high < load)),
    ):
        for row in np.flatnonzero(empty & ~in_energy).tolist():
            yield (
                f"{topology.label('nodes', row)}: the range is empty: injection_{side}_kg_s is "
                f"{limit[row]:g}, and injection_{other}_kg_s defaults to injection_kg_s, {load[row]:g}"
            )


def _entries_without_heat(topology: Topology, numbers: Mapping[str, Any]) -> Iterator[str]:
    """A mixture has a calorific value only if every gas in it has one."""
    if not topology.mixes_gases or not np.isnan(numbers["calorific_value_mj_kg"]):
        return
    lacks = np.isnan(numbers["gas_calorific_value_mj_kg"])
    has_wobbe_limit = (numbers["wobbe_min_mj_m3"] > 0) | (numbers["wobbe_max_mj_m3"] < np.inf)
    is_needed = topology.has_energy_loads or topology.has_line_fuel or has_wobbe_limit.any()
    may_supply = ~np.isnan(numbers["setpoint_pressure_bar"])
    for name in ("injection_kg_s", "injection_mw", "injection_max_kg_s"):
        may_supply |= numbers[name] > 0
    for row in np.flatnonzero(lacks & may_supply & is_needed & ~lacks.all()).tolist():
        yield (
            f"{topology.label('nodes', row)}: its gas has no calorific value, which injection_mw, fuel_node "
            "and the Wobbe index need: give it a gas, or the network's gas a calorific_value_mj_kg"
        )


def remote_setpoint_problems(topology: Topology, numbers: Mapping[str, Any]) -> Iterator[str]:
    """Faults of `setpoint.node`. Traced pressures count as given."""
    for table, name in REMOTE_PRESSURES.items():
        for row, node in enumerate(topology.setpoint_nodes(table)):
            if node == topology.ends[table][row, 0]:
                yield f"{topology.label(table, row)}: setpoint node is its `from` node: use suction_bar"
            elif (
                node >= 0
                and not is_traced(numbers[name])
                and np.isnan(np.asarray(numbers[name])[..., row]).all()
            ):
                yield f"{topology.label(table, row)}: setpoint node needs the setpoint discharge_bar"


def state_exempt_pipes(topology: Topology, numbers: Mapping[str, Any]) -> None:
    """Whoever names a flow equation expects it in every pipe, so those that keep their own law are named."""
    if topology.friction not in FLOW_EQUATIONS or not topology.count("pipes"):
        return
    exempt = np.zeros(topology.count("pipes"), dtype=bool)
    for values in (numbers["resistance"], numbers["friction_factor"]):
        if not is_traced(values):
            # A pipe that a huge resistance takes out of service has no law to keep.
            exempt |= (np.atleast_2d(values) < 1e25).any(axis=0)
    if exempt.any():
        notify(
            f"{topology.friction} does not apply to pipes with a resistance or a friction_factor, which keep "
            f"the law c·u·|u|: {name_some(np.array(topology.ids['pipes'])[exempt])}"
        )


def problems(topology: Topology, numbers: Mapping[str, Any], names: Iterable[str] | None = None) -> list[str]:
    """Every fault in the numbers of one scenario. `names` limits the range checks."""
    host = {name: np.asarray(values) for name, values in numbers.items()}
    with np.errstate(invalid="ignore"):
        found = [
            text
            for name in (host if names is None else names)
            for text in range_problems(BY_NAME[name], topology, host[name])
        ]
    checks = rule_problems, load_problems, remote_setpoint_problems
    return found + [text for check in checks for text in check(topology, host)]


def is_valid(topology: Topology, numbers: Mapping[str, Any], names: Iterable[str]) -> Any:
    """Whether the rules hold, and `names` are in range: for traced numbers, or by scenario in a batch."""
    single = (item.name for table in ("gas", "network") for item in BY_TABLE[table])
    numbers = {**numbers, **{name: numbers[name][..., None] for name in single}}
    valid: Any = True
    with np.errstate(invalid="ignore"):
        for name in names:
            accepted = BY_NAME[name].accepts(numbers[name])
            valid = valid & accepted.all(axis=(-2, -1) if BY_NAME[name].width else -1)
        for _, broken, _ in _rules(topology, numbers):
            valid = valid & ~broken.any(axis=-1)
    return valid
