"""The search over valve and station states on GasLib-582 and GasLib-4197.

    python -m experiments.gaslib_582 [PART ...] [--keep FOLDER] [--quick]

The parts, by default all:

    simple    all nominations with simple stations, z = 0.85 and no decisions
    scip      every fourth of them beside SCIP, on the same model
    machines  all nominations with machine maps, decisions and Papay's law
    large     GasLib-4197 with all its files, for ten minutes

With --quick, only every fourth nomination is searched to the end. The others are interrupted at their first
plan, which is enough to count them as decided.

Each nomination is solved by itself, with no hint from another. Times are processor seconds.
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterable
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
EVERY_FOURTH = NOMINATIONS[::4]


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


def by_gasjax(net: gasjax.Network, time_limit_s: float, to_the_end: bool = True) -> Record:
    began, began_on_wall, plans_at = time.process_time(), time.monotonic(), []

    def progress(step: tuple[float, float | None, float | None]) -> None:
        if step[1] is not None:
            plans_at.append((time.process_time() - began, step[1]))
            if not to_the_end and len(plans_at) == 1:
                raise KeyboardInterrupt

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


def solved(part: str, nomination: Path, args: argparse.Namespace) -> Record:
    to_the_end = not args.quick or nomination in EVERY_FOURTH

    def compute() -> Record:
        compile_for(part)
        return by_gasjax(network(part, nomination), TIME_LIMIT_S, to_the_end)

    return kept(args.keep, f"{part}-{nomination.stem}{'' if to_the_end else '-first'}", compute)


def is_decided(record: Record) -> bool:
    return record["status"] != "not_solved" and not record["faults"]


def middle(values: Iterable[float]) -> str:
    return f"{median(listed):.1f}" if (listed := list(values)) else "none"


def first_plan(records: list[Record]) -> str:
    """The median, in which a run without a plan counts as endless."""
    return middle(float("inf") if r["first_plan_s"] is None else r["first_plan_s"] for r in records)


def all_nominations(part: str, args: argparse.Namespace) -> None:
    records = [solved(part, nomination, args) for nomination in NOMINATIONS]
    statuses = Counter(record["status"] for record in records)
    whole = [r for r in records if not r["message"].startswith("interrupted")]
    searched = [r for r in whole if r["fuel_kw"] is not None]
    proofs = [r for r in whole if r["status"] == "infeasible"]
    gaps = [1 - (r["lower_bound_kw"] or 0.0) / r["fuel_kw"] if r["fuel_kw"] else 0.0 for r in searched]
    figures = {
        "decided": f"{sum(map(is_decided, records))} of {len(records)}",
        **{name: statuses[name] for name in ("optimal", "locally_optimal", "infeasible", "not_solved")},
        "plans that fail the check": sum(bool(record["faults"]) for record in records),
        "median s to the first plan": first_plan([r for r in records if r["fuel_kw"] is not None]),
        "median s to a proof, with the diagnosis": middle(r["seconds"] for r in proofs),
        "plans searched to the end": len(searched),
        "of them stopped by the time limit": sum("time limit" in r["message"] for r in searched),
        "their median s": middle(r["seconds"] for r in searched),
        "their median s on the wall": middle(r["wall_s"] for r in searched),
        "their median gap in %": middle(100 * gap for gap in gaps),
    }
    print_table((part, ""), figures.items())


def is_no_higher(ours: Record, theirs: Record) -> bool:
    if theirs["fuel_kw"] is None or not is_decided(ours) or ours["fuel_kw"] is None:
        return theirs["fuel_kw"] is None and is_decided(ours)
    return ours["fuel_kw"] <= theirs["fuel_kw"] * (1 + SAME_SHARE) + SAME_KW


def beside_scip(args: argparse.Namespace) -> None:
    theirs = [kept(args.keep, f"scip-{path.stem}", lambda path=path: by_scip(path)) for path in EVERY_FOURTH]
    ours = [solved("simple", path, args) for path in EVERY_FOURTH]
    print_table(
        ("nomination", "gasjax kW", "SCIP kW", "gasjax first plan s", "SCIP first plan s"),
        (
            (path.stem, *(kw(r["fuel_kw"]) for r in pair), *(first_plan([r]) for r in pair))
            for path, *pair in zip(EVERY_FOURTH, ours, theirs, strict=True)
        ),
    )
    print(f"\nMedian s to the first plan: gasjax {first_plan(ours)}, SCIP {first_plan(theirs)}.")
    print(f"Fuel no higher than SCIP's on {sum(map(is_no_higher, ours, theirs))} of {len(EVERY_FOURTH)}.")


def large(args: argparse.Namespace) -> None:
    """Its time limit includes compiling."""
    (nomination,) = (GASLIB / "GasLib-4197").glob("*.scn")
    record = kept(args.keep, "large", lambda: by_gasjax(network("large", nomination), LARGE_TIME_LIMIT_S))
    print_table(("GasLib-4197", ""), ((key, repr(value)) for key, value in record.items()))


PARTS = {
    "simple": lambda args: all_nominations("simple", args),
    "scip": beside_scip,
    "machines": lambda args: all_nominations("machines", args),
    "large": large,
}


def main() -> None:
    options = parser(__doc__)
    options.formatter_class = argparse.RawDescriptionHelpFormatter
    options.add_argument("parts", nargs="*", metavar="PART")
    options.add_argument("--quick", action="store_true", help="stop most searches at their first plan")
    args = options.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        options.error(f"there is no part {unknown.pop()!r}")
    if not NOMINATIONS:
        options.error(f"GasLib-582's nominations are not under {GASLIB}: set GASJAX_DATA")
    for part in args.parts or PARTS:
        PARTS[part](args)
        print()


if __name__ == "__main__":
    main()
