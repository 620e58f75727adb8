"""Sheets of supplies and demands, whose rows add up to the load of each node."""

from collections import defaultdict
from math import isclose
from typing import NamedTuple

from gasjax._io.draft import Place, Problems, Row
from gasjax._network import units
from gasjax._network.units import Unit

_LOAD = "injection_kg_s"
_SIDES = ("injection_min_kg_s", "injection_max_kg_s")


class _Amount(NamedTuple):
    value: float
    unit: Unit


def add_to_node(node: Row, rows: list[tuple[Row, Place]], problems: Problems) -> None:
    """Add up the loads of one node's rows, and each side of their ranges. Other keys must agree."""
    label = f"node {node['id']!r}"
    loads = [_take_loads(row) for row, _ in rows]
    try:
        _require_prices(loads, [row for row, _ in rows])
        _add_loads(node, loads)
    except ValueError as error:
        problems.add(rows[-1][1], f"{label}: {error}")
    for row, place in rows:
        for key, value in row.items():
            if node.setdefault(key, value) != value:
                problems.add(place, f"{label}: {key} is given twice")


def _take_loads(row: Row) -> dict[str, _Amount]:
    """Take the load and the sides of its range out of a row."""
    meanings = {name: units.meaning_of(name, (_LOAD, *_SIDES)) for name in row}
    return {found[0]: _Amount(row.pop(name), found[1]) for name, found in meanings.items() if found}


def _require_prices(loads: list[dict[str, _Amount]], rows: list[Row]) -> None:
    """A node has one price, which would come to hold for a flexible load that has none."""
    is_priced = [any(key.startswith("price_") for key in row) for row in rows]
    is_flexible = [not load.keys().isdisjoint(_SIDES) for load in loads]
    if any(is_priced) and any(f and not p for f, p in zip(is_flexible, is_priced, strict=True)):
        raise ValueError("its rows differ in price, but a node has one: give each load a node of its own")


def _add_loads(node: Row, loads: list[dict[str, _Amount]]) -> None:
    own = _take_loads(node)
    total = dict(own)
    parts = list(loads)
    if _LOAD in own and not _repeats(own[_LOAD], loads):
        parts.append({_LOAD: own[_LOAD]})
    for key in (_LOAD, *_SIDES):
        if not any(key in load for load in loads):
            continue
        # A side of the range that a row does not give is its load.
        amounts = [amount for part in parts if (amount := part.get(key, part.get(_LOAD)))]
        total[key] = _sum(amounts)
        if key in _SIDES and key in own and not _is_same(own[key], total[key]):
            raise ValueError(f"{units.key_in(key, own[key].unit)} is given twice")
    node |= {units.key_in(key, unit): value for key, (value, unit) in total.items()}


def _repeats(own: _Amount, loads: list[dict[str, _Amount]]) -> bool:
    """Whether the rows only break down the load that the table of nodes has. If not, one of them is wrong."""
    alike = [load[_LOAD] for load in loads if _LOAD in load and load[_LOAD].value * own.value > 0]
    if alike and not _is_same(own, _sum(alike)):
        raise ValueError("the table of nodes gives it another load than these rows do: keep one of them")
    return bool(alike)


def _sum(amounts: list[_Amount]) -> _Amount:
    """In the first unit. Masses, volumes and energies cannot be added before the gas is known."""
    totals: dict[Unit, float] = defaultdict(float)
    for value, unit in [amount for amount in amounts if amount.value] or amounts[:1]:
        first = next((other for other in totals if units.differ_by_factor(other, unit)), unit)
        totals[first] += value * (unit.factor / first.factor)
    if len(totals) > 1:
        labels = " and ".join(unit.label for unit in totals)
        raise ValueError(f"its loads are in {labels}, which do not add up: give them in one unit")
    ((unit, value),) = totals.items()
    return _Amount(value, unit)


def _is_same(first: _Amount, second: _Amount) -> bool:
    sizes = (amount.value * amount.unit.factor for amount in (first, second))
    return units.differ_by_factor(first.unit, second.unit) and isclose(*sizes, rel_tol=1e-6)
