"""Size classes: the lengths to which arrays are padded, so that one program serves many networks."""

from typing import Any

import numpy as np


def rounded_up(count: int, least: int) -> int:
    """The first of `least`, twice that, and from there on two steps to each doubling, that holds `count`.

    From 2,048 on there are four steps, because there the padding costs more than a program.
    """
    if count <= 2 * least:
        return least if count <= least else 2 * least
    step = 1 << ((count - 1).bit_length() - (3 if count > 2048 else 2))
    return -(-count // step) * step


def padded(values: Any, length: int, fill: Any) -> Any:
    """Whole numbers become 32-bit, which index faster."""
    values = np.asarray(values)
    kind = np.int32 if values.dtype.kind in "iu" else values.dtype
    longer = np.full((length, *values.shape[1:]), fill, dtype=kind)
    longer[: len(values)] = values
    return longer
