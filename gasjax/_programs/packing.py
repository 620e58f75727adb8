"""Many small arrays as one, because each argument and result of a compiled call costs as much as a step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate
from math import prod
from typing import Any

import jax
import numpy as np

from gasjax._physics.types import array_module

# The type of a table of terms. Such a table stays apart, because cutting it out again would copy it.
_TABLE, _TABLE_TYPE = "uint32", np.dtype(np.uint32)


@dataclass(frozen=True)
class Form:
    """A pytree without its numbers."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # the shape and type of each

    @staticmethod
    def of(tree: Any) -> "Form":
        leaves, structure = jax.tree.flatten(tree)
        return _form(structure, tuple((leaf.shape, leaf.dtype.name) for leaf in leaves))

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

    @cached_property
    def _cuts(self) -> list[tuple[slice, tuple[int, ...] | None, Any]]:
        pairs = zip(self.places, self.leaves, strict=True)
        return [(place, None if len(shape) == 1 else shape, np.dtype(kind)) for place, (shape, kind) in pairs]

    def unpack(self, values: Any, table: Any = None) -> Any:
        """NumPy's leaves are views, where their type is that of `values`."""
        leaves, own = [], values.dtype
        for place, shape, kind in self._cuts:
            if kind is not own and kind == _TABLE_TYPE:
                leaves.append(table)
                continue
            leaf = values[place] if shape is None else values[place].reshape(shape)
            leaves.append(leaf if kind == own else leaf.astype(kind))
        return self.structure.unflatten(leaves)

    def cut(self, select: Callable[[Any], Any]) -> tuple[Any, "Form"]:
        """For a function that picks parts of the leaves: their positions, and the form of its result."""
        pairs = zip(self.places, self.leaves, strict=True)
        numbered = [np.arange(place.start, place.stop).reshape(shape) for place, (shape, _) in pairs]
        picked = jax.tree.leaves(select(self.structure.unflatten(numbered)))
        shapes = tuple((leaf.shape, kind) for leaf, (_, kind) in zip(picked, self.leaves, strict=True))
        return np.concatenate(picked, axis=None), Form(self.structure, shapes)


@lru_cache(maxsize=1024)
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
        tables = [leaf for leaf in leaves if leaf.dtype == _TABLE_TYPE]
        return cls(
            xp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves if leaf.dtype != _TABLE_TYPE]),
            form,
            *tables,
        )

    def unpack(self) -> Any:
        return self.form.unpack(self.values, self.table)

    def on_host(self) -> Any:
        return self.form.unpack(np.asarray(self.values))
