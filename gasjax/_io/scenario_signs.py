"""Whether a load in a scenario table is a supply or a demand, where its title is only a node's id."""

import re
from collections.abc import Callable

import numpy as np

from gasjax._errors import name_some, notify
from gasjax._io.scenario_columns import LOADS, NET_DEMAND, Column
from gasjax._io.tables import headers
from gasjax._network import units
from gasjax._network.network import Network
from gasjax._network.unit_names import form
from gasjax._network.values import shown
from gasjax._physics.types import HostValues

_STORAGE_NAME = re.compile(r"storage|speicher|cavern|(?<![a-z])(store|ugs)(?![a-z])")
# Typed loads are rounded, so a row counts as balanced within this share of the gas that it moves.
_BALANCE_TOLERANCE = 5e-3
_HOW_TO_SIGN = "for the opposite, give the node one column for its supply and one for its demand"


def with_signs(
    columns: list[Column], around: list[str], net: Network, sample: Callable[[Column], HostValues], file: str
) -> list[Column]:
    """A node's id stands for its injection. But where the exits' loads are positive, they are demands.

    `around` is the text around the table, and `sample` gives a column's first numbers.
    A ValueError names the nodes for which the sign cannot be told.
    """
    if not any(column.role == "bare" for column in columns):
        return columns
    loads = _LoadColumns(columns, net, sample)
    exits = [column for column in loads.positive if loads.is_exit(column)]
    idle = [column for column in loads.positive if not loads.is_exit(column) and not loads.is_entry(column)]
    said = {
        word for text in around for word in headers.phrase_of(set(headers.tokens(text)) - {"load", "loads"})
    }
    if not loads.are_demands(exits + idle if "demand" in said else exits):
        is_idle_doubtful = not loads.negative and "supply" not in said
        if doubtful := exits or (idle if is_idle_doubtful else []):
            notify(
                f"{file}: the positive loads of {_titles(doubtful)} are read as supplies; "
                f"if they are demands, say so, as in {_as_demand(doubtful[0], net)}"
            )
        return columns
    reason = "the exits' loads are positive" if loads.negative else "no load is negative"
    has_supplies = "supply" in said or any(map(loads.is_entry, loads.positive))
    if idle and has_supplies:
        raise ValueError(
            f"{reason}, and {_titles(idle)} may be a supply or a demand: "
            f"add one of these words to the title, as in {_as_demand(idle[0], net)}"
        )
    # An exit that takes nothing in the first rows still takes gas in the later ones.
    demands = [c for c in loads.bare if c not in loads.negative and (loads.is_exit(c) or c in idle)]
    if demands:
        notify(
            f"{file}: {reason}, so the loads of {_titles(demands)} are read as demands; "
            "for a supply, add that word to the column's title"
        )
    two_way = [column for column in loads.bare if column in loads.negative]
    net_demands = loads.net_demands(two_way, demands, "demand" in said and not has_supplies)
    if net_demands:
        notify(f"{file}: a negative load of {_titles(net_demands)} is read as a supply; {_HOW_TO_SIGN}")
    if injections := [column for column in two_way if column not in net_demands]:
        notify(f"{file}: a negative load of {_titles(injections)} is read as a demand; {_HOW_TO_SIGN}")
    roles = {column: NET_DEMAND if loads.is_storage(column) else "demand" for column in demands}
    roles |= dict.fromkeys(net_demands, NET_DEMAND)
    return [
        column._replace(scale=-1, role=roles[column]) if column in roles else column for column in columns
    ]


class _LoadColumns:
    """The columns whose titles say neither supply nor demand, beside the network's own loads."""

    def __init__(self, columns: list[Column], net: Network, sample: Callable[[Column], HostValues]) -> None:
        self.net = net
        self.own = np.asarray(net.injection_kg_s) + np.nan_to_num(np.asarray(net.injection_mw))
        self.is_held = ~np.isnan(np.asarray(net.setpoint_pressure_bar))
        self.may_turn = (np.asarray(net.injection_min_kg_s) < 0) & (np.asarray(net.injection_max_kg_s) > 0)
        self.numbers = {column: sample(column) for column in columns if column.attribute.name in LOADS}
        self.bare = [column for column in self.numbers if column.role == "bare"]
        self.negative = {
            column
            for column, found in self.numbers.items()
            if column.role in ("", "bare") and (found < 0).any()
        }
        self.positive = [c for c in self.bare if c not in self.negative and (self.numbers[c] > 0).any()]

    def is_exit(self, column: Column) -> bool:
        return bool(self.own[column.row] < 0)

    def is_entry(self, column: Column) -> bool:
        return bool(self.own[column.row] > 0 or self.own[column.row] == 0 and self.is_held[column.row])

    def is_storage(self, column: Column) -> bool:
        """Whether gas may well flow either way there, so that its sign says nothing about the table."""
        name = form(self.net.node_ids[column.row or 0])
        return bool(self.may_turn[column.row] or _STORAGE_NAME.search(name))

    def are_demands(self, positive_exits: list[Column]) -> bool:
        """Whether more exits are positive than negative or, if as many, the larger ones."""
        if not self.negative:
            return bool(positive_exits)
        if self._balance_with([]):
            return False

        def weight(columns: list[Column]) -> tuple[int, float]:
            rows = [column.row for column in columns if not self.is_storage(column)]
            return len(rows), float(np.abs(self.own[rows]).sum())

        return weight(positive_exits) > weight([column for column in self.negative if self.is_exit(column)])

    def net_demands(self, two_way: list[Column], demands: list[Column], is_all_demand: bool) -> list[Column]:
        """Those of `two_way` in which a positive number takes gas out.

        A positive number flows as the node does in the network, unless only the opposite balances the rows.
        """
        usual = [c for c in two_way if self.is_exit(c) or is_all_demand and not self.is_entry(c)]
        opposite = [column for column in two_way if column not in usual]
        if self._balance_with(demands + opposite) and not self._balance_with(demands + usual):
            return opposite
        return usual

    def _balance_with(self, demands: list[Column]) -> bool:
        """Whether the table's own loads cancel in every row, if these columns are demands."""
        if len({(column.unit, len(found)) for column, found in self.numbers.items()}) > 1:
            return False
        turned = set(demands)
        injections = np.array(
            [-found if column in turned else column.scale * found for column, found in self.numbers.items()]
        )
        return bool((abs(injections.sum(axis=0)) <= _BALANCE_TOLERANCE * abs(injections).sum(axis=0)).all())


def _titles(columns: list[Column]) -> str:
    return name_some(column.title for column in columns)


def _as_demand(column: Column, net: Network) -> str:
    unit = column.unit or units.OURS["flow"]
    return shown(f"{net.node_ids[column.row or 0]} demand ({unit.label})")
