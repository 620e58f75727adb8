"""`optimize` on the smaller GasLib networks with their own files. SCIP looks where it finds no plan."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import gasjax
from experiments.record import Record, checked_plan, kept, kw, parser, print_table
from tests.data import SHARED
from tests.reference import scip

_SCIP_SECONDS = 60
# GasLib-134 has 1,234 daily nominations.
_EVERY_NTH_DAY = 100


def _cases() -> Iterator[tuple[str, Path, Path]]:
    for name in ("11", "24", "39", "40", "134", "135", "Integration"):
        folder = SHARED / "data" / "gaslib" / f"GasLib-{name}"
        nominations = sorted(folder.rglob("*.scn"))[:: _EVERY_NTH_DAY if name == "134" else 1]
        yield from ((folder.name, folder, nomination) for nomination in nominations)


def _run(folder: Path, nomination: Path) -> Record:
    net = gasjax.load(folder, nomination=nomination)
    record = checked_plan(net) | {"peer": ""}
    if record["fuel_kw"] is None:
        peer = scip.solve(net.to_tables(), _SCIP_SECONDS, **{"timing/clocktype": 1, "limits/solutions": 1})
        record["peer"] = peer["status"]
        if peer["fuel_kw"] is not None:
            record["faults"] = [f"SCIP has a plan of {kw(peer['fuel_kw'])} kW"]
    return record


def main() -> int:
    keep, faults = parser(__doc__).parse_args().keep, []

    def rows() -> Iterator[tuple[str, ...]]:
        for name, folder, nomination in _cases():
            run = kept(keep, f"{name}-{nomination.stem}", partial(_run, folder, nomination))
            faults.extend(run["faults"])
            check = "; ".join(run["faults"][:2]) or (f"SCIP: {run['peer']}" if run["peer"] else "passed")
            yield name, nomination.stem, run["status"], kw(run["fuel_kw"]), kw(run["lower_bound_kw"]), check

    print_table(("network", "nomination", "status", "fuel, kW", "lower bound", "check"), rows())
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
