"""What a map shows of a network or a result. The picture and the explorable map both draw it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize

from gasjax._errors import InputError, name_some
from gasjax._model.check import Violation
from gasjax._network.arrays import loads_kg_s
from gasjax._network.network import Network
from gasjax._network.schema import ARC_TABLES, BY_TABLE, MODE_CODES
from gasjax._network.values import shown, suggestion
from gasjax._physics.types import HostValues
from gasjax._report.columns import columns_of
from gasjax._report.measures import Measures
from gasjax._report.plots.canvas import INK, ORANGE, PALE
from gasjax._report.results import Plan, Result
from gasjax._report.sensitivity import Sensitivities, sensitivities
from gasjax._report.shares import largest_shares

_MOST_SHARES = 12
# The fill of a station's or valve's marker, by its mode.
FILLS = {
    "active": ORANGE,
    "reverse": "#7b3294",
    "bypass": "white",
    "open": "white",
    "closed": INK,
    None: PALE,
}
BINDING = "#c51b8a"

# Without their palest ends, which vanish on white.
_PRESSURE = ListedColormap(colormaps["viridis"](np.linspace(0, 0.93, 256))).with_extremes(bad=PALE)
_OTHER = ListedColormap(colormaps["plasma"](np.linspace(0, 0.88, 256))).with_extremes(bad=PALE)


class Colouring(NamedTuple):
    """A value for each node, in the units that the title names. NaN is drawn pale."""

    values: HostValues
    title: str

    @property
    def cmap(self) -> Any:
        return _PRESSURE if self.title.startswith("pressure,") else _OTHER

    @property
    def norm(self) -> Normalize:
        known = self.values[np.isfinite(self.values)] if np.isfinite(self.values).any() else np.zeros(1)
        # Equal values would otherwise spread their rounding errors over the whole scale.
        largest = np.abs(known).max()
        pad = max(0.01 * largest, 0.5 * (largest < 1e-6)) if np.ptp(known) < 1e-6 * max(largest, 1) else 0.0
        return Normalize(known.min() - pad, known.max() + pad)


class Scene:
    """Arrays over arcs follow `all_ends`. Without a result, there are no flows, modes or limits."""

    def __init__(self, net: Network, result: Result | None, measures: Measures) -> None:
        self.net, self.result, self.measures = net, result, measures
        self.injection = np.nan_to_num(loads_kg_s(net) if result is None else result.injection_kg_s)
        self.is_loaded = np.abs(self.injection) > 1e-9 * np.abs(self.injection).max()
        may_supply = np.asarray(net.injection_max_kg_s) > 0
        if result is None and self.injection.sum() < -1e-3 * np.abs(self.injection).sum():
            # The nodes that hold a pressure will supply what is missing.
            may_supply |= ~np.isnan(np.asarray(net.setpoint_pressure_bar))
        self.is_supply = np.where(self.is_loaded, self.injection > 0, may_supply)
        flags = [np.asarray(getattr(net, f"{table[:-1]}_in_service")) for table in ARC_TABLES]
        self.is_out = np.concatenate(flags) == 0
        self.flows = np.zeros(len(self.is_out))
        self.modes = {table: np.full(net._topology.count(table), None) for table in ARC_TABLES}
        self.broken: list[Violation] = []
        self.binding: list[Violation] = []
        if result is not None:
            self.flows = np.nan_to_num(np.concatenate([result._flows(table) for table in ARC_TABLES]))
            self.modes |= {table: columns_of(result, table)["mode"] for table in MODE_CODES}
            self.mark(result._broken, result._binding if isinstance(result, Plan) else ())
        self.is_closed = (np.concatenate(list(self.modes.values())) == "closed") & ~self.is_out

    def mark(self, broken: Iterable[Violation], binding: Iterable[Violation]) -> None:
        """The worst come first. A decision has no place on a map."""
        tables = ("nodes", *ARC_TABLES, "machines")
        self.broken, self.binding = (
            sorted((limit for limit in limits if limit.table in tables), key=lambda limit: -limit.excess)
            for limits in (broken, binding)
        )

    def node_columns(self, found: Sensitivities | None = None) -> dict[str, HostValues]:
        """The result's numbers for each node in our units, then those of its sensitivities."""
        if self.result is None:
            return {}
        columns = columns_of(self.result, "nodes")
        columns["pressure_margin_bar"] = self.result.pressure_bar - np.asarray(self.net.pressure_min_bar)
        if found is not None and "nodes" in found._ours:
            frame = found._ours["nodes"].reindex(self.net.node_ids)
            columns |= {key: frame[key].to_numpy() for key in frame}
        return {key: values for key, values in columns.items() if values.dtype.kind == "f"}

    def supply_shares(self) -> dict[str, Colouring]:
        found = {} if self.result is None else largest_shares(self.result, _MOST_SHARES)
        return {entry: Colouring(share, f"share of the gas from {entry}") for entry, share in found.items()}

    def by_key(self, key: str, values: HostValues) -> Colouring:
        return Colouring(self.measures.convert(key, values, "nodes"), self.measures.title(key))

    def colouring(self, color: Any, found: Sensitivities | None = None) -> Colouring:
        """`color` names a column or an attribute of the nodes, or gives values that are drawn as they are."""
        if not isinstance(color, str):
            return Colouring(self._by_node(color), str(getattr(color, "name", None) or ""))
        if color.partition(":")[0] == "supply_share" and self.result is not None:
            return self._supply_share(self.result, color.partition(":")[2])
        if color.startswith("marginal") and found is None and isinstance(self.result, Plan):
            found = sensitivities(self.result)
        numbers = (item.name for item in BY_TABLE["nodes"] if item.kind == "number")
        columns = {name: np.asarray(getattr(self.net, name)) for name in numbers} | self.node_columns(found)
        for key, values in columns.items():
            if color in (key, self.measures.key(key)):
                return self.by_key(key, np.where(np.isfinite(values), values, np.nan))
        hint = suggestion(color, columns) or f"; choose from {', '.join(columns)}"
        raise InputError(f"color: the nodes have no column {color!r}{hint}")

    def _supply_share(self, result: Result, entry: str) -> Colouring:
        """By default that of the largest entry."""
        shares, entry = result.supply_share, entry or self.net.node_ids[np.argmax(self.injection)]
        if entry not in shares:
            raise InputError(
                f"color: no gas enters at {entry!r}; the entries are {name_some(shares) or 'none'}"
            )
        return Colouring(shares[entry].to_numpy(), f"share of the gas from {entry}")

    def _by_node(self, given: Any) -> HostValues:
        row_of = self.net._topology.row_of["nodes"]
        problem = f"color must be a column's name, or numbers by node id or for all {len(row_of)} nodes"
        if isinstance(given, Mapping) or (hasattr(given, "items") and np.ndim(given) == 1):
            by_id = {str(id_): value for id_, value in given.items()}
            if unknown := [id_ for id_ in by_id if id_ not in row_of]:
                raise InputError(
                    f"color: there is no node {name_some(unknown)}{suggestion(unknown[0], row_of)}"
                )
            given = [by_id.get(id_, np.nan) for id_ in row_of]
        try:
            values = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{problem}, not {shown(given)}") from None
        if values.shape != (len(row_of),):
            raise InputError(f"{problem}, not an array of shape {values.shape}")
        return np.where(np.isfinite(values), values, np.nan)
