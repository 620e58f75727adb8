"""Run each row in a process of its own, and put its lines into the table of docs/benchmarks.md."""

import json
import os
import platform
import re
import subprocess
import sys
import time
import warnings
from argparse import SUPPRESS, ArgumentParser
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs" / "benchmarks.md"
# For each row: its module, its function and the function's arguments.
ROWS: dict[str, tuple[Any, ...]] = {
    "edit-optimize": ("edits", "optimize"),
    "edit-simulate": ("edits", "simulate"),
    "batch-40": ("simulation", "batch", 40, 200_000, 10_000),
    "batch-135": ("simulation", "batch", 135, 20_000, 1500),
    "sweep-40": ("earlier", "sweep", 40, 2, 4, 3),
    "sweep-135": ("earlier", "sweep", 135, 1.5, 2, 2),
    "transforms": ("earlier", "transforms"),
    "large-networks": ("earlier", "large"),
    "single-40": ("simulation", "single", 40, 100),
    "single-4197": ("simulation", "single", 4197, 60),
    "outages": ("outages", "simulate"),
    "mixed": ("mixing", "mixed", 135),
    "gradient": ("simulation", "gradient"),
    "local": ("optimisation", "local"),
    "large": ("optimisation", "large"),
    "batch-optimize": ("optimisation", "batch"),
    "optimum-gradient": ("optimisation", "gradient"),
    "switch": ("optimisation", "switch"),
    "cost": ("market", "cost"),
    "batch-cost": ("market", "prices"),
    "capacity": ("market", "capacity"),
    "more-scenarios": ("simulation", "more_scenarios"),
    "more-nodes": ("simulation", "more_nodes"),
    "memory": ("command", "memory"),
    "start": ("command", "start"),
    "unseen": ("command", "unseen"),
    "restart": ("derivatives", "restart"),
    "nominations": ("simulation", "nominations"),
    "mesh": ("simulation", "mesh"),
    "device": ("simulation", "device"),
}
_TIMES = ["row", "job", "gasjax", "first call", "beside", "ratio", "target"]
_CHECKS = ["row", "job", "check"]
_FOLD = "<details><summary>How closely the answers agree, and how many solves failed</summary>"
_BEGIN, _END = "<!-- written by make bench -->\n", "<!-- end of what make bench writes -->"
_PACKAGES = ("jax", "pandapipes", "numba", "difflow", "casadi", "pyscipopt")


def main() -> int:
    parser = ArgumentParser(prog="python -m experiments.bench", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default: all of {', '.join(ROWS)}")
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    parser.add_argument("--cpu-time", action="store_true", help="print processor times, for a busy machine")
    parser.add_argument("--timeout", type=float, default=240, help="seconds for one row, default 240")
    parser.add_argument("--against", metavar="COMMIT", help="for the rows that time an earlier commit too")
    parser.add_argument("--child", help=SUPPRESS)
    args = parser.parse_args()
    if args.against:
        os.environ["GASJAX_BENCH_AGAINST"] = args.against
    if args.child:
        return _run_here(args.child)
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"no row {', '.join(sorted(unknown))}; choose from {', '.join(ROWS)}")
    status = 0
    for name in args.rows or ROWS:
        began = time.perf_counter()
        lines, error = _run_apart(name, args.timeout, args.cpu_time)
        if error:
            lines.append([f"**did not finish**: {error}", *[""] * 5])
        status |= bool(error) or any("**" in line[-1] for line in lines)
        rows = [_row([f"`{name}`", *line]) for line in lines]
        print(*rows, f"({name} took {time.perf_counter() - began:.0f} s)", sep="\n", flush=True)
        if not (args.print_only or args.cpu_time):
            _write(name, lines)
    return status


def _run_here(name: str) -> int:
    import jax

    from gasjax import Notice

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", Notice)
    module, function, *arguments = ROWS[name]
    for line in getattr(import_module(f"experiments.bench.{module}"), function)(*arguments):
        print(f"\nline {json.dumps(line)}", flush=True)
    return 0


def _run_apart(name: str, timeout: float, cpu_time: bool) -> tuple[list[list[str]], str]:
    """The lines that a row gave, and why it gave no more."""
    # A first call has to compile.
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    environment["GASJAX_CACHE_DIR"] = "off"
    command = [sys.executable, "-m", "experiments.bench", "--child", name, *["--cpu-time"] * cpu_time]
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True) as child:
        try:
            output = child.communicate(timeout=timeout)[0]
            error = f"exit status {child.returncode}" if child.returncode else ""
        except subprocess.TimeoutExpired:
            child.kill()
            output, error = child.communicate()[0], f"stopped after {timeout:g} s"
    return [json.loads(line) for line in re.findall(r"^line (.*)$", output, re.MULTILINE)], error


def _row(cells: list[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def _write(name: str, lines: list[list[str]]) -> None:
    """Replace one row's lines and keep the others."""
    before, rest = PAGE.read_text(encoding="utf-8").split(_BEGIN)
    written, after = rest.split(_END)
    old_times, _, old_checks = written.partition(_FOLD)
    times = [[job, *_without_first_call(ours), *more] for job, ours, *more, _ in lines]
    checks = [[job, check] for job, *_, check in lines if check]

    def table(header: list[str], old: str, new: list[list[str]]) -> str:
        rows = [_row(header), _row(["---"] * len(header))]
        for other in ROWS:
            own = [_row([f"`{name}`", *line]) for line in new]
            rows += own if other == name else re.findall(rf"^\| `{other}` .*$", old, re.MULTILINE)
        return "\n".join(rows)

    parts = (
        table(_TIMES, old_times, times),
        _machine(),
        _FOLD,
        table(_CHECKS, old_checks, checks),
        "</details>",
    )
    PAGE.write_text(f"{before}{_BEGIN}\n" + "\n\n".join(parts) + f"\n\n{_END}{after}", "utf-8")


def _without_first_call(cost: str) -> tuple[str, str]:
    warm, _, first = cost.partition(" (first call ")
    return warm, first.removesuffix(")")


def _machine() -> str:
    details = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", details.read_text()) if details.exists() else []
    processor = models[0] if models else platform.machine()
    versions = ", ".join(f"{name} {_version(name)}" for name in _PACKAGES)
    versions = f"Python {platform.python_version()}, {versions}"
    return f"Measured on {os.cpu_count()} cores of {processor}, with {versions}."


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "absent"


if __name__ == "__main__":
    sys.exit(main())
