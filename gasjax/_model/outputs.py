"""`outputs=`: which arrays of a solution a result keeps."""

from collections.abc import Iterable

from gasjax._errors import InputError
from gasjax._model.solution import Solution
from gasjax._network.values import suggestion

MIXTURE_SOURCES = ("pressure_bar", "injection_kg_s", "arc_flow_kg_s", "link_flow_kg_s", "link_mode")
MIXTURE_NAMES = ("molar_mass_kg_kmol", "calorific_value_mj_kg", "wobbe_mj_m3", "hydrogen_mole_fraction")
# The fields of a `Solution` behind each array of a result.
SOURCES: dict[str, tuple[str, ...]] = {
    "pressure_bar": ("pressure_bar",),
    "squared_pressure_bar2": ("pressure_bar",),
    "injection_kg_s": ("injection_kg_s",),
    "pipe_flow_kg_s": ("arc_flow_kg_s",),
    "short_pipe_flow_kg_s": ("arc_flow_kg_s",),
    "resistor_flow_kg_s": ("arc_flow_kg_s", "link_flow_kg_s"),
    "station_flow_kg_s": ("link_flow_kg_s",),
    "valve_flow_kg_s": ("link_flow_kg_s",),
    "control_valve_flow_kg_s": ("link_flow_kg_s",),
    "pipe_velocity_m_s": ("pressure_bar", "arc_flow_kg_s"),
    "pipe_pressure_drop_bar": ("pressure_bar",),
    "pipe_line_pack_kg": ("pressure_bar",),
    "line_pack_kg": ("pressure_bar",),
    "station_power_kw": ("station_power_kw",),
    "station_fuel_kw": ("station_fuel_kw",),
    "fuel_kw": ("station_fuel_kw",),
    **dict.fromkeys(MIXTURE_NAMES, MIXTURE_SOURCES),
    "lower_bound_kw": (),
    "objective": ("injection_kg_s", "station_fuel_kw"),
    "objective_bound": (),
    "cost_per_h": ("injection_kg_s", "station_fuel_kw"),
    # The limits are checked on demand, and bear on every field.
    "limit_excess": Solution._fields,
    "within_limits": Solution._fields,
    "status": (),
    "ok": (),
}


def checked(outputs: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """The names in a fixed order, so that they can be a static argument."""
    if outputs is None:
        return None
    if not isinstance(outputs, Iterable):
        raise InputError(f"outputs must be a list of names, from {', '.join(SOURCES)}")
    names = [outputs] if isinstance(outputs, str) else [str(name) for name in outputs]
    unknown = [
        f"unknown output {name!r}{suggestion(name, SOURCES) or '; choose from ' + ', '.join(SOURCES)}"
        for name in names
        if name not in SOURCES
    ]
    if unknown:
        raise InputError(unknown)
    return tuple(sorted(set(names)))


def with_mixture_kept(names: tuple[str, ...] | None, mixes_gases: bool) -> tuple[str, ...] | None:
    """Where gases differ, a velocity, a line pack and the volume of a flow depend on the mixture."""
    if names and mixes_gases and any(name.endswith(("_m_s", "_kg", "_kg_s")) for name in names):
        return checked((*names, MIXTURE_NAMES[0]))
    return names


def select(solution: Solution, outputs: str | Iterable[str] | None) -> Solution:
    """Drop what was not asked for. Inside `jit`, the compiler then drops the work behind it too."""
    names = checked(outputs)
    if names is None:
        return solution
    kept = {"status", "cause", *(field for name in names for field in SOURCES[name])}
    return Solution._make(value if field in kept else None for field, value in solution._asdict().items())
