"""`gasjax warm`."""

import time
import warnings
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from typing import Any

import gasjax
from gasjax._cli import arguments
from gasjax._cli.output import SOLVED, note, print_json
from gasjax._errors import GasjaxError, InputError, Notice

_COMMON_SIZES = (64, 128, 192)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input",
        nargs="*",
        metavar="INPUT",
        help="one network, to compile for all of its size and laws; by default the common sizes are compiled",
    )
    parser.add_argument(
        "--nodes",
        type=int,
        action="append",
        metavar="N",
        help="without INPUT: the class of N nodes and pipes, as often as needed; default 64, 128, 192",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="only for single runs of simulate and optimize: no derivatives, batches, outages or markets",
    )
    arguments.add_network_options(parser)
    arguments.add_json(parser)


def run(args: Namespace) -> int:
    from gasjax._cli import inputs, questions
    from gasjax._launch.padding import padding_of
    from gasjax._programs import folder

    if (location := folder.location()) is None:
        raise InputError("nothing can be kept: GASJAX_CACHE_DIR is off, or others can write to that folder")
    if args.nodes and (args.input or min(args.nodes) < 1):
        raise InputError("--nodes takes a positive number, and no INPUT beside it")
    networks = (
        [inputs.load_network(args)] if args.input else [_line(n, args) for n in args.nodes or _COMMON_SIZES]
    )
    sizes = [padding_of(net._topology).size for net in networks]
    for net, size in zip(networks, sizes, strict=True):
        began = time.monotonic()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)
            for ask in questions.SINGLE_RUNS if args.quick else questions.ALL:
                # A question that this network does not allow needs no program.
                with suppress(GasjaxError):
                    ask(net)
        seconds = time.monotonic() - began
        note(f"gasjax: ready for up to {size.nodes} nodes and {size.links} links, after {seconds:.0f} s")
    if args.json:
        print_json({"folder": str(location), "classes": [size._asdict() for size in sizes]})
    return SOLVED


def _line(node_count: int, args: Namespace) -> Any:
    """A station, and a pipeline behind it that needs compression."""
    count = max(node_count, 3)
    nodes: list[dict[str, Any]] = [
        {"id": k, "pressure_min_bar": 45, "pressure_max_bar": 70} for k in range(count)
    ]
    nodes[0] |= {"injection_kg_s": 50, "pressure_max_bar": 50}
    nodes[-1] |= {"injection_kg_s": -50}
    geometry = {"length_km": 100 / count, "diameter_mm": 600, "roughness_mm": 0.05}
    pipes = [{"id": k, "from": k, "to": k + 1, **geometry} for k in range(1, count - 1)]
    gas = gasjax.gas(compressibility=args.compressibility or 0.88)
    stations = [{"id": "station", "from": 0, "to": 1, "drive_efficiency": 0.35}]
    return gasjax.Network.from_tables(nodes, pipes, stations, gas=gas, friction=args.friction)
