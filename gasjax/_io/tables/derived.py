"""Columns that the network file does not have, worked into those that it has. Their keys begin with ~."""

from gasjax._io.draft import Row
from gasjax._io.tables import headers, values, words
from gasjax._network.schema import MODE_CODES
from gasjax._network.units import Unit
from gasjax._network.values import shown

Measure = tuple[float, Unit | None]
Measures = dict[str, Measure]

# The setpoint that a word under "Control Mode" names.
_CONTROLS = {
    "outlet": "setpoint_discharge_bar",
    "inlet": "setpoint_suction_bar",
    "ratio": "setpoint_ratio",
    "flow": "setpoint_flow_kg_s",
}


def combine(table: str, row: Row, measures: Measures) -> None:
    """Change one row and its numbers in place. A ValueError says why its cells do not fit together."""
    derived = {key: measures.pop(key) for key in list(measures) if key[0] == "~"}
    kind = row.pop("~type", "")
    control = row.pop("~control", "")
    is_reversible = row.pop("~reversible", False)
    if kind:
        _check_sign(kind, measures)
    if control:
        _set_control(table, control, row, measures)
    if is_reversible:
        row["modes"] = [*row.get("modes", ["active"]), "reverse"]
    if derived:
        _set_load(derived, measures)
        _set_sizes(derived, measures)
        _set_composition(table, derived, row)


def _check_sign(kind: str, measures: Measures) -> None:
    phrase = headers.phrase_of(headers.tokens(kind))
    injects = any(measures.get(key, (0,))[0] > 0 for key in ("injection_kg_s", "injection_mw"))
    if injects and phrase & set(words.EXIT_TYPES.split()) and "supply" not in phrase:
        raise ValueError("its type is an exit, but its injection is positive; call the column Demand")


def _set_control(table: str, control: str, row: Row, measures: Measures) -> None:
    """The cell names a mode, or the one setpoint that is held."""
    if (mode := values.word(control)) in MODE_CODES[table]:
        if row.setdefault("setpoint_mode", mode) != mode:
            raise ValueError(f"its control mode is {mode}, but its mode is {row['setpoint_mode']}")
        return
    named = [_CONTROLS[word] for word in headers.phrase_of(headers.tokens(control)) if word in _CONTROLS]
    if len(named) != 1:
        choices = "discharge pressure, suction pressure, ratio, flow, bypass or closed"
        raise ValueError(f"its control mode is {shown(control)}, but must be {choices}")
    if named[0] not in measures:
        raise ValueError(f"its control mode is {shown(control)}, so it needs {named[0]}")
    for key in set(_CONTROLS.values()) - set(named):
        measures.pop(key, None)


def _set_load(derived: Measures, measures: Measures) -> None:
    loads = [derived[key] for key in ("~supply_kg_s", "~demand_kg_s") if key in derived and derived[key][0]]
    if not loads:
        return
    if len({unit for _, unit in loads}) > 1 or measures.keys() & {"injection_kg_s", "injection_mw"}:
        raise ValueError("it has several loads; give one, or a supply and a demand in the same unit")
    measures["injection_kg_s"] = sum(value for value, _ in loads), loads[0][1]


def _set_sizes(derived: Measures, measures: Measures) -> None:
    if "~outer_diameter_mm" in derived and "~wall_mm" in derived:
        outer, unit = derived["~outer_diameter_mm"]
        wall, wall_unit = derived["~wall_mm"]
        wall *= wall_unit.factor / unit.factor if unit and wall_unit else 1
        measures["diameter_mm"] = outer - 2 * wall, unit
    if "~capacity" in derived:
        capacity, unit = derived["~capacity"]
        measures.setdefault("flow_min_kg_s", (0.0 - capacity, unit))


def _set_composition(table: str, derived: Measures, row: Row) -> None:
    shares = {
        key[1:].removesuffix("_share"): found for key, found in derived.items() if key.endswith("_share")
    }
    if not shares:
        return
    if row.keys() & {"gas", "composition"}:
        raise ValueError("the gas is given both in one cell and by its components")
    fractions = {name: value * (unit.factor if unit else 1) for name, (value, unit) in shares.items()}
    # Shares that add up to far more than 1 are in percent, whether or not the header says so.
    if sum(fractions.values()) > 5 and all(not unit or unit.factor == 1 for _, unit in shares.values()):
        fractions = {name: value / 100 for name, value in fractions.items()}
    row["gas" if table == "nodes" else "composition"] = fractions
