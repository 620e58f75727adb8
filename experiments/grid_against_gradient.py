"""The paper's grid over the cycle flows against one descent, as the number of cycles grows."""

from functools import partial

import gasjax
from experiments.record import Record, checked_plan, kept, kw, parser, print_table
from tests.data import SHARED

# Points for each cycle flow: as many as leave the whole grid quick to run.
_CASES = {"cycle-1": 101, "ring": 41, "cycle-3": 21, "cycle-6": 6, "gaslib-135-tight": 2}


def _compare(name: str, points: int) -> Record:
    net = gasjax.example(name) if name == "ring" else gasjax.load(SHARED / "cases" / f"{name}.json")
    checked_plan(net, effort="local")  # compiles what both methods run
    record = {"cycles": gasjax.reduce(net).reduced_cycles, "gradient": checked_plan(net, effort="local")}
    try:
        return record | {"grid": checked_plan(net, method="grid", grid_points=points, time_limit_s=3600)}
    except gasjax.InputError:
        return record | {"grid": None}


def _cells(run: Record | None) -> tuple[str, str, str]:
    if run is None:
        return "refused", "", ""
    fuel = "; ".join(run["faults"][:1]) or kw(run["fuel_kw"])
    return fuel, f"{run['evaluations']:,}", f"{1e3 * run['seconds']:,.0f}"


def _row(name: str, points: int, record: Record) -> tuple[object, ...]:
    grid, gradient = record["grid"], record["gradient"]
    share = f"{gradient['evaluations'] / grid['evaluations']:.2%}" if grid and grid["evaluations"] else ""
    return (
        f"`{name}`",
        record["cycles"],
        f"{points ** record['cycles']:,}",
        *_cells(grid),
        *_cells(gradient),
        share,
    )


def main() -> None:
    keep = parser(__doc__).parse_args().keep
    each = [cell for method in ("grid", "gradient") for cell in (f"{method}: kW", "evaluations", "ms")]
    print_table(
        ("network", "cycles", "grid points", *each, "share of evaluations"),
        (_row(*case, kept(keep, f"grid-{case[0]}", partial(_compare, *case))) for case in _CASES.items()),
    )


if __name__ == "__main__":
    main()
