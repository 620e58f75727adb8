"""The names of a batch's scenarios, on their way from a table through `replace` to the results.

They belong to the batched arrays, not to the network's static part: a compiled function hands back the
static part of its first call, which would put one table's names on another's numbers.
"""

import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Labels = np.ndarray  # of text, one for each scenario

# A JAX array takes no attributes, so its labels are kept here for as long as it lives.
_BY_IDENTITY: dict[int, Labels] = {}


class Labelled(np.ndarray):
    """Numbers whose rows have names. Arithmetic and a choice of rows keep them; all else drops them."""

    labels: Labels | None = None

    def __getitem__(self, index: Any) -> Any:
        values, rows = np.asarray(self)[index], index[0] if isinstance(index, tuple) and index else index
        others = index[1:] if isinstance(index, tuple) else ()
        is_plain = isinstance(rows, slice) or np.ndim(rows) == 1 and all(isinstance(i, slice) for i in others)
        if self.labels is None or not is_plain or any(not isinstance(i, int | slice) for i in others):
            return values
        return labelled(values, self.labels[rows])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        values = np.asarray(array)
        if context is not None and context[0].signature is None and values.shape == self.shape:
            return labelled(values, self.labels)
        return values[()] if return_scalar else values

    def copy(self, order: Any = "C") -> Any:
        return labelled(np.asarray(self).copy(order), self.labels)

    def sort(self, *arguments: Any, **options: Any) -> None:
        self.labels = None
        super().sort(*arguments, **options)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return labelled, (np.asarray(self), self.labels)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def labelled(values: np.ndarray, labels: Labels | None) -> np.ndarray:
    if labels is None:
        return values
    view = values.view(Labelled)
    view.labels = labels
    return view


def of_changes(changes: Mapping[str, Any], before: Mapping[str, Any]) -> Labels | None:
    """The labels that keywords bring, or that the arrays have which they change by id."""
    for name, value in changes.items():
        for part in value.values() if isinstance(value, dict) else (value,):
            if isinstance(part, Labelled) and part.labels is not None:
                return part.labels
        if isinstance(value, dict) and id(before.get(name)) in _BY_IDENTITY:
            return _BY_IDENTITY[id(before[name])]
    return None


def attach(arrays: Iterable[Any], labels: Labels) -> None:
    """Name the scenarios of batched arrays that have just been made."""
    for values in arrays:
        if len(values) == len(labels):
            _BY_IDENTITY[id(values)] = labels
            weakref.finalize(values, _BY_IDENTITY.pop, id(values), None)


def of_numbers(numbers: Mapping[str, Any]) -> Labels | None:
    """The names of a network's scenarios, if it has any."""
    return next((_BY_IDENTITY[id(values)] for values in numbers.values() if id(values) in _BY_IDENTITY), None)
