"""Recognise the same work in another process."""

import hashlib
from typing import Any

import jax
import numpy as np


def digest_of(description: Any, arrays: Any) -> bytes:
    """`description` counts as it prints; `arrays` is a pytree."""
    leaves, structure = jax.tree.flatten(arrays)
    digest = hashlib.sha256(repr((description, structure, [np.shape(leaf) for leaf in leaves])).encode())
    for leaf in leaves:
        digest.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
    return digest.digest()
