"""`optimize` on random feasible networks: against IPOPT, or with `--switching` against SCIP."""

import sys
from functools import partial

import jax

import gasjax
from experiments.record import Record, checked_plan, excess, kept, kw, parser, print_table
from tests.reference import generate, ipopt, scip

_IPOPT_STARTS = 5
_SCIP_SECONDS = 30


def _ipopt(document: Record) -> Record:
    plan = ipopt.best_of(document, _IPOPT_STARTS)
    return {"fuel_kw": plan and plan["fuel_kw"], "status": "locally_optimal" if plan else "not_solved"}


def _scip(document: Record) -> Record:
    result = scip.solve(document, _SCIP_SECONDS, gap=1e-5, **{"timing/clocktype": 1})
    return {key: result[key] for key in ("status", "fuel_kw", "lower_bound_kw", "seconds", "best_plan_s")}


def _ours(document: Record) -> Record:
    return checked_plan(gasjax.Network.from_tables(**document))


def _failure(ours: Record, peer: Record, tolerance: float) -> str:
    if ours["fuel_kw"] is None or ours["faults"]:
        return f"{ours['status']}: {ours['faults'] or ours['message']}"
    if peer["fuel_kw"] is not None and excess(ours["fuel_kw"], peer["fuel_kw"]) > tolerance:
        return f"{kw(ours['fuel_kw'])} kW, but the peer has {kw(peer['fuel_kw'])}"
    return ""


def main() -> int:
    options = parser(__doc__)
    options.add_argument("--switching", action="store_true", help="stations may be bypassed or closed")
    options.add_argument("--count", type=int, help="of networks: 200, or with --switching 50")
    options.add_argument("--per-graph", type=int, default=5, help="networks that share one compiled program")
    args = options.parse_args()
    name, solver, tolerance, count = (
        ("scip", _scip, 1e-4, 50) if args.switching else ("ipopt", _ipopt, 1e-5, 200)
    )
    runs, failures = [], 0
    for number in range(args.count or count):
        seed, draw = number // args.per_graph, number % args.per_graph + 1
        if draw == 1:
            jax.clear_caches()  # hundreds of programs would not fit in memory
        document = generate.varied_network(seed, args.switching, draw)
        peer = kept(args.keep, f"{name}-{seed}-{draw}", partial(solver, document))
        ours = kept(args.keep, f"gasjax-beside-{name}-{seed}-{draw}", partial(_ours, document))
        failure = _failure(ours, peer, tolerance)
        note = f"FAILED: {failure}" if failure else f"{ours['status']}, {kw(ours['fuel_kw'])} kW"
        print(f"seed {seed}, draw {draw}: {note} ({ours['seconds']:.1f} s)", file=sys.stderr)
        runs.append((ours, peer))
        failures += bool(failure)
    both = [excess(a["fuel_kw"], b["fuel_kw"]) for a, b in runs if None not in (a["fuel_kw"], b["fuel_kw"])]
    rows = {
        "networks": len(runs),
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
