"""What the experiments share: options, results kept between runs, and tables."""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

import gasjax
from tests.reference.check import plan_faults

Record = dict[str, Any]


def parser(description: str | None, keeps: bool = True) -> argparse.ArgumentParser:
    """Also sets up JAX, and silences notices."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gasjax.Notice)
    options = argparse.ArgumentParser(description=description)
    if keeps:
        options.add_argument(
            "--keep", type=Path, help="a folder for finished cases, which a rerun then skips"
        )
    return options


def kept(folder: Path | None, name: str, compute: Callable[[], Record]) -> Record:
    path = folder / f"{name}.json" if folder else None
    if path and path.exists():
        return json.loads(path.read_text())
    record = compute()
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(record))
        path.with_suffix(".part").replace(path)
    return record


def checked_plan(net: gasjax.Network, **options: Any) -> Record:
    """`optimize` and the independent check. `seconds` is processor time, with any compiling."""
    began = time.process_time()
    # A search ends by itself. The long limit keeps other work on the machine from cutting it short.
    plan = gasjax.optimize(net, throw=False, **{"time_limit_s": 600} | options)
    seconds, result = time.process_time() - began, plan.to_dict()
    record = {key: result[key] for key in ("status", "message", "fuel_kw", "lower_bound_kw")}
    faults = plan_faults(net.to_tables(), result) if plan.ok else []
    return record | {"faults": faults, "seconds": seconds, "evaluations": plan._options.evaluations}


def excess(fuel_kw: float, peer_kw: float) -> float:
    """Relative to the peer's fuel, or to 100 kW where that is more."""
    return (fuel_kw - peer_kw) / max(peer_kw, 100.0)


def kw(fuel: float | None) -> str:
    return "none" if fuel is None else f"{fuel:,.2f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time as they come."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
