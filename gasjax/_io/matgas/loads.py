"""Receipts, deliveries and transfers as the loads, ranges and prices of their junctions."""

from collections import defaultdict
from typing import NamedTuple

from gasjax._errors import name_some, notify
from gasjax._io import slack
from gasjax._io.draft import Draft, Row
from gasjax._io.matgas.rows import UNLIMITED, Values

# For each table, the stem of its columns and the sign of the injection.
TABLES = {"receipt": ("injection", 1), "delivery": ("withdrawal", -1), "transfer": ("withdrawal", -1)}


class Load(NamedTuple):
    """As injections, in kg/s. A load that is not dispatchable has a range of one point."""

    nominal: float
    low: float
    high: float
    offer: float  # the price of a kg that is fed in
    bid: float  # the price of a kg that is taken out
    can_balance: bool

    def priced_amounts(self) -> list[tuple[float, float]]:
        """How much it can feed in and take out, each with its price."""
        sides = (min(self.high, UNLIMITED), self.offer), (min(-self.low, UNLIMITED), self.bid)
        return [(amount, price) for amount, price in sides if amount > 0]


def load_of(get: Values, table: str, per_kg_s: float) -> Load:
    """A file's prices are for its own unit of flow, of which `per_kg_s` make 1 kg/s."""
    stem, sign = TABLES[table]
    low = high = nominal = sign * get(f"{stem}_nominal") / per_kg_s
    is_dispatchable = bool(get("is_dispatchable", 0))
    if is_dispatchable:
        low, high = (sign * get(f"{stem}_{side}") / per_kg_s + 0.0 for side in ("min", "max")[::sign])
        if low > high:
            get.complain(f"{stem}_min is above {stem}_max")
    prices = [get(key) * per_kg_s for key in ("offer_price", "bid_price") if get.has_number(key)] or [0.0]
    return Load(nominal, low, high, prices[0], prices[-1], is_dispatchable and table == "receipt")


def apply(loads: list[tuple[Row, Load]], draft: Draft) -> None:
    at: dict[str, list[Load]] = defaultdict(list)
    for node, load in loads:
        node["injection_kg_s"] += load.nominal
        at[node["id"]].append(load)
    nodes, averaged, flexible = draft.document.get("nodes", ()), [], {}
    for node in nodes:
        own = at.get(node["id"], [])
        if any((load.low, load.high) != (load.nominal, load.nominal) for load in own):
            node["injection_min_kg_s"] = sum(load.low for load in own)
            node["injection_max_kg_s"] = sum(load.high for load in own)
        # Only the prices of what can be chosen bear on a plan.
        chosen = [load for load in own if load.low < load.high]
        amounts = [pair for load in chosen or own for pair in load.priced_amounts()]
        if len({price for _, price in amounts}) > 1:
            total = sum(amount for amount, _ in amounts)
            node["price_per_kg"] = sum(amount / total * price for amount, price in amounts)
            averaged += [node["id"]] * bool(chosen)
        elif amounts:
            node["price_per_kg"] = amounts[0][1]
        flexible[node["id"]] = sum(min(load.high, UNLIMITED) for load in own if load.can_balance)
    if averaged:
        notify(
            f"{draft.source}: a junction has one price, so those at {name_some(averaged)} are averaged by "
            'amount; this bears only on objective="cost"'
        )
    held = {node["id"] for node in nodes if "setpoint" in node}
    if added := slack.balance(draft.document, held, flexible):
        where = f"junction {name_some(added)} by {sum(added.values()):+.6g} kg/s"
        text = f"{draft.source}: the nominal loads do not balance; changing the supply at {where}"
        if len(added.keys() - held) > 1:
            draft.caveat(f"{text}, shared by injection_max unless optimize has dispatch=True (--dispatch)")
        else:
            notify(text)
