"""One line of the table, and the clock behind it."""

import sys
import time
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
_TURNS, _TURN_S = 11, 0.2
# On a busy machine only processor time means anything. It hides what the second core adds.
USES_CPU_TIME = "--cpu-time" in sys.argv
clock = time.process_time if USES_CPU_TIME else time.perf_counter


class Line(NamedTuple):
    job: str
    ours: str
    beside: str
    ratio: str
    target: str
    check: str


class Timing(NamedTuple):
    seconds: float  # the median of the warm calls
    first_s: float  # the first call, which compiles
    result: Any


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    began = clock()
    result = call()
    return clock() - began, result


def timed(call: Callable[[], Any], *, for_s: float = 1.0, at_least: int = 3) -> Timing:
    """`call` must wait for its result."""
    first, result = once(call)
    times: list[float] = []
    while len(times) < at_least or sum(times) < for_s:
        del result  # a large batch does not fit twice
        seconds, result = once(call)
        times.append(seconds)
    return Timing(median(times), first, result)


def in_turns(call: Callable[[], Any], peer_calls: Sequence[Callable[[], T]]) -> tuple[Timing, list[T]]:
    """`timed`, and the peer's results. They take turns, so that a drift of the machine's speed hits both."""
    first, result = once(call)
    turns = min(_TURNS, len(peer_calls))
    times: list[float] = []
    theirs: list[T] = []
    for turn in range(turns):
        until = sum(times) + _TURNS * _TURN_S / turns
        while sum(times) < until:
            del result  # a large batch does not fit twice
            seconds, result = once(call)
            times.append(seconds)
        share = peer_calls[turn * len(peer_calls) // turns : (turn + 1) * len(peer_calls) // turns]
        if turns > 1:
            share[0]()  # This brings the peer back into the processor's caches.
        theirs += [peer() for peer in share]
    return Timing(median(times), first, result), theirs


def duration(seconds: float) -> str:
    scale, unit = next((pair for pair in ((1, "s"), (1e-3, "ms")) if seconds >= pair[0]), (1e-6, "µs"))
    return f"{figure(seconds / scale)} {unit}"


def figure(number: float) -> str:
    """Three significant digits."""
    return f"{float(f'{number:.3g}'):,g}"


def verdict(target: str, is_met: bool) -> str:
    return target if is_met else f"{target}, **missed**"


def speed_up(
    job: str, ours: Timing, peer: str, peer_s: float, target: float, check: str, count: int = 1
) -> Line:
    """`ours` solved `count` scenarios in a call, and `peer_s` is for one."""
    ratio = peer_s * count / ours.seconds
    goal = verdict(f"≥ {target:,g}×", ratio >= target)
    return Line(job, cost(ours, count), f"{peer} {duration(peer_s)}", f"{figure(ratio)}×", goal, check)


def cost(timing: Timing, count: int = 1) -> str:
    return f"{duration(timing.seconds / count)} (first call {timing.first_s:.1f} s)"


def agreement(difference: float, tolerance: float, unit: str, failures: str = "") -> str:
    """The check column. A time counts only if the answers agree."""
    text = (
        f"agree to {difference:.0e}{unit}"
        if difference <= tolerance
        else f"**differ by {difference:.1e}{unit}**"
    )
    return f"{text}; {failures}" if failures else text


def failed(**counts: tuple[int, int]) -> str:
    """For each solver, its failures and its attempts."""
    return "failed: " + ", ".join(f"{name} {bad:,} of {tried:,}" for name, (bad, tried) in counts.items())
