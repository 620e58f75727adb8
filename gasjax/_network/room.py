"""Whether a batch fits into memory."""

from functools import cache
from math import inf

from gasjax._errors import BatchTooLargeError

# A smaller batch is not worth a look at the machine.
_ALWAYS_FITS = 2**30


@cache
def _memory_bytes() -> float:
    """With the swap space, where the system tells it."""
    try:
        with open("/proc/meminfo", encoding="ascii") as file:
            lines = [line for line in file if line.startswith(("MemTotal", "SwapTotal"))]
    except OSError:
        return inf
    return sum(1024 * int(line.split()[1]) for line in lines) or inf


def require_room(what: str, scenarios: int, size_bytes: int) -> None:
    """Linux grants more memory than it has, and kills the process once that is used. So ask first."""
    if size_bytes > _ALWAYS_FITS and size_bytes > _memory_bytes():
        raise BatchTooLargeError(
            f"{what} of {scenarios:,} scenarios would take {size_bytes / 1e9:,.0f} GB, "
            f"and this machine has {_memory_bytes() / 1e9:,.0f} GB"
        )
