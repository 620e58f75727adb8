"""The paper's Table 1: sizes before and after the reduction, for generated and GasLib networks."""

from collections.abc import Iterator

import gasjax
from experiments.record import parser, print_table
from tests.data import SHARED
from tests.reference import generate

# n, m, b, |z| and l as printed. C and D have too few pipes to be connected, so they get more.
_PRINTED = {
    "A": (10, 2, 2, 4, 10),
    "B": (47, 7, 7, 13, 44),
    "C": (180, 9, 10, 18, 91),
    "D": (1560, 37, 38, 73, 1462),
}


def _networks() -> Iterator[tuple[str, gasjax.Network]]:
    for name, sizes in _PRINTED.items():
        yield name, gasjax.Network.from_tables(**generate.sized_network(*sizes))
    files = sorted(
        (SHARED / "data" / "gaslib").glob("*/*.net"), key=lambda path: (len(path.parent.name), path)
    )
    for path in files:
        yield path.parent.name, gasjax.load(path, min(path.parent.rglob("*.scn")))


def _row(name: str, net: gasjax.Network) -> tuple[object, ...]:
    reduction = gasjax.reduce(net)
    before = len(reduction.arc_ids), len(reduction.link_ids), len(net.node_ids), reduction.size_before
    after = len(reduction.subnetworks), reduction.size_after, reduction.reduced_cycles
    return name, *before, *after, reduction.free_variables


def main() -> None:
    parser(__doc__, keeps=False).parse_args()
    header = ("network", "l", "m", "n", "l + m + n", "b", "\\|z\\|", "reduced cycles", "free variables")
    print_table(header, (_row(*case) for case in _networks()))


if __name__ == "__main__":
    main()
