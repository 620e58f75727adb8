"""The search over valve and station states on GasLib-582 and GasLib-4197.

    python -m experiments.gaslib_582 [PART ...] [--keep FOLDER]

The parts, by default all:

    simple    all nominations with simple stations, z = 0.85 and no decisions
    scip      every fourth of them beside SCIP, on the same model
    machines  all nominations with machine maps, decisions and Papay's law
    large     GasLib-4197 with all its files, for ten minutes

Each nomination is solved by itself, with no hint from another. Times are processor seconds.
"""

import argparse
import time
from collections import Counter
from functools import cache
from pathlib import Path
from statistics import median

import gasjax
from experiments.record import Record, kept, kw, parser, print_table
from tests.data import SHARED
from tests.reference import scip
from tests.reference.check import plan_faults

TIME_LIMIT_S, LARGE_TIME_LIMIT_S = 60.0, 600.0
# Fuel within this share of SCIP's, or this many kW, is no higher: SCIP's plans hold only to its tolerance.
SAME_SHARE, SAME_KW = 1e-4, 1e-2
GASLIB = SHARED / "data" / "gaslib"
NOMINATIONS = sorted((GASLIB / "GasLib-582" / "nominations").glob("*.scn"))


def network(part: str, nomination: Path) -> gasjax.Network:
    name = "GasLib-4197" if part == "large" else "GasLib-582"
    files = GASLIB / name / name
    if part == "simple":
        return gasjax.load(files.with_suffix(".net"), nomination, compressibility=0.85)
    return gasjax.load(*(files.with_suffix(ending) for ending in (".net", ".cs", ".cdf")), nomination)


def by_scip(nomination: Path) -> Record:
    """Its limit counts processor time, so other work on the machine takes nothing from it."""
    tables = network("simple", nomination).to_tables()
    result = scip.solve(tables, TIME_LIMIT_S, gap=1e-3, **{"timing/clocktype": 1})
    return {key: result[key] for key in ("status", "fuel_kw", "lower_bound_kw", "first_plan_s", "seconds")}


def by_gasjax(net: gasjax.Network, time_limit_s: float) -> Record:
    began, began_on_wall, plans_at = time.process_time(), time.monotonic(), []

    def progress(step: tuple[float, float | None, float | None]) -> None:
        if step[1] is not None:
            plans_at.append((time.process_time() - began, step[1]))

    plan = gasjax.optimize(net, time_limit_s=time_limit_s, progress=progress, throw=False)
    seconds, wall_s, result = time.process_time() - began, time.monotonic() - began_on_wall, plan.to_dict()
    return {key: result[key] for key in ("status", "message", "fuel_kw", "lower_bound_kw")} | {
        "faults": plan_faults(net.to_tables(), result) if plan.ok else [],
        "first_plan_s": plans_at[0][0] if plans_at else seconds if plan.ok else None,
        "plans_at": plans_at,
        "seconds": seconds,
        "wall_s": wall_s,
    }


@cache
def compile_for(part: str) -> None:
    """Once for all nominations, which share one topology."""
    began = time.process_time()
    gasjax.optimize(network(part, NOMINATIONS[0]), time_limit_s=1e-3, throw=False)
    print(f"Compiling for {part!r} took {time.process_time() - began:.0f} s.\n", flush=True)


def solved(part: str, nomination: Path, folder: Path | None) -> Record:
    def compute() -> Record:
        compile_for(part)
        return by_gasjax(network(part, nomination), TIME_LIMIT_S)

    return kept(folder, f"{part}-{nomination.stem}", compute)


def is_decided(record: Record) -> bool:
    return record["status"] != "not_solved" and not record["faults"]


def first_plan(records: list[Record]) -> str:
    """The median, in which a run without a plan counts as endless."""
    times = [float("inf") if r["first_plan_s"] is None else r["first_plan_s"] for r in records]
    return f"{median(times):.1f}"


def all_nominations(part: str, folder: Path | None) -> None:
    records = [solved(part, nomination, folder) for nomination in NOMINATIONS]
    statuses = Counter(record["status"] for record in records)
    figures = {
        "decided": f"{sum(map(is_decided, records))} of {len(records)}",
        **{name: statuses[name] for name in ("optimal", "locally_optimal", "infeasible", "not_solved")},
        "plans that fail the check": sum(bool(record["faults"]) for record in records),
        "stopped by the time limit": sum("time limit" in record["message"] for record in records),
        "median s to the first plan": first_plan(records),
        "median s in all": f"{median(record['seconds'] for record in records):.1f}",
        "median s on the wall": f"{median(record['wall_s'] for record in records):.1f}",
    }
    print_table((part, ""), figures.items())


def is_no_higher(ours: Record, theirs: Record) -> bool:
    if theirs["fuel_kw"] is None or not is_decided(ours) or ours["fuel_kw"] is None:
        return theirs["fuel_kw"] is None and is_decided(ours)
    return ours["fuel_kw"] <= theirs["fuel_kw"] * (1 + SAME_SHARE) + SAME_KW


def beside_scip(folder: Path | None) -> None:
    chosen = NOMINATIONS[::4]
    theirs = [kept(folder, f"scip-{path.stem}", lambda path=path: by_scip(path)) for path in chosen]
    ours = [solved("simple", path, folder) for path in chosen]
    print_table(
        ("nomination", "gasjax kW", "SCIP kW", "gasjax first plan s", "SCIP first plan s"),
        (
            (path.stem, *(kw(r["fuel_kw"]) for r in pair), *(first_plan([r]) for r in pair))
            for path, *pair in zip(chosen, ours, theirs, strict=True)
        ),
    )
    print(f"\nMedian s to the first plan: gasjax {first_plan(ours)}, SCIP {first_plan(theirs)}.")
    print(f"Fuel no higher than SCIP's on {sum(map(is_no_higher, ours, theirs))} of {len(chosen)}.")


def large(folder: Path | None) -> None:
    """Its time limit includes compiling."""
    (nomination,) = (GASLIB / "GasLib-4197").glob("*.scn")
    record = kept(folder, "large", lambda: by_gasjax(network("large", nomination), LARGE_TIME_LIMIT_S))
    print_table(("GasLib-4197", ""), ((key, repr(value)) for key, value in record.items()))


PARTS = {
    "simple": lambda folder: all_nominations("simple", folder),
    "scip": beside_scip,
    "machines": lambda folder: all_nominations("machines", folder),
    "large": large,
}


def main() -> None:
    options = parser(__doc__)
    options.formatter_class = argparse.RawDescriptionHelpFormatter
    options.add_argument("parts", nargs="*", metavar="PART")
    args = options.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        options.error(f"there is no part {unknown.pop()!r}")
    if not NOMINATIONS:
        options.error(f"GasLib-582's nominations are not under {GASLIB}: set GASJAX_DATA")
    for part in args.parts or PARTS:
        PARTS[part](args.keep)
        print()


if __name__ == "__main__":
    main()
