"""A batch's table that is indexed by the scenarios' names, and still takes their numbers in `loc`."""

from typing import Any

import numpy as np
import pandas as pd


class NamedFrame(pd.DataFrame):
    """Programs that were written when all scenarios were numbered keep working."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    @property
    def loc(self) -> Any:
        return _NumbersToo(super().loc, self.index)

    @property
    def at(self) -> Any:
        return _NumbersToo(super().at, self.index)

    def xs(self, key: Any, *arguments: Any, **options: Any) -> Any:
        is_scenario = not arguments and options.get("level", 0) in (0, "scenario") and not options.get("axis")
        return super().xs(_named(key, self.index) if is_scenario else key, *arguments, **options)


class _NumbersToo:
    def __init__(self, indexer: Any, index: pd.Index) -> None:
        self._indexer, self._index = indexer, index

    def __getitem__(self, key: Any) -> Any:
        return self._indexer[_named(key, self._index)]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._indexer[_named(key, self._index)] = value

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._indexer(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._indexer, name)


def _named(key: Any, index: pd.Index) -> Any:
    """The key with each scenario's number replaced by its name. The scenario comes first in a tuple."""
    if isinstance(key, tuple) and key:
        return _named(key[0], index), *key[1:]
    if isinstance(key, slice):
        return slice(_named(key.start, index), _named(key.stop, index), key.step)
    if not isinstance(key, int | np.integer | list | np.ndarray) or np.asarray(key).dtype.kind not in "iu":
        return key
    names = index.unique(level=0) if isinstance(index, pd.MultiIndex) else index
    is_number = names.dtype.kind not in "iuf" and np.isin(key, np.arange(len(names))).all()
    return names[key] if is_number else key
