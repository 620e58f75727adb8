"""The search over valve and station states on GasLib-582 and GasLib-4197.

    python -m experiments.gaslib_582 [PART ...] [--out FILE]

Each run is appended to FILE as one line of JSON, and runs that are there already are skipped. The parts:

    scip      SCIP on every fourth nomination, with simple stations, z = 0.85 and no decisions
    simple    gasjax on all nominations with that model
    machines  gasjax on all nominations with machine maps, decisions and Papay's law
    large     gasjax on GasLib-4197 with all its files, for ten minutes
"""

import argparse
import json
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import jax

import gasjax
from tests.data import SHARED
from tests.reference import check, scip

PARTS = ("scip", "simple", "machines", "large")
TIME_LIMIT_S = 60.0
GASLIB = SHARED / "data" / "gaslib"

Record = dict[str, Any]


def nominations(part: str) -> list[Path]:
    if part == "large":
        return sorted((GASLIB / "GasLib-4197").glob("*.scn"))
    every = sorted((GASLIB / "GasLib-582" / "nominations").glob("*.scn"))
    return every[::4] if part == "scip" else every


def network(part: str, nomination: Path) -> gasjax.Network:
    name = "GasLib-4197" if part == "large" else "GasLib-582"
    files = GASLIB / name / name
    if part in ("scip", "simple"):
        return gasjax.load(files.with_suffix(".net"), nomination, compressibility=0.85)
    return gasjax.load(*(files.with_suffix(ending) for ending in (".net", ".cs", ".cdf")), nomination)


def run_scip(net: gasjax.Network) -> Record:
    """Its clock counts processor time, so other work on the machine takes nothing from it."""
    result = scip.solve(net.to_tables(), TIME_LIMIT_S, gap=1e-3, **{"timing/clocktype": 1})
    kept = ("status", "fuel_kw", "lower_bound_kw", "first_plan_s", "best_plan_s")
    return {**{key: result[key] for key in kept}, "cpu_s": result["seconds"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--out", type=Path, default=Path("gaslib_582.jsonl"))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for path in nominations("scip"):
        record = {"part": "scip", "nomination": path.stem, **run_scip(network("scip", path))}
        with args.out.open("a") as file:
            print(json.dumps(record), file=file)


if __name__ == "__main__":
    main()
