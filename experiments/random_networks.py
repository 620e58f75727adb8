"""`optimize` on random feasible networks: against IPOPT, or with `--switching` against SCIP."""

import os
import sys
from functools import partial

import gasjax
from experiments.bench.edits import compilations
from experiments.record import Record, checked_plan, excess, kept, kw, parser, print_table
from tests.reference import generate, ipopt, scip

_IPOPT_STARTS = 5
_SCIP_SECONDS = 30


def _ipopt(starts: int, document: Record) -> Record:
    plan = ipopt.best_of(document, starts)
    return {"fuel_kw": plan and plan["fuel_kw"], "status": "locally_optimal" if plan else "not_solved"}


def _scip(document: Record) -> Record:
    result = scip.solve(document, _SCIP_SECONDS, gap=1e-5, **{"timing/clocktype": 1})
    return {key: result[key] for key in ("status", "fuel_kw", "lower_bound_kw", "seconds", "best_plan_s")}


def _ours(effort: str, document: Record) -> Record:
    return checked_plan(gasjax.Network.from_tables(**document), effort=effort)


def _failure(ours: Record, peer: Record, tolerance: float) -> str:
    if ours["fuel_kw"] is None or ours["faults"]:
        return f"{ours['status']}: {ours['faults'] or ours['message']}"
    if peer["fuel_kw"] is not None and excess(ours["fuel_kw"], peer["fuel_kw"]) > tolerance:
        return f"{kw(ours['fuel_kw'])} kW, but the peer has {kw(peer['fuel_kw'])}"
    return ""


def main() -> int:
    # Programs from earlier runs would not be counted.
    os.environ["GASJAX_CACHE_DIR"] = "off"
    options = parser(__doc__)
    options.add_argument("--switching", action="store_true", help="stations may be bypassed or closed")
    options.add_argument("--count", type=int, help="of networks: 2,000, or with --switching 50")
    options.add_argument("--effort", default="search", help="gasjax's; by default search")
    options.add_argument("--starts", type=int, default=_IPOPT_STARTS, help="of IPOPT, for each network")
    args = options.parse_args()
    name, solver, tolerance, count = (
        ("scip", _scip, 1e-4, 50) if args.switching else ("ipopt", partial(_ipopt, args.starts), 1e-5, 2000)
    )
    runs, failures = [], 0
    with compilations() as programs:
        for seed in range(args.count or count):
            document = generate.varied_network(seed, args.switching, 1)
            peer = kept(args.keep, f"{name}-{seed}", partial(solver, document))
            ours = kept(args.keep, f"gasjax-beside-{name}-{seed}", partial(_ours, args.effort, document))
            failure = _failure(ours, peer, tolerance)
            note = f"FAILED: {failure}" if failure else f"{ours['status']}, {kw(ours['fuel_kw'])} kW"
            print(f"seed {seed}: {note} ({ours['seconds']:.2f} s)", file=sys.stderr)
            runs.append((ours, peer))
            failures += bool(failure)
    both = [excess(a["fuel_kw"], b["fuel_kw"]) for a, b in runs if None not in (a["fuel_kw"], b["fuel_kw"])]
    rows = {
        "networks": len(runs),
        "programs compiled": len(programs),
        "plans that pass the independent check": sum(
            a["fuel_kw"] is not None and not a["faults"] for a, _ in runs
        ),
        "proved optimal to 0.1%": sum(ours["status"] == "optimal" for ours, _ in runs),
        "peer found a plan": sum(peer["fuel_kw"] is not None for _, peer in runs),
        "peer proved it optimal": sum(peer["status"] == "optimal" for _, peer in runs),
        f"worse than the peer by over {tolerance:g}": sum(gap > tolerance for gap in both),
        f"better by over {tolerance:g}": sum(gap < -tolerance for gap in both),
        "greatest excess over the peer": f"{max(both, default=0):.1e}",
    }
    print_table(("", f"beside {name.upper()}"), rows.items())
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
