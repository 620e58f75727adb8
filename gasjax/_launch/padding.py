"""The way into a kernel and out of it: a network's arrays padded to its size class, and results trimmed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._model.data import Data, Laws, Passes
from gasjax._model.question import Question, blank_question, write_question
from gasjax._model.solution import Solution
from gasjax._model.structure import Size, Structure, edge_positions, machine_slots, size_of, structure_of
from gasjax._network.schema import ATTRIBUTES, BY_NAME, Attribute
from gasjax._network.topology import Topology, once_per_topology
from gasjax._physics.mixture import mass_of_energy, nominal_heat
from gasjax._physics.types import HostValues, Values, array_module
from gasjax._programs import on_host, outside_transforms
from gasjax._programs.packing import Packed
from gasjax._programs.target import target_platform

_SETS_OF_TABLES = {
    **{table: (table,) for table in ("gas", "network", "nodes", "machines")},
    **dict.fromkeys(("pipes", "short_pipes"), ("arcs",)),
    **dict.fromkeys(("stations", "control_valves", "valves"), ("links",)),
    "resistors": ("arcs", "links"),
    "drives": ("machines",),
}
# A loop that asks ever new questions must not fill the memory.
_MOST_PADDINGS = 128
# No gas network comes near these, so a limit beyond them is the user's way to write "none".
_NO_LIMIT_FROM = {"bar": 2e3, "kg/s": 1e7, "": 1e3, "kW": 1e10, "kNm": 1e9, "m/s": 1e5}


def columns_of(attribute: Attribute) -> list[str]:
    key = "setpoint_" * attribute.setpoint + attribute.key
    return [f"{name}.{key}" for name in _SETS_OF_TABLES[attribute.table]]


# For each column, the first attribute that has it.
_COLUMNS = {column: attribute for attribute in reversed(ATTRIBUTES) for column in columns_of(attribute)}
_LIMITS = {
    column: _NO_LIMIT_FROM[attribute.unit]
    for column, attribute in _COLUMNS.items()
    if attribute.unit in _NO_LIMIT_FROM
    and ("_max" in column or "flow_min" in column or "injection_min" in column)
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inputs:
    """`Data` in as few arrays as possible."""

    numbers: Packed
    own: dict[str, Values]  # the columns that are traced or differ by scenario, in place of the packed ones
    structure: Packed
    laws: Laws = field(metadata={"static": True})
    fits_one_routine: bool = field(metadata={"static": True})
    passes: Passes = field(default=Passes(), metadata={"static": True})

    def data(self) -> Data:
        numbers = self.numbers.unpack() | self.own
        for column, huge in _LIMITS.items():
            is_upper = "_max" in column
            is_none = numbers[column] >= huge if is_upper else numbers[column] <= -huge
            numbers[column] = jnp.where(is_none, inf if is_upper else -inf, numbers[column])
        if self.laws.has_energy_loads:
            mass, energy = numbers["nodes.injection_kg_s"], numbers["nodes.injection_mw"]
            heat = numbers["nodes.gas_calorific_value_mj_kg"], numbers["gas.calorific_value_mj_kg"]
            numbers["nodes.injection_kg_s"] = mass + mass_of_energy(energy, nominal_heat(*heat))
            numbers["network.is_valid"] *= jnp.all(jnp.isnan(energy) | (mass == 0))
        return Data(numbers, self.structure.unpack(), self.laws, passes=self.passes)


def on_device(tree: Any) -> Any:
    """Where single calls run. Known arrays stay known, even while a transform is tracing."""
    with outside_transforms(), on_host():
        return jax.device_put(tree)


class _Place(NamedTuple):
    """Where some rows of an attribute lie in a column. A single number has `...` for both."""

    column: str
    rows: Any
    positions: Any


@cache
def _blank_numbers(size: Size) -> Packed:
    lengths = {
        "nodes": size.nodes,
        "arcs": size.arcs,
        "links": size.links,
        "machines": size.slots * size.mapped,
    }
    columns = {"network.is_valid": np.ones(()), "network.drops_islands": np.zeros(())}
    for column, attribute in _COLUMNS.items():
        name = column.partition(".")[0]
        shape = (lengths[name], attribute.width)[: 1 + bool(attribute.width)] if name in lengths else ()
        columns[column] = np.full(shape, 0.0 if attribute.key == "in_service" else attribute.default)
    return Packed.of(columns | blank_question(size))


@cache
def _sets_of_fields(kind: type) -> tuple[str | None, ...]:
    """The sets that the types in `solution.py` name."""
    hints = kind.__annotations__
    return tuple(getattr(hints[name], "__metadata__", (None,))[0] for name in kind._fields)  # type: ignore[attr-defined]


@dataclass(unsafe_hash=True)
class Padding:
    """An exact one has no spare places but one in an empty set, and so gives a program of its own."""

    topology: Topology
    is_exact: bool
    question: Question | None = None  # None for a simulation
    is_unrolled: bool = False  # its sparse solves are in the form for an accelerator
    # These two save work from one call to the next.
    last_screened: Any = field(default=None, compare=False, repr=False)
    _cuts: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def size(self) -> Size:
        return size_of(self.topology, self.is_exact)

    @property
    def _for_simulation(self) -> "Padding":
        return prepared(self.topology).padding(self.is_exact, None, self.is_unrolled)

    @cached_property
    def structure(self) -> Structure:
        if self.question is not None:
            return self._for_simulation.structure
        return structure_of(self.topology, self.size, self.is_exact, self.is_unrolled)

    @cached_property
    def blank(self) -> Inputs:
        """Inputs in which every attribute has its default. The numbers are NumPy's."""
        if self.question is not None:
            plain = self._for_simulation.blank
            numbers = Packed(plain.numbers.values.copy(), plain.numbers.form)
            write_question(numbers.unpack(), self.topology, self.question)
            return replace(plain, numbers=numbers, laws=Laws.of(self.topology, self.question))
        structure, numbers = self.structure, _blank_numbers(self.size)
        numbers = Packed(numbers.values.copy(), numbers.form)
        numbers.unpack()["network.drops_islands"][...] = self.topology.islands == "drop"
        numbers.unpack()["links.fuel_node"][: len(self.topology.fuel_node)] = self.topology.fuel_node
        # A dense core calls LAPACK, and a user's law may call anything.
        fits_one_routine = not len(structure.graph.core) and self.topology.pipe_law is None
        return Inputs(
            numbers, {}, on_device(Packed.of(structure, np.int32)), Laws.of(self.topology), fits_one_routine
        )

    @cached_property
    def positions(self) -> dict[str, Any]:
        """Where the real elements of each set lie."""
        topology = self.topology
        counts = {"arcs": topology.arcs.size, "links": topology.links.size}
        counts |= {table: topology.count(table) for table in ("nodes", "stations", "machines")}
        found: dict[str, Any] = {name: slice(count) for name, count in counts.items()}
        if self.size.mapped:
            _, slot, column = machine_slots(topology)
            found["machines"] = slot * self.size.mapped + column
        return found | {
            "edges": edge_positions(topology, self.size),
            "decisions": slice(len(topology.decisions)),
        }

    @cached_property
    def _rows_and_positions(self) -> dict[str, list[tuple[Any, Any]]]:
        """For each table and each of its sets."""
        topology, every = self.topology, slice(None)
        found: dict[str, list[tuple[Any, Any]]] = {"gas": [(..., ...)], "network": [(..., ...)]}
        found |= {table: [(every, self.positions[table])] for table in ("nodes", "machines")}
        found["drives"] = [(np.array(topology.machine_drive, dtype=np.int64), self.positions["machines"])]
        for arcs in (topology.arcs, topology.links):
            for table, span in arcs.span.items():
                found.setdefault(table, []).append(
                    (arcs.rows[table] if table == "resistors" else every, span)
                )
        return found

    def _places(self, name: str) -> list[_Place]:
        attribute = BY_NAME[name]
        pairs = zip(_COLUMNS_BY_NAME[name], self._rows_and_positions[attribute.table], strict=True)
        return [_Place(column, *pair) for column, pair in pairs]

    def place_of(self, name: str, row: int) -> tuple[str, int]:
        """The column and position of one row of a table of nodes, stations or control valves."""
        ((column, _, positions),) = self._places(name)
        return column, (positions.start or 0) + row

    def write(self, columns: Mapping[str, HostValues], numbers: Mapping[str, Any]) -> None:
        """Put one scenario's attributes into their columns."""
        for name, values in numbers.items():
            for column, rows, positions in self._places(name):
                columns[column][positions] = values[rows]

    def read(self, columns: Mapping[str, HostValues], name: str, shape: tuple[int, ...]) -> HostValues:
        """The transpose of `write`, for gradients."""
        values = np.zeros(shape)
        for column, rows, positions in self._places(name):
            if isinstance(rows, np.ndarray):
                np.add.at(values, rows, columns[column][positions])
            else:
                values[rows] += columns[column][positions]
        return values

    def attribute(self, columns: Mapping[str, Values], name: str) -> Values:
        """The inverse of `write`, inside a kernel."""
        first, *rest = places = self._places(name)
        if not rest and not isinstance(first.rows, np.ndarray):
            return columns[first.column][first.positions]
        values = jnp.zeros((self.topology.count(BY_NAME[name].table), *columns[first.column].shape[1:]))
        for column, rows, positions in places:
            values = values.at[rows].set(columns[column][positions])
        return values

    @cached_property
    def shapes(self) -> tuple[dict[str, jax.ShapeDtypeStruct], Solution]:
        """Of a kernel's columns, and of the fields that every solution has."""
        counts = {"machines": self.topology.count("machines"), "stations": self.topology.count("stations")}
        codes, fields = ("link_mode", "configuration", "status", "cause"), {}
        for name, over in zip(Solution._fields, _sets_of_fields(Solution), strict=True):
            if name not in Solution._field_defaults:
                shape: Any = (
                    () if over is None else counts[over] if over in counts else self.positions[over].stop
                )
                fields[name] = np.zeros(shape, np.dtype(int if name in codes else float))
        arrays = self.blank.numbers.unpack(), self.padded(Solution(**fields))  # type: ignore[arg-type]
        return jax.tree.map(lambda values: jax.ShapeDtypeStruct(values.shape, values.dtype), arrays)

    def columns(self, shared: Mapping[str, Any], numbers: Mapping[str, Any], *lead: int) -> dict[str, Any]:
        """Copies of the shared columns with these attributes in them, which have the leading axes `lead`."""
        found: dict[str, Any] = {}
        every, xp = (slice(None),) * len(lead), array_module(*numbers.values())
        for name, values in numbers.items():
            for column, rows, positions in self._places(name):
                if column not in found:
                    found[column] = xp.broadcast_to(shared[column], lead + shared[column].shape).copy()
                if rows is ...:
                    found[column] = values
                elif xp is np:
                    found[column][*every, positions] = values[*every, rows]
                else:
                    found[column] = found[column].at[*every, positions].set(values[*every, rows])
        return found

    def trim(self, values: Any, name: str, axis: int = 0) -> Any:
        return values[self.positions[name]] if axis == 0 else values[:, self.positions[name]]

    def trimmed(self, tree: Any, axis: int = 0) -> Any:
        """Without the spare places, in every field that is marked with its set. `axis` is 1 in a batch."""
        return _over_marked(tree, lambda values, name: self.trim(values, name, axis))

    def unpacked(self, packed: Packed) -> Any:
        """`trimmed(packed.on_host())`, in a third of the time."""
        if (cut := self._cuts.get(packed.form)) is None:
            cut = self._cuts[packed.form] = packed.form.cut(self.trimmed)
        return cut[1].unpack(np.asarray(packed.values)[cut[0]])

    def padded(self, tree: Any, axis: int = 0) -> Any:
        """The inverse of `trimmed`, with zeros."""
        size = self.size
        lengths = {"nodes": size.nodes, "arcs": size.arcs, "edges": size.arcs + size.links}
        lengths |= {"links": size.links, "stations": size.links, "machines": size.slots * size.mapped}

        def pad(values: Any, name: str) -> Any:
            xp, where = array_module(values), (*(slice(None),) * axis, self.positions[name])
            longer = xp.zeros((*values.shape[:axis], lengths[name], *values.shape[axis + 1 :]), values.dtype)
            if xp is jnp:
                return longer.at[where].set(values)
            longer[where] = values
            return longer

        return _over_marked(tree, pad)


