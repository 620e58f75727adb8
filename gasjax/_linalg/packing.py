"""Many small arrays as one, because each argument and result of a compiled call costs as much as a step."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import accumulate
from math import prod
from typing import Any

import jax
import numpy as np

from gasjax._physics.types import array_module

# The type of a table of terms. Such a table stays apart, because cutting it out again would copy it.
_TABLE = "uint32"


@dataclass(frozen=True)
class Form:
    """A pytree without its numbers."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # the shape and type of each

    @cached_property
    def places(self) -> list[slice]:
        stops = list(accumulate(prod(shape) * (kind != _TABLE) for shape, kind in self.leaves))
        return list(map(slice, [0, *stops], stops))

    @cached_property
    def _hash(self) -> int:
        return hash((self.structure, self.leaves))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return _form, (self.structure, self.leaves)

    def unpack(self, values: Any, table: Any = None) -> Any:
        """NumPy's leaves are views, where their type is that of `values`."""
        leaves, own = [], values.dtype.name
        for place, (shape, kind) in zip(self.places, self.leaves, strict=True):
            if kind == _TABLE:
                leaves.append(table)
                continue
            leaf = values[place] if len(shape) == 1 else values[place].reshape(shape)
            leaves.append(leaf if kind == own else leaf.astype(kind))
        return self.structure.unflatten(leaves)


@cache
def _form(structure: Any, leaves: tuple[Any, ...]) -> Form:
    """Equal forms are one object, so that finding a compiled program compares nothing."""
    return Form(structure, leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    values: Any
    form: Form = field(metadata={"static": True})
    table: Any = None

    @classmethod
    def of(cls, tree: Any, dtype: Any = np.float64) -> "Packed":
        """Whole numbers and flags may travel as floats, which hold them exactly."""
        leaves, structure = jax.tree.flatten(tree)
        xp = array_module(*leaves)
        leaves = [xp.asarray(leaf) for leaf in leaves]
        form = _form(structure, tuple((leaf.shape, leaf.dtype.name) for leaf in leaves))
        tables = [leaf for leaf in leaves if leaf.dtype == _TABLE]
        return cls(
            xp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves if leaf.dtype != _TABLE]),
            form,
            *tables,
        )

    def unpack(self) -> Any:
        return self.form.unpack(self.values, self.table)

    def on_host(self) -> Any:
        return self.form.unpack(np.asarray(self.values))
