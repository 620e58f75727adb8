"""GasLib-582's nominations that have no plan with machine maps and decisions: diagnoses, and SCIP's verdicts.

    python -m experiments.no_plan [NUMBER ...] [--keep FOLDER]

A number stands for the nomination whose name ends in it; by default all are tried. The search on one that has
a plan stops there. SCIP gets the laws of the part round the bottleneck, which is enough for a proof. It also
gets the first few nominations with a plan, since a peer that called everything infeasible confirms nothing.
"""

import time
from pathlib import Path
from statistics import median

import gasjax
from experiments.gaslib_582 import NOMINATIONS, compile_for, network
from experiments.record import Record, kept, parser, print_table
from tests.reference.scip_part import solve_round

SCIP_LIMIT_S, CONTROLS = 20.0, 8
# The part for SCIP reaches so many pipes far from the nodes on both sides of compressorStation_5.
BOTTLENECK, REACH = ("source_26", "source_27", "sink_109"), 7


def number(nomination: Path) -> str:
    return nomination.stem.rpartition("_")[2]


def _stop_at_a_plan(step: tuple[float, float | None, float | None]) -> None:
    if step[1] is not None:
        raise KeyboardInterrupt


def by_gasjax(nomination: Path) -> Record:
    compile_for("machines")
    net, began, began_on_wall = network("machines", nomination), time.process_time(), time.monotonic()
    result = gasjax.optimize(net, progress=_stop_at_a_plan, throw=False).to_dict()
    times = {"seconds": time.process_time() - began, "wall_s": time.monotonic() - began_on_wall}
    return {key: result.get(key) for key in ("status", "message", "fuel_kw", "diagnosis")} | times


def by_scip(nomination: Path) -> Record:
    tables = network("machines", nomination).to_tables()
    result = solve_round(tables, BOTTLENECK, REACH, SCIP_LIMIT_S)
    verdict = {"optimal": "no conflict in the part", "not_solved": "undecided"}
    return {"status": verdict.get(result["status"], result["status"]), "seconds": result["seconds"]}


def _percent(share: float | None) -> str:
    return "" if share is None else f"{100 * share:g}"


def _row(nomination: Path, ours: Record, theirs: Record) -> list[object]:
    found = ours["diagnosis"]
    shares = _percent(found["served_share"]), _percent(found["ruled_out_share"])
    counts = len(found["conflict"]), sum(map(len, found["relaxation"].values()))
    verdicts = f"{ours['status']}, {ours['wall_s']:.0f} s", f"{theirs['status']}, {theirs['seconds']:.1f} s"
    return [number(nomination), *verdicts, *shares, *counts]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("numbers", nargs="*", metavar="NUMBER")
    args = options.parse_args()
    if unknown := set(args.numbers) - set(map(number, NOMINATIONS)):
        options.error(f"there is no nomination {unknown.pop()!r}")
    if not (paths := [path for path in NOMINATIONS if not args.numbers or number(path) in args.numbers]):
        options.error("GasLib-582's nominations are not there: set GASJAX_DATA")
    ours = {path: kept(args.keep, f"no-plan-{path.stem}", lambda p=path: by_gasjax(p)) for path in paths}
    failed = [path for path in paths if ours[path]["fuel_kw"] is None]
    controls = [path for path in paths if path not in failed][:CONTROLS]
    theirs = {
        path: kept(args.keep, f"no-plan-scip-{path.stem}", lambda p=path: by_scip(p))
        for path in failed + controls
    }
    header = (
        "nomination",
        "gasjax",
        "SCIP",
        "% served",
        "% ruled out",
        "limits in conflict",
        "limits to relax",
    )
    print_table(header, (_row(path, ours[path], theirs[path]) for path in failed))
    proofs = [theirs[path] for path in failed if ours[path]["status"] == "infeasible"]
    times = [record["seconds"] for record in proofs if record["status"] == "infeasible"]
    print(f"\nOf {len(proofs)} proofs, SCIP confirms {len(times)}.")
    print(f"Its median time to a proof is {median(times):.1f} s.\n" if times else "")
    print_table(
        ("nomination with a plan", "SCIP", "s"),
        ((number(path), theirs[path]["status"], round(theirs[path]["seconds"])) for path in controls),
    )


if __name__ == "__main__":
    main()
