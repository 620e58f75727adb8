"""Status codes as the words that users compare them with."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gasjax._errors import InputError
from gasjax._model.solution import INFEASIBLE, STATUS_NAMES, Cause, Solution
from gasjax._network.values import is_traced
from gasjax._physics.types import Codes
from gasjax._programs import is_tracer

CAUSE_TEXT = {
    Cause.NONE: "no solution was found",
    Cause.INVALID_NUMBERS: "a number is missing or out of its range",
    Cause.IMBALANCE: "supply and demand are out of balance, or an island has a load",
    Cause.OPEN_PRESSURE: "the setpoints leave a pressure open",
    Cause.CONTRADICTION: "the setpoints contradict each other",
    Cause.NEGATIVE_PRESSURE: "the load drives a pressure below zero",
    Cause.NO_CONVERGENCE: "the solver did not converge",
    Cause.LIMITS: "no plan was found that meets the limits",
}
_NAMES = np.array(STATUS_NAMES)


def status_of(codes: Codes) -> Any:
    """A `str` for one scenario, an array of them for a batch, a `TracedStatus` under a transform."""
    if is_tracer(codes):
        return TracedStatus(codes)
    known = np.asarray(codes)
    return _NAMES[known] if known.ndim else STATUS_NAMES[int(known)]


def causes(solution: Solution) -> np.ndarray:
    """Why each scenario failed, or "" where it did not."""
    sentences = np.array([CAUSE_TEXT.get(cause, CAUSE_TEXT[Cause.NONE]) for cause in Cause], dtype=object)
    failed = np.asarray(solution.status) >= INFEASIBLE
    return np.where(failed, sentences[np.asarray(solution.cause)], np.array("", dtype=object))


def failures(solution: Solution) -> str:
    """The cause of one scenario's failure, or the count for each cause in a batch."""
    if is_tracer(solution.status):
        return ""
    if np.ndim(solution.status) == 0:
        return str(causes(solution))
    failed = np.asarray(solution.status) >= INFEASIBLE
    if not failed.any():
        return ""
    counts = Counter(causes(solution)[failed]).most_common()
    reasons = "; ".join(f"in {count:,} {cause}" for cause, count in counts)
    return f"{failed.sum():,} of {failed.size:,} scenarios failed: {reasons}"


@jax.tree_util.register_pytree_node_class
class TracedStatus:
    """Text cannot pass through `jit` or `vmap`. This can, and still compares with a status name."""

    def __init__(self, codes: Codes) -> None:
        self._codes = codes

    def tree_flatten(self) -> tuple[tuple[Codes], None]:
        return (self._codes,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Codes]) -> "TracedStatus":
        return cls(*children)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, TracedStatus):
            return self._codes == other._codes
        if not isinstance(other, str):
            return np.asarray(self) == other
        if other not in STATUS_NAMES:
            raise InputError(f"{other!r} is no status; those are {', '.join(STATUS_NAMES)}")
        return self._codes == STATUS_NAMES.index(other)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(_NAMES[np.asarray(self._codes)], dtype=dtype)

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, index: Any) -> Any:
        traced = is_tracer(self._codes)
        return status_of((self._codes if traced else np.asarray(self._codes))[index])

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def tolist(self) -> Any:
        return np.asarray(self).tolist()

    def __repr__(self) -> str:
        known = isinstance(self._codes, jax.Array | np.ndarray) and not is_traced(self._codes)
        return str(np.asarray(self)) if known else f"Status({self._codes!r})"
