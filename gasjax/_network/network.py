"""The immutable network."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from gasjax._errors import notify
from gasjax._network import adding, basis, changes, gradients, references, removing, tables
from gasjax._network.labels import Labels, ScenarioNames
from gasjax._network.schema import ATTRIBUTES, BY_NAME, TABLES
from gasjax._network.topology import Topology
from gasjax._network.values import defaults, for_reading, is_traced, suggestion, to_device
from gasjax._physics.gas import AIR_MOLAR_MASS, NAMED_LAWS, Gas
from gasjax._physics.pipe import pipe_resistance
from gasjax._physics.types import Values
from gasjax._programs import in_float64

_ID_NAMES = {table.removesuffix("s") + "_ids": table for table in TABLES}


class Network(eqx.Module):
    """A gas network. Ids and connections are static; every number is an array leaf.

    Each attribute of the attribute table reads as `net.<name>`, in the order of `net.node_ids`,
    `net.pipe_ids`, `net.station_ids` and so on, and is changed with `net.replace`.
    """

    _topology: Topology = eqx.field(static=True)
    # Empty tables have no entries here, because every leaf adds to the cost of each compiled call.
    _numbers: dict[str, Values]
    _names: ScenarioNames = eqx.field(static=True, default=ScenarioNames())
    # Equinox's own makes each method a pytree, which costs more than a small network's whole solve.
    __getattribute__ = object.__getattribute__

    @classmethod
    @in_float64
    def from_tables(
        cls,
        nodes: Any,
        pipes: Any = None,
        stations: Any = None,
        *,
        gas: Mapping[str, Any] | str | None = None,
        **rest: Any,
    ) -> "Network":
        """Build a network from DataFrames or lists of dicts, with the keys of the network file.

        `rest` takes the file's other entries: `name`, `flow_exponent`, `friction`, `islands`,
        `short_pipes`, `resistors`, `valves`, `control_valves`, `machines`, `drives` and `decisions`.
        """
        return cls(*tables.parse({"nodes": nodes, "pipes": pipes, "stations": stations, "gas": gas, **rest}))

    def to_tables(self) -> dict[str, Any]:
        """Plain lists and dicts, such that `Network.from_tables(**net.to_tables())` equals `net`."""
        return tables.unparse(self._topology, self._numbers)

    @in_float64
    def replace(self, **new: Any) -> "Network":
        """A copy with other numbers: whole arrays, one number for all rows, or `{id: value}`.

        None restores the default. A leading axis makes a batch of scenarios. `name`, `friction`,
        `islands`, `pipe_law`, `fuel_node`, `setpoint_node` and a law's name as `compressibility` are the same
        in all scenarios. `gas={node: gas}` sets the gas that enters at nodes.
        """
        if not new:
            return self
        topology, numbers = changes.apply(self._topology, self._numbers, new)
        labels = self._names.of_changes(new, self._numbers)
        return Network(topology, numbers, self._names.after(self._numbers, numbers, labels))

    @in_float64
    def add(self, **rows: Any) -> "Network":
        """A copy with further rows, as for `from_tables`: `net.add(nodes=[...], pipes=[...])`."""
        return self._edited(*adding.add(self._topology, self._numbers, rows))

    @in_float64
    def remove(self, **ids: Any) -> "Network":
        """A copy without these ids, given by table: `net.remove(pipes=["old"])`.

        A node takes its arcs along, and a station its machines and its part in any decision.
        """
        return self._edited(*removing.remove(self._topology, self._numbers, ids))

    def _edited(self, topology: Topology, numbers: dict[str, Values]) -> "Network":
        """Another network with the same scenarios."""
        return Network(topology, numbers, self._names.after(self._numbers, numbers, self._scenario_names))

    @property
    def _scenario_names(self) -> Labels | None:
        return self._names.of(self._numbers)

    @property
    def name(self) -> str:
        return self._topology.name

    @property
    def friction(self) -> str:
        return self._topology.friction

    @property
    def islands(self) -> str:
        return self._topology.islands

    @property
    def specific_gravity(self) -> Values:
        mass = self.molar_mass_kg_kmol
        return gradients.if_gradient(self._numbers, lambda: mass * AIR_MOLAR_MASS, mass / AIR_MOLAR_MASS)

    @property
    def calorific_basis(self) -> Any:
        """Whether calorific values, energies and Wobbe indices are "gross" or "net"."""
        return basis.words_of(self._numbers[basis.KEY])

    @property
    def compressibility(self) -> Values | str:
        """z, or the name of its law."""
        law = self._topology.gas_law
        return law if law in NAMED_LAWS else for_reading(self._numbers["compressibility"])

    @property
    @in_float64
    def resistance(self) -> Values:
        """Each pipe's c, as given or from its geometry. Its efficiency is not part of it."""
        if not self.pipe_ids:
            return to_device(np.zeros(0))

        def read(name: str) -> Any:
            # Known numbers stay in NumPy, because JAX would compile for each number of pipes.
            values = self._numbers[name]
            return values if is_traced(values) else np.asarray(values)

        names = (item.name for item in dataclasses.fields(Gas) if item.name != "law")
        gas = Gas(law=self._topology.gas_law, **{name: read(name)[..., None] for name in names})
        # In a gradient the geometry makes no sense, and every resistance is given.
        with np.errstate(all="ignore"):
            resistance = pipe_resistance(gas, self.friction, read)
        return resistance if is_traced(resistance) else to_device(resistance)

    def __getattr__(self, name: str) -> Any:
        if name in BY_NAME:
            if name not in self._numbers:
                return defaults(BY_NAME[name], self._topology)
            values = for_reading(self._numbers[name])
            is_left_out = gradients.is_left_out(self._topology, name)
            return gradients.unknown_if_gradient(self._numbers, values) if is_left_out else values
        if name in _ID_NAMES:
            return self._topology.ids[_ID_NAMES[name]]
        if name in references.KEYWORDS:
            rows = references.node_rows(self._topology, name)
            return tuple(None if row < 0 else self.node_ids[row] for row in rows)
        hint = "" if name.startswith("_") else suggestion(name, [*BY_NAME, *_ID_NAMES])
        raise AttributeError(f"a network has no attribute {name!r}{hint}")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *BY_NAME, *_ID_NAMES, *references.KEYWORDS})

    def __eq__(self, other: object) -> bool:  # type: ignore[override]
        return (
            isinstance(other, Network)
            and self._topology == other._topology
            and all(
                np.array_equal(values, other._numbers[name], equal_nan=True)
                for name, values in self._numbers.items()
                if name != basis.KEY
            )
            and np.array_equal(self.calorific_basis, other.calorific_basis)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A JAX array would be unpickled with 32 bits in a process that has not enabled x64.
        if is_traced(self._numbers):
            return Network, (self._topology, self._numbers)
        return _unpickled, (
            self._topology,
            {name: np.asarray(array) for name, array in self._numbers.items()},
            self._scenario_names,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release pickled the fields as they were, with JAX's arrays."""
        if any(values.dtype == np.float32 for values in state["_numbers"].values()):
            notify(
                "JAX has rounded the numbers of this old pickle to 32 bits: "
                'to keep their digits, call jax.config.update("jax_enable_x64", True) before loading it'
            )
        numbers = {name: np.asarray(values, dtype=float) for name, values in state["_numbers"].items()}
        vars(self).update(vars(_unpickled(state["_topology"], numbers)))

    def __hash__(self) -> int:
        return hash(self._topology)

    def __repr__(self) -> str:
        counts = [f"{table}={len(ids)}" for table, ids in self._topology.ids.items() if ids]
        return f"Network({self.name!r}, {', '.join(counts)})"


def _unpickled(topology: Topology, numbers: dict[str, Any], labels: Labels | None = None) -> Network:
    """Attributes that are newer than the pickle get their defaults."""
    newer = {
        attribute.name: defaults(attribute, topology)
        for attribute in ATTRIBUTES
        if attribute.name not in numbers and topology.ids.get(attribute.table, True)
    }
    numbers = to_device(numbers | newer)
    return Network(topology, numbers, ScenarioNames().after({}, numbers, labels))


def with_caveats(net: Network, texts: Iterable[str]) -> Network:
    """Record what a reader left out or guessed, so that no message claims a proof about the user's file."""
    caveats = tuple(dict.fromkeys((*net._topology.caveats, *texts)))
    if caveats == net._topology.caveats:
        return net
    return Network(dataclasses.replace(net._topology, caveats=caveats), net._numbers)
