"""The search over valve and station states on GasLib-582 and GasLib-4197.

    python -m experiments.gaslib_582 [PART ...] [--every N] [--rest] [--prove] [--seconds S] [--keep FOLDER]

The parts, by default all:

    simple    GasLib-582 with simple stations, z = 0.85 and no decisions
    scip      the same beside SCIP
    machines  GasLib-582 with machine maps, decisions and Papay's law
    large     GasLib-4197 with all its files

Each nomination is solved by itself, with no hint from another. Times are on the wall clock, as the time limit
is, and leave out compiling.
"""

import argparse
import sys
import time
from collections.abc import Iterable
from functools import cache, partial
from pathlib import Path
from statistics import median

import gasjax
from experiments.record import Record, kept, kw, parser, print_table
from tests.data import SHARED
from tests.reference import scip
from tests.reference.check import plan_faults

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


def by_scip(nomination: Path, seconds: float) -> Record:
    result = scip.solve(network("simple", nomination).to_tables(), seconds, gap=1e-3)
    return {key: result[key] for key in ("status", "fuel_kw", "lower_bound_kw", "first_plan_s", "seconds")}


def by_gasjax(net: gasjax.Network, effort: str, time_limit_s: float, to_the_end: bool) -> Record:
    began, plans_at = time.monotonic(), []

    def progress(step: tuple[float, float | None, float | None]) -> None:
        if step[1] is not None:
            plans_at.append(time.monotonic() - began)
            if not to_the_end and len(plans_at) == 1:
                raise KeyboardInterrupt

    plan = gasjax.optimize(net, effort=effort, time_limit_s=time_limit_s, progress=progress, throw=False)
    seconds, result = time.monotonic() - began, plan.to_dict()
    return {key: result[key] for key in ("status", "message", "fuel_kw", "lower_bound_kw")} | {
        "faults": plan_faults(net.to_tables(), result) if plan.ok else [],
        "first_plan_s": plans_at[0] if plans_at else seconds if plan.ok else None,
        "seconds": seconds,
    }


def nominations(part: str) -> list[Path]:
    return sorted((GASLIB / "GasLib-4197").glob("*.scn")) if part == "large" else NOMINATIONS


@cache
def compile_for(part: str) -> None:
    """Once for all nominations, which share one topology."""
    began = time.monotonic()
    gasjax.optimize(network(part, nominations(part)[0]), time_limit_s=1e-3, throw=False)
    print(f"Compiling for {part!r}, or reading the store, took {time.monotonic() - began:.0f} s.\n")


def solved(part: str, nomination: Path, args: argparse.Namespace, to_the_end: bool = True) -> Record:
    effort = "prove" if args.prove else "search"

    def compute() -> Record:
        compile_for(part)
        record = by_gasjax(network(part, nomination), effort, args.seconds, to_the_end)
        figures = (record["status"], kw(record["fuel_kw"]), kw(record["lower_bound_kw"]))
        print(nomination.stem, *figures, f"{record['seconds']:.1f} s", *record["faults"], file=sys.stderr)
        return record

    name = f"{part}-{nomination.stem}-{effort if to_the_end else 'first'}-{args.seconds:g}"
    return kept(args.keep, name, compute)


def is_decided(record: Record) -> bool:
    return record["status"] != "not_solved" and not record["faults"]


def middle(values: Iterable[float]) -> str:
    return f"{median(listed):.1f}" if (listed := list(values)) else "none"


def first_plan(records: list[Record]) -> str:
    """The median, in which a run without a plan counts as endless."""
    return middle(float("inf") if r["first_plan_s"] is None else r["first_plan_s"] for r in records)


def gap_percent(record: Record) -> float:
    fuel, bound = record["fuel_kw"], max(record["lower_bound_kw"] or 0.0, 0.0)
    return 0.0 if record["status"] == "optimal" and fuel < SAME_KW else 100 * (1 - bound / fuel)


def sample(part: str, args: argparse.Namespace) -> None:
    chosen = NOMINATIONS[:: args.every]
    whole = [solved(part, path, args) for path in chosen]
    records = whole + [
        solved(part, path, args, False) for path in NOMINATIONS if args.rest and path not in chosen
    ]
    plans, searched = ([r for r in each if r["fuel_kw"] is not None] for each in (records, whole))
    proofs = [r for r in records if r["status"] == "infeasible"]
    figures = {
        "decided": f"{sum(map(is_decided, records))} of {len(records)}",
        "with a plan": len(plans),
        "plans that fail the check": sum(bool(record["faults"]) for record in records),
        "proved to have none": len(proofs),
        "median s to the first plan": first_plan(plans),
        "median s to a proof, with its diagnosis": middle(r["seconds"] for r in proofs),
        "plans searched to the end": len(searched),
        "of them `optimal`": sum(r["status"] == "optimal" for r in searched),
        "of them stopped by the time limit": sum("time limit" in r["message"] for r in searched),
        "their median s": middle(r["seconds"] for r in searched),
        "their median gap, %": middle(map(gap_percent, searched)),
        "longest call, s": f"{max(r['seconds'] for r in records):.1f}",
    }
    print_table((f"{part}, {'`prove`' if args.prove else 'default effort'}", ""), figures.items())


def is_no_higher(ours: Record, theirs: Record) -> bool:
    if theirs["fuel_kw"] is None or not is_decided(ours) or ours["fuel_kw"] is None:
        return theirs["fuel_kw"] is None and is_decided(ours)
    return ours["fuel_kw"] <= theirs["fuel_kw"] * (1 + SAME_SHARE) + SAME_KW


def beside_scip(args: argparse.Namespace) -> None:
    chosen = NOMINATIONS[:: args.every]
    theirs = [
        kept(args.keep, f"scip-{path.stem}-{args.seconds:g}", partial(by_scip, path, args.seconds))
        for path in chosen
    ]
    ours = [solved("simple", path, args) for path in chosen]
    print_table(
        ("nomination", "gasjax kW", "SCIP kW", "gasjax first plan s", "SCIP first plan s"),
        (
            (path.stem, *(kw(r["fuel_kw"]) for r in pair), *(first_plan([r]) for r in pair))
            for path, *pair in zip(chosen, ours, theirs, strict=True)
        ),
    )
    print(f"\nMedian s to the first plan: gasjax {first_plan(ours)}, SCIP {first_plan(theirs)}.")
    print(f"Fuel no higher than SCIP's on {sum(map(is_no_higher, ours, theirs))} of {len(chosen)}.")


def large(args: argparse.Namespace) -> None:
    record = solved("large", nominations("large")[0], args)
    figures = {
        "status": f"`{record['status']}`",
        "faults in the independent check": len(record["faults"]),
        "s to the first plan": first_plan([record]),
        "fuel, kW": kw(record["fuel_kw"]),
        "lower bound, kW": kw(record["lower_bound_kw"]),
        "s in all": f"{record['seconds']:.1f}",
    }
    print_table(("GasLib-4197", ""), figures.items())


PARTS = {
    "simple": partial(sample, "simple"),
    "scip": beside_scip,
    "machines": partial(sample, "machines"),
    "large": large,
}


def main() -> None:
    options = parser(__doc__)
    options.formatter_class = argparse.RawDescriptionHelpFormatter
    options.add_argument("parts", nargs="*", metavar="PART")
    options.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth nomination")
    options.add_argument("--rest", action="store_true", help="also take the others, up to their first plan")
    options.add_argument("--prove", action="store_true", help='with effort="prove"')
    options.add_argument("--seconds", type=float, default=60.0, help="the time limit of each call")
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
