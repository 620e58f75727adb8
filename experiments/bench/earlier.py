"""The rows that time this code beside an earlier commit, in two processes that take turns."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from experiments.bench.measure import (
    USES_CPU_TIME,
    Line,
    Timing,
    agreement,
    cost,
    failed,
    figure,
    verdict,
)

ROOT = Path(__file__).resolve().parents[2]
COMMIT = os.environ.get("GASJAX_BENCH_AGAINST", "5211742")
_TURNS = 5
_WORDS = {
    "loads": "{count:,} scenarios of GasLib-{size}, loads vary, each",
    "all": "{count:,} scenarios of GasLib-{size}, loads, ratios and resistances vary, each",
    "vmap": "`jit(vmap)` of {count:,} on GasLib-{size}, each",
    "grad": "`jit(vmap(grad))` of {count:,} on GasLib-{size}, each",
    "single": "one simulate call, GasLib-{size}",
}


class Comparison(NamedTuple):
    size: int
    kind: str
    scenarios: int
    target: float = 1.0
    first_call_target: float | None = None


def _timer(folder: Path) -> "subprocess.Popen[str]":
    """Python looks in its working folder first, and so finds the gasjax that lies there."""
    command = [
        sys.executable,
        "-m",
        "experiments.bench.timed_jobs",
        *(["--cpu-time"] if USES_CPU_TIME else []),
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen(
        command, cwd=folder, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def _ask(timer: Any, line: str) -> Any:
    print(line, file=timer.stdin, flush=True)
    return json.loads(timer.stdout.readline())


def _compare(comparisons: Sequence[Comparison]) -> Iterator[Line]:
    archive = subprocess.run(["git", "archive", COMMIT, "gasjax"], cwd=ROOT, capture_output=True, check=True)
    with ExitStack() as stack:
        earlier = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(earlier, filter="data")
        timers = [stack.enter_context(_timer(folder)) for folder in (ROOT, earlier)]
        for comparison in comparisons:
            yield from _lines(comparison, timers)


def _lines(comparison: Comparison, timers: Sequence[Any]) -> Iterator[Line]:
    size, kind, count, target, first_call_target = comparison
    firsts = [_ask(timer, json.dumps([size, kind, count])) for timer in timers]
    times: list[list[float]] = [[], []]
    for _ in range(_TURNS):
        for own, timer in zip(times, timers, strict=True):
            own += _ask(timer, "")
    ours, theirs = (
        Timing(median(own), first["first_s"], first) for own, first in zip(times, firsts, strict=True)
    )
    difference = np.abs(np.subtract(ours.result["sample"], theirs.result["sample"])).max()
    failures = failed(now=(ours.result["failures"], count), before=(theirs.result["failures"], count))
    job = _WORDS[kind].format(count=count, size=size)
    ratio = theirs.seconds / ours.seconds
    goal = verdict(f"≥ {target:g}×", ratio >= target)
    beside = f"{COMMIT} {cost(theirs, count)}"
    yield Line(
        job, cost(ours, count), beside, f"{figure(ratio)}×", goal, agreement(difference, 1e-7, "", failures)
    )
    if first_call_target is not None:
        ratio = theirs.first_s / ours.first_s
        goal = verdict(f"≥ {first_call_target:g}×", ratio >= first_call_target)
        job = f"the first such call on GasLib-{size}"
        yield Line(
            job, f"{ours.first_s:.1f} s", f"{COMMIT} {theirs.first_s:.1f} s", f"{figure(ratio)}×", goal, ""
        )


def sweep(size: int, of_thousand: float, of_loads: float, of_all: float) -> Iterator[Line]:
    """The targets are those for 1,000 scenarios, and for 16,384 in which the loads or more numbers vary."""
    targets = {100: 1.0, 1000: of_thousand, 4096: 1.0, 16_384: of_loads, 100_000: 1.0}
    by_loads = [Comparison(size, "loads", count, target) for count, target in targets.items()]
    return _compare([*by_loads, Comparison(size, "all", 16_384, of_all)])


def transforms() -> Iterator[Line]:
    for size in (40, 135):
        # The gradient comes first, so that its first call finds nothing traced.
        yield from _compare([Comparison(size, "grad", 4096, 4, 2), Comparison(size, "vmap", 4096, 4)])


def large() -> Iterator[Line]:
    return _compare([Comparison(582, "loads", 4096, 2), Comparison(4197, "single", 1, 2)])
