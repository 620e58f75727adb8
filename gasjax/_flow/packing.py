"""Many small arrays as one, because each result of a compiled call costs more than a short solve's step."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._physics.types import Values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """Whole numbers and flags travel as floats, which hold them exactly."""

    values: Values
    structure: Any = field(metadata={"static": True})
    # For each leaf: where it starts and stops, its shape, and its type unless that is float.
    places: tuple[tuple[int, int, tuple[int, ...], str], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        stops = np.cumsum([prod(leaf.shape) for leaf in leaves]).tolist()
        places = tuple(
            (stop - leaf.size, stop, leaf.shape, "" if leaf.dtype == float else leaf.dtype.name)
            for leaf, stop in zip(leaves, stops, strict=True)
        )
        return cls(jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves]), structure, places)

    def on_host(self) -> Any:
        """The tree again, of NumPy arrays."""
        values, leaves = np.asarray(self.values), []
        for start, stop, shape, kind in self.places:
            leaf = values[start:stop] if len(shape) == 1 else values[start:stop].reshape(shape)
            leaves.append(leaf.astype(kind) if kind else leaf)
        return self.structure.unflatten(leaves)
