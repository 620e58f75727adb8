"""The rows that measure the command as a whole process."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import gasjax
from experiments.bench import workloads
from experiments.bench.edits import edited
from experiments.bench.measure import (
    USES_CPU_TIME,
    Line,
    Timing,
    agreement,
    cost,
    duration,
    failed,
    figure,
    verdict,
)

# A child inherits its parent's peak memory, so a bare interpreter stands between the two.
_WATCH = """
import json, resource, subprocess, sys, time
began = time.perf_counter()
output = subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, text=True).stdout
wall, usage = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([wall, usage.ru_utime + usage.ru_stime, peak, output]))
"""
_CONTRACT_FUEL_KW = {"simple stations": 4910.74, "machine maps": 30704.76}


class _Run(NamedTuple):
    seconds: float
    peak_bytes: int
    output: str


def _python(*words: object, cache: Path | str = "off") -> _Run:
    environment = {**os.environ, "GASJAX_CACHE_DIR": str(cache)}
    for setting in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(setting, None)
    command = [sys.executable, "-c", _WATCH, sys.executable, *map(str, words)]
    wall, cpu, peak, output = json.loads(subprocess.check_output(command, env=environment))
    return _Run(cpu if USES_CPU_TIME else wall, peak, output)


def memory(count: int = 10**6, step: int = 50_000) -> Iterator[Line]:
    net = workloads.gaslib(40)
    names = [f"injection_kg_s:{node}" for node in net.node_ids]
    with tempfile.TemporaryDirectory() as scratch:
        network, table, out = (Path(scratch, name) for name in ("net.json", "in.parquet", "out.parquet"))
        gasjax.save(net, network)
        schema = pa.schema(dict.fromkeys(names, pa.float64()))
        with pq.ParquetWriter(table, schema, use_dictionary=False) as writer:
            for seed in range(count // step):
                loads = workloads.scenarios(net, step, seed=seed)
                writer.write_table(pa.table(list(loads.T), schema=schema))
        run = _python("-m", "gasjax", "batch", network, "--scenarios", table, "--out", out, "--json")
        written = pq.read_table(out, columns=[f"pressure_bar:{node}" for node in net.node_ids]).slice(
            count - step
        )
    summary = json.loads(run.output)
    difference = np.abs(
        np.column_stack(written.columns) - gasjax.simulate(net, injection_kg_s=loads).pressure_bar
    )
    counts = failed(gasjax=(summary["failed"], summary["scenarios"]))
    yield Line(
        f"{count:,} scenarios of GasLib-40 through `gasjax batch`, Parquet to Parquet, all outputs",
        f"{figure(run.peak_bytes / 1e9)} GB at the peak, {duration(run.seconds)}",
        "",
        "",
        verdict("< 1.5 GB", run.peak_bytes < 1.5e9),
        "file and library " + agreement(difference.max(), 1e-9, " bar", counts),
    )


def start() -> Iterator[Line]:
    network = workloads.gaslib_files(40)[0]
    words = ["-m", "gasjax", "optimize", network, workloads.data("cases", "gaslib-40-contract.scn"), "--json"]
    words += ["--compressibility", workloads.COMPRESSIBILITY]
    # Python compiles its own modules once, at or after the installation.
    _python("-m", "gasjax", "optimize", "example:tree")
    bare_s = median(_python("-c", "import jax").seconds for _ in range(5))
    for (stations, fuel_kw), more in zip(
        _CONTRACT_FUEL_KW.items(), ([], [network.with_suffix(".cs")]), strict=True
    ):
        with tempfile.TemporaryDirectory() as cache:
            for which, target in (("first", 15), ("second", 5)):
                run = _python(*words, *more, cache=cache)
                error = abs(json.loads(run.output)["fuel_kw"] / fuel_kw - 1)
                ratio = run.seconds / bare_s
                yield Line(
                    f"`gasjax optimize` on GasLib-40 with {stations}, whole process, {which} run",
                    duration(run.seconds),
                    f"`import jax` {duration(bare_s)}",
                    f"{figure(ratio)}× the time",
                    verdict(f"≤ {target}×", ratio <= target),
                    "fuel and the known optimum " + agreement(error, 1e-5, ""),
                )


def unseen() -> Iterator[Line]:
    """Two edits of one network: the command has run on the first, and never on the second."""
    document = workloads.case("gaslib-40-tight").to_tables()
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch, f"{number}.json") for number in range(4)]
        for number, path in enumerate(paths):
            gasjax.save(gasjax.Network.from_tables(**edited(document, number)), path)
        run = partial(
            _python, "-m", "gasjax", "optimize", "--effort", "local", "--json", cache=Path(scratch, "cache")
        )
        first_s = run(paths[0]).seconds
        seen, new = zip(*((run(paths[0]), run(path)) for path in paths[1:]), strict=True)
    seen_s, new_s = (median(one.seconds for one in runs) for runs in (seen, new))
    lost = sum(json.loads(one.output)["fuel_kw"] is None for one in new)
    yield Line(
        "`gasjax optimize --effort local` on an unseen network of a seen class, whole process",
        cost(Timing(new_s, first_s, None)),
        f"a seen network {duration(seen_s)}",
        f"{figure(new_s / seen_s)}× the time",
        verdict("≤ 1.25×", new_s <= 1.25 * seen_s),
        failed(gasjax=(lost, len(new))),
    )
