"""The errors and the one warning that gasjax raises."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

_PROBLEMS_SHOWN = 50
# Packages whose frames can stand between the user's line and a notice.
_NOT_THE_USERS = {"gasjax", "jax", "jaxlib", "equinox", "contextlib", "functools"}


class GasjaxError(Exception):
    """Base of every error that gasjax raises on purpose."""


class InputError(GasjaxError, ValueError):
    """The input is wrong. `problems` lists every fault found, `source` names the file."""

    def __init__(self, problems: str | Iterable[str], source: str | None = None) -> None:
        self.problems = (problems,) if isinstance(problems, str) else tuple(problems)
        self.source = source
        super().__init__(self.problems, source)

    def __str__(self) -> str:
        prefix = f"{self.source}: " if self.source else ""
        if len(self.problems) == 1:
            return prefix + self.problems[0]
        lines = [f"{prefix}{len(self.problems)} problems"]
        lines += [f"  - {problem}" for problem in self.problems[:_PROBLEMS_SHOWN]]
        if len(self.problems) > _PROBLEMS_SHOWN:
            lines.append(f"  and {len(self.problems) - _PROBLEMS_SHOWN} more")
        return "\n".join(lines)


class NoSolutionError(GasjaxError, RuntimeError):
    """A valid scenario has no solution, or none was found. `result` holds its status."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class BatchTooLargeError(GasjaxError, MemoryError):
    """The numbers of a call do not fit into memory."""

    def __str__(self) -> str:
        return (
            f"out of memory: {super().__str__()}. Solve the scenarios in parts, keep fewer results with "
            "`outputs`, or let `gasjax batch` stream them from file to file"
        )


class Notice(UserWarning):
    """A default stood in for missing data, or a law is used outside its range."""


# While a network is solved, this puts the numbers of each notice into its user's units.
REWORD_NOTICE: ContextVar[Callable[[str], str] | None] = ContextVar("REWORD_NOTICE", default=None)


def notify(message: str) -> None:
    """The warning points at the user's own line, not at ours."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        level, frame = level + 1, frame.f_back
    reword = REWORD_NOTICE.get()
    warnings.warn(reword(message) if reword else message, Notice, stacklevel=level)


def name_some(ids: Iterable[object], limit: int = 6) -> str:
    """Quote the first few ids for a message, and count the rest."""
    names = [repr(str(name)) for name in ids]
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest
