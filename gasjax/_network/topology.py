"""The static part of a network: ids, connections and the choice of laws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gasjax._network.schema import ARC_TABLES, TABLES, singular
from gasjax._physics.pipe import PipeLaw
from gasjax._physics.types import HostIndex

T = TypeVar("T")


class Configuration(NamedTuple):
    """Stages in series, each a tuple of the indices of its parallel machines."""

    id: str
    stages: tuple[tuple[int, ...], ...]


class Requirement(NamedTuple):
    """What one option of a decision asks of one valve, control valve or station."""

    table: str
    row: int
    modes: int  # a sum of 2**code
    direction: int  # 1 forward, -1 backward, 0 either


class Option(NamedTuple):
    id: str
    requirements: tuple[Requirement, ...]


class Decision(NamedTuple):
    """A plan must meet all the requirements of at least one option."""

    id: str
    options: tuple[Option, ...]


class ArcSet(NamedTuple):
    """Rows of several tables, laid end to end."""

    tail: HostIndex
    head: HostIndex
    rows: dict[str, HostIndex]  # which rows of each table
    span: dict[str, slice]  # and where they lie in the set

    @property
    def size(self) -> int:
        return len(self.tail)

    def element(self, position: int) -> tuple[str, int]:
        """The table and row at a position."""
        table = next(table for table, span in self.span.items() if span.start <= position < span.stop)
        return table, int(self.rows[table][position - self.span[table].start])


# Released versions pickled these fields by position.
_PICKLED_FIRST = """name table_ids table_ends resistor_is_fixed machine_station machine_kind machine_drive
    drive_kind configurations decisions gas_law friction pipe_law is_quadratic has_link_drag"""
_PICKLED_SECOND = """name gas_law friction islands pipe_law table_ids table_ends resistor_is_fixed
    machine_station machine_kind machine_drive drive_kind configurations decisions setpoint_node fuel_node
    is_quadratic has_link_drag has_velocity_limits has_energy_loads mixes_gases has_quality_limits
    question"""
PICKLED_QUESTION = "the question of a released plan, which its topology carried"


class _OpensReleasedPickles(type):
    """Only the pickles of released versions call `Topology` with positional arguments."""

    def __call__(cls, *pickled: Any, **named: Any) -> Any:
        if not pickled:
            return super().__call__(**named)
        if len(pickled) == len(_PICKLED_FIRST.split()):
            named = dict(zip(_PICKLED_FIRST.split(), pickled, strict=True))
            count = dict(zip(TABLES, map(len, named["table_ids"]), strict=True))
            named["islands"] = "fail"
            named["fuel_node"] = (-1,) * count["stations"]
            named["setpoint_node"] = (-1,) * (count["stations"] + count["control_valves"])
        else:
            named = dict(zip(_PICKLED_SECOND.split(), pickled, strict=True))
        question = named.pop("question", None)
        topology = super().__call__(**named)
        topology.derived[PICKLED_QUESTION] = question
        return topology


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Topology(metaclass=_OpensReleasedPickles):
    """Equal topologies share compiled programs, so the hash is by value, and kept."""

    name: str
    gas_law: str
    friction: str
    islands: str  # one of ISLAND_RULES
    pipe_law: PipeLaw | None = None
    table_ids: tuple[tuple[str, ...], ...] = ((),) * len(TABLES)  # in the order of TABLES
    table_ends: tuple[tuple[tuple[int, int], ...], ...] = ((),) * len(
        ARC_TABLES
    )  # in the order of ARC_TABLES
    resistor_is_fixed: tuple[bool, ...] = ()
    machine_station: tuple[int, ...] = ()
    machine_kind: tuple[str, ...] = ()
    machine_drive: tuple[int, ...] = ()
    drive_kind: tuple[str, ...] = ()
    configurations: tuple[tuple[Configuration, ...], ...] = ()  # for each station; none if it is simple
    decisions: tuple[Decision, ...] = ()
    # Node indices, or -1 for none.
    setpoint_node: tuple[int, ...] = ()  # for stations, then control valves: where `discharge_bar` is held
    fuel_node: tuple[int, ...] = ()  # for each station: where its fuel leaves the network
    # These flags spare a network the cost of features that it does not use.
    is_quadratic: bool = True
    has_link_drag: bool = False
    has_velocity_limits: bool = False
    has_energy_loads: bool = False
    mixes_gases: bool = False
    has_quality_limits: bool = False
    # What a reader needs to apply further scenarios of its format. It is neither compared nor saved.
    origin: Any = None
    # For each quantity, the name of the unit that the input had. It is not compared either.
    typed_units: Mapping[str, str] = field(default_factory=dict)
    # What a reader left out or guessed that could allow a plan. It is neither compared nor saved.
    caveats: tuple[str, ...] = ()
    # The files that it was read from, which the report names. It is neither compared nor saved.
    source: str = ""

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        compared = (
            item.name
            for item in fields(self)
            if item.name not in ("origin", "typed_units", "caveats", "source")
        )
        return tuple(getattr(self, name) for name in compared)

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Topology) and self._key == other._key)

    def __reduce__(self) -> tuple[Any, ...]:
        # Hashes of text differ from process to process, so nothing cached may travel.
        saved = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "origin"}
        return _unpickled, (saved,)

    def __repr__(self) -> str:
        return f"Topology({self.name!r})"

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """What `once_per_topology` keeps, by the function that built it."""
        return {}

    @cached_property
    def ids(self) -> dict[str, tuple[str, ...]]:
        return dict(zip(TABLES, self.table_ids, strict=True))

    @cached_property
    def row_of(self) -> dict[str, dict[str, int]]:
        return {table: {name: row for row, name in enumerate(ids)} for table, ids in self.ids.items()}

    @cached_property
    def ends(self) -> dict[str, HostIndex]:
        """For each arc table, the (from, to) node indices of its rows."""
        pairs = zip(ARC_TABLES, self.table_ends, strict=True)
        return {table: np.array(ends, dtype=np.int64).reshape(-1, 2) for table, ends in pairs}

    @cached_property
    def arcs(self) -> ArcSet:
        """The passive arcs, which obey a flow law: pipes, short pipes, drag resistors."""
        return self._arc_set(("pipes", "short_pipes", "resistors"), fixed_loss=False)

    @cached_property
    def links(self) -> ArcSet:
        """The arcs that have modes: stations, control valves, valves, fixed-loss resistors."""
        return self._arc_set(("stations", "control_valves", "valves", "resistors"), fixed_loss=True)

    def typed_in(self, units: Mapping[str, str]) -> "Topology":
        """An equal topology that also has these typed units, for the quantities that had none."""
        new = tuple(sorted(item for item in units.items() if item[0] not in self.typed_units))
        if not new:
            return self
        # The twin is kept, so that a loop of calls finds what was derived from it in the first.
        twins = self.derived.setdefault(Topology.typed_in, {})
        if new not in twins:
            twins[new] = replace(self, typed_units={**self.typed_units, **dict(new)})
        return twins[new]

    @cached_property
    def has_line_fuel(self) -> bool:
        return max(self.fuel_node, default=-1) >= 0

    def count(self, table: str) -> int:
        return len(self.ids[table])

    def setpoint_nodes(self, table: str) -> tuple[int, ...]:
        """The part of `setpoint_node` for the stations, or for the control valves."""
        stations = self.count("stations")
        return self.setpoint_node[:stations] if table == "stations" else self.setpoint_node[stations:]

    def label(self, table: str, row: int) -> str:
        """How messages name an element."""
        return f"{singular(table)} {self.ids[table][row]!r}"

    def _arc_set(self, tables: tuple[str, ...], fixed_loss: bool) -> ArcSet:
        rows = {table: np.arange(self.count(table)) for table in tables}
        rows["resistors"] = np.flatnonzero(np.array(self.resistor_is_fixed, dtype=bool) == fixed_loss)
        stops = np.cumsum([len(rows[table]) for table in tables]).tolist()
        span = {
            table: slice(stop - len(rows[table]), stop) for table, stop in zip(tables, stops, strict=True)
        }
        ends = np.concatenate([self.ends[table][rows[table]] for table in tables])
        return ArcSet(ends[:, 0].copy(), ends[:, 1].copy(), rows, span)


def _unpickled(saved: dict[str, Any]) -> Topology:
    return Topology(**saved)


def once_per_topology(build: Callable[[Topology], T]) -> Callable[[Topology], T]:
    """Keep a function's result on the topology, so that it lives exactly as long."""

    @wraps(build, updated=())
    def cached(topology: Topology) -> T:
        if build not in topology.derived:
            topology.derived[build] = build(topology)
        return topology.derived[build]

    return cached
