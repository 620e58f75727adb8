"""The names of a batch's scenarios, on their way from a table through `replace` to the results."""

import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gasjax._network.changes import RANK
from gasjax._network.values import is_traced

Labels = np.ndarray  # of text, one for each scenario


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


class ScenarioNames:
    """A network's scenario names. They hold for as long as it has one of the arrays that they came with.

    They are a static field, which JAX compares and remembers. All instances are equal, so that other names
    cost no compilation. A compiled function hands back the instance of its first call, but with new arrays,
    so one table's names never reach another's numbers.
    """

    def __init__(self, named: Iterable[tuple[Any, Labels]] = ()) -> None:
        # JAX's caches would keep the arrays alive.
        self._named = [(weakref.ref(values), labels) for values, labels in named]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ScenarioNames)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple[Any, ...]:
        return ScenarioNames, ()

    def __repr__(self) -> str:
        return "ScenarioNames()"

    def by_attribute(self, numbers: Mapping[str, Any]) -> dict[str, Labels]:
        """For those of `numbers` that have names."""
        return {name: labels for kept, labels in self._named for name in numbers if numbers[name] is kept()}

    def of(self, numbers: Mapping[str, Any]) -> Labels | None:
        return next(iter(self.by_attribute(numbers).values()), None)

    def after(
        self, before: Mapping[str, Any], numbers: Mapping[str, Any], labels: Labels | None
    ) -> "ScenarioNames":
        """For an edited network. Its batched arrays that are new get `labels`, and the others keep theirs."""
        if labels is None and not self._named:
            return self
        named = self.by_attribute(numbers)
        for name, values in numbers.items():
            is_new = values is not before.get(name) and not is_traced(values)
            if labels is not None and is_new and values.ndim > RANK[name] and len(values) == len(labels):
                named[name] = labels
        return ScenarioNames((numbers[name], own) for name, own in named.items())

    def of_changes(self, changes: Mapping[str, Any], before: Mapping[str, Any]) -> Labels | None:
        """The names that keywords bring, or else the network's own if the keywords change rows by id."""
        for value in changes.values():
            for part in value.values() if isinstance(value, dict) else (value,):
                if isinstance(part, Labelled) and part.labels is not None:
                    return part.labels
        is_by_id = any(isinstance(value, dict) for value in changes.values())
        return self.of(before) if is_by_id else None
