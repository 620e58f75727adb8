"""Progress of a long search, on standard error."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gasjax._cli.output import note

# A search that ends within the first interval stays silent.
INTERVAL_S = 2.0
_REPEAT_S = 15.0


@contextmanager
def reporter(amount: Callable[[float], str] = "{:z.2f} kW".format) -> Iterator[Callable[[Any], None]]:
    """A `progress` callback. A thread prints, because a search may find nothing new for a long time."""
    latest: list[tuple[float, Any]] = []
    finished = threading.Event()

    def report() -> None:
        said, said_at = None, 0.0
        while not finished.wait(INTERVAL_S):
            received, progress = latest[-1]
            standing, now = _standing(progress, amount), time.monotonic()
            if standing != said or now - said_at >= _REPEAT_S:
                hint = "" if said else " (Ctrl-C keeps the best plan)"
                note(f"gasjax: {progress.seconds + now - received:4.0f} s  {standing}{hint}")
                said, said_at = standing, now

    thread = threading.Thread(target=report, daemon=True)

    def receive(progress: Any) -> None:
        latest[:] = [(time.monotonic(), progress)]
        if thread.ident is None:
            thread.start()

    try:
        yield receive
    finally:
        finished.set()
        if thread.ident is not None:
            thread.join()


def _standing(progress: Any, amount: Callable[[float], str]) -> str:
    fuel, bound = progress.fuel_kw, progress.lower_bound_kw
    parts = ["no plan yet" if fuel is None else f"best plan {amount(fuel)}"]
    if bound is not None:
        parts.append(f"lower bound {amount(bound)}")
    if bound is not None and fuel:
        parts.append(f"gap {max(fuel - bound, 0) / abs(fuel):.2%}")
    return ", ".join(parts)
