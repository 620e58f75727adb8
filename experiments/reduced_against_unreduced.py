"""What the reduction buys as a network grows: IPOPT on both forms of the problem, and gasjax."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import casadi
import numpy as np

import gasjax
from experiments.bench.peers import ipopt_settings
from experiments.record import Record, excess, kept, parser, print_table
from tests.reference import generate, physics
from tests.reference.ipopt import Ipopt
from tests.reference.model import Model

_STATIONS = 8
_TOLERANCE = 1e-8
_BAR2 = 2500.0


def _reduced_ipopt(net: gasjax.Network) -> Callable[[], float]:
    """Problem (14) of the paper for case 1. Each call solves the flows anew, and then the pressures."""
    model, reduction = Model(net.to_tables()), gasjax.reduce(net)
    home = {node: k for k, nodes in enumerate(reduction.subnetworks) for node in nodes}
    ends = np.array([[link[end] for link in model.links] for end in "ij"])
    reference = casadi.SX.sym("reference", len(reduction.subnetworks))
    given = casadi.SX.sym("given", len(model.links), 3)  # flow, offset at suction, offset at discharge
    fuel, ratios = 0, []
    for k, link in enumerate(model.links):
        suction, discharge = (reference[home[link[end]]] + given[k, i] for i, end in ((1, "from"), (2, "to")))
        ratios.append(casadi.sqrt(discharge / suction))
        fuel += given[k, 0] * physics.head(model.gas, None, ratios[-1]) / link["efficiency"]
    problem = {"x": reference, "p": casadi.vec(given), "f": fuel / 1e3, "g": casadi.vertcat(*ratios)}
    options = {"tol": _TOLERANCE, "mu_strategy": "adaptive", "print_level": 0, "sb": "yes"}
    solver = casadi.nlpsol("reduced", "ipopt", problem, {"ipopt": options, "print_time": False})
    least, most = ([link[key] for link in model.links] for key in ("ratio_min", "ratio_max"))

    def solve() -> float:
        low, high = reduction.intervals_bar().T ** 2 / _BAR2
        numbers = np.concatenate(
            [reduction.link_flows_kg_s(), reduction.offsets_bar2()[ends].ravel() / _BAR2]
        )
        return 1e3 * float(
            solver(x0=(low + high) / 2, p=numbers, lbx=low, ubx=high, lbg=least, ubg=most)["f"]
        )

    return solve


def _warm(solve: Callable[[], float]) -> Record:
    fuel, times = solve(), []
    for _ in range(5):
        began = time.process_time()
        solve()
        times.append(time.process_time() - began)
    return {"fuel_kw": fuel, "ms": 1e3 * median(times)}


def _compare(nodes: int, cycles: int) -> Record:
    document = generate.pipeline(nodes, stations=_STATIONS, cycles=cycles)
    net, build = gasjax.Network.from_tables(**document), partial(Ipopt, document)
    whole = build(**ipopt_settings(build))
    runs = [whole.solve() for _ in range(3)]
    return {
        "before": gasjax.reduce(net).size_before,
        "after": gasjax.reduce(net).free_variables,
        "unreduced": {"fuel_kw": runs[0]["fuel_kw"], "ms": 1e3 * median(run["cpu_seconds"] for run in runs)},
        "reduced": None if cycles else _warm(_reduced_ipopt(net)),
        "gasjax": _warm(lambda: float(gasjax.optimize(net, effort="local").fuel_kw)),
    }


def _row(nodes: int, cycles: int, record: Record) -> tuple[object, ...]:
    runs = [record[key] for key in ("unreduced", "reduced", "gasjax")]
    times = [f"{run['ms']:,.1f}" if run else "" for run in runs]
    difference = max(abs(excess(run["fuel_kw"], runs[0]["fuel_kw"])) for run in runs if run)
    gain = f"{runs[0]['ms'] / runs[2]['ms']:,.1f}×"
    return f"{nodes:,}", cycles, f"{record['before']:,}", record["after"], *times, gain, f"{difference:.0e}"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--nodes", type=int, nargs="+", default=[100, 1000, 10_000])
    args = options.parse_args()
    cases = [(nodes, cycles) for cycles in (0, 2) for nodes in args.nodes]
    times = ("IPOPT unreduced, ms", "IPOPT reduced, ms", "gasjax, ms")
    print_table(
        ("nodes", "reduced cycles", "variables before", "after", *times, "gasjax's gain", "fuels differ by"),
        (
            _row(*case, kept(args.keep, "size-{}-{}".format(*case), partial(_compare, *case)))
            for case in cases
        ),
    )


if __name__ == "__main__":
    main()
