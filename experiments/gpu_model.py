"""What a batch would cost on an A100, predicted from the program that XLA compiles for one. Nothing is run.

The time is the sum of three parts, as if none overlapped: the kernels' bytes at a share of the memory's
bandwidth, a launch for each kernel, and a round trip for each time that the host has to read a condition.
It needs XLA's GPU compiler: `make gpu-model`.
"""

from typing import Any

import gasjax
from experiments import record
from experiments.bench import workloads
from tests.gpu import BYTES_PER_S, compile_for_a100

_SHARE_OF_BANDWIDTH = 0.6
_LAUNCH_S = 5e-6
_ROUND_TRIP_S = 30e-6
# The steps of the slowest scenario in a block. These are assumed, from what the networks take on a CPU.
_STEPS = {"simulate": 6, "optimize": 25}
_SCENARIOS = {"simulate": 8192, "optimize": 1024}


def _row(job: str, size: int) -> list[Any]:
    net = workloads.gaslib(size) if job == "simulate" else workloads.case(f"gaslib-{size}-tight")
    options = {} if job == "simulate" else {"effort": "local"}
    count = _SCENARIOS[job] // (4 if size > 500 else 1)
    listing = compile_for_a100(
        lambda loads: getattr(gasjax, job)(net, injection_kg_s=loads, **options).pressure_bar,
        workloads.scenarios(net, count),
    )
    loops = list(listing.waiting_loops())
    main = max(loops, key=listing.kernel_count)
    work = listing.work(lambda body: _STEPS[job if body == main else "simulate"])
    seconds = work.bytes / (_SHARE_OF_BANDWIDTH * BYTES_PER_S)
    seconds += work.kernels * _LAUNCH_S + work.round_trips * _ROUND_TRIP_S
    counts = len(loops), work.round_trips, f"{work.kernels:,}", f"{work.bytes / count / 1e6:.2g} MB"
    return [f"`{job}`, GasLib-{size}", f"{count:,}", *counts, f"{seconds / count * 1e6:.2g} µs"]


if __name__ == "__main__":
    record.parser(__doc__, keeps=False).parse_args()
    header = ["job", "block", "waiting loops", "round trips", "kernels", "bytes each", "predicted, each"]
    jobs = [("simulate", 40), ("simulate", 135), ("simulate", 582), ("optimize", 40), ("optimize", 135)]
    record.print_table(header, (_row(*job) for job in jobs))
