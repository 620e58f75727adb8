"""The options of one call of `optimize`, and the one rule for which search they need."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np

from gasjax._errors import InputError
from gasjax._model.question import Question
from gasjax._network.network import Network
from gasjax._network.schema import MODE_CODES
from gasjax._network.values import is_traced, shown
from gasjax._optimize.model.custom import Given
from gasjax._optimize.model.modes import is_bridge, options_of
from gasjax._physics.station import ACTIVE, CLOSED, REVERSE

MOST_MODE_VECTORS = 4096
_EFFORTS = ("local", "search", "prove")
_METHODS = ("gradient", "grid")


@dataclass(frozen=True)
class Request:
    """The keywords of `optimize`, which documents them. An invalid one raises."""

    objective: Any = "fuel"
    constraints: Any = None
    dispatch: bool | None = None
    hold: str | Iterable[str] | None = None
    effort: str = "search"
    method: str = "gradient"
    time_limit_s: float = 60.0
    gap: float = 1e-3
    seed: int = 0
    modes: Mapping[str, str] | None = None
    fuel: Given = None
    domain: Given = None
    grid_points: int = 11
    optimizer: Any = None
    hints: Iterable[Any] = ()
    progress: Callable[[Any], None] | None = None
    throw: bool = True
    outputs: str | Iterable[str] | None = None

    def __post_init__(self) -> None:
        is_named = isinstance(self.objective, str) and self.objective in ("fuel", "cost")
        is_optax = hasattr(self.optimizer, "update")
        rules = {
            "objective": (is_named or callable(self.objective), '"fuel", "cost" or a function of a state'),
            "dispatch": (isinstance(self.dispatch, bool | np.bool_ | None), "True or False"),
            "effort": (self.effort in _EFFORTS, "one of " + ", ".join(_EFFORTS)),
            "method": (self.method in _METHODS, "one of " + ", ".join(_METHODS)),
            "time_limit_s": (isinstance(self.time_limit_s, Real) and float(self.time_limit_s) > 0, "above 0"),
            "gap": (isinstance(self.gap, Real) and float(self.gap) >= 0, "at least 0"),
            "seed": (isinstance(self.seed, Integral) and int(self.seed) >= 0, "a whole number of at least 0"),
            "grid_points": (
                isinstance(self.grid_points, Integral) and int(self.grid_points) > 1,
                "a whole number above 1",
            ),
            "optimizer": (
                self.optimizer is None or (is_optax and self.searches),
                'an optax transformation, for effort="search" or "prove" with method="gradient"',
            ),
        }
        faults = [
            f"{name} is {shown(getattr(self, name))}, but must be {need}"
            for name, (is_valid, need) in rules.items()
            if not is_valid
        ]
        if faults:
            raise InputError(faults)

    @property
    def searches(self) -> bool:
        """Whether modes and starts other than those as set are tried."""
        return self.effort != "local" and self.method != "grid"

    @property
    def host_only_option(self) -> str | None:
        """The option, if any, that no compiled program offers."""
        if self.method == "grid":
            return 'method="grid"'
        return 'effort="prove"' if self.effort == "prove" else None


OPTIONS = frozenset(item.name for item in fields(Request))


def needs_host(
    net: Network, request: Request, question: Question | None, most_vectors: int = MOST_MODE_VECTORS
) -> bool:
    """Whether scenarios must be searched on the host, one at a time, and not in one compiled program.

    A program can only go through all mode vectors. Without a `question`, any link's flow may move.
    """
    if request.host_only_option:
        return True
    if not request.searches:
        return False
    return bool(net._topology.decisions) or _mode_vector_count(net, question) > most_vectors


def _mode_vector_count(net: Network, question: Question | None) -> int:
    """Over all scenarios. Allowed modes that are traced cannot be counted, and count as one."""
    topology = net._topology
    tables = [table for table in topology.links.span if table in MODE_CODES]
    allowed: Any = [getattr(net, f"{table.removesuffix('s')}_modes") for table in tables]
    if is_traced(allowed):
        return 1
    bits = [np.bitwise_or.reduce(np.nan_to_num(np.atleast_2d(values)).astype(int)) for values in allowed]
    resistors = np.full(len(topology.links.rows["resistors"]), 2**ACTIVE + 2**CLOSED + 2**REVERSE)
    options = options_of(topology)
    is_open = options.exists & (np.concatenate([*bits, resistors])[:, None] >> options.mode & 1 == 1)
    if question is not None:
        # A bridge that carries any load can be neither closed nor run both ways.
        is_open &= ~(is_bridge(topology, question)[:, None] & np.isin(options.mode, (CLOSED, REVERSE)))
    return prod(np.maximum(is_open.sum(axis=1), 1).tolist())
