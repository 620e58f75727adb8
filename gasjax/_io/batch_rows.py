"""Results as a table with one row for each scenario, and a column for each output and element."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gasjax._errors import InputError
from gasjax._model.outputs import MIXTURE_NAMES, SOURCES
from gasjax._model.solution import NOT_SOLVED, STATUS_NAMES
from gasjax._network.schema import ARC_TABLES, MODE_CODES
from gasjax._network.values import suggestion
from gasjax._report.columns import columns_of
from gasjax._report.measures import Measures
from gasjax._report.results import Result
from gasjax._report.status import causes

_OF_A_PLAN = ("objective", "objective_bound", "cost_per_h")
# For each output: the table whose rows it runs over, if any, and its type.
_OUTPUTS: dict[str, tuple[str | None, pa.DataType]] = {
    "fuel_kw": (None, pa.float64()),
    "lower_bound_kw": (None, pa.float64()),
    **dict.fromkeys(_OF_A_PLAN, (None, pa.float64())),
    "within_limits": (None, pa.bool_()),
    "pressure_bar": ("nodes", pa.float64()),
    "injection_kg_s": ("nodes", pa.float64()),
    **dict.fromkeys(MIXTURE_NAMES, ("nodes", pa.float64())),
    **{f"{table[:-1]}_flow_kg_s": (table, pa.float64()) for table in ARC_TABLES},
    "station_power_kw": ("stations", pa.float64()),
    "station_fuel_kw": ("stations", pa.float64()),
    "station_ratio": ("stations", pa.float64()),
    **{f"{table[:-1]}_mode": (table, pa.string()) for table in MODE_CODES},
    "station_configuration": ("stations", pa.string()),
    "pipe_velocity_m_s": ("pipes", pa.float64()),
    "pipe_pressure_drop_bar": ("pipes", pa.float64()),
    "pipe_line_pack_kg": ("pipes", pa.float64()),
    "line_pack_kg": (None, pa.float64()),
}
_ON_REQUEST = ("pipe_velocity_m_s", "pipe_pressure_drop_bar", "pipe_line_pack_kg", "line_pack_kg")
_ONLY_FOR = {"lower_bound_kw": "optimize", "within_limits": "simulate"} | dict.fromkeys(
    _OF_A_PLAN, "optimize"
)
_ALWAYS = ("scenario", "status", "message", "ok")


def chosen_outputs(
    measures: Measures, job: str, wanted: Sequence[str] | None, objective: str = "fuel"
) -> tuple[str, ...]:
    offered = [name for name in _OUTPUTS if _ONLY_FOR.get(name, job) == job]
    if wanted is None:
        # A simulation's modes are its inputs.
        left_out = [name for name in offered if job == "simulate" and _OUTPUTS[name][1] == pa.string()]
        left_out += [] if measures.net._topology.mixes_gases else MIXTURE_NAMES
        left_out += [] if measures.net.machine_ids else ["station_configuration"]
        left_out += _OF_A_PLAN if objective == "fuel" else ["lower_bound_kw"]
        return tuple(name for name in offered if name not in (*left_out, *_ON_REQUEST))
    ours = {measures.key(name): name for name in offered}
    wanted = [ours.get(name, name) for name in wanted]
    listing = f"; choose from {', '.join(offered)}"
    unknown = [
        f"--outputs: {job} has no {name!r}{suggestion(name, offered) or listing}"
        for name in wanted
        if name not in (*offered, *_ALWAYS)
    ]
    if unknown:
        raise InputError(unknown)
    return tuple(name for name in dict.fromkeys(wanted) if name in offered)


def needed_from_solver(outputs: tuple[str, ...]) -> tuple[str, ...] | None:
    """The `outputs=` that suffices; None for the whole result."""
    return (*outputs, "status") if SOURCES.keys() >= set(outputs) else None


def table_of(
    measures: Measures,
    outputs: tuple[str, ...],
    scenarios: pa.Array,
    result: Result | None,
    errors: dict[int, str],
) -> pa.Table:
    """A scenario with an error, such as an unreadable row, is not solved whatever `result` says."""
    topology, count = measures.net._topology, len(scenarios)
    codes, messages = np.full(count, NOT_SOLVED), np.full(count, "", dtype=object)
    missing = np.ones(count, dtype=bool)
    if result is not None:
        # The scenarios may differ in the gas or the heights that units depend on.
        measures = Measures(result._source, measures.choice, topology.typed_units, result)
        codes[:] = np.asarray(result._solution.status)
        messages[:] = causes(result._solution) if result._is_batch else result._message_in(measures)
        missing[:] = np.logical_not(result.ok)
    for row, message in errors.items():
        codes[row], messages[row], missing[row] = NOT_SOLVED, message, True
    columns = {
        "scenario": scenarios,
        "status": pa.array(STATUS_NAMES).take(codes),
        "message": pa.array(messages, pa.string()),
    }
    for output in outputs:
        table, kind = _OUTPUTS[output]
        key = measures.key(output)
        names = [f"{key}:{id_}" for id_ in topology.ids[table]] if table else [key]
        if result is None or missing.all() or not names:
            columns |= dict.fromkeys(names, pa.nulls(count, kind))
            continue
        found = measures.convert(output, _values(result, output), table)
        by_column = _transposed(np.reshape(found, (count, len(names))))
        for name, values in zip(names, by_column, strict=True):
            blank = missing | np.isnan(values) if kind == pa.float64() else missing
            columns[name] = pa.array(values, kind, mask=blank if blank.any() else None)
    return pa.table(columns)


def _values(result: Result, output: str) -> Any:
    table = _OUTPUTS[output][0]
    if output == "within_limits":
        return result.within_limits
    if output in SOURCES or table is None:
        return getattr(result, output)
    return columns_of(result, table)[output.rpartition("_")[2]]


def _transposed(values: np.ndarray, rows_at_once: int = 512) -> np.ndarray:
    """In strips that fit the cache, which is several times quicker than all at once."""
    turned = np.empty(values.shape[::-1], values.dtype)
    for start in range(0, len(values), rows_at_once):
        turned[:, start : start + rows_at_once] = values[start : start + rows_at_once].T
    return turned
