"""A kernel bound to the known numbers of a network, and the padding of the arrays that still vary."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._launch import ports
from gasjax._launch.call import Kernel, Names, Options, own_columns
from gasjax._launch.padding import Inputs, Padding, columns_of
from gasjax._launch.ports import ARGUMENT, NUMBER, RESULT, PortedKernel
from gasjax._model.data import Passes
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME
from gasjax._physics.types import array_module
from gasjax._programs import is_traced
from gasjax._programs.derived import Arrays, Port
from gasjax._programs.packing import Form
from gasjax._programs.primitive import STATE, Slot
from gasjax._programs.stored import stored_value


@dataclass(frozen=True, eq=False)
class BoundKernel:
    """It holds no tracer. If the kernel's arrays are all marked, a copy with another padding serves too."""

    kernel: Kernel
    options: Options
    padding: Padding
    known: Network  # with only the numbers that are known and that all scenarios share, in NumPy
    is_valid: bool  # as far as those numbers can tell
    varying: Names  # the other attributes
    arguments: Any  # the structure of their pytree
    known_arguments: Arrays  # not padded
    varying_arguments: tuple[Slot, ...]
    one_routine: bool
    passes: Passes

    @cached_property
    def inputs(self) -> Inputs:
        return replace(ports.without_numbers(self.padding.blank), passes=self.passes)

    @cached_property
    def shared(self) -> Arrays:
        """The known operands, padded. A varying attribute has its default here."""
        columns = self.known_columns
        numbers = {Port(NUMBER, column): values for column, values in columns.items()}
        return numbers | self._changed(ARGUMENT, self.known_arguments, self.padding.padded, 0)

    @cached_property
    def known_columns(self) -> dict[str, Any]:
        blank = self.padding.blank.numbers
        columns = blank.form.unpack(blank.values.copy())
        self.padding.write(columns, self.known._numbers)
        columns["network.is_valid"][...] = self.is_valid
        return columns

    @cached_property
    def form(self) -> Form | None:
        """Of the padded result and state. None if a function of the user's closes over a tracer."""
        ported = PortedKernel(self.kernel, self.options, self.arguments)
        blanks = {slot.port: np.empty(slot.shape, slot.dtype) for slot in self.varying_arguments}
        arrays = (self.inputs, self.shared | self._changed(ARGUMENT, blanks, self.padding.padded, 0))
        leaves, structure = jax.tree.flatten(arrays)

        def trace() -> Form | None:
            traced, shapes = jax.make_jaxpr(ports.solve, static_argnums=0, return_shape=True)(ported, *arrays)
            return None if is_traced(traced.consts) else Form.of(shapes)

        return stored_value((ported, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)), trace)

    @cached_property
    def structures(self) -> dict[str, Any]:
        """Of the pytree behind each kind of port."""
        assert self.form is not None
        result, state = self.form.structure.children()
        return {RESULT: result, STATE: state, ARGUMENT: self.arguments}

    @cached_property
    def ported(self) -> PortedKernel:
        return PortedKernel(self.kernel, self.options, self.arguments, self.structures[STATE])

    @cached_property
    def padded_results(self) -> Arrays:
        """Zeros in the shapes of the result and the state."""
        assert self.form is not None
        result, state = self.form.structure.unflatten([np.zeros(*leaf) for leaf in self.form.leaves])
        return ports.ports_of(RESULT, result) | ports.ports_of(STATE, state)

    def slots(self, kind: str) -> tuple[Slot, ...]:
        """Of one scenario's result or state."""
        padded = {port: zeros for port, zeros in self.padded_results.items() if port.kind == kind}
        trimmed = self._changed(kind, padded, self.padding.trimmed, 0)
        return tuple(Slot(port, zeros.shape, zeros.dtype) for port, zeros in trimmed.items())

    def padded_ports(self, slots: Iterable[Slot]) -> tuple[Port, ...]:
        found: set[Port] = set()
        for slot in slots:
            port = slot.port
            keys = columns_of(BY_NAME[str(port.key)]) if port.kind == NUMBER else [port.key]
            found.update(port._replace(key=key) for key in keys)
        return tuple(sorted(found))

    def padded(self, arrays: Arrays, shared: Arrays, *lead: int) -> Arrays:
        """`arrays` have the leading axes `lead`. The rest of a column that they fill is that in `shared`."""
        found: Arrays = {}
        for (kind, orders), group in _groups(arrays).items():
            if kind != NUMBER:
                found |= self._changed(kind, group, self.padding.padded, len(lead))
                continue
            rest = {}
            for name in (port.key for port in group):
                for column in columns_of(BY_NAME[str(name)]):
                    zeros = np.zeros_like(self.known_columns[column])
                    rest[column] = shared.get(Port(NUMBER, column, orders), zeros)
            numbers = {str(port.key): values.astype(float) for port, values in group.items()}
            columns = self.padding.columns(rest, numbers, *lead)
            found |= {Port(NUMBER, column, orders): values for column, values in columns.items()}
        return found

    def validity(self, arrays: Arrays, *lead: int) -> Arrays:
        """The column that says whether the varying numbers, all of which are in `arrays`, are valid."""
        if not self.varying:
            return {}
        numbers = self.known._numbers | {name: arrays[Port(NUMBER, name)] for name in self.varying}
        columns = own_columns(self.padding, (), self.varying, self.known_columns, numbers, *lead)
        return {Port(NUMBER, column): values for column, values in columns.items()}

    def trimmed(self, arrays: Arrays, slots: Iterable[Slot], *lead: int) -> Arrays:
        """The transpose of `padded`, for the results in `slots`."""
        found: Arrays = {}
        for (kind, orders), group in _groups({slot.port: slot for slot in slots}).items():
            if kind != NUMBER:
                own = {port: arrays[port] for port in group}
                found |= self._changed(kind, own, self.padding.trimmed, len(lead))
                continue
            for port, slot in group.items():
                names = columns_of(BY_NAME[str(port.key)])
                columns = {column: arrays[Port(NUMBER, column, orders)] for column in names}
                found[port] = self._read(columns, slot, *lead).astype(slot.dtype)
        return found

    def _read(self, columns: dict[str, Any], slot: Slot, *lead: int) -> Any:
        name = str(slot.port.key)
        if array_module(*columns.values()) is jnp:
            zeros = {column: np.zeros(values.shape) for column, values in columns.items()}
            _, read = jax.vjp(lambda rows: self.padding.columns(zeros, {name: rows}), jnp.zeros(slot.shape))
            return read(columns)[0]
        if not lead:
            return self.padding.read(columns, name, slot.shape)
        scenarios_last = {column: np.moveaxis(values, 0, -1) for column, values in columns.items()}
        return np.moveaxis(self.padding.read(scenarios_last, name, (*slot.shape, *lead)), -1, 0)

    def _changed(self, kind: str, group: Arrays, change: Any, axis: int) -> Arrays:
        """Pad or trim some leaves of a pytree, whose types say how."""
        structure = self.arguments if kind == ARGUMENT else self.structures[kind]
        by_index = {port.key: values for port, values in group.items()}
        tree = structure.unflatten([by_index.get(index) for index in range(structure.num_leaves)])
        leaves = structure.flatten_up_to(change(tree, axis))
        return {port: leaves[port.key] for port in group}


def _groups(arrays: Arrays) -> dict[tuple[str, tuple[int, ...]], Arrays]:
    groups: dict[tuple[str, tuple[int, ...]], Arrays] = defaultdict(dict)
    for port, values in arrays.items():
        groups[port.kind, port.orders][port] = values
    return groups
