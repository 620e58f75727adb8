"""The gap that `optimize` proves on each case, beside SCIP's in the same processor time."""

import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import gasjax
from experiments.record import Record, checked_plan, kept, kw, parser, print_table
from tests.data import SHARED
from tests.reference import scip

_GAP = 1e-3
_CASES = (
    "tree-7", "tree-38", "switch-tree-7", "cycle-1", "cycle-1-infeasible", "switch-cycle-1",
    "gaslib-40-tight", "gaslib-40-contract", "gaslib-40-contract-machines", "cycle-3", "switch-cycle-3",
    "cycle-6", "gaslib-135-tight",
)  # fmt: skip
# The time limit of `optimize` is on the wall clock, which runs ahead where the machine is shared.
_WALL_CLOCK_SLACK = 5


def _network(name: str) -> gasjax.Network:
    if "contract" not in name:
        return gasjax.load(SHARED / "cases" / f"{name}.json")
    ends = ("net", "cs") if "machines" in name else ("net",)
    files = [SHARED / "data" / "gaslib" / "GasLib-40" / f"GasLib-40.{end}" for end in ends]
    return gasjax.load(*files, SHARED / "cases" / "gaslib-40-contract.scn", compressibility=0.85)


def _ours(net: gasjax.Network, seconds: float) -> Record:
    """At the default effort and then with `prove`, of which only what came in time counts."""
    gasjax.optimize(net, effort="local", throw=False)  # so that neither pays for compiling
    first = checked_plan(net, time_limit_s=_WALL_CLOCK_SLACK * seconds)
    began, in_time = time.process_time(), {}

    def note(progress: Any) -> None:
        if time.process_time() - began > seconds:
            raise KeyboardInterrupt  # `optimize` then returns its best plan
        in_time.update(fuel_kw=progress.fuel_kw, lower_bound_kw=progress.lower_bound_kw)

    proof = checked_plan(net, effort="prove", time_limit_s=_WALL_CLOCK_SLACK * seconds, progress=note)
    late = in_time | {"status": "stopped", "seconds": seconds} if proof["seconds"] > seconds else {}
    return proof | late | {"first": first}


def _scip(net: gasjax.Network, seconds: float) -> Record:
    result = scip.solve(net.to_tables(), seconds, gap=_GAP, **{"timing/clocktype": 1})
    return {key: result[key] for key in ("status", "fuel_kw", "lower_bound_kw", "seconds")}


def _gap(run: Record) -> str:
    if run["status"] == "infeasible":
        return "infeasible"
    if run["fuel_kw"] is None:
        return "no plan"
    return f"{1 - (run['lower_bound_kw'] or 0) / run['fuel_kw']:.2%}"


def _contradictions(ours: Record, peer: Record) -> Iterator[str]:
    """SCIP meets the equations less exactly than our plans do, so its fuel may be slightly low."""
    for one, other in ((ours, peer), (peer, ours)):
        bound = float("inf") if one["status"] == "infeasible" else one["lower_bound_kw"] or 0
        if other["fuel_kw"] is not None and bound > (1 + 1e-5) * other["fuel_kw"]:
            yield f"a bound of {kw(bound)} kW is above a plan of {kw(other['fuel_kw'])} kW"


def main() -> int:
    options = parser(__doc__)
    options.add_argument("--seconds", type=float, default=60.0, help="of processor time, for each solver")
    options.add_argument("--scip-seconds", type=float, help="for SCIP, if it is to get another limit")
    options.add_argument("cases", nargs="*", default=_CASES, help=f"by default: {', '.join(_CASES)}")
    args, faults = options.parse_args(), []

    def rows() -> Iterator[tuple[str, ...]]:
        for name in args.cases:
            net = _network(name)
            ours, peer = (
                kept(args.keep, f"{solver}-{name}-{seconds:g}", partial(run, net, seconds))
                for solver, run, seconds in (
                    ("gasjax", _ours, args.seconds),
                    ("scip", _scip, args.scip_seconds or args.seconds),
                )
            )
            first = ours["first"]
            faults.extend(f"{name}: {fault}" for fault in (*ours["faults"], *_contradictions(ours, peer)))
            yield (
                name,
                *(kw(ours["fuel_kw"]), _gap(ours), f"{ours['seconds']:.2f}"),
                *(kw(peer["fuel_kw"]), _gap(peer), f"{peer['seconds']:.2f}"),
                *(_gap(first), f"{first['seconds']:.1f}"),
            )

    header = ("fuel, kW", "gap", "s", "SCIP: fuel, kW", "gap", "s", "default effort: gap", "s")
    print_table(("case", *header), rows())
    print(*faults, sep="\n", file=sys.stderr)
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
