"""From parsed arguments to a network, and to the options of a solve."""

from argparse import Namespace
from collections import defaultdict
from typing import Any

import gasjax
from gasjax._cli.arguments import Measured
from gasjax._errors import InputError
from gasjax._network import units
from gasjax._network.network import Network
from gasjax._network.schema import BY_TABLE, singular
from gasjax._network.values import suggestion
from gasjax._report.measures import AS_TYPED, Measures, checked_choice

_REGULATING = ("stations", "control_valves")
# For each option, the key of its setpoint and the tables that have one.
_SETPOINTS = {
    "pressure": ("pressure_bar", ("nodes",)),
    "ratio": ("ratio", _REGULATING),
    "discharge": ("discharge_bar", _REGULATING),
    "suction": ("suction_bar", _REGULATING),
    "flow": ("flow_kg_s", _REGULATING),
    "mode": ("mode", (*_REGULATING, "valves")),
}
_SEARCH = {
    "objective": "objective",
    "dispatch": "dispatch",
    "hold": "hold",
    "effort": "effort",
    "time_limit": "time_limit_s",
    "gap": "gap",
    "seed": "seed",
    "method": "method",
    "grid_points": "grid_points",
}


def load_network(args: Namespace) -> Network:
    """It also sets `args.measures`, so that a misspelt unit is refused before the solve, not after it."""
    names = ("compressibility", "friction", "nomination", "islands", "mixing")
    net = gasjax.load(
        *args.input, columns=_by_id(args, "column"), **{name: getattr(args, name) for name in names}
    )
    args.measures = Measures(net, AS_TYPED if args.units is None else checked_choice(args.units, net))
    return net


def with_setpoints(net: Network, args: Namespace) -> Network:
    changes: dict[str, dict[str, Any]] = defaultdict(dict)
    problems = []
    for option, (key, tables) in _SETPOINTS.items():
        for name, value in _by_id(args, option).items():
            table = next((table for table in tables if name in net._topology.row_of[table]), None)
            if table is None:
                known = [id_ for table in tables for id_ in net._topology.ids[table]]
                kinds = " or ".join(singular(table) for table in tables)
                problems.append(f"--{option}: there is no {kinds} {name!r}{suggestion(name, known)}")
                continue
            keyword = _attribute(table, key)
            if isinstance(value, Measured):
                quantity = units.split_key(key)[1]
                if not (unit := quantity and units.unit_named(quantity, value.unit)):
                    problems.append(f"--{option} {name}: {units.refusal(quantity, value.unit)}")
                    continue
                keyword, value = units.key_in(keyword, unit), value.number
            changes[keyword][name] = value
            if table != "nodes" and option != "mode" and value is not None:
                # A ratio would be ignored in a file that has the station in bypass. --mode has the last word.
                changes[_attribute(table, "mode")][name] = "active"
    if problems:
        raise InputError(problems)
    return net.replace(**changes)


def search_options(args: Namespace) -> dict[str, Any]:
    """The keywords for `optimize` that were given."""
    options = {keyword: getattr(args, name, None) for name, keyword in _SEARCH.items()}
    options["modes"] = _by_id(args, "mode") or None
    return {keyword: value for keyword, value in options.items() if value is not None}


def setpoint_options(args: Namespace) -> list[str]:
    """The options given that only a simulation reads."""
    return [f"--{option}" for option in _SETPOINTS if option != "mode" and getattr(args, option, None)]


def search_flags(args: Namespace) -> list[str]:
    """The options given that only the optimiser reads."""
    return [f"--{name.replace('_', '-')}" for name in _SEARCH if getattr(args, name, None) is not None]


def _attribute(table: str, key: str) -> str:
    return next(item.name for item in BY_TABLE[table] if item.setpoint and item.key == key)


def _by_id(args: Namespace, option: str) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for name, value in getattr(args, option, ()):
        if given.setdefault(name, value) != value:
            raise InputError(f"--{option} gives {name!r} both {given[name]} and {value}")
    return given