_COLUMNS_BY_NAME = {attribute.name: columns_of(attribute) for attribute in ATTRIBUTES}


def _over_marked(tree: Any, change: Any, name: str | None = None) -> Any:
    """A mark holds for all the arrays within its field."""
    if hasattr(tree, "_fields"):
        pairs = zip(tree, _sets_of_fields(tree.__class__), strict=True)
        return tree._make([_over_marked(value, change, own or name) for value, own in pairs])
    if isinstance(tree, tuple):
        return tuple(_over_marked(value, change, name) for value in tree)
    if name is None or tree is None:
        return tree
    return (
        change(tree, name) if hasattr(tree, "shape") else jax.tree.map(lambda leaf: change(leaf, name), tree)
    )


class Prepared:
    """All that the launcher keeps about one topology between calls. It lives as long as the topology."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._paddings: dict[tuple[bool, Question | None, bool], Padding] = {}
        self.last_posed: Any = None  # the latest question, with the options and numbers that led to it

    def padding(self, is_exact: bool, question: Question | None, is_unrolled: bool) -> Padding:
        kind = is_exact, question, is_unrolled
        if (found := self._paddings.get(kind)) is None:
            if len(self._paddings) >= _MOST_PADDINGS:
                self._paddings = {key: kept for key, kept in self._paddings.items() if kept.question is None}
            found = self._paddings[kind] = Padding(self._topology, *kind)
        return found


prepared = once_per_topology(Prepared)


def padding_of(topology: Topology, is_exact: bool = False, question: Question | None = None) -> Padding:
    return prepared(topology).padding(is_exact, question, is_exact and target_platform() != "cpu")
