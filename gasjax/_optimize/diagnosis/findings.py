"""What a diagnosis holds, as data and as text."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import ceil, floor
from typing import Any

from gasjax._model.check import Violation

_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`net.replace(**diagnosis.relaxation)` has a plan: that was tried. It is empty if none was found."""

    proved: bool  # for the network as it was read, which `caveats` may set apart from the one in the files
    broken: tuple[Violation, ...]  # at the point that breaks the limits least, if that point makes sense
    opposing: tuple[Violation, ...]  # the limits that are only just met there, and hold the broken ones back
    relaxation: dict[str, dict[str, float]]
    served_share: float | None  # the largest share of all injections for which a plan was found
    ruled_out_share: float | None = None  # the least share below 1 that is proved to have no plan
    conflict: tuple[Violation, ...] = ()  # the limits that stop the load at `served_share`
    bottleneck: str = ""  # the same, as a sentence
    caveats: tuple[str, ...] = ()  # what a reader left out or guessed that could allow a plan

    def __str__(self) -> str:
        return "\n".join([*self._verdict(), *self._capacity(), *self._remedy()])

    __repr__ = __str__

    def _verdict(self) -> Iterator[str]:
        if self.proved and not self.caveats:
            yield "No plan exists: that is proved."
        elif self.proved:
            yield "The network as it was read has no plan, but the one in your files may have."
        else:
            yield "No plan was found, and none is ruled out."
        yield from _listed("What was left out or guessed in reading could allow one:", self.caveats)

    def _capacity(self) -> Iterator[str]:
        if self.bottleneck:
            yield self.bottleneck
        if self.served_share is not None:
            # Both are rounded so that the sentence stays true.
            text = f"at least {floor(1000 * self.served_share + 1e-6) / 10:g}% of the load can be served"
            if self.ruled_out_share is not None:
                text += f", and {ceil(1e4 * self.ruled_out_share - 1e-6) / 100:g}% cannot"
            yield f"With the limits as they {'were read' if self.caveats else 'are'}, {text}."
        if not self._is_one_conflict:
            title = "These limits conflict:" if self.served_share is None else "These limits stop it there:"
            yield from _listed(title, map(_bound, self.conflict))

    def _remedy(self) -> Iterator[str]:
        yield from _listed("At best, these limits are broken:", map(str, self.broken))
        if self.broken and self._is_one_conflict:
            yield from _listed("They conflict with:", map(_bound, self.opposing))
        changes = (
            f"{name} of {key!r} to {value:g}"
            for name, row in self.relaxation.items()
            for key, value in row.items()
        )
        yield from _listed("There is a plan if you set:", changes)

    @property
    def _is_one_conflict(self) -> bool:
        """Whether the whole load meets the same limits that stop the lighter one, so one list will do."""
        return {limit[:3] for limit in self.conflict} <= {limit[:3] for limit in self.broken + self.opposing}

    def to_dict(self) -> dict[str, Any]:
        return {
            "proved": self.proved,
            "broken": [limit.to_dict() for limit in self.broken],
            "opposing": [_without(limit, "excess") for limit in self.opposing],
            "relaxation": self.relaxation,
            "served_share": self.served_share,
            "ruled_out_share": self.ruled_out_share,
            "conflict": [_without(limit, "excess", "value") for limit in self.conflict],
            "bottleneck": self.bottleneck,
            "caveats": list(self.caveats),
        }


def _without(limit: Violation, *keys: str) -> dict[str, Any]:
    return {key: value for key, value in limit._asdict().items() if key not in keys}


def _bound(limit: Violation) -> str:
    if limit.table == "decisions":
        return f"{limit.element}: its options"
    return f"{limit.element}: {limit.limit} of {limit.bound:.6g} {limit.unit}".rstrip()


def _listed(title: str, items: Iterable[str]) -> list[str]:
    lines = [f"  {item}" for item in items]
    rest = [f"  and {len(lines) - _SHOWN} more"] if len(lines) > _SHOWN else []
    return [title, *lines[:_SHOWN], *rest] if lines else []
